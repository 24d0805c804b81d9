"""Moment matching of prices. `sampling.matching` has that of the draws."""

from dataclasses import replace

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.models.paths import Paths
from requote.engine.numerics.arrays import TINY
from requote.engine.sampling.base import Block
from requote.engine.sampling.matching import BATCH_AXES, ON_PRICES, batches_of, standardise
from requote.engine.spec.method import MomentMatching


def refusal(form: MomentMatching, case: PricingCase) -> str | None:
    """Why this form can't be used here, if it can't."""
    if form not in ON_PRICES:
        return None
    if not case.market.assets or case.dynamics.dividends.any():
        return "it needs assets without cash dividends, whose forwards are known"
    if not case.dynamics.known_growth:
        return "a quanto's forward is not known under stochastic volatility"
    if case.contract.continuous:
        return "matched prices are not a Brownian bridge between times"
    if form == "prices_variance" and not case.dynamics.gaussian:
        return "the prices' variance is known only under black_scholes and merton"
    return None


def match_prices(form: MomentMatching, case: PricingCase, paths: Paths, block: Block) -> Paths:
    """Equations (10) and (11), and Duan and Simonato's scaling to a martingale. No price goes below zero."""
    dynamics = case.dynamics
    forwards = (case.market.spots * np.exp(dynamics.carry.cumsum(0)))[:, :, None, None, None]
    spots = paths.spots.copy()
    batches = batches_of(spots[1:], block)
    if form == "martingale":
        batches *= forwards / np.maximum(batches.mean(BATCH_AXES, keepdims=True), TINY)
    elif form == "prices_variance" and dynamics.gaussian:
        log_squares = dynamics.gaussian.variances + (dynamics.jumps.convexity if dynamics.jumps else 0.0)
        deviations = np.sqrt(np.expm1(np.minimum(log_squares.cumsum(0), 100.0)))
        batches[...] = forwards * (1 + deviations[:, :, None, None, None] * standardise(batches))
    else:
        batches += forwards - batches.mean(BATCH_AXES, keepdims=True)
    return replace(paths, spots=np.maximum(spots, 0.0))
