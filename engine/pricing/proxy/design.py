"""How one case's derivatives are measured: of which payoff, in which markets, and by sweeps or by differences."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, combinations
from typing import Self

import numpy as np

from requote.engine.anchors.directions import CURVES, Direction, Directions
from requote.engine.cases.case import PricingCase
from requote.engine.cases.risk_factors import DIVIDENDS, MODEL
from requote.engine.greeks.choice import FEW_ASSETS, Chooser
from requote.engine.greeks.payoffs import Blurred, Conditioned, Followed, Payoff
from requote.engine.greeks.risks import Axis
from requote.engine.greeks.scales import Scales
from requote.engine.greeks.wanted import Wanted
from requote.engine.pricing.policies import rate_scale
from requote.engine.pricing.proxy.slopes import Differenced, Level, Markets, RowMaker, Slope
from requote.engine.pricing.proxy.swept import Swept
from requote.engine.variance.base import Conditioner
from requote.engine.variance.valuation import payoff_scale

_BLUR = 1.5
"""In deviations."""
_WIDE, _MIDDLING, _NARROW = 0.35, 0.25, 0.1
"""In scales, a base's move of a spot: where the payoff jumps, where it has kinks, and where it is smooth."""
_VOLATILITY_SHARE, _MARGIN = 0.5, 0.45
"""A base's move of a volatility, as a share of that; and the most of the way to a barrier that a spot's may take."""
_ACROSS_JUMPS, _ACROSS_TABLES, _ALONG_SMOOTH = 0.1, 0.02, 1e-3
"""In scales, the step of a slope that is a difference."""
_RELATIVE_SCALE = 0.5
"""That of a model's parameter, and at most of the dividends, as a share of themselves."""
_MOST_BEYOND_LEAD = 1.8
_UNFOLLOWED = 0.7
"""Of the most that exercise can gain, for a move as large as the volatility or the carry itself. Against finite
differences it was 0.35 to 1.1 on three puts."""
_SWEPT = ("spot", "time", "volatility", "correlation", *CURVES)
_CROSSED_SHAPES = 3
"""Of a volatility: its level, its slope in time, and its skew or its bend."""


@dataclass(frozen=True)
class Design:
    """Nothing is built for another market until its rows are asked for."""

    markets: Markets
    chooser: Chooser
    payoff: Payoff
    widening: float = 1.0
    """The bases are so many times as far out as usual, unless the payoff is smooth."""
    by_formula: bool = False
    """Its slopes are differences of a closed form, and no paths are run."""

    @classmethod
    def of(cls, case: PricingCase, directions: Directions, smoother: Conditioner | None) -> Self:
        """`smoother` is the price's conditioning."""
        smoother = smoother if case.market.assets <= FEW_ASSETS else None
        chooser = Chooser(case, Scales(case), Wanted(), smoother)
        payoff = (
            Followed(case) if case.policy else Conditioned(smoother) if smoother else chooser.payoff("delta", _BLUR)
        )
        scales = np.array([_scale(each, directions, chooser) for each in directions.each])
        return cls(Markets(case, directions, scales), chooser, payoff)

    @classmethod
    def of_formula(cls, case: PricingCase) -> Self:
        chooser, directions = Chooser(case, Scales(case), Wanted(), None), Directions(case.trade)
        scales = np.array([_scale(each, directions, chooser) for each in directions.each])
        return cls(Markets(case, directions, scales), chooser, Payoff(case), by_formula=True)

    @cached_property
    def levels(self) -> list[Level]:
        """Each spot up, each spot down, and the same for each volatility."""
        case, each, smoother = self.markets.case, self.markets.directions.each, self.chooser.conditioner
        step = self.widening * (_WIDE if case.contract.discontinuous else _MIDDLING)
        step = _NARROW if self.by_formula or (smoother and not smoother.kinked) else step
        assets = range(case.market.assets)
        rooms = np.minimum(*self.chooser.scales.room(Axis("spot"))) / self.markets.scales[: len(assets)]
        spots = list(enumerate(np.minimum(step, _MARGIN * rooms).tolist()))
        volatilities = [(each.index(Direction("volatility", at, 0)), _VOLATILITY_SHARE * step) for at in assets]
        return [tuple((at, side * by) for at, by in ups) for ups in (spots, volatilities) for side in (1, -1)]

    @property
    def bases(self) -> Level:
        """Those above the centre."""
        return self.levels[0] + self.levels[2]

    @property
    def earlier(self) -> tuple[int, float]:
        """A base at which only the time has gone back."""
        return self.markets.directions.each.index(Direction("time", None, 0)), -_ACROSS_JUMPS

    def makers(self) -> Iterator[RowMaker]:
        each = self.markets.directions.each
        crossed = [at for at, direction in enumerate(each) if self._is_crossed(direction)]
        if swept := [at for at, direction in enumerate(each) if self._is_swept(direction.kind)]:
            rest = [at for at in swept if at not in crossed]
            yield Swept(self.markets, self.payoff, self.levels, [at for at in swept if at in crossed], rest)
        if steps := self.differenced:
            yield Differenced(self.markets, self.payoff, steps)

    @property
    def differenced(self) -> dict[Slope, tuple[float, float]]:
        """The slopes that are not swept, each with its `step`."""
        each = self.markets.directions.each
        others = [at for at, direction in enumerate(each) if not self._is_swept(direction.kind)]
        wanted = [Slope((), at) for at in others]
        wanted += [Slope((base,), at) for base in chain(*self.levels) for at in others if self._is_crossed(each[at])]
        return {slope: self.step(slope.direction) for slope in wanted}

    def step(self, direction: int) -> tuple[float, float]:
        """The two ends of a slope's difference; both 0 for one that is swept. Time goes back, to meet no date."""
        kind, case = self.markets.directions.each[direction].kind, self.markets.case
        if self._is_swept(kind):
            return 0.0, 0.0
        jumps = case.contract.discontinuous and type(self.payoff) in (Payoff, Followed)
        rough = jumps or case.dynamics.chaotic or kind.startswith(MODEL) or self.chooser.switches(kind)
        rough = rough and not self.by_formula
        step = _ACROSS_JUMPS if rough else _ACROSS_TABLES if case.dynamics.smiles else _ALONG_SMOOTH
        if kind != "spot":
            return (-step, 0.0) if kind == "time" else (0.0, step)
        to_base = self.levels[0][direction][1]
        step = to_base if rough else min(step, to_base)
        return (-step, step) if step > _ALONG_SMOOTH else (0.0, step)

    def unfollowed(self, by: Sequence[int]) -> float:
        """What a derivative may lack because a policy stays as it was fitted, and the best one moves with the market.

        The policy loses by the square of a move, so this is of second order in all but the spots and the time.
        """
        case, each, pulls = self.markets.case, self.markets.directions.each, []
        if not case.policy:
            return 0.0
        for direction in (at for at in by if each[at].kind not in ("spot", "time")):
            (kind, asset, _), scale = each[direction], self.markets.scales[direction]
            pull = scale / rate_scale(case.policy, case.trade) if kind in CURVES else _RELATIVE_SCALE
            pulls.append(pull if asset is None and kind != "correlation" else pull / math.sqrt(case.market.assets))
        most = min(case.policy.forgone, payoff_scale(case))
        return _UNFOLLOWED * most * math.prod(sorted(pulls)[-2:]) if len(pulls) > 1 else 0.0

    def _is_crossed(self, direction: Direction) -> bool:
        """Whether its slope is measured at the bases too. Under a surface each that is takes tables of its own."""
        if direction.kind in CURVES:
            return not direction.shape and (direction.kind == "rate" or not self.markets.case.dynamics.smiles)
        return direction.kind in _SWEPT and (direction.kind != "volatility" or direction.shape < _CROSSED_SHAPES)

    def _is_swept(self, kind: str) -> bool:
        case = self.markets.case
        has_slopes = isinstance(self.payoff, Blurred) or case.contract.has_gradient
        if self.by_formula or self.chooser.conditioner or case.policy or not has_slopes or case.dynamics.chaotic:
            return False
        sweeps = self.chooser.sweeps(kind) and self.chooser.sweeps("spot")
        return kind in _SWEPT and sweeps and not (kind == "time" and case.dynamics.jumps)


def _scale(direction: Direction, directions: Directions, chooser: Chooser) -> float:
    (kind, asset, shape), scales, case = direction, chooser.scales, chooser.case
    if kind.startswith(MODEL):
        return _RELATIVE_SCALE
    if kind == "correlation" and direction in directions.pairs:
        one, other = list(combinations(range(case.market.assets), 2))[shape]
        return float(scales.of(Axis(kind, other - one - 1, one))[0])
    if kind == "correlation":  # It may go halfway to 1.
        return float(1 - case.market.correlation[np.triu_indices(case.market.assets, 1)].mean()) / 2
    like = "spot" if kind in DIVIDENDS else kind if kind in _SWEPT[:3] else "rate"
    own = float(scales.of(Axis(like, asset=asset))[0])
    if kind == "spot":  # The lead between two like assets passes within less, but that is a small part of a price.
        return own * min(1 / float(scales.lead_shares[asset]), _MOST_BEYOND_LEAD)
    if kind in DIVIDENDS:
        unit = case.market.spots[asset] if kind == "dividend_fraction" else 1.0
        return min(own / float(unit * case.risk_factors.values(kind, asset).sum()), _RELATIVE_SCALE)
    return own / float(np.sqrt(case.dynamics.yearly_variances.max())) if kind == "quanto_drag" else own
