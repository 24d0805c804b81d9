"""The histories of a book's volatilities, rates and FX spots: which series are theirs, in what units, and the moves."""

import math
import statistics
from collections import Counter
from collections.abc import Container, Mapping
from datetime import date
from itertools import pairwise
from typing import Any, NamedTuple

from requote.engine.spec.base import shown
from requote.engine.spec.errors import invalid
from requote.service.documents.closes.exposure import Exposure
from requote.service.documents.closes.factors import Factor, FactorNames
from requote.service.documents.closes.layouts import Series
from requote.service.documents.tables.cells import listed, percent

_MOST = {"volatility": 5.0, "rate": 1.0}
"""No market has such a fraction, so a series that is above it is in percent."""
_LIKE_THE_BOOKS = 3.0
"""A series that ends within this factor of the book's own value is in the same units."""
_MOST_USUAL_RATE_MOVE = 0.003
"""A rate that moves by more than this on one day in ten is no fraction."""
_LATEST = 20
"""So many of a series' last values are compared with the book's."""
_VOLUME = 1000.0
"""`Vol` also heads the number of shares traded, which is larger than this."""
_NEAR_SPOT, _FAR_FROM_SPOT = 0.1, math.log(2)
"""Logs of a pair's last value over the book's spot. Between the two, it is doubted if its inverse is much nearer."""


class History(NamedTuple):
    """One series."""

    name: str
    """That of the book's factor, by which flags speak of it."""
    factor: Factor
    values: dict[date, float]
    """In order of date. They are fractions, or for FX as the book's `spot` is."""


class Histories:
    """`headings` is `--columns`, in which it finds the factors. Their series are read before `take` is called."""

    def __init__(self, exposure: Exposure, headings: Mapping[str, str]) -> None:
        self._exposure, self._names = exposure, FactorNames(exposure.factors, headings)
        found = {what: self._names.find(what) for what in headings if what not in exposure.assets}
        self._stated = {factor: headings[what] for what, factor in found.items() if factor}
        self._settled = {self._whole(each) for each in self._stated}
        self.other_headings = {what: heading for what, heading in headings.items() if not found.get(what)}
        """The rest of `--columns`."""
        self._assets = {headings.get(name, name): name for name in exposure.assets}
        self.labels = [each for each in dict.fromkeys(self._stated.values()) if each and each not in self._assets]
        """The headings that it names for them. One may serve several, or be an asset's too."""
        self._found: dict[str, Factor] = {}
        self._families: dict[Factor, list[Factor]] = {}
        """The series of each of the book's factors that has some, by rising tenor."""
        self._notes: list[str] = []
        self._held: Counter[str] = Counter()

    def recognise(self, heading: str) -> str | None:
        """The name of the series that a table calls so, unless `--columns` has settled that factor."""
        factor = self._names.find(heading)
        if not factor or self._whole(factor) in self._settled:
            return None
        self._found[str(factor)] = factor
        return str(factor)

    def take(
        self, read: Mapping[str, Series], in_percent: Mapping[str, bool], genuine: Container[str]
    ) -> list[History]:
        """The last two have what the caller says: some factors' units, and those that are right as they stand."""
        if lacking := [label for label in self.labels if label not in read]:
            raise invalid("--columns", f"No table has values under {listed(lacking)}.")
        sources = {factor: read[name] for name, factor in self._found.items() if name in read}
        for factor, series in list(sources.items()):
            if factor.kind == "volatility" and statistics.median(series.closes.values()) > _VOLUME:
                self._notes.append(f"What is headed as {factor} was passed over, as it looks like a volume.")
                del sources[factor]
        sources |= {factor: read[self._assets.get(text, text)] for factor, text in self._stated.items() if text}
        for factor in sorted(sources, key=lambda each: each.days):
            self._families.setdefault(self._whole(factor), []).append(factor)
        histories = []
        for whole, family in self._families.items():
            if twins := [(one, other) for one, other in pairwise(family) if one.days in (0, other.days)]:
                advice = f"Keep one, or name it with --columns {twins[0][0]}=HEADING."
                raise invalid("", f"There are series of both {twins[0][0]} and {twins[0][1]}. {advice}")
            for factor in family:
                values = dict(sorted(sources[factor].closes.items()))
                _check_sign(factor, values)
                if factor.kind == "fx":
                    values = values if factor == whole else {day: 1 / value for day, value in values.items()}
                    if str(whole) not in genuine:
                        self._check_direction(factor, whole, values[max(values)])
                elif not sources[factor].signed and self._in_percent(whole, family, sources, in_percent):
                    values = {day: percent(value) for day, value in values.items()}
                histories.append(History(str(whole), factor, values))
        return histories

    def scenario(self, before: Mapping[str | Factor, float], after: Mapping[str | Factor, float]) -> dict[str, Any]:
        """The fields for the move between two days' values."""
        fields: dict[str, Any] = {}
        for whole, family in self._families.items():
            moves = {each.days: after[each] - before[each] for each in family}
            if whole.kind == "fx":
                fields.setdefault("fx", {})[whole.owner] = moves[0] / before[family[0]]
            elif whole.kind == "volatility":
                spot_ratio = after[whole.owner] / before[whole.owner]
                shift, is_held = self._exposure.volatility_shift(whole.owner, moves, spot_ratio)
                fields.setdefault("volatility", {})[whole.owner] = shift
                self._held[whole.owner] += is_held
            elif whole.owner:
                fields.setdefault("rate", {})[whole.owner] = self._exposure.rate_shift(moves)
            else:
                fields["rate"] = self._exposure.rate_shift(moves)
        return fields

    def notes(self) -> list[str]:
        """What was used and what was not, once the scenarios are made."""
        moved = [str(each) for family in self._families.values() for each in family]
        notes = [f"Moved: {listed([*self._exposure.assets, *moved], 30)}."]
        if still := [str(each) for each in self._exposure.factors if each not in self._families]:
            notes.append(f"Left unmoved, for want of a history: {listed(still, 30)}.")
        for name, count in (+self._held).items():
            notes.append(
                f"In {count:,} of the scenarios the volatility of {shown(name)} falls by less than its history's, "
                "which would leave next to none, or a total variance that falls with time."
            )
        return [*self._notes, *notes]

    def _whole(self, factor: Factor) -> Factor:
        """The book's own factor that this is a tenor of, or the inverse of."""
        return factor.inverse if factor.per and factor not in self._exposure.factors else factor._replace(tenor="")

    def _check_direction(self, factor: Factor, whole: Factor, latest: float) -> None:
        """A pair's name says which way round it is, and the book's own spot must bear that out."""
        spot = self._exposure.level(whole) or latest
        miss, miss_if_inverse = abs(math.log(latest / spot)), abs(math.log(latest * spot))
        if miss > _FAR_FROM_SPOT or miss > max(4 * miss_if_inverse, _NEAR_SPOT):
            raise invalid(
                "",
                f"By {factor}, one {whole.owner} ends at {latest:g} {whole.per}, and the book has {spot:g}. If it is "
                f"quoted the other way round, give --columns {factor.inverse}=ITS_HEADING; if not, --genuine {whole}.",
            )

    def _in_percent(
        self, whole: Factor, family: list[Factor], sources: Mapping[Factor, Series], ruled: Mapping[str, bool]
    ) -> bool:
        """The tenors of one factor that have no percent signs are judged together."""
        if str(whole) in ruled:
            return ruled[str(whole)]
        tenors = [[value for _, value in sorted(sources[f].closes.items())] for f in family if not sources[f].signed]
        latest = statistics.median(abs(value) for values in tenors for value in values[-_LATEST:])
        usual = max(statistics.median(map(abs, values)) for values in tenors)
        steps = [abs(after - before) for values in tenors for before, after in pairwise(values) if after != before]
        own, most = abs(self._exposure.level(whole)), _MOST[whole.kind]

        def is_like_the_books(value: float) -> bool:
            return own / _LIKE_THE_BOOKS < value < own * _LIKE_THE_BOOKS

        if most <= max(latest, usual) < 100 * most or is_like_the_books(latest / 100):
            return True
        # A policy rate moves by large steps too, but on few days.
        leaps = sum(step > _MOST_USUAL_RATE_MOVE for step in steps) if whole.kind == "rate" else 0
        if not steps or (is_like_the_books(latest) and 10 * leaps < sum(map(len, tenors))):
            return False
        raise invalid(
            "",
            f"{whole} ends near {latest:g}, and the book has {self._exposure.level(whole):g}, which does not tell "
            f"whether it is in percent. Give --percent {whole} or --fraction {whole}.",
        )


def _check_sign(factor: Factor, values: Mapping[date, float]) -> None:
    for day, value in values.items():
        if value <= 0 and factor.kind != "rate":
            raise invalid("", f"{factor} is {value:g} on {day}. The table holds levels, not moves; leave a gap empty.")
