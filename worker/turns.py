"""Runs a job's program one short turn at a time, in whichever process is free.

A turn is one slice of a round, or the step between rounds. A step goes straight on through rounds of one slice while
it is young, so a small quote is a single turn and writes nothing but its answer.
"""

import json
import logging
import math
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any, cast

from engine import jobs
from engine.anchors.anchor import Anchor, trade_key
from engine.anchors.refinement import refinement
from engine.numerics.caches import on_behalf_of
from engine.numerics.pauses import pausing
from engine.numerics.rounds import SLICE_NANOSECONDS, Count, Outcome, Progress, Round
from engine.spec.books import BookResult
from engine.spec.errors import InvalidRequest, PricingError
from engine.spec.results import QuoteResult
from worker.connection import FORMAT
from worker.formats import REFUSAL, deflate, invalid_request, pack_outcome, problem, unpack_outcome
from worker.leases import STEP, Ending, Inputs, Leases, Turn
from worker.pauses import Pauses, Void
from worker.programs import Attempt, Programs
from worker.shelf import Pinned, Shelf, changed, merged

log = logging.getLogger("requote.worker")

INLINE_SECONDS = SLICE_NANOSECONDS / 2e9
"""A step starts no further slice once it has used this much processor time."""


@dataclass(frozen=True)
class _Success(Ending):
    """With any anchor that the job leaves, and those of its trade that it found."""

    anchor: Anchor | None = None
    found: Pinned = Pinned()  # noqa: RUF009 (it is frozen)


class _Ended(Exception):
    """The job is over before its program has begun."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


class _Run:
    """A job's program in this process, standing at round number `position`."""

    def __init__(self, turn: Turn, inputs: Inputs, leases: Leases) -> None:
        if turn.format > FORMAT:
            raise PricingError(f"The job is stored in format {turn.format}; this worker reads format {FORMAT}.")
        if inputs.request.startswith(REFUSAL):
            raise _Ended(Ending("failed", inputs.request.removeprefix(REFUSAL)))
        self.shelf = Shelf(leases, writes=not turn.replay)
        (self.pinned,) = self.shelf.open([inputs.anchors or b""])
        if turn.kind == "refinement":
            wanted = refinement(self.pinned.anchors)
            if wanted is None:
                raise _Ended(Ending("cancelled", b""))
            self.max_seconds = wanted.max_seconds
            self._program = jobs.start(wanted, turn.seed, self.pinned.anchors, refining=True)
        else:
            request, job = jobs.prepare(cast(jobs.Kind, turn.kind), json.loads(inputs.request))
            if inputs.anchors is None and (trade := trade_key(request)):
                (self.pinned,) = self.shelf.open([leases.pin(trade)])
            if isinstance(job, jobs.Book):
                job.shelf = self.shelf
            self.max_seconds = request.max_seconds
            self._program = job.program(turn.seed if request.seed is None else request.seed, self.pinned.anchors)
        self.position = -1
        self.now: Round | jobs.Finished[Any]
        started = leases.elapsed
        self.send(None)
        self.planning_seconds = leases.elapsed - started

    def send(self, outcome: Outcome | None) -> None:
        self.position += 1
        try:
            self.now = self._program.send(outcome)
        except StopIteration as stop:
            self.now = stop.value

    @property
    def round(self) -> Round:
        if not isinstance(self.now, Round):
            raise RuntimeError("the program ended before its journal did")
        return self.now


class Turns:
    """Takes turns for one process, which keeps up to `budget_bytes` of programs between them."""

    def __init__(self, leases: Leases, budget_bytes: int) -> None:
        self._leases = leases
        self._runs: Programs[_Run] = Programs(budget_bytes)

    def beat(self) -> None:
        """Keep this process's lease, and let go of the programs of jobs that have ended."""
        self._runs.drop(self._leases.beat(self._runs.job_ids()))

    def take(self, host: Turn | None = None) -> bool:
        """Take the most urgent turn, if any, perhaps as the guest of a `host`. Returns whether another is waiting."""
        try:
            turn = self._leases.claim(host)
            if turn and (ending := self._attempt(turn, Pauses(self._leases, turn, None if host else self._take_guest))):
                self._end(turn, ending)
                if self._leases.accepted:
                    details = {"job_id": turn.job_id, "kind": turn.kind, "status": ending.status}
                    log.log(logging.DEBUG if turn.kind == "refinement" else logging.INFO, "job ended", extra=details)
        finally:
            self._leases.abandon()
        return self._leases.more

    def _end(self, turn: Turn, ending: Ending) -> None:
        if not (isinstance(ending, _Success) and ending.anchor):
            self._leases.end(ending, None, {})
            return
        found, surfaces = ending.found, dict[str, bytes]()
        while True:
            write = merged(found, [ending.anchor], surfaces, refinable=turn.kind == "quote")
            if (stored := self._leases.end(ending, write, surfaces)) is None:
                return
            found = changed(stored)

    def _take_guest(self, host: Turn) -> bool:
        self._runs.make_room()
        return self.take(host)

    def _attempt(self, turn: Turn, pauses: Pauses) -> Ending | None:
        try:
            with pausing(pauses), on_behalf_of(turn.caller):
                return self._play(turn, pauses)
        except Void:
            return None
        except _Ended as ended:
            return ended.ending
        except InvalidRequest as error:
            return Ending("failed", invalid_request(error.errors))
        except PricingError as error:
            return Ending("failed", problem("pricing-failed", str(error)))
        except Exception:
            log.exception("job raised an error", extra={"job_id": turn.job_id})
            return Ending("failed", problem("internal-error", "Pricing failed. The worker's log has the cause."))

    def _play(self, turn: Turn, pauses: Pauses) -> Ending | None:
        attempt = Attempt(turn.job_id, turn.seed, turn.run)
        # Out of the cache while in use: a program that fails, ends or gets ahead of the journal is not put back.
        caught_up = self._catch_up(turn, self._runs.take(attempt))
        if caught_up is None:
            return None
        run, parts = caught_up
        if turn.unit != STEP:
            with suppress(Void):  # a slice that is broken off leaves its program whole
                run.shelf.seconds = 0.0
                if part := pauses.timed(lambda: run.round.run(turn.unit), turn.limit):
                    self._leases.save_slice(pack_outcome(part), part.seconds - run.shelf.seconds)
                else:
                    self._leases.drop_round()
        elif ending := self._step(turn, run, parts, pauses):
            return ending
        elif not self._leases.accepted:
            return None
        self._runs.keep(attempt, run)
        return None

    def _catch_up(self, turn: Turn, run: _Run | None) -> tuple[_Run, list[Outcome]] | None:
        """The program at the job's open round and, for a step, that round's slices. None if the turn is void."""
        if turn.inputs:
            return _Run(turn, turn.inputs, self._leases), []
        if run and run.position > turn.round:
            run = None
        if run and run.position == turn.round and turn.unit != STEP:
            return run, []
        recalled = self._leases.recall(run.position if run else 0, needs_inputs=run is None)
        if recalled is None:
            return None
        inputs, journal, parts = recalled
        run = run or _Run(turn, cast(Inputs, inputs), self._leases)
        for entry in journal:
            run.send(unpack_outcome(entry) if entry else None)
        return run, [unpack_outcome(part) for part in parts]

    def _step(self, turn: Turn, run: _Run, parts: list[Outcome], pauses: Pauses) -> Ending | None:
        """Go on to the job's end, or to a round that is shared out."""
        started = self._leases.elapsed - (run.planning_seconds if turn.inputs else 0)
        limit = math.inf if turn.replay else run.max_seconds
        inline_until = time.thread_time() + INLINE_SECONDS
        cutoff = turn.cutoff
        journal: list[Outcome | None] = []
        while isinstance(work := run.now, Round):
            own_limit = None if work.essential or turn.replay else limit
            if cutoff is None and not parts and not work.essential and turn.clock + self._leases.elapsed > limit:
                cutoff = run.position
            if parts:
                outcome = Outcome(work.merge([part.values for part in parts]), sum(part.seconds for part in parts))
                parts = []
            elif cutoff is not None and run.position >= cutoff and not work.essential:
                outcome = None
            elif work.slices == 0 or (work.slices == 1 and time.thread_time() < inline_until):
                outcome = pauses.timed(lambda: work.merge([work.run(i) for i in range(work.slices)]), own_limit)
                cutoff = cutoff if outcome else run.position
            else:
                self._leases.open_round(
                    [pack_outcome(entry) for entry in journal],
                    work.slices,
                    own_limit,
                    _progress(work.progress),
                    cutoff,
                    self._leases.elapsed - started,
                )
                return None
            journal.append(outcome)
            run.send(outcome)
        return _success(turn, run, work, cutoff, turn.engine_seconds + self._leases.elapsed - started)


def _progress(progress: Progress | Count | None) -> str:
    if isinstance(progress, Count):
        return json.dumps(asdict(progress))
    if progress is None or not math.isfinite(progress.price + progress.std_error):
        return ""
    return json.dumps(asdict(progress) | {"paths": int(progress.paths)})


def _success(turn: Turn, run: _Run, finished: jobs.Finished[Any], cutoff: int | None, seconds: float) -> Ending:
    result = finished.result.model_copy(update={"compute_seconds": seconds})
    is_quote = turn.kind == "quote" and not turn.replay
    paths, anchor_use = 0, ""
    if isinstance(result, QuoteResult):
        paths = result.paths
        if is_quote and (result.anchor or finished.anchor):
            anchor_use = "hit" if result.anchor else "miss"
    elif isinstance(result, BookResult):
        paths = sum(position.result.paths for position in result.positions if position.result)
    answer, anchor = deflate(result.model_dump_json().encode()), None if turn.replay else finished.anchor
    return _Success("succeeded", answer, cutoff, paths, anchor_use, run.pinned.stored, anchor, run.pinned)
