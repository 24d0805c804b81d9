"""A run that grows, round by round, until its estimates reach their tolerances."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice
from typing import Generic, Protocol, TypeVar

import numpy as np

from requote.engine.numerics.arrays import Grid, Row
from requote.engine.numerics.rounds import MAX_SLICES, SLICE_NANOSECONDS, Program, Progress, Round, time_is_left
from requote.engine.sampling.base import Block
from requote.engine.sampling.source import Source
from requote.engine.spec.method import Accuracy
from requote.engine.statistics.estimate import Fit, fit, is_reliable, straddles
from requote.engine.statistics.tally import Moments, Output, TallyLayout

REPLICATES = 32
FIRST_SAMPLES = 2048
DEFAULT_ERROR = 1e-4
"""Of the trade's size."""

_BLOCK_DRAWS = 2**17
"""A block's draws and its spots then fit a 2 MB cache."""
_MOST_BLOCK_SAMPLES = 2**14
"""Python's share of a block is small by then."""
_MATCHED_BLOCK_DRAWS = 2**21
"""Moment matching's bias falls with the size of its batches."""
_MOST_BLOCK_DRAWS = 2**21
"""Pricing a block takes a dozen or so arrays of this size, 16 MB each."""
_LONGEST_BLOCK_NANOSECONDS, _VECTOR = 2e8, 16
"""Time cuts a block no shorter than one vector of paths, which takes hardly longer than one path."""
_FIRST_ROUND_NANOSECONDS = 3e8
_LATE_ROUND_NANOSECONDS = 1e7
"""For a first round that begins when time is up, as one for each method of a comparison may."""
_FEWEST_SAMPLES = 2 * REPLICATES
_WEIGHTS = (0.3, 0.5, 0.65, 0.8, 0.9, 0.95)


def default_error(size: float) -> float:
    return DEFAULT_ERROR * size


class Experiment(Protocol):
    """Whatever turns blocks of draws into samples."""

    source: Source
    outputs: list[Output]
    cost: float
    """Modelled nanoseconds a sample, the draws included."""
    widening: int
    """Its blocks should be so many times as large as usual."""

    def sample(self, block: Block, /) -> Grid:
        """The rows of all the outputs, in order, for each path of `source.draws(block)`: a new array (row, path)."""


@dataclass(frozen=True)
class Tolerance:
    """One of an absolute error, a relative error and a number of paths."""

    std_error: float | None = None
    relative_error: float | None = None
    paths: int | None = None
    taken: float = 0.0
    """Another, independent error that has had its share of the target."""
    advisory: bool = False
    """It stands for what a cold run would give, and is no promise to the caller."""

    @classmethod
    def of(cls, accuracy: Accuracy, size: float) -> "Tolerance":
        tolerance = cls(accuracy.std_error, accuracy.relative_error, accuracy.paths)
        return tolerance if tolerance != cls() else cls(default_error(size))

    def whole(self, value: float) -> float | None:
        """The target for an estimate of this value."""
        return self.std_error if self.relative_error is None else self.relative_error * abs(value)

    def error(self, value: float) -> float | None:
        """What is left of it for the paths; never under half."""
        whole = self.whole(value)
        return whole and math.sqrt(max(whole**2 - self.taken**2, whole**2 / 4)) if self.taken else whole

    def less(self, error: float) -> "Tolerance":
        return self if self.advisory else replace(self, taken=math.hypot(self.taken, error))

    def shortfall(self, fit: Fit, unaided: bool = False) -> float:
        """By what factor the variance must still fall, with the anchor or `unaided`; at most 1 once it is met."""
        target = (self.error(fit.value) or 0.0) ** 2
        if not target > 0:
            return math.inf
        if unaided:
            factor = fit.unaided_variance / target
        elif fit.variance <= target:
            factor = fit.variance / target
        else:
            factor = max(_needed_beside_anchor(fit, target), 1.01)
        # An error that a handful of paths carry is too often too small, so it must be well inside the tolerance.
        return factor if fit.reliable else max(factor, min(16 * factor, 4.0))


def _needed_beside_anchor(fit: Fit, target: float) -> float:
    """More paths also take weight off the anchor, at worst all of it. This is the factor at the best weight.

    At a weight β the paths leave about (1 − β)² of the unaided variance, and β times that of the plain difference.
    """
    unaided, room = fit.unaided_variance / target, target - fit.anchor_variance
    factors = [unaided, fit.own_variance / room if room > 0 else math.inf]
    if fit.beta > 0:
        difference = max(fit.own_variance - (1 - fit.beta) ** 2 * fit.unaided_variance, 0.0) / fit.beta
        for weight in _WEIGHTS:
            room = target - fit.anchor_variance * (weight / fit.beta) ** 2
            if weight < fit.beta and room > 0:
                factors.append(((1 - weight) ** 2 * fit.unaided_variance + weight * difference) / room)
    return min(factors)


def _left_by_controls(moments: Moments) -> Row:
    """What its other rows don't explain of the replicates' means, as a unit vector."""
    means = moments.sums / moments.counts[:, None]
    left, controls = np.split(means - means.mean(0), [1], axis=1)
    if controls.size:
        left = left - controls @ np.linalg.lstsq(controls, left)[0]
    unit: Row = left[:, 0] / (np.linalg.norm(left) or 1.0)
    return unit


E = TypeVar("E", bound=Experiment)


class Run(Generic[E]):
    """An experiment's samples so far."""

    def __init__(self, experiment: E, essential: bool = True, block: int | None = None) -> None:
        """A run that is not `essential` may get no paths, when time is up. `block` caps the samples taken at once."""
        self.experiment, self._essential = experiment, essential
        source = experiment.source
        self._layout = TallyLayout(experiment.outputs, REPLICATES if source.replicated else 1)
        self._tally = self._layout.empty()
        self._fits: dict[int, Fit] = {}
        self._earlier = 0.0
        self.samples = 0
        self.out_of_time = False
        self.late = False
        """Time was up by the end of its first, essential round."""
        draws = source.dimensions * source.pairing
        patience = max(_LONGEST_BLOCK_NANOSECONDS / experiment.cost, _VECTOR)
        wider = experiment.widening
        shortest = min(128 * wider, _MOST_BLOCK_DRAWS // draws, patience)  # shorter rows waste the vector units
        cached = max(_BLOCK_DRAWS // draws, min(_BLOCK_DRAWS * wider // draws, patience))
        usual = _MATCHED_BLOCK_DRAWS // draws if source.matched else min(cached, _MOST_BLOCK_SAMPLES)
        self._block = _floor_power_of_two(block or max(usual, shortest))
        self._slice = max(_floor_power_of_two(1.4 * SLICE_NANOSECONDS / experiment.cost), self._block)

    @property
    def paths(self) -> int:
        return self.samples * self.experiment.source.pairing

    def fit(self, output: int = 0) -> Fit:
        if output not in self._fits:
            terms = self._layout.outputs[output]
            # One kink seen says nothing of a price's rarer jumps, unless an anchor's paths have looked for those.
            keeps = terms.own_kinks or (output == 0 and terms.anchor_variance is None)
            if terms.outlier and not keeps and straddles(self._layout.outputs[0], self._layout.moments(self._tally, 0)):
                terms = replace(terms, outlier=0.0)
            if terms.weighted and not is_reliable(self._layout.moments(self._tally, 0)):
                terms = replace(terms, outlier=max(terms.outlier, terms.scale))
            found = fit(terms, self._layout.moments(self._tally, output))
            self._fits[output] = found if output else self._without_dip(found)
        return self._fits[output]

    def continued(self, experiment: E) -> "Run[E]":
        """Its samples so far, to be followed by those of an experiment whose outputs have the same means."""
        run = Run(experiment, self._essential)
        run._tally, run._earlier, run.samples = self._tally, self._earlier, self.samples
        run.out_of_time, run.late = self.out_of_time, self.late
        return run

    def correlations(self, outputs: Sequence[int]) -> list[float | None]:
        """Of each one's noise with the first output's, to two digits. It takes replicates to tell."""
        if np.count_nonzero(self._layout.counts(self._tally)) < REPLICATES:
            return [None] * len(outputs)
        first, *others = (_left_by_controls(self._layout.moments(self._tally, each)) for each in (0, *outputs))
        return [round(float(first @ each), 2) + 0.0 for each in others]

    def replicate_means(self) -> Grid:
        """(replicate, output), with no controls."""
        moments = [self._layout.moments(self._tally, output) for output in range(len(self._layout.outputs))]
        means: Grid = np.column_stack([each.sums[:, 0] for each in moments]) / moments[0].counts[:, None]
        return means

    def first_size(self, tolerance: Tolerance, least: int = FIRST_SAMPLES) -> int:
        source = self.experiment.source
        wanted = max(least, 512 * REPLICATES if source.batched else 0)
        size = min(wanted, self._affordable(_FIRST_ROUND_NANOSECONDS))
        if tolerance.paths is None:
            return size
        return (
            self._wanted(tolerance.paths)
            if source.batched and self._wanted(tolerance.paths) <= 8 * size
            else min(size, self._wanted(tolerance.paths))
        )

    def met(self, tolerances: Mapping[int, Tolerance]) -> bool:
        return bool(self.shortfall(tolerances) <= 1)

    def projected(self, tolerances: Mapping[int, Tolerance]) -> float:
        """About how many samples the tolerances will take."""
        faster = self.experiment.source.replicated and tolerances[0].paths is None
        return float(self.samples * min(max(self.shortfall(tolerances), 1.0), 1e12) ** (0.85 if faster else 1.0))

    def converge(self, tolerances: Mapping[int, Tolerance]) -> Program[bool]:
        """Grow until the outputs with these indices meet their tolerances; False if time ran out first."""
        if not self.samples:
            yield from self.grow(self.first_size(tolerances[0]))
        while not self.out_of_time and not self.met(tolerances):
            yield from self.grow(self.next_size(tolerances))
        return self.met(tolerances)

    def grow(self, samples: int) -> Program[None]:
        if self._started or not self._essential:
            return (yield from self._grow(samples))
        if samples * self.experiment.cost > SLICE_NANOSECONDS and not (yield from time_is_left()):
            samples = min(samples, self._affordable(_LATE_ROUND_NANOSECONDS))
        yield from self._grow(samples, essential=True)
        self.late = self.out_of_time = not (yield from time_is_left())

    def insist(self, samples: int) -> Program[None]:
        """Take a first round even if time is up, unless that is dear."""
        yield from self._grow(samples, essential=samples * self.experiment.cost <= _FIRST_ROUND_NANOSECONDS)

    def _grow(self, samples: int, essential: bool = False) -> Program[None]:
        if self._started and self.experiment.source.replicated:
            self._earlier = self.fit().own_variance * self.samples**2.5
        slices = self._slices(samples)
        while not self.out_of_time and (wave := list(islice(slices, MAX_SLICES))):
            progress = Progress(self.fit().value, self.fit().std_error, self.paths) if self._started else None
            outcome = yield Round(
                len(wave), lambda index: self._run(wave[index]), self._layout.merge, essential, progress
            )
            essential = False
            if outcome is None:
                self.out_of_time = True
            else:
                self._tally, self._fits = self._layout.merge([self._tally, outcome.values]), {}
                self.samples += sum(block.size for blocks in wave for block in blocks)

    @property
    def _started(self) -> bool:
        return self.samples > 0

    def _affordable(self, nanoseconds: float) -> int:
        return max(_floor_power_of_two(nanoseconds / self.experiment.cost), _FEWEST_SAMPLES)

    def _without_dip(self, fit: Fit) -> Fit:
        """A variance from replicates is noisy, and a run stops on the low ones.

        It seldom falls faster than n^−2.5, so one that did is taken halfway back, by at most half its size.
        """
        expected = self._earlier / self.samples**2.5
        if expected <= fit.own_variance:
            return fit
        return replace(fit, own_variance=min((fit.own_variance + expected) / 2, 1.5 * fit.own_variance))

    def _wanted(self, paths: int) -> int:
        return max(-(-paths // self.experiment.source.pairing), 2)

    def shortfall(self, tolerances: Mapping[int, Tolerance]) -> float:
        if tolerances[0].paths is not None:
            return self._wanted(tolerances[0].paths) / self.samples
        binding, advisory = [0.0], [0.0]
        for output, tolerance in tolerances.items():
            (advisory if tolerance.advisory else binding).append(tolerance.shortfall(self.fit(output)))
        # An advisory tolerance never asks for more paths than a cold run takes.
        return max(*binding, min(max(advisory), self.unaided_shortfall(tolerances)))

    def unaided_shortfall(self, tolerances: Mapping[int, Tolerance]) -> float:
        """Of the tolerances that bind, without the anchor."""
        return max(
            tolerance.shortfall(self.fit(output), True)
            for output, tolerance in tolerances.items()
            if not tolerance.advisory
        )

    def next_size(self, tolerances: Mapping[int, Tolerance]) -> int:
        """Aim a little past the tolerance, so that the run seldom stops just because its error estimate dipped."""
        if tolerances[0].paths is not None:
            return self._wanted(tolerances[0].paths)
        factor = self.shortfall(tolerances)
        if not self.experiment.source.replicated:
            return math.ceil(self.samples * min(1.02 * factor + 4 / math.sqrt(self.samples), 32) / 64) * 64
        # These errors may fall much faster than 1/√n, so far from the tolerance the steps are cautious.
        factor = max(1.15 * factor, 1.3) if factor < 2.5 else min(max(factor**0.55, 2.0), 16)
        each = _floor_power_of_two(self.samples * factor / REPLICATES)
        return math.ceil(self.samples * factor / each) * each

    def _shares(self, samples: int) -> list[int]:
        """Each replicate's samples: powers of two, where low-discrepancy points are at their best, but for one."""
        replicates = self._layout.replicates
        if replicates == 1:
            return [samples]
        if samples < replicates:
            return [int(index < samples) for index in range(replicates)]
        each = _floor_power_of_two(samples // replicates)
        return [each + min(max(samples - each * (replicates + index), 0), each) for index in range(replicates)]

    def _slices(self, samples: int) -> Iterator[list[Block]]:
        spans = zip(map(int, self._layout.counts(self._tally).tolist()), self._shares(samples), strict=True)
        pending: list[Block] = []
        first = size = 0
        for (start, end), same in groupby(list(spans)):
            replicates = len(list(same))
            for block in _cut(Block(first, replicates, start, end - start), self._slice):
                if size + block.size > self._slice:
                    yield pending
                    pending, size = [], 0
                pending.append(block)
                size += block.size
            first += replicates
        if pending:
            yield pending

    def _run(self, blocks: list[Block]) -> Row:
        tally = self._layout.empty()
        for whole in blocks:
            for block in _cut(whole, self._block):
                rows = self.experiment.sample(block)
                if self.experiment.source.pairing == 2:  # a pair is one sample
                    rows = (rows[:, : block.size] + rows[:, block.size :]) / 2
                self._layout.add(tally, block, rows)
        return tally


def _floor_power_of_two(number: float) -> int:
    return 1 << max(int(number).bit_length() - 1, 0)


def _cut(block: Block, most: int) -> Iterator[Block]:
    """Pieces of at most this size, all the replicates' earlier points before any of their later ones."""
    for start in range(block.start, block.start + block.count, most):
        count = min(most, block.start + block.count - start)
        together = most // count
        for first in range(block.first, block.first + block.replicates, together):
            yield Block(first, min(together, block.first + block.replicates - first), start, count)
