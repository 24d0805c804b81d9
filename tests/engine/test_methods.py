"""Every product × model × method is unbiased with a true error bar, or is refused with what applies."""

import math
from functools import cache
from typing import get_args

import numpy as np
import pytest
from scipy.stats import chi2

from requote.engine import InvalidRequest
from requote.engine.jobs import parse
from requote.engine.spec.method import Conditioning, ControlName, MomentMatching, SamplerName
from tests.engine import trades as t
from tests.marks import slow

pytestmark = pytest.mark.xdist_group("methods")  # so that each crude price is computed once

_DIVIDEND = t.market(dividends=[{"time": 0.4, "amount": 3}], dividend_yield=0.01)
_PAIR = t.basket((100, 95), (0.2, 0.3))
_KNOCK_IN = {**t.BARRIER, "knock": "in"}
TRADES = {
    "european": (t.EUROPEAN, t.market(dividend_yield=0.02), None),
    "digital": ({**t.DIGITAL, "option": "put"}, t.market(), None),
    "seasoned basket asian": (t.ASIAN, {**_PAIR, "as_of": 0.2}, {"fixings": [{"time": 1 / 6, "spots": [104, 99]}]}),
    "floating asian": ({**t.ASIAN, "strike": "floating", "option": "put"}, _DIVIDEND, None),
    "cliquet": (t.CLIQUET, _DIVIDEND, None),
    "best of": ({**t.EUROPEAN, "underlying": "best_of", "strike": 115}, _PAIR, None),
    "knock-in": (_KNOCK_IN, t.market(), None),
    "knock-out with rebate": ({**t.BARRIER, "direction": "up", "barrier": 125, "rebate": 2}, t.market(), None),
    "continuous barrier": ({**_KNOCK_IN, "option": "put", "monitoring": "continuous"}, t.market(), None),
    "lookback": (t.LOOKBACK, _DIVIDEND, None),
    "continuous lookback": ({**t.LOOKBACK, "strike": 105, "monitoring": "continuous"}, t.market(), None),
}
METHODS = [
    {"preset": "auto"},
    {"antithetic": True},
    {"importance_sampling": True},
    {"closed_form": True},
    *({"sampler": name} for name in get_args(SamplerName)[1:]),
    *({"sampler": "sobol", "construction": name} for name in ("bridge", "pca")),
    *({"moment_matching": name} for name in get_args(MomentMatching)[1:]),
    *({"controls": [name]} for name in get_args(ControlName)),
    *({"conditioning": name} for name in get_args(Conditioning)[1:]),
    {"sampler": "sobol", "antithetic": True, "importance_sampling": True, "controls": ["underlying", "moments"]},
    {"sampler": "latin_hypercube", "conditioning": "barrier_hit", "importance_sampling": True},
    {"antithetic": True, "moment_matching": "normals_variance", "controls": ["delta_hedge", "gamma_hedge"]},
]
SEEDS = 8
CHANCE = 1e-6
"""Of a false alarm in each check, there being some thousands of them."""


def _request(trade, model, paths, **method):
    product, market, history = TRADES[trade]
    method = {"preset": "crude", "closed_form": False, "resimulation": "off", "steps_per_year": 6, **method}
    return t.request(product, market, {"paths": paths}, t.MODELS[model], history, **method)


@cache
def _crude(trade, model):
    return t.price(_request(trade, model, 2**18), seed=0)


def _is_taken(data, method):
    try:
        parse("quote", data)
    except InvalidRequest as refusal:
        for error in refusal.errors:
            assert error.field.removeprefix("method.") in method
            assert "These do: " in error.message or "there are formulas for" in error.message
        return False
    return True


@pytest.mark.parametrize("models", ["a sample", slow("the rest")])
@pytest.mark.parametrize("method", METHODS, ids=lambda method: "+".join(f"{k}={v}" for k, v in method.items()))
@pytest.mark.parametrize("trade", TRADES)
def test_method_is_unbiased_against_crude_with_a_true_error_or_is_refused(trade, method, models):
    """Every other pair of a trade and a method has one of its models in the sample, and the models take turns."""
    # Moment matching is biased by the order of one over its batches, so it gets larger ones.
    paths = 2**13 if "moment_matching" in method else 2**12
    requests = {model: _request(trade, model, paths, **method) for model in t.MODELS}
    taken = [model for model in t.MODELS if _is_taken(requests[model], method)]
    turn, skipped = divmod(list(TRADES).index(trade) + METHODS.index(method), 2)
    for index, model in enumerate(taken):
        if (index == turn % len(taken) and not skipped) == (models == "a sample"):
            _assert_unbiased_with_a_true_error(trade, model, requests[model])


def _assert_unbiased_with_a_true_error(trade, model, data):
    crude = _crude(trade, model)
    results = [t.price(data, seed) for seed in range(1, 1 + SEEDS)]
    prices, error = np.array([result.price for result in results]), t.rms([result.std_error for result in results])
    assert abs(prices.mean() - crude.price) < 4.9 * math.hypot(error / math.sqrt(SEEDS), crude.std_error), model
    if error > 1e-6:  # a formula, or a control that is the payoff itself, has no spread to compare
        low, high = chi2.ppf([CHANCE, 1 - CHANCE], SEEDS - 1) / (SEEDS - 1)
        assert low < prices.var(ddof=1) / error**2 < high, model


@pytest.mark.parametrize(
    ("trade", "model", "method", "gain"),
    [
        ("european", "black_scholes", {"antithetic": True}, 1.5),
        ("european", "black_scholes", {"sampler": "stratified"}, 30),
        ("european", "black_scholes", {"sampler": "halton"}, 30),
        ("european", "black_scholes", {"sampler": "faure"}, 10),
        ("european", "black_scholes", {"controls": ["moments"]}, 20),
        ("european", "black_scholes", {"controls": ["delta_hedge", "gamma_hedge"]}, 100),
        ("european", "heston", {"conditioning": "volatility_path"}, 3),
        ("european", "mean_reverting_volatility", {"controls": ["constant_volatility"]}, 10),
        ("seasoned basket asian", "merton", {"controls": ["geometric_asian"]}, 50),
        ("seasoned basket asian", "merton", {"controls": ["delta_hedge"]}, 8),
        ("floating asian", "black_scholes", {"controls": ["geometric_asian"]}, 10),
        ("cliquet", "merton", {"controls": ["call_spreads"]}, 3),
        ("cliquet", "merton", {"controls": ["cosine_series"]}, 100),
        ("seasoned basket asian", "black_scholes", {"conditioning": "leading_factor"}, 1000),
        ("knock-in", "black_scholes", {"importance_sampling": True}, 3),
        ("continuous lookback", "black_scholes", {"controls": ["delta_hedge"]}, 4),
    ],
)
def test_technique_cuts_the_variance(trade, model, method, gain):
    crude, result = _crude(trade, model), t.price(_request(trade, model, 2**15, **method))
    assert crude.std_error**2 * crude.paths > gain * result.std_error**2 * result.paths


def test_price_matching_with_controls_is_refused_with_the_forms_that_apply():
    with pytest.raises(InvalidRequest, match=r"method.moment_matching.*normals_mean"):
        parse("quote", t.request(t.ASIAN, moment_matching="martingale", controls=["underlying"]))


def test_technique_that_a_knock_in_has_outlived_is_dropped_with_a_warning():
    data = t.request(_KNOCK_IN, history={"minimum": 85}, preset="crude", conditioning="barrier_hit")
    result = t.price({**data, "accuracy": {"paths": 20_000}})
    assert t.within(result, t.black_scholes())
    assert [warning.code for warning in result.warnings] == ["barrier_touched", "technique_dropped"]
