"""The scenarios' gains for a whole book, and the tail of their losses with errors that allow for its order."""

import math
from fractions import Fraction

import numpy as np

from requote.engine.books.pnl import UnitPnl
from requote.engine.numerics.arrays import TINY, Flags, Grid, Row
from requote.engine.spec.results import Estimate
from requote.engine.statistics.run import REPLICATES

_STUDENT = (REPLICATES - 1) / (REPLICATES - 3)
"""The variance of an error over its estimate from the replicates."""
_CLOSE = 3.5
"""Two losses within so many standard errors of each other may be in either order."""
_RESAMPLES = 512
UNSEEN, _ALLOWED, _ALLOWED_SQUARED, _PROBED = range(REPLICATES, REPLICATES + 4)


def rank(level: float, scenarios: int) -> int:
    """⌈n·(1 − level)⌉, of the level as it was written: 1 − 0.99 is not a hundredth in floating point."""
    return math.ceil(scenarios * (1 - Fraction(repr(level))))


def row_of(pnl: UnitPnl, quantity: float, share: float) -> Row:
    """What a line adds to a scenario's row of `BookPnl`, from a `share` of its points."""
    bias = quantity * pnl.bias
    return np.append(
        quantity * pnl.replicates, [quantity**2 * pnl.variance, bias, bias**2 / share, quantity * pnl.probed]
    )


class BookPnl:
    """Sums over the lines. Replicate by replicate, scenarios share draws, and so their errors move together."""

    def __init__(self, scenarios: int) -> None:
        self.table: Grid = np.zeros((scenarios, _PROBED + 1))
        """(scenario, column): the replicates, and then the columns that `row_of` gives."""

    @property
    def values(self) -> Row:
        values: Row = self.table[:, :REPLICATES].mean(1)
        return values

    @property
    def deviations(self) -> Grid:
        """(scenario, replicate): times independent normals, these give errors with the estimates' covariance."""
        shifted = self.table[:, :REPLICATES] - self.table[:, :1]  # so that equal replicates leave exactly nothing
        deviations: Grid = shifted - shifted.mean(1, keepdims=True)
        return deviations * math.sqrt(_STUDENT / (REPLICATES * (REPLICATES - 1)))

    @property
    def noise(self) -> Row:
        """The errors that more paths would reduce."""
        noise: Row = np.sqrt(np.square(self.deviations).sum(1) + self.table[:, UNSEEN])
        return noise

    @property
    def biases(self) -> Row:
        """Allowances add with the signs of the quantities, but never to less than independent ones would."""
        allowed = np.maximum(np.abs(self.table[:, _ALLOWED]), np.sqrt(self.table[:, _ALLOWED_SQUARED]))
        return np.hypot(allowed, self.table[:, _PROBED])

    def estimates(self) -> list[Estimate]:
        pairs = zip((self.values + 0.0).tolist(), np.hypot(self.noise, self.biases).tolist(), strict=True)
        return [Estimate(value=value, std_error=error) for value, error in pairs]


class Tail:
    """The `rank` worst losses. Their errors are by resampling the estimates, and hold the bias of picking the worst."""

    def __init__(self, pnls: BookPnl, rank: int) -> None:
        losses, noise = -pnls.values, pnls.noise
        worst = np.argsort(-losses, kind="stable")[:rank]
        edge, self._biases = worst[-1], (pnls.biases[worst[-1]], pnls.biases[worst].mean())
        self.values = float(losses[edge]) + 0.0, float(losses[worst].mean()) + 0.0
        """The value at risk and the expected shortfall."""
        self.members: Flags = losses + _CLOSE * noise >= (losses - _CLOSE * noise)[worst].min()
        """The scenarios that may be among the worst."""
        normals = np.random.default_rng(0).standard_normal
        errors = pnls.deviations[self.members] @ normals((REPLICATES, _RESAMPLES))
        errors += np.sqrt(pnls.table[self.members, UNSEEN, None]) * normals(errors.shape)
        truth = _drawn_together(losses[self.members], errors, int(self.members[:edge].sum()))
        misses = _tail_of(truth[:, None] + errors, rank) - _tail_of(truth[:, None], rank)
        self.noise: list[float] = np.sqrt(np.square(misses).mean(1)).tolist()

    def estimates(self) -> list[Estimate]:
        each = zip(self.values, self.noise, self._biases, strict=True)
        return [Estimate(value=value, std_error=math.hypot(noise, bias)) for value, noise, bias in each]


def _tail_of(losses: Grid, rank: int) -> Grid:
    """For each column, the last and the mean of its `rank` greatest."""
    worst = -np.partition(-losses, rank - 1, axis=0)[:rank]
    return np.array([worst[-1], worst.mean(0)])


def _drawn_together(losses: Row, errors: Grid, edge: int) -> Row:
    """Noise spreads out losses that are nearly tied, which would hide how uncertain their order is.

    So those that can't be told from the one at the `edge` lose as much of their variance as noise accounts for.
    """
    close = np.abs(losses - losses[edge]) <= _CLOSE * (errors - errors[edge]).std(1)
    centre, noise = losses[close].mean(), errors[close].var(0).mean()
    kept = math.sqrt(max(1 - noise / (losses[close].var() + TINY), 0.0))
    return np.where(close, centre + kept * (losses - centre), losses)
