"""A book's scenarios, checked against its market, and the part of each that one line sees."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from requote.engine.books.lines import Line
from requote.engine.books.market import SharedMarket, is_possible
from requote.engine.books.quoting import Priced
from requote.engine.books.request import Scenario
from requote.engine.books.shifts import Bend, Stress, shifted_correlation
from requote.engine.cases.trade import Trade
from requote.engine.market.market import Curve
from requote.engine.market.reading import read_curve
from requote.engine.numerics.arrays import Grid, Indices, Row
from requote.engine.numerics.pauses import may_pause
from requote.engine.spec.base import shown
from requote.engine.spec.errors import invalid
from requote.engine.spec.results import Notice
from requote.engine.spec.times import SAME_TIME, Instant

_ROUNDING = 1e-12
_OF_ASSETS = ("spot", "volatility", "skew", "dividend_yield")
_ALL = -1
"""In the place of an asset or a currency."""


class _Curves(NamedTuple):
    """Some scenarios' curves, which have the same pillars."""

    scenarios: Indices
    pillars: Row
    values: Grid
    """(scenario, pillar)."""

    def at(self, time: float) -> Row:
        """Linear between the pillars."""
        places = np.arange(self.values.shape[1])
        place = np.interp(time, self.pillars, places) if self.pillars.size else 0.0
        found: Row = self.values @ np.maximum(1 - np.abs(places - place), 0.0)
        return found


class _Moves:
    """One field of all the scenarios, for each asset or currency that they name."""

    def __init__(self, scenarios: int) -> None:
        self._common = np.zeros(scenarios)
        self._own = defaultdict[int, dict[int, float]](dict)
        self._curves = defaultdict[int, dict[int, Curve]](dict)
        self._columns: dict[int, Row] = {}
        self._tables: dict[int, list[_Curves]] = {}

    def add(self, scenario: int, owner: int, by: float | Curve) -> None:
        if isinstance(by, Curve):
            self._curves[owner][scenario] = by
        elif owner == _ALL:
            self._common[scenario] = by
        else:
            self._own[owner][scenario] = by

    def numbers(self, owner: int) -> Row:
        """One for each scenario. It is 0 where that has a curve."""
        if owner not in self._own:
            return self._common
        if owner not in self._columns:
            self._columns[owner] = column = self._common.copy()
            column[list(self._own[owner])] = list(self._own[owner].values())
        return self._columns[owner]

    def curve(self, owner: int, scenario: int) -> Curve | None:
        return self._curves.get(owner, {}).get(scenario) or self._curves.get(_ALL, {}).get(scenario)

    def curves(self, owner: int) -> list[_Curves]:
        """Those of a history all have the same pillars, and so each line can read them at once."""
        if owner not in self._tables:
            alike = defaultdict[bytes, dict[int, Row]](dict)
            for scenario, curve in (self._curves.get(_ALL, {}) | self._curves.get(owner, {})).items():
                alike[curve.pillars.tobytes()][scenario] = curve.values
            self._tables[owner] = [
                _Curves(np.array(list(each)), np.frombuffer(pillars), np.array(list(each.values())))
                for pillars, each in alike.items()
            ]
        return self._tables[owner]

    def summary(self, owner: int, of_curves: Callable[[_Curves], Row | float]) -> Row:
        """The `numbers`, with this in the place of each curve."""
        numbers = self.numbers(owner).copy()
        for curves in self.curves(owner):
            numbers[curves.scenarios] = of_curves(curves)
        return numbers


class Scenarios:
    """Raises `InvalidRequest` for one that leaves no market for some line."""

    def __init__(self, scenarios: Sequence[Scenario], market: SharedMarket, lines: Sequence[Line]) -> None:
        self._market, self._later, self.warnings = market, list[Instant | None](), list[Notice]()
        self._moves = {kind: _Moves(len(scenarios)) for kind in (*_OF_ASSETS, "rate", "fx")}
        self._times = np.zeros(len(scenarios))
        held = sorted({asset for line in lines for asset in line.assets})
        for index, scenario in enumerate(scenarios):
            may_pause()
            self._read(index, scenario, held)
        self._timed = self._times > market.clock.now
        self._correlations = np.array([scenario.correlation for scenario in scenarios])
        for asset in held if scenarios else ():
            self._check_volatility(asset)
        if self._correlations.any():
            self._check_correlations(lines)

    def __len__(self) -> int:
        return len(self._later)

    def fx(self, currency: int) -> Row:
        """The relative move of its spot in each."""
        return self._moves["fx"].numbers(currency) * bool(currency)

    def touching(self, line: Line, among: Indices) -> Indices:
        """Those that change its price in its own currency."""
        moved = self._timed | ((self._correlations != 0) & (len(line.assets) > 1))
        for kind, owner in self._felt_by(line):
            moved |= self._moves[kind].summary(owner, lambda _: 1.0) != 0
        touching: Indices = among[moved[among]]
        return touching

    def is_timed(self, among: Indices) -> bool:
        return bool(self._timed[among].any())

    def pass_no_date(self, among: Indices, date: float) -> bool:
        """Whether they are all at one time, and that is today's or is before this one."""
        times = self._times[among]
        return bool(times.min() == times.max() and (times[0] < date - SAME_TIME or not self.is_timed(among)))

    def sizes(self, line: Line, trade: Trade) -> Iterator[tuple[str, int, Row]]:
        """For each kind of move that it feels and each of its assets: a number for each scenario.

        A curve has two, its values at the trade's end and how far those halfway differ.
        """
        end, middle = trade.market.now + trade.years, trade.market.now + trade.years / 2
        for kind, owner in self._felt_by(line):
            moves, asset = self._moves[kind], 0 if kind == "rate" else line.assets.index(owner)
            yield kind, asset, (at_end := moves.summary(owner, lambda curves: curves.at(end)))
            if moves.curves(owner):
                yield kind, asset, moves.summary(owner, lambda curves: curves.at(middle)) - at_end
        yield "correlation", 0, self._correlations * (len(line.assets) > 1)

    def stress(self, index: int, line: Line, trade: Trade) -> Stress:
        market, currencies = trade.market, self._market.currencies
        owners = {kind: dict(enumerate(line.assets)) for kind in _OF_ASSETS} | {"rate": {0: line.currency}}
        owners["quanto_rate"] = {
            asset: currencies.index(each.currency) for asset, each in market.quantos.items() if each.currency != ""
        }
        by, bends = {kind: np.zeros(max(market.assets, 1)) for kind in owners}, []
        for kind, each in owners.items():
            moves = self._moves[kind.removeprefix("quanto_")]
            for asset, owner in each.items():
                by[kind][asset] = moves.numbers(owner)[index]
                if curve := moves.curve(owner, index):
                    bends.append(Bend(kind, asset, tuple(curve.values), tuple(curve.pillars)))
        by["spot"][: market.assets] *= market.spots
        factors, skews, rate = trade.risk_factors, by.pop("skew"), by.pop("rate")
        move = factors.move(None, **by)
        move[factors.places["rate"][None]] = rate[0]
        correlation = float(self._correlations[index]) * (market.assets > 1)
        return Stress(
            move.tobytes(), tuple(bends), tuple(skews) if skews.any() else (), correlation, self._later[index]
        )

    def skew_notices(self, quotes: Mapping[Line, Priced]) -> Iterator[Notice]:
        skews = self._moves["skew"]
        missed = [
            line for line, each in quotes.items() if any(skews.numbers(line.assets[at]).any() for at in each.skewless)
        ]
        if missed:
            message = (
                f"{len(missed):,} of the trades take no skew, the first {shown(missed[0].data['id'])}. It needs "
                "a surface, or under black_scholes an implied volatility: that of an asset with no cash dividends."
            )
            yield Notice(code="skew_ignored", message=message)

    def region(self, index: int, line: Line) -> tuple[object, ...]:
        """Scenarios with the same one can mostly share an exercise policy, at a volatility of 20% and a rate of 5%."""
        steps = {"spot": 0.05, "volatility": 0.004, "skew": 0.01}
        coarse = [
            round(self._moves[kind].numbers(owner)[index] / steps.get(kind, 5e-4))
            for kind, owner in self._felt_by(line)
        ]
        return str(self._later[index]), self._correlations[index] * (len(line.assets) > 1), *coarse[::-1]

    def _felt_by(self, line: Line) -> list[tuple[str, int]]:
        """Each kind of move, and the asset or the currency."""
        currencies = sorted({line.currency, *(self._market.asset_currencies[asset] for asset in line.assets)})
        return [*((kind, asset) for kind in _OF_ASSETS for asset in line.assets), *(("rate", at) for at in currencies)]

    def _read(self, index: int, scenario: Scenario, held: Sequence[int]) -> None:
        market, clock, field = self._market, self._market.clock, f"scenarios[{index}]"
        for kind, moves in self._moves.items():
            for owner, name, by in self._named(kind, getattr(scenario, kind), f"{field}.{kind}"):
                moves.add(index, owner, read_curve(by, clock, name) if isinstance(by, list) else by)
        now = clock.now if scenario.as_of is None else clock.years(scenario.as_of, f"{field}.as_of")
        if now < clock.now:
            raise invalid(f"{field}.as_of", f"{clock.show(now)} is before the market's, {clock.show(clock.now)}.")
        for asset in (each for each in held if market.horizons[each] <= now + SAME_TIME) if now > clock.now else ():
            ends = f"The surface of {shown(market.names[asset])} ends at {clock.show(market.horizons[asset])}"
            raise invalid(f"{field}.as_of", f"{ends}, and has no volatility for {clock.show(now)}.")
        self._times[index] = now
        self._later.append(scenario.as_of if now > clock.now else None)

    def _named(self, kind: str, given: Any, field: str) -> Iterator[tuple[int, str, Any]]:
        """Each asset or currency of one field, its own field, and its move."""
        if not isinstance(given, Mapping):
            if kind == "fx" and given and len(self._market.currencies) == 1:
                raise invalid(field, "The market has no other currencies.")
            yield 0 if kind == "rate" else _ALL, field, given
            return
        owners = (
            self._market.indices(given, field)
            if kind in _OF_ASSETS
            else [self._market.currency(code, field) for code in given]
        )
        if kind == "fx" and 0 in owners:
            raise invalid(field, f"{self._market.terms.currency} is the market's own currency, which has no spot.")
        yield from ((owner, f"{field}.{name}", by) for owner, (name, by) in zip(owners, given.items(), strict=True))

    def _check_volatility(self, asset: int) -> None:
        may_pause()
        market, shifts = self._market, self._moves["volatility"].summary(asset, lambda curves: curves.values.min(1))
        for index in np.flatnonzero(market.least_volatilities[asset] + shifts < -_ROUNDING):
            least = f"{shown(market.names[asset])} has a volatility of {market.least_volatilities[asset]:g}"
            raise invalid(f"scenarios[{index}].volatility", f"{least}, which {shifts[index]:+g} takes below zero.")

    def _check_correlations(self, lines: Sequence[Line]) -> None:
        """Possible matrices are a convex set, so only the furthest shifts that hold no pair at ±1 need be tried."""
        shifts, held = self._correlations, np.zeros(len(self), bool)
        for line in {tuple(line.assets): line for line in lines if len(line.assets) > 1}.values():
            may_pause()
            matrix: Grid = self._market.correlation(line.assets)
            pairs = matrix[np.triu_indices(len(matrix), 1)]
            passing = (pairs.max() + shifts > 1 + _ROUNDING) | (pairs.min() + shifts < -1 - _ROUNDING)
            held, within = held | passing, np.where(passing, 0.0, shifts)
            for index in (within.argmin(), within.argmax()):
                if not is_possible(shifted_correlation(matrix, within[index])):
                    raise invalid(
                        f"scenarios[{index}].correlation",
                        f"With {shifts[index]:+g} added, no assets can have the correlations of position "
                        f"{shown(line.data['id'])}: their matrix is not positive semi-definite.",
                    )
        if held.any():
            message = (
                f"In {held.sum():,} of the scenarios, from scenarios[{held.argmax()}], a correlation would pass ±1 and "
                "is held there. The other pairs of its position then move as far as any assets can have that."
            )
            self.warnings.append(Notice(code="correlation_held", message=message))
