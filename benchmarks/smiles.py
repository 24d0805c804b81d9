"""A surface's fit against QuantLib's Andreasen-Huge, and a step of local volatility against one of Black-Scholes.

`python -m benchmarks.smiles FILE` fits a table of years, strike over forward and volatility instead of its own quotes.
"""

import math
import sys

import numpy as np
import QuantLib as ql

from benchmarks.report import Figure, best_seconds, show
from benchmarks.trades import ASIAN, Json, dates, timed
from requote.engine.market.fitting import fit_slices
from requote.engine.numerics.arrays import Grid

_STEPS, _PATHS, _ROUNDS = 256, 2**16, 9
_DIVIDENDS = [{"time": quarter / 4, "amount": 0.5} for quarter in range(1, 5)]


def own_quotes() -> Grid:
    """Rows of years, strike over forward and volatility: an SSVI surface, with a basis point of noise."""
    years, deviations = (each.ravel() for each in np.meshgrid(np.geomspace(0.03, 5, 12), np.linspace(-2.5, 1.5, 13)))
    level = 0.05 * years
    slope = deviations / np.sqrt(1 + level)
    volatilities = np.sqrt(level / 2 * (1 - 0.6 * slope + np.hypot(slope - 0.6, 0.8)) / years)
    noise = 1e-4 * np.random.default_rng(0).standard_normal(years.size)
    return np.column_stack([years, np.exp(deviations * np.sqrt(level)), volatilities + noise])


def _quantlibs(quotes: Grid) -> None:
    today = ql.Settings.instance().evaluationDate = ql.Date(4, 1, 2027)
    curve, options = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed())), ql.CalibrationSet()
    for years, strike, volatility in quotes.tolist():
        payoff = ql.PlainVanillaPayoff(ql.Option.Put if strike < 1 else ql.Option.Call, 100 * strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + round(365 * years)))
        options.push_back((option, ql.SimpleQuote(volatility)))
    ql.AndreasenHugeVolatilityInterpl(options, ql.makeQuoteHandle(100), curve, curve).calibrationError()


def fit_figures(quotes: Grid) -> list[Figure]:
    terms = quotes[:, 0], np.log(quotes[:, 1]), quotes[:, 2]
    misses = 1e4 * np.abs(fit_slices(*terms).volatilities(*terms[:2]) - terms[2])
    ours, theirs = best_seconds(lambda: fit_slices(*terms)), best_seconds(lambda: _quantlibs(quotes))
    return [
        Figure("Mean miss", misses.mean(), "bp", at_most=1),
        Figure("Worst miss", misses.max(), "bp", at_most=15),
        Figure("Faster than QuantLib", theirs / ours, at_least=10, note=f"{ours:.3f} s against {theirs:.3f} s"),
    ]


def _step_nanoseconds(assets: list[Json]) -> list[float]:
    """For each asset, the draws and the payoff included. What a quote takes whatever its paths is taken off.

    The assets take turns, so that a slow spell of the machine falls on all of them.
    """

    def seconds(asset: Json, paths: int) -> float:
        request = {
            "product": {**ASIAN, "fixings": dates(1, _STEPS)},
            "market": {"rate": 0.0, "assets": [{"spot": 100, **asset}]},
            "method": {"preset": "crude"},
            "accuracy": {"paths": paths},
        }
        return timed(request)[0]

    rounds = [[[seconds(asset, paths) for asset in assets] for paths in (_PATHS, 2 * _PATHS)] for _ in range(_ROUNDS)]
    fewer, more = np.min(rounds, axis=0)
    return (1e9 * (more - fewer) / (_PATHS * _STEPS)).tolist()


def surface_of(quotes: Grid) -> Json:
    """On a spot of 100, with no rate."""
    return {"quotes": [{"expiry": t, "strike": 100 * k, "volatility": v} for t, k, v in quotes.tolist()]}


def _by_expiry_figure(surface: Json) -> Figure:
    note = {"type": "autocallable", "start": 0, "observations": dates(3, 12), "coupon": 0.02, "coupon_level": 0.8}
    request = {
        "product": note | {"call_level": 1, "knock_in": {"level": 0.7}},
        "market": {"rate": 0.0, "assets": [{"spot": 100, "volatility": surface}]},
        "accuracy": {"paths": 2 * _PATHS},
    }
    vega, split = (
        min(timed(request | {"greeks": [greek]})[0] for _ in range(3)) for greek in ("vega", "vega_by_expiry")
    )
    return Figure(
        "A Phoenix with vega by expiry, over one with vega", split / vega, note=f"{split:.2f} s against {vega:.2f} s"
    )


def measure() -> list[Figure]:
    quotes = own_quotes()
    figures, surface = fit_figures(quotes), surface_of(quotes)
    smile = {"volatility": surface}
    flat, *steps = _step_nanoseconds([{"volatility": math.sqrt(0.05)}, smile, smile | {"dividends": _DIVIDENDS}])
    for name, local in zip(("A step, over Black-Scholes's", "With cash dividends"), steps, strict=True):
        figures.append(Figure(name, local / flat, at_most=2.5, note=f"{local:.1f} against {flat:.1f} ns a path-step"))
    return [*figures, _by_expiry_figure(surface)]


if __name__ == "__main__":
    show(fit_figures(np.loadtxt(sys.argv[1], delimiter=",", skiprows=1)) if sys.argv[1:] else measure())
