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
from requote.engine.market.splines import LinearRows, SplineBasis
from requote.engine.numerics.arrays import SMALL, Grid, Row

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
_LAST_BARRIER, _MOST_STEPS = 2e-3, 80
_LEAST_AT_START = 20.0
"""Times the least forward variance, so that the start is well inside its margins."""
_WING_REACH = 30.0
"""Deviations beyond the last knot for which a slice's straight wing stays above the one before."""
_CHECKS = (4, 16)
"""Points between two knots at which butterflies are held; and more, should one have slipped between those."""
_LATER = (1.0, 4.0)
"""The last slice is also checked with so many times its own variance added, as it will be later."""


class _SliceBasis:
    """One slice's B-splines, whose coefficients start at `first` among all."""

    def __init__(self, quoted: Row, deviations: Row, deviation: float, first: int) -> None:
        self.deviation, self.first, self.quoted = deviation, first, (quoted[0], quoted[-1])
        self.breaks = _breaks(quoted, deviations, deviation)
        self.knots = np.concatenate([self.breaks[:1].repeat(3), self.breaks, self.breaks[-1:].repeat(3)])
        self.size = self.breaks.size + 2

    def at(self, moneyness: Row) -> SplineBasis:
        return SplineBasis.at(self.knots, self.first, moneyness)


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


class _Problem:
    """The residuals, as rows over the coefficients of all the slices."""

    def __init__(self, years: Row, moneyness: Row, volatilities: Row, tolerances: Row) -> None:
        self.pillars = pillars_among(years)
        later, shares, _ = shares_in_time(self.pillars, years)
        members = [np.flatnonzero(later == pillar) for pillar in range(self.pillars.size)]
        members = [each[np.argsort(moneyness[each], kind="stable")] for each in members]
        self._rates = np.array([np.interp(0, moneyness[each], volatilities[each]) ** 2 for each in members])
        self._gains = LEAST_FORWARD * self._rates * np.diff(self.pillars, prepend=0.0)
        floors = np.cumsum(_LEAST_AT_START * self._gains)
        levels = np.maximum(isotonic_regression(self._rates * self.pillars - floors).x, 0.0) + floors
        self.bases: list[_SliceBasis] = []
        for each, level in zip(members, levels, strict=True):
            first = self.bases[-1].first + self.bases[-1].size if self.bases else 0
            deviations = volatilities[each] * np.sqrt(years[each])
            self.bases.append(_SliceBasis(moneyness[each], deviations, float(np.sqrt(level)), first))
        self.flat = np.repeat(levels, [basis.size for basis in self.bases])
        """A start that is free of arbitrage."""

        self._order = order = np.concatenate(members)
        scales = 1 / (2 * volatilities * years * tolerances)[order]
        at_quotes = [self._between(at, moneyness[each], shares[each])[0] for at, each in enumerate(members)]
        self._quotes, self._targets = (
            LinearRows.stacked(at_quotes).times(scales),
            (volatilities**2 * years)[order] * scales,
        )
        self._priors = LinearRows.stacked(list(self._roughness()))
        self._band = max([self.bases[0].size, *(one.size + other.size for one, other in pairwise(self.bases))])

    def _between(self, pillar: int, moneyness: Row, shares: Row | float, orders: int = 1) -> list[LinearRows]:
        """The variance and its first derivatives, a share of the way to a pillar from the one before."""
        later = self.bases[pillar].at(moneyness)
        earlier = self.bases[pillar - 1].at(moneyness) if pillar else later
        return [earlier.beside(later, order, (1 - shares) * bool(pillar), shares) for order in range(orders)]

    def _roughness(self) -> Iterator[LinearRows]:
        for basis in self.bases:
            middles, deviation = (basis.breaks[1:] + basis.breaks[:-1]) / 2, basis.deviation
            roots = np.sqrt(np.diff(basis.breaks) / deviation)
            unquoted = (middles < basis.quoted[0]) | (middles > basis.quoted[1])
            usual: dict[int, Row | float] = {
                1: _USUAL_SKEW,
                2: np.where(unquoted, _USUAL_BEND, _USUAL_SKEW),
                3: _USUAL_THIRD,
            }
            at_middles = basis.at(middles)
            for order, size in usual.items():
                yield at_middles.rows(order, roots * deviation ** (order - 2) / size)
        deviations, spans = np.linspace(-4, 4, 9), np.sqrt(np.diff(np.log(self.pillars)) + 0.01) * _USUAL_TWIST
        for pair, span in zip(pairwise(self.bases), spans, strict=True):
            earlier, later = (each.at(deviations * each.deviation) for each in pair)
            yield earlier.beside(later, 1, -1 / (span * pair[0].deviation), 1 / (span * pair[1].deviation))

    def lay_checks(self, count: int) -> None:
        """Where arbitrage is looked for: at and between each slice's knots, on its pillar and halfway to it."""
        calendar, least, points, added = [], [], [], []
        derivatives: list[list[LinearRows]] = [[], [], []]
        for pillar, basis in enumerate(self.bases):
            breaks = np.union1d(basis.breaks, self.bases[max(pillar - 1, 0)].breaks)
            grid = np.interp(np.arange(count * (breaks.size - 1) + 1) / count, np.arange(breaks.size), breaks)
            halves = self._between(pillar, grid, 0.5, 3)
            earlier, later = np.repeat([2.0, 0.0], 4), np.repeat([0.0, 2.0], 4)
            # A cubic is above the least of its Bézier points, which lie along its tangents at the two ends.
            ends = grid[::2]
            for side, thirds in ((slice(None, -2, 2), np.diff(ends) / 3), (slice(2, None, 2), -np.diff(ends) / 3)):
                weights = halves[0].weights[side] + thirds[:, None] * halves[1].weights[side]
                calendar.append(LinearRows(halves[0].firsts[side], weights * (later - earlier) / self._gains[pillar]))
                least.append(np.ones(thirds.size))
            falls = np.array([[-1], [1]]) * (later - earlier) * _WING_REACH * basis.deviation / self._gains[pillar]
            calendar.append(LinearRows(halves[1].firsts[[0, -1]], halves[1].weights[[0, -1]] * falls))
            least.append(np.full(2, -1.0))
            cases = [(later, 0.0)] + [(np.ones(8), 0.0)] * bool(pillar)
            cases += [(later, times * basis.deviation**2) for times in _LATER if basis is self.bases[-1]]
            for mix, variance in cases:
                points.append(grid)
                added.append(np.full(grid.size, variance))
                for rows, half in zip(derivatives, halves, strict=True):
                    rows.append(LinearRows(half.firsts, half.weights * mix))
        self._calendar, self._least = LinearRows.stacked(calendar), np.concatenate(least)
        self._points, self._added = np.concatenate(points), np.concatenate(added)
        self._derivatives = [LinearRows.stacked(rows) for rows in derivatives]

    def slacks(self, coefficients: Row) -> Row:
        """How far each calendar spread and wing, then each butterfly, is inside its margin."""
        spreads = self._calendar.of(coefficients) - self._least
        if spreads.min() <= 0:
            return spreads
        return np.append(spreads, density_factor(self._points, *self._shape(coefficients)) - LEAST_FACTOR)

    def cost(self, coefficients: Row) -> float:
        misses = np.abs(self._quotes.of(coefficients) - self._targets)
        near, priors = np.minimum(misses, _OUTLIER), self._priors.of(coefficients)
        return float(near @ (misses - near / 2) + priors @ priors / 2)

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
        factor, trust = cholesky_banded(matrix.T, lower=True), _trust(self._quotes.of(coefficients) - self._targets)

        def respond(moves: Row) -> Row:
            pull = np.zeros(coefficients.size)
            self._quotes.add_to(matrix, pull, 0 * trust, trust * moves[self._order])
            found: Row = cho_solve_banded((factor, True), pull, check_finite=False)
            return found

        return respond

    def slices(self, coefficients: Row) -> Slices:
        parts = ((basis.knots, coefficients[basis.first : basis.first + basis.size]) for basis in self.bases)
        return Slices(self.pillars, [BSpline.construct_fast(knots, own, 3) for knots, own in parts])

    def _equations(self, coefficients: Row, butterflies: LinearRows, stiffness: Row, force: Row) -> tuple[Grid, Row]:
        misses, priors = self._quotes.of(coefficients) - self._targets, self._priors.of(coefficients)
        matrix, pull, split = np.zeros((self.flat.size, self._band + 1)), np.zeros(self.flat.size), self._least.size
        self._quotes.add_to(matrix, pull, _trust(misses), -_trust(misses) * misses)
        self._priors.add_to(matrix, pull, np.ones(priors.size), -priors)
        self._calendar.add_to(matrix, pull, stiffness[:split], force[:split])
        butterflies.add_to(matrix, pull, stiffness[split:], force[split:])
        matrix[:, 0] *= 1 + 1e-12
        return matrix, pull

    def _shape(self, coefficients: Row) -> tuple[Row, Row, Row]:
        variance, slope, curvature = (rows.of(coefficients) for rows in self._derivatives)
        return np.maximum(variance + self._added, SMALL), slope, curvature

    def _factor_slopes(self, coefficients: Row) -> LinearRows:
        variance, slope, _ = self._shape(coefficients)
        lead = (1 - self._points * slope / (2 * variance)) * self._points / variance
        by_variance = lead * slope / variance + (slope / (2 * variance)) ** 2
        by_slope = -lead - slope * (0.5 / variance + 1 / 8)
        return LinearRows.blended(self._derivatives, [by_variance, by_slope, np.full(slope.size, 0.5)])


def fit_slices(years: Row, moneyness: Row, volatilities: Row, tolerances: Row | None = None) -> Slices:
    """`moneyness` is the log of strike over forward. `tolerances` are the misses in volatility that count alike."""
    tolerances = np.full(years.size, TOLERANCE) if tolerances is None else tolerances
    problem = _Problem(years, moneyness, volatilities, tolerances)
    for count in _CHECKS:
        problem.lay_checks(count)
        slices = problem.slices(_minimum(problem))
        if all(map(_has_a_density, slices.splines)):
            break
    return slices


def linearised_fit(years: Row, moneyness: Row, volatilities: Row, fit: Slices) -> Callable[[Row], Slices]:
    """From a small move of the volatilities to their `fit` after it. Unlike a new fit, it is smooth in the move."""
    problem = _Problem(years, moneyness, volatilities, np.full(years.size, TOLERANCE))
    problem.lay_checks(_CHECKS[0])
    coefficients = np.concatenate([spline.c for spline in fit.splines])
    respond = problem.response(coefficients)
    return lambda moves: problem.slices(coefficients + respond(moves / TOLERANCE))


def _trust(misses: Row) -> Row:
    return _OUTLIER / np.maximum(np.abs(misses), _OUTLIER)


def _has_a_density(spline: BSpline) -> bool:
    knots = spline.t[3:-3]
    grid = np.interp(np.arange(0, knots.size - 1, 1 / _CHECKS[-1]), np.arange(knots.size), knots)
    return bool(density_factor(grid, *(spline(grid, order) for order in range(3))).min() > LEAST_FACTOR / 3)


def _minimum(problem: _Problem) -> Row:
    """Primal-dual steps, under a barrier that is least at the flat surface and shrinks whenever a step goes well."""
    coefficients, centre = problem.flat, problem.slacks(problem.flat)

    def penalty_of(slacks: Row) -> float:
        return float((slacks / centre - np.log(slacks)).sum())

    slacks, cost, penalty = centre, problem.cost(coefficients), penalty_of(centre)
    barrier = max(cost / centre.size, _LAST_BARRIER)
    duals = barrier / slacks
    for _ in range(_MOST_STEPS):
        step, moves = problem.step(coefficients, duals / slacks, barrier * (1 / slacks - 1 / centre))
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
