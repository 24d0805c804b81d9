"""American and European values on one trinomial lattice, so that their errors mostly cancel.

The lattice follows the forward, so it takes any curves. At a cash dividend the spot drops, and values are interpolated.
Its local volatility is a power of the spot over the forward.
"""

import numpy as np

from requote.engine.market.market import Market
from requote.engine.numerics.arrays import Grid, Indices, Row
from requote.engine.numerics.kernel import kernel

_STEPS = 256
_REACH = 46
"""Nodes on each side of the forward: five deviations at expiry."""
_AT_ONCE = 300
"""Options in one call of the kernel, between which the job may be paused."""
_VARIANCES = (0.1, 2.9)
"""Local variance stays within these multiples of the option's own. Past 3 a branch's probability would be negative."""


def lattice_values(market: Market, expiries: Row, signs: Row, strikes: Row, deviations: Row, powers: Row) -> Grid:
    """([American, European], option), undiscounted. A call's sign is 1.

    A deviation is volatility × √years, where the spot is halfway from the forward to the strike.
    """
    distinct, which = np.unique(expiries, return_inverse=True)
    times = market.now + np.outer(distinct - market.now, np.linspace(0, 1, _STEPS + 1))
    growths = np.exp(market.carry(times.ravel())[:, 0]).reshape(times.shape)
    discounts = market.discounts(times.ravel()).reshape(times.shape)
    paid = np.zeros_like(times)
    for time, _, amount in market.dividends:
        rows = np.flatnonzero(time <= distinct)
        paid[rows, np.rint(_STEPS * (time - market.now) / (distinct[rows] - market.now)).astype(int)] += amount
    forwards = growths * np.maximum(market.spots[0] - np.cumsum(paid / growths, axis=1), 1e-6 * market.spots[0])
    values, interest = np.empty((2, strikes.size)), discounts / discounts[:, -1:]
    for first in range(0, strikes.size, _AT_ONCE):
        part = slice(first, first + _AT_ONCE)
        gaps = deviations[part] * np.sqrt(3 / _STEPS)
        moneyness = np.outer(gaps, np.arange(-_REACH, _REACH + 1))
        from_halfway = moneyness - np.log(strikes[part] / forwards[which[part], -1])[:, None] / 2
        moving = np.exp(np.clip(2 * powers[part, None] * from_halfway, *np.log(_VARIANCES))) / 3
        terms, found = np.array([signs[part], strikes[part], gaps]), np.empty((2, gaps.size))
        _roll_back(forwards, paid, interest, which[part], terms, np.exp(moneyness), moving, found)
        values[:, part] = found
    return values


@kernel
def _roll_back(
    forwards: Grid, paid: Grid, interest: Grid, expiries: Indices, terms: Grid, spots: Grid, moving: Grid, out: Grid
) -> None:
    """The first three are (expiry, step): the forward after any dividend, that dividend, and growth to the expiry.

    `terms` has each option's sign, strike and log gap between nodes. `spots`, over the forward, and the chance of
    `moving` are (option, node).
    """
    size = 2 * _REACH + 1
    before, both = np.empty(size), np.empty((2, size))
    for option in range(expiries.size):
        expiry, sign, strike, gap = expiries[option], terms[0, option], terms[1, option], terms[2, option]
        ratios, chances, up = spots[option], moving[option], 1 / (1 + np.exp(gap))
        for node in range(size):
            level = forwards[expiry, _STEPS] * ratios[node]
            # The payoff is averaged over each node's cell, or its kink would make the values rough in the strike.
            gain, half = sign * (level - strike), level * gap / 2
            both[0, node] = both[1, node] = max(gain, 0.0) if abs(gain) >= half else (gain + half) ** 2 / (4 * half)
        for step in range(_STEPS, -1, -1):
            centre, dividend = forwards[expiry, step], paid[expiry, step]
            for style in range(2):
                values = both[style]
                if step < _STEPS:
                    for node in range(size):
                        before[node] = values[node]
                    for node in range(size - 2):
                        moved = before[node] + up * (before[node + 2] - before[node])
                        values[node + 1] = before[node + 1] + chances[node + 1] * (moved - before[node + 1])
            american, growth = both[0], interest[expiry, step]
            for node in range(size):
                american[node] = max(american[node], growth * sign * (centre * ratios[node] - strike))
            if dividend > 0:
                higher = centre + dividend
                for style in range(2):
                    values = both[style]
                    for node in range(size):
                        before[node] = values[node]
                    for node in range(size):
                        place = np.log(max((higher * ratios[node] - dividend) / centre, ratios[0])) / gap + _REACH
                        near = min(max(int(place + 0.5), 1), size - 2)
                        way = min(place - near, 1.0)
                        low, middle, high = before[near - 1], before[near], before[near + 1]
                        values[node] = max(middle + way * (high - low + way * (high - 2 * middle + low)) / 2, 0.0)
                for node in range(size):
                    american[node] = max(american[node], growth * sign * (higher * ratios[node] - strike))
        out[0, option], out[1, option] = both[0, _REACH], both[1, _REACH]
