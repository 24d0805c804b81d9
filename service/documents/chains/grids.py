"""A grid of volatilities, with strikes along one side and expiries along the other, as a list of options."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from requote.engine.spec.errors import invalid
from requote.service.documents.chains.headings import Headings
from requote.service.documents.tables.cells import Cell, looks_like_time
from requote.service.documents.tables.sheets import Line, Sheet

BY_DELTA = (
    "These volatilities are by delta, and strikes are needed: a delta's strike depends on conventions it doesn't state."
)

_NUMBER = re.compile(r"[+-]?[$€£]? ?\d[\d.,'’ ]*(e[+-]?\d+)?%?|atmf?", re.IGNORECASE)
_DELTA = re.compile(
    r"[+-]?[\d.]+ ?%? ?-?(d|δ|∆|delta)? ?(c|p|call|put|rr|bf|fly)?|(rr|bf|[cpd]|delta) ?\d+ ?d?", re.IGNORECASE
)
_OF_AN_EXPIRY = ("expiry", "forward", "rate", "dividend_yield", "spot")
"""What a grid may have beside each expiry's volatilities."""


class Grid(NamedTuple):
    """The fields of each option's line, the headings of those and of what is passed over, and the lines."""

    fields: list[str]
    headings: list[str]
    lines: Callable[[], Iterator[Line]]


def find_grid(sheet: Sheet, row: int, headings: Headings) -> Grid | None:
    """The grid whose top is this row of the sheet's head, if there is one."""
    header, rows = sheet.head[row], [cells for cells in sheet.head[row + 1 :] if not _is_caption(cells)]
    if not rows:
        return None
    side = min(next(at for at, cell in enumerate(cells) if cell.text) for cells in rows)
    tops = {at: cell for at, cell in enumerate(header) if at > side and cell.text}
    axis = {at: cell for at, cell in tops.items() if _on_an_axis(cell)}
    sides = [cells[side] for cells in rows if cells[side].text]
    labels = list(filter(_on_an_axis, sides))
    if len(axis) < max(len(tops) / 2, 2) or 2 * len(labels) < len(sides) or max(map(len, rows)) <= max(axis):
        return None
    if _on_an_axis(header[side]) or header[side].text == sides[0].text:
        return None  # a row of data, under a header that was not understood
    corner = [headings.meaning(part).field for part in re.split(r"[/\\]", header[side].text)]
    above = [header[side], *(cell for cells in sheet.head[max(row - 2, 0) : row] for cell in cells)]
    _refuse_deltas(list(axis.values()), labels, above, "strike" in corner or "moneyness" in corner)
    times_on_top = _times_on_top(corner[0], next(iter(axis.values())), labels[0])
    time = next((field for field in corner if field in ("days", "years")), "expiry")
    fields = [time, "moneyness" if "moneyness" in corner else "strike", "volatility"]

    # Where each expiry's own figures are: in rows if the expiries are along the top, and else in columns.
    others = {cell.text: cell for cell in (sides if times_on_top else tops.values()) if not _on_an_axis(cell)}
    extras = {field: text for text in others if (field := headings.meaning(text).field) in _OF_AN_EXPIRY}
    for at in set(range(side + 1, max(axis))) - axis.keys():
        unreadable = header[at].blank or re.search(r"[\d#]|^inf", header[at].text)
        if unreadable and any(at < len(cells) and not cells[at].blank for cells in rows):
            raise header[at].refusal(f"heads column {at + 1} of the grid, and is no strike or expiry.")
    by_row = {cells[side].text: [cell.text for cell in cells] for cells in rows}
    by_column = {cell.text: at for at, cell in tops.items()}

    def lines() -> Iterator[Line]:
        for count, (number, texts) in enumerate(sheet.below(row)):
            cells = sheet.cells((number, texts))
            if _is_caption(cells) or side >= len(cells) or cells[side].text in extras.values():
                continue
            if not cells[side].text and not count:  # a second heading, such as strikes under their percentages
                continue
            if any(cell.text for cell in cells[max(tops) + 1 :]):
                raise invalid(cells[0].place, "It has more cells than the header. Is a separator in a value?")
            for at, top in axis.items():
                if at < len(cells) and not cells[at].blank:
                    if times_on_top:
                        own = ["".join(by_row[text][at : at + 1]) for text in extras.values()]
                        yield number, [top.text, texts[side], texts[at], *own]
                    else:
                        own = ["".join(texts[by_column[text] :][:1]) for text in extras.values()]
                        yield number, [texts[side], top.text, texts[at], *own]

    passed_over = [text for text in (() if times_on_top else others) if text not in extras.values()]
    unit = "%" if re.search(r"(strike|moneyness)\W*%", header[side].text, re.IGNORECASE) else ""
    return Grid([*fields, *extras], ["", unit, "", *extras.values(), *passed_over], lines)


def _is_caption(row: list[Cell]) -> bool:
    texts = [cell.text.lower() for cell in row if not cell.blank]
    return len(texts) < 2 or texts[0] == "total"


def _on_an_axis(cell: Cell) -> bool:
    if _NUMBER.fullmatch(cell.text) or _DELTA.fullmatch(cell.text) or cell.text.upper() in ("ON", "O/N"):
        return True
    return bool(re.search(r"\d", cell.text)) and len(cell.text) < 40 and looks_like_time(cell)


def _refuse_deltas(tops: list[Cell], labels: list[Cell], above: list[Cell], says_strike: bool) -> None:
    """By a word in the corner or just above, by labels such as 25D or 10P, or by labels that mirror about 50."""
    said = any(re.fullmatch(r"(.*(by|call|put|[/\\(]) ?)?(deltas?|δ|∆)( ?[/\\(%)].*)?", c.text.lower()) for c in above)
    for axis, other in (tops, labels), (labels, tops):
        marked = [cell for cell in axis if _DELTA.fullmatch(cell.text) and not _NUMBER.fullmatch(cell.text)]
        # 25D is also a tenor, but not if the expiries are on the other side.
        lettered = 2 * len(marked) >= len(axis) and (looks_like_time(other[0]) or not looks_like_time(marked[0]))
        plain = [re.fullmatch(r"(?:0[.,](\d)(\d?)|(\d\d?))%?", cell.text) for cell in axis]
        levels = sorted(int(each[3] or each[1] + (each[2] or "0")) for each in plain if each)
        mirrored = len(levels) == len(axis) > 2 and levels[0] <= 25 and levels == [100 - n for n in levels[::-1]]
        if said or lettered or (mirrored and not says_strike):
            advice = "" if said or lettered else " If they are by strike, write `strike` in the grid's corner."
            raise invalid(above[0].place, BY_DELTA + advice)


def _times_on_top(corner: str, top: Cell, label: Cell) -> bool:
    if (on_top := looks_like_time(top)) != looks_like_time(label):
        return on_top
    if top.text.endswith("%") != label.text.endswith("%"):
        return label.text.endswith("%")
    if corner in ("strike", "moneyness", "expiry", "years", "days"):
        return corner in ("strike", "moneyness")
    raise invalid(top.place, "Write `strike` or `expiry` in the grid's corner, to say what its first column holds.")
