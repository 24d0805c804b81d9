"""How processes share a cache of kernels: one at a time claims each, to load it or else to compile and save it.

So no kernel is compiled twice, and Numba cannot file two signatures of one under the same name.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Literal

from requote.engine.numerics import clock

if sys.platform != "win32":
    import fcntl

Refusal = Literal["waiting", "compiling"]
_REFUSED: ContextVar[Refusal | None] = ContextVar("refused", default=None)

made = threading.Event()
"""Set by each claim, for whoever needs to know that this process has taken on more of Numba's objects."""


class Unready(Exception):
    """The kernel can't be had without what the caller has refused."""


@contextmanager
def refusing(what: Refusal | None) -> Iterator[None]:
    """Raise `Unready` sooner than wait for another process's claim, or sooner than compile."""
    token = _REFUSED.set(what)
    try:
        yield
    finally:
        _REFUSED.reset(token)


@contextmanager
def claimed(lock: Path) -> Iterator[None]:
    """A claim ends with its process, however that ends. Where files can't be locked, each fends for itself."""
    made.set()
    with clock.stopped(), ExitStack() as stack:
        if sys.platform != "win32":
            with suppress(OSError):
                descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
                stack.callback(os.close, descriptor)
                try:
                    fcntl.flock(descriptor, fcntl.LOCK_EX | (fcntl.LOCK_NB if _REFUSED.get() == "waiting" else 0))
                except BlockingIOError:
                    raise Unready from None
        yield


@contextmanager
def compiling() -> Iterator[None]:
    if _REFUSED.get() == "compiling":
        raise Unready
    with refusing(None):  # Numba is not broken off halfway, for a kernel that this one calls
        yield
