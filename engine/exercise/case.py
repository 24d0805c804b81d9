"""A model's paths taken one date at a time, from any state: what nested simulation and trees need."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from engine.arrays import Cube, Grid, Row
from engine.exercise.dates import Dates, drift_share
from engine.exercise.european import European
from engine.kernel import kernel
from engine.market import Curve
from engine.models.base import Dynamics
from engine.models.merton import JumpDiffusion
from engine.models.stochastic_volatility import RandomVolatility
from engine.products.bermudan import ExerciseContract
from engine.samplers.pseudo import fill_pseudo
from engine.pricing import PricingCase

State = Grid
"""(row, path): the spots; then the volatilities, if they are random; then the sum of the fixings, for an average."""


@dataclass(frozen=True)
class Move:
    """What chance did between two dates. Each is (asset, path), and has a mean of zero whatever came before."""

    surprises: Grid
    """The spot's growth over its expected growth, less 1."""
    normals: Grid
    """The Brownian increments, of unit variance."""
    others: Grid
    """Jumps, or the volatility's own normals: independent of `normals`."""


class ExerciseCase:
    def __init__(self, pricing: PricingCase, dates: Dates) -> None:
        assert isinstance(pricing.contract, ExerciseContract)
        self.pricing, self.dates, self.contract, self.market = pricing, dates, pricing.contract, pricing.market
        self.assets = self.market.assets
        self.random_volatility = isinstance(pricing.dynamics, RandomVolatility)
        self.averaged = self.contract.fixings is not None
        self.times: Row = pricing.dynamics.nodes[dates.steps]
        self.worth: Row = pricing.trade.product.notional * np.exp(-self.market.rate.integral(self.market.now, self.times))
        """Today's value of one unit paid at each date."""
        self.carry = self.accrued(pricing.dynamics.carry)
        """(date, asset): the log of the expected growth since today."""
        self.dividends: Grid = np.vstack([np.zeros(self.assets), pricing.dynamics.dividends])[dates.steps]
        self.fixed: Row = self.contract.past_count + np.cumsum(dates.fixing, dtype=np.float64)
        """The number of fixings by each date."""
        self.widest = int(np.diff(dates.steps).max()) * pricing.factors
        """The most draws between two dates."""
        per_step = self.assets * (pricing.dynamics.cost + 0.2 * self.assets**0.7) + 1.7 * pricing.factors
        self.cost = 3 * self.assets + per_step * pricing.times.size / dates.last
        """Modelled nanoseconds a path and date, the draws included."""
        self.drift_share = drift_share(self.market, self.contract.payment)
        self.deviations: Row = np.sqrt(pricing.dynamics.typical_variances.sum(0) * self.drift_share)
        """The move of each log spot over which the price bends: its deviation, while that can outrun the drift."""
        self._legs: dict[int, Dynamics] = {}

    def with_double_steps(self) -> "ExerciseCase":
        """The same dates, with one step of the model for each pair."""
        pricing = PricingCase(self.pricing.trade, self.pricing.times[1::2])
        return ExerciseCase(pricing, replace(self.dates, steps=self.dates.steps // 2))

    @cached_property
    def european(self) -> European | None:
        return European.of(self.pricing, self.dates, self.worth)

    @cached_property
    def forgone(self) -> float:
        """About the most that exercising early can gain on a path: the interest and dividends that waiting forgoes."""
        interest = -np.diff(np.log(self.worth))
        yields = interest[:, None] - np.diff(self.carry, axis=0) + self.dividends[1:] / self.market.spots
        sign, trade = self.contract.sign, self.pricing.trade
        on_strike = np.maximum(-sign * self.contract.strike * interest, 0.0).sum() * trade.product.notional
        return float(on_strike + np.maximum(sign * yields, 0.0).sum(axis=0).max() * trade.size)

    def accrued(self, by_step: Grid) -> Grid:
        """The sums of (step, asset) up to each date."""
        totals: Grid = np.vstack([np.zeros(self.assets), np.cumsum(by_step, axis=0)])[self.dates.steps]
        return totals

    @cached_property
    def today(self) -> Row:
        volatilities = [curve.values[0] for curve in self.market.volatilities] if self.random_volatility else []
        return np.array([*self.market.spots, *volatilities, *[self.contract.past_total] * self.averaged])

    def start(self, paths: int) -> State:
        return np.repeat(self.today[:, None], paths, axis=1)

    def moneyness(self, date: int, state: State) -> Row:
        """What exercise would pay, or cost, for each unit of notional."""
        level = state[-1] / max(self.fixed[date], 1) if self.averaged else self._level(state)
        return self.contract.sign * (level - self.contract.strike)

    def moneyness_along(self, draws: Cube) -> Grid:
        """(date, path), for whole paths from today."""
        levels = self.pricing.observe(self.pricing.evolve(draws)).levels
        if self.averaged:
            totals = self.contract.past_total + np.cumsum(levels * self.dates.fixing[:, None], axis=0)
            levels = totals / np.maximum(self.fixed, 1)[:, None]
        return self.contract.sign * (levels - self.contract.strike)

    def draws(self, key: int, date: int, paths: int) -> Cube:
        """Independent normals for the way from this date to the next."""
        draws = np.empty((self.dates.steps[date + 1] - self.dates.steps[date], self.pricing.factors, paths))
        rows = draws.reshape(-1, paths)
        fill_pseudo(key, date, 0, paths, np.arange(len(rows)), rows)
        return draws

    def part(self, draws: Cube, date: int) -> Cube:
        """Those of whole paths' draws that lead from this date to the next."""
        return draws[self.dates.steps[date] : self.dates.steps[date + 1]]

    def step(self, date: int, state: State, draws: Cube) -> tuple[State, Move]:
        """The state at the next date."""
        leg, assets = self._leg(date), self.assets
        shocks = leg.shocks(draws)
        if self.random_volatility:
            shocks = replace(shocks, volatilities=state[assets : 2 * assets])
        paths = leg.evolve(shocks)
        after, growth = np.empty_like(state), paths.spots[-1]
        _grow(state, growth, self.carry[date + 1] - self.carry[date], self.dividends[date + 1], after)
        normals = others = _whole(leg, shocks.normals[:, :assets])
        if paths.volatilities is not None:
            after[assets : 2 * assets] = paths.volatilities[-1]
            others = _whole(leg, draws[:, assets:])
        elif isinstance(leg, JumpDiffusion) and shocks.counts is not None:
            others = shocks.counts.sum(0) - leg.expected_jumps.sum(0)[:, None]
        if self.averaged:
            after[-1] = state[-1] + self._level(after) if self.dates.fixing[date + 1] else state[-1]
        return after, Move(growth, normals, others)

    def _level(self, state: State) -> Row:
        level: Row = self.contract.level.along(state[None, : self.assets], np.zeros(1, np.int64))[0]
        return level

    def _leg(self, date: int) -> Dynamics:
        """The model from this date to the next, for spots of 1."""
        if date not in self._legs:
            market = self.market
            nodes = self.pricing.dynamics.nodes[self.dates.steps[date] : self.dates.steps[date + 1] + 1]
            later = replace(
                market,
                now=float(nodes[0]),
                spots=np.ones(self.assets),
                dividends=(),
                rate=_forward(market.rate, market.now, nodes, 1),
                yields=[_forward(curve, market.now, nodes, 1) for curve in market.yields],
                volatilities=[_forward(curve, market.now, nodes, 2) for curve in market.volatilities],
            )
            self._legs[date] = self.pricing.trade.model.dynamics(later, nodes[1:])
        return self._legs[date]


def _forward(curve: Curve, now: float, nodes: Row, power: int) -> Curve:
    """The curve as it will be at the first of `nodes`."""
    if curve.flat:
        return curve
    accrued = curve.integral(now, nodes, power)
    averages = (accrued[1:] - accrued[0]) / (nodes[1:] - nodes[0])
    return Curve(averages if power == 1 else np.sqrt(np.maximum(averages, 0.0)), nodes[1:])


def _whole(leg: Dynamics, normals: Cube) -> Grid:
    """The normals of a leg's steps, joined into those of the leg."""
    whole: Grid = normals[0]
    if len(normals) > 1:
        whole = np.einsum("s,sap->ap", np.sqrt(leg.lengths / leg.lengths.sum()), normals)
    return whole


@kernel
def _grow(before: State, growth: Grid, carry: Row, dividends: Row, after: State) -> None:
    """Move the spots, and turn `growth` into its surprises."""
    for asset in range(carry.size):
        old, new, factor = before[asset], after[asset], growth[asset]
        cash, shrink = dividends[asset], np.exp(-carry[asset])
        for path in range(new.size):
            spot = old[path] * factor[path] - cash
            new[path] = 0.0 if spot < 0 else spot
            factor[path] = factor[path] * shrink - 1.0
