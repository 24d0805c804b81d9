"""Times and schedules as callers write them, and the clock that turns them into years."""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta
from typing import TYPE_CHECKING, Annotated, Any, Protocol, Self, TypeGuard

import numpy as np
from pydantic import AfterValidator, Field, PlainSerializer, PlainValidator, WithJsonSchema, model_validator

from requote.engine.numerics.arrays import Row
from requote.engine.spec.base import ANY_CASE, MAX_DATES, NUMBER, Terms, either, is_list, read_number, shown
from requote.engine.spec.calendars import Roll, UncoveredYear, known_exchange
from requote.engine.spec.close import EPOCH, Close, Days, Zone
from requote.engine.spec.errors import invalid
from requote.engine.spec.recurrence import SAME_SECONDS, Recurrence
from requote.engine.spec.results import Notice

SECOND = 1 / (365 * 86_400)
SAME_TIME = SAME_SECONDS * SECOND
"""Times this close are one time."""
_HOURS_AHEAD = 36
"""The longest that an exchange is taken to close before a fixing's time. The world's closes span about a day."""
_INTO_THE_DAY = 5 * SECOND
"""A day's first moment is this far into it, so as not to be one time with the end of the day before."""

_FORMS = "Send an ISO date (2027-03-19), a date-time with an offset (2027-03-19T14:30:00Z) or a number of years."
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_PERIOD = r"^[1-9][0-9]{0,3}[DBWMYdbwmy]$"
_MOST_EXCHANGES = 20

Instant = float | date | datetime


def _read_text(text: str) -> Instant:
    if _ISO_DATE.match(text):
        try:
            return date.fromisoformat(text) if len(text) == 10 else datetime.fromisoformat(text.upper())
        except ValueError as error:
            raise ValueError(f"{shown(text)} is not a date ({str(error)[:80]}). {_FORMS}") from None
    if re.fullmatch(r"\d{1,2}[/.-]\d{1,2}[/.-]\d{2,4}", text):
        raise ValueError(f"{shown(text)} is in an ambiguous form: the day or the month may come first. {_FORMS}")
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{shown(text)} is not a time. {_FORMS}") from None


def _read_time(value: Any) -> Instant:
    instant = read_number(_read_text(value.strip()) if isinstance(value, str) else value)
    if isinstance(instant, datetime) and instant.tzinfo is None:
        raise ValueError(f"{shown(value)} has no time zone. Add an offset, such as Z or +01:00.")
    if isinstance(instant, date):
        if not 1900 <= instant.year <= 2500:
            raise ValueError(f"{shown(value)} is outside the years 1900 to 2500.")
        return instant
    if not isinstance(instant, int | float) or abs(instant) > 10_000:
        raise ValueError(f"{shown(value)} is not a time. {_FORMS}")
    return float(instant)


def written(instant: Instant) -> float | str:
    return instant.isoformat() if isinstance(instant, date) else instant


Time = Annotated[
    Instant,
    PlainValidator(_read_time),
    PlainSerializer(written),
    WithJsonSchema(
        {
            "anyOf": [
                {
                    "type": "number",
                    "minimum": -10_000,
                    "maximum": 10_000,
                    "description": "Years on the caller's own clock.",
                },
                {
                    "type": "string",
                    "format": "date",
                    "description": "That day's `market.close`, or its end in UTC.",
                },
                {"type": "string", "format": "date-time", "description": "With an offset."},
            ]
        }
    ),
]


def _read_day(value: Any) -> date:
    day = _read_time(value)
    if not is_bare(day):
        raise ValueError(f"{shown(value)} is not a day. Send an ISO date, such as 2027-03-19.")
    return day


Holiday = Annotated[
    date, PlainValidator(_read_day), PlainSerializer(written), WithJsonSchema({"type": "string", "format": "date"})
]
Exchange = Annotated[str, Field(max_length=40), AfterValidator(known_exchange)]
if TYPE_CHECKING:
    Exchanges = str | list[str]
else:
    Exchanges = either(is_list, Annotated[list[Exchange], Field(min_length=1, max_length=_MOST_EXCHANGES)], Exchange)


def _period(text: str) -> str:
    if not re.fullmatch(_PERIOD, text):
        units = "D (days), B (business days), W, M or Y"
        raise ValueError(f"{shown(text)} is no period. Send a whole number from 1 to 9999 and {units}, such as 3M.")
    return text


class Steps(Terms):
    """Regular times after `start`, through `end`. Give `count` or `every`."""

    start: Time
    """The time that the steps count from; not itself on the schedule."""
    end: Time
    """The last time."""
    count: Annotated[int, Field(ge=1, le=MAX_DATES), NUMBER] | None = None
    """This many equal steps, the last at `end`."""
    every: Annotated[str, AfterValidator(_period), Field(json_schema_extra={"pattern": _PERIOD})] | None = None
    """For dates: a number and a unit, D (days), B (business days), W, M or Y, such as 2M."""
    calendar: Exchanges | None = None
    """An exchange's code, such as XNYS, or a list of them: all are open on a business day. By default, weekdays."""
    holidays: Annotated[list[Holiday], Field(max_length=MAX_DATES)] | None = None
    """More dates that are no business days."""
    roll: Annotated[Roll, ANY_CASE] | None = None
    """Moves steps and `end` to business days. With a calendar or holidays, `modified_following` by default."""
    end_of_month: bool | None = None
    """Every step is its month's last day, before the roll."""
    time_zone: Zone | None = None
    """An IANA name, such as America/New_York. Steps keep `start`'s wall-clock time there."""

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        if (self.count is None) == (self.every is None):
            raise ValueError("Give either count or every.")
        return self


class ScheduleRequest(Steps):
    """A schedule whose times are wanted."""

    close: Close | None = None
    """The market's, if it has one."""


TimeList = Annotated[list[Time], Field(min_length=1, max_length=MAX_DATES)]
if TYPE_CHECKING:
    Schedule = list[Instant] | Steps
else:
    Schedule = either(is_list, TimeList, Steps)


def is_bare(instant: Instant | None) -> TypeGuard[date]:
    """Whether it is a date with no time of day."""
    return isinstance(instant, date) and not isinstance(instant, datetime)


class Timed(Protocol):
    """Any market, as a caller writes it."""

    @property
    def as_of(self) -> Instant | None: ...

    @property
    def close(self) -> Close | None: ...


class Clock:
    """Reads one request's times as absolute years (ACT/365F since 2000, for dates), and collects its warnings."""

    def __init__(self, as_of: Instant | None, close: Close | None = None) -> None:
        self.as_of, self.close, self.dated = as_of, close, isinstance(as_of, date)
        self.warnings: list[Notice] = []
        self.unsure: set[float] = set()
        """The times read whose distance from `as_of` rests on the default close, as only one of the two has an hour."""
        self.today = as_of.astimezone(UTC).date() if isinstance(as_of, datetime) and not close else None
        """The day of a timed `as_of`, when nothing says whether it has closed."""
        self._days = Days(close)
        self.now = 0.0 if as_of is None else self._years(as_of)
        self.closed = self.now
        """Another time that is read as now: the end of `today`, once that is known to have closed."""

    @classmethod
    def of(cls, market: Timed, fixed: Iterable[Instant] = ()) -> Self:
        """`fixed` has the times of the fixings. One that is dated `today` shows that it has closed, so it is now."""
        clock = cls(market.as_of, market.close)
        if clock.today and clock.today in fixed:
            clock.closed = clock._years(clock.today)
        return clock

    def ex_time(self, instant: Instant, name: str) -> float:
        """When a dividend leaves the spot. A bare date is the ex-date, and the spot drops as that day begins."""
        if (
            self.today
            and is_bare(instant)
            and isinstance(self.as_of, datetime)
            and (instant <= self.today) != (instant <= self.as_of.date())
        ):
            message = (
                f"{name}: at as_of, {instant} has {'' if instant <= self.today else 'not '}begun in UTC, unlike at "
                "as_of's own offset. UTC decides whether the spot has dropped, unless you send market.close."
            )
            self.warnings.append(Notice(code="close_needed", message=message))
        return self.beginning(instant, name)

    def beginning(self, instant: Instant, name: str) -> float:
        """The first moment of a bare date; any other time as it is."""
        if not (self.dated and is_bare(instant)):
            return self.years(instant, name)
        return self._days.seconds(self._days.beginning(instant)) * SECOND + _INTO_THE_DAY

    def years(self, instant: Instant, name: str) -> float:
        """A time within a second of `as_of` is `now` exactly."""
        years = self._read(instant, name)
        return self.now if self.same(years, self.now) or self.same(years, self.closed) else years

    @staticmethod
    def same(one: float, other: float) -> bool:
        return abs(one - other) <= SAME_TIME

    def schedule(self, schedule: Schedule, name: str) -> Row:
        if isinstance(schedule, Steps):
            times = self._expand(schedule, name)
        else:
            times = np.array([self._read(instant, f"{name}[{index}]") for index, instant in enumerate(schedule)])
        times[np.abs(times - self.closed) <= SAME_TIME] = self.now
        crowded = np.flatnonzero(times[1:] - times[:-1] <= 4 * SAME_TIME)
        if crowded.size:
            before, after = (self.show(times[crowded[0] + offset]) for offset in (0, 1))
            raise invalid(name, f"Times must increase, by 5 seconds or more, but {after} follows {before}.")
        times[np.abs(times - self.now) <= SAME_TIME] = self.now
        return times

    def write(self, years: float) -> float | str:
        """A time for a result."""
        return self.show(years) if self.dated else years

    def show(self, years: float) -> str:
        """A time as the caller would write it."""
        instant = self.instant(years)
        return instant.isoformat().replace("+00:00", "Z") if isinstance(instant, date) else f"{years:.10g}"

    def instant(self, years: float) -> Instant:
        if not self.dated:
            return years
        moment = EPOCH + timedelta(seconds=round(years / SECOND))
        return self._days.closing_at(moment) or moment

    def check_fixing(self, years: float, is_final: bool, name: str) -> None:
        """Refuse a fixing that can't be known yet. One that is not final may lie some hours ahead."""
        if is_final and years > self.now:
            raise invalid(name, self.after_as_of(years))
        if years > self.now + _HOURS_AHEAD * 3600 * SECOND:
            limit = f"Assets whose exchanges have closed may be fixed at most {_HOURS_AHEAD} hours ahead."
            raise invalid(name, f"{self.after_as_of(years)} {limit}")

    def after_as_of(self, years: float) -> str:
        """Why a time that should be past is refused."""
        reason = f"{self.show(years)} is after as_of, {self.show(self.now)}."
        if not self.dated:
            return reason
        meaning = "that day's market.close" if self.close else "the end of that day, UTC, unless market.close is given"
        return f"{reason} A bare date means {meaning}."

    def _read(self, instant: Instant, name: str) -> float:
        if isinstance(instant, date) and self.as_of is None:
            raise invalid("market.as_of", f"It is required when times are dates, as {name} is.")
        if isinstance(instant, date) != self.dated:
            kinds = "a number, but market.as_of is a date" if self.dated else "a date, but market.as_of is a number"
            raise invalid(name, f"{written(instant)} is {kinds}. One request uses dates or numbers, not both.")
        return self._years(instant)

    def _years(self, instant: Instant) -> float:
        if not isinstance(instant, date):
            return instant
        years = self._days.seconds(instant) * SECOND
        if not self.close and is_bare(instant) != is_bare(self.as_of):
            self.unsure.add(years)
        return years

    def _expand(self, steps: Steps, name: str) -> Row:
        start, end = self._read(steps.start, f"{name}.start"), self._read(steps.end, f"{name}.end")
        if end <= start:
            raise invalid(f"{name}.end", f"{self.show(end)} is not after the start, {self.show(start)}.")
        if steps.count is None:
            return np.array([self._years(day) for day in self.dates(steps, name)])
        for rule in ("calendar", "holidays", "roll", "end_of_month", "time_zone"):
            if getattr(steps, rule):
                raise invalid(f"{name}.{rule}", "It needs dates and every, such as 1M: count makes equal steps.")
        first, last = steps.start, steps.end
        if self.close and is_bare(first) and is_bare(last):
            days, remainder = divmod((last - first).days, steps.count)
            if not remainder:  # Steps of whole days fall on closes, although summer time makes some days shorter.
                return np.array([self._years(first + timedelta(days * (1 + each))) for each in range(steps.count)])
        return end - (end - start) / steps.count * np.arange(steps.count - 1.0, -1.0, -1.0)

    def dates(self, steps: Steps, name: str) -> list[date]:
        """Those of a schedule that has `every`, in its own time zone."""
        try:
            return Recurrence(steps, name, self._days, self.warnings).dates()
        except UncoveredYear as error:
            raise invalid(f"{name}.calendar", f"{error} For other years, send holidays in its place.") from None


def merge_times(times: Row, others: Row) -> Row:
    """`times`, and those of `others` that are not one of them."""
    others = np.sort(others)
    nearest = times[np.minimum(np.searchsorted(times, others - SAME_TIME), times.size - 1)]
    new = (np.abs(nearest - others) > SAME_TIME) & (np.diff(others, prepend=-np.inf) > SAME_TIME)
    return np.sort(np.append(times, others[new])) if new.any() else times
