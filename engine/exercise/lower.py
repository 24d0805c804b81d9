"""The value of following a policy, on paths that played no part in choosing it: a lower bound."""

from dataclasses import replace
from functools import partial

import numpy as np

from engine.exercise.bumps import Markets, Start
from engine.exercise.case import ExerciseCase
from engine.exercise.dates import Dates
from engine.exercise.policy import Policy, walk
from engine.numerics.arrays import Cube, Grid
from engine.sampling.base import Block
from engine.sampling.source import Source
from engine.spec.plan import Plan
from engine.statistics.tally import Output
from engine.variance.valuation import payoff_scale

PRICE, LEFTOVER, FINE = range(3)
"""The first outputs: the value of not exercising today, extrapolated; what extrapolation leaves; and from `FINE` on,
the value on each grid."""

GREEK_OUTPUTS = 5
"""A Greek; its bump's two biases; what extrapolation leaves of it; and its change if the policy is a little off."""

_RARE = 0.003
_LONGEST_BLOCK_NANOSECONDS = 5e7


def by_output(by_grid: Grid, dates: Dates) -> Grid:
    """(grid, …) to (output, …)."""
    weights = np.vstack([dates.extrapolation, dates.leftover, np.eye(dates.grids)])
    return np.tensordot(weights, by_grid[: dates.grids], 1)


def value_output(case: ExerciseCase, controls: int) -> Output:
    largest = float(case.discounts.max() / case.discounts[0]) / case.pricing.discounted_size * case.pricing.trade.size
    return Output(controls=controls, scale=largest * payoff_scale(case.pricing))


class Following:
    """Its outputs are those of `by_output`; then `step_bias`; then, from `first_greek` on, those of each bump."""

    lower = upper = FINE

    def __init__(self, policy: Policy, plan: Plan, key: int, markets: Markets, doubt: float, paired: bool) -> None:
        """`doubt` is as in `walk`. If the model's steps are `paired`, it is also followed on steps twice as long."""
        case = policy.regressors.case
        pricing = case.pricing
        self._policy, self._markets, self._controls = policy, markets, plan.controls
        self._doubt = doubt if markets.bumps else 0.0
        self._doubled = Start(case.with_double_steps(), case.today) if paired else None
        self.source = Source(
            plan, key, pricing.dynamics.lengths, pricing.factors, pricing.dynamics.loadings(pricing.holdings)
        )
        output, self._premium = value_output(case, len(plan.controls)), False
        if "european" in plan.controls and (european := _european_today(markets.starts[0])) < _RARE * output.scale:
            # So few paths may pay that no coefficient can be fitted. With 1, they need only find the premium.
            output, self._premium = replace(output, plateaus=(european, european), scale=output.scale / 2), True
        self.step_bias = FINE + case.dates.grids
        self.first_greek = self.step_bias + 1
        self.outputs = [output, Output(controls=output.controls), *[output] * case.dates.grids]
        self.outputs += [Output()] * (1 + GREEK_OUTPUTS * len(markets.bumps))
        walks = self.source.pairing * (len(markets.starts) + paired)
        self.cost = self.source.cost + walks * policy.cost * case.dates.last
        # Each date costs some calls however few the paths, so blocks are as long as memory and patience allow.
        room = 2**21 / (self.source.dimensions * self.source.pairing)
        self.block = int(min(max(_LONGEST_BLOCK_NANOSECONDS / self.cost, 64), room, 2048))

    def sample(self, block: Block) -> Grid:
        draws, dates = self.source.draws(block), self._policy.dates
        today = self._rows(self._markets.starts[0], draws)
        bumped = [_controlled(self._rows(start, draws)) for start in self._markets.starts[1:]]
        values = np.array([_controlled(today), *bumped])
        step_bias = np.zeros(draws.shape[2])
        if self._doubled:
            doubled = self._rows(self._doubled, (draws[::2] + draws[1::2]) / np.sqrt(2))
            step_bias = _controlled(doubled)[0] - values[0, 0]
        outputs = by_output(today, dates)
        if self._premium:
            outputs[:, 0] -= outputs[:, 1]
        return np.vstack([outputs.reshape(-1, draws.shape[2]), step_bias, self._greeks(values)])

    def _greeks(self, values: Cube) -> Grid:
        """From the values (start, grid, path), whose last grid is the policy in doubt."""
        dates, weights = self._policy.dates, self._markets.weights
        by_grid = values[:, : dates.grids]
        checks = np.stack([dates.leftover @ by_grid, values[:, -1] - values[:, 0]], axis=1)
        rows = [weights @ (dates.extrapolation @ by_grid), np.tensordot(weights[:, 0], checks, 1)]
        return np.concatenate(rows, axis=1).reshape(-1, values.shape[2])

    def _rows(self, start: Start, draws: Cube) -> Cube:
        """(grid, row, path): the payoffs, then the controls."""
        case, state = start.case, np.repeat(start.state[:, None], draws.shape[2], axis=1)
        cash = walk(case, self._policy, 0, state, partial(case.part, draws), self._doubt)
        rows = [cash.payoffs]
        if "european" in self._controls:
            rows.append(cash.europeans - _european_today(start))
        if "delta_hedge" in self._controls:
            rows.append(cash.hedges)
        return np.stack(rows, axis=1)


def _controlled(rows: Cube) -> Grid:
    """(grid, path): the payoffs less the controls."""
    values: Grid = rows[:, 0] - rows[:, 1:].sum(axis=1)
    return values


def _european_today(start: Start) -> float:
    assert start.case.european is not None
    return float(start.case.discounts[0] * start.case.european.values(0, start.state[:, None].copy())[0])
