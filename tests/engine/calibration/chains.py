"""Chains priced by Black's formula, written out here, on a known smile."""

import math
from statistics import NormalDist

SPOT, RATE, YIELD = 100.0, 0.04, 0.015
MARKET = {"rate": RATE, "assets": [{"spot": SPOT}]}


def forward(years):
    return SPOT * math.exp((RATE - YIELD) * years)


def smile(years, strike):
    """Gatheral and Jacquier's SSVI, which is free of arbitrage."""
    total, rho = 0.04 * years, -0.6
    lean = math.log(strike / forward(years)) * 0.9 / math.sqrt(total * (1 + total))
    return math.sqrt(total / 2 * (1 + rho * lean + math.sqrt((lean + rho) ** 2 + 1 - rho**2)) / years)


def black(option, years, strike, volatility, mean=None):
    sign, mean, deviation = 1 if option == "call" else -1, mean or forward(years), volatility * math.sqrt(years)
    high, cdf = math.log(mean / strike) / deviation + deviation / 2, NormalDist().cdf
    return math.exp(-RATE * years) * sign * (mean * cdf(sign * high) - strike * cdf(sign * (high - deviation)))


def points(expiries=(0.25, 1, 2), strikes=11):
    """Within two deviations of the money."""
    return [
        (years, round(SPOT * math.exp(0.2 * math.sqrt(years) * (4 * step / (strikes - 1) - 2)), 2))
        for years in expiries
        for step in range(strikes)
    ]


def prices(*shape):
    return [
        {"expiry": years, "strike": strike, "option": side, "price": black(side, years, strike, smile(years, strike))}
        for years, strike in points(*shape)
        for side in ("call", "put")
    ]


def two_way(quote, half_spread, shift=0.0):
    mid, terms = quote["price"] + shift, {name: quote[name] for name in ("expiry", "strike", "option")}
    return terms | {"bid": max(mid - half_spread, 0), "ask": mid + half_spread}
