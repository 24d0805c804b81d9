"""How a computation is cut into work that any process can do.

A *program* is a generator. It yields a `Round` of independent slices, is sent their merged `Outcome`, and at last
returns its answer. It is deterministic: a fresh program that is sent the same outcomes yields the same rounds. So the
list of outcomes is a complete checkpoint, and a result does not depend on who ran which slice.
"""

import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from engine.numerics.arrays import Row

T = TypeVar("T")

SLICE_NANOSECONDS = 20e6
"""The modelled cost that a slice aims at: the longest that a small quote should wait behind a long job."""

MAX_SLICES = 64
"""Slices in a round, which bounds both the fan-out and the work lost when time runs out."""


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


@dataclass(frozen=True)
class Outcome:
    """A finished round: its merged values, and the seconds that its slices took (for reports, never for decisions)."""

    values: Row
    seconds: float


Program = Generator[Round, Outcome | None, T]
"""Once time is up, each round that is not essential is sent None, and the program winds up with what it has."""


def time_is_left() -> Program[bool]:
    """A round of no work, which is the one way in which a program learns of the time."""
    return (yield Round(0, lambda _: np.empty(0), lambda _: np.empty(0))) is not None


def drive(program: Program[T], max_seconds: float, watch: Callable[[Any], None] | None = None) -> T:
    """Run a program to its end in this process."""
    deadline = time.perf_counter() + max_seconds
    outcome = None
    while True:
        try:
            work = program.send(outcome)
        except StopIteration as stop:
            answer: T = stop.value
            return answer
        if watch and work.progress:
            watch(work.progress)
        outcome = _run_round(work, deadline)


def _run_round(work: Round, deadline: float) -> Outcome | None:
    started = time.perf_counter()
    parts: list[Row] = []
    while work.essential or time.perf_counter() <= deadline:
        if work.slices:
            parts.append(work.run(len(parts)))
        if len(parts) == work.slices:
            return Outcome(work.merge(parts), time.perf_counter() - started)
    return None
