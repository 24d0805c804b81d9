"""How an option's policy sees a state, and the zero-mean gains with which it hedges the next move."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from requote.engine.exercise import summary
from requote.engine.exercise.case import Leg, OptionCase, States
from requote.engine.exercise.summary import (
    DEVIATION,
    FIGURES,
    FORWARD,
    GROSS,
    JOINT_RISK,
    LEVEL,
    NEXT_FORWARD,
    OWN_RISK,
    RIVAL_RISK,
)
from requote.engine.numerics.arrays import Cube, Grid, Indices, Row
from requote.engine.numerics.kernel import kernel
from requote.engine.numerics.vectormath import normal_cdf, normal_density

PAYOFF, EXCESS, UNIT, DEPTH, SMOOTH = range(FIGURES, FIGURES + 5)
"""More figures: what exercise pays; by how much that is above the European value, or −∞ where waiting is surely no
worse; a unit of money that follows the option's risk; how deep the state is on the side of exercise; and the first of
`SMOOTH_ROWS` functions that are shaped like an option's delta, gamma and value."""

SMOOTH_ROWS = 6
MONEYNESS = SMOOTH + 3
_SLIGHT_LEG = 1e-5
"""With under this share of the variance, a leg says too little of the gammas."""
_LIKE_VARIANCES, _LIKE_CARRY = 0.05, 0.003
"""Assets count as alike while their variances are within this share, and their log forwards within this. Otherwise
the least tick would give a policy one more figure, and make the stored one useless."""


@dataclass(frozen=True)
class View:
    """One block of states, as a policy sees them."""

    figures: Grid
    european: Row
    """Zeros, where there is no formula."""
    holdings: Cube
    deviations: Grid

    @property
    def payoff(self) -> Row:
        payoff: Row = self.figures[PAYOFF]
        return payoff


class Regressors:
    """The figures of a state that a policy is regressed on. Money is for one unit of notional, and undiscounted."""

    def __init__(self, case: OptionCase) -> None:
        self.case, self.european = case, case.european
        level, assets, dynamics = case.contract.level, case.assets, case.pricing.dynamics
        self._side, self._portfolios = level.side, 1 if level.linear else min(assets, 3)
        self._paired = bool(dynamics.jumps or case.random_volatility)
        self.hedges = self._portfolios + (1 if level.linear else 3) + 3 * self._paired
        """How many gains `gains` gives."""
        variances = dynamics.typical_variances
        unlike = (np.ptp(variances, axis=1) > _LIKE_VARIANCES * variances.mean(1)).any()
        matters = {
            MONEYNESS: case.right.counts is not None,
            summary.RIVAL: not level.linear,
            summary.OTHERS: not level.linear and assets > 2,
            DEVIATION: case.random_volatility or (assets > 1 and (level.linear or unlike)),
            summary.CARRY: np.ptp(case.carry, axis=1).max() > _LIKE_CARRY or (assets > 1 and case.dividends.any()),
            GROSS: assets > 1 and not level.positive,
        }
        self.coordinates: Indices = np.array([figure for figure, used in matters.items() if used], np.int64)
        """The figures that the value depends on, beside `DEPTH`."""
        pairs = assets**2 * (case.market.mixing is not None and level.linear)
        self.cost = (
            8 + (2 if level.linear else 7) * assets + 0.15 * pairs + 4 * (self.european.terms if self.european else 0)
        )

    def look(self, date: int, state: States) -> View:
        case, paths, terms = self.case, state.shape[1], self._terms[date]
        state = case.as_seen(date, state)
        figures, deviations = np.empty((SMOOTH + SMOOTH_ROWS, paths)), np.empty((case.assets, paths))
        holdings = np.empty((3 if self._side else 1, case.assets, paths))
        summary.deviations_of(state[case.assets * case.random_volatility :], terms, deviations)
        if self._side:
            summary.rank(state, deviations, terms, case.market.correlation, float(self._side), figures, holdings)
        else:
            summary.pool(state, deviations, terms, case.market.correlation, figures, holdings)
        european = self.european.values(date, state) if self.european else np.zeros(paths)
        _describe(self._constants[date], state[-1], european, figures)
        return View(figures, european, holdings[: self._portfolios], deviations)

    def gains(self, view: View, leg: Leg) -> Grid:
        """(hedge, path), in the view's `UNIT`s. Each has a mean of exactly zero, given the state."""
        gains = np.zeros((self.hedges, view.european.size))
        _gain(view.holdings, view.deviations, view.figures, leg.surprises, leg.normals, leg.others, self._paired, gains)
        return gains

    def exposures(self, date: int, view: View, ratios: Grid, leg: Leg) -> tuple[Grid, Grid]:
        """Each is (asset, path): the money that a hedge has in each asset, and what its gammas add over the leg.

        The second is the slope, by each log spot, of the products among the `gains`. Its mean is zero, given the state.
        """
        portfolios, holdings = self._portfolios, view.holdings
        money = np.einsum("hp,hap->ap", ratios[:portfolios], holdings)
        moves = np.einsum("hap,ap->hp", holdings[:2], view.deviations * leg.normals) / view.figures[UNIT]
        change = 2 * ratios[portfolios] * moves[0] * holdings[0]
        if portfolios > 1:
            joint, rival = ratios[portfolios + 1 : portfolios + 3]
            change += joint * moves[1] * holdings[0] + (joint * moves[0] + 2 * rival * moves[1]) * holdings[1]
        return money, change * self._legs_left[date, :, None]

    @cached_property
    def _legs_left(self) -> Grid:
        """(date, asset): the deviation from there to the end, over that of the next leg; 0 if that has next to none."""
        accrued = self.case.accrued(self.case.pricing.dynamics.typical_variances)
        left, legs = accrued[-1] - accrued[:-1], np.diff(accrued, axis=0)
        ratios: Grid = np.sqrt(np.divide(left, legs, out=np.zeros_like(legs), where=legs > _SLIGHT_LEG * accrued[-1]))
        return ratios

    @cached_property
    def _terms(self) -> Cube:
        """(date, asset, term)."""
        case = self.case
        growth = np.exp(case.carry[-1] - case.carry)
        cash = np.cumsum((case.dividends * growth)[::-1], axis=0)[::-1] - case.dividends * growth
        next_growth = np.exp(np.diff(case.carry, axis=0, append=case.carry[-1:]))
        weights = np.broadcast_to(case.contract.level.weights, growth.shape)
        return np.stack([weights, growth, np.maximum(cash, 0.0), next_growth, *self._variances()], axis=-1)

    def _variances(self) -> tuple[Grid, Grid]:
        case, pricing = self.case, self.case.pricing
        accrued = case.accrued(pricing.dynamics.typical_variances)
        if not case.random_volatility:
            return np.maximum(accrued[-1] - accrued, 0.0), np.zeros_like(accrued)
        # These models look the same from any date, so what a higher volatility adds can be read off today's.
        today, step = case.today[case.assets : 2 * case.assets], 0.01
        higher = case.accrued(pricing.dynamics.livelier_variances(step))
        slopes = (higher - accrued) / ((today + step) ** 2 - today**2)
        elapsed, left = case.times - case.times[0], case.times[-1] - case.times
        variance, slope = (
            np.column_stack([np.interp(left, elapsed, column) for column in table.T])
            for table in (np.maximum(accrued - slopes * today**2, 0.0), slopes)
        )
        return variance, slope

    @cached_property
    def _constants(self) -> Grid:
        """For each date, what `_describe` unpacks."""
        case, level, counts = self.case, self.case.contract.level, self.case.right.counts
        option = case.right.option
        assert option
        size = float(replace(level, weights=np.abs(level.weights)).at(case.market.spots))
        life = case.times[-1] - case.times[0]
        least = 0.05 * case.pricing.total_volatility * np.sqrt((case.times[-1] - case.times) / life) + 1e-9
        # By Jensen's inequality a convex payoff, if it can be had at the next date, is worth that of the forward.
        convex = counts is None and self._side * option.sign >= 0 and case.pricing.dynamics.known_growth
        sure = convex & case.dates.exercisable[0, 1:] & ~case.dividends[1:].any(axis=1)
        sure &= ~case.fixed_dates[:-1]  # The forward is not that of a fixing.
        waiting = np.append(sure * case.discounts[1:] / case.discounts[:-1], 0.0)
        pivot = option.strike * (level.positive and option.strike > 0)
        fixed = np.zeros(1) if counts is None else counts[case.dates.observed + 1]
        columns = option.sign, option.strike * 1.0, pivot, size, least, waiting, fixed, fixed[-1]
        return np.column_stack(np.broadcast_arrays(*columns))


@kernel
def _describe(constants: Row, totals: Row, european: Row, figures: Grid) -> None:
    """Fill in the figures that depend on the contract. `fixings` is 0 unless it is on an average."""
    sign, strike, pivot, size, least, waiting, fixed, fixings = constants
    paths = european.size
    level, nearer, gross, risk_share = figures[LEVEL], figures[NEXT_FORWARD], figures[GROSS], figures[DEVIATION]
    payoff, excess, unit, depth = figures[PAYOFF], figures[EXCESS], figures[UNIT], figures[DEPTH]
    delta, gamma, value = figures[SMOOTH], figures[SMOOTH + 1], figures[SMOOTH + 2]
    now, later, constant = figures[MONEYNESS], figures[SMOOTH + 4], figures[SMOOTH + 5]
    forward, share = figures[FORWARD], 1.0
    for path in range(paths):
        now[path], later[path] = sign * (level[path] - strike), sign * (forward[path] - strike)
        depth[path] = now[path]
    if fixings > 0:
        share = max(fixings - fixed, 0.5) / fixings / np.sqrt(3.0)
        for path in range(paths):
            average = totals[path] / fixed if fixed > 0 else level[path]
            final = (totals[path] + (fixings - fixed) * 0.5 * (level[path] + forward[path])) / fixings
            now[path], later[path] = sign * (average - strike), sign * (final - strike)
            depth[path] = sign * (average - level[path]) if fixed > 0 else depth[path]
    for path in range(paths):
        payoff[path] = max(now[path], 0.0)
        floor = max(european[path], waiting * sign * (nearer[path] - strike), 0.0) + 1e-12 * size
        excess[path] = payoff[path] - european[path] if payoff[path] > floor else -np.inf
    for path in range(paths):
        money, relative = gross[path] + 0.01 * size, max(risk_share[path], least)
        partner = pivot if pivot > 0 else money
        unit[path] = 0.5 * relative * (money + partner)
        # Over the geometric mean, a difference of two amounts is close to the log of their ratio.
        gamma[path] = relative * np.sqrt(money * partner)
        depth[path] /= gamma[path]
    for path in range(paths):
        deviation = share * gamma[path]
        score = min(max(later[path] / deviation, -8.0), 8.0)  # further out the products would be subnormal, and slow
        delta[path], gamma[path] = normal_cdf(score), normal_density(score)
        value[path] = later[path] * delta[path] + deviation * gamma[path]
    for path in range(paths):
        inverse = 1 / unit[path]
        value[path] *= inverse
        now[path] *= inverse
        later[path] *= inverse
        constant[path] = 20 * least * size * inverse


@kernel
def _gain(
    holdings: Cube,
    deviations: Grid,
    figures: Grid,
    surprises: Grid,
    normals: Grid,
    others: Grid,
    paired: bool,
    out: Grid,
) -> None:
    """Each portfolio's return; the centred products of the first two's normal moves; then three for `others`."""
    portfolios, assets, paths = holdings.shape
    inverse, moves = 1 / figures[UNIT], np.zeros((3, paths))
    for portfolio in range(portfolios):
        gain, move = out[portfolio], moves[portfolio]
        for asset in range(assets):
            money, surprise, normal = holdings[portfolio, asset], surprises[asset], normals[asset]
            deviation = deviations[asset]
            for path in range(paths):
                gain[path] += money[path] * inverse[path] * surprise[path]
                move[path] += money[path] * inverse[path] * deviation[path] * normal[path]
    for pair, figure in enumerate((OWN_RISK, JOINT_RISK, RIVAL_RISK)):
        if pair == 0 or portfolios > 1:
            gain, one, other, covariance = (
                out[portfolios + pair],
                moves[pair // 2],
                moves[min(pair, 1)],
                figures[figure],
            )
            for path in range(paths):
                gain[path] = one[path] * other[path] - covariance[path] * inverse[path] ** 2
    if paired:
        gain, product, plain, move = out[-3], out[-2], out[-1], moves[0]
        for asset in range(assets):
            money, other, deviation = holdings[0, asset], others[asset], deviations[asset]
            for path in range(paths):
                gain[path] += money[path] * inverse[path] * deviation[path] * other[path]
        for path in range(paths):
            product[path], plain[path] = gain[path] * move[path], move[path]
