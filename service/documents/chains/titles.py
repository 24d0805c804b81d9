"""What the rows above a table say of its market."""

import re
from datetime import date, datetime, time, timedelta, timezone

from requote.engine.spec.calendars import DAY, Calendar, UncoveredYear, zone_named
from requote.service.documents.chains.headings import meaning_of
from requote.service.documents.tables.cells import Cell

NEW_YORK = "America/New_York"
OPENING, CLOSING = time(9, 30), time(16)

_STATED = ("spot", "as_of", "rate", "dividend_yield")
_STAMP = re.compile(
    r"(?P<day>.*\d{4}),?(?: \D{1,8})? (?P<hour>[012]?\d)[:.](?P<minute>[0-5]\d)(?::\d\d)? ?(?P<half>[ap]\.?m\.?)?"
    r" ?(?:(?:GMT|UTC)(?P<offset>[+-](?:1[0-4]|0?\d))(?::\d\d)?|[a-z]{2,5})?",
    re.IGNORECASE,
)
_DELAY = timedelta(minutes=15)
"""Cboe's free quotes are this old."""


def read_title(rows: list[list[Cell]]) -> dict[str, Cell]:
    """`Spot: 100`, in one cell or two; and Cboe's titles, which have `Last: 100`, or the name, then the price."""
    found = {}
    for number, row in enumerate(rows):
        cells = [cell for cell in row if cell.text]
        for cell, following in zip(cells, [*cells[1:], Cell("", "")], strict=False):
            label, _, value = cell.text.partition(":")
            if re.match(r"\d{4} at ", following.text):  # an American date's comma is not always quoted
                value += f" {following.text}"
            field = "spot" if label.strip().lower() == "last" else meaning_of(label).field
            if field in _STATED and re.search(r"\d", value := value.strip() or following.text):
                found[field] = Cell(value + "%" * ("%" in label and "%" not in value), cell.place)
        if number and cells and " @ " in cells[0].text and len(rows[number - 1]) > 1:
            found |= {"as_of": cells[0], "spot": rows[number - 1][1]}
    return found


def without_hour(stamp: Cell) -> Cell:
    found = _STAMP.fullmatch(stamp.text)
    return Cell(found["day"], stamp.place) if found else stamp


def quoted_at(stamp: Cell, day: date) -> date:
    """When the quotes were made, for a download from New York's market on this day, with any hour in its stamp.

    While the market is shut they are those of its last close, which is a bare date.
    """
    zone, moment = zone_named(NEW_YORK), datetime.combine(day, CLOSING, zone_named(NEW_YORK))
    if (found := _STAMP.fullmatch(stamp.text)) and (hour := int(found["hour"])) < 24:
        if found["half"]:
            hour = hour % 12 + 12 * (found["half"][0] in "pP")
        stated = timezone(timedelta(hours=int(found["offset"]))) if found["offset"] else zone
        moment = (datetime.combine(day, time(hour, int(found["minute"])), stated)).astimezone(zone)
    if _is_open(day := moment.date()) and (moment - _DELAY).time() >= OPENING and moment.time() >= OPENING:
        return day if moment.time() >= CLOSING else moment - _DELAY
    day -= DAY
    while not _is_open(day):
        day -= DAY
    return day


def _is_open(day: date) -> bool:
    try:
        return Calendar(["XNYS"], ()).is_open(day)
    except UncoveredYear:
        return Calendar((), ()).is_open(day)
