"""How two worlds with different clocks or grids share draws.

Draws are made for the steps between all the times of either. A world's normal for one of its steps is the sum of those
inside it, weighted to unit variance, so each world keeps its own law whatever the other's grid is.
"""

from collections.abc import Sequence

import numpy as np

from engine.arrays import Cube, Row
from engine.models.base import merge_steps
from engine.spec.times import SAME_TIME
from engine.case import PricingCase, merge_times


class Coupling:
    def __init__(self, cases: Sequence[PricingCase], mirrored: bool) -> None:
        """`mirrored` gives the time between the two quotes draws of its own. Otherwise the worlds are aligned: the step
        that ends at one contract date has one draw, however long it is in each."""
        nows = [case.market.now for case in cases]
        times = cases[0].times
        for case in cases[1:]:
            times = merge_times(times, case.times)
        if mirrored and max(nows) - min(nows) > SAME_TIME:
            times = merge_times(times, np.array([max(nows)]))
        self.lengths: Row = times - np.append(min(nows), times[:-1])
        self._views = [_View(case, times) for case in cases]

    def draws_for(self, case: int, draws: Cube) -> Cube:
        return self._views[case].of(draws)


class _View:
    def __init__(self, case: PricingCase, times: Row) -> None:
        ends = np.searchsorted(times, case.times - SAME_TIME)
        first = min(int(np.searchsorted(times, case.market.now + SAME_TIME / 2)), ends[0])
        self._steps = slice(first, ends[-1] + 1)
        self._ends = ends - first
        self._lengths = np.diff(times[self._steps], prepend=case.market.now)

    def of(self, draws: Cube) -> Cube:
        own = draws[self._steps]
        return own if len(own) == self._ends.size else merge_steps(own, self._lengths, self._ends)
