"""A book's scenarios, checked against its market, and what each does to one trade."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from requote.engine.books.lines import Line
from requote.engine.books.market import SharedMarket, is_possible
from requote.engine.books.passing import exercise_times, fixing_times, paid_before, spots_at
from requote.engine.books.request import Scenario
from requote.engine.cases.case import PricingCase
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import Trade, resolve
from requote.engine.market.market import Market
from requote.engine.numerics.arrays import Indices, Row
from requote.engine.numerics.pauses import may_pause
from requote.engine.spec.base import shown, validate
from requote.engine.spec.errors import PricingError, invalid
from requote.engine.spec.market import Fixing
from requote.engine.spec.times import SAME_TIME, Clock, Instant

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Stress:
    """A scenario as one trade sees it: its risk factors move at once, and then time may pass."""

    packed: bytes
    """The move, in a form by which equal stresses are found."""
    as_of: Instant | None

    @property
    def move(self) -> Row:
        return np.frombuffer(self.packed)


class Scenarios:
    """Raises `InvalidRequest` for one that leaves no market for some line."""

    def __init__(self, scenarios: Sequence[Scenario], market: SharedMarket, lines: Sequence[Line]) -> None:
        self._scenarios, self._market, self._later = scenarios, market, list[Instant | None]()
        self._held = np.zeros(len(market.names), bool)
        self._held[[asset for line in lines for asset in line.assets]] = True
        self._moved = np.zeros((len(market.names), len(scenarios)), bool)
        """(asset, scenario): whether a trade on the asset sees any change but that of the correlations."""
        for index, scenario in enumerate(scenarios):
            may_pause()
            self._read(index, scenario)
        self._correlations = np.array([scenario.correlation for scenario in scenarios])
        if self._correlations.any():
            self._check_correlations(lines)

    def __len__(self) -> int:
        return len(self._scenarios)

    def touching(self, line: Line, among: Indices) -> Indices:
        moved = self._moved[line.assets].any(0) | ((self._correlations != 0) & (len(line.assets) > 1))
        touching: Indices = among[moved[among]]
        return touching

    def stress(self, index: int, line: Line, trade: Trade) -> Stress:
        scenario, (spots, volatilities) = self._scenarios[index], self._on_assets(index, line)
        others = {"rate": scenario.rate, "correlation": scenario.correlation}
        move = trade.risk_factors.move(spot=trade.market.spots * spots, volatility=volatilities, **others)
        return Stress(move.tobytes(), self._later[index])

    def region(self, index: int, line: Line) -> tuple[object, ...]:
        """Scenarios with the same one can mostly share an exercise policy, at a volatility of 20% and a rate of 5%."""
        scenario, (spots, volatilities) = self._scenarios[index], self._on_assets(index, line)
        coarse = (volatilities / 0.004).round().tolist(), round(scenario.rate / 5e-4), (spots / 0.05).round().tolist()
        return str(self._later[index]), scenario.correlation * (spots.size > 1), *coarse

    def _on_assets(self, index: int, line: Line) -> list[Row]:
        """The relative moves of its spots, and what is added to its volatilities."""
        scenario, names = self._scenarios[index], self._market.names
        return [
            np.array([by.get(names[each], 0.0) if isinstance(by, dict) else by for each in line.assets])
            for by in (scenario.spot, scenario.volatility)
        ]

    def _read(self, index: int, scenario: Scenario) -> None:
        market, clock, field = self._market, self._market.clock, f"scenarios[{index}]"
        spots = self._by_asset(scenario.spot, f"{field}.spot")
        volatilities = self._by_asset(scenario.volatility, f"{field}.volatility")
        for asset in np.flatnonzero(self._held & (market.least_volatilities + volatilities < -_ROUNDING)):
            least = f"{shown(market.names[asset])} has a volatility of {market.least_volatilities[asset]:g}"
            raise invalid(f"{field}.volatility", f"{least}, which {volatilities[asset]:+g} takes below zero.")
        now = clock.now if scenario.as_of is None else clock.years(scenario.as_of, f"{field}.as_of")
        if now < clock.now:
            raise invalid(f"{field}.as_of", f"{clock.show(now)} is before the market's, {clock.show(clock.now)}.")
        for asset in np.flatnonzero(self._held & (market.horizons <= now + SAME_TIME)):
            ends = f"The surface of {shown(market.names[asset])} ends at {clock.show(market.horizons[asset])}"
            raise invalid(f"{field}.as_of", f"{ends}, and has no volatility for {clock.show(now)}.")
        self._later.append(scenario.as_of if now > clock.now else None)
        self._moved[:, index] = (spots != 0) | (volatilities != 0) | (scenario.rate != 0) | (now > clock.now)

    def _by_asset(self, given: float | Mapping[str, float], field: str) -> np.ndarray:
        values = np.zeros(self._held.size)
        if isinstance(given, Mapping):
            values[self._market.indices(given, field)] = list(given.values())
            return values
        return values + given

    def _check_correlations(self, lines: Sequence[Line]) -> None:
        """Possible matrices are a convex set, so only the least and the greatest shift need be tried."""
        for line in {tuple(line.assets): line for line in lines if len(line.assets) > 1}.values():
            may_pause()
            matrix = self._market.correlation(line.assets)
            for index in (self._correlations.argmin(), self._correlations.argmax()):
                if not is_possible(matrix + self._correlations[index] * (1 - np.eye(len(matrix)))):
                    raise invalid(
                        f"scenarios[{index}].correlation",
                        f"With {self._correlations[index]:+g} added, no assets can have the correlations of position "
                        f"{shown(line.data['id'])}: one is beyond ±1, or their matrix is not positive semi-definite.",
                    )


def moved(request: QuoteRequest, base: PricingCase, stress: Stress) -> tuple[Trade, float]:
    """The trade in a scenario, and what it has paid on the way there. What is fixed today stays so, as in a Greek.

    One with early exercise is held.
    """
    contract, shifted = base.contract, base.risk_factors.shifted(stress.move)[0]
    later = _later_time(request, stress)
    market = shifted if later is None else _passed(shifted, later)
    _check(market)
    low, high = contract.corridor
    knocked = contract.continuous and not contract.extreme and not low < contract.level.at(market.spots) < high
    if later is None and not knocked and not request.history.runs_ahead(Clock.of(request.market)):
        return replace(base.trade, market=market), 0.0
    given = request.history.final_times
    clock, times = Clock.of(request.market, given), fixing_times(base.trade, market.now)
    fixings = list(zip(times.tolist(), spots_at(shifted, times), strict=True))
    if not any(clock.years(each, "history") == clock.now for each in given):
        fixings.append((clock.now, base.market.spots))
    added = [validate(Fixing, {"time": clock.write(time), "spots": spots.tolist()}) for time, spots in fixings]
    history = request.history.model_copy(update={"fixings": [*request.history.fixings, *added]})
    terms = request.market if later is None else request.market.model_copy(update={"as_of": stress.as_of})
    trade = resolve(request.model_copy(update={"market": terms}), history, market, vetted=True)
    return trade, 0.0 if later is None else paid_before(base, shifted, later)


def chances_to_exercise(request: QuoteRequest, base: PricingCase, stress: Stress) -> Iterator[Stress]:
    """The stress as far as each earlier time at which ending the trade may be best."""
    later, clock = _later_time(request, stress), Clock.of(request.market)
    for time in [] if later is None else exercise_times(base.trade, later):
        on_the_way = replace(stress, as_of=clock.instant(time) if time > clock.now else None)
        trade, _ = moved(request, base, on_the_way)
        if trade.immediate_value is not None:
            yield on_the_way


def _later_time(request: QuoteRequest, stress: Stress) -> float | None:
    return None if stress.as_of is None else Clock(stress.as_of, request.market.close).now


def _passed(market: Market, later: float) -> Market:
    (spots,) = spots_at(market, np.array([later]))
    for asset in np.flatnonzero(spots <= 0):
        raise PricingError(f"The cash dividends of {shown(market.names[asset])} on the way take all of its spot.")
    dividends, fractions = (
        [each for each in paid if each[0] > later + SAME_TIME] for paid in (market.dividends, market.fractions)
    )
    return replace(market, now=later, spots=spots, dividends=dividends, fractions=fractions)


def _check(market: Market) -> None:
    """What a quote in this market would refuse, and `Scenarios` has not."""
    for asset, curve in enumerate(market.volatilities):
        if curve.pillars.size > 1 and asset not in market.surfaces:
            variances = curve.values**2 * np.maximum(curve.pillars - market.now, 0.0)
            if (np.diff(variances) < -_ROUNDING).any():
                raise PricingError(f"The total variance of {shown(market.names[asset])} falls, which is an arbitrage.")
    for asset in market.surfaces if market.dividends else ():
        if market.forwards(asset, np.array([market.now])).random[0] <= 0:
            raise PricingError(f"The cash dividends of {shown(market.names[asset])} are worth more than its spot.")
