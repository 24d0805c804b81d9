"""From a file to a printed result and an exit status."""

import io
import json
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from pydantic import BaseModel

from requote.engine.spec.batches import BatchResult
from requote.engine.spec.errors import FieldError, InvalidRequest, PricingError
from requote.service.cli.terminal.files import BadArgument, fail, printable, tell
from requote.service.cli.terminal.market_files import read_market
from requote.service.cli.terminal.market_flags import with_markets
from requote.service.cli.terminal.progress import Bar
from requote.service.cli.terminal.tables import as_tables
from requote.service.client import Client, Kind, ServiceError, result_of
from requote.service.documents.decoding import decode

_KIND_BY_FIELD: dict[str, Kind] = {
    "quotes": "batch",
    "quote": "comparison",
    "real_world": "partial_hedge",
    "event": "partial_hedge",
    "max_default_probability": "partial_hedge",
}
FIRST_CONTACT_SECONDS = 2.0
"""A wrong URL should fail soon. Once a job is accepted, it is worth waiting out a restart."""


@dataclass(frozen=True)
class Order:
    """A request, and the kind of job that it is."""

    kind: Kind
    request: Any
    wrapped: bool = False
    """The file holds a quote, which was put inside a comparison."""

    def as_in_file(self, error: FieldError) -> FieldError:
        return FieldError(error.field.removeprefix("quote").removeprefix("."), error.message) if self.wrapped else error


def run(
    command: str,
    file: str,
    content: bytes,
    url: str | None,
    as_json: bool,
    market_files: Sequence[str] = (),
    solve: dict[str, Any] | None = None,
) -> int:
    def price() -> int:
        markets, fields = [read_market(each) for each in market_files], {"solve": solve} if solve else {}
        tell_once = cache(partial(tell, command))  # The quotes of a batch mostly have the same notes.
        order = _order(command, _changed(decode(content), lambda each: with_markets(each, markets, tell_once) | fields))
        result = answer(order, url)
        print_result(result, as_json)
        if isinstance(result, BatchResult) and (failed := sum(each.status != "succeeded" for each in result.quotes)):
            return fail(command, 1, f"{failed:,} of {len(result.quotes):,} quotes failed.")
        return 0

    return exit_status(command, file, price)


def exit_status(command: str, file: str, work: Callable[[], int]) -> int:
    """What `work` returns; or, once it has been told, the status of what went wrong."""
    try:
        return work()
    except InvalidRequest as error:
        source = "standard input" if file == "-" else file
        lines = [": ".join(filter(None, [source, each.field, each.message])) for each in error.errors]
        return fail(command, 2, *lines)
    except (PricingError, ServiceError) as error:
        needs_key = isinstance(error, ServiceError) and error.problem and error.problem.status == 401
        return fail(command, 1, "The server needs a valid API key in REQUOTE_API_KEY." if needs_key else str(error))


def print_result(result: BaseModel, as_json: bool, *last_lines: str) -> None:
    if as_json:
        print_text(json.dumps(result.model_dump(mode="json"), indent=2))
    else:
        print_text("\n\n".join([as_tables(result), *map(printable, last_lines)]))


def print_text(text: str) -> bool:
    """Returns whether anyone is still reading."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        print(text, flush=True)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough; the flush at exit must not fail too
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return False
    return True


def _changed(data: object, change: Callable[[dict[str, Any]], dict[str, Any]]) -> object:
    """The request after a change to it, or to each of its quotes."""
    match data:
        case {"quotes": list(quotes), **rest}:
            return {**rest, "quotes": [_changed(quote, change) for quote in quotes]}
        case {"quote": quote, **rest}:
            return {**rest, "quote": _changed(quote, change)}
    return change(data) if isinstance(data, dict) else data


def _order(command: str, data: object) -> Order:
    if not isinstance(data, dict):
        advice = ' For several quotes, send {"quotes": [...]}.' if isinstance(data, list) else ""
        raise InvalidRequest([FieldError("", f"A request is a JSON object.{advice}")])
    kind: Kind = next((kind for field, kind in _KIND_BY_FIELD.items() if field in data), "quote")
    if command == "price" or kind == "comparison":
        return Order(kind, data)
    if kind != "quote":
        raise InvalidRequest([FieldError("", f"This is a {kind.replace('_', ' ')}. Run it with `requote price`.")])
    return Order("comparison", {"quote": data}, wrapped=True)


def answer(order: Order, url: str | None) -> BaseModel:
    try:
        with Bar(order.kind, order.request) as bar:
            return _price_here(order, bar) if url is None else _price_at(url, order, bar)
    except InvalidRequest as error:
        raise InvalidRequest(map(order.as_in_file, error.errors)) from None


def _price_here(order: Order, bar: Bar) -> BaseModel:
    # The engine takes seconds to import, which pricing on a server must not.
    from requote.service.cli.terminal.in_process import price_here
    from requote.worker.settings import StartupError

    try:
        return price_here(order.kind, order.request, bar)
    except StartupError as error:
        raise BadArgument(str(error)) from None


def client_of(url: str) -> Client:
    try:
        return Client(url, os.environ.get("REQUOTE_API_KEY"))
    except ValueError as error:
        raise BadArgument(str(error)) from None


def _price_at(url: str, order: Order, bar: Bar) -> BaseModel:
    with client_of(url) as client:
        patience, client.retry_seconds = client.retry_seconds, FIRST_CONTACT_SECONDS
        job = client.submit(order.kind, order.request)
        client.retry_seconds = patience
        try:
            result = result_of(client.wait(job.id, watch=bar.show_job), BaseModel)
        except KeyboardInterrupt:
            client.retry_seconds = 0
            client.cancel(job.id)
            raise
    return result.labelled(order.request["quotes"]) if isinstance(result, BatchResult) else result
