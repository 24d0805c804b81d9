"""Bates's model, which is Heston's and Merton's put together. The expected values are QuantLib's."""

import math

import numpy as np
import pytest
import QuantLib as ql

from requote import InvalidRequest, Pricer
from tests.engine import trades as t

TODAY, YEAR = ql.Date(4, 1, 2027), ql.Actual365Fixed()
VARIANCE = {"mean_reversion": 2, "long_run_variance": 0.05, "vol_of_vol": 0.5, "spot_correlation": -0.6}
JUMPS = {"jump_intensity": 0.7, "jump_mean": -0.2, "jump_volatility": 0.15}
BATES = {"type": "bates", **VARIANCE, **JUMPS}
PUT = {**t.EUROPEAN, "option": "put", "strike": 95}


def quantlibs(strike=95, days=365, spot=100, volatility=0.2, rate=0.05, american=False):
    """A put, by its analytic engine or by finite differences."""
    ql.Settings.instance().evaluationDate = TODAY
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(TODAY, each, YEAR)) for each in (rate, 0.0)]
    process = ql.BatesProcess(*curves, ql.makeQuoteHandle(spot), volatility**2, *VARIANCE.values(), *JUMPS.values())
    model = ql.BatesModel(process)
    exercise = ql.AmericanExercise(TODAY, TODAY + days) if american else ql.EuropeanExercise(TODAY + days)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), exercise)
    option.setPricingEngine(
        ql.FdBatesVanillaEngine(model, 50, 150, 30) if american else ql.BatesEngine(model, 1e-12, 100_000)
    )
    return option.NPV()


def quantlibs_greeks():
    def slope(name, value, step):
        return (quantlibs(**{name: value + step}) - quantlibs(**{name: value - step})) / (2 * step)

    return {
        "delta": slope("spot", 100, 0.01),
        "gamma": (quantlibs(spot=100.1) - 2 * quantlibs() + quantlibs(spot=99.9)) / 0.01,
        "vega": slope("volatility", 0.2, 1e-4),
        "rho": slope("rate", 0.05, 1e-4),
        "theta": -365 * slope("days", 365, 1),
    }


def estimates(result):
    found = {name: getattr(result.greeks, name) for name in ("delta", "gamma", "vega", "rho", "theta")}
    return {name: each[0] if isinstance(each, list) else each for name, each in found.items()}


@pytest.mark.parametrize(("strike", "days"), [(95, 365), (60, 365), (140, 365), (97, 7), (100, 3650)])
def test_formula(strike, days):
    result = t.price(t.request({**PUT, "strike": strike, "expiry": days / 365}, model=BATES))
    assert result.method.closed_form and result.price == pytest.approx(quantlibs(strike, days), abs=1e-6)


def test_formulas_greeks():
    result = t.price(t.request(PUT, model=BATES, wanted=["delta", "gamma", "vega", "rho", "theta"]))
    assert {name: each.value for name, each in estimates(result).items()} == pytest.approx(quantlibs_greeks(), rel=1e-4)


@pytest.mark.parametrize(
    "method",
    [
        {},
        {"preset": "crude"},
        {"preset": "crude", "importance_sampling": True},
        {"preset": "crude", "conditioning": "volatility_path"},
        {"preset": "crude", "controls": ["delta_hedge", "gamma_hedge", "vega_hedge", "constant_volatility"]},
    ],
    ids=str,
)
def test_simulated_price_and_greeks(method):
    wanted = quantlibs_greeks()
    result = t.price(t.request(PUT, None, {"paths": 2**15}, BATES, wanted=list(wanted), closed_form=False, **method))
    assert t.within(result, quantlibs()) and result.std_error < 0.1
    for name, found in estimates(result).items():
        assert abs(found.value - wanted[name]) < 4 * found.std_error < abs(wanted[name]), name


def test_each_of_several_assets_has_its_own_jumps_and_variance():
    model = {**BATES, "jump_intensity": [3.0, JUMPS["jump_intensity"]], "vol_of_vol": [0.2, VARIANCE["vol_of_vol"]]}
    second = {"type": "script", "times": {"end": 1}, "code": "pay(max(95 - spot(1, end), 0), end)"}
    result = t.price(t.request(second, t.basket((50, 100), (0.4, 0.2)), {"std_error": 0.03}, model))
    assert t.within(result, quantlibs()) and result.converged


def test_geometric_asians_formula_is_what_the_paths_give():
    exact = t.price(t.request(t.GEOMETRIC, model=BATES))
    assert exact.method.closed_form
    assert t.within(t.price(t.request(t.GEOMETRIC, None, {"paths": 2**16}, BATES, preset="crude")), exact.price)


def test_american():
    result = t.price(t.request({**PUT, "type": "american"}, None, {"std_error": 0.04}, BATES))
    assert t.within(result, quantlibs(american=True), other_error=0.01)
    assert result.price > quantlibs() + 4 * result.std_error


def test_calibration_finds_the_parameters():
    quotes = [
        {"expiry": days / 365, "strike": strike, "option": "put", "price": quantlibs(strike, days)}
        for days in (30, 91, 365, 1095)
        for strike in (100 * np.exp(0.25 * math.sqrt(days / 365) * np.linspace(-2, 1.2, 7))).tolist()
    ]
    market = {"rate": 0.05, "assets": [{"spot": 100, "dividend_yield": 0}]}
    result = Pricer().calibrate({"market": market, "quotes": quotes, "model": "bates", "exercise": "european"})
    assert result.model.pop("type") == "bates" and result.model == pytest.approx(VARIANCE | JUMPS, rel=1e-3)
    assert result.market["assets"][0]["volatility"] == pytest.approx(0.2, rel=1e-3)


def test_partial_hedge_is_refused():
    hedge = {"event": {"final_at_most": 125}, "real_world": {"drift": 0.1}}
    with pytest.raises(InvalidRequest, match="isn't built for bates"):
        Pricer().partial_hedge(t.request(t.EUROPEAN, model=BATES) | hedge)
