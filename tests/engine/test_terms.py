"""Later payments, touches in the past, an American's start and quantos. Expected values are worked out in place."""

import math

import numpy as np
import pytest

from requote.engine import InvalidRequest, Pricer
from requote.engine.anchors.anchor import trade_key
from requote.engine.jobs import parse
from tests.engine import trades as t

GREEKS = ["delta", "gamma", "vega", "rho", "theta"]
CONTINUOUS = {"monitoring": "continuous"}
DOUBLE = {**t.EUROPEAN, "type": "double_barrier", "lower": 80, "upper": 130, "knock": "out", "monitoring": t.steps(4)}
TOUCH = {"type": "touch", "lower": 90, "pays_on": "touch", "expiry": 1, "monitoring": t.steps(4)}
AT_TOUCH = {**TOUCH, "paid": "touch"}
AMERICAN = {**t.EUROPEAN, "type": "american", "option": "put"}
QUANTO = {"rate": 0.08, "fx_volatility": 0.5, "correlation": 0.8}
PAST = {0: 100, 0.25: 104, 0.5: 96, 0.75: 120, 1: 110}


def fixings(spots):
    return {"fixings": [{"time": time, "spots": [spot]} for time, spot in spots.items()]}


def quanto_call(deviations, variance):
    """Black's formula on the forward that the manual defines. `deviations` is the volatility's integral."""
    return math.exp(-0.05) * t.black(100 * math.exp(0.08 - 0.4 * deviations), 100, variance)


@pytest.mark.parametrize(
    ("product", "method"),
    [
        (t.DIGITAL, {}),
        (t.ASIAN, {"controls": ["geometric_asian", "delta_hedge"]}),
        (t.CLIQUET, {}),
        ({**t.BARRIER, "rebate": 2}, {"conditioning": "barrier_combined"}),
        ({**t.LOOKBACK, **CONTINUOUS}, {}),
        (DOUBLE, {"sampler": "sobol"}),
        ({**TOUCH, **CONTINUOUS}, {}),
    ],
)
def test_later_payment_is_discounted_from_then(product, method):
    at = t.market(rate=0.05) if product["type"] != "asian" else t.market(rate=[{"time": 2, "value": 0.05}])
    early, late = (
        t.price(t.request(product | terms, at, {"paths": 4096}, resimulation="off", **method))
        for terms in ({}, {"payment": 3})
    )
    assert late.price == pytest.approx(early.price * math.exp(-0.1), rel=1e-9)


@pytest.mark.parametrize(
    ("product", "extremes", "amount"),
    [
        (t.EUROPEAN, {}, 10),
        (t.DIGITAL, {}, 1),
        ({**t.ASIAN, "fixings": t.steps(4)}, {}, 7.5),
        ({**t.ASIAN, "fixings": t.steps(4), "strike": "floating"}, {}, 2.5),
        (t.CLIQUET, {}, 100 * (0.04 - 0.05 + 0.08 - 0.05)),
        (t.BARRIER, {}, 10),
        ({**t.BARRIER, **CONTINUOUS}, {"minimum": 91}, 10),
        ({**t.BARRIER, **CONTINUOUS, "rebate": 2}, {"minimum": 90}, 2),
        (t.LOOKBACK, {}, 14),
        ({**t.LOOKBACK, **CONTINUOUS}, {"minimum": 93}, 17),
        ({**DOUBLE, "upper": 120, "knock": "in"}, {}, 10),
        ({**TOUCH, **CONTINUOUS, "pays_on": "no_touch"}, {}, 1),
    ],
)
def test_between_expiry_and_payment_history_fixes_the_amount(product, extremes, amount):
    history = fixings({**PAST, 1.05: 40}) | extremes  # neither that fixing nor today's spot counts
    result = t.price(t.request(product | {"payment": 1.5}, t.market(50, as_of=1.1), history=history, wanted=GREEKS))
    value, greeks = amount * math.exp(-0.05 * 0.4), result.greeks
    assert (result.price, result.std_error, greeks.delta[0].value) == (pytest.approx(value), 0, 0)
    assert (greeks.rho.value, greeks.theta.value) == pytest.approx((-0.4 * value, 0.05 * value))


@pytest.mark.parametrize(
    ("monitoring", "spot", "history", "due"),
    [
        ({}, 90, fixings({0.25: 95}), 1),
        ({}, 95, fixings({0.25: 95, 0.5: 89}), 1),
        ({}, 85, fixings({0.25: 90}), 0),
        (CONTINUOUS, 90, {"minimum": 91}, 1),
        (CONTINUOUS, 85, fixings({0.4: 90}), 0),
        (CONTINUOUS, 100, {"minimum": 90}, 0),
    ],
)
def test_touch_now_is_due_and_an_earlier_one_has_been_paid(monitoring, spot, history, due):
    result = t.price(t.request(AT_TOUCH | monitoring, t.market(spot, as_of=0.5), history=history))
    assert (result.price, [warning.code for warning in result.warnings]) == (due, ["barrier_touched"])


@pytest.mark.parametrize(
    ("product", "field"),
    [
        ({**t.EUROPEAN, "payment": 0.9}, "product.payment"),
        ({**AMERICAN, "payment": 2}, "product.payment"),
        ({**AMERICAN, "start": 1.5}, "product.start"),
        ({**t.EUROPEAN, "expiry": -0.1, "payment": 0.1}, "history.fixings"),
        ({**t.LOOKBACK, **CONTINUOUS, "expiry": -0.1, "payment": 0.1}, "history.minimum"),
        ({**t.BARRIER, "knock": "in", "rebate_paid": "touch"}, "product.rebate_paid"),
        ({**DOUBLE, "upper": 80}, "product.upper"),
        ({**TOUCH, "lower": None}, "product.lower"),
        ({**AT_TOUCH, "pays_on": "no_touch"}, "product.paid"),
        ({**AT_TOUCH, "payment": 2}, "product.payment"),
    ],
)
def test_terms_that_make_no_sense_are_refused(product, field):
    with pytest.raises(InvalidRequest, match=f"^{field}:"):
        parse("quote", t.request(product))


def test_trades_without_the_new_terms_keep_the_keys_of_commit_2261009():
    keys = [trade_key(parse("quote", t.request(each))) for each in (t.BARRIER | {"rebate_paid": "expiry"}, AMERICAN)]
    assert keys == ["002c3e9904946359f2834600ae2c1c3f", "0bc633501619ef9ed67f164ead1a2ab4"]
    assert trade_key(parse("quote", t.request(t.BARRIER | {"rebate_paid": "touch"}))) not in keys


def test_error_allows_for_a_rare_escape_when_nearly_every_path_gets_its_rebate():
    """One path in 3,000 stays inside, and gets ten times as much. The value is by the sweep's finite differences."""
    dates = [day / 365 for day in range(1, 534, 14)]
    terms = {"option": "put", "strike": 121.757, "lower": 97.8499, "upper": 102.77, "rebate": 2, "rebate_paid": "touch"}
    rates = [{"time": 65 / 365, "value": -0.007}, {"time": 396 / 365, "value": 0.0189}]
    model = {"type": "merton", "jump_intensity": 0.6749, "jump_mean": 0.0471, "jump_volatility": 0.1751}
    product = DOUBLE | terms | {"expiry": dates[-1], "monitoring": dates}
    for seed in range(6):
        assert t.within(t.price(t.request(product, t.market(100, 0.0639, rates), model=model), seed), 2.003861)


def test_american_lies_between_the_european_and_one_that_has_begun():
    def price(**start):
        return t.price(t.request(AMERICAN | start, t.market(70), {"std_error": 0.02}))

    assert price(start=-1).price == price(start=0).price == 30
    assert t.within(price(start=1), t.black_scholes(70, sign=-1))
    # So deep in the money, it is exercised as soon as it may be.
    assert t.within(price(start=0.01), 100 * math.exp(-0.05 * 0.01) - 70)


@pytest.mark.parametrize("method", [{}, {"greeks": "pathwise"}, {"greeks": "likelihood_ratio"}])
def test_quanto_drifts_with_the_instantaneous_volatility(method):
    def value(shift):
        early, whole = (0.4 + shift) ** 2 * 0.25, (0.25 + shift) ** 2
        return quanto_call(math.sqrt(early * 0.25) + math.sqrt((whole - early) * 0.75), whole)

    at = t.market(volatility=[{"time": 0.25, "value": 0.4}, {"time": 1, "value": 0.25}], quanto=QUANTO)
    result = t.price(t.request(t.EUROPEAN, at, {"paths": 2**15}, wanted=["vega", "rho"], **method))
    assert t.within(result, value(0))
    assert t.within(result.greeks.vega[0], (value(1e-5) - value(-1e-5)) / 2e-5, other_error=1e-4)
    assert t.within(result.greeks.rho, -value(0), other_error=1e-5)


def test_quanto_takes_the_paths_own_volatility_by_every_technique():
    """Without noise in it the volatility's path is known, and far from today's."""
    model = t.REVERTING | {"mean_reversion": 3, "long_run_volatility": 0.5, "vol_of_vol": 0}
    path = 0.5 - 0.3 * np.exp(-3 * (np.arange(10_000) + 0.5) / 10_000)
    request = t.request(t.EUROPEAN, t.market(quanto=QUANTO), {"paths": 2**13}, model, steps_per_year=64, seed=1)
    for row in Pricer().compare({"quote": request}).methods:
        assert t.within(row, quanto_call(path.mean(), np.mean(path**2)), other_error=1e-3), row.method


def test_quanto_under_heston_has_no_known_forward():
    for method in ({"closed_form": True}, {"moment_matching": "martingale"}, {"controls": ["geometric_asian"]}):
        with pytest.raises(InvalidRequest, match=f"^method.{next(iter(method))}"):
            parse("quote", t.request(t.GEOMETRIC, t.market(quanto=QUANTO), model=t.HESTON, **method))


@pytest.mark.parametrize("product", [DOUBLE, AT_TOUCH, AT_TOUCH | CONTINUOUS | {"upper": 120}])
def test_requote_agrees_with_a_cold_quote(product):
    def request(spot, as_of):
        at = t.market(spot, as_of=as_of, quanto=QUANTO)
        return t.request(product, at, {"paths": 2**13}, t.MERTON, resimulation="aligned", steps_per_year=32)

    warm, cold = (
        t.price(request(100.2, 0.002), 2, [t.finish(request(100, 0)).anchor]),
        t.price(request(100.2, 0.002), 3),
    )
    assert warm.anchor.correlation > 0.9
    assert t.within(warm, cold.price, other_error=cold.std_error)
