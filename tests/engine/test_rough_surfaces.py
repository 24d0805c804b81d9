"""Paths under surfaces as untidy as real ones: many expiries, uneven variance, and a spot far from where it was marked.

Options on one date are held to the surface's formula, which shares nothing with the steps but the fit.
"""

import math

import numpy as np
import pytest

from requote.engine import Pricer
from requote.engine.cases.lighter import Lightening
from requote.engine.greeks.wanted import Group, Wanted
from requote.engine.numerics.rounds import drive
from requote.engine.pricing.multilevel import Levels, TwoLevels, simulation_of
from requote.engine.pricing.simulation import Simulation
from requote.engine.sampling.base import Block
from requote.engine.spec.plan import Plan
from requote.engine.statistics.run import Run
from requote.service.papers.trial import prepared
from tests.engine import trades as t
from tests.marks import slow
from tests.validation.references.rough import reference
from tests.validation.rough_trades import rough_trade

RATE = 0.03
EXPIRIES = np.concatenate([np.arange(1, 15), np.arange(21, 120, 7), np.arange(140, 760, 45)]) / 365
DATES = [0.1, 0.25, 0.5, 0.75, 1.0]


def rough(seed, skew=-0.7):
    """SSVI (Gatheral and Jacquier, 2014) on 43 expiries, with a random variance between each two, and noisy quotes."""
    random, quotes = np.random.default_rng(seed), []
    levels = np.cumsum(0.04 * np.diff(EXPIRIES, prepend=0) * np.exp(0.5 * random.standard_normal(EXPIRIES.size)))
    for years, level in zip(EXPIRIES.tolist(), levels.tolist(), strict=True):
        moneyness = math.sqrt(level) * np.linspace(-4, 2, 13)
        slope = moneyness / math.sqrt(level * (1 + level))
        variances = level / 2 * (1 + skew * slope + np.sqrt((slope + skew) ** 2 + 1 - skew**2))
        volatilities = np.sqrt(variances / years) + 3e-4 * random.standard_normal(13)
        strikes = 100 * np.exp(moneyness + RATE * years)
        quotes += [{"expiry": years, "strike": k, "volatility": v} for k, v in zip(strikes, volatilities, strict=True)]
    return {"spot": 100, "quotes": quotes}


def strip(kind, strike, asset=0):
    """A put on each date, as a script, so that only paths can price it."""
    pays = f"max({strike} - spot({asset}, t), 0)" if kind == "european" else f"100 * (spot({asset}, t) < {strike})"
    return {"type": "script", "times": {"dates": DATES}, "code": f"for t in dates: pay({pays}, t)"}


def by_formula(kind, strike, at):
    put = {"type": kind, "option": "put", "strike": strike, "notional": 1 if kind == "european" else 100}
    return sum(t.price(t.request(put | {"expiry": date}, at)).price for date in DATES)


@pytest.mark.parametrize("seed", [0, slow(1), slow(2), slow(3)])
@pytest.mark.parametrize("spot", [80, slow(90), slow(100), 110, slow(120)])
def test_paths_give_a_moved_surfaces_own_prices(spot, seed):
    at, scores = t.market(spot, rough(seed), RATE), []
    for index, (kind, strike) in enumerate((k, s) for k in ("european", "digital") for s in (70, 85, 100, 115)):
        target = 0.01 if kind == "european" else 0.03
        result = t.price(t.request(strip(kind, strike), at, {"std_error": target}), seed=index)
        assert result.converged and result.std_error <= target
        scores.append((result.price - by_formula(kind, strike, at)) / result.std_error)
    assert np.abs(scores).max() < 4
    assert t.rms(scores) < 1 + 3 / math.sqrt(2 * len(scores))


@pytest.mark.parametrize("kind", ["european", "digital"])
def test_formula_has_the_sound_prices_that_paths_follow_where_a_moved_surface_has_a_negative_density(kind):
    """The surface's own digital is worth −0.025 here."""
    at, notional = t.market(120, rough(3), RATE), 1 if kind == "european" else 100
    put = {"type": kind, "option": "put", "strike": 100, "notional": notional, "expiry": 0.1}
    formula = t.price(t.request(put, at))
    simulated = t.price(t.request(strip(kind, 100) | {"times": {"dates": [0.1]}}, at, {"std_error": 1e-4}))
    assert formula.paths == 0 and formula.price == pytest.approx(simulated.price, rel=0.02)
    assert simulated.price > 20 * simulated.std_error


def test_an_asset_keeps_its_prices_beside_others_that_it_is_correlated_with():
    assets = [{"spot": spot, "volatility": rough(seed)} for seed, spot in enumerate((85, 100, 115))]
    at = {"rate": RATE, "assets": assets, "correlation": 0.8}
    for index, asset in enumerate(assets):
        result = t.price(t.request(strip("european", 90, index), at, {"std_error": 0.02}))
        assert t.within(result, by_formula("european", 90, {"rate": RATE, "assets": [asset]}))


def test_a_script_and_its_formula_gain_alike_in_a_stress():
    put = {**t.EUROPEAN, "option": "put", "strike": 90}
    script = {"type": "script", "times": {"end": 1}, "code": "pay(max(90 - spot(0, end), 0), end)"}
    positions = [
        {"id": quantity, "quantity": quantity, "assets": ["A"], "product": product}
        for quantity, product in ((1, script), (-1, put))
    ]
    scenarios = [{"spot": -0.2, "volatility": 0.1}, {"spot": 0.1}, {"spot": 0.2, "volatility": -0.03}]
    at = t.market(100, rough(0), RATE, name="A")
    book = Pricer().book({"market": at, "positions": positions, "scenarios": scenarios, "method": {"seed": 1}})
    assert all(t.within(each.pnl, 0) and each.pnl.std_error < 0.05 for each in book.scenarios)


def test_a_requote_after_the_skew_is_marked_steeper_has_the_new_surfaces_price():
    pricer, product = Pricer(), strip("european", 90)
    pricer.quote(t.request(product, t.market(100, rough(0, -0.6), RATE), {"std_error": 0.003}, seed=1))
    steeper = t.market(100, rough(0, -0.75), RATE)
    again = pricer.quote(t.request(product, steeper, {"std_error": 0.01}, seed=2))
    assert again.anchor and t.within(again, by_formula("european", 90, steeper))


def margrabe(curves, correlation, shifts=(0.0, 0.0)):
    """The right to swap one asset for another after a year, when each has these volatilities to these expiries."""
    times = np.linspace(0, 1, 1001)
    one, other = (
        np.sqrt(np.diff(np.interp(times, [0, *curve], [0, *((v + shift) ** 2 * e for e, v in curve.items())])))
        for curve, shift in zip(curves, shifts, strict=True)
    )
    return t.black(100, 100, (one**2 + other**2 - 2 * correlation * one * other).sum())


CALM = {0.1: 0.3, 0.4: 0.24, 1: 0.21}
EARNINGS = {0.05: 0.15, 0.06: 0.4, 0.5: 0.2, 1: 0.19}
RISING = {0.05: 0.1, 0.15: 0.14, 0.2: 0.16, 0.6: 0.22, 1: 0.24}


@pytest.mark.parametrize(
    ("curve", "as_surface"), [(EARNINGS, True), (EARNINGS, False), (RISING, True)], ids=["burst", "curve", "rising"]
)
def test_assets_whose_variances_come_at_other_times_have_margrabes_price_and_vegas(curve, as_surface):
    first, second = (
        {"quotes": [{"expiry": expiry, "strike": 100, "volatility": value} for expiry, value in each.items()]}
        for each in (CALM, curve)
    )
    second = second if as_surface else [{"time": time, "value": value} for time, value in curve.items()]
    at = {"rate": 0, "correlation": 0.8, "assets": [{"spot": 100, "volatility": each} for each in (first, second)]}
    swap = {"type": "script", "times": {"end": 1}, "code": "pay(max(spot(0, end) - spot(1, end), 0), end)"}
    result = t.price(t.request(swap, at, {"std_error": 0.002}, wanted=["vega"]))
    assert t.within(result, margrabe((CALM, curve), 0.8)) and result.std_error <= 0.002
    for vega, shifts in zip(result.greeks.vega, 1e-4 * np.eye(2), strict=True):
        expected = (margrabe((CALM, curve), 0.8, shifts) - margrabe((CALM, curve), 0.8, -shifts)) / 2e-4
        assert t.within(vega, expected) and vega.std_error < 0.1


def test_paths_move_smoothly_with_the_volatility():
    """A Greek takes the difference of two sets of tables over a tiny shift, so the least jump would spoil it."""
    case = prepared(t.request(t.ASIAN, t.market(100, rough(0), RATE)), steps_per_year=24).case
    draws = np.random.default_rng(0).standard_normal((case.times.size, 1, 4096))
    prices = [case.bumped(volatility=2e-6 * count).on(draws).payoffs.mean() for count in range(12)]
    assert np.diff(prices) == pytest.approx(np.diff(prices).mean(), rel=1e-3)


DAILY = {**t.BARRIER, "barrier": 85, "monitoring": t.steps(128)}


@pytest.mark.parametrize("antithetic", [False, slow(True)])
def test_two_levels_have_the_means_of_all_the_dates_and_true_errors(antithetic):
    fine = prepared(t.request(DAILY, t.market(100, rough(0), RATE))).case
    plan, wanted = Plan("sobol", "bridge", antithetic, multilevel=True), Wanted(["delta"])

    def figures(simulation, samples):
        run = Run(simulation)
        drive(run.grow(samples), math.inf)
        return np.array([(run.fit(output).value, run.fit(output).std_error) for output in simulation.figures]).T

    assert isinstance(simulation_of(fine, plan, 0, None, wanted), TwoLevels)
    truth = figures(Simulation(fine, plan, 0, None, wanted), 2**17)
    found = np.array([figures(simulation_of(fine, plan, seed, None, wanted), 32 * 203) for seed in range(1, 41)])
    for (values, errors), (value, error) in zip(found.transpose(2, 1, 0), truth.T, strict=True):
        assert abs(values.mean() - value) < 3 * math.hypot(t.rms(errors) / math.sqrt(values.size), error)
        assert t.rms((values - value) / np.hypot(errors, error)) < 1 + 3 / math.sqrt(2 * values.size)


def test_two_contracts_that_share_their_bumped_paths_differ_as_if_each_had_walked_its_own():
    fine = prepared(t.request(DAILY, t.market(100, rough(0), RATE))).case
    wanted = Wanted(["delta", "vega"], shares={Group(True, "spot"): 0.5})
    shared, apart = (Levels(fine, fine.with_contract(fine.sparse.contract), Plan(), 1, None, wanted) for _ in range(2))
    for simulation in apart.simulations:
        assert simulation.sensitivities[0].lent is not None
        simulation.sensitivities[0].lent = None
    for block in (Block(0, 1, 0, 512), Block(0, 1, 512, 512)):
        expected = apart.sample(block)
        assert expected[1:3].any(1).all()
        assert shared.sample(block) == pytest.approx(expected, rel=1e-9, abs=1e-9)


def test_coarse_tables_move_the_greeks_of_correlated_assets_by_less_than_their_noise():
    assets = [{"spot": 100, "volatility": rough(seed)} for seed in range(2)]
    product = {**t.DIGITAL, "underlying": "worst_of", "strike": 90, "weights": [1, 1]}
    case = prepared(t.request(product, {"rate": RATE, "assets": assets, "correlation": 0.6})).case
    lightening = Lightening(thinned=True)

    def figures(lightening):
        wanted = Wanted(["delta", "gamma", "vega"], lightening=lightening, chaotic=False)
        run = Run(Simulation(case, Plan("sobol", "bridge"), 1, None, wanted))
        drive(run.grow(2**16), math.inf)
        return np.array([(run.fit(output).value, run.fit(output).std_error) for output in range(1, 7)]).T

    (fine, errors), (coarse, _) = figures(lightening), figures(lightening._replace(coarse=True))
    assert (coarse != fine).all() and (np.abs(coarse - fine) < errors).all()
    assert (errors[:2] < 0.02 * fine[:2]).all()


def test_a_long_run_skips_most_dates_of_a_barrier_that_seldom_matters():
    knock_in = {"level": 0.6, "monitoring": t.steps(128)}
    note = {"type": "autocallable", "initial": [100], "observations": t.steps(4), "coupon": 0.02, "knock_in": knock_in}
    request = note | {"call_level": 1, "coupon_level": 0.8}, t.market(100, rough(0), RATE), {"std_error": 1e-4}
    finished, plain = t.finish(t.request(*request)), t.price(t.request(*request, preset="crude", sampler="sobol"), 2)
    assert finished.anchor.recipe.plan.multilevel and t.within(
        finished.result, plain.price, other_error=plain.std_error
    )


def rough_vega_scores(cell, index, seeds):
    """Against finite differences; with the errors."""
    trade = rough_trade(0, f"{cell}/rough_one", index)
    request, (truth, doubt) = {name: trade[name] for name in ("product", "market", "model")}, reference(trade)["vega.0"]
    vegas = [t.price(request | {"greeks": ["vega"]}, seed).greeks.vega[0] for seed in seeds]
    errors = np.array([each.std_error for each in vegas])
    return (np.array([each.value for each in vegas]) - truth) / np.hypot(errors, doubt), errors


@pytest.mark.parametrize(("cell", "index", "most"), [("touch", 0, 0.007), slow("continuous_barrier", 2, 2)])
def test_a_blur_that_would_span_a_surfaces_ripples_is_narrowed(cell, index, most):
    """The usual blur gives the touch a vega of 0.842 ± 0.007 for 0.821, and the barrier one of -27 ± 2.5 for -17."""
    (score,), (error,) = rough_vega_scores(cell, index, [1])
    assert abs(score) < 3 and error < most


@pytest.mark.slow
def test_two_levels_allow_for_skipped_dates_that_matter_on_too_few_paths_to_be_seen():
    """A call that is knocked out far below its strike. Without that allowance these scores' size is over 4."""
    scores, errors = rough_vega_scores("discrete_barrier", 9, range(12))
    assert np.sqrt(np.mean(scores**2)) < 1.6 and np.median(errors) < 4
