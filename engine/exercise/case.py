"""A contract's paths taken one date at a time: whole paths of the model, or new legs from any state."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.exercise.dates import Dates, date_rows, drift_share
from requote.engine.exercise.european import HeldToExpiry
from requote.engine.models.base import Dynamics
from requote.engine.models.paths import Paths, Shocks, State
from requote.engine.numerics.arrays import TINY, Cube, Flags, Grid, Indices, Row
from requote.engine.numerics.bridges import merge_steps
from requote.engine.products.early_exercise import OptionContract
from requote.engine.products.rights import Flows
from requote.engine.sampling.pseudo import fill_pseudo

States = Grid
"""(row, path): the spots; then the volatilities, if they are random; then the contract's own state."""


class Leg(NamedTuple):
    """The way from one date to the next. The three after `paid` are (asset, path), with a mean of zero in any state."""

    state: States
    """This is the state at the end of the leg."""
    paid: Row | float
    """What the contract pays there, in today's money."""
    surprises: Grid
    """The spot's growth over its expected growth, less 1."""
    normals: Grid
    """The Brownian increments, of unit variance."""
    others: Grid
    """Jumps, or the volatility's own normals: independent of `normals`."""
    flows: Flows | None = None
    """What `paid` is made of, and the contract's figures."""
    faults: Sequence[str] = ()


class ExerciseCase(ABC):
    """A pricing case that is taken through its `dates`. Money counts for the party that decides, who wants more."""

    def __init__(self, pricing: PricingCase, dates: Dates) -> None:
        self.pricing, self.dates, self.contract, self.market = pricing, dates, dates.contract, pricing.market
        self.right, self.assets, dynamics = dates.contract.exercise, pricing.market.assets, pricing.dynamics
        self.random_volatility = dynamics.initial_volatilities is not None
        self.steps = date_rows(pricing, dates.chosen)
        self.own = slice(self.assets * (1 + self.random_volatility), None)
        """The contract's rows of a state."""
        self.times: Row = dynamics.nodes[self.steps]
        self.discounts: Row = pricing.trade.product.notional * pricing.trade.discounts(self.times)
        """Today's value of one unit paid at each date."""
        self.carry = self.accrued(dynamics.carry)
        """(date, asset): the log of the expected growth since today."""
        self.dividends: Grid = np.vstack([np.zeros(self.assets), dynamics.dividends])[self.steps]
        self.widest = int(np.diff(self.steps).max()) * pricing.factors
        """The most draws between two dates."""
        per_step = self.assets * (dynamics.cost + 0.2 * self.assets**0.7) + 1.7 * pricing.factors
        self.cost = 3 * self.assets + per_step * pricing.times.size / dates.last
        """Modelled nanoseconds a path and date, the draws included."""
        steps = self.steps  # A function that named `self` would keep its arrays until the collector next runs.
        self._dynamics = cache(lambda date: dynamics.leg(*steps[date : date + 2]))

    @cached_property
    def european(self) -> HeldToExpiry | None:
        """Its value if it were held to the end, where a formula has that. It may be set to None."""
        return None

    def on(self, pricing: PricingCase) -> Self:
        """The same dates in another market, or on other steps."""
        case = type(self)(pricing, self.dates)
        if self.european is None:
            case.european = None
        return case

    @cached_property
    def deviations(self) -> Row:
        """The move of each log spot over which the price bends: its deviation, while that can outrun the drift."""
        variances: Row = self.pricing.dynamics.typical_variances.sum(0)
        return np.sqrt(variances * drift_share(self.market, self.times[-1]))

    @property
    @abstractmethod
    def forgone(self) -> float:
        """About the most that ending it early can gain."""

    def accrued(self, by_step: Grid) -> Grid:
        """The sums of (step, asset) up to each date."""
        totals: Grid = np.vstack([np.zeros(self.assets), np.cumsum(by_step, axis=0)])[self.steps]
        return totals

    @cached_property
    def today(self) -> Row:
        volatilities = self.pricing.dynamics.initial_volatilities
        return np.array([*self.market.spots, *([] if volatilities is None else volatilities), *self.contract.state])

    def start(self, paths: int) -> States:
        return np.repeat(self.today[:, None], paths, axis=1)

    @abstractmethod
    def exercise_value(self, date: int, state: States) -> Row:
        """For each unit of notional, in that date's money. At the last date it is what the better choice pays."""

    def draws(self, key: int, date: int, paths: int) -> Cube:
        """Independent normals for the way from this date to the next."""
        draws = np.empty((self.steps[date + 1] - self.steps[date], self.pricing.factors, paths))
        rows = draws.reshape(-1, paths)
        fill_pseudo(key, date, 0, paths, np.arange(len(rows)), rows)
        return draws

    @abstractmethod
    def step(self, date: int, state: States, draws: Cube) -> Leg:
        """From this date to the next."""

    @abstractmethod
    def endings(self, paths: Paths) -> Grid:
        """(date, path): today's value of all that is paid if the contract ends at each date."""

    def onward(self, first: int, state: States, key: int) -> Iterator[Leg]:
        """The legs from a date to the last, on new draws."""
        for date in range(first, self.dates.last):
            yield (leg := self.step(date, state, self.draws(key, date, state.shape[1])))
            state = leg.state

    def _evolved(self, date: int, state: States, draws: Cube) -> tuple[Dynamics, Paths]:
        """The model from this date to the next, and its paths before any cash dividend there."""
        dynamics, volatilities = self._dynamics(date), state[self.assets : self.own.start]
        start = State(state[: self.assets], volatilities if self.random_volatility else None)
        return dynamics, dynamics.evolve(dynamics.shocks(draws), start)

    def _after_dividends(self, date: int, spots: Grid) -> Grid:
        return np.maximum(spots - self.dividends[date, :, None], 0.0) if self.dividends[date].any() else spots

    def _moved(self, before: States, spots: Grid, volatilities: Grid | None) -> States:
        """With the contract's rows as they were."""
        if len(before) == self.assets:
            return spots
        return np.vstack([spots, *([] if volatilities is None else [volatilities]), before[self.own]])

    def _normals(self, dynamics: Dynamics, shocks: Shocks, rows: Indices) -> tuple[Cube, Cube]:
        """A `Leg`'s `normals` and `others`, for each way between two of these rows of the paths."""
        assets = self.assets
        # Under surfaces each step has correlations of its own, and the hedge centres products by the market's.
        mixing = self.market.mixing if dynamics.smiles else None
        own = shocks.normals[:, :assets] if mixing is None else mixing @ shocks.draws[:, :assets]
        normals = others = merged(dynamics, own, rows)
        if self.random_volatility:
            others = merged(dynamics, shocks.normals[:, assets : 2 * assets], rows)
        elif dynamics.jumps and shocks.counts is not None:
            others = _summed(shocks.counts - dynamics.jumps.expected[:, :, None], rows)
        return normals, others


def merged(dynamics: Dynamics, normals: Cube, rows: Indices) -> Cube:
    """One normal for each way between two of these rows."""
    return normals if len(normals) == rows.size - 1 else merge_steps(normals.copy(), dynamics.lengths, rows[1:] - 1)


def _summed(values: Cube, rows: Indices) -> Cube:
    return values if len(values) == rows.size - 1 else np.add.reduceat(values, rows[:-1])


class OptionCase(ExerciseCase):
    """That of a call or a put, which pays nothing until it is exercised. Each of its times is a date."""

    contract: OptionContract

    @cached_property
    def european(self) -> HeldToExpiry | None:
        return HeldToExpiry.of(self.pricing, self.right, self.discounts)

    @cached_property
    def forgone(self) -> float:
        """It is the interest and the dividends that waiting forgoes."""
        option, interest, trade = self.right.option, -np.diff(np.log(self.discounts)), self.pricing.trade
        assert option
        yields = interest[:, None] - np.diff(self.carry, axis=0) + self.dividends[1:] / self.market.spots
        on_strike = np.maximum(-option.sign * option.strike * interest, 0.0).sum() * trade.product.notional
        return float(on_strike + np.maximum(option.sign * yields, 0.0).sum(axis=0).max() * trade.size)

    @cached_property
    def fixed_dates(self) -> Flags:
        """Those on which some asset stands at a fixing."""
        is_open = self.pricing.open_assets(self.steps)
        return np.zeros(self.steps.size, bool) if is_open is None else is_open.sum(1) < self.assets

    def as_seen(self, date: int, state: States) -> States:
        """With what has been fixed ahead in the place of the spots. Paths go on from the state itself."""
        if not self.fixed_dates[date]:
            return state
        (spots,) = self.pricing.with_fixings(state[None, : self.assets], self.steps[date : date + 1])
        return np.vstack([spots, state[self.assets :]])

    def exercise_value(self, date: int, state: States) -> Row:
        spots = self.as_seen(date, state)[: self.assets]
        value = self.contract.exercise_value(self.dates.observed[date], state[self.own], spots)
        return value if date < self.dates.last else np.maximum(value, 0.0) * self.dates.exercisable[0, -1]

    def step(self, date: int, state: States, draws: Cube) -> Leg:
        (dynamics, paths), rows = self._evolved(date, state, draws), np.array([0, len(draws)])
        spots, volatilities = self._after_dividends(date + 1, paths.at(rows)[-1]), paths.volatilities
        arrival = self._arrive(date + 1, state, spots, None if volatilities is None else volatilities[-1])
        surprises, normals, others = self._chance(dynamics, paths, rows)
        return Leg(arrival, 0.0, surprises[0], normals[0], others[0])

    def states(self, paths: Paths) -> Iterator[States]:
        """At each date of whole paths, from today on."""
        spots, volatilities = paths.at(self.steps), paths.volatilities
        state = self.start(spots.shape[2])
        state[: self.assets] = spots[0]
        yield state
        for date, step in enumerate(self.steps[1:], 1):
            yield (
                state := self._arrive(date, state, spots[date], None if volatilities is None else volatilities[step])
            )

    def along(self, paths: Paths) -> tuple[States, Iterator[Leg]]:
        """Today's state on whole paths, and their legs."""
        states, chance = self.states(paths), self._chance(self.pricing.dynamics, paths, self.steps)
        return next(states), (Leg(state, 0.0, *moves) for state, *moves in zip(states, *chance, strict=True))

    def endings(self, paths: Paths) -> Grid:
        states = enumerate(self.states(paths))
        return np.array([self.discounts[date] * self.exercise_value(date, state) for date, state in states])

    def _arrive(self, date: int, before: States, spots: Grid, volatilities: Grid | None) -> States:
        state, index = self._moved(before, spots, volatilities), self.dates.observed[date]
        if index != self.dates.observed[date - 1]:
            self.contract.observe(index, state[self.own], self.as_seen(date, spots))
        return state

    def _chance(self, dynamics: Dynamics, paths: Paths, rows: Indices) -> tuple[Cube, Cube, Cube]:
        """A `Leg`'s `surprises`, `normals` and `others`, for each way between two of these rows of the paths."""
        if dynamics.known_growth and not dynamics.dividends.any():
            surprises = paths.at(rows)[1:] / (paths.at(rows)[:-1] + TINY)
        else:
            surprises = np.exp(_summed(paths.carried_returns, rows))
        surprises *= np.exp(-_summed(dynamics.carry, rows))[:, :, None]
        surprises -= 1.0
        return surprises, *self._normals(dynamics, paths.shocks, rows)
