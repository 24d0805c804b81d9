"""The figures of a book's total: which of them each line adds to, and each line's share of their targets."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, combinations
from typing import Any

import numpy as np

from requote.engine.books.lines import Line
from requote.engine.books.market import SharedMarket, fx_spots
from requote.engine.books.request import BookMarket, BookRequest
from requote.engine.books.sums import Summands, Sums, added_up
from requote.engine.cases.trade import check_asked_for
from requote.engine.market.buckets import Buckets
from requote.engine.numerics.arrays import Indices
from requote.engine.numerics.pauses import may_pause
from requote.engine.pricing.greek_report import nodes_of
from requote.engine.spec.books import BookGreeks
from requote.engine.spec.errors import invalid
from requote.engine.spec.figures import ASSET_DIMENSIONS, DIMENSIONS, flattened
from requote.engine.spec.method import Greek
from requote.engine.spec.results import Estimate
from requote.engine.spec.times import Clock

MAX_FIGURES = 500_000
"""Of the Greeks by pair, pillar and bucket, in the positions and the total together. Each takes up to a kilobyte."""
_COUNTED: tuple[Greek, ...] = ("cross_gamma", "correlation", "rho_by_pillar", "vega_by_bucket")


def summed_greeks(greeks: Sequence[Greek]) -> list[Greek]:
    """Those that a total has, in the order in which its figures follow its value."""
    return [greek for greek in DIMENSIONS if greek in greeks]


class TotalGreeks:
    """Raises `InvalidRequest` for a fault in what the book asks of its Greeks."""

    def __init__(self, request: BookRequest, market: SharedMarket, lines: Sequence[Line]) -> None:
        self._names, self._lines, self._targets = market.names, lines, request.accuracy.greeks or {}
        self._wanted, self._buckets = summed_greeks(request.position_greeks), request.buckets
        self._has_fx_delta = "fx_delta" in request.greeks
        check_asked_for(request.position_greeks, request.accuracy, request.buckets)
        expiries, moneyness = Buckets.of(request.buckets, market.clock).shape
        pillars = len(request.market.rate) if isinstance(request.market.rate, list) else 1
        self._lengths = {"pillar": pillars, "expiry": expiries, "moneyness": moneyness}
        self._check_size()
        sizes = (math.prod(self._shape(greek, len(self._names))) for greek in self._wanted)
        *self._firsts, self.count = accumulate(sizes, initial=1)

    def figures_of(self, line: Line) -> Indices:
        """Those of the total that its price and its Greeks add to, when each of these is `flattened`."""
        figures, assets = [np.zeros(1, np.int64)], np.array(line.assets, np.int64)
        for greek, first in zip(self._wanted, self._firsts, strict=True):
            places = np.zeros((), np.int64)
            for name, length in zip(DIMENSIONS[greek], self._shape(greek, len(self._names)), strict=True):
                places = np.add.outer(length * places, assets if name in ASSET_DIMENSIONS else np.arange(length))
            figures.append(first + places.ravel())
        return np.concatenate(figures)

    def targets_of(self, line: Line) -> dict[Greek, float]:
        """For one unit. The lines that add to a figure share its variance equally."""
        sharing = {greek: self._most_sharing(greek, line) for greek in self._targets if line.quantity}
        return {
            greek: self._targets[greek] / math.sqrt(count) / abs(line.weight)
            for greek, count in sharing.items()
            if count
        }

    def written(self, summands: Summands, sums: Sums, currencies: Indices, market: BookMarket) -> BookGreeks:
        """The `sums` are of the `summands`, whose lines pay in these `currencies`."""
        clock, estimates = Clock.of(market), sums.estimates
        buckets = Buckets.of(self._buckets, clock) if "vega_by_bucket" in self._wanted else None
        fields: dict[str, Any] = {
            greek: self._nested(DIMENSIONS[greek], estimates[first:end])
            for greek, first, end in zip(self._wanted, self._firsts, [*self._firsts, self.count][1:], strict=True)
        }
        if self._has_fx_delta:
            fields["fx_delta"] = _fx_deltas(summands, currencies, market)
        return BookGreeks(**fields, **nodes_of(self._wanted, market.rate, buckets, clock))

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
        return max((self._holders[asset] for asset in line.assets), default=0)

    @cached_property
    def _holders(self) -> Counter[int]:
        return Counter(asset for line in self._lines for asset in line.assets)

    @cached_property
    def _pair_holders(self) -> Counter[tuple[int, int]]:
        return Counter(pair for line in self._lines for pair in combinations(sorted(line.assets), 2))

    def _nested(self, dimensions: Sequence[str], estimates: list[Estimate]) -> Any:
        """Assets by name, and other nodes in lists."""
        if not dimensions:
            return estimates[0]
        may_pause()
        by_name = dimensions[0] in ASSET_DIMENSIONS
        size = len(estimates) // (len(self._names) if by_name else self._lengths[dimensions[0]])
        items = [self._nested(dimensions[1:], estimates[at : at + size]) for at in range(0, len(estimates), size)]
        return dict(zip(self._names, items, strict=True)) if by_name else items


def _fx_deltas(summands: Summands, currencies: Indices, market: BookMarket) -> dict[str, Estimate]:
    """No price depends on an FX spot, so each is the value of what is paid in its currency, in that currency."""
    spots, (_, values, errors, sources) = fx_spots(market), (each[summands.figures == 0] for each in summands)
    own = Summands(currencies, values / spots[currencies], errors / spots[currencies, None], sources)
    return dict(zip(market.currencies or (), added_up(own, spots.size).estimates[1:], strict=True))
