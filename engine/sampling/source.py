"""The draws of one run: a sampler, a construction, antithetic pairs and matched moments together."""

import numpy as np

from requote.engine.numerics.arrays import Cube, Row, aligned_empty
from requote.engine.sampling import SAMPLERS
from requote.engine.sampling.base import Block
from requote.engine.sampling.construction import Emphasis, Rotation
from requote.engine.sampling.matching import match_draws
from requote.engine.sampling.pseudo import PSEUDO
from requote.engine.spec.plan import Plan

_ROWS_AT_ONCE = 2**16
"""A kernel can't be paused, so it gets no more than this. The number is even, as the rows are drawn in pairs."""
_EVEN = Emphasis()


class Source:
    """Gives any block of its draws, in any order."""

    def __init__(self, plan: Plan, key: int, lengths: Row, factors: int, emphasis: Emphasis = _EVEN) -> None:
        """Draws for steps of these lengths, from the stream with this key."""
        sampler = SAMPLERS[plan.sampler]
        self._plan, self._key, self._fill = plan, key, sampler.fill
        self._shape = (lengths.size, factors)
        self._rotation = Rotation(plan.construction, lengths, factors, emphasis if sampler.replicated else _EVEN)
        order = self._rotation.order
        self._best, self._rest = order[: sampler.dimensions], order[sampler.dimensions or order.size :]
        self.factors, self.dimensions = factors, lengths.size * factors
        self.matched = plan.moment_matching != "none"
        self.replicated = sampler.replicated or self.matched
        self.batched = sampler.batched or self.matched
        self.pairing = 2 if plan.antithetic else 1
        """Paths in a sample."""
        self.cost = self._best.size * sampler.cost + self._rest.size * PSEUDO.cost
        """Modelled nanoseconds a sample."""
        self.cost += self.dimensions * (self._rotation.cost + plan.antithetic + 3 * self.matched)

    def draws(self, block: Block) -> Cube:
        """(step, factor, path). With antithetic pairs, the mirror images of all the block's points come after them."""
        return self._constructed(self._normals(block), block)

    def widened_draws(self, block: Block, deviation: float) -> tuple[Cube, Row]:
        """The same with this `deviation` in the best dimension; and each sample's likelihood ratio."""
        normals = self._normals(block)
        best = normals.reshape(-1, block.size)[self._best[0]]
        weights = deviation * np.exp((1 - deviation**2) / 2 * best**2)
        best *= deviation
        return self._constructed(normals, block), weights

    def _normals(self, block: Block) -> Cube:
        draws = aligned_empty(*self._shape, block.size)
        where, rows = (self._key, block.first, block.start, block.count), draws.reshape(-1, block.size)
        self._fill(*where, self._best, rows)
        for first in range(0, self._rest.size, _ROWS_AT_ONCE):
            PSEUDO.fill(*where, self._rest[first : first + _ROWS_AT_ONCE], rows)
        return draws

    def _constructed(self, normals: Cube, block: Block) -> Cube:
        draws = self._rotation.apply(normals)
        if self.pairing == 2:
            points, draws = draws, aligned_empty(*self._shape, 2 * block.size)
            draws[:, :, : block.size] = points
            np.negative(points, out=draws[:, :, block.size :])
        return match_draws(self._plan.moment_matching, draws, block) if self.matched else draws
