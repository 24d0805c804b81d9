"""The accuracy that each of a book's lines is quoted to, so that the total's targets are cheapest to reach."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import bisect

from requote.engine.books.greeks import TotalGreeks
from requote.engine.books.lines import Line
from requote.engine.numerics.arrays import TINY, Row
from requote.engine.spec.base import MAX_AMOUNT
from requote.engine.spec.books import BookGreeks
from requote.engine.spec.method import Accuracy
from requote.engine.spec.results import Estimate

_MARGIN = 0.95
"""The share of the target's variance that is given out."""
_LEAST_GAIN = 0.8
"""A line is quoted afresh, which is not worth it for more than this share of its error."""
_BELOW_THE_ROOT = 1e-11
"""The sum of the parts jumps where a line is left as it is, and only the lower side of a jump meets the target."""


@dataclass(frozen=True)
class Targets:
    """A book's `accuracy`, shared out."""

    accuracy: Accuracy
    greeks: TotalGreeks

    def of_total(self, total: Estimate) -> float | None:
        relative = self.accuracy.relative_error
        return relative * abs(total.value) if relative else self.accuracy.std_error

    def first(self, line: Line) -> Accuracy | None:
        """No line may have more than the total's whole error. A relative target waits for a rough total."""
        accuracy = self.accuracy
        if accuracy.relative_error and line.quantity and not accuracy.greeks:
            return None
        return self.at(line, accuracy.std_error / abs(line.weight) if accuracy.std_error and line.quantity else None)

    def at(self, line: Line, std_error: float | None) -> Accuracy:
        """With this error for one unit's price."""
        greeks = {greek: _within_limits(target) for greek, target in self.greeks.targets_of(line).items()}
        std_error = std_error and _within_limits(std_error)
        return Accuracy(std_error=std_error, paths=self.accuracy.paths, greeks=greeks or None)

    def missed(self, total: Estimate, greeks: BookGreeks | None, each_converged: bool) -> list[str]:
        """What has not reached its target, in words."""
        target, missed = self.of_total(total), self.greeks.missed_targets(greeks) if greeks else []
        if target is not None:
            return ["the total"] * (total.std_error > target) + missed
        return ["some positions"] * (not each_converged) + missed


def _within_limits(target: float) -> float:
    return min(max(target, 1 / MAX_AMOUNT), MAX_AMOUNT)


def tighter_errors(errors: Row, works: Row, shortfall: float) -> Row:
    """What the errors that the lines give a total must become, if its own is `shortfall` times its target.

    By Neyman's rule each line's part of the variance is in proportion to its error times the root of the work that
    this took. A line that is within its part already stays as it is, and leaves the rest to the others.
    """
    weights, variances, share = errors * np.sqrt(works), errors**2, _MARGIN / shortfall**2 + TINY

    def parts(log_level: float) -> Row:
        due = math.exp(log_level) * weights
        shares: Row = np.where(due < variances, np.minimum(due, _LEAST_GAIN**2 * variances), variances)
        return shares

    least, most = variances.sum() / weights.sum() * share / 2, 2 * (variances / (weights + TINY)).max()
    root = bisect(lambda at: parts(at).sum() / variances.sum() - share, math.log(least), math.log(most))
    found = parts(root - _BELOW_THE_ROOT)
    return np.where(found < variances, np.sqrt(found), errors)
