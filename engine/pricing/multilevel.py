"""Two levels (Giles, 2008): every path watches a few of a barrier's dates, and some make up the difference.

The mean is that of the fine grid, so anchors, Greeks and the allowance for bias need not know.
"""

import math
from dataclasses import replace

from requote.engine.anchors.control import AnchorControl
from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.cases.probe import Difference
from requote.engine.greeks.wanted import Wanted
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
_WORTH_TWO_LEVELS = 1.0
"""The most that variance times work may be, over one level's. A trial leaves out what Sobol points gain by fewer dates.
On daily notes a wrong yes cost a fifth more, and a wrong no four times."""
_FINE_GREEKS = 0.5
"""Of those paths, that the Greeks take."""
_LONG_ROUNDS = 8
"""A run with fewer first rounds' work to do doesn't repay a trial of sparse dates."""


def simulation_of(case: PricingCase, plan: Plan, key: int, control: AnchorControl | None, wanted: Wanted) -> Simulation:
    """The difference from an anchor's other market has too little variance for the grids' difference to be added."""
    two_levels = plan.multilevel and case.sparse and (control is None or control.case is case)
    return (TwoLevels if two_levels else Simulation)(case, plan, key, control, wanted)


def gains_by_sparse_dates(run: Run[Simulation], tolerance: Tolerance, greeks: bool) -> Program[bool]:
    """Whether most paths should skip most of the dates that only watch a barrier. A short trial of the price tells."""
    own = run.experiment
    if own.control or own.plan.multilevel or own.source.batched:
        return False
    if not (greeks or run.projected({0: tolerance}) >= _LONG_ROUNDS * run.samples) or not own.case.sparse:
        return False
    trial = Run(_sparse_levels(own.case, Plan(), stream(own.key, "sparse"), None, own.wanted), essential=False)
    yield from trial.grow(min(run.samples, FIRST_SAMPLES))
    if not trial.samples:
        return False
    coarse = own.case.sparse.times.size / own.case.times.size + _UNTHINNED_WORK
    # What so short a trial allows for unseen paths would be many times its variance.
    variance, added = run.fit().unaided_variance * run.samples, trial.fit().deviation ** 2
    return (1 + added / _FINE_SHARE / (variance + TINY)) * (coarse + _FINE_SHARE * (1 + coarse)) <= _WORTH_TWO_LEVELS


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
        wanted = replace(wanted, rough=True)
        self._leader = Simulation(fine, plan, key, control, wanted)
        beside = control and replace(control, case=coarse)
        self._follower = Simulation(coarse, plan, key, beside, wanted, self._leader)
        super().__init__(self._leader, self._follower)
        self.simulations, self._lent = (self._leader, self._follower), dict[float, PathBlock]()
        if coarse.dynamics is fine.dynamics and not self._leader.settled.lightening.thinned:
            for each in self.simulations:
                each.sensitivities[0].lent = self._lent

    def _both(self, block: Block) -> tuple[Grid, Grid]:
        self._lent.clear()
        draws = self.source.draws(block)
        fine, paths = self._leader.rows(block, draws)
        return fine, self._follower.rows(block, draws, paths)[0]


def _sparse_levels(case: PricingCase, plan: Plan, key: int, control: AnchorControl | None, wanted: Wanted) -> Levels:
    """Both contracts read the fine grid's paths, so that the noise of their Greeks cancels too."""
    assert case.sparse
    return Levels(case, case.with_contract(case.sparse.contract), plan, key, control, wanted)


class TwoLevels(Simulation):
    """It has the outputs of the fine grid's simulation, and the draws of the coarser one's."""

    def __init__(self, case: PricingCase, plan: Plan, key: int, control: AnchorControl | None, wanted: Wanted) -> None:
        settled = wanted.settled(case)  # Their Greeks have the noise of both levels, and so bear coarse tables.
        lightening = settled.lightening._replace(coarse=wanted.may_coarsen and bool(wanted.greeks))
        super().__init__(case, plan, key, control, replace(settled, lightening=lightening))
        self.wanted, coarse = wanted, case.sparse
        assert coarse is not None
        plain = replace(plan, sampler="pseudo", construction="incremental", antithetic=False)
        shares = {group: _FINE_GREEKS * wanted.shares.get(group, 1.0) for group in self.group_costs if group}
        self._difference = _sparse_levels(
            case, plain, stream(key, "fine"), control, replace(self.settled, shares=shares)
        )
        self._bulk = Simulation(coarse, plan, key, control and replace(control, case=coarse), self.settled)
        self.source, self.widening = self._bulk.source, 2 * self._bulk.widening
        bulk, fine = self._bulk, self._difference.simulations
        self.cost = self.cold_cost = bulk.cost + _FINE_SHARE * (fine[0].cost + fine[1].price_cost)
        self.price_cost = bulk.price_cost + _FINE_SHARE * sum(each.price_cost for each in fine)
        self.group_costs = {
            group: cost + _FINE_SHARE * _FINE_GREEKS * fine[0].group_costs.get(group, 0.0)
            for group, cost in bulk.group_costs.items()
        }
        self.greeks_set_up = bulk.greeks_set_up + fine[0].greeks_set_up
        # The dates that are skipped may matter on so few paths that the fine grid's share meets none of them.
        greeks = {place for places in self.places.values() for place in places}
        for place in self.figures:
            share = _FINE_SHARE * (_FINE_GREEKS if place in greeks else 1.0)
            self.outputs[place] = replace(self.outputs[place], sparsity=1 / share)

    @property
    def bulk(self) -> Simulation:
        return self._bulk

    def sample(self, block: Block) -> Grid:
        """The first points of each replicate carry the difference for all of them."""
        rows, count = self._bulk.sample(block), math.ceil(_FINE_SHARE * block.count)
        excess = self._difference.sample(block._replace(count=count)).reshape(len(rows), block.replicates, count)
        points = rows.reshape(len(rows), self.source.pairing, block.replicates, block.count)
        points[:, 0, :, :count] -= self.source.pairing * block.count / count * excess
        return rows
