"""Finds the table in a file, and turns each layout into the same records: one option's cells, by what they hold."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

from requote.engine.spec.errors import InvalidRequest, invalid
from requote.service.documents.chains.delta_columns import delta_columns, is_subheading, joined_header
from requote.service.documents.chains.grids import find_grid
from requote.service.documents.chains.headings import BARE_SIDE, VALUES, Headings, Meaning, contract_of, meaning_of
from requote.service.documents.tables.cells import Cell, heading_key, listed
from requote.service.documents.tables.sheets import Line, Sheet, only_table

Record = dict[str, Cell]

_IN_PERCENT = ("volatility", "rate", "dividend_yield", "strike", "moneyness")


@dataclass(frozen=True)
class ChainTable:
    """A list of options. A grid is given as one too."""

    sheet: Sheet
    title: list[list[Cell]]
    header: list[Cell]
    sides: dict[str, dict[str, int]]
    """For each side that a row holds (call and put, or just ""), the column of each field. In a table by delta, the
    sides are the headings of its columns of quotes."""
    lines: Callable[[], Iterator[Line]]

    @cached_property
    def by_delta(self) -> bool:
        return self.column("quote") is not None

    def column(self, field: str) -> int | None:
        return next((columns[field] for columns in self.sides.values() if field in columns), None)

    def unused(self, fields: Iterable[str]) -> list[str]:
        """The headings of the columns that hold none of these."""
        used = {columns.get(field) for field in fields for columns in self.sides.values()}
        return list(dict.fromkeys(cell.text for at, cell in enumerate(self.header) if at not in used and cell.text))

    def holds_options(self, line: Line) -> bool:
        """Whether it is no caption, no total, and not the header again."""
        texts = [text for text in line[1] if text.strip()]
        if len(texts) < 2 or texts[0].strip().lower() == "total":
            return False
        at = next(iter(next(iter(self.sides.values())).values()))
        return at >= len(line[1]) or not self.header[at].text or line[1][at].strip() != self.header[at].text

    def records(self, line: Line) -> Iterator[Record]:
        (number, texts), width = line, len(self.header)
        place = self.sheet.place(number)
        if any(Cell.of(text, place).text for text in texts[width:]):
            raise invalid(place, f"It has {len(texts)} cells, and the header {width}. Is a separator in a value?")
        for side, columns in self.sides.items():
            record = {"heading" if self.by_delta else "option": Cell(side, place)} if side else {}
            for field, at in columns.items():
                if at < len(texts) and not (cell := Cell.of(texts[at], place)).blank:
                    in_percent = field in _IN_PERCENT and "%" in self.header[at].text
                    record.setdefault(field, Cell(cell.text.removesuffix("%") + "%", place) if in_percent else cell)
            yield _with_contract(record)


_Layout = Callable[[Sheet, int, Headings], ChainTable | None]
"""It gives the table of its kind whose header is that row of the sheet, if there is one."""


def find_table(sheets: Sequence[Sheet], headings: Headings) -> ChainTable:
    def find(kinds: Sequence[_Layout], sheet: Sheet) -> ChainTable | None:
        tables = (kind(sheet, at, headings) for kind in kinds for at in range(len(sheet.head) - 1))
        return next(filter(None, tables), None)

    every = (_list, _by_delta, _grid)
    in_turn: list[Sequence[_Layout]] = [(kind,) for kind in every] if sheets and sheets[0].name is None else [every]
    for kinds in in_turn:
        if table := only_table(sheets, partial(find, kinds)):
            if lost := headings.named.keys() - {heading_key(cell.text) for cell in table.header}:
                raise invalid("--columns", f"The table has no column headed {listed(sorted(lost))}.")
            return table
    raise _no_table(sheets)


def _no_table(sheets: Sequence[Sheet]) -> InvalidRequest:
    header = max((row for sheet in sheets[:1] for row in sheet.head), key=_words, default=[])
    names = [cell.text for cell in header if cell.text]
    offer = f" Its headings seem to be {listed(names)}: name them with --columns, as in strike=K,bid=Geld,ask=Brief."
    return invalid(
        "",
        "No table of quotes was found. It needs a header with strike, and volatility, price, or bid and ask, and rows "
        "under it; or a grid of volatilities, with strikes or deltas along one side and expiries along the other; or "
        "expiries with columns such as ATM, 25D RR and 25D BF." + offer * bool(names),
    )


def _words(row: list[Cell]) -> int:
    return sum(bool(re.match(r"[^\d]+$", cell.text)) for cell in row)


def _list(sheet: Sheet, row: int, headings: Headings) -> ChainTable | None:
    """An option to a row; or a call and a put, in columns that name their side or lie each side of the strike."""
    header = sheet.head[row]
    meanings = [headings.meaning(cell.text) for cell in header]
    if not any(each.field in VALUES for each in meanings):
        return None
    meanings = [_by_content(each, _sample(sheet, row, at)) for at, each in enumerate(meanings)]
    if any(heading_key(cell.text).startswith("open int") for cell in header):  # beside this, `Vol` is the volume
        meanings = [Meaning() if cell.text == "Vol" else each for cell, each in zip(header, meanings, strict=True)]
    fields = [each.field for each in meanings]
    middle = next((fields.index(field) for field in ("strike", "moneyness") if field in fields), None)
    if middle is None and "symbol" in fields:
        middle = max(at for at, field in enumerate(fields) if field == "symbol")
    if middle is None or not VALUES & set(fields):
        return None
    mirrored = any(each in meanings[middle:] for each in meanings[:middle] if each.field in VALUES)
    left, right = ("put", "call") if _puts_on_the_left(sheet, row, middle) else ("call", "put")
    columns: dict[str, dict[str, int]] = {"": {}}
    for at in sorted(range(len(header)), key=lambda at: meanings[at].rank):
        side, field, rank = meanings[at]
        if mirrored and (field in VALUES or field == "symbol"):  # there a bare `Calls` heads the contracts' symbols
            side, field = left if at < middle else right, "symbol" if rank == BARE_SIDE else field
        first = columns.setdefault(side, {}).setdefault(field, at) if field else at
        twice = first != at and meanings[first] == meanings[at] and field != "symbol"
        if twice and not (mirrored and first < middle < at):
            raise header[at].refusal("heads two columns. Keep one.")
    shared = columns.pop("")
    sides = {side: shared | own for side, own in columns.items()} or {"": shared}
    return ChainTable(sheet, sheet.head[:row], header, sides, partial(sheet.below, row))


def _puts_on_the_left(sheet: Sheet, row: int, middle: int) -> bool:
    """By the first heading that names a side, or else by the first word above them that does."""
    for at, cell in enumerate(sheet.head[row]):
        if side := meaning_of(cell.text).side:
            return (side == "put") == (at < middle)
    above = (meaning_of(cell.text).side for cell in (sheet.head[row - 1] if row else []))
    return next(filter(None, above), None) == "put"


def _sample(sheet: Sheet, row: int, column: int) -> list[str]:
    return [cells[column].text for cells in sheet.head[row + 1 :] if column < len(cells) and not cells[column].blank]


def _by_content(meaning: Meaning, sample: list[str]) -> Meaning:
    """Symbols go under many headings, and `symbol` and `underlying` head many things."""
    if any(map(contract_of, sample)) and re.search(r"[\d-]", sample[0]):  # under a title, the first is the heading
        return Meaning(meaning.side, "symbol")
    if meaning.field == "underlying" and sample and re.search(r"[A-Za-z]", sample[0]):
        return Meaning("", "name")
    own_codes = len(set(sample)) == len(sample) and all(re.search(r"\d", text) for text in sample)
    return Meaning() if meaning.field == "name" and own_codes and meaning.rank >= 0 else meaning


def _with_contract(record: Record) -> Record:
    """A symbol's side and day cannot be misread. A column's strike, or its expiry with an hour, says more."""
    if not ((cell := record.get("symbol")) and (contract := contract_of(cell.text))):
        return record
    told = {name: Cell(text, cell.place) for name, text in contract._asdict().items()}
    timed = "expiry" in record and re.search(r"\d:\d\d.*(Z|[+-]\d\d:?\d\d)$", record["expiry"].text)
    return record | told | {name: record[name] for name in ["strike", *["expiry"] * bool(timed)] if name in record}


def _by_delta(sheet: Sheet, row: int, headings: Headings) -> ChainTable | None:
    """Its header may take two rows, of which this is the lower."""
    if is_subheading(sheet.head[row + 1]):
        return None
    top = row - 1 if row and is_subheading(sheet.head[row]) else row
    header = joined_header(sheet.head[top], sheet.head[row]) if top < row else sheet.head[row]
    labels = list(map(headings.relabelled, header))
    samples = [_sample(sheet, row, at) for at in range(len(header))]
    meanings = [_by_content(headings.meaning(cell.text), each) for cell, each in zip(labels, samples, strict=True)]
    if not (sides := delta_columns(labels, meanings, samples)):
        return None
    return ChainTable(sheet, sheet.head[:top], header, sides, partial(sheet.below, row))


def _grid(sheet: Sheet, row: int, headings: Headings) -> ChainTable | None:
    if not (grid := find_grid(sheet, row, headings)):
        return None
    columns = {field: at for at, field in enumerate(grid.fields)}
    header = [Cell(text, sheet.head[row][0].place) for text in grid.headings]
    return ChainTable(sheet, sheet.head[:row], header, {"": columns}, grid.lines)
