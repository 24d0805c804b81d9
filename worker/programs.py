"""The programs that a worker process keeps between turns, so that each need not be rebuilt for every slice."""

import ctypes
import gc
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import psutil

from requote.engine.numerics.caches import cached_bytes

T = TypeVar("T")

_LITTLE_BYTES = 32 * 2**20
"""Growth below this is not worth a collection."""
_TURN_BYTES = 128 * 2**20
"""A turn may take the process this far over the budget before the programs give way to it."""
_TRIM_HEAP = getattr(ctypes.CDLL(None), "malloc_trim", None)
"""glibc keeps freed memory from the system until this is called."""


class Attempt(NamedTuple):
    """One run of a job. A refinement reuses its id with another seed, and a restart with another `run`."""

    job_id: str
    seed: int
    run: int


class Programs(Generic[T]):
    """Bounded by how far the process has grown, which counts whatever a program holds, and wherever.

    The latest program stays even if it alone is over the budget. The heartbeat's thread may call `drop` at any time.
    """

    def __init__(self, budget_bytes: int, other_bytes: Callable[[], int] = int) -> None:
        """`other_bytes` tells what else the process keeps, within a bound of its own."""
        self._budget_bytes, self._other_bytes = budget_bytes, other_bytes
        self._kept: OrderedDict[Attempt, T] = OrderedDict()
        self._lock = threading.Lock()
        self._process = psutil.Process()
        self._bytes_at_start: int = self._process.memory_info().rss - cached_bytes()
        self._left_by_room = self._left_by_drop = 0
        """The growth that each could not undo. Until there is much more, to try again would only stall."""

    def take(self, attempt: Attempt) -> T | None:
        with self._lock:
            return self._kept.pop(attempt, None)

    def keep(self, attempt: Attempt, program: T) -> None:
        with self._lock:
            self._kept[attempt] = program
            while len(self._kept) > 1 and self._over_budget():
                self._kept.popitem(last=False)

    def make_room(self) -> None:
        """For a turn in progress, which takes memory of its own and may leave large garbage."""
        growth = self._growth()
        self._left_by_room = min(self._left_by_room, growth)
        if growth > max(self._budget_bytes, self._left_by_room) + _TURN_BYTES:
            with self._lock:
                self._kept.clear()
            gc.collect()
            self._left_by_room = self._growth()

    def job_ids(self) -> list[str]:
        with self._lock:
            return [attempt.job_id for attempt in self._kept]

    def drop(self, job_ids: set[str], idle: bool = True) -> None:
        """Forget these jobs' programs, and give the system back what they and any ended programs held.

        A turn in progress may hold a million objects, and to walk them at every beat would hold up its guests.
        """
        with self._lock:
            for attempt in [attempt for attempt in self._kept if attempt.job_id in job_ids]:
                del self._kept[attempt]
            due = bool(job_ids) or (idle and not self._kept)
        growth = self._growth()
        self._left_by_drop = 0 if job_ids else max(min(self._left_by_drop, growth), 0)
        if due and growth > self._left_by_drop + _LITTLE_BYTES:
            _release_memory()
            self._left_by_drop = self._growth()

    def _over_budget(self) -> bool:
        if self._growth() <= self._budget_bytes:
            return False
        _release_memory()
        return self._growth() > self._budget_bytes

    def _growth(self) -> int:
        """The engine's caches are left out, since they have bounds of their own."""
        return int(self._process.memory_info().rss) - self._bytes_at_start - cached_bytes() - self._other_bytes()


def _release_memory() -> None:
    gc.collect()
    if _TRIM_HEAP:
        _TRIM_HEAP(0)
