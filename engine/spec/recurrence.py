"""The dates of a schedule that steps by days, business days, weeks, months or years."""

import math
from collections.abc import Iterator
from datetime import date, datetime
from itertools import count, islice, takewhile
from typing import Protocol

from dateutil.relativedelta import relativedelta

from requote.engine.spec.base import MAX_DATES
from requote.engine.spec.calendars import DAY, Calendar, Roll, zone_named
from requote.engine.spec.close import Days
from requote.engine.spec.errors import invalid
from requote.engine.spec.results import Notice

SAME_SECONDS = 1.001
_LONGEST_ROLL = 31 * DAY.total_seconds()
"""A step this far past a schedule's end doesn't roll back onto it."""


class _Rule(Protocol):
    """The fields of a schedule that say when it recurs. `times.Steps` describes them."""

    start: float | date
    end: float | date
    every: str | None
    calendar: str | list[str] | None
    holidays: list[date] | None
    roll: Roll | None
    end_of_month: bool | None
    time_zone: str | None


class Recurrence:
    """The steps of a schedule that has `every`. Sums of date-times and days keep the wall-clock time."""

    def __init__(self, steps: _Rule, name: str, days: Days, warnings: list[Notice]) -> None:
        start, end = steps.start, steps.end
        if not (isinstance(start, date) and isinstance(end, date) and steps.every):
            raise invalid(f"{name}.every", "It needs dates. With numbers, use count.")
        self._steps, self._name, self._days, self._warnings = steps, name, days, warnings
        self._number, self._unit = int(steps.every[:-1]), steps.every[-1].upper()
        if steps.end_of_month and self._unit not in "MY":
            raise invalid(f"{name}.end_of_month", f"It needs steps of months or years, not of {steps.every}.")
        if isinstance(start, datetime):
            start = start.astimezone(zone_named(steps.time_zone)) if steps.time_zone else start
            end = end.astimezone(start.tzinfo) if isinstance(end, datetime) else end
        elif steps.time_zone:
            raise invalid(f"{name}.time_zone", f"It needs a start with a time of day, such as {start}T16:00:00-05:00.")
        codes = [steps.calendar] if isinstance(steps.calendar, str) else steps.calendar or []
        self._calendar = Calendar(codes, {day.toordinal() for day in steps.holidays or ()})
        self._roll = steps.roll or ("modified_following" if codes or steps.holidays is not None else None)
        self._start, self._end = start, self._calendar.rolled(end, self._roll)

    def dates(self) -> list[date]:
        dates, merged = list[date](), list[date]()
        latest, end = self._days.seconds(self._start), self._days.seconds(self._end)
        for step in self._unrolled(end):
            day = self._calendar.rolled(step, self._roll)
            at = self._days.seconds(day)
            if at > end + SAME_SECONDS:
                break
            (dates if at > latest else merged).append(day)
            latest = max(latest, at)
            if latest >= end - SAME_SECONDS or len(dates) > MAX_DATES:
                break
        if not 1 <= len(dates) <= MAX_DATES:
            found = f"more than {MAX_DATES:,} times" if dates else "no time"
            raise invalid(f"{self._name}.every", f"{self._steps.every} gives {found} between start and end.")
        if self._steps.time_zone:
            self._check_wall_clock(dates)
        if latest < end - SAME_SECONDS:
            last = f"{dates[-1].isoformat()}, the last step that is not after {self._end.isoformat()}"
            self._warn("schedule_ends_early", f"ends on {last}.")
        if merged:
            taken = f"a day that is taken, such as {merged[0]:%Y-%m-%d}"
            self._warn("schedule_dates_merged", f"has steps that roll onto {taken}. They are left out.")
        if self._unit in "MY" and _is_month_end(self._start) and self._steps.end_of_month is None:
            self._check_month_ends(len(dates))
        return dates

    def _unrolled(self, end: float) -> Iterator[date]:
        start, number, unit = self._start, self._number, self._unit
        steps: Iterator[date]
        if unit in "MY":
            months, day = number * (12 if unit == "Y" else 1), 31 if self._steps.end_of_month else None
            # Each from the start, so that the 31st returns after a short month; and never past the calendar's end.
            steps = (start + relativedelta(months=months * step, day=day) for step in range(1, 12 * 700 // months + 1))
        else:
            steps = (start + DAY * {"D": number, "W": 7 * number, "B": 1}[unit] * step for step in count(1))
        last = end + (_LONGEST_ROLL if self._roll and unit != "B" else SAME_SECONDS)
        steps = takewhile(lambda day: self._days.seconds(day) <= last, steps)
        return islice(filter(self._calendar.is_open, steps), number - 1, None, number) if unit == "B" else steps

    def _check_wall_clock(self, dates: list[date]) -> None:
        for day in dates:
            if isinstance(day, datetime) and day.replace(fold=0).utcoffset() != day.replace(fold=1).utcoffset():
                when = f"The clocks change on {day:%Y-%m-%d}, and skip or repeat {day:%H:%M}"
                raise invalid(f"{self._name}.time_zone", f"{when}. Choose another time of day, or list the times.")

    def _check_month_ends(self, steps: int) -> None:
        stray = next((day for day in islice(self._unrolled(math.inf), steps) if not _is_month_end(day)), None)
        if stray:
            kept = f"starts on a month's last day, but its steps keep that day's number, so {stray.isoformat()} is one"
            self._warn("schedule_leaves_month_ends", f"{kept} of them. For month ends, set end_of_month to true.")

    def _warn(self, code: str, message: str) -> None:
        self._warnings.append(Notice(code=code, message=f"{self._name} {message}"))


def _is_month_end(day: date) -> bool:
    return (day + DAY).day == 1
