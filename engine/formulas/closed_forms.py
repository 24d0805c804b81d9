"""The trades that have a price by formula. A new formula is a function here and a line in `CLOSED_FORMS`."""

from collections.abc import Callable

import numpy as np

from engine.controls.base import one_heston_asset
from engine.controls.geometric_asian import GeometricTwin
from engine.formulas.bonds import affine_bond
from engine.formulas.extremes import barrier_value, extreme_excess
from engine.formulas.log_portfolio import LogPortfolio
from engine.models.black_scholes import Lognormal
from engine.products.asian import AsianContract
from engine.products.barrier import BarrierContract
from engine.products.digital import DigitalContract
from engine.products.european import EuropeanContract
from engine.products.lookback import LookbackContract
from engine.case import PricingCase, approximates_extremes


def _one_lognormal_asset(case: PricingCase) -> Lognormal | None:
    dynamics = case.dynamics
    plain = case.market.assets == 1 and case.contract.level.positive and not dynamics.dividends.any()
    return dynamics if plain and isinstance(dynamics, Lognormal) else None


def _has_law(case: PricingCase) -> bool:
    return bool(_one_lognormal_asset(case)) or (one_heston_asset(case) and not case.dynamics.dividends.any())


def european(case: PricingCase) -> float | None:
    """Black and Scholes's formula, Merton's and Heston's."""
    contract = case.contract
    if not isinstance(contract, EuropeanContract | DigitalContract) or not _has_law(case):
        return None
    law = LogPortfolio(case.dynamics, np.ones(case.times.size), np.ones(1)).exact_law()
    spot, digital = case.holdings[0], isinstance(contract, DigitalContract)
    if not law.covers(contract.strike / spot):
        return None
    return _with_digits(case, (1.0 if digital else spot) * law.option(contract.sign, contract.strike / spot, digital))


def geometric_asian(case: PricingCase) -> float | None:
    contract = case.contract
    if not isinstance(contract, AsianContract) or not contract.geometric or not _has_law(case):
        return None
    if contract.strike is None and not _one_lognormal_asset(case):
        return None
    twin = GeometricTwin(case)
    return _with_digits(case, twin.mean / case.discounted_notional) if twin.tractable else None


def _with_digits(case: PricingCase, value: float) -> float | None:
    """The discounted value, unless it is so small that a Fourier integral's absolute error would be most of it."""
    fourier = one_heston_asset(case) or (
        isinstance(case.contract, AsianContract) and type(case.dynamics) is not Lognormal
    )
    return None if fourier and value * case.trade.product.notional < 1e-6 * case.trade.size else case.discounted_notional * value


def continuous_extreme(case: PricingCase) -> float | None:
    contract = case.contract
    if not contract.continuous or not (dynamics := _one_lognormal_asset(case)):
        return None
    if approximates_extremes(case.trade) or not case.market.flat:
        return None
    spot, carry, variance = float(case.holdings[0]), float(dynamics.carry.sum()), float(dynamics.variances.sum())
    if isinstance(contract, BarrierContract):
        return case.discounted_notional * barrier_value(contract, spot, carry, variance)
    if not isinstance(contract, LookbackContract):
        return None
    side = contract.side
    record = side * max(side * level for level in (spot, *contract.edges()))
    against = spot * np.exp(carry) if contract.strike is None else contract.strike
    return case.discounted_notional * float(side * (record - against) + extreme_excess(side, spot, record, carry, variance))


CLOSED_FORMS: list[Callable[[PricingCase], float | None]] = [
    european,
    geometric_asian,
    continuous_extreme,
    affine_bond,
]


def closed_form(case: PricingCase) -> float | None:
    """The price, for a world with randomness in it, or None when no formula applies."""
    return next((float(price) for formula in CLOSED_FORMS if (price := formula(case)) is not None), None)
