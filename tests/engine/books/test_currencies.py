"""Books in several currencies, with their hedges, against Black's formula for quantos."""

import copy

import numpy as np
import pytest

from requote import InvalidRequest, Pricer
from requote.engine.jobs.live_pricer import LivePricer
from requote.engine.market import surface
from tests.engine import trades as t
from tests.engine.books.books import SIMULATED, near
from tests.engine.books.currencies import MARKET, POSITIONS, changed, held, total, unit_price
from tests.service.markets import rough_asset

EVERY_GREEK = [
    *("delta", "gamma", "vega", "rho", "theta", "dividend", "vanna", "volga", "vega_by_expiry"),
    *("cross_gamma", "correlation", "rho_by_pillar", "fx_delta"),
]


def slope(*path, by=1e-5):
    return (total(changed(MARKET, *path, by=by), POSITIONS) - total(changed(MARKET, *path, by=-by), POSITIONS)) / (
        2 * by
    )


def test_prices_are_in_their_own_currencies_and_the_total_in_the_markets():
    result = Pricer().book({"market": MARKET, "positions": POSITIONS})
    for position, found in zip(POSITIONS, result.positions, strict=True):
        assert found.result.price == pytest.approx(unit_price(MARKET, position), rel=1e-9), position["id"]
        assert (found.result.paths, found.result.currency) == (0, position["product"].get("currency", "EUR"))
    assert (result.total.value, result.currency) == (pytest.approx(total(MARKET, POSITIONS)), "EUR")
    assert sum(row["value"] for row in result.rows()) == pytest.approx(result.total.value)


@pytest.mark.parametrize("method", [{}, SIMULATED])
def test_greeks_are_the_totals_derivatives_and_rho_is_by_the_markets_rate_alone(method):
    greeks = (
        Pricer()
        .book({"market": MARKET, "positions": POSITIONS, "greeks": EVERY_GREEK, "method": method | {"seed": 1}})
        .greeks
    )
    expected = [
        (greeks.rho, slope("rate")),
        (greeks.rho_by_pillar[0], slope("rate")),
        (greeks.theta, slope("as_of")),
        (greeks.delta["US"], slope("assets", 0, "spot")),
        (greeks.vega["US"], slope("assets", 0, "volatility")),
        (greeks.dividend["EU"], slope("assets", 1, "dividend_yield")),
        *((greeks.fx_delta[code], slope("currencies", code, "spot")) for code in ("USD", "JPY")),
    ]
    for found, exact in expected:
        assert near(found, exact, rounding=1e-4 * abs(exact)) and found.std_error < 0.02 * abs(exact)


@pytest.mark.parametrize("model", [None, t.HESTON, t.MERTON], ids=["a surface", "heston", "merton"])
def test_hedges_take_no_paths_and_no_fit_whatever_the_model(model, monkeypatch):
    monkeypatch.setattr(surface, "fit_slices", None)
    asset = rough_asset("A", 100, seed=34) if model is None else {"name": "A", "spot": 100, "volatility": 0.2}
    asset |= {"dividend_yield": 0.01, "dividends": [{"time": 0.5, "amount": 2, "fraction": 0.01}]}
    positions = [held("share", 1, "A", "share"), held("forward", 1, "A", "forward", strike=90, expiry=1)]
    request = {"market": {"rate": 0.03, "assets": [asset]}, "positions": positions, "model": model}
    share, forward = (each.result for each in Pricer().book(request | {"greeks": ["delta", "vega"]}).positions)
    at_expiry = (0.99 * 100 * np.exp(0.01) - 2) * np.exp(0.01)
    assert (share.price, share.greeks.delta[0].value, share.greeks.vega[0].value) == (100, 1, 0)
    assert (forward.price, forward.paths, forward.warnings) == (pytest.approx((at_expiry - 90) * np.exp(-0.03)), 0, [])


def test_share_that_would_be_a_quanto_by_default_is_warned_of():
    (found,) = Pricer().book({"market": MARKET, "positions": [held(0, 1, "US", "share")]}).positions
    assert [each.code for each in found.result.warnings] == ["quanto"]


@pytest.mark.parametrize(
    ("path", "value", "field", "words"),
    [
        (("assets", 1, "currency"), "GBP", "market.assets[1].currency", "it has EUR, USD, JPY"),
        (("assets", 1, "fx_correlation"), {"EUR": 0.1}, "market.assets[1].fx_correlation.EUR", "market's own"),
        (
            ("assets", 0, "quanto"),
            {"rate": 0, "fx_volatility": 0.1, "correlation": 0},
            "market.assets[0].quanto",
            "Leave out one",
        ),
        (("currencies", "JPY", "volatility"), None, "market.currencies.JPY.volatility", "required"),
        (("currencies", "EUR"), {"rate": 0.01}, "market.currencies.EUR", "market.rate"),
        (("currency",), "US dollar", "market.currency", "no currency's code"),
    ],
)
def test_bad_currencies_refuse_the_book_by_their_field(path, value, field, words):
    market = inner = copy.deepcopy(MARKET)
    for name in path[:-1]:
        inner = inner[name]
    inner[path[-1]] = value
    with pytest.raises(InvalidRequest, match=words) as refusal:
        Pricer().book({"market": market, "positions": POSITIONS})
    assert refusal.value.errors[0].field == field


def test_position_in_a_currency_that_is_unknown_or_has_no_spot_fails_alone():
    market = copy.deepcopy(MARKET)
    del market["currencies"]["JPY"]["spot"]
    positions = [POSITIONS[0], POSITIONS[-1], held(2, 1, None, "cash", "CHF"), held(3, 1, None, "share")]
    result = Pricer().book({"market": market, "positions": positions})
    fields = [each.error and each.error.errors[0].field for each in result.positions]
    assert (fields, result.total) == ([None, "market.currencies.JPY.spot", "product.currency", "assets"], None)


def test_live_book_follows_each_currencys_spot_rate_and_volatility():
    simulated = [each | {"id": f"simulated {each['id']}", "method": SIMULATED} for each in POSITIONS[:4]]
    positions = POSITIONS + simulated
    pricer = LivePricer(MARKET, {"positions": positions, "greeks": ["fx_delta", "rho"], "method": {"seed": 1}})
    pricer.value()
    market = changed(MARKET, "currencies", "USD", "spot", by=0.02)
    market = changed(changed(market, "currencies", "USD", "rate", by=0.002), "currencies", "JPY", "volatility", by=0.02)
    pricer.tick({"currencies": market["currencies"]})
    found = pricer.value()
    for position, each in zip(positions, found.positions, strict=True):
        expected, before = unit_price(market, position), unit_price(MARKET, position)
        assert t.within(each.result, expected) and not each.result.paths, position["id"]
        assert each.result.std_error <= max(abs(expected - before) / 3, 0.01)
    in_dollars = total(market, [each for each in positions if each["product"].get("currency") == "USD"]) / 0.92
    assert near(found.total, total(market, positions)) and near(found.greeks.fx_delta["USD"], in_dollars)
    with pytest.raises(InvalidRequest, match="no such other currency"):
        pricer.tick({"currencies": {"CHF": {"spot": 1}}})
