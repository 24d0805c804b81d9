"""Snowballs, funding spreads and proportional dividends, against a lattice and textbook formulas."""

import math

import numpy as np
import pytest
from scipy.stats import norm

from requote.engine import InvalidRequest, Pricer
from tests.engine import trades as t
from tests.engine.structuring.lattice import note_value
from tests.engine.structuring.notes import AUTOMATIC, PAIR, quote

SNOWBALL = AUTOMATIC | {
    "coupon": 0,
    "call_level": 1.03,
    "call_coupon": [0.03, 0.06, 0.09, 0.12, 0.15, 0.18],
    "participation": 0.5,
    "final_coupon": 0.18,
    "max_loss": 0.25,
}
DIVIDENDS = [{"time": 0.3, "fraction": 0.03}, {"time": 0.8, "fraction": 0.05}]
KEPT = 0.97 * 0.95
SIMULATED = {"method": {"closed_form": False, "resimulation": "off"}}


@pytest.mark.parametrize("conditioning", ["none", "common_factor"])
def test_a_snowball_has_its_price_and_delta(conditioning):
    result = t.price(t.request(SNOWBALL, accuracy={"paths": 2**15}, wanted=["delta"], conditioning=conditioning))
    down, middle, up = (note_value(SNOWBALL, t.market(spot), 4096) for spot in (99.5, 100, 100.5))
    assert t.within(result, middle)
    assert t.within(result.greeks.delta[0], up - down, other_error=3e-4)


def test_a_snowball_on_two_assets():
    note = SNOWBALL | {"initial": [100, 100], "memory": False}
    assert t.within(quote(note, PAIR), note_value(note, PAIR, 512))


@pytest.mark.parametrize("fields", [{}, SIMULATED], ids=["formula", "simulated"])
def test_a_spread_discounts_and_leaves_the_forward(fields):
    result = quote(t.EUROPEAN | {"funding_spread": 0.02}, error=0.002, greeks=["theta"], **fields)
    down, middle, up = (math.exp(-0.02 * years) * t.black_scholes(years=years) for years in (1.0001, 1, 0.9999))
    assert t.within(result, middle)
    assert t.within(result.greeks.theta, (up - down) / 0.0002, other_error=1e-4)


def test_a_spread_discounts_each_payment_from_its_own_time():
    note = AUTOMATIC | {"funding_spread": 0.02}
    assert t.within(quote(note, error=0.005), note_value(note, t.market()))


@pytest.mark.parametrize(
    "product",
    [
        {"type": "bermudan", "option": "put", "strike": 100, "exercise": t.steps(4)},
        {"type": "touch", "lower": 85, "pays_on": "touch", "paid": "touch", "expiry": 1, "monitoring": "continuous"},
    ],
    ids=["bermudan", "touch"],
)
def test_a_spread_is_a_higher_rate_with_a_yield_to_match(product):
    result = quote(product | {"funding_spread": 0.04}, error=0.004)
    same = quote(product, t.market(rate=0.09, dividend_yield=0.04), error=0.004)
    assert t.within(result, same.price, other_error=same.std_error)


def test_a_spread_discounts_a_bond():
    model = {"type": "vasicek", "mean_reversion": 0.3, "long_run_rate": 0.04, "rate_volatility": 0.01}
    bonds = ({"type": "zero_coupon_bond", "maturity": 2, "funding_spread": spread} for spread in (0, 0.01))
    plain, funded = (quote(bond, {"rate": 0.03}, model=model).price for bond in bonds)
    assert funded == pytest.approx(plain * math.exp(-0.02))


@pytest.mark.parametrize("fields", [{}, SIMULATED], ids=["formula", "simulated"])
def test_proportional_dividends_scale_the_spot(fields):
    result = quote(t.EUROPEAN, t.market(dividends=DIVIDENDS), 0.002, **fields)
    assert t.within(result, t.black_scholes(100 * KEPT))


def test_the_fraction_is_taken_before_the_amount():
    market = t.market(volatility=0, rate=0, dividends=[{"time": 0.5, "fraction": 0.1, "amount": 5}])
    assert quote(t.EUROPEAN | {"strike": 50}, market).price == pytest.approx(35)


def test_a_continuous_barrier_sees_the_drop():
    touch = {"type": "touch", "lower": 97.5, "pays_on": "touch", "expiry": 0.6, "monitoring": "continuous"}
    result = quote(touch, t.market(volatility=0.001, rate=0, dividends=DIVIDENDS), 0.001)
    assert t.within(result, 1)


def test_an_american_call_is_exercised_before_a_large_one():
    """Just before the only dividend the holder takes the better of exercise and a European, by quadrature."""
    market = t.market(dividends=[{"time": 0.5, "fraction": 0.1}])
    spots = 100 * np.exp(0.015 + 0.2 * math.sqrt(0.5) * norm.ppf((np.arange(100_000) + 0.5) / 100_000))
    value = math.exp(-0.025) * np.maximum(spots - 100, t.black_scholes(0.9 * spots, years=0.5)).mean()
    assert t.within(quote(t.EUROPEAN | {"type": "american"}, market, 0.005), value)


def test_a_surface_is_repriced_across_mixed_dividends():
    quotes = [{"expiry": 1, "strike": strike, "volatility": 0.4 - strike / 500} for strike in range(60, 150, 10)]
    market = t.market(volatility={"quotes": quotes}, dividends=[DIVIDENDS[0], DIVIDENDS[1] | {"amount": 1}])
    code = "pay(max(90 - spot(0, expiry), 0), expiry)"
    result = quote({"type": "script", "times": {"expiry": 1}, "code": code}, market, 0.005)
    forward = 100 * KEPT * math.exp(0.05) - math.exp(0.01)
    assert t.within(result, math.exp(-0.05) * t.black(forward, 90, 0.22**2, sign=-1))


def test_a_requote_sees_a_new_fraction():
    pricer = Pricer()
    for seed, fraction in enumerate([0.03, 0.03, 0.03, 0.04]):
        market = t.market(100 + 0.01 * seed, dividends=[{"time": 0.1, "fraction": fraction}])
        result = pricer.quote(t.request(AUTOMATIC, market, seed=seed))
        assert t.within(result, note_value(AUTOMATIC, t.market((100 + 0.01 * seed) * (1 - fraction))))
        pricer.refine()


def test_a_later_scenario_drops_the_spot():
    book = {"market": t.market(name="A", dividends=DIVIDENDS), "scenarios": [{"as_of": 0.5}]}
    result = Pricer().book(book | {"positions": [{"id": 1, "assets": ["A"], "product": t.EUROPEAN}]})
    assert t.within(result.scenarios[0].pnl, t.black_scholes(100 * KEPT, years=0.5) - t.black_scholes(100 * KEPT))


@pytest.mark.parametrize(
    ("terms", "dividend", "field"),
    [
        ({"funding_spread": 60}, {"amount": 1}, "product.funding_spread"),
        ({}, {"fraction": 3}, "market.assets[0].dividends[0].fraction"),
        ({}, {}, "market.assets[0].dividends[0]"),
    ],
)
def test_bad_terms_are_refused(terms, dividend, field):
    with pytest.raises(InvalidRequest) as refusal:
        quote(t.EUROPEAN | terms, t.market(dividends=[{"time": 0.5, **dividend}]))
    assert refusal.value.errors[0].field.startswith(field)
