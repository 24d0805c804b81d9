"""The closed forms of the bond products."""

from engine.models.short_rate import RandomRate
from engine.products.bonds import BondOptionContract
from engine.case import PricingCase


def affine_bond(case: PricingCase) -> float | None:
    contract, dynamics = case.contract, case.dynamics
    if not isinstance(dynamics, RandomRate) or not dynamics.exact:
        return None
    years, notional = case.trade.years, case.trade.product.notional
    if not isinstance(contract, BondOptionContract):
        return notional * float(dynamics.affine.bond(dynamics.today, years))
    value = dynamics.affine.option(contract.sign, contract.strike, dynamics.today, years, years + contract.tenor)
    return None if value is None else notional * value
