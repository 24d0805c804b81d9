"""The scenarios' gains for a whole book, and the tail of their losses with errors that allow for its order."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from requote.engine.books.differences import UnitPnl
from requote.engine.numerics.arrays import TINY, Flags, Grid, Row
from requote.engine.spec.results import Estimate
from requote.engine.statistics.run import REPLICATES

_STUDENT = (REPLICATES - 1) / (REPLICATES - 3)
"""The variance of an error over its estimate from the replicates."""
_CLOSE = 3.5
"""Two losses within so many standard errors of each other may be in either order."""
_RESAMPLES = 512
UNSEEN, _ALLOWED, _ALLOWED_SQUARED, PROBED, GUESSED, _GUESSED_SQUARED, COLUMNS = range(REPLICATES, REPLICATES + 7)
"""After the replicates: the fields of a `UnitPnl`; the error of a gain that was screened; and their count."""


def rank(level: float, scenarios: int) -> int:
    """⌈n·(1 − level)⌉, of the level as it was written: 1 − 0.99 is not a hundredth in floating point."""
    return math.ceil(scenarios * (1 - Fraction(repr(level))))


def is_too_high(level: float, scenarios: int) -> bool:
    """Whether its tail holds less than one of so many scenarios."""
    return scenarios * (1 - Fraction(repr(level))) < 1


def rows_of(pnls: Sequence[UnitPnl]) -> Grid:
    """(scenario, column), for one unit. One that failed is all zeros."""
    rows = np.zeros((len(pnls), COLUMNS))
    for row, pnl in zip(rows, pnls, strict=True):
        if not pnl.failure:
            row[:REPLICATES], row[[UNSEEN, _ALLOWED, PROBED]] = pnl.replicates, (pnl.variance, pnl.bias, pnl.probed)
    return rows


def weighted(rows: Grid, weights: Row, share: float) -> Grid:
    """What a line adds to a `BookPnl`, from its unit's rows on a `share` of its points. Each row has a weight."""
    rows = rows * weights[:, None]
    rows[:, UNSEEN] *= weights
    rows[:, [_ALLOWED_SQUARED, _GUESSED_SQUARED]] = rows[:, [_ALLOWED, GUESSED]] ** 2 / share
    return rows


def exactly(gains: Row, errors: Row) -> Grid:
    """The rows of gains that take no paths, and have these independent errors."""
    rows = np.zeros((gains.size, COLUMNS))
    rows[:, :REPLICATES], rows[:, _ALLOWED_SQUARED] = gains[:, None], errors**2
    return rows


class BookPnl:
    """Sums over the lines. Replicate by replicate, scenarios share draws, and so their errors move together."""

    def __init__(self, table: Grid) -> None:
        self.table = table
        """(scenario, column)."""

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
        """The errors that another pass would reduce."""
        noise: Row = np.sqrt(np.square(self.deviations).sum(1) + self.hidden_variances)
        return noise

    @property
    def hidden_variances(self) -> Row:
        """The part of those that the replicates don't show."""
        variances: Row = self.table[:, UNSEEN] + self._added_up(GUESSED) ** 2
        return variances

    @property
    def biases(self) -> Row:
        return np.hypot(self._added_up(_ALLOWED), self.table[:, PROBED])

    def without_guesses(self) -> "BookPnl":
        """With the errors that its scenarios would have if none had been screened."""
        return BookPnl(self.table * (np.arange(COLUMNS) < GUESSED))

    def _added_up(self, column: int) -> Row:
        """Allowances add with the signs of the quantities, but never to less than independent ones would."""
        return np.maximum(np.abs(self.table[:, column]), np.sqrt(self.table[:, column + 1]))

    def estimates(self) -> list[Estimate]:
        pairs = zip((self.values + 0.0).tolist(), np.hypot(self.noise, self.biases).tolist(), strict=True)
        return [Estimate(value=value, std_error=error) for value, error in pairs]


class Tail:
    """The `rank` worst losses. Their errors are by resampling the estimates, and hold the bias of picking the worst."""

    def __init__(self, pnls: BookPnl, rank: int) -> None:
        losses, noise = -pnls.values, pnls.noise
        self.worst = worst = np.argsort(-losses, kind="stable")[:rank]
        edge, self.biases = worst[-1], (pnls.biases[worst[-1]], pnls.biases[worst].mean())
        self.values = float(losses[edge]) + 0.0, float(losses[worst].mean()) + 0.0
        """The value at risk and the expected shortfall."""
        self.members: Flags = losses + _CLOSE * noise >= (losses - _CLOSE * noise)[worst].min()
        """The scenarios that may be among the worst."""
        normals = np.random.default_rng(0).standard_normal
        errors = pnls.deviations[self.members] @ normals((REPLICATES, _RESAMPLES))
        errors += np.sqrt(pnls.hidden_variances[self.members, None]) * normals(errors.shape)
        truth = _drawn_together(losses[self.members], errors, int(self.members[:edge].sum()))
        misses = _tail_of(truth[:, None] + errors, rank) - _tail_of(truth[:, None], rank)
        self.noise: list[float] = np.sqrt(np.square(misses).mean(1)).tolist()
        self._resampled = truth[:, None], truth[:, None] + errors

    def doubts(self, losses: Grid) -> Row:
        """The variance of some parts of the shortfall, for doubt over which scenarios are the worst.

        `losses` is (member, part).
        """
        truly, seen = ((-each).argsort(0, kind="stable").argsort(0) < self.worst.size for each in self._resampled)
        misses = (1.0 * seen - truly) / self.worst.size
        unsure = misses.any(1)
        products = misses[unsure] @ misses[unsure].T / _RESAMPLES
        variances: Row = np.maximum((losses[unsure] * (products @ losses[unsure])).sum(0), 0.0)
        return variances

    def estimates(self) -> list[Estimate]:
        each = zip(self.values, self.noise, self.biases, strict=True)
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
