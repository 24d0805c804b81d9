"""From a book's file, and perhaps a table of closes, to printed tables or rows and an exit status."""

import argparse
import sys
from pathlib import Path
from typing import Any

from requote.engine.spec.books import BookResult
from requote.engine.spec.errors import InvalidRequest, invalid
from requote.service.cli.terminal.files import BadArgument, fail, printable
from requote.service.cli.terminal.pricing import Order, answer, exit_status, print_result, read_market
from requote.service.documents.closes.scenarios import historical_scenarios, require_days
from requote.service.documents.decoding import decode
from requote.service.documents.rulings import read_rulings
from requote.service.documents.spreadsheets import as_csv
from requote.service.documents.tables.cells import named_columns

_USUAL_LEVEL = 0.99


def run(args: argparse.Namespace, book: bytes, closes: bytes | None) -> int:
    return exit_status("book", args.file, lambda: _value(args, book, closes))


def _value(args: argparse.Namespace, book: bytes, closes: bytes | None) -> int:
    _check_flags(args)
    request = decode(book)
    if not isinstance(request, dict):
        raise invalid("", 'A book is a JSON object: {"market": ..., "positions": [...]}.')
    request |= read_market(args.market) if args.market else {}
    if closes is not None and (names := _held(request)):
        request = {"value_at_risk": [_USUAL_LEVEL], **request}
        request["scenarios"] = _scenarios(args, closes, names, request)
    result = answer(Order("book", request), args.url)
    assert isinstance(result, BookResult)
    if args.csv != "-":
        print_result(result, args.json)
    if args.csv:
        _write(as_csv(result.rows(), ("warnings", "error"), printable if args.csv == "-" else str), args.csv)
    failures = [each.message for each in result.warnings if each.code.endswith("_failed")]
    return fail("book", 1, *failures) if failures else 0


def _check_flags(args: argparse.Namespace) -> None:
    flags = ("days", "date_order", "columns", "sheet", "split", "stale", "genuine")
    if args.prices is None and (given := [flag for flag in flags if getattr(args, flag) not in (None, [])]):
        raise BadArgument(f"--{given[0].replace('_', '-')} applies to the table of --prices.")
    if args.days is not None and args.days < 1:
        raise BadArgument(f"--days is {args.days}, and must be 1 or more.")
    if args.csv == "-" and args.json:
        raise BadArgument("--json and --csv would both print. Give --csv a file.")
    if args.csv not in (None, "-"):
        output = Path(args.csv)
        if not output.parent.is_dir():
            raise BadArgument(f"Cannot write {output}: there is no folder {output.parent}.")
        if output.exists() and any(
            each not in (None, "-") and output.samefile(each) for each in (args.file, args.prices)
        ):
            raise BadArgument(f"The rows would overwrite {output}. Give --csv another file.")


def _held(request: dict[str, Any]) -> list[str]:
    """The market's names that a position has. Whatever is malformed is left for the engine to name."""

    def listed(holder: object, field: str) -> list[Any]:
        return found if isinstance(holder, dict) and isinstance(found := holder.get(field), list) else []

    held = {name for each in listed(request, "positions") for name in listed(each, "assets") if isinstance(name, str)}
    names = (asset.get("name") for asset in listed(request.get("market"), "assets") if isinstance(asset, dict))
    return list(dict.fromkeys(name for name in names if isinstance(name, str) and name in held))


def _scenarios(args: argparse.Namespace, closes: bytes, names: list[str], request: dict[str, Any]) -> list[Any]:
    try:
        scenarios, notes = historical_scenarios(
            closes,
            names,
            args.date_order and args.date_order == "dmy",
            last=args.days,
            rulings=read_rulings(args.split, args.stale, args.genuine, names),
            columns=named_columns(args.columns),
            sheet=args.sheet,
        )
        levels = request["value_at_risk"] if isinstance(request["value_at_risk"], list) else []
        if levels := [level for level in levels if isinstance(level, float) and 0 < level < 1]:
            require_days(len(scenarios), max(levels))
    except InvalidRequest as error:
        lines = (": ".join(filter(None, [args.prices, each.field, each.message])) for each in error.errors)
        raise BadArgument(*lines) from None
    if request.get("scenarios"):
        notes.append("The book's own scenarios were left out, as they would count in the value at risk.")
    for note in notes:
        print(f"requote book: {printable(note)}", file=sys.stderr)
    return scenarios


def _write(text: str, file: str) -> None:
    try:
        if file == "-":
            sys.stdout.buffer.write(text.encode())
            sys.stdout.flush()
        else:
            Path(file).write_bytes(text.encode("utf-8-sig"))  # without the mark, Excel reads a code page
    except OSError as error:
        raise BadArgument(f"Cannot write {file}: {error.strerror}.") from None
