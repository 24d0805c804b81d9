"""What each Greek is the derivative by, figure by figure."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.cases.risk_factors import RiskFactors
from requote.engine.numerics.arrays import Array, Cube, Indices, Row
from requote.engine.spec.method import Greek

KINDS: dict[Greek, tuple[str, ...]] = {
    "delta": ("spot",),
    "vega": ("volatility",),
    "rho": ("rate",),
    "theta": ("time",),
    "gamma": ("spot", "spot"),
    "vega_by_expiry": ("volatility",),
    "cross_gamma": ("spot", "spot"),
    "vanna": ("spot", "volatility"),
    "volga": ("volatility", "volatility"),
    "correlation": ("correlation",),
    "dividend": ("dividend_yield",),
    "rho_by_pillar": ("rate",),
    "vega_by_bucket": ("bucket",),
}
"""Of the risk factors."""
TOTALS: dict[Greek, Greek] = {"rho_by_pillar": "rho", "vega_by_bucket": "vega", "vega_by_expiry": "vega"}
"""What the figures of a Greek sum to."""
_OWN_KINDS = ("spot", "volatility", "dividend_yield", "bucket")


class Axis(NamedTuple):
    """A direction among the risk factors: the blocks of one kind, whole or at one entry, for all the assets or one."""

    kind: str
    entry: int | None = None
    asset: int | None = None

    @property
    def of_each(self) -> bool:
        """It moves a factor of every asset, which no other asset's path feels. So it has a figure for each."""
        return self.kind in _OWN_KINDS and self.asset is None

    def among(self, by_asset: Row) -> Row:
        """One for each of its figures, from one for each asset."""
        return by_asset if self.of_each else by_asset[[self.asset or 0]]

    def apart(self, assets: int) -> list["Axis"]:
        """One for each of its figures."""
        return [self._replace(asset=asset) for asset in range(assets)] if self.of_each else [self]

    def move(self, factors: RiskFactors, by: Row) -> Row:
        if self.asset is not None:
            by = by * (np.arange(len(factors.places["spot"])) == self.asset)
        return factors.move(None if self.entry is None else slice(self.entry, self.entry + 1), **{self.kind: by})


Derivative = tuple[Axis, ...]
"""By one axis, or by two."""


def derivatives(greek: Greek, case: PricingCase) -> list[Derivative]:
    """The diagonal of `cross_gamma` is left to `gamma`, and expiries' buckets that can't matter are left out."""
    market, kind = case.market, KINDS[greek][0]
    pairs = combinations(range(market.assets), 2)
    match greek:
        case _ if kind in _OWN_KINDS and not market.assets:
            return []
        case "cross_gamma":
            return [(Axis(kind, asset=one), Axis(kind, asset=other)) for one, other in pairs]
        case "correlation":
            return [(Axis(kind, other - one - 1, one),) for one, other in pairs]
        case "rho" if not market.home_rate:
            return []
        case "rho_by_pillar":
            entries = market.home_rate.values.size if market.home_rate else 0
        case "vega_by_expiry":
            entries = max(each.size for each in case.expiries)
        case "vega_by_bucket":
            assert market.buckets
            begun = market.buckets.expiries(market.now)[:-1] < market.now + case.trade.years
            entries = (1 + int(begun.sum()) * case.trade.model.takes_curves) * market.buckets.moneyness.size
        case _:
            return [tuple(map(Axis, KINDS[greek]))]
    return [(Axis(kind, entry),) for entry in range(entries)]


def figure_order(greek: Greek, case: PricingCase) -> Indices:
    """A Greek's figures are kept asset by asset. These are their places among those of its `derivatives` in turn."""
    found = derivatives(greek, case)
    places = np.arange(len(found) * (case.market.assets if found and found[0][0].of_each else 1))
    if greek not in ("vega_by_expiry", "vega_by_bucket") or not found:
        return places
    counts = [each.size if greek == "vega_by_expiry" else len(found) for each in case.expiries]
    return np.concatenate([places[asset :: len(counts)][:count] for asset, count in enumerate(counts)])


def count_of(greek: Greek, case: PricingCase) -> int:
    return figure_order(greek, case).size


def owners(greek: Greek, case: PricingCase) -> Indices:
    """For each figure of a Greek that has a total: the figure of that to which it adds."""
    return figure_order(greek, case) % count_of(TOTALS[greek], case)


def passes(greek: Greek, case: PricingCase) -> int:
    """Over all the steps, for a swept Greek. A move at one expiry reaches those between its neighbours."""
    columns = case.market.buckets.moneyness.size if greek == "vega_by_bucket" and case.market.buckets else 1
    return min(len(derivatives(greek, case)), 2 * columns)


def by_pair(by_spot: Array) -> Cube:
    """(row, pair, path), from (row, asset, asset, path). Each pair takes the mean of its two ways round."""
    rows: Cube = (by_spot + by_spot.swapaxes(1, 2))[:, *np.triu_indices(by_spot.shape[1], 1)] / 2
    return rows
