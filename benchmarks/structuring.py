"""What an issuer's call and `solve` cost beside a plain quote, the callable note's bounds, and the solution's error."""

import time
from collections.abc import Iterator

import numpy as np

from benchmarks.desk_trades import listed_trades, note_on
from benchmarks.report import Figure, show
from benchmarks.trades import Json, dates
from requote.engine import Pricer
from requote.engine.spec.results import QuoteResult

_SECONDS = 1.5
"""Each timing takes seeds until it has run for so long, and at least three."""
_SEEDS = 300
_NOTE = {"type": "autocallable", "notional": 100, "coupon_level": 0.7, "memory": True, "call_level": 1}


def _note(years: int, coupon: float, *volatilities: float) -> Json:
    terms = {"initial": [100] * len(volatilities), "observations": dates(years, 4 * years), "coupon": coupon}
    assets = [{"spot": 100, "volatility": each} for each in volatilities]
    market = {"rate": 0.03, "assets": assets, "correlation": 0.5}
    return {"product": {**_NOTE, **terms, "knock_in": {"level": 0.6}}, "market": market}


_TWO_YEARS = _note(2, 0.02, 0.22, 0.3)
NOTES = {
    "ten years on one asset": _note(10, 0.015, 0.22),
    "ten years on two": _note(10, 0.025, 0.22, 0.3),
    "three years on three smiles": note_on(3),
}


def _with(request: Json, **terms: object) -> Json:
    return {**request, "product": request["product"] | terms}


def _quote(request: Json, seed: int) -> QuoteResult:
    """Cold, and with no anchor to prepare."""
    return Pricer().quote({**request, "greeks": [], "method": {"seed": seed, "resimulation": "off"}})


def _timed(request: Json, other: Json) -> tuple[float, float, list[QuoteResult]]:
    """The mean seconds of two requests that take turns, and the first one's results."""
    seconds, results = np.zeros(2), list[QuoteResult]()
    for each in (request, other):  # Kernels are loaded once, and a surface is fitted once.
        _quote(each | {"accuracy": {"paths": 1024}, "solve": None}, 0)
    while len(results) < 3 or seconds.sum() < _SECONDS:
        started = time.process_time()
        results.append(_quote(request, len(results)))
        middle = time.process_time()
        _quote(other, len(results))
        seconds += middle - started, time.process_time() - middle
    assert all(each.converged for each in results)
    return seconds[0] / len(results), seconds[1] / len(results), results


def _callable_figures(name: str, request: Json) -> Iterator[Figure]:
    seconds, automatic, results = _timed(_with(request, call_level=None, issuer_call=True), request)
    gaps = [each.bounds.upper.value - each.bounds.lower.value for each in results if each.bounds]
    widest = 100 * max(gaps) / request["product"].get("notional", 1)
    yield Figure(f"Callable, {name}: the widest gap", widest, "per 100", at_most=0.1, note=f"of {len(gaps)} seeds")
    note = f"{seconds:.2f} s, and {automatic:.3f} s with an automatic call"
    yield Figure(f"Callable, {name}: time", seconds / automatic, at_most=10, note=note)


def _solves(request: Json) -> Iterator[tuple[str, float, Json, Json]]:
    """Each term's name and target; the request that solves for it from a guess that is well off; and the answer's."""
    product = request["product"]
    knock_in = product["knock_in"] | {"level": 0.9 * product["knock_in"]["level"]}
    for term, most, terms in (
        ("coupon", 1.5, {"coupon": 0.8 * product["coupon"]}),
        ("knock_in.level", 4, {"knock_in": knock_in}),
    ):
        answer = _with(request, **terms)
        yield term, most, request | {"solve": {"for": term, "price": _quote(answer, 0).price}}, answer


def _solving_figures(name: str, request: Json) -> Iterator[Figure]:
    for term, most, solving, answer in _solves(request):
        seconds, price, _ = _timed(solving, answer)
        note = f"{1e3 * seconds:.0f} ms, and {1e3 * price:.0f} ms for the price"
        yield Figure(f"Solving for {term}, {name}: time", seconds / price, at_most=most, note=note)


def _error_figures() -> Iterator[Figure]:
    """The truth is the term of a note whose price is known 30 times as well."""
    for term, _, solving, answer in _solves(_TWO_YEARS):
        truth = answer["product"]["coupon"] if term == "coupon" else answer["product"]["knock_in"]["level"]
        solving["solve"]["price"] = _quote(answer | {"accuracy": {"std_error": 3e-4, "max_seconds": 600}}, _SEEDS).price
        found = (_quote(solving, seed).solution for seed in range(_SEEDS))
        score = np.sqrt(np.mean([((each.value - truth) / each.std_error) ** 2 for each in found if each]))
        yield Figure(f"Solving for {term}: miss over error", score, "RMS", 0.6, 1.2, note=f"{_SEEDS} seeds")


def measure(more: dict[str, Json] | None = None) -> list[Figure]:
    """`more` are further trades, of which the autocallables with a coupon, a call and a knock-in are taken."""
    needed = {"coupon", "call_level", "knock_in"}
    notes = NOTES | {name: each for name, each in (more or {}).items() if needed <= each["product"].keys()}
    figures = [figure for each in notes.items() for figure in _callable_figures(*each)]
    solved = {"two years on two": _TWO_YEARS, "that to 0.005": _TWO_YEARS | {"accuracy": {"std_error": 0.005}}, **notes}
    return [*figures, *(figure for each in solved.items() for figure in _solving_figures(*each)), *_error_figures()]


if __name__ == "__main__":
    show(measure(listed_trades()))
