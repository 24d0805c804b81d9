"""Thirteen desk trades with delta, gamma and vega, at default accuracy, over 100 ticks of 0.1% a minute apart.

Each spot takes a random walk of its own. After each tick the pricer does what an idle worker would. All are ratios of
processor time. A tick that is quicker than NumPy's 300,000 normals has no target, since it is all overhead.
"""

import copy
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from benchmarks.desk_trades import TRADES
from benchmarks.report import Figure, best_seconds, show
from benchmarks.trades import Json
from requote.engine import Pricer
from requote.engine.spec.results import QuoteResult

T = TypeVar("T")
_TICKS, _TICK, _MINUTE = 100, 0.001, 1 / 525_600
_GREEKS = ("delta", "gamma", "vega")
_QUICK = 0.5
"""Seconds under which a cold quote is timed a few times."""


def _timed(action: Callable[[], T]) -> tuple[float, T]:
    started = time.process_time()
    answer = action()
    return time.process_time() - started, answer


def _cold(request: Json) -> float:
    seconds = [_timed(lambda: Pricer().quote(request))[0]]
    while seconds[0] < _QUICK and len(seconds) < 5:
        seconds.append(_timed(lambda: Pricer().quote({**request, "method": {"seed": len(seconds)}}))[0])
    return float(np.median(seconds))


def _errors(result: QuoteResult) -> list[float]:
    return [math.hypot(*(each.std_error for each in getattr(result.greeks, greek))) for greek in _GREEKS]


def _walk(name: str, trade: Json, excuse: float) -> Iterator[Figure]:
    request = copy.deepcopy({**trade, "greeks": list(_GREEKS), "accuracy": {"max_seconds": 600}, "method": {"seed": 0}})
    pricer, random, market = Pricer(), np.random.default_rng(list(name.encode())), request["market"]
    Pricer().quote({**request, "accuracy": {"max_seconds": 0.01}})  # fits the surfaces
    alone = _cold({**request, "greeks": []})
    first, result = _timed(lambda: pricer.quote(request))
    cold = _cold(request) if first < _QUICK else first
    ticks, refining, errors = [], [], []
    for tick in range(1, _TICKS + 1):
        market["as_of"] += _MINUTE
        for asset in market["assets"]:
            asset["spot"] *= 1 + _TICK * random.choice([-1, 1])
        request["method"] = {"seed": tick}
        seconds, warm = _timed(lambda: pricer.quote(request))
        ticks.append(seconds)
        errors.append(np.divide(_errors(warm), _errors(result)))
        refining.append(_timed(pricer.refine))
    median, spent = float(np.median(ticks)), first + sum(ticks) + sum(seconds for seconds, _ in refining)
    excused, tightness = median < excuse, np.median(errors, 0).max()
    note = f"{median * 1e3:.1f} ms against {cold:.3g} s; Greeks' errors at most {tightness:.2f} of the cold ones"
    yield Figure(f"{name}: the median tick", cold / median, at_least=1 if excused else 20, note=note)
    note = f"refinements: {sum(count for _, count in refining)}"
    yield Figure(f"{name}: all 100", _TICKS * cold / spent, at_least=1 if excused else 8, note=note)
    most = 4 if len(market["assets"]) <= 3 else None
    yield Figure(f"{name}: a cold quote's Greeks", cold / alone, at_most=most, note=f"the price alone, {alone:.3g} s")


def measure(names: list[str] | None = None) -> list[Figure]:
    random = np.random.default_rng(0)
    excuse = best_seconds(lambda: random.standard_normal(300_000), 20)
    figures = [figure for name in names or TRADES for figure in _walk(name, TRADES[name], excuse)]
    summaries = [Figure("NumPy's 300,000 normals", 1e3 * excuse, "ms")]
    for title, values in (("The median tick", figures[::3]), ("All 100 ticks", figures[1::3])):
        low, middle, high = np.percentile([figure.value for figure in values], [0, 50, 100])
        summaries.append(Figure(f"{title}, the median over the trades", middle, note=f"from {low:.3g} to {high:,.0f}"))
    return figures + summaries


if __name__ == "__main__":
    show(measure(sys.argv[1:]))
