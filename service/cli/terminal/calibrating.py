"""From a chain's file to a printed fit, a market's file and an exit status."""

import argparse
import json
import re
from pathlib import Path
from typing import Any

from requote.engine.spec.errors import FieldError, InvalidRequest, invalid
from requote.engine.spec.fits import CalibrationResult
from requote.engine.spec.results import Notice
from requote.service.cli.terminal.files import BadArgument, tell
from requote.service.cli.terminal.pricing import Order, answer, exit_status, print_result
from requote.service.documents.chains.reading import ChainFile, read_chain
from requote.service.documents.decoding import decode
from requote.service.documents.tables.cells import Cell, named_columns

_FLAGS = {"market.rate": "--rate", "market.as_of": "--as-of", "market.assets[0].spot": "--spot"}
_FLAGS |= {"market.assets[0].dividend_yield": "--dividend-yield", "market.assets[0].name": "--name"}
_FLAGS |= {"market.assets[0].dividends": "--dividends", "market.currency": "--currency"}


def run(args: argparse.Namespace, data: bytes, given: dict[str, tuple[str, str]]) -> int:
    """`given` has the text and the flag of each thing that the caller supplied."""
    return exit_status("calibrate", args.file, lambda: _calibrate(args, data, given))


def _calibrate(args: argparse.Namespace, data: bytes, given: dict[str, tuple[str, str]]) -> int:
    chain = _read(args, data, {name: Cell(text.strip(), flag) for name, (text, flag) in given.items()})
    stem = "chain" if args.file == "-" else Path(args.file.removesuffix(".gz").removesuffix(".zip")).stem
    output = Path(args.output or f"{stem}.market.json")
    if output.exists() and args.file != "-" and output.samefile(args.file):
        raise BadArgument(f"The market would overwrite the chain, {output}. Give another --output.")
    tell("calibrate", *chain.notes)
    request = chain.request | {
        name: value for name in ("model", "exercise", "prices_in") if (value := getattr(args, name))
    }
    if args.currency is not None:
        request["market"] = _in_currency(request.get("market"), args.currency)
    try:
        result = answer(Order("calibration", request), args.url)
    except InvalidRequest as error:
        raise InvalidRequest(_as_in_file(each, chain) for each in error.errors) from None
    assert isinstance(result, CalibrationResult)
    try:
        output.write_text(json.dumps({"market": result.market, "model": result.model}, indent=1) + "\n", "utf-8")
    except OSError as error:
        raise BadArgument(f"Cannot write {output}: {error.strerror}.") from None
    if not args.json:
        result = result.model_copy(update={"warnings": [_with_places(each, chain) for each in result.warnings]})
    print_result(result, args.json, f"Wrote {output}. Price on it with: requote price TRADE --market {output}")
    return 0


def _read(args: argparse.Namespace, data: bytes, given: dict[str, Cell]) -> ChainFile:
    if data.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{"):
        if given:
            raise invalid("", "A request in JSON has its own market, so give no flag that changes it.")
        request: Any = decode(data)
        return ChainFile(request)
    day_first = args.date_order and args.date_order == "dmy"
    return read_chain(data, given, args.use, day_first, named_columns(args.columns), args.sheet)


def _in_currency(market: object, code: str) -> object:
    """Whatever is malformed is left for the engine to name."""
    if not isinstance(market, dict):
        return market
    if "stored" in market or market.get("currency") not in (None, code):
        raise invalid("--currency", "The request's market has a currency of its own, so leave the flag out.")
    return market | {"currency": code}


def _with_places(notice: Notice, chain: ChainFile) -> Notice:
    if not chain.places:
        return notice
    message = re.sub(
        r"(?:delta_)?quotes\[(\d+)\](?=:)", lambda quote: f"on {chain.places[int(quote[1])]}", notice.message
    )
    return Notice(code=notice.code, message=message)


def _as_in_file(error: FieldError, chain: ChainFile) -> FieldError:
    if not chain.places:
        return error
    if quote := re.fullmatch(r"(?:delta_)?quotes\[(\d+)\]\.?(.*)", error.field):
        return FieldError(": ".join(filter(None, [chain.places[int(quote[1])], quote[2]])), error.message)
    message = error.message.replace("send prices_in: asset", "give --prices-in asset")
    return FieldError(_FLAGS.get(error.field, error.field), message)
