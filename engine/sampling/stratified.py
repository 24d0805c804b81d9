"""One point in each of equally likely strata (Boyle, Broadie and Glasserman, section 2.5).

`stratified` stratifies the best dimension alone, which under a bridge is the final level; a Latin hypercube stratifies
each dimension, in an order of its own.
"""

from requote.engine.numerics.arrays import Grid, Indices
from requote.engine.numerics.kernel import kernel
from requote.engine.sampling.base import Sampler
from requote.engine.sampling.splitmix import output, row_key, to_normals, uniform


@kernel
def _fill(key: int, first: int, start: int, count: int, order: Indices, out: Grid) -> None:
    for dimension in order:
        row = out[dimension]
        for replicate in range(row.size // count):
            own = row_key(key, first + replicate, dimension)
            points = row[replicate * count : (replicate + 1) * count]
            for path in range(count):  # Fisher and Yates's shuffle, from the inside out
                value = (path + uniform(output(own, 2 * (start + path)))) / count
                other = min(int(uniform(output(own, 2 * (start + path) + 1)) * (path + 1)), path)
                points[path] = points[other]
                points[other] = min(max(value, 2.0**-53), 1 - 2.0**-53)
        to_normals(row)


STRATIFIED = Sampler(_fill, cost=6.0, dimensions=1, batched=True)
LATIN_HYPERCUBE = Sampler(_fill, cost=6.0, batched=True)
