"""The flags that say what odd closes are."""

import argparse
import re
from collections.abc import Sequence
from datetime import date

from requote.engine.spec.base import shown
from requote.service.cli.terminal.files import BadArgument
from requote.service.documents.closes.scenarios import Rulings
from requote.service.documents.tables.cells import listed

_SPLIT = re.compile(r"(.+)=(\d{1,6}(?:\.\d+)?)(?:(?:-for-|[:/])(\d{1,6}(?:\.\d+)?))?")


def read_rulings(args: argparse.Namespace, names: Sequence[str]) -> Rulings:
    def asset_on(text: str, flag: str) -> tuple[str, date | None]:
        name, _, day = (text, "", "") if text in names or ":" not in text else text.rpartition(":")
        if name not in names:
            raise BadArgument(f"{flag}: the book holds no asset named {shown(name)}. It has {listed(names)}.")
        try:
            return name, date.fromisoformat(day) if day else None
        except ValueError:
            raise BadArgument(f"{flag}: {shown(day)} is not a date such as 2027-06-08.") from None

    splits = {}
    for text in args.split:
        name, day = asset_on(found[1], "--split") if (found := _SPLIT.fullmatch(text)) else ("", None)
        if not (found and day and float(found[2]) and float(found[3] or 1)):
            raise BadArgument(f"--split: {shown(text)} is not of the form ACME:2027-06-08=3-for-2.")
        splits[name, day] = float(found[2]) / float(found[3] or 1)
    stale = [asset_on(text, "--stale")[0] for text in args.stale]
    genuine = [asset_on(text, "--genuine") for text in args.genuine]
    in_percent = {asset_on(text, "--percent")[0]: True for text in args.percent}
    in_percent |= {asset_on(text, "--fraction")[0]: False for text in args.fraction}
    return Rulings(splits, genuine, stale, in_percent)
