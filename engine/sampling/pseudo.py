"""Independent draws, two dimensions at a time by Box and Muller's transform, which costs half of two inversions.

One 64-bit output makes a pair: 40 bits for the radius (so up to 7.5 deviations), 22 for the angle, and 2 for the signs.
The transform is in single precision, which is twice as fast. A draw is then off by about 1e-7 of itself, either way,
and the variance by less than 1e-8.
"""

import numpy as np

from requote.engine.numerics.arrays import Grid, Indices
from requote.engine.numerics.kernel import kernel
from requote.engine.numerics.vectormath import Single, from_bits, lanes, sine_and_cosine, single_log
from requote.engine.sampling.base import Sampler
from requote.engine.sampling.splitmix import GAMMA, mix, row_key

_ONE = np.uint64(0x3FF0000000000000)
_RADIUS = np.uint64(0x000FFFFFFFFFF000)
_SINGLE_ONE, _ANGLE = 0x3F800000, 0x007FFFFE


@kernel
def fill_pseudo(key: int, first: int, start: int, count: int, order: Indices, out: Grid) -> None:
    paths = out.shape[1]
    spare, radii, angles = np.empty(paths), np.empty(paths, Single), np.empty(paths, np.uint32)
    for rank in range(0, order.size, 2):
        # Three short loops keep more of their steps in flight than one long one.
        for replicate in range(paths // count):
            state = row_key(key, first + replicate, order[rank]) + np.uint64(start) * GAMMA
            offset = np.uint64(replicate * count)  # unsigned, so that Numba does not test for a negative index
            for path in lanes(count):
                state += GAMMA
                bits, place = mix(state), offset + np.uint64(path)
                radii[place] = from_bits((bits >> np.uint64(12)) & _RADIUS | _ONE) - (1 - 2.0**-41)
                angles[place] = bits
        for path in lanes(paths):
            radii[path] = np.sqrt(-single_log(radii[path]))
        one, other = out[order[rank]], out[order[rank + 1]] if rank + 1 < order.size else spare
        for path in lanes(paths):
            angle, radius = angles[path], radii[path]
            sine, cosine = sine_and_cosine(
                np.uint32((angle >> 1) & _ANGLE | 1 | _SINGLE_ONE).view(Single) - Single(1.5)
            )
            # Turning by 45° takes the angle into the first quadrant, and brings the radius its factor of √2.
            one[path] = (-radius if np.uint32(angle & 1) else radius) * (cosine - sine)
            other[path] = (-radius if np.uint32(angle & 2) else radius) * (cosine + sine)


PSEUDO = Sampler(fill_pseudo, cost=0.9, replicated=False)
