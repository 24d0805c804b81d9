"""A grid's bias, measured on two grids with the same draws.

It falls at least in proportion to the step. The difference from a grid with steps four times as long is then at least
three times that bias, and a few paths show it.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from requote.engine.cases.case import THINNING, PricingCase
from requote.engine.cases.grid import time_grid
from requote.engine.numerics.arrays import Grid
from requote.engine.numerics.rounds import Program
from requote.engine.products.coarsened import Coarsened
from requote.engine.sampling.base import Block
from requote.engine.spec.errors import InvalidRequest
from requote.engine.spec.method import MAX_STEPS_PER_YEAR
from requote.engine.statistics.run import Experiment, Run, Tolerance

ALLOWED = 0.5
"""The share of a target that bias may take. It leaves the paths three quarters of the variance."""
SUSPECT, CERTAIN = 2.0, 3.0
"""Standard errors from zero at which a bias is believed, and at which it is known well enough to act on."""
FIRST_SAMPLES = 512
STAGE = 16.0
"""No decision looks further ahead than this many times the work so far."""
_LEAST_SPENT = 0.1
"""Of the budget. The few paths on which two grids pay differently carry the variance, and a small probe has none."""
_OVERDRAFT = 4.0
"""The budgets that a probe may spend while its doubt alone would force a finer grid."""
_CORNER_ORDER = 2 / 3
"""What extrapolation leaves of a corner's bias falls as this power: π over the angle outside a square corner."""
_LEAST_THINNING = 1.9
"""Two grids that differ less say too little."""
_ROUNDING = 1e-11


class Difference:
    """What a coarser experiment gives beyond a finer one, on the same draws."""

    def __init__(self, fine: Experiment, coarse: Experiment) -> None:
        self._fine, self._coarse = fine, coarse
        self.source, self.cost, self.widening = fine.source, fine.cost + coarse.cost, fine.widening
        self.outputs = [
            replace(output, plateaus=(0.0, 0.0), rare=(), outlier=0.0, weighted=False) for output in fine.outputs
        ]

    def sample(self, block: Block) -> Grid:
        fine, coarse = self._both(block)
        rows = coarse - fine
        # A control that is the same on both grids leaves only rounding, on which no coefficient may be fitted.
        return np.where(np.abs(rows) > _ROUNDING * np.abs(fine).max(1, keepdims=True), rows, 0.0)

    def _both(self, block: Block) -> tuple[Grid, Grid]:
        return self._fine.sample(block), self._coarse.sample(block)


Pair = Callable[[PricingCase, PricingCase], Difference]
"""That of a finer and a coarser case, with the outputs of the run that they stand for."""


class Probe:
    """Measures the bias of one case's grid, and so bounds that of any finer one."""

    def __init__(self, case: PricingCase, pair: Pair, coarser: "Probe | None" = None) -> None:
        fine, coarse = _grids(case)
        self.run = Run(pair(fine, coarse), essential=False)
        self._gap, self._coarser = (bias_scale(coarse) - bias_scale(fine)) or math.inf, coarser
        self._measured = len(self.run.experiment.outputs) if fine.contract is case.contract else 1

    def bias(self, output: int, case: PricingCase) -> tuple[float, float]:
        """Its size on this case's grid, and the standard error of that."""
        if output >= self._measured:
            return 0.0, 0.0
        fit, share = self.run.fit(output), bias_scale(case) / self._gap
        return share * abs(fit.value), share * fit.std_error

    def finds_bias(self, output: int, case: PricingCase) -> bool:
        bias, error = self.bias(output, case)
        return bias > SUSPECT * error

    def bound(self, output: int, case: PricingCase) -> float:
        """The bias or its doubt, whichever is more. Doubt never counts beyond what a coarser grid's probe allows."""
        own = max(self.bias(output, case))
        if self._coarser is None or self.finds_bias(output, case):
            return own
        return min(own, self._coarser.bound(output, case))

    def sharpen(self, case: PricingCase, targets: Mapping[int, float], nanoseconds: float) -> Program[None]:
        """Run until each of these outputs' biases is known well enough for its target, or the budget is spent.

        Other work may have used up the time, but without the first round the price's error would not be whole.
        """
        run, budget = self.run, nanoseconds / self.run.experiment.cost
        if not run.samples:
            yield from run.insist(run.first_size(Tolerance(), FIRST_SAMPLES))
        while not run.out_of_time:
            wanted = max(run.samples, _LEAST_SPENT * budget)
            for output, target in targets.items():
                (bias, error), allowed = self.bias(output, case), ALLOWED * target
                most = budget * (_OVERDRAFT if self.bound(output, case) > allowed else 1.0)
                if enough := max(allowed / SUSPECT, bias / (2 * CERTAIN)):
                    wanted = max(wanted, min(run.samples * (error / enough) ** 2, most, max(budget, 2 * run.samples)))
            if wanted < 1.25 * run.samples:
                return
            yield from run.grow(64 * math.ceil(min(wanted, STAGE * run.samples) / 64))


def _grids(case: PricingCase) -> tuple[PricingCase, PricingCase]:
    """The finer and the coarser. Where the contract's own dates fill the grid, there is no coarser one for it.

    A smooth payoff then takes a finer grid. On one that jumps that would be too noisy, so it looks less often.
    """
    contract, fine = case.contract, case
    if (
        contract.discontinuous
        and not (contract.continuous or case.policy)
        and case.times.size < (THINNING - 1) * case.thinned_steps.size
    ):
        spans = np.floor((case.times[-1] - case.times) / (THINNING * (case.usual_step or math.inf)) + 1e-9)
        ends = np.flatnonzero(np.diff(spans, append=-1))
        if ends.size < case.thinned_steps.size:
            fine = PricingCase(replace(case.trade, contract=Coarsened.of(contract, case.times[ends])), case.times)
            return fine, PricingCase(fine.trade, case.times[np.union1d(ends, fine.event_steps)])
    while fine.times.size < _LEAST_THINNING * fine.thinned_steps.size and (found := finer(fine, 2)):
        fine = found[0]
    return fine, fine.thinned


def bias_scale(case: PricingCase) -> float:
    """What its bias is in proportion to: at first order, the step that a random moment is in."""
    lengths, order = case.dynamics.lengths, _CORNER_ORDER if case.has_corner else 1.0
    return float(lengths @ lengths**order / lengths.sum())


def finer(case: PricingCase, factor: float) -> tuple[PricingCase, int] | None:
    """The case with at least so many times the steps, and their number a year; None beyond the limits of size."""
    steps = min(math.ceil(factor * case.times.size / case.trade.years - 0.01), MAX_STEPS_PER_YEAR)
    try:
        found = PricingCase(case.trade, time_grid(case.trade, steps))
    except InvalidRequest:
        return None
    return (found, steps) if found.times.size > case.times.size else None
