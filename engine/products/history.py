"""Past observations, looked up by scheduled time."""

from collections.abc import Iterator, Sequence

import numpy as np

from requote.engine.market.market import Market
from requote.engine.numerics.arrays import Flags, Grid, Row
from requote.engine.products.fixed_ahead import FixedAhead
from requote.engine.products.level import Level
from requote.engine.products.records import EXTREMES, Life, Record
from requote.engine.products.terms import Range, barriers_of
from requote.engine.spec.base import shown
from requote.engine.spec.errors import invalid
from requote.engine.spec.market import Fixing, HistoryTerms
from requote.engine.spec.results import Notice
from requote.engine.spec.times import SAME_TIME, Clock


class History:
    """What a caller says has been observed. It notes what the trade reads of that."""

    def __init__(self, terms: HistoryTerms, clock: Clock, market: Market, vetted: bool = False) -> None:
        """The records of one that is `vetted` have been checked already, against the fixings that the caller sent."""
        self._terms, self._clock, self._market, self._vetted = terms, clock, market, vetted
        self._times, self._spots = _merged(terms.fixings, clock, market.assets, vetted)
        now = self._times == clock.now
        self._spots[now] = np.where(np.isnan(self._spots[now]), market.spots, self._spots[now])
        if terms.minimum is not None and terms.maximum is not None and terms.minimum > terms.maximum:
            raise invalid("history.minimum", f"{terms.minimum:g} is above the maximum, {terms.maximum:g}.")
        self._read = np.zeros(self._times.size, bool)
        self._unread_extremes = [name for name in ("minimum", "maximum") if getattr(terms, name) is not None]

    def on(self, clock: Clock) -> "History":
        """The same, as a later clock reads it."""
        return History(self._terms, clock, self._market, vetted=True)

    def ahead(self, times: Row, until: float) -> FixedAhead | None:
        """The fixings after now that are at one of these times, or come by `until`. None if there are none."""
        later = np.flatnonzero(self._times > self._clock.now)
        found = [at for at in later if self._times[at] <= until or (np.abs(times - self._times[at]) <= SAME_TIME).any()]
        self._read[found] = True
        return FixedAhead(self._times[found], self._spots[found]) if found else None

    def levels(self, schedule: Row, level: Level) -> Row:
        """The levels at the scheduled times up to now. One exactly now is its fixing if given, else today's."""
        levels = self.recorded(schedule, level)
        missing = schedule[: levels.size][np.isnan(levels)]
        if missing.size:
            more = f" (and {missing.size - 1} more)" if missing.size > 1 else ""
            when = f"{self._clock.show(missing[0])}{more}"
            raise invalid("history.fixings", f"The fixing at {when} is past, and missing{self._lacking(missing[0])}.")
        return levels

    def closing(self, expiry: float, level: Level, needed: bool = True) -> float | None:
        """The level at expiry, when that is past and `needed`, or is now and its fixing is given."""
        if expiry < self._clock.now:
            found = (self.levels if needed else self.recorded)(np.array([expiry]), level)
            return float(found[0]) if needed else None
        given = expiry == self._clock.now and expiry in self._times
        return float(self.recorded(np.array([expiry]), level)[0]) if given else None

    def touched(self, corridor: Range, schedule: Row | None, level: Level, during: Range) -> bool:
        """Whether a level on record for that time lies outside. A stated extreme that does spares the fixings."""
        touched, due = False, None if schedule is None else schedule[schedule <= during[1]]
        for side, barrier in sorted(barriers_of(corridor), key=lambda each: not self.states(EXTREMES[each[0]])):
            if not touched or self.states(EXTREMES[side]):
                touched |= side * (self.extreme(side, due, level, during) - barrier) >= 0
        return touched

    def spots(self, schedule: Row) -> Grid:
        """(time, asset), as `recorded`."""
        return np.column_stack([self.recorded(schedule, Level("basket", each)) for each in np.eye(self._market.assets)])

    def states(self, extreme: str) -> bool:
        return getattr(self._terms, extreme) is not None

    def record(self, side: int) -> Record | None:
        """The stated extreme, if it is still to be checked."""
        stated = getattr(self._terms, EXTREMES[side])
        return None if stated is None or self._vetted else Record(side, stated)

    def known_levels(self, level: Level, terms: Sequence[float]) -> Row:
        """Those of all the fixings, today's, and some that the trade's terms name."""
        return np.concatenate([level.at(self._spots[self._whole]), [level.at(self._market.spots), *terms]])

    def check_fixings(self, side: int, level: Level, life: Life, barrier: float | None) -> None:
        """Refuse a stated extreme that a fixing contradicts, if nothing says whether the trade had begun by then."""
        undated = (self._times >= life.start) & (self._times < min(life.begun, self._clock.now) - SAME_TIME)
        undated &= self._whole
        if (record := self.record(side)) and undated.any():
            levels = level.at(self._spots[undated])
            furthest = (side * levels).argmax()
            record.check_against(levels[furthest], self._clock.show(self._times[undated][furthest]), barrier)

    def extreme(self, side: int, schedule: Row | None, level: Level, during: Range) -> float:
        """The highest (side 1) or lowest (−1) level on record; infinite when there is none.

        With no schedule, monitoring is continuous, and every fixing `during` that time counts.
        """
        name = EXTREMES[side]
        stated = getattr(self._terms, name)
        self._unread_extremes = [other for other in self._unread_extremes if other != name]
        if schedule is None:
            within = (self._times >= during[0] - SAME_TIME) & (self._times <= during[1] + SAME_TIME)
            within &= self._times <= self._clock.now
            spots, self._read[within] = self._spots[within], True
            if level.side == side:  # Any one asset takes the level that far, whatever the missing ones did.
                spots = np.where(np.isnan(spots), -side * np.inf, spots)
            seen = level.at(spots)
        elif stated is None:
            seen = self.levels(schedule, level)
        else:
            seen = self.recorded(schedule, level)
        start = -np.inf if stated is None else side * stated
        return side * float(np.nanmax(side * seen, initial=start))

    def unused(self) -> Iterator[Notice]:
        """Warnings of what was given and never read."""
        for name in self._unread_extremes:
            message = f"history.{name} plays no part: this trade doesn't depend on the level's {name}."
            yield Notice(code="unused_history", message=message)
        unread = self._times[~self._read]
        if unread.size:
            more = f" (and {unread.size - 1} more)" if unread.size > 1 else ""
            when = f"{self._clock.show(unread[0])}{more}"
            message = f"history.fixings: the fixing at {when} plays no part, as the trade observes nothing then."
            yield Notice(code="unused_history", message=message)

    def recorded(self, schedule: Row, level: Level) -> Row:
        """As `levels`, with NaN for one that is missing."""
        due = schedule[schedule <= self._clock.now]
        levels = np.full(due.size, np.nan)
        if due.size and due[-1] == self._clock.now:
            levels[-1] = level.at(self._market.spots)
        if due.size and self._times.size:
            nearest = np.minimum(np.searchsorted(self._times, due - SAME_TIME), self._times.size - 1)
            found = np.abs(self._times[nearest] - due) <= SAME_TIME
            levels[found] = level.at(self._spots[nearest[found]])
            self._read[nearest[found]] = True
        return levels

    @property
    def _whole(self) -> Flags:
        whole: Flags = np.isfinite(self._spots.sum(1))
        return whole

    def _lacking(self, time: float) -> str:
        """Words for the assets without a spot, if the others have one at that time."""
        _, assets = np.nonzero(np.isnan(self._spots[np.abs(self._times - time) <= SAME_TIME]))
        names = [shown(name) if (name := self._market.names[at]) else f"market.assets[{at}]" for at in assets]
        return f" for {', '.join(names)}" if names else ""


def _merged(fixings: Sequence[Fixing], clock: Clock, assets: int, vetted: bool) -> tuple[Row, Grid]:
    """Their times in order, and (time, asset) with NaN for a null. Those at one time fill each other's nulls.

    Where they are `vetted`, the caller's come first, and win over those that were added after them.
    """
    years = []
    for index, fixing in enumerate(fixings):
        name = f"history.fixings[{index}]"
        years.append(clock.years(fixing.time, f"{name}.time"))
        clock.check_fixing(years[-1], fixing.is_final, f"{name}.time")
        if len(fixing.spots) != assets:
            raise invalid(f"{name}.spots", f"{len(fixing.spots)} given, but the market has {assets} assets.")
    given = np.array([fixing.spots for fixing in fixings], np.float64).reshape(len(fixings), assets)
    times = np.sort(years)
    times = times[np.diff(times, prepend=-np.inf) > SAME_TIME]
    rows, spots = np.searchsorted(times, years, "right") - 1, np.full((times.size, assets), np.nan)
    places, columns = np.nonzero(~np.isnan(given))
    cells, firsts = np.unique(rows[places] * assets + columns, return_index=True)
    spots.flat[cells] = given[places[firsts], columns[firsts]]
    for place in () if vetted else places[spots[rows[places], columns] != given[places, columns]]:
        raise invalid("history.fixings", f"Two fixings at {clock.show(years[place])} differ.")
    told = np.unique(rows[places])
    return times[told], spots[told]
