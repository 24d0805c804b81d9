"""Exchanges' business days, from the `holidays` package, and time zones. Both are loaded when first asked for."""

import difflib
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache, lru_cache
from importlib.resources import files
from typing import Literal, TypeVar
from zoneinfo import ZoneInfo

from engine.spec.base import shown

Roll = Literal["following", "modified_following", "preceding"]
Day = TypeVar("Day", bound=date)

DAY = timedelta(days=1)
_SATURDAY = 5
_LAST_FULL_YEARS = {"XBOM": 2035, "XNSE": 2035, "XNZE": 2052}
"""The package claims later years for these, but its tables of Hindu holidays and of Matariki end here."""


@cache
def exchanges() -> frozenset[str]:
    import holidays

    return frozenset(holidays.list_supported_financial())


@cache
def zones() -> frozenset[str]:
    return frozenset(files("tzdata").joinpath("zones").read_text(encoding="ascii").split())


@cache
def zone_named(name: str) -> ZoneInfo:
    """From the `tzdata` package. `ZoneInfo(name)` prefers the host's rules, on which two workers may differ."""
    with files("tzdata").joinpath(f"zoneinfo/{name}").open("rb") as rules:
        return ZoneInfo.from_file(rules, name)


def known_exchange(code: str) -> str:
    return _known(code.strip().upper(), exchanges(), "an exchange's code, such as XNYS, XLON, XETR or XJPX")


def known_zone(name: str) -> str:
    return _known(name, zones(), "an IANA time zone, such as America/New_York")


def _known(name: str, names: Collection[str], kind: str) -> str:
    if name in names:
        return name
    by_city = [each for each in sorted(names) if each.lower().endswith("/" + name.lower().replace(" ", "_"))]
    near = by_city or difflib.get_close_matches(name, names, n=1, cutoff=0.7)
    raise ValueError(f"{shown(name)} is not {kind}." + (f" Did you mean {near[0]}?" if near else ""))


class UncoveredYear(Exception):
    """A calendar has no holidays on record for a year, so every weekday would pass for a business day."""


@lru_cache(maxsize=1024)
def _open_days(code: str, year: int) -> frozenset[int]:
    """As ordinals."""
    import holidays

    exchange = holidays.financial_holidays(code, years=year, expand=False)
    first, last = exchange.start_year, _LAST_FULL_YEARS.get(exchange.market, exchange.end_year)
    if not first <= year <= last:
        raise UncoveredYear(f"{code} covers {first} to {last}, and not {year}.")
    days = range(date(year, 1, 1).toordinal(), date(year + 1, 1, 1).toordinal())
    return frozenset(day for day in days if exchange.is_working_day(date.fromordinal(day)))


@dataclass(frozen=True)
class Calendar:
    """The days on which some exchanges are all open; with none, the weekdays. A date-time counts by its own day."""

    codes: Collection[str]
    closed: Collection[int]
    """The ordinals of further holidays."""

    def is_open(self, day: date) -> bool:
        if day.toordinal() in self.closed:
            return False
        if not self.codes:
            return day.weekday() < _SATURDAY
        return all(day.toordinal() in _open_days(code, day.year) for code in self.codes)

    def rolled(self, day: Day, roll: Roll | None) -> Day:
        moved = day
        while roll and not self.is_open(moved):
            moved += -DAY if roll == "preceding" else DAY
            if roll == "modified_following" and moved.month != day.month:
                return self.rolled(day, "preceding")
        return moved
