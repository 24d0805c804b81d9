"""Smiles by delta. Strikes and prices are QuantLib's: its BlackDeltaCalculator, and its Black formula."""

import math
import re
from datetime import date

import pytest

from requote.engine import InvalidRequest, Pricer
from requote.engine.jobs import parse
from tests.engine import trades as t
from tests.engine.calibration.currencies import CONVENTIONS, Expiry, smile, ssvi

PLAIN = CONVENTIONS[0]
ADJUSTED = PLAIN | {"premium_adjusted": True}
YEN, LIRA = (150, 0.005, 0.045), (32, 0.35, 0.045)
"""Each is a spot, a domestic rate and a foreign rate."""


def request(pair, quotes, conventions=PLAIN, **fields):
    market = {"rate": pair[1], "assets": [{"spot": pair[0], "dividend_yield": pair[2]}]}
    return {"market": market, "delta_quotes": quotes, "conventions": conventions, **fields}


def priced(result, sign, strike, expiry):
    product = {"type": "european", "option": "call" if sign > 0 else "put", "strike": strike, "expiry": expiry}
    return Pricer().quote({"product": product, "market": result.market, "model": result.model}).price


def assert_reprices(result, index, quote, peer):
    """The strikes are QuantLib's, and the market that came back gives each quote of this expiry its price."""
    marks = {each.delta: each for each in result.fit.quotes if each.index == index}
    assert len(marks) == 1 + 2 * len(quote["wings"]) and marks[None].volatility == quote["atm"]
    assert [each.strike for each in marks.values()] == sorted(each.strike for each in marks.values())
    for delta, mark in marks.items():
        assert mark.strike == pytest.approx(peer.strike(delta, mark.volatility), rel=1e-8)
        assert mark.fitted == pytest.approx(mark.volatility, abs=2e-6)
    for wing in quote["wings"]:
        call, put = marks[wing["delta"]].volatility, marks[-wing["delta"]].volatility
        assert call - put == pytest.approx(wing["risk_reversal"], abs=1e-12)
        if peer.conventions["butterfly"] == "smile":
            assert (call + put) / 2 - quote["atm"] == pytest.approx(wing["butterfly"], abs=1e-12)
        else:
            legs, price = peer.strangle(wing["delta"], quote["atm"] + wing["butterfly"])
            assert sum(priced(result, *leg, quote["expiry"]) for leg in legs) == pytest.approx(price, rel=2e-5)


@pytest.mark.parametrize("conventions", CONVENTIONS, ids=lambda each: "-".join(map(str, each.values())))
def test_steep_smiles_from_overnight_to_ten_years_reprice_in_every_convention(conventions):
    peers = [Expiry(*YEN, years, conventions) for years in (10, 1 / 365, 0.25, 2)]
    quotes = [peer.quote(ssvi(peer.years, 0.11, -0.55, 1.1), (0.25, 0.1)) for peer in peers]
    result = Pricer().calibrate(request(YEN, quotes, conventions))
    assert not result.warnings and not result.fit.dropped
    for index, (quote, peer) in enumerate(zip(quotes, peers, strict=True)):
        assert_reprices(result, index, quote, peer)


def test_brokers_strangles_reprice_under_a_skew_of_twenty_five_points():
    conventions = ADJUSTED | {"atm": "forward", "butterfly": "market"}
    peers = [Expiry(*LIRA, years, conventions) for years in (1 / 52, 0.25, 1, 2, 3)]
    quotes = [peer.quote(ssvi(peer.years, 0.25, 0.75, 1.05), (0.25, 0.1)) for peer in peers]
    result = Pricer().calibrate(request(LIRA, quotes, conventions))
    for index, (quote, peer) in enumerate(zip(quotes, peers, strict=True)):
        assert_reprices(result, index, quote, peer)


@pytest.mark.parametrize("carry", ["dividend_yield", "forwards"])
def test_dated_expiries_take_their_own_rates_and_a_forward_delta_after_a_year(carry):
    """The year has 368 days, and keeps its spot delta. In a chain, the first forward would move the spot."""
    days, rates, foreign = ["2027-04-05", "2028-03-07", "2029-03-05"], [0.002, 0.006, 0.009], [0.25, 0.06, 0.05]
    conventions = ADJUSTED | {"butterfly": "market", "forward_delta_after": 1}
    years = [(date.fromisoformat(day) - date(2027, 3, 5)).days / 365 for day in days]
    own = [conventions, conventions, conventions | {"delta": "forward"}]
    peers = [Expiry(150, *each) for each in zip(rates, foreign, years, own, strict=True)]
    quotes = [smile(day, 11, (25, -2, 0.3), (10, -3.8, 1.1)) for day in days]

    def curve(values):
        return [{"time": day, "value": value} for day, value in zip(days, values, strict=True)]

    asset = {"spot": 150, carry: curve(foreign if carry == "dividend_yield" else [peer.forward for peer in peers])}
    market = {"as_of": "2027-03-05", "rate": curve(rates), "assets": [asset]}
    result = Pricer().calibrate({"market": market, "delta_quotes": quotes, "conventions": conventions})
    assert result.market["assets"][0]["spot"] == 150
    for index, (quote, peer) in enumerate(zip(quotes, peers, strict=True)):
        assert_reprices(result, index, quote, peer)


@pytest.mark.parametrize("conventions", [PLAIN, ADJUSTED], ids=["plain", "adjusted"])
def test_points_may_be_in_the_money(conventions):
    volatilities = {-0.9: 0.1, 0.25: 0.102, 0.5: 0.11, 0.75: 0.125}
    points = [{"delta": delta, "volatility": volatility} for delta, volatility in volatilities.items()]
    result = Pricer().calibrate(request(YEN, [{"expiry": 0.5, "points": points}], conventions))
    strikes = {delta: Expiry(*YEN, 0.5, conventions).strike(delta, each) for delta, each in volatilities.items()}
    assert {each.delta: each.strike for each in result.fit.quotes} == pytest.approx(strikes, rel=1e-8)


def test_an_adjusted_call_delta_takes_the_higher_of_its_two_strikes_and_has_a_greatest():
    conventions = ADJUSTED | {"delta": "forward"}
    peer = Expiry(*YEN, 10, conventions)
    deltas = {strike: peer.delta(1, strike, 0.4) for strike in range(20, 400)}
    peak = max(deltas, key=deltas.get)

    def calibrate(delta):
        quote = {"expiry": 10, "points": [{"delta": delta, "volatility": 0.4}]}
        return Pricer().calibrate(request(YEN, [quote], conventions))

    (mark,) = calibrate(deltas[peak] - 0.001).fit.quotes
    assert mark.strike > peak and peer.delta(1, mark.strike, 0.4) == pytest.approx(mark.delta, abs=1e-10)
    with pytest.raises(InvalidRequest, match=rf"points\[0\]: No call has .* none beyond {deltas[peak]:.4g}"):
        calibrate(deltas[peak] + 0.001)


def test_a_touch_on_a_level_smile_has_its_price_under_garman_and_kohlhagen():
    """The chance of a touch is that of a Brownian motion with drift, by the reflection principle."""
    result = Pricer().calibrate(request(YEN, [smile(1, 10, (25, 0, 0))], ADJUSTED | {"butterfly": "market"}))
    product = {"type": "touch", "lower": 135, "pays_on": "no_touch", "expiry": 1, "monitoring": "continuous"}
    quote = {"product": product, "market": result.market, "model": result.model, "accuracy": {"std_error": 0.002}}
    drift, barrier = YEN[1] - YEN[2] - 0.1**2 / 2, math.log(135 / 150)
    direct, reflected = ((1 + math.erf((drift + sign * barrier) / 0.1 / 2**0.5)) / 2 for sign in (-1, 1))
    expected = math.exp(-YEN[1]) * (direct - math.exp(2 * drift * barrier / 0.1**2) * reflected)
    found = Pricer().quote(quote | {"method": {"seed": 1}})
    assert t.within(found, expected) and found.std_error <= 0.002


def test_strangles_that_no_sound_surface_has_are_reported():
    """The 10-delta strangle would cost more than the 25-delta one, which pays more wherever it pays."""
    quotes = [smile(0.25, 10, (25, 0, 0.2)), smile(1, 10, (25, 0, 0.2), (10, 0, 30))]
    result = Pricer().calibrate(request(YEN, quotes, PLAIN | {"butterfly": "market"}))
    messages = {each.code: each.message for each in result.warnings}
    assert "is delta_quotes[1]: " in messages["strangles_missed"]


def test_a_foreign_rate_that_is_left_out_is_warned_of():
    market = {"rate": 0.03, "assets": [{"spot": 1.1}]}
    result = Pricer().calibrate(request(YEN, [smile(1, 10)], market=market))
    assert [each.code for each in result.warnings] == ["no_foreign_rate"]


SMILE = smile(1, 10, (25, -1, 0.3))


def market_with(**asset):
    return {"market": {"rate": 0.03, "assets": [{"spot": 1.1, **asset}]}}


@pytest.mark.parametrize(
    ("quotes", "fields", "message"),
    [
        ([SMILE], {"conventions": None}, "conventions: This field is required"),
        ([SMILE], {"conventions": {"delta": "spot"}}, "conventions.premium_adjusted: This field is required"),
        ([], {}, "quotes: Give one or more"),
        ([SMILE], {"quotes": [{"expiry": 1, "strike": 150, "volatility": 0.1}]}, "not both"),
        ([], {"quotes": [{"expiry": 1, "strike": 150, "volatility": 0.1}]}, "conventions: They are those of"),
        ([smile(1, 10, (2500, -1, 0.3))], {}, "wings[0].delta: 25 means 2,500%"),
        ([smile(1, 10, (75, -1, 0.3))], {}, "wings[0]: Its delta must be above 0 and below 0.5"),
        ([smile(1, 10, (25, -1, 0.3), (25, -1, 0.4))], {}, "delta_quotes[0]: The delta 0.25 is quoted twice"),
        ([smile(1, 10, (25, -50, 0.3))], {}, "wings[0]: It gives the 25-delta call a volatility of -0.147"),
        ([SMILE | {"atm": None}], {}, "delta_quotes[0]: Give atm"),
        ([SMILE, SMILE], {}, "delta_quotes[1].expiry: 1.0 is quoted twice"),
        ([SMILE | {"expiry": 0}], {}, "delta_quotes[0].expiry: 0.0 is not after as_of"),
        ([SMILE | {"expiry": 35}], {}, "wings[0]: No put has a delta of -0.25 at this expiry"),
        ([SMILE] * 65, {}, "at most 64 items"),
        ([SMILE], {"model": "heston"}, "delta_quotes: 3 volatilities can be used, and the fit needs 5"),
        ([SMILE], market_with(forwards=[{"time": 1, "value": 125}]), "forwards: 125 is too far from the spot"),
        ([SMILE], market_with(dividends=[{"time": 0.5, "amount": 0.01}]), "dividends: Quotes by delta take"),
    ],
)
def test_bad_quotes_by_delta_are_refused_before_any_fit(quotes, fields, message):
    with pytest.raises(InvalidRequest, match=re.escape(message)):
        parse("calibration", request(YEN, quotes) | fields)
