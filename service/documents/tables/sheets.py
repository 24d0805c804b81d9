"""A file's rows, whether it is text, compressed or a workbook. Only its first rows are looked at to choose how."""

import csv
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import cached_property, partial
from itertools import dropwhile, islice
from typing import TypeVar

import charset_normalizer
from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from requote.engine.spec.errors import InvalidRequest, invalid
from requote.service.documents.tables import MAX_TABLE_BYTES
from requote.service.documents.tables.cells import Cell, listed

Found = TypeVar("Found")
Line = tuple[int, list[str]]
"""A row's number, and its cells as they are written."""
Wanted = tuple[int, Callable[[str], object]]
"""A column, and a test of its text. Rows that fail it may be passed over, at the least cost."""

_HEAD_ROWS, _HEAD_CELLS, _FEWEST_ROWS = 60, 20_000, 8
"""A sheet's head has so many rows; or, if they are wide, about so many cells, but no fewer rows than the last."""
_SEPARATORS = "\t;|, "
"""The later ones also occur inside cells, as decimal marks and in names."""
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
"""Code pages agree on digits and on every heading that is read, so there is no need to tell them apart."""
_BYTES_A_CELL = 10
_REFERENCE = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')


@dataclass(frozen=True)
class Sheet:
    """A workbook's sheet, or a text as one separator splits it. Its rows are read anew each time, and never kept."""

    name: str | None
    lines: Callable[[Wanted | None], Iterator[Line]]

    @cached_property
    def head(self) -> list[list[Cell]]:
        """The first rows, among which is any heading."""
        rows: list[list[Cell]] = []
        with suppress(InvalidRequest):  # this may be the wrong separator; if not, reading the body says so
            for line in islice(self.lines(None), _HEAD_ROWS):
                rows.append(self.cells(line))
                if len(rows) >= _FEWEST_ROWS and sum(map(len, rows)) > _HEAD_CELLS:
                    break
        return rows

    def below(self, row: int, wanted: Wanted | None = None) -> Iterator[Line]:
        """What follows this one of the head's rows."""
        last, _ = next(islice(self.lines(None), row, None))
        return dropwhile(lambda line: line[0] <= last, self.lines(wanted))

    def place(self, number: int) -> str:
        return f"line {number}" if self.name is None else f"row {number}"

    def cells(self, line: Line) -> list[Cell]:
        place = self.place(line[0])
        return [Cell.of(text, place) for text in line[1]]


def sheets_of(data: bytes, name: str | None = None, most_bytes: int = MAX_TABLE_BYTES) -> list[Sheet]:
    """The ways to read a file, the likeliest first. With a `name`, only that sheet of a workbook."""
    _check_size(len(data), most_bytes)
    try:
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(most_bytes + 1)
            _check_size(len(data), most_bytes)
        if data.startswith(b"PK\x03\x04"):
            data = _unzipped(data, most_bytes)
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _workbook(data, name)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile, CalamineError) as error:
        raise invalid(
            "", f"It starts as a workbook or an archive does, but cannot be opened as one: {error}."
        ) from None
    if name is not None:
        raise invalid("--sheet", "The file is no workbook, so it has no sheets.")
    readings = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=100)
    # The library ranks a code page first for `25ΔRR`, but bytes are hardly ever valid UTF-8 by chance.
    in_utf_8 = (each for each in readings if each.encoding == "utf_8" and each.multi_byte_usage)
    return _splits(str(next(in_utf_8, readings.best())).encode())


def only_table(sheets: Sequence[Sheet], find: Callable[[Sheet], Found | None]) -> Found | None:
    """What `find` makes of the first way to split a text, or of the one sheet of a workbook that it can read."""
    tables = {}
    for sheet in sheets:
        if (table := find(sheet)) is not None:
            if sheet.name is None:
                return table
            tables[sheet.name] = table
    if len(tables) > 1:
        raise invalid("--sheet", f"Several sheets have such a table: {listed(tables)}. Name one.")
    return next(iter(tables.values()), None)


def _check_size(size: int, most_bytes: int) -> None:
    if size > most_bytes:
        raise invalid("", f"It holds over {most_bytes:,} bytes, which is the most that is read.")


def _splits(text: bytes) -> list[Sheet]:
    """Those whose separator is in about as many of the first rows as any is."""
    sheets = [Sheet(None, partial(_split, text, separator)) for separator in _SEPARATORS]
    counts = [sum(len(row) > 1 for row in sheet.head) for sheet in sheets]
    return [sheet for sheet, count in zip(sheets, counts, strict=True) if 2 * count >= max(counts[:-1])]


def _split(text: bytes, separator: str, wanted: Wanted | None) -> Iterator[Line]:
    reader = csv.reader(io.TextIOWrapper(io.BytesIO(text), "utf-8"), delimiter=separator, skipinitialspace=True)
    column, test = wanted or (0, None)
    try:
        for row in reader:
            if (test is None or (column < len(row) and test(row[column]))) and any(map(str.strip, row)):
                yield reader.line_num, row
    except csv.Error:
        raise invalid(f"line {reader.line_num}", "A cell is too long. Is a quotation mark left open?") from None


def _unzipped(data: bytes, most_bytes: int) -> bytes:
    """An archive's one file; or the data as it is, if it is a workbook."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = [each for each in archive.infolist() if not each.is_dir() and not each.filename.startswith("__MACOSX")]
    _check_size(sum(each.file_size for each in members), most_bytes)
    if not {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        if len(members) != 1:
            raise invalid("", f"This archive has {len(members)} files. Unpack it, and give one.")
        data = archive.read(members[0])
        if data.startswith(b"PK\x03\x04"):
            raise invalid("", "This archive holds a workbook or another archive. Unpack it first.")
        return data
    for each in members:
        if each.filename.startswith("xl/worksheets/"):
            _check_extent(archive.read(each), most_bytes // _BYTES_A_CELL)
    return data


def _check_extent(xml: bytes, most_cells: int) -> None:
    """A sheet is read as one rectangle, so a stray cell far from the table would take all the memory there is."""
    column, row = b"A", 1
    for found in _REFERENCE.finditer(xml):
        column, row = max(column, found[1], key=lambda letters: (len(letters), letters)), max(row, int(found[2][:9]))
    if row * sum((letter - 64) * 26**power for power, letter in enumerate(column[:-5:-1])) > most_cells:
        raise invalid(
            "", f"A sheet reaches {column[:4].decode()}{row}, which is over {most_cells:,} cells. Clear them."
        )


def _workbook(data: bytes, name: str | None) -> list[Sheet]:
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    if name is None:
        names = [each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible]
    elif not (names := [each for each in book.sheet_names if each.casefold() == name.casefold()]):
        raise invalid("--sheet", f"The workbook's sheets are {listed(book.sheet_names)}.")
    return [
        Sheet(each, partial(_written, book.get_sheet_by_name(each, load_merged_cells=False).to_python(False)))
        for each in names
    ]


def _written(rows: Sequence[Sequence[object]], _: Wanted | None) -> Iterator[Line]:
    """As the workbook would save them in plain text, with no rounding for display."""
    for number, row in enumerate(rows, 1):
        texts = [
            value.isoformat() if isinstance(value, date) else f"{value:.15g}" if type(value) is float else str(value)
            for value in row
        ]
        if any(map(str.strip, texts)):
            yield number, texts
