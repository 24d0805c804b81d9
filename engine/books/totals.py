"""Sums over a book's lines with true errors, and the targets at which a total's is cheapest to reach."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy.optimize import bisect

from requote.engine.books.lines import Line
from requote.engine.books.quoting import Priced
from requote.engine.numerics.arrays import TINY, Row
from requote.engine.numerics.pauses import may_pause
from requote.engine.spec.books import BookGreeks
from requote.engine.spec.method import Greek
from requote.engine.spec.results import Estimate
from requote.engine.statistics.run import FIRST_SAMPLES

_MARGIN = 0.95
"""The share of the target's variance that is given out."""
_LEAST_GAIN = 0.8
"""A line is quoted afresh, which is not worth it for more than this share of its error."""
_BELOW_THE_ROOT = 1e-11
"""The sum of the parts jumps where a line is left as it is, and only the lower side of a jump meets the target."""


def add_up(terms: Iterable[tuple[float, Priced, float, float]]) -> Estimate:
    """The sum of quantity × value, from (quantity, line's quote, value, error) for a price or for a Greek.

    Each error is split as its line's price's is. The paths' parts are independent. Those from one anchor add with their
    signs. Anchors of one trade or of one seed may share draws, so theirs add as if they did. The biases of like lines
    add with the signs of the quantities, but never to less than independent ones would.
    """
    values, variance = [], 0.0
    inherited: dict[tuple[str, int, float], float] = defaultdict(float)
    biases: dict[str, list[float]] = defaultdict(list)
    for quantity, priced, value, error in terms:
        values.append(quantity * value)
        scale = quantity * error / (priced.result.std_error or math.inf)
        from_anchor, bias = scale * priced.from_anchor, scale * priced.bias
        variance += max((quantity * error) ** 2 - from_anchor**2 - bias**2, 0.0)
        biases[priced.kind].append(bias)
        if anchor := priced.result.anchor:
            inherited[anchor.id, anchor.seed, anchor.price] += from_anchor
    seeds, families = dict[str, int](), defaultdict[int, float](float)
    for (trade, seed, _), error in inherited.items():
        families[seeds.setdefault(trade, seed)] += abs(error)
    variance += sum(error**2 for error in families.values())
    variance += sum(max(abs(sum(alike)), math.hypot(*alike)) ** 2 for alike in biases.values())
    return Estimate(value=math.fsum(values) + 0.0, std_error=math.sqrt(variance))


def total(quotes: Mapping[Line, Priced]) -> Estimate:
    return add_up((line.quantity, each, each.result.price, each.result.std_error) for line, each in quotes.items())


def total_greeks(wanted: Sequence[Greek], names: Sequence[str], quotes: Mapping[Line, Priced]) -> BookGreeks:
    fields: dict[str, Estimate | dict[str, Estimate]] = {}
    for greek in BookGreeks.model_fields.keys() & wanted:
        terms, by_asset = defaultdict(list), greek not in ("rho", "theta")
        for line, priced in quotes.items():
            may_pause()
            found = getattr(priced.result.greeks, greek)
            for asset, each in zip(line.assets, found, strict=True) if by_asset else [(0, found)]:
                terms[asset].append((line.quantity, priced, each.value, each.std_error))
        fields[greek] = {name: add_up(terms[at]) for at, name in enumerate(names)} if by_asset else add_up(terms[0])
    return BookGreeks.model_validate(fields)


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
