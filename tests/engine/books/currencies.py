"""A market in three currencies, and Black's formula for a quanto (Reiner, 1992), written out here."""

import copy
import math

from tests.engine.trades import black

MARKET = {
    "as_of": 0.0,
    "currency": "EUR",
    "rate": 0.02,
    "correlation": 0.5,
    "currencies": {
        "USD": {"spot": 0.9, "rate": 0.045, "volatility": 0.1},
        "JPY": {"spot": 0.006, "rate": 0.003, "volatility": 0.13},
    },
    "assets": [
        {"name": "US", "spot": 100, "volatility": 0.2, "dividend_yield": 0.01, "currency": "USD"},
        {"name": "EU", "spot": 50, "volatility": 0.3, "dividend_yield": 0.03},
    ],
}
MARKET["assets"][0]["fx_correlation"] = {"USD": -0.4, "JPY": 0.3}
MARKET["assets"][1]["fx_correlation"] = {"USD": -0.2}


def changed(market, *path, by):
    market = inner = copy.deepcopy(market)
    for name in path[:-1]:
        inner = inner[name]
    inner[path[-1]] += by
    return market


def terms_of(market, code):
    return market["currencies"].get(code, {"spot": 1.0, "rate": market["rate"], "volatility": 0.0})


def unit_price(market, position):
    """In its own currency. The exchange rate that matters is the asset's currency's spot over that of the product's."""
    product = position["product"]
    paid_in, years = product.get("currency", "EUR"), product.get("expiry", product.get("payment", 0)) - market["as_of"]
    discount = math.exp(-terms_of(market, paid_in)["rate"] * years)
    if product["type"] == "cash":
        return discount if "payment" in product else 1.0
    (asset,) = (each for each in market["assets"] if each["name"] in position["assets"])
    if product["type"] == "share":
        return asset["spot"]
    own, volatility = asset.get("currency", "EUR"), asset["volatility"]
    with_own, with_paid = (
        asset["fx_correlation"].get(code, 0.0) * terms_of(market, code)["volatility"] for code in (own, paid_in)
    )
    drift = terms_of(market, own)["rate"] - asset["dividend_yield"] - volatility * (with_own - with_paid)
    forward = asset["spot"] * math.exp(drift * years)
    if product["type"] in ("future", "forward"):
        return (forward - product["strike"]) * (discount if product["type"] == "forward" else 1.0)
    sign, digital = 1 if product["option"] == "call" else -1, product["type"] == "digital"
    return discount * float(black(forward, product["strike"], volatility**2 * years, sign, digital))


def total(market, positions):
    spots = (terms_of(market, each["product"].get("currency", "EUR"))["spot"] for each in positions)
    return sum(each["quantity"] * fx * unit_price(market, each) for each, fx in zip(positions, spots, strict=True))


def held(label, quantity, asset, kind, currency=None, **terms):
    product = {"type": kind, **terms} | ({"currency": currency} if currency else {})
    return {"id": label, "quantity": quantity, "assets": [asset] if asset else [], "product": product}


CALL = {"option": "call", "expiry": 1}
POSITIONS = [
    held("quanto", 3, "US", "european", strike=100, **CALL),
    held("listed", -2, "US", "european", "USD", strike=105, **CALL),
    held("cross", 400, "US", "european", "JPY", strike=95, **CALL),
    held("reverse", 5, "EU", "european", "USD", strike=50, **CALL),
    held("shares", -1, "US", "share", "USD"),
    held("future", 2, "US", "future", "USD", strike=101, expiry=0.5),
    held("quanto future", 50, "US", "future", "JPY", strike=101, expiry=0.5),
    held("forward", -4, "EU", "forward", strike=48, expiry=2),
    held("loan", -30, None, "cash", "USD", payment=0.5),
    held("balance", 900, None, "cash", "JPY"),
]
