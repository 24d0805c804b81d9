"""Two levels of time steps (Giles, 2008): every path on the thinned grid, and a few on both to make up the difference.

The mean is that of the fine grid, so anchors, Greeks and the allowance for bias need not know.
"""

import math
from dataclasses import replace

from engine.anchors.control import AnchorControl
from engine.cases.case import PricingCase
from engine.cases.grid_bias import FINE_SHARE, Difference
from engine.greeks.sensitivities import Wanted
from engine.numerics.arrays import Grid
from engine.pricing.simulation import Simulation
from engine.sampling.base import Block
from engine.sampling.splitmix import stream
from engine.spec.plan import Plan


def simulation_of(case: PricingCase, plan: Plan, key: int, control: AnchorControl | None, wanted: Wanted) -> Simulation:
    """The difference from an anchor's other market has too little variance for the grids' difference to be added."""
    two_levels = plan.multilevel and case.usual_step and (control is None or control.case is case)
    return (TwoLevels if two_levels else Simulation)(case, plan, key, control, wanted)


class TwoLevels(Simulation):
    """It has the outputs of the fine grid's simulation, and the draws of the thinned one's."""

    def __init__(self, case: PricingCase, plan: Plan, key: int, control: AnchorControl | None, wanted: Wanted) -> None:
        super().__init__(case, plan, key, control, wanted)
        thinned, fine_key = case.thinned(), stream(key, "fine")
        beside = control and replace(control, case=thinned)
        plain = replace(plan, sampler="pseudo", construction="incremental", antithetic=False)
        fine = Simulation(case, plain, fine_key, control, wanted)
        self._difference = Difference(fine, Simulation(thinned, plain, fine_key, beside, wanted, fine))
        self._bulk = Simulation(thinned, plan, key, beside, wanted)
        self.source, self.widening = self._bulk.source, 2 * self._bulk.widening
        self.cost = self.cold_cost = self._bulk.cost + FINE_SHARE * self._difference.cost
        self.outputs = [replace(output, outlier=output.outlier / FINE_SHARE) for output in self.outputs]

    def sample(self, block: Block) -> Grid:
        """The first points of each replicate carry the difference for all of them."""
        rows, count = self._bulk.sample(block), math.ceil(FINE_SHARE * block.count)
        excess = self._difference.sample(block._replace(count=count)).reshape(len(rows), block.replicates, count)
        points = rows.reshape(len(rows), self.source.pairing, block.replicates, block.count)
        points[:, 0, :, :count] -= self.source.pairing * block.count / count * excess
        return rows
