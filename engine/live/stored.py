"""One version of a stored market. Its large parts are kept apart, and are read only when they are needed."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypedDict

from requote.engine.spec.base import shown
from requote.engine.spec.errors import invalid

Json = dict[str, Any]
PART = "part"
"""`{PART: digest}` stands for a surface's quotes, a matrix of correlations, or the fixings."""
_ANY_VOLATILITY = 0.2


class Outline(TypedDict):
    """It has been checked, and its numbers are numbers."""

    name: str
    version: int
    market: Json
    fixings: Any
    until: float
    """No asset's curve or surface ends before this time, in absolute years."""


def has_surface(asset: Json) -> bool:
    return isinstance(asset["volatility"], dict)


def without_surface(asset: Json) -> Json:
    """For a use in which its volatility plays no part."""
    return asset | {"volatility": _ANY_VOLATILITY} if has_surface(asset) else asset


def large_parts(outline: Outline) -> list[tuple[Any, str]]:
    """Where each is or would be: an object, and its field."""
    market = outline["market"]
    surfaces = [(asset["volatility"], "quotes") for asset in market["assets"] if has_surface(asset)]
    places: list[tuple[Any, str]] = [*surfaces, (market, "correlation"), (outline, "fixings")]
    return [(holder, field) for holder, field in places if holder.get(field) and not isinstance(holder[field], float)]


@dataclass(frozen=True)
class StoredMarket:
    """What it returns is JSON that must not be changed."""

    outline: Outline
    fetch: Callable[[list[str]], Mapping[str, Any]]
    """Some large parts, by their digests."""

    @property
    def version(self) -> int:
        return self.outline["version"]

    @cached_property
    def indices(self) -> dict[str, int]:
        return {asset["name"]: index for index, asset in enumerate(self.outline["market"]["assets"])}

    def index(self, name: str, field: str) -> int:
        if name not in self.indices:
            raise invalid(field, f"The market {shown(self.outline['name'])} has no asset named {shown(name)}.")
        return self.indices[name]

    def fixings(self) -> list[Json]:
        fixings: list[Json] = self._filled([self.outline["fixings"]])[0]
        return fixings

    def whole(self, needed: Container[str]) -> Json:
        """As a book has it, but with only the `needed` assets' surfaces."""
        market = self.outline["market"]
        return self._with([asset if asset["name"] in needed else without_surface(asset) for asset in market["assets"]])

    def on(self, indices: Sequence[int]) -> Json:
        """As a quote on some of its assets has it."""
        market = self._with([self.outline["market"]["assets"][index] for index in indices], len(indices) > 1)
        if isinstance(matrix := market["correlation"], list):
            market["correlation"] = [[matrix[row][column] for column in indices] for row in indices]
        return market

    def _with(self, assets: list[Json], correlated: bool = True) -> Json:
        market, surfaces = self.outline["market"], [at for at, asset in enumerate(assets) if has_surface(asset)]
        correlation = market.get("correlation", 0.0) if correlated else 0.0
        correlation, *quotes = self._filled([correlation, *(assets[at]["volatility"]["quotes"] for at in surfaces)])
        for at, own in zip(surfaces, quotes, strict=True):
            assets[at] = assets[at] | {"volatility": assets[at]["volatility"] | {"quotes": own}}
        return market | {"assets": assets, "correlation": correlation}

    def _filled(self, values: list[Any]) -> list[Any]:
        digests = [each[PART] for each in values if isinstance(each, dict)]
        parts = self.fetch(digests) if digests else {}
        return [parts[each[PART]] if isinstance(each, dict) else each for each in values]
