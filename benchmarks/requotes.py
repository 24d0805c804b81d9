"""Re-quotes: Lidebrandt's Tables 2 to 5 as ratios of processor time against our own crude run, and market ticks.

Each quote is to an error of 0.002, the anchor's included. The anchor is an `auto` quote to 0.001 at the earlier market;
its cost is stated, and is not in the ratio. Crude's time is scaled from a shorter run. A cliquet's notional is 100, and
it was struck before both quotes.
"""

import time
from collections.abc import Iterator

import numpy as np

from benchmarks.report import Figure, show
from benchmarks.trades import (
    ASIAN,
    BLACK_SCHOLES,
    CLIQUET,
    MERTON,
    Json,
    crude_seconds,
    market,
    mean_seconds,
    thesis,
    timed,
)
from requote.engine import Pricer

_ERROR = 0.002
_PRINTED = [
    (ASIAN, BLACK_SCHOLES, {1: (5.11, 2.50), 5: (6.09, 2.97), 10: (6.34, 2.59)}),
    (ASIAN, MERTON, {1: (10.81, 5.18), 5: (8.94, 4.47), 10: (8.39, 4.22)}),
    (CLIQUET, BLACK_SCHOLES, {1: (364.76, 195.40), 5: (12.28, 7.31), 10: (12.18, 8.41)}),
    (CLIQUET, MERTON, {1: (354.49, 474.07), 5: (15.10, 7.34), 10: (15.58, 7.43)}),
]
"""By the number of assets: the thesis's ratios at one day and at one week."""


def _to(request: Json, std_error: float, **method: object) -> Json:
    return {**request, "accuracy": {"std_error": std_error, "max_seconds": 300}, "method": method}


def _contract(product: Json, model: Json, assets: int, printed: tuple[float, float]) -> Iterator[Figure]:
    today = thesis(product, model, assets)
    crude = crude_seconds(today, _ERROR)
    for days, theirs in zip((1, 7), printed, strict=True):
        cost, earlier = timed(_to(thesis(product, model, assets, days), _ERROR / 2), seed=1000 + days)
        assert earlier.anchor and earlier.result.converged
        seconds = mean_seconds(_to(today, _ERROR, resimulation="aligned"), [earlier.anchor])
        name = f"{product['type'].title()} on {assets}, {model['type']}, one {'day' if days == 1 else 'week'}"
        target = theirs if product is CLIQUET and assets == 1 else 10 * theirs
        note = f"printed {theirs:g}; {seconds * 1e3:.1f} ms against {crude:.1f} s; anchor {cost:.2g} s"
        yield Figure(name, crude / seconds, at_least=round(target, 1), note=note)
        if product is CLIQUET and assets == 1:  # there a control does most of the work
            alone = mean_seconds(_to(today, _ERROR, resimulation="aligned", controls=[]), [earlier.anchor])
            yield Figure("The same with no control", crude / alone, note=f"{alone * 1e3:.1f} ms")


def _ticks() -> Iterator[Figure]:
    """A random walk of 0.1% ticks in all ten spots. After each, the pricer does what an idle worker would."""
    trade, random = thesis(CLIQUET, assets=10), np.random.default_rng(1)
    cold = mean_seconds(_to(trade, _ERROR))
    anchor = timed(_to(trade, _ERROR / 2), seed=1000)[1].anchor
    assert anchor
    warm = mean_seconds(_to({**trade, "market": market([100.1] * 10)}, _ERROR), [anchor])
    yield Figure(
        "One 0.1% tick against cold auto", cold / warm, at_least=100, note=f"{warm * 1e3:.1f} ms against {cold:.2f} s"
    )

    pricer, started, refinements = Pricer(), time.process_time(), 0
    for tick, spots in enumerate(100 * np.cumprod(1 + 0.001 * random.choice([-1, 1], (1000, 10)), axis=0)):
        assert pricer.quote(_to({**trade, "market": market(spots.tolist())}, _ERROR, seed=tick)).converged
        refinements += pricer.refine()
    spent = time.process_time() - started
    note = f"{spent:.1f} s with the first quote and {refinements} refinements, against 1,000 × {cold:.2f} s"
    yield Figure("1,000 ticks against 1,000 cold quotes", 1000 * cold / spent, at_least=30, note=note)


def measure() -> list[Figure]:
    contracts = [(product, model, *row) for product, model, rows in _PRINTED for row in rows.items()]
    return [*(figure for contract in contracts for figure in _contract(*contract)), *_ticks()]


if __name__ == "__main__":
    show(measure())
