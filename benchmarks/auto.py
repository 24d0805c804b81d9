"""`auto`, its pilots included, against the best named method and against crude: processor time to a target error.

Closed forms are off, and so are techniques that amount to one. The named methods are every technique alone, and Sobol
points under each construction with each control, conditioning, antithetic pairs or importance sampling. Short runs pick
the four most efficient, and the quickest of them to the target is then timed in turns with `auto`.
The target is what `auto` reaches in about 0.15 s.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import phoenix_note
from benchmarks.report import Figure, show
from benchmarks.trades import (
    ASIAN,
    BLACK_SCHOLES,
    CLIQUET,
    HESTON,
    MERTON,
    Json,
    crude_seconds,
    dates,
    market,
    mean_seconds,
    timed,
)
from requote.engine.cases.requests import QuoteRequest
from requote.engine.jobs import parse
from requote.engine.jobs.kinds import prepare_quote
from requote.engine.pricing.quote import Quote
from requote.engine.variance.registry import applicable

_FEWEST_ROUNDS, _SECONDS = 8, 1.5
_CALL = {"type": "european", "option": "call", "strike": 100, "expiry": 1}
_BARRIER = {**_CALL, "type": "barrier", "direction": "down", "monitoring": dates(1, 12)}
_LOOKBACK = {**_CALL, "type": "lookback", "strike": "floating"}
_REVERTING = {"type": "mean_reverting_volatility", "mean_reversion": 1.5, "long_run_volatility": 0.2, "vol_of_vol": 0.3}
_CORRIDOR = {"lower": 75, "upper": 130, "monitoring": dates(1, 12)}
_NOTE = {
    "type": "autocallable",
    "notional": 100,
    "initial": [100] * 3,
    "observations": dates(2, 8),
    "coupon": 0.02,
    "coupon_level": 0.7,
    "memory": True,
    "call_level": 1,
    "knock_in": {"level": 0.6},
}
_ONE, _THREE = market([100], [0.2]), market([100] * 3, [0.2, 0.3, 0.25], correlation=0.4)
_PRODUCTS = {
    "European": (_CALL, _ONE),
    "far put": ({**_CALL, "option": "put", "strike": 55}, _ONE),
    "basket digital": ({**_CALL, "type": "digital", "notional": 100}, _THREE),
    "worst-of put": ({**_CALL, "option": "put", "underlying": "worst_of"}, _THREE),
    "Asian": ({**ASIAN, "fixings": dates(1, 12)}, _ONE),
    "basket Asian": ({**ASIAN, "fixings": dates(1, 12)}, _THREE),
    "cliquet": ({**CLIQUET, "start": 0, "resets": dates(1, 12)}, _ONE),
    "knock-out": ({**_BARRIER, "knock": "out", "barrier": 90}, _ONE),
    "knock-in": ({**_BARRIER, "knock": "in", "barrier": 85}, _ONE),
    "lookback": ({**_LOOKBACK, "monitoring": dates(1, 50)}, _ONE),
    "double knock-out": ({**_CALL, "type": "double_barrier", **_CORRIDOR, "knock": "out"}, _ONE),
    "one-touch": ({"type": "touch", "expiry": 1, **_CORRIDOR, "pays_on": "touch", "notional": 100}, _ONE),
    "autocallable": (_NOTE, _THREE),
    "scripted Phoenix": (phoenix_note.request(smile=False)["product"], _THREE),
}
_UNDER_A_SMILE = ("worst-of put", "Asian", "knock-out", "autocallable")


def _trades() -> Iterator[tuple[str, Json]]:
    for index, (name, (product, at)) in enumerate(_PRODUCTS.items()):
        for model in (BLACK_SCHOLES, {**MERTON, "jump_intensity": 1}, (HESTON, _REVERTING)[index % 2]):
            yield f"{name}, {model['type']}", {"product": product, "market": at, "model": model}
    smiling = phoenix_note.request(smile=True)["market"]
    for name in _UNDER_A_SMILE:
        product, at = _PRODUCTS[name]
        at = smiling if at is _THREE else {"rate": smiling["rate"], "assets": smiling["assets"][:1]}
        yield f"{name}, local_volatility", {"product": product, "market": at}


def _named_methods(trade: Json) -> Iterator[dict[str, Any]]:
    request = parse("quote", trade)
    assert isinstance(request, QuoteRequest)
    quote = prepare_quote(request)
    assert isinstance(quote, Quote)
    controls = applicable("controls", quote.case)
    techniques: list[dict[str, Any]] = [{}, {"antithetic": True}, {"importance_sampling": True}]
    techniques += [{"controls": [name]} for name in controls]
    techniques += [{"controls": [name for name in controls if name.endswith("hedge")]}]
    techniques += [{"conditioning": name} for name in applicable("conditioning", quote.case)[1:]]
    if quote.case.market.assets == 1 and trade["product"]["type"] == "european":
        exact = ("leading_factor", "common_factor") if trade.get("model") is BLACK_SCHOLES else ()
        formulas = [{"controls": ["european"]}, *({"conditioning": name} for name in exact)]
        techniques = [technique for technique in techniques if technique not in formulas]
    yield from (
        {"sampler": name, "construction": "bridge"} for name in ("halton", "faure", "stratified", "latin_hypercube")
    )
    yield from techniques
    for construction in ("incremental", "bridge", "pca"):
        yield from ({"sampler": "sobol", "construction": construction, **technique} for technique in techniques)


def _ratios(trade: Json) -> tuple[float, float, str]:
    def asking(accuracy: Json, **method: Any) -> Json:
        return {**trade, "accuracy": accuracy, "method": {"closed_form": False, **method}}

    def work(method: Json) -> float:
        seconds, finished = timed(asking({"paths": 2**15}, preset="crude", **method), seed=77)
        return seconds * finished.result.std_error**2

    trial = timed(asking({"std_error": 1e-9, "max_seconds": 0.15}), seed=78)[1].result
    target = {"std_error": trial.std_error, "max_seconds": 3}
    shortlist = sorted(_named_methods(trade), key=work)[:4]
    best = min(shortlist, key=lambda method: mean_seconds(asking(target, preset="crude", **method)))
    auto, named = _in_turns(asking(target), asking(target, preset="crude", **best))
    described = ", ".join(f"{name}={value}" for name, value in best.items())
    return (
        auto / named,
        crude_seconds(trade, target["std_error"]) / auto,
        f"{auto * 1e3:.0f} ms; best named: {described}",
    )


def _in_turns(*requests: Json) -> list[float]:
    """Mean seconds on fresh seeds, so that the best of four gains nothing by the luck that made it so."""
    rounds: list[list[float]] = []
    while len(rounds) < _FEWEST_ROUNDS or (np.sum(rounds) < _SECONDS and len(rounds) < 10 * _FEWEST_ROUNDS):
        rounds.append([timed(request, 100 + len(rounds))[0] for request in requests])
    return np.mean(rounds, 0).tolist()


def measure() -> list[Figure]:
    ratios = {name: _ratios(trade) for name, trade in _trades()}
    over = [Figure(f"{name}, over the best named", each[0], at_most=2.5, note=each[2]) for name, each in ratios.items()]
    values, least = np.array([figure.value for figure in over]), min(ratios, key=lambda name: ratios[name][1])
    return [
        Figure(f"Over the best named: the median of {len(over)} trades", float(np.median(values)), at_most=1.5),
        Figure("Trades within 1.5 times the best named", int((values <= 1.5).sum()), "", math.ceil(0.9 * len(over))),
        *sorted(over, key=lambda figure: -figure.value)[: max(3, int((values > 1.5).sum()))],
        Figure("Crude over auto: the least", ratios[least][1], at_least=1, note=least),
        Figure("Crude over auto: the median", float(np.median([each[1] for each in ratios.values()]))),
    ]


if __name__ == "__main__":
    show(measure())
