"""What an autocallable note pays on each path."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, final

import numpy as np

from requote.engine.numerics.arrays import Flags, Grid, Indices, Row
from requote.engine.numerics.kernel import kernel
from requote.engine.products.blur import VARIANTS, Blur, Slopes
from requote.engine.products.contract import Contract, Observed, one_in
from requote.engine.products.lines import CROSSING_COST, OPTION_COST, PathLines, chance_between
from requote.engine.products.note_blur import blur_observations
from requote.engine.products.note_bonuses import blur_bonuses
from requote.engine.products.note_means import observe_means, uncalled_chances
from requote.engine.products.terms import Range, Vanilla
from requote.engine.spec.times import SAME_TIME

_MOST_REMEMBERED = 128


class Conditions(NamedTuple):
    """One entry for each observation, past ones too. A call level is infinite where there is no call."""

    coupons: Row
    coupon_levels: Row
    call_levels: Row
    call_coupons: Row
    memory: bool
    participation: float

    def on_call(self, index: int, performance: Row | float) -> Row:
        """What an automatic call pays beside the coupon."""
        amounts: Row = 1 + self.call_coupons[index] + self.participation * np.maximum(performance - 1, 0.0)
        return amounts

    def part(self, first: int, last: int | None = None) -> "Conditions":
        """Those of some observations."""
        coupons, coupon_levels, call_levels, call_coupons = (each[first:last] for each in self[:4])
        return Conditions(coupons, coupon_levels, call_levels, call_coupons, self.memory, self.participation)

    @property
    def participation_strikes(self) -> Row:
        """Above these, what a call pays rises with the performance."""
        return np.maximum(self.call_levels, 1.0)

    @property
    def bonuses(self) -> Row:
        """What a call pays beside the notional and the coupon, up to those strikes."""
        strikes = np.where(np.isinf(self.call_levels), 1.0, self.participation_strikes)
        bonuses: Row = self.call_coupons + self.participation * (strikes - 1)
        return bonuses


class Past(NamedTuple):
    """What the observations so far have settled."""

    amounts: Row
    """What each paid, or will."""
    missed: float
    """Coupons that memory may still pay."""
    called: bool
    lost: bool
    """It has expired, knocked in."""


class Loss(NamedTuple):
    """The knock-in put that the holder has sold."""

    level: float
    strike: float
    gearing: float
    most: float
    knocked_in: bool

    def of(self, performance: Row) -> Row:
        return np.clip(self.gearing * (self.strike - performance), 0.0, self.most)

    @property
    def floor(self) -> float:
        """The performance under which it loses no more, or 0."""
        return max(self.strike - self.most / self.gearing, 0.0) if self.gearing else 0.0


@final
@dataclass(frozen=True, kw_only=True)
class NoteContract(Contract):
    """Its payments are those that are `owed`, then one for each observation to come."""

    conditions: Conditions
    observations: Row
    """All their times, past ones too."""
    past: Past
    owed: Row
    """Amounts that are fixed, and not yet paid."""
    observed: Indices
    """The observations, among `times`."""
    watched: Indices
    """The knock-in's dates, likewise."""
    loss: Loss | None
    final_coupon: float
    discontinuous: bool = True
    per_unit: bool = True

    @cached_property
    def ahead(self) -> Conditions:
        """Those of the observations to come."""
        return self.conditions.part(self.past.amounts.size)

    def cash_flows(self, seen: Observed) -> Grid:
        paths = seen.levels.shape[1]
        flows = np.empty((len(self.payments), paths))
        flows[: self.owed.size] = self.owed[:, None]
        if self.observed.size:
            uncalled, missed = np.ones(paths), np.full(paths, self.past.missed)
            observe(seen.levels, seen.rows_of(self.observed), *self.ahead, uncalled, missed, flows[self.owed.size :])
            flows[-1] += uncalled * self.at_expiry(self._knocked_in(seen), seen.levels[-1])
        return flows

    def at_expiry(self, knocked_in: Grid | float, performance: Row) -> Grid:
        """What a note that is never called repays."""
        lost = self.loss.of(performance) if self.loss else np.zeros(1)
        repaid: Grid = 1 + self.final_coupon - knocked_in * (lost + self.final_coupon)
        return repaid

    def blurred(self, seen: Observed, discounts: Row, blur: Blur, slopes: Slopes | None) -> Grid:
        ahead, loss, later = self.ahead, self.loss, discounts[self.owed.size :]
        levels, rows = np.ascontiguousarray(seen.levels), seen.rows_of(self.observed)
        touch = None
        if loss and not loss.knocked_in and (self.continuous or self.watched.size):
            touch = seen.touch(blur, self.watched, loss.level, -1)
        knocked_in = touch.chances if touch else float(bool(loss and loss.knocked_in))
        values = np.zeros((len(VARIANTS), levels.shape[1])) + self.at_expiry(knocked_in, levels[-1])
        edges = np.where(ahead.coupon_levels > 0, ahead.coupon_levels, -np.inf), ahead.call_levels
        conditions = [column for each in edges for column in (each, blur.for_each(rows, each))]
        terms = np.column_stack([ahead.coupons, later, *conditions])
        memory, sums = float(ahead.memory), slopes.seen if slopes else np.empty((0, 0, 0))
        uncalled = blur_observations(levels, rows, terms, memory, self.past.missed, values, sums)
        if ahead.participation or ahead.call_coupons.any():
            amounts = later * ahead.bonuses, later * ahead.participation, ahead.participation_strikes
            blur_bonuses(levels, rows, np.column_stack([*amounts, *conditions[2:]]), values, sums)
        if slopes and loss:
            lost = loss.of(levels[-1])
            slopes.seen[:, -1] += uncalled * knocked_in * loss.gearing * ((lost > 0) & (lost < loss.most))
            if touch:
                touch.add_to(slopes, -uncalled * (lost + self.final_coupon))
        values += discounts[: self.owed.size] @ self.owed
        return values

    def mean_flows(self, seen: Observed, line: PathLines) -> Grid:
        levels, ahead = seen.levels, self.ahead
        flows = np.empty((len(self.payments), levels.shape[1]))
        flows[: self.owed.size], later = self.owed[:, None], flows[self.owed.size :]
        coupons = ahead.coupons + self.past.missed * (np.arange(self.observed.size) == 0)
        to_coupon = line.crossings(levels, self.observed, ahead.coupon_levels)
        uncalled, knocked_in = self._outcomes(levels, line)
        observe_means(to_coupon, uncalled, coupons, ahead.memory, later)
        if ahead.call_coupons.any():
            later += ahead.call_coupons[:, None] * (uncalled[:-1] - uncalled[1:])
        if ahead.participation:
            self._add_participation(levels, line, later)
        if self.final_coupon:
            unprotected = chance_between(line.end(-1), knocked_in) if self.loss else 0.0
            flows[-1] += self.final_coupon * (uncalled[-1] - unprotected)
        if loss := self.loss:
            flows[-1] -= loss.gearing * line.option(levels, Vanilla(-1, loss.strike), line.end(-1), knocked_in)
            if loss.floor:
                flows[-1] += loss.gearing * line.option(levels, Vanilla(-1, loss.floor), line.end(-1), knocked_in)
        return flows

    def _add_participation(self, levels: Grid, line: PathLines, flows: Grid) -> None:
        """Each observation has a call option, on the part of the line where it is the first to call the note."""
        uncalled_below, crossings = line.end(1), line.crossings(levels, self.observed, self.ahead.call_levels)
        for flow, date, to_call in zip(flows, self.observed, crossings, strict=True):
            so_far = line._replace(slopes=line.slopes[: date + 1])
            option = so_far.option(levels[: date + 2], Vanilla(1, 1.0), to_call, uncalled_below)
            flow += self.ahead.participation * option
            uncalled_below = np.minimum(uncalled_below, to_call)

    def mean_figures(self, seen: Observed, line: PathLines) -> Grid:
        (uncalled, knocked_in), times = self._outcomes(seen.levels, line), self.times[self.observed]
        figures = np.zeros((self.conditions.coupons.size + 2, line.position.size))
        np.subtract(uncalled[:-1], uncalled[1:], out=figures[self.past.amounts.size : -2])
        figures[-2] = chance_between(line.end(-1), knocked_in) if self.loss else 0.0
        figures[-1] = np.diff(times, prepend=0.0) @ uncalled[:-1]
        return figures

    def _outcomes(self, levels: Grid, line: PathLines) -> tuple[Grid, Row]:
        """The chance of no call before each observation, and after the last; and below where it also knocks in."""
        to_call = line.crossings(levels, self.observed, self.ahead.call_levels)
        uncalled, below = uncalled_chances(to_call)
        if self.loss and not self.loss.knocked_in:
            below = np.minimum(below, line.crossing(levels, self.watched, self.loss.level, -1))
        return uncalled, below

    @property
    def means_cost(self) -> float | None:
        """Memory's is quadratic in the observations."""
        ahead, remembered = self.observed.size, self.observed.size * self.conditions.memory
        if not ahead or remembered > _MOST_REMEMBERED:
            return None
        options = 1 + bool(self.loss and self.loss.floor) + ahead * bool(self.conditions.participation)
        return options * OPTION_COST + CROSSING_COST * (self.watched.size + ahead * (9 + remembered / 10))

    @property
    def figures(self) -> Sequence[str]:
        return [*["call_probabilities"] * self.conditions.coupons.size, "knock_in_probability", "expected_life"]

    @property
    def end_times(self) -> Row:
        return self.observations

    def measure(self, seen: Observed) -> Grid:
        first, ahead, paths = self.past.amounts.size, self.observed.size, seen.levels.shape[1]
        figures = np.empty((self.conditions.coupons.size + 2, paths))
        if not ahead:
            figures[:] = 0.0
            figures[first - 1], figures[-2] = self.past.called, self.past.lost
            figures[-1] = -np.inf
            return figures
        times, calls, uncalled = self.times[self.observed], figures[first:-2], np.ones(paths)
        figures[:first], nothing = 0.0, np.zeros(ahead)  # Without coupons, what is paid marks the calls.
        terms = Conditions(nothing, nothing, self.ahead.call_levels, nothing, memory=False, participation=0.0)
        observe(seen.levels, seen.rows_of(self.observed), *terms, uncalled, np.zeros(paths), calls)
        figures[-2], figures[-1] = uncalled * self._knocked_in(seen), times @ calls + times[-1] * uncalled
        return figures

    @property
    def known(self) -> tuple[Flags, Flags]:
        levels = self.conditions.call_levels
        calls = np.isinf(levels) | (np.arange(levels.size) < self.past.amounts.size)
        return np.arange(len(self.payments)) < self.owed.size, np.append(calls, [self.loss is None, calls[:-1].all()])

    @property
    def plateaus(self) -> None:
        return None

    @property
    def largest_jump(self) -> float:
        """The loss on the way from par to the knock-in, or the coupons that one observation can decide."""
        ahead, loss = self.ahead, self.loss
        coupons = float(ahead.coupons.sum() + ahead.bonuses.max(initial=0.0)) + self.past.missed
        lost = min(loss.gearing * (loss.strike - min(loss.level, 0.75 * loss.strike)), loss.most) if loss else 0.0
        return max(coupons, lost + self.final_coupon)

    @property
    def watches(self) -> int:
        return -1 if self.continuous else 0

    @property
    def corridor(self) -> Range:
        return self.loss.level if self.loss and self.continuous else -np.inf, np.inf

    def edges(self, times: Row) -> Grid | None:
        if self.rebased is not None:
            return None
        nearest = np.minimum(np.searchsorted(self.times, times - SAME_TIME), self.times.size - 1)
        edges = np.where(np.abs(self.times[nearest] - times)[:, None] <= SAME_TIME, self.edges_by_time[nearest], np.inf)
        if self.continuous:
            edges[:, 3] = self.corridor[0]
        return edges

    @cached_property
    def edges_by_time(self) -> Grid:
        """(time, [call, coupon, put, knock-in, the put's floor, participation]), at its own times."""
        ahead, own = self.ahead, np.full((self.times.size, 6), np.inf)
        own[self.observed, 0] = ahead.call_levels
        own[self.observed, 1] = np.where(ahead.coupon_levels > 0, ahead.coupon_levels, np.inf)
        if self.loss:
            own[-1, 2], own[self.watched, 3] = self.loss.strike, self.loss.level
            own[-1, 4] = self.loss.floor or np.inf
        if ahead.participation:
            own[self.observed, 5] = ahead.participation_strikes
        return own

    def sparser(self, stride: int, shift: float, after: float = -np.inf) -> Contract | None:
        if self.loss is None or self.rebased is not None:
            return None
        watched = self.watched[one_in(stride, self.times[self.watched], after)]
        kept = np.union1d(self.observed, watched)
        observed, watched = np.searchsorted(kept, self.observed), np.searchsorted(kept, watched)
        loss = self.loss._replace(level=self.loss.level * math.exp(shift))
        return replace(self, times=self.times[kept], observed=observed, watched=watched, loss=loss)

    def smooth_until(self) -> float:
        return float(self.times[0 if self.rebased is None else 1])

    def _knocked_in(self, seen: Observed) -> Row | float:
        """The chance of it, given what was observed."""
        if self.loss is None or self.loss.knocked_in:
            return float(self.loss is not None)
        if seen.bridges:
            return 1 - seen.bridges.survival(self.loss.level, -1)
        return (lowest_at(seen, self.watched) <= self.loss.level).astype(np.float64)


def lowest_at(seen: Observed, dates: Indices) -> Row:
    """Each path's lowest level on some of a contract's dates."""
    rows = seen.rows_of(dates)
    unbroken = rows.size and rows[-1] - rows[0] < rows.size  # A slice saves a copy of every date's levels.
    lowest: Row = seen.levels[slice(rows[0], rows[-1] + 1) if unbroken else rows].min(0, initial=np.inf)
    return lowest


@kernel
def observe(
    levels: Grid,
    rows: Indices,
    coupons: Row,
    coupon_levels: Row,
    call_levels: Row,
    call_coupons: Row,
    memory: bool,
    participation: float,
    uncalled: Row,
    missed: Row,
    flows: Grid,
) -> None:
    """Fill in the coupons and the calls of some observations, whose `Conditions` follow their rows of the levels.

    It updates `uncalled`, which is 1 for each path that has not been called, and the coupons that each has `missed`.
    """
    remembered = 1.0 if memory else 0.0
    for date in range(rows.size):
        performance, flow, repaid = levels[rows[date]], flows[date], 1 + call_coupons[date]
        coupon, coupon_level, call_level = coupons[date], coupon_levels[date], call_levels[date]
        for path in range(uncalled.size):
            alive, due, level = uncalled[path], missed[path] + coupon, performance[path]
            paid, called = due if level >= coupon_level else 0.0, alive if level >= call_level else 0.0
            flow[path] = alive * paid + called * (repaid + participation * max(level - 1, 0.0))
            missed[path], uncalled[path] = remembered * (due - paid), alive - called
