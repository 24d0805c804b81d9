"""Which estimator serves which Greek."""

from engine.errors import invalid
from engine.greeks.base import Estimator
from engine.greeks.differences import Differences, plain_stencil, wide_stencil
from engine.greeks.likelihood_ratio import LikelihoodRatio, obstacle
from engine.greeks.pathwise import Pathwise, has_sweep
from engine.greeks.scales import Scales
from engine.models.black_scholes import Lognormal
from engine.models.heston import SquareRootVariance
from engine.requests import QuoteRequest
from engine.results import Notice
from engine.spec.method import Greek, Method
from engine.case import PricingCase

_FEW_STEPS = 12
"""A likelihood ratio's variance grows with the steps, and a smoothed estimator's hardly does."""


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


def choose_estimator(case: PricingCase, scales: Scales, greek: Greek, method: Method) -> Estimator:
    jumps = case.contract.discontinuous and not case.contract.continuous  # a bridge's survival probability is smooth
    if method.greeks in ("central", "forward"):
        central, common = method.greeks == "central", method.common_random_numbers is not False
        noisy = jumps or greek == "gamma" or not common or _switches(case, greek)
        width = (0.05 if central else 0.02) if noisy else (0.01 if central else 1e-4)
        stencil = plain_stencil(scales, greek, central, width, method.bump)
        return Differences(case, method.greeks, stencil, common_draws=common)
    if method.greeks == "likelihood_ratio" and not obstacle(case):
        return LikelihoodRatio(case, greek)
    if jumps and case.times.size <= _FEW_STEPS and not _next_date_is_near(case, scales) and not obstacle(case, 0.1):
        return LikelihoodRatio(case, greek)
    troubled = _switches(case, greek) or (greek == "theta" and _next_date_is_near(case, scales))
    if case.contract.discontinuous or greek == "gamma" or (troubled and method.greeks != "pathwise"):
        width = 0.25 if jumps else 0.15 if greek == "gamma" or troubled else 0.05
        return Differences(case, "smoothed", wide_stencil(scales, greek, width), checked=True)
    if has_sweep(case, greek):
        return Pathwise(case, greek)
    # The same derivative, by a small difference along each path.
    return Differences(case, "pathwise", plain_stencil(scales, greek, True, 0.02 if troubled else 1e-4))


def fallback_notice(case: PricingCase, method: Method, estimators: dict[str, str]) -> list[Notice]:
    others = [f"{greek} by {name}" for greek, name in estimators.items() if name != method.greeks]
    if method.greeks not in ("pathwise", "likelihood_ratio") or not others:
        return []
    reason = "nothing is random" if not case.random else "a payoff's slope jumps, so gamma has no pathwise estimator"
    if case.random and method.greeks == "likelihood_ratio":
        reason = obstacle(case) or reason
    return [Notice(code="greeks_fallback", message=f"Not {method.greeks}, as {reason}: {', '.join(others)}.")]


def _switches(case: PricingCase, greek: Greek) -> bool:
    """A small bump can flip a jump count or the branch of Heston's scheme, or give a step its first variance."""
    if greek not in ("vega", "theta") or has_sweep(case, greek):
        return False
    if isinstance(case.dynamics, Lognormal) and not case.contract.continuous:
        return True
    return isinstance(case.dynamics, SquareRootVariance) or (greek == "theta" and case.trade.model.kinds > 1)


def _next_date_is_near(case: PricingCase, scales: Scales) -> bool:
    """Scores, and theta along a path, divide by the standard deviation up to that date."""
    usual = case.trade.years / (case.event_steps.size if case.usual_step else case.times.size)
    return bool(case.first_gap < 0.1 * max(scales.of("theta")[0], usual))
