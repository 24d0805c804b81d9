"""The times at which a trade is simulated."""

import numpy as np

from engine.cases.trade import Trade
from engine.numerics.arrays import Row, power_of_two
from engine.spec.errors import invalid
from engine.spec.times import SAME_TIME, merge_times

MAX_DIMENSIONS = 1_000_000
"""Draws for one path: steps × assets × the model's draws for each."""

JUST_BEFORE = 2 * SAME_TIME

_WATCHED_STEPS, _STEPS_A_JUMP, _MOST_FOR_JUMPS = 32, 8, 512
"""Where continuous monitoring is approximate: the least steps, in a year and in all; and those that jumps add."""
_OVERRUN = 0.02
"""A gap may hold this share of a step more than a whole number of them, without getting another."""


def default_steps(trade: Trade) -> int | None:
    """Steps a year to start from, before their bias is measured; None when the contract's own dates are exact."""
    if not trade.years:
        return None
    steps = trade.model.default_steps(trade.market, trade.years)
    if approximates_extremes(trade) or trade.contract.pays_at_any_time:
        for_jumps = min(_STEPS_A_JUMP * trade.model.jump_rate, _MOST_FOR_JUMPS)
        return max(steps or 0, power_of_two(max(_WATCHED_STEPS / min(trade.years, 1), for_jumps)))
    return steps


def approximates_extremes(trade: Trade) -> bool:
    """True when the log level between two times is not quite a Brownian bridge."""
    market, model = trade.market, trade.model
    if not trade.contract.continuous or not trade.years:
        return False
    return market.assets > 1 or model.jump_rate > 0 or model.default_steps(market, trade.years) is not None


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
    elif market.surfaces:  # local volatility jumps at each expiry, and vega is shared out between them
        events += [time for curve in market.volatilities for time in curve.pillars]
    elif market.mixing is not None or market.quantos:
        # Two returns have the stated correlation only over a step in which neither volatility changes.
        # A quanto's drift takes the root of each piece's variance, which a Greek's shifts must keep above zero.
        events += [time for curve in market.volatilities if not curve.flat for time in curve.pillars]
    if events:
        times = merge_times(times, np.array([time for time in events if market.now + SAME_TIME < time < times[-1]]))
    counts = np.ones(times.size, np.int64)
    if steps_per_year:
        counts = np.maximum(np.ceil(np.diff(times, prepend=market.now) * steps_per_year - _OVERRUN), 1).astype(np.int64)
    _check_size(trade, int(counts.sum()), steps_per_year is not None and counts.max() > 1)
    if not steps_per_year:
        return times
    back = np.repeat(np.cumsum(counts), counts) - 1 - np.arange(counts.sum())
    grid: Row = np.repeat(times, counts) - back / steps_per_year
    return grid


def _check_size(trade: Trade, steps: int, stepped: bool) -> None:
    factors = max(trade.market.assets, 1) * trade.model.kinds
    if steps * factors > MAX_DIMENSIONS:
        raise invalid(
            "method.steps_per_year" if stepped else "product",
            f"{steps:,} steps of {factors} draws make {steps * factors:,} dimensions; the limit is {MAX_DIMENSIONS:,}.",
        )
