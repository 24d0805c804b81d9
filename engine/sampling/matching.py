"""Moment matching of draws (Boyle, Broadie and Glasserman, section 2.4), within each replicate's share of a block.

It is biased by the order of one over that batch's size.
"""

import numpy as np

from requote.engine.numerics.arrays import Array, Cube
from requote.engine.numerics.pauses import may_pause
from requote.engine.sampling.base import Block
from requote.engine.spec.method import MomentMatching

ON_PRICES = ("prices_mean", "prices_variance", "martingale")
BATCH_AXES = (-3, -1)
_STEPS_AT_ONCE = 32
"""Each takes an eigendecomposition, of up to some milliseconds."""


def batches_of(values: Cube, block: Block) -> Array:
    """A view (…, half of an antithetic pair, replicate, point)."""
    return values.reshape(*values.shape[:2], -1, block.replicates, block.count)


def standardise(batches: Array) -> Array:
    centred = batches - batches.mean(BATCH_AXES, keepdims=True)
    size = batches.shape[-1] * batches.shape[-3]
    deviation = np.sqrt((centred**2).sum(BATCH_AXES, keepdims=True) / max(size - 1, 1))
    standardised: Array = centred / np.where(deviation > 0, deviation, 1.0)
    return standardised


def match_draws(form: MomentMatching, draws: Cube, block: Block) -> Cube:
    """Equations (8) and (9), and Barraquand's matching of the covariance between the factors of each step."""
    batches = batches_of(draws, block)
    size = batches.shape[-1] * batches.shape[-3]
    if form in ON_PRICES or size < 2:
        return draws
    if form == "normals_variance" or (form == "covariance" and block.count <= draws.shape[1]):
        return standardise(batches).reshape(draws.shape)
    batches -= batches.mean(BATCH_AXES, keepdims=True)
    if form == "covariance":
        for replicate in range(block.replicates):
            for first in range(0, len(draws), _STEPS_AT_ONCE):
                may_pause()
                batch = batches[first : first + _STEPS_AT_ONCE, :, :, replicate]
                points = batch.reshape(*batch.shape[:2], size)
                values, vectors = np.linalg.eigh(points @ points.mT / (size - 1))
                batch[...] = ((vectors / np.sqrt(values)[:, None]) @ vectors.mT @ points).reshape(batch.shape)
    return draws
