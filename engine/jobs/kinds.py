"""The engine as the service sees it: check a request, then start its program."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol

from engine.anchors import Anchor
from engine.comparison import Comparison, Priceable
from engine.exercise.quote import ExerciseQuote
from engine.finished import Finished
from engine.hedging.job import PartialHedge
from engine.products.american import American
from engine.products.bermudan import Bermudan
from engine.quote import Quote
from engine.requests import ComparisonRequest, HedgeRequest, QuoteRequest
from engine.rounds import Program
from engine.spec.base import validate
from engine.trade import resolve

__all__ = ["Finished", "Kind", "Request", "parse", "prepare", "start"]

Kind = Literal["quote", "comparison", "partial_hedge"]
Request = QuoteRequest | ComparisonRequest | HedgeRequest


class Job(Protocol):
    """A request that has passed every check."""

    def program(self, seed: int, anchors: Sequence[Anchor] = (), refining: bool = False) -> Program[Finished[Any]]: ...


def prepare_quote(request: QuoteRequest) -> Priceable:
    trade = resolve(request, request.history)
    if isinstance(request.product, American | Bermudan):
        return ExerciseQuote(request, trade)
    return Quote(request, trade)


_MODELS: dict[Kind, type[Request]] = {
    "quote": QuoteRequest,
    "comparison": ComparisonRequest,
    "partial_hedge": HedgeRequest,
}

_JOBS: dict[type[Request], Callable[[Any], Job]] = {
    QuoteRequest: prepare_quote,
    ComparisonRequest: lambda request: Comparison(request, prepare_quote),
    HedgeRequest: PartialHedge,
}


def prepare(kind: Kind, data: object) -> tuple[Request, Job]:
    """Raises `InvalidRequest` for anything that can't be priced. It needs no compiled code. The job runs once."""
    request = validate(_MODELS[kind], data)
    return request, _JOBS[type(request)](request)


def parse(kind: Kind, data: object) -> Request:
    """The request, if `start` will take it."""
    return prepare(kind, data)[0]


def start(
    request: Request, seed: int, anchors: Sequence[Anchor] = (), refining: bool = False
) -> Program[Finished[Any]]:
    """`refining` marks the new anchor as an idle worker's, not a caller's."""
    return _JOBS[type(request)](request).program(seed, anchors, refining)
