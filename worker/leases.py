"""A worker process's side of the store: it leases one unit of work at a time, and reports what it made."""

import hashlib
import itertools
import logging
import math
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import redis

from requote.engine.numerics import clock
from requote.worker.connection import connect, pieces_key, script
from requote.worker.cutoffs import Cutoffs
from requote.worker.formats import SEEDS, deflate, draw_seed, problem
from requote.worker.settings import Settings

log = logging.getLogger("requote.worker")

LIVE_KINDS = ("valuation", "upkeep")
"""Those of a live book's jobs."""

STEP = -1
"""The unit of work that moves a program from one round to the next. Other units are slices."""

MAX_TRIES = 3
_GAVE_UP = problem(
    "worker-lost", f"A worker died while running this job on each of {MAX_TRIES} tries. It may need more memory."
)

Argument = bytes | str | int | float


class Inputs(NamedTuple):
    """As they are stored."""

    request: bytes
    anchors: bytes | None
    """None until the job's anchors have been pinned."""
    markets: bytes | None
    """The versions of stored markets that it holds."""
    task: bytes | None
    """For a live book's job: see lua/feeds.lua."""


@dataclass(frozen=True)
class Turn:
    """One unit of work on one job, and where that job stands."""

    job_id: str
    unit: int
    format: int
    kind: str
    caller: str
    seed: int
    run: int
    """How often the job has had to start again."""
    replay: bool
    round: int
    cutoffs: Cutoffs
    clock: float
    """Seconds counted against `max_seconds` so far."""
    limit: float
    """The clock at which the open round is dropped."""
    longest_gap: float
    """The most seconds that one wait for other jobs adds to the clock."""
    engine_seconds: float
    inputs: Inputs | None


class AnchorWrite(NamedTuple):
    """A trade's anchors, to be stored unless another job has changed them."""

    as_read: str
    """The SHA-1 of what they replace."""
    trade: str
    anchors: bytes
    requoted: bool


@dataclass(frozen=True)
class Ending:
    status: str
    answer: bytes
    cutoffs: Cutoffs = Cutoffs()  # noqa: RUF009 (it is frozen)
    paths: int = 0
    anchor_use: str = ""


def _engine_build() -> str:
    """Changes whenever the engine's code does."""
    digest = hashlib.sha256()
    for path in sorted(Path(str(files("requote.engine"))).rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


ENGINE_BUILD = _engine_build()


def _will_pass(error: redis.RedisError) -> bool:
    """Redis is down, frozen, failing over, out of disk or busy, as opposed to refusing what we sent."""
    away = isinstance(error, redis.ConnectionError | redis.TimeoutError)
    demoted = isinstance(error, redis.ReadOnlyError | redis.exceptions.MasterDownError)
    return away or demoted or str(error).startswith(("MISCONF", "BUSY", "NOREPLICAS"))


class Leases:
    """A process's connection. Every call waits for as long as Redis is away, and is safe to repeat."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._client = connect(settings.store_url)
        sources = {name: script(name) for name in ("claim", "holds", "recall", "pin", "borrow", "records", "wake")}
        sources |= {name: script("keeping", name) for name in ("report", "leave")}
        sources |= {"beat": script("removing", "beat"), "upgrade": script("upgrade")}
        self._scripts = {name: self._client.register_script(source) for name, source in sources.items()}
        self._name = uuid.uuid4().hex
        self._numbers = itertools.count()
        self._lease_ms = round(settings.lease_seconds * 1000)
        self._held: set[str] = set()

    @contextmanager
    def claim(self, host: "Lease | None" = None) -> Iterator["Lease | None"]:
        """The most urgent turn, if any; in a pause of a `host`, one of another job that is not known to take long ones.

        The heartbeat renews its lease from the first line of the block to the last, and nothing in between can stop
        that. If the turn has not been reported by then, another worker will get it.
        """
        name = f"{self._name}.{next(self._numbers)}"
        self._held.add(name)
        try:
            pause = (host.turn.job_id, host.elapsed) if host else ("", 0)
            reply = self.call("claim", name, self._lease_ms, ENGINE_BUILD, draw_seed(), *pause)
            yield reply and Lease(self, name, _read_turn(reply))
        finally:
            self._held.remove(name)

    @property
    def idle(self) -> bool:
        return not self._held

    def wake(self) -> None:
        self.call("wake")

    def beat(self, job_ids: Sequence[str]) -> set[str]:
        """Say that this process is alive. Returns those of these jobs and live books that are no more."""
        self.call("upgrade")
        share, turns = self.settings.refinement_share, " ".join(self._held.copy())
        lost, ended = self.call("beat", self._name, turns, self._lease_ms, share, MAX_TRIES, _GAVE_UP, *job_ids)
        for job_id in lost:
            log.warning("took back work from a lost worker", extra={"job_id": job_id.decode()})
        return {job_id.decode() for job_id in ended}

    def fetch(self, caller: str, digests: list[str]) -> Any:
        return self._patiently(partial(self._client.hmget, pieces_key(caller), digests))

    def call(self, name: str, *arguments: Argument) -> Any:
        return self._patiently(partial(self._scripts[name], args=arguments))

    @clock.stopped()
    def _patiently(self, call: Callable[[], Any]) -> Any:
        warned = False
        while True:
            try:
                return call()
            except redis.RedisError as error:
                if not _will_pass(error):
                    raise
                if not warned:
                    log.warning("waiting for Redis: %s", error)
                    warned = True
                self._client.connection_pool.disconnect(inuse_connections=False)
                time.sleep(0.2)


def _read_turn(reply: list[Any]) -> Turn:
    job_id, unit, version, kind, caller, seed, index, run, replay, position, cutoff, *rest = reply
    counted, limit, seconds, longest_gap, *inputs = rest
    return Turn(
        job_id=job_id.decode(),
        unit=int(unit),
        format=int(version),
        kind=kind.decode(),
        caller=caller.decode(),
        seed=(int(seed) + int(index or 0)) % SEEDS,
        run=int(run or 0),
        replay=bool(replay),
        round=int(position or 0),
        cutoffs=Cutoffs.read(cutoff),
        clock=float(counted or 0),
        limit=float(limit) if limit else math.inf,
        longest_gap=int(longest_gap) / 1000,
        engine_seconds=float(seconds or 0),
        inputs=Inputs(*inputs[0]) if inputs else None,
    )


class Lease:
    """One turn's hold on its work, with its own clock. It shares no state with a host or a guest."""

    def __init__(self, leases: Leases, name: str, turn: Turn) -> None:
        self._leases, self._name, self.turn = leases, name, turn
        self._claimed_at, self._stopped_before = clock.now(), clock.stopped_seconds()
        self._paused_after: float | None = None
        self._waited = 0.0
        self.more = True
        """Whether other work may be waiting."""
        self.gave_back = False
        """Whether the turn was too long for a guest."""
        self.accepted = False
        """Whether the store took its report. It refuses that of a cancelled job, or after the lease ran out."""

    @property
    def elapsed(self) -> float:
        """Seconds since the turn began, less its pauses and its waits for Redis and the compiler."""
        return clock.now() - self._claimed_at if self._paused_after is None else self._paused_after

    @property
    def job_clock(self) -> float:
        """The seconds that count against `max_seconds` by now, the time given to guests included."""
        return self.turn.clock + self.elapsed + self._waited

    @contextmanager
    def paused(self) -> Iterator[bytes]:
        """Stop the turn's clock while others are claimed. Gives `void`, `alone` or `others`: see holds.lua."""
        self._paused_after = elapsed = self.elapsed
        paused_at, stopped_before = clock.now(), clock.stopped_seconds()
        try:
            yield self._call("holds")
        finally:
            stopped = clock.stopped_seconds() - stopped_before  # The guests' waits for Redis are part of the pause.
            self._stopped_before += stopped
            self._waited += min(clock.now() - paused_at + stopped, self.turn.longest_gap)
            self._claimed_at, self._paused_after = clock.now() - elapsed, None

    def recall(self, position: int, needs_inputs: bool) -> tuple[Inputs | None, list[bytes], list[bytes]] | None:
        """The job's inputs, its journal from `position` on and its round's slices; None if the turn is void."""
        reply = self._call("recall", position, int(needs_inputs))
        return None if reply is None else (Inputs(*reply[0]) if reply[0] else None, reply[1], reply[2])

    def pin(self, trade: str) -> bytes:
        return bytes(self._call("pin", trade))

    def borrow(self, what: str, names: Sequence[str]) -> list[bytes] | None:
        """Some trades' `anchors`, or format 2's `quotes`, which the job then holds; None if the turn is void."""
        found: list[bytes] | None = self._call("borrow", what, *names)
        return found

    def records(self, *arguments: Argument) -> Any:
        """See lua/records.lua."""
        return self._call("records", *arguments)

    def fetch(self, digests: list[str]) -> list[bytes | None]:
        """Some of the caller's pieces."""
        return list(self._leases.fetch(self.turn.caller, digests))

    def save_slice(self, part: bytes, engine_seconds: float) -> None:
        self._report("slice", engine_seconds, part)

    def drop_round(self) -> None:
        """Time ran out in the middle of a slice."""
        self._report("late", 0)

    def give_back(self) -> None:
        """The turn is too long for a guest, and must wait to be claimed in its own right."""
        self._report("long", 0)
        self.gave_back = True

    def open_round(
        self,
        journal: Sequence[bytes],
        slices: int,
        limit: float,
        progress: str,
        cutoffs: Cutoffs,
        engine_seconds: float,
    ) -> None:
        """Extend the journal and offer the next round's slices to all workers, who drop it at `limit` seconds."""
        details = slices, "" if limit == math.inf else limit, progress, cutoffs.written()
        self._report("round", engine_seconds, *details, *journal)

    def end(self, ending: Ending, write: AnchorWrite | None = None, pieces: Mapping[str, bytes] = {}) -> bytes | None:
        """Store the answer and the anchor in one step, so that whoever sees the one finds the other.

        If the trade's anchors have changed, nothing is stored, and they are returned to be merged again.
        """
        head = (ending.status, deflate(ending.answer), ending.cutoffs.written(), ending.paths, ending.anchor_use)
        verdict, stored = self._report("end", 0, *head, *(self._writing([write], pieces) if write else ()))
        if self.accepted:
            details = {"job_id": self.turn.job_id, "kind": self.turn.kind, "status": ending.status}
            is_ours = self.turn.kind in ("refinement", *LIVE_KINDS)
            log.log(logging.DEBUG if is_ours else logging.INFO, "job ended", extra=details)
        return bytes(stored) if verdict == b"conflict" else None

    def leave(self, writes: Sequence[AnchorWrite], pieces: Mapping[str, bytes]) -> list[list[bytes]] | None:
        """Returns each trade whose anchors have changed, with those; None if the turn is void."""
        conflicts: list[list[bytes]] | None = self._call("leave", len(writes), *self._writing(writes, pieces))
        return conflicts

    def _writing(self, writes: Sequence[AnchorWrite], pieces: Mapping[str, bytes]) -> Iterator[Argument]:
        settings = self._leases.settings
        yield from (settings.anchor_ttl_seconds, settings.max_anchors)
        for write in writes:
            yield from write[:-1]
            yield int(write.requoted and settings.refinement_share > 0)
        for piece in pieces.items():
            yield from piece

    def _report(self, what: str, engine_seconds: float, *details: Argument) -> Any:
        seconds = f"{self.elapsed:.6f} {self._waited:.6f} {clock.stopped_seconds() - self._stopped_before:.6f}"
        reply = self._call("report", what, seconds, f"{engine_seconds:.9f}", *details)
        self.accepted, self.more = reply[0] == b"accepted", bool(reply[1])
        return reply

    def _call(self, script: str, *arguments: Argument) -> Any:
        return self._leases.call(script, self._name, *arguments)
