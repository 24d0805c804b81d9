"""The flags that say what odd closes are."""

import re
from collections.abc import Sequence
from datetime import date

from requote.engine.spec.base import shown
from requote.engine.spec.errors import invalid
from requote.service.documents.closes.scenarios import Rulings

_SPLIT = re.compile(r"(.+)=(\d{1,6}(?:\.\d+)?)(?:(?:-for-|[:/])(\d{1,6}(?:\.\d+)?))?")


def read_rulings(split: Sequence[str], stale: Sequence[str], genuine: Sequence[str], names: Sequence[str]) -> Rulings:
    def asset_on(text: str, flag: str) -> tuple[str, date | None]:
        name, _, day = (text, "", "") if text in names or ":" not in text else text.rpartition(":")
        if name not in names:
            raise invalid(flag, f"The book holds no asset named {shown(name)}.")
        try:
            return name, date.fromisoformat(day) if day else None
        except ValueError:
            raise invalid(flag, f"{shown(day)} is not a date such as 2027-06-08.") from None

    splits = {}
    for text in split:
        name, day = asset_on(found[1], "--split") if (found := _SPLIT.fullmatch(text)) else ("", None)
        if not (found and day and float(found[2]) and float(found[3] or 1)):
            raise invalid("--split", f"{shown(text)} is not of the form ACME:2027-06-08=3-for-2.")
        splits[name, day] = float(found[2]) / float(found[3] or 1)
    frozen = [asset_on(text, "--stale")[0] for text in stale]
    return Rulings(splits, [asset_on(text, "--genuine") for text in genuine], frozen)
