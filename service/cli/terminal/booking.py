"""From a book's file, with its markets and histories, to printed tables or rows and an exit status."""

import argparse
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from requote.engine.spec.books import BookResult
from requote.engine.spec.errors import InvalidRequest, invalid
from requote.service.cli.terminal.book_tables import destinations, write_table
from requote.service.cli.terminal.files import BadArgument, fail, tell
from requote.service.cli.terminal.market_files import Json, listed_in, read_market
from requote.service.cli.terminal.market_flags import with_markets, with_since
from requote.service.cli.terminal.pricing import (
    FIRST_CONTACT_SECONDS,
    Order,
    answer,
    client_of,
    exit_status,
    print_result,
)
from requote.service.documents.decoding import decode

_USUAL_LEVEL = 0.99
_NOT_LIVE = ("scenarios", "value_at_risk", "since")
_tell = partial(tell, "book")


def run(args: argparse.Namespace, book: bytes, histories: Mapping[str, bytes]) -> int:
    return exit_status("book", args.file, lambda: _value(args, book, histories))


def _value(args: argparse.Namespace, book: bytes, histories: Mapping[str, bytes]) -> int:
    _check_flags(args)
    request = decode(book)
    if not isinstance(request, dict):
        raise invalid("", 'A book is a JSON object: {"market": ..., "positions": [...]}.')
    request = with_markets(request, [read_market(each) for each in args.market], _tell)
    if args.since:
        request = _since(args, request)
    if histories and listed_in(request, "positions"):
        request = {"value_at_risk": [_USUAL_LEVEL], **request}
        request["scenarios"] = _scenarios(args, histories, request)
    files = destinations(args, request)
    result = _hold(args.url, args.live, request) if args.live else answer(Order("book", request), args.url)
    assert isinstance(result, BookResult)
    failures = [each for each in result.warnings if each.code.endswith("_failed") or each.code == "unexplained"]
    if args.csv == "-":
        _tell(*(f"Warning ({each.code}): {each.message}" for each in result.warnings if each not in failures))
    else:
        print_result(result, args.json)
    for name, file in files.items():
        write_table(result, name, file)
    if failures or (request.get("since") is not None and not result.explanation):
        return fail("book", 1, *([each.message for each in failures] or ["The gain has no explanation."]))
    return 0


def _hold(url: str, name: str, request: Json) -> BookResult:
    """Returns the live book's first valuation. A market that is stored already stays as it is."""
    if fields := [field for field in _NOT_LIVE if request.get(field)]:
        _tell(f"A live book has no {' or '.join(fields)}, so that was left out.")
    book = {field: value for field, value in request.items() if field not in _NOT_LIVE}
    with client_of(url) as client:
        patience, client.retry_seconds, version = client.retry_seconds, FIRST_CONTACT_SECONDS, 0
        try:
            if not _stored(book):
                version = client.store_market(name, book.get("market", {})).version
                book["market"] = {"stored": name}
            client.store_live_book(name, book)
        except ValueError as error:
            raise error if isinstance(error, InvalidRequest) else BadArgument(f"--live: {error}") from None
        client.retry_seconds = patience
        return client.valuation(name, version)


def _check_flags(args: argparse.Namespace) -> None:
    if args.live is not None and (not (args.url and args.live) or args.prices or args.since):
        raise BadArgument("--live takes a name, needs --url, and goes with neither --prices nor --since.")
    flags = ("days", "date_order", "columns", "sheet", "split", "stale", "genuine", "percent", "fraction")
    if not args.prices and (given := [flag for flag in flags if getattr(args, flag) not in (None, [])]):
        raise BadArgument(f"--{given[0].replace('_', '-')} applies to the table of --prices.")
    if args.days is not None and args.days < 1:
        raise BadArgument(f"--days is {args.days}, and must be 1 or more.")


def _since(args: argparse.Namespace, request: Json) -> Json:
    versions = [each for each in args.since if each.isdecimal() and not Path(each).exists()]
    if not versions:
        return with_since(request, [read_market(each) for each in args.since], _tell)
    if len(args.since) > 1 or not (args.url and _stored(request)):
        raise BadArgument(
            f"--since {versions[0]}: there is no such file. A version's number goes alone, with --url, "
            'and with a book whose market is {"stored": NAME}.'
        )
    return request | {"since": int(versions[0])}


def _stored(request: Json) -> str | None:
    market = request.get("market")
    return name if isinstance(market, dict) and isinstance(name := market.get("stored"), str) else None


def _scenarios(args: argparse.Namespace, histories: Mapping[str, bytes], request: Json) -> list[Any]:
    # These need NumPy, which a command that values a book on a server otherwise does without.
    from requote.service.documents.closes.exposure import Exposure
    from requote.service.documents.closes.scenarios import historical_scenarios, require_days
    from requote.service.documents.rulings import read_rulings
    from requote.service.documents.tables.cells import named_columns

    market = request.get("market")
    if args.url and (name := _stored(request)):
        with client_of(args.url) as client:
            market = client.market(name, request["market"].get("version")).market
    exposure = Exposure(market, request["positions"])
    try:
        scenarios, notes = historical_scenarios(
            histories,
            list(exposure.assets),
            args.date_order and args.date_order == "dmy",
            last=args.days,
            rulings=read_rulings(vars(args), exposure),
            columns=named_columns(args.columns),
            sheet=args.sheet,
            exposure=exposure,
        )
        _tell(*notes)
        if levels := [each for each in listed_in(request, "value_at_risk") if isinstance(each, float) and 0 < each < 1]:
            require_days(len(scenarios), max(levels))
    except InvalidRequest as error:
        file = args.prices[0] if len(histories) == 1 else ""  # Of several, the reader names the one at fault.
        raise BadArgument(
            *(": ".join(filter(None, [file, each.field, each.message])) for each in error.errors)
        ) from None
    if request.get("scenarios"):
        _tell("The book's own scenarios were left out, as they would count in the value at risk.")
    return scenarios
