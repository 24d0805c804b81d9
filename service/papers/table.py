"""A published table, with our figure beside each printed one."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class TableEntry:
    """One cell. `row` and `column` are its headings, and together identify it within its table."""

    row: str
    column: str
    printed: float | None
    """None for a figure that the paper doesn't give."""
    ours: float
    std_error: float | None = None
    """Of ours: 0 when exact, None when not estimated."""
    misprint: str | None = None
    """Why the printed figure is wrong, if it is. Entries with the same reason share a footnote."""


@dataclass(frozen=True)
class Table:
    name: str
    """What `requote reproduce` calls it: the paper's name, a hyphen and a number, as in `lidebrandt-2`."""
    title: str
    """The paper's own number for it, and what it shows."""
    compute: Callable[[], Iterable[TableEntry]]
    """Runs the engine, seeded, for a few seconds at most. Gives the entries in reading order."""
    note: str = ""
    """The parameters, and what a reader needs in order to compare the figures."""


@dataclass(frozen=True)
class Paper:
    name: str
    citation: str
    tables: tuple[Table, ...]
