"""Stochastic-local volatility, with a vol of vol of 1 and a correlation of −0.7: its fit, and a note's cold price.

Each surface's leverage is fitted to its last expiry, by us on our default steps and by QuantLib's `HestonSLVMCModel` on
its own, from the same fitted surface. Our time includes the check of the fit. Quotes within two deviations are then
repriced: ours by simulation, and QuantLib's by its finite differences. Times are processor times.

`python -m benchmarks.leverage FILE` takes the surfaces and notes of a JSON list of `{"name", "request"}` instead.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from benchmarks.desk_trades import listed_trades, note_on
from benchmarks.report import Figure, show
from benchmarks.trades import Json
from requote.engine import Pricer
from requote.engine.cases.case import PricingCase
from requote.engine.cases.grid import default_steps, time_grid
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import resolve
from requote.engine.market.slices import density_factor
from requote.engine.market.surface import Smile
from requote.engine.numerics.arrays import Indices, Row
from requote.engine.numerics.caches import on_behalf_of
from requote.engine.numerics.implied import implied_deviations
from requote.engine.statistics.run import DEFAULT_ERROR
from tests.validation.rough_markets import rough_market

_VARIANCE = 0.04
_PARAMETERS = {"mean_reversion": 1.0, "long_run_variance": 0.05, "vol_of_vol": 1.0, "spot_correlation": -0.7}
_HESTON = {"type": "heston", **_PARAMETERS}
_MODEL = {"type": "stochastic_local_volatility", "initial_variance": _VARIANCE, **_PARAMETERS}
_BASIS_POINT, _DEVIATIONS, _YEAR = 1e-4, 2.0, 365
_BLOCKS, _BLOCK = 256, 4096
_PEERS_QUOTES = 40
"""Of more, QuantLib reprices an even sample, and is compared with us on those."""
_NOTE_ERRORS = {"the default error": DEFAULT_ERROR, "three times that": 3 * DEFAULT_ERROR}
"""Of the notional. The looser one leaves more of the time to the fits. A worst-of would take minutes at the other."""


class _Quotes(NamedTuple):
    """Those near the money, on a forward of 1."""

    years: Row
    moneyness: Row
    volatilities: Row

    def misses(self, values: Row) -> Row:
        """In basis points, from the prices of the options that are out of the money."""
        return (implied_deviations(self.moneyness, values) / np.sqrt(self.years) - self.volatilities) / _BASIS_POINT

    def among(self, chosen: Indices) -> "_Quotes":
        return _Quotes(*(each[chosen] for each in self))


def _case(market: Json, asset: Json) -> PricingCase:
    """One whose dates are the asset's expiries, in its own currency."""
    own = {name: each for name, each in asset.items() if name != "quanto"}
    alone = {"as_of": market.get("as_of", 0), "rate": asset.get("quanto", market)["rate"], "assets": [own]}
    expiries = sorted({each["expiry"] for each in asset["volatility"]["quotes"] if each["expiry"] > alone["as_of"]})
    product = {"type": "asian", "option": "call", "strike": asset["spot"], "fixings": expiries}
    trade = resolve(QuoteRequest.model_validate({"product": product, "market": alone, "model": _MODEL}))
    return PricingCase(trade, time_grid(trade, default_steps(trade)))


def _near_quotes(case: PricingCase) -> _Quotes:
    surface = case.market.surfaces[0]
    years, marks = surface.marks.years + surface.now - case.market.now, surface.marks
    near = (years > 0) & (np.abs(marks.moneyness) <= _DEVIATIONS * marks.volatilities * np.sqrt(np.abs(years)))
    return _Quotes(years, marks.moneyness, marks.volatilities).among(np.flatnonzero(near))


def _simulated(case: PricingCase, quotes: _Quotes) -> Row:
    """All on the same paths."""
    rows = np.searchsorted(case.contract.times, case.market.now + quotes.years - 1e-7)
    forwards, floors = (each[:, None] for each in case.market.forwards(0, case.contract.times))
    strikes, signs = np.exp(quotes.moneyness)[:, None], np.where(quotes.moneyness > 0, 1.0, -1.0)[:, None]
    random, total = np.random.default_rng(1), np.zeros(rows.size)
    for _ in range(_BLOCKS):
        draws = random.standard_normal((case.times.size, case.factors, _BLOCK // 2))
        levels = (case.on(np.concatenate([draws, -draws], axis=2)).paths.at(case.rows)[1:, 0] - floors) / forwards
        total += np.maximum(signs * (levels[rows] - strikes), 0).mean(1)
    return total / _BLOCKS


def _dupire(smile: Smile, today: ql.Date, end: float) -> ql.LocalVolTermStructure:
    """On a forward of 1, twice a day."""
    moneyness = 0.03 * np.sinh(np.linspace(-5.3, 4.6, 400))
    pillars, variances, slopes = smile.table(moneyness, np.array([smile.now + end]))
    times, pillars = np.arange(0.25, _YEAR * end + 1, 0.5) / _YEAR, pillars - smile.now
    later = np.minimum(np.searchsorted(pillars, times), pillars.size - 1)
    gaps = np.diff(pillars)[later - 1, None]
    shares = (times - pillars[later - 1])[:, None] / gaps
    variance, slope = ((1 - shares) * each[later - 1] + shares * each[later] for each in (variances, slopes))
    density = density_factor(moneyness, variance, slope, np.gradient(slope, moneyness, axis=1))
    local = np.clip((variances[later] - variances[later - 1]) / gaps / np.maximum(density, 1e-3), 1e-4, 9.0)
    matrix = ql.Matrix(np.sqrt(local).T.tolist())
    surface = ql.FixedLocalVolSurface(today, times.tolist(), np.exp(moneyness).tolist(), matrix, ql.Actual365Fixed())
    surface.enableExtrapolation()
    return surface


def _quantlibs(smile: Smile, quotes: _Quotes, end: float) -> tuple[float, Row]:
    """The seconds of its fit, and its prices."""
    today = ql.Settings.instance().evaluationDate = ql.Date(4, 1, 2027)
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    heston = ql.HestonModel(ql.HestonProcess(curve, curve, ql.makeQuoteHandle(1.0), _VARIANCE, *_PARAMETERS.values()))
    local, started = _dupire(smile, today, end), time.process_time()
    model = ql.HestonSLVMCModel(local, heston, ql.MTBrownianGeneratorFactory(1), today + round(_YEAR * end))
    leverage = model.leverageFunction()
    seconds, prices = time.process_time() - started, []
    for years, moneyness in zip(quotes.years.tolist(), quotes.moneyness.tolist(), strict=True):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if moneyness > 0 else ql.Option.Put, np.exp(moneyness))
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + max(round(_YEAR * years), 1)))
        scheme = ql.FdmSchemeDesc.Hundsdorfer()
        option.setPricingEngine(ql.FdHestonVanillaEngine(heston, 100, 200, 40, 0, scheme, leverage))
        prices.append(option.NPV())
    return seconds, np.array(prices)


def _rms(values: Row) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _fit_figures(name: str, market: Json, asset: Json) -> Iterator[Figure]:
    with on_behalf_of(name):  # Nothing is cached for it yet, but the surface's own fit is not timed.
        case = _case(market, asset)
        quotes, smile = _near_quotes(case), case.market.smile(0)
        smile.marked_variances(case.times)
        started = time.process_time()
        bias = case.computed_bias.of_price
        ours = time.process_time() - started
    misses = quotes.misses(_simulated(case, quotes))
    note = f"{misses.size} quotes, {_BLOCKS * _BLOCK:,} paths; the fit's own error is {bias:.1e} of a deviation"
    yield Figure(f"{name}: RMS miss", _rms(misses), "bp", at_most=10, note=note)
    some = np.arange(0, misses.size, -(-misses.size // _PEERS_QUOTES))
    theirs, prices = _quantlibs(smile, quotes.among(some), case.trade.years)
    its_misses = quotes.among(some).misses(prices)
    sound = np.isfinite(its_misses)  # A price that implies no volatility is not held against it.
    own, peers = _rms(misses[some][sound]), _rms(its_misses[sound])
    yield Figure(f"{name}: RMS miss over QuantLib's", own / peers, at_most=1, note=f"{own:.1f} against {peers:.1f} bp")
    note = f"{ours:.2f} s against {theirs:.1f} s"
    yield Figure(f"{name}: fitted faster than by QuantLib", theirs / ours, at_least=10, note=note)


def _cold_figure(name: str, trade: Json, error: float) -> Figure:
    """Under Heston each asset starts from the same variance."""
    accuracy = {"std_error": error * trade["product"].get("notional", 1), "max_seconds": 600}
    request = trade | {"greeks": [], "accuracy": accuracy, "method": {"seed": 1, "resimulation": "off"}}
    flat = [each | {"volatility": _VARIANCE**0.5} for each in trade["market"]["assets"]]
    seconds = []
    for changes in ({"model": _MODEL}, {"model": _HESTON, "market": trade["market"] | {"assets": flat}}):
        with on_behalf_of(name):
            started = time.process_time()
            Pricer().quote(request | changes)
            seconds.append(time.process_time() - started)
    most = 3 if error == DEFAULT_ERROR else None
    note = f"{seconds[0]:.2f} s, with every fit, against {seconds[1]:.2f} s"
    return Figure(f"{name}: a cold price over Heston's", seconds[0] / seconds[1], at_most=most, note=note)


def measure(trades: dict[str, Json] | None = None) -> list[Figure]:
    small = {"model": _MODEL, "accuracy": {"paths": 1024}, "greeks": []}
    Pricer().quote(note_on(2) | small)  # This loads the kernels.
    markets = [trade["market"] for trade in trades.values()] if trades else [rough_market(0, 0)]
    assets = {
        asset.get("name", "A surface"): (market, asset)
        for market in markets
        for asset in market["assets"][: None if trades else 1]
        if isinstance(asset["volatility"], dict)
    }
    figures = [figure for name, each in assets.items() for figure in _fit_figures(name, *each)]
    notes = trades or {"A Phoenix on one smile": note_on(1), "A Phoenix on three": note_on(3)}
    return figures + [
        _cold_figure(f"{name}, to {title}", trade, error)
        for name, trade in notes.items()
        for title, error in _NOTE_ERRORS.items()
        if trade["product"]["type"] == "autocallable" and (error > DEFAULT_ERROR or len(trade["market"]["assets"]) == 1)
    ]


if __name__ == "__main__":
    show(measure(listed_trades()))
