"""The value of following a policy, on paths that played no part in choosing it: a lower bound."""

from dataclasses import replace
from functools import partial

import numpy as np

from requote.engine.exercise.bumps import Bump, Markets, Start
from requote.engine.exercise.case import ExerciseCase
from requote.engine.exercise.dates import Dates
from requote.engine.exercise.expiries import ExpiryVegas
from requote.engine.exercise.policy import CALL_NANOSECONDS, Policy, walk
from requote.engine.numerics.arrays import Cube, Grid
from requote.engine.sampling.base import Block
from requote.engine.sampling.construction import Emphasis
from requote.engine.sampling.source import Source
from requote.engine.spec.plan import Plan
from requote.engine.statistics.tally import Output
from requote.engine.variance.valuation import JUMP_TAILS, payoff_scale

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


def _jumps_within(case: ExerciseCase, bump: Bump) -> tuple[tuple[float, float], ...]:
    """The chance and the effect of a jump in theta's bump that goes a deviation or more towards exercise.

    A run with none keeps the hedge's drift for it.
    """
    jumps, width = case.pricing.dynamics.jumps, 2 * bump.size
    if bump.greek != "theta" or not jumps:
        return ()
    shares = np.minimum(np.hypot(jumps.mean, jumps.volatility) / case.pricing.total_volatility, 1.0)
    chances, effects = JUMP_TAILS[1] * jumps.intensity * width, value_output(case, 0).scale * shares / width
    return tuple(zip(chances.tolist(), effects.tolist(), strict=True))


class Following:
    """Its outputs are those of `by_output`; then `step_bias`; then, from `first_greek` on, those of each bump."""

    widening = 1

    lower = upper = FINE

    def __init__(self, policy: Policy, plan: Plan, key: int, markets: Markets, doubt: float, paired: bool) -> None:
        """`doubt` is as in `walk`. If the model's steps are `paired`, it is also followed on steps twice as long."""
        case = policy.regressors.case
        pricing = case.pricing
        self._policy, self._markets, self._controls = policy, markets, plan.controls
        self._doubt = doubt if markets.bumps else 0.0
        self._expiries = ExpiryVegas(case, markets.bumps, "european" in plan.controls)
        self._doubled = Start(case.with_double_steps(), case.today) if paired else None
        self.source = Source(
            plan, key, pricing.dynamics.lengths, pricing.factors, Emphasis(pricing.dynamics.loadings(pricing.holdings))
        )
        output, self._premium = value_output(case, len(plan.controls)), False
        if "european" in plan.controls and (european := case.european_today(case.today)) < _RARE * output.scale:
            # So few paths may pay that no coefficient can be fitted. With 1, they need only find the premium.
            output, self._premium = replace(output, plateaus=(european, european), scale=output.scale / 2), True
        self.step_bias = FINE + case.dates.grids
        self.first_greek = self.step_bias + 1
        self.outputs = [output, Output(controls=output.controls), *[output] * case.dates.grids]
        self.outputs.append(Output())
        for bump in markets.bumps:
            self.outputs += [Output(rare=_jumps_within(case, bump)), *[Output()] * (GREEK_OUTPUTS - 1)]
        walks = self.source.pairing * (len(markets.starts) + paired)
        self.cost = self.source.cost + walks * policy.cost * case.dates.last + self.source.pairing * self._expiries.cost
        # Each date costs some calls however few the paths, so blocks are as long as memory and patience allow.
        room = 2**21 / (self.source.dimensions * self.source.pairing)
        self.block = int(min(max(_LONGEST_BLOCK_NANOSECONDS / self.cost, 64), room, 2048))
        self.whole_cost = self.cost + (len(markets.starts) + paired) * case.dates.last * CALL_NANOSECONDS / self.block
        """With a sample's share of those calls."""

    def sample(self, block: Block) -> Grid:
        draws, dates = self.source.draws(block), self._policy.dates
        stops = np.zeros((dates.grids + 1, draws.shape[2])) if self._expiries.places else None
        today = self._rows(self._markets.starts[0], draws, stops)
        bumped = [_controlled(self._rows(start, draws)) for start in self._markets.starts[1:]]
        values = np.array([_controlled(today), *bumped])
        step_bias = np.zeros(draws.shape[2])
        if self._doubled:
            doubled = self._rows(self._doubled, (draws[::2] + draws[1::2]) / np.sqrt(2))
            step_bias = _controlled(doubled)[0] - values[0, 0]
        outputs = by_output(today, dates)
        if self._premium:
            outputs[:, 0] -= outputs[:, 1]
        return np.vstack([outputs.reshape(-1, draws.shape[2]), step_bias, self._greeks(values, draws, stops)])

    def _greeks(self, values: Cube, draws: Cube, stops: Grid | None) -> Grid:
        """From the values (start, grid, path), whose last grid is the policy in doubt."""
        dates, weights = self._policy.dates, self._markets.weights
        greeks = np.tensordot(weights[:, 0], values, 1)
        if stops is not None:
            greeks[self._expiries.places] = self._expiries.rows(draws, stops.astype(np.int64))
        by_grid = greeks[:, : dates.grids]
        biases = np.swapaxes(weights[:, 1:] @ (dates.extrapolation @ values[:, : dates.grids]), 0, 1)
        rows = [dates.extrapolation @ by_grid, *biases, dates.leftover @ by_grid, greeks[:, -1] - greeks[:, 0]]
        return np.stack(rows, axis=1).reshape(-1, values.shape[2])

    def _rows(self, start: Start, draws: Cube, stops: Grid | None = None) -> Cube:
        """(grid, row, path): the payoffs, then the controls."""
        case, state = start.case, np.repeat(start.state[:, None], draws.shape[2], axis=1)
        cash = walk(case, self._policy.suited_to(case), 0, state, partial(case.part, draws), self._doubt, stops)
        rows = [cash.payoffs]
        if "european" in self._controls:
            rows.append(cash.europeans - case.european_today(start.state))
        if "delta_hedge" in self._controls:
            rows.append(cash.hedges)
        return np.stack(rows, axis=1)


def _controlled(rows: Cube) -> Grid:
    """(grid, path): the payoffs less the controls."""
    values: Grid = rows[:, 0] - rows[:, 1:].sum(axis=1)
    return values
