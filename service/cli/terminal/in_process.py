"""Prices any kind of request with no server."""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pydantic import BaseModel

from engine import jobs
from engine.jobs.pricer import Pricer
from engine.spec.errors import InvalidRequest, PricingError
from service.cli.terminal.progress import Bar
from service.client import Kind
from service.documents import submissions
from service.documents.schemas import BatchQuote, BatchResult, Problem
from worker.formats import invalid_request, problem
from worker.kernel_cache import USER_CACHE, choose_kernel_cache

_METHODS: dict[Kind, Callable[..., BaseModel]] = {
    "quote": Pricer.quote,
    "comparison": Pricer.compare,
    "partial_hedge": Pricer.partial_hedge,
}


def price_here(kind: Kind, request: dict[str, Any], bar: Bar) -> BaseModel:
    choose_kernel_cache(USER_CACHE)
    if kind == "batch":
        return _batch(request, bar)
    if kind == "calibration":
        return Pricer().calibrate(request)
    jobs.parse(kind, request)
    price = _METHODS[kind]
    # A small run first, or loading the kernels would count in the times reported, and against max_seconds.
    with suppress(InvalidRequest, PricingError):
        price(Pricer(), _with_few_paths(request))
    return price(Pricer(), request, bar.show_estimate)


def _with_few_paths(request: dict[str, Any]) -> dict[str, Any]:
    if "quote" in request:
        return {**request, "quote": _with_few_paths(request["quote"])}
    return {**request, "accuracy": {"paths": 256}}


def _batch(request: dict[str, Any], bar: Bar) -> BatchResult:
    submissions.batch(json.dumps(request).encode())  # refuses what the API would
    pricer, quotes = Pricer(), request["quotes"]
    answers: list[BatchQuote] = []
    for quote in quotes:
        bar.show_count(len(answers), len(quotes))
        answers.append(_answer(pricer, quote))
    return BatchResult(quotes=answers)


def _answer(pricer: Pricer, quote: Any) -> BatchQuote:
    try:
        return BatchQuote(status="succeeded", result=pricer.quote(quote), error=None)
    except InvalidRequest as error:
        document = invalid_request(error.errors)
    except PricingError as error:
        document = problem("pricing-failed", str(error))
    return BatchQuote(status="failed", result=None, error=Problem.model_validate_json(document))
