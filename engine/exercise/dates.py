"""The dates at which something happens to an option that may be exercised early, and an American's exercise grids."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.cases.grid import JUST_BEFORE, time_grid
from requote.engine.cases.trade import Trade
from requote.engine.market.market import Market
from requote.engine.numerics.arrays import Flags, Grid, Indices, Row
from requote.engine.products.rights import EndableContract, ExerciseContract
from requote.engine.spec.times import SAME_TIME, merge_times

_LONGEST_LEG_DRAWS = 1024
"""Many paths take the steps between two dates at once, so a longer way is broken by dates of no other meaning."""

_FEW_TIMES, _FEWEST_HEDGES, _LONGEST_HEDGE = 48, 8, 0.25
"""A note or a script with more times than the first gets at least so many dates, about so many years apart."""

_SHORTEST = 4 * SAME_TIME
_POSITIONS: Row = np.linspace(0.0, 1.0, 4097)
_GRADED: Row = _POSITIONS**2 * (2 - _POSITIONS)
"""Shares of an American's time to exercise. Steps start short, since a spot near the boundary reaches it soon."""

_SHORTFALL_POWERS = (1.0, 0.5)
"""A grid's shortfall is in proportion to its step. Exercise as two assets cross adds a part in the step's root."""
_LEFTOVER_POWER = 1.5
"""The power of the step in what extrapolation leaves."""

_DRIFT_TIMES = 4.0
"""After this many times σ²/drift², the drift has carried a path two deviations, and it seldom comes back."""
_MOST_EARLY_DATES = 3.0
"""The most dates that go to that stretch, for each one that is spread over the whole life."""

_DATES_A_PILLAR = 4
"""Pillars take dates of their own, so a grid holds at most one for this many dates: those with the largest steps."""
_NO_STEP = 1e-9
"""A forward that steps by less, a year, differs only by rounding."""


@dataclass(frozen=True)
class Layout:
    """How finely to lay a trade out."""

    count: int
    """About how many exercise dates an American gets."""
    graded: bool
    """They are densest at first, not evenly spaced."""
    steps_per_year: int | None
    checked: bool = False
    """An American gets one more grid, which measures what extrapolation leaves."""


@dataclass(frozen=True)
class Dates:
    """Date 0 is today, whose exercise is decided apart; each later one is an exercise time, observation or dividend."""

    contract: ExerciseContract
    chosen: Indices
    """Those of the simulated contract's times that are dates. Any others are observed on the way."""
    exercisable: Flags
    """(grid, date). A Bermudan has one grid; an American more, each with steps twice those of the one before."""
    observed: Indices
    """The latest of the contract's own times at each date, or −1."""
    extrapolated: int
    """How many of the grids give the price."""
    first_fixed: float
    """The first time that stays put as `as_of` moves. An American's dates before it close up."""

    @property
    def last(self) -> int:
        return self.observed.size - 1

    @property
    def count(self) -> int:
        """Exercise dates on the finest grid."""
        return int(self.exercisable[0].sum())

    @property
    def grids(self) -> int:
        return len(self.exercisable)

    @cached_property
    def extrapolation(self) -> Row:
        """The weights of the grids' values in which their shortfalls cancel (Richardson)."""
        used = self.extrapolated
        powers = np.array([0.0, *_SHORTFALL_POWERS])[:used, None]
        weights = np.linalg.solve((2.0 ** np.arange(used)) ** powers, np.eye(used)[0])
        return np.append(weights, np.zeros(self.grids - used))

    @cached_property
    def leftover(self) -> Row:
        """The weights that give what extrapolation leaves, from its change when every step is twice as long."""
        if self.grids == self.extrapolated:
            return np.zeros(self.grids)
        weights: Row = (self.extrapolation - np.roll(self.extrapolation, 1)) / (2**_LEFTOVER_POWER - 1)
        return weights

    def rows(self, by_grid: Grid, doubt: Row, control: Row) -> Grid:
        """Those of a `PolicyContract`, from the values (grid, path)."""
        value = self.extrapolation @ by_grid
        return np.vstack([value, self.leftover @ by_grid, doubt, control, by_grid - value])


def lay_out(trade: Trade, layout: Layout) -> tuple[PricingCase, Dates]:
    """The case to simulate, and what happens on each of its dates."""
    contract, market = trade.contract, trade.market
    assert isinstance(contract, ExerciseContract)
    right = contract.exercise
    paid = np.array([time for time in market.ex_times if time <= contract.payments[-1] + SAME_TIME])
    if right.times is None:
        # A worst-of call or a best-of put is best exercised as two assets cross. So may any right on such a level be.
        extrapolated = (
            3 if contract.level.side * (right.option.sign if right.option else -contract.level.side) < 0 else 2
        )
        begin, expiry = max(right.start, market.now), contract.payments[-1]
        pillars = _stepping_pillars(market, begin, expiry, layout.count // _DATES_A_PILLAR)
        during = paid[paid > begin + SAME_TIME]
        ends = merge_times(merge_times(contract.times[contract.times > begin + SAME_TIME], during), pillars)
        ends = merge_times(np.array([expiry]), ends)
        fixed = merge_times(ends, (during - JUST_BEFORE)[during - JUST_BEFORE > begin + SAME_TIME])
        fixed = fixed if right.today else merge_times(fixed, np.array([begin]))
        grids = _american_grids(market, begin, ends, fixed, layout, extrapolated)
        events = merge_times(contract.times, paid)
        times, first_fixed = merge_times(grids[0], events), float(min(fixed[0], events[0]))
    else:
        extrapolated, grids, times, first_fixed = 1, [right.times], merge_times(contract.times, paid), -np.inf
    if isinstance(contract, EndableContract):
        pricing, chosen = PricingCase(trade, time_grid(trade, layout.steps_per_year)), _hedged_times(contract, market)
    else:
        pricing = _stepped(trade, times, layout)
        chosen = np.arange(pricing.contract.times.size)
    times = pricing.dynamics.nodes[date_rows(pricing, chosen)[1:]]
    exercisable = np.zeros((len(grids), 1 + times.size), np.bool_)
    for flags, grid in zip(exercisable, grids, strict=True):
        flags[1 + np.minimum(np.searchsorted(times, grid - SAME_TIME), times.size - 1)] = True
    observed = np.append(0, np.searchsorted(contract.times, times + SAME_TIME, "right")) - 1
    return pricing, Dates(contract, chosen, exercisable, observed, extrapolated, first_fixed)


def date_rows(pricing: PricingCase, chosen: Indices) -> Indices:
    """The rows of a case's paths that are dates: today's, those of its `chosen` times, and each cash dividend's."""
    paid = 1 + np.flatnonzero(pricing.dynamics.dividends.any(1))
    return np.union1d(np.append(0, pricing.own_rows[chosen]), paid)


def _hedged_times(contract: EndableContract, market: Market) -> Indices:
    """Its rights, its start and its end; and of its other times all, or enough for a hedge if they are many."""
    times, rights = contract.times, contract.exercise.times
    assert rights is not None
    if times.size <= max(_FEW_TIMES, 2 * rights.size):
        return np.arange(times.size)
    needed = np.searchsorted(times, [*rights, *times[: int(contract.rebased is not None)], times[-1]])
    longest = max(min(_LONGEST_HEDGE, (times[-1] - market.now) / _FEWEST_HEDGES), (times[-1] - market.now) / _FEW_TIMES)
    ends = np.append(market.now, times[np.unique(needed)])
    between = [np.linspace(start, end, round((end - start) / longest) + 1)[1:-1] for start, end in pairwise(ends)]
    return np.union1d(needed, np.searchsorted(times, np.concatenate(between)))


def drift_share(market: Market, expiry: float) -> float:
    """The share of the life in which chance can still outrun the drift: near 1, unless that is far above volatility.

    A spot that drifts away from the exercise boundary meets it within a time σ²/drift², or never.
    """
    end = np.array([expiry])
    variance, drift = float(market.variance(end).max()), float(np.abs(market.carry(end)).max())
    return 1 / (1 + drift**2 / (_DRIFT_TIMES * variance)) if variance else 1.0


def _stepped(trade: Trade, dates: Row, layout: Layout) -> PricingCase:
    """The case on these dates, with the model's steps between them."""

    def on(times: Row) -> Trade:
        return replace(trade, contract=replace(trade.contract, times=times))

    pricing = PricingCase(on(dates), time_grid(on(dates), layout.steps_per_year))
    longest = max(_LONGEST_LEG_DRAWS // pricing.factors, 1)
    if np.diff(pricing.rows).max() > longest:
        dates = np.union1d(pricing.times[pricing.rows[1:] - 1], pricing.times[longest - 1 :: longest])
        pricing = PricingCase(on(dates), pricing.times)
    return pricing


def _stepping_pillars(market: Market, begin: float, expiry: float, most: int) -> Row:
    """The pillars at which a forward rate, yield or variance steps. Whole regions of spots are exercised just then."""
    pillars = market.pillars
    inside = (pillars > begin + _SHORTEST) & (pillars < expiry - _SHORTEST)
    if not inside.any():
        return pillars[inside]
    nodes = merge_times(np.array([begin, expiry]), pillars[inside])
    accrued = np.column_stack([market.rate.integral(market.now, nodes), market.carry(nodes), market.variance(nodes)])
    forwards = np.diff(accrued, axis=0) / np.diff(nodes)[:, None]
    steps = np.abs(np.diff(forwards, axis=0)).max(axis=1)
    largest = np.argsort(-steps)[:most]
    chosen: Row = nodes[1:-1][largest[steps[largest] > _NO_STEP]]
    return chosen


def _positions(market: Market, begin: float, expiry: float, graded: bool) -> tuple[Row, Row]:
    """Times, and the share of a grid's dates that come by each."""
    life = expiry - begin
    if not graded:
        return begin + life * _POSITIONS, _POSITIONS
    odds = 1 / drift_share(market, expiry) - 1
    early = np.sqrt(_GRADED * odds / (1 + _GRADED * odds))
    positions = _POSITIONS + min(odds, _MOST_EARLY_DATES) * early
    return begin + life * _GRADED, positions / positions[-1]


def _american_grids(
    market: Market, begin: float, ends: Row, fixed: Row, layout: Layout, extrapolated: int
) -> list[Row]:
    """All hold the `fixed` times. In each stretch up to one of `ends`, each has two steps to the next one's one."""
    grids = extrapolated + layout.checked
    # An even grid has the dates that the caller named, even if the checking grid must then end on a short step.
    stride = 2 ** ((grids if layout.graded else extrapolated) - 1)
    times, positions = _positions(market, begin, ends[-1], layout.graded)
    stretches = []
    for start, end in pairwise([begin, *ends]):
        low, high = np.interp([start, end], times, positions)
        strides = max(round(layout.count / stride * (high - low)), 1)
        while strides:
            inner = np.interp(np.linspace(low, high, stride * strides + 1)[1:-1], positions, times)
            if np.diff(inner, prepend=start, append=end).min() > _SHORTEST:
                stretches.append(inner)
                break
            strides //= 2
    skips = [2**grid for grid in range(grids)]
    return [np.sort(np.concatenate([fixed, *(inner[skip - 1 :: skip] for inner in stretches)])) for skip in skips]
