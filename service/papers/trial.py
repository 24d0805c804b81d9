"""The engine's own samples for a request, and the statistics of them that the papers print."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from requote.engine.anchors.control import AnchorControl, choose_anchor
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import resolve
from requote.engine.jobs.pricer import Pricer
from requote.engine.numerics.arrays import Cube, Grid, Row
from requote.engine.numerics.rounds import drive
from requote.engine.pricing.quote import Quote
from requote.engine.pricing.simulation import Simulation
from requote.engine.sampling.base import Block
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.base import validate
from requote.engine.spec.plan import Plan
from requote.engine.spec.results import Estimate
from requote.engine.statistics.regression import coefficients
from requote.service.papers.table import TableEntry

Json = Mapping[str, Any]

_BLOCK_DRAWS = 2**17


def one_asset(product: Json, spot: float, volatility: float, rate: float, **asset: float) -> dict[str, Any]:
    return {"product": product, "market": {"rate": rate, "assets": [{"spot": spot, "volatility": volatility, **asset}]}}


def dates(end: float, count: int) -> Json:
    return {"start": 0, "end": end, "count": count}


def entry(row: str, column: str, printed: float | None, ours: Estimate, misprint: str | None = None) -> TableEntry:
    return TableEntry(row, column, printed, ours.value, ours.std_error, misprint)


def price(trade: Json, paths: int = 2**16, **method: Any) -> Estimate:
    """As a caller gets it: by a formula where there is one."""
    result = Pricer().quote({**trade, "accuracy": {"paths": paths}, "method": {"seed": 1, **method}})
    return Estimate(value=result.price, std_error=result.std_error)


def mean(values: Row) -> Estimate:
    return Estimate(value=float(values.mean()), std_error=float(values.std(ddof=1)) / math.sqrt(values.size))


def scaled(estimate: Estimate, factor: float) -> Estimate:
    return Estimate(value=estimate.value * factor, std_error=estimate.std_error * factor)


def root(square: Estimate) -> Estimate:
    value = math.sqrt(square.value)
    return Estimate(value=value, std_error=square.std_error / (2 * value))


def ratio(above: Estimate, below: Estimate) -> Estimate:
    """Of two independent estimates."""
    value = above.value / below.value
    return Estimate(value=value, std_error=math.hypot(above.std_error, value * below.std_error) / below.value)


def variance(values: Row) -> Estimate:
    return scaled(mean((values - values.mean()) ** 2), values.size / (values.size - 1))


def prepared(trade: Json, **method: Any) -> Quote:
    """The trade, checked, with these techniques and no others."""
    request = validate(QuoteRequest, {**trade, "accuracy": {"paths": 1024}, "method": {"preset": "crude", **method}})
    return Quote(request, resolve(request, request.history))


@dataclass(frozen=True)
class Trial:
    """One trade under one method, on a stream of draws of its own."""

    simulation: Simulation

    @classmethod
    def of(cls, trade: Json, earlier: Json | None = None, **method: Any) -> "Trial":
        """`earlier` is the quote to re-simulate, when the method names a `resimulation`."""
        quote = prepared(trade, **method)
        link = _link(quote, prepared(earlier, **method)) if earlier else None
        return cls(Simulation(quote.case, Plan(**quote.named), stream(repr((trade, earlier, method))), link))

    @property
    def cost(self) -> float:
        """Modelled nanoseconds a sample, as `auto` reckons them."""
        return self.simulation.cost

    def samples(self, count: int) -> Row:
        """Discounted payoffs less their controls, fitted on all of them. An antithetic pair is one sample."""
        rows = self._batches(-(-count // 256), 256)
        return _controlled(rows.reshape(len(rows), -1))

    def estimates(self, batches: int, paths: int, pooled: bool = False) -> Row:
        """Independent prices from so many paths each. Each fits its own controls, unless they are `pooled`."""
        rows = self._batches(batches, paths // self.simulation.source.pairing)
        if pooled or len(rows) == 1:
            means: Row = _controlled(rows.reshape(len(rows), -1)).reshape(batches, -1).mean(1)
            return means
        return np.array([_controlled(rows[:, batch]).mean() for batch in range(batches)])

    def _batches(self, batches: int, size: int) -> Cube:
        """(row, batch, sample)."""
        source = self.simulation.source
        together = max(_BLOCK_DRAWS // (size * source.dimensions * source.pairing), 1)
        parts = []
        for first in range(0, batches, together):
            rows = self.simulation.sample(Block(first, min(together, batches - first), 0, size))
            parts.append(rows.reshape(len(rows), source.pairing, -1, size).mean(1))
        return np.concatenate(parts, axis=1)


def _controlled(rows: Grid) -> Row:
    """The first row less its regression on the others."""
    if len(rows) == 1:
        return np.array(rows[0])
    beta = coefficients(np.ascontiguousarray(np.cov(rows)), np.full(len(rows), 1e-300), 0.0)
    controlled: Row = rows[0] - beta[1:] @ rows[1:]
    return controlled


def _link(today: Quote, earlier: Quote) -> AnchorControl | None:
    """The earlier price is rough, which moves the mean of the samples and leaves their variance as it is."""
    anchor = drive(earlier.program(seed=1), math.inf).anchor
    assert anchor is not None
    return choose_anchor([anchor], anchor.id, today.request, today.case, None)
