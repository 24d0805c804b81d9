"""Sums over a book's lines with true errors, and the targets at which a total's is cheapest to reach."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.optimize import bisect

from requote.engine.books.lines import Line
from requote.engine.books.quoting import Priced
from requote.engine.numerics.arrays import TINY, Row
from requote.engine.numerics.pauses import may_pause
from requote.engine.spec.error_parts import ErrorParts, Summand, added_up
from requote.engine.spec.results import Estimate
from requote.engine.statistics.run import FIRST_SAMPLES

_MARGIN = 0.95
"""The share of the target's variance that is given out."""
_LEAST_GAIN = 0.8
"""A line is quoted afresh, which is not worth it for more than this share of its error."""
_BELOW_THE_ROOT = 1e-11
"""The sum of the parts jumps where a line is left as it is, and only the lower side of a jump meets the target."""

Term = tuple[float, Priced, float, ErrorParts]
"""A quantity, its line's quote, and the value and errors of its price or of a Greek."""


def total(quotes: Mapping[Line, Priced]) -> Estimate:
    return sum_of([(line.quantity, each, each.result.price, each.errors) for line, each in quotes.items()])


def total_errors(quotes: Mapping[Line, Priced]) -> ErrorParts:
    return _errors([(line.quantity, each, 0.0, each.errors) for line, each in quotes.items()])


def sum_of(terms: Sequence[Term]) -> Estimate:
    may_pause()
    value = math.fsum(quantity * value for quantity, _, value, _ in terms)
    return Estimate(value=value + 0.0, std_error=_errors(terms).total)


def _errors(terms: Sequence[Term]) -> ErrorParts:
    """Anchors of one trade or of one seed may share draws."""
    summands, seeds = [], dict[str, int]()
    for quantity, priced, _, errors in terms:
        used = priced.result.anchor
        anchor = ((used.id, used.seed, used.price), seeds.setdefault(used.id, used.seed)) if used else ()
        summands.append(Summand(quantity, errors, priced.kind, *anchor))
    return added_up(summands)


def tighter_targets(quotes: Mapping[Line, Priced], target: float) -> dict[Line, float]:
    """The errors to quote some lines to, for a total that has missed its target.

    By Neyman's rule each line's part of the variance is in proportion to its deviation times the root of a path's
    cost. A line that is within its part already stays as it is, and leaves the rest to the others.
    """
    lines = {line: each for line, each in quotes.items() if line.quantity * each.result.std_error}
    errors = np.array([abs(line.quantity) * each.result.std_error for line, each in lines.items()])
    weights = errors * np.sqrt([max(each.result.paths, FIRST_SAMPLES) * each.path_cost for each in lines.values()])
    share = _MARGIN * (target / total(quotes).std_error) ** 2 + TINY

    def parts(log_level: float) -> Row:
        due = math.exp(log_level) * weights
        shares: Row = np.where(due < errors**2, np.minimum(due, (_LEAST_GAIN * errors) ** 2), errors**2)
        return shares

    least, most = errors @ errors / weights.sum() * share / 2, 2 * (errors**2 / weights).max()
    root = bisect(lambda at: parts(at).sum() / (errors @ errors) - share, math.log(least), math.log(most))
    variances = parts(root - _BELOW_THE_ROOT)
    chosen = zip(lines, np.sqrt(variances).tolist(), (variances < errors**2).tolist(), strict=True)
    return {line: error / abs(line.quantity) for line, error, again in chosen if again}
