"""A contract's paths taken one date at a time: whole paths of the model, or new legs from any state."""

from collections.abc import Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.exercise.dates import Dates, drift_share
from requote.engine.exercise.european import HeldToExpiry
from requote.engine.models.base import Dynamics
from requote.engine.models.paths import Paths, State
from requote.engine.numerics.arrays import TINY, Cube, Grid, Indices, Row
from requote.engine.numerics.bridges import merge_steps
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


class ExerciseCase:
    """A pricing case whose contract's times are `dates`. Money counts for the party that decides, who wants more."""

    def __init__(self, pricing: PricingCase, dates: Dates) -> None:
        self.pricing, self.dates, self.contract, self.market = pricing, dates, dates.contract, pricing.market
        self.right, self.assets, dynamics = dates.contract.exercise, pricing.market.assets, pricing.dynamics
        self.random_volatility, self.steps = dynamics.volatility is not None, pricing.rows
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
        self._dynamics = cache(lambda date: dynamics.leg(*pricing.rows[date : date + 2]))

    @cached_property
    def deviations(self) -> Row:
        """The move of each log spot over which the price bends: its deviation, while that can outrun the drift."""
        variances: Row = self.pricing.dynamics.typical_variances.sum(0)
        return np.sqrt(variances * drift_share(self.market, self.times[-1]))

    @cached_property
    def european(self) -> HeldToExpiry | None:
        return HeldToExpiry.of(self.pricing, self.right, self.discounts)

    @cached_property
    def forgone(self) -> float:
        """About the most that exercising an option early can gain: the interest and dividends that waiting forgoes."""
        if not (option := self.right.option):
            return np.inf
        interest, trade = -np.diff(np.log(self.discounts)), self.pricing.trade
        yields = interest[:, None] - np.diff(self.carry, axis=0) + self.dividends[1:] / self.market.spots
        on_strike = np.maximum(-option.sign * option.strike * interest, 0.0).sum() * trade.product.notional
        return float(on_strike + np.maximum(option.sign * yields, 0.0).sum(axis=0).max() * trade.size)

    def accrued(self, by_step: Grid) -> Grid:
        """The sums of (step, asset) up to each date."""
        totals: Grid = np.vstack([np.zeros(self.assets), np.cumsum(by_step, axis=0)])[self.steps]
        return totals

    @cached_property
    def today(self) -> Row:
        volatilities = [curve.values[0] for curve in self.market.volatilities] if self.random_volatility else []
        return np.array([*self.market.spots, *volatilities, *self.contract.state])

    def start(self, paths: int) -> States:
        return np.repeat(self.today[:, None], paths, axis=1)

    def exercise_value(self, date: int, state: States) -> Row:
        """For each unit of notional, in that date's money. At the last date it is what the better choice pays."""
        index = self.dates.observed[date]
        value: Row = self.right.party * self.contract.exercise_value(index, state[self.own], state[: self.assets])
        return value if date < self.dates.last else np.fmax(value, 0.0) * self.dates.exercisable[0, -1]

    def draws(self, key: int, date: int, paths: int) -> Cube:
        """Independent normals for the way from this date to the next."""
        draws = np.empty((self.steps[date + 1] - self.steps[date], self.pricing.factors, paths))
        rows = draws.reshape(-1, paths)
        fill_pseudo(key, date, 0, paths, np.arange(len(rows)), rows)
        return draws

    def step(self, date: int, state: States, draws: Cube) -> Leg:
        dynamics, volatilities = self._dynamics(date), state[self.assets : self.own.start]
        start = State(state[: self.assets], volatilities if self.random_volatility else None)
        paths, rows = dynamics.evolve(dynamics.shocks(draws), start), np.array([0, len(draws)])
        spots = paths.at(rows)[-1]
        if self.dividends[date + 1].any():
            spots = np.maximum(spots - self.dividends[date + 1, :, None], 0.0)
        arrival = self._arrive(date + 1, state, spots, None if paths.volatilities is None else paths.volatilities[-1])
        return Leg(*arrival, *(each[0] for each in self._chance(dynamics, paths, rows)))

    def onward(self, first: int, state: States, key: int) -> Iterator[Leg]:
        """The legs from a date to the last, on new draws."""
        for date in range(first, self.dates.last):
            yield (leg := self.step(date, state, self.draws(key, date, state.shape[1])))
            state = leg.state

    def states(self, paths: Paths) -> Iterator[tuple[States, Row | float]]:
        """A `Leg`'s first two fields at each date of whole paths, from today on."""
        spots, volatilities = paths.at(self.steps), paths.volatilities
        state = self.start(spots.shape[2])
        state[: self.assets] = spots[0]
        yield state, self.right.party * self.discounts[0] * self.contract.due
        for date, step in enumerate(self.steps[1:], 1):
            state, paid = self._arrive(date, state, spots[date], None if volatilities is None else volatilities[step])
            yield state, paid

    def along(self, paths: Paths) -> tuple[States, Iterator[Leg]]:
        """Today's state on whole paths, and their legs."""
        states, chance = self.states(paths), self._chance(self.pricing.dynamics, paths, self.steps)
        return next(states)[0], (Leg(*arrival, *moves) for arrival, *moves in zip(states, *chance, strict=True))

    def endings(self, paths: Paths) -> Grid:
        """(date, path): today's value of all that is paid if the contract ends at each date."""
        values, total = [], np.zeros(1)
        for date, (state, paid) in enumerate(self.states(paths)):
            values.append((total := total + paid) + self.discounts[date] * self.exercise_value(date, state))
        return np.array(values)

    def _arrive(self, date: int, before: States, spots: Grid, volatilities: Grid | None) -> tuple[States, Row | float]:
        state, index = spots, self.dates.observed[date]
        if len(before) > self.assets:
            state = np.vstack([spots, *([] if volatilities is None else [volatilities]), before[self.own]])
        if index == self.dates.observed[date - 1]:
            return state, 0.0
        return state, self.right.party * self.discounts[date] * self.contract.observe(index, state[self.own], spots)

    def _chance(self, dynamics: Dynamics, paths: Paths, rows: Indices) -> tuple[Cube, Cube, Cube]:
        """A `Leg`'s last three fields, for each way between two of these rows of the paths."""
        assets, shocks, single = self.assets, paths.shocks, dynamics.lengths.size == rows.size - 1

        def summed(values: Cube) -> Cube:
            return values if single else np.add.reduceat(values, rows[:-1])

        def merged(normals: Cube) -> Cube:
            return normals if single else merge_steps(normals.copy(), dynamics.lengths, rows[1:] - 1)

        if dynamics.known_growth and not dynamics.dividends.any():
            surprises = paths.at(rows)[1:] / (paths.at(rows)[:-1] + TINY)
        else:
            surprises = np.exp(summed(paths.carried_returns))
        surprises *= np.exp(-summed(dynamics.carry))[:, :, None]
        surprises -= 1.0
        # Under surfaces each step has correlations of its own, and the hedge centres products by the market's.
        mixing = self.market.mixing if dynamics.smiles else None
        normals = others = merged(shocks.normals[:, :assets] if mixing is None else mixing @ shocks.draws[:, :assets])
        if self.random_volatility:
            others = merged(shocks.normals[:, assets : 2 * assets])
        elif dynamics.jumps and shocks.counts is not None:
            others = summed(shocks.counts - dynamics.jumps.expected[:, :, None])
        return surprises, normals, others
