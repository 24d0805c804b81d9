"""The flags that say what odd closes are."""

import re
from collections.abc import Mapping, Sequence
from datetime import date

from requote.engine.spec.base import shown
from requote.engine.spec.errors import invalid
from requote.service.documents.closes.exposure import Exposure
from requote.service.documents.closes.scenarios import Rulings
from requote.service.documents.tables.cells import listed

_SPLIT = re.compile(r"(.+)=(\d{1,6}(?:\.\d+)?)(?:(?:-for-|[:/])(\d{1,6}(?:\.\d+)?))?")
FLAGS = ("split", "stale", "genuine", "percent", "fraction")


def read_rulings(given: Mapping[str, Sequence[str]], exposure: Exposure) -> Rulings:
    """`given` has the values of each of the `FLAGS`."""
    names = [*exposure.assets, *map(str, exposure.factors)]

    def asset_on(text: str, flag: str) -> tuple[str, date | None]:
        name, _, day = (text, "", "") if text in names or ":" not in text else text.rpartition(":")
        if name not in names:
            raise invalid(flag, f"The book holds no asset named {shown(name)}. It has {listed(names)}.")
        try:
            return name, date.fromisoformat(day) if day else None
        except ValueError:
            raise invalid(flag, f"{shown(day)} is not a date such as 2027-06-08.") from None

    splits = {}
    for text in given["split"]:
        name, day = asset_on(found[1], "--split") if (found := _SPLIT.fullmatch(text)) else ("", None)
        if not (found and day and float(found[2]) and float(found[3] or 1)):
            raise invalid("--split", f"{shown(text)} is not of the form ACME:2027-06-08=3-for-2.")
        splits[name, day] = float(found[2]) / float(found[3] or 1)
    stale = [asset_on(text, "--stale")[0] for text in given["stale"]]
    genuine = [asset_on(text, "--genuine") for text in given["genuine"]]
    in_percent = {asset_on(text, "--percent")[0]: True for text in given["percent"]}
    in_percent |= {asset_on(text, "--fraction")[0]: False for text in given["fraction"]}
    return Rulings(splits, genuine, stale, in_percent)
