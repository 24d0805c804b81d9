"""Over many seeds, (price − truth) / std_error has a root mean square near 1. The truths are closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm, poisson

from tests.engine import trades as t
from tests.marks import slow

SEEDS = range(400)
SOBOL = {"preset": "crude", "sampler": "sobol", "construction": "bridge"}
MIRRORED, ALIGNED = {"preset": "crude", "resimulation": "mirrored"}, {**SOBOL, "resimulation": "aligned"}


def score(results, truth):
    return t.rms([(result.price - truth) / result.std_error for result in results])


@pytest.mark.parametrize(
    ("product", "model", "target", "truth"),
    [
        (t.EUROPEAN, None, 0.01, t.black_scholes()),
        slow({**t.EUROPEAN, "option": "put"}, None, 0.002, t.black_scholes(sign=-1)),
        slow(t.GEOMETRIC, None, 0.005, t.geometric_asian()),
        (t.DIGITAL, None, 3e-4, t.black_scholes(digital=True)),
        (t.EUROPEAN, t.MERTON, 0.02, t.merton()),
    ],
)
def test_cold_sobol_with_a_stopping_target(product, model, target, truth):
    results = [t.price(t.request(product, None, {"std_error": target}, model, **SOBOL), seed) for seed in SEEDS]
    assert 0.8 < score(results, truth) < 1.15
    assert all(result.converged and result.std_error <= target for result in results)
    covered = np.mean([low < truth < high for low, high in (result.confidence_interval for result in results)])
    assert abs(covered - 0.95) < 4 * np.sqrt(0.95 * 0.05 / len(SEEDS))


def test_controls_fitted_on_replicates():
    data = t.request(t.GEOMETRIC, None, {"std_error": 0.004}, controls=["underlying", "european"], **SOBOL)
    assert 0.8 < score([t.price(data, seed) for seed in SEEDS], t.geometric_asian()) < 1.15


@pytest.mark.parametrize(
    ("method", "target", "same_seed"),
    [(MIRRORED, 0.08, False), slow(MIRRORED, 0.08, True), slow(ALIGNED, 0.008, False), (ALIGNED, 0.008, True)],
)
@pytest.mark.slow
def test_requote_from_an_anchor_no_tighter_than_itself(method, target, same_seed):
    def requote(seed):
        anchor = t.finish(t.request(t.GEOMETRIC, None, {"std_error": target}, **method), seed).anchor
        data = t.request(t.GEOMETRIC, t.market(101, as_of=0.003), {"std_error": target}, **method)
        return t.price(data, seed if same_seed else seed + 10_000, [anchor])

    results = [requote(seed) for seed in SEEDS]
    assert all(result.anchor for result in results)
    assert 0.8 < score(results, t.geometric_asian(101, now=0.003)) < 1.15


@pytest.mark.slow
def test_end_of_a_chain_of_requotes_with_one_seed():
    def chain(seed):
        anchors = []
        for tick in range(6):
            at = t.market(100 + tick, as_of=0.002 * tick)
            finished = t.finish(
                t.request(t.EUROPEAN, at, {"paths": 512}, preset="crude", resimulation="aligned"), seed, anchors
            )
            anchors = [finished.anchor]
        return finished.result

    assert 0.8 < score([chain(seed) for seed in SEEDS], t.black_scholes(105, years=0.99)) < 1.15


@pytest.mark.parametrize("preset", ["auto", "crude"])
@pytest.mark.parametrize("target", [1e-3, slow(3e-4)])
def test_digital_after_a_tiny_tick_from_an_exact_anchor(preset, target):
    anchors = [t.finish(t.request(t.DIGITAL)).anchor]
    data = t.request(t.DIGITAL, t.market(100.05), {"std_error": target}, preset=preset, resimulation="aligned")
    assert 0.6 < score([t.price(data, seed, anchors) for seed in SEEDS], t.black_scholes(100.05, digital=True)) < 1.15


@pytest.mark.parametrize(
    ("product", "truth"),
    [
        ({**t.EUROPEAN, "strike": 270}, t.black_scholes(strike=270)),
        ({**t.DIGITAL, "option": "put", "strike": 39}, t.black_scholes(strike=39, sign=-1, digital=True)),
        ({**t.GEOMETRIC, "strike": 190}, t.geometric_asian(strike=190)),
    ],
)
def test_auto_finds_a_payoff_that_one_path_in_a_million_reaches(product, truth):
    results = [
        t.price(t.request(product, None, {"relative_error": 0.02}, closed_form=False), seed) for seed in range(150)
    ]
    assert all(result.method.importance_sampling and result.paths < 50_000 for result in results)
    assert 0.75 < score(results, truth) < 1.25  # four standard errors, for 150 seeds


@pytest.mark.parametrize(
    ("product", "at", "model"),
    [
        ({**t.EUROPEAN, "option": "put", "strike": 25}, None, t.MERTON),
        ({**t.EUROPEAN, "strike": 240}, t.basket(), None),
        ({**t.BARRIER, "knock": "in", "barrier": 65, "monitoring": t.steps(20)}, None, None),
    ],
)
def test_error_bar_is_true_where_conditioning_hides_a_rare_event(product, at, model):
    # The reference is one run of importance sampling alone, with an error some thirty times smaller.
    truth = t.price(t.request(product, at, {"paths": 2**20}, model, importance_sampling=True, **SOBOL), 999).price
    data = t.request(product, at, {"relative_error": 0.03}, model, closed_form=False)
    assert 0.75 < score([t.price(data, seed) for seed in range(150)], truth) < 1.25


def test_importance_sampling_finds_every_asset_that_a_best_of_can_pay_through():
    # With independent assets, the chance that the best ends above the strike is one less the product of their chances.
    alone = [t.black_scholes(volatility=each, strike=260, digital=True) * np.exp(0.05) for each in (0.2, 0.2, 0.21)]
    at = t.basket((100, 100, 100), (0.2, 0.2, 0.21), correlation=0)
    result = t.price(t.request({**t.DIGITAL, "strike": 260, "underlying": "best_of"}, at, {"relative_error": 0.005}))
    assert t.within(result, np.exp(-0.05) * (1 - np.prod(1 - np.array(alone))))


def test_importance_sampling_finds_a_knock_in_that_jumps_there_and_back():
    # The truth is by quadrature over the first date's spot, of Merton's formula for the put that is left.
    jumps, strike, barrier, half = {"jump_intensity": 0.5, "jump_mean": -0.3, "jump_volatility": 0}, 80, 125, 0.25
    counts, deviation = np.arange(12), 0.12 * half**0.5
    chances, shifts = poisson.pmf(counts, 0.5 * half), -0.3 * counts - 0.5 * half * np.expm1(-0.3)

    def paid(log_spot):
        density = chances @ norm.pdf(log_spot, np.log(100) + shifts - deviation**2 / 2, deviation)
        forwards = np.exp(log_spot + shifts)
        below = np.log(strike / forwards) / deviation + deviation / 2
        return density * chances @ (strike * norm.cdf(below) - forwards * norm.cdf(below - deviation))

    terms = {"option": "put", "strike": strike, "barrier": barrier, "direction": "up", "knock": "in"}
    product = {"type": "barrier", **terms, "expiry": 2 * half, "monitoring": [half]}
    at, method = t.market(volatility=0.12, rate=0), {"preset": "crude", "importance_sampling": True}
    result = t.price(t.request(product, at, {"paths": 2**15}, {"type": "merton", **jumps}, **method))
    assert t.within(result, quad(paid, np.log(barrier), np.log(250))[0]) and result.std_error < 0.1 * result.price


def test_no_paying_path_is_not_zero_error():
    result = t.price(t.request({**t.EUROPEAN, "strike": 270}, None, {"paths": 10_000}, preset="crude"))
    assert result.price == 0
    assert result.std_error > t.black_scholes(strike=270)
    assert [warning.code for warning in result.warnings] == ["few_paying_paths"]


def test_control_that_explains_every_path_seen_leaves_an_error():
    data = t.request({**t.EUROPEAN, "strike": 50}, None, {"paths": 2000}, preset="crude", controls=["underlying"])
    assert all(t.within(t.price(data, seed), t.black_scholes(strike=50)) for seed in range(50))


def test_collinear_controls_do_no_harm():
    # With one step and a strike of zero, both controls are the payoff itself.
    data = t.request(
        {**t.EUROPEAN, "strike": 0}, None, {"paths": 4096}, preset="crude", controls=["underlying", "european"]
    )
    assert t.price(data).price == pytest.approx(100, abs=1e-8)


def test_jumps_too_rare_for_the_sample_are_in_the_error():
    model = {**t.MERTON, "jump_intensity": 2e-5, "jump_mean": -1.0}
    data = t.request(
        {**t.EUROPEAN, "option": "put"}, t.market(volatility=0.001, rate=0), {"paths": 4096}, model, **SOBOL
    )
    truth = t.merton(volatility=0.001, rate=0, model=model, sign=-1)
    assert all(t.within(t.price(data, seed), truth) for seed in range(50))


@pytest.mark.parametrize("model", [None, t.MERTON])
@pytest.mark.slow
def test_cliquet_under_its_cosine_series(model):
    # With one period, bounds of [−5%, 8%] and a global floor of 0 make a call spread from 100 to 108.
    formula = t.merton if model else t.black_scholes
    data = t.request(
        {**t.CLIQUET, "resets": [1]}, None, {"paths": 2048}, model, preset="crude", controls=["cosine_series"]
    )
    results = [t.price(data, seed) for seed in SEEDS]
    assert results[0].std_error < 1e-3
    assert 0.8 < score(results, formula() - formula(strike=108)) < 1.15


@pytest.mark.parametrize("steps_per_year", [None, 365])
@pytest.mark.parametrize(
    ("option", "strike", "jump_mean"),
    [("call", 112, -0.1), slow("put", 88, 0.1), slow("call", 150, -0.1), ("put", 55, -0.1)],
)
def test_payoff_that_only_a_jump_reaches(option, strike, jump_mean, steps_per_year):
    model = {**t.MERTON, "jump_intensity": 0.5, "jump_mean": jump_mean, "jump_volatility": 0.15}
    product = {**t.EUROPEAN, "option": option, "strike": strike, "expiry": 7 / 365}
    at = t.market(volatility=0.15, rate=0.03)
    data = t.request(product, at, None, model, closed_form=False, conditioning="none", steps_per_year=steps_per_year)
    truth = t.merton(100, 0.15, 0.03, 7 / 365, strike, model, sign=1 if option == "call" else -1)
    results = [t.price(data, seed) for seed in range(50)]
    assert 0.6 < score(results, truth) < 1.4  # four standard errors, for 50 seeds
    assert t.rms([result.std_error for result in results]) < 0.1 * truth


@pytest.mark.parametrize("method", [{}, {"preset": "crude"}], ids=["auto", "crude"])
def test_a_rebate_that_moves_every_sample_does_not_hide_a_far_strike(method):
    # Reaching the strike means leaving the corridor, so the knock-in's formula is Black's put and a little rebate.
    terms = {"type": "double_barrier", "lower": 98, "upper": 103.5, "knock": "in", "monitoring": "continuous"}
    product, at = {**t.EUROPEAN, **terms, "option": "put", "strike": 81.5, "rebate": 2}, t.market(volatility=0.08)
    exact = t.price(t.request(product, at)).price
    assert 0.9 * exact < t.black_scholes(volatility=0.08, strike=81.5, sign=-1) < exact
    request = t.request(product, at, closed_form=False, steps_per_year=6, **method)
    assert all(t.within(t.price(request, seed), exact) for seed in range(30))


@pytest.mark.parametrize(
    ("volatility", "years", "method"), [(0.6, 5, {}), (0.9, 5, {}), (0.9, 5, {"importance_sampling": True})], ids=str
)
@pytest.mark.slow
def test_greeks_of_a_call_whose_value_lies_in_a_long_tail(volatility, years, method):
    script = {"type": "script", "times": {"end": years}, "code": "pay(max(spot(0, end) - 100, 0), end)"}
    data = t.request(script, t.market(100, volatility), {"paths": 8192}, wanted=["vega", "gamma"], **method)
    deviation = volatility * np.sqrt(years)
    density = norm.pdf(0.05 * years / deviation + deviation / 2)
    truths = {"vega": 100 * density * np.sqrt(years), "gamma": density / (100 * deviation)}  # Black and Scholes
    results = [t.price(data, seed).greeks for seed in SEEDS[:200]]
    for greek, truth in truths.items():
        found = [getattr(result, greek)[0] for result in results]
        assert 0.5 < t.rms([(each.value - truth) / each.std_error for each in found]) < 1 + 4 / np.sqrt(2 * len(found))
