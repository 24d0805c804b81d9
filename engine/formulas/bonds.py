"""The closed forms of the bond products."""

from engine.models.short_rate import RandomRate
from engine.products.bonds import BondOptionContract
from engine.world import World


def affine_bond(world: World) -> float | None:
    contract, dynamics = world.contract, world.dynamics
    if not isinstance(dynamics, RandomRate) or not dynamics.exact:
        return None
    years, notional = world.trade.years, world.trade.product.notional
    if not isinstance(contract, BondOptionContract):
        return notional * float(dynamics.affine.bond(dynamics.today, years))
    value = dynamics.affine.option(contract.sign, contract.strike, dynamics.today, years, years + contract.tenor)
    return None if value is None else notional * value
