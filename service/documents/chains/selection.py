"""Of a table that may hold several assets and days, the rows of one. Rows are counted before any of them is read."""

import re
from collections import Counter
from datetime import date
from typing import NamedTuple

from requote.engine.spec.base import shown
from requote.engine.spec.calibration import MAX_CHAIN
from requote.engine.spec.errors import InvalidRequest, invalid
from requote.service.documents.chains.headings import contract_of
from requote.service.documents.chains.layouts import ChainTable, Record
from requote.service.documents.tables.cells import Cell, DateReader, heading_key, listed
from requote.service.documents.tables.sheets import Line

_SERIES = {"SPXW": "SPX", "SPXQ": "SPX", "SPXPM": "SPX", "NDXP": "NDX", "RUTW": "RUT", "RUTQ": "RUT", "VIXW": "VIX"}
"""Roots of further series on one index."""
_ADJUSTED = re.compile(r"([A-Z.]+)\d")
"""After a merger, a spin-off or an odd split, old contracts take a digit, and deliver more than the share."""


class _Group(NamedTuple):
    """What a row says of itself, as it is written."""

    name: str
    root: str
    day: str

    @property
    def asset(self) -> str:
        root = self.root.rstrip("0123456789") if self.adjusted else self.root
        return self.name or _SERIES.get(root, root)

    @property
    def adjusted(self) -> bool:
        return bool(_ADJUSTED.fullmatch(self.root))


def select(
    table: ChainTable, name: str | None, as_of: Cell | None, day_first: bool | None
) -> tuple[list[Record], list[str]]:
    """One asset's options on one day, and notes on what was left out."""
    named, rooted, symbol, dated, expiry = map(table.column, ("name", "root", "symbol", "as_of", "expiry"))

    def text(line: Line, column: int | None) -> str:
        return line[1][column].strip() if column is not None and column < len(line[1]) else ""

    def group(line: Line) -> _Group:
        contract = None if symbol is None else contract_of(text(line, symbol))
        return _Group(text(line, named), contract.root if contract else text(line, rooted).upper(), text(line, dated))

    counts, first, expiries = Counter[_Group](), dict[str, int](), set[str]()
    for line in filter(table.holds_options, table.lines()):
        counts[found := group(line)] += len(table.sides)
        first.setdefault(found.day, line[0])
        expiries.add(text(line, expiry))
        if counts[found] > MAX_CHAIN:
            raise _too_many()
    groups, notes = _of_one_asset(counts, name)
    days = {each.day: Cell.of(each.day, table.sheet.place(first[each.day])) for each in groups}
    dates = DateReader([*(Cell.of(each, "") for each in [*first, *expiries])], day_first)
    chosen = _of_one_day({day: cell for day, cell in days.items() if not cell.blank}, dates, as_of)
    kept = {each for each in groups if each.day in chosen or days[each.day].blank}
    if sum(counts[each] for each in kept) > MAX_CHAIN:
        raise _too_many()
    lines = (line for line in table.lines() if group(line) in kept and table.holds_options(line))
    return [record for line in lines for record in table.records(line)], notes


def _too_many() -> InvalidRequest:
    return invalid("", f"It has over {MAX_CHAIN:,} options, which is the most that a calibration takes.")


def _of_one_asset(counts: Counter[_Group], name: str | None) -> tuple[list[_Group], list[str]]:
    wanted, groups = _plain(name or ""), list(counts)
    if adjusted := [each for each in groups if each.adjusted and _plain(each.root) == wanted]:
        return adjusted, []
    assets = {_plain(each.asset): each.asset for each in groups if _plain(each.asset)}
    if len(assets) > 1:
        if wanted not in assets:
            lack = f"It has no options on {shown(name)}, but on" if name else "It has options on several assets:"
            raise invalid("--name", f"{lack} {listed(sorted(assets.values()))}. Name one.")
        groups = [each for each in groups if _plain(each.asset) == wanted]
    if not (adjusted := [each for each in groups if each.adjusted]):
        return groups, []
    roots, cause = listed(sorted({each.root for each in adjusted})), "deliver something other than the plain share"
    if len(adjusted) == len(groups):
        raise invalid(
            "--name", f"It has only adjusted contracts, {roots}, which {cause}. To fit one all the same, name it."
        )
    count = sum(counts[each] for each in adjusted)
    return [each for each in groups if not each.adjusted], [
        f"{count:,} options of {roots} were left out: they {cause}."
    ]


def _plain(name: str) -> str:
    name = heading_key(name).upper().strip("^$.")
    return _SERIES.get(name, name)


def _of_one_day(cells: dict[str, Cell], dates: DateReader, as_of: Cell | None) -> set[str]:
    if len(cells) < 2:
        return set(cells)
    days: dict[date, set[str]] = {}
    for text, cell in cells.items():
        days.setdefault(dates.day(cell), set()).add(text)
    if len(days) == 1:
        return set(cells)
    if as_of is None or dates.day(as_of) not in days:
        found = f"It has quotes of several days: {listed(map(str, sorted(days)))}."
        raise invalid("--as-of", f"{found} Give one of them. If these are expiries, head their column `expiry`.")
    return days[dates.day(as_of)]
