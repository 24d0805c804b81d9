"""A grid of volatilities, with strikes or deltas along one side and expiries along the other, as a list of options."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from requote.engine.spec.errors import invalid
from requote.service.documents.chains.delta_labels import delta_label
from requote.service.documents.chains.headings import Headings
from requote.service.documents.tables.cells import Cell, looks_like_time
from requote.service.documents.tables.sheets import Line, Sheet

_NUMBER = re.compile(r"[+-]?[$€£]? ?\d[\d.,'’ ]*(e[+-]?\d+)?%?|atmf?", re.IGNORECASE)
_SAYS_DELTA = re.compile(r"(.*(by|call|put|[/\\(]) ?)?(deltas?|δ|∆)( ?[/\\(%)].*)?", re.IGNORECASE)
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
    said = next((cell.text for cell in above if _SAYS_DELTA.fullmatch(cell.text)), "")
    says_strike = "strike" in corner or "moneyness" in corner
    on_top = _are_deltas(list(axis.values()), labels[0], says_strike)
    on_side = _are_deltas(labels, next(iter(axis.values())), says_strike)
    first = "strike" if _SAYS_DELTA.fullmatch(re.split(r"[/\\]", header[side].text)[0].strip()) else corner[0]
    times_on_top = on_side if on_top != on_side else _times_on_top(first, next(iter(axis.values())), labels[0])
    time = next((field for field in corner if field in ("days", "years")), "expiry")
    fields = [time, "moneyness" if "moneyness" in corner else "strike", "volatility"]
    if by_delta := bool(said or on_top or on_side):
        fields[1:] = "delta", "quote"

    # Where each expiry's own figures are: in rows if the expiries are along the top, and else in columns.
    others = {cell.text: cell for cell in (sides if times_on_top else tops.values()) if not _on_an_axis(cell)}
    extras = {field: text for text in others if (field := headings.meaning(text).field) in _OF_AN_EXPIRY}
    for at in set(range(side + 1, max(axis))) - axis.keys():
        unreadable = header[at].blank or re.search(r"[\d#]|^inf", header[at].text)
        if unreadable and any(at < len(cells) and not cells[at].blank for cells in rows):
            raise header[at].refusal(f"heads column {at + 1} of the grid, and is no strike, delta or expiry.")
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
    return Grid([*fields, *extras], ["", said if by_delta else unit, "", *extras.values(), *passed_over], lines)


def _is_caption(row: list[Cell]) -> bool:
    texts = [cell.text.lower() for cell in row if not cell.blank]
    return len(texts) < 2 or texts[0] == "total"


def _on_an_axis(cell: Cell) -> bool:
    if _NUMBER.fullmatch(cell.text) or ((label := delta_label(cell.text)) and label.whole):
        return True
    return bool(re.search(r"\d|^o", cell.text, re.IGNORECASE)) and len(cell.text) < 40 and looks_like_time(cell)


def _are_deltas(axis: list[Cell], across: Cell, says_strike: bool) -> bool:
    """By labels such as 25D, 10P or −25, or by numbers that mirror about 50. `across` is on the other axis."""
    labels = [label for cell in axis if (label := delta_label(cell.text)) and label.whole]
    if len(labels) < len(axis):
        return False
    lettered = [cell for cell in axis if not _NUMBER.fullmatch(cell.text)]
    # 25D is also a tenor, but not if the expiries are on the other side.
    if 2 * len(lettered) >= len(axis) and (looks_like_time(across) or not all(map(looks_like_time, lettered))):
        return True
    levels = sorted(round(100 * label.delta) for label in labels if label.delta is not None)
    mirrored = len(axis) > 2 and levels == [100 - level for level in levels[::-1]]
    return bool(levels) and (levels[0] < 0 or (mirrored and levels[0] <= 25 and not says_strike))


def _times_on_top(corner: str, top: Cell, label: Cell) -> bool:
    if (on_top := looks_like_time(top)) != looks_like_time(label):
        return on_top
    if top.text.endswith("%") != label.text.endswith("%"):
        return label.text.endswith("%")
    if corner in ("strike", "moneyness", "expiry", "years", "days"):
        return corner in ("strike", "moneyness")
    raise invalid(top.place, "Write `strike` or `expiry` in the grid's corner, to say what its first column holds.")
