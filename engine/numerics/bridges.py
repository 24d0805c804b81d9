"""Brownian motion between the times of a grid: its bridges, for continuous monitoring, and its longer steps."""

from typing import NamedTuple

import numpy as np

from requote.engine.numerics.arrays import SMALL, Cube, Grid, Indices, Row, aligned_empty
from requote.engine.numerics.kernel import inline, kernel
from requote.engine.numerics.pauses import may_pause
from requote.engine.numerics.vectormath import exp, lanes, log, normal_cdf

Pair = tuple[float, float]
_NUDGE = 1e-7


class Bridges(NamedTuple):
    """Each array is (part, step, path). A sum has one part; a best-of or a worst-of has one for each asset.

    Each part's bridge is exact, and the parts of one step are taken to reach their extremes together.
    """

    levels: Cube
    """The first row is for today."""
    variances: Cube
    """Of the log, from diffusion."""
    leverage: Cube
    """The slope of the log volatility against the log level. It has no steps when the model has no such thing."""
    jumps: Cube
    """What jumps add to the log. Likewise."""
    leader: int
    """1 if the level is the highest part, −1 if the lowest."""

    def survival(self, barrier: float, side: int) -> Row:
        """The chance that the level never touches a barrier above it (side 1) or below it (−1)."""
        survival = np.ones(self.levels.shape[2])
        _survive(*self, barrier, side, survival[None])
        return survival

    def clear(self, barrier: float, side: int) -> Grid:
        """(step, path): the same for each step alone."""
        chances = np.ones(self.variances.shape[1:])
        _survive(*self, barrier, side, chances)
        return chances

    @property
    def largest_variances(self) -> Grid:
        """(step, path), among the parts."""
        largest: Grid = self.variances.max(0)
        return largest

    def extend(self, extreme: Row, draws: Grid, side: int, steps: slice = slice(None)) -> None:
        """Take `extreme` as far up (side 1) or down (−1) as each step goes, given a normal for each (step, path)."""
        _sample_extremes(*self, _reaches(draws), side, *steps.indices(len(draws))[:2], extreme[None])

    def peaks(self, reaches: Grid, side: int) -> Grid:
        """(step, path): how far each step goes, given −2·log U for each, with U uniform."""
        peaks = np.full(reaches.shape, -side * np.inf)
        _sample_extremes(*self, reaches, side, 0, len(reaches), peaks)
        return peaks

    def peak_slopes(self, reaches: Grid, side: int, steps: Indices) -> tuple[Indices, Grid]:
        """For one step of each path: the part that leads, and ([start, end, variance, leverage], path), its slopes."""
        return _peak_slopes(*self, reaches, side, steps)

    def merged(self, starts: Indices) -> "Bridges":
        """With longer steps, which begin where these steps do."""
        may_pause()
        levels = self.levels.take(np.append(starts, self.variances.shape[1]), axis=1)
        leverage = self.leverage.take(starts, axis=1) if self.leverage.size else self.leverage
        jumps = np.add.reduceat(self.jumps, starts, axis=1) if self.jumps.size else self.jumps
        return Bridges(levels, np.add.reduceat(self.variances, starts, axis=1), leverage, jumps, self.leader)

    def apart(self) -> "Bridges":
        """With one part, which has the paths of each of these in turn."""
        may_pause()
        levels, variances, leverage, jumps = (np.concatenate(each, axis=1)[None] for each in self[:4])
        return Bridges(levels, variances, leverage, jumps, self.leader)


class SwappedBridges(NamedTuple):
    """As `Bridges`, on paths (part, path): that part is taken from `other`, and the rest from `usual`.

    Both are `apart`. Each step of each part is worked out once, so the cost is linear in the parts.
    """

    usual: Bridges
    other: Bridges
    parts: int

    def survival(self, barrier: float, side: int) -> Row:
        survival: Row = self.clear(barrier, side).prod(0)
        return survival

    def clear(self, barrier: float, side: int) -> Grid:
        return self._leading(np.array([each.clear(barrier, side) for each in self[:2]]), -self.usual.leader * side)

    @property
    def largest_variances(self) -> Grid:
        return self._leading(np.array([each.largest_variances for each in self[:2]]), 1)

    def peaks(self, reaches: Grid, side: int) -> Grid:
        return self._leading(np.array([each.peaks(reaches, side) for each in self[:2]]), self.usual.leader)

    def extend(self, extreme: Row, draws: Grid, side: int, steps: slice = slice(None)) -> None:
        extreme[:] = side * np.maximum(side * extreme, (side * self.peaks(_reaches(draws), side)[steps]).max(0))

    def _leading(self, values: Cube, sign: int) -> Grid:
        """From (usual or other, step, path), the highest (sign 1) or the lowest (−1) of each path's parts."""
        usual, other = sign * values.reshape(*values.shape[:2], self.parts, -1)
        runner_up, highest = np.split(np.partition(usual, -2, axis=1)[:, -2:], 2, axis=1)
        leading: Cube = sign * np.maximum(np.where(usual == highest, runner_up, highest), other)
        return leading.reshape(values.shape[1:])


@inline
def _leveraged(variance: float, leverage: float, distance: float) -> float:
    """A step's variance on the way to a log level this far above the middle of its ends, and back.

    Volatility that moves with the spot is not the same there. Left out, that is a bias of first order in the step.
    """
    change = 1.0 + 0.5 * min(max(leverage * distance, -1.0), 1.0)
    return variance * change * change


@inline
def _leverage_at(leverage: Grid, step: int, path: int) -> float:
    found: float = leverage[step, path] if len(leverage) else 0.0
    return found


@inline
def _peak(start: float, end: float, variance: float, leverage: float, jumps: Pair, reach: float, side: int) -> float:
    """A bridge that moves by x with variance v reaches (x ± √(x² − 2v·log U)) / 2 (Ben Ameur, Breton and L'Ecuyer)."""
    move = log(end / start) - jumps[0] - jumps[1]
    rough = 0.5 * side * np.sqrt(move * move + reach * variance)
    width = np.sqrt(move * move + reach * _leveraged(variance, leverage, rough))
    peak: float = start * exp(jumps[0] + 0.5 * (move + side * width))
    return peak if start > 0 else 0.0  # Dividends have taken all of it.


@inline
def _placed_jump(jumps: Grid, step: int, path: int) -> Pair:
    """The jump before a step's bridge and the one after it. Steps take turns, so that jumps are on time on average."""
    if not len(jumps):
        return 0.0, 0.0
    early = jumps[step, path] * ((len(jumps) - 1 - step) & 1)
    return early, jumps[step, path] - early


@kernel
def _survive(
    levels: Cube, variances: Cube, leverage: Cube, jumps: Cube, leader: int, barrier: float, side: int, survival: Grid
) -> None:
    """A Brownian bridge that starts a and ends b from the barrier touches it with probability exp(−2ab / variance).

    `survival` has one row for all the steps, or one for each.
    """
    parts, steps, paths = variances.shape
    rooms, clear, worst = np.empty((parts, paths)), np.empty(paths), float(leader * side)
    for part in range(parts):
        for path in range(paths):
            rooms[part, path] = -side * log(levels[part, 0, path] / barrier)
    for step in range(steps):
        clear[:] = worst * np.inf
        for part in range(parts):
            level, variance, room = levels[part, step + 1], variances[part, step], rooms[part]
            own_leverage, own_jumps = leverage[part], jumps[part]
            for path in range(paths):
                before, after = room[path], -side * log(level[path] / barrier)
                early, late = _placed_jump(own_jumps, step, path)
                start, end = before - side * early, after + side * late
                local = _leveraged(variance[path], _leverage_at(own_leverage, step, path), 0.5 * side * (start + end))
                touched = (before <= 0) | (start <= 0) | (end <= 0) | (after <= 0)
                chance = 0.0 if touched else 1.0 - exp(-2.0 * start * end / local)
                clear[path] = chance if worst * chance < worst * clear[path] else clear[path]
                room[path] = after
        chances = survival[step % len(survival)]
        for path in range(paths):
            chances[path] *= clear[path]


@kernel
def _reaches(draws: Grid) -> Grid:
    reaches = np.empty(draws.shape)
    for step in range(len(draws)):
        draw, reach = draws[step], reaches[step]
        for path in range(reach.size):
            reach[path] = -2.0 * log(normal_cdf(-draw[path]))
    return reaches


@kernel
def _sample_extremes(
    levels: Cube,
    variances: Cube,
    leverage: Cube,
    jumps: Cube,
    leader: int,
    reaches: Grid,
    side: int,
    first: int,
    last: int,
    extremes: Grid,
) -> None:
    """`extremes` has one row for all the steps, or one for each."""
    parts, _, paths = variances.shape
    peaks = np.empty(paths)
    for step in range(first, last):
        reach, extreme = reaches[step], extremes[step % len(extremes)]
        for path in range(paths):
            peaks[path] = -leader * np.inf
        for part in range(parts):
            start, end, variance = levels[part, step], levels[part, step + 1], variances[part, step]
            own_leverage, own_jumps = leverage[part], jumps[part]
            for path in lanes(paths):
                slope, placed = _leverage_at(own_leverage, step, path), _placed_jump(own_jumps, step, path)
                peak = _peak(start[path], end[path], variance[path], slope, placed, reach[path], side)
                peaks[path] = peak if leader * peak > leader * peaks[path] else peaks[path]
        for path in range(paths):
            extreme[path] = peaks[path] if side * peaks[path] > side * extreme[path] else extreme[path]


@kernel
def _peak_slopes(
    levels: Cube, variances: Cube, leverage: Cube, jumps: Cube, leader: int, reaches: Grid, side: int, steps: Indices
) -> tuple[Indices, Grid]:
    parts, slopes = np.zeros(steps.size, np.int64), np.zeros((4, steps.size))
    for path, step in enumerate(steps):
        reach, leading = reaches[step, path], -leader * np.inf
        for part in range(len(levels)):
            start, end, variance = levels[part, step, path], levels[part, step + 1, path], variances[part, step, path]
            slope, rest = _leverage_at(leverage[part], step, path), (_placed_jump(jumps[part], step, path), reach, side)
            peak = _peak(start, end, variance, slope, *rest)
            if leader * peak > leader * leading:
                parts[path], leading, more = part, peak, 1 + _NUDGE
                slopes[0, path] = (_peak(start * more, end, variance, slope, *rest) - peak) / (_NUDGE * start + SMALL)
                slopes[1, path] = (_peak(start, end * more, variance, slope, *rest) - peak) / (_NUDGE * end + SMALL)
                slopes[2, path] = (_peak(start, end, variance * more, slope, *rest) - peak) / (
                    _NUDGE * variance + SMALL
                )
                slopes[3, path] = (_peak(start, end, variance, slope + _NUDGE, *rest) - peak) / _NUDGE
    return parts, slopes


def merge_steps(draws: Cube, lengths: Row, ends: Indices) -> Cube:
    """The normal of each run of steps, up to and with each of `ends`: the sum of theirs, weighted to unit variance."""
    totals = np.repeat(np.add.reduceat(lengths, np.append(0, ends[:-1] + 1)), np.diff(ends, prepend=-1))
    merged = aligned_empty(ends.size, *draws.shape[1:])
    _sum_runs(draws.reshape(len(draws), -1), np.sqrt(lengths / totals), ends, merged.reshape(ends.size, -1))
    return merged


@kernel
def _sum_runs(draws: Grid, weights: Row, ends: Indices, out: Grid) -> None:
    for run in range(ends.size):
        total = out[run]
        total[:] = 0.0
        for step in range(ends[run - 1] + 1 if run else 0, ends[run] + 1):
            draw, weight = draws[step], weights[step]
            for column in range(total.size):
                total[column] += weight * draw[column]
