"""A request, checked across its fields and turned into what can be priced."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from requote.engine.cases.closed_assets import resolved_contract
from requote.engine.cases.requests import TradeRequest
from requote.engine.cases.risk_factors import RiskFactors
from requote.engine.market.buckets import Buckets
from requote.engine.market.market import Market
from requote.engine.market.reading import doubt_rate, resolve_market, square_root
from requote.engine.models.base import Model
from requote.engine.models.black_scholes import BlackScholes
from requote.engine.models.local_volatility import LocalVolatility
from requote.engine.numerics.arrays import Row
from requote.engine.products.base import Product, Setting, Timeline, last_time
from requote.engine.products.contract import Contract, settled
from requote.engine.products.history import History
from requote.engine.products.level import Level
from requote.engine.products.rights import ExerciseContract
from requote.engine.spec.errors import invalid
from requote.engine.spec.market import BucketTerms, HistoryTerms, MarketTerms
from requote.engine.spec.method import Accuracy, Greek
from requote.engine.spec.results import Notice
from requote.engine.spec.times import Clock

MAX_YEARS = 100
MAX_GROWTH = 30
"""The largest rate × time: beyond it the squares of payoffs overflow."""
_BARELY_CORRELATED = 1e-12
"""A correlation that is to be moved is not zero, so that grids and models treat it as they do any other."""
_DAY = 1 / 365
_NEAR_EXPIRY, _NEAR_JUMP = 17 * _DAY, 2 * _DAY
"""Eight hours are 1% of the price of an option at the money with 17 days left. An earlier date matters less."""


@dataclass(frozen=True)
class Trade:
    """A product and its contract, in a market and under a model."""

    product: Product
    timeline: Timeline
    contract: Contract
    market: Market
    model: Model
    warnings: tuple[Notice, ...]

    @property
    def years(self) -> float:
        """So many years are left until the last observation."""
        return float(self.contract.times[-1]) - self.market.now if self.contract.times.size else 0.0

    @property
    def short_rate(self) -> float:
        """That at which its payments are discounted now."""
        return 0.0 if self.contract.marked else float(self.market.rate.values[0]) + self.product.funding_spread

    @property
    def follows_forwards(self) -> bool:
        """Its value is its payoff on the forwards, whatever the volatilities and the model are."""
        return self.contract.linear and not any(each.drag for each in self.market.quantos.values())

    def discounts(self, times: Row) -> Row:
        """Today's value of 1 that the trade pays at each time."""
        if self.contract.marked:
            return np.ones(times.size)
        return self.market.discounts(times) * self.spread_discounts(times)

    def spread_discounts(self, times: Row) -> Row:
        """What the product's funding spread leaves of the market's discounts."""
        return np.exp(-self.product.funding_spread * (times - self.market.now))

    @property
    def immediate_value(self) -> float | None:
        """What ending it now is worth; None when that isn't allowed, or surely isn't best."""
        if not isinstance(self.contract, ExerciseContract):
            return None
        value = self.contract.immediate(self.market.spots, self.discounts(np.array(self.contract.payments)))
        return None if value is None else self.product.notional * value

    @cached_property
    def risk_factors(self) -> RiskFactors:
        return RiskFactors(self.market, self.model, self.contract)

    def shifted(self, move: Row) -> "Trade":
        """The same contract after a move of its risk factors, so that past fixings stay as they are."""
        market, model = self.risk_factors.shifted(move)
        return replace(self, market=market, model=model)

    @cached_property
    def size(self) -> float:
        """Notional × level, or the notional alone for a payoff that is a pure number; or the contract's own."""
        if self.contract.size:
            return self.product.notional * self.contract.size
        if self.contract.per_unit:
            return self.product.notional
        level = self.contract.level
        return self.product.notional * float(Level(level.underlying, np.abs(level.weights)).at(self.market.spots))


def resolve(
    request: TradeRequest,
    history: HistoryTerms | None = None,
    market: Market | None = None,
    vetted: bool = False,
    read: Callable[[MarketTerms, Clock, float, str | None], Market] = resolve_market,
) -> Trade:
    """A `market` takes the place of the request's, whose `as_of` must be its time. Without one, that is `read`.

    A history is `vetted` if it is the caller's, which has been checked, with fixings of our own added.
    """
    product, model = request.product, request.model
    _check_kinds(request)
    greeks, buckets = getattr(request, "greeks", ()), getattr(request, "buckets", None)
    check_asked_for(greeks, request.accuracy, buckets)
    history = history or HistoryTerms()
    clock = Clock.of(request.market, history.final_times)
    timeline = product.timeline(clock)
    market = market or read(request.market, clock, last_time(timeline), product.currency)
    model.check(market)
    for name, rate in model.rates().items():
        doubt_rate(rate, clock, f"model.{name}")
    doubt_rate(product.funding_spread, clock, "product.funding_spread")
    setting = Setting(clock, market, History(history, clock, market, vetted), product.level(market.assets))
    payment = last_time(timeline)
    _check_horizon(market, product.funding_spread, payment, f"product.{next(reversed(timeline))}")
    product.check(timeline, setting)
    if payment < clock.now:
        clock.warnings.append(Notice(code="already_paid", message=f"The trade paid at {clock.show(payment)}."))
        contract: Contract = settled(setting.level, clock.now, 0.0)
    else:
        contract = resolved_contract(product, timeline, setting, model)
        clock.warnings += setting.history.unused()
    _doubt_hours(timeline, contract, clock)
    trade = Trade(product, timeline, contract, market, model, tuple(clock.warnings))
    if "correlation" in greeks and market.assets > 1 and not market.correlation.all():
        correlation = np.where(market.correlation == 0, _BARELY_CORRELATED, market.correlation)
        trade = replace(trade, market=replace(market, correlation=correlation, mixing=square_root(correlation)))
    if "vega_by_bucket" not in greeks:
        return trade
    trade = replace(trade, market=replace(trade.market, buckets=Buckets.of(buckets, clock)))
    # An option with early exercise keeps its own model, whose controls are the better, for all but that Greek.
    keeps_model = contract.exercise and contract.exercise.option and isinstance(model, BlackScholes | LocalVolatility)
    return trade if keeps_model else with_flat_surfaces(trade)


def check_asked_for(greeks: Sequence[Greek], accuracy: Accuracy, buckets: BucketTerms | None) -> None:
    """Refuse a target, or buckets, for a Greek that a quote or a book doesn't ask for."""
    for greek in accuracy.greeks or ():
        if greek not in greeks:
            raise invalid(f"accuracy.greeks.{greek}", f"It is a target for {greek}, which greeks doesn't ask for.")
    if buckets and "vega_by_bucket" not in greeks:
        raise invalid("buckets", "They are for vega_by_bucket, which greeks doesn't ask for.")


def with_flat_surfaces(trade: Trade) -> Trade:
    """Black and Scholes's volatility is a flat surface, which a bucket bends into a local volatility."""
    market, model, surfaces = trade.market, trade.model, dict(trade.market.surfaces)
    if trade.years and not trade.contract.linear and (model.takes_surfaces or isinstance(model, BlackScholes)):
        for asset in set(range(market.assets)) - surfaces.keys():
            if surface := model.flat_surface(market, asset, market.now + trade.years):
                surfaces[asset] = surface
                model = model if model.takes_surfaces else LocalVolatility(type="local_volatility")
    if len(surfaces) == len(market.surfaces):
        return trade
    return replace(trade, market=replace(market, surfaces=dict(sorted(surfaces.items()))), model=model)


def _doubt_hours(timeline: Timeline, contract: Contract, clock: Clock) -> None:
    """Warn where the hour at which a day closes is unknown, and moves the price."""
    if not clock.unsure:
        return
    near = [time for time in contract.times.tolist() if contract.discontinuous and time < clock.now + _NEAR_JUMP]
    near += [time for time in contract.times[-1:].tolist() if time < clock.now + _NEAR_EXPIRY]
    if abs(last_time(timeline) - clock.now) < _DAY:  # it may have been paid, or not
        near.append(last_time(timeline))
    for time in [each for each in near if each in clock.unsure][:1]:
        message = (
            f"The price depends on the hours from as_of, {clock.show(clock.now)}, to {clock.show(time)}, and a bare "
            "date is taken to be the end of that day, UTC. market.close is needed: send its time and time_zone."
        )
        clock.warnings.append(Notice(code="close_needed", message=message))


def _check_kinds(request: TradeRequest) -> None:
    product, model = request.product, request.model
    if product.on_assets != model.on_assets:
        needs = "a model of assets" if product.on_assets else "a short-rate model: vasicek, cir or ckls"
        raise invalid("model.type", f"{model.type} can't price a {product.type} product, which needs {needs}.")
    if product.needs_assets and product.on_assets != bool(request.market.assets):
        needs = "at least one asset" if product.on_assets else "none"
        raise invalid("market.assets", f"A {product.type} product needs {needs}.")


def _check_horizon(market: Market, spread: float, payment: float, name: str) -> None:
    years = payment - market.now
    if years > MAX_YEARS:
        raise invalid(name, f"It is {years:,.0f} years after as_of, and the limit is {MAX_YEARS}.")
    if years > MAX_GROWTH:
        steepest = max(np.abs(curve.values).max() for curve in market.rate_curves) + abs(spread)
        if steepest * years > MAX_GROWTH:
            raise invalid(name, f"A rate of {steepest:g} for {years:.0f} years grows beyond e^{MAX_GROWTH}.")
