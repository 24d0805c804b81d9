"""Targets for the Greeks, vega by expiry, and gamma under local volatility."""

import pytest

from requote.engine.exercise import training
from tests.engine.exercise.finite_differences import option
from tests.engine.exercise.options import american, asset, bermudan, codes, price, skewed, trade

PUT = trade(bermudan(dates=4))


def test_a_target_for_a_greek_is_reached():
    usual = price(PUT, greeks=["delta"])
    target = usual.greeks.delta[0].std_error / 2
    result = price(PUT, {"greeks": {"delta": target}}, ["delta"])
    delta = result.greeks.delta[0]
    assert result.converged and delta.std_error <= target
    assert delta.value == pytest.approx(option(PUT).delta(), abs=4 * delta.std_error)


@pytest.mark.parametrize(("seconds", "cause"), [(600, "biases"), (1e-6, "max_seconds")])
def test_a_target_for_a_greek_that_is_missed_is_reported(seconds, cause):
    accuracy = {"std_error": 1, "greeks": {"gamma": 2e-5}, "max_seconds": seconds}
    result = price(PUT | {"method": {"greeks": "central", "bump": 15}}, accuracy, ["gamma"])
    assert not result.converged and result.greeks.gamma[0].std_error > 2e-5
    assert any("gamma" in each.message and cause in each.message for each in result.warnings)


def curve(*values):
    return [{"time": time, "value": value} for time, value in zip((0.25, 0.5, 1, 2), values, strict=True)]


@pytest.mark.parametrize(
    ("product", "dividends"), [(american(strike=99), []), (bermudan(dates=4), [{"time": 0.3, "amount": 3}])]
)
def test_vega_by_expiry_matches_finite_differences(product, dividends):
    def request(expiry=0, by=0.0):
        values = [value + by * (index == expiry) for index, value in enumerate((0.3, 0.27, 0.25, 0.25))]
        return trade(product, asset(volatility=curve(*values), dividends=dividends), rate=0.08)

    greeks = price(request(), greeks=["vega_by_expiry"]).greeks
    *felt, later = greeks.vega_by_expiry[0]
    assert (later.expiry, later.value, greeks.estimators) == (2, 0, {"vega_by_expiry": "frozen_exercise"})
    for expiry, vega in enumerate(felt):
        truth = (option(request(expiry, 0.002)).NPV() - option(request(expiry, -0.002)).NPV()) / 0.004  # QuantLib
        assert vega.value == pytest.approx(truth, abs=4 * vega.std_error)
        assert vega.std_error < 0.7


def test_each_assets_vegas_by_expiry_add_up_to_its_vega():
    request = trade(bermudan(dates=2, weights=[0.7, 0.3]), skewed(), asset(95, 0.3), correlation=0.3)
    greeks = price(request, {"paths": 8192}, ["vega", "vega_by_expiry"]).greeks
    assert [len(parts) for parts in greeks.vega_by_expiry] == [2, 1]
    for vega, parts in zip(greeks.vega, greeks.vega_by_expiry, strict=True):
        error = vega.std_error + sum(part.std_error for part in parts)
        assert sum(part.value for part in parts) == pytest.approx(vega.value, abs=4 * error)
        assert error < 0.05 * vega.value


@pytest.mark.parametrize("request_", [trade(american(expiry=0)), trade(american(), asset(volatility=0))])
def test_a_trade_with_nothing_random_has_no_vega_at_any_expiry(request_):
    assert [vega.value for vega in price(request_, greeks=["vega_by_expiry"]).greeks.vega_by_expiry[0]] == [0]


def on_a_surface(product):
    return trade(product, skewed(), model={"type": "local_volatility"})


def test_a_policy_that_follows_the_surface_gains_on_one_that_stays(monkeypatch):
    """Both have the same draws, so the difference has little of their noise."""
    request = on_a_surface(bermudan(strike=115))
    following = price(request, {"paths": 16_384}, ["gamma"]).greeks.gamma[0]
    assert following.value == pytest.approx(0.0308455, abs=4 * following.std_error)  # by tests/validation
    monkeypatch.setattr(training, "fit_responses", lambda *_: iter(()))
    assert 0.0002 < following.value - price(request, {"paths": 16_384}, ["gamma"]).greeks.gamma[0].value < 0.0015


@pytest.mark.slow
def test_an_americans_gamma_under_local_volatility_matches_finite_differences():
    result = price(on_a_surface(american(strike=112)), {"paths": 131_072}, ["gamma"])
    gamma = result.greeks.gamma[0]
    assert gamma.value == pytest.approx(
        0.03238, abs=3 * (gamma.std_error**2 + 0.00012**2) ** 0.5
    )  # by tests/validation
    assert gamma.std_error < 0.0002 and "not_converged" not in codes(result)
