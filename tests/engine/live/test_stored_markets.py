"""What a tick makes of a stored market, and what a request that names one becomes."""

import pytest

from requote import InvalidRequest, Pricer
from requote.engine.live.references import written_out
from requote.engine.live.stored import StoredMarket
from requote.engine.live.ticks import opened, ticked
from tests.engine import trades as t

SURFACE = {"quotes": [{"expiry": 1, "strike": strike, "volatility": 20 / strike} for strike in (80, 100, 125)]}
CURVE = [{"time": 0.5, "value": 0.01}, {"time": 2, "value": 0.02}]
FALLING = [{"time": 1, "value": 0.4}, {"time": 2, "value": 0.1}]
MARKET = {
    "as_of": 0.3,
    "rate": 0.03,
    "correlation": [[1, 0.2, 0.5], [0.2, 1, 0.1], [0.5, 0.1, 1]],
    "assets": [
        {"name": "A", "spot": "100", "volatility": SURFACE, "dividends": [{"time": 0.9, "amount": 30}]},
        {"name": "B", "spot": 40, "volatility": 0.3, "dividend_yield": CURVE},
        {"name": "C", "spot": 7, "volatility": 0.2},
    ],
}
HISTORY = {"fixings": [{"time": 0.25, "spots": {"B": 41, "C": 8}}, {"time": 0.1, "spots": {"B": 39}}]}


def stored(*ticks):
    market = StoredMarket(opened("desk", 1, {"market": MARKET, "history": HISTORY}), dict.fromkeys)
    for tick in ticks:
        market = StoredMarket(ticked(market, tick), dict.fromkeys)
    return market


def test_market_may_stand_bare_beside_its_history():
    assert opened("desk", 1, MARKET | {"history": HISTORY}) == stored().outline
    with pytest.raises(InvalidRequest, match=r"^rate: "):
        opened("desk", 1, MARKET | {"rate": 3})


def test_surface_keeps_the_spot_and_the_time_at_which_it_was_sent():
    def marked(*ticks):
        surface = stored(*ticks).whole("A")["assets"][0]["volatility"]
        return surface["spot"], surface["as_of"]

    assert marked({"as_of": 0.31, "assets": {"A": {"spot": 103}}}) == (100, 0.3)
    assert marked({"as_of": 0.31, "assets": {"A": {"spot": 103, "volatility": SURFACE}}}) == (103, 0.31)
    assert marked({"as_of": 0.31, "assets": {"A": {"volatility": SURFACE | {"spot": 99}}}}) == (99, 0.31)


def test_fields_are_replaced_and_fixings_are_added():
    fixings = [{"time": 0.25, "spots": {"A": 98, "B": 41}}]
    market = stored({"rate": CURVE, "correlation": 0.4, "assets": {"B": {"dividend_yield": 0}}}, {"fixings": fixings})
    assert market.version == 3
    assert market.on([2, 1]) == {
        "as_of": 0.3,
        "rate": CURVE,
        "correlation": 0.4,
        "assets": [MARKET["assets"][2], MARKET["assets"][1] | {"dividend_yield": 0}],
    }
    assert market.fixings() == [HISTORY["fixings"][1], {"time": 0.25, "spots": {"A": 98, "B": 41, "C": 8}}]


@pytest.mark.parametrize(
    ("tick", "field", "cause"),
    [
        ({"assets": {"Z": {"spot": 1}}}, "assets.Z", "no asset named 'Z'"),
        ({"assets": {"C": {"volatility": 20}}}, "assets.C.volatility", "send 0.2"),
        ({"assets": {"C": {"price": 20}}}, "assets.C.price", "no such field"),
        ({"assets": {"A": {"spot": 25}}}, "assets.A.dividends", "worth more than the spot"),
        ({"assets": {"C": {"volatility": FALLING}}}, "assets.C.volatility", "arbitrage"),
        ({"as_of": 1.5}, "assets.A.volatility", "is not after as_of"),
        ({"as_of": 0.28}, "assets.A.volatility.as_of", "after the market's"),
        ({"as_of": "2027-01-04"}, "assets.A.volatility.quotes[0].expiry", "dates or numbers"),
        ({"rate": [{"time": 0.1, "value": 0.01}]}, "rate", "before as_of"),
        ({"correlation": -0.9}, "correlation", "not positive semi-definite"),
        ({"fixings": [{"time": 0.25, "spots": {"B": 42}}]}, "fixings[0].spots", "differ"),
        ({"fixings": [{"time": 0.5, "spots": {"B": 42}}]}, "fixings[0].time", "after as_of"),
    ],
)
def test_bad_tick_is_refused_by_its_own_field(tick, field, cause):
    with pytest.raises(InvalidRequest, match=cause) as error:
        stored(tick)
    assert error.value.errors[0].field == field


def test_quote_takes_its_assets_and_the_fixings_that_it_observes():
    asian = {**t.ASIAN, "strike": 20, "fixings": t.steps(4)}
    request = {"product": asian, "market": {"stored": "desk", "assets": ["C", "B"]}, "method": {"seed": 1}}
    data, version = written_out("quote", request, lambda _: stored())
    market = MARKET | {"assets": MARKET["assets"][:0:-1], "correlation": 0.1}
    plain = Pricer().quote(request | {"market": market, "history": {"fixings": [{"time": 0.25, "spots": [8, 41]}]}})
    data["market"] = data["market"].model_dump(exclude_unset=True)
    assert (Pricer().quote(data).price, version, plain.warnings) == (plain.price, 1, [])


def test_pricer_says_that_it_has_no_stored_markets():
    with pytest.raises(InvalidRequest, match=r"market\.stored: Only a service"):
        Pricer().quote({"product": t.EUROPEAN, "market": {"stored": "desk"}})
