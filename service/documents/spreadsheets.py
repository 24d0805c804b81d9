"""Rows as CSV, in which a spreadsheet takes no text for a formula, a number or a date."""

import re
from collections.abc import Callable, Sequence

from requote.engine.spec.results import FlatRow

_MISREAD = re.compile(
    r"[\W\d]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d", re.IGNORECASE
)
_LONGEST_WHOLE = 10**11
"""A spreadsheet shows a larger number rounded, and saves it so."""
_SPLITTING = re.compile(r'[,;\t|"\r\n]')
"""What some spreadsheet splits cells or rows at."""
_HIDDEN_FORMULA = re.compile(r"([;\t|\r\n][\s\"]*)(?=[=+@-])")


def as_csv(rows: Sequence[FlatRow], last: Sequence[str] = (), shown: Callable[[str], str] = str) -> str:
    """With every column that any row has, and these at the end. Each text goes through `shown` first.

    Text that could be misread gets an apostrophe.
    """
    columns = [*dict.fromkeys(name for row in rows for name in row if name not in last), *last]
    lines: list[Sequence[object]] = [columns, *([row.get(name) for name in columns] for row in rows)]
    return "".join(",".join(_cell(value, shown) for value in line) + "\r\n" for line in lines)


def _cell(value: object, shown: Callable[[str], str]) -> str:
    if type(value) is int and abs(value) >= _LONGEST_WHOLE:
        value = str(value)
    if not isinstance(value, str):
        return "" if value is None else str(value)
    text = "'" * bool(_MISREAD.match(value)) + shown(value)
    # A spreadsheet that splits at semicolons honours quotes only at the start of a line, so they are not enough.
    text = _HIDDEN_FORMULA.sub(r"\1'", text)
    return '"' + text.replace('"', '""') + '"' if _SPLITTING.search(text) else text
