"""A file's times, on the clock of the request that it becomes."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

from requote.engine.spec.close import EPOCH, Close, Days
from requote.engine.spec.errors import invalid
from requote.engine.spec.times import written
from requote.service.documents.tables.cells import Cell, DateReader, Numbers


@dataclass(frozen=True)
class Timing:
    """A request has dates or numbers of years, not both: dates if it has `as_of`."""

    as_of: date | None
    close: Close | None
    dates: DateReader

    def fields(self) -> dict[str, Any]:
        """Those of the request's market."""
        if self.as_of is None:
            return {}
        return {"as_of": written(self.as_of)} | ({"close": self.close.model_dump()} if self.close else {})

    def time(self, cell: Cell, numbers: Numbers, years: float | None = None) -> date | float:
        """What the cell says, unless it is known to be so many `years`."""
        found = self.dates.expiry(cell, numbers, self.as_of) if years is None else years
        if self.as_of is None and isinstance(found, date):
            raise invalid("--as-of", "The expiries are dates, and the file has none for its quotes. Give that date.")
        if self.as_of is None or isinstance(found, date):
            return found
        if abs(found) > 100:
            raise cell.refusal("is more than 100 years away.")
        later = timedelta(seconds=round(found * 365 * 86_400))
        if isinstance(self.as_of, datetime) or not later.seconds:
            return self.as_of + later
        return EPOCH + timedelta(seconds=Days(self.close).seconds(self.as_of)) + later

    def pairs(self, cell: Cell) -> dict[date | float, float]:
        """Times and values, typed as 1Y=4%,5Y=3.5%."""
        pairs = [[Cell(half.strip(), cell.place) for half in pair.partition("=")[::2]] for pair in cell.text.split(",")]
        if not all(when.text and value.text for when, value in pairs):
            raise cell.refusal("is not a list of times and values, such as 2027-05-14=0.25,2027-08-13=0.25.")
        numbers = Numbers([])
        return {self.time(when, numbers): numbers.read(value) for when, value in pairs}

    def pillars(self, values: dict[date | float, float]) -> list[dict[str, Any]]:
        """In order of time, as a request writes them."""
        days = Days(self.close)
        order = sorted(values, key=lambda when: days.seconds(when) if isinstance(when, date) else when)
        return [{"time": written(when), "value": values[when]} for when in order]
