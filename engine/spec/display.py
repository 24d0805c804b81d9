"""Figures, methods and tables as people read them."""

import math
from collections.abc import Mapping, Sequence
from html import escape

from requote.engine.spec.method import Method

_EXACT_DIGITS = 8
_MOST_DECIMALS = 12
_MOST_ROWS = 30
"""Of a table in a notebook."""


def to_error(value: float, std_error: float) -> str:
    """`value` down to its error's second digit; an exact one to eight digits."""
    scale, digits = (std_error, 2) if std_error else (abs(value), _EXACT_DIGITS)
    if not scale:
        return "0"
    decimals = max(digits - 1 - math.floor(math.log10(scale)), 0)
    if decimals > _MOST_DECIMALS:
        return f"{value:.{_EXACT_DIGITS if abs(value) > std_error else 2}g}"
    return f"{value:z,.{decimals}f}"


def with_error(value: float, std_error: float) -> str:
    """`value` ± one standard error, or alone if it is exact."""
    return to_error(value, std_error) + (f" ± {to_error(std_error, std_error)}" if std_error else "")


def techniques(method: Method) -> str:
    """What is switched on, in the words of the request's `method`."""
    if method.closed_form:
        return "closed form"
    parts = [
        method.early_exercise,
        method.sampler != "pseudo" and method.sampler,
        method.construction != "incremental" and method.construction,
        method.antithetic and "antithetic",
        method.importance_sampling and "importance sampling",
        method.moment_matching not in (None, "none") and f"{method.moment_matching} matching",
        *(f"{control} control" for control in method.controls or []),
        method.conditioning not in (None, "none") and f"{method.conditioning} conditioning",
    ]
    named = ", ".join(part for part in parts if part) or "crude"
    return f"auto: {named}" if method.preset == "auto" else named


def html_table(rows: Sequence[Mapping[str, object]]) -> str:
    """The first rows, in the columns that any of them fills. Every cell is text."""
    first = rows[:_MOST_ROWS]
    columns = dict.fromkeys(name for row in first for name, value in row.items() if value not in (None, ""))
    lines = [_line("th", list(columns)), *(_line("td", [row.get(name) for name in columns]) for row in first)]
    more = f"<p>and {len(rows) - len(first):,} more</p>" if len(rows) > len(first) else ""
    return f"<table>{''.join(lines)}</table>{more}"


def _line(tag: str, cells: Sequence[object]) -> str:
    texts = ("" if cell is None else f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in cells)
    return f"<tr>{''.join(f'<{tag}>{escape(text)}</{tag}>' for text in texts)}</tr>"
