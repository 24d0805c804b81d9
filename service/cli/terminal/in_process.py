"""Prices any kind of request with no server."""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pydantic import BaseModel

from requote.engine import jobs
from requote.engine.jobs.pricer import Pricer
from requote.engine.spec.batches import BatchResult
from requote.engine.spec.errors import InvalidRequest, PricingError
from requote.service.cli.terminal.progress import Bar
from requote.service.client import Kind
from requote.service.documents import submissions
from requote.worker.kernel_cache import USER_CACHE, choose_kernel_cache

_METHODS: dict[Kind, Callable[..., BaseModel]] = {
    "quote": Pricer.quote,
    "comparison": Pricer.compare,
    "partial_hedge": Pricer.partial_hedge,
}


def price_here(kind: Kind, request: dict[str, Any], bar: Bar) -> BaseModel:
    choose_kernel_cache(USER_CACHE)
    if kind == "batch":
        return _batch(request, bar)
    if kind == "book":
        return Pricer(max_trades=0).book(request, bar.show_stage)
    if kind == "calibration":
        return Pricer().calibrate(request)
    jobs.parse(kind, request)
    price = _METHODS[kind]
    # A small run first, or loading the kernels would count in the times reported, and against max_seconds.
    with suppress(InvalidRequest, PricingError):
        price(Pricer(), _with_few_paths(request))
    return price(Pricer(max_trades=0), request, bar.show_estimate)


def _with_few_paths(request: dict[str, Any]) -> dict[str, Any]:
    if "quote" in request:
        return {**request, "quote": _with_few_paths(request["quote"])}
    return {**request, "accuracy": {"paths": 256}}


def _batch(request: dict[str, Any], bar: Bar) -> BatchResult:
    quotes: list[Any] = submissions.quotes_in(json.dumps(request).encode())  # refuses what the API would
    return Pricer().batch(quotes, lambda done: bar.show_count(done, len(quotes)))
