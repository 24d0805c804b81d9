"""A case's figures in the shapes of a result."""

from collections.abc import Container, Mapping, Sequence
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.cases.requests import QuoteRequest
from requote.engine.market.buckets import Buckets
from requote.engine.spec.figures import BY_ASSET, BY_PAIR
from requote.engine.spec.market import RateCurve
from requote.engine.spec.method import Greek
from requote.engine.spec.results import BucketNodes, Estimate, ExpiryVega, Greeks
from requote.engine.spec.times import Clock

T = TypeVar("T")


def shaped(figures: Mapping[Greek, Sequence[T]], zero: T, case: PricingCase, request: QuoteRequest) -> dict[Greek, Any]:
    """Those that the request asks for, as nested lists. Whatever the trade doesn't depend on is `zero`."""
    market, assets, found = case.market, case.market.assets, dict[Greek, Any]()
    for greek in (each for each in figures if each in request.greeks):
        own = list(figures[greek])
        if greek in BY_PAIR:
            places = np.zeros((assets, assets), np.int64)
            places[np.triu_indices(assets, 1)] = np.arange(len(own))
            diagonal = figures["gamma"] if greek == "cross_gamma" else [zero] * assets
            found[greek] = [
                [diagonal[one] if one == other else own[place] for other, place in enumerate(row)]
                for one, row in enumerate(places + places.T)
            ]
        elif greek == "rho_by_pillar":
            given = request.market.rate
            found[greek] = [zero] * ((len(given) if isinstance(given, list) else 1) - len(own)) + own
        elif greek == "vega_by_expiry":
            parts = _split(own, [each.size for each in case.expiries])
            found[greek] = [_padded(part, len(each), zero) for part, each in zip(parts, _expiries(case), strict=True)]
        elif greek == "vega_by_bucket" and market.buckets:
            rows, columns = market.buckets.shape
            parts = _split(own, [len(own) // max(assets, 1)] * assets)
            found[greek] = [_split(_padded(part, rows * columns, zero), [columns] * rows) for part in parts]
        else:
            found[greek] = own if greek in BY_ASSET else [*own, zero][0]
    return found


def report(
    figures: Mapping[Greek, Sequence[Estimate]], names: Mapping[Greek, str], case: PricingCase, request: QuoteRequest
) -> Greeks | None:
    """`names` are those of the estimators."""
    fields: dict[Any, Any] = shaped(figures, Estimate(value=0.0, std_error=0.0), case, request)
    if not fields:
        return None
    clock, estimators = Clock.of(request.market), {greek: names[greek] for greek in fields}
    if "vega_by_expiry" in fields:
        fields["vega_by_expiry"] = [
            [ExpiryVega(expiry=clock.write(time), **dict(vega)) for time, vega in zip(times, vegas, strict=True)]
            for times, vegas in zip(_expiries(case), fields["vega_by_expiry"], strict=True)
        ]
    nodes = nodes_of(fields, request.market.rate, case.market.buckets, clock)
    return Greeks.model_validate({**fields, **nodes, "estimators": estimators})


def nodes_of(greeks: Container[Greek], rate: RateCurve, buckets: Buckets | None, clock: Clock) -> dict[str, Any]:
    """The `pillars` and the `buckets` of a result's Greeks, if it has those."""
    nodes = dict[str, Any]()
    if "rho_by_pillar" in greeks:
        times = clock.schedule([each.time for each in rate], "market.rate").tolist() if isinstance(rate, list) else []
        nodes["pillars"] = list(map(clock.write, times)) or [None]
    if buckets:
        expiries = list(map(clock.write, buckets.expiries(clock.now).tolist()))
        nodes["buckets"] = BucketNodes(expiries=expiries, moneyness=buckets.moneyness.tolist())
    return nodes


def _expiries(case: PricingCase) -> list[list[float]]:
    """All of each asset's, felt by the trade or not."""
    pairs = zip(case.expiries, case.market.volatilities, strict=True)
    return [np.union1d(felt, curve.pillars).tolist() for felt, curve in pairs]


def _split(items: list[T], counts: list[int]) -> list[list[T]]:
    return [items[end - count : end] for count, end in zip(counts, accumulate(counts), strict=True)]


def _padded(items: list[T], count: int, zero: T) -> list[T]:
    return items + [zero] * (count - len(items))
