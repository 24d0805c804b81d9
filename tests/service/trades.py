"""Requests for the service tests, and the answer that the engine gives when nothing stands between."""

import itertools
import json
import math
from functools import cache

from requote.engine import jobs
from requote.engine.numerics.rounds import drive

_names = itertools.count()


def asian(spot=100, name=None, accuracy=None, **method):
    """A small quote. Unless it is named, on a trade that no other test has priced."""
    return {
        "product": {"type": "asian", "option": "call", "strike": 100, "fixings": {"start": 0, "end": 3, "count": 18}},
        "market": {
            "rate": 0.05,
            "assets": [{"name": name or f"asset {next(_names)}", "spot": spot, "volatility": 0.2}],
        },
        "accuracy": accuracy or {"std_error": 0.01},
        "method": method,
    }


def crude(paths, seed=1, **accuracy):
    """A quote of a fixed amount of work, about a second for 15 million paths, which uses no anchor."""
    request = asian(name="crude", accuracy={"paths": paths} | accuracy, preset="crude", seed=seed)
    request["product"]["fixings"]["count"] = 36
    return request


LARGE = crude(5_000_000)
"""Some twenty slices."""


def endless(**accuracy):
    """A quote that outlasts any wait of a test, and yet ends if a failed one leaves it behind."""
    return asian(accuracy={"std_error": 1e-6, "max_seconds": 120} | accuracy, preset="crude")


def bits(result):
    """All of a result that must be the same however it was computed."""
    return {name: value for name, value in result.items() if name != "compute_seconds"}


def in_process(request):
    return _in_process(json.dumps(request))


@cache
def _in_process(text):
    request = jobs.parse("quote", json.loads(text))
    return bits(drive(jobs.start(request, request.seed), math.inf).result.model_dump(mode="json"))
