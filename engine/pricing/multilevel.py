"""Two levels (Giles, 2008): every path watches a few of a barrier's dates, and some make up the difference.

The mean is that of the fine grid, so anchors, Greeks and the allowance for bias need not know.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

from requote.engine.anchors.control import AnchorControl
from requote.engine.cases.case import PricingCase
from requote.engine.cases.probe import Difference
from requote.engine.greeks.sensitivities import Wanted
from requote.engine.numerics.arrays import TINY, Grid
from requote.engine.numerics.rounds import Program
from requote.engine.pricing.simulation import Simulation
from requote.engine.sampling.base import Block
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.plan import Plan
from requote.engine.statistics.run import FIRST_SAMPLES, Run, Tolerance

_FINE_SHARE = 1 / 8
"""Of the paths, that take the fine grid. The best share is near this wherever two levels pay."""
_UNTHINNED_WORK = 0.05
"""About the share of a path's work that is not in its steps."""
_WORTH_TWO_LEVELS, _BEARABLE = 1.0, 1.5
"""Variance times work, over one level's: the most for a figure with a target, and for any other Greek. A trial leaves
out what Sobol points gain by fewer dates. On daily notes a wrong yes cost a fifth more, and a wrong no four times."""
_LONG_ROUNDS = 8
"""A run with fewer first rounds' work to do doesn't repay a trial of sparse dates."""


def simulation_of(case: PricingCase, plan: Plan, key: int, control: AnchorControl | None, wanted: Wanted) -> Simulation:
    """The difference from an anchor's other market has too little variance for the grids' difference to be added."""
    two_levels = plan.multilevel and case.sparse and (control is None or control.case is case)
    return (TwoLevels if two_levels else Simulation)(case, plan, key, control, wanted)


def gains_by_sparse_dates(run: Run[Simulation], tolerances: Mapping[int, Tolerance]) -> Program[bool]:
    """Whether most paths should skip most of the dates that only watch a barrier. A short trial tells."""
    own = run.experiment
    if own.control or own.plan.multilevel or own.source.batched:
        return False
    if run.projected(tolerances) < _LONG_ROUNDS * run.samples or not own.case.sparse:
        return False
    trial = Run(Levels(own.case, own.case.sparse, Plan(), stream(own.key, "sparse"), None, own.wanted), essential=False)
    if not trial.experiment.alike:
        return False
    yield from trial.grow(min(run.samples, FIRST_SAMPLES))
    if not trial.samples:
        return False
    coarse = own.case.sparse.times.size / own.case.times.size + _UNTHINNED_WORK

    def cost(output: int) -> float:
        """Variance times work, over the run's own."""
        variance, added = (each.fit(output).unaided_variance * each.samples for each in (run, trial))
        return (1 + added / _FINE_SHARE / (variance + TINY)) * (coarse + _FINE_SHARE * (1 + coarse))

    binding = max(cost(output) for output, tolerance in tolerances.items() if not tolerance.advisory)
    greeks = max((cost(output) for outputs in own.places.values() for output in outputs), default=0.0)
    return binding <= _WORTH_TWO_LEVELS and greeks <= _BEARABLE


class Levels(Difference):
    """Of one quote's simulations in two cases. The coarser takes the finer's draws and paths."""

    def __init__(
        self,
        fine: PricingCase,
        coarse: PricingCase,
        plan: Plan,
        key: int,
        control: AnchorControl | None,
        wanted: Wanted,
    ) -> None:
        self._leader = Simulation(fine, plan, key, control, wanted)
        beside = control and replace(control, case=coarse)
        self._follower = Simulation(coarse, plan, key, beside, wanted, self._leader)
        super().__init__(self._leader, self._follower)
        self.alike = self._leader.checks == self._follower.checks
        """Whether the two have the same outputs, which depends on their Greeks' estimators."""

    def _both(self, block: Block) -> tuple[Grid, Grid]:
        draws = self.source.draws(block)
        fine, paths = self._leader.rows(block, draws)
        return fine, self._follower.rows(block, draws, paths)[0]


class TwoLevels(Simulation):
    """It has the outputs of the fine grid's simulation, and the draws of the coarser one's."""

    def __init__(self, case: PricingCase, plan: Plan, key: int, control: AnchorControl | None, wanted: Wanted) -> None:
        super().__init__(case, plan, key, control, wanted)
        coarse = case.sparse
        assert coarse is not None
        plain = replace(plan, sampler="pseudo", construction="incremental", antithetic=False)
        self._difference = Levels(case, coarse, plain, stream(key, "fine"), control, wanted)
        self._bulk = Simulation(coarse, plan, key, control and replace(control, case=coarse), wanted)
        self.source, self.widening = self._bulk.source, 2 * self._bulk.widening
        self.cost = self.cold_cost = self._bulk.cost + _FINE_SHARE * self._difference.cost
        self.outputs = [replace(output, outlier=output.outlier / _FINE_SHARE) for output in self.outputs]

    def sample(self, block: Block) -> Grid:
        """The first points of each replicate carry the difference for all of them."""
        rows, count = self._bulk.sample(block), math.ceil(_FINE_SHARE * block.count)
        excess = self._difference.sample(block._replace(count=count)).reshape(len(rows), block.replicates, count)
        points = rows.reshape(len(rows), self.source.pairing, block.replicates, block.count)
        points[:, 0, :, :count] -= self.source.pairing * block.count / count * excess
        return rows
