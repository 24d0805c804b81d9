"""A desk's book in two currencies: a night's gain by cause, and its value at risk, each against a cold valuation.

It has the notes, Asians and barriers of `books`, with one position in ten an American put, one a listed call, and one
in twenty a share. `python -m benchmarks.desk_book [POSITIONS]` runs it in one process, by processor time.
"""

import copy
import math
import sys
import time

import numpy as np

from benchmarks.books import ASSETS, book
from benchmarks.report import Figure, show
from requote import Pricer
from requote.engine.spec.books import BookResult

_DAY = 1 / 365
_ROUNDS = 3
"""Each time is the median of so many, taken in turn, since a shared machine's speed drifts."""


def desk_book(count: int) -> dict:
    request = book(count)
    market, assets = request["market"], {each["name"]: each for each in request["market"]["assets"]}
    market |= {
        "as_of": _DAY,
        "currency": "EUR",
        "currencies": {"USD": {"spot": 0.9, "rate": 0.045, "volatility": 0.09}},
    }
    for asset in market["assets"][::2]:
        asset |= {"currency": "USD", "fx_correlation": {"USD": -0.2}}
    for position in (each for each in request["positions"] if len(each["assets"]) == 1):
        asset, product, place = assets[position["assets"][0]], position["product"], position["id"] % 30
        listed = {"strike": product["strike"], "expiry": 1 + position["id"] % 4 / 4}
        if place in (1, 11, 22):
            product = {"type": "american", "option": "put", **listed}
        elif place in (4, 14, 25):
            product = {"type": "european", "option": "call", **listed}
        elif position["id"] % 60 in (7, 17, 47):
            product = {"type": "share"}
        position["product"] = product | {"currency": asset.get("currency", "EUR")}
    return request | {"method": {"seed": 1}}


def the_night_before(market: dict) -> dict:
    random, earlier = np.random.default_rng(2), copy.deepcopy(market)
    common = random.standard_normal()
    for asset in earlier["assets"]:
        move = 0.007 * (common + random.standard_normal())
        asset |= {
            "spot": asset["spot"] * (1 + move),
            "volatility": asset["volatility"] * (1 - 2 * move + 0.01 * random.standard_normal()),
        }
        asset["dividend_yield"] = 1e-4 * random.standard_normal()
    earlier["currencies"]["USD"] |= {"spot": 0.904, "rate": 0.0453}
    return earlier | {"as_of": 0.0, "rate": 0.0297, "correlation": 0.405}


def history(days: int) -> list[dict]:
    """Fat tails and a common factor. Volatilities rise as spots fall."""
    random = np.random.default_rng(1)
    spots = 0.008 * (random.standard_t(4, (days, 1)) + random.standard_t(4, (days, ASSETS)))
    volatilities = np.maximum(-0.5 * spots + 0.004 * random.standard_t(4, spots.shape), -0.1)
    names = [f"S{at}" for at in range(ASSETS)]
    return [
        {"spot": dict(zip(names, spot, strict=True)), "volatility": dict(zip(names, volatility, strict=True)), "fx": fx}
        for spot, volatility, fx in zip(
            spots.tolist(), volatilities.tolist(), 0.004 * random.standard_t(4, days), strict=True
        )
    ]


def _cold(request: dict) -> tuple[float, BookResult]:
    started = time.process_time()
    result = Pricer(max_trades=0).book(request)
    assert result.converged, result.warnings
    return time.process_time() - started, result


def measure(count: int = 1000) -> list[Figure]:
    request = desk_book(count)
    _cold(desk_book(30) | {"since": the_night_before(request["market"]), "accuracy": {"paths": 256}})
    more = [{}, {"since": the_night_before(request["market"])}, {"scenarios": history(500), "value_at_risk": [0.99]}]
    rounds = [[_cold(request | each) for each in more] for _ in range(_ROUNDS)]
    cold, explaining, stressing = np.median([[seconds for seconds, _ in each] for each in rounds], axis=0)
    valued, explained, stressed = (result for _, result in rounds[0])
    pnl, (tail,) = explained.explanation.pnl, stressed.value_at_risk
    share, whole = pnl.std_error / (math.sqrt(2) * valued.total.std_error), "today's valuation included"
    return [
        Figure(f"A cold valuation of {count:,} positions", cold, "s"),
        Figure("The gain by cause against that", explaining / cold, at_most=2, note=whole),
        Figure("Its error against that of two totals' difference", share, "", at_most=0.2, note=str(pnl)),
        Figure("500 days' value at risk against a cold valuation", stressing / cold, at_most=2, note=whole),
        Figure("Its error at 99%", 100 * tail.loss.std_error / tail.loss.value, "%", at_most=1),
    ]


if __name__ == "__main__":
    show(measure(*map(int, sys.argv[1:])))
