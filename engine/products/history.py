"""Past observations, looked up by scheduled time."""

from collections.abc import Iterator, Sequence

import numpy as np

from requote.engine.market.market import Market
from requote.engine.numerics.arrays import Grid, Row
from requote.engine.products.level import Level
from requote.engine.products.records import EXTREMES, Life, Record
from requote.engine.products.terms import Range, barriers_of
from requote.engine.spec.errors import invalid
from requote.engine.spec.market import HistoryTerms
from requote.engine.spec.results import Notice
from requote.engine.spec.times import SAME_TIME, Clock


class History:
    """What a caller says has been observed. It notes what the trade reads of that."""

    def __init__(self, terms: HistoryTerms, clock: Clock, market: Market, vetted: bool = False) -> None:
        """The records of one that is `vetted` have been checked already, against the fixings that the caller sent."""
        self._terms, self._clock, self._market, self._vetted = terms, clock, market, vetted
        times = []
        for index, fixing in enumerate(terms.fixings):
            name = f"history.fixings[{index}]"
            times.append(clock.years(fixing.time, f"{name}.time"))
            if times[-1] > clock.now:
                raise invalid(f"{name}.time", clock.after_as_of(times[-1]))
            if len(fixing.spots) != market.assets:
                raise invalid(f"{name}.spots", f"{len(fixing.spots)} given, but the market has {market.assets} assets.")
        order = np.argsort(times, kind="stable")
        self._times: Row = np.array(times)[order]
        self._spots: Grid = np.array([terms.fixings[index].spots for index in order]).reshape(len(times), market.assets)
        if len(times) > 1:
            clash = (np.diff(self._times) <= SAME_TIME) & (self._spots[1:] != self._spots[:-1]).any(axis=1)
            for time in self._times[1:][clash]:
                raise invalid("history.fixings", f"Two fixings at {clock.show(time)} differ.")
        if terms.minimum is not None and terms.maximum is not None and terms.minimum > terms.maximum:
            raise invalid("history.minimum", f"{terms.minimum:g} is above the maximum, {terms.maximum:g}.")
        self._read = np.zeros(len(times), bool)
        self._unread_extremes = [name for name in ("minimum", "maximum") if getattr(terms, name) is not None]

    def levels(self, schedule: Row, level: Level) -> Row:
        """The levels at the scheduled times up to now. One exactly now is its fixing if given, else today's."""
        levels = self.recorded(schedule, level)
        missing = schedule[: levels.size][np.isnan(levels)]
        if missing.size:
            more = f" (and {missing.size - 1} more)" if missing.size > 1 else ""
            raise invalid(
                "history.fixings", f"The fixing at {self._clock.show(missing[0])}{more} is past, and missing."
            )
        return levels

    def closing(self, expiry: float, level: Level, needed: bool = True) -> float | None:
        """The level at expiry, when that is past and `needed`, or is now and its fixing is given."""
        if expiry < self._clock.now:
            found = (self.levels if needed else self.recorded)(np.array([expiry]), level)
            return float(found[0]) if needed else None
        given = expiry == self._clock.now and self._times.size and self._times[-1] == expiry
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
        return np.concatenate([level.at(self._spots), [level.at(self._market.spots), *terms]])

    def check_fixings(self, side: int, level: Level, life: Life, barrier: float | None) -> None:
        """Refuse a stated extreme that a fixing contradicts, if nothing says whether the trade had begun by then."""
        undated = (self._times >= life.start) & (self._times < min(life.begun, self._clock.now) - SAME_TIME)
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
            seen, self._read[within] = level.at(self._spots[within]), True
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
            self._read |= np.isin(self._times, self._times[nearest[found]])  # a fixing may be given twice
        return levels
