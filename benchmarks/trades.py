"""The trades that the engine's benchmarks share: Lidebrandt's, and a way to time a quote."""

import copy
import time
from collections.abc import Sequence
from typing import Any

from requote.engine.anchors.anchor import Anchor
from requote.engine.jobs import Finished, prepare
from requote.engine.numerics.rounds import drive
from requote.engine.spec.results import QuoteResult

Json = dict[str, Any]

VOLATILITIES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.5, 0.4, 0.3, 0.2, 0.1)
SPOTS = {
    0: (100,) * 10,
    1: (103, 95, 102, 103, 97, 96, 98, 100, 101, 101),
    7: (110, 92, 103, 95, 103, 94, 97, 95, 105, 92),
}
"""The thesis's Table 1, by days before today."""

BLACK_SCHOLES = {"type": "black_scholes"}
MERTON = {"type": "merton", "jump_intensity": 10, "jump_mean": -0.03, "jump_volatility": 0.1}
HESTON = {
    "type": "heston",
    "mean_reversion": 1.5,
    "long_run_variance": 0.04,
    "vol_of_vol": 0.4,
    "spot_correlation": -0.7,
}


def dates(end: float, count: int) -> Json:
    return {"start": 0, "end": end, "count": count}


ASIAN = {"type": "asian", "option": "call", "strike": 100, "fixings": dates(3, 18)}
CLIQUET = {
    "type": "cliquet",
    "start": -0.02,
    "resets": dates(3, 18),
    "local_floor": -0.05,
    "local_cap": 0.05,
    "global_floor": 0,
    "global_cap": 0.5,
    "notional": 100,
}


def market(spots: Sequence[float], volatilities: Sequence[float] = VOLATILITIES, **more: Any) -> Json:
    assets = [{"spot": spot, "volatility": each} for spot, each in zip(spots, volatilities, strict=False)]
    return {"rate": 0.05, "assets": assets, **more}


def thesis(product: Json, model: Json = BLACK_SCHOLES, assets: int = 1, days_ago: int = 0) -> Json:
    """The cliquet was struck at 100, before the earliest quote."""
    history = {"fixings": [{"time": CLIQUET["start"], "spots": [100] * assets}]} if product is CLIQUET else {}
    at = market(SPOTS[days_ago][:assets], as_of=-days_ago / 365)
    return {"product": product, "model": model, "market": at, "history": history}


def unseen(request: Json, number: int) -> Json:
    """With surfaces that no cache has met under another number."""
    request = copy.deepcopy(request)
    for asset in request["market"]["assets"]:
        if isinstance(asset["volatility"], dict):
            asset["volatility"]["quotes"][0]["volatility"] += 1e-9 * number
    return request


def timed(request: Json, seed: int = 1, anchors: Sequence[Anchor] = ()) -> tuple[float, Finished[QuoteResult]]:
    """Processor seconds from the request's JSON to its result, validation included. No proxy is measured."""
    started = time.process_time()
    parsed, job = prepare("quote", request)
    job.proxy_seconds = 0.0
    finished = drive(job.program(seed, anchors), parsed.max_seconds)
    return time.process_time() - started, finished


def mean_seconds(request: Json, anchors: Sequence[Anchor] = (), budget: float = 0.3) -> float:
    """The mean over as many seeds as fit the budget, and at least two: the number of paths varies with the seed."""
    timings: list[float] = []
    while len(timings) < 2 or (sum(timings) < budget and len(timings) < 50):
        timings.append(timed(request, len(timings) + 1, anchors)[0])
    return sum(timings) / len(timings)


def crude_seconds(request: Json, std_error: float) -> float:
    """Crude's time to an error, scaled from a run of about a third of a second: both are linear in the paths."""
    crude = {**request, "method": {"preset": "crude"}}
    seconds = timed({**crude, "accuracy": {"paths": 8192}})[0]
    run = {**crude, "accuracy": {"paths": max(int(8192 * 0.3 / seconds), 65_536)}}
    seconds, finished = min((timed(run) for _ in range(2)), key=lambda pair: pair[0])
    return seconds * (finished.result.std_error / std_error) ** 2
