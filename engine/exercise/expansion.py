"""A polynomial for the price near one market, and from it the change of the price and of each Greek over a tick.

Its axes are the spots and time, along which a tick moves, then the volatilities and the rate, if their Greeks are asked
for. Each is in units of a step. It has the terms that carry each figure to second order in every spot and first in
time. With a point of `OFFSETS` for each power, the points determine it, as in Newton's interpolation.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.special import perm

from requote.engine.numerics.arrays import Grid, Indices, Row
from requote.engine.numerics.caches import cached_by_count
from requote.engine.spec.method import Greek
from requote.engine.spec.results import Estimate

OFFSETS: Indices = np.array([0, 1, -1, 2, -2])

_FEW_ASSETS = 3
"""With no more than these, paths leave so little noise that further terms pay: the steps in time, volatility and the
rate go both ways, and their Greeks are carried to fourth order in each spot."""
_CROSS_SHARE = 0.7
"""A product of two spots' moves that has no term is taken to count for this share of the most that it could."""


class _Figure(NamedTuple):
    """The price or one Greek, as a polynomial in the spots and time."""

    greek: Greek | None
    derivative: Indices
    """Its order along each axis."""
    terms: Indices
    """The price's terms that it comes from, but for its constant."""
    factors: Row
    powers: Indices
    """(term, spots and time)."""
    along: list[Indices]
    """For each spot, its terms in that spot alone, by power."""


class Expansion:
    """The terms for so many assets and these Greeks."""

    def __init__(self, assets: int, greeks: tuple[Greek, ...]) -> None:
        self._assets, self.greeks, self._both_ways = assets, greeks, assets <= _FEW_ASSETS
        axes = np.eye(assets + 1 + assets * ("vega" in greeks) + ("rho" in greeks), dtype=np.int64)
        spots, time, none = axes[:assets], axes[assets : assets + 1], 0 * axes[:1]
        orders = {
            "delta": spots,
            "gamma": 2 * spots,
            "vega": axes[assets + 1 :][:assets],
            "rho": axes[-1:],
            "theta": time,
        }
        figures = [(None, none[0]), *((greek, order) for greek in greeks for order in orders[greek])]
        in_spots = np.vstack([none, spots, 2 * spots])
        moves = np.vstack([in_spots, time, 2 * time * self._both_ways])
        terms = [moves + order for order in (*spots, *(order for _, order in figures))]
        for _, order in figures:
            if self._both_ways and order[assets:].any():
                terms += [in_spots + 2 * order, 3 * spots + order, 4 * spots + order]
        cubic = [sum(three) for three in combinations_with_replacement(spots, 3)]
        self.powers: Indices = np.unique(np.vstack([*terms, *cubic, 4 * spots]), axis=0)
        """(term, axis)."""
        self._figures = [self._figure(greek, order) for greek, order in figures]

    def coefficients(self, values: Grid) -> Grid:
        """(term, replicate), from the prices at the points."""
        matrix = np.ones((len(self.powers),) * 2)
        for powers in self.powers.T:
            matrix *= OFFSETS[powers][:, None] ** powers
        coefficients: Grid = np.linalg.solve(matrix, values - values[0])
        return coefficients

    def changes(
        self, coefficients: Grid, steps: Row, shares: Row, move: Row
    ) -> Iterator[tuple[Greek | None, Estimate]]:
        """Each figure's, the price's first, over a `move` of the spots and time, in steps.

        `shares` are the steps over the moves that the price bends on: about the ratio of a term to the one before.
        """
        assets, spot_moves = self._assets, np.abs(move[: self._assets])
        inexact = 2 * shares**2 if self._both_ways else shares  # the share by which a slope along such an axis is off
        for figure in self._figures:
            own = coefficients[figure.terms] * figure.factors[:, None] / np.prod(steps**figure.derivative)
            means, weights = own.mean(axis=1), np.prod(move**figure.powers, axis=1)
            samples = weights @ own
            value = float(samples.mean())
            # The first power that is left out along each spot lends itself to the slope.
            tops = np.array([means[terms[-2:]] for terms in figure.along])
            left_out = spot_moves @ (shares[:assets] * np.hypot(tops[:, 1], shares[:assets] * tops[:, 0]))
            mixed = spot_moves @ shares[:assets] if figure.greek else 0.0  # only the price has terms in time and spot
            in_time = (means * weights) @ (figure.powers[:, assets] > 0) * (inexact[assets] + mixed)
            own_step = value * (inexact[assets:] @ figure.derivative[assets:])
            bends = np.sqrt([abs(means[terms[1]]) for terms in figure.along]) * spot_moves
            crossed = _CROSS_SHARE * (bends.sum() ** 2 - bends @ bends) * (figure.greek not in (None, "delta"))
            # As for Student's t, so that a miss over this error has a variance of 1.
            noise = np.sqrt(samples.var() / (samples.size - 3))
            error = float(np.linalg.norm([noise, left_out, in_time, own_step, crossed]))
            yield figure.greek, Estimate(value=value, std_error=error)

    def _figure(self, greek: Greek | None, order: Indices) -> _Figure:
        left, moving = self.powers - order, self._assets + 1
        terms = np.flatnonzero((left >= 0).all(axis=1) & left.any(axis=1) & ~left[:, moving:].any(axis=1))
        powers = left[terms, :moving]
        along = [np.flatnonzero(powers[:, asset] == powers.sum(axis=1)) for asset in range(self._assets)]
        return _Figure(greek, order, terms, perm(self.powers[terms], order).prod(axis=1), powers, along)


expansion = cached_by_count(16)(Expansion)
