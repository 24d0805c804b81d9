"""Independent draws, two dimensions at a time by Box and Muller's transform, which costs half of two inversions.

One 64-bit output makes a pair: 40 bits for the radius (so up to 7.5 deviations), 22 for the angle, and 2 for the signs.
"""

import numpy as np

from engine.numerics.arrays import Grid, Indices
from engine.numerics.kernel import kernel
from engine.numerics.vectormath import from_bits, rough_log, sine_and_cosine
from engine.sampling.base import Sampler
from engine.sampling.splitmix import GAMMA, mix, row_key

_ONE = np.uint64(0x3FF0000000000000)
_RADIUS = np.uint64(0x000FFFFFFFFFF000)
_ANGLE = np.uint64(0x000FFFFFC0000000)


@kernel
def fill_pseudo(key: int, first: int, start: int, count: int, order: Indices, out: Grid) -> None:
    spare = np.empty(out.shape[1] if order.size % 2 else 0)
    for rank in range(0, order.size, 2):
        partner = out[order[rank + 1]] if rank + 1 < order.size else spare
        for replicate in range(out.shape[1] // count):
            state = row_key(key, first + replicate, order[rank]) + np.uint64(start) * GAMMA
            one = out[order[rank], replicate * count : (replicate + 1) * count]
            other = partner[replicate * count : (replicate + 1) * count]
            # Two short loops keep more of their steps in flight than one long one.
            for path in range(count):
                state += GAMMA
                bits = mix(state)
                radius = np.sqrt(-rough_log(from_bits((bits >> np.uint64(12)) & _RADIUS | _ONE) - (1 - 2.0**-41)))
                one[path], other[path] = radius, from_bits(bits)

            for path in range(count):
                bits, radius = np.float64(other[path]).view(np.uint64), one[path]
                share = from_bits((bits << np.uint64(28)) & _ANGLE | _ONE) - (1.5 - 2.0**-23)
                sine, cosine = sine_and_cosine(np.pi / 2 * share)
                # Turning by 45° takes the angle into the first quadrant, and brings the radius its factor of √2.
                one[path] = (-radius if bits & np.uint64(1) else radius) * (cosine - sine)
                other[path] = (-radius if bits & np.uint64(2) else radius) * (cosine + sine)


PSEUDO = Sampler(fill_pseudo, cost=0.9, replicated=False)
