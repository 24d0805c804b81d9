"""Conditioning on everything but the one normal that moves the level most, which is integrated by formula.

Along that direction each spot is an exponential, so the option pays on an interval, with a value like Black's. The kink
or the jump of the payoff is gone from what is left, and low-discrepancy points converge much faster on it. This is also
known as pre-integration.
"""

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.models.base import GaussianSteps
from requote.engine.numerics.arrays import TINY, Cube, Grid, Indices, Row
from requote.engine.numerics.kernel import kernel
from requote.engine.numerics.vectormath import exp, log, normal_cdf
from requote.engine.products.lines import PathLines
from requote.engine.products.terms import Vanilla
from requote.engine.variance.base import Conditioner, Promise, Suggestions, is_terminal

_FAR = 38.0
"""Standard deviations beyond which nothing is left of a normal."""
_JUMPY = 1.2
"""With more than this many times the diffusion's variance in all, jumps matter more than the integrated normal."""


def _direction(case: PricingCase, steps: GaussianSteps) -> tuple[Grid, Grid]:
    """The unit vector (step, factor), and the slope of each observed log spot (date, asset) along it."""
    mixing = case.market.mixing
    risks = steps.scale * case.holdings * case.contract.exposure(case.times)[:, None]
    direction = risks if mixing is None else risks @ mixing
    direction = direction / (np.sqrt(np.vdot(direction, direction)) + TINY)
    slopes = (steps.scale * (direction if mixing is None else direction @ mixing)).cumsum(0)
    return direction, slopes[case.rows[1:] - 1]


class LeadingFactor(Conditioner):
    """The payoff's mean along the line through each path. For a sum, its own mean there is a control."""

    def __init__(self, case: PricingCase) -> None:
        super().__init__(case)
        contract, self._rows = case.contract, case.rows[1:]
        assert case.dynamics.gaussian
        self._direction, self._slopes = _direction(case, case.dynamics.gaussian)
        self._weights, option = contract.level.weights, contract.final_option
        if average := contract.average:
            self._weights = self._weights / average.count
            option = Vanilla(average.sign, (average.strike or 0.0) - average.past_total / average.count)
        assert option
        forwards = case.market.spots * np.exp(case.dynamics.carry.cumsum(0)[self._rows - 1])
        self._option, self._mean = option, float(forwards.sum(0) @ self._weights)
        self.width, self.kinked = 1 if contract.barrier else 2, contract.barrier is not None

    @staticmethod
    def refusal(case: PricingCase) -> str | None:
        contract, level, average, steps = (
            case.contract,
            case.contract.level,
            case.contract.average,
            case.dynamics.gaussian,
        )
        averaged = average and average.strike is not None and not average.geometric
        if not averaged and (not contract.final_option or contract.continuous):
            return "it needs a European, a digital, an arithmetic Asian with a fixed strike, or a discrete barrier"
        if contract.barrier and case.market.assets > 1:
            return "for a barrier it needs one asset"
        if not steps or case.dynamics.dividends.any():
            return "it needs black_scholes or merton, without cash dividends"
        if not level.linear or not level.positive or not _direction(case, steps)[1].min() > 1e-8:
            return "it needs a level that is a sum of assets, which all rise with it"
        return None

    @staticmethod
    def suggestions(case: PricingCase) -> Suggestions:
        steps = case.dynamics.gaussian
        jumpy = steps and case.dynamics.typical_variances.sum() > _JUMPY * steps.variances.sum()
        promise = Promise.INTEGRATES_PART if jumpy and case.contract.average else Promise.INTEGRATES
        return [(promise, {"conditioning": "leading_factor"})] if jumpy or not is_terminal(case) else []

    @property
    def cost(self) -> float:
        return 15 + self._slopes.size * (1.2 if self.case.contract.barrier else 4.0)

    def rows(self, block: PathBlock) -> list[Row]:
        option, discount, spots = self._option, self.case.discounted_notional, block.paths.spots
        position, (values, sums) = position_along(self._direction, block), np.zeros((2, spots.shape[2]))
        if self.case.contract.barrier:
            return [
                discount * self.case.contract.mean_flows(block.seen, PathLines(self._slopes[:, 0].copy(), position))[0]
            ]
        struck = option.sign, option.strike, option.digital
        _along_sum(spots, self._rows, self._weights, self._slopes, position, *struck, values, sums)
        return [discount * values, sums - self._mean]


def position_along(direction: Grid, block: PathBlock) -> Row:
    """Each path's normal along a unit vector (step, factor)."""
    position = np.zeros(block.draws.shape[2])
    _project(block.draws, direction, position)
    return position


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
            total[path] = rise[path] = TINY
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
