"""A simulation of a payoff under an exercise policy: it takes the policy's control, and allows for its biases."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from requote.engine.cases.case import CONTROL, VALUE, PathBlock, PolicyContract, PricingCase
from requote.engine.cases.grid_bias import GridRun
from requote.engine.cases.trade import Trade
from requote.engine.numerics.arrays import TINY, power_of_two
from requote.engine.numerics.rounds import Program
from requote.engine.sampling.base import Block
from requote.engine.spec.error_parts import ErrorParts
from requote.engine.spec.method import Greek
from requote.engine.spec.plan import Plan
from requote.engine.spec.results import Estimate, Notice
from requote.engine.statistics.run import FIRST_SAMPLES, Run, Tolerance
from requote.engine.statistics.tally import Output
from requote.engine.variance.valuation import Samples, Valuation, payoff_scale

_REPORTED_NOISE, DECISIVE_NOISE = 0.5, 2.0
"""Standard errors taken off a measured bias: few for the error bar, as noise may hide one, and more to act on it."""
CALLS_IN_SAMPLES, WIDER_BLOCKS = 1000, 4
"""A policy's calls at each date cost a block as much as so many samples, so its blocks are wider than usual."""
_ROOM = 0.9
"""Biases above this share of the target leave the paths too little of it."""
_RARE = 0.003
"""With a European value under this share of the payoff's scale, too few paths may pay to fit a coefficient."""
_LEAST_RATE = 0.002
"""The exercise boundary moves with the rate on the scale of the carry that waiting forgoes, down to this."""
_MOST_FOR_GREEKS = 32_768
"""The Greeks get the samples that cost about as much as the policy did, up to this many."""
_ROUNDED_DOWN = math.sqrt(2)
"""A cost that is so many times as high gives the power of two below those samples, in the place of the nearest."""


class PolicyValuation(Valuation):
    """The payoff is net of the policy's control. A plan with controls has the two apart, and fits a coefficient."""

    def __init__(self, case: PricingCase, plan: Plan, bumped: bool = False, finer: Any = None) -> None:
        super().__init__(case, replace(plan, controls=()), bumped, finer)
        assert case.policy
        self._policy, is_rare = case.policy, 0 < case.policy.european < _RARE * payoff_scale(case)
        self.controls = int(bool(plan.controls) and not is_rare)

    @cached_property
    def output(self) -> Output:
        """Its jumps are small and on many paths, so what a run may miss is an exercise that is rare."""
        scale, plateau = payoff_scale(self.case), 0.0 if self.controls else self._policy.european
        outlier = max(min(scale, self._policy.forgone) / 4, self.case.discounted_notional * self._policy.largest_jump)
        return Output(self.controls, plateaus=(plateau, 0.0), scale=scale, outlier=outlier)

    def samples(self, block: PathBlock, where: Block) -> Samples:
        value, control = block.real_payoffs(), block.followed[CONTROL]
        return Samples(value + control, [control]) if self.controls else Samples(value)


def samples_for_greeks(policy: PolicyContract, cost: float) -> int:
    """The price needs few paths, since the policy hedges it. `cost` is the Greeks', for one sample."""
    affordable = min(max(policy.fitting_work / (cost + TINY), FIRST_SAMPLES), _MOST_FOR_GREEKS)
    return power_of_two(affordable / math.sqrt(2))


def loss_in_greek(policy: PolicyContract, trade: Trade, greek: Greek, per_price: float) -> float:
    """The policy's loss changes over the same moves as the price does, and with the rate as the boundary does."""
    if greek in ("rho", "rho_by_pillar", "dividend"):
        per_price = max(per_price, 1 / rate_scale(policy, trade))
    return policy.loss * per_price


def rate_scale(policy: PolicyContract, trade: Trade) -> float:
    """The move of a rate over which the exercise boundary moves by much."""
    return max(2 * policy.forgone / (trade.size * trade.years), _LEAST_RATE)


def policy_rows(run: Run[Any]) -> list[Estimate]:
    """The means of a `PolicyContract`'s rows, in a `Simulation`'s run."""
    return [run.fit(place).estimate for place in run.experiment.policy_places]


def biases_of(policy: PolicyContract | None, rows: Sequence[Estimate], noise: float = _REPORTED_NOISE) -> ErrorParts:
    return ErrorParts(time_steps=policy.decide(rows, noise).dates_bias, policy=policy.loss) if policy else ErrorParts()


def is_too_biased(
    policy: PolicyContract, rows: Sequence[Estimate], tolerance: Tolerance, grid_bias: float = 0.0
) -> bool:
    target = tolerance.whole(rows[VALUE].value) or math.inf
    return math.hypot(grid_bias, biases_of(policy, rows, DECISIVE_NOISE).total) > _ROOM * target


def make_room(done: GridRun[Any], policy: PolicyContract, tolerance: Tolerance) -> Program[GridRun[Any]]:
    """Add paths until the error meets the tolerance with the policy's biases in it, unless they are too large.

    The Greeks get theirs first, of which a dear first round may have had too few.
    """
    run = done.run
    if done.converged and run.experiment.places and tolerance.paths is None:
        cost = _ROUNDED_DOWN * run.experiment.sensitivities[0].whole_cost
        if (samples := samples_for_greeks(policy, cost)) > run.samples:
            yield from run.grow(samples)
    while done.converged and not is_too_biased(policy, rows := policy_rows(run), tolerance, done.errors().bias):
        if math.hypot(done.errors().total, biases_of(policy, rows).total) <= (
            tolerance.whole(rows[VALUE].value) or math.inf
        ):
            break
        yield from run.grow(2 * run.samples)
        done = replace(done, converged=not run.out_of_time)
    return done


def bias_notice(biases: ErrorParts) -> Notice:
    size, cause = max((biases.time_steps, "the exercise grid"), (biases.policy, "the exercise policy"))
    message = (
        f"The target was not reached: the bias of {cause}, about {size:.2g}, is part of std_error, and more "
        "paths don't reduce it. Ask for a larger error, or leave method.steps_per_year out if you named it."
    )
    return Notice(code="not_converged", message=message)
