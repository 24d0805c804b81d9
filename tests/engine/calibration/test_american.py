"""American quotes from QuantLib's engines, and the European prices that the same engines give."""

import math

import numpy as np
import pytest
import QuantLib as ql

from requote.engine import Pricer
from tests.engine.calibration import chains as c

TODAY, YEAR, RATE = ql.Date(4, 1, 2027), ql.Actual365Fixed(), 0.045
QUARTERLY = tuple((40 + 91 * quarter, 1.0) for quarter in range(8))


def quantlibs(side, days, strike, american, volatility=0.3, paid=0.0, dividends=(), local=None):
    ql.Settings.instance().evaluationDate = TODAY
    yields, rates = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, each, YEAR)) for each in (paid, RATE))
    flat = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, YEAR))
    process = ql.GeneralizedBlackScholesProcess(ql.makeQuoteHandle(100), yields, rates, flat, *filter(None, [local]))
    exercise = ql.AmericanExercise(TODAY, TODAY + days) if american else ql.EuropeanExercise(TODAY + days)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(1 if side == "call" else -1, strike), exercise)
    if dividends or local:
        cash = ql.DividendVector([TODAY + day for day, _ in dividends], [amount for _, amount in dividends])
        option.setPricingEngine(
            ql.FdBlackScholesVanillaEngine(process, cash, 200, 150, 0, ql.FdmSchemeDesc.Douglas(), bool(local))
        )
    else:
        option.setPricingEngine(ql.QdFpAmericanEngine(process) if american else ql.AnalyticEuropeanEngine(process))
    return option.NPV()


def fitted(price, asset=None, rate=RATE, sides=("call", "put"), **fields):
    quotes = [
        c.two_way({"expiry": days / 365, "strike": strike, "option": side, "price": price(side, days, strike)}, 0.05)
        for days in (91, 730)
        for strike in range(70, 131, 10)
        for side in sides
    ]
    market = {"rate": rate, "assets": [{"spot": 100, **(asset or {})}]}
    return Pricer().calibrate({"market": market, "quotes": quotes, **fields})


def european(result, side, strike):
    product = {"type": "european", "option": side, "strike": strike, "expiry": 2}
    return Pricer().quote({"product": product, "market": result.market}).price


@pytest.mark.parametrize("terms", [{}, {"paid": 0.02}, {"paid": 0.08}, {"volatility": 0.15}, {"dividends": QUARTERLY}])
def test_quotes_are_found_to_be_american_and_give_european_prices(terms):
    dividends = [{"time": day / 365, "amount": amount} for day, amount in terms.get("dividends", ())]
    result = fitted(lambda *option: quantlibs(*option, True, **terms), {"dividends": dividends})
    assert result.fit.exercise == "american"
    for side, strike in ("put", 90), ("put", 100), ("call", 110):
        assert european(result, side, strike) == pytest.approx(quantlibs(side, 730, strike, False, **terms), abs=0.02)
    if not dividends:
        assert result.market["assets"][0]["dividend_yield"][1]["value"] == pytest.approx(terms.get("paid", 0), abs=2e-4)


def test_under_a_local_volatility_the_premium_allows_for_the_skew():
    """At flat volatilities this put comes out 0.18 too low."""
    levels = np.geomspace(5, 1000, 200)
    table = ql.Matrix(np.tile(np.clip(27 / levels, 0.12, 0.7), (2, 1)).T.tolist())
    local = ql.LocalVolTermStructureHandle(ql.FixedLocalVolSurface(TODAY, [0.001, 3], levels.tolist(), table, YEAR))
    result = fitted(lambda *option: quantlibs(*option, True, 0.4, local=local))
    assert european(result, "put", 100) == pytest.approx(quantlibs("put", 730, 100, False, 0.4, local=local), abs=0.06)


def test_quotes_that_were_each_marked_at_a_flat_volatility_keep_it():
    result = fitted(lambda side, days, strike: quantlibs(side, days, strike, True, 0.3 - 0.15 * math.log(strike / 100)))
    assert european(result, "put", 100) == pytest.approx(quantlibs("put", 730, 100, False), abs=0.02)


@pytest.mark.parametrize("rate", [0.02, RATE, 0.055, 0.075])
def test_european_quotes_stay_european_even_if_the_rate_is_wrong(rate):
    assert fitted(lambda *option: quantlibs(*option, False), rate=rate).fit.exercise == "european"


def test_exercise_overrules_the_quotes_and_speaks_for_those_that_cannot_tell():
    def price(*option):
        return quantlibs(*option, True)

    assert fitted(price, exercise="european").fit.exercise == "european"
    assert fitted(price, {"dividend_yield": 0}, sides=["put"]).fit.exercise == "european"
    result = fitted(price, {"dividend_yield": 0}, sides=["put"], exercise="american")
    assert european(result, "put", 110) == pytest.approx(quantlibs("put", 730, 110, False), abs=0.02)
