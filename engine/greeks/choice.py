"""Which estimator serves which Greek."""

from dataclasses import replace

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.cases.requests import QuoteRequest
from requote.engine.greeks.adjoint import Adjoint, has_adjoint
from requote.engine.greeks.base import PER_ASSET, Estimator
from requote.engine.greeks.differences import (
    ConditionedDifferences,
    Differences,
    ExpiryDifferences,
    PolicyDifferences,
    expiry_stencils,
    plain_stencil,
    wide_stencil,
)
from requote.engine.greeks.likelihood_ratio import LikelihoodRatio, obstacle
from requote.engine.greeks.malliavin import (
    ConditionedWeights,
    MalliavinWeights,
    WeightedAdjoint,
    has_exact_weights,
    has_weighted_adjoint,
    has_weights,
)
from requote.engine.greeks.pathwise import Pathwise, PathwiseVega, has_sweep
from requote.engine.greeks.scales import Scales
from requote.engine.greeks.tangents import Tangents, has_tangents
from requote.engine.spec.errors import invalid
from requote.engine.spec.method import Greek, Method
from requote.engine.spec.results import Notice
from requote.engine.variance.base import Conditioner
from requote.engine.variance.common_factor import CommonFactor

_FEW_STEPS = 12
"""A likelihood ratio's variance grows with the steps, and a smoothed estimator's hardly does."""
_WELL_CONDITIONED = 0.1
"""It also grows as the correlation's least eigenvalue falls below this."""
_ACROSS_JUMP, _ACROSS_KINK, _SMOOTH = 0.25, 0.15, 0.05
"""The steps of a wide difference, in scales: the rougher the paths' values, the more noise a narrow one has."""
_TINY, _TINY_FORWARD = 1e-3, 1e-6
"""Those of a central and of a forward difference of smooth values, whose bias is a millionth."""
_PLAIN_WIDTHS = {"central": (0.01, 0.05), "forward": (1e-4, 0.02)}
"""Those of a plain one, where the values are smooth and where they are noisy."""
_POLICY_WIDTHS = {
    "delta": (2 / 3, 0.15),
    "gamma": (2 / 3, 0.15),
    "vega": (0.1, 0.1),
    "rho": (0.3, 0.05),
    "theta": (1, 0.04),
}
"""The most that they are under a policy: in scales, and in broad ones. Its hedge leaves small jumps on many paths."""
_POLICY_DOUBT = 0.4
"""The most that a spot's `Stencil.doubt` is there, since the exercise boundary is two scales away."""


def check_greeks(request: QuoteRequest, case: PricingCase) -> None:
    method, market = request.method, case.market
    if method.greeks not in ("central", "forward"):
        for name in ("bump", "common_random_numbers"):
            if getattr(method, name) is not None:
                raise invalid(f"method.{name}", "It applies only when method.greeks is central or forward.")
    if not request.greeks:
        return
    if not market.assets:
        raise invalid("greeks", "There are Greeks for products on assets only.")
    if method.greeks == "pathwise" and case.contract.discontinuous:
        raise invalid(
            "method.greeks",
            f"A {request.product.type} payoff jumps, and a pathwise derivative misses the jump. "
            "These apply: auto, likelihood_ratio, central, forward.",
        )
    if method.bump is not None and not 1e-9 * market.spots.max() <= method.bump < market.spots.min():
        raise invalid(
            "method.bump", f"{method.bump:g} must be less than every spot, and more than a billionth of each."
        )


def choose_estimator(
    case: PricingCase, scales: Scales, greek: Greek, method: Method, conditioner: Conditioner | None = None
) -> Estimator:
    """`conditioner` is the price's, if what it leaves doesn't jump."""
    if case.policy:
        return _under_a_policy(case, scales, greek, method.bump)
    sharp = case.contract.discontinuous and not case.contract.continuous  # a bridge's survival probability is smooth
    if greek == "vega_by_expiry":
        return _by_expiry(case, scales, sharp)
    if method.greeks in ("central", "forward"):
        central, common = method.greeks == "central", method.common_random_numbers is not False
        noisy = sharp or greek == "gamma" or not common or _switches(case, greek)
        stencil = plain_stencil(scales, greek, central, _PLAIN_WIDTHS[method.greeks][noisy], method.bump)
        return Differences(case, method.greeks, stencil, common_draws=common)
    if method.greeks == "likelihood_ratio" and not obstacle(case):
        return LikelihoodRatio(case, greek)
    free, near = method.greeks in (None, "auto"), greek == "theta" and _next_date_is_near(case, scales)
    troubled = _switches(case, greek) or near
    if conditioner and free:
        return _conditioned(conditioner, scales, greek, troubled)
    few_steps = case.times.size <= _FEW_STEPS
    if sharp and few_steps and not _next_date_is_near(case, scales) and not obstacle(case, _WELL_CONDITIONED):
        return LikelihoodRatio(case, greek)
    if sharp and greek in ("delta", "gamma") and has_weights(case, scales):
        return MalliavinWeights(case, scales, greek)
    if greek == "gamma" and has_weighted_adjoint(case, scales):
        return WeightedAdjoint(case)
    if greek == "vega" and case.dynamics.volatility and case.contract.has_gradient:
        return PathwiseVega(
            case, plain_stencil(scales, greek, True, _SMOOTH if troubled else _PLAIN_WIDTHS["central"][0])
        )
    if case.contract.discontinuous or greek == "gamma" or (troubled and method.greeks != "pathwise"):
        crossing = sharp and greek != "vega"  # a volatility moves a path across a jump far more gently
        width = _ACROSS_JUMP if crossing else _ACROSS_KINK if sharp or greek == "gamma" or troubled else _SMOOTH
        reach = 3 if crossing or greek not in PER_ASSET else 2
        return Differences(case, "smoothed", wide_stencil(scales, greek, width, reach), checked=True)
    if has_sweep(case, greek):
        return Pathwise(case, greek)
    if has_adjoint(case, greek):
        return Adjoint(case, scales, greek)
    # The same derivative, by a small difference along each path.
    return Differences(case, "pathwise", plain_stencil(scales, greek, True, _PLAIN_WIDTHS["forward"][troubled]))


def _under_a_policy(case: PricingCase, scales: Scales, greek: Greek, spot_bump: float | None) -> Estimator:
    if greek == "vega_by_expiry" and max(each.size for each in case.expiries) > 1:
        stencils = (replace(each, offsets=(0, 1)) for each in expiry_stencils(scales, _PLAIN_WIDTHS["forward"][0], 1))
        return ExpiryDifferences(case, "frozen_exercise", [PolicyDifferences(case, each) for each in stencils])
    greek = "vega" if greek == "vega_by_expiry" else greek
    near, broad = _POLICY_WIDTHS[greek]
    stencil = wide_stencil(
        scales, greek, min(near, broad * (scales.broad(greek) / Scales(case).of(greek)).min()), reach=2
    )
    if greek in ("delta", "gamma"):
        steps = np.minimum(spot_bump, case.market.spots / 2) if spot_bump else stencil.steps
        stencil = replace(stencil, steps=steps, doubt=1.0 if spot_bump else min(stencil.doubt, _POLICY_DOUBT))
    return PolicyDifferences(case, stencil)


def _conditioned(conditioner: Conditioner, scales: Scales, greek: Greek, troubled: bool) -> Estimator:
    case, on_spots = conditioner.case, greek in ("delta", "gamma")
    common = isinstance(conditioner, CommonFactor)
    if isinstance(conditioner, CommonFactor) and on_spots and has_exact_weights(case, scales):
        return ConditionedWeights(conditioner, greek)
    if greek in ("vega", "rho") and not troubled and case.dynamics.gaussian and (common or not conditioner.kinked):
        stencil = plain_stencil(scales, greek, not common, _TINY_FORWARD if common else _TINY)
        return ConditionedDifferences(conditioner, stencil, checked=False)
    width = _ACROSS_KINK if conditioner.kinked or troubled else _SMOOTH
    if conditioner.kinked and on_spots:  # the first dates are smoothed the least
        width = _ACROSS_JUMP
    return ConditionedDifferences(conditioner, wide_stencil(scales, greek, width, reach=2), checked=True)


def _by_expiry(case: PricingCase, scales: Scales, sharp: bool) -> Estimator:
    if has_adjoint(case, "vega_by_expiry"):
        return Adjoint(case, scales, "vega_by_expiry")
    if has_tangents(case):
        return Tangents(case, scales, choose_estimator(case, scales, "vega", Method()))
    if case.contract.discontinuous or _switches(case, "vega"):
        stencils = expiry_stencils(scales, _ACROSS_JUMP if sharp else _SMOOTH, 2)
        return ExpiryDifferences(case, "smoothed", [Differences(case, "smoothed", each, True) for each in stencils])
    stencils = expiry_stencils(scales, _PLAIN_WIDTHS["forward"][0], 1)
    return ExpiryDifferences(case, "pathwise", [Differences(case, "pathwise", each) for each in stencils])


def fallback_notice(case: PricingCase, method: Method, estimators: dict[str, str]) -> list[Notice]:
    others = [
        f"{greek} by {name}"
        for greek, name in estimators.items()
        if name != method.greeks and greek != "vega_by_expiry"
    ]
    if method.greeks not in ("pathwise", "likelihood_ratio") or not others:
        return []
    reason = "nothing is random" if not case.random else "a payoff's slope jumps, so gamma has no pathwise estimator"
    if case.random and method.greeks == "likelihood_ratio":
        reason = obstacle(case) or reason
    return [Notice(code="greeks_fallback", message=f"Not {method.greeks}, as {reason}: {', '.join(others)}.")]


def _switches(case: PricingCase, greek: Greek) -> bool:
    """A small bump can flip a jump count or the branch of Heston's scheme, or give a step its first variance."""
    dynamics = case.dynamics
    if greek not in ("vega", "theta") or has_sweep(case, greek):
        return False
    if dynamics.gaussian and case.contract.has_gradient:
        return True
    if dynamics.volatility:
        return greek == "theta" or not dynamics.smooth
    return greek == "theta" and not dynamics.smooth


def _next_date_is_near(case: PricingCase, scales: Scales) -> bool:
    """Scores, and theta along a path, divide by the standard deviation up to that date."""
    usual = case.trade.years / (case.event_steps.size if case.usual_step else case.times.size)
    return bool(case.first_gap < 0.1 * max(scales.of("theta")[0], usual))
