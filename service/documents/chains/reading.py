"""From a chain's file, and what the caller adds to it, to a calibration's request."""

import re
import statistics
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from engine.spec.errors import invalid
from engine.spec.times import written
from service.documents.chains.cells import Cell, Dates, Numbers, percent
from service.documents.chains.layouts import Record, find_table

FORMS = {"bid-ask": ("bid", "ask"), "price": ("price",), "volatility": ("volatility",)}
"""What a quote may be made of, the most telling first."""

_NUMERIC = ("years", "days", "strike", "moneyness", "bid", "ask", "price", "volatility", "spot", "rate")
_OPTIONS = {"c": "call", "call": "call", "calls": "call", "p": "put", "put": "put", "puts": "put"}
_SYMBOL = re.compile(r"([A-Z]+)\d? *(\d{6})([CP])\d{8}")
"""The Options Clearing Corporation's: root, expiry, side and strike."""
_MORNING_ROOTS, _OPENING = {"SPX", "NDX", "RUT", "DJX"}, time(9, 30, tzinfo=ZoneInfo("America/New_York"))
"""These settle at the opening, and their weeklies of the same date at the close."""
_TITLES = {"spot": r"(?:last|spot)\s*:\s*(.+)", "as_of": r"(?:date|as.of)\s*:\s*(.+?)(?: at .*)?"}
_PERCENTAGES = 3.0
"""Volatilities whose median is above this are in percent."""
_MOST_VOLATILITY = 5.0
_FEW_BIDS = 0.1
"""Once a market has closed, some sources show no bids. With fewer than this share, last prices are used."""

Given = dict[str, Cell]
"""`spot`, `as_of`, `rate`, `dividend_yield` or `expiry`, as the caller typed it. It overrides the file's."""


@dataclass
class ChainFile:
    """A request without its model, each quote's place in the file, and what the caller should know of the reading."""

    request: dict[str, Any]
    places: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def read_chain(data: bytes, given: Given, form: str | None = None, day_first: bool | None = None) -> ChainFile:
    """Raises `InvalidRequest`, naming the line or the flag."""
    return _Reader(data, given, day_first).read(form)


class _Reader:
    def __init__(self, data: bytes, given: Given, day_first: bool | None) -> None:
        table = find_table(data)
        self._given, self._records, self._notes = given, [_with_symbol(each) for each in table.records], list[str]()
        self._title = {
            name: Cell(match[1], row[0].place)
            for row in table.title
            for cell, following in zip(row, [*row[1:], Cell("", "")], strict=True)
            for name, pattern in _TITLES.items()
            # An American date has a comma before its year, and is not always quoted.
            for text in [f"{cell.text} {following.text}" if re.match(r"\d{4} at ", following.text) else cell.text]
            if (match := re.fullmatch(pattern, text, re.IGNORECASE))
        }
        self._numbers = Numbers(self._cells(*_NUMERIC, "expiry"))
        self._dates = Dates([*self._cells("expiry", "as_of"), *self._title.values()], day_first)
        self._as_of = self._read_as_of()
        self._spot = self._read_spot()
        self._expiries: dict[tuple[str, str], date | float] = {}

    def read(self, form: str | None) -> ChainFile:
        names = FORMS[form or self._best_form()]
        records = [record for record in self._records if names[-1] in record]
        if not records:
            raise invalid("", f"No row has a value for {names[-1]}.")
        if empty := len(self._records) - len(records):
            self._notes.append(f"{empty:,} options have no {names[-1]}, and were left out.")
        quotes = [self._quote(record, names) for record in records]
        _separate_mornings(quotes, records)
        places = [record[names[-1]].place for record in records]
        if names == ("volatility",):
            quotes, places = self._as_fractions(quotes, records)
        asset: dict[str, Any] = {"spot": self._spot}
        if "dividend_yield" in self._given:
            asset["dividend_yield"] = self._curve(self._given["dividend_yield"])
        market: dict[str, Any] = {"rate": self._rate(records), "assets": [asset]}
        market |= {"as_of": written(self._as_of)} if self._as_of else {}
        return ChainFile({"market": market, "quotes": quotes}, places, self._notes)

    def _cells(self, *names: str) -> Iterable[Cell]:
        return (record[name] for record in self._records for name in names if name in record)

    def _read_as_of(self) -> date | None:
        if cell := self._given.get("as_of") or self._title.get("as_of"):
            return self._dates.read(cell)
        days = {self._dates.read(cell): cell for cell in self._cells("as_of")}
        if len(days) > 1:
            raise list(days.values())[1].refusal("is a second date of quotation. Keep one, or head expiries `expiry`.")
        return next(iter(days), None)

    def _read_spot(self) -> float:
        if cell := self._given.get("spot") or self._title.get("spot"):
            return Numbers([cell]).read(cell)
        if spots := [self._numbers.read(cell) for cell in self._cells("spot")]:
            return statistics.median(spots)
        raise invalid("--spot", "The file has no spot. Give the asset's price at the time of the quotes.")

    def _best_form(self) -> str:
        def share(name: str) -> float:
            return sum(self._numbers.read(cell) > 0 for cell in self._cells(name)) / len(self._records)

        sided = any(self._cells("option"))
        if sided and share("bid") >= _FEW_BIDS and share("ask"):
            return "bid-ask"
        if sided and share("price"):
            if any(self._cells("bid")):
                self._notes.append("Few options have a bid, so prices were used. Last prices may be stale.")
            return "price"
        return "volatility" if share("volatility") else "bid-ask" if any(self._cells("ask")) else "price"

    def _quote(self, record: Record, names: tuple[str, ...]) -> dict[str, Any]:
        place = record[names[-1]].place
        quote = {"expiry": written(self._expiry(record, place)), "strike": self._strike(record, place)}
        if cell := record.get("option"):
            if cell.text.lower() not in _OPTIONS:
                raise cell.refusal("is neither call nor put.")
            quote["option"] = _OPTIONS[cell.text.lower()]
        elif "volatility" not in names:
            raise invalid(place, "A price needs a column `option` that says call or put.")
        for name in names:
            if name in record and name != "volatility" and "%" in record[name].text:
                raise record[name].refusal("is a percentage. Prices are in currency.")
        return quote | {name: self._numbers.read(record[name]) if name in record else 0.0 for name in names}

    def _strike(self, record: Record, place: str) -> float:
        if not (cell := record.get("strike") or record.get("moneyness")):
            raise invalid(place, "It has no strike.")
        if cell.text.lower() == "atm":
            return self._spot
        relative = "strike" not in record or cell.text.endswith("%")
        return self._numbers.read(cell) * (self._spot if relative else 1)

    def _expiry(self, record: Record, place: str) -> date | float:
        name = next((name for name in ("expiry", "days", "years") if name in record), "expiry")
        if not (cell := record.get(name) or self._given.get("expiry")):
            raise invalid(place, "It has no expiry. Add a column `expiry`, or give --expiry for a table of one.")
        if (name, cell.text) not in self._expiries:
            found = self._numbers.read(cell) / 365 if name == "days" else None
            self._expiries[name, cell.text] = self._time(cell, self._numbers, found)
        return self._expiries[name, cell.text]

    def _time(self, cell: Cell, numbers: Numbers, years: float | None = None) -> date | float:
        """A request has dates or numbers of years, not both."""
        found = self._dates.expiry(cell, numbers, self._as_of) if years is None else years
        if self._as_of is None and isinstance(found, date):
            raise invalid("--as-of", "The expiries are dates, and the file has none for its quotes. Give that date.")
        if self._as_of is None or isinstance(found, date):
            return found
        if abs(found) > 100:
            raise cell.refusal("is more than 100 years away.")
        later = timedelta(seconds=round(found * 365 * 86_400))
        if isinstance(self._as_of, datetime) or not later.seconds:
            return self._as_of + later
        return datetime.combine(self._as_of + timedelta(days=1), time(), UTC) + later

    def _as_fractions(self, quotes: list[dict[str, Any]], records: list[Record]) -> tuple[list[Any], list[str]]:
        cells = [record["volatility"] for record in records]
        bare = [quote for quote, cell in zip(quotes, cells, strict=True) if not cell.text.endswith("%")]
        if bare and statistics.median(quote["volatility"] for quote in bare) > _PERCENTAGES:
            self._notes.append("The volatilities were read as percentages: 20 is 20%.")
            for quote in bare:
                quote["volatility"] = percent(quote["volatility"])
        wild = {at: cells[at].place for at, quote in enumerate(quotes) if quote["volatility"] >= _MOST_VOLATILITY}
        if wild:
            self._notes.append(f"{len(wild):,} volatilities of 500% or more were left out, from {wild[min(wild)]}.")
        kept = [at for at in range(len(quotes)) if at not in wild]
        return [quotes[at] for at in kept], [cells[at].place for at in kept]

    def _rate(self, records: list[Record]) -> float | list[dict[str, Any]]:
        if "rate" in self._given:
            return self._curve(self._given["rate"])
        rates: dict[date | float, float] = {}
        for record in records:
            if cell := record.get("rate"):
                rate = self._numbers.read(cell)
                if rates.setdefault(self._expiry(record, cell.place), rate) != rate:
                    raise cell.refusal("is a second rate for its expiry. Keep one, or give --rate.")
        if not rates:
            raise invalid("--rate", "The file has no interest rate. Give one, such as 4%, or a curve: 1Y=4%,5Y=3.5%.")
        return _pillars(rates)

    def _curve(self, cell: Cell) -> float | list[dict[str, Any]]:
        """One rate, or pillars such as 1Y=4%,5Y=3.5%."""
        if "=" not in cell.text:
            return Numbers([cell]).read(cell)
        pairs = [[Cell(half.strip(), cell.place) for half in pair.partition("=")[::2]] for pair in cell.text.split(",")]
        numbers = Numbers([])
        return _pillars({self._time(when, numbers): numbers.read(rate) for when, rate in pairs})


def _pillars(rates: dict[date | float, float]) -> list[dict[str, Any]]:
    def order(when: date | float) -> float:
        if isinstance(when, date) and not isinstance(when, datetime):
            when = datetime.combine(when + timedelta(days=1), time(), UTC)
        return when.timestamp() if isinstance(when, datetime) else when

    return [{"time": written(when), "value": rates[when]} for when in sorted(rates, key=order)]


def _with_symbol(record: Record) -> Record:
    """A contract's symbol supplies the expiry and the side, where no column does."""
    if not ((cell := record.get("symbol")) and (match := _SYMBOL.fullmatch(cell.text.upper()))):
        return record
    texts = {"root": match[1], "expiry": f"20{match[2]}", "option": match[3]}
    return {name: Cell(text, cell.place) for name, text in texts.items()} | record


def _separate_mornings(quotes: list[dict[str, Any]], records: list[Record]) -> None:
    """Where an index has two series on one date, they are two expiries."""
    mornings = ["root" in record and record["root"].text in _MORNING_ROOTS for record in records]
    evenings = {quote["expiry"] for quote, morning in zip(quotes, mornings, strict=True) if not morning}
    for quote, morning in zip(quotes, mornings, strict=True):
        if morning and quote["expiry"] in evenings and isinstance(quote["expiry"], str):
            quote["expiry"] = written(datetime.combine(date.fromisoformat(quote["expiry"][:10]), _OPENING))
