"""Anchors: finished quotes that later quotes of the same trade use as a control variate, and which of them to keep."""

import hashlib
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from requote.engine.anchors.expansion import Expansion
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.risk_factors import FactorRecord
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.base import Terms
from requote.engine.spec.error_parts import ErrorParts
from requote.engine.spec.method import Greek
from requote.engine.spec.plan import Plan
from requote.engine.spec.results import Estimate
from requote.engine.spec.texts import with_members
from requote.engine.spec.times import Clock

NUMERICS = 5
"""Raise it whenever a change moves the mean of any simulation: older anchors are then ignored."""


class StoredGreek(BaseModel):
    """One Greek of an anchor."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    value: float
    errors: ErrorParts = ErrorParts()
    cold_ratio: float | None = None
    """Its error in a cold quote, per unit of the error that the price's paths were to reach."""
    price_correlation: float | None = None
    """Of its `sampling` error with the price's, since both come from the same paths."""

    @property
    def estimate(self) -> Estimate:
        return Estimate(value=self.value, std_error=self.errors.total)

    def cold_error(self, price_target: float) -> float:
        return math.hypot(price_target * (self.cold_ratio or 0.0), self.errors.bias)


class Anchor(BaseModel):
    """A price with all that is needed to simulate its case again."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    id: str
    """The trade's key."""
    numerics: int = NUMERICS
    inputs: str
    """The product, market, model, history and any buckets, as JSON."""
    steps_per_year: int | None = None
    as_of: float | str
    price: float
    std_error: float = Field(ge=0)
    """Of its paths alone. A re-quote on the same grid has the same bias, and allows for that itself."""
    biases: ErrorParts = ErrorParts()
    """What its result's error allowed for beside that."""
    measured: bool = False
    """The bias of its grid is known, and is among those."""
    measured_at: str | None = None
    """The inputs at which that was measured, if not `inputs`."""
    seed: int
    stream: int
    """The key of the draws behind it. A quote's stream is a hash of its seed and its anchor's stream, so it differs
    from every stream in the anchor's ancestry even when the caller sends one seed each time."""
    greeks: dict[Greek, list[StoredGreek]] = {}
    settings: dict[str, Any] = {}
    """The fields of the caller's method that a refinement must repeat."""
    policy: dict[str, Any] | None = None
    """The exercise policy that it followed. Its figures are then those of not ending the trade today."""
    record: FactorRecord | None = None
    """Its risk factors, given when its figures can be carried to a market nearby."""
    plan: Plan | None = None
    estimators: dict[Greek, str] = {}
    details: list[tuple[float, float]] = []
    """The value and the error of each of its payments and other figures."""
    expansion: Expansion | None = None
    proxy_of: int | None = None
    """The stream of the anchor whose figures it has carried. It is never carried further, as bias would add up."""
    work: float = 0.0
    cold_work: float = 0.0
    least_work: float = 0.0
    """Modelled nanoseconds: what it took, what a cold quote would take, and what the smallest run would."""
    expansion_work: float | None = None
    """What an expansion would take, if the trade needs a new one."""
    refined: bool = False
    target: float | None = None
    """The error that the trade's latest quote asked of its paths."""
    greek_targets: dict[Greek, float] = {}
    paths: int = 0
    """The most paths that one of the `requotes` took."""
    requotes: int = 0
    """Quotes since the first one, or since the last refinement."""
    spent: float = 0.0
    """Those quotes took so many modelled nanoseconds."""
    debt: float = 0.0
    """The work of refinements that they have not yet saved."""

    @property
    def places(self) -> dict[Greek, range]:
        """Among its figures, which are the price, each Greek asset by asset, and the details."""
        places, first = {}, 1
        for greek, stored in self.greeks.items():
            places[greek], first = range(first, first + len(stored)), first + len(stored)
        return places

    @property
    def figures(self) -> int:
        return 1 + sum(map(len, self.greeks.values())) + len(self.details)


def inputs_of(request: QuoteRequest) -> str:
    hollow = request.model_copy(update={"market": request.market.model_copy(update={"assets": []})})
    text = hollow.model_dump_json(include={"product", "market", "model", "history", "buckets"}, exclude_none=True)
    return with_members(text, "assets", request.market.assets, exclude_none=True)


def trade_key(request: Terms) -> str | None:
    """A hash of the product, however its times are written, the model's type and the assets' names.

    None for a request that reads and writes no anchor.
    """
    if not isinstance(request, QuoteRequest) or request.method.coupling == "off":
        return None
    clock = Clock.of(request.market)
    timeline = request.product.timeline(clock)

    def untimed(terms: Terms) -> dict[str, Any]:
        return {name: getattr(terms, name) for name in terms.model_dump(exclude=set(timeline))}

    # Times that the caller names, as a script's, count with their names.
    terms = untimed(request.product) | dict.fromkeys(name for name in timeline if name.startswith("times."))
    if "weights" in terms:
        terms["weights"] = request.product.level(len(request.market.assets)).weights.tolist()
    times = [None if value is None else (np.round(value, 10) + 0.0).tolist() for value in timeline.values()]
    identity = [terms, times, clock.dated, request.model.type, [asset.name for asset in request.market.assets]]
    return hashlib.blake2b(json.dumps(identity, default=untimed).encode(), digest_size=16).hexdigest()


def current(stored: Sequence[Anchor]) -> list[Anchor]:
    return [anchor for anchor in stored if anchor.numerics == NUMERICS]


def keep(stored: Sequence[Anchor], new: Anchor) -> list[Anchor]:
    """What to store for a trade once `new` has arrived: the tightest (or last refined) anchor, then the latest."""
    stored = current(stored)
    if not stored:
        return [new]
    best, last = stored[0], stored[-1]
    demand = _demand(last, new)
    if parents := [anchor for anchor in stored if anchor.stream == new.proxy_of]:
        # A refinement may have come in since the quote read its anchors.
        return [best if best.refined and not last.requotes else parents[0], new.model_copy(update=demand)]
    tighter = [anchor for anchor in stored if same_inputs(anchor, new) and anchor.std_error < new.std_error]
    if new.expansion:
        new = _with_tightest_price(new, tighter)
    elif tighter and set(new.greeks) <= set(tighter[0].greeks):
        new = tighter[0].model_copy(update={"refined": tighter[0].refined or new.refined})
    elif tighter:  # it brings Greeks, so both stay
        return [tighter[0], new.model_copy(update=demand)]
    if new.refined and not demand["requotes"]:
        best = new
        last = new if same_inputs(last, new) else last
    else:
        best = new if new.std_error <= best.std_error else best
        last = new
    last = last.model_copy(update=demand)
    # Cold quotes with one seed share a stream, whatever their inputs.
    return [last] if best.stream == last.stream and _same_price(best, last) else [best, last]


def _with_tightest_price(expanded: Anchor, tighter: Sequence[Anchor]) -> Anchor:
    """An expansion gives changes, so it serves as well a tighter price that was stored while it was being made."""
    uncarried = [anchor for anchor in tighter if not anchor.proxy_of]
    if not uncarried:
        return expanded
    tightest = min(uncarried, key=lambda anchor: anchor.std_error)
    price = tightest.model_dump(include={"price", "std_error", "seed"})
    return expanded.model_copy(update={**price, "stream": stream(expanded.stream, tightest.stream)})


def _demand(last: Anchor, new: Anchor) -> dict[str, Any]:
    """What the latest anchor records of the trade's quotes, for refinement to go by."""
    if new.refined:
        asked = {"target": last.target, "greek_targets": last.greek_targets, "expansion_work": None}
        return {**asked, "paths": 0, "requotes": 0, "spent": 0.0, "debt": new.work}
    saved = max(new.cold_work - new.work, 0.0)
    return {
        **{name: getattr(new, name) for name in ("target", "greek_targets", "expansion_work")},
        "paths": max(new.paths, last.paths if last.requotes else 0),
        "requotes": last.requotes + 1,
        "spent": last.spent + new.work,
        "debt": max(last.debt - saved, 0.0),
    }


def same_inputs(one: Anchor, other: Anchor) -> bool:
    return (one.inputs, one.steps_per_year) == (other.inputs, other.steps_per_year)


def _same_price(one: Anchor, other: Anchor) -> bool:
    return same_inputs(one, other) and one.std_error == other.std_error
