"""What happens where a surface's quotes end: cash dividends after them, and the warning."""

import math

import pytest

from tests.engine import trades as t

PUT = {**t.EUROPEAN, "option": "put"}
NOTE = {
    "type": "autocallable",
    "notional": 100,
    "initial": [100],
    "observations": t.steps(2, end=2),
    "coupon": 0.07,
    "call_level": 1,
    "knock_in": {"level": 0.85},
}


def market(volatility=0.25, years_of_dividends=0, amount=4, skew=0.0, **surface):
    quotes = [
        {"expiry": expiry, "strike": strike, "volatility": volatility - skew * math.log(strike / 100)}
        for expiry in (0.5, 1, 2)
        for strike in range(80, 121, 10)
    ]
    dividends = [{"time": year + 0.4, "amount": amount} for year in range(years_of_dividends)]
    return t.market(volatility={"quotes": quotes, **surface}, rate=0.03, dividends=dividends, name="ACME")


@pytest.mark.parametrize("strike", [80, 100, 120])
@pytest.mark.parametrize(("volatility", "expiry"), [(0.25, 2.5), (0.25, 5), (0.4, 4.3), (0.15, 8)])
def test_a_flat_surface_stays_flat_past_its_last_expiry_under_cash_dividends(volatility, expiry, strike):
    """Black's formula on the forward, to a tenth of a volatility point."""
    price = t.price(t.request({**PUT, "strike": strike, "expiry": expiry}, market(volatility, 10))).price
    paid = sum(4 * math.exp(-0.03 * (year + 0.4)) for year in range(10) if year + 0.4 <= expiry)
    low, high = (t.black_scholes(100 - paid, volatility + by, 0.03, expiry, strike, sign=-1) for by in (-1e-3, 1e-3))
    assert low < price < high


@pytest.mark.parametrize(("expiry", "amount"), [(5, 4), (2.41, 12)], ids=["long_after", "just_after_a_large_dividend"])
def test_paths_give_the_formulas_price_past_the_last_expiry(expiry, amount):
    request = {**PUT, "strike": 85, "expiry": expiry}, market(0.25, 5, amount, skew=0.15)
    simulated = t.price(t.request(*request, {"std_error": 0.005}, closed_form=False))
    assert t.within(simulated, t.price(t.request(*request)).price)


@pytest.mark.parametrize("product", [NOTE, {**PUT, "expiry": 0.7}, {**PUT, "expiry": 2.3}])
def test_dividends_after_both_the_trade_and_the_surface_change_nothing(product):
    """Forty years of them are worth more than the spot."""
    few, many = (t.price(t.request(product, market(0.25, years, 6, 0.2), {"paths": 2048})) for years in (2, 40))
    assert (many.price, many.std_error) == (few.price, few.std_error)


def script(code):
    return {"type": "script", "times": {"t": 1, "dates": t.steps(4)}, "code": code}


@pytest.mark.parametrize(
    ("product", "edge"),
    [
        ({**PUT, "expiry": 2}, None),
        ({**PUT, "expiry": 3}, "runs to 3, past the last quoted expiry, 2"),
        ({**PUT, "strike": 80}, None),
        ({**PUT, "strike": 70}, "at 70 is below the lowest strike quoted for 1, 80"),
        ({**PUT, "strike": 20}, None),
        ({**PUT, "strike": 140, "weights": [2]}, "at 70 is below"),
        ({**t.ASIAN, "strike": 130}, "at 130 is above the highest strike quoted for 1, 120"),
        ({**t.BARRIER, "barrier": 65, "monitoring": "continuous"}, "at 65 is below"),
        ({**PUT, "type": "american", "strike": 125}, "at 125 is above"),
        (NOTE, None),
        ({**NOTE, "knock_in": {"level": 0.6}}, "at 60 is below"),
        (t.LOOKBACK, None),
        (script("pay(max(90 - spot(0, t), 0), t)"), None),
        (script("pay(max(0.7 - spot(0, t) / 100, 0), t)"), "at 70 is below"),
        (script("pay(1 if max(spot(0, d) for d in dates) > 135 else 0, t)"), "at 135 is above"),
        (script("pay(max(sum(spot(0, d) for d in dates) / 4 - 125, 0), t)"), "at 125 is above"),
    ],
)
def test_a_trade_that_goes_beyond_the_quotes_is_told_the_asset_and_the_edge(product, edge):
    warnings = t.price(t.request(product, market(), {"std_error": 1})).warnings
    messages = [each.message for each in warnings if each.code == "beyond_quotes"]
    assert len(messages) == bool(edge)
    assert all(edge in each and "assets[0].volatility (ACME)" in each for each in messages)


def test_only_the_asset_whose_quotes_end_is_named():
    at = market()
    at["assets"].append({**at["assets"][0], "name": "BOLT", "spot": 90})
    note = {**NOTE, "initial": [100, 90]}
    (warning,) = (
        each for each in t.price(t.request(note, at, {"std_error": 1})).warnings if each.code == "beyond_quotes"
    )
    assert "(BOLT): a strike or barrier at 76.5 is below" in warning.message
