"""What happens to a trade between today and a scenario's later time.

The spots go to the scenario's at once, and then move only by dropping at each dividend.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.cases.grid import JUST_BEFORE
from requote.engine.cases.trade import Trade
from requote.engine.market.market import Market
from requote.engine.numerics.arrays import Grid, Row
from requote.engine.products.base import all_times
from requote.engine.products.linear import is_lasting
from requote.engine.spec.base import shown
from requote.engine.spec.errors import PricingError
from requote.engine.spec.times import SAME_TIME

_MOST_CHOICES = 8
"""A Bermudan's dates that are tried between two dividends. Each takes a policy, and an option pays alike at all."""


def spots_at(market: Market, times: Row) -> Grid:
    """(time, asset). `market` is the scenario's, at today's time."""
    spots = np.tile(market.spots, (times.size, 1))
    drops = [(time, 0.0, asset, fraction) for time, asset, fraction in market.fractions]
    drops += [(time, amount, asset, 0.0) for time, asset, amount in market.dividends]
    for time, amount, asset, fraction in sorted(drops):  # At one time a fraction, which has no amount, comes first.
        after = times >= time - SAME_TIME
        spots[after, asset] = spots[after, asset] * (1 - fraction) - amount
    return np.maximum(spots, 0.0)


def passed(market: Market, later: float) -> Market:
    """The same market at a later time."""
    (spots,) = spots_at(market, np.array([later]))
    for asset in np.flatnonzero(spots <= 0):
        raise PricingError(f"The cash dividends of {shown(market.names[asset])} on the way take all of its spot.")
    dividends, fractions = (
        [each for each in paid if each[0] > later + SAME_TIME] for paid in (market.dividends, market.fractions)
    )
    return replace(market, now=later, spots=spots, dividends=dividends, fractions=fractions)


def dividends_paid(trade: Trade, market: Market, later: float) -> Iterator[tuple[float, float]]:
    """The time and the amount of each that the holder of a lasting position gets in between."""
    times = _drops(market, later + 2 * SAME_TIME)
    if times.size and not trade.contract.per_unit:
        levels = trade.contract.level.at(np.vstack([market.spots, spots_at(market, times)]))
        yield from zip(times.tolist(), (-trade.product.notional * np.diff(levels)).tolist(), strict=True)


def fixing_times(trade: Trade, later: float) -> Row:
    """The times in between at which the trade may read a level.

    They are the product's, since a contract drops those whose fixings its past has made pointless.
    """
    times = all_times(trade.timeline)
    if trade.contract.continuous:  # a touch comes on the way, or at a drop
        times = np.append(times, _drops(trade.market, later))
        times = np.append(times, (trade.market.now + times[times > trade.market.now].min(initial=later)) / 2)
    return np.unique(times[(times > trade.market.now) & (times < later - SAME_TIME)])


def paid_before(base: PricingCase, market: Market, later: float, todays_still_due: bool) -> float:
    """What falls due in between, undiscounted. `market` is the scenario's, at today's time.

    With no `close`, the date of a day that has fixed is read as now for the rest of that day, so its payments stay due.
    """
    contract, paths = base.contract, base.central.paths
    if is_lasting(contract):
        return sum(amount for _, amount in dividends_paid(base.trade, market, later))
    payments = np.array(contract.payments)
    due = (payments < later - SAME_TIME) & ~(todays_still_due & (payments <= market.now + SAME_TIME))
    if not due.any() and not contract.pays_at_any_time:
        return 0.0
    # The path stops short of the later time, since what is due then is in the trade's value.
    spots = spots_at(market, np.minimum(base.dynamics.nodes, later - 2 * SAME_TIME))[:, :, None]
    seen = base.observe(replace(paths, spots=spots, variances=np.zeros_like(paths.variances)))
    flows = contract.cash_flows(seen)[:, 0]
    at_a_touch, scheduled = flows[: -due.size], flows[-due.size :]
    return base.trade.product.notional * float(at_a_touch.sum() + scheduled[due].sum())


def exercise_times(trade: Trade, later: float) -> list[float]:
    """The times from now until before `later` at which a party must choose, in order. An option's expiry isn't one."""
    right, now = trade.contract.exercise, trade.market.now
    if right is None:
        return []
    end = min(later, trade.contract.payments[-1] + 2 * SAME_TIME)
    drops = _drops(trade.market, end + 2 * SAME_TIME)
    if right.times is None:
        # Between drops an American pays the same whenever it is exercised, so waiting loses nothing that is counted.
        begin = max(right.start, now)
        times = np.concatenate([[begin], drops - JUST_BEFORE, drops[:-1]]) if drops.size else np.empty(0)
        times = times[(times >= begin) & (times < end - SAME_TIME)]
        return sorted(set(times[times < trade.contract.payments[-1] - SAME_TIME].tolist()))
    dates = np.append([now] * right.today, right.times)
    if not right.option:  # What it pays differs from date to date, and its last date may leave a choice too.
        before: list[float] = dates[dates < later - SAME_TIME].tolist()
        return before
    dates = dates[dates < min(end, trade.contract.payments[-1]) - SAME_TIME]
    runs = (run for run in np.split(dates, np.searchsorted(dates, drops - SAME_TIME)) if run.size)
    chosen = (run[np.linspace(0, run.size - 1, min(run.size, _MOST_CHOICES)).astype(np.int64)] for run in runs)
    return [time for run in chosen for time in run.tolist()]


def _drops(market: Market, before: float) -> Row:
    return np.unique([time for time in market.ex_times if time < before - SAME_TIME])
