"""The points at which whoever runs a program may pause it, or break it off by raising.

One path of a large trade, or the planning of its run, can take seconds. Every call of a kernel is such a point, and a
long loop that calls none adds its own. A pause changes no result.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_HANDLER: ContextVar[Callable[[], None] | None] = ContextVar("pause_handler", default=None)


def may_pause() -> None:
    """The handler runs with none in force, so nothing that it does can pause the same work a second time."""
    if handler := _HANDLER.get():
        token = _HANDLER.set(None)
        try:
            handler()
        finally:
            _HANDLER.reset(token)


@contextmanager
def pausing(handler: Callable[[], None]) -> Iterator[None]:
    """Call `handler` at each such point in this thread. It may run other programs, under a handler of their own."""
    token = _HANDLER.set(handler)
    try:
        yield
    finally:
        _HANDLER.reset(token)
