"""The Greeks by pair, by pillar and by bucket, as the cells of tables that fit a terminal."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, zip_longest

from rich.cells import cell_len

from requote.engine.spec.display import to_error
from requote.engine.spec.figures import BY_PAIR, FigureLabel, node_text
from requote.engine.spec.results import Estimate, LabelledGreeks
from requote.service.cli.terminal.files import printable

_TABULATED = (*BY_PAIR, "rho_by_pillar", "vega_by_bucket")
_MOST_COLUMNS = 8
"""In a pipe too, so that a large matrix with few pairs becomes small tables."""
_GAP = 2
_FORMULA_DOUBT = 1e-3
"""A formula's Greeks are good to five digits, which is how many a figure with this relative error is shown to."""
_DATE = len("2027-01-15")

_Cells = Mapping[str, Mapping[str, tuple[str, str]]]
"""Values and their errors, by the name of the column and then that of the row."""
_Column = Mapping[str, list[str]]
"""The lines of each row's cell."""


def listed(greeks: LabelledGreeks) -> Iterator[tuple[FigureLabel, Estimate]]:
    """The figures that have no table of their own."""
    return ((label, each) for label, each in greeks.figures() if label.greek not in _TABULATED)


def risk_tables(greeks: LabelledGreeks, width: int) -> Iterator[list[list[str]]]:
    """Each is its heads and then its rows. Rows and assets that have only exact zeros are left out."""
    found, moneyness = defaultdict[str, dict[FigureLabel, Estimate]](dict), dict[float | None, str]()
    for label, each in greeks.figures():
        if label.greek in _TABULATED:
            found[label.greek].update({label: each} if each.value or each.std_error else {})
        if label.moneyness:
            moneyness[label.moneyness] = f"{100 * label.moneyness:.6g}%"
    for greek, figures in found.items():
        if not figures:
            yield [[greek, "0"]]
        elif greek in BY_PAIR:
            yield from _matrix(greek, figures, width)
        elif greek == "rho_by_pillar":
            times = _short_times([label.pillar for label in figures])
            column = dict(zip(times, _in_one_unit(list(figures.values())), strict=True))
            yield from _fitted(greek, times, {"Value": column}, width)
        else:
            yield from _buckets(figures, moneyness, width)


def _matrix(greek: str, figures: Mapping[FigureLabel, Estimate], width: int) -> Iterator[list[list[str]]]:
    """Each figure has its own decimals, as spots may differ by orders of magnitude."""
    cells: dict[str, dict[str, tuple[str, str]]] = {str(label.asset): {} for label in figures}
    for label, each in figures.items():
        error = to_error(each.std_error, each.std_error) if each.std_error else ""
        value = to_error(each.value, each.std_error or _FORMULA_DOUBT * abs(each.value))
        cells[str(label.other_asset)][str(label.asset)] = value, error
    return _fitted(greek, list(cells), cells, width)


def _buckets(
    figures: Mapping[FigureLabel, Estimate], heads: Mapping[float | None, str], width: int
) -> Iterator[list[list[str]]]:
    """For each asset, a row for each expiry and a column for each moneyness."""
    expiries = list(dict.fromkeys(label.expiry for label in figures))
    times, by_asset = dict(zip(expiries, _short_times(expiries), strict=True)), defaultdict(list)
    for label in figures:
        by_asset[label.asset].append(label)
    for asset, labels in by_asset.items():
        cells: dict[str, dict[str, tuple[str, str]]] = {head: {} for head in heads.values()}
        for label, cell in zip(labels, _in_one_unit([figures[label] for label in labels]), strict=True):
            cells[heads[label.moneyness]][times[label.expiry]] = cell
        rows = list(dict.fromkeys(times[label.expiry] for label in labels))
        yield from _fitted(f"vega_by_bucket {asset}", rows, cells, width)


def _short_times(times: Sequence[float | str | None]) -> list[str]:
    """Dates go without their hours unless two share a day. A rate that is one number has no time."""
    whole = ["flat" if each is None else node_text(each) for each in times]
    short = [text[:_DATE] if isinstance(each, str) else text for each, text in zip(times, whole, strict=True)]
    return short if len(set(short)) == len(short) else whole


def _in_one_unit(figures: Sequence[Estimate]) -> list[tuple[str, str]]:
    """The parts of one sum, all down to the second digit of the largest error. A smaller error is rounded up."""
    scale = max(max(each.std_error, _FORMULA_DOUBT * abs(each.value)) for each in figures)
    decimals = max(1 - math.floor(math.log10(scale)), 0)
    return [
        (
            f"{each.value:z,.{decimals}f}",
            f"{max(each.std_error, 10.0**-decimals):,.{decimals}f}" if each.std_error else "",
        )
        for each in figures
    ]


def _fitted(title: str, rows: Sequence[str], cells: _Cells, width: int) -> Iterator[list[list[str]]]:
    """Where room is short the errors go under their values, and columns that still don't fit go in further tables."""
    room = width - min(_widest(title, *rows), widest_name(width))
    columns = {head: _beside(column) for head, column in cells.items()}
    if sum(_width(head, columns[head], width) for head in list(columns)[:_MOST_COLUMNS]) > room:
        columns = {head: _beneath(column) for head, column in cells.items()}
    for heads in _split({head: _width(head, column, width) for head, column in columns.items()}, room):
        table = [[title, *heads]]
        for row in rows:
            if any(row in columns[head] for head in heads):
                lines = (columns[head].get(row, ["0"]) for head in heads)
                table += map(list, zip_longest([row], *lines, fillvalue=""))
        if len(table) > 1:
            yield table


def _beside(column: Mapping[str, tuple[str, str]]) -> _Column:
    """The signs of the errors stand one above the other."""
    width = max((len(error) for _, error in column.values()), default=0)
    return {row: [f"{value} ± {error:>{width}}" if error else value] for row, (value, error) in column.items()}


def _beneath(column: Mapping[str, tuple[str, str]]) -> _Column:
    return {row: [value, f"± {error}"] if error else [value] for row, (value, error) in column.items()}


def _split(widths: Mapping[str, int], room: int) -> Iterator[list[str]]:
    """The heads of each table, which has at least one."""
    heads: list[str] = []
    for head, width in widths.items():
        if len(heads) == _MOST_COLUMNS or (heads and sum(widths[each] for each in heads) + width > room):
            yield heads
            heads = []
        heads.append(head)
    yield heads


def widest_name(width: int) -> int:
    """A longer one is folded, at the head of a column or of a row."""
    return width // 3


def _width(head: str, column: _Column, width: int) -> int:
    return _GAP + max(min(_widest(head), widest_name(width)), _widest("", *chain.from_iterable(column.values())))


def _widest(*texts: str) -> int:
    return max(cell_len(printable(each)) for each in texts)
