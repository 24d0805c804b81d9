"""What a scenario does to one trade."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from requote.engine.books.market import is_possible
from requote.engine.books.passing import exercise_times, fixing_times, paid_before, passed, spots_at
from requote.engine.cases.case import PricingCase
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import Trade, resolve
from requote.engine.market.market import Curve, Market
from requote.engine.market.marking import flat_surface, is_implied
from requote.engine.market.reading import square_root
from requote.engine.models.black_scholes import BlackScholes
from requote.engine.models.local_volatility import LocalVolatility
from requote.engine.numerics.arrays import Grid, Row
from requote.engine.spec.base import shown, validate
from requote.engine.spec.errors import PricingError
from requote.engine.spec.market import Fixing
from requote.engine.spec.times import Clock, Instant

_ROUNDING = 1e-12


class Bend(NamedTuple):
    """A curve that is added to one of a trade's. Its kind is that of the risk factors."""

    kind: str
    asset: int
    values: tuple[float, ...]
    pillars: tuple[float, ...]


@dataclass(frozen=True)
class Stress:
    """A scenario as one trade sees it: its market moves at once, and then time may pass."""

    packed: bytes
    """A move of its risk factors, in a form by which equal stresses are found."""
    bends: tuple[Bend, ...]
    skews: tuple[float, ...]
    """One for each asset, or none."""
    correlation: float
    as_of: Instant | None


def moved(request: QuoteRequest, base: PricingCase, stress: Stress) -> tuple[Trade, float]:
    """The trade in a scenario, and what it has paid on the way there. What is fixed today stays so, as in a Greek.

    One with early exercise is held.
    """
    contract, at_once, later = base.contract, _at_once(base.trade, stress), _later_time(request, stress)
    shifted = at_once.market
    market = shifted if later is None else passed(shifted, later)
    _check(market)
    low, high = contract.corridor
    knocked = contract.continuous and not contract.extreme and not low < contract.level.at(market.spots) < high
    if later is None and not knocked and not request.history.runs_ahead(Clock.of(request.market)):
        return at_once, 0.0
    given = request.history.final_times
    clock, times = Clock.of(request.market, given), fixing_times(base.trade, market.now)
    fixings = list(zip(times.tolist(), spots_at(shifted, times), strict=True))
    if not any(clock.years(each, "history") == clock.now for each in given):
        fixings.append((clock.now, base.market.spots))
    added = [validate(Fixing, {"time": clock.write(time), "spots": spots.tolist()}) for time, spots in fixings]
    history = request.history.model_copy(update={"fixings": [*request.history.fixings, *added]})
    terms = request.market if later is None else request.market.model_copy(update={"as_of": stress.as_of})
    trade = resolve(request.model_copy(update={"market": terms, "model": at_once.model}), history, market, vetted=True)
    if later is None:
        return trade, 0.0
    is_same_day = clock.closed != clock.now and Clock.of(terms, given).closed == clock.closed
    return trade, paid_before(base, shifted, later, todays_still_due=is_same_day)


def _at_once(trade: Trade, stress: Stress) -> Trade:
    market = trade.risk_factors.shifted(np.frombuffer(stress.packed))[0]
    for bend in stress.bends:
        market = _bent(market, bend, trade.model.takes_curves)
    if stress.correlation:
        correlation = shifted_correlation(market.correlation, stress.correlation)
        market = replace(market, correlation=correlation, mixing=square_root(correlation))
    shifted = replace(trade, market=market)
    for asset, skew in enumerate(stress.skews):
        if skew and trade.years and not trade.follows_forwards and takes_skew(shifted, asset):
            shifted = _skewed(shifted, asset, skew, float(trade.market.spots[asset]))
    return shifted


def shifted_correlation(correlation: Grid, by: float) -> Grid:
    """A pair that would pass ±1 is held there. If no assets can have that, the matrix loses its negative part."""
    wanted = correlation + by * (1 - np.eye(len(correlation)))
    held = np.clip(wanted, -1.0, 1.0)
    if np.abs(wanted).max() <= 1 + _ROUNDING or is_possible(held):
        return held
    values, vectors = np.linalg.eigh(held)
    loadings = vectors * np.sqrt(np.maximum(values, 0.0))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    nearest: Grid = np.clip(loadings @ loadings.T, -1.0, 1.0)
    return nearest


def _bent(market: Market, bend: Bend, takes_curves: bool) -> Market:
    kind, asset, now, by = bend.kind, bend.asset, market.now, Curve(np.array(bend.values), np.array(bend.pillars))
    if kind == "rate":
        return replace(market, rate=market.rate.plus(by, now))
    if kind == "quanto_rate":
        quanto = market.quantos[asset]
        return replace(market, quantos={**market.quantos, asset: replace(quanto, rate=quanto.rate.plus(by, now))})
    yields, volatilities, surfaces = list(market.yields), list(market.volatilities), dict(market.surfaces)

    def shifts(times: Row) -> Row:
        return np.interp(times, by.pillars, by.values) if by.pillars.size else np.full(times.size, by.values[0])

    if kind == "dividend_yield":
        yields[asset] = yields[asset].plus(by, now)
    elif surface := surfaces.get(asset):
        surfaces[asset] = replace(surface, added=surface.added + shifts(surface.expiries))
        volatilities[asset] = volatilities[asset].shifted(shifts(volatilities[asset].pillars))
    elif takes_curves and (pillars := np.union1d(volatilities[asset].pillars, by.pillars)).size:
        volatilities[asset] = Curve(volatilities[asset].averages(now, pillars, 2) + shifts(pillars), pillars)
    else:
        volatilities[asset] = volatilities[asset].shifted(by.values[0])
    return replace(market, yields=yields, volatilities=volatilities, surfaces=surfaces)


def takes_skew(trade: Trade, asset: int) -> bool:
    """Whether its volatility is a surface, or can stand for a flat one. Another model's skew is its own."""
    market = trade.market
    flat = isinstance(trade.model, BlackScholes) or trade.model.takes_surfaces
    return asset in market.surfaces or (flat and is_implied(market, asset))


def _skewed(trade: Trade, asset: int, skew: float, pivot: float) -> Trade:
    market = trade.market
    if not (surface := market.surfaces.get(asset)):
        curve, end = market.volatilities[asset], market.now + trade.years
        if curve.pillars.size and curve.pillars[-1] < end:  # Past its last expiry a surface loses its skew.
            curve = Curve(np.append(curve.values, curve.values[-1]), np.append(curve.pillars, end))
        market = replace(
            market, volatilities=[curve if at == asset else each for at, each in enumerate(market.volatilities)]
        )
        surface = flat_surface(market, asset, end)
        assert surface
        surface = replace(surface, follows_spot=False)
    surface = replace(surface, skew=skew, pivot=surface.spot if surface.follows_spot else pivot)
    model = trade.model if trade.model.takes_surfaces else LocalVolatility(type="local_volatility")
    return replace(
        trade, market=replace(market, surfaces=dict(sorted({**market.surfaces, asset: surface}.items()))), model=model
    )


def chances_to_exercise(request: QuoteRequest, base: PricingCase, stress: Stress) -> Iterator[Stress]:
    """The stress as far as each earlier time at which ending the trade may be best."""
    later, clock = _later_time(request, stress), Clock.of(request.market)
    for time in [] if later is None else exercise_times(base.trade, later):
        on_the_way = replace(stress, as_of=clock.instant(time) if time > clock.now else None)
        trade, _ = moved(request, base, on_the_way)
        if trade.immediate_value is not None:
            yield on_the_way


def _later_time(request: QuoteRequest, stress: Stress) -> float | None:
    return None if stress.as_of is None else Clock(stress.as_of, request.market.close).now


def _check(market: Market) -> None:
    """What a quote in this market would refuse, and `Scenarios` has not."""
    for asset, curve in enumerate(market.volatilities):
        if curve.pillars.size > 1 and asset not in market.surfaces:
            variances = curve.values**2 * np.maximum(curve.pillars - market.now, 0.0)
            if (np.diff(variances) < -_ROUNDING).any():
                raise PricingError(f"The total variance of {shown(market.names[asset])} falls, which is an arbitrage.")
    for asset in market.surfaces if market.dividends else ():
        if market.forwards(asset, np.array([market.now])).random[0] <= 0:
            raise PricingError(f"The cash dividends of {shown(market.names[asset])} are worth more than its spot.")
