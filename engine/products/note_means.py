"""An autocallable's coupons and calls along `PathLines`.

Each event is the normal's lying below or above a crossing, so several together have the least of their chances.
"""

import numpy as np

from requote.engine.numerics.arrays import Grid, Row
from requote.engine.numerics.kernel import kernel
from requote.engine.numerics.vectormath import lanes, normal_cdf


@kernel
def uncalled_chances(to_call: Grid) -> tuple[Grid, Row]:
    """(1 + date, path): the chance of no call so far, from 1. Also the lowest of each path's crossings."""
    dates, paths = to_call.shape
    chances, lowest = np.ones((1 + dates, paths)), np.full(paths, np.inf)
    for date in range(dates):
        crossing, chance = to_call[date], chances[1 + date]
        for path in lanes(paths):
            lowest[path] = min(lowest[path], crossing[path])
            chance[path] = normal_cdf(lowest[path])
    return chances, lowest


@kernel
def observe_means(to_coupon: Grid, uncalled: Grid, coupons: Row, memory: bool, flows: Grid) -> None:
    """Fill in the means of the coupons and of the whole notional. `to_coupon` is overwritten with its chances."""
    dates, paths = flows.shape
    unpaid = np.empty(paths)
    for date in range(dates):
        missing, before, after, flow = to_coupon[date], uncalled[date], uncalled[date + 1], flows[date]
        goes_on, coupon = 1.0 if date < dates - 1 else 0.0, coupons[date]
        for path in lanes(paths):
            missing[path] = normal_cdf(missing[path])
        for path in range(paths):
            unpaid[path] = before[path]
            flow[path] = before[path] - goes_on * after[path] + coupon * max(before[path] - missing[path], 0.0)
        for earlier in range(date - 1 if memory else -1, -1, -1):
            missed, coupon = to_coupon[earlier], coupons[earlier]
            for path in range(paths):
                unpaid[path] = min(unpaid[path], missed[path])
                flow[path] += coupon * max(unpaid[path] - missing[path], 0.0)
