"""Historical scenarios from a table of daily closes: a column for each asset, or a row for each date and asset."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from datetime import date
from itertools import pairwise
from typing import Any, NamedTuple

from engine.spec.base import shown
from engine.spec.errors import invalid
from service.documents.chains.cells import Cell, Dates, Numbers, tables

_DATE = re.compile(r"(trade |trading )?(date|day|datum)|(date)?time(stamp)?")
_NAME = re.compile(r"name|asset|symbol|ticker")
_CLOSES = ("adj close", "adjusted close", "close", "price", "last")
_LEAP = 1.8
"""A close that is so many times the one before, or so many times less, is more often a split or a slip than a move."""


class Close(NamedTuple):
    """One asset's on one day, as it is written."""

    name: str
    day: Cell
    price: Cell


def historical_scenarios(
    data: bytes, names: Sequence[str], day_first: bool | None = None
) -> tuple[list[dict[str, Any]], list[str]]:
    """Each day's relative moves of these assets, oldest first; and what the caller should know of the reading."""
    closes = _read(data, names, day_first)
    first, last = max(map(min, closes.values())), min(map(max, closes.values()))
    every_day = sorted({day for series in closes.values() for day in series})
    days, notes = [day for day in every_day if first <= day <= last], []
    if len(days) < 2:
        raise invalid("", "A scenario takes two dates, and there are no two between which every asset has closes.")
    if outside := len(every_day) - len(days):
        notes.append(f"{outside:,} dates were left out: only from {first} to {last} does every asset have closes.")
    if gaps := [(day, name) for day in days for name in names if day not in closes[name]]:
        day, name = gaps[0]
        notes.append(
            f"{len(gaps):,} closes are missing, the first {name}'s on {day}. The close before stands for each."
        )
    latest = {name: series[max(day for day in series if day <= first)] for name, series in closes.items()}
    levels = [latest := {name: closes[name].get(day, latest[name]) for name in names} for day in days]
    moves = [{name: after[name] / before[name] - 1 for name in names} for before, after in pairwise(levels)]
    scenarios = [{"name": day.isoformat(), "spot": move} for day, move in zip(days[1:], moves, strict=True)]
    leaps = (
        f"{name} moves by {by:+.0%} on {day}. If that is a split, use adjusted closes."
        for day, move in zip(days[1:], moves, strict=True)
        for name, by in move.items()
        if not 1 / _LEAP < 1 + by < _LEAP
    )
    return scenarios, [*notes, *filter(None, [next(leaps, None)])]


def _read(data: bytes, names: Sequence[str], day_first: bool | None) -> dict[str, dict[date, float]]:
    found = [close for close in _find(data, names) if not close.price.blank]
    dates, numbers = Dates((each.day for each in found), day_first), Numbers(each.price for each in found)
    closes: dict[str, dict[date, float]] = {name: {} for name in names}
    for name, when, cell in found:
        moment, price = dates.read(when), numbers.read(cell)
        day = date(moment.year, moment.month, moment.day)
        if price <= 0 or "%" in cell.text:
            raise cell.refusal(f"is no price of {name}. The table holds closes, not returns; leave a gap empty.")
        if closes[name].setdefault(day, price) != price:
            raise cell.refusal(f"is a second close of {name} on {day}.")
    if missing := [name for name in names if not closes[name]]:
        raise invalid("", f"It has no closes of {', '.join(map(shown, missing[:5]))}, which the book holds.")
    return closes


def _key(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).replace("_", " ").casefold().split())


def _find(data: bytes, names: Sequence[str]) -> Iterator[Close]:
    """Under the heading, of any separator, that names the most assets or columns."""
    loosely = {_key(name): name for name in names}
    exactly = {name: name for name in names}
    if len(loosely) < len(exactly):  # their case tells some apart
        loosely = {}

    def asset(cell: Cell) -> str | None:
        return exactly.get(cell.text) or loosely.get(_key(cell.text))

    def merit(row: list[Cell]) -> int:
        keys = [_key(cell.text) for cell in row]
        listed = any(each in keys for each in _CLOSES) and (len(names) == 1 or any(map(_NAME.fullmatch, keys)))
        return len({asset(cell) for cell in row} - {None}) + 2 * listed + any(map(_DATE.fullmatch, keys))

    headed = ((rows, at) for rows in tables(data) for at, row in enumerate(rows[:20]) if len(row) > 1 or asset(row[0]))
    rows, at = max(headed, key=lambda each: (merit(each[0][each[1]]), -each[1]), default=([list[Cell]()], 0))
    heading, body = rows[at], rows[at + 1 :]
    if body and all(len(row) == len(heading) + 1 for row in body) and heading and asset(heading[0]):
        heading = [Cell("", heading[0].place), *heading]  # R leaves the dates' column without one
    keys = [_key(cell.text) for cell in heading]
    columns = [(column, name) for column, cell in enumerate(heading) if (name := asset(cell))]
    named = next((column for column, key in enumerate(keys) if _NAME.fullmatch(key)), None)
    price = next((keys.index(each) for each in _CLOSES if each in keys), None)
    if not columns and (price is None or (named is None and len(names) > 1)):
        raise invalid("", f"No row heads its columns with the assets' names, such as: date, {', '.join(names[:3])}.")
    dated = next((column for column, key in enumerate(keys) if _DATE.fullmatch(key)), 0)
    for row in body:
        if any(cell.text for cell in row[len(heading) :]):
            raise invalid(row[0].place, f"It has {len(row)} cells, and the heading {len(heading)}.")
        cells = row + [Cell("", row[0].place)] * (len(heading) - len(row))
        if [_key(cell.text) for cell in cells] == keys:  # the heading again
            continue
        if columns:
            yield from (Close(name, cells[dated], cells[column]) for column, name in columns)
        elif price is not None and (name := names[0] if named is None else asset(cells[named])):
            yield Close(name, cells[dated], cells[price])
