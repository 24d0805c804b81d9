"""From a request's bytes to what the store is given."""

import json

from requote.engine import jobs
from requote.engine.anchors.anchor import trade_key
from requote.engine.books.job import work_of
from requote.engine.books.request import BookRequest
from requote.engine.spec.batches import check_size
from requote.engine.spec.errors import FieldError, InvalidRequest
from requote.service.documents import decoding
from requote.worker.formats import REFUSAL, invalid_request
from requote.worker.store import Submission

_ENCODER = json.JSONEncoder(separators=(",", ":"), sort_keys=True, check_circular=False)


def single(kind: jobs.Kind, body: bytes) -> Submission:
    data = decoding.decode(body)
    request = jobs.parse(kind, data)
    if isinstance(request, BookRequest):
        return Submission.of(kind, [_canonical(data)], positions=len(request.positions), work=work_of(request))
    return Submission.of(kind, [_canonical(data)], trade=trade_key(request) or "")


def batch(body: bytes) -> Submission:
    """Only the envelope is checked here. Each quote is checked by the worker that prices it, and fails alone."""
    data = decoding.read(body)
    if not isinstance(data, dict):
        raise InvalidRequest([FieldError("", 'A batch is an object: {"quotes": [...]}.')])
    quotes = data.get("quotes")
    decoding.check({**data, "quotes": None} if isinstance(quotes, list) else data)
    errors = [FieldError(name[:80], "Unknown field. A batch has only `quotes`.") for name in data if name != "quotes"]
    if not isinstance(quotes, list):
        raise InvalidRequest([*errors, FieldError("quotes", "A list of quote requests is required.")])
    if errors:
        raise InvalidRequest(errors)
    check_size(quotes)
    return Submission.of("batch", [_batch_quote(quote) for quote in quotes])


def _batch_quote(quote: object) -> bytes:
    try:
        decoding.check(quote)
    except InvalidRequest as error:
        return REFUSAL + invalid_request(error.errors)
    return _canonical(quote)


def _canonical(data: object) -> bytes:
    """The same for any spacing, encoding and order of keys, so that a retry matches its Idempotency-Key."""
    return _ENCODER.encode(data).encode()
