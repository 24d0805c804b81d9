"""Rows as CSV, in which a spreadsheet takes no text for a formula, a number or a date."""

import csv
import io
import re
from collections.abc import Sequence

from engine.spec.results import FlatRow

_MISREAD = re.compile(
    r"[\W\d]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d", re.IGNORECASE
)
_LONGEST_WHOLE = 10**11
"""A spreadsheet shows a larger number rounded, and saves it so."""


def as_csv(rows: Sequence[FlatRow], last: Sequence[str] = ()) -> str:
    """With every column that any row has, and these at the end. Text that could be misread gets an apostrophe."""
    columns = [*dict.fromkeys(name for row in rows for name in row if name not in last), *last]
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, line) for line in [columns, *(map(row.get, columns) for row in rows)])
    return text.getvalue()


def _cell(value: object) -> object:
    if type(value) is int and abs(value) >= _LONGEST_WHOLE:
        value = str(value)
    return f"'{value}" if isinstance(value, str) and _MISREAD.match(value) else value
