"""Markets in which a grid, a policy, a bump or a time step is biased: the error bar must cover it, and stay useful."""

import math

import numpy as np
import pytest

from requote.engine.exercise import choices, training
from tests.engine.exercise.options import (
    american,
    assert_price,
    asset,
    bermudan,
    codes,
    estimates,
    price,
    solved,
    trade,
)
from tests.engine.trades import HESTON, within
from tests.marks import slow_except

DAY = 1 / 365
GREEKS = ("delta", "gamma", "vega", "rho", "theta")
BROKEN_FELLER = HESTON | {"mean_reversion": 6, "long_run_variance": 0.02, "vol_of_vol": 1}


def curve(*pillars):
    return [{"time": time, "value": value} for time, value in pillars]


def test_a_call_is_exercised_at_the_pillar_where_a_dividend_enters_the_yield():
    yields = curve((0.4, 0.002), (0.4191780821917808, 0.06), (1, 0.027))
    result = price(trade(american("call", strike=85), asset(dividend_yield=yields), rate=0.04))
    assert_price(17.7942602, result, slack=4 * 0.00022)  # finite differences on two grids; QuantLib 1.44
    assert result.std_error < 0.005


def test_a_put_is_exercised_at_the_pillar_where_the_rate_turns_positive():
    request = trade(american(expiry=2, strike=125), asset(volatility=0.15), rate=curve((0.5, -0.005), (2, 0.03)))
    result = price(request, greeks=["theta"])
    theta = result.greeks.theta
    assert_price(25.7630735, result)  # both by finite differences on two grids
    assert theta.value == pytest.approx(-1.68200297, abs=4 * theta.std_error)
    assert result.std_error < 0.005 and theta.std_error < 0.05


@pytest.mark.slow
def test_a_drift_far_above_the_volatility_meets_a_relative_error():
    request = trade(american(expiry=180 * DAY), asset(volatility=0.001, dividend_yield=0.02))
    result = price(request, {"relative_error": 0.005})
    assert_price(0.000613124, result)  # QuantLib 1.44
    assert result.converged and result.std_error <= 0.005 * result.price


SHORT_RATES = curve((DAY, 0.03), (7 * DAY, 0.034), (0.25, 0.045), (1, 0.05))
SHORT_VOLATILITIES = curve((DAY, 0.3), (7 * DAY, 0.24), (30 * DAY, 0.21), (1, 0.2))
TOMORROW = [{"time": DAY, "amount": 1.5}]

# Each has the Greeks whose errors must be under a fifth of them: the others are near zero, or next to a jump.
UNTIDY = {
    "overnight pillars": (trade(american(), asset(volatility=SHORT_VOLATILITIES), rate=SHORT_RATES), GREEKS),
    "a bermudan on overnight pillars": (
        trade(bermudan(dates=4), asset(volatility=SHORT_VOLATILITIES), rate=SHORT_RATES),
        GREEKS,
    ),
    "a call the day before a dividend": (
        trade(american("call", 60 * DAY), asset(112, 0.25, dividends=TOMORROW)),
        GREEKS,
    ),
    "an exercise date tomorrow": (trade(bermudan() | {"exercise": [DAY, 0.5, 1]}, asset(87)), ["delta", "vega", "rho"]),
    "a spot on the boundary": (trade(american(), asset(81.2)), ["delta"]),
    "a spot near the boundary": (trade(american(), asset(84)), GREEKS),
    "drift far above volatility": (trade(american(expiry=0.5), asset(volatility=0.005)), GREEKS[:4]),
    "rare exercise": (trade(american("call", strike=240), asset(100, 0.5, 0.07), rate=0.03), GREEKS),
    "deep in the money": (trade(bermudan(dates=4), asset(62, dividends=TOMORROW)), ["delta", "rho"]),
}


@pytest.mark.parametrize(
    "name",
    slow_except(
        UNTIDY,
        "a bermudan on overnight pillars",
        "a call the day before a dividend",
        "a spot near the boundary",
        "deep in the money",
    ),
)
def test_the_price_and_greeks_are_within_their_errors_in_an_untidy_market(name):
    request, tight = UNTIDY[name]
    expected = solved(request)
    for figure, (value, error) in estimates(price(request, {"paths": 8192}, GREEKS)).items():
        truth, its_error = expected[figure]
        assert value == pytest.approx(truth, abs=4 * math.hypot(error, its_error)), figure
        assert error > 0, figure
        assert figure.split(".")[0] not in tight or error < abs(truth) / 5, figure


def test_a_bermudan_that_may_as_well_be_exercised_today_has_greeks_between_the_two_sides():
    dates = {"exercise": [0.25, 0.5, 1]}
    held = price(trade(bermudan() | dates, asset(85)), {"paths": 4096}, ["delta"])
    # A fixing today sets what exercise pays, so it can be made to tie with holding on.
    tie = {"history": {"fixings": [{"time": 0, "spots": [100 - held.price]}]}}
    either = price(trade(bermudan() | {"exercise": [0, 0.25, 0.5, 1]}, asset(85)) | tie, {"paths": 4096}, ["delta"])
    delta = either.greeks.delta[0]
    assert delta.value == pytest.approx(held.greeks.delta[0].value / 2, abs=0.05)
    assert delta.std_error == pytest.approx(-delta.value, abs=0.05)


def test_rho_is_bumped_for_the_least_volatile_asset():
    """With one date it is a European on two assets, which tests/validation integrates."""
    assets = asset(100, 0.8), asset(91.7, 0.03)
    european = {"type": "european", "option": "call", "strike": 92, "expiry": 0.25, "underlying": "best_of"}
    truth = solved(trade(european, *assets, correlation=-0.9))["rho"][0]
    request = trade(bermudan("call", 1, 0.25, 92, underlying="best_of"), *assets, correlation=-0.9)
    rho = price(request, greeks=["rho"]).greeks.rho
    assert rho.value == pytest.approx(truth, abs=4 * rho.std_error)
    assert rho.std_error < 0.02 * truth


AMERICAN_PUT = 6.09037
"""At the money for a year, at 20% volatility and a 5% rate, by the finite differences of tests/validation."""


def test_a_named_grid_that_is_too_coarse_has_its_bias_in_the_error_and_says_so():
    result = price(trade(american()), {"std_error": 0.001}, steps_per_year=4)
    assert_price(AMERICAN_PUT, result)
    assert not result.converged and result.bounds.exercise_dates == 4
    assert "exercise grid" in next(each.message for each in result.warnings if each.code == "not_converged")


def test_a_first_grid_that_is_too_coarse_is_refined(monkeypatch):
    monkeypatch.setattr(choices, "_american_dates", lambda trade, target: 8)
    result = price(trade(american()), {"std_error": 0.002})
    assert_price(AMERICAN_PUT, result)
    assert result.converged and result.std_error <= 0.002 and result.bounds.exercise_dates > 8


def test_nothing_is_refined_once_time_is_up(monkeypatch):
    monkeypatch.setattr(choices, "_american_dates", lambda trade, target: 8)
    result = price(trade(american()), {"std_error": 1e-4, "max_seconds": 1e-6})
    assert_price(AMERICAN_PUT, result)
    assert not result.converged and result.bounds.exercise_dates == 8


def test_an_asset_that_stands_still_does_not_blur_the_greeks():
    alone = price(trade(bermudan(dates=3)), {"paths": 4096}, ["rho"]).greeks.rho
    request = trade(bermudan(dates=3, underlying="worst_of"), asset(), asset(200, 0))
    greeks = price(request, {"paths": 4096}, ["delta", "rho"]).greeks
    assert greeks.rho.value == pytest.approx(alone.value, abs=4 * math.hypot(alone.std_error, greeks.rho.std_error))
    assert greeks.delta[1].value == pytest.approx(0, abs=4 * greeks.delta[1].std_error)
    assert greeks.delta[1].std_error < 0.01


def test_a_poor_policys_loss_is_in_the_error(monkeypatch):
    fit = training.fit

    def spoiled(policy, *arguments):
        in_time = yield from fit(policy, *arguments)
        for date in range(policy.dates.last):
            policy.rule(date).values[:] *= 1.3
        return in_time

    monkeypatch.setattr(training, "fit", spoiled)
    result = price(trade(bermudan()), {"std_error": 0.005})
    truth = 6.04281  # QuantLib's finite differences
    assert truth - result.price > 4 * result.bounds.lower.std_error
    assert_price(truth, result)
    assert not result.converged and "not_converged" in codes(result)


def test_time_steps_are_refined_unless_they_are_named(monkeypatch):
    """The variance falls so fast that four steps a year misjudge it."""
    request = trade(bermudan(dates=2), asset(volatility=0.4), model=BROKEN_FELLER)
    truth, its_error = solved(request)["price"]
    named = price(request, steps_per_year=4)
    assert abs(named.price - truth) > 4 * named.bounds.lower.std_error
    assert "time_step_bias" in codes(named) and named.method.steps_per_year == 4

    monkeypatch.setattr(choices, "default_steps", lambda trade: 4)
    chosen = price(request)
    assert_price(truth, chosen, slack=4 * its_error)
    assert chosen.converged and chosen.std_error <= 0.01 and chosen.method.steps_per_year > 4


def test_an_americans_gamma_and_theta_stay_true_as_the_spot_nears_the_boundary():
    """It is at about 80.9. Finite differences (tests/validation) give these."""
    for spot, gamma, theta in [(80.4, 0.0, 0.0), (81.5, 0.0377, -0.1058), (83, 0.03653, -0.3585)]:
        greeks = price(trade(american(), asset(spot)), {"paths": 2048}, ["gamma", "theta"]).greeks
        assert within(greeks.gamma[0], gamma) and within(greeks.theta, theta)
        assert greeks.gamma[0].std_error < 0.03 and greeks.theta.std_error < 0.2


def test_a_curve_with_a_pillar_every_day_still_fits_the_grid():
    days = np.arange(1, 731)
    rates = curve(*zip((days * DAY).tolist(), (0.05 + 1e-6 * (-1) ** days).tolist(), strict=True))
    result = price(trade(american(), rate=rates))
    assert_price(AMERICAN_PUT, result)
    assert result.bounds.exercise_dates <= 64


def test_a_trade_that_never_pays_does_not_chase_a_relative_error():
    result = price(trade(bermudan(dates=2, strike=0)), {"relative_error": 0.01})
    assert result.price == 0 and result.converged and "never_pays" in codes(result)
