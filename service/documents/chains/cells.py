"""Text, numbers and times, however a spreadsheet or a person spelled them. What could be misread is refused."""

import csv
import io
import json
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from functools import cache
from typing import NamedTuple

from dateutil import parser
from dateutil.relativedelta import relativedelta

from engine.spec.base import shown
from engine.spec.errors import InvalidRequest, invalid

_SEPARATORS = ",;\t| "
_BLANKS = {"", "-", "--", "–", "—", "n/a", "#n/a", "na", "nan", "null", "none"}
_DECORATION = re.compile(r"[\s'’$€£¥]")
_NUMBER = {
    mark: re.compile(rf"[+-]?(\d*|[1-9]\d{{0,2}}(\{group}\d{{3}})+)(\{mark}\d*)?(e[+-]?\d{{1,2}})?%?", re.IGNORECASE)
    for mark, group in (".,", ",.")
}
_NUMERIC_DATE = re.compile(r"(\d{1,2})([/. -]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?![\d.])")
_TENOR = re.compile(r"(\d+(?:[.,]\d+)?) ?(?:(d)(?:ays?)?|(w)(?:k|eeks?)?|(m)(?:o|onths?)?|(y)(?:rs?|ears?)?)")
_A_YEAR = {"d": 365, "w": 365 / 7, "m": 12, "y": 1}
_SPREADSHEET_EPOCH, _SPREADSHEET_DAYS = date(1899, 12, 30), range(30_000, 80_000)
_MOST_YEARS = 50


class Cell(NamedTuple):
    """A cell's text, and where it is, for messages."""

    text: str
    place: str

    @property
    def blank(self) -> bool:
        return self.text.lower() in _BLANKS

    def refusal(self, cause: str) -> InvalidRequest:
        return invalid(self.place, f"{shown(self.text)} {cause}")


def tables(data: bytes) -> Iterator[list[list[Cell]]]:
    """The rows that are not empty, as each separator would split them."""
    text = _text(data)
    for separator in _SEPARATORS:
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
        with suppress(csv.Error):
            rows = ([Cell(cell.strip(), f"line {reader.line_num}") for cell in row] for row in reader)
            yield [row for row in rows if any(cell.text for cell in row)]


def _text(data: bytes) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise invalid("", "This is a workbook or an archive. Save the sheet as CSV.")
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")  # code pages agree on digits, and on every word that is read
    return unicodedata.normalize("NFKC", text).translate({0xFEFF: None, 0x200B: None, 0x1A: None, 0x2212: "-"})


class Numbers:
    """Reads one file's numbers, all with the decimal mark that the unambiguous ones have."""

    def __init__(self, cells: Iterable[Cell]) -> None:
        self._proofs: dict[str, Cell] = {}
        for text, cell in {_DECORATION.sub("", cell.text): cell for cell in cells}.items():
            if len(marks := [mark for mark, form in _NUMBER.items() if form.fullmatch(text)]) == 1:
                self._proofs.setdefault(marks[0], cell)
        if len(self._proofs) > 1:
            point = self._proofs["."]
            raise self._proofs[","].refusal(f"has a decimal comma, but {shown(point.text)} on {point.place} a point.")

    def read(self, cell: Cell) -> float:
        """A percentage comes back as a fraction."""
        text, mark = _DECORATION.sub("", cell.text), "," if "," in self._proofs else "."
        if not (_NUMBER[mark].fullmatch(text) and re.match(r"[^eE]*\d", text)):
            raise cell.refusal("is not a number.")
        if not self._proofs and "," in text:
            raise cell.refusal("is ambiguous: its comma may mark thousands or decimals. Write it with no comma.")
        value = float(text.removesuffix("%").replace("." if mark == "," else ",", "").replace(",", "."))
        return percent(value) if text.endswith("%") else value


def percent(value: float) -> float:
    """The very number that would have been written as a fraction."""
    return float(f"{value / 100:.15g}")


class Dates:
    """Reads one file's dates, all with the day and the month in the order that the unambiguous ones have."""

    def __init__(self, cells: Iterable[Cell], day_first: bool | None) -> None:
        found = [match for text in {cell.text for cell in cells} if (match := _NUMERIC_DATE.match(text))]
        orders = {int(match[1]) > 12 for match in found if max(int(match[1]), int(match[3])) > 12}
        self._day_first = orders.pop() if day_first is None and len(orders) == 1 else day_first

    def read(self, cell: Cell) -> date:
        """A time of day is kept only if it has an offset, and is not midnight."""
        text = cell.text
        if (match := _NUMERIC_DATE.match(text)) and self._day_first is None and int(match[1]) != int(match[3]):
            raise cell.refusal("is ambiguous: the day or the month may come first. Give --date-order dmy or mdy.")
        try:
            return _date(text, self._day_first is not False)
        except (ValueError, OverflowError):
            raise cell.refusal("is not a date with a day, a month and a year, such as 2027-03-19.") from None

    def expiry(self, cell: Cell, numbers: Numbers, as_of: date | None) -> date | float:
        """A date; a tenor, such as 3M; or years."""
        if tenor := _TENOR.fullmatch(cell.text.lower()):
            count, unit = float(tenor[1].replace(",", ".")), tenor[tenor.lastindex or 0]
            if as_of and unit in "my" and (months := count * 12 / _A_YEAR[unit]).is_integer() and months < 1200:
                stepped: date = as_of + relativedelta(months=int(months))
                return stepped
            return count / _A_YEAR[unit]
        if not re.fullmatch(r"\d{0,4}([.,]\d+)?", cell.text):
            return self.read(cell)
        if (years := numbers.read(cell)) > _MOST_YEARS:
            raise cell.refusal("is too many years. If these are days, head the column `days`, or write 30D.")
        return years


@cache
def _date(text: str, day_first: bool) -> date:
    if whole := re.fullmatch(r"(\d{5}|\d{10}|\d{13})([.,]0*)?", text):
        if int(whole[1]) in _SPREADSHEET_DAYS:
            return _SPREADSHEET_EPOCH + timedelta(days=int(whole[1]))
        if len(whole[1]) >= 10:
            return datetime.fromtimestamp(int(whole[1][:10]), UTC).date()
    if match := _NUMERIC_DATE.match(text):
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        return date(int(match[4]) + 2000 * (len(match[4]) == 2), int(month), int(day))
    with suppress(ValueError):
        moment = datetime.fromisoformat(text.upper())
        return moment if moment.tzinfo and (moment.hour or moment.minute) else moment.date()
    one, other = (parser.parse(text, default=datetime(2000 + n, n, n), ignoretz=True).date() for n in (1, 2))
    if one != other or re.fullmatch(r"\d{1,7}", text):
        raise ValueError("a part is missing, or the order of the parts is unknown")
    return date(one.year, one.month, one.day)


def looks_like_time(cell: Cell) -> bool:
    """Whether it is a date or a tenor, and no plain number."""
    if re.fullmatch(r"[\d\s]*[.,]?\d*([.,]\d{1,3})?%?", cell.text) and not _NUMERIC_DATE.match(cell.text):
        return False
    with suppress(ValueError, OverflowError):
        return bool(_TENOR.fullmatch(cell.text.lower()) or _NUMERIC_DATE.match(cell.text) or _date(cell.text, True))
    return False
