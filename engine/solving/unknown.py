"""The term that is solved for: where it is in the product, and the quote at any value of it."""

import math
import re
from collections.abc import Callable
from typing import Any

from requote.engine.cases.requests import QuoteRequest, Solve
from requote.engine.pricing.answer import BaseQuote
from requote.engine.spec.base import Terms, shown, validate
from requote.engine.spec.errors import InvalidRequest, invalid

Prepare = Callable[[QuoteRequest], BaseQuote]

_PATH = re.compile(r"\w+(\.\w+|\[\d{1,5}\])*")
_FIRST_STEP = 0.05
"""Of the first guess."""
_IN_PLACE_OF_ZERO = 0.01
"""Zero has no scale, and often takes a feature out of the trade."""
_HALVINGS = 20


class Unknown:
    """The values that it may take are those within `solve.between` that the product accepts."""

    def __init__(self, request: QuoteRequest, solve: Solve, prepare: Prepare) -> None:
        self.name = solve.term.removeprefix("product.")
        if not _PATH.fullmatch(self.name):
            raise invalid("solve.for", f"{shown(self.name)} is not a path, such as knock_in.level or coupon[2].")
        self._keys = [int(index) if index else name for index, name in re.findall(r"\[(\d+)\]|(\w+)", self.name)]
        self.is_linear = self._keys[0] in request.product.linear_terms
        self.low, self.high = solve.between or (-math.inf, math.inf)
        self._prepare, self._request = prepare, _without_anchors(request)
        accuracy = request.accuracy.model_copy(update={"greeks": None})
        self._price_alone = self._request.model_copy(update={"greeks": [], "buckets": None, "accuracy": accuracy})
        self._quotes: dict[float, BaseQuote | None] = {}
        self.guess, self.step = self._start(self._own_value(solve))

    def quote_at(self, value: float) -> BaseQuote | None:
        """That of the price alone, or None at a value that it may not take."""
        if value not in self._quotes:
            self._quotes[value] = self._quote_if_allowed(value)
        return self._quotes[value]

    def quote_to_run(self, value: float, greeks: bool) -> BaseQuote:
        """With or without the Greeks that were asked for. A quote runs once, so it is not kept."""
        if greeks and self._request.greeks:
            return self._quote(self._request, value)
        return self._quotes.pop(value, None) or self._quote(self._price_alone, value)

    def towards(self, allowed: float, wanted: float) -> float:
        """The wanted value, or the nearest to it that can be reached from one that is allowed."""
        wanted = min(max(wanted, self.low), self.high)
        if self.quote_at(wanted):
            return wanted
        if allowed * wanted < 0 and self.quote_at(0.0) and not self.quote_at(wanted / 2**_HALVINGS):
            return 0.0
        for _ in range(_HALVINGS):
            middle = (allowed + wanted) / 2
            allowed, wanted = (middle, wanted) if self.quote_at(middle) else (allowed, middle)
        return allowed

    def _own_value(self, solve: Solve) -> float:
        found: Any = self._request.product
        for key in self._keys:
            members: dict[Any, Any] = dict(found) if isinstance(found, Terms | dict) else {}
            members = dict(enumerate(found)) if isinstance(found, list | tuple) else members
            if key not in members:
                raise invalid("solve.for", f"This {self._request.product.type} has no {self.name}.")
            found = members[key]
        if found is None and solve.between:
            return (self.low + self.high) / 2
        if found is None:
            raise invalid("solve.for", f"{self.name} has no value. Give it one as a first guess, or send between.")
        if isinstance(found, bool) or not isinstance(found, float | int):
            advice = f" Name one member, such as {self.name}[0], or send one value." * isinstance(found, list)
            raise invalid("solve.for", f"{self.name} is not a number.{advice}")
        if self._request.greeks or self._request.buckets or self._request.accuracy.greeks or not self.quote_at(found):
            self._prepare(self._request)  # What is wrong with the request itself is told in its own words.
        return float(found)

    def _start(self, own: float) -> tuple[float, float]:
        """The first guess, and a step from it. Both ends are allowed."""
        inside = own if self.low <= own <= self.high else (self.low + self.high) / 2
        for guess in (inside,) if inside else (_IN_PLACE_OF_ZERO, -_IN_PLACE_OF_ZERO, self.high / 2, self.low / 2):
            size = min(_FIRST_STEP * abs(guess), (self.high - self.low) / 4)
            for step in (size, -size, size / 64, -size / 64):
                if step and self.quote_at(guess) and self.quote_at(guess + step):
                    return guess, step
        try:
            self._quote(self._price_alone, inside + _FIRST_STEP * (inside or _IN_PLACE_OF_ZERO) / math.pi)
        except InvalidRequest as error:
            raise invalid("solve.for", f"{self.name} can't be varied near {inside:g}. {error}") from None
        raise invalid("solve.between", f"It leaves {self.name} no room to vary.")

    def _quote_if_allowed(self, value: float) -> BaseQuote | None:
        try:
            return self._quote(self._price_alone, value) if self.low <= value <= self.high else None
        except InvalidRequest:
            return None

    def _quote(self, request: QuoteRequest, value: float) -> BaseQuote:
        terms = request.product.model_dump(mode="json", exclude_unset=True)
        holder: Any = terms
        for key in self._keys[:-1]:
            holder = holder[key]
        holder[self._keys[-1]] = value
        return self._prepare(request.model_copy(update={"product": validate(type(request.product), terms)}))


def _without_anchors(request: QuoteRequest) -> QuoteRequest:
    method = request.method.model_copy(update={"resimulation": "off"})
    return request.model_copy(update={"solve": None, "method": method})
