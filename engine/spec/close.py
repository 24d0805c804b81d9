"""The instant that a bare date means."""

import re
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import Annotated

from pydantic import AfterValidator, Field

from requote.engine.spec.base import Terms, shown
from requote.engine.spec.calendars import DAY, known_zone, zone_named

EPOCH = datetime(2000, 1, 1, tzinfo=UTC)

Zone = Annotated[str, Field(max_length=80), AfterValidator(known_zone)]


def _time_of_day(text: str) -> str:
    if not re.fullmatch(r"([01]?[0-9]|2[0-3])(:[0-5][0-9]){1,2}|24:00(:00)?", text):
        raise ValueError(f"{shown(text)} is not a time of day. Send it on the 24-hour clock, such as 16:00.")
    if re.match(r"0?0:00", text):
        raise ValueError(f"{shown(text)} may be the day's start or its end. For its end, send 24:00.")
    return text


class Close(Terms):
    """The time of day that a bare date means."""

    time: Annotated[str, AfterValidator(_time_of_day)]
    """On the 24-hour clock, such as 16:00. The day's end is 24:00."""
    time_zone: Zone
    """An IANA name, such as America/New_York."""


class Days:
    """The days of one market: when each begins and closes. With no `close`, they are UTC's, and close as they end."""

    def __init__(self, close: Close | None) -> None:
        self._zone: tzinfo = zone_named(close.time_zone) if close else UTC
        self._close = DAY
        if close:
            hours, minutes, *seconds = map(int, close.time.split(":"))
            self._close = timedelta(hours=hours, minutes=minutes, seconds=sum(seconds))

    def seconds(self, day: date) -> float:
        """Since `EPOCH`. A bare date is that day's close."""
        # A sum of a date-time and hours is one of wall-clock time, so it allows for summer time.
        moment = day if isinstance(day, datetime) else self.beginning(day) + self._close
        return (moment - EPOCH).total_seconds()

    def beginning(self, day: date) -> datetime:
        return datetime.combine(day, time(), self._zone)

    def closing_at(self, moment: datetime) -> date | None:
        """The day whose close is this moment, if there is one."""
        day = (moment.astimezone(self._zone) - self._close).date()
        return day if self.seconds(day) == self.seconds(moment) else None
