"""Stochastic-local volatility. Its references are formulas, and the equations of `tests.validation.references`."""

import math

import numpy as np
import pytest
import QuantLib as ql

from requote import Pricer
from requote.engine.cases.case import PricingCase
from requote.engine.cases.grid import time_grid
from requote.engine.jobs import prepare
from requote.engine.jobs.live_pricer import LivePricer
from requote.engine.models import leverage_fit
from requote.engine.numerics.pauses import pausing
from requote.engine.spec.errors import InvalidRequest
from tests.engine import trades as t
from tests.marks import slow
from tests.service.markets import rough_asset
from tests.validation.moves import ticked, with_curves
from tests.validation.references import extrapolated, solver_for
from tests.validation.references.trade import Trade
from tests.validation.rough_markets import rough_market

PARAMETERS = {"mean_reversion": 1, "long_run_variance": 0.05, "vol_of_vol": 1, "spot_correlation": -0.7}
MODEL = {"type": "stochastic_local_volatility", "initial_variance": 0.04, **PARAMETERS}
"""Feller's condition is broken ten times over."""
QUARTERS = [0.25, 0.5, 0.75, 1.0]
NOTE = {"type": "autocallable", "underlying": "basket", "notional": 100, "initial": [100], "observations": QUARTERS}
NOTE |= {"payments": QUARTERS, "coupon": 0.02, "coupon_level": 0.8, "memory": False, "call_level": [1] * 4}
NOTE |= {"knock_in": {"level": 0.75, "monitoring": "expiry"}}
NO_TOUCH = {
    "type": "touch",
    "lower": 85,
    "upper": 115,
    "pays_on": "no_touch",
    "expiry": 0.5,
    "monitoring": "continuous",
}
BERMUDAN = {"type": "bermudan", "option": "put", "strike": 105, "exercise": QUARTERS}
QUANTO = {"rate": 0.01, "fx_volatility": 0.2, "correlation": 0.6}
FINENESS = (2, 3, 4)


def solved(request):
    """The price and its error, by finite differences."""
    trade = Trade(request)
    solve, order = solver_for(trade)
    found = [solve(trade, each)(trade.market)[0] for each in FINENESS]
    return trade.product.get("notional", 1) * np.array(extrapolated(trade, solve, order, found, FINENESS))


def case_of(market, dates, model=MODEL, steps=32):
    trade = prepare("quote", t.request(t.ASIAN | {"fixings": dates}, market, model=model))[1].trade
    return PricingCase(trade, time_grid(trade, steps))


def simulated_spots(case, paths):
    """(date, asset, path), today first."""
    random, shape = np.random.default_rng(1), (case.times.size, case.factors, 4096)
    return np.concatenate([case.on(random.standard_normal(shape)).paths.at(case.rows) for _ in range(paths // 4096)], 2)


def scores(samples, expected=0.0):
    return (samples.mean(-1) - expected) / (samples.std(-1) / math.sqrt(samples.shape[-1]))


def hestons_surface():
    """QuantLib's prices under the model's own variance, with no rate. Its leverage is 1."""
    today = ql.Settings.instance().evaluationDate = ql.Date(4, 1, 2027)
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual360()))
    process = ql.HestonProcess(curve, curve, ql.makeQuoteHandle(100), 0.04, *PARAMETERS.values())
    surface = ql.HestonBlackVolSurface(ql.HestonModelHandle(ql.HestonModel(process)))
    deviations = np.array([-7, -5, -3.5, -2.5, -1.75, -1.2, -0.8, -0.5, -0.25, 0, 0.2, 0.4, 0.6, 0.8, 1.1, 1.5, 2, 2.6])
    places = [
        (days / 360, strike)
        for days in (4, 8, 15, 22, 30, 45, 60, 75, 90, 112, 135, 157, 180)
        for strike in (100 * np.exp(0.2 * math.sqrt(days / 360) * deviations)).tolist()
    ]
    return {
        "quotes": [{"expiry": years, "strike": at, "volatility": surface.blackVol(years, at)} for years, at in places]
    }


@pytest.mark.parametrize(
    ("product", "asset", "target"),
    [
        (NO_TOUCH, {}, 0.002),
        (NOTE, {"quanto": QUANTO}, 0.03),
        slow(BERMUDAN, {}, 0.03),
        slow(NO_TOUCH, {}, 0.0004),
        slow(NOTE, {}, 0.005),
    ],
)
def test_price_on_a_flat_surface_is_that_of_the_equation(product, asset, target):
    request = t.request(product, t.market(**asset), {"std_error": target, "max_seconds": 600}, MODEL)
    result, (expected, doubt) = t.price(request), solved(request)
    assert t.within(result, expected, other_error=doubt) and result.std_error <= target and doubt < target
    assert result.error_parts.approximation > 0
    without_mixing = t.price(request | {"model": MODEL | {"mixing": 0}})
    assert not t.within(without_mixing, expected, other_error=doubt)


@pytest.mark.parametrize("steps", [4, 32])
def test_rough_surfaces_options_reprice_on_any_grid(steps):
    """Against Black's formula on the quotes, with cash dividends or without, on correlated assets."""
    market = rough_market(0, 2)
    assets = [market["assets"][0], rough_asset("B", 100) | {"dividends": [{"time": 0.3, "amount": 1.0}]}]
    listed = [sorted({quote["expiry"] for quote in asset["volatility"]["quotes"]}) for asset in assets]
    expiries = [[min(own, key=lambda each: abs(each - wanted)) for wanted in (0.1, 0.9)] for own in listed]
    dates = sorted({*expiries[0], *expiries[1]})
    case = case_of(market | {"assets": assets, "correlation": 0.6}, dates, steps=steps)
    spots, found = simulated_spots(case, 2**17), []
    for asset, given in enumerate(assets):
        for quote in (each for each in given["volatility"]["quotes"] if each["expiry"] in expiries[asset]):
            expiry, strike, variance = quote["expiry"], quote["strike"], quote["volatility"] ** 2 * quote["expiry"]
            forward = float(np.add(*case.market.forwards(asset, np.array([expiry])))[0])
            if abs(math.log(strike / forward)) < 2 * math.sqrt(variance):
                payoffs = np.maximum(strike - spots[1 + dates.index(expiry), asset], 0)
                found.append(scores(payoffs, t.black(forward, strike, variance, -1)))
    assert len(found) > 25 and np.abs(found).max() < 4
    assert case.computed_bias.of_price < 1 / math.sqrt(spots.shape[2])  # The fit owns to less than this noise.


def test_spot_has_no_drift_at_any_level_or_variance():
    case = case_of({"rate": 0.0, "assets": [rough_asset("A", 100) | {"dividend_yield": 0}]}, [1.0], steps=16)
    paths = case.on(np.random.default_rng(1).standard_normal((case.times.size, 2, 2**17))).paths
    gains, starts, calm = np.diff(paths.spots[:, 0], axis=0), paths.spots[:-1, 0], paths.volatilities[:-1, 0] < 0.1
    holdings = np.array([starts < 90, starts > 105, calm, calm & (starts > 105), ~calm & (starts > 100)])
    profits = (holdings * gains).sum(1)
    assert np.abs(scores(profits)).max() < 4 and profits.std(1).max() < 0.05 * math.sqrt(2**17)


def test_on_hestons_own_surface_a_cliquet_has_hestons_price():
    """Heston's is by its transform. Local volatility has the same Europeans, and not that price."""
    cliquet = t.CLIQUET | {"resets": [0.25, 0.5], "local_floor": -0.02, "local_cap": 0.02}
    del cliquet["global_floor"]
    expected, _ = solved(t.request(cliquet, t.market(rate=0.0), model={"type": "heston", **PARAMETERS}))
    request = t.request(cliquet, t.market(volatility=hestons_surface(), rate=0.0), {"std_error": 0.006}, MODEL)
    result = t.price(request)
    assert t.within(result, expected) and result.std_error <= 0.006
    assert not t.within(t.price(request | {"model": {"type": "local_volatility"}}), expected, errors=8)


@pytest.mark.slow
def test_on_hestons_own_surfaces_a_worst_of_has_hestons_price():
    """Against the engine's Heston, which fits no leverage. The variances move apart, and one asset is a quanto."""
    put = t.EUROPEAN | {"option": "put", "expiry": 0.5, "underlying": "worst_of"}
    apart, surface = {"volatility_correlation": -0.8}, hestons_surface()

    def priced(volatility, model):
        market = t.basket((100, 100), (volatility, volatility), 0.8, rate=0.0)
        market["assets"][1]["quanto"] = QUANTO | {"rate": 0.0}
        return t.price(t.request(put, market, {"std_error": 0.006}, model))

    expected, result = priced(0.2, {"type": "heston", **PARAMETERS, **apart}), priced(surface, MODEL | apart)
    assert t.within(result, expected.price, other_error=expected.std_error) and result.std_error <= 0.006
    assert not t.within(priced(surface, MODEL), expected.price, other_error=expected.std_error)


@pytest.mark.parametrize("mixing", [0, 1e-3])
def test_without_mixing_it_is_local_volatility(mixing):
    """Against Dupire's equation, with cash dividends. A trace of mixing takes the steps of the whole model."""
    market = rough_market(0, 0) | {"assets": rough_market(0, 0)["assets"][:1]}
    assert market["assets"][0]["dividends"]
    note = NOTE | {"initial": [market["assets"][0]["spot"]]}
    request = t.request(note, market, {"std_error": 0.015}, {"type": "local_volatility"})
    (expected, doubt), result = solved(request), t.price(request | {"model": MODEL | {"mixing": mixing}})
    assert t.within(result, expected, other_error=doubt) and result.std_error <= 0.015 and doubt < 0.015


@pytest.mark.parametrize("mixing", [0, 1])
def test_a_flat_volatility_is_blacks_across_a_cash_dividend(mixing):
    market = t.market(dividends=[{"time": 0.5, "amount": 8}])
    result = t.price(t.request(t.EUROPEAN, market, {"std_error": 0.02}, MODEL | {"mixing": mixing}, closed_form=False))
    assert t.within(result, t.black_scholes(100 - 8 * math.exp(-0.025))) and result.std_error <= 0.02


def test_simulated_greeks_of_a_european_are_black_and_scholess():
    """They are so only if the leverage follows each move. A tent moves the option's own volatility by its height."""
    greeks = ["delta", "vega", "rho", "theta", "vega_by_bucket"]
    call = t.EUROPEAN | {"expiry": 0.5}
    request = t.request(call, t.market(), {"paths": 2**16}, MODEL, wanted=greeks, closed_form=False)
    found = t.price(request | {"buckets": {"expiries": [0.5], "moneyness": [0.9, 1.3]}}).greeks

    def slope(name, at):
        above, below = (t.black_scholes(**{"years": 0.5, name: at + by}) for by in (1e-5, -1e-5))
        return (above - below) / 2e-5

    vega = slope("volatility", 0.2)
    pairs = [(found.delta[0], slope("spot", 100)), (found.vega[0], vega), (found.rho, slope("rate", 0.05))]
    pairs += [
        (found.theta, -slope("years", 0.5)),
        *zip(found.vega_by_bucket[0][0], (0.75 * vega, vega / 4), strict=True),
    ]
    for estimate, expected in pairs:
        assert t.within(estimate, expected) and estimate.std_error < 0.1 * abs(expected)


def test_buckets_of_a_bermudan_add_up_to_its_vega():
    put, buckets = BERMUDAN | {"exercise": [0.25, 0.5]}, {"expiries": [0.5], "moneyness": [0.8, 1.3]}
    request = t.request(put, t.market(), {"paths": 2**13}, MODEL, wanted=["vega", "vega_by_bucket"], steps_per_year=8)
    found = t.price(request | {"buckets": buckets}).greeks
    parts, (vega,) = found.vega_by_bucket[0][0], found.vega
    error = sum(each.std_error for each in parts)
    assert t.within(vega, sum(each.value for each in parts), other_error=error) and error < 0.2 * vega.value


def test_volatility_correlation_is_that_of_the_variances_own_noise():
    """With no correlation to the spots, a first step's variances have about that of their normals."""
    for given in (0.0, 0.8):
        model = MODEL | {"vol_of_vol": 0.1, "spot_correlation": 0, "volatility_correlation": given}
        case = case_of(t.basket((100, 90), (0.2, 0.3), 0.4), [0.03], model)
        paths = case.on(np.random.default_rng(1).standard_normal((1, 4, 2**14))).paths
        assert abs(np.corrcoef(paths.volatilities[1])[0, 1] - given) < 4 / 2**7
        assert abs(np.corrcoef(np.log(paths.spots[1]))[0, 1] - 0.4) < 4 / 2**7


def test_a_hundred_assets_share_a_fit_and_keep_their_forwards():
    market, before = t.basket(range(50, 150), [0.27] * 100), leverage_fit.fitted.misses
    spots = simulated_spots(case_of(market, [0.25], steps=16), 4096)
    assert leverage_fit.fitted.misses == before + 1
    assert np.abs(scores(spots[1], np.arange(50, 150) * math.exp(0.0125))).max() < 4.5


def test_only_a_move_of_the_smile_calls_for_another_fit():
    def fits(sticky, spot):
        asset, before = rough_asset("A", 100, expiries=5), leverage_fit.fitted.misses
        asset["volatility"] |= {"sticky": sticky}
        simulated_spots(case_of({"rate": 0.03, "assets": [asset | {"spot": spot}]}, [0.123]), 4096)
        return leverage_fit.fitted.misses - before

    assert [fits("moneyness", spot) for spot in (100, 100, 103)] == [1, 0, 0]
    assert fits("strike", 103) == 1


def test_ticks_from_the_proxy_fit_nothing_and_agree_with_the_equation():
    note = NOTE | {"observations": [0.25, 0.5], "payments": [0.25, 0.5], "call_level": [1, 1]}
    request = with_curves(t.request(note, t.market(), {"std_error": 0.03}, MODEL, seed=1))
    pricer, random = Pricer(), np.random.default_rng(1)
    for _ in range(4):
        pricer.quote(request := ticked(request, random))
        pricer.refine()
    request, before = ticked(request, random, size=3), leverage_fit.fitted.misses
    result = pricer.quote(request | {"model": MODEL | {"vol_of_vol": 0.99}})
    assert result.anchor.used_as == "expansion" and leverage_fit.fitted.misses == before
    expected, doubt = solved(request | {"model": MODEL | {"vol_of_vol": 0.99}})
    assert t.within(result, expected, other_error=doubt) and result.std_error <= 0.03


def test_books_and_live_books_have_the_equations_values():
    touch = NO_TOUCH | {"expiry": 0.25, "lower": 90, "upper": 110, "start": 0}
    market = t.market(name="A")
    book = {"positions": [{"id": 0, "assets": ["A"], "product": touch}], "model": MODEL, "method": {"seed": 1}}
    book |= {"accuracy": {"std_error": 0.004}}
    result = Pricer().book(book | {"market": market, "scenarios": [{"spot": 0.02, "volatility": 0.03}]})
    today, moved = (solved(t.request(touch, each, model=MODEL))[0] for each in (market, t.market(102, 0.23)))
    assert t.within(result.total, today) and result.total.std_error <= 0.004
    assert t.within(result.scenarios[0].pnl, moved - today) and result.scenarios[0].pnl.std_error < 0.01
    live = LivePricer(market, book)
    live.value()
    live.tick({"assets": {"A": {"spot": 102, "volatility": 0.23}}})
    assert t.within(live.value().total, moved)


def test_error_shows_where_no_leverage_gives_the_surface():
    """With next to no pull most paths lose all their variance, and the rest can't supply the surface's."""
    usual, stuck = (case_of(t.market(), [1.0], MODEL | {"mean_reversion": each}, 16) for each in (1, 0.01))
    assert usual.computed_bias.of_price < 5e-4 and stuck.computed_bias.of_price > 5e-3


def test_error_of_a_far_put_allows_for_ranks_that_the_fit_cannot_tell():
    put = t.EUROPEAN | {"option": "put", "strike": 30}
    result = t.price(t.request(put, t.market(100, 0.25, 0.0), {"paths": 2**13}, MODEL, closed_form=False))
    assert t.within(result, t.black_scholes(100, 0.25, 0.0, strike=30, sign=-1))
    assert result.error_parts.sampling < result.error_parts.approximation < 1e-3


def test_error_on_named_steps_allows_for_the_fits_misses():
    """From no variance, a first step leaves most paths at one point, which no leverage can spread."""
    model = MODEL | {"initial_variance": 1e-12}
    result = t.price(t.request(t.EUROPEAN, t.market(), {"paths": 2**13}, model, closed_form=False, steps_per_year=16))
    assert t.within(result, t.black_scholes())
    assert result.error_parts.sampling < result.error_parts.approximation < 0.2 * result.price


def test_a_fit_pauses_in_every_step():
    case, pauses = case_of(t.market(volatility=0.31), [0.5], steps=64), []
    with pausing(lambda: pauses.append(None)):
        assert case.computed_bias.tables > 0
    assert len(pauses) > 10 * case.times.size


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        ({"initial_variance": 0}, "model.initial_variance"),
        ({"mean_reversion": 0}, "model.mean_reversion"),
        ({"mixing": -0.1}, "model.mixing"),
        ({"mixing": [1, 0.5]}, "model.mixing"),
        ({"volatility_correlation": [[1, 0], [0, 1]]}, "model.volatility_correlation"),
    ],
)
def test_bad_parameters_are_refused_by_name(changes, field):
    with pytest.raises(InvalidRequest, match=field):
        prepare("quote", t.request(t.ASIAN, model=MODEL | changes))


def test_more_steps_than_its_tables_hold_are_refused():
    with pytest.raises(InvalidRequest, match=r"method.steps_per_year.*can hold 316"):
        prepare("quote", t.request(t.ASIAN, t.basket([100] * 100, [0.2] * 100), model=MODEL, steps_per_year=400))
