"""What an autocallable note pays on each path."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, final

import numpy as np

from requote.engine.numerics.arrays import Flags, Grid, Indices, Row
from requote.engine.numerics.kernel import kernel
from requote.engine.products.blur import VARIANTS, Blur, Slopes
from requote.engine.products.contract import Contract, Observed, one_in
from requote.engine.products.lines import CROSSING_COST, OPTION_COST, PathLines, chance_between
from requote.engine.products.note_blur import blur_observations
from requote.engine.products.note_means import observe_means, uncalled_chances
from requote.engine.products.terms import Range, Vanilla
from requote.engine.spec.times import SAME_TIME

_MOST_REMEMBERED = 128


class Conditions(NamedTuple):
    """One entry for each observation, past ones too. A call level is infinite where there is no call."""

    coupons: Row
    coupon_levels: Row
    call_levels: Row
    memory: bool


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
    knocked_in: bool

    def of(self, performance: Row) -> Row:
        return self.gearing * np.maximum(self.strike - performance, 0.0)


@final
@dataclass(frozen=True, kw_only=True)
class NoteContract(Contract):
    """Its payments are those that are `owed`, then one for each observation to come."""

    conditions: Conditions
    past: Past
    owed: Row
    """Amounts that are fixed, and not yet paid."""
    observed: Indices
    """The observations, among `times`."""
    watched: Indices
    """The knock-in's dates, likewise."""
    loss: Loss | None
    discontinuous: bool = True
    per_unit: bool = True

    def cash_flows(self, seen: Observed) -> Grid:
        flows = np.empty((len(self.payments), seen.levels.shape[1]))
        flows[: self.owed.size] = self.owed[:, None]
        if self.observed.size:
            coupons, coupon_levels, call_levels = (each[self.past.amounts.size :] for each in self.conditions[:3])
            terms = coupons, coupon_levels, call_levels, float(self.conditions.memory), self.past.missed
            uncalled = _observe(seen.levels, seen.rows_of(self.observed), *terms, flows[self.owed.size :])
            lost = self._knocked_in(seen) * self.loss.of(seen.levels[-1]) if self.loss else 0.0
            flows[-1] += uncalled * (1 - lost)
        return flows

    def blurred(self, seen: Observed, discounts: Row, blur: Blur, slopes: Slopes | None) -> Grid:
        coupons, coupon_levels, call_levels = (each[self.past.amounts.size :] for each in self.conditions[:3])
        levels, rows, loss = np.ascontiguousarray(seen.levels), seen.rows_of(self.observed), self.loss
        touch = None
        if loss and not loss.knocked_in and (self.continuous or self.watched.size):
            touch = seen.touch(blur, self.watched, loss.level, -1)
        knocked_in = touch.chances if touch else float(bool(loss and loss.knocked_in))
        lost = loss.of(levels[-1]) if loss else np.zeros(1)
        values = np.ones((len(VARIANTS), levels.shape[1])) - knocked_in * lost
        edges = np.where(coupon_levels > 0, coupon_levels, -np.inf), call_levels
        conditions = [column for each in edges for column in (each, blur.for_each(rows, each))]
        terms = np.column_stack([coupons, discounts[self.owed.size :], *conditions])
        memory, sums = float(self.conditions.memory), slopes.seen if slopes else np.empty((0, 0, 0))
        uncalled = blur_observations(levels, rows, terms, memory, self.past.missed, values, sums)
        if slopes and loss:
            slopes.seen[:, -1] += uncalled * knocked_in * loss.gearing * (lost > 0)
        if slopes and touch:
            touch.add_to(slopes, -uncalled * lost)
        values += discounts[: self.owed.size] @ self.owed
        return values

    def mean_flows(self, seen: Observed, line: PathLines) -> Grid:
        levels, first, ahead = seen.levels, self.past.amounts.size, self.observed.size
        flows = np.empty((len(self.payments), levels.shape[1]))
        flows[: self.owed.size] = self.owed[:, None]
        coupons = self.conditions.coupons[first:] + self.past.missed * (np.arange(ahead) == 0)
        to_coupon = line.crossings(levels, self.observed, self.conditions.coupon_levels[first:])
        uncalled, knocked_in = self._outcomes(levels, line)
        observe_means(to_coupon, uncalled, coupons, self.conditions.memory, flows[self.owed.size :])
        if loss := self.loss:
            flows[-1] -= loss.gearing * line.option(levels, Vanilla(-1, loss.strike), line.end(-1), knocked_in)
        return flows

    def mean_figures(self, seen: Observed, line: PathLines) -> Grid:
        (uncalled, knocked_in), times = self._outcomes(seen.levels, line), self.times[self.observed]
        figures = np.zeros((self.conditions.coupons.size + 2, line.position.size))
        np.subtract(uncalled[:-1], uncalled[1:], out=figures[self.past.amounts.size : -2])
        figures[-2] = chance_between(line.end(-1), knocked_in) if self.loss else 0.0
        figures[-1] = np.diff(times, prepend=0.0) @ uncalled[:-1]
        return figures

    def _outcomes(self, levels: Grid, line: PathLines) -> tuple[Grid, Row]:
        """The chance of no call before each observation, and after the last; and below where it also knocks in."""
        to_call = line.crossings(levels, self.observed, self.conditions.call_levels[self.past.amounts.size :])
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
        return OPTION_COST + CROSSING_COST * (self.watched.size + ahead * (9 + remembered / 10))

    @property
    def figures(self) -> Sequence[str]:
        return [*["call_probabilities"] * self.conditions.coupons.size, "knock_in_probability", "expected_life"]

    def measure(self, seen: Observed) -> Grid:
        first, ahead, paths = self.past.amounts.size, self.observed.size, seen.levels.shape[1]
        figures = np.empty((self.conditions.coupons.size + 2, paths))
        if not ahead:
            figures[:] = 0.0
            figures[first - 1], figures[-2] = self.past.called, self.past.lost
            figures[-1] = -np.inf
            return figures
        call_levels, times, calls = self.conditions.call_levels[first:], self.times[self.observed], figures[first:-2]
        figures[:first], no_coupons = 0.0, np.zeros(ahead)  # Without coupons, what is paid marks the calls.
        terms = no_coupons, no_coupons, call_levels, 0.0, 0.0
        uncalled = _observe(seen.levels, seen.rows_of(self.observed), *terms, calls)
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
        coupons = self.conditions.coupons[self.past.amounts.size :]
        loss = (
            self.loss.gearing * (self.loss.strike - min(self.loss.level, 0.75 * self.loss.strike)) if self.loss else 0
        )
        return max(float(coupons.sum()) + self.past.missed, loss)

    @property
    def watches(self) -> int:
        return -1 if self.continuous else 0

    @property
    def corridor(self) -> Range:
        return self.loss.level if self.loss and self.continuous else -np.inf, np.inf

    def edges(self, times: Row) -> Grid | None:
        if self.rebased is not None:
            return None
        first, own = self.past.amounts.size, np.full((self.times.size, 4), np.inf)
        own[self.observed, 0] = self.conditions.call_levels[first:]
        own[self.observed, 1] = np.where(self.conditions.coupon_levels > 0, self.conditions.coupon_levels, np.inf)[
            first:
        ]
        if self.loss:
            own[-1, 2], own[self.watched, 3] = self.loss.strike, self.loss.level
        nearest = np.minimum(np.searchsorted(self.times, times - SAME_TIME), self.times.size - 1)
        edges = np.where(np.abs(self.times[nearest] - times)[:, None] <= SAME_TIME, own[nearest], np.inf)
        if self.continuous:
            edges[:, 3] = self.corridor[0]
        return edges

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
        rows = seen.rows_of(self.watched)
        unbroken = rows.size and rows[-1] - rows[0] < rows.size  # A slice saves a copy of every date's levels.
        lowest: Row = seen.levels[slice(rows[0], rows[-1] + 1) if unbroken else rows].min(0, initial=np.inf)
        return (lowest <= self.loss.level).astype(np.float64)


@kernel
def _observe(
    levels: Grid,
    rows: Indices,
    coupons: Row,
    coupon_levels: Row,
    call_levels: Row,
    memory: float,
    missed_so_far: float,
    flows: Grid,
) -> Row:
    """Fill in the coupons and the calls. Returns 1 for each path that is never called, and 0 for the others."""
    missed, uncalled = np.full(flows.shape[1], missed_so_far), np.ones(flows.shape[1])
    for date in range(rows.size):
        performance, flow = levels[rows[date]], flows[date]
        coupon, coupon_level, call_level = coupons[date], coupon_levels[date], call_levels[date]
        for path in range(uncalled.size):
            alive, due, level = uncalled[path], missed[path] + coupon, performance[path]
            paid, called = due if level >= coupon_level else 0.0, alive if level >= call_level else 0.0
            flow[path], missed[path], uncalled[path] = alive * paid + called, memory * (due - paid), alive - called
    return uncalled
