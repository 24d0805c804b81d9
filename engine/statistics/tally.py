"""Centred moments of a run, in one flat array whose size doesn't grow with the paths."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from requote.engine.numerics.arrays import Grid, Indices, Row
from requote.engine.numerics.kernel import kernel, summing_kernel
from requote.engine.sampling.base import Block

_HEAD = 3
"""Each output's record starts with its samples, those of them off its plateaus, and the sum of its fourth powers."""


@dataclass(frozen=True)
class Output:
    """One quantity to estimate. Its rows: the samples; the anchor's control, if any; then controls of mean zero."""

    controls: int = 0
    """Rows with a mean of zero."""
    anchor_variance: float | None = None
    """The variance of the anchor's price, which has been taken off the second row."""
    anchor_controls: int = 0
    """How many of the last controls belong to the anchor's case."""
    plateaus: tuple[float, float] = (0.0, 0.0)
    """Values that whole regions of paths share. The first is the usual one."""
    scale: float = 0.0
    """How far a kind of path that hasn't been seen yet might lie from the others."""
    narrowed: float = 1.0
    """That is so many times as far for a Greek whose difference a near date has narrowed."""
    outlier: float = 0.0
    """The same, for the paths beyond a kink that the first output's samples hardly reach, however these vary."""
    sparsity: float = 1.0
    """A part of each sample is taken on one path in so many, and counts so many times there."""
    own_kinks: bool = False
    """The kinks that the first output has reached say nothing of this one's."""
    discontinuous: bool = False
    """The samples can jump between nearby paths."""
    weighted: bool = False
    """By importance sampling. While a few weights carry the first output, its search may have missed a way to pay."""
    rare: tuple[tuple[float, float], ...] = ()
    """(chance, effect) of events that a sample may be too small to hold."""
    growth: float | None = None
    """The total volatility, if the samples may grow with a spot as a call's payoff does."""
    precision: float = 1e-11
    """The relative error of the formulas behind each sample, which no number of them lessens."""
    shared_noise: float = 0.0
    """A share of one sample's variance that no number of them lessens either, as that of a policy which all follow."""

    @property
    def width(self) -> int:
        return 1 + (self.anchor_variance is not None) + self.controls


@dataclass(frozen=True)
class Moments:
    """One output's part of a tally."""

    samples: float
    moving: float
    """Samples that are on neither plateau."""
    fourth: float
    means: Row
    products: Grid
    """Sums of products of deviations from the means."""
    counts: Row
    """Samples in each replicate."""
    sums: Grid
    """(replicate, row)."""


class TallyLayout:
    """Where each output's moments lie in a tally, with the replicates' sums after them."""

    def __init__(self, outputs: Sequence[Output], replicates: int) -> None:
        table, offset, row = [], 0, 0
        for output in outputs:
            table.append((offset, row, output.width))
            offset, row = offset + _HEAD + output.width * (1 + output.width), row + output.width
        self.outputs, self.replicates = outputs, replicates
        self._table: Indices = np.array(table)
        self._plateaus: Grid = np.array([output.plateaus for output in outputs], np.float64)
        self._moments, self._rows = offset, row

    def empty(self) -> Row:
        return np.zeros(self._moments + self.replicates * (1 + self._rows))

    def add(self, tally: Row, block: Block, rows: Grid) -> None:
        """Take in one block's samples, (row, sample). They are overwritten."""
        part = np.empty(self._moments)
        _summarise(
            rows, self._table, self._plateaus, part, self._sums(tally)[block.first : block.first + block.replicates]
        )
        _merge(self._table, tally, part)

    def merge(self, tallies: Sequence[Row]) -> Row:
        """In the order given, so that the bits don't depend on which was finished first."""
        total = np.array(tallies[0])
        for tally in tallies[1:]:
            _merge(self._table, total, np.array(tally))
            total[self._moments :] += tally[self._moments :]
        return total

    def counts(self, tally: Row) -> Row:
        return self._sums(tally)[:, 0]

    def moments(self, tally: Row, output: int) -> Moments:
        offset, row, width = self._table[output].tolist()
        samples, moving, fourth = tally[offset : offset + _HEAD].tolist()
        record = tally[offset + _HEAD : offset + _HEAD + width * (1 + width)].reshape(1 + width, width)
        sums = self._sums(tally)
        return Moments(samples, moving, fourth, record[0], record[1:], sums[:, 0], sums[:, 1 + row : 1 + row + width])

    def _sums(self, tally: Row) -> Grid:
        return tally[self._moments :].reshape(self.replicates, -1)


@summing_kernel
def _summarise(rows: Grid, table: Indices, plateaus: Grid, out: Row, sums: Grid) -> None:
    samples = rows.shape[1]
    count = samples // len(sums)
    for replicate in range(len(sums)):
        sums[replicate, 0] += count
    for output in range(len(table)):
        offset, first, width = table[output, 0], table[output, 1], table[output, 2]
        values, one, other = rows[first], plateaus[output, 0], plateaus[output, 1]
        moving = 0
        for path in range(samples):
            moving += (values[path] != one) & (values[path] != other)
        for index in range(width):
            row, total = rows[first + index], 0.0
            for replicate in range(len(sums)):
                points, subtotal = row[replicate * count : (replicate + 1) * count], 0.0
                for path in range(count):
                    subtotal += points[path]
                sums[replicate, 1 + first + index] += subtotal
                total += subtotal
            mean = total / samples
            out[offset + _HEAD + index] = mean
            for path in range(samples):
                row[path] -= mean
            for earlier in range(index + 1):
                partner, product = rows[first + earlier], 0.0
                for path in range(samples):
                    product += row[path] * partner[path]
                out[offset + _HEAD + width * (1 + index) + earlier] = product
                out[offset + _HEAD + width * (1 + earlier) + index] = product
        fourth = 0.0
        for path in range(samples):
            square = values[path] * values[path]
            fourth += square * square
        out[offset], out[offset + 1], out[offset + 2] = samples, moving, fourth


@kernel
def _merge(table: Indices, total: Row, part: Row) -> None:
    """Chan, Golub and LeVeque's update of means and centred products."""
    for output in range(len(table)):
        offset, width = table[output, 0], table[output, 2]
        before, added = total[offset], part[offset]
        if added == 0:
            continue
        share, means = added / (before + added), offset + _HEAD
        for index in range(width):
            gap = part[means + index] - total[means + index]
            for other in range(width):
                place = means + width * (1 + index) + other
                total[place] += part[place] + before * share * gap * (part[means + other] - total[means + other])
        for index in range(width):
            total[means + index] += share * (part[means + index] - total[means + index])
        for place in range(offset, means):
            total[place] += part[place]
