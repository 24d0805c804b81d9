"""One trade in one market on one grid of times: draws go in, discounted payoffs come out."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from engine.arrays import Cube, Grid, Indices, Row
from engine.bridges import Bridges
from engine.errors import invalid
from engine.market import Market
from engine.models.base import Paths, merge_steps, power_of_two
from engine.models.merton import JumpDiffusion, Merton
from engine.products.base import Observed
from engine.spec.times import SAME_TIME
from engine.trade import Trade

MAX_DIMENSIONS = 1_000_000
"""Draws for one path: steps × assets × the model's draws for each."""

JUST_BEFORE = 2 * SAME_TIME

THINNING = 4
"""Steps of a grid in each step of its thinned one."""

_WATCHED_STEPS = 32
"""The least steps, in a year and in all, to start from when continuous monitoring is approximate."""


class PricingCase:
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

    @property
    def discounted_size(self) -> float:
        return self.worth / self.trade.product.notional * self.trade.size

    @cached_property
    def level_deviations(self) -> Row:
        """About each step's standard deviation of the log level."""
        risks = self.holdings / np.abs(self.holdings).sum() * np.sqrt(self.dynamics.typical_variances)
        deviations: Row = np.sqrt(np.abs(((risks @ self.market.correlation) * risks).sum(1)))
        return deviations

    @cached_property
    def usual_step(self) -> float | None:
        """The length of a step that resolves the model; None when steps of any length are exact."""
        steps = default_steps(self.trade)
        return steps and 1 / steps

    @cached_property
    def event_steps(self) -> Indices:
        """The steps that end where the contract or the market does something."""
        return np.searchsorted(self.times, time_grid(self.trade, None) - SAME_TIME)

    @cached_property
    def thinned_steps(self) -> Indices:
        """Those, and one in `THINNING` of the steps before each."""
        steps = np.arange(self.times.size)
        to_next_event = self.event_steps[np.searchsorted(self.event_steps, steps)] - steps
        return np.flatnonzero(to_next_event % THINNING == 0)

    @property
    def shrinking_steps(self) -> int:
        """The first steps, which time takes from as it passes. Where they are not exact, it takes from all alike."""
        return int(self.event_steps[0]) + 1 if self.usual_step else 1

    @property
    def first_gap(self) -> float:
        return float(self.times[self.shrinking_steps - 1] - self.market.now) if self.times.size else np.inf

    @property
    def quiet_time(self) -> float:
        """How far `now` can move before it meets one of the grid's fixed times, or a curve's pillar."""
        return min(self.first_gap, float(self.market.pillars.min(initial=np.inf)) - self.market.now)

    def aged(self, years: float) -> "PricingCase":
        """So much later, within the `quiet_time`, with the spots and the curves' pillars as they are."""
        times, steps = self.times.copy(), self.shrinking_steps
        if steps > 1:
            times[:steps] += (times[steps - 1] - times[:steps]) * years / self.first_gap
        return self.moved(self.market.bumped(time=years), times)

    def moved(self, market: Market, times: Row | None = None) -> "PricingCase":
        """The same contract and steps in another market, so that past fixings stay as they are."""
        return PricingCase(replace(self.trade, market=market), self.times if times is None else times)

    def evolve(self, draws: Cube) -> Paths:
        return self.dynamics.evolve(self.dynamics.shocks(draws))

    def observe(self, paths: Paths, own_draws: Grid | None = None) -> Observed:
        """The contract's own draws follow the model's, unless they are given."""
        levels = self.contract.level.along(paths.spots, self.rows)
        if not self.contract.continuous:
            return Observed(levels, paths)
        if own_draws is None and self.contract.own_draws:
            own_draws = paths.shocks.draws[:, self.dynamics.factors].copy()
        seen = Observed(levels, paths, self._bridges(paths, levels), own_draws)
        if self.contract.level.side * self.contract.watches >= 0:
            return seen
        # All the assets must pass at once. Their bridges don't say when each does, so the bias goes as the step's root.
        assert seen.bridges
        ends = self.thinned_steps
        own_draws = None if own_draws is None else merge_steps(own_draws, self.dynamics.lengths, ends)
        rows = np.append(0, ends + 1)
        return replace(seen, thinned=Observed(levels[rows], paths, seen.bridges.merged(rows[:-1]), own_draws))

    def value(self, seen: Observed) -> Row:
        """The discounted payoffs."""
        payoffs = self.contract.payoff(seen)
        if seen.thinned:  # Richardson's extrapolation in the root of the step
            payoffs += (payoffs - self.contract.payoff(seen.thinned)) / (THINNING**0.5 - 1)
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

    @cached_property
    def central_spots(self) -> Grid:
        """(1 + step, asset), along that path."""
        return self.evolve(self.zero_draws()).spots[:, :, 0]

    def _bridges(self, paths: Paths, levels: Grid) -> Bridges:
        level, starts = self.contract.level, paths.spots[:-1]
        jumps = self.dynamics.jumps(paths.shocks) if isinstance(self.dynamics, JumpDiffusion) else None
        response = self.dynamics.volatility_response(paths)
        if self.market.assets == 1 or not level.linear:
            parts, variances = paths.spots * level.weights[:, None], np.broadcast_to(paths.variances, starts.shape)
            leverage = None if response is None else response / np.sqrt(variances + 1e-30)
        else:  # a basket is one lognormal asset, with its mix frozen at each step's start
            parts = levels[:, None]
            risks = level.weights[:, None] * starts / np.maximum(parts[:-1], 1e-300) * np.sqrt(paths.variances)
            covariances = risks if self.market.mixing is None else self.market.correlation @ risks
            variances, leverage = np.maximum(np.einsum("sap,sap->sp", risks, covariances), 0.0)[:, None], None
            if response is not None:
                # Each asset counts by its share of the variance, times the regression of its normal on the log level.
                leverage = (response * risks * covariances**2).sum(1, keepdims=True) / (variances**2 + 1e-60)
            if jumps is not None:
                jumped = level.along(starts * np.exp(jumps), np.arange(len(jumps)))
                jumps = np.log((jumped + 1e-300) / (levels[:-1] + 1e-300))[:, None]

        def by_part(values: Cube | None) -> Cube:
            return np.empty((parts.shape[1], 0, 0)) if values is None else np.array(values.swapaxes(0, 1), order="C")

        return Bridges(by_part(parts), by_part(variances), by_part(leverage), by_part(jumps), level.side or 1)


def default_steps(trade: Trade) -> int | None:
    """Steps a year to start from, before their bias is measured; None when the contract's own dates are exact."""
    if not trade.years:
        return None
    steps = trade.model.default_steps(trade.market, trade.years)
    if approximates_extremes(trade):
        jumps = float(np.max(trade.model.jump_intensity)) if isinstance(trade.model, Merton) else 0.0
        return max(steps or 0, power_of_two(max(_WATCHED_STEPS / min(trade.years, 1), min(8 * jumps, 512))))
    return steps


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
        events += market.pillars.tolist()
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
