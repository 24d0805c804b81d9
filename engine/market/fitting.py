"""The fit of all of a surface's slices at once: close to the quotes, smooth, and free of arbitrage.

Each slice is a cubic spline of total variance. An interior-point method minimises the misses and the roughness. It
starts from a flat surface, and never leaves those that are sound on a dense grid. A residual or a constraint touches
at most two neighbouring slices, so the normal matrix is banded.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded, solveh_banded
from scipy.optimize import isotonic_regression

from requote.engine.market.slices import Slices, pillars_among, shares_in_time
from requote.engine.market.splines import LinearRows, ShapeRows, SplineBasis, SplineKnots
from requote.engine.numerics.arrays import SMALL, Grid, Indices, Row
from requote.engine.numerics.kernel import kernel

TOLERANCE = 1e-4
"""The miss in volatility that costs one unit, unless a quote has its own."""
LEAST_FACTOR, LEAST_FORWARD = 0.015, 0.02
"""The margins against arbitrage: Gatheral's g, and forward variance as a share of that at the money."""

_MOST_KNOTS = 28
_REACH, _WING, _WIDEST_GAP, _NARROWEST_GAP = 6.0, 2.5, 1.5, 0.04
"""In deviations: the least span each way; the span beyond the last quote; and the bounds on a gap between knots."""
_USUAL_THIRD, _USUAL_BEND, _USUAL_SKEW, _USUAL_TWIST = 1.0, 0.1, 10.0, 0.3
"""What costs one unit, for variance over that at the money against deviations: its third derivative; its second beyond
the quotes; its first; and the change in its first over a unit of log time."""
_OUTLIER = 25.0
"""A miss of more tolerances than this counts in proportion, not squared, so that one bad quote moves few others."""
_FIRMNESS, _FIRM_MISS = 100.0, 0.03
"""A quote with no tolerance of its own is held so many times as firmly, up to a miss of so many tolerances.
The slices then pass through sound quotes. Smoothed by a tenth of a tolerance, they would move a digital by 10⁻⁴."""
_LAST_BARRIER, _MOST_STEPS = 1e-4, 80
"""The barrier that is left ripples a slice between its outer quotes. At 20 times this, a digital moved by 3·10⁻⁵."""
_LEAST_AT_START = 20.0
"""Times the least forward variance, so that the start is well inside its margins."""
_WING_REACH = 30.0
"""Deviations beyond the last knot for which a slice's straight wing stays above the one before."""
_CHECKS = (4, 16)
"""Points between two knots at which butterflies are held; and more, should one have slipped between those."""
_LATER = (1.0, 4.0)
"""The last slice is also checked with so many times its own variance added, as it will be later."""


def _breaks(quoted: Row, deviations: Row, deviation: float) -> Row:
    """A knot at each quote, as far as they are few and apart, and more wherever they leave a gap."""
    chosen = quoted[np.unique(np.linspace(0, quoted.size - 1, _MOST_KNOTS).round().astype(int))]
    low = min(quoted[0] - _WING * deviations[0], -_REACH * deviation)
    breaks = [low]
    for end in [*chosen.tolist(), max(quoted[-1] + _WING * deviations[-1], _REACH * deviation)]:
        gap = end - breaks[-1]
        if gap > _NARROWEST_GAP * deviation:
            count = min(int(np.ceil(gap / (_WIDEST_GAP * deviation))), 6)
            breaks += [end - gap * step / count for step in range(count - 1, -1, -1)]
    return np.array(breaks)


def _joined(points: list[Row]) -> tuple[Indices, Row]:
    """Each slice's points in turn, and the slice of each."""
    return np.repeat(np.arange(len(points)), [each.size for each in points]), np.concatenate(points)


def _gaps(knots: list[Row], count: int) -> tuple[Indices, Grid]:
    """The slice of each gap between two knots, and the points (point, gap) that cut it into so many.

    Each slice's last knot is a gap of no width.
    """
    slices, lefts = _joined(knots)
    widths = np.concatenate([np.append(each[1:], each[-1]) for each in knots]) - lefts
    return slices, lefts + widths * np.linspace(0, 1, count + 1)[:, None]


class _Butterflies(NamedTuple):
    """Points at which the density is held above zero."""

    shapes: ShapeRows
    moneyness: Row
    added: Row
    """To the variance at each."""


class _Slacks(NamedTuple):
    """How far each wing, calendar spread and butterfly is inside its margin."""

    values: Row
    slopes: list[LinearRows]
    """By the coefficients, for each stretch of the values in turn."""


@kernel
def _density_factors(moneyness: Row, added: Row, variances: Row, slopes: Row, curvatures: Row) -> Grid:
    """Four rows: `slices.density_factor`, and its derivatives by the variance, the slope and the curvature."""
    found = np.full((4, moneyness.size), 0.5)
    factors, by_variance, by_slope = found[0], found[1], found[2]
    for point in range(moneyness.size):
        by_variance[point] = 1 / max(variances[point] + added[point], SMALL)
    for point in range(moneyness.size):
        inverse, slope = by_variance[point], slopes[point]
        lean = 1 - moneyness[point] * slope * inverse / 2
        lead = lean * moneyness[point] * inverse
        factors[point] = lean * lean - slope * slope * (inverse / 4 + 1 / 16) + curvatures[point] / 2
        by_variance[point] = slope * inverse * (lead + slope * inverse / 4)
        by_slope[point] = -lead - slope * (inverse / 2 + 1 / 8)
    return found


class _Problem:
    """The residuals, as rows over the coefficients of all the slices."""

    def __init__(self, years: Row, moneyness: Row, volatilities: Row, tolerances: Row | None) -> None:
        self._losses = [(1.0, _OUTLIER)] + [(_FIRMNESS, _FIRM_MISS)] * (tolerances is None)
        """Huber's (1964), which are summed: each one's weight, and the miss beyond which it is straight."""
        self.pillars = pillars_among(years)
        later, shares, _ = shares_in_time(self.pillars, years)
        self._order = order = np.lexsort((moneyness, later))
        members = np.split(order, np.searchsorted(later[order], np.arange(1, self.pillars.size)))
        rates = np.array([np.interp(0, moneyness[each], volatilities[each]) ** 2 for each in members])
        self._gains = LEAST_FORWARD * rates * np.diff(self.pillars, prepend=0.0)
        floors = np.cumsum(_LEAST_AT_START * self._gains)
        levels = np.maximum(isotonic_regression(rates * self.pillars - floors).x, 0.0) + floors
        self._deviations, deviations = np.sqrt(levels), volatilities * np.sqrt(years)
        self._breaks = [
            _breaks(moneyness[each], deviations[each], deviation)
            for each, deviation in zip(members, self._deviations.tolist(), strict=True)
        ]
        self._knots = SplineKnots.of(self._breaks)
        self.flat = np.repeat(levels, np.diff(self._knots.firsts))
        """A start that is free of arbitrage."""

        scales = 1 / (2 * volatilities * years * (TOLERANCE if tolerances is None else tolerances))[order]
        before, after = self._bases(later[order], moneyness[None, order])
        rests = np.where(later > 0, 1.0 - shares, 0.0)[order]
        firsts, weights = before.beside(after, slice(1), rests * scales, shares[order] * scales)
        self._quotes, self._targets = LinearRows(firsts, weights[0]), (volatilities**2 * years)[order] * scales
        self._priors = list(self._roughness(moneyness[[each[[0, -1]] for each in members]]))

    def _bases(self, pillars: Indices, moneyness: Grid) -> tuple[SplineBasis, SplineBasis]:
        """Of the slice before each pillar, and of its own. The first pillar has its own twice."""
        return self._knots.basis(np.maximum(pillars - 1, 0), moneyness), self._knots.basis(pillars, moneyness)

    def _roughness(self, quoted: Grid) -> Iterator[LinearRows]:
        """`quoted` has the least and the greatest moneyness of each slice's quotes."""
        pillars, lefts = _joined([each[:-1] for each in self._breaks])
        rights, deviations = np.concatenate([each[1:] for each in self._breaks]), self._deviations[pillars]
        middles, roots = (lefts + rights) / 2, np.sqrt((rights - lefts) / deviations)
        unquoted = (middles < quoted[pillars, 0]) | (middles > quoted[pillars, 1])
        usual = deviations * _USUAL_SKEW, np.where(unquoted, _USUAL_BEND, _USUAL_SKEW), _USUAL_THIRD / deviations
        firsts, derivatives = self._knots.basis(pillars, middles[None])
        yield LinearRows(firsts, derivatives[1:, 0] * (roots / np.array(usual))[:, None])
        pillars, distances = np.repeat(np.arange(1, len(quoted)), 9), np.tile(np.linspace(-4, 4, 9), len(quoted) - 1)
        spans = np.sqrt(np.diff(np.log(self.pillars)) + 0.01)[pillars - 1] * _USUAL_TWIST
        before, after = self._deviations[pillars - 1], self._deviations[pillars]
        earlier = self._knots.basis(pillars - 1, (distances * before)[None])
        later = self._knots.basis(pillars, (distances * after)[None])
        firsts, weights = earlier.beside(later, slice(1, 2), -1 / (spans * before), 1 / (spans * after))
        yield LinearRows(firsts, weights[0])

    def lay_checks(self, count: int) -> None:
        """Where arbitrage is looked for: at and between each slice's knots, on its pillar and halfway to it."""
        pillars, points = _gaps([np.union1d(*pair) for pair in pairwise([self._breaks[0], *self._breaks])], count)
        earlier, later = self._bases(pillars, points)
        gains = earlier.beside(later, slice(2), -1.0 * (pillars > 0) / self._gains[pillars], 1 / self._gains[pillars])
        self._wings, self._calendar = self._calendar_rows(gains, pillars, points[1] - points[0])

        own, last = slice(np.searchsorted(pillars, 1), None), np.flatnonzero(pillars == pillars[-1])
        firsts, weights = earlier.beside(later, slice(3), 0.5, 0.5)
        halfway = ShapeRows(firsts[:, own].copy(), weights[:, :-1, :, own].copy())
        checked = np.concatenate([np.arange(pillars.size), *[last] * len(_LATER)])
        on_pillars = ShapeRows(later.firsts.take(checked, axis=1), later.derivatives[:3, :-1].take(checked, axis=3))
        added = np.append(np.zeros(pillars.size), np.repeat(_LATER, last.size)) * self._deviations[-1] ** 2
        self._butterflies = [
            _Butterflies(on_pillars, points[:-1, checked].ravel(), np.tile(added, count)),
            _Butterflies(halfway, points[:-1, own].ravel(), np.zeros(points[:-1, own].size)),
        ]
        self._band = max(each.band for each in (self._quotes, *self._priors, self._wings, self._calendar))

    def _calendar_rows(self, gains: ShapeRows, pillars: Indices, spacings: Row) -> tuple[LinearRows, LinearRows]:
        """Of the wings and of the spreads, from the variance that each point gains on the way to its pillar."""
        (values, slopes), lasts = gains.weights, np.flatnonzero(np.diff(pillars, append=-1))
        wings = LinearRows(gains.firsts, slopes[:1]).among(np.concatenate([[0], lasts[:-1] + 1, lasts]))
        reaches = _WING_REACH * np.append(-self._deviations, self._deviations)
        # A cubic is above the least of its Bézier points, which lie along its tangents at the two ends.
        ends, thirds = values[::2], slopes[::2] * (2 / 3 * spacings)
        spreads = LinearRows(gains.firsts, np.concatenate([(ends + thirds)[:-1], (ends - thirds)[1:]]))
        return wings._replace(weights=wings.weights * reaches), spreads.among(np.delete(np.arange(pillars.size), lasts))

    def felt(self, slacks: Row, usual: Row) -> Row:
        """A wing's counts only up to the usual. A barrier that favoured parallel wings would bend the slices."""
        felt, wings = slacks.copy(), slice(2 * self.pillars.size)
        felt[wings] = np.minimum(slacks[wings], usual[wings])
        return felt

    def slacks(self, coefficients: Row) -> _Slacks:
        values = [self._wings.of(coefficients) + 1, self._calendar.of(coefficients) - 1]
        slopes = [self._wings, self._calendar]
        for shapes, moneyness, added in self._butterflies:
            found = _density_factors(moneyness, added, *shapes.of(coefficients))
            values.append(found[0] - LEAST_FACTOR)
            slopes.append(shapes.blended(found[1:]))
        return _Slacks(np.concatenate(values), slopes)

    def cost(self, coefficients: Row) -> float:
        misses = np.abs(self._quotes.of(coefficients) - self._targets)
        cost = sum(each @ each for each in (rows.of(coefficients) for rows in self._priors)) / 2
        for weight, knee in self._losses:
            near = np.minimum(misses, knee)
            cost += weight * near @ (misses - near / 2)
        return float(cost)

    def step(self, coefficients: Row, slacks: _Slacks, stiffness: Row, force: Row) -> tuple[Row, Row]:
        """Newton's, with a spring on each slack; and what it does to the slacks, to first order."""
        matrix, pull = self._equations(coefficients, slacks, stiffness, force)
        step: Row = solveh_banded(matrix.T, pull, overwrite_ab=True, lower=True, check_finite=False)
        return step, np.concatenate([rows.of(step) for rows in slacks.slopes])

    def response(self, coefficients: Row) -> Callable[[Row], Row]:
        """At the minimum: from a small move of each quote, in tolerances, to that of the coefficients."""
        slacks = self.slacks(coefficients)
        matrix, _ = self._equations(coefficients, slacks, _LAST_BARRIER / slacks.values**2, 0 * slacks.values)
        factor = cholesky_banded(matrix.T, lower=True)
        trust = self._trust(self._quotes.of(coefficients) - self._targets)

        def respond(moves: Row) -> Row:
            pull = np.zeros(coefficients.size)
            self._quotes.add_to(matrix, pull, 0 * trust, trust * moves[self._order])
            found: Row = cho_solve_banded((factor, True), pull, check_finite=False)
            return found

        return respond

    def has_a_density(self, coefficients: Row) -> bool:
        """At the finest of the `_CHECKS`, on each pillar."""
        pillars, points = _gaps(self._breaks, _CHECKS[-1])
        firsts, derivatives = self._knots.basis(pillars, points)
        shapes = ShapeRows(firsts, derivatives[:3]).of(coefficients)
        return bool(_density_factors(points.ravel(), np.zeros(points.size), *shapes)[0].min() > LEAST_FACTOR / 3)

    def slices(self, coefficients: Row) -> Slices:
        return Slices(self.pillars, self._knots.splines(coefficients))

    def _equations(self, coefficients: Row, slacks: _Slacks, stiffness: Row, force: Row) -> tuple[Grid, Row]:
        matrix, pull, first = np.zeros((self.flat.size, self._band + 1)), np.zeros(self.flat.size), 0
        misses = self._quotes.of(coefficients) - self._targets
        trust = self._trust(misses)
        self._quotes.add_to(matrix, pull, trust, -trust * misses)
        for rows in self._priors:
            roughness = rows.of(coefficients)
            rows.add_to(matrix, pull, np.ones(roughness.size), -roughness)
        for rows in slacks.slopes:
            own = slice(first, first := first + rows.size)
            rows.add_to(matrix, pull, stiffness[own], force[own])
        matrix[:, 0] *= 1 + 1e-12
        return matrix, pull

    def _trust(self, misses: Row) -> Row:
        """The stiffness of the spring that pulls on each miss as its losses do."""
        trust: Row = np.sum([weight * knee / np.maximum(np.abs(misses), knee) for weight, knee in self._losses], 0)
        return trust


def fit_slices(years: Row, moneyness: Row, volatilities: Row, tolerances: Row | None = None) -> Slices:
    """`moneyness` is the log of strike over forward. `tolerances` are the misses in volatility that count alike."""
    problem = _Problem(years, moneyness, volatilities, tolerances)
    for count in _CHECKS:
        problem.lay_checks(count)
        if problem.has_a_density(coefficients := _minimum(problem)):
            break
    return problem.slices(coefficients)


def linearised_fit(years: Row, moneyness: Row, volatilities: Row, fit: Slices) -> Callable[[Row], Slices]:
    """From a small move of the volatilities to their `fit` after it. Unlike a new fit, it is smooth in the move."""
    problem = _Problem(years, moneyness, volatilities, None)
    problem.lay_checks(_CHECKS[0])
    coefficients = np.concatenate([spline.c for spline in fit.splines])
    respond = problem.response(coefficients)
    return lambda moves: problem.slices(coefficients + respond(moves / TOLERANCE))


def _minimum(problem: _Problem) -> Row:
    """Primal-dual steps, under a barrier that is least at the flat surface and shrinks whenever a step goes well."""
    coefficients = problem.flat
    slacks = problem.slacks(coefficients)
    centre = slacks.values

    def penalty_of(values: Row) -> float:
        felt = problem.felt(values, centre)
        return float((felt / centre - np.log(felt)).sum())

    cost, penalty = problem.cost(coefficients), penalty_of(centre)
    barrier = max(cost / centre.size, _LAST_BARRIER)
    duals = barrier / centre
    for _ in range(_MOST_STEPS):
        values = slacks.values
        force = barrier * (1 / problem.felt(values, centre) - 1 / centre)
        step, moves = problem.step(coefficients, slacks, duals / values, force)
        # Each dual takes its whole step, down to a floor. Held to one share for all, a fit takes twice the steps.
        duals = (barrier - duals * moves) / values
        share, before = _room(values, moves), cost + barrier * penalty
        while share >= 1e-6:
            tried = coefficients + share * step
            left = problem.slacks(tried)
            if (left.values > 0.02 * values).all():
                new_cost, new_penalty = problem.cost(tried), penalty_of(left.values)
                if new_cost + barrier * new_penalty <= before:
                    coefficients, slacks, cost, penalty = tried, left, new_cost, new_penalty
                    break
            share /= 2
        duals = np.maximum(duals, 0.1 * barrier / slacks.values)
        if barrier == _LAST_BARRIER and before - (cost + barrier * penalty) < 1e-3 * (cost + 1) * max(share, 1e-3):
            break
        barrier = max(barrier * (0.15 if share > 0.6 else 0.5 if share > 0.2 else 0.9), _LAST_BARRIER)
    return coefficients


def _room(values: Row, changes: Row) -> float:
    """The share of the changes, up to all, that leaves a tenth of every value."""
    return 0.9 / max(float((-changes / values).max()), 0.9)
