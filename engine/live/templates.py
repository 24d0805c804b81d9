"""A position's result as text with a hole for each number that a tick moves, and the filling of such text."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from pydantic_core import to_json

from requote.engine.numerics.arrays import Indices, Row
from requote.engine.pricing.greek_report import shaped
from requote.engine.pricing.proxy.guess import Guess
from requote.engine.spec.figures import flattened
from requote.engine.spec.results import QuoteResult

_HOLE = b"\0"
"""No JSON has this byte, whatever its texts are."""
TRUE, FALSE = np.inf, -np.inf
"""The numbers that fill a hole with a truth. No result holds them otherwise."""


class Column(IntEnum):
    """What a tick tells of a figure. All but the first two are of the price alone."""

    VALUE = 0
    ERROR = 1
    NOISE = 2
    APPROXIMATION = 3
    CONVERGED = 4
    LOW = 5
    HIGH = 6
    LOWER = 7
    LOWER_ERROR = 8
    UPPER = 9
    UPPER_ERROR = 10


class _Hole(NamedTuple):
    column: Column
    figure: int = 0


def template(result: QuoteResult, guess: Guess | None) -> tuple[bytes, Indices]:
    """Its members but `id`, and for each hole the figure times the number of columns, plus the column."""
    data, holes = result.model_dump(mode="json", exclude={"id"}), list[_Hole]()
    if guess:
        _open_price(data)
        _open_greeks(data, guess)
        _open_details(data, guess)
    text = _written(data, holes)
    return text[1:-1], np.array([figure * len(Column) + column for column, figure in holes], np.int64)


def filled(text: bytes, numbers: Row) -> bytes:
    parts = text.split(_HOLE)
    written = to_json(numbers.tolist()).replace(b"-Infinity", b"false").replace(b"Infinity", b"true")
    whole = [b""] * (2 * len(parts) - 1)
    whole[::2], whole[1::2] = parts, written[1:-1].split(b",")[: numbers.size]
    return b"".join(whole)


def _open(estimate: dict[str, Any], figure: int) -> None:
    estimate.update(value=_Hole(Column.VALUE, figure), std_error=_Hole(Column.ERROR, figure))


def _open_price(data: dict[str, Any]) -> None:
    data.update(price=_Hole(Column.VALUE), std_error=_Hole(Column.ERROR), converged=_Hole(Column.CONVERGED))
    data["error_parts"].update(anchor=_Hole(Column.NOISE), approximation=_Hole(Column.APPROXIMATION))
    data["confidence_interval"] = [_Hole(Column.LOW), _Hole(Column.HIGH)]
    data["warnings"] = [each for each in data["warnings"] if each["code"] != "not_converged"]
    if bounds := data["bounds"]:
        bounds["lower"] = {"value": _Hole(Column.LOWER), "std_error": _Hole(Column.LOWER_ERROR)}
        bounds["upper"] = {"value": _Hole(Column.UPPER), "std_error": _Hole(Column.UPPER_ERROR)}


def shaped_figures(guess: Guess) -> dict[Any, Any]:
    """The anchor's figures in the shapes of a result's Greeks. One that is surely zero is −1."""
    task = guess.task
    return shaped({greek: guess.anchor.places[greek] for greek in task.greeks}, -1, task.case, task.quote.request)


def _open_greeks(data: dict[str, Any], guess: Guess) -> None:
    for greek, nested in shaped_figures(guess).items():
        for place, figure in flattened(nested):
            estimate = data["greeks"][greek]
            for index in place:
                estimate = estimate[index]
            if figure >= 0:
                _open(estimate, figure)


def _open_details(data: dict[str, Any], guess: Guess) -> None:
    """A chance that is known stays as it is."""
    if not guess.detail_places:
        return
    payments = data["payments"] or []
    estimates = [each[field] for field in ("value", "probability") for each in payments]
    lists = {
        "call_probabilities": iter(data["call_probabilities"] or ()),
        "end_probabilities": (each["probability"] for each in data["end_probabilities"] or ()),
    }
    estimates += [next(lists[name]) if name in lists else data[name] for name in guess.task.case.contract.figures]
    for number, (estimate, figure) in enumerate(zip(estimates, guess.detail_places, strict=True)):
        if estimate["std_error"] or number < len(payments):
            _open(estimate, figure)


def _written(value: Any, holes: list[_Hole]) -> bytes:
    if isinstance(value, _Hole):
        holes.append(value)
        return _HOLE
    if isinstance(value, dict):
        return b"{%b}" % b",".join(b"%b:%b" % (to_json(name), _written(each, holes)) for name, each in value.items())
    if isinstance(value, list):
        return b"[%b]" % b",".join(_written(each, holes) for each in value)
    return to_json(value)
