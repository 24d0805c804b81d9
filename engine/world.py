"""One trade in one market on one grid of times: draws go in, discounted payoffs come out."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from engine.arrays import Cube, Grid, Indices, Row
from engine.bridges import Bridges
from engine.errors import invalid
from engine.market import Market
from engine.models.base import Paths, power_of_two
from engine.models.merton import JumpDiffusion, Merton
from engine.products.base import Observed
from engine.spec.times import SAME_TIME
from engine.trade import Trade

MAX_DIMENSIONS = 1_000_000
"""Draws for one path: steps × assets × the model's draws for each."""

JUST_BEFORE = 2 * SAME_TIME


class World:
    def __init__(self, trade: Trade, times: Row) -> None:
        self.trade, self.times = trade, times
        self.contract, self.market = trade.contract, trade.market
        self.dynamics = trade.model.dynamics(self.market, times)
        self.factors = self.dynamics.factors + self.contract.own_draws
        self.worth = trade.product.notional * self.market.discount(self.contract.payment)
        """Today's value of one unit of payoff."""
        observed = times if self.contract.continuous else self.contract.times
        self.rows: Indices = np.append(0, 1 + np.searchsorted(times, observed - SAME_TIME))
        """The rows of `Paths.spots` that the contract sees."""

    @property
    def random(self) -> bool:
        return self.times.size > 0 and self.dynamics.random

    @cached_property
    def holdings(self) -> Row:
        """About how much of the level each asset makes up today, in money."""
        level = self.contract.level
        values: Row = level.weights * self.market.spots
        return values if level.linear else values / values.size

    @cached_property
    def spread(self) -> float:
        """About the standard deviation of the most volatile asset's log return to the last observation."""
        return float(np.sqrt(self.dynamics.typical_variances.sum(0).max()))

    def moved(self, market: Market) -> "World":
        """The same contract and grid in another market, so that past fixings stay as they are."""
        return World(replace(self.trade, market=market), self.times)

    def evolve(self, draws: Cube) -> Paths:
        return self.dynamics.evolve(self.dynamics.shocks(draws))

    def observe(self, paths: Paths) -> Observed:
        levels = self.contract.level.along(paths.spots, self.rows)
        if not self.contract.continuous:
            return Observed(levels, paths)
        own = paths.shocks.draws[:, self.dynamics.factors].copy() if self.contract.own_draws else None
        return Observed(levels, paths, Bridges(*self._diffusion(paths, levels), self._level_jumps(paths, levels)), own)

    def value(self, seen: Observed) -> Row:
        """The discounted payoffs."""
        payoffs = self.contract.payoff(seen)
        payoffs *= self.worth if seen.paths.discount is None else self.trade.product.notional * seen.paths.discount
        return payoffs

    def payoffs(self, draws: Cube) -> Row:
        return self.value(self.observe(self.evolve(draws)))

    def zero_draws(self) -> Cube:
        """The draws of the one path that meets no shock."""
        return np.zeros((self.times.size, self.factors, 1))

    def central_payoff(self) -> float:
        """That path's discounted payoff, which is the price when nothing is random."""
        return float(self.payoffs(self.zero_draws())[0])

    def _level_jumps(self, paths: Paths, levels: Grid) -> Grid:
        if not isinstance(self.dynamics, JumpDiffusion):
            return np.empty((0, 0))
        jumps = self.dynamics.jumps(paths.shocks)
        if self.market.assets == 1:
            return jumps[:, 0]
        jumped = self.contract.level.along(paths.spots[:-1] * np.exp(jumps), np.arange(len(jumps)))
        logs: Grid = np.log((jumped + 1e-300) / (levels[:-1] + 1e-300))
        return logs

    def _diffusion(self, paths: Paths, levels: Grid) -> tuple[Grid, Grid]:
        """The log level's variances and leverage. With several assets, their mix is frozen at each step's start."""
        if self.market.assets == 1:
            variances = np.array(np.broadcast_to(paths.variances[:, 0], levels[1:].shape), order="C")
            return variances, self.dynamics.leverage(paths)
        starts = paths.spots[:-1]
        shares = self.contract.level.slopes(starts) * starts / np.maximum(levels[:-1, None], 1e-300)
        risks = shares * np.sqrt(paths.variances)
        covariances = risks if self.market.mixing is None else self.market.correlation @ risks
        variances = np.maximum(np.einsum("sap,sap->sp", risks, covariances), 0.0)
        if (response := self.dynamics.volatility_response(paths)) is None:
            return variances, np.empty((0, 0))
        # Each asset counts by its share of the variance, times the regression of its normal on the log level.
        return variances, (response * risks * covariances**2).sum(1) / (variances**2 + 1e-60)


def default_steps(trade: Trade) -> int | None:
    """Steps a year that keep the bias below the default target; None when the contract's own dates are exact."""
    if not trade.years:
        return None
    steps = trade.model.default_steps(trade.market, trade.years)
    if approximates_extremes(trade):
        return max(steps or 0, power_of_two(max(128, 64 / trade.years, min(350 * jump_crowding(trade), 512))))
    return steps


def jump_crowding(trade: Trade) -> float:
    """Two jumps in one step are seen as one, which hides the extreme between them. That bias grows with this."""
    model = trade.model
    return float(np.multiply(model.jump_intensity, model.jump_volatility).max()) if isinstance(model, Merton) else 0.0


def approximates_extremes(trade: Trade) -> bool:
    """True when the log level between two times is not quite a Brownian bridge."""
    market, model = trade.market, trade.model
    if not trade.contract.continuous or not trade.years:
        return False
    jumps = isinstance(model, Merton) and bool(np.any(model.jump_intensity))
    return market.assets > 1 or jumps or model.default_steps(market, trade.years) is not None


def time_grid(trade: Trade, steps_per_year: int | None, also: float | None = None) -> Row:
    """The contract's times, the dividends, and steps between them.

    Steps count back from the later time of each gap, so the grid stays where it is as `now` moves.
    """
    market, times = trade.market, trade.contract.times
    if not times.size:
        return times
    events = [time for time, _, _ in market.dividends] + ([] if also is None else [also])
    if trade.contract.continuous:
        # A drop takes a step of its own, and each step has one rate and one volatility: then bridges are exact.
        events += [time - JUST_BEFORE for time, _, _ in market.dividends]
        events += [time for curve in (market.rate, *market.yields, *market.volatilities) for time in curve.pillars]
    elif market.mixing is not None:
        # Two returns have the stated correlation only over a step in which neither volatility changes.
        events += [time for curve in market.volatilities if not curve.flat for time in curve.pillars]
    if events:
        times = merge_times(times, np.array([time for time in events if market.now + SAME_TIME < time < times[-1]]))
    counts = np.ones(times.size, np.int64)
    if steps_per_year:
        counts = np.maximum(np.ceil(np.diff(times, prepend=market.now) * steps_per_year - 0.02), 1).astype(np.int64)
    _check_size(trade, int(counts.sum()), steps_per_year is not None and counts.max() > 1)
    if not steps_per_year:
        return times
    back = np.repeat(np.cumsum(counts), counts) - 1 - np.arange(counts.sum())
    grid: Row = np.repeat(times, counts) - back / steps_per_year
    return grid


def merge_times(times: Row, others: Row) -> Row:
    """`times`, and those of `others` that are not one of them."""
    others = np.sort(others)
    nearest = times[np.minimum(np.searchsorted(times, others - SAME_TIME), times.size - 1)]
    new = (np.abs(nearest - others) > SAME_TIME) & (np.diff(others, prepend=-np.inf) > SAME_TIME)
    return np.sort(np.append(times, others[new])) if new.any() else times


def _check_size(trade: Trade, steps: int, stepped: bool) -> None:
    factors = max(trade.market.assets, 1) * trade.model.kinds
    if steps * factors > MAX_DIMENSIONS:
        raise invalid(
            "method.steps_per_year" if stepped else "product",
            f"{steps:,} steps of {factors} draws make {steps * factors:,} dimensions; the limit is {MAX_DIMENSIONS:,}.",
        )
