"""The trades that have a price by formula. A new formula is a function here and a line in `CLOSED_FORMS`."""

from collections.abc import Callable

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.cases.grid import approximates_extremes
from requote.engine.formulas.extremes import extreme_excess, knock_value, touch_value
from requote.engine.formulas.geometric import GeometricOption
from requote.engine.formulas.log_portfolio import LogPortfolio
from requote.engine.formulas.surface_options import surface_option
from requote.engine.models.forwards import AlongForwards
from requote.engine.models.short_rate import RandomRate
from requote.engine.products.terms import TouchTerms

_FOURIER_DIGITS = 1e-6
"""Under this share of the trade's size, a Fourier integral's absolute error would be too much of a price."""


def has_law(case: PricingCase) -> bool:
    """Whether sums of the log returns have a known law."""
    dynamics, alone = case.dynamics, case.market.assets == 1 and case.contract.level.positive
    return bool(dynamics.gaussian or (alone and dynamics.terms.has_transform and dynamics.known_growth))


def european(case: PricingCase) -> float | None:
    """Black and Scholes's formula, Merton's, and Lewis's for any other model with a characteristic function."""
    option = case.contract.vanilla
    if not (option and case.one_plain_asset and has_law(case)):
        return None
    law, spot = LogPortfolio(case.dynamics, np.ones(case.times.size), np.ones(1)).exact_law(), case.holdings[0]
    if not law.covers(option.strike / spot):
        return None
    value = (1.0 if option.digital else spot) * law.option(option.sign, option.strike / spot, option.digital)
    return _discounted(case, value, by_fourier=not case.dynamics.gaussian)


def on_a_surface(case: PricingCase) -> bool:
    """Whether it is a European or a digital whose price its asset's surface states. Asking this fits nothing."""
    alone = case.market.assets == 1 and case.contract.level.positive
    return bool(case.contract.vanilla and alone and case.dynamics.smiles and case.dynamics.known_growth)


def surface_price(case: PricingCase) -> float | None:
    option, units = case.contract.vanilla, float(case.contract.level.weights[0])
    if not (option and on_a_surface(case)):
        return None
    terms = option.sign, option.strike / units, float(case.times[-1]), option.digital
    value = surface_option(case.dynamics.smiles[0], *terms)
    return case.discounted_notional * (1.0 if option.digital else units) * value


def geometric_asian(case: PricingCase) -> float | None:
    average = case.contract.average
    if not (average and average.geometric and case.one_plain_asset and has_law(case)):
        return None
    if average.strike is None and not case.dynamics.gaussian:
        return None
    option = GeometricOption(case, average)
    return _discounted(case, option.mean, by_fourier=not case.dynamics.lognormal) if option.tractable else None


def _discounted(case: PricingCase, value: float, by_fourier: bool) -> float | None:
    lost = by_fourier and value * case.trade.product.notional < _FOURIER_DIGITS * case.trade.size
    return None if lost else case.discounted_notional * value


def continuous_extreme(case: PricingCase) -> float | None:
    contract, steps = case.contract, case.dynamics.gaussian
    if not (contract.continuous and steps and case.one_plain_asset and case.market.flat) or approximates_extremes(
        case.trade
    ):
        return None
    spot, carry, variance = float(case.holdings[0]), float(case.dynamics.carry.sum()), float(steps.variances.sum())
    knock = contract.touch
    if barrier := contract.barrier:
        knock = TouchTerms(barrier.option, contract.corridor, barrier.knock_in, barrier.rebate)
    if knock:
        value = case.discounted_notional * knock_value(knock, spot, carry, variance)
        if not knock.at_touch:
            return value
        rate = case.trade.short_rate
        unit = touch_value(knock, spot, carry, variance, rate * case.trade.years)
        return None if unit is None else value + case.trade.product.notional * knock.rebate * unit
    if (terms := contract.extreme) is None:
        return None
    side = terms.side
    hurdle = side * max(side * spot, side * terms.hurdle)
    against = spot * np.exp(carry) if terms.strike is None else terms.strike
    return case.discounted_notional * (side * (hurdle - against) + extreme_excess(side, spot, hurdle, carry, variance))


def quanto_forward(case: PricingCase) -> float | None:
    """Where volatility is not random, a quanto's drift isn't, and the path that meets its means has the forward."""
    if not (case.contract.linear and case.market.assets == 1 and case.dynamics.gaussian):
        return None
    paths = AlongForwards(case.market, case.times)
    seen = case.observe(paths.evolve(paths.shocks(np.zeros((case.times.size, 1, 1))), paths.today))
    return float(case.present_values(seen).sum())


def affine_bond(case: PricingCase) -> float | None:
    terms, rate, years = case.contract.bond, case.dynamics, case.trade.years
    if not (terms and isinstance(rate, RandomRate) and rate.exact):
        return None
    value: float | None = float(rate.affine.bond(rate.initial, years))
    if terms.option:
        value = rate.affine.option(terms.option.sign, terms.option.strike, rate.initial, years, years + terms.tenor)
    return None if value is None else case.funded_notional * value


CLOSED_FORMS: list[Callable[[PricingCase], float | None]] = [
    european,
    surface_price,
    geometric_asian,
    continuous_extreme,
    quanto_forward,
    affine_bond,
]


def closed_form(case: PricingCase) -> float | None:
    """The price, for a case with randomness in it, or None when no formula applies."""
    if case.contract.fixed_ahead:
        return None
    return next((float(price) for formula in CLOSED_FORMS if (price := formula(case)) is not None), None)
