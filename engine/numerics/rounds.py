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
from typing import Any, TypeVar

import numpy as np

from requote.engine.numerics import clock
from requote.engine.numerics.arrays import Row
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
    run: Callable[[int], Row]
    merge: Callable[[Sequence[Row]], Row]
    essential: bool = False
    """There is no answer without this round, so it runs even when time is up."""
    progress: Progress | Count | None = None
    """What was known before this round."""
    deadline: Deadline = Deadline.LIMIT
    divisible: bool = False
    """If it is broken off, the slices that had finished still count, and `merge` gets an empty array for each other."""

    def only(self, finished: Sequence[int]) -> "Round":
        """A divisible round, cut down to some of its slices."""

        def merge(parts: Sequence[Row]) -> Row:
            by_index = dict(zip(finished, parts, strict=True))
            return self.merge([by_index.get(index, np.empty(0)) for index in range(self.slices)])

        return replace(self, slices=len(finished), run=lambda index: self.run(finished[index]), merge=merge)


@dataclass(frozen=True)
class Outcome:
    """A finished round: its merged values, and the seconds that its slices took (for reports, never for decisions)."""

    values: Row
    seconds: float


Program = Generator[Round, Outcome | None, T]
"""Past its deadline, a round that is not essential is sent None, and the program winds up with what it has."""


def time_is_left(deadline: Deadline = Deadline.LIMIT) -> Program[bool]:
    """A round of no work, from which a program learns of the time."""
    return (yield Round(0, lambda _: np.empty(0), lambda _: np.empty(0), deadline=deadline)) is not None


def drive(program: Program[T], max_seconds: float, watch: Callable[[Any], None] | None = None, spent: float = 0.0) -> T:
    """Run a program to its end in this process. `spent` is the time that its preparation took."""
    started = clock.now() - spent
    outcome = None
    while True:
        try:
            work = program.send(outcome)
        except StopIteration as stop:
            answer: T = stop.value
            return answer
        if watch and work.progress:
            watch(work.progress)
        outcome = _run_round(work, math.inf if work.essential else started + work.deadline.seconds(max_seconds))


def _run_round(work: Round, deadline: float) -> Outcome | None:
    started = clock.now()
    if started > deadline:
        return None
    # With no deadline, a program that runs inside another's slice is paused and broken off as that slice is.
    parts = [work.run(index) for index in range(work.slices)] if deadline == math.inf else _run_until(work, deadline)
    if len(parts) < work.slices:
        if not (work.divisible and parts):
            return None
        work = work.only(range(len(parts)))
    return Outcome(work.merge(parts), clock.now() - started)


def _run_until(work: Round, deadline: float) -> list[Row]:
    def check_time() -> None:
        if clock.now() > deadline:
            raise Late

    parts = []
    with suppress(Late), pausing(check_time):
        for index in range(work.slices):
            check_time()
            parts.append(work.run(index))
    return parts
