"""Surfaces and local volatility. Quotes are their own reference: whatever is simulated must give them back.

The sweep checks path-dependent prices and Greeks against Dupire's equation.
"""

import math
import subprocess
import sys

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from requote.engine import InvalidRequest, Pricer
from requote.engine.market import surface as surfaces
from requote.engine.market.fitting import fit_slices
from requote.engine.numerics.implied import implied_deviations, option_values
from tests.engine import trades as t
from tests.engine.references import displaced

EXPIRIES = (0.1, 0.5, 1.0, 2.0)
DIVIDENDS = [{"time": time, "amount": 2} for time in (0.3, 0.8, 1.0, 1.8, 2.3)]
SIMULATED = {"closed_form": False}


def ssvi(years, moneyness):
    """Gatheral and Jacquier's (2014) surface, with parameters under which they prove it free of arbitrage."""
    level = 0.04 * years
    slope = 0.8 / np.sqrt(level * (1 + level)) * moneyness
    return np.sqrt(level / 2 * (1 - 0.6 * slope + np.sqrt((slope - 0.6) ** 2 + 0.64)) / years)


def quotes(shift=0.0):
    return [
        {
            "expiry": years,
            "strike": strike,
            "volatility": float(ssvi(years, math.log(strike / 100) - 0.05 * years)) + shift,
        }
        for years in EXPIRIES
        for strike in (100 * np.exp(0.1 * math.sqrt(years) * np.arange(-6, 6))).round(2).tolist()
    ]


def market(spot=100, as_of=0, surface=None, **asset):
    return t.market(spot, {"quotes": quotes(), **(surface or {})}, as_of=as_of, **asset)


def call(quote):
    return {**t.EUROPEAN, "strike": quote["strike"], "expiry": quote["expiry"]}


def black(quote, spot=100, now=0, rate=0.05, dividends=(), shift=0.0):
    years = quote["expiry"] - now
    paid = sum(
        each["amount"] * math.exp(-rate * (each["time"] - now)) for each in dividends if each["time"] <= quote["expiry"]
    )
    return t.black_scholes(spot - paid, quote["volatility"] + shift, rate, years, quote["strike"])


def codes(result):
    return [warning.code for warning in result.warnings]


def test_implied_deviations_invert_blacks_formula():
    random = np.random.default_rng(0)
    deviations = np.exp(random.uniform(-6, 1.5, 1000))
    moneyness = deviations * random.uniform(-5, 5, 1000)
    values = np.array(
        [t.black(1, math.exp(k), d * d, 1 if k > 0 else -1) for k, d in zip(moneyness, deviations, strict=True)]
    )
    assert option_values(moneyness, deviations) == pytest.approx(values, rel=1e-6)
    assert implied_deviations(moneyness, values) == pytest.approx(deviations, rel=1e-6)
    assert np.isnan(implied_deviations(np.array([0.1, 0.1, -0.1]), np.array([0.0, 1.0, 0.95]))).all()


@pytest.mark.parametrize("noise", [0.0, 0.003, 0.3], ids=["sound", "noisy", "nonsense"])
@pytest.mark.parametrize("scattered", [False, True], ids=["grid", "scattered"])
def test_a_fit_has_no_arbitrage_whatever_the_quotes(scattered, noise):
    """Calls on a fine grid, far beyond the quotes, must be convex in the strike and grow with the expiry."""
    random = np.random.default_rng(1)
    years = random.choice(np.linspace(0.05, 2, 20), 80) if scattered else np.repeat(EXPIRIES, 20)
    moneyness = 0.2 * np.sqrt(years) * random.uniform(-3, 2, 80)
    volatilities = ssvi(years, moneyness) * np.exp(5 * noise * random.standard_normal(80))
    slices, strikes = fit_slices(years, moneyness, volatilities), np.linspace(0.05, 3, 1500)
    calls = np.array(
        [
            t.black(1, strikes, slices.volatilities(np.full(1500, time), np.log(strikes)) ** 2 * time)
            for time in np.geomspace(0.01, 6, 60)
        ]
    )
    assert np.diff(calls, 2, axis=1).min() > -1e-10
    assert np.diff(calls, axis=0).min() > -1e-10
    if not noise:
        assert np.abs(slices.volatilities(years, moneyness) - volatilities).mean() < 1e-4


def test_a_fit_follows_sound_quotes_as_closely_as_a_digital_needs():
    """A steep SSVI turns sharply. A digital goes with the slope, which is held to SciPy's spline through the quotes."""
    levels, deviations = (
        0.01 * np.array([0.1, 0.11, 0.13, 0.2, 0.5, 0.52, 1]),
        0.5 + 1.5 * np.sinh(np.arange(-14, 13) / 5),
    )
    moneyness = np.sqrt(levels)[:, None] * deviations
    shape = (1 - 0.75 * deviations + np.sqrt((1 - 0.75 * deviations) ** 2 + 0.4 * deviations**2)) / 2
    years = np.repeat(100 * levels, deviations.size)
    slices = fit_slices(years, moneyness.ravel(), np.tile(0.1 * np.sqrt(shape), levels.size))
    for spline, level, quoted in zip(slices.splines, levels, moneyness, strict=True):
        near = math.sqrt(level) * np.linspace(-3, 3, 61)
        expected = CubicSpline(quoted, level * shape)
        # No digital moves by more than this, whichever strike the spot comes to.
        gaps = (spline(near, 1) - expected(near, 1)) / np.sqrt(8 * np.pi * expected(near))
        assert np.abs(gaps).max() < 1e-5


def test_a_fit_bears_two_expiries_whose_strikes_differ_by_rounding():
    near, years = np.linspace(-0.3, 0.2, 6), np.repeat([0.5, 1.0], 6)
    moneyness = np.append(near, np.nextafter(near, 1))
    volatilities = ssvi(years, moneyness)
    assert fit_slices(years, moneyness, volatilities).volatilities(years, moneyness) == pytest.approx(
        volatilities, abs=1e-4
    )


@pytest.mark.parametrize("dividends", [[], DIVIDENDS], ids=["no_dividends", "cash_dividends"])
@pytest.mark.parametrize("index", [4, 18, 27, 33, 42])
def test_quotes_reprice_by_formula_and_by_simulation(index, dividends):
    quote, at = quotes()[index], market(dividends=dividends)
    exact = t.price(t.request(call(quote), at))
    assert exact.method.closed_form
    assert black(quote, dividends=dividends, shift=-2e-4) < exact.price < black(quote, dividends=dividends, shift=2e-4)
    assert t.within(t.price(t.request(call(quote), at, {"std_error": 0.001}, **SIMULATED)), exact.price)


@pytest.mark.parametrize("expiry", [0.02, 0.7, 3.0], ids=["before", "between", "after"])
@pytest.mark.parametrize("kind", ["european", "digital"])
def test_the_formula_is_what_the_paths_give_away_from_the_quotes(kind, expiry):
    request = {**t.EUROPEAN, "type": kind, "option": "put", "strike": 97, "expiry": expiry}, market(dividends=DIVIDENDS)
    assert t.within(
        t.price(t.request(*request, {"relative_error": 2e-3}, **SIMULATED)), t.price(t.request(*request)).price
    )


@pytest.mark.parametrize("dividends", [[], DIVIDENDS], ids=["no_dividends", "cash_dividends"])
def test_under_sticky_strike_a_quoted_option_has_blacks_greeks(dividends):
    quote, greeks = quotes()[30], ["delta", "vega", "rho", "theta", "vega_by_expiry"]
    request = call(quote), market(dividends=dividends)
    exact = t.price(t.request(*request, wanted=greeks)).greeks
    simulated = t.price(t.request(*request, {"paths": 65536}, wanted=greeks, **SIMULATED)).greeks
    for greek, name, base in ("delta", "spot", 100), ("vega", "shift", 0), ("rho", "rate", 0.05), ("theta", "now", 0):
        up, down = (black(quote, dividends=dividends, **{name: base + by}) for by in (1e-5, -1e-5))
        found, sampled = (np.ravel(np.array([getattr(each, greek)], object))[0] for each in (exact, simulated))
        assert found.value == pytest.approx((up - down) / 2e-5, rel=1e-3)
        assert t.within(sampled, found.value)
    assert [each.expiry for each in simulated.vega_by_expiry[0]] == list(EXPIRIES)
    for found, sampled, share in zip(exact.vega_by_expiry[0], simulated.vega_by_expiry[0], (0, 0, 1, 0), strict=True):
        assert found.value == pytest.approx(share * exact.vega[0].value, abs=1e-3)
        assert t.within(sampled, found.value)


@pytest.mark.parametrize(
    "product",
    [t.ASIAN, t.BARRIER, {**t.BARRIER, "monitoring": "continuous", "underlying": "worst_of", "barrier": 80}],
    ids=["kinked", "blurred", "with_bridges"],
)
def test_vega_by_expiry_is_the_change_from_quoting_that_expiry_higher(product):
    at = market()
    at["assets"].append({"spot": 100, "volatility": [{"time": 0.4, "value": 0.3}, {"time": 1.5, "value": 0.25}]})
    at["correlation"], method = 0.5, {"preset": "crude", "sampler": "sobol", "steps_per_year": 24}
    result = t.price(t.request(product, at, {"paths": 32768}, wanted=["vega", "vega_by_expiry"], **method))
    for vega, parts in zip(result.greeks.vega, result.greeks.vega_by_expiry, strict=True):
        assert sum(each.value for each in parts) == pytest.approx(vega.value, rel=1e-3)
    prices = []
    for by in (0.01, -0.01):
        moved = [{**each, "volatility": each["volatility"] + by * (each["expiry"] == 0.5)} for each in quotes()]
        at["assets"][0]["volatility"] = {"quotes": moved}
        prices.append(t.price(t.request(product, at, {"paths": 131072}, **method)))
    noise = math.hypot(*(each.std_error for each in prices)) / 0.02
    assert t.within(result.greeks.vega_by_expiry[0][1], (prices[0].price - prices[1].price) / 0.02, other_error=noise)


def test_a_digitals_vega_by_expiry_is_the_formulas():
    request, wanted = ({**t.DIGITAL, "strike": 90, "expiry": 0.7}, market()), ["vega_by_expiry"]
    exact = t.price(t.request(*request, wanted=wanted)).greeks.vega_by_expiry[0]
    simulated = t.price(t.request(*request, {"paths": 131072}, wanted=wanted, **SIMULATED)).greeks.vega_by_expiry[0]
    assert all(t.within(one, other.value) for one, other in zip(simulated, exact, strict=True))
    assert max(each.std_error for each in simulated) < 0.1 * max(abs(each.value) for each in exact)


def _cliquet(spots):
    returns = spots[0] / np.vstack([np.full(spots.shape[2], 100.0), spots[0, :-1]]) - 1
    return 100 * np.maximum(returns.clip(-0.05, 0.08).sum(0), 0)


SKEWED, PAYING = displaced.Displaced(0.1, 100), displaced.Displaced(0.14, 60, tuple(DIVIDENDS[:2]))
QUARTERLY = {**t.ASIAN, "fixings": t.steps(4)}
PATH_DEPENDENT = {
    "asian": (QUARTERLY, [SKEWED], lambda spots: np.maximum(spots[0].mean(0) - 100, 0)),
    "cash_dividends": (QUARTERLY, [PAYING], lambda spots: np.maximum(spots[0].mean(0) - 100, 0)),
    "cliquet": (t.CLIQUET, [SKEWED], _cliquet),
    "lookback": ({**t.LOOKBACK, "strike": 110}, [SKEWED], lambda spots: np.maximum(spots[0].max(0) - 110, 0)),
    "two_assets": (
        {**t.EUROPEAN, "option": "put", "underlying": "worst_of"},
        [SKEWED, PAYING],
        lambda spots: np.maximum(100 - spots[:, -1].min(0), 0),
    ),
}


@pytest.mark.parametrize("kind", PATH_DEPENDENT)
def test_prices_and_greeks_are_a_displaced_diffusions(kind):
    """A nudge moves each expiry's quotes in parallel, and a scaled model keeps its moneyness, only to about 0.2%."""
    product, assets, payoff = PATH_DEPENDENT[kind]
    history = {"fixings": [{"time": 0, "spots": [100]}]} if kind == "cliquet" else None
    at = {"as_of": 0, "rate": displaced.RATE, "assets": [each.terms() for each in assets], "correlation": 0.5}
    wanted = ["delta", "vega_by_expiry"]
    result = t.price(t.request(product, at, {"paths": 65536}, history=history, wanted=wanted))

    def exact(nudge=0.0, spot=100):
        return displaced.price(payoff, [assets[0].nudged(nudge), *assets[1:]], 0.5, spot)

    delta, vega = (exact(spot=100.1) - exact(spot=99.9)) / 0.2, (exact(1e-3) - exact(-1e-3)) / 2e-3
    moves = (assets[0].nudged(1e-4).at_the_money() - assets[0].at_the_money()) / 1e-4
    values, errors = np.array([(each.value, each.std_error) for each in result.greeks.vega_by_expiry[0]]).T
    assert t.within(result, exact(), other_error=1e-3)
    assert t.within(result.greeks.delta[0], delta, other_error=5e-4)
    assert abs(values @ moves - vega) < 4 * np.linalg.norm(errors)


def test_paths_reprice_a_put_beside_a_hole_in_the_density():
    """A dent in one expiry leaves it."""
    strikes = 100 * np.exp(np.linspace(-0.8, 0.6, 15))
    given = [
        {"expiry": years, "strike": strike, "volatility": 0.25 + 0.012 * (years == 4 and place == 5)}
        for years in (3, 4)
        for place, strike in enumerate(strikes.tolist())
    ]
    request = {**t.EUROPEAN, "option": "put", "strike": 67, "expiry": 4}, t.market(volatility={"quotes": given}, rate=0)
    result = t.price(t.request(*request, {"paths": 32768}, **SIMULATED))
    assert t.within(result, t.price(t.request(*request)).price)


def test_a_tick_keeps_what_is_sticky_and_fits_nothing():
    quote = quotes()[30]
    t.price(t.request(call(quote), market()))
    fits, marked = surfaces.fitted.misses, {"spot": 100, "as_of": 0}
    by_strike = t.price(t.request(call(quote), market(103, 0.01, marked)))
    scaled = {**quote, "strike": 1.03 * quote["strike"]}
    by_moneyness = t.price(t.request(call(scaled), market(103, 0.01, marked | {"sticky": "moneyness"})))
    assert by_strike.price == pytest.approx(black(quote, 103, 0.01), rel=1e-3)
    assert by_moneyness.price == pytest.approx(black(scaled, 103, 0.01), rel=1e-3)
    assert surfaces.fitted.misses == fits


@pytest.mark.parametrize(
    "later",
    [market(100.5, 0, {"spot": 100}), market(100, 0.12, {"as_of": 0}), market(surface={"quotes": quotes(0.003)})],
    ids=["spot", "time_past_an_expiry", "surface"],
)
def test_requote_agrees_with_a_cold_quote(later):
    pricer, wanted = Pricer(), ["delta", "vega_by_expiry"]
    pricer.quote(t.request(t.ASIAN, market(), {"std_error": 0.002}, wanted=wanted, seed=1))
    again, cold = (
        pricer.quote(t.request(t.ASIAN, later, wanted=wanted, seed=2)),
        t.price(t.request(t.ASIAN, later, wanted=wanted)),
    )
    assert again.anchor
    assert t.within(again, cold.price, other_error=cold.std_error)
    pairs = zip(*([each.greeks.delta[0], *each.greeks.vega_by_expiry[0]] for each in (again, cold)), strict=True)
    assert all(t.within(one, other.value, other_error=other.std_error) for one, other in pairs)


@pytest.mark.parametrize("product", [t.CLIQUET, {**t.BARRIER, "monitoring": "continuous"}, t.LOOKBACK, t.ASIAN])
def test_a_flat_surface_is_black_scholes_by_every_method(product):
    quanto = {"rate": 0.01, "fx_volatility": 0.2, "correlation": -0.5}
    flat = t.market(volatility={"quotes": [{"expiry": 0.5, "strike": 90, "volatility": 0.2}]}, quanto=quanto)
    expected = t.price(t.request(product, t.market(quanto=quanto), {"std_error": 0.002}))
    methods = Pricer().compare({"quote": t.request(product, flat, {"paths": 8192}, seed=1)}).methods
    assert all(t.within(each, expected.price, other_error=expected.std_error) for each in methods)


def test_controls_have_a_mean_of_zero_for_a_quanto_with_cash_dividends():
    at = market(dividends=DIVIDENDS, quanto={"rate": 0.01, "fx_volatility": 0.3, "correlation": -0.8})
    plain = t.price(t.request(t.EUROPEAN, at, {"std_error": 0.01}, controls=[]))
    for control in ("underlying", "delta_hedge"):
        controlled = t.price(t.request(t.EUROPEAN, at, {"std_error": 0.02}, controls=[control], sampler="pseudo"))
        assert t.within(controlled, plain.price, other_error=plain.std_error)


def test_a_quote_with_an_arbitrage_is_named_with_its_miss():
    given = quotes()
    given[30]["volatility"] += 0.05
    (warning,) = t.price(t.request(t.EUROPEAN, market(surface={"quotes": given}))).warnings
    assert warning.code == "quotes_missed"
    assert "misses quotes[30] by -0.0" in warning.message


def test_quotes_that_play_no_part_are_named():
    unusable = [{"expiry": -0.1, "strike": 100, "volatility": 0.2}, {"expiry": 0.1, "strike": 5, "volatility": 0.9}]
    result = t.price(t.request(t.EUROPEAN, market(surface={"quotes": unusable + quotes()}, dividends=DIVIDENDS)))
    assert codes(result) == ["stale_pillars", "quotes_missed"]
    assert [f"quotes[{index}]" in each.message for index, each in enumerate(result.warnings)] == [True, True]


def test_a_surface_at_the_edge_of_arbitrage_warns_when_a_move_takes_it_over():
    given = quotes()
    given[30]["volatility"] += 0.05
    at_spot = [t.price(t.request(t.EUROPEAN, market(spot, 0, {"spot": 100, "quotes": given}))) for spot in (100, 130)]
    assert ["surface_arbitrage" in codes(each) for each in at_spot] == [False, True]


@pytest.mark.parametrize(
    ("request_", "complaint"),
    [
        (t.request(t.EUROPEAN, market(), model=t.HESTON), r"assets\[0\].volatility: The model is heston"),
        (t.request(t.EUROPEAN, market(surface={"as_of": 0.5})), "volatility.as_of: 0.5 is after"),
        (t.request({**t.EUROPEAN, "expiry": 3}, market(as_of=2)), "last expiry, 2, is not after"),
        (t.request(t.EUROPEAN, market(10_000)), "Strikes are in currency"),
        (t.request(t.EUROPEAN, market(dividends=[{"time": 1.5, "amount": 200}])), "dividends: Together"),
        (t.request(t.EUROPEAN, market(surface={"quotes": []})), "volatility.quotes"),
    ],
)
def test_bad_requests_name_their_field(request_, complaint):
    with pytest.raises(InvalidRequest, match=complaint):
        t.price(request_)


def test_checking_a_request_fits_nothing():
    script = """
import sys
from requote.engine.jobs import prepare
from tests.engine.test_smiles import market, t
prepare("quote", t.request(t.EUROPEAN, market(), closed_form=True))
prepare("quote", t.request({**t.EUROPEAN, "type": "american", "option": "put"}, market(), wanted=["gamma"]))
prepare("comparison", {"quote": t.request(t.BARRIER, market(), wanted=["vega_by_expiry"])})
sys.exit("numba" in sys.modules)"""
    subprocess.run([sys.executable, "-c", script], check=True)
