"""A case with fewer dates or steps, whose derivatives are nearly those of the whole."""

import math
from dataclasses import replace

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.numerics.arrays import TINY

_WATCHED_DATES, _LEAST_STRIDE, _LEAST_DISTANCE = 24, 4, 3.0
"""A barrier is watched on about so many dates, if that keeps one in so many or fewer, and it is then so many
deviations over one gap away."""
_OUT_OF_REACH = 5.0
"""The same over a gap between all its dates. The first of them can then be left out."""
_SPARSE_DOUBT = 0.015
_LEAST_STEPS = 8
"""Thinning leaves so many, unless the model knows its own bias."""


def lighter(case: PricingCase) -> tuple[PricingCase, float]:
    """With the share by which having fewer dates may change its derivatives."""
    if case.policy or case.has_corner:
        return case, 0.0
    if (model := case.trade.model.rough()) is not case.trade.model:
        case = PricingCase(replace(case.trade, model=model), case.times)
    dates, gap, distance = _watch(case)
    if distance >= _OUT_OF_REACH:
        stride = dates // _WATCHED_DATES
        stride = stride if _LEAST_STRIDE <= stride <= (distance / _LEAST_DISTANCE) ** 2 else 1
        # A short first step would make the derivative by time noisy.
        sparse = case.sparser(stride, case.market.now + stride * gap / 2)
        if sparse and (stride > 1 or sparse.times.size + 1 >= case.times.size):
            return sparse, _SPARSE_DOUBT * (stride > 1)
    thins = case.usual_step and case.thinned_steps.size >= _LEAST_STEPS * case.probed
    return case.thinned if thins else case, 0.0


def _watch(case: PricingCase) -> tuple[int, float, float]:
    """How many dates only watch a barrier, the usual years between two, and its distance in deviations over those."""
    contract = case.contract
    others = None if contract.continuous or not contract.level.positive else contract.sparser(1, 0.0, np.inf)
    dates = np.setdiff1d(contract.times, others.times) if others else np.empty(0)
    if dates.size < 2 or (edges := contract.edges(dates[:1])) is None:
        return 0, 0.0, 0.0
    gap, level = float(np.median(np.diff(dates))), float(contract.level.at(case.market.spots))
    way = np.abs(np.log(np.maximum(edges[np.isfinite(edges)], TINY) / level)).min(initial=np.inf)
    return dates.size, gap, float(way) / math.sqrt(gap * case.dynamics.yearly_variances.max() + TINY)
