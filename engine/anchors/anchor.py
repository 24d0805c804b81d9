"""Anchors: finished quotes from which later quotes of the same trade start, and which of them to keep."""

import hashlib
import json
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from requote.engine.cases.requests import QuoteRequest
from requote.engine.greeks.wanted import Group
from requote.engine.spec.base import Terms
from requote.engine.spec.error_parts import ErrorParts
from requote.engine.spec.market import AssetTerms
from requote.engine.spec.method import Greek
from requote.engine.spec.plan import Plan
from requote.engine.spec.results import Estimate, Notice
from requote.engine.spec.texts import with_members
from requote.engine.spec.times import Clock

NUMERICS = 6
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


class Recipe(BaseModel):
    """How an anchor was simulated, where that was left to us. Runs that tighten its proxy do the same."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    plan: Plan
    samples: int = 0
    """Those of a cold quote."""
    estimators: dict[Greek, str] = {}
    shares: list[tuple[Group, float]] = []
    """Each `Group` of Greeks, and its share of the samples."""
    narrowing: float = 1.0
    warnings: list[Notice] = []
    """Those about its surfaces, which a tick repeats since it doesn't fit them."""


class Accounts(BaseModel):
    """What a trade's quotes ask for and what they cost, for refinement to go by. Work is in modelled nanoseconds."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    work: float = 0.0
    cold_work: float = 0.0
    least_work: float = 0.0
    """What this quote took, what a cold one would take, and what the smallest run would."""
    proxy_work: float | None = None
    """About what it would take to give the trade a proxy, or to tighten one that is wearing out, if it needs that."""
    shortfall: float | None = None
    """The share of the variance to spend that this quote's errors took, if a proxy answered it."""
    rough_proxy: bool = False
    """Its proxy had so few paths that a refinement does better to replace it than to tighten it."""
    refined: bool = False
    target: float | None = None
    """The error that the trade's latest quote asked of its paths."""
    greek_targets: dict[Greek, float] = {}
    paths: int = 0
    """The most paths that one of the `requotes` took."""
    requotes: int = 0
    """Quotes since the first one, or since the last refinement or new proxy."""
    spent: float = 0.0
    """Those quotes' work."""
    debt: float = 0.0
    """The work of that refinement or proxy that they have not yet saved."""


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
    details: list[tuple[float, float]] = []
    """The value and the error of each of its payments and other figures."""
    recipe: Recipe | None = None
    """Given if it can have a proxy."""
    proxy: str | None = None
    """Its `Proxy`, packed. On a new anchor with `proxy_of` it is that one's, with one more observation."""
    proxy_of: int | None = None
    """The stream of the anchor whose proxy gave its figures."""
    accounts: Accounts = Accounts()

    def with_accounts(self, **changes: Any) -> "Anchor":
        return self.model_copy(update={"accounts": self.accounts.model_copy(update=changes)})

    @property
    def refined(self) -> bool:
        return self.accounts.refined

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
    return with_members(text, "assets", map(_text_of, request.market.assets))


_TEXTS: dict[int, str] = {}


def _text_of(asset: AssetTerms) -> str:
    """A book's positions share their assets, so each is written once for as long as it lives."""
    if (key := id(asset)) not in _TEXTS:
        _TEXTS[key] = asset.model_dump_json(exclude_none=True)
        weakref.finalize(asset, _TEXTS.pop, key, None)
    return _TEXTS[key]


def trade_key(request: Terms) -> str | None:
    """A hash of the product, however its times are written, the model's type and the assets' names.

    None for a request that reads and writes no anchor.
    """
    if not isinstance(request, QuoteRequest) or request.solve or request.method.coupling == "off":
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
    """What to store for a trade once `new` has arrived: the anchor with its proxy or its tightest, then the latest."""
    stored = current(stored)
    if not stored:
        return [new]
    best, last = stored[0], stored[-1]
    demand, refined = _demand(last.accounts, new), new.refined
    if new.proxy_of:
        if new.proxy and best.stream == new.proxy_of:  # A refinement may have replaced that since the quote began.
            best = best.model_copy(update={"proxy": new.proxy}).with_accounts(refined=best.refined or refined)
        stays = refined or (last is not stored[0] and same_inputs(last, new) and last.std_error < new.std_error)
        return [best, (last if stays else new.model_copy(update={"proxy": None})).with_accounts(**demand)]
    tighter = [anchor for anchor in stored if same_inputs(anchor, new) and anchor.std_error < new.std_error]
    tighter.sort(key=lambda anchor: anchor.std_error)
    if tighter and best.proxy and not new.proxy and tighter[0] is not best and not refined:
        return [best, tighter[0].with_accounts(**demand)]
    if tighter and new.proxy:
        return [new, tighter[0].with_accounts(**demand)]
    if tighter and set(new.greeks) <= set(tighter[0].greeks):
        new = tighter[0].with_accounts(refined=tighter[0].refined or refined)
    elif tighter:  # It brings Greeks, so both stay.
        return [tighter[0], new.with_accounts(**demand)]
    if refined or new.proxy or new.std_error <= best.std_error:
        best = new
    last = (last if refined and not same_inputs(last, new) else new).with_accounts(**demand)
    # Cold quotes with one seed share a stream, whatever their inputs.
    return (
        [last]
        if best.stream == last.stream and _same_price(best, last)
        else [best, last.model_copy(update={"proxy": None})]
    )


def _demand(last: Accounts, new: Anchor) -> dict[str, Any]:
    """What the latest anchor's accounts become."""
    own = new.accounts
    asked = (last if own.refined else own).model_dump(include={"target", "greek_targets"})
    if own.refined or (new.proxy and not new.proxy_of):
        debt = own.work if own.refined else own.debt
        return {**asked, "proxy_work": None, "paths": 0, "requotes": 0, "spent": 0.0, "debt": debt}
    return {
        **asked,
        "proxy_work": own.proxy_work,
        "shortfall": own.shortfall,
        "paths": max(own.paths, last.paths if last.requotes else 0),
        "requotes": last.requotes + 1,
        "spent": last.spent + own.work,
        "debt": max(last.debt - max(own.cold_work - own.work, 0.0), 0.0),
    }


def same_inputs(one: Anchor, other: Anchor) -> bool:
    return (one.inputs, one.steps_per_year) == (other.inputs, other.steps_per_year)


def _same_price(one: Anchor, other: Anchor) -> bool:
    return same_inputs(one, other) and one.std_error == other.std_error
