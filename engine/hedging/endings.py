"""How a block of paths ends, as far as a partial hedge cares: sampled, or as a law given the volatility's path."""

from dataclasses import dataclass, replace

import numpy as np

from engine.arrays import Cube, Grid, Row
from engine.bridges import leveraged
from engine.formulas.black import black_rows
from engine.hedging.terms import Bounds
from engine.kernel import kernel
from engine.vectormath import exp, log, normal_cdf


@dataclass(frozen=True)
class Sampled:
    finals: Row
    extremes: Row
    delays: Row
    """Above zero where the extreme came after the time bound."""

    def scaled(self, scale: float) -> "Sampled":
        return Sampled(scale * self.finals, scale * self.extremes, self.delays)

    def payoffs(self, bounds: Bounds) -> tuple[Row, Row]:
        """On the event, and off it."""
        payoffs = np.maximum(bounds.side * (self.finals - bounds.strike), 0.0)
        missed = payoffs * self._outside(bounds)
        return payoffs - missed, missed

    def defaults(self, bounds: Bounds) -> Row:
        defaults: Row = (bounds.side * (self.finals - bounds.strike) > 0) * self._outside(bounds)
        return defaults

    def _outside(self, bounds: Bounds) -> Row:
        outside = self.delays > (np.inf if bounds.time is None else 0.0)
        for levels, bound in ((self.finals, bounds.final), (self.extremes, bounds.extreme)):
            if bound is not None:
                outside |= levels > bound if bounds.side > 0 else levels < bound
        return outside.astype(np.float64)


@dataclass(frozen=True)
class Conditional:
    """Each path's final level is lognormal. It serves a bound on the final level only."""

    forwards: Row
    variances: Row

    def scaled(self, scale: float) -> "Conditional":
        return replace(self, forwards=scale * self.forwards)

    def payoffs(self, bounds: Bounds) -> tuple[Row, Row]:
        missed = self.defaults(bounds)
        if bounds.final is not None:
            missed = self._black(bounds.side, bounds.final) + abs(bounds.final - bounds.strike) * missed
        return self._black(bounds.side, bounds.strike) - missed, missed

    def defaults(self, bounds: Bounds) -> Row:
        return np.zeros_like(self.forwards) if bounds.final is None else self._black(bounds.side, bounds.final, True)

    def _black(self, side: int, strike: float, digital: bool = False) -> Row:
        values = np.empty_like(self.forwards)
        black_rows(side, self.forwards, strike, self.variances, digital, values)
        return values


Endings = Sampled | Conditional


@kernel
def to_exponentials(normals: Grid) -> None:
    for index in range(len(normals)):
        row = normals[index]
        for path in range(row.size):
            row[path] = -log(normal_cdf(row[path]))


@kernel
def walk(
    moves: Cube,
    scale: Row,
    drift: Row,
    variances: Cube,
    leverage: Grid,
    exponentials: Grid,
    cash: Row,
    side: int,
    early: int,
    out: Grid,
) -> None:
    """Follow each path from a level of 1, and write the rows of a `Sampled` to `out`.

    Each step's extreme is that of a Brownian bridge, by inversion of an exponential draw (Beaglehole, Dybvig and Zhou);
    with no `exponentials` there is none. The time bound is the end of the first `early` steps, so it is met just when
    their extreme beats the later steps', and no time inside a step is ever needed.
    """
    paths = out.shape[1]
    position, after, spread = np.zeros(paths), np.empty(paths), np.empty(paths)
    first, second = np.zeros(paths), np.full(paths, -np.inf)
    for step in range(drift.size):
        move, mean, size = moves[step, 0], side * drift[step], side * scale[step]
        for path in range(paths):
            after[path] = position[path] + mean + size * move[path]
        if len(exponentials):
            variance, exponential = variances[step, 0], exponentials[step]
            if variance.size < paths:
                spread[:] = variance[0]
                variance = spread
            peak = first if step < early else second
            for path in range(paths):
                change = abs(after[path] - position[path])
                rough = 0.5 * side * np.sqrt(change * change + 2 * variance[path] * exponential[path])
                local = leveraged(variance[path], leverage, step, path, rough)
                excess = 0.5 * (np.sqrt(change * change + 2 * local * exponential[path]) - change)
                peak[path] = max(peak[path], max(position[path], after[path]) + excess)
        if cash[step] > 0:
            peak = first if step < early else second
            for path in range(paths):
                after[path] = side * log(max(exp(side * after[path]) - cash[step], 0.0))
                peak[path] = max(peak[path], after[path])
        position, after = after, position
    finals, extremes, delays = out[0], out[1], out[2]
    for path in range(paths):
        finals[path] = exp(side * position[path])
        extremes[path] = exp(side * max(first[path], second[path]))
        delays[path] = second[path] - first[path]
