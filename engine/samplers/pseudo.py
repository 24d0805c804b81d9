"""Independent draws."""

from engine.arrays import Grid, Indices
from engine.kernel import kernel
from engine.samplers.base import Sampler
from engine.samplers.splitmix import fill_uniforms, row_key, to_normals


@kernel
def fill_pseudo(key: int, first: int, start: int, count: int, order: Indices, out: Grid) -> None:
    for dimension in order:
        row = out[dimension]
        for replicate in range(row.size // count):
            points = row[replicate * count : (replicate + 1) * count]
            fill_uniforms(row_key(key, first + replicate, dimension), start, points)
        to_normals(row)


PSEUDO = Sampler(fill_pseudo, cost=1.7, replicated=False)
