"""Anchors: finished quotes that later quotes of the same trade use as a control variate, and which of them to keep."""

import hashlib
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from engine.cases.requests import QuoteRequest
from engine.spec.base import Terms, validate
from engine.spec.method import Greek
from engine.spec.results import Estimate
from engine.spec.times import Clock

NUMERICS = 2
"""Raise it whenever a change moves the mean of any simulation: older anchors are then ignored."""

_TIGHT, _LOOSE = 0.4, 0.8
"""Shares of the callers' target: what an anchor is refined to, and what a refined one may loosen to."""
_LEAST_GAIN, _RECENTRING_LOSS = 0.7, 0.25
"""A refinement leaves at most this share of an anchor's error. Re-centring may add this share of the target to it."""
_CHEAP_PATHS, _STEADY_QUOTES = 16_384, 3
"""An anchor is re-centred after so many quotes, if one of them took more paths than that."""
_REFINEMENT_SECONDS = 30.0


class StoredGreek(BaseModel):
    """One Greek of an anchor."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    value: float
    std_error: float = Field(ge=0)
    cold_ratio: float | None = None
    """Its error in a cold quote, per unit of that quote's price target."""
    grid_bias: float = 0.0
    stencil_bias: float = 0.0
    """What a result's error adds to `std_error`, for the steps in time and in the Greek's parameter."""

    @property
    def estimate(self) -> Estimate:
        return Estimate(value=self.value, std_error=math.hypot(self.std_error, self.grid_bias, self.stencil_bias))


class Anchor(BaseModel):
    """A price with all that is needed to simulate its case again."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    id: str
    """The trade's key."""
    numerics: int = NUMERICS
    inputs: str
    """The product, market, model and history, as JSON."""
    steps_per_year: int | None = None
    as_of: float | str
    price: float
    std_error: float = Field(ge=0)
    """Of its paths alone. A re-quote on the same grid has the same bias, and allows for that itself."""
    grid_bias: float | None = None
    """What its result's error allowed for the grid; None if that was not measured."""
    measured_at: str | None = None
    """The inputs at which it was measured, if not `inputs`."""
    seed: int
    stream: int
    """The key of the draws behind it. A quote's stream is a hash of its seed and its anchor's stream, so it differs
    from every stream in the anchor's ancestry even when the caller sends one seed each time."""
    greeks: dict[Greek, list[StoredGreek]] = {}
    settings: dict[str, Any] = {}
    """The fields of the caller's method that a refinement must repeat."""
    policy: dict[str, Any] | None = None
    """An exercise policy. Such a price is biased, and is never a control."""
    refined: bool = False
    target: float | None = None
    """The error that the trade's latest quote asked of its paths."""
    paths: int = 0
    """The most paths that one of the `requotes` took."""
    requotes: int = 0
    """Quotes since the first one, or since the last refinement."""


def inputs_of(request: QuoteRequest) -> str:
    return request.model_dump_json(include={"product", "market", "model", "history"}, exclude_none=True)


def trade_key(request: Terms) -> str | None:
    """A hash of the product, however its times are written, the model's type and the assets' names.

    None for a request that reads and writes no anchor.
    """
    if not isinstance(request, QuoteRequest) or request.method.coupling == "off":
        return None
    clock = Clock(request.market.as_of)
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
    if not stored or new.policy is not None:
        return [new]
    best, last = stored[0], stored[-1]
    demand = {
        "target": new.target,
        "paths": max(new.paths, last.paths if last.requotes else 0),
        "requotes": last.requotes + 1,
    }
    if new.refined:
        demand = {"target": last.target, "paths": 0, "requotes": 0}
    tighter = [anchor for anchor in stored if _same_inputs(anchor, new) and anchor.std_error < new.std_error]
    if tighter and set(new.greeks) <= set(tighter[0].greeks):
        new = tighter[0].model_copy(update={"refined": tighter[0].refined or new.refined})
    elif tighter:  # it brings Greeks, so both stay
        return [tighter[0], new.model_copy(update=demand)]
    if new.refined and not demand["requotes"]:
        best, last = new, new if _same_inputs(last, new) else last
    else:
        best, last = new if new.std_error <= best.std_error else best, new
    last = last.model_copy(update=demand)
    # Cold quotes with one seed share a stream, whatever their inputs.
    return [last] if best.stream == last.stream and _same_price(best, last) else [best, last]


def _same_inputs(one: Anchor, other: Anchor) -> bool:
    return (one.inputs, one.steps_per_year) == (other.inputs, other.steps_per_year)


def _same_price(one: Anchor, other: Anchor) -> bool:
    return _same_inputs(one, other) and one.std_error == other.std_error


def refinement(stored: Sequence[Anchor]) -> QuoteRequest | None:
    """The quote that an idle worker should run for a trade that is being re-quoted; None when none would pay.

    It is at the latest market. It tightens the anchor to 0.4 of the callers' target, which leaves a re-quote 84% of its
    variance to spend; or it re-centres a tight anchor that the market has left behind, at a small loss of precision.
    """
    stored = current(stored)
    if not stored:
        return None
    best, last = stored[0], stored[-1]
    if not last.requotes or not last.target or not last.std_error or last.policy is not None:
        return None
    tight, lacks_greeks = _TIGHT * last.target, not set(last.greeks) <= set(best.greeks)
    if best.std_error > (_LOOSE * last.target if best.refined else tight) or lacks_greeks:
        goal = min(tight, _LEAST_GAIN * best.std_error) if best.std_error > tight else tight
    elif last.requotes >= _STEADY_QUOTES and last.paths > _CHEAP_PATHS and not _same_inputs(best, last):
        goal = math.hypot(best.std_error, _RECENTRING_LOSS * last.target)
    else:
        return None
    accuracy = {"std_error": goal, "max_seconds": _REFINEMENT_SECONDS}
    try:
        return validate(
            QuoteRequest,
            {**json.loads(last.inputs), "accuracy": accuracy, "method": last.settings, "greeks": list(last.greeks)},
        )
    except (ValueError, TypeError):  # a damaged anchor
        return None
