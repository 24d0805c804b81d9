"""A worker process's side of the store: it leases one unit of work at a time, and reports what it made."""

import hashlib
import itertools
import logging
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import redis

from engine.numerics import clock
from worker.connection import connect, script
from worker.formats import SEEDS, deflate, draw_seed, inflate, problem
from worker.settings import Settings

log = logging.getLogger("requote.worker")

STEP = -1
"""The unit of work that moves a program from one round to the next. Other units are slices."""

MAX_TRIES = 3
_GAVE_UP = problem(
    "worker-lost", f"A worker died while running this job on each of {MAX_TRIES} tries. It may need more memory."
)

Argument = bytes | str | int | float


@dataclass(frozen=True)
class Inputs:
    request: bytes
    anchors: bytes | None
    """None until the job's anchors have been pinned."""

    @classmethod
    def inflated(cls, request: bytes, anchors: bytes | None) -> "Inputs":
        return cls(inflate(request), anchors)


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
    slices: int
    """Slices in the open round; 0 if none is open."""
    cutoff: int | None
    """The round at which time ran out."""
    clock: float
    """Seconds counted against `max_seconds` so far."""
    limit: float | None
    """The clock at which the open round is dropped."""
    engine_seconds: float
    inputs: Inputs | None


class AnchorWrite(NamedTuple):
    """A trade's anchors, to be stored unless another job has changed them."""

    as_read: str
    """The SHA-1 of what they replace."""
    trade: str
    anchors: bytes
    surfaces: str
    """The digests of those that they use."""
    requoted: bool


@dataclass(frozen=True)
class Ending:
    status: str
    answer: bytes
    cutoff: int | None = None
    paths: int = 0
    anchor_use: str = ""
    pinned: bytes = b""
    """The anchors that the job used, which are kept for a replay."""


def _engine_build() -> str:
    """Changes whenever the engine's code does."""
    digest = hashlib.sha256()
    for path in sorted(Path(str(files("engine"))).rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


ENGINE_BUILD = _engine_build()


def _or_blank(value: float | None) -> Argument:
    return "" if value is None else value


def _will_pass(error: redis.RedisError) -> bool:
    """Redis is down, frozen, failing over, out of disk or busy, as opposed to refusing what we sent."""
    away = isinstance(error, redis.ConnectionError | redis.TimeoutError)
    demoted = isinstance(error, redis.ReadOnlyError | redis.exceptions.MasterDownError)
    return away or demoted or str(error).startswith(("MISCONF", "BUSY", "NOREPLICAS"))


class Leases:
    """Every call waits for as long as Redis is away, and is safe to repeat."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._client = connect(settings.store_url)
        sources = {name: script(name) for name in ("claim", "holds", "recall", "pin", "wake", "beat", "upgrade")}
        sources |= {name: script("keeping", name) for name in ("report", "borrow", "leave")}
        self._scripts = {name: self._client.register_script(source) for name, source in sources.items()}
        self._retention = settings.anchor_ttl_seconds, settings.max_anchors
        self._name = uuid.uuid4().hex
        self._numbers = itertools.count()
        self._lease_ms = round(settings.lease_seconds * 1000)
        self._turn = self._paused_turn = ""
        self._claimed_at = self._paused_after = self._stopped_before = 0.0
        self.more = False
        """Whether work was waiting at the last report."""
        self.gave_back = False
        """Whether the last turn was too long for a guest."""
        self.accepted = False
        """Whether the store took the last report. It refuses that of a cancelled job, or after the lease ran out."""

    def claim(self, host: Turn | None = None) -> Turn | None:
        """In a pause of a `host`, only a turn of another job that is not known to take long ones."""
        self._turn = f"{self._name}.{next(self._numbers)}"
        pause = host.job_id if host else "", self._paused_after
        reply = self._call("claim", self._turn, self._lease_ms, ENGINE_BUILD, draw_seed(), *pause)
        self._claimed_at, self.gave_back = clock.now(), False
        self._stopped_before = self._stopped_before if host else clock.stopped_seconds()
        self.more = reply is not None
        if reply is None:
            return None
        job_id, unit, version, kind, caller, seed, index, run, replay, position, slices, cutoff, *rest = reply
        counted, limit, seconds, *inputs = rest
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
            slices=int(slices or 0),
            cutoff=None if cutoff is None else int(cutoff),
            clock=float(counted or 0),
            limit=float(limit) if limit else None,
            engine_seconds=float(seconds or 0),
            inputs=Inputs.inflated(*inputs[0]) if inputs else None,
        )

    @property
    def elapsed(self) -> float:
        """Seconds since the turn began, less its pauses and its waits for Redis and the compiler."""
        return clock.now() - self._claimed_at

    @contextmanager
    def paused(self) -> Iterator[bytes]:
        """Keep the turn's lease while others are claimed. Gives `void`, `alone` or `others`: see holds.lua."""
        self._paused_turn, self._paused_after = self._turn, self.elapsed
        try:
            self.more = True  # as a turn that is broken off makes no report
            yield self._call("holds", self._turn)
        finally:
            self._turn, self._claimed_at = self._paused_turn, clock.now() - self._paused_after
            self._paused_turn = ""

    def recall(self, position: int, needs_inputs: bool) -> tuple[Inputs | None, list[bytes], list[bytes]] | None:
        """The job's inputs, its journal from `position` on and its finished slices; None if the turn is void."""
        reply = self._call("recall", self._turn, position, int(needs_inputs))
        return None if reply is None else (Inputs.inflated(*reply[0]) if reply[0] else None, reply[1], reply[2])

    def pin(self, trade: str) -> bytes:
        return bytes(self._call("pin", self._turn, trade))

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
        limit: float | None,
        progress: str,
        cutoff: int | None,
        engine_seconds: float,
    ) -> None:
        """Extend the journal and offer the next round's slices to all workers, who drop it at `limit` seconds."""
        self._report("round", engine_seconds, slices, _or_blank(limit), progress, _or_blank(cutoff), *journal)

    def end(self, ending: Ending, write: AnchorWrite | None, surfaces: Mapping[str, bytes]) -> bytes | None:
        """Store the answer and the anchor in one step, so that whoever sees the one finds the other.

        If the trade's anchors have changed, nothing is stored, and they are returned to be merged again.
        """
        answer, pinned = deflate(ending.answer), deflate(ending.pinned)
        head = (ending.status, answer, _or_blank(ending.cutoff), ending.paths, ending.anchor_use, pinned)
        anchor = [*self._retention, *self._arguments([write], surfaces)] if write else []
        verdict, stored = self._report("end", 0, *head, *anchor)
        return bytes(stored) if verdict == b"conflict" else None

    def borrow(self, what: str, names: Sequence[str]) -> list[bytes] | None:
        """The job's own copies of some trades' `anchors`, or of some surfaces' `quotes`; None if the turn is void."""
        found: list[bytes] | None = self._call("borrow", self._turn, what, *names)
        return found

    def leave(self, writes: Sequence[AnchorWrite], surfaces: Mapping[str, bytes]) -> list[list[bytes]] | None:
        """Returns each trade whose anchors have changed, with those; None if the turn is void."""
        arguments = self._arguments(writes, surfaces)
        conflicts: list[list[bytes]] | None = self._call("leave", self._turn, *self._retention, len(writes), *arguments)
        return conflicts

    def _arguments(self, writes: Sequence[AnchorWrite], surfaces: Mapping[str, bytes]) -> Iterator[Argument]:
        for write in writes:
            yield from write[:-1]
            yield int(write.requoted and self._settings.refinement_share > 0)
        for surface in surfaces.items():
            yield from surface

    def abandon(self) -> None:
        """Stop renewing the lease. If the turn was not reported, another worker will get it."""
        self._turn = ""

    def wake(self) -> None:
        self._call("wake")

    def beat(self, job_ids: Sequence[str]) -> set[str]:
        """Say that this process is alive. Returns those of `job_ids` that have ended."""
        self._call("upgrade")
        share, turns = self._settings.refinement_share, f"{self._paused_turn} {self._turn}"
        lost, ended = self._call("beat", self._name, turns, self._lease_ms, share, MAX_TRIES, _GAVE_UP, *job_ids)
        for job_id in lost:
            log.warning("took back work from a lost worker", extra={"job_id": job_id.decode()})
        return {job_id.decode() for job_id in ended}

    def _report(self, what: str, engine_seconds: float, *details: Argument) -> Any:
        seconds = f"{self.elapsed:.6f} {clock.stopped_seconds() - self._stopped_before:.6f}"
        reply = self._call("report", self._turn, what, seconds, f"{engine_seconds:.9f}", *details)
        self.accepted, self.more = reply[0] == b"accepted", bool(reply[1])
        return reply

    @clock.stopped()
    def _call(self, name: str, *arguments: Argument) -> Any:
        warned = False
        while True:
            try:
                return self._scripts[name](args=arguments)
            except redis.RedisError as error:
                if not _will_pass(error):
                    raise
                if not warned:
                    log.warning("waiting for Redis: %s", error)
                    warned = True
                self._client.connection_pool.disconnect(inuse_connections=False)
                time.sleep(0.2)
