"""Small requests that between them reach every kernel, so that no caller waits for the compiler."""

from collections.abc import Iterator
from typing import Any

from engine.jobs import Kind, parse, start
from engine.numerics.rounds import drive

_ASSET = {"spot": 100, "volatility": 0.2}
_MARKET = {"rate": 0.05, "assets": [_ASSET]}
_BASKET = {"rate": 0.05, "assets": [_ASSET, _ASSET], "correlation": 0.3}
_SURFACE = {"quotes": [{"expiry": 1, "strike": 100, "volatility": 0.2}]}
_DATES = {"start": 0, "end": 1, "count": 4}
_CALL = {"option": "call", "strike": 100, "expiry": 1}
_KNOCK_IN = {"type": "barrier", **_CALL, "barrier": 95, "direction": "down", "knock": "in"}
_VOLATILITY = {"mean_reversion": 1, "vol_of_vol": 0.3}

_EUROPEAN = {"type": "european", **_CALL}
_ASIAN = {"type": "asian", **_CALL, "fixings": _DATES}
_CLIQUET = {"type": "cliquet", "start": 0, "resets": _DATES, "local_floor": 0, "local_cap": 0.05}
_LOOKBACK = {"type": "lookback", **_CALL, "monitoring": "continuous"}
_TOUCH = {"type": "touch", "lower": 80, "upper": 120, "pays_on": "touch", "paid": "touch"}
_BERMUDAN = {"type": "bermudan", "option": "put", "strike": 100, "exercise": [0.5, 1]}
_SCRIPT = {"type": "script", "times": {"expiry": 1}, "code": "pay(spot(0, expiry), expiry)"}
_MERTON = {"type": "merton", "jump_intensity": 1, "jump_mean": -0.1, "jump_volatility": 0.1}
_HESTON = {"type": "heston", **_VOLATILITY, "long_run_variance": 0.04}
_CIR = {"type": "cir", "mean_reversion": 0.1, "long_run_rate": 0.02, "rate_volatility": 0.2}
_REVERTING = {"type": "mean_reverting_volatility", **_VOLATILITY, "long_run_volatility": 0.2}


def _quote(product: dict[str, Any], more: dict[str, Any] | None = None, **method: Any) -> tuple[Kind, dict[str, Any]]:
    request = {"product": product, "market": _MARKET, "accuracy": {"paths": 1024}}
    return "quote", {**request, "method": {"closed_form": False, **method}, **(more or {})}


def _requests() -> Iterator[tuple[Kind, dict[str, Any]]]:
    yield _quote(_ASIAN, {"market": _BASKET, "greeks": ["delta", "vega"]})
    yield _quote(_ASIAN, conditioning="leading_factor")
    yield _quote({**_KNOCK_IN, "monitoring": _DATES}, conditioning="leading_factor")
    yield _quote(_ASIAN, controls=["geometric_asian"])
    yield _quote({**_KNOCK_IN, "monitoring": _DATES}, sampler="halton", controls=["gamma_hedge"])
    yield _quote(_CLIQUET, {"model": _MERTON}, sampler="stratified", controls=["cosine_series"])
    yield _quote(_EUROPEAN, {"model": _MERTON}, importance_sampling=True)
    yield _quote(_LOOKBACK, {"model": _REVERTING}, sampler="pseudo", controls=["vega_hedge"], steps_per_year=4)
    yield _quote(_EUROPEAN, {"model": _HESTON}, conditioning="volatility_path")
    yield _quote({**_KNOCK_IN, "monitoring": _DATES}, importance_sampling=True, conditioning="none")
    yield _quote({**_KNOCK_IN, "monitoring": "continuous"})
    yield _quote({**_TOUCH, "expiry": 1, "monitoring": "continuous"})
    yield _quote({"type": "autocallable", "start": 0, "observations": _DATES, "coupon": 0.02, "call_level": 1})
    yield _quote(_SCRIPT)
    yield _quote(_ASIAN, {"market": {"rate": 0.05, "assets": [{"spot": 100, "volatility": _SURFACE}]}})
    yield _quote({"type": "zero_coupon_bond", "maturity": 1}, {"market": {"rate": 0.0}, "model": _CIR})
    hedge = {"event": {"maximum_at_most": 130}, "real_world": {"drift": 0.1}}
    yield "partial_hedge", _quote(_EUROPEAN, hedge)[1]
    yield _quote(_BERMUDAN)
    yield _quote({**_BERMUDAN, "underlying": "best_of"}, {"market": _BASKET})


def warm() -> None:
    """Compile every kernel, or load it from the cache on disk."""
    for kind, data in _requests():
        drive(start(parse(kind, data), seed=0), max_seconds=float("inf"))
