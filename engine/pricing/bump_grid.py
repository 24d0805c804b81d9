"""Runs at points about one market, all on the same draws, and the expansion that they give."""

import math
from dataclasses import replace

import numpy as np

from requote.engine.anchors import expansion
from requote.engine.anchors.anchor import Anchor
from requote.engine.anchors.expansion import REACH, Expansion
from requote.engine.cases.case import PricingCase
from requote.engine.greeks.risks import Axis
from requote.engine.greeks.scales import Scales
from requote.engine.numerics.arrays import TINY, Grid, Row
from requote.engine.numerics.rounds import Program
from requote.engine.pricing.simulation import Simulation
from requote.engine.pricing.task import Task
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.plan import Plan
from requote.engine.statistics.run import REPLICATES, Run

FEWEST_SAMPLES = 16 * REPLICATES
WIDE, NARROW = 0.4, 0.1
"""A step in scales. The wider it is, the less noise is left of samples that jump, and the more bias."""
_MARGIN = 0.9
"""Of the room to a barrier, a date or a variance of zero, that the outermost points may take."""


def bump_plan(plan: Plan, case: PricingCase) -> Plan:
    """A quote's, with replicates to give the errors, and without the controls, which a difference does better."""
    construction = plan.construction if plan.sampler == "sobol" else case.contract.construction
    return replace(plan, sampler="sobol", construction=construction, antithetic=False, controls=())


def centre_of(task: Task, anchor: Anchor, seed: int) -> Simulation:
    """Today's market, on the anchor's grid and with its plan."""
    assert anchor.plan
    key = stream(seed, "survey", anchor.stream)
    return Simulation(task.on_grid(anchor.steps_per_year), bump_plan(anchor.plan, task.case), key, None, task.wanted())


class BumpGrid:
    """About the case of one simulation, with its plan and its draws."""

    def __init__(self, centre: Simulation, width: float) -> None:
        self._centre, self._scales, self._width = centre, Scales(centre.case), width

    def stretch(self, move: Row) -> float:
        """How many times a move of the risk factors makes one step along it."""
        factors, scales = self._centre.case.risk_factors, self._scales
        moves = {Axis(kind): factors.largest(move, kind) for kind in ("spot", "volatility", "rate", "time")}
        distances, most = [], np.inf
        for axis, by in moves.items():
            if np.any(by):
                on_spots = axis.kind == "spot"
                distances.append(scales.distance(by) if on_spots else float(np.linalg.norm(by / scales.of(axis))))
                shares = np.abs(by) / np.maximum(np.minimum(*scales.room(axis)), TINY)
                # In a sum, the spots use up the room to a barrier together.
                most = min(most, 1 / max(shares.sum() if on_spots else shares.max(), TINY))
        return min(self._width / float(np.linalg.norm(distances)), _MARGIN * most / REACH)

    def work(self, axes: int, samples: int) -> float:
        return (1 + expansion.count_points(axes)) * self._centre.work(samples)

    def affordable(self, axes: int, work: float) -> int:
        """About the samples at each point that take so much work, beside setting them up."""
        samples = max(work / (1 + expansion.count_points(axes)) / self._centre.cost, FEWEST_SAMPLES)
        unit = 2 ** (int(math.log2(samples)) - 2)
        return int(round(samples / unit) * unit)

    def run(self, axes: Grid, samples: int) -> Program[Expansion | None]:
        """`axes` are moves, and the expansion takes multiples of them. None without time or room."""
        steps = np.array([self.stretch(axis) for axis in axes])
        if not steps.min() > 0:
            return None
        means = []
        for point in (np.zeros(len(axes)), *expansion.points(len(axes))):
            run = Run(self._centre.beside(point * steps @ axes), essential=False)
            yield from run.grow(samples)
            if run.out_of_time:
                return None
            means.append(run.replicate_means()[:, run.experiment.figures])
        weights = expansion.weights(len(axes))
        replicates = np.einsum("tp,prf->rft", weights, np.array(means[1:]) - means[0])
        unseen = np.outer([run.fit(output).unseen_variance for output in run.experiment.figures], (weights**2).sum(1))
        variances = replicates.var(0, ddof=1) / (len(replicates) - 2) + unseen  # allowing for Student's t
        return Expansion.of(steps, self._width, run.fit().std_error, np.array([replicates.mean(0), np.sqrt(variances)]))
