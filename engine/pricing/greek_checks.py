"""What a request may ask of its Greeks, and the warning that a named estimator did not serve."""

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.cases.requests import QuoteRequest
from requote.engine.greeks.differences import NAMED
from requote.engine.greeks.likelihood_ratio import HAS_SCORES, obstacle
from requote.engine.models.mixing import SINGULAR
from requote.engine.spec.errors import invalid
from requote.engine.spec.method import Method
from requote.engine.spec.results import Notice


def check_greeks(request: QuoteRequest, case: PricingCase) -> None:
    method, market = request.method, case.market
    if method.greeks not in NAMED:
        for name in ("bump", "common_random_numbers"):
            if getattr(method, name) is not None:
                raise invalid(f"method.{name}", "It applies only when method.greeks is central or forward.")
    if not request.greeks:
        return
    if not request.product.on_assets:
        raise invalid("greeks", "There are Greeks for products on assets only.")
    if "correlation" in request.greeks and case.random and np.linalg.eigvalsh(market.correlation)[0] < SINGULAR:
        message = "market.correlation is singular, so its entries can't move both ways. Leave out correlation."
        raise invalid("greeks", message)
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


def fallback_notice(case: PricingCase, method: Method, estimators: dict[str, str]) -> list[Notice]:
    others = [f"{greek} by {name}" for greek, name in estimators.items() if name != method.greeks]
    if method.greeks not in ("pathwise", "likelihood_ratio") or not others:
        return []
    reason = "a payoff's slope jumps, so a second derivative has no pathwise estimator"
    if method.greeks == "likelihood_ratio":
        reason = obstacle(case) or f"it is offered for {', '.join(HAS_SCORES)} only"
    reason = reason if case.random else "nothing is random"
    return [Notice(code="greeks_fallback", message=f"Not {method.greeks}, as {reason}: {', '.join(others)}.")]
