"""Finds some assets' closes in a table: a column for each, a row for each date and asset, or one asset's daily bars."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cache
from typing import NamedTuple

from requote.engine.spec.errors import invalid
from requote.service.documents.tables.cells import Cell, DateReader, Numbers, heading_key, listed
from requote.service.documents.tables.sheets import Sheet, only_table

_DATES = (
    *(
        "date",
        "dates",
        "trade date",
        "trading date",
        "trading day",
        "price date",
        "traddt",
        "dtyyyymmdd",
        "date1",
        "datum",
    ),
    *("data", "fecha", "day", "datetime", "timestamp", "time"),
)
_NAMES = ("ticker", "symbol", "tckrsymb", "asset", "name")
_ADJUSTED = ("adjclose", "adjustedclose", "closeadj", "closeadjusted", "adjcloseprice", "adjustedprice", "adjusted")
_CLOSES = (
    *_ADJUSTED,
    *("close", "closelast", "closeprice", "closingprice", "clspric", "zamkniecie", "schlusskurs", "pxlast", "price"),
    *("last", "lastprice"),
)
"""Each of these three is in order of preference."""
_BARS = {"open", "high", "low", "volume", "vol", "change", "vwap", "time", "per", "series"}
"""Beside a column of closes, these head other figures, even if an asset has such a name."""
_HEADING_ROWS = 20
_FIGURE = re.compile(r"[\d.,]*[.,]\d+|.*\d\d[-/.]\d\d.*")
"""A price or a date. A row that has mostly these is no heading."""
_LISTING = re.compile(r"^\^|(\.[a-z]{1,2}| [a-z]{2} equity| index)$")
"""What a vendor adds to a ticker."""


class Series(NamedTuple):
    """One asset's closes."""

    closes: dict[date, float]
    adjusted: bool
    """Whether their heading says that they allow for splits."""


class _Column(NamedTuple):
    at: int
    adjusted: bool
    twin: int | None = None
    """Another that has as good a claim."""


@dataclass(frozen=True)
class _Layout:
    sheet: Sheet
    row: int
    """The heading's last, in the sheet's head."""
    heading: list[str]
    dated: int
    columns: dict[str, _Column]
    """By asset. With `named`, they share one."""
    named: int | None = None


class _Assets:
    """Finds the book's assets by what a file calls them: exactly, in any case, or less a vendor's suffix."""

    def __init__(self, names: Sequence[str], headings: Mapping[str, str]) -> None:
        self.names = names
        self._exactly = {headings.get(name, name): name for name in names}
        self._loosely = {heading_key(text): name for text, name in self._exactly.items()}
        if len(self._loosely) < len(self._exactly):  # their case tells some apart
            self._loosely = {}

    def match(self, text: str) -> tuple[str, int] | None:
        """The asset, and how loose the match is."""
        key = heading_key(text)
        found = self._exactly.get(text), self._loosely.get(key), self._loosely.get(_LISTING.sub("", key))
        return next(((name, looseness) for looseness, name in enumerate(found) if name), None)


def read_closes(
    sheets: Sequence[Sheet], names: Sequence[str], day_first: bool | None, headings: Mapping[str, str]
) -> dict[str, Series]:
    """`headings` has those of the `date`, the `close` or the `name`, or what the file calls an asset."""
    if unknown := headings.keys() - {"date", "close", "name", *names}:
        raise invalid("--columns", f"{listed(sorted(unknown))} is none of date, close, name and the book's assets.")
    assets = _Assets(names, headings)
    if not (layout := only_table(sheets, lambda sheet: _best_layout(sheet, assets, headings))):
        raise invalid(
            "",
            f"No row heads its columns with the assets' names, such as: date, {', '.join(names[:3])}. For other "
            f"headings, give --columns, as in date=Tag,close=Kurs,name=Aktie or {names[0]}=HEADING.",
        )
    for name, column in layout.columns.items():
        if column.twin is not None:
            raise invalid("", f"Columns {column.at + 1} and {column.twin + 1} both have closes of {name}. Keep one.")
    found = list(_cells(layout, assets))
    dates, numbers = DateReader((day for _, day, _ in found), day_first), Numbers(price for *_, price in found)
    closes: dict[str, dict[date, float]] = {name: {} for name in names}
    for name, when, cell in found:
        day, price = dates.day(when), numbers.read(cell)
        if price <= 0 or "%" in cell.text:
            raise cell.refusal(f"is no price of {name}. The table holds closes, not returns; leave a gap empty.")
        if closes[name].setdefault(day, price) != price:
            raise cell.refusal(
                f"is a second close of {name} on {day}. If a column names the assets, give --columns name=HEADING."
            )
    if missing := [name for name in names if not closes[name]]:
        advice = f"If it calls one something else, give --columns {missing[0]}=ITS_NAME."
        raise invalid("", f"It has no closes of {listed(missing, 5)}, which the book holds. {advice}")
    return {name: Series(closes[name], layout.columns[name].adjusted) for name in names}


def _letters(text: str) -> str:
    return re.sub(r"\(.*\)|[\W_]", "", text.casefold())


def _best_layout(sheet: Sheet, assets: _Assets, headings: Mapping[str, str]) -> _Layout | None:
    """Under the first heading that gives the most assets."""
    layouts = filter(None, (_layout(sheet, row, assets, headings) for row in range(len(sheet.head[:_HEADING_ROWS]))))
    return max(
        layouts, key=lambda each: (len(each.columns), each.heading[each.dated].casefold() in _DATES), default=None
    )


def _layout(sheet: Sheet, row: int, assets: _Assets, headings: Mapping[str, str]) -> _Layout | None:
    heading, below = [cell.text for cell in sheet.head[row]], sheet.head[row + 1 :]
    figures = sum(bool(_FIGURE.fullmatch(text)) for text in heading)
    if not below or 2 * figures > len(heading):
        return None
    if all(len(cells) == len(heading) + 1 and cells[-1].text for cells in below):
        heading = ["", *heading]  # R leaves the dates' column without one
    keys = list(map(_letters, heading))

    def column(role: str, usual: Sequence[str]) -> int | None:
        wanted = [_letters(headings[role])] if role in headings else map(_letters, usual)
        # Some tickers are also usual headings, as DAY and DATA are.
        found = (keys.index(key) for key in wanted if key in keys)
        return next((at for at in found if role == "close" or heading[at] not in assets.names), None)

    if "date" in headings and column("date", ()) is None:
        return None
    dated = column("date", _DATES)
    closes = (_letters(headings["close"]),) if "close" in headings else _CLOSES
    if stacked := _stacked(heading, [cell.text for cell in below[0]], assets, closes):
        return _Layout(sheet, row + 1, heading, 0, stacked)
    if dated is None:
        dated = next((at for at in range(len(heading)) if any(at < len(each) and each[at].text for each in below)), 0)
    price, named = column("close", _CLOSES), column("name", _NAMES)
    bars = price is not None and not (heading[price] in assets.names and not _BARS & set(keys))
    texts = [
        "" if at == dated or (bars and (key in _BARS or key in closes)) else heading[at] for at, key in enumerate(keys)
    ]
    if named is None or price is None:
        if own := _own_columns([_parts(text, closes) for text in texts], assets, closes):
            return _Layout(sheet, row, heading, dated, own)
        if len(assets.names) > 1 or len(heading) < 2:
            return None
    if price is None or price == dated or keys.count(keys[price]) > 1:
        return None
    return _Layout(
        sheet, row, heading, dated, dict.fromkeys(assets.names, _Column(price, keys[price] in _ADJUSTED)), named
    )


def _parts(text: str, closes: Sequence[str]) -> list[tuple[str, str | None]]:
    """The ways to read a heading as an asset and what its column holds: `ACME`, `ACME.Close`, `Adj Close_ACME`."""
    parts: list[tuple[str, str | None]] = [(text, None)]
    for gap in re.finditer(r"[\s_.:,'\"()|-]+", text := text[:100].strip("()'\" ")):
        before, after = text[: gap.start()], text[gap.end() :]
        parts += [(name, held) for name, held in ((before, after), (after, before)) if _letters(held) in closes]
    return parts


def _stacked(upper: list[str], lower: list[str], assets: _Assets, closes: Sequence[str]) -> dict[str, _Column]:
    """yfinance's two rows of headings: the figure over the ticker, or the ticker over the figure."""
    for figures, names in (upper, lower), (lower, upper):
        keys = set(map(_letters, figures[1:]))
        bars = _letters(names[0]) in ("", "ticker", "symbols") and len(names) == len(figures)
        if bars and keys & set(closes) and not any(re.fullmatch(r"[\d.,]*[.,]\d+", name) for name in names):
            # A workbook merges the upper row's cells, and leaves all but the first of each empty.
            filled = [next((text for text in upper[at:0:-1] if text), "") for at in range(len(upper))]
            pairs = zip(lower, filled, strict=True) if figures is upper else zip(filled, lower, strict=True)
            if found := _own_columns([[pair] for pair in pairs], assets, closes):
                return found
            if figures is upper and names[0]:
                advice = f"Give --columns {assets.names[0]}=ITS_TICKER."
                raise invalid(
                    "",
                    f"It has the closes of {listed(dict.fromkeys(names[1:]))}, and of no asset of the book. {advice}",
                )
    return {}


def _own_columns(
    readings: Sequence[Sequence[tuple[str, str | None]]], assets: _Assets, closes: Sequence[str]
) -> dict[str, _Column]:
    """Of the columns that name each asset, the one with the best kind of close."""
    ranked: dict[str, list[tuple[int, int, int, bool]]] = {}
    for at, parts in enumerate(readings):
        for text, held in parts:
            key = None if held is None else _letters(held)
            if text and (key is None or key in closes) and (match := assets.match(text)):
                rank = len(closes) if key is None else closes.index(key)
                ranked.setdefault(match[0], []).append((match[1], rank, at, key in _ADJUSTED))
    columns = {}
    for name, found in ranked.items():
        best, *others = sorted(found)
        columns[name] = _Column(*best[2:], next((each[2] for each in others if each[:2] == best[:2]), None))
    return columns


def _cells(layout: _Layout, assets: _Assets) -> Iterator[tuple[str, Cell, Cell]]:
    """Each close's asset, date and price. The table may hold far more than the book needs, so no more is read."""
    width, named, match = len(layout.heading), layout.named, cache(lambda text: assets.match(Cell.of(text, "").text))
    found: dict[int, list[tuple[str, Cell, Cell]]] = {}
    for number, texts in layout.sheet.below(layout.row, None if named is None else (named, match)):
        wanted, looseness = layout.columns, 0
        if named is not None:
            if named >= len(texts) or not (matched := match(texts[named])):
                continue
            wanted, looseness = {matched[0]: layout.columns[matched[0]]}, matched[1] // 2
        place = layout.sheet.place(number)
        if any(Cell.of(text, place).text for text in texts[width:]):
            raise invalid(place, f"It has {len(texts)} cells, and the heading {width}.")
        day = Cell.of("".join(texts[layout.dated : layout.dated + 1]), place)
        if day.text.lower() == "total":
            continue
        for name, (column, *_) in wanted.items():
            if (
                column < len(texts)
                and not (cell := Cell.of(texts[column], place)).blank
                and cell.text != layout.heading[column]
            ):
                found.setdefault(looseness, []).append((name, day, cell))
    # ACME.L is another listing if the table has ACME itself.
    exact = {name for name, *_ in found.get(0, ())}
    yield from found.get(0, ())
    yield from (each for each in found.get(1, ()) if each[0] not in exact)
