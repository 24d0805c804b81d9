"""One line's gains in many scenarios, from its gains in a few of them.

A gain is smooth in the moves, on the trade's own scales. So it is taken for a Gaussian process: the scenarios that tell
most of the others are valued, and the rest are kriged, each with an error. Only a value at risk relies on this, and it
values in full whatever may be in its tail.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.linalg import solve_triangular

from requote.engine.books.differences import UnitPnl
from requote.engine.books.risk import COLUMNS, GUESSED, PROBED, UNSEEN, rows_of
from requote.engine.cases.case import PricingCase
from requote.engine.greeks.risks import Axis
from requote.engine.greeks.scales import Scales
from requote.engine.numerics.arrays import TINY, Grid, Indices, Row
from requote.engine.statistics.run import REPLICATES

_LEFT = 0.02
"""Scenarios are chosen until none has more than this share of the largest move's likely gain left to guess."""
_CERTAIN_SCALE = 1.0
"""That of every move, for a trade with nothing random in it."""


def most_valued(assets: int) -> int:
    """Of the scenarios, for a trade on so many assets."""
    return min(3 + 4 * assets, 64)


def places(case: PricingCase, moves: Iterable[tuple[str, int, Row]], among: Indices) -> Grid:
    """(scenario, move): each of its `Scenarios.sizes`, in the scale on which the price stops being a low polynomial."""
    scales, found = Scales(case), []

    def scale(kind: str, asset: int) -> float:
        if not case.random:
            return _CERTAIN_SCALE
        if kind == "correlation":
            return float(1 - case.market.correlation[np.triu_indices(case.market.assets, 1)].max()) + 0.05
        own = float(scales.of(Axis({"skew": "volatility", "dividend_yield": "rate"}.get(kind, kind), asset=asset))[0])
        return own / float({"spot": case.market.spots[asset], "skew": case.total_volatility}.get(kind, 1.0))

    for kind, asset, sizes in moves:
        if sizes[among].any():
            found.append(sizes[among] / scale(kind, asset))
    return np.column_stack([np.zeros(among.size), *found])


class Screen:
    """For scenarios at these `places`. Unless time passes in them, today's market is known to gain nothing."""

    def __init__(self, places: Grid, most: int, timed: bool) -> None:
        def covariances(place: Row) -> Row:
            found: Row = np.exp(-np.square(places - place).sum(1) / 2)
            return found

        columns = np.zeros((len(places), 1 + most))
        columns[:, 0] = 0.0 if timed else covariances(np.zeros(1))
        left, chosen = np.maximum(1 - columns[:, 0] ** 2, 0.0), list[int]()
        self._sizes = np.sqrt(np.minimum(np.square(places).sum(1), 1.0) + timed + TINY)
        least = _LEFT**2 * np.minimum(np.square(places).sum(1), 1.0).max() + 1e-14
        while len(chosen) < most and (left.max() > least or not chosen):  # Cholesky's factor, with pivots.
            chosen.append(pivot := int(left.argmax()))
            column = (covariances(places[pivot]) - columns @ columns[pivot]) / np.sqrt(left[pivot] + TINY)
            columns[:, len(chosen)], left = column, np.maximum(left - column**2, 0.0)
            left[pivot] = 0.0
        self.chosen: Indices = np.array(chosen)
        self._loadings, self._left = columns[:, 1 : 1 + len(chosen)], np.sqrt(left)

    def rows(self, valued: Sequence[UnitPnl]) -> Grid:
        """As `rows_of`, for all the scenarios, from the gains in those that were `chosen`."""
        known, rows = rows_of(valued), np.zeros((self._left.size, COLUMNS))
        lower = self._loadings[self.chosen] + TINY * np.eye(self.chosen.size)
        factors = solve_triangular(lower, known, lower=True, check_finite=False)
        linear = [*range(REPLICATES), PROBED]
        rows[:, linear] = self._loadings @ factors[:, linear]
        rows[:, UNSEEN:PROBED] = np.outer(self._sizes, known[:, UNSEEN:PROBED].sum(0) / self._sizes[self.chosen].sum())
        # The factors are independent, and alike in size if the scales are right. The last tell most of what is left.
        squares = factors[:, :REPLICATES].mean(1) ** 2 - factors[:, :REPLICATES].var(1, ddof=1) / REPLICATES
        rows[:, GUESSED] = self._left * np.sqrt(max(squares.mean(), squares[squares.size // 2 :].mean(), 0.0))
        rows[self.chosen] = known
        return rows
