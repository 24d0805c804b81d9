"""The fit of all of a surface's slices at once: close to the quotes, smooth, and free of arbitrage.

Each slice is a cubic spline of total variance. An interior-point method minimises the misses and the roughness. It
starts from a flat surface, and never leaves those that are sound on a dense grid. A residual or a constraint touches
at most two neighbouring slices, so the normal matrix is banded.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import cho_solve_banded, cholesky_banded, solveh_banded
from scipy.optimize import isotonic_regression

from requote.engine.market.slices import Slices, density_factor, pillars_among, shares_in_time
from requote.engine.market.splines import LinearRows, ShapeRows, SplineKnots
from requote.engine.numerics.arrays import SMALL, Grid, Indices, Row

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
_LATER_ALONE, _GAIN = np.repeat([0.0, 2.0], 4), np.repeat([-2.0, 2.0], 4)
"""These factors turn a row halfway between two slices into one for the later, and into one for their difference."""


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


def _subdivided(breaks: Row, count: int) -> Row:
    """With each gap cut into so many."""
    points: Row = np.interp(np.arange(count * (breaks.size - 1) + 1) / count, np.arange(breaks.size), breaks)
    return points


def _joined(points: list[Row]) -> tuple[Indices, Row]:
    """Each slice's points in turn, and the slice of each."""
    return np.repeat(np.arange(len(points)), [each.size for each in points]), np.concatenate(points)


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
        sizes = np.diff(self._knots.firsts)
        self._band = int((sizes + np.append(0, sizes[:-1])).max())
        self.flat = np.repeat(levels, sizes)
        """A start that is free of arbitrage."""

        scales = 1 / (2 * volatilities * years * (TOLERANCE if tolerances is None else tolerances))[order]
        self._quotes = self._between(later[order], moneyness[order], shares[order], 1)[0].times(scales)
        self._targets = (volatilities**2 * years)[order] * scales
        self._priors = LinearRows.stacked(list(self._roughness(moneyness[[each[[0, -1]] for each in members]])))

    def _between(self, pillars: Indices, moneyness: Row, shares: Row | float, orders: int) -> list[LinearRows]:
        """The variance and its first derivatives, a share of the way to each pillar from the one before."""
        earlier, later = (self._knots.basis(each, moneyness) for each in (np.maximum(pillars - 1, 0), pillars))
        rests = np.where(pillars > 0, 1.0 - shares, 0.0)
        return [earlier.beside(later, order, rests, shares) for order in range(orders)]

    def _roughness(self, quoted: Grid) -> Iterator[LinearRows]:
        """`quoted` has the least and the greatest moneyness of each slice's quotes."""
        pillars, lefts = _joined([each[:-1] for each in self._breaks])
        rights, deviations = np.concatenate([each[1:] for each in self._breaks]), self._deviations[pillars]
        middles, roots = (lefts + rights) / 2, np.sqrt((rights - lefts) / deviations)
        unquoted = (middles < quoted[pillars, 0]) | (middles > quoted[pillars, 1])
        at_middles = self._knots.basis(pillars, middles)
        yield at_middles.rows(1, roots / deviations / _USUAL_SKEW)
        yield at_middles.rows(2, roots / np.where(unquoted, _USUAL_BEND, _USUAL_SKEW))
        yield at_middles.rows(3, roots * deviations / _USUAL_THIRD)
        pillars, distances = np.repeat(np.arange(1, len(quoted)), 9), np.tile(np.linspace(-4, 4, 9), len(quoted) - 1)
        spans = np.sqrt(np.diff(np.log(self.pillars)) + 0.01)[pillars - 1] * _USUAL_TWIST
        before, after = self._deviations[pillars - 1], self._deviations[pillars]
        earlier, later = (
            self._knots.basis(pillars - 1, distances * before),
            self._knots.basis(pillars, distances * after),
        )
        yield earlier.beside(later, 1, -1 / (spans * before), 1 / (spans * after))

    def lay_checks(self, count: int) -> None:
        """Where arbitrage is looked for: at and between each slice's knots, on its pillar and halfway to it."""
        pairs = pairwise([self._breaks[0], *self._breaks])
        pillars, grid = _joined([_subdivided(np.union1d(*pair), count) for pair in pairs])
        halves = self._between(pillars, grid, 0.5, 3)
        self._lay_calendar(pillars, grid, *halves[:2])
        everywhere, last = np.arange(grid.size), np.flatnonzero(pillars == pillars[-1])
        cases = [(everywhere, _LATER_ALONE, 0.0), (everywhere[pillars > 0], np.ones(8), 0.0)]
        cases += [(last, _LATER_ALONE, times * self._deviations[-1] ** 2) for times in _LATER]
        checked, weights = np.concatenate([at for at, _, _ in cases]), np.array([half.weights for half in halves])
        self._points, self._added = grid[checked], np.concatenate([np.full(at.size, added) for at, _, added in cases])
        mixed = np.concatenate([weights.take(at, axis=1) * mix for at, mix, _ in cases], axis=1)
        self._shapes = ShapeRows(halves[0].firsts[checked], mixed)

    def _lay_calendar(self, pillars: Indices, grid: Row, values: LinearRows, slopes: LinearRows) -> None:
        """The rows are the variance and its slope halfway to each point's pillar."""
        firsts = np.searchsorted(pillars, np.arange(self.pillars.size))
        lasts = np.append(firsts[1:], pillars.size) - 1
        points = np.arange(pillars.size)
        starts = points[((points - firsts[pillars]) % 2 == 0) & (points < lasts[pillars])]
        # A cubic is above the least of its Bézier points, which lie along its tangents at the two ends.
        thirds, reaches = (grid[starts + 2] - grid[starts]) / 3, _WING_REACH * self._deviations
        checked = np.concatenate([starts, starts + 2, firsts, lasts])
        self._wings = np.arange(checked.size) >= 2 * starts.size
        weights = slopes.weights[checked] * np.concatenate([thirds, -thirds, -reaches, reaches])[:, None]
        weights[: 2 * starts.size] += values.weights[checked[: 2 * starts.size]]
        self._calendar = LinearRows(values.firsts[checked], weights * _GAIN / self._gains[pillars[checked], None])
        self._least = np.where(self._wings, -1.0, 1.0)

    def felt(self, slacks: Row, usual: Row) -> Row:
        """A wing's counts only up to the usual. A barrier that favoured parallel wings would bend the slices."""
        felt, wings = slacks.copy(), np.flatnonzero(self._wings)
        felt[wings] = np.minimum(slacks[wings], usual[wings])
        return felt

    def slacks(self, coefficients: Row) -> Row:
        """How far each calendar spread and wing, then each butterfly, is inside its margin."""
        spreads = self._calendar.of(coefficients) - self._least
        if spreads.min() <= 0:
            return spreads
        return np.append(spreads, density_factor(self._points, *self._shape(coefficients)) - LEAST_FACTOR)

    def cost(self, coefficients: Row) -> float:
        misses, priors = np.abs(self._quotes.of(coefficients) - self._targets), self._priors.of(coefficients)
        cost = priors @ priors / 2
        for weight, knee in self._losses:
            near = np.minimum(misses, knee)
            cost += weight * near @ (misses - near / 2)
        return float(cost)

    def step(self, coefficients: Row, stiffness: Row, force: Row) -> tuple[Row, Row]:
        """Newton's, with a spring on each slack; and what it does to the slacks, to first order."""
        butterflies = self._factor_slopes(coefficients)
        matrix, pull = self._equations(coefficients, butterflies, stiffness, force)
        step: Row = solveh_banded(matrix.T, pull, lower=True, check_finite=False)
        return step, np.append(self._calendar.of(step), butterflies.of(step))

    def response(self, coefficients: Row) -> Callable[[Row], Row]:
        """At the minimum: from a small move of each quote, in tolerances, to that of the coefficients."""
        slacks = self.slacks(coefficients)
        stiffness = _LAST_BARRIER / slacks**2
        matrix, _ = self._equations(coefficients, self._factor_slopes(coefficients), stiffness, 0 * slacks)
        factor = cholesky_banded(matrix.T, lower=True)
        trust = self._trust(self._quotes.of(coefficients) - self._targets)

        def respond(moves: Row) -> Row:
            pull = np.zeros(coefficients.size)
            self._quotes.add_to(matrix, pull, 0 * trust, trust * moves[self._order])
            found: Row = cho_solve_banded((factor, True), pull, check_finite=False)
            return found

        return respond

    def slices(self, coefficients: Row) -> Slices:
        return Slices(self.pillars, self._knots.splines(coefficients))

    def _equations(self, coefficients: Row, butterflies: LinearRows, stiffness: Row, force: Row) -> tuple[Grid, Row]:
        misses, priors = self._quotes.of(coefficients) - self._targets, self._priors.of(coefficients)
        matrix, pull, split = np.zeros((self.flat.size, self._band + 1)), np.zeros(self.flat.size), self._least.size
        trust = self._trust(misses)
        self._quotes.add_to(matrix, pull, trust, -trust * misses)
        self._priors.add_to(matrix, pull, np.ones(priors.size), -priors)
        self._calendar.add_to(matrix, pull, stiffness[:split], force[:split])
        butterflies.add_to(matrix, pull, stiffness[split:], force[split:])
        matrix[:, 0] *= 1 + 1e-12
        return matrix, pull

    def _trust(self, misses: Row) -> Row:
        """The stiffness of the spring that pulls on each miss as its losses do."""
        trust: Row = np.sum([weight * knee / np.maximum(np.abs(misses), knee) for weight, knee in self._losses], 0)
        return trust

    def _shape(self, coefficients: Row) -> tuple[Row, Row, Row]:
        variance, slope, curvature = self._shapes.of(coefficients)
        return np.maximum(variance + self._added, SMALL), slope, curvature

    def _factor_slopes(self, coefficients: Row) -> LinearRows:
        variance, slope, _ = self._shape(coefficients)
        lead = (1 - self._points * slope / (2 * variance)) * self._points / variance
        by_variance = lead * slope / variance + (slope / (2 * variance)) ** 2
        by_slope = -lead - slope * (0.5 / variance + 1 / 8)
        return self._shapes.blended(np.array([by_variance, by_slope, np.full(slope.size, 0.5)]))


def fit_slices(years: Row, moneyness: Row, volatilities: Row, tolerances: Row | None = None) -> Slices:
    """`moneyness` is the log of strike over forward. `tolerances` are the misses in volatility that count alike."""
    problem = _Problem(years, moneyness, volatilities, tolerances)
    for count in _CHECKS:
        problem.lay_checks(count)
        slices = problem.slices(_minimum(problem))
        if all(map(_has_a_density, slices.splines)):
            break
    return slices


def linearised_fit(years: Row, moneyness: Row, volatilities: Row, fit: Slices) -> Callable[[Row], Slices]:
    """From a small move of the volatilities to their `fit` after it. Unlike a new fit, it is smooth in the move."""
    problem = _Problem(years, moneyness, volatilities, None)
    problem.lay_checks(_CHECKS[0])
    coefficients = np.concatenate([spline.c for spline in fit.splines])
    respond = problem.response(coefficients)
    return lambda moves: problem.slices(coefficients + respond(moves / TOLERANCE))


def _has_a_density(spline: BSpline) -> bool:
    grid = _subdivided(spline.t[3:-3], _CHECKS[-1])[:-1]
    return bool(density_factor(grid, *(spline(grid, order) for order in range(3))).min() > LEAST_FACTOR / 3)


def _minimum(problem: _Problem) -> Row:
    """Primal-dual steps, under a barrier that is least at the flat surface and shrinks whenever a step goes well."""
    coefficients = problem.flat
    slacks = centre = problem.slacks(coefficients)

    def penalty_of(slacks: Row) -> float:
        felt = problem.felt(slacks, centre)
        return float((felt / centre - np.log(felt)).sum())

    cost, penalty = problem.cost(coefficients), penalty_of(slacks)
    barrier = max(cost / centre.size, _LAST_BARRIER)
    duals = barrier / slacks
    for _ in range(_MOST_STEPS):
        force = barrier * (1 / problem.felt(slacks, centre) - 1 / centre)
        step, moves = problem.step(coefficients, duals / slacks, force)
        # Each dual takes its whole step, down to a floor. Held to one share for all, a fit takes twice the steps.
        duals = (barrier - duals * moves) / slacks
        share, before = _room(slacks, moves), cost + barrier * penalty
        while share >= 1e-6:
            tried = coefficients + share * step
            left = problem.slacks(tried)
            if left.min() > 0 and (left > 0.02 * slacks).all():
                new_cost, new_penalty = problem.cost(tried), penalty_of(left)
                if new_cost + barrier * new_penalty <= before:
                    coefficients, slacks, cost, penalty = tried, left, new_cost, new_penalty
                    break
            share /= 2
        duals = np.maximum(duals, 0.1 * barrier / slacks)
        if barrier == _LAST_BARRIER and before - (cost + barrier * penalty) < 1e-3 * (cost + 1) * max(share, 1e-3):
            break
        barrier = max(barrier * (0.15 if share > 0.6 else 0.5 if share > 0.2 else 0.9), _LAST_BARRIER)
    return coefficients


def _room(values: Row, changes: Row) -> float:
    """The share of the changes, up to all, that leaves a tenth of every value."""
    return 0.9 / max(float((-changes / values).max()), 0.9)
