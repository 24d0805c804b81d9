"""Under cash dividends, a surface that has been moved keeps the volatility of each quoted strike."""

import math

import pytest
from scipy.optimize import brentq

from tests.engine import trades as t

EXPIRY, STRIKE, VOLATILITY, SKEW = 3, 85, 0.3, 0.05
DIVIDENDS = [{"time": year + 0.6, "amount": 4} for year in range(6)]
MOVES = {
    "fall": {"spot": 80},
    "rally": {"spot": 120},
    "fall_by_moneyness": {"spot": 80, "sticky": "moneyness"},
    "across_a_dividend": {"spot": 96, "now": 0.8},
}


def quoted(strike):
    return VOLATILITY - SKEW * math.log(strike / 100)


def market(spot, now=0, sticky="strike"):
    quotes = [
        {"expiry": expiry, "strike": strike, "volatility": quoted(strike)}
        for expiry in (EXPIRY, 6)
        for strike in range(55, 190, 5)
    ]
    surface = {"quotes": quotes, "spot": 100, "as_of": 0, "sticky": sticky}
    return t.market(spot, surface, rate=0.03, as_of=now, dividends=DIVIDENDS)


def black_put(digital, spot, now=0, sticky="strike"):
    """Black (1976) on the whole forward, at the strike's kept volatility. A digital is its slope by the strike."""
    paid = sum(4 * math.exp(-0.03 * (each["time"] - now)) for each in DIVIDENDS if now < each["time"] <= EXPIRY)

    def put(strike):
        volatility = quoted(strike * 100 / spot if sticky == "moneyness" else strike)
        return t.black_scholes(spot - paid, volatility, 0.03, EXPIRY - now, strike, sign=-1)

    return (put(STRIKE + 0.01) - put(STRIKE - 0.01)) / 0.02 if digital else put(STRIKE)


@pytest.mark.parametrize("move", MOVES.values(), ids=MOVES)
@pytest.mark.parametrize(("digital", "tenth_of_a_target"), [(False, 1e-3), (True, 1e-5)], ids=["put", "digital"])
def test_the_formula_gives_blacks_price_at_the_kept_volatility(digital, tenth_of_a_target, move):
    product = {"type": "digital" if digital else "european", "option": "put", "strike": STRIKE, "expiry": EXPIRY}
    price = t.price(t.request(product, market(**move))).price
    assert price == pytest.approx(black_put(digital, **move), abs=tenth_of_a_target)


@pytest.mark.parametrize("move", MOVES.values(), ids=MOVES)
@pytest.mark.parametrize(("digital", "target"), [(False, 3e-3), (True, 2e-4)], ids=["put", "digital"])
def test_a_script_has_blacks_price_at_the_kept_volatility(digital, target, move):
    amount = f"1 if spot(0, t) < {STRIKE} else 0" if digital else f"max({STRIKE} - spot(0, t), 0)"
    script = {"type": "script", "times": {"t": EXPIRY}, "code": f"pay({amount}, t)"}
    result = t.price(t.request(script, market(**move), {"std_error": target, "max_seconds": 60}))
    assert result.std_error <= target
    assert t.within(result, black_put(digital, **move))


@pytest.mark.parametrize("strike", [42, 50, 60])
@pytest.mark.parametrize("sticky", ["strike", "moneyness"])
def test_a_strike_near_ten_years_of_dividends_keeps_its_volatility(sticky, strike):
    """Those after the expiry are worth 19. The digital is the slope of Black's put, and is held to 3% of a target.

    So near them the fit can't follow a straight skew, so the volatilities to keep are implied from its unmoved puts.
    """
    strikes = [100 * 1.2**power for power in range(-5, 5)]
    quotes = [{"expiry": expiry, "strike": each, "volatility": quoted(each)} for expiry in (5, 10) for each in strikes]
    dividends = [{"time": year + 0.4, "amount": 4} for year in range(10)]
    paid = sum(4 * math.exp(-0.03 * each["time"]) for each in dividends[:5])

    def price(kind, strike, spot):
        at = t.market(spot, {"quotes": quotes, "spot": 100, "sticky": sticky}, rate=0.03, dividends=dividends)
        return t.price(t.request({"type": kind, "option": "put", "strike": strike, "expiry": 5}, at)).price

    def put_after_a_fall(strike):
        then = strike * 100 / 80 if sticky == "moneyness" else strike
        marked = price("european", then, 100)
        kept = brentq(
            lambda volatility: t.black_scholes(100 - paid, volatility, 0.03, 5, then, sign=-1) - marked, 0.1, 1
        )
        return t.black_scholes(80 - paid, kept, 0.03, 5, strike, sign=-1)

    expected = (put_after_a_fall(strike + 0.01) - put_after_a_fall(strike - 0.01)) / 0.02
    assert price("digital", strike, 80) == pytest.approx(expected, abs=3e-6)
