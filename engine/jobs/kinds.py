"""The kinds of job."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

from requote.engine.anchors.anchor import Anchor
from requote.engine.books.job import Book
from requote.engine.books.request import BookRequest
from requote.engine.calibration.job import Calibration
from requote.engine.cases.requests import ComparisonRequest, HedgeRequest, QuoteRequest
from requote.engine.cases.trade import Trade, resolve
from requote.engine.exercise.quote import ExerciseQuote
from requote.engine.hedging.job import PartialHedge
from requote.engine.jobs.comparison import Comparison
from requote.engine.live.references import names_earlier_market, reference_in
from requote.engine.numerics.rounds import Program
from requote.engine.pricing.answer import BaseQuote, Finished, PreparedJob
from requote.engine.pricing.quote import Quote
from requote.engine.products.contract import Settled
from requote.engine.products.rights import ExerciseContract
from requote.engine.solving.job import Solver
from requote.engine.spec.base import validate
from requote.engine.spec.calibration import CalibrationRequest
from requote.engine.spec.errors import invalid

Kind = Literal["quote", "comparison", "partial_hedge", "calibration", "book"]
Request = QuoteRequest | ComparisonRequest | HedgeRequest | CalibrationRequest | BookRequest


def prepare_quote(request: QuoteRequest) -> BaseQuote:
    return quote_of(request, resolve(request, request.history))


def quote_of(request: QuoteRequest, trade: Trade) -> BaseQuote:
    """A note or a script whose rights have all passed is an ordinary one."""
    chooses = request.product.early_exercise and isinstance(trade.contract, ExerciseContract | Settled)
    return ExerciseQuote(request, trade) if chooses else Quote(request, trade)


_MODELS: dict[Kind, type[Request]] = {
    "quote": QuoteRequest,
    "comparison": ComparisonRequest,
    "partial_hedge": HedgeRequest,
    "calibration": CalibrationRequest,
    "book": BookRequest,
}

_JOBS: dict[type[Request], Callable[[Any], PreparedJob[Any]]] = {
    QuoteRequest: lambda request: (
        Solver(request, request.solve, prepare_quote) if request.solve else prepare_quote(request)
    ),
    ComparisonRequest: lambda request: Comparison(request, prepare_quote),
    HedgeRequest: PartialHedge,
    CalibrationRequest: Calibration,
    BookRequest: lambda request: Book(request, quote_of),
}


def prepare(kind: Kind, data: object) -> tuple[Request, PreparedJob[Any]]:
    """Raises `InvalidRequest` for anything that can't be priced. It needs no compiled code. The job runs once."""
    if reference_in(data) or (kind == "book" and names_earlier_market(data)):
        field = "quote.market.stored" if kind == "comparison" else "market.stored" if reference_in(data) else "since"
        raise invalid(field, "Only a service has stored markets. Send the request to one, or write the market out.")
    request = validate(_MODELS[kind], data)
    return request, _JOBS[type(request)](request)


def parse(kind: Kind, data: object) -> Request:
    """The request, if `start` will take it."""
    return prepare(kind, data)[0]


def start(
    request: Request, seed: int, anchors: Sequence[Anchor] = (), refining: bool = False
) -> Program[Finished[Any]]:
    return _JOBS[type(request)](request).program(seed, anchors, refining)
