"""The clock of `max_seconds`. It stands still, in the one thread, during a wait that is not the job's doing."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_STOPPED = ContextVar("stopped_seconds", default=0.0)


def now() -> float:
    return time.perf_counter() - _STOPPED.get()


def stopped_seconds() -> float:
    """How long it has stood still in all."""
    return _STOPPED.get()


@contextmanager
def stopped() -> Iterator[None]:
    stopped_at = now()
    try:
        yield
    finally:
        _STOPPED.set(time.perf_counter() - stopped_at)
