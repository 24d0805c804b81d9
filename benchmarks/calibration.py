"""Heston's parameters from surfaces that QuantLib's Heston made, and the time against QuantLib's own calibration.
Then a whole chain of American quotes.

`python -m benchmarks.calibration FILE SPOT` times both on a table of days, zero_rate, strike and implied_vol instead.
"""

import csv
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import QuantLib as ql

from benchmarks.report import Figure, show
from requote.engine import Pricer

Rows = list[tuple[int, float, float, float]]
"""Days, zero rate, strike and volatility."""

RANGES = {
    "volatility": (0.1, 0.5),
    "mean_reversion": (0.3, 6),
    "long_run_variance": (0.01, 0.25),
    "vol_of_vol": (0.15, 1.5),
    "spot_correlation": (-0.95, 0.5),
}
_TODAY, _YEAR = ql.Date(4, 1, 2027), ql.Actual365Fixed()
_SURFACES, _SPOT, _RATE = 100, 100.0, 0.03


def _curve(rates: dict[int, float]) -> Any:
    ql.Settings.instance().evaluationDate = _TODAY
    rates = dict(sorted(({0: rates[min(rates)]} | rates).items()))
    return ql.YieldTermStructureHandle(ql.ZeroCurve([_TODAY + days for days in rates], list(rates.values()), _YEAR))


def _heston(rates: Any, spot: float, volatility: float, *others: float) -> Any:
    no_yield = _curve({36_500: 0.0})
    return ql.HestonModel(ql.HestonProcess(rates, no_yield, ql.makeQuoteHandle(spot), volatility**2, *others))


def random_surface(seed: int) -> tuple[dict[str, float], Rows]:
    """Six expiries of seven strikes, within a deviation and a half of the money."""
    generator = np.random.default_rng(seed)
    truth, rows = {name: float(generator.uniform(*ends)) for name, ends in RANGES.items()}, []
    engine = ql.AnalyticHestonEngine(_heston(_curve({36_500: _RATE}), _SPOT, *truth.values()), 1e-12, 100_000)
    for days in (30, 91, 182, 365, 730, 1825):
        growth, root = math.exp(_RATE * days / 365), math.sqrt(days / 365)
        for deviations in np.linspace(-1.5, 1.5, 7):
            strike = _SPOT * growth * math.exp(deviations * root * min(truth["volatility"], 0.25))
            side = ql.Option.Call if deviations > 0 else ql.Option.Put
            option = ql.VanillaOption(ql.PlainVanillaPayoff(side, strike), ql.EuropeanExercise(_TODAY + days))
            option.setPricingEngine(engine)
            price, guess = option.NPV() * growth, 0.2 * root
            deviation = ql.blackFormulaImpliedStdDev(side, strike, _SPOT * growth, price, 1, 0, guess, 1e-12, 500)
            rows.append((days, _RATE, strike, deviation / root))
    return truth, rows


def ours(rows: Rows, spot: float = _SPOT) -> tuple[float, dict[str, float]]:
    """The root mean square error, and the parameters."""
    rate = [{"time": days / 365, "value": value} for days, value in sorted({row[:2] for row in rows})]
    quotes = [{"expiry": days / 365, "strike": strike, "volatility": quoted} for days, _, strike, quoted in rows]
    request = {"market": {"rate": rate, "assets": [{"spot": spot}]}, "quotes": quotes, "model": "heston"}
    result = Pricer().calibrate(request)
    return result.fit.rms_error, {"volatility": result.market["assets"][0]["volatility"], **result.model}


def quantlibs(rows: Rows, spot: float = _SPOT) -> float:
    """With the start, the engine and the optimiser of its own test on the DAX."""
    rates, no_yield = _curve({days: rate for days, rate, _, _ in rows}), _curve({36_500: 0.0})
    model = _heston(rates, spot, 0.1**0.5, 1.0, 0.1, 0.5, -0.5)
    engine, helpers = ql.AnalyticHestonEngine(model, 64), []
    for days, _, strike, quoted in rows:
        terms = ql.Period(days, ql.Days), ql.NullCalendar(), spot, strike, ql.makeQuoteHandle(quoted), rates, no_yield
        helpers.append(ql.HestonModelHelper(*terms, ql.BlackCalibrationHelper.ImpliedVolError))
        helpers[-1].setPricingEngine(engine)
    model.calibrate(helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
    return math.sqrt(np.mean([helper.calibrationError() ** 2 for helper in helpers]))


def _seconds(action: Callable[[], object]) -> float:
    started = time.process_time()
    action()
    return time.process_time() - started


def against_quantlib(rows: Rows, spot: float) -> list[Figure]:
    mine, theirs = (min(_seconds(lambda fit=fit: fit(rows, spot)) for _ in range(3)) for fit in (ours, quantlibs))
    error, peer = 1e4 * ours(rows, spot)[0], 1e4 * quantlibs(rows, spot)
    return [
        Figure("Heston's error", error, "bp", at_most=round(peer + 0.01, 2), note=f"{error:.2f}; QuantLib {peer:.2f}"),
        Figure("Faster than QuantLib", theirs / mine, at_least=1, note=f"{mine:.3f} s against {theirs:.3f} s"),
    ]


def american_chain(expiries: int = 40, strikes: int = 250) -> list[Figure]:
    """As large as a busy fund's whole chain, from QuantLib's American prices at a flat 30% and a yield of 1.3%."""
    flat = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(_TODAY, ql.NullCalendar(), 0.3, _YEAR))
    curves = _curve({36_500: 0.013}), _curve({36_500: 0.045})
    process = ql.BlackScholesMertonProcess(ql.makeQuoteHandle(_SPOT), *curves, flat)
    engine, quotes = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.accurateScheme()), []
    for days in np.unique(np.geomspace(7, 1000, expiries).astype(int)).tolist():
        for strike in np.linspace(50, 175, strikes).round(2).tolist():
            for name, side in ("call", ql.Option.Call), ("put", ql.Option.Put):
                option = ql.VanillaOption(
                    ql.PlainVanillaPayoff(side, strike), ql.AmericanExercise(_TODAY, _TODAY + days)
                )
                option.setPricingEngine(engine)
                sides = {"bid": max(option.NPV() - 0.02, 0), "ask": max(option.NPV(), 0) + 0.02}
                quotes.append({"expiry": days / 365, "strike": strike, "option": name, **sides})
    request, results = {"market": {"rate": 0.045, "assets": [{"spot": _SPOT}]}, "quotes": quotes}, []
    seconds = _seconds(lambda: results.append(Pricer().calibrate(request)))
    misses = 1e4 * np.abs([each.fitted - 0.3 for each in results[0].fit.quotes])
    return [
        Figure("An American chain", seconds, "s", at_most=6, note=f"{len(quotes):,} quotes, their style not given"),
        Figure("Its median miss", float(np.median(misses)), "bp", at_most=2, note=f"The worst is {misses.max():.0f}"),
    ]


def measure() -> list[Figure]:
    misses = []
    for seed in range(_SURFACES):
        truth, rows = random_surface(seed)
        found = ours(rows)[1]
        misses.append(max(abs(found[name] - truth[name]) / (high - low) for name, (low, high) in RANGES.items()))
    noise = np.random.default_rng(0).normal(0, 0.005, len(rows))
    noisy = [(*row[:3], row[3] + error) for row, error in zip(rows, noise, strict=True)]
    note = f"Each parameter to 0.1% of its range. The worst miss is {max(misses):.1e} of it"
    recovered = sum(miss < 1e-3 for miss in misses)
    return [
        Figure("Random surfaces recovered", recovered, f"of {_SURFACES}", at_least=_SURFACES, note=note),
        *against_quantlib(noisy, _SPOT),
        *american_chain(),
    ]


def _read(path: str) -> Rows:
    with open(path, encoding="utf-8") as file:
        return [(int(days), float(r), float(k), float(v)) for days, r, k, v in list(csv.reader(file))[1:]]


if __name__ == "__main__":
    show(against_quantlib(_read(sys.argv[1]), float(sys.argv[2])) if sys.argv[1:] else measure())
