"""Runs a job's program one short turn at a time, in whichever process is free.

A turn is one slice of a round, or the step between rounds. A step goes straight on through rounds of one slice while
it is young, so a small quote is a single turn and writes nothing but its answer.
"""

import json
import logging
import math
import time
import weakref
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from typing import Any, cast

from pydantic import BaseModel

from requote.engine import jobs
from requote.engine.anchors.anchor import trade_key
from requote.engine.anchors.refinement import refinement
from requote.engine.books.unread import UnreadBook
from requote.engine.cases.requests import ComparisonRequest
from requote.engine.live.references import written_out
from requote.engine.numerics.caches import on_behalf_of
from requote.engine.numerics.codec import Codec
from requote.engine.numerics.pauses import pausing
from requote.engine.numerics.rounds import (
    SLICE_NANOSECONDS,
    Count,
    Deadline,
    Outcome,
    Program,
    Progress,
    Round,
    Running,
)
from requote.engine.spec.books import BookResult
from requote.engine.spec.errors import InvalidRequest, PricingError
from requote.engine.spec.results import QuoteResult
from requote.engine.spec.texts import read_json, with_members
from requote.worker.anchors import JobAnchors, Pinned, merged
from requote.worker.connection import FORMAT
from requote.worker.cutoffs import BEFORE_READING, Cutoffs
from requote.worker.formats import REFUSAL, deflate, invalid_request, pack_outcome, problem, unpack_outcome
from requote.worker.leases import LIVE_KINDS, STEP, Ending, Inputs, Lease, Leases
from requote.worker.live import LiveBooks
from requote.worker.markets import JobMarkets
from requote.worker.pauses import Pauses, Void
from requote.worker.programs import Attempt, Programs

log = logging.getLogger("requote.worker")

INLINE_SECONDS = SLICE_NANOSECONDS / 2e9
"""A step starts no further slice once it has used this much processor time."""

_LARGE_BYTES = 2**22
_LEFT_OVER = deque[object]()
"""The assets of larger requests whose programs are gone. The heartbeat's thread frees them one at a time, since to free
the largest request at once would hold up the next turn for a third of a second."""


class _Ended(Exception):
    """The job is over before its program has begun."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


class _Run(Running[jobs.Finished[Any]]):
    """A job's program in this process."""

    def __init__(self, lease: Lease, inputs: Inputs, pauses: Pauses, live_books: LiveBooks) -> None:
        turn = lease.turn
        if turn.format > FORMAT:
            raise PricingError(f"The job is stored in format {turn.format}; this worker reads format {FORMAT}.")
        self.anchor_store, self.pinned = JobAnchors(lease), Pinned()
        self.market_version: int | None = None
        if turn.kind in LIVE_KINDS:
            program, self.max_seconds = live_books.start(inputs, self.anchor_store)
        else:
            program, self.max_seconds = self._start(lease, inputs, pauses)
        started = lease.elapsed
        super().__init__(program)
        self.planning_seconds = lease.elapsed - started

    def _start(self, lease: Lease, inputs: Inputs, pauses: Pauses) -> tuple[Program[jobs.Finished[Any]], float]:
        turn = lease.turn
        text, self.pinned = self.anchor_store.open_inputs(inputs.request, inputs.anchors or b"")
        if text is None:
            raise RuntimeError("the stored request is damaged")
        if text.startswith(REFUSAL):
            raise _Ended(Ending("failed", text.removeprefix(REFUSAL)))
        if turn.kind == "refinement":
            wanted = refinement(self.pinned.anchors)
            if wanted is None:
                raise _Ended(Ending("cancelled", b""))
            return jobs.start(wanted, turn.seed, self.pinned.anchors, refining=True), wanted.max_seconds
        markets = JobMarkets(inputs.markets or b"", lease.fetch)
        data, self.market_version = written_out(turn.kind, read_json(text), markets.find)
        request, job = _prepare(lease, data, pauses, self.market_version)
        if len(text) > _LARGE_BYTES:
            assets = (request.quote if isinstance(request, ComparisonRequest) else request).market.assets
            weakref.finalize(self, _LEFT_OVER.extend, assets)
        if inputs.anchors is None and (trade := trade_key(request)):
            (self.pinned,) = self.anchor_store.open([lease.pin(trade)])
        if isinstance(job, jobs.Book):
            job.anchor_store = self.anchor_store
        seed = turn.seed if request.seed is None else request.seed
        return job.program(seed, self.pinned.anchors), request.max_seconds

    def shared_out(self, cutoffs: Cutoffs) -> Round:
        if not (work := cutoffs.left_of(self.position, self.round)):
            raise RuntimeError("a round was shared out after its time had run out")
        return work


def _prepare(
    lease: Lease, data: Any, pauses: Pauses, market_version: int | None
) -> tuple[jobs.Request, jobs.PreparedJob[Any]]:
    """A book's deadline holds even while it is being read, in its first turn."""
    turn = lease.turn
    if turn.kind != "book" or not turn.inputs:
        return jobs.prepare(cast(jobs.Kind, turn.kind), data)
    book = UnreadBook(data)
    if turn.cutoffs != BEFORE_READING:
        with pauses.until(math.inf if turn.replay else Deadline.OVERTIME.seconds(book.max_seconds)):
            return jobs.prepare("book", data)
    result = book.result(turn.seed).model_copy(update={"market_version": market_version})
    raise _Ended(Ending("succeeded", _written(result).encode(), BEFORE_READING))


class Turns:
    """Takes turns for one process, which keeps programs and live books between them."""

    def __init__(self, leases: Leases) -> None:
        self._leases, self._live_books = leases, LiveBooks(leases.settings.max_live_mb * 2**20)
        self._runs: Programs[_Run] = Programs(leases.settings.max_programs_mb * 2**20, self._live_books.bytes)

    def beat(self) -> None:
        """Keep this process's lease, and let go of the jobs that have ended and the live books that are deleted."""
        while _LEFT_OVER:
            _LEFT_OVER.pop()
        over = self._leases.beat(self._runs.job_ids() + self._live_books.ids())
        self._live_books.drop(over)
        self._runs.drop(over, self._leases.idle)

    def take(self) -> bool:
        """Take the most urgent turn, if any. Returns whether another may be waiting."""
        lease = self._take(None)
        return lease is not None and lease.more

    def _take_guest(self, host: Lease) -> Lease | None:
        self._runs.make_room()
        return self._take(host)

    def _take(self, host: Lease | None) -> Lease | None:
        with self._leases.claim(host) as lease:
            if lease and (ending := self._attempt(lease, Pauses(lease, None if host else self._take_guest))):
                lease.end(ending)
        return lease

    def _attempt(self, lease: Lease, pauses: Pauses) -> Ending | None:
        """Returns the ending of a job whose program did not run to its end."""
        try:
            with pausing(pauses), on_behalf_of(lease.turn.caller):
                self._play(lease, pauses)
        except Void:
            pass
        except _Ended as ended:
            return ended.ending
        except InvalidRequest as error:
            return Ending("failed", invalid_request(error.errors))
        except PricingError as error:
            return Ending("failed", problem("pricing-failed", str(error)))
        except Exception:
            log.exception("job raised an error", extra={"job_id": lease.turn.job_id})
            return Ending("failed", problem("internal-error", "Pricing failed. The worker's log has the cause."))
        return None

    def _play(self, lease: Lease, pauses: Pauses) -> None:
        turn = lease.turn
        attempt = Attempt(turn.job_id, turn.seed, turn.run)
        # Out of the cache while in use: a program that fails, ends or gets ahead of the journal is not put back.
        start = partial(_Run, lease, pauses=pauses, live_books=self._live_books)
        run, parts = _catch_up(lease, self._runs.take(attempt), start)
        if turn.unit == STEP:
            _step(lease, run, parts, pauses)
            if not (lease.accepted and isinstance(run.now, Round)):
                return
        else:
            with suppress(Void):  # A slice that is broken off leaves its program whole.
                run.anchor_store.seconds = 0.0
                if part := pauses.timed(partial(run.shared_out(turn.cutoffs).run, turn.unit), turn.limit):
                    lease.save_slice(pack_outcome(part, run.round.codec), part.seconds - run.anchor_store.seconds)
                else:
                    lease.drop_round()
        self._runs.keep(attempt, run)


def _catch_up(lease: Lease, run: _Run | None, start: Callable[[Inputs], _Run]) -> tuple[_Run, list[Outcome | None]]:
    """The program at the job's open round and, for a step, that round's slices: None for those left unfinished."""
    turn = lease.turn
    if turn.inputs:
        return start(turn.inputs), []
    if run and run.position > turn.round:
        run = None
    if run:
        run.anchor_store.lease = lease
        if run.position == turn.round and turn.unit != STEP:
            return run, []
    recalled = lease.recall(run.position if run else 0, needs_inputs=run is None)
    if recalled is None:
        raise Void
    inputs, journal, parts = recalled
    run = run or start(cast(Inputs, inputs))
    for entry in journal:
        run.send(unpack_outcome(entry, run.round.codec))
    return run, [unpack_outcome(part, run.round.codec) for part in parts]


def _step(lease: Lease, run: _Run, parts: list[Outcome | None], pauses: Pauses) -> None:
    """Go on to the job's end, or to a round that is shared out."""
    turn, cutoffs = lease.turn, lease.turn.cutoffs
    started = lease.elapsed - (run.planning_seconds if turn.inputs else 0)
    inline_until = time.thread_time() + INLINE_SECONDS
    journal: list[tuple[Outcome | None, Codec]] = []
    while isinstance(run.now, Round):
        limit = math.inf if run.now.essential or turn.replay else run.now.deadline.seconds(run.max_seconds)
        work, outcome = cutoffs.left_of(run.position, run.now), None
        if work and parts:
            if not all(parts):
                cutoffs = cutoffs.plus(run.position, work, [index for index, part in enumerate(parts) if part])
                work = cutoffs.left_of(run.position, work)
            finished, parts = [part for part in parts if part], []
            if work:
                outcome = Outcome(
                    work.merge([part.values for part in finished]), sum(part.seconds for part in finished)
                )
        elif work:
            if lease.job_clock <= limit:
                if work.slices > 1 or (work.slices and time.thread_time() >= inline_until):
                    packed = [pack_outcome(*entry) for entry in journal]
                    lease.open_round(
                        packed, work.slices, limit, _progress(work.progress), cutoffs, lease.elapsed - started
                    )
                    return
                outcome = pauses.timed(work.whole, limit)
            if outcome is None:
                cutoffs = cutoffs.plus(run.position, work, [])
        journal.append((outcome, run.now.codec))
        run.send(outcome)
    _succeed(lease, run, run.now, cutoffs, turn.engine_seconds + lease.elapsed - started)


def _progress(progress: Progress | Count | None) -> str:
    if isinstance(progress, Count):
        return json.dumps(asdict(progress))
    if progress is None or not math.isfinite(progress.price + progress.std_error):
        return ""
    return json.dumps(asdict(progress) | {"paths": int(progress.paths)})


def _written(result: BaseModel) -> str:
    if not isinstance(result, BookResult):
        return result.model_dump_json()
    positions = (each.model_dump_json() for each in result.positions)
    return with_members(result.model_copy(update={"positions": []}).model_dump_json(), "positions", positions)


def _succeed(lease: Lease, run: _Run, finished: jobs.Finished[Any], cutoffs: Cutoffs, seconds: float) -> None:
    turn = lease.turn
    in_market = {"market_version": run.market_version} if run.market_version else {}
    result = finished.result.model_copy(update={"compute_seconds": seconds, **in_market})
    is_quote = turn.kind == "quote" and not turn.replay
    paths, anchor_use = 0, ""
    if isinstance(result, QuoteResult):
        paths = result.paths
        if is_quote and (result.anchor or finished.anchor):
            anchor_use = "hit" if result.anchor else "miss"
    elif isinstance(result, BookResult):
        paths = sum(position.result.paths for position in result.positions if position.result)
    ending = Ending("succeeded", deflate(_written(result).encode()), cutoffs, paths, anchor_use)
    if turn.replay or not finished.anchor:
        lease.end(ending)
        return
    found = run.pinned
    while True:
        packer = run.anchor_store.packer()
        write = merged(found, [finished.anchor], packer, refinable=turn.kind == "quote")
        if (stored := lease.end(ending, write, packer.pieces)) is None:
            return
        found = run.anchor_store.changed(stored)
