"""A partial hedge's request, checked and turned into bounds and a contract."""

import math
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from requote.engine.cases.requests import Event, HedgeRequest
from requote.engine.cases.trade import Trade, resolve
from requote.engine.models.base import Dynamics
from requote.engine.numerics.arrays import TINY, Grid
from requote.engine.products.base import SIGN, last_time
from requote.engine.products.contract import Contract, Observed
from requote.engine.products.european import European
from requote.engine.spec.errors import invalid
from requote.engine.spec.results import Notice
from requote.engine.spec.times import Clock, Instant

T = TypeVar("T")

FIELDS = {
    1: ("final_at_most", "maximum_at_most", "time_of_maximum_by"),
    -1: ("final_at_least", "minimum_at_least", "time_of_minimum_by"),
}
"""The event's fields for a call and for a put."""


class Figures(NamedTuple, Generic[T]):
    """One of something for each of a hedge's results."""

    cost: T
    gain: T
    full_cost: T
    default_probability: T
    initial_delta: T


@dataclass(frozen=True)
class EventBounds:
    """The option and its event. The extreme is the maximum for a call, and the minimum for a put."""

    side: int
    """1 for a call, −1 for a put."""
    strike: float
    final: float | None = None
    extreme: float | None = None
    time: float | None = None
    """The latest time of the extreme, as a share of the time to expiry, inside (0, 1)."""

    @property
    def on_path(self) -> bool:
        return self.extreme is not None or self.time is not None

    @property
    def nearest(self) -> float | None:
        """The level that the final one may not pass."""
        levels = [self.side * level for level in (self.final, self.extreme) if level is not None]
        return self.side * min(levels) if levels else None

    def breached(self, level: float) -> bool:
        return self.extreme is not None and self.side * (level - self.extreme) > 0

    def distance(self, bound: float, level: float) -> float:
        """The log return from a level to a bound, positive in the direction in which the option gains."""
        return self.side * math.log(max(bound, TINY) / level)


@dataclass(frozen=True, kw_only=True)
class _Watched(Contract):
    """A European whose extreme in each step is sampled too."""

    held: Contract

    @property
    def own_draws(self) -> int:
        return 1

    def cash_flows(self, seen: Observed) -> Grid:
        return self.held.cash_flows(seen)


def resolve_hedge(request: HedgeRequest) -> tuple[Trade, EventBounds]:
    """The time bound is one of the contract's times, so that no step of any grid straddles it."""
    product = _checked_product(request)
    trade, event = resolve(request), request.event or Event()
    dynamics = trade.model.dynamics(trade.market, trade.contract.times)
    if dynamics.jumps or not (dynamics.gaussian or dynamics.volatility):
        built = "black_scholes, mean_reverting_volatility, hull_white_volatility, heston"
        raise invalid(
            "model.type", f"Partial hedging isn't built for {trade.model.type}. These models have it: {built}."
        )
    if not trade.contract.level.positive:
        raise invalid("product.weights", "A partial hedge needs a weight above zero.")
    side, expiry = SIGN[product.option], trade.timeline["expiry"]
    for name in FIELDS[-side]:
        if getattr(event, name) is not None:
            raise invalid(f"event.{name}", f"A {product.option} takes these bounds: {', '.join(FIELDS[side])}.")
    final, extreme, instant = (getattr(event, name) for name in FIELDS[side])
    for name, level in zip(FIELDS[side], (final, extreme), strict=False):
        if level is not None and side * (level - product.strike) < 0:
            where = f"{'below' if side > 0 else 'above'} the strike, {product.strike:g}"
            raise invalid(f"event.{name}", f"{level:g} is {where}, so no path on which the option pays is hedged.")
    bounds, times = EventBounds(side, product.strike, final, extreme), trade.contract.times
    if instant is not None:
        time = _checked_time(Clock.of(request.market), instant, expiry, f"event.{FIELDS[side][2]}")
        if times.size and not Clock.same(time, expiry):
            bounds, times = replace(bounds, time=(time - trade.market.now) / trade.years), np.array([time, expiry])
    if bounds.on_path and times.size:
        held = trade.contract
        watched = _Watched(level=held.level, times=times, payments=held.payments, continuous=True, held=held)
        trade = replace(trade, contract=watched)
    return replace(trade, warnings=(*trade.warnings, *_notices(request, trade, dynamics, bounds))), bounds


def _checked_product(request: HedgeRequest) -> European:
    product = request.product
    if not isinstance(product, European):
        raise invalid("product.type", f"A partial hedge is of a european, not of a {product.type}.")
    if len(request.market.assets) != 1:
        raise invalid("market.assets", f"A partial hedge is on one asset, not {len(request.market.assets)}.")
    if request.market.assets[0].quanto:
        raise invalid("market.assets[0].quanto", "Partial hedging isn't built for a quanto.")
    clock = Clock.of(request.market)
    if (timeline := product.timeline(clock))["expiry"] < clock.now <= last_time(timeline):
        raise invalid("product.expiry", "It is past, so nothing is left to hedge. Quote the payment, with its history.")
    if request.event is None and request.max_default_probability is None:
        raise invalid("event", "Give an event, or max_default_probability to have its bound solved for.")
    if request.event is not None and request.max_default_probability is not None:
        raise invalid("max_default_probability", "It takes the place of event. Give one of the two.")
    return product


def _checked_time(clock: Clock, instant: Instant, expiry: float, name: str) -> float:
    time = clock.years(instant, name)
    if time > expiry and not clock.same(time, expiry):
        raise invalid(name, f"{clock.show(time)} is after the expiry, {clock.show(expiry)}.")
    if time <= clock.now < expiry:
        raise invalid(name, f"{clock.show(time)} is not after as_of, {clock.show(clock.now)}, where the hedge starts.")
    return time


def _notices(request: HedgeRequest, trade: Trade, dynamics: Dynamics, bounds: EventBounds) -> list[Notice]:
    notices = []
    if bounds.breached(float(trade.contract.level.at(trade.market.spots))):
        message = f"Today's level is already past event.{FIELDS[bounds.side][1]}, so nothing is hedged."
        notices.append(Notice(code="event_impossible", message=message))
    if request.real_world.volatility_risk_price and not dynamics.volatility:
        message = "real_world.volatility_risk_price plays no part under black_scholes."
        notices.append(Notice(code="unused_field", message=message))
    return notices
