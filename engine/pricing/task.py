"""A quote that has passed its checks, as each way of answering it needs it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from requote.engine.anchors.anchor import Anchor, StoredGreek
from requote.engine.cases.case import PricingCase
from requote.engine.cases.grid import time_grid
from requote.engine.greeks.wanted import Wanted
from requote.engine.pricing.answer import BaseQuote
from requote.engine.pricing.greek_report import report
from requote.engine.spec.method import Greek
from requote.engine.spec.plan import named_choices
from requote.engine.spec.results import AnchorUsed, Greeks
from requote.engine.spec.times import Clock
from requote.engine.statistics.run import default_error

_LOOSE = 0.5
"""Of the default target. At a tighter one, the bias of coarse tables could show beside a Greek's noise."""
_LOCAL = frozenset(["vega_by_bucket", "vega_by_expiry"])
"""They need fine tables. Coarse ones moved a note's buckets on index surfaces by about their errors."""


@dataclass(frozen=True)
class Task:
    """A quote, its case on the first grid, its Greeks in order, and the fields of a `Plan` that are already set."""

    quote: BaseQuote
    case: PricingCase
    greeks: list[Greek]
    named: Mapping[str, Any]

    @property
    def greek_targets(self) -> dict[Greek, float]:
        return self.quote.request.greek_targets

    @property
    def clock(self) -> Clock:
        return Clock.of(self.quote.request.market)

    @cached_property
    def is_free(self) -> bool:
        """Whether the caller leaves it to us how to reach an error, so that a proxy may answer."""
        method, quote = self.quote.method, self.quote
        free = (method.preset, method.coupling, method.greeks or "auto") == ("auto", "auto", "auto")
        unnamed = named_choices(method).keys() <= {"steps_per_year"} and quote.tolerance.paths is None
        return free and unnamed and bool(self.case.market.assets)

    def wanted(self, narrowing: float = 1.0) -> Wanted:
        thinned, target = False if self.greek_targets else None, self.quote.tolerance.std_error or 0.0
        loose = thinned is None and target >= _LOOSE * default_error(self.case.trade.size)
        local = not _LOCAL.isdisjoint(self.greeks)
        return Wanted(self.greeks, self.quote.method, narrowing, thinned=thinned, may_coarsen=loose and not local)

    def on_grid(self, steps_per_year: int | None) -> PricingCase:
        own, trade = steps_per_year == self.named["steps_per_year"], self.case.trade
        return self.case if own else PricingCase(trade, time_grid(trade, steps_per_year))

    def reported(self, stored: Mapping[Greek, Sequence[StoredGreek]], names: Mapping[Greek, str]) -> Greeks | None:
        values = {greek: [each.estimate for each in found] for greek, found in stored.items()}
        return report(values, names, self.case, self.quote.request)


def anchor_used(anchor: Anchor, beta: float, correlation: float, how: str) -> AnchorUsed:
    earlier = {name: getattr(anchor, name) for name in ("id", "price", "std_error", "seed", "as_of")}
    return AnchorUsed(**earlier, beta=beta, correlation=correlation, used_as=how)
