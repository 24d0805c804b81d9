"""Early exercise: the gap between the bounds, speed against QuantLib, and memory at the largest requests."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import QuantLib as ql

from benchmarks.report import Figure, best_seconds, show
from requote.engine import Pricer
from requote.engine.exercise.choices import MAX_BUMPED_DATES, MAX_DATES, MAX_DRAWS
from requote.engine.numerics.rounds import Progress
from requote.engine.spec.base import MAX_ASSETS

_GRID = 50
_ERROR = 0.005
_METHOD = {"seed": 1, "resimulation": "off"}

# On Linux ru_maxrss starts at the parent's peak, so the process's own comes from /proc.
_PEAK = """
import json, pathlib, resource, sys
from requote.engine import Pricer
Pricer().quote(json.load(sys.stdin))
if sys.platform == "linux":
    print(1024 * int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]))
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def _bermudan(dates: int, assets: int, spot: float = 100, years: float = 3, **product: Any) -> dict[str, Any]:
    """With 9 dates and `best_of`, the call of Andersen and Broadie (2004)."""
    exercise = {"start": 0, "end": years, "count": dates}
    return {
        "product": {"type": "bermudan", "option": "call", "strike": 100, "exercise": exercise, **product},
        "market": {"rate": 0.05, "assets": [{"spot": spot, "volatility": 0.2, "dividend_yield": 0.1}] * assets},
        "method": _METHOD,
    }


def _gaps() -> Iterator[Figure]:
    for assets in (2, 5):
        for spot in (90, 100, 110):
            result = Pricer().quote(_bermudan(9, assets, spot, underlying="best_of"))
            assert result.bounds is not None
            lower, upper = result.bounds.lower, result.bounds.upper
            yield Figure(
                f"Gap between the bounds, best-of call on {assets} assets at {spot}",
                100 * (upper.value - lower.value) / result.price,
                "%",
                at_most=0.5 if assets == 2 else None,
                note=f"{lower.value:.3f} ± {lower.std_error:.3f} to {upper.value:.3f} ± {upper.std_error:.3f}",
            )


def _quantlib_put() -> tuple[float, float, float]:
    """The value, its error and the seconds: antithetic, and with or without its control, whichever is faster."""
    today, days = ql.Date(4, 1, 2027), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(36)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.06, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days)),
    )
    runs = []
    for control in (False, True):
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 40), ql.AmericanExercise(today, today + 365))
        settings = {"antitheticVariate": True, "controlVariate": control, "requiredTolerance": _ERROR, "seed": 1}
        option.setPricingEngine(ql.MCAmericanEngine(process, "pseudorandom", timeSteps=_GRID, **settings))
        started = time.perf_counter()
        runs.append((option.NPV(), option.errorEstimate(), time.perf_counter() - started))
    return min(runs, key=lambda run: run[2])


def _speed() -> Iterator[Figure]:
    request = {
        "product": {"type": "american", "option": "put", "strike": 40, "expiry": 1},
        "market": {"rate": 0.06, "assets": [{"spot": 36, "volatility": 0.2}]},
        "accuracy": {"std_error": _ERROR},
        "method": {**_METHOD, "steps_per_year": _GRID},
    }
    bounds = Pricer().quote(request).bounds
    assert bounds is not None and bounds.exercise_dates == _GRID and bounds.lower.std_error <= _ERROR
    lower, whole = (min(times) for times in zip(*(_timed(request) for _ in range(3)), strict=True))
    value, error, theirs = _quantlib_put()
    name = f"American put on {_GRID} dates to ± {_ERROR}, against QuantLib's MCAmericanEngine"
    note = (
        f"{bounds.lower.value:.4f} ± {bounds.lower.std_error:.4f} in {lower:.2f} s, the policy's fit included; "
        f"QuantLib {value:.4f} ± {error:.4f} in {theirs:.2f} s"
    )
    yield Figure(f"{name}: the lower bound", theirs / lower, at_least=10, note=note)
    yield Figure(f"{name}: both bounds", theirs / whole, note=f"{whole:.2f} s; QuantLib gives no upper bound")


def _timed(request: dict[str, Any]) -> tuple[float, float]:
    """Seconds until the running estimate, which is the policy's value, first meets the error; and until the end."""
    started, reached = time.perf_counter(), []

    def watch(progress: Progress) -> None:
        if progress.std_error <= _ERROR:
            reached.append(time.perf_counter() - started)

    Pricer().quote(request, watch)
    whole = time.perf_counter() - started
    return min(reached, default=whole), whole


def _by_expiry() -> Figure:
    """On the same paths, and less the price's own time."""
    curve = [{"time": quarter / 4, "value": 0.3 - 0.01 * quarter} for quarter in range(1, 9)]
    request = {
        "product": {"type": "american", "option": "put", "strike": 100, "expiry": 2},
        "market": {"rate": 0.05, "assets": [{"spot": 100, "volatility": curve}]},
        "accuracy": {"paths": 16_384},
        "method": _METHOD,
    }
    alone, vega, parts = (
        best_seconds(partial(Pricer().quote, {**request, "greeks": greeks}))
        for greeks in ([], ["vega"], ["vega_by_expiry"])
    )
    return Figure("An American's vega at 8 expiries, in the cost of its vega", (parts - alone) / (vega - alone))


def largest_requests() -> dict[str, dict[str, Any]]:
    """Each is at one of the limits."""
    heston = {"type": "heston", "mean_reversion": 2, "long_run_variance": 0.04, "vol_of_vol": 0.5}
    wide = _bermudan(MAX_DRAWS // MAX_ASSETS, MAX_ASSETS, underlying="best_of")
    stepped = {**_METHOD, "steps_per_year": MAX_DRAWS // 2}
    return {
        "most dates": _bermudan(MAX_DATES, MAX_DRAWS // MAX_DATES, underlying="best_of"),
        "most assets": {**wide, "market": {**wide["market"], "correlation": 0.3}},
        "most steps": {**_bermudan(2, 1, years=1), "model": heston, "method": stepped},
        "most Greeks": {**_bermudan(MAX_BUMPED_DATES // 21, 10), "greeks": ["vega"]},
        "longest sweep": {**_bermudan(MAX_DATES, 4), "greeks": ["dividend", "correlation"]},
        "bundling": {**_bermudan(MAX_DATES, 1), "method": {**_METHOD, "early_exercise": "bundling"}},
        "largest tree": {**_bermudan(3, 4), "method": {**_METHOD, "early_exercise": "random_tree", "branches": 998}},
    }


def _memory() -> Figure:
    peaks = {}
    for name, request in largest_requests().items():
        body = json.dumps({**request, "accuracy": {"std_error": 1e-6, "max_seconds": 2}})
        done = subprocess.run([sys.executable, "-c", _PEAK], input=body, capture_output=True, text=True, check=True)
        peaks[name] = int(done.stdout) / 1e6
    note = "; ".join(f"{name} {peak:.0f}" for name, peak in peaks.items())
    return Figure("Peak memory at the largest early-exercise requests", max(peaks.values()), "MB", None, 1000, note)


def measure() -> list[Figure]:
    return [*_gaps(), *_speed(), _by_expiry(), _memory()]


if __name__ == "__main__":
    show(measure())
