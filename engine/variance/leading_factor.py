"""Conditioning on everything but the one normal that moves the level most, which is integrated by formula.

Along that direction each spot is an exponential, so the option pays on an interval, with a value like Black's. The kink
or the jump of the payoff is gone from what is left, and low-discrepancy points converge much faster on it. This is also
known as pre-integration.
"""

import numpy as np

from engine.arrays import Cube, Grid, Indices, Row
from engine.kernel import inline, kernel
from engine.models.base import Paths
from engine.models.black_scholes import Lognormal
from engine.products.asian import AsianContract
from engine.products.barrier import BarrierContract
from engine.products.digital import DigitalContract
from engine.products.european import Struck
from engine.vectormath import exp, log, normal_cdf, rough_log
from engine.case import PricingCase

_FAR = 38.0
"""Standard deviations beyond which nothing is left of a normal."""


def refusal(case: PricingCase) -> str | None:
    contract, level = case.contract, case.contract.level
    averaged = isinstance(contract, AsianContract) and contract.strike is not None and not contract.geometric
    if not averaged and (not isinstance(contract, Struck) or contract.continuous):
        return "it needs a European, a digital, an arithmetic Asian with a fixed strike, or a discrete barrier"
    if isinstance(contract, BarrierContract) and case.market.assets > 1:
        return "for a barrier it needs one asset"
    if not isinstance(case.dynamics, Lognormal) or case.dynamics.dividends.any():
        return "it needs black_scholes or merton, without cash dividends"
    if not level.linear or not level.positive or not _direction(case)[1].min() > 1e-8:
        return "it needs a level that is a sum of assets, which all rise with it"
    return None


def _direction(case: PricingCase) -> tuple[Grid, Grid]:
    """The unit vector (step, factor), and the slope of each observed log spot (date, asset) along it."""
    dynamics, mixing = case.dynamics, case.market.mixing
    assert isinstance(dynamics, Lognormal)
    risks = dynamics.scale * case.holdings * case.contract.exposure(case.times)[:, None]
    direction = risks if mixing is None else risks @ mixing
    direction = direction / (np.sqrt(np.vdot(direction, direction)) + 1e-300)
    slopes = (dynamics.scale * (direction if mixing is None else direction @ mixing)).cumsum(0)
    return direction, slopes[case.rows[1:] - 1]


class LeadingFactor:
    def __init__(self, case: PricingCase) -> None:
        self._case, self._rows = case, case.rows[1:]
        self._direction, self._slopes = _direction(case)
        contract = case.contract
        self._weights = contract.level.weights / (contract.count if isinstance(contract, AsianContract) else 1)
        forwards = case.market.spots * np.exp(case.dynamics.carry.cumsum(0)[self._rows - 1])
        self._mean = float(forwards.sum(0) @ self._weights)
        self.width = 1 if isinstance(contract, BarrierContract) else 2
        self.cost = 15 + self._slopes.size * (1.2 if isinstance(contract, BarrierContract) else 4.0)

    def rows(self, paths: Paths) -> list[Row]:
        """The discounted payoff's mean along the line through each path; for a sum, its own mean there is a control."""
        case, contract = self._case, self._case.contract
        position, values, sums = np.zeros((3, paths.spots.shape[2]))
        _project(paths.shocks.draws, self._direction, position)
        if isinstance(contract, BarrierContract):
            terms = contract.sign, contract.strike, contract.side, contract.barrier, contract.knock_in, contract.rebate
            levels = contract.level.along(paths.spots, case.rows)[1:]
            _along_barrier(levels, self._slopes[:, 0].copy(), position, contract.watched, *terms, values)
            return [case.discounted_notional * values]
        assert isinstance(contract, Struck | AsianContract) and contract.strike is not None
        strike = contract.strike - (contract.past_total / contract.count if isinstance(contract, AsianContract) else 0)
        option = contract.sign, strike, isinstance(contract, DigitalContract)
        _along_sum(paths.spots, self._rows, self._weights, self._slopes, position, *option, values, sums)
        return [case.discounted_notional * values, sums - self._mean]


@kernel
def _project(draws: Cube, direction: Grid, out: Row) -> None:
    for step in range(direction.shape[0]):
        for factor in range(direction.shape[1]):
            draw, weight = draws[step, factor], direction[step, factor]
            for path in range(out.size):
                out[path] += weight * draw[path]


@kernel
def _along_sum(
    spots: Cube,
    rows: Indices,
    weights: Row,
    slopes: Grid,
    position: Row,
    sign: int,
    strike: float,
    digital: bool,
    out: Row,
    sums: Row,
) -> None:
    """An option on Σ weight·spot. `sums` gets the sum's own mean along the line.

    Newton's method finds where the sum meets the strike, from the sum's log, which is convex.
    """
    paths = out.size
    root, total, rise = position.copy(), np.empty(paths), np.empty(paths)
    for iteration in range(50 if strike > 0 else 0):
        for path in range(paths):
            total[path] = rise[path] = 1e-300
        for date in range(rows.size):
            for asset in range(weights.size):
                spot, weight, slope = spots[rows[date], asset], weights[asset], slopes[date, asset]
                if iteration == 0:
                    for path in range(paths):
                        total[path] += weight * spot[path]
                        rise[path] += weight * slope * spot[path]
                else:
                    for path in range(paths):
                        term = weight * spot[path] * exp(slope * (root[path] - position[path]))
                        total[path] += term
                        rise[path] += slope * term
        moving = 0
        for path in range(paths):
            better = min(max(root[path] - log(total[path] / strike) * total[path] / rise[path], -_FAR), _FAR)
            # The error left is about the step's square, and an option's value is off by only that error's square.
            moving += abs(better - root[path]) > (1e-4 if digital else 1e-2)
            root[path] = better
        if moving == 0:
            break
    for path in range(paths):
        root[path] = root[path] if strike > 0 else -10 * _FAR
        out[path] = normal_cdf(-sign * root[path]) * (1.0 if digital else -sign * strike)
    paid = 0.0 if digital else sign
    for date in range(rows.size):
        for asset in range(weights.size):
            spot, weight, slope = spots[rows[date], asset], weights[asset], slopes[date, asset]
            for path in range(paths):
                forward = weight * spot[path] * exp(slope * (0.5 * slope - position[path]))
                sums[path] += forward
                out[path] += paid * forward * normal_cdf(sign * (slope - root[path]))


@inline
def _chance(low: float, high: float) -> float:
    """Of a normal between two bounds, taken in the nearer tail so that small chances keep their digits."""
    flip = -1.0 if low > 0 else 1.0
    return max(flip * (normal_cdf(flip * high) - normal_cdf(flip * low)), 0.0)


@kernel
def _along_barrier(
    levels: Grid,
    slopes: Row,
    position: Row,
    watched: int,
    sign: int,
    strike: float,
    side: int,
    barrier: float,
    knock_in: bool,
    rebate: float,
    out: Row,
) -> None:
    """Each date's level meets the barrier at one point of the line, and the nearest of them decides."""
    edge, reciprocal = np.full(out.size, np.inf), 1 / barrier
    for date in range(watched):
        level, inverse = levels[date], -side / slopes[date]
        for path in range(out.size):
            edge[path] = min(edge[path], inverse * rough_log(level[path] * reciprocal))
    final, slope = levels[-1], slopes[-1]
    lives_above, per_strike, per_slope = (side > 0) == knock_in, 1 / strike, 1 / slope
    for path in range(out.size):
        touch = position[path] + side * edge[path]
        # Reckoned as the edge is, so that a strike at the barrier leaves no sliver between the two.
        pays = position[path] - per_slope * rough_log(final[path] * per_strike)
        low = max(touch if lives_above else -np.inf, pays if sign > 0 else -np.inf)
        high = min(np.inf if lives_above else touch, np.inf if sign > 0 else pays)
        forward = final[path] * exp(slope * (0.5 * slope - position[path]))
        out[path] = sign * (forward * _chance(low - slope, high - slope) - strike * _chance(low, high))
    for path in range(out.size if rebate else 0):
        touch = position[path] + side * edge[path]
        out[path] += rebate * normal_cdf(touch if lives_above else -touch)
