"""Which estimator serves which Greek."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.greeks.adjoint import Adjoint, AdjointDifferences, CheckedParts
from requote.engine.greeks.differences import NAMED, Differences
from requote.engine.greeks.estimator import Estimator, Traits
from requote.engine.greeks.likelihood_ratio import HAS_SCORES, ConditionedRatio, LikelihoodRatio, ScoredDeltas, obstacle
from requote.engine.greeks.payoffs import Blurred, Conditioned, Payoff
from requote.engine.greeks.risks import KINDS, TOTALS, Axis, derivatives, owners
from requote.engine.greeks.scales import Scales
from requote.engine.greeks.stencils import Stencil, StencilRule, plain_stencil, wide_stencil
from requote.engine.greeks.wanted import Wanted
from requote.engine.numerics.arrays import Row
from requote.engine.spec.method import Greek
from requote.engine.variance.base import Conditioner
from requote.engine.variance.common_factor import CommonFactor

_ACROSS_BLUR, _ACROSS_JUMP, _ACROSS_KINK, _SMOOTH = 0.35, 0.25, 0.15, 0.05
"""The steps of a wide difference, in scales: the rougher the paths' values, the more noise a narrow one has."""
_TINY, _TINY_FORWARD = 1e-3, 1e-6
"""Those of a central and of a forward difference of smooth values, whose bias is a millionth."""
_PLAIN_WIDTHS = {"central": (0.01, 0.05), "forward": (1e-4, 0.02)}
"""Those of a plain one, where the values are smooth and where they are noisy."""
FEW_ASSETS = 3
"""Conditioned Greeks bump each asset apart, which with more of them costs more than it gains."""
_SWEPT_BLUR, _BUMPED_BLUR = 1.0, 1.5
"""In deviations. On index surfaces these bias a digital's delta by 0.15% and by 0.7% of its largest, typically."""
_ON_A_LINE = 0.6
"""Of those, for one asset on one date."""
_ALWAYS_SWEPT = ("vega_by_expiry", "vega_by_bucket", "correlation")
"""They have too many figures for differences. A correlation moves a `chaotic` path either way alike, as noise."""
_ACROSS_SMILE, _WIDEST_ACROSS_LEAD = 0.53, 0.9
"""A spot's step under a surface, where noise is the larger error; and the most of the scale of two assets' ratio."""
_LEAST_NOISE, _LEAST_SCALE = 0.3, 0.003
"""A first step's deviation in scales, and a scale in broad ones, at which a score still pays."""
_ON_VARIANCE = ("volatility", "bucket", "time")


@dataclass(frozen=True)
class Chooser:
    """The adjoint serves wherever the contract and the model have one, and differences serve the rest."""

    case: PricingCase
    scales: Scales
    wanted: Wanted
    conditioner: Conditioner | None
    """The price's, if what it leaves doesn't jump."""

    def estimator(self, greek: Greek) -> Estimator:
        case, named, kinds = self.case, self.wanted.method.greeks, KINDS[greek]
        differences = partial(Differences, case, greek, self.wanted.kept)
        if case.policy:
            return cast(Estimator, case.policy.estimator(self, greek, self.sweeps(kinds[-1])))
        if named in NAMED:
            common = self.wanted.method.common_random_numbers is not False
            noisy = self._is_sharp or len(kinds) > 1 or not common or self.switches(kinds[0])
            points = (named == "forward") * kinds.count(kinds[0])
            rule = partial(plain_stencil, self.scales, _PLAIN_WIDTHS[named][noisy], points, self.wanted.method.bump)
            axis = derivatives(greek, case)[0][0]
            gap = float(np.abs(rule(axis).steps / self.scales.broad(axis)).min()) * (1 if points else 2 / len(kinds))
            return differences(named, Payoff(case), rule, False, common, Traits(spared=False, gap=gap))
        if named == "likelihood_ratio" and greek in HAS_SCORES and not obstacle(case):
            return LikelihoodRatio(case, greek)
        near = greek == "theta" and self._next_date_is_near and named != "pathwise"
        few = greek in HAS_SCORES or (len(kinds) > 1 and case.market.assets <= FEW_ASSETS)
        if self.conditioner and named in (None, "auto") and few:
            if greek in ("delta", "gamma") and isinstance(self.conditioner, CommonFactor) and self._first_step_decides:
                return ConditionedRatio(self.conditioner, greek)
            traits = Traits(spared=self.conditioner.kinked, smooth=True, conditioned=True)
            stencils, checked = self._conditioned(greek, near)
            return differences("conditioned", Conditioned(self.conditioner), stencils, checked, traits=traits)
        return self._by_adjoint(greek, near) or self._by_differences(greek, near)

    def adds_up(self, parts: Greek) -> bool:
        """Whether their sum serves as their total. A tent can't bend a volatility of zero."""
        bendable = parts != "vega_by_bucket" or all(curve.values.all() for curve in self.case.market.volatilities)
        return parts == "rho_by_pillar" or (bendable and not self.wanted.chaotic)

    def _by_adjoint(self, greek: Greek, near: bool) -> Estimator | None:
        case, kinds, chaotic = self.case, KINDS[greek], self.wanted.chaotic
        if near or not self.sweeps(kinds[-1]) or (chaotic and greek not in _ALWAYS_SWEPT):
            return None
        if greek == "delta" and "gamma" in self.wanted.greeks and case.dynamics.smiles and case.contract.blurs:
            return None  # Gamma's points give it at no cost, and with less noise than the tables' slopes have.
        noisy = len(kinds) > 1 or case.contract.continuous or (case.dynamics.smiles and case.rows.size > 2)
        payoff = self.payoff(greek, _BUMPED_BLUR if noisy else _SWEPT_BLUR)
        if greek == "gamma" and case.contract.has_gradient and self._has_spot_scores(self.scales.broad(Axis("spot"))):
            return ScoredDeltas(case, Adjoint(case, "delta", self.wanted.kept, payoff, self.scales))
        if not (isinstance(payoff, Blurred) or case.contract.has_gradient) or greek in ("gamma", "volga"):
            return None
        if len(kinds) > 1:
            return AdjointDifferences(case, greek, self.wanted.kept, payoff, self.scales, self._wide(payoff, kinds))
        adjoint = Adjoint(case, greek, self.wanted.kept, payoff, self.scales)
        return self._checked(greek, adjoint)

    def _checked(self, greek: Greek, parts: Estimator) -> Estimator:
        if greek in TOTALS and not self.adds_up(greek):
            return CheckedParts(parts, self.estimator("vega"), owners(greek, self.case))
        return parts

    def _by_differences(self, greek: Greek, near: bool) -> Estimator:
        case, kinds, payoff = self.case, KINDS[greek], self.payoff(greek, _BUMPED_BLUR)
        differences = partial(Differences, case, greek, self.wanted.kept)
        blurred = isinstance(payoff, Blurred)
        if TOTALS.get(greek) == "vega" and case.dynamics.smiles and (blurred or not self._is_sharp):
            # A wide move of one part of a surface would make an arbitrage.
            tiny = partial(plain_stencil, self.scales, _PLAIN_WIDTHS["forward"][0], 1, None)
            return self._checked(greek, differences("smoothed" if blurred else "pathwise", payoff, tiny, checked=False))
        if len(kinds) > 1 or case.contract.discontinuous or near or self.wanted.chaotic or self.switches(kinds[0]):
            rule = self._wide(payoff, kinds, near)
            return differences("smoothed", payoff, rule, traits=Traits(smooth=True, wide=True))
        rule = partial(plain_stencil, self.scales, _PLAIN_WIDTHS["forward"][0], 0, None)
        return differences("pathwise", payoff, rule, checked=False)

    def payoff(self, greek: Greek, reach: float) -> Payoff:
        blur = self.scales.blur(reach * self._sharpness, by_bucket=greek == "vega_by_bucket")
        return Blurred(self.case, blur) if blur else Payoff(self.case)

    def _wide(self, payoff: Payoff, kinds: tuple[str, ...], near: bool = False) -> StencilRule:
        """A volatility moves a path across a jump far more gently than anything else does."""
        if isinstance(payoff, Blurred) or self.wanted.chaotic:
            return self._across_a_blur
        if self._is_sharp and "volatility" not in kinds:
            return partial(wide_stencil, self.scales, _ACROSS_JUMP, 3 if len(set(kinds)) == 1 else 2)
        kinked = self._is_sharp or len(kinds) > 1 or near or self.switches(kinds[0])
        reach = 2 + (kinds[0] in ("rate", "time"))
        return partial(wide_stencil, self.scales, _ACROSS_KINK if kinked else _SMOOTH, reach)

    def _across_a_blur(self, axis: Axis) -> Stencil:
        widths: Row | float = _ACROSS_BLUR * self._sharpness
        if axis.kind == "spot" and self.case.dynamics.smiles:
            widths = axis.among(np.minimum(_ACROSS_SMILE / self.scales.lead_shares, _WIDEST_ACROSS_LEAD))
        stencil = wide_stencil(self.scales, widths, 2, axis)
        if not self.wanted.rough:
            return stencil
        return replace(stencil, offsets=stencil.offsets[1:-1] if stencil.offsets[0] else stencil.offsets[:3])

    def _conditioned(self, greek: Greek, near: bool) -> tuple[StencilRule, bool]:
        """With whether it is checked."""
        assert self.conditioner
        kinked, common = self.conditioner.kinked, isinstance(self.conditioner, CommonFactor)
        troubled = near or self.switches(KINDS[greek][0])
        if greek in ("vega", "rho") and not troubled and self.case.dynamics.gaussian and (common or not kinked):
            return partial(plain_stencil, self.scales, _TINY_FORWARD if common else _TINY, int(common), None), False
        width = _ACROSS_KINK if kinked or troubled else _SMOOTH
        if kinked and "spot" in KINDS[greek]:  # The first dates are smoothed the least.
            width = _ACROSS_BLUR
        return partial(wide_stencil, self.scales, width, 2), True

    @property
    def _first_step_decides(self) -> bool:
        """After a very short step a score would drown what follows."""
        scale = self.scales.of(Axis("spot"))
        wide = bool((scale > _LEAST_SCALE * self.scales.broad(Axis("spot"))).all())
        return wide and self.scales.quiet_steps == 1 and self._has_spot_scores(scale)

    def _has_spot_scores(self, scale: Row) -> bool:
        """Today's spots bear on the first step's density alone, and its score is no noisier than a difference."""
        case = self.case
        if obstacle(case) or case.contract.rebased is not None or case.rows[1] > 1:
            return False
        return bool((np.sqrt(case.dynamics.diffusion_variances[0]) * case.market.spots > _LEAST_NOISE * scale).all())

    @property
    def _sharpness(self) -> float:
        """In one dimension Sobol points leave so little noise that a blur's bias would be the larger error."""
        case = self.case
        steps = case.rows.size - 1 if case.dynamics.smiles else case.times.size
        return _ON_A_LINE if steps * case.factors == 1 else 1.0

    @property
    def _is_sharp(self) -> bool:
        """A bridge's chance of survival is smooth."""
        return self.case.contract.discontinuous and not self.case.contract.continuous

    def sweeps(self, kind: str) -> bool:
        dynamics = self.case.dynamics
        if dynamics.unstable_volatility and self.switches(kind):
            return False
        if kind == "correlation" and dynamics.mixer.precision is None:
            return False  # A step's may be singular if the market's isn't.
        return dynamics.sweep_cost is not None and not (self._is_idle and kind in _ON_VARIANCE)

    def switches(self, kind: str) -> bool:
        """A small bump can flip a jump count or the branch of Heston's scheme, or give a step its first variance."""
        dynamics = self.case.dynamics
        if dynamics.volatility:
            return kind == "time" or (not dynamics.smooth and kind in (*_ON_VARIANCE, "correlation"))
        if dynamics.initial_volatilities is not None:  # A leverage moves no variance of Heston's.
            return kind in ("time", "correlation") or (self._is_idle and kind in _ON_VARIANCE)
        return (self._is_idle and kind in _ON_VARIANCE) or (kind == "time" and not dynamics.smooth)

    @cached_property
    def _is_idle(self) -> bool:
        """A curve leaves some step no variance. Its root is what moves a path, and that has no slope at zero."""
        market, variances = self.case.market, self.case.dynamics.diffusion_variances
        sloped = [not curve.flat and asset not in market.surfaces for asset, curve in enumerate(market.volatilities)]
        return not (variances > 1e-9 * variances.sum(0))[:, sloped].all()

    @property
    def _next_date_is_near(self) -> bool:
        """Theta along a path divides by the standard deviation up to that date."""
        case = self.case
        usual = case.trade.years / (case.event_steps.size if case.usual_step else case.times.size)
        return bool(case.first_gap < 0.1 * max(self.scales.of(Axis("time"))[0], usual))
