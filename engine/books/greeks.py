"""The Greeks of a book's total: their sums over its lines, and each line's share of their targets."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any

from requote.engine.books.lines import Line
from requote.engine.books.market import SharedMarket
from requote.engine.books.quoting import Priced
from requote.engine.books.request import BookRequest
from requote.engine.books.totals import Term, sum_of
from requote.engine.cases.trade import check_asked_for
from requote.engine.market.buckets import Buckets
from requote.engine.numerics.pauses import may_pause
from requote.engine.spec.books import BookGreeks
from requote.engine.spec.error_parts import ErrorParts
from requote.engine.spec.errors import invalid
from requote.engine.spec.figures import ASSET_DIMENSIONS, DIMENSIONS, flattened
from requote.engine.spec.method import Greek
from requote.engine.spec.results import Estimate

MAX_FIGURES = 500_000
"""Of the Greeks by pair, pillar and bucket, in the positions and the total together. Each takes up to a kilobyte."""
_COUNTED: tuple[Greek, ...] = ("cross_gamma", "correlation", "rho_by_pillar", "vega_by_bucket")
_ZERO, _EXACT = Estimate(value=0.0, std_error=0.0), ErrorParts()

_Place = tuple[int, ...]
"""A figure's position on each dimension of its Greek, where an asset's is that in the book's market."""


class TotalGreeks:
    """Raises `InvalidRequest` for a fault in what the book asks of its Greeks."""

    def __init__(self, request: BookRequest, market: SharedMarket, lines: Sequence[Line]) -> None:
        self._names, self._lines, self._targets = market.names, lines, request.accuracy.greeks or {}
        self._wanted = [greek for greek in DIMENSIONS if greek in request.greeks]
        check_asked_for(request.greeks, request.accuracy, request.buckets)
        expiries, moneyness = Buckets.of(request.buckets, market.clock).shape
        pillars = len(request.market.rate) if isinstance(request.market.rate, list) else 1
        self._lengths = {"pillar": pillars, "expiry": expiries, "moneyness": moneyness}
        self._check_size()

    def targets_of(self, line: Line) -> dict[Greek, float]:
        """For one unit. The lines that add to a figure share its variance equally."""
        sharing = {greek: self._most_sharing(greek, line) for greek in self._targets if line.quantity}
        return {
            greek: self._targets[greek] / math.sqrt(count) / abs(line.quantity)
            for greek, count in sharing.items()
            if count
        }

    def summed(self, quotes: Mapping[Line, Priced]) -> BookGreeks:
        """Every line has the same pillars and buckets, as they come from the book's market and request."""
        nodes = next(iter(quotes.values())).result.greeks
        assert nodes
        fields: dict[str, Any] = {greek: self._nested(greek, _sums(greek, quotes)) for greek in self._wanted}
        return BookGreeks(**fields, pillars=nodes.pillars, buckets=nodes.buckets)

    def missed_targets(self, greeks: BookGreeks) -> list[str]:
        targets = [(greek, target) for greek, target in self._targets.items() if greek in DIMENSIONS]
        return [
            greek
            for greek, target in targets
            if any(each.std_error > target for _, each in flattened(getattr(greeks, greek)))
        ]

    def _shape(self, greek: Greek, assets: int) -> list[int]:
        return [assets if name in ASSET_DIMENSIONS else self._lengths[name] for name in DIMENSIONS[greek]]

    def _check_size(self) -> None:
        widths = Counter([len(self._names), *(len(line.assets) for line in self._lines for _ in line.quantities)])
        counts = {
            greek: sum(math.prod(self._shape(greek, assets)) * count for assets, count in widths.items())
            for greek in _COUNTED
            if greek in self._wanted
        }
        if sum(counts.values()) > MAX_FIGURES:
            each = ", ".join(f"{count:,} of {greek}" for greek, count in counts.items())
            raise invalid(
                "greeks",
                f"The positions and the total would have too many figures: {each}. The limit is {MAX_FIGURES:,} in "
                "all. Leave out a Greek or the assets that no position holds, or split the book.",
            )

    def _most_sharing(self, greek: Greek, line: Line) -> int:
        """The most lines that add to any figure that this one adds to. One asset alone adds to no correlation."""
        if greek == "correlation":
            return max((self._pair_holders[pair] for pair in combinations(sorted(line.assets), 2)), default=0)
        if greek in ("rho", "theta", "rho_by_pillar"):
            return len(self._lines)
        return max(self._holders[asset] for asset in line.assets)

    @cached_property
    def _holders(self) -> Counter[int]:
        return Counter(asset for line in self._lines for asset in line.assets)

    @cached_property
    def _pair_holders(self) -> Counter[tuple[int, int]]:
        return Counter(pair for line in self._lines for pair in combinations(sorted(line.assets), 2))

    def _nested(self, greek: Greek, sums: Mapping[_Place, Estimate], place: _Place = ()) -> Any:
        """The figures that begin with `place`: assets by name, and other nodes in lists. One with no sum is zero."""
        shape = self._shape(greek, len(self._names))
        if not shape:
            return sums.get(place, _ZERO)
        may_pause()
        places = [(*place, index) for index in range(shape[len(place)])]
        innermost = len(place) + 1 == len(shape)
        items = [sums.get(each, _ZERO) if innermost else self._nested(greek, sums, each) for each in places]
        by_name = DIMENSIONS[greek][len(place)] in ASSET_DIMENSIONS
        return dict(zip(self._names, items, strict=True)) if by_name else items


def _sums(greek: Greek, quotes: Mapping[Line, Priced]) -> dict[_Place, Estimate]:
    terms, by_asset = defaultdict[_Place, list[Term]](list), [name in ASSET_DIMENSIONS for name in DIMENSIONS[greek]]
    for line, priced in quotes.items():
        may_pause()
        for number, (own, figure) in enumerate(flattened(getattr(priced.result.greeks, greek))):
            if figure.value or figure.std_error:
                place = tuple(line.assets[at] if asset else at for at, asset in zip(own, by_asset, strict=True))
                errors = priced.greek_errors[greek][number] if figure.std_error else _EXACT
                terms[place].append((line.quantity, priced, figure.value, errors))
    return {place: sum_of(each) for place, each in terms.items()}
