"""Desk trades with delta, gamma and vega, at default accuracy, over 100 ticks a minute apart and then three nights.

Each tick moves every spot by about 0.1%, and every volatility, skew, rate and dividend yield; each 20th moves the
correlations. After each, the pricer does what an idle worker would. All are ratios of processor time to that of a quote
with re-simulation off. A trade is dear if that takes longer than NumPy's drawing 30 million normals.

`python -m benchmarks.ticks FILE` adds the trades in a JSON list of `{"name", "request"}`.
"""

import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from benchmarks.desk_trades import TRADES, listed_trades, note_on
from benchmarks.report import Figure, best_seconds, show
from benchmarks.trades import Json
from requote.engine import Pricer
from requote.engine.spec.results import QuoteResult
from tests.validation.moves import DAY, ticked, with_curves

T = TypeVar("T")
_TICKS, _EARLY_TICKS, _NIGHTS, _CORRELATION_EVERY = 100, 5, 3, 20
_GREEKS = ("delta", "gamma", "vega")
_NOTES, _BOOK_TICKS = 20, 20
_COLD = {"method": {"resimulation": "off", "seed": 1}}


class _Walk(NamedTuple):
    """Processor seconds; and the median tick's Greeks' errors over the cold ones', for the loosest Greek."""

    cold: float
    first: float
    ticks: list[float]
    refining: float
    nights: list[float]
    looseness: float

    @property
    def median_gain(self) -> float:
        return self.cold / float(np.median(self.ticks))

    @property
    def whole_gain(self) -> float:
        return self.cold * (1 + len(self.ticks)) / (self.first + sum(self.ticks) + self.refining)


def _timed(action: Callable[..., T], *arguments: Json) -> tuple[float, T]:
    started = time.process_time()
    answer = action(*arguments)
    return time.process_time() - started, answer


def _errors(result: QuoteResult) -> list[float]:
    return [math.hypot(*(each.std_error for each in getattr(result.greeks, greek))) for greek in _GREEKS]


def _untouched(request: Json) -> Json:
    """With the history that lets a barrier's dates pass."""
    product, spot = request["product"], request["market"]["assets"][0]["spot"]
    if product["type"] == "barrier":
        return request | {"history": {"minimum" if product["direction"] == "down" else "maximum": spot}}
    return request | {"history": {"minimum": 0.9}} if "monitoring" in product.get("knock_in", {}) else request


def _walk(trade: Json) -> _Walk:
    request = with_curves(trade) | {"greeks": list(_GREEKS), "accuracy": {"max_seconds": 600}, "method": {"seed": 1}}
    pricer, random = Pricer(), np.random.default_rng(1)
    Pricer().quote(request | _COLD)  # fits the surfaces and tabulates their laws, which the timed one is spared
    cold, result = _timed(Pricer().quote, request | _COLD)
    first, ticks, refining, errors, nights = _timed(pricer.quote, request)[0], [], 0.0, [], []
    for tick in range(1, _TICKS + 1):
        request = ticked(request, random, correlation=not tick % _CORRELATION_EVERY)
        seconds, warm = _timed(pricer.quote, request)
        ticks.append(seconds)
        errors.append(np.divide(_errors(warm), _errors(result)))
        refining += _timed(pricer.refine)[0]
    for _ in range(_NIGHTS):
        request = ticked(_untouched(request), random, DAY, size=10, correlation=True)
        nights.append(_timed(pricer.quote, request)[0])
    return _Walk(cold, first, ticks, refining, nights, float(np.median(errors, 0).max()))


def _figures(name: str, walk: _Walk, normals: float) -> Iterator[Figure]:
    """`normals` is the time for 30 million. A tick under a hundredth of that has no target, as it is all overhead."""
    dear, tick = walk.cold > normals, walk.cold / walk.median_gain
    note = (
        f"{tick * 1e3:.1f} ms against {walk.cold:.3g} s; Greeks' errors at most {walk.looseness:.2f} of the cold ones"
    )
    least = 50 if dear else None if tick < normals / 100 else 20
    yield Figure(f"{name}: the median tick", walk.median_gain, at_least=least, note=note)
    yield Figure(f"{name}: all work", walk.whole_gain, at_least=20 if dear else 2)
    early, nights = float(np.mean(walk.ticks[:_EARLY_TICKS])), float(np.mean(walk.nights))
    yield Figure(f"{name}: the first five ticks", walk.cold / early, at_least=10 if dear else None)
    yield Figure(f"{name}: a night", walk.cold / nights, at_least=3 if dear else None)
    yield Figure(f"{name}: the first quote's cost", walk.first / walk.cold, at_most=2.5 if dear else None)


def _book(note: Json) -> Figure:
    """Variations of a note, with a target of 2 basis points for their total."""
    note, random, pricer = with_curves(note), np.random.default_rng(1), Pricer()
    names = [asset.setdefault("name", f"asset {at}") for at, asset in enumerate(note["market"]["assets"])]
    terms = [{"coupon": 0.01 + 0.001 * at, "call_level": 0.98 + 0.005 * at} for at in range(_NOTES)]
    request = {
        "market": note["market"],
        "positions": [
            {"id": str(at), "product": note["product"] | each, "assets": names} for at, each in enumerate(terms)
        ],
        "greeks": list(_GREEKS),
        "method": {"seed": 1},
        "accuracy": {"std_error": 2e-4 * _NOTES * note["product"]["notional"], "max_seconds": 600},
    }
    Pricer().quote(note | {"accuracy": {"paths": 4096}})
    cold, first, ticks, refining = (
        _timed(Pricer(max_trades=0).book, request)[0],
        _timed(pricer.book, request)[0],
        [],
        0.0,
    )
    for _ in range(_BOOK_TICKS):
        request = ticked(request, random)
        ticks.append(_timed(pricer.book, request)[0])
        refining += _timed(pricer.refine)[0]
    remark = f"cold {cold:.3g} s; the first valuation {first / cold:.1f} of that, and the {_BOOK_TICKS} ticks "
    remark += f"{sum(ticks) / cold:.1f} and their refinement {refining / cold:.1f}"
    return Figure(
        f"A book of {_NOTES} notes: the median tick", cold / float(np.median(ticks)), at_least=20, note=remark
    )


def measure(more: dict[str, Json] | None = None) -> list[Figure]:
    normals = best_seconds(lambda: np.random.default_rng(0).standard_normal(30_000_000))
    walks = {name: _walk(trade) for name, trade in (TRADES | (more or {})).items()}
    figures = [figure for name, walk in walks.items() for figure in _figures(name, walk, normals)]
    notes = [trade for trade in (more or {}).values() if trade["product"]["type"] == "autocallable"]
    figures += [_book(notes[0] if notes else note_on(3)), Figure("NumPy's 30 million normals", normals, "s")]
    for title, gain in (("The median tick", "median_gain"), ("All work", "whole_gain")):
        low, middle, high = np.percentile([getattr(walk, gain) for walk in walks.values()], [0, 50, 100])
        figures.append(Figure(f"{title}, the median over the trades", middle, note=f"from {low:.3g} to {high:,.0f}"))
    return figures


if __name__ == "__main__":
    show(measure(listed_trades()))
