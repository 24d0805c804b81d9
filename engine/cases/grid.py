"""The times at which a trade is simulated."""

import numpy as np

from requote.engine.cases.trade import Trade
from requote.engine.market.market import Curve, Market
from requote.engine.numerics.arrays import Row, power_of_two
from requote.engine.spec.errors import invalid
from requote.engine.spec.times import SAME_TIME, merge_times

MAX_DIMENSIONS = 1_000_000
"""Draws for one path: steps × assets × the model's draws for each."""

JUST_BEFORE = 2 * SAME_TIME

_STEPS_A_JUMP, _MOST_FOR_JUMPS = 8, 512
"""The steps that jumps call for, where monitoring is continuous."""
_OVERRUN = 0.02
"""A gap may hold this share of a step more than a whole number of them, without getting another."""
_CLOSEST_EXPIRY = 0.125
"""In steps. An expiry that is nearer to another of the grid's times is left out. After a year this grows as the root of
the time, since a later step has less of the variance so far. On index notes, both gave the least work to an error."""
_BURST, _LEAST_BURST = 3.0, 0.02
"""A burst of variance comes so many times as fast as a trade's does on average, and is at least this share of it."""


def default_steps(trade: Trade) -> int | None:
    """Steps a year to start from, before their bias is measured; None when the contract's own dates are exact."""
    if not trade.years or trade.follows_forwards:
        return None
    steps = trade.model.default_steps(trade.market, trade.years)
    if approximates_extremes(trade) or trade.contract.pays_at_any_time:
        for_jumps = min(_STEPS_A_JUMP * trade.model.jump_rate, _MOST_FOR_JUMPS)
        watched = trade.model.watched_steps(trade.market) / min(trade.years, 1)
        return max(steps or 0, power_of_two(max(watched, for_jumps)))
    return steps


def approximates_extremes(trade: Trade) -> bool:
    """True when the log level between two times is not quite a Brownian bridge."""
    market, model = trade.market, trade.model
    if not trade.contract.continuous or not trade.years:
        return False
    inexact = bool(market.surfaces) or model.default_steps(market, trade.years) is not None
    return market.assets > 1 or model.jump_rate > 0 or inexact


def time_grid(trade: Trade, steps_per_year: int | None, also: float | None = None) -> Row:
    """The contract's times, the dividends, and steps between them.

    Steps count back from the later time of each gap, so the grid stays where it is as `now` moves.
    """
    market, times = trade.market, trade.contract.times
    if not times.size:
        return times
    events = market.ex_times + ([] if also is None else [also])
    if trade.contract.continuous:  # A drop takes a step of its own.
        events += [time - JUST_BEFORE for time in market.ex_times]
    if trade.contract.continuous and (fixed := trade.contract.fixed_ahead):
        events += [*fixed.times, *(fixed.times + JUST_BEFORE)]  # So does the way from a fixing back to the spot.
    if trade.contract.continuous and not market.surfaces:
        events += market.pillars.tolist()  # Each step has one rate and one volatility, and then bridges are exact.
    elif market.mixing is not None or market.quantos or trade.contract.continuous:
        # Two returns have the stated correlation only over a step in which neither volatility changes.
        # A quanto's drift takes the root of each piece's variance, which a Greek's shifts must keep above zero.
        for asset, curve in enumerate(market.volatilities):
            if not curve.flat:
                events += _bursts(curve, market.now, times[-1]) if asset in market.surfaces else curve.pillars.tolist()
    if events:
        times = merge_times(times, np.array([time for time in events if market.now + SAME_TIME < time < times[-1]]))
    if steps_per_year and market.surfaces and market.mixing is not None and not trade.contract.continuous:
        times = _with_spaced_expiries(times, market, _CLOSEST_EXPIRY / steps_per_year)
    counts = np.ones(times.size, np.int64)
    if steps_per_year:
        counts = np.maximum(np.ceil(np.diff(times, prepend=market.now) * steps_per_year - _OVERRUN), 1).astype(np.int64)
    _check_size(trade, int(counts.sum()), steps_per_year is not None and counts.max() > 1)
    if not steps_per_year:
        return times
    back = np.repeat(np.cumsum(counts), counts) - 1 - np.arange(counts.sum())
    grid: Row = np.repeat(times, counts) - back / steps_per_year
    return grid


def _with_spaced_expiries(times: Row, market: Market, gap: float) -> Row:
    """A smile changes its shape at an expiry, so a step across one misses the most of how two assets move together."""
    expiries = np.unique(np.concatenate([surface.expiries for surface in market.surfaces.values()]))
    for expiry in expiries[(expiries > market.now + SAME_TIME) & (expiries < times[-1])][::-1].tolist():
        if np.abs(times - expiry).min() > gap * max(expiry - market.now, 1.0) ** 0.5:
            times = np.append(times, expiry)
    return np.sort(times)


def _bursts(curve: Curve, now: float, end: float) -> list[float]:
    """The expiries around a surface's bursts of variance, as on a day of earnings. A step allows for lesser changes."""
    nodes = np.array([now, *curve.pillars[(curve.pillars > now) & (curve.pillars < end)], end])
    variances = curve.integral(now, nodes, 2)
    shares, lengths = np.diff(variances) / variances[-1], np.diff(nodes) / (end - now)
    bursts = (shares > _BURST * lengths) & (shares > _LEAST_BURST)
    return [*nodes[:-1][bursts].tolist(), *nodes[1:][bursts].tolist()]


def _check_size(trade: Trade, steps: int, stepped: bool) -> None:
    factors = max(trade.market.assets, 1) * len(trade.model.draws)
    if steps * factors > MAX_DIMENSIONS:
        raise invalid(
            "method.steps_per_year" if stepped else "product",
            f"{steps:,} steps of {factors} draws make {steps * factors:,} dimensions; the limit is {MAX_DIMENSIONS:,}.",
        )
