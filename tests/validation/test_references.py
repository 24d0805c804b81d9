"""The sweep's references against QuantLib and against one another. Tolerances are in the reference's own errors."""

from math import exp, hypot, sqrt

import pytest
import QuantLib as ql

from tests.engine.exercise import finite_differences
from tests.validation.references import averages, grids, integrals, lookbacks, paths, reference, rough, transforms
from tests.validation.references.trade import Trade
from tests.validation.rough_markets import rough_market
from tests.validation.rough_trades import rough_trade
from tests.validation.trades import random_trade

TODAY, DAYS = finite_differences.TODAY, finite_differences.DAYS
RATE, PAYOUT, VOLATILITY = 0.05, 0.02, 0.3
ASSET = {"spot": 100, "volatility": VOLATILITY, "dividend_yield": PAYOUT}
HESTON = {"type": "heston", "mean_reversion": 1, "long_run_variance": 0.04, "vol_of_vol": 1, "spot_correlation": -0.7}
LOCAL = {"type": "local_volatility"}
QUARTERS = [0.25, 0.5, 0.75, 1.0]
CALL, PUT = ql.PlainVanillaPayoff(ql.Option.Call, 105), ql.PlainVanillaPayoff(ql.Option.Put, 105)
YEAR = ql.EuropeanExercise(TODAY + 360)


@pytest.fixture(autouse=True)
def _today():
    ql.Settings.instance().evaluationDate = TODAY


def request(kind, option="call", assets=(ASSET,), model=None, **terms):
    return {
        "product": {"type": kind, "option": option, "strike": 105, "expiry": 1, **terms},
        "market": {"rate": RATE, "assets": list(assets), "correlation": -0.9},
        "model": model or {"type": "black_scholes"},
    }


def curves():
    return [ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS)) for rate in (RATE, PAYOUT)]


def lognormal(spot=100, volatility=VOLATILITY):
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, DAYS))
    return ql.BlackScholesMertonProcess(ql.makeQuoteHandle(spot), *curves()[::-1], surface)


def heston():
    return ql.HestonProcess(*curves(), ql.makeQuoteHandle(100), VOLATILITY**2, *list(HESTON.values())[1:])


def priced(instrument, engine):
    instrument.setPricingEngine(engine)
    return instrument


def assert_price(trade, expected, allowance=0.0):
    """`allowance` is the error of `expected`."""
    value, error = reference(trade)["price"]
    assert abs(value - expected) < 3 * hypot(error, allowance)
    assert error < 1e-3


def assert_agree(one, other):
    for name, (value, error) in one.items():
        assert abs(value - other[name][0]) < 3 * hypot(error, other[name][1]), name


@pytest.mark.parametrize("solver", [(grids.option, 2), (transforms.option, None)])
def test_greeks_are_black_and_scholes(solver):
    option = priced(ql.VanillaOption(PUT, YEAR), ql.AnalyticEuropeanEngine(lognormal()))
    expected = option.NPV(), option.delta(), option.gamma(), option.vega(), option.rho(), option.theta()
    found = reference(request("european", "put"), solver)
    assert_agree(found, {name: (value, 0) for name, value in zip(found, expected, strict=True)})


def test_continuous_knock_in_with_a_rebate():
    option = priced(ql.BarrierOption(ql.Barrier.DownIn, 90, 3, CALL, YEAR), ql.AnalyticBarrierEngine(lognormal()))
    terms = {"barrier": 90, "direction": "down", "knock": "in", "rebate": 3, "monitoring": "continuous"}
    assert_price(request("barrier", **terms), option.NPV())


def test_seasoned_floating_lookback():
    option = ql.ContinuousFloatingLookbackOption(110, ql.FloatingTypePayoff(ql.Option.Put), YEAR)
    priced(option, ql.AnalyticContinuousFloatingLookbackEngine(lognormal()))
    trade = request("lookback", "put", strike="floating", monitoring="continuous") | {"history": {"maximum": 110}}
    assert_price(trade, option.NPV())


@pytest.mark.parametrize("option", ["call", "put"])
def test_floating_lookback_with_one_date_is_a_forward_start(option):
    payoff = ql.PlainVanillaPayoff(getattr(ql.Option, option.title()), 0)
    forward = priced(ql.ForwardVanillaOption(1, TODAY + 180, payoff, YEAR), ql.ForwardEuropeanEngine(lognormal()))
    assert_price(request("lookback", option, strike="floating", monitoring=[0.5, 1]), forward.NPV())
    assert_price(request("asian", option, strike="floating", average="arithmetic", fixings=[0.5, 1]), forward.NPV() / 2)


def test_american_put():
    option = ql.VanillaOption(PUT, ql.AmericanExercise(TODAY, TODAY + 360))
    priced(option, ql.QdFpAmericanEngine(lognormal(), ql.QdFpAmericanEngine.highPrecisionScheme()))
    assert_price(request("american", "put"), option.NPV())


def test_bermudan_with_a_cash_dividend():
    trade = request("bermudan", assets=[{**ASSET, "dividends": [{"time": 0.6, "amount": 4}]}], exercise=QUARTERS)
    coarse, fine = (finite_differences.option(trade, fineness).NPV() for fineness in (1, 2))
    assert_price(trade, fine, abs(fine - coarse))


def test_heston_with_feller_broken():
    option = priced(ql.VanillaOption(CALL, YEAR), ql.AnalyticHestonEngine(ql.HestonModel(heston()), 1e-12, 10**6))
    assert_price(request("european", model=HESTON), option.NPV())


def test_heston_geometric_asian():
    dates = [TODAY + round(360 * time) for time in QUARTERS]
    option = ql.DiscreteAveragingAsianOption(ql.Average.Geometric, 1.0, 0, dates, CALL, YEAR)
    priced(option, ql.AnalyticDiscreteGeometricAveragePriceAsianHestonEngine(heston(), 200))
    assert_price(request("asian", model=HESTON, average="geometric", fixings=QUARTERS), option.NPV(), 1e-5)


def test_arithmetic_asian():
    dates = [TODAY + round(360 * time) for time in QUARTERS]
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, CALL, YEAR)
    priced(option, ql.ChoiAsianEngine(lognormal(), 30))
    assert_price(request("asian", average="arithmetic", fixings=QUARTERS), option.NPV(), 1e-6)


def test_worst_of_two_very_different_assets():
    option = ql.BasketOption(ql.MinBasketPayoff(PUT), YEAR)
    priced(option, ql.StulzEngine(lognormal(100, 0.6), lognormal(110, 0.05), -0.9))
    assets = [{**ASSET, "volatility": 0.6}, {**ASSET, "spot": 110, "volatility": 0.05}]
    assert_price(request("european", "put", assets, underlying="worst_of"), option.NPV())


@pytest.mark.parametrize(
    ("cell", "solver"),
    [
        ("european/merton", grids.option),
        ("digital/heston", grids.option),
        ("european/two_assets", grids.option),
        ("digital/two_assets", grids.option),
        ("geometric_asian/black_scholes", averages.option),
        ("continuous_lookback/black_scholes", lookbacks.with_dividends),
    ],
)
@pytest.mark.slow
def test_solvers_for_cash_dividends_agree_with_the_others_where_there_are_none(cell, solver):
    trade = random_trade(0, cell, 0)
    for asset in trade["market"]["assets"]:
        asset.pop("dividends", None)
    assert_agree(reference(trade), reference(trade, (solver, 2)))


def test_cliquets_lattice_agrees_with_its_call_spreads():
    trade = random_trade(0, "cliquet/merton", 0)
    trade["product"] = {name: value for name, value in trade["product"].items() if not name.startswith("global")}
    trade["product"]["local_cap"] = 0.05
    assert_agree(reference(trade, (integrals.cliquet, 2)), reference(trade, (transforms.cliquet, None)))


def quoted_put():
    """A put that is quoted on a rough surface with cash dividends, after a fall of 15%; and Black's value of it."""
    market = rough_market(0, 0)
    asset = next(each for each in market["assets"] if "dividends" in each and "quanto" not in each)
    spot, first_dividend = 0.85 * asset["spot"], asset["dividends"][0]["time"]
    later = [each for each in asset["volatility"]["quotes"] if each["expiry"] > first_dividend]
    quote = min(later, key=lambda each: (each["expiry"], abs(each["strike"] - spot)))
    strike, expiry = quote["strike"], quote["expiry"]
    trade = request("european", "put", [{**asset, "spot": spot}], LOCAL, strike=strike, expiry=expiry)
    trade["market"]["rate"] = market["rate"]
    discount = Trade(trade).market.discount
    paid = sum(each["amount"] * discount(each["time"]) for each in asset["dividends"] if each["time"] <= expiry)

    def black(move=0.0, added=0.0):
        forward, deviation = (spot * (1 + move) - paid) / discount(expiry), (quote["volatility"] + added) * sqrt(expiry)
        return ql.blackFormula(ql.Option.Put, strike, float(forward), deviation, float(discount(expiry)))

    return trade | {"scenario": {"spot": {asset["name"]: 0.1}, "volatility": 0.04}}, black


def test_grid_gives_a_quoted_put_its_quoted_volatility_after_a_move():
    trade, black = quoted_put()
    found, spot = rough.reference(trade), trade["market"]["assets"][0]["spot"]
    expected = {
        "price": black(),
        "gain": black(0.1, 0.04) - black(),
        "delta.0": (black(1e-5) - black(-1e-5)) / (2e-5 * spot),
        "vega.0": (black(added=1e-5) - black(added=-1e-5)) / 2e-5,
    }
    assert_agree(found, {name: (value, 0) for name, value in expected.items()})
    assert found["price"][1] < 2e-5 * spot


def test_simulation_gives_a_quoted_put_its_quoted_volatility_after_a_move():
    terms, black = quoted_put()
    trade = Trade(terms)
    value, error = paths.estimate(paths.simulate(trade, [trade.market])[:, 0])
    assert abs(value - black()) < 3 * error and error < 1e-4 * trade.size


def test_two_flat_surfaces_give_stulzs_worst_of_on_a_grid_and_on_paths():
    option = ql.BasketOption(ql.MinBasketPayoff(PUT), YEAR)
    expected = priced(option, ql.StulzEngine(lognormal(100, 0.3), lognormal(110, 0.2), -0.9)).NPV()
    assets = []
    for spot, volatility in ((100, 0.3), (110, 0.2)):
        quotes = [{"expiry": 1, "strike": 100 * exp(k), "volatility": volatility} for k in range(-2, 3)]
        assets.append({**ASSET, "spot": spot, "volatility": {"quotes": quotes}})
    trade = Trade(request("european", "put", assets, LOCAL, underlying="worst_of"))
    simulated = paths.estimate(paths.simulate(trade, [trade.market], steps=12)[:, 0])
    for value, error in (simulated, rough.on_grids(trade, trade.market)[0]):
        assert abs(value - expected) < 3 * error and error < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["autocallable/rough_two", "european/rough_two"])
def test_simulation_agrees_with_the_grid_on_two_rough_surfaces(cell):
    trade = Trade(rough_trade(0, cell, 1))
    simulated = paths.estimate(paths.simulate(trade, [trade.market], paths=8192)[:, 0])
    assert_agree({"price": simulated}, {"price": rough.on_grids(trade, trade.market)[0]})
