"""What a note's calls pay beside the notional and the coupon, with their conditions blurred."""

import numpy as np

from requote.engine.numerics.arrays import Cube, Grid, Indices
from requote.engine.numerics.kernel import kernel
from requote.engine.numerics.vectormath import lanes
from requote.engine.products.blur import VARIANTS, blurred_slope, blurred_step


@kernel
def blur_bonuses(levels: Grid, rows: Indices, terms: Grid, values: Grid, slopes: Cube) -> None:
    """Add them to `values`, (variant, path), and their derivatives to `slopes` if that has any rows.

    `terms` is (observation, [the bonus and the participation, both discounted; its strike; the call's level; its
    width]). The strike is not under the call's level, so the participation has no jump to blur.
    """
    dates, paths = rows.size, levels.shape[1]
    later, worth, uncalled = np.empty((dates, paths)), np.empty(paths), np.empty(paths)
    for variant, widening in enumerate(VARIANTS):
        for path in range(paths):
            worth[path], uncalled[path] = 0.0, 1.0
        for date in range(dates - 1, -1, -1):
            level, kept, (bonus, share, strike, to_call, width) = levels[rows[date]], later[date], terms[date]
            per_width = 1 / (widening * width)
            for path in lanes(paths):
                kept[path], called = worth[path], blurred_step((level[path] - to_call) * per_width)
                worth[path] += called * (bonus - worth[path]) + share * max(level[path] - strike, 0.0)
        for path in range(paths):
            values[variant, path] += worth[path]
        for date in range(dates if len(slopes) else 0):
            level, kept, (bonus, share, strike, to_call, width) = levels[rows[date]], later[date], terms[date]
            slope, per_width = slopes[variant, rows[date]], 1 / (widening * width)
            for path in lanes(paths):
                gap, rising = (level[path] - to_call) * per_width, share if level[path] > strike else 0.0
                slope[path] += uncalled[path] * (blurred_slope(gap) * per_width * (bonus - kept[path]) + rising)
                uncalled[path] *= 1 - blurred_step(gap)
