"""Small requests that between them reach every kernel, and how processes share the work of compiling them."""

import multiprocessing
import os
import signal
import time
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.process import BaseProcess
from typing import Any, Literal

from requote.engine.jobs import Kind, parse, prepare, start
from requote.engine.jobs.live_pricer import LivePricer
from requote.engine.numerics.claims import Refusal, Unready, refusing
from requote.engine.numerics.rounds import drive
from requote.engine.pricing.quote import Quote

Request = tuple[Kind | Literal["requote", "live"], dict[str, Any]]
"""The last two are a quote that is given a proxy and then answered from it, and a live book's valuation."""

_RETRY_SECONDS = 0.2
"""How long a process rests when others are compiling all that it needs next. A kernel takes about a second."""
MOST_COMPILERS = 4
"""Each process takes 300 MB, and more would mostly wait for the same kernels."""
_BACKGROUND_NICENESS = 10
"""A quote that shares a core with the compiler then has nine tenths of it."""

_ASSET = {"spot": 100, "volatility": 0.2}
_MARKET = {"rate": 0.05, "assets": [_ASSET]}
_BASKET = {"rate": 0.05, "assets": [_ASSET, _ASSET], "correlation": 0.3}
_SURFACE = {"quotes": [{"expiry": 1, "strike": 100, "volatility": 0.2}]}
_SMILING_ASSET = {"spot": 100, "volatility": _SURFACE}
_SMILING = {"rate": 0.05, "assets": [_SMILING_ASSET]}
_DATES = {"start": 0, "end": 1, "count": 4}
_CALL = {"option": "call", "strike": 100, "expiry": 1}
_KNOCK_IN = {"type": "barrier", **_CALL, "barrier": 95, "direction": "down", "knock": "in"}
_VOLATILITY = {"mean_reversion": 1, "vol_of_vol": 0.3}

_EUROPEAN = {"type": "european", **_CALL}
_ASIAN = {"type": "asian", **_CALL, "fixings": _DATES}
_CLIQUET = {"type": "cliquet", "start": 0, "resets": _DATES, "local_floor": 0, "local_cap": 0.05}
_LOOKBACK = {"type": "lookback", **_CALL, "monitoring": "continuous"}
_TOUCH = {"type": "touch", "lower": 80, "upper": 120, "pays_on": "touch", "paid": "touch"}
_NOTE = {"type": "autocallable", "start": 0, "observations": _DATES, "coupon": 0.02, "call_level": 1}
_BERMUDAN = {"type": "bermudan", "option": "put", "strike": 100, "exercise": [0.5, 1]}
_SCRIPT = {"type": "script", "times": {"expiry": 1}, "code": "pay(spot(0, expiry), expiry)"}
_MERTON = {"type": "merton", "jump_intensity": 1, "jump_mean": -0.1, "jump_volatility": 0.1}
_HESTON = {"type": "heston", **_VOLATILITY, "long_run_variance": 0.04}
_LEVERAGED = {**_HESTON, "type": "stochastic_local_volatility", "initial_variance": 0.04}
_CIR = {"type": "cir", "mean_reversion": 0.1, "long_run_rate": 0.02, "rate_volatility": 0.2}
_REVERTING = {"type": "mean_reverting_volatility", **_VOLATILITY, "long_run_volatility": 0.2}


def _quote(product: dict[str, Any], more: dict[str, Any] | None = None, **method: Any) -> Request:
    request = {"product": product, "market": _MARKET, "accuracy": {"paths": 1024}}
    return "quote", {**request, "method": {"closed_form": False, **method}, **(more or {})}


def first_requests() -> Iterator[Request]:
    """Those of the README's first quotes. A first start waits for these alone, so keep them few."""
    note = {**_NOTE, "knock_in": {"level": 0.6}}
    yield _quote(note, {"market": _BASKET, "greeks": ["delta", "gamma", "vega"]})
    yield _quote(_ASIAN, sampler="pseudo", conditioning="none", controls=["geometric_asian"])
    yield _quote(_ASIAN, conditioning="leading_factor")
    yield "requote", {"product": _EUROPEAN, "market": _MARKET}


def _requests() -> Iterator[Request]:
    """A new kernel gets a line here."""
    yield from first_requests()
    yield _quote(_ASIAN, {"market": _BASKET, "greeks": ["delta", "gamma", "vega"]}, conditioning="none")
    yield _quote({**_KNOCK_IN, "monitoring": _DATES}, {"market": _BASKET, "greeks": ["delta"]}, greeks="central")
    yield _quote({**_KNOCK_IN, "monitoring": _DATES, "rebate": 1}, conditioning="leading_factor")
    yield _quote({**_KNOCK_IN, "monitoring": _DATES}, sampler="halton", controls=["gamma_hedge"])
    yield _quote(_CLIQUET, {"model": _MERTON}, sampler="stratified", controls=["cosine_series"])
    yield _quote(_EUROPEAN, {"model": _MERTON}, importance_sampling=True)
    yield _quote(_LOOKBACK, {"model": _REVERTING}, sampler="pseudo", controls=["vega_hedge"], steps_per_year=4)
    yield _quote(_EUROPEAN, {"model": _HESTON}, conditioning="volatility_path")
    yield _quote({**_KNOCK_IN, "monitoring": _DATES}, importance_sampling=True, conditioning="none")
    yield _quote({**_KNOCK_IN, "monitoring": "continuous"})
    yield _quote({**_TOUCH, "expiry": 1, "monitoring": "continuous"})
    yield _quote(_SCRIPT)
    yield _quote(_NOTE, {"market": _BASKET, "greeks": ["delta", "vega"]}, conditioning="none")
    yield _quote(_ASIAN, {"market": _BASKET, "model": _HESTON, "greeks": ["vega", "correlation"]}, conditioning="none")
    yield _quote({**_KNOCK_IN, "monitoring": "continuous"}, {"market": _SMILING, "greeks": ["vega"]})
    yield _quote(_ASIAN, {"market": _SMILING}, steps_per_year=64)
    yield _quote({**_EUROPEAN, "expiry": 2}, {"market": _SMILING})
    yield _quote(_EUROPEAN, {"market": {**_BASKET, "assets": [_SMILING_ASSET, _ASSET]}, "greeks": ["vega"]})
    yield _quote({**_KNOCK_IN, "monitoring": "continuous"}, {"model": _LEVERAGED})
    yield _quote({"type": "zero_coupon_bond", "maturity": 1}, {"market": {"rate": 0.0}, "model": _CIR})
    hedge = {"event": {"maximum_at_most": 130}, "real_world": {"drift": 0.1}}
    yield "partial_hedge", _quote(_EUROPEAN, hedge)[1]
    put = {"option": "put", "strike": 100, "expiry": 1, "price": 8}
    yield "calibration", {"market": {"rate": 0.04, "assets": [{"spot": 100}]}, "quotes": [put], "exercise": "american"}
    yield "live", {"positions": [{"id": 0, "assets": ["A"], "product": _EUROPEAN}]}
    yield _quote(_BERMUDAN)
    yield _quote({**_BERMUDAN, "underlying": "best_of"}, {"market": _BASKET})
    yield _quote({**_NOTE, "coupon_level": 0.8, "issuer_call": True}, {"market": _BASKET})
    yield _quote({**_NOTE, "participation": 1}, {"market": _BASKET, "greeks": ["delta"]}, conditioning="none")


def warm(processes: int = 1, requests: Callable[[], Iterable[Request]] = _requests) -> None:
    """Compile the requests' kernels, or load them from the cache on disk, with the help of further processes."""
    helpers = _fork(processes - 1, lambda: warm(1, requests))
    left = list(requests())
    while left := [request for request in left if not _priced(request, "waiting")]:
        time.sleep(_RETRY_SECONDS)
    for helper in helpers:
        helper.join()


def load() -> bool:
    """Load kernels from the cache until one is missing. Returns whether all were there."""
    return all(_priced(request, "compiling") for request in _requests())


def warm_in_background(processes: int) -> list[BaseProcess]:
    """Fill the cache from processes that give way to others, and that end when this one exits."""

    def fill() -> None:
        os.nice(_BACKGROUND_NICENESS)
        warm()

    return _fork(processes, fill)


def _priced(request: Request, without: Refusal) -> bool:
    try:
        with refusing(without):
            _run(*request)
    except Unready:
        return False
    return True


def _run(kind: Kind | Literal["requote", "live"], data: dict[str, Any]) -> None:
    if kind == "live":
        LivePricer({**_MARKET, "assets": [{**_ASSET, "name": "A"}]}, data).value()
    elif kind == "requote":
        _, quote = prepare("quote", data)
        if isinstance(quote, Quote) and (carried := quote.carried(0, ())):
            carried.guess.written(0)
    else:
        drive(start(parse(kind, data), seed=0), max_seconds=float("inf"))


def _fork(count: int, work: Callable[[], None]) -> list[BaseProcess]:
    """Forked, they need not import Numba or set up its compiler again."""

    def run() -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)
        work()

    processes: list[BaseProcess] = []
    for _ in range(count):
        processes.append(multiprocessing.get_context("fork").Process(target=run, daemon=True))
        processes[-1].start()
    return processes
