"""Numba decorators that import Numba on first use, so that the API can validate requests without it."""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any, TypeVar, cast

import numpy as np

from requote.engine.numerics.pauses import may_pause

F = TypeVar("F", bound=Callable[..., Any])

# glibc gives large arrays fresh pages, at a fault each, until it has seen one this large freed.
np.empty(3_000_000)

KERNELS: list["_Compiled"] = []
"""Every kernel, so that a test can see that the warm-up reaches them all."""


class _Compiled:
    """A function that is compiled when it is first needed."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(self, function)
        self._options = options

    @cached_property
    def dispatcher(self) -> Any:
        from requote.engine.numerics.compiler import compile_lazily

        return compile_lazily(self, **self._options)

    @property
    def _numba_type_(self) -> Any:
        """What Numba sees when another kernel calls this one."""
        return self.dispatcher._numba_type_

    def __call__(self, *arguments: Any) -> Any:
        may_pause()
        return self.dispatcher(*arguments)


def _register(function: F, fastmath: set[str]) -> F:
    KERNELS.append(_Compiled(function, cache=True, fastmath=fastmath))
    return cast(F, KERNELS[-1])


def kernel(function: F) -> F:
    """A serial loop, cached on disk. Multiplies may fuse with adds; NaN and infinity keep their meaning."""
    return _register(function, {"contract"})


def summing_kernel(function: F) -> F:
    """A kernel whose sums may be reordered, which is what lets a sum over paths vectorise."""
    return _register(function, {"contract", "reassoc"})


def part_of_kernel(function: F) -> F:
    """A loop that only kernels call. Unlike an `inline` one it keeps its vectors."""
    return cast(F, _Compiled(function, fastmath={"contract"}))


def inline(function: F) -> F:
    """A scalar function that kernels call, and that becomes part of their loop."""
    return cast(F, _Compiled(function, forceinline=True, fastmath={"contract"}))
