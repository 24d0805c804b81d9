"""A case with fewer dates, fewer steps or coarser tables, whose derivatives are nearly those of the whole."""

import math
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.models.local_volatility import Fidelity, TabulatedModel
from requote.engine.numerics.arrays import TINY
from requote.engine.numerics.bridges import merge_steps

_WATCHED_DATES, _LEAST_STRIDE, _LEAST_DISTANCE = 24, 4, 3.0
"""A barrier is watched on about so many dates, if that keeps one in so many or fewer, and it is then so many
deviations over one gap away."""
_OUT_OF_REACH = 5.0
"""The same over a gap between all its dates. The first of them can then be left out."""
_SPARSE_DOUBT = 0.015
_LEAST_STEPS = 8
"""Thinning leaves so many, unless the model knows its own bias."""
_WORTH_THINNING, _MORE_BIAS, _SLIGHT_BIAS = 0.7, 6.0, 3e-4
"""A coarser grid serves Greeks with under this share of the steps, and under so many times the bias or so little.
Coarser tables serve them if their own bias is that little."""
_LEAST_WATCHED = 8
"""The steps that it must leave to a barrier that is watched between them."""


class Lightening(NamedTuple):
    """How the case of a quote's Greeks differs from that of its price."""

    thinned: bool = False
    coarse: bool = False

    @classmethod
    def for_greeks(cls, case: PricingCase, may_coarsen: bool, in_parts: bool) -> "Lightening":
        """Under a surface a Greek can bear more bias than a price can, and long steps are far quieter.

        Tables are dearest for correlated assets. Elsewhere Sobol points may leave less noise than coarse ones' bias.
        A vega is wanted `in_parts` by expiry or by bucket.
        """
        if not (case.dynamics.smiles and case.usual_step) or case.policy or case.has_corner:
            return cls()
        thins = _LEAST_WATCHED * case.probed <= case.thinned_steps.size < _WORTH_THINNING * case.times.size
        if case.contract.continuous and case.market.buckets:  # A long step's bridge can't follow a tent's kinks.
            thins = False
        coarsens = may_coarsen and case.market.mixing is not None and not case.probed
        if in_parts and case.dynamics.sweep_cost is None and case.dynamics.chaotic:
            return cls(thins, coarse=True)  # Each of their many figures takes a case, with tables of its own.
        tried = (cls(*each) for each in product((thins, False), (coarsens, False)))
        return next(each for each in tried if each._is_borne_by(case))

    def _is_borne_by(self, case: PricingCase) -> bool:
        bias, most = self.of(case).computed_bias, max(_MORE_BIAS * case.computed_bias.steps, _SLIGHT_BIAS)
        return (not self.thinned or bias.steps < most) and (not self.coarse or bias.tables < _SLIGHT_BIAS)

    def of(self, case: PricingCase) -> PricingCase:
        case = case.thinned if self.thinned else case
        if not (self.coarse and isinstance(model := case.trade.model, TabulatedModel)):
            return case
        if "coarse" not in case.shared:
            trade = replace(case.trade, model=model.with_fidelity(Fidelity.COARSE))
            case.shared["coarse"] = PricingCase(trade, case.times)
        coarse: PricingCase = case.shared["coarse"]
        return coarse


def on_lighter(case: PricingCase, block: PathBlock) -> PathBlock:
    """The same draws in a case that a `Lightening` has made of the block's own."""
    if case is (own := block.case):
        return block
    thinned = case.times.size < own.times.size
    draws = merge_steps(block.draws, own.dynamics.lengths, own.thinned_steps) if thinned else block.draws
    return case.on(draws, block.weights)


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
