"""The dates at which something happens to an option that may be exercised early, and an American's exercise grids."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from engine.arrays import Indices, Row
from engine.products.bermudan import ExerciseContract
from engine.spec.times import SAME_TIME
from engine.trade import Trade
from engine.world import JUST_BEFORE, World, merge_times, time_grid

Flags = NDArray[np.bool_]

_LONGEST_LEG_DRAWS = 1024
"""Many paths take the steps between two dates at once, so a longer way is broken by dates of no other meaning."""

_SHORTEST = 4 * SAME_TIME
_POSITIONS: Row = np.linspace(0.0, 1.0, 4097)
_GRADED: Row = _POSITIONS**2 * (2 - _POSITIONS)
"""Shares of an American's life. Steps start short, since a spot near the boundary reaches it soon."""


@dataclass(frozen=True)
class Dates:
    """Date 0 is today, whose exercise is decided apart; each later one is an exercise time, fixing or dividend."""

    steps: Indices
    """The model's steps up to each date."""
    exercisable: Flags
    """(grid, date). A Bermudan has one grid; an American more, each with steps twice those of the one before."""
    fixing: Flags

    @property
    def last(self) -> int:
        return self.steps.size - 1

    @property
    def count(self) -> int:
        """Exercise dates on the finest grid."""
        return int(self.exercisable[0].sum())

    @property
    def grids(self) -> int:
        return len(self.exercisable)

    @property
    def extrapolation(self) -> Row:
        """The weights of the grids' values in which their shortfalls cancel (Richardson).

        A shortfall is in proportion to the step; with three grids, it also has a part in proportion to the step's root.
        """
        steps = 2.0 ** np.arange(self.grids)
        powers = steps ** np.array([0.0, 1.0, 0.5])[: self.grids, None]
        return np.linalg.solve(powers, np.eye(self.grids)[0])


def lay_out(trade: Trade, steps_per_year: int | None, count: int, graded: bool) -> tuple[World, Dates]:
    """The world to simulate. An American gets about `count` exercise dates, evenly spaced unless `graded`."""
    contract, market = trade.contract, trade.market
    assert isinstance(contract, ExerciseContract)
    paid = np.array([time for time, _, _ in market.dividends if time <= contract.payment + SAME_TIME])
    if contract.exercise is None:
        # A worst-of call or a best-of put is best exercised as two assets cross, which a grid misses by √step.
        ridged = contract.level.side * contract.sign < 0
        shares = _GRADED if graded else _POSITIONS
        grids = _american_grids(market.now, contract.payment, paid, count, shares, 3 if ridged else 2)
        times = grids[0]
    else:
        grids, times = [contract.exercise], merge_times(contract.times, paid)
    trade = replace(trade, contract=replace(contract, times=times))
    world = World(trade, time_grid(trade, steps_per_year))
    longest = max(_LONGEST_LEG_DRAWS // world.factors, 1)
    if np.diff(world.rows).max() > longest:
        times = np.union1d(world.times[world.rows[1:] - 1], world.times[longest - 1 :: longest])
        world = World(replace(trade, contract=replace(contract, times=times)), world.times)

    def among(chosen: Row | None) -> Flags:
        flags = np.zeros(1 + times.size, np.bool_)
        if chosen is not None:
            flags[1 + np.minimum(np.searchsorted(times, chosen - SAME_TIME), times.size - 1)] = True
        return flags

    return world, Dates(world.rows, np.array([among(grid) for grid in grids]), among(contract.fixings))


def _american_grids(now: float, expiry: float, paid: Row, count: int, shares: Row, grids: int) -> list[Row]:
    """All hold each dividend and the moment before it; between those, each has two steps to the next one's one."""
    fixed = merge_times(np.array([expiry]), paid)
    shared = merge_times(fixed, (paid - JUST_BEFORE)[paid - JUST_BEFORE > now + SAME_TIME])
    life, stride, stretches = expiry - now, 2 ** (grids - 1), []
    positions = np.interp((np.append(now, fixed) - now) / life, shares, _POSITIONS)
    for (start, end), (low, high) in zip(pairwise([now, *fixed]), pairwise(positions), strict=True):
        coarsest = max(round(count / stride * (high - low)), 1)
        while coarsest:
            times = now + life * np.interp(np.linspace(low, high, stride * coarsest + 1), _POSITIONS, shares)
            if np.diff(times[1:-1], prepend=start, append=end).min() > _SHORTEST:
                stretches.append(times)
                break
            coarsest //= 2
    return [
        np.sort(np.concatenate([shared, *(times[:: 2**grid][1:-1] for times in stretches)])) for grid in range(grids)
    ]
