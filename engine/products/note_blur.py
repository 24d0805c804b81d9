"""A note's coupons and calls, with their conditions blurred.

Before an observation, a note that is still alive is worth a + b × the coupons that it has missed. Both follow backwards
from the last. The chance of being alive, and the missed coupons times that, then follow forwards.
"""

import numpy as np

from requote.engine.numerics.arrays import Cube, Grid, Indices
from requote.engine.numerics.kernel import kernel
from requote.engine.numerics.vectormath import lanes
from requote.engine.products.blur import VARIANTS, blurred_slope, blurred_step


@kernel
def blur_observations(
    levels: Grid, rows: Indices, terms: Grid, memory: float, missed: float, values: Grid, slopes: Cube
) -> Grid:
    """`values`, (variant, path), go from the worth after the last observation to that today.

    `terms` is (observation, [coupon, discount, the coupon's level and its width, the call's level and its width]).
    If `slopes` have any rows they are added to, and the chance of no call is returned.
    """
    dates, paths = rows.size, levels.shape[1]
    kept, alive, by_missed = np.empty((dates * (len(slopes) > 0), 2, paths)), np.ones(values.shape), np.empty(paths)
    for variant, widening in enumerate(VARIANTS):
        worth = values[variant]
        for path in range(paths):
            by_missed[path] = 0.0
        for date in range(dates - 1, -1, -1):
            level, (coupon, discount, to_earn, earning, to_call, calling) = levels[rows[date]], terms[date]
            if len(kept):
                later, later_by_missed = kept[date, 0], kept[date, 1]
                for path in range(paths):
                    later[path], later_by_missed[path] = worth[path], by_missed[path]
            per_earning, per_calling = 1 / (widening * earning), 1 / (widening * calling)
            for path in lanes(paths):
                earned = blurred_step((level[path] - to_earn) * per_earning)
                called = blurred_step((level[path] - to_call) * per_calling)
                owed = earned * discount + (1 - (earned if to_earn <= to_call else called)) * memory * by_missed[path]
                worth[path], by_missed[path] = worth[path] + called * (discount - worth[path]) + coupon * owed, owed
        for path in range(paths):
            worth[path] += missed * by_missed[path]
            by_missed[path] = missed
        for date in range(len(kept)):  # From here on `by_missed` has the missed coupons times the chance of no call.
            level, (coupon, discount, to_earn, earning, to_call, calling) = levels[rows[date]], terms[date]
            later, later_by_missed, slope, uncalled = (
                kept[date, 0],
                kept[date, 1],
                slopes[variant, rows[date]],
                alive[variant],
            )
            per_earning, per_calling = 1 / (widening * earning), 1 / (widening * calling)
            for path in lanes(paths):
                earning_gap, calling_gap = (level[path] - to_earn) * per_earning, (level[path] - to_call) * per_calling
                earns, calls = blurred_slope(earning_gap) * per_earning, blurred_slope(calling_gap) * per_calling
                due, called = by_missed[path] + coupon * uncalled[path], blurred_step(calling_gap)
                forgone = (earns if to_earn <= to_call else calls) * memory * later_by_missed[path]
                slope[path] += calls * uncalled[path] * (discount - later[path]) + due * (earns * discount - forgone)
                by_missed[path] = (1 - (blurred_step(earning_gap) if to_earn <= to_call else called)) * memory * due
                uncalled[path] *= 1 - called
    return alive
