"""Greeks against differences of textbook formulas, and of tight prices where there is no formula."""

import copy
import math

import numpy as np
import pytest
from scipy.stats import norm

from requote.engine import InvalidRequest, Pricer
from requote.engine.jobs import parse
from tests.engine import trades as t
from tests.marks import slow_except

ALL = ["delta", "gamma", "vega", "rho", "theta"]
CONTINUOUS = {**t.BARRIER, "monitoring": "continuous"}


def down_and_out(spot=100, volatility=0.2, rate=0.05, years=1):
    """Merton (1973), for a barrier of 90 under a strike of 100."""
    mirror = (90 / spot) ** (2 * rate / volatility**2 - 1)
    return t.black_scholes(spot, volatility, rate, years) - mirror * t.black_scholes(
        8100 / spot, volatility, rate, years
    )


FORMULAS = {
    "european": (t.EUROPEAN, None, t.black_scholes),
    "digital": (t.DIGITAL, None, lambda **at: t.black_scholes(**at, digital=True)),
    "geometric asian": (t.GEOMETRIC, None, lambda years=1, **at: t.geometric_asian(now=1 - years, **at)),
    "barrier": (CONTINUOUS, None, down_and_out),
    "merton": (t.EUROPEAN, t.MERTON, t.merton),
    "merton digital": (t.DIGITAL, t.MERTON, lambda **at: t.merton(**at, digital=True)),
}


def greeks_of(formula, spot=100):
    def slope(name, at, step):
        return (formula(**{"spot": spot, name: at + step}) - formula(**{"spot": spot, name: at - step})) / (2 * step)

    return {
        "delta": slope("spot", spot, 1e-3),
        "gamma": (formula(spot=spot + 0.01) - 2 * formula(spot=spot) + formula(spot=spot - 0.01)) / 1e-4,
        "vega": slope("volatility", 0.2, 1e-5),
        "rho": slope("rate", 0.05, 1e-5),
        "theta": -slope("years", 1, 1e-5),
    }


def estimate(result, greek, asset=0):
    found = getattr(result.greeks, greek)
    return found[asset] if isinstance(found, list) else found


@pytest.mark.parametrize("estimator", ["auto", "pathwise", "likelihood_ratio", "central", "forward"])
@pytest.mark.parametrize("name", FORMULAS)
def test_estimator_agrees_with_the_formula(name, estimator):
    product, model, formula = FORMULAS[name]
    data = t.request(product, None, {"paths": 2**18}, model, wanted=ALL, preset="crude", greeks=estimator)
    if estimator == "pathwise" and product["type"] in ("digital", "barrier"):
        with pytest.raises(InvalidRequest, match=r"method.greeks: .* jumps"):
            parse("quote", data)
        return
    result = t.price(data)
    for greek, expected in greeks_of(formula).items():
        assert t.within(estimate(result, greek), expected), greek
        if estimator == "auto":  # beside a vanilla's of the same price, since some of these Greeks are near zero
            vanilla = greeks_of(t.black_scholes)[greek] * formula() / t.black_scholes()
            assert estimate(result, greek).std_error < 0.03 * abs(vanilla), greek


@pytest.mark.parametrize("spot", [100, 90.2])
@pytest.mark.parametrize("name", FORMULAS)
def test_closed_form_has_its_greeks(name, spot):
    product, model, formula = FORMULAS[name]
    result = t.price(t.request(product, t.market(spot), model=model, wanted=ALL))
    assert result.paths == 0
    for greek, expected in greeks_of(formula, spot).items():
        assert estimate(result, greek).value == pytest.approx(expected, rel=2e-5, abs=1e-8), greek


@pytest.mark.parametrize("preset", ["auto", pytest.param("crude", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", slow_except(["european", "digital", "barrier"], "digital"))
def test_error_bars_of_greeks_are_true(name, preset):
    product, model, formula = FORMULAS[name]
    data = t.request(product, None, {"paths": 4096}, model, wanted=ALL, preset=preset, closed_form=False)
    results = [t.price(data, seed) for seed in range(200)]
    for greek, expected in greeks_of(formula).items():
        scores = [(estimate(result, greek).value - expected) / estimate(result, greek).std_error for result in results]
        assert 0.7 < t.rms(scores) < 1.2, greek  # 1.2 is four standard errors of a root mean square of 200


_SEASONED = {"fixings": [{"time": 0, "spots": [98, 97]}, {"time": 1 / 6, "spots": [104, 99]}]}
_PAIR = t.basket((100, 95), (0.2, 0.3), as_of=0.2)
_PAIR["assets"][1]["dividends"] = [{"time": 0.45, "amount": 4}]
_CURVES = t.market(
    volatility=[{"time": 0.5, "value": 0.25}, {"time": 1, "value": 0.2}],
    rate=[{"time": 0.3, "value": 0.02}, {"time": 1, "value": 0.05}],
)
WITHOUT_FORMULA = {
    "seasoned asian": (t.ASIAN, _PAIR, t.MERTON, _SEASONED),
    "floating geometric asian on curves": ({**t.GEOMETRIC, "strike": "floating"}, _CURVES, None, None),
    "seasoned cliquet": (t.CLIQUET, {**_PAIR, "as_of": 0.05}, None, {"fixings": _SEASONED["fixings"][:1]}),
    "worst-of put": ({**t.EUROPEAN, "option": "put", "underlying": "worst_of"}, _PAIR, t.REVERTING, None),
    "basket digital": (t.DIGITAL, _PAIR, None, None),
    "discrete barrier": (t.BARRIER, t.market(), t.HULL_WHITE, None),
    "heston asian": (t.ASIAN, t.market(), t.HESTON, None),
    "lookback": (t.LOOKBACK, _PAIR, None, {"minimum": 92}),
    "continuous lookback": ({**t.LOOKBACK, "monitoring": "continuous"}, _PAIR, None, {"minimum": 85}),
}


def _shifted(market, greek, by):
    market = copy.deepcopy(market)
    holder, name = {
        "rho": (market, "rate"),
        "theta": (market, "as_of"),
        "vega": (market["assets"][-1], "volatility"),
    }.get(greek, (market["assets"][-1], "spot"))
    if isinstance(holder[name], list):
        holder[name] = [{**pillar, "value": pillar["value"] + by} for pillar in holder[name]]
    else:
        holder[name] += by
    return market


@pytest.mark.parametrize("name", WITHOUT_FORMULA)
def test_greeks_agree_with_differences_of_prices(name):
    product, market, model, history = WITHOUT_FORMULA[name]
    method = {"preset": "crude", "sampler": "sobol", "construction": "bridge", "steps_per_year": 6}
    result = t.price(t.request(product, market, {"paths": 2**14}, model, history, ALL, **method))

    def prices(greek, by):
        data = t.request(product, _shifted(market, greek, by), {"paths": 2**13}, model, history, **method)
        return np.array([t.price(data, seed).price for seed in range(2, 14)])

    for greek, step in {"delta": 0.5, "gamma": 1.5, "vega": 0.005, "rho": 0.005, "theta": 0.003}.items():
        up, down = prices(greek, step), prices(greek, -step)
        values = (up - 2 * prices(greek, 0) + down) / step**2 if greek == "gamma" else (up - down) / (2 * step)
        assert t.within(estimate(result, greek, -1), values.mean(), 4.5, values.std(ddof=1) / math.sqrt(12)), greek


def test_cliquet_struck_today_has_its_first_level_fixed_before_the_bump():
    data = t.request(t.CLIQUET, wanted=["delta"])
    fixed = t.price({**data, "history": {"fixings": [{"time": 0, "spots": [100]}]}})
    assert t.price(data).greeks == fixed.greeks
    assert fixed.greeks.delta[0].value > 20 * fixed.greeks.delta[0].std_error


def test_theta_a_minute_before_a_fixing_does_not_step_over_it():
    now = 1 / 6 - 2e-6
    result = t.price(t.request(t.GEOMETRIC, t.market(as_of=now), wanted=["theta"], closed_form=False))
    assert t.within(result.greeks.theta, (t.geometric_asian(now=now) - t.geometric_asian(now=now - 1e-6)) / 1e-6)
    assert result.greeks.theta.std_error < 0.05 * abs(result.greeks.theta.value)


def test_likelihood_ratio_falls_back_on_a_singular_correlation_and_says_so():
    twins = t.basket((100, 100), (0.2, 0.2), correlation=1)
    result = t.price(t.request(t.DIGITAL, twins, {"paths": 2**16}, wanted=["delta"], greeks="likelihood_ratio"))
    assert all(t.within(delta, greeks_of(FORMULAS["digital"][2])["delta"] / 2) for delta in result.greeks.delta)
    assert result.greeks.estimators == {"delta": "adjoint"}
    assert [warning.code for warning in result.warnings] == ["greeks_fallback"]


def test_zero_volatility_has_exact_greeks():
    result = t.price(t.request(t.EUROPEAN, t.market(volatility=0), wanted=ALL, greeks="likelihood_ratio"))
    paid = 100 * math.exp(-0.05)
    assert [estimate(result, greek).value for greek in ALL] == pytest.approx([1, 0, 0, paid, -0.05 * paid], rel=1e-6)
    assert [warning.code for warning in result.warnings] == ["greeks_fallback"]


def test_greeks_far_out_of_the_money_come_through_importance_sampling():
    result = t.price(t.request({**t.EUROPEAN, "strike": 250}, wanted=["delta"], closed_form=False))
    expected = norm.cdf((math.log(0.4) + 0.07) / 0.2)
    assert t.within(result.greeks.delta[0], expected)
    assert result.greeks.delta[0].std_error < 0.01 * expected


def test_independent_draws_make_a_difference_noisier():
    def delta(common):
        method = {"preset": "crude", "greeks": "central", "bump": 1, "common_random_numbers": common}
        return t.price(t.request(t.EUROPEAN, None, {"paths": 2**16}, wanted=["delta"], **method)).greeks.delta[0]

    assert t.within(delta(False), norm.cdf(0.35))
    assert delta(False).std_error > 10 * delta(True).std_error


@pytest.mark.parametrize("refine", [False, True])
def test_warm_deltas_are_as_tight_as_cold_ones(refine):
    pricer = Pricer()

    def quote(spot):
        at = t.basket((spot, 95, 105))
        return pricer.quote(t.request(t.CLIQUET, at, {"std_error": 0.004}, wanted=["delta"], seed=3) | history)

    history = {"history": {"fixings": [{"time": 0, "spots": [100, 95, 105]}]}}
    cold = quote(100)
    assert not refine or any(quote(100.05) and pricer.refine() for _ in range(20))
    warm = quote(100.1)
    assert warm.anchor and warm.paths < cold.paths / (4 if refine else 1)
    # Each error is estimated from 32 replicates, to an eighth of itself. The manual promises 1.25 times.
    errors = [[each.std_error for each in result.greeks.delta] for result in (warm, cold)]
    assert all(new <= (1 if refine else 1.25) * old for new, old in zip(*errors, strict=True))


def test_error_bar_of_a_warm_delta_is_true():
    def score(seed):
        method = {"wanted": ["delta"], "preset": "crude", "resimulation": "aligned"}
        anchor = t.finish(t.request(t.EUROPEAN, None, {"paths": 8192}, **method), seed).anchor
        delta = t.price(t.request(t.EUROPEAN, t.market(100.5), {"paths": 2048}, **method), seed, [anchor]).greeks.delta[
            0
        ]
        assert delta.std_error < 0.008  # 2,048 paths alone give 0.013
        return (delta.value - norm.cdf(0.35 + math.log(1.005) / 0.2)) / delta.std_error

    assert 0.8 < t.rms([score(seed) for seed in range(300)]) < 1.15


@pytest.mark.parametrize(("sampler", "correlation"), [("sobol", 1.0), ("pseudo", None)])
def test_anchor_keeps_the_correlation_of_a_greeks_noise_with_the_prices(sampler, correlation):
    # A call that is always exercised pays the spot less a constant, and its pathwise delta is that spot over today's.
    data = t.request({**t.EUROPEAN, "strike": 1}, wanted=["delta"], preset="crude", sampler=sampler)
    assert t.finish(data | {"accuracy": {"paths": 4096}}).greeks["delta"][0].price_correlation == correlation


def test_greek_with_no_target_takes_only_the_paths_that_its_default_error_needs():
    product = {**t.BARRIER, "option": "put", "barrier": 75, "underlying": "worst_of"}
    data = t.request(product, t.basket(), wanted=["theta"], conditioning="none")
    shared, whole = (t.price(data | {"accuracy": each}).greeks.theta for each in ({}, {"greeks": {"theta": 1}}))
    assert 1.5 * whole.std_error < shared.std_error < 0.08 * whole.value
    assert t.within(shared, whole.value, other_error=whole.std_error)
