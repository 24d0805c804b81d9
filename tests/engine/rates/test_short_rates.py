"""Bonds and their options. Tolerances are four standard errors, plus a stated allowance for the time steps' bias."""

import math

import numpy as np
import pytest
from scipy import integrate

from requote.engine import InvalidRequest, Pricer
from requote.engine.models.bond_equation import bond_curve

BIAS = 2e-5
"""A fifth of the default target."""


def model(kind, speed, long_run, volatility, **more):
    return {"type": kind, "mean_reversion": speed, "long_run_rate": long_run, "rate_volatility": volatility, **more}


VASICEK, CIR = model("vasicek", 0.3, 0.05, 0.02), model("cir", 0.3, 0.05, 0.1)
CKLS = model("ckls", 0.59, 0.069, 1.29, elasticity=1.5)
BOND = {"type": "zero_coupon_bond", "maturity": 5}


def option(kind="call", strike=0.84, expiry=1, maturity=5):
    return {"type": "bond_option", "option": kind, "strike": strike, "expiry": expiry, "maturity": maturity}


def request(product, terms, rate=0.03, paths=4096, as_of=0, **method):
    market, method = {"rate": rate, "as_of": as_of}, {"seed": 1, **method}
    return {"product": product, "model": terms, "market": market, "accuracy": {"paths": paths}, "method": method}


def quote(*arguments, **more):
    return Pricer().quote(request(*arguments, **more))


def assert_near(result, value, error=0.0, bias=BIAS):
    assert abs(result.price - value) <= 4 * math.hypot(result.std_error, error) + bias, (result, value, error)


def riccati_bond(terms, rate, years):
    """The square-root model's bond, by integrating its two ordinary differential equations."""
    speed, long_run, volatility = list(terms.values())[1:4]

    def slopes(_, state):
        return [-speed * long_run * state[1], 1 - speed * state[1] - (volatility * state[1]) ** 2 / 2]

    level, slope = integrate.solve_ivp(slopes, (0, years), [0, 0], rtol=1e-11, atol=1e-13).y[:, -1]
    return np.exp(level - slope * rate)


QUANTLIB = [  # version 1.44: the bond, then a call and a put on it that expire in a year
    (VASICEK, 0.03, 0.84, [0.8227627109835557, 0.0186316646497805, 0.00887149653107211]),
    (model("vasicek", 0.1, -0.005, 0.01), -0.01, 1.03, [1.0472100650465417, 0.01691965465668077, 0.009825754906972684]),
    (CIR, 0.03, 0.84, [0.8224948406917716, 0.01738211995992056, 0.007880483444173025]),
]


@pytest.mark.parametrize(("terms", "rate", "strike", "prices"), QUANTLIB)
def test_formulas_and_simulation_match_quantlib(terms, rate, strike, prices):
    for product, price in zip((BOND, option("call", strike), option("put", strike)), prices, strict=True):
        exact = quote({**product, "notional": 100}, terms, rate)
        assert (exact.price, exact.paths) == (pytest.approx(100 * price, rel=1e-8), 0)
        assert_near(quote(product, terms, rate, closed_form=False), price, bias=2e-6)
        assert_near(quote(product, terms, rate, preset="crude"), price, bias=2e-6)


def test_vasicek_without_mean_reversion_is_mertons_model():
    price = math.exp(-0.03 * 5 + 0.02**2 * 5**3 / 6)
    for method in ({}, {"closed_form": False}, {"closed_form": False, "steps_per_year": 3}):
        assert quote(BOND, model("vasicek", 0, 0.05, 0.02), **method).price == pytest.approx(price, rel=1e-12)


@pytest.mark.parametrize(
    ("terms", "rate"),
    [
        (model("cir", 0.3, 0.05, 0.4), 0.01),
        (model("cir", 0.1, 0.02, 0.5), 0),
        (model("cir", 0.3, 0.05, 2), 0.1),
        (model("cir", 0, 0, 0.1), 0.03),
        (model("cir", 20, 0.05, 1), 0.2),
        (model("cir", 0.3, 0.05, 1e-9), 0.03),
    ],
    ids=["Feller broken", "from zero", "wild", "no reversion", "fast reversion", "nearly certain"],
)
@pytest.mark.slow
def test_cirs_default_grid_has_little_bias_in_hard_cases(terms, rate):
    price = riccati_bond(terms, rate, 5)
    assert quote(BOND, terms, rate).price == pytest.approx(price, rel=1e-8)
    assert_near(quote(BOND, terms, rate, paths=512, closed_form=False), price)
    put = option("put", price / riccati_bond(terms, rate, 1))
    exact = quote(put, terms, rate)
    assert_near(quote(put, terms, rate, paths=2**14, closed_form=False), exact.price, exact.std_error)


@pytest.mark.parametrize(
    ("terms", "gain"), [(VASICEK, 1e12), (CIR, 1000), (model("cir", 0.3, 0.05, 0.4), 1000), (CKLS, 50)]
)
def test_importance_sampling_cuts_a_bonds_variance_and_keeps_its_mean(terms, gain):
    crude = quote(BOND, terms, preset="crude", paths=2**14)
    shifted = quote(BOND, terms, preset="crude", paths=2**14, importance_sampling=True, seed=2)
    assert (crude.std_error / shifted.std_error) ** 2 > gain
    assert_near(shifted, crude.price, crude.std_error, bias=0)


def test_ckls_matches_a_fine_euler_scheme():
    random, rates, integrals = np.random.default_rng(3), np.full(20_000, 0.05), 0
    for _ in range(1000):
        normals = random.standard_normal(10_000) * math.sqrt(0.005)
        after = rates + 0.59 * (0.069 - rates) * 0.005 + 1.29 * np.abs(rates) ** 1.5 * np.append(normals, -normals)
        rates, integrals = after, integrals + (rates + after) * 0.0025
    pairs = np.exp(-integrals).reshape(2, -1).mean(0)
    assert_near(quote(BOND, CKLS, 0.05), pairs.mean(), pairs.std() / 100, bias=0)


@pytest.mark.parametrize(
    "terms", [CIR, model("cir", 0.1, 0.02, 0.5), model("cir", 0, 0, 0.1), model("cir", 2, 0.05, 0.001)]
)
@pytest.mark.parametrize("years", [0.1, 30])
def test_the_pricing_equation_gives_cirs_bond(terms, years):
    rates = np.array([0, 0.001, 0.03, 0.2])
    solved = bond_curve(*list(terms.values())[1:], 0.5, years)(rates)
    assert solved == pytest.approx(riccati_bond(terms, rates, years), abs=5e-6)


@pytest.mark.parametrize(
    ("volatility", "elasticity"), [(0.03, 0.1), (0.05, 0.25), (0.3, 0.75), (0.5, 1), (1.3, 1.5), (5, 2)]
)
def test_ckls_simulation_agrees_with_the_pricing_equation(volatility, elasticity):
    """An option that expires now, struck at zero, is the bond as the equation values it."""
    terms = model("ckls", 0.2, 0.05, volatility, elasticity=elasticity)
    solved = quote(option(strike=0, expiry=0), terms, 0.05)
    assert solved.paths == 0
    assert_near(quote(BOND, terms, 0.05), solved.price, bias=5e-5)


def test_ckls_options_keep_put_call_parity():
    legs = [quote(product, CKLS, 0.05, seed=seed) for seed, product in enumerate((option("put", 0.77), BOND))]
    near = quote({**BOND, "maturity": 1}, CKLS, 0.05)
    call = legs[0].price + legs[1].price - 0.77 * near.price
    assert min(call, legs[0].price) > 0.002
    assert_near(quote(option("call", 0.77), CKLS, 0.05, seed=2), call, math.hypot(*(leg.std_error for leg in legs)))


@pytest.mark.parametrize(("terms", "elasticity"), [(VASICEK, 0), (CIR, 0.5)])
def test_ckls_contains_the_other_two(terms, elasticity):
    assert quote(option(), {**terms, "type": "ckls", "elasticity": elasticity}).price == quote(option(), terms).price


@pytest.mark.parametrize("terms", [VASICEK, CIR])
def test_importance_sampling_reaches_an_option_far_out_of_the_money(terms):
    put = option("put", 0.68)
    result = quote(put, terms, closed_form=False)
    assert result.std_error < 0.02 * result.price < 1e-7
    assert_near(result, quote(put, terms).price, bias=0)


def test_every_method_of_a_comparison_gives_the_price():
    methods = Pricer().compare({"quote": request(option(), CIR)}).methods
    assert len(methods) > 10
    for result in methods:
        assert_near(result, QUANTLIB[2][3][1])


@pytest.mark.parametrize("coupling", ["aligned", "mirrored"])
@pytest.mark.parametrize("terms", [VASICEK, CIR, model("ckls", 0.3, 0.05, 0.5, elasticity=1)])
def test_a_requote_gains_from_its_anchor_and_is_right(terms, coupling):
    pricer, today = Pricer(), {"rate": 0.0305, "as_of": 1 / 365}
    pricer.quote(request(option(), terms, paths=2**15, closed_form=False))
    warm = pricer.quote(request(option(), terms, **today, preset="crude", resimulation=coupling))
    assert warm.anchor
    assert warm.std_error < quote(option(), terms, **today, preset="crude").std_error / 5
    cold = quote(option(), terms, **today, paths=2**15)
    assert_near(warm, cold.price, cold.std_error, bias=2e-6)


@pytest.mark.parametrize("terms", [VASICEK, CIR, CKLS])
def test_what_is_certain_needs_no_paths(terms):
    still = {**terms, "mean_reversion": 0.3, "long_run_rate": 0.05, "rate_volatility": 0}
    assert quote(BOND, still).price == pytest.approx(math.exp(-0.25 + 0.02 * (1 - math.exp(-1.5)) / 0.3), rel=1e-12)
    assert quote(BOND, terms, as_of=5).price == 1
    assert quote(option("put", 1.25, 5), terms, as_of=5).price == 0.25
    paid = quote(option(), terms, as_of=2)
    assert (paid.price, paid.warnings[0].code) == (0, "already_paid")


@pytest.mark.parametrize(
    ("body", "field"),
    [
        (request(BOND, CIR, rate=-0.01), "market.rate"),
        (request(BOND, {**CKLS, "long_run_rate": -0.01}), "model.long_run_rate"),
        (request(BOND, VASICEK, rate=[{"time": 1, "value": 0.01}, {"time": 2, "value": 0.02}]), "market.rate"),
        (request(BOND, {}), "model.type"),
        (request({"type": "european", "option": "call", "strike": 1, "expiry": 1}, CIR), "model.type"),
        (request(option(expiry=6), CIR), "product.expiry"),
        (request(option(maturity=500), CIR), "product.maturity"),
        (request(option(strike=84), CIR), "product.strike"),
        (request(BOND, CKLS, closed_form=True), "method.closed_form"),
        (request(BOND, CIR, controls=["underlying"]), "method.controls"),
        (request(BOND, CIR, conditioning="volatility_path"), "method.conditioning"),
        (request(BOND, CIR, moment_matching="martingale"), "method.moment_matching"),
        ({**request(BOND, CIR), "greeks": ["rho"]}, "greeks"),
    ],
)
def test_a_bad_request_is_refused_with_its_field(body, field):
    with pytest.raises(InvalidRequest) as refusal:
        Pricer().quote(body)
    assert [error.field for error in refusal.value.errors] == [field]
