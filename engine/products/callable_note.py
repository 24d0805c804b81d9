"""An autocallable note that its issuer may call."""

from dataclasses import dataclass
from functools import cached_property
from typing import final

import numpy as np

from requote.engine.numerics.arrays import SMALL, Flags, Grid, Indices, Row
from requote.engine.products.contract import Contract, Observed
from requote.engine.products.lines import FAR, chance_between
from requote.engine.products.note import NoteContract, lowest_at, observe
from requote.engine.products.rights import RUNNING, EndableContract, Flows
from requote.engine.products.terms import ISSUER, ExerciseRight

_MISSED, _KNOCKED_IN, _SCALES = range(RUNNING + 1, RUNNING + 4)
"""The rows of its state. Only a note whose start is to come has the last, one for each asset."""
_EDGES = [3, 1, 0, 2]
"""The columns of a note's `edges` for its knock-in, its coupon, its call and its put."""


def with_issuer_calls(note: NoteContract, callable_at: Flags, now: float) -> Contract:
    """`callable_at` has a flag for each observation. A note with no such call left stays as it is."""
    seen, payments = note.past.amounts.size, len(note.payments)
    ahead = callable_at[seen:-1][: note.observed.size]
    today = bool(seen and note.observed.size and callable_at[seen - 1] and note.observations[seen - 1] == now)
    if not (today or ahead.any()):
        return note
    called_today = {note.owed.size - 1: 1 + note.conditions.call_coupons[seen - 1], payments + seen - 1: 1.0}
    knocked_in = bool(note.loss and note.loss.knocked_in)
    scales = () if note.rebased is None else (1.0,) * note.rebased.size
    watches = note.continuous or bool((note.watched < note.observed[-1]).any())
    return CallableNote(
        **{name: getattr(note, name) for name in ("level", "times", "payments", "continuous", "per_unit", "rebased")},
        exercise=ExerciseRight(note.times[note.observed[:-1][ahead]], today, ISSUER),
        state=(1.0, note.past.missed, float(knocked_in), *scales),
        held=note,
        gauge=note.level,
        due=Flows.certain(dict(enumerate(note.owed.tolist()))),
        today=Flows.certain(called_today) if today else None,
        remembered=note.conditions.memory + watches,
    )


@final
@dataclass(frozen=True, kw_only=True)
class CallableNote(EndableContract):
    """The issuer chooses after an observation's coupon and its automatic call, and pays when that observation does."""

    held: NoteContract

    def observe(self, span: range, state: Grid, seen: Observed) -> Flows:
        note, running = self.held, state[RUNNING]
        if self.rebased is not None and not span.start:
            self._begin(span, state, seen)
        else:
            self._watch(span, state[_KNOCKED_IN], seen)
        first, last = np.searchsorted(note.observed, [span.start, span.stop]).tolist()
        rows, count = seen.rows_of(note.observed[first:last] - span.start), last - first
        expires = span.stop == self.times.size
        amounts = np.empty((2 * count + expires, running.size))
        for date, row in enumerate(rows[:, None]):  # One at a time, so that each call's date is known.
            amounts[count + date] = running
            conditions = note.ahead.part(first + date, first + date + 1)
            observe(seen.levels, row, *conditions, running, state[_MISSED], amounts[date : date + 1])
            amounts[count + date] -= running
        items = self._items[:, first:last].ravel()
        if not expires:
            return Flows(items, amounts)
        amounts[count - 1] += running * note.at_expiry(state[_KNOCKED_IN], seen.levels[-1])
        amounts[-1] = running * state[_KNOCKED_IN]
        return Flows(np.append(items, self._knock_in_item), amounts)

    def ending(self, index: int, state: Grid) -> Flows:
        date = int(np.searchsorted(self.held.observed, index))
        amounts = np.outer([1 + self.held.ahead.call_coupons[date], 1.0], np.where(state[RUNNING], 1.0, np.nan))
        return Flows(self._items[:, date], amounts)

    def memories(self, index: int, state: Grid) -> Grid:
        return state[_MISSED:_SCALES]

    def scales(self, index: int, state: Grid) -> Grid | None:
        return None if self.rebased is None else state[_SCALES:]

    def edges_at(self, index: int) -> list[float]:
        edges = self.held.edges_by_time[index, _EDGES]
        return list(dict.fromkeys(edges[np.isfinite(edges)].tolist()))

    @property
    def open_items(self) -> Flags:
        note, found = self.held, np.zeros(len(self.payments) + len(self.figures), bool)
        assert self.exercise.times is not None
        may_call = np.isfinite(note.ahead.call_levels) | np.isin(note.times[note.observed], self.exercise.times)
        found[self._items[0]], found[self._items[1]], found[self._knock_in_item] = True, may_call, bool(note.loss)
        return found

    @cached_property
    def _items(self) -> Indices:
        """([payment, chance of a call], observation to come)."""
        firsts = [[self.held.owed.size], [len(self.payments) + self.held.past.amounts.size]]
        items: Indices = np.array(firsts) + np.arange(self.held.observed.size)
        return items

    @property
    def _knock_in_item(self) -> int:
        return len(self.payments) + self.held.observations.size

    def _begin(self, span: range, state: Grid, seen: Observed) -> None:
        """Up to its start nothing is watched. The span ends there, if it gets so far."""
        note = self.held
        assert self.rebased is not None and seen.spots is not None
        if span.stop:
            state[_SCALES:] = self.rebased[:, None] / np.maximum(seen.spots[-1], SMALL)
            if note.loss and 0 in note.watched:
                state[_KNOCKED_IN] = self.level.at(self.rebased) <= note.loss.level

    def _watch(self, span: range, knocked_in: Row, seen: Observed) -> None:
        loss, watched = self.held.loss, self.held.watched
        if loss is None or loss.knocked_in:
            return
        if seen.bridges:
            assert seen.draws is not None
            uniforms = chance_between(np.full(knocked_in.size, -FAR), seen.draws[0])
            knocked_in[seen.bridges.survival(loss.level, -1) <= uniforms] = 1.0
        elif (dates := watched[(watched >= span.start) & (watched < span.stop)]).size:
            np.maximum(knocked_in, lowest_at(seen, dates - span.start) <= loss.level, out=knocked_in)
