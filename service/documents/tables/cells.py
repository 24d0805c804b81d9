"""Text, numbers and times, however a spreadsheet or a person spelled them. What could be misread is refused."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from dateutil import parser
from dateutil.relativedelta import relativedelta

from requote.engine.spec.base import shown
from requote.engine.spec.errors import InvalidRequest, invalid

_UNSEEN = {0xFEFF: None, 0x200B: None, 0x1A: None, 0x2212: "-"}
_BLANKS = {"", ".", "-", "--", "–", "—", "n/a", "#n/a", "na", "nan", "null", "none"}
_DECORATION = re.compile(r"[\s'’$€£¥₹]")
_NUMBER = {
    # In India the digits before the last three go in twos.
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}(\{group}\d{{3}})+|[1-9]\d?(\{group}\d\d)+\{group}\d{{3}})"
        rf"(\{mark}\d*)?(e[+-]?\d{{1,2}})?%?",
        re.IGNORECASE,
    )
    for mark, group in (".,", ",.")
}
_NUMERIC_DATE = re.compile(r"(\d{1,2})([/. -]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?![\d.])")
_TENOR = re.compile(r"(\d+(?:[.,]\d+)?) ?(?:(d)(?:ays?)?|(w)(?:ks?|eeks?)?|(m)(?:os?|ths?|onths?)?|(y)(?:rs?|ears?)?)")
_OVERNIGHT = ("on", "o/n", "overnight")
_STAMP = re.compile(r"\d{10}(\d{3}){0,3}([.,]\d*)?")
"""Seconds since 1970, or thousandths of them, or finer still."""
_NIGHTS = {4: 3, 5: 2}
"""From a Friday and from a Saturday to the next weekday."""
_A_YEAR = {"d": 365, "w": 365 / 7, "m": 12, "y": 1}
_SPREADSHEET_EPOCH, _SPREADSHEET_DAYS = date(1899, 12, 30), range(30_000, 80_000)
_MOST_YEARS = 50
_LONGEST_DATE = 80


class Cell(NamedTuple):
    """A cell's text, and where it is, for messages."""

    text: str
    place: str

    @classmethod
    def of(cls, written: str, place: str) -> "Cell":
        """With plain digits, spaces and signs for those that only look like them."""
        if not (written.isascii() and written.isprintable()):
            written = unicodedata.normalize("NFKC", written).translate(_UNSEEN)
        return cls(written.strip(), place)

    @property
    def blank(self) -> bool:
        return self.text.lower() in _BLANKS

    def refusal(self, cause: str) -> InvalidRequest:
        return invalid(self.place, f"{shown(self.text)} {cause}")


def heading_key(text: str) -> str:
    """What two spellings of one heading share."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("_", " ").casefold().split())


def listed(texts: Iterable[str], most: int = 12) -> str:
    """For a message. Of very many, the first and the last."""
    every = list(map(shown, texts))
    if len(every) > most:
        every[most // 2 : -(most // 2)] = [f"{len(every) - most // 2 * 2:,} more"]
    return ", ".join(every)


def named_columns(texts: Iterable[str]) -> dict[str, str]:
    """From lists such as `strike=K,expiry=Due`: the heading of each thing."""
    pairs = [pair.partition("=") for text in texts for pair in re.split(r",(?=[^,]*=)", text)]
    if wrong := [name for name, equals, _ in pairs if not (name.strip() and equals)]:
        raise invalid("--columns", f"{shown(wrong[0])} is not of the form WHAT=HEADING.")
    return {name.strip(): heading.strip() for name, _, heading in pairs}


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


class DateReader:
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

    def day(self, cell: Cell) -> date:
        found = self.read(cell)
        return date(found.year, found.month, found.day)

    def moment(self, cell: Cell) -> date:
        """For a market that never closes: any time of day is kept, and is in UTC unless it has an offset."""
        if _STAMP.fullmatch(cell.text):
            return datetime.fromtimestamp(int(cell.text[:10]), UTC)
        with suppress(ValueError):
            if ":" in cell.text:
                moment = datetime.fromisoformat(cell.text.upper())
                return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
        return self.read(cell)

    @staticmethod
    def can_read(cell: Cell) -> bool:
        with suppress(ValueError, OverflowError):
            return bool(_NUMERIC_DATE.match(cell.text) or _date(cell.text, True))
        return False

    def expiry(self, cell: Cell, numbers: Numbers, as_of: date | None) -> date | float:
        """A date; a tenor, such as 3M; or years. Overnight is to the next weekday."""
        if cell.text.lower() in _OVERNIGHT:
            return (_NIGHTS.get(as_of.weekday(), 1) if as_of else 1) / _A_YEAR["d"]
        if tenor := _TENOR.fullmatch(cell.text.lower()):
            count, unit = float(tenor[1].replace(",", ".")), tenor[tenor.lastindex or 0]
            if as_of and unit in "my" and (months := count * 12 / _A_YEAR[unit]).is_integer() and months < 1200:
                stepped: date = as_of + relativedelta(months=int(months))
                return stepped
            return count / _A_YEAR[unit]
        if not re.fullmatch(r"\d{0,4}([.,]\d+)?([eE][+-]\d\d)?", cell.text):
            return self.read(cell)
        if (years := numbers.read(cell)) > _MOST_YEARS:
            raise cell.refusal("is too many years. If these are days, head the column `days`, or write 30D.")
        return years


@lru_cache(maxsize=50_000)
def _date(text: str, day_first: bool) -> date:
    if len(text) > _LONGEST_DATE:
        raise ValueError("it is too long")
    if (whole := re.fullmatch(r"(\d{5})([.,]\d*)?", text)) and int(whole[1]) in _SPREADSHEET_DAYS:
        return _SPREADSHEET_EPOCH + timedelta(days=int(whole[1]))
    text = re.sub(r"^(\d{8})[.,]0*$", r"\1", text)
    if _STAMP.fullmatch(text):
        return datetime.fromtimestamp(int(text[:10]), UTC).date()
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
    if re.fullmatch(r"[\d\s]*[.,]?\d*([.,]\d{1,3})?([eE][+-]\d\d)?%?", cell.text) and not _NUMERIC_DATE.match(
        cell.text
    ):
        return False
    return bool(_TENOR.fullmatch(cell.text.lower())) or cell.text.lower() in _OVERNIGHT or DateReader.can_read(cell)
