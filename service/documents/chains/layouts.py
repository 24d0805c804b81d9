"""Finds the table in a file, and turns each layout into the same records: one option's cells, by what they hold."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from engine.spec.errors import invalid
from service.documents.chains.cells import Cell, looks_like_time, tables

Record = dict[str, Cell]

_HEADS = {
    "expiry": "expiry expiration expirydate expirationdate expiredate expdate exp expires maturity maturitydate tenor",
    "years": "years year t ttm tte tau yearstoexpiry yearstomaturity timetoexpiry timetomaturity yearfraction",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity",
    "strike": "strike strikes strikeprice k exerciseprice",
    "moneyness": "moneyness strikeoverspot strikespot ks relativestrike",
    "option": "option type optiontype callput putcall cp pc cpflag right kind side",
    "symbol": "contractsymbol optionsymbol contractname contract symbol",
    "bid": "bid bidprice bestbid",
    "ask": "ask askprice offer bestask bestoffer",
    "price": "price mid midprice mark settle settlement settlementprice premium close last lastprice lastsale",
    "volatility": "volatility impliedvolatility impliedvol implvol implvolatility iv ivol midiv midvol sigma vol",
    "spot": "spot spotprice underlyingprice underlyinglast",
    "rate": "rate zerorate riskfreerate interestrate",
    "as_of": "asof asofdate quotedate valuationdate date",
}
"""What a column may be headed, in letters alone. Of two columns that hold one thing, the earlier name wins."""
_MEANINGS = {name: (field, rank) for field, names in _HEADS.items() for rank, name in enumerate(names.split())}
_VALUES = {"bid", "ask", "price", "volatility"}
_SIDES = {"call": "calls?|c", "put": "puts?|p"}
_TITLE_ROWS = 50


@dataclass(frozen=True)
class Table:
    """A file's records, and the text of the rows above them."""

    title: list[list[Cell]]
    records: list[Record]


def find_table(data: bytes) -> Table:
    splits = list(tables(data))
    for listed in (True, False):
        for rows in splits:
            for at in range(min(len(rows) - 1, _TITLE_ROWS)):
                above, header, body = rows[at - 1] if at else [], rows[at], rows[at + 1 :]
                if records := list(_listed(above, header, body) if listed else _grid(header, body)):
                    return Table(rows[:at], records)
    raise invalid(
        "",
        "No table of quotes was found. It needs a header with strike, and volatility, price, or bid and ask, and rows "
        "under it; or a grid of volatilities, with strikes along one side and expiries along the other.",
    )


def _meaning(head: str) -> tuple[str, str, int]:
    """The side (call, put or neither), the field and the name's rank. Units, as in `Expiry (days)`, come first."""
    words = re.findall(r"[a-z]+", head.lower())
    name, bare = "".join(words), re.sub(r"\(.*\)|[^a-z]", "", head.lower())
    if words[-1:] in (["days"], ["years"]):
        return "", words[-1], 0
    if found := _MEANINGS.get(name) or _MEANINGS.get(bare):
        return "", *found
    for side, marks in _SIDES.items():
        if match := re.fullmatch(f"(?:{marks})(.*)", bare) or re.fullmatch(f"(.+?)(?:{marks})", bare):
            field, rank = _MEANINGS.get(match[1], ("", 0)) if match[1] else ("price", len(_MEANINGS))
            if field in _VALUES:
                return side, field, rank
    return "", "", 0


def _listed(above: list[Cell], header: list[Cell], rows: list[list[Cell]]) -> Iterator[Record]:
    """An option to a row; or a call and a put, in columns that name their side or lie each side of the strike."""
    meanings = [_meaning(cell.text) for cell in header]
    fields = [field for _, field, _ in meanings]
    strike = next((fields.index(field) for field in ("strike", "moneyness") if field in fields), None)
    if strike is None or not _VALUES & set(fields):
        return
    mirrored = any(meaning in meanings[strike:] for meaning in meanings[:strike] if meaning[1] in _VALUES)
    named = [side for cell in [*header, *above] if (side := _meaning(cell.text)[0])]
    left, right = ("put", "call") if named[:1] == ["put"] else ("call", "put")
    columns: dict[str, dict[str, int]] = {}
    for at in sorted(range(len(header)), key=lambda at: meanings[at][2]):
        side, field, rank = meanings[at]
        if mirrored and field in _VALUES:  # where a bare `Calls` heads the contracts' symbols
            side, field = left if at < strike else right, "symbol" if rank == len(_MEANINGS) else field
        first = columns.setdefault(side, {}).setdefault(field, at) if field else at
        if first != at and meanings[first] == meanings[at]:
            raise header[at].refusal("heads two columns. Keep one.")
    shared = columns.pop("")
    width = len(header)
    for row in rows:
        if [cell.text for cell in row] == [cell.text for cell in header] or _is_caption(row):
            continue
        if any(cell.text for cell in row[width:]):
            raise invalid(row[0].place, f"It has {len(row)} cells, and the header {width}. Is a separator in a value?")
        for side, own in (columns or {"": {}}).items():
            cells = {field: (row[at], header[at]) for field, at in (shared | own).items() if at < len(row)}
            record = {field: _with_unit(field, cell, head) for field, (cell, head) in cells.items() if not cell.blank}
            yield record | ({"option": Cell(side, row[0].place)} if side else {})


def _is_caption(row: list[Cell]) -> bool:
    texts = [cell.text.lower() for cell in row if not cell.blank]
    return len(texts) < 2 or texts[0] == "total"


def _with_unit(field: str, cell: Cell, head: Cell) -> Cell:
    in_percent = "%" in head.text and field in ("volatility", "rate", "strike", "moneyness")
    return Cell(cell.text.removesuffix("%") + "%", cell.place) if in_percent else cell


def _grid(header: list[Cell], rows: list[list[Cell]]) -> Iterator[Record]:
    """Volatilities, with strikes down the side and expiries along the top, or the other way round."""
    rows = [row for row in rows if not _is_caption(row)]
    if not rows:
        return
    side = min(next(at for at, cell in enumerate(row) if cell.text) for row in rows)
    tops = {at: cell for at, cell in enumerate(header) if at > side and cell.text}
    rows = [row for row in rows if row[side].text]
    labels = [row[side] for row in rows]
    if len(tops) < 2 or not all(re.search(r"\d|^atm$", cell.text.lower()) for cell in [*tops.values(), labels[0]]):
        return
    if max(map(len, rows)) <= max(tops):
        return
    corner = [_meaning(part)[1] for part in re.split(r"[/\\]", header[side].text)]
    if re.match(r"[\d.,]+%?$", header[side].text) or looks_like_time(header[side]):
        return  # a row of data, under a header that was not understood
    times_on_top = _times_on_top(corner[0], list(tops.values()), labels)
    time = next((field for field in corner if field in ("days", "years")), "expiry")
    strike = "moneyness" if "moneyness" in corner else "strike"
    for row, label in zip(rows, labels, strict=True):
        if any(cell.text for cell in row[max(tops) + 1 :]):
            raise invalid(label.place, "It has more cells than the header. Is a separator in a value?")
        for at, top in tops.items():
            if at < len(row) and not row[at].blank:
                when, level = (top, label) if times_on_top else (label, top)
                yield {time: when, strike: level, "volatility": row[at]}


def _times_on_top(corner: str, tops: list[Cell], labels: list[Cell]) -> bool:
    if (on_top := looks_like_time(tops[0])) != looks_like_time(labels[0]):
        return on_top
    if corner in ("strike", "moneyness", "expiry", "years", "days"):
        return corner in ("strike", "moneyness")
    raise invalid(tops[0].place, "Write `strike` or `expiry` in the grid's corner, to say what its first column holds.")
