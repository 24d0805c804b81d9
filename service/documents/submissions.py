"""From a request's bytes to what the store is given."""

import json
from contextlib import suppress
from dataclasses import replace

from requote.engine import jobs
from requote.engine.anchors.anchor import trade_key
from requote.engine.books.job import work_of
from requote.engine.books.request import BookRequest
from requote.engine.live.references import reference_in, written_out
from requote.engine.spec.batches import check_size
from requote.engine.spec.errors import FieldError, InvalidRequest, invalid
from requote.service.documents import decoding
from requote.worker.feeds import MAX_MARKETS
from requote.worker.formats import REFUSAL, invalid_request
from requote.worker.markets import Key, Known, key_of
from requote.worker.store import Submission

_ENCODER = json.JSONEncoder(separators=(",", ":"), sort_keys=True, check_circular=False)


def single(kind: jobs.Kind, known: Known, body: bytes) -> Submission:
    data = decoding.decode(body)
    request = jobs.parse(kind, written_out(kind, data, known.find)[0])
    if isinstance(request, BookRequest):
        submission = Submission.of(kind, [canonical(data)], positions=len(request.positions), work=work_of(request))
    else:
        submission = Submission.of(kind, [canonical(data)], trade=trade_key(request) or "")
    return replace(submission, markets=known.document)


def batch(known: Known, body: bytes) -> Submission:
    """Only the envelope is checked here. Each quote is checked by the worker that prices it, and fails alone."""
    quotes = quotes_in(body)
    named = set(filter(None, map(_market_of, quotes)))
    if len(named) > MAX_MARKETS:
        raise invalid("quotes", f"They name {len(named):,} versions of stored markets. The limit is {MAX_MARKETS}.")
    known.need(named)
    return replace(Submission.of("batch", [_batch_quote(quote) for quote in quotes]), markets=known.document)


def quotes_in(body: bytes) -> list[object]:
    """Those of a batch, which are yet to be checked."""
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
    return quotes


def _market_of(quote: object) -> Key | None:
    with suppress(InvalidRequest):
        if reference := reference_in(quote):
            return key_of(reference)
    return None


def _batch_quote(quote: object) -> bytes:
    try:
        decoding.check(quote)
    except InvalidRequest as error:
        return REFUSAL + invalid_request(error.errors)
    return canonical(quote)


def canonical(data: object) -> bytes:
    """The same for any spacing, encoding and order of keys, so that a retry matches its Idempotency-Key."""
    return _ENCODER.encode(data).encode()
