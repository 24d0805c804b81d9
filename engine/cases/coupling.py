"""How cases with different clocks or grids share draws.

Draws are made for the steps between all the times of any. A case's normal for one of its steps is the sum of those
inside it, weighted to unit variance, so each case keeps its own law whatever the others' grids are.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.numerics.arrays import Cube, Row
from requote.engine.numerics.bridges import merge_steps
from requote.engine.sampling.construction import Emphasis
from requote.engine.spec.times import SAME_TIME, merge_times

_MOST_DECISIVE = 12


class Coupling:
    """The steps that some cases' draws are made for."""

    def __init__(self, cases: Sequence[PricingCase], mirrored: bool) -> None:
        """`mirrored` gives the time between two quotes draws of its own. Otherwise the cases are aligned: the step
        that ends at one contract date has one draw, however long it is in each."""
        nows = [case.market.now for case in cases]
        times = reduce(merge_times, (case.times for case in cases))
        if mirrored and max(nows) - min(nows) > SAME_TIME:
            times = merge_times(times, np.array([max(nows)]))
        self._times = times
        self.lengths: Row = np.diff(times, prepend=min(nows))
        self._views = []
        for case in cases:
            ends = np.searchsorted(times, case.times - SAME_TIME)
            first = min(int(np.searchsorted(times, case.market.now + SAME_TIME / 2)), ends[0])
            steps = slice(first, ends[-1] + 1)
            self._views.append((steps, np.diff(times[steps], prepend=case.market.now), ends - first))

    def emphasis(self, case: PricingCase, loadings: Row) -> Emphasis:
        """For one of the cases. Where what it pays jumps, each of its first payments may be the last."""
        contract, decisive = case.contract, np.empty(0, np.int64)
        if contract.discontinuous:
            dates = np.searchsorted(contract.times, np.add(contract.payments[:-1], SAME_TIME))
            times = contract.times[np.unique(dates[dates > 0]) - 1][:_MOST_DECISIVE]
            decisive = np.searchsorted(self._times, times - SAME_TIME)
        return Emphasis(loadings, bool(decisive.size) and not contract.level.linear, tuple(decisive.tolist()))

    def draws_for(self, case: int, draws: Cube) -> Cube:
        steps, lengths, ends = self._views[case]
        return draws[steps] if lengths.size == ends.size else merge_steps(draws[steps], lengths, ends)
