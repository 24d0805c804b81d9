"""Moment matching (Boyle, Broadie and Glasserman, section 2.4), within each replicate's share of a block.

It is biased by the order of one over that batch's size.
"""

from dataclasses import replace

import numpy as np

from engine.arrays import Array, Cube
from engine.models.base import Paths
from engine.models.black_scholes import Lognormal
from engine.samplers.base import Block
from engine.spec.method import MomentMatching
from engine.case import PricingCase

ON_PRICES = ("prices_mean", "prices_variance", "martingale")
_BATCH = (-3, -1)


def _batches(values: Cube, block: Block) -> Array:
    """A view (…, half of an antithetic pair, replicate, point)."""
    return values.reshape(*values.shape[:2], -1, block.replicates, block.count)


def _standardised(batches: Array) -> Array:
    centred = batches - batches.mean(_BATCH, keepdims=True)
    size = batches.shape[-1] * batches.shape[-3]
    deviation = np.sqrt((centred**2).sum(_BATCH, keepdims=True) / max(size - 1, 1))
    standardised: Array = centred / np.where(deviation > 0, deviation, 1.0)
    return standardised


def match_draws(form: MomentMatching, draws: Cube, block: Block) -> Cube:
    """Equations (8) and (9), and Barraquand's matching of the covariance between the factors of each step."""
    batches = _batches(draws, block)
    size = batches.shape[-1] * batches.shape[-3]
    if form in ON_PRICES or size < 2:
        return draws
    if form == "normals_variance" or (form == "covariance" and block.count <= draws.shape[1]):
        return _standardised(batches).reshape(draws.shape)
    batches -= batches.mean(_BATCH, keepdims=True)
    if form == "covariance":
        for replicate in range(block.replicates):
            batch = batches[:, :, :, replicate]
            points = batch.reshape(*draws.shape[:2], size)
            values, vectors = np.linalg.eigh(points @ points.mT / (size - 1))
            batch[...] = ((vectors / np.sqrt(values)[:, None]) @ vectors.mT @ points).reshape(batch.shape)
    return draws


def refusal(form: MomentMatching, case: PricingCase) -> str | None:
    """Why this form can't be used here, if it can't."""
    if form not in ON_PRICES:
        return None
    if not case.market.assets or case.market.pays_dividends(case.contract.payment):
        return "it needs assets without cash dividends, whose forwards are known"
    if case.contract.continuous:
        return "matched prices are not a Brownian bridge between times"
    if form == "prices_variance" and not isinstance(case.dynamics, Lognormal):
        return "the prices' variance is known only under black_scholes and merton"
    return None


def match_prices(form: MomentMatching, case: PricingCase, paths: Paths, block: Block) -> Paths:
    """Equations (10) and (11), and Duan and Simonato's scaling to a martingale. No price goes below zero."""
    dynamics = case.dynamics
    forwards = (case.market.spots * np.exp(dynamics.carry.cumsum(0)))[:, :, None, None, None]
    spots = paths.spots.copy()
    batches = _batches(spots[1:], block)
    if form == "martingale":
        batches *= forwards / np.maximum(batches.mean(_BATCH, keepdims=True), 1e-290)
    elif form == "prices_variance" and isinstance(dynamics, Lognormal):
        spread = np.sqrt(np.expm1(np.minimum((dynamics.variances + dynamics.jump_moment).cumsum(0), 100.0)))
        batches[...] = forwards * (1 + spread[:, :, None, None, None] * _standardised(batches))
    else:
        batches += forwards - batches.mean(_BATCH, keepdims=True)
    return replace(paths, spots=np.maximum(spots, 0.0))
