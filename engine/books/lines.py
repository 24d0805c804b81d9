"""A book's positions, netted: those that hold the very same trade are one line, which is quoted once."""

import json
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from requote.engine.books.market import SharedMarket
from requote.engine.books.request import BookRequest, Holding
from requote.engine.numerics.pauses import may_pause
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.base import Label, Terms, shown, validate
from requote.engine.spec.errors import FieldError, InvalidRequest, invalid
from requote.engine.spec.method import MAX_SEED
from requote.engine.spec.problems import Problem

_ENCODER = json.JSONEncoder(sort_keys=True, check_circular=False, default=str)


class _Identified(Terms):
    id: Label


@dataclass(eq=False)
class Line:
    """One trade, and all the positions in it."""

    data: dict[str, Any]
    """The first of them, as it was sent."""
    assets: list[int]
    fingerprint: int
    """This is a hash of its terms."""
    currency: int = 0
    fx: float = 1.0
    """The place among the market's of the currency that it pays in, and that one's spot."""
    quantities: list[float] = field(default_factory=list)
    seed: int = 0

    @property
    def quantity(self) -> float:
        return math.fsum(self.quantities)

    @property
    def weight(self) -> float:
        """What a unit of its price adds to the total."""
        return self.quantity * self.fx


class Entry(NamedTuple):
    """One position: its line, or why it has none."""

    id: str | int
    quantity: float | None
    line: Line | Problem


def net(request: BookRequest, market: SharedMarket) -> tuple[list[Entry], list[Line]]:
    """Only a missing or a repeated id refuses the book. Lines on the same assets are neighbours, and share fits."""
    entries, lines, places = [], dict[str, Line](), dict[str | int, int]()
    for index, data in enumerate(request.positions):
        may_pause()
        label = label_of(data, f"positions[{index}]")
        if (first := places.setdefault(label, index)) != index:
            raise invalid(f"positions[{index}].id", f"{shown(label)} is the id of positions[{first}] too.")
        try:
            holding = validate(Holding, {name: data[name] for name in Holding.model_fields if name in data})
            assets = market.indices(holding.assets, "assets")
            if len(set(assets)) < len(assets):
                raise invalid("assets", "A name is repeated. Give each once, and its units in product.weights.")
            currency = _currency_of(data.get("product"), market)
        except InvalidRequest as error:
            entries.append(Entry(label, None, Problem.of(error)))
            continue
        terms = _ENCODER.encode(data | {"id": None, "quantity": None})
        line = lines.setdefault(terms, Line(data, assets, stream(terms), currency, float(market.fx[currency])))
        line.quantities.append(holding.quantity)
        entries.append(Entry(label, holding.quantity, line))
    return entries, sorted(lines.values(), key=lambda line: line.assets)


def _currency_of(product: object, market: SharedMarket) -> int:
    """From its terms as they were sent. A code that is no text is refused when those are validated."""
    code = product.get("currency") if isinstance(product, dict) else None
    currency = market.currency(code, "product.currency") if isinstance(code, str) else 0
    if not market.fx[currency]:
        raise invalid(
            f"market.currencies.{code}.spot", "It is required, to add up a position that pays in this currency."
        )
    return currency


def label_of(data: object, field: str) -> str | int:
    try:
        return validate(
            _Identified, {name: data[name] for name in data.keys() & {"id"}} if isinstance(data, dict) else data
        ).id
    except InvalidRequest as error:
        fields = (FieldError(f"{field}.{each.field}".removesuffix(".body"), each.message) for each in error.errors)
        raise InvalidRequest(fields) from None


def give_seeds(lines: list[Line], seed: int) -> None:
    """No two lines share draws, since errors that move together by an unknown amount could not be added up.

    The first to name a seed has it. Any other derives its own from that, or from the book's.
    """
    taken = set()
    for line in lines:
        method = line.data.get("method")
        named = method.get("seed") if isinstance(method, dict) else None
        if type(named) is int and 0 <= named <= MAX_SEED and named not in taken:
            line.seed = named
            taken.add(named)
        else:
            line.seed = stream(seed if named is None else str(named), line.fingerprint) % (MAX_SEED + 1)
