"""The records of a table by delta, as a calibration's `delta_quotes` and `conventions`."""

import re
import statistics
from collections.abc import Callable, Iterator, Mapping
from datetime import date
from typing import Any, NamedTuple

from requote.engine.spec.base import shown
from requote.engine.spec.errors import invalid
from requote.engine.spec.times import written
from requote.service.documents.chains.conventions import Conventions
from requote.service.documents.chains.delta_columns import LABEL_FIELDS
from requote.service.documents.chains.delta_labels import DeltaLabel, delta_label
from requote.service.documents.chains.layouts import ChainTable, Record
from requote.service.documents.tables.cells import Cell, Numbers, percent

_SPREADS = ("risk_reversal", "butterfly")
_MOST_FRACTION, _LEAST_PERCENTAGE = 0.5, 3.0
"""Between these, the largest volatility may be a coin's as a fraction, or a pegged currency's in percent."""
_WIDEST_RANGE = 50.0
"""If one volatility is so many times another, they are in different units."""
_OUTRIGHT = 0.9
"""If every butterfly is this share of its `atm` or more, they are no differences from it."""


class _Entry(NamedTuple):
    """One cell of quotes, with what it is."""

    label: DeltaLabel
    cell: Cell
    record: Record


def bid_and_ask(cell: Cell) -> list[Cell]:
    """The halves of `9.05/9.25`, or else the one figure. Accountants' brackets become a minus sign."""
    halves = cell.text.split("/") if cell.text.count("/") == 1 else [cell.text]
    texts = [re.sub(r"^\((.*)\)$", r"-\1", half.strip()) for half in halves]
    return [Cell(text.removesuffix("%") + "%" * cell.text.endswith("%") or cell.text, cell.place) for text in texts]


class DeltaReader:
    """Building one asks for any conventions that the table needs and lacks."""

    def __init__(self, table: ChainTable, records: list[Record], given: Mapping[str, Cell], numbers: Numbers) -> None:
        self._numbers = numbers
        entries = [_Entry(_label(record), record["quote"], record) for record in records if "quote" in record]
        if not entries:
            raise invalid("", "No row has a volatility.")
        _check_currencies(entries, given.get("name"))
        self._conventions = Conventions(given, table.title, _told(table, entries))
        self._entries = self._with_kinds(entries)
        self.in_percent = self._in_percent(any("%" in cell.text for cell in table.header if delta_label(cell.text)))
        """Whether the figures that have no sign of their own are percentages."""

    def read(self, expiry_of: Callable[[Record, str], date | float]) -> tuple[dict[str, Any], list[str]]:
        """The request's fields, and what the file calls each smile."""
        smiles: dict[date | float, list[_Entry]] = {}
        for entry in self._entries:
            smiles.setdefault(expiry_of(entry.record, entry.cell.place), []).append(entry)
        places = [_place(entries[0].record, expiry) for expiry, entries in smiles.items()]
        quotes = [
            {"expiry": written(expiry), **self._smile(entries, place)}
            for (expiry, entries), place in zip(smiles.items(), places, strict=True)
        ]
        outright = [wing["butterfly"] >= _OUTRIGHT * each["atm"] for each in quotes for wing in each.get("wings", [])]
        if outright and all(outright):
            raise invalid(
                "", "Its butterflies are as large as its ATM. Give each as its excess over that, in its unit."
            )
        return {"delta_quotes": quotes, "conventions": self._conventions.terms()}, places

    def _with_kinds(self, entries: list[_Entry]) -> list[_Entry]:
        """Say what each delta that has no word beside it is of."""
        kinds = {entry.label.kind for entry in entries}
        bare = {entry.label.delta or 0.0 for entry in entries if not entry.label.kind}
        middle = bare == {0.5} and len(kinds) > 1 and "atm" not in kinds  # `50D` among calls and puts is the money.
        unsigned = bool(bare) and not middle and min(bare) > 0
        needs = {"atm": middle or "atm" in kinds, "butterfly": "butterfly" in kinds, "deltas_of": unsigned}
        self._conventions.require(["delta", "premium_adjusted", *filter(needs.get, needs)])
        puts = unsigned and self._conventions.chosen["deltas_of"] == "puts"

        def kind_of(label: DeltaLabel) -> str:
            return label.kind or ("atm" if middle else "put" if puts or (label.delta or 0.0) < 0 else "call")

        return [entry._replace(label=entry.label._replace(kind=kind_of(entry.label))) for entry in entries]

    def _in_percent(self, headed_so: bool) -> bool:
        figures = [
            (abs(self._numbers.read(half)), entry.label.kind in _SPREADS, half)
            for entry in self._entries
            for half in bid_and_ask(entry.cell)
        ]
        bare = [(size, spread, cell) for size, spread, cell in figures if size and not cell.text.endswith("%")]
        levels = sorted((size, cell) for size, spread, cell in bare if not spread)
        if levels and levels[-1][0] > _WIDEST_RANGE * levels[0][0]:
            high = levels[-1][1]
            raise levels[0][1].refusal(f"is in another unit than {shown(high.text)} on {high.place}. Use one for all.")
        if unit := self._conventions.chosen.get("volatilities_in"):
            return unit == "percent"
        if not bare:
            return False
        if levels:
            largest, cell = levels[-1]
            if largest >= (_MOST_FRACTION if headed_so else _LEAST_PERCENTAGE):
                return True
            if largest < _MOST_FRACTION and not headed_so:
                return False
        else:  # Only the risk reversals and butterflies lack a sign, and they can't pass the volatilities.
            largest, _, cell = max(bare)
            if largest > max((size for size, spread, _ in figures if not spread), default=0.0):
                return True
        raise cell.refusal("may be a percentage or a fraction. Give --volatilities-in percent or fraction.")

    def _smile(self, entries: list[_Entry], place: str) -> dict[str, Any]:
        groups: dict[tuple[str, float], list[_Entry]] = {}
        for entry in entries:
            size = 0.0 if entry.label.kind == "atm" else abs(entry.label.delta or 0.0)
            groups.setdefault((entry.label.kind, size), []).append(entry)
        mids = {key: self._mid(groups[key]) for key in sorted(groups)}
        smile: dict[str, Any] = {"atm": mids["atm", 0.0]} if ("atm", 0.0) in mids else {}
        for delta in sorted({size for kind, size in mids if kind in _SPREADS}, reverse=True):
            for kind, size in ("atm", 0.0), ("risk_reversal", delta), ("butterfly", delta):
                if (kind, size) not in mids:
                    lacking = f"{100 * size:g}-delta {kind.replace('_', ' ')}" if size else "volatility at the money"
                    raise invalid(place, f"It has no {lacking}. A wing needs ATM, a risk reversal and a butterfly.")
            smile.setdefault("wings", []).append({"delta": delta} | {kind: mids[kind, delta] for kind in _SPREADS})
        for (kind, size), volatility in mids.items():
            if kind in ("call", "put"):
                point = {"delta": size if kind == "call" else -size, "volatility": volatility}
                smile.setdefault("points", []).append(point)
        return smile

    def _mid(self, entries: list[_Entry]) -> float:
        """Of the cells of one quote: its mid if it has one, and else the mean of its bid and its ask."""
        sides: dict[str, tuple[float, Cell]] = {}
        for label, cell, _ in entries:
            halves = bid_and_ask(cell)
            if len(halves) > 1 and re.fullmatch(rf".*[.,]\d{{{len(halves[1].text)}}}", halves[0].text):
                raise cell.refusal("may give only the last digits of its ask. Write both in full.")
            for side, half in zip(("bid", "ask") if len(halves) > 1 else [label.side or "mid"], halves, strict=True):
                value = self._numbers.read(half)
                value = percent(value) if self.in_percent and not half.text.endswith("%") else value
                first, other = sides.setdefault(side, (value, half))
                if value != first:
                    found = f"is a second quote of what {shown(other.text)} on {other.place} is."
                    raise half.refusal(f"{found} Keep the quotes of one asset at one time.")
        if "mid" in sides:
            return sides["mid"][0]
        if len(sides) < 2:
            raise entries[0].cell.refusal(f"is the {next(iter(sides))} of a quote that has no other side, and no mid.")
        if sides["bid"][0] > sides["ask"][0] and entries[0].label.kind not in _SPREADS:
            raise sides["bid"][1].refusal("is a bid above its ask.")
        return float(f"{statistics.fmean(value for value, _ in sides.values()):.12g}")


def _label(record: Record) -> DeltaLabel:
    text = " ".join(record[field].text for field in (*LABEL_FIELDS, "heading") if field in record)
    if not ((label := delta_label(text)) and label.whole):
        cause = "does not name a quote by delta, as ATM, 25D RR, 25D BF, 10D Put and 10D Call do."
        raise Cell(text, record["quote"].place).refusal(cause)
    return label


def _told(table: ChainTable, entries: list[_Entry]) -> Iterator[tuple[str, str]]:
    """What the labels say of the conventions, and a heading such as `Put delta` of the deltas under it."""
    yield from (each for entry in entries for each in entry.label.conventions)
    if (column := table.column("delta")) is not None:
        heading = table.header[column].text.lower()
        yield from (("deltas_of", f"{side}s") for side in ("call", "put") if side in heading)


def _check_currencies(entries: list[_Entry], name: Cell | None) -> None:
    """A call on a pair's second currency is a put on the pair, so its smile would be read back to front."""
    for label, cell, record in entries:
        pair = name or record.get("name")
        if label.currency and label.kind != "atm" and not (pair and pair.text.upper().startswith(label.currency)):
            raise invalid(
                cell.place,
                f"Its options are on {shown(label.currency)}. If the spot is the price of that currency, give a --name "
                "that starts with it. If not, label them as options on the pair's first currency.",
            )


def _place(record: Record, expiry: date | float) -> str:
    return f"expiry {shown(record['expiry'].text if 'expiry' in record else written(expiry))}"
