"""A model's paths taken one date at a time, from any state: what nested simulation and trees need."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.exercise.dates import Dates, drift_share
from requote.engine.exercise.european import HeldToExpiry
from requote.engine.market.market import Shift
from requote.engine.models.base import Dynamics, State
from requote.engine.numerics.arrays import TINY, Cube, Grid, Row
from requote.engine.numerics.bridges import merge_steps
from requote.engine.numerics.kernel import kernel
from requote.engine.sampling.pseudo import fill_pseudo

States = Grid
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
    """A pricing case, and the dates on it at which something happens."""

    def __init__(self, pricing: PricingCase, dates: Dates) -> None:
        assert pricing.contract.exercise
        self.pricing, self.dates, self.contract, self.market = pricing, dates, pricing.contract, pricing.market
        self.right, self.assets, dynamics = pricing.contract.exercise, pricing.market.assets, pricing.dynamics
        self.random_volatility, self.averaged = dynamics.volatility is not None, self.right.fixings is not None
        self.times: Row = dynamics.nodes[dates.steps]
        self.discounts: Row = pricing.trade.product.notional * self.market.discounts(self.times)
        """Today's value of one unit paid at each date."""
        self.carry = self.accrued(dynamics.carry)
        """(date, asset): the log of the expected growth since today."""
        self.dividends: Grid = np.vstack([np.zeros(self.assets), dynamics.dividends])[dates.steps]
        self.fixed: Row = self.right.past_count + np.cumsum(dates.fixing, dtype=np.float64)
        """The number of fixings by each date."""
        self.widest = int(np.diff(dates.steps).max()) * pricing.factors
        """The most draws between two dates."""
        per_step = self.assets * (dynamics.cost + 0.2 * self.assets**0.7) + 1.7 * pricing.factors
        self.cost = 3 * self.assets + per_step * pricing.times.size / dates.last
        """Modelled nanoseconds a path and date, the draws included."""
        self.drift_share = drift_share(self.market, self.times[-1])
        self.deviations: Row = np.sqrt(dynamics.typical_variances.sum(0) * self.drift_share)
        """The move of each log spot over which the price bends: its deviation, while that can outrun the drift."""
        self._leg = cache(lambda date: dynamics.leg(*dates.steps[date : date + 2]))

    def shifted(self, shift: Shift) -> "ExerciseCase":
        """As time passes, an American's dates before its first fixed time close up."""
        fixed = self.dates.first_fixed if self.right.times is None else None
        return ExerciseCase(self.pricing.shifted(shift, fixed), self.dates)

    def european_today(self, state: Row) -> float:
        assert self.european is not None
        return float(self.discounts[0] * self.european.values(0, state[:, None].copy())[0])

    def with_double_steps(self) -> "ExerciseCase":
        """The same dates, with one step of the model for each pair."""
        pricing = PricingCase(self.pricing.trade, self.pricing.times[1::2])
        return ExerciseCase(pricing, replace(self.dates, steps=self.dates.steps // 2))

    @cached_property
    def european(self) -> HeldToExpiry | None:
        return HeldToExpiry.of(self.pricing, self.right, self.dates.steps, self.discounts)

    @cached_property
    def forgone(self) -> float:
        """About the most that exercising early can gain on a path: the interest and dividends that waiting forgoes."""
        interest = -np.diff(np.log(self.discounts))
        yields = interest[:, None] - np.diff(self.carry, axis=0) + self.dividends[1:] / self.market.spots
        sign, trade = self.right.sign, self.pricing.trade
        on_strike = np.maximum(-sign * self.right.strike * interest, 0.0).sum() * trade.product.notional
        return float(on_strike + np.maximum(sign * yields, 0.0).sum(axis=0).max() * trade.size)

    def accrued(self, by_step: Grid) -> Grid:
        """The sums of (step, asset) up to each date."""
        totals: Grid = np.vstack([np.zeros(self.assets), np.cumsum(by_step, axis=0)])[self.dates.steps]
        return totals

    @cached_property
    def today(self) -> Row:
        volatilities = [curve.values[0] for curve in self.market.volatilities] if self.random_volatility else []
        return np.array([*self.market.spots, *volatilities, *[self.right.past_total] * self.averaged])

    def start(self, paths: int) -> States:
        return np.repeat(self.today[:, None], paths, axis=1)

    def moneyness(self, date: int, state: States) -> Row:
        """What exercise would pay, or cost, for each unit of notional."""
        level = state[-1] / max(self.fixed[date], 1) if self.averaged else self._level(state)
        return self.right.sign * (level - self.right.strike)

    def moneyness_along(self, draws: Cube) -> Grid:
        """(date, path), for whole paths from today."""
        return self.moneyness_at(self.pricing.on(draws).seen.levels)

    def moneyness_at(self, levels: Grid) -> Grid:
        """From the levels (date, path)."""
        if self.averaged:
            totals = self.right.past_total + np.cumsum(levels * self.dates.fixing[:, None], axis=0)
            levels = totals / np.maximum(self.fixed, 1)[:, None]
        return self.right.sign * (levels - self.right.strike)

    def draws(self, key: int, date: int, paths: int) -> Cube:
        """Independent normals for the way from this date to the next."""
        draws = np.empty((self.dates.steps[date + 1] - self.dates.steps[date], self.pricing.factors, paths))
        rows = draws.reshape(-1, paths)
        fill_pseudo(key, date, 0, paths, np.arange(len(rows)), rows)
        return draws

    def part(self, draws: Cube, date: int) -> Cube:
        """Those of whole paths' draws that lead from this date to the next."""
        return draws[self.dates.steps[date] : self.dates.steps[date + 1]]

    def step(self, date: int, state: States, draws: Cube) -> tuple[States, Move]:
        """The state at the next date."""
        leg, assets, after = self._leg(date), self.assets, np.empty_like(state)
        shocks, volatilities = leg.shocks(draws), slice(assets, 2 * assets)
        paths = leg.evolve(shocks, State(state[:assets], state[volatilities] if self.random_volatility else None))
        surprises = paths.spots[-1]
        _pay_dividends(state, self.carry[date + 1] - self.carry[date], self.dividends[date + 1], surprises, after)
        if paths.surplus is not None:
            surprises = (1 + surprises) * np.exp(-paths.surplus.sum(0)) - 1
        normals = others = _whole(leg, shocks.normals[:, :assets])
        if paths.volatilities is not None:
            after[volatilities], others = paths.volatilities[-1], _whole(leg, shocks.normals[:, assets : 2 * assets])
        elif leg.jumps and shocks.counts is not None:
            others = shocks.counts.sum(0) - leg.jumps.expected.sum(0)[:, None]
        if self.averaged:
            after[-1] = state[-1] + self._level(after) if self.dates.fixing[date + 1] else state[-1]
        return after, Move(surprises, normals, others)

    def _level(self, state: States) -> Row:
        level: Row = self.contract.level.along(state[None, : self.assets])[0]
        return level


def _whole(leg: Dynamics, normals: Cube) -> Grid:
    """The normals of a leg's steps, joined into those of the leg."""
    steps = len(normals)
    whole: Grid = (normals if steps == 1 else merge_steps(normals.copy(), leg.lengths, np.array([steps - 1])))[0]
    return whole


@kernel
def _pay_dividends(before: States, carry: Row, dividends: Row, ends: Grid, after: States) -> None:
    """Write the spots after the dividends, and turn those before them, `ends`, into their surprises."""
    for asset in range(carry.size):
        old, new, end = before[asset], after[asset], ends[asset]
        cash, shrink = dividends[asset], np.exp(-carry[asset])
        for path in range(new.size):
            new[path] = max(end[path] - cash, 0.0)
            end[path] = end[path] * shrink / (old[path] + TINY) - 1.0
