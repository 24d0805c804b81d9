"""From a chain's file to a printed fit, a market's file and an exit status."""

import argparse
import json
import re
import sys
from pathlib import Path
from typing import Any

from engine.spec.errors import FieldError, InvalidRequest, invalid
from engine.spec.fits import CalibrationResult
from service.cli.terminal.files import BadArgument, printable
from service.cli.terminal.pricing import Order, answer, exit_status, print_result
from service.documents.chains.cells import Cell
from service.documents.chains.reading import ChainFile, read_chain
from service.documents.decoding import decode

_FLAGS = {"market.rate": "--rate", "market.as_of": "--as-of", "market.assets[0].spot": "--spot"}
_FLAGS |= {"market.assets[0].dividend_yield": "--dividend-yield", "market.assets[0].name": "--name"}


def run(args: argparse.Namespace, data: bytes, given: dict[str, tuple[str, str]]) -> int:
    """`given` has the text and the flag of each thing that the caller supplied."""
    return exit_status("calibrate", args.file, lambda: _calibrate(args, data, given))


def _calibrate(args: argparse.Namespace, data: bytes, given: dict[str, tuple[str, str]]) -> int:
    chain = _read(args, data, {name: Cell(text.strip(), flag) for name, (text, flag) in given.items()})
    stem = "chain" if args.file == "-" else Path(args.file).stem
    output = Path(args.output or f"{stem}.market.json")
    if output.exists() and args.file != "-" and output.samefile(args.file):
        raise BadArgument(f"The market would overwrite the chain, {output}. Give another --output.")
    for note in chain.notes:
        print(f"requote calibrate: {printable(note)}", file=sys.stderr)
    request = chain.request | ({"model": args.model} if args.model else {})
    try:
        result = answer(Order("calibration", request), args.url)
    except InvalidRequest as error:
        raise InvalidRequest(_as_in_file(each, chain) for each in error.errors) from None
    assert isinstance(result, CalibrationResult)
    try:
        output.write_text(json.dumps({"market": result.market, "model": result.model}, indent=1) + "\n", "utf-8")
    except OSError as error:
        raise BadArgument(f"Cannot write {output}: {error.strerror}.") from None
    print_result(result, args.json, f"Wrote {output}. Price on it with: requote price TRADE --market {output}")
    return 0


def _read(args: argparse.Namespace, data: bytes, given: dict[str, Cell]) -> ChainFile:
    if data.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{"):
        if given or args.name:
            raise invalid("", "A request in JSON has its own market. Of the flags that change it, give --model alone.")
        request: Any = decode(data)
        return ChainFile(request)
    chain = read_chain(data, given, args.use, args.date_order and args.date_order == "dmy")
    if args.name:
        chain.request["market"]["assets"][0]["name"] = args.name
    return chain


def _as_in_file(error: FieldError, chain: ChainFile) -> FieldError:
    if not chain.places:
        return error
    if quote := re.fullmatch(r"quotes\[(\d+)\]\.?(.*)", error.field):
        return FieldError(": ".join(filter(None, [chain.places[int(quote[1])], quote[2]])), error.message)
    return FieldError(_FLAGS.get(error.field, error.field), error.message)
