"""From a chain's file, and what the caller adds to it, to a calibration's request."""

import statistics
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import Any

from requote.engine.spec.calendars import zone_named
from requote.engine.spec.close import Close
from requote.engine.spec.errors import invalid
from requote.engine.spec.times import written
from requote.service.documents.chains import conventions
from requote.service.documents.chains.delta_columns import LABEL_FIELDS
from requote.service.documents.chains.delta_quotes import DeltaReader, bid_and_ask
from requote.service.documents.chains.headings import Headings
from requote.service.documents.chains.layouts import ChainTable, Record, find_table
from requote.service.documents.chains.selection import select
from requote.service.documents.chains.timing import Timing
from requote.service.documents.chains.titles import NEW_YORK, OPENING, quoted_at, read_title, without_hour
from requote.service.documents.tables import MAX_TABLE_BYTES
from requote.service.documents.tables.cells import Cell, DateReader, Numbers, listed, percent
from requote.service.documents.tables.sheets import sheets_of

FORMS = {"bid-ask": ("bid", "ask"), "price": ("price",), "volatility": ("volatility",)}
"""What a quote may be made of, the most telling first."""

_SPOTS = ("spot", "index", "underlying")
_NUMERIC = (*_SPOTS, "years", "days", "strike", "moneyness", "bid", "ask", "price", "volatility", "forward", "rate")
_ALWAYS_USED = ("expiry", "strike", "option", "symbol", "root", "name", "as_of", "exercise")
_OPTIONS = dict.fromkeys(("c", "ce", "ca", "call", "calls"), "call") | dict.fromkeys(
    ("p", "pe", "pa", "put", "puts"), "put"
)
_NO_OPTIONS = ("xx", "fut", "future", "futures")
_STYLES = {"a": "american", "american": "american", "e": "european", "european": "european"}
_CLOSES = {"us": Close(time="16:00", time_zone=NEW_YORK), "deribit": Close(time="08:00", time_zone="UTC")}
_MORNING_ROOTS = {"SPX", "NDX", "RUT", "DJX"}
"""These settle at the opening, and their weeklies at the close."""
_PERCENTAGES = 3.0
"""Volatilities, or strikes over the spot, whose median is above this are in percent."""
_READ_AS_PERCENTAGES = "The volatilities were read as percentages: 20 is 20%."
_MOST_VOLATILITY, _HIGH_RATE = 5.0, 0.1
_FEW_BIDS = 0.1
"""Once a market has closed, some sources show no bids. With fewer than this share, last prices are used."""
_TICKING = 0.02
"""The forwards of one expiry may differ by this share."""
_MOST_REPEATED = 0.25
"""If more than this share of the options have a second, different quote, the table holds more than one chain."""

Given = dict[str, Cell]
"""`spot`, `as_of`, `rate`, `dividend_yield`, `dividends`, `expiry`, `name`, or one of `conventions.NAMES`, as typed.
It overrides the file's."""


@dataclass
class ChainFile:
    """A request without its model, each quote's place in the file, and what the caller should know of the reading."""

    request: dict[str, Any]
    places: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def read_chain(
    data: bytes,
    given: Given,
    form: str | None = None,
    day_first: bool | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    most_bytes: int = MAX_TABLE_BYTES,
) -> ChainFile:
    """Raises `InvalidRequest`, naming the line or the flag. `columns` has the headings of some fields."""
    table = find_table(sheets_of(data, sheet, most_bytes), Headings(columns or {}))
    if not table.by_delta and (needless := [given[name] for name in conventions.NAMES if name in given]):
        raise invalid(needless[0].place, "It is for a table by delta, and this one was read as being by strike.")
    reader = _Reader(table, given, day_first)
    return reader.read_deltas() if table.by_delta else reader.read(form)


class _Reader:
    def __init__(self, table: ChainTable, given: Given, day_first: bool | None) -> None:
        self._table, self._given, self._title = table, given, read_title(table.title)
        self._name = given["name"].text if "name" in given else None
        records, self._notes = select(table, self._name, given.get("as_of"), day_first)
        self._records = [record for record in records if self._is_option(record)]
        if not self._records:
            raise invalid("", "Its table has no options.")
        self._used = set(_ALWAYS_USED)
        mornings = any(cell.text in _MORNING_ROOTS for cell in self._cells("root"))
        self._venue = next((cell.text for cell in self._cells("venue")), "us" if mornings else "")
        by_delta = (half for cell in self._cells("quote") for half in bid_and_ask(cell))
        self._numbers = Numbers([*self._cells(*_NUMERIC, "dividend_yield", "expiry"), *by_delta])
        dates = DateReader([*self._cells("expiry", "as_of"), *self._title.values()], day_first)
        self._timing = Timing(self._read_as_of(dates), _CLOSES.get(self._venue), dates)
        self._expiries: dict[tuple[str, str], date | float] = {}
        # Deribit's `underlying_price` is that of each expiry's future.
        self._forward = "underlying" if self._venue == "deribit" or any(self._cells("index")) else "forward"
        self._spot = self._read_spot()

    def read(self, form: str | None) -> ChainFile:
        names = FORMS[form or self._best_form()]
        records = [record for record in self._records if names[-1] in record]
        if not records:
            raise invalid("", f"No row has a value for {names[-1]}.")
        if empty := len(self._records) - len(records):
            self._notes.append(f"{empty:,} options have no {names[-1]}, and were left out.")
        quotes = [self._quote(record, names) for record in records]
        self._scale_strikes(quotes, records, names)
        market = self._market(records)
        unused = self._table.unused([*self._used, *names])
        _refuse_repeats(quotes, records, unused)
        places = [record[names[-1]].place for record in records]
        if names == ("volatility",):
            quotes, places = self._as_fractions(quotes, records)
        self._note_unused(unused)
        request: dict[str, Any] = {"market": market, "quotes": quotes}
        if len(styles := {_STYLES.get(cell.text.lower()) for cell in self._cells("exercise")} - {None}) == 1:
            request["exercise"] = styles.pop()
        if self._venue == "deribit" and "volatility" not in names and "_" not in next(iter(self._cells("root"))).text:
            request["prices_in"] = "asset"
        return ChainFile(request, places, self._notes)

    def read_deltas(self) -> ChainFile:
        reader = DeltaReader(self._table, self._records, self._given, self._numbers)
        fields, places = reader.read(self._expiry)
        if reader.in_percent:
            self._notes.append(_READ_AS_PERCENTAGES)
            self._refuse_low_rates()
        market = self._market(self._records)
        if not market["assets"][0].keys() & {"dividend_yield", "forwards"}:
            lack = "The file has no foreign rate and no forwards, and the strike of a delta depends on them."
            raise invalid("--dividend-yield", f"{lack} Give the asset's own rate or yield, such as 2%.")
        self._note_unused(self._table.unused([*self._used, *LABEL_FIELDS, "quote"]))
        return ChainFile({"market": market, **fields}, places, self._notes)

    def _refuse_low_rates(self) -> None:
        """Among percentages, a column of 0.25 is more likely the yen's rate in percent than a fraction."""
        columns = [list(self._cells(name)) for name in ("rate", "dividend_yield") if name not in self._given]
        sizes = [[(abs(self._numbers.read(cell)), cell) for cell in cells if "%" not in cell.text] for cells in columns]
        largest = sorted(max(column) for column in sizes if column and max(column)[0])
        if largest and largest[0][0] < 1 and largest[-1][0] >= _HIGH_RATE:
            raise largest[0][1].refusal("is a rate that may be a percentage or a fraction. Write it with a % sign.")

    def _note_unused(self, unused: list[str]) -> None:
        if unused:
            self._notes.append(f"These columns were not used: {listed(unused, 30)}. --columns can say what one holds.")

    def _cells(self, *names: str) -> Iterable[Cell]:
        return (record[name] for record in self._records for name in names if name in record)

    def _is_option(self, record: Record) -> bool:
        """An exchange's table may have its futures too."""
        if cell := record.get("option"):
            return cell.text.lower() not in _NO_OPTIONS
        sided = self._table.column("option") is not None or self._table.column("symbol") is not None
        return not sided or "strike" in record or "moneyness" in record

    def _read_as_of(self, dates: DateReader) -> date | None:
        if cell := self._given.get("as_of"):
            return dates.read(cell)
        if cell := self._title.get("as_of"):
            if not dates.can_read(without_hour(cell)):
                raise cell.refusal("is not a date that can be read. Give the day of the quotes with --as-of.")
            day = dates.read(without_hour(cell))
            if self._venue != "us" or isinstance(day, datetime):
                return day
            if (quoted := quoted_at(cell, day)).toordinal() != day.toordinal():
                self._notes.append(f"The market was shut when this was saved, so its quotes are those of {quoted}.")
            return quoted
        read = dates.moment if self._venue == "deribit" else dates.read
        times = [read(cell) for cell in {cell.text: cell for cell in self._cells("as_of")}.values()]
        return max(times, key=str, default=None)

    def _read_spot(self) -> float:
        if cell := self._given.get("spot") or self._title.get("spot"):
            return Numbers([cell]).read(cell)
        for name in _SPOTS:
            if name != self._forward and (spots := [self._numbers.read(cell) for cell in self._cells(name)]):
                self._used.add(name)
                return statistics.median(spots)
        if self._venue == "deribit" and (forwards := self._by_expiry(self._records, self._forward)):
            self._notes.append("The file has no index, so the spot is taken from its first future.")
            return float(self._timing.pillars(forwards)[0]["value"])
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
            raise invalid(place, "A price needs a column `option` that says call or put. --columns can name it.")
        for name in names:
            if name in record and name != "volatility" and "%" in record[name].text:
                raise record[name].refusal("is a percentage. Prices are in currency.")
        return quote | {name: self._numbers.read(record[name]) if name in record else 0.0 for name in names}

    def _strike(self, record: Record, place: str) -> float:
        if not (cell := record.get("strike") or record.get("moneyness")):
            raise invalid(place, "It has no strike.")
        if cell.text.lower() == "atm":
            return self._spot
        return self._numbers.read(cell) * (self._spot if cell.text.endswith("%") else 1)

    def _scale_strikes(self, quotes: list[dict[str, Any]], records: list[Record], names: tuple[str, ...]) -> None:
        """Those that are over the spot, with no sign to say so. A workbook holds a cell that shows 90% as 0.9."""
        cells = [record.get("strike") or record["moneyness"] for record in records]
        bare = [
            quote for quote, cell in zip(quotes, cells, strict=True) if not cell.text.lower().endswith(("%", "atm"))
        ]
        relative, strikes = "strike" not in records[0], [quote["strike"] for quote in bare]
        self._used |= {"moneyness"} if relative else set()
        fractions = "volatility" in names and bare and min(strikes) < 1 < max(strikes) < self._spot / _PERCENTAGES
        if bare and (relative or fractions):
            unit = 100 if statistics.median(strikes) > _PERCENTAGES else 1
            if not relative or unit > 1:
                self._notes.append(f"The strikes were read as shares of the spot: {unit} is at the money.")
            for quote in bare:
                quote["strike"] *= self._spot / unit

    def _expiry(self, record: Record, place: str) -> date | float:
        name = next((name for name in ("expiry", "days", "years") if name in record), "expiry")
        if not (cell := record.get(name) or self._given.get("expiry")):
            raise invalid(place, "It has no expiry. Give --expiry for a table of one, or its heading with --columns.")
        if (name, cell.text) not in self._expiries:
            self._used.add(name)
            years = self._numbers.read(cell) / 365 if name == "days" else None
            self._expiries[name, cell.text] = self._timing.time(cell, self._numbers, years)
        expiry = self._expiries[name, cell.text]
        if self._venue == "us" and type(expiry) is date and "root" in record and record["root"].text in _MORNING_ROOTS:
            return datetime.combine(expiry, OPENING, zone_named(NEW_YORK))
        return expiry

    def _as_fractions(self, quotes: list[dict[str, Any]], records: list[Record]) -> tuple[list[Any], list[str]]:
        cells = [record["volatility"] for record in records]
        bare = [quote for quote, cell in zip(quotes, cells, strict=True) if not cell.text.endswith("%")]
        if bare and statistics.median(quote["volatility"] for quote in bare) > _PERCENTAGES:
            self._notes.append(_READ_AS_PERCENTAGES)
            for quote in bare:
                quote["volatility"] = percent(quote["volatility"])
        wild = {at: cells[at].place for at, quote in enumerate(quotes) if quote["volatility"] >= _MOST_VOLATILITY}
        if wild:
            self._notes.append(f"{len(wild):,} volatilities of 500% or more were left out, from {wild[min(wild)]}.")
        kept = [at for at in range(len(quotes)) if at not in wild]
        return [quotes[at] for at in kept], [cells[at].place for at in kept]

    def _market(self, records: list[Record]) -> dict[str, Any]:
        if (rate := self._curve(records, "rate")) is None:
            raise invalid("--rate", "The file has no interest rate. Give one, such as 4%, or a curve: 1Y=4%,5Y=3.5%.")
        asset: dict[str, Any] = {"spot": self._spot} | ({"name": self._name} if self._name else {})
        if cell := self._given.get("dividends"):
            paid = self._timing.pillars(self._timing.pairs(cell))
            asset["dividends"] = [{"time": each["time"], "amount": each["value"]} for each in paid]
        told = "dividends" in self._given or "dividend_yield" in self._given
        if not told and (forwards := self._by_expiry(records, self._forward)):
            asset["forwards"] = self._timing.pillars(forwards)
        elif (not told or "dividend_yield" in self._given) and (
            found := self._curve(records, "dividend_yield")
        ) is not None:
            asset["dividend_yield"] = found
        return {"rate": rate, "assets": [asset], **self._timing.fields()}

    def _curve(self, records: list[Record], name: str) -> float | list[dict[str, Any]] | None:
        """As it was typed, or else from a column, or else from the title."""
        if name not in self._given and (rates := self._by_expiry(records, name)):
            if max(map(abs, rates.values())) >= 1:
                self._notes.append(f"The column of each {name} was read as percentages: 4 is 4%.")
                rates = {expiry: percent(rate) for expiry, rate in rates.items()}
            return self._timing.pillars(rates)
        if not (cell := self._given.get(name) or self._title.get(name)):
            return None
        return self._timing.pillars(self._timing.pairs(cell)) if "=" in cell.text else Numbers([cell]).read(cell)

    def _by_expiry(self, records: list[Record], name: str) -> dict[date | float, float]:
        """A column that has one value for each expiry. A forward may tick while a chain is saved."""
        found: dict[date | float, list[float]] = {}
        for record in records:
            if cell := record.get(name):
                values = found.setdefault(self._expiry(record, cell.place), [])
                values.append(self._numbers.read(cell))
                if abs(values[-1] - values[0]) > _TICKING * abs(values[0]) * (name == self._forward):
                    flag = "--rate" if name == "rate" else "--dividend-yield"
                    raise cell.refusal(f"is a second {name} for its expiry. Keep one, or give {flag}.")
        self._used |= {name} if found else set()
        return {expiry: statistics.median(values) for expiry, values in found.items()}


def _refuse_repeats(quotes: list[dict[str, Any]], records: list[Record], unused: list[str]) -> None:
    """Several days, hours or assets under a heading that is not known show as options with several quotes."""
    distinct = {
        ((quote["expiry"], quote["strike"], quote.get("option"), symbol), tuple(quote.values())): record
        for quote, record in zip(quotes, records, strict=True)
        for symbol in [record["symbol"].text if "symbol" in record else None]
    }
    counts = Counter(option for option, _ in distinct)
    repeated = [option for option, count in counts.items() if count > 1]
    if len(repeated) > max(_MOST_REPEATED * len(counts), 1):
        places = [
            next(iter(record.values())).place for (option, _), record in distinct.items() if option == repeated[0]
        ]
        advice = f" If one of {listed(unused)} tells them apart, give it in --columns as as_of, name or option."
        raise invalid(
            places[1],
            f"It quotes the option of {places[0]} again, differently, and {len(repeated):,} options are repeated so. "
            f"Keep the quotes of one asset at one time.{advice * bool(unused)}",
        )
