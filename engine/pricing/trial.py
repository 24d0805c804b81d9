"""A rough price on draws that trades with other terms share, so that their differences have little noise."""

from dataclasses import dataclass, replace

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.numerics.arrays import Grid
from requote.engine.numerics.rounds import Program
from requote.engine.pricing.policies import policy_rows
from requote.engine.pricing.simulation import Simulation
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.plan import Plan
from requote.engine.statistics.run import Run

_SAMPLES, _SAMPLES_UNDER_A_POLICY = 2048, 4096
"""At an effort of 1. A policy's fit costs more than they do."""


@dataclass(frozen=True)
class Trial:
    """It has no controls, and no allowance for any bias."""

    means: Grid
    """(replicate, figure): the price, and then the outputs of `Details`."""
    error: float
    """Of the price."""
    paths: int = 0

    @classmethod
    def exactly(cls, price: float) -> "Trial":
        return cls(np.array([[price]]), 0.0)

    @property
    def price(self) -> float:
        return float(self.means[:, 0].mean())


def simulated_trial(case: PricingCase, plan: Plan, seed: int, effort: int) -> Program[Trial]:
    """`effort` multiplies its samples."""
    plan = replace(plan, sampler="sobol", moment_matching="none", controls=())
    run = Run(Simulation(case, plan, stream(seed, "trial")))
    yield from run.grow(effort * (_SAMPLES_UNDER_A_POLICY if case.policy else _SAMPLES))
    means = run.replicate_means()[:, [0, *run.experiment.detail_places]]
    if case.policy:
        decision = case.policy.decide(policy_rows(run), 0.0)
        means[:, 0] = decision.value + (0.0 if decision.exercised else means[:, 0] - means[:, 0].mean())
    return Trial(means, run.fit().std_error, run.paths)
