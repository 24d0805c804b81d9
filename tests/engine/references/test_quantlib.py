"""Formulas and simulations against QuantLib's analytic engines."""

import math
from itertools import product

import pytest
import QuantLib as ql

from requote.engine import Pricer

TODAY = ql.Date(4, 1, 2027)
OPTIONS = {"call": ql.Option.Call, "put": ql.Option.Put}
RATE, VOLATILITY = 0.05, 0.3


@pytest.fixture(autouse=True)
def _today():
    ql.Settings.instance().evaluationDate = TODAY


def curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed()))


def spot_of(value):
    return ql.QuoteHandle(ql.SimpleQuote(value))


def process(payout=0.0, spot=100, volatility=VOLATILITY):
    surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, ql.Actual365Fixed())
    return ql.BlackScholesMertonProcess(
        spot_of(spot), curve(payout), curve(RATE), ql.BlackVolTermStructureHandle(surface)
    )


def expiring(years=1):
    return ql.EuropeanExercise(TODAY + round(365 * years))


def vanilla(option, strike):
    return ql.PlainVanillaPayoff(OPTIONS[option], strike)


def worth(instrument, engine):
    instrument.setPricingEngine(engine)
    return instrument.NPV()


def market(payout=0.0, volatility=VOLATILITY, **more):
    return {"rate": RATE, "assets": [{"spot": 100, "volatility": volatility, "dividend_yield": payout, **more}]}


def assert_simulated(request, expected, bias=1e-9, **method):
    result = Pricer().quote({**request, "method": {"seed": 1, "closed_form": False, **method}})
    assert abs(result.price - expected) < 4 * result.std_error + bias


def assert_formula_and_simulation(request, expected, tolerance=1e-8):
    exact = Pricer().quote(request)
    assert (exact.paths, exact.price) == (0, pytest.approx(expected, abs=tolerance))
    assert_simulated(request, expected, tolerance)
    assert_simulated({**request, "accuracy": {"paths": 2**15}}, expected, tolerance, preset="crude", steps_per_year=5)


@pytest.mark.parametrize(
    ("option", "direction", "knock", "strike"), list(product(OPTIONS, ("up", "down"), ("in", "out"), (80, 100, 125)))
)
def test_continuous_barriers_pay_their_rebate_at_expiry(option, direction, knock, strike):
    barrier, rebate = 118 if direction == "up" else 86, 3

    def reference(knock, rebate):
        kind = getattr(ql.Barrier, direction.title() + knock.title())
        instrument = ql.BarrierOption(kind, barrier, rebate, vanilla(option, strike), expiring())
        return worth(instrument, ql.AnalyticBarrierEngine(process(0.02)))

    # QuantLib pays a knock-out's rebate at the hit, and a knock-in's at expiry, so the latter gives both.
    untouched = reference("in", rebate) - reference("in", 0)
    expected = reference(knock, 0) + (untouched if knock == "in" else rebate * math.exp(-RATE) - untouched)
    terms = {"option": option, "direction": direction, "knock": knock, "strike": strike, "barrier": barrier}
    trade = {"type": "barrier", **terms, "rebate": rebate, "expiry": 1, "monitoring": "continuous"}
    assert_formula_and_simulation({"product": trade, "market": market(0.02)}, expected)


@pytest.mark.parametrize(
    ("option", "strike", "past", "payout"), list(product(OPTIONS, ("floating", 95, 105), (0, 12), (0.02, RATE)))
)
def test_continuous_lookbacks_seasoned_and_with_rate_equal_to_yield(option, strike, past, payout):
    record = 100 + past if (option == "call") != (strike == "floating") else 100 - past

    def reference(payout):
        if strike == "floating":
            instrument = ql.ContinuousFloatingLookbackOption(record, ql.FloatingTypePayoff(OPTIONS[option]), expiring())
            return worth(instrument, ql.AnalyticContinuousFloatingLookbackEngine(process(payout)))
        instrument = ql.ContinuousFixedLookbackOption(record, vanilla(option, strike), expiring())
        return worth(instrument, ql.AnalyticContinuousFixedLookbackEngine(process(payout)))

    request = {
        "product": {"type": "lookback", "option": option, "strike": strike, "expiry": 1, "monitoring": "continuous"},
        "market": market(payout),
        "history": {"minimum": 100 - past, "maximum": 100 + past} if past else {},
    }
    # QuantLib's formula is 0/0 where the rate is the yield, so it is taken on both sides.
    assert_formula_and_simulation(request, (reference(payout - 1e-5) + reference(payout + 1e-5)) / 2, 1e-7)


@pytest.mark.parametrize(("option", "past"), list(product(OPTIONS, ([], [92.0, 111.0]))))
def test_geometric_asians_with_past_fixings(option, past):
    days = [73, 146, 300, 365]
    instrument = ql.DiscreteAveragingAsianOption(
        ql.Average.Geometric,
        math.prod(past),
        len(past),
        [TODAY + day for day in days],
        vanilla(option, 101),
        expiring(),
    )
    fixings = [{"time": index - 2, "spots": [spot]} for index, spot in enumerate(past)]
    times = [fixing["time"] for fixing in fixings] + [day / 365 for day in days]
    request = {
        "product": {"type": "asian", "average": "geometric", "option": option, "strike": 101, "fixings": times},
        "market": market(0.02),
        "history": {"fixings": fixings},
    }
    expected = worth(instrument, ql.AnalyticDiscreteGeometricAveragePriceAsianEngine(process(0.02)))
    assert_formula_and_simulation(request, expected)


@pytest.mark.parametrize(("option", "underlying"), list(product(OPTIONS, ("best_of", "worst_of"))))
def test_options_on_the_best_and_the_worst_of_two_weighted_assets(option, underlying):
    payoff = (ql.MaxBasketPayoff if underlying == "best_of" else ql.MinBasketPayoff)(vanilla(option, 100))
    stulz = ql.StulzEngine(process(spot=110, volatility=0.2), process(spot=95, volatility=0.4), -0.4)
    terms = {"type": "european", "option": option, "strike": 100, "expiry": 1}
    assets = [{"spot": 55, "volatility": 0.2}, {"spot": 190, "volatility": 0.4}]
    request = {
        "product": {**terms, "underlying": underlying, "weights": [2, 0.5]},
        "market": {"rate": RATE, "assets": assets, "correlation": -0.4},
    }
    assert_simulated(request, worth(ql.BasketOption(payoff, expiring()), stulz))


@pytest.mark.parametrize("option", OPTIONS)
def test_cash_dividends_drop_the_spot(option):
    """Against QuantLib's finite differences, whose grid is good to about 1e-3."""
    paid = {100: 4.0, 250: 6.0}
    schedule = ql.DividendVector([TODAY + day for day in paid], list(paid.values()))
    engine = ql.FdBlackScholesVanillaEngine(process(), schedule, 400, 800)
    request = {
        "product": {"type": "european", "option": option, "strike": 100, "expiry": 1},
        "market": market(dividends=[{"time": day / 365, "amount": amount} for day, amount in paid.items()]),
        "accuracy": {"std_error": 0.002},
    }
    assert_simulated(request, worth(ql.VanillaOption(vanilla(option, 100), expiring()), engine), bias=1e-3)


@pytest.mark.parametrize(
    ("variance", "speed", "long_run", "noise", "correlation", "years"),
    [
        pytest.param(0.04, 1.5, 0.04, 0.5, -0.7, 1, id="usual"),
        pytest.param(0.04, 0.5, 0.04, 1.0, -0.9, 1, id="variance often zero"),
        pytest.param(0.64, 2.0, 0.04, 0.1, -0.9, 1, id="far above the long run"),
        pytest.param(0.25, 2.0, 0.04, 0.5, -0.9, 1, id="above it and noisy"),
        pytest.param(0.0001, 0.5, 0.04, 0.5, -0.9, 1, id="from near zero"),
        pytest.param(0.04, 1.0, 0.04, 2.0, -0.7, 0.2, id="short and wild"),
        pytest.param(0.04, 1.0, 0.04, 1.0, 0.7, 1, id="positive correlation"),
    ],
)
def test_hestons_default_grid_keeps_the_bias_below_the_default_target(
    variance, speed, long_run, noise, correlation, years
):
    heston = ql.HestonProcess(curve(RATE), curve(0.02), spot_of(100), variance, speed, long_run, noise, correlation)
    engine = ql.AnalyticHestonEngine(ql.HestonModel(heston), 1e-10, 10**6)
    model = {"mean_reversion": speed, "long_run_variance": long_run, "vol_of_vol": noise}
    request = {
        "product": {"type": "european", "option": "put", "strike": 100, "expiry": years},
        "market": market(0.02, math.sqrt(variance)),
        "model": {"type": "heston", **model, "spot_correlation": correlation},
        "accuracy": {"paths": 2**17},
    }
    assert_simulated(request, worth(ql.VanillaOption(vanilla("put", 100), expiring(years)), engine), bias=0.01)


@pytest.mark.slow
def test_a_continuous_barrier_under_heston_feels_the_volatility_at_the_barrier():
    """Against QuantLib's finite differences. Bridges with each step's own volatility would be 0.07 too high."""
    heston = ql.HestonProcess(curve(RATE), curve(0.0), spot_of(100), 0.09, 1.5, 0.09, 0.5, -0.8)
    engine = ql.FdHestonBarrierEngine(ql.HestonModel(heston), 50, 150, 30)
    expected = worth(ql.BarrierOption(ql.Barrier.DownOut, 95, 0, vanilla("call", 100), expiring()), engine)
    terms = {"option": "call", "strike": 100, "expiry": 1, "barrier": 95, "direction": "down", "knock": "out"}
    model = {"mean_reversion": 1.5, "long_run_variance": 0.09, "vol_of_vol": 0.5, "spot_correlation": -0.8}
    request = {
        "product": {"type": "barrier", **terms, "monitoring": "continuous"},
        "market": market(),
        "model": {"type": "heston", **model},
    }
    assert_simulated(request, expected, bias=0.01)


@pytest.mark.parametrize(
    ("variance", "speed", "long_run", "noise", "correlation", "years"),
    [
        (0.04, 1.5, 0.04, 0.4, -0.7, 1),
        (0.04, 0.5, 0.04, 1, -0.9, 10),
        (0.3, 5, 0.02, 2, 0.6, 2),
        (0.01, 0.1, 0.2, 0.01, 0, 0.2),
    ],
)
def test_hestons_closed_forms(variance, speed, long_run, noise, correlation, years):
    heston = ql.HestonProcess(curve(RATE), curve(0.02), spot_of(100), variance, speed, long_run, noise, correlation)
    engine = ql.AnalyticHestonEngine(ql.HestonModel(heston), 1e-12, 10**6)
    model = {
        "mean_reversion": speed,
        "long_run_variance": long_run,
        "vol_of_vol": noise,
        "spot_correlation": correlation,
    }

    def ours(**terms):
        request = {"product": terms, "market": market(0.02, math.sqrt(variance)), "model": {"type": "heston", **model}}
        result = Pricer().quote(request)
        assert result.method.closed_form
        return result.price

    def theirs(option, strike):
        return worth(ql.VanillaOption(vanilla(option, strike), expiring(years)), engine)

    for option, strike in product(OPTIONS, (93, 100, 110)):
        terms = {"option": option, "strike": strike, "expiry": years}
        assert ours(type="european", **terms) == pytest.approx(theirs(option, strike), abs=1e-6)
        spread = abs(theirs(option, strike + 0.01) - theirs(option, strike - 0.01)) / 0.02
        assert ours(type="digital", **terms) == pytest.approx(spread, abs=1e-6)


def test_geometric_asian_under_heston():
    """Against QuantLib's engine after Kim and Wee, whose integral is cut off at a finite frequency."""
    heston = ql.HestonProcess(curve(RATE), curve(0.02), spot_of(100), 0.09, 1.15, 0.035, 0.39, -0.64)
    fixings = [TODAY + 73 * step for step in range(1, 6)]
    asian = ql.DiscreteAveragingAsianOption(ql.Average.Geometric, 1.0, 0, fixings, vanilla("call", 105), expiring())
    terms = {"option": "call", "strike": 105, "average": "geometric", "fixings": {"start": 0, "end": 1, "count": 5}}
    model = {"mean_reversion": 1.15, "long_run_variance": 0.035, "vol_of_vol": 0.39, "spot_correlation": -0.64}
    request = {"product": {"type": "asian", **terms}, "market": market(0.02), "model": {"type": "heston", **model}}
    expected = worth(asian, ql.AnalyticDiscreteGeometricAveragePriceAsianHestonEngine(heston, 200.0))
    assert Pricer().quote(request).price == pytest.approx(expected, abs=1e-5)
