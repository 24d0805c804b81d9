"""Approximate delta, gamma and vega of the undiscounted payoff at the start of each step, for hedges as controls.

They need only be about right: any ratio known at a step's start gives a control with a mean of zero.
"""

from dataclasses import dataclass

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.numerics.arrays import SMALL, Cube, Grid, Row
from requote.engine.numerics.kernel import kernel
from requote.engine.numerics.vectormath import exp, log, normal_cdf, normal_density
from requote.engine.products.contract import Contract

_FAR = 10.0
"""Standard deviations. Beyond them a ratio is as good as constant, and its tail would be a slow subnormal number."""


@dataclass(frozen=True)
class LevelMoments:
    """The level as one lognormal asset."""

    carry: Row
    """The log of each step's expected growth."""
    variances: Row
    """Each step's log E[growth²] / E[growth]², jumps included."""
    volatilities: Row
    """The usual volatility of each step, to which a path's own is compared."""


def level_moments(case: PricingCase) -> LevelMoments:
    dynamics, shares = case.dynamics, case.value_shares
    risks = shares * np.sqrt(dynamics.diffusion_variances)
    variances = ((risks @ case.market.correlation) * risks).sum(1)
    if dynamics.jumps:
        variances = variances + dynamics.jumps.convexity @ shares**2
    return LevelMoments(np.log(np.exp(dynamics.carry) @ shares), variances, risks.sum(1) / np.sqrt(dynamics.lengths))


def has_ratios(contract: Contract) -> bool:
    return bool(contract.final_option or contract.extreme or (contract.average and contract.average.strike is not None))


class LevyRatios:
    """Black's formula on the lognormal with the first two moments of the average's unknown part (Levy).

    Lidebrandt (4.1.2) adds jumps and baskets. With one fixing this is the Black-Scholes hedge, which barriers borrow.
    """

    def __init__(self, case: PricingCase, moments: LevelMoments) -> None:
        contract, steps = case.contract, case.times.size
        option = contract.final_option or contract.average
        assert option and option.strike is not None
        self._sign, strike, self._barrier = option.sign, option.strike, contract.barrier
        self._digital = bool(contract.vanilla and contract.vanilla.digital)
        self._weights = np.zeros(steps + 1)
        if average := contract.average:
            self._weights[case.rows[1 : 1 + average.remaining]] = 1 / average.count
            strike -= average.past.sum() / average.count
        else:
            self._weights[-1] = 1.0
        self._watched = _watched(case, contract.barrier.watched if contract.barrier else 0)
        first, second, lost = np.zeros(steps + 1), np.zeros(steps + 1), np.zeros(steps + 1)
        paid = case.dynamics.dividends @ contract.level.weights
        for step in reversed(range(steps)):
            weight, growth = self._weights[step + 1], np.exp(moments.carry[step])
            first[step] = growth * (weight + first[step + 1])
            rest = weight**2 + 2 * weight * first[step + 1] + second[step + 1]
            second[step] = growth**2 * np.exp(min(moments.variances[step], 1.0)) * rest
            lost[step] = lost[step + 1] + paid[step] * (weight + first[step + 1])
        self._growth, self._strikes = first[:-1], strike + lost[:-1]
        self._deviations = np.sqrt(np.clip(np.log(second[:-1] / first[:-1] ** 2), 1e-16, 25.0))

    def __call__(self, levels: Grid, relative_volatility: Grid) -> Cube:
        ratios = np.empty((3, *relative_volatility.shape))
        terms = self._weights, self._growth, self._strikes, self._deviations
        _levy(levels, relative_volatility, *terms, self._sign, self._digital, ratios)
        if barrier := self._barrier:
            _while_alive(levels, self._watched, barrier.level, barrier.side, barrier.knock_in, ratios)
        return ratios


def _watched(case: PricingCase, dates: int) -> Row:
    """For each step, 1 if the level at its start is monitored, else 0."""
    watched = np.full(case.times.size + 1, float(case.contract.continuous))
    watched[case.rows[1 : 1 + dates]] = 1.0
    return watched[:-1]


@kernel
def _while_alive(levels: Grid, watched: Row, barrier: float, side: int, knock_in: bool, ratios: Cube) -> None:
    """Zero the ratios while a barrier option is not a European one."""
    after_touch = 1.0 if knock_in else 0.0
    alive = np.full(levels.shape[1], 1 - after_touch)
    for step in range(watched.size):
        level = levels[step]
        for path in range(alive.size if watched[step] else 0):
            alive[path] = after_touch if side * (level[path] - barrier) >= 0 else alive[path]
        for greek in range(len(ratios)):
            ratio = ratios[greek, step]
            for path in range(alive.size):
                ratio[path] *= alive[path]


@kernel
def _levy(
    levels: Grid,
    relative: Grid,
    weights: Row,
    growth: Row,
    strikes: Row,
    deviations: Row,
    sign: int,
    digital: bool,
    out: Cube,
) -> None:
    """`out` is (delta, gamma or vega; step; path). Vega is by the relative volatility."""
    accrued = np.zeros(levels.shape[1])
    for step in range(growth.size):
        level, scale, deltas, gammas, vegas = levels[step], relative[step], out[0, step], out[1, step], out[2, step]
        weight, slope, strike, usual = weights[step], growth[step], strikes[step], deviations[step]
        # LLVM gives up on a loop that writes many arrays, so `deltas` holds Black's d₁ until the last one.
        for path in range(accrued.size):
            accrued[path] += weight * level[path]
        for path in range(accrued.size):
            deviation = usual * scale[path]
            high = log(slope * level[path] / max(strike - accrued[path], SMALL)) / deviation + 0.5 * deviation
            deltas[path] = min(max(high, -_FAR), _FAR)
        for path in range(accrued.size):
            high, deviation = deltas[path], usual * scale[path]
            inverse = 1 / (level[path] * deviation + SMALL)
            density = normal_density(high - deviation if digital else high)
            gammas[path] = (-sign * high * inverse if digital else slope) * density * inverse
        for path in range(accrued.size):
            vegas[path] = gammas[path] * (level[path] * usual) ** 2 * scale[path]
        if digital:
            for path in range(accrued.size):
                deviation = usual * scale[path]
                deltas[path] = sign * normal_density(deltas[path] - deviation) / (level[path] * deviation + SMALL)
        else:
            for path in range(accrued.size):
                deltas[path] = sign * slope * normal_cdf(sign * deltas[path])


class LookbackRatios:
    """The derivatives of Goldman, Sosin and Gatto's formula for continuous monitoring."""

    def __init__(self, case: PricingCase, moments: LevelMoments) -> None:
        assert case.contract.extreme
        self._terms = case.contract.extreme
        self._watched = _watched(case, self._terms.watched)
        self._carry, variance = (steps[::-1].cumsum()[::-1].copy() for steps in (moments.carry, moments.variances))
        self._deviations = np.sqrt(np.maximum(variance, 1e-16))

    def __call__(self, levels: Grid, relative_volatility: Grid) -> Cube:
        ratios = np.empty((3, *relative_volatility.shape))
        terms = self._watched, self._carry, self._deviations, self._terms.hurdle
        _goldman_sosin_gatto(levels, relative_volatility, *terms, self._terms.side, self._terms.strike is None, ratios)
        return ratios


@kernel
def _goldman_sosin_gatto(
    levels: Grid,
    relative: Grid,
    watched: Row,
    carry: Row,
    deviations: Row,
    record: float,
    side: int,
    floating: bool,
    out: Cube,
) -> None:
    records, work = np.full(levels.shape[1], record), np.empty((4, levels.shape[1]))
    distances, highs, reflected, premiums = work[0], work[1], work[2], work[3]
    for step in range(carry.size):
        level, scale, deltas, gammas, vegas = levels[step], relative[step], out[0, step], out[1, step], out[2, step]
        usual, counts = deviations[step], watched[step] > 0
        drift = carry[step] if abs(carry[step]) > 1e-6 * usual else 1e-6 * usual  # the formula is 0/0 at no drift
        growth = exp(drift)
        for path in range(records.size):
            spot = level[path] + SMALL
            extreme = spot if side * spot > side * records[path] else records[path]
            records[path] = extreme if counts else records[path]
            distances[path] = log(spot / (extreme + SMALL))
        for path in range(records.size):
            deviation = usual * scale[path]
            highs[path] = min(max((distances[path] + drift) / deviation + 0.5 * deviation, -_FAR), _FAR)
        for path in range(records.size):
            power = 2 * drift / (usual * scale[path]) ** 2
            weight = exp(min(max(-power * distances[path], -50.0), 50.0))
            reflected[path] = weight * normal_cdf(side * (highs[path] - power * usual * scale[path]))
        for path in range(records.size):
            direct = growth * normal_cdf(side * highs[path])
            premiums[path] = (direct - reflected[path]) * (usual * scale[path]) ** 2 * (0.5 / drift)
            deltas[path] = side * (direct + reflected[path] + premiums[path] - (growth if floating else 0.0))
        for path in range(records.size):
            inverse = 1 / (usual * scale[path])
            bend = side * (1 - 2 * drift * inverse**2) * reflected[path]
            gammas[path] = (2 * growth * normal_density(highs[path]) * inverse + bend) / (level[path] + SMALL)
        for path in range(records.size):
            vegas[path] = side * 2 * level[path] / scale[path] * (premiums[path] - distances[path] * reflected[path])
