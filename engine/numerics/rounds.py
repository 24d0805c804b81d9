"""How a computation is cut into work that any process can do.

A *program* is a generator. It yields a `Round` of independent slices, is sent their merged `Outcome`, and at last
returns its answer. It is deterministic: a fresh program that is sent the same outcomes yields the same rounds. So the
list of outcomes is a complete checkpoint, and a result does not depend on who ran which slice.
"""

import math
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, Generic, TypeVar

import numpy as np

from requote.engine.numerics import clock
from requote.engine.numerics.codec import ARRAY, Codec
from requote.engine.numerics.pauses import pausing

T = TypeVar("T")

SLICE_NANOSECONDS = 20e6
"""The modelled cost that a slice aims at: the longest that a small quote should wait behind a long job."""

MAX_SLICES = 64
"""Slices in a round, which bounds both the fan-out and the work lost when time runs out."""


class Deadline(IntEnum):
    """When a round is broken off, earliest first."""

    HALFWAY = 0
    """For work that must leave time for what follows it."""
    LIMIT = 1
    OVERTIME = 2
    """For winding up. A book may overrun by a second or a tenth, and half of that is left for writing its result."""

    def seconds(self, max_seconds: float) -> float:
        return (max_seconds / 2, max_seconds, max_seconds + max(1.0, max_seconds / 10) / 2)[self]


class Late(Exception):
    """Raised at a pause, when time has run out in the middle of a round."""


@dataclass(frozen=True)
class Progress:
    """The running estimate."""

    price: float
    std_error: float
    paths: int


@dataclass(frozen=True)
class Count:
    """How far a job of many parts has got with one stage of its work."""

    stage: str
    done: int
    total: int


@dataclass(frozen=True)
class Round:
    """`run(0)` … `run(slices − 1)`, in any order and any process; `merge` takes their results in index order."""

    slices: int
    run: Callable[[int], Any]
    merge: Callable[[Sequence[Any]], Any]
    essential: bool = False
    """There is no answer without this round, so it runs even when time is up."""
    progress: Progress | Count | None = None
    """What was known before this round."""
    deadline: Deadline = Deadline.LIMIT
    divisible: bool = False
    """If it is broken off, the slices that had finished still count, and `merge` gets only theirs."""
    codec: Codec = ARRAY
    """How to store what `run` and `merge` return."""

    def whole(self) -> Any:
        return self.merge([self.run(index) for index in range(self.slices)])

    def only(self, finished: Sequence[int]) -> "Round":
        """A divisible round, cut down to some of its slices."""
        return replace(self, slices=len(finished), run=lambda index: self.run(finished[index]))


@dataclass(frozen=True)
class Outcome:
    """A finished round: its merged values, and the seconds that its slices took (for reports, never for decisions)."""

    values: Any
    """A program must not change them, since they may be stored after it has read them."""
    seconds: float


Program = Generator[Round, Outcome | None, T]
"""Past its deadline, a round that is not essential is sent None, and the program winds up with what it has."""


class Running(Generic[T]):
    """A program that stands at its round number `position`. `now` is that round, or else the answer."""

    def __init__(self, program: Program[T]) -> None:
        self._program, self.position = program, -1
        self.now: Round | T
        self.send(None)

    @property
    def round(self) -> Round:
        if not isinstance(self.now, Round):
            raise RuntimeError("the program ended before its journal did")
        return self.now

    def send(self, outcome: Outcome | None) -> None:
        self.position += 1
        try:
            self.now = self._program.send(outcome)
        except StopIteration as stop:
            self.now = stop.value


def time_is_left(deadline: Deadline = Deadline.LIMIT) -> Program[bool]:
    """A round of no work, from which a program learns of the time."""
    return (yield Round(0, lambda _: np.empty(0), lambda _: np.empty(0), deadline=deadline)) is not None


def drive(program: Program[T], max_seconds: float, watch: Callable[[Any], None] | None = None, spent: float = 0.0) -> T:
    """Run a program to its end in this process. `spent` is the time that its preparation took."""
    started, running = clock.now() - spent, Running(program)
    while isinstance(work := running.now, Round):
        if watch and work.progress:
            watch(work.progress)
        running.send(_run_round(work, math.inf if work.essential else started + work.deadline.seconds(max_seconds)))
    return work


def _run_round(work: Round, deadline: float) -> Outcome | None:
    started = clock.now()
    if started > deadline:
        return None
    # With no deadline, a program that runs inside another's slice is paused and broken off as that slice is.
    parts = [work.run(index) for index in range(work.slices)] if deadline == math.inf else _run_until(work, deadline)
    if len(parts) < work.slices and not (work.divisible and parts):
        return None
    return Outcome(work.merge(parts), clock.now() - started)


def _run_until(work: Round, deadline: float) -> list[Any]:
    def check_time() -> None:
        if clock.now() > deadline:
            raise Late

    parts = []
    with suppress(Late), pausing(check_time):
        for index in range(work.slices):
            check_time()
            parts.append(work.run(index))
    return parts
