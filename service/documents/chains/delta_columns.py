"""A table by delta with named columns: one for each quote of a smile, or some that say what each row's quote is."""

import re

from requote.service.documents.chains.delta_labels import DeltaLabel, delta_label, seems_a_wing
from requote.service.documents.chains.headings import Meaning
from requote.service.documents.tables.cells import Cell, looks_like_time

LABEL_FIELDS = ("delta", "label", "second_label")
"""The fields of a record that, with the heading of its `quote`, say what that quote is."""

_FIGURE = re.compile(r"[-+(]?[\d.,]*\d(e[+-]?\d+)?[ %)]*(/.*)?", re.IGNORECASE)
_DELTA_HEADING = re.compile(
    r"((call|put|spot|forward|fwd)[\W_]*)?(deltas?|δ|∆)([\W_]*(call|put))?[\W_]*", re.IGNORECASE
)
_TIMES = ("expiry", "days", "years")
_OF_AN_EXPIRY = (*_TIMES, "forward", "rate", "dividend_yield", "spot", "underlying", "as_of", "name")


def is_subheading(row: list[Cell]) -> bool:
    """Whether its words repeat, as `Bid` and `Ask` do under each heading of the row above."""
    texts = [cell.text.lower() for cell in row if not cell.blank]
    return len(set(texts)) < len(texts) and not any(map(_FIGURE.fullmatch, texts))


def joined_header(upper: list[Cell], lower: list[Cell]) -> list[Cell]:
    """A heading of the upper row spans the repeated words under it, as a merged cell does."""
    texts, header, span = [cell.text.lower() for cell in lower], [], ""
    for at in range(max(len(upper), len(lower))):
        above, own = (row[at].text if at < len(row) else "" for row in (upper, lower))
        span = above or (span if own and texts.count(own.lower()) > 1 else "")
        header.append(Cell(f"{span} {own}".strip(), lower[0].place))
    return header


def delta_columns(
    header: list[Cell], meanings: list[Meaning], samples: list[list[str]]
) -> dict[str, dict[str, int]] | None:
    """For the heading of each column of quotes, the column of each field. None if the table is not of this kind.

    `samples` has the first cells of each column that are not blank.
    """
    if any(_FIGURE.fullmatch(cell.text) for cell in header):
        return None
    shared: dict[str, int] = {}
    for at in sorted(range(len(header)), key=lambda at: meanings[at].rank):
        if meanings[at].field in _OF_AN_EXPIRY:
            shared.setdefault(meanings[at].field, at)
    free = [at for at in range(len(header)) if meanings[at].field not in _OF_AN_EXPIRY]
    shared |= _label_columns(header, samples, free)
    free = [at for at in free if at not in shared.values()]
    by_row = any(field in shared for field in LABEL_FIELDS)
    labels = {at: label for at in free if (label := delta_label(header[at].text)) and _holds_quotes(label, by_row)}
    if not by_row and not any(label.kind and label.whole for label in labels.values()):
        return None
    if not any(_FIGURE.fullmatch(text) for at in labels for text in samples[at][:1]):
        return None
    times = [shared[field] for field in _TIMES if field in shared]
    if len(labels) < 2 and not by_row and any(len(samples[at]) < len(samples[min(labels)]) for at in times):
        return None  # `ATM` stands over one of a grid's strikes, which are in the next row.
    if not times:
        dated = (at for at in free if samples[at] and looks_like_time(Cell(samples[at][0], "")))
        if (first := next(dated, None)) is not None:
            shared["expiry"] = first
        elif len(labels) < 2 and not by_row:
            return None
    for at in free:
        if at not in labels and seems_a_wing(header[at].text):
            raise header[at].refusal("is not understood. Say what it holds, as in --columns '25D RR=HEADING'.")
    if again := [at for at in labels if sum(header[other].text == header[at].text for other in labels) > 1]:
        raise header[again[0]].refusal("heads two columns. Say which quote each holds, such as 25D Put or 25D Call.")
    return {header[at].text: shared | {"quote": at} for at in labels}


def _holds_quotes(label: DeltaLabel, by_row: bool) -> bool:
    """Where each row has its own delta, `Vol` or `Bid` is heading enough, and `30D` is the tenor of a grid."""
    return bool(label.kind) or (label.delta is None if by_row else label.delta is not None)


def _label_columns(header: list[Cell], samples: list[list[str]], free: list[int]) -> dict[str, int]:
    """The one that is headed `delta`, and those of words such as `25P`, `RR` or `Bid`. One of them must have deltas."""
    deltas = [at for at in free if _DELTA_HEADING.fullmatch(header[at].text)]
    if len(deltas) > 1:
        raise header[deltas[1]].refusal("heads a second column of deltas. Keep one, or name the strikes' in --columns.")
    found = {"delta": deltas[0]} if deltas else {}
    labels = {at: list(map(delta_label, samples[at])) for at in free if at not in found.values()}
    worded = [
        at
        for at, column in labels.items()
        if column and all(column) and any(label and (label.kind or label.side) for label in column)
    ]
    sized = any(label and label.whole for at in worded for label in labels[at])
    headed = any((label := delta_label(header[at].text)) and label.kind and label.whole for at in free)
    return found | dict(zip(LABEL_FIELDS[1:], worded, strict=False)) if found or sized or headed else {}
