"""Exchanges' business days, from the `holidays` package, and time zones. Both are loaded when first asked for."""

import difflib
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache, lru_cache
from importlib.resources import files
from typing import TYPE_CHECKING, Literal, TypeVar
from zoneinfo import ZoneInfo

from requote.engine.spec.base import shown
from requote.engine.spec.exchanges import ALIASES, CLOSURES, FIRST_YEARS, LAST_YEARS

if TYPE_CHECKING:
    from holidays import HolidayBase

Roll = Literal["following", "modified_following", "preceding"]
Day = TypeVar("Day", bound=date)

DAY = timedelta(days=1)
_SATURDAY = 5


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
    """No code is suggested for an unknown one, since one that is spelt nearly alike is another country's."""
    name = code.strip().upper()
    if name not in ALIASES and name not in exchanges():
        known = "an exchange's code that is known, such as XNYS, XLON, XETR, XTKS or TARGET"
        raise ValueError(f"{shown(name)} is not {known}. For another exchange, send its holidays.")
    return ALIASES.get(name, name)


def known_zone(name: str) -> str:
    if name in zones():
        return name
    by_city = [each for each in sorted(zones()) if each.lower().endswith("/" + name.lower().replace(" ", "_"))]
    near = by_city or difflib.get_close_matches(name, zones(), n=1, cutoff=0.7)
    hint = f" Did you mean {near[0]}?" if near else ""
    raise ValueError(f"{shown(name)} is not an IANA time zone, such as America/New_York.{hint}")


class UncoveredYear(Exception):
    """A calendar lacks some or all of a year's holidays, which would pass for business days."""


def _own_code(exchange: "HolidayBase") -> str:
    """Euronext's markets are its subdivisions. Another exchange's subdivision is its region."""
    return str(exchange.subdiv if exchange.market == "ENX" and exchange.subdiv else exchange.market)


@lru_cache(maxsize=1024)
def _open_days(code: str, year: int) -> frozenset[int]:
    """As ordinals."""
    import holidays

    exchange = holidays.financial_holidays(code, years=year, expand=False)
    name = _own_code(exchange)
    first, last = FIRST_YEARS.get(name, exchange.start_year), LAST_YEARS.get(name, exchange.end_year)
    if not first <= year <= last:
        raise UncoveredYear(f"{code} covers {first} to {last}, and not {year}.")
    closed = {*exchange, *map(date.fromisoformat, CLOSURES.get(name, "").split())}
    days = map(date.fromordinal, range(date(year, 1, 1).toordinal(), date(year + 1, 1, 1).toordinal()))
    # The package's own working days include the Saturdays on which a country's offices make up for a holiday.
    return frozenset(day.toordinal() for day in days if not (day in closed or exchange.is_weekend(day)))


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
