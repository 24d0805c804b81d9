"""Finds some series in tables: a column for each, a row for each date and series, or one asset's daily bars."""

import re
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cache
from pathlib import PurePath
from typing import NamedTuple

from requote.engine.spec.errors import FieldError, InvalidRequest, invalid
from requote.service.documents.tables.cells import Cell, DateReader, Numbers, heading_key, listed
from requote.service.documents.tables.sheets import Sheet, only_table, sheets_of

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
_ROLES = ("date", "close", "name")
_HEADING_ROWS = 20
_FIGURE = re.compile(r"[\d.,]*[.,]\d+|.*\d\d[-/.]\d\d.*")
"""A price or a date. A row that has mostly these is no heading."""
_LISTING = re.compile(r"^\^|(\.[a-z]{1,2}| [a-z]{2} equity| index)$")
"""What a vendor adds to a ticker."""


class Series(NamedTuple):
    """One asset's closes, or the values of a volatility, a rate or an FX spot."""

    closes: dict[date, float]
    adjusted: bool
    """Whether their heading says that they allow for splits."""
    signed: bool
    """Whether they were written with percent signs, and so are fractions now."""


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


class Wanted(NamedTuple):
    """What is to be read."""

    assets: Sequence[str]
    headings: Mapping[str, str]
    """Those of the `date`, the `close` or the `name`, or what the tables call an asset."""
    labels: Sequence[str] = ()
    """The headings of other series."""
    recognise: Callable[[str], str | None] = lambda _: None
    """The name of any further series that is wanted, from its heading."""


class _Assets:
    """Finds the series by what a file calls them: exactly, in any case, or less a vendor's suffix."""

    def __init__(self, wanted: Wanted, stem: str = "") -> None:
        self.names, self.recognise = [*wanted.assets, *wanted.labels], wanted.recognise
        self._exactly = {wanted.headings.get(name, name): name for name in self.names}
        self._loosely = {heading_key(text): name for text, name in self._exactly.items()}
        if len(self._loosely) < len(self._exactly):  # their case tells some apart
            self._loosely = {}
        titled = self.match(stem)
        self.sole = titled[0] if titled else wanted.assets[0] if len(wanted.assets) == 1 else None
        """Whose closes a table has that names nothing: those of the file's name, or of the only asset."""

    def match(self, text: str) -> tuple[str, int] | None:
        """The series, and how loose the match is."""
        key, other = heading_key(text), self.recognise(text)
        listing = None if other else self._loosely.get(_LISTING.sub("", key))
        found = self._exactly.get(text), self._loosely.get(key) or other, listing
        return next(((name, looseness) for looseness, name in enumerate(found) if name), None)


def read_series(
    files: Mapping[str, bytes], wanted: Wanted, day_first: bool | None, sheet: str | None
) -> dict[str, Series]:
    """Every asset's closes, and whichever other series the files have. Of several files, an error names its own."""
    if unknown := wanted.headings.keys() - {*_ROLES, *wanted.assets}:
        others = "or such as ACME.volatility, USD.rate.2Y and EURUSD that the book depends on"
        raise invalid(
            "--columns", f"{listed(sorted(unknown))} is none of date, close, name, the book's assets, {others}."
        )
    series: dict[str, Series] = {}
    for file, data in files.items():
        try:
            assets = _Assets(wanted, PurePath(file.removesuffix(".gz")).stem if len(files) > 1 else "")
            for layout in _layouts(data, sheet, assets, wanted.headings, len(files) > 1):
                _read(layout, assets, wanted.assets, day_first, series)
        except InvalidRequest as error:
            place = [file] if len(files) > 1 else []
            raise InvalidRequest(
                FieldError(": ".join(filter(None, [*place, each.field])), each.message) for each in error.errors
            ) from None
    if missing := [name for name in wanted.assets if name not in series]:
        subject = "It has no" if len(files) == 1 else "No file has"
        advice = f"If it calls one something else, give --columns {missing[0]}=ITS_NAME."
        raise invalid("", f"{subject} closes of {listed(missing, 5)}, which the book holds. {advice}")
    return series


def _layouts(
    data: bytes, sheet: str | None, assets: _Assets, headings: Mapping[str, str], among_others: bool
) -> list[_Layout]:
    """A text's one, or one for each sheet of a workbook if they have different series.

    Among other files, `sheet` and `headings` apply to those that have them.
    """
    is_text = among_others and sheet is not None and sheets_of(data)[0].name is None
    sheets = sheets_of(data, None if is_text else sheet)

    def find(each: Sheet) -> _Layout | None:
        return _best_layout(each, assets, headings) or (_best_layout(each, assets, {}) if among_others else None)

    layouts = [layout for each in sheets if each.name is not None and (layout := find(each))]
    names = [name for layout in layouts for name in layout.columns]
    if names and len(set(names)) == len(names):
        return layouts
    if not (layout := only_table(sheets, find)):
        first = [*assets.names, "EURUSD"][0]
        raise invalid(
            "",
            f"No row heads its columns with the assets' names, such as: date, {', '.join(assets.names[:3]) or first}. "
            f"For other headings, give --columns, as in date=Tag,close=Kurs,name=Aktie, {first}=HEADING or "
            "ACME.volatility=HEADING.",
        )
    return [layout]


def _read(
    layout: _Layout, assets: _Assets, priced: Container[str], day_first: bool | None, series: dict[str, Series]
) -> None:
    """Add the table's values to the `series`. Those that are `priced` are assets."""
    for name, column in layout.columns.items():
        if column.twin is not None:
            raise invalid("", f"Columns {column.at + 1} and {column.twin + 1} both have closes of {name}. Keep one.")
    found, earlier = list(_cells(layout, assets)), set(series)
    dates, numbers = DateReader((day for _, day, _ in found), day_first), Numbers(price for *_, price in found)
    for name, when, cell in found:
        day, value, signed = dates.day(when), numbers.read(cell), "%" in cell.text
        if name in priced and (value <= 0 or signed):
            raise cell.refusal(f"is no price of {name}. The table holds closes, not returns; leave a gap empty.")
        if name not in series:
            series[name] = Series({}, name in layout.columns and layout.columns[name].adjusted, signed)
        if signed != series[name].signed:
            raise cell.refusal(f"is of {name}, which has a percent sign on only some days. Write them all alike.")
        if series[name].closes.setdefault(day, value) != value:
            advice = "If a column names the assets, give --columns name=HEADING."
            if name in earlier:
                advice = (
                    "An earlier file has the first. A table that names nothing goes by its file's name, so say what "
                    f"that is, as in --columns {name}.volatility=NAME."
                )
            raise cell.refusal(f"is a second close of {name} on {day}. {advice}")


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
    own = {} if None not in (named, price) else _own_columns([_parts(text, closes) for text in texts], assets, closes)
    if price is not None and price != dated and keys.count(keys[price]) == 1:
        shared = _Column(price, keys[price] in _ADJUSTED)
        if named is not None:
            return _Layout(sheet, row, heading, dated, dict.fromkeys(assets.names or [""], shared), named)
        if assets.sole and assets.sole not in own and all(each.at != price for each in own.values()):
            own = _beside(assets.sole, texts, assets) | own | {assets.sole: shared}
    return _Layout(sheet, row, heading, dated, own) if own else None


def _beside(name: str, heading: Sequence[str], assets: _Assets) -> dict[str, _Column]:
    """In the rows of one asset, a column such as `implied vol` is that asset's. A bare `vol` is its volume."""
    columns = ((at, text) for at, text in enumerate(heading) if text and _letters(text) not in _BARS)
    found = ((assets.recognise(f"{name} {text}"), at) for at, text in columns)
    return {other: _Column(at, False) for other, at in found if other and other != name}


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
                advice = f"Give --columns {[*assets.names, 'EURUSD'][0]}=ITS_TICKER."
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
    shared = next(iter(layout.columns.values()))
    columns_of = cache(lambda name: _beside(name, layout.heading, assets) | {name: shared})
    found: dict[int, list[tuple[str, Cell, Cell]]] = {}
    for number, texts in layout.sheet.below(layout.row, None if named is None else (named, match)):
        wanted, looseness = layout.columns, 0
        if named is not None:
            if named >= len(texts) or not (matched := match(texts[named])):
                continue
            wanted, looseness = columns_of(matched[0]), matched[1] // 2
        place = layout.sheet.place(number)
        if any(Cell.of(text, place).text for text in texts[width:]):
            raise invalid(place, f"It has {len(texts)} cells, and the heading {width}.")
        day = Cell.of("".join(texts[layout.dated : layout.dated + 1]), place)
        is_units = not day.text and not any(letter.isdigit() for text in texts for letter in text)
        if is_units or day.text.lower() == "total":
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
