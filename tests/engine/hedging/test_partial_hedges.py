"""Partial hedges against formulas and simulations written here. Tolerances are four standard errors."""

import math
import subprocess
import sys

import numpy as np
import pytest
from scipy import integrate
from scipy.stats import norm

from requote.engine import InvalidRequest, Pricer
from requote.engine.jobs import parse, start
from requote.engine.numerics.rounds import Outcome

FIGURES = ("full_cost", "cost", "gain", "default_probability", "initial_delta")
REVERTING = {
    "type": "mean_reverting_volatility",
    "mean_reversion": 1.5,
    "long_run_volatility": 0.15,
    "vol_of_vol": 0.08,
}
HESTON = {"type": "heston", "mean_reversion": 2, "long_run_variance": 0.04, "vol_of_vol": 0.4, "spot_correlation": -0.6}
EVENTS = [
    ("call", {"final_at_most": 120}),
    ("call", {"maximum_at_most": 102.5}),
    ("call", {"time_of_maximum_by": 0.3}),
    ("call", {"final_at_most": 115, "maximum_at_most": 120, "time_of_maximum_by": 0.45}),
    ("put", {"final_at_least": 88}),
    ("put", {"final_at_least": 80, "minimum_at_least": 85}),
    ("put", {"final_at_least": 90, "time_of_minimum_by": 0.25}),
    ("put", {"minimum_at_least": 85, "time_of_minimum_by": 0.4}),
]


def request(event=None, option="call", product=None, asset=None, market=None, method=None, **more):
    return {
        "product": {"type": "european", "option": option, "strike": 100, "expiry": 0.5, **(product or {})},
        "market": {"rate": 0.05, "assets": [{"spot": 100, "volatility": 0.15, **(asset or {})}], **(market or {})},
        "method": {"seed": 1, **(method or {})},
        "real_world": {"drift": 0.1},
        "event": event,
        **more,
    }


def hedge(*arguments, **more):
    return Pricer().partial_hedge(request(*arguments, **more))


def values(result):
    return [getattr(result, name).value for name in FIGURES]


def assert_near(estimate, value, error=0.0):
    assert abs(estimate.value - value) <= 4 * math.hypot(estimate.std_error, error) + 1e-12, (estimate, value, error)


def assert_agree(one, other):
    for name in FIGURES:
        assert_near(getattr(one, name), getattr(other, name).value, getattr(other, name).std_error)


def mean(samples):
    return samples.mean(), samples.std() / math.sqrt(samples.size)


def test_a_final_bound_has_the_papers_formula_and_its_true_delta():
    """Equation (21). The paper's N(d₁) − N(d₁′) leaves out the jump in the payoff at the bound."""
    deviation, discount = 0.15 * math.sqrt(0.5), math.exp(-0.025)
    d1, far = ((math.log(100 / level) + 0.025) / deviation + deviation / 2 for level in (100, 130))
    shares = norm.cdf(d1) - norm.cdf(far)
    result = hedge({"final_at_most": 130})
    cost = 100 * shares - 100 * discount * (norm.cdf(d1 - deviation) - norm.cdf(far - deviation))
    assert result.cost.value == pytest.approx(cost, rel=1e-12)
    delta = shares - 30 * discount * norm.pdf(far - deviation) / (100 * deviation)
    assert result.initial_delta.value == pytest.approx(delta, rel=1e-8)
    assert (result.paths, result.method.closed_form, result.event) == (0, True, {"final_at_most": 130})


def test_the_time_of_the_extreme_follows_the_arcsine_law_without_drift():
    result = hedge({"time_of_maximum_by": 0.1}, product={"strike": 0}, real_world={"drift": 0.15**2 / 2})
    assert 1 - result.default_probability.value == pytest.approx(2 / math.pi * math.asin(math.sqrt(0.2)), abs=1e-10)


@pytest.mark.parametrize(("option", "event"), EVENTS)
def test_simulation_agrees_with_the_formula(option, event):
    terms = {"asset": {"dividend_yield": 0.02}, "product": {"strike": 98}, "accuracy": {"paths": 2**17}}
    simulated = hedge(event, option, method={"closed_form": False}, **terms)
    assert simulated.paths == 2**17
    assert_agree(simulated, hedge(event, option, **terms))


@pytest.mark.parametrize(
    "method",
    [
        {},
        {"antithetic": True},
        {"importance_sampling": True},
        {"steps_per_year": 7},
        *({"sampler": name} for name in ("halton", "faure", "stratified", "latin_hypercube")),
        {"sampler": "sobol", "construction": "pca", "steps_per_year": 20},
    ],
    ids=str,
)
def test_each_technique_agrees_with_the_formula(method):
    option, event = EVENTS[3]
    assert_agree(hedge(event, method={"preset": "crude", **method}, accuracy={"paths": 2**16}), hedge(event, option))


@pytest.mark.parametrize("terms", [{"event": EVENTS[3][1]}, {"max_default_probability": 0.01}], ids=["event", "solved"])
def test_error_bars_are_true(terms):
    """Over 100 seeds, the root mean square of the errors in standard errors is within 4 × 0.07 of 1, or below."""
    exact = values(hedge(**terms))
    runs = [hedge(**terms, method={"seed": seed, "closed_form": False}) for seed in range(100)]
    for name, value in zip(FIGURES, exact, strict=True):
        scores = np.array([(getattr(run, name).value - value) / getattr(run, name).std_error for run in runs])
        assert 0.4 < np.sqrt(np.mean(scores**2)) < 1.28, name


def heston_tail(level, drift, speed, long_run, by_share=False):
    """P(S_T > level), by Gil-Pelaez's inversion of Heston's characteristic function."""

    def transform(u):
        pull = speed + 0.6 * 0.4j * u
        root = np.sqrt(pull**2 + 0.16 * (u * u + 1j * u))
        ratio, fade = (pull - root) / (pull + root), np.exp(-0.5 * root)
        level_part = speed * long_run / 0.16 * (0.5 * (pull - root) - 2 * np.log((1 - ratio * fade) / (1 - ratio)))
        return np.exp(level_part + 0.0225 * (pull - root) / 0.16 * (1 - fade) / (1 - ratio * fade))

    def integrand(u):
        return (np.exp(-1j * u * (math.log(level / 100) - 0.5 * drift)) * transform(u - 1j * by_share) / (1j * u)).real

    return 0.5 + integrate.quad(integrand, 0, 500, limit=500)[0] / math.pi


@pytest.mark.parametrize("method", [{}, {"conditioning": "none"}], ids=["conditioned", "sampled"])
def test_heston_matches_its_characteristic_function(method):
    def above(level):
        shares, cash = heston_tail(level, 0.05, 2, 0.04, True), heston_tail(level, 0.05, 2, 0.04)
        return 100 * shares - 100 * math.exp(-0.025) * cash

    method = {"steps_per_year": 128, **method}
    result = hedge({"final_at_most": 125}, model=HESTON, method=method, accuracy={"paths": 2**14})
    assert_near(result.full_cost, above(100))
    assert_near(result.gain, above(125))
    assert_near(result.default_probability, heston_tail(125, 0.1, 2, 0.04))


def test_a_bound_on_the_maximum_is_hestons_up_and_out_call():
    """QuantLib 1.44's finite differences give 3.7752, 3.7665 and 3.7617 as the grid doubles, which tend to 3.7565."""
    result = hedge({"maximum_at_most": 118}, model=HESTON, method={"steps_per_year": 64}, accuracy={"paths": 2**18})
    assert_near(result.cost, 3.7565, 0.001)


def test_a_solved_bound_under_heston_has_the_probability_asked_for():
    result = hedge(option="put", model=HESTON, max_default_probability=0.001)
    chance = 1 - heston_tail(result.event["final_at_least"], 0.1, 2, 0.04)
    assert abs(chance - 0.001) < 4 * result.default_probability.std_error < 4 * 0.05 * 0.001


def euler(drift, risk_price, rho, paths=60_000, steps=100):
    """The final price, the minimum and its step under mean-reverting volatility, with each step's bridge minimum."""
    random, dt = np.random.default_rng(7), 0.5 / steps
    logs, sigma, lowest, when = np.zeros(paths), np.full(paths, 0.15), np.zeros(paths), np.zeros(paths)
    for step in range(steps):
        spot, own = random.standard_normal((2, paths)) * math.sqrt(dt)
        move = (drift - sigma**2 / 2) * dt + sigma * spot
        low = logs + (move - np.sqrt(move**2 + 2 * sigma**2 * dt * random.exponential(size=paths))) / 2
        when[low < lowest] = step
        logs, lowest = logs + move, np.minimum(lowest, low)
        driver = rho * spot + math.sqrt(1 - rho**2) * own + risk_price * dt
        sigma = sigma + 1.5 * (0.15 - sigma) * dt + 0.5 * sigma * driver
    return 100 * np.exp(logs), 100 * np.exp(lowest), (when + 0.5) * dt


def test_stochastic_volatility_matches_an_euler_scheme_under_both_measures():
    terms = {
        "model": {**REVERTING, "vol_of_vol": 0.5, "spot_correlation": -0.5},
        "real_world": {"drift": 0.1, "volatility_risk_price": 2},
        "accuracy": {"paths": 2**15},
    }
    result = hedge({"minimum_at_least": 85, "time_of_minimum_by": 0.45}, "put", **terms)
    final, lowest, when = euler(0.05, 0, -0.5)
    assert_near(result.cost, *mean(math.exp(-0.025) * np.maximum(100 - final, 0) * (lowest >= 85) * (when < 0.45)))
    final, lowest, when = euler(0.1, 2, -0.5)
    assert_near(result.default_probability, *mean((final < 100) & ((lowest < 85) | (when > 0.45))))
    assert_near(hedge({"final_at_least": 88}, "put", **terms).default_probability, *mean(final < 88))


@pytest.mark.parametrize(
    "model", [{**REVERTING, "vol_of_vol": 0}, {"type": "hull_white_volatility", "variance_drift": 0, "vol_of_vol": 0}]
)
def test_a_volatility_that_never_moves_is_black_scholes(model):
    assert_agree(hedge(EVENTS[3][1], model=model, accuracy={"paths": 4096}), hedge(EVENTS[3][1]))


def test_a_rare_default_is_found_to_five_percent():
    """The reference is the recomputation of Table 4, in ben_ameur.csv."""
    real_world = {"drift": 0.1, "volatility_risk_price": 0.25}
    event = {"final_at_most": 150, "maximum_at_most": 153}
    for accuracy in ({}, {"relative_error": 0.05}):
        result = hedge(event, model=REVERTING, real_world=real_world, accuracy=accuracy)
        assert result.method.importance_sampling and result.paths < 50_000
        assert result.default_probability.std_error < 0.05 * result.default_probability.value
        assert_near(result.default_probability, 0.00040198, 9.6e-6)


def test_the_target_holds_for_all_three_costs_and_they_add_up():
    result = hedge({"maximum_at_most": 125}, model=REVERTING, accuracy={"std_error": 0.008})
    assert result.converged
    assert max(result.cost.std_error, result.gain.std_error, result.full_cost.std_error) <= 0.008
    assert result.cost.value + result.gain.value == pytest.approx(result.full_cost.value, rel=1e-12)


def test_a_default_that_no_path_shows_is_not_certainly_zero():
    result = hedge({"final_at_most": 190}, method={"preset": "crude"}, accuracy={"paths": 1000})
    assert result.default_probability.value == 0 < result.default_probability.std_error
    assert "few_paying_paths" in [warning.code for warning in result.warnings]


@pytest.mark.parametrize(("option", "name", "side"), [("call", "final_at_most", 1), ("put", "final_at_least", -1)])
def test_the_solved_bound_is_the_real_world_quantile(option, name, side):
    result = hedge(option=option, max_default_probability=0.01)
    bound = 100 * math.exp(0.5 * (0.1 - 0.15**2 / 2) + side * 0.15 * math.sqrt(0.5) * norm.isf(0.01))
    assert result.event == {name: pytest.approx(bound, rel=1e-12)}
    assert 0.01 - 1e-12 < result.default_probability.value <= 0.01
    assert values(result) == pytest.approx(values(hedge(result.event, option)))


@pytest.mark.parametrize("model", [{}, REVERTING])
def test_a_limit_above_the_chance_of_any_payoff_needs_no_hedge(model):
    result = hedge(max_default_probability=0.9, model=model)
    assert (result.event, result.cost.value) == ({"final_at_most": 100}, 0)
    assert result.default_probability.value < 0.7


def test_notional_and_weight_scale_the_costs_and_the_bounds_are_on_the_level():
    plain = np.array(values(hedge({"final_at_most": 120, "maximum_at_most": 125})))
    scaled = hedge(
        {"final_at_most": 240, "maximum_at_most": 250}, product={"strike": 200, "weights": [2], "notional": 5}
    )
    assert values(scaled) == pytest.approx(plain * [10, 10, 10, 1, 10], rel=1e-7)


def test_dates_give_what_their_years_give():
    event = {"time_of_maximum_by": "2027-03-01"}
    dated = hedge(event, product={"expiry": "2027-06-30"}, market={"as_of": "2026-12-31"})
    assert values(dated) == pytest.approx(
        values(hedge({"time_of_maximum_by": 60 / 365}, product={"expiry": 181 / 365}))
    )
    assert dated.event == event


def test_a_volatility_curve_is_a_change_of_clock():
    """With no carry, the maximum's law depends on total variance alone. Half of it has accrued at t = 0.1."""
    curve = [{"time": 0.1, "value": 0.15 * math.sqrt(2.5)}, {"time": 0.5, "value": 0.15}]
    terms = {"market": {"rate": 0}, "real_world": {"drift": 0}}
    curved = hedge({"maximum_at_most": 125, "time_of_maximum_by": 0.1}, asset={"volatility": curve}, **terms)
    assert curved.paths
    assert_agree(curved, hedge({"maximum_at_most": 125, "time_of_maximum_by": 0.25}, **terms))


@pytest.mark.parametrize(("option", "event"), [EVENTS[0], EVENTS[5]])
def test_a_cash_dividend_at_the_start_is_a_lower_spot(option, event):
    paid = hedge(event, option, asset={"dividends": [{"time": 1e-6, "amount": 4}]})
    assert_agree(paid, hedge(event, option, asset={"spot": 96}))


def test_without_volatility_each_measure_has_one_path():
    """The forward is 102.5, and the real world ends at 105.1."""
    cost = 100 * (1 - math.exp(-0.025))
    assert values(hedge({"final_at_most": 104}, asset={"volatility": 0})) == pytest.approx([cost, cost, 0, 1, 1])
    assert values(hedge({"time_of_maximum_by": 0.4}, asset={"volatility": 0})) == pytest.approx([cost, 0, cost, 1, 0])
    solved = hedge(max_default_probability=0.01, asset={"volatility": 0})
    assert (solved.event["final_at_most"], values(solved)[3]) == (pytest.approx(100 * math.exp(0.05)), 0)


@pytest.mark.parametrize(
    ("expiry", "bound", "expected"), [(0, 105, [10, 10, 0, 0, 1]), (0, 95, [10, 0, 10, 1, 0]), (-1, 95, [0] * 5)]
)
def test_an_option_at_or_past_expiry_is_settled(expiry, bound, expected):
    result = hedge({"final_at_most": bound}, product={"expiry": expiry, "strike": 90}, model=HESTON)
    assert values(result) == pytest.approx(expected)


def test_a_maximum_that_is_passed_already_hedges_nothing_and_says_so():
    result = hedge({"maximum_at_most": 95}, product={"strike": 90})
    assert (result.cost.value, result.initial_delta.value, result.gain) == (0, 0, result.full_cost)
    assert [warning.code for warning in result.warnings] == ["event_impossible"]


def test_the_order_of_slices_leaves_the_result_as_it_is():
    body = request(max_default_probability=0.02, model=HESTON, accuracy={"paths": 20_000})
    program, outcome = start(parse("partial_hedge", body), 1), None
    with pytest.raises(StopIteration) as stop:
        while True:
            work = program.send(outcome)
            outcome = Outcome(work.merge([work.run(index) for index in reversed(range(work.slices))][::-1]), 0.0)
    assert values(stop.value.value.result) == values(Pricer().partial_hedge(body))


@pytest.mark.parametrize("terms", [{"event": EVENTS[3][1]}, {"max_default_probability": 0.01}], ids=["event", "solved"])
def test_when_time_is_up_the_estimate_so_far_returns(terms):
    result = hedge(**terms, model=REVERTING, accuracy={"std_error": 1e-8, "max_seconds": 1e-6})
    assert not result.converged
    assert_near(result.full_cost, 5.527893, 0.00023)  # by conditional Monte Carlo in NumPy


JUMPS = {"type": "merton", "jump_intensity": 1, "jump_mean": 0, "jump_volatility": 0.1}
FINAL = {"final_at_most": 130}


@pytest.mark.parametrize(
    ("body", "field", "reason"),
    [
        (request({"final_at_most": 90}), "event.final_at_most", "below the strike"),
        (request({"maximum_at_most": 90}), "event.maximum_at_most", "below the strike"),
        (request({"minimum_at_least": 110}, "put"), "event.minimum_at_least", "above the strike"),
        (request({"final_at_least": 90}), "event.final_at_least", "final_at_most"),
        (request({"time_of_maximum_by": 0.6}), "event.time_of_maximum_by", "after the expiry"),
        (request({"time_of_maximum_by": -0.1}), "event.time_of_maximum_by", "as_of"),
        (request(), "event", "max_default_probability"),
        (request(FINAL, max_default_probability=0.1), "max_default_probability", "one of the two"),
        (request(FINAL, model=JUMPS), "model.type", "merton"),
        (request(FINAL, product={"type": "digital"}), "product.type", "european"),
        (request(FINAL, product={"weights": [-1]}), "product.weights", "above zero"),
        (request(FINAL, market={"assets": [{"spot": 1, "volatility": 0.1}] * 2}), "market.assets", "one asset"),
        (request(FINAL, model=HESTON, method={"closed_form": True}), "method.closed_form", "black_scholes"),
        (request(FINAL, model=HESTON, method={"controls": ["european"]}), "method.controls", "constant_volatility"),
        (
            request(EVENTS[1][1], model=HESTON, method={"conditioning": "volatility_path"}),
            "method.conditioning",
            "none",
        ),
        (request(FINAL, method={"resimulation": "aligned"}), "method.resimulation", "off"),
        (request(FINAL, method={"bump": 1}), "method.bump", "partial hedge"),
    ],
)
def test_a_bad_request_is_refused_with_its_field_and_reason(body, field, reason):
    with pytest.raises(InvalidRequest) as refusal:
        parse("partial_hedge", body)
    (error,) = refusal.value.errors
    assert error.field == field
    assert reason in error.message


def test_checking_a_request_loads_no_compiler():
    body = request(EVENTS[3][1], model=HESTON)
    code = f"import sys, requote.engine.jobs as j; j.parse('partial_hedge', {body!r}); sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
