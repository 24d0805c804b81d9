"""Small books, and their values by formulas written out here (Black and Scholes; Kemna and Vorst)."""

import math
from statistics import NormalDist

import numpy as np

N = NormalDist().cdf
RATE = 0.03
ASSETS = {"A": (100.0, 0.2), "B": (40.0, 0.35), "C": (100.0, 0.2), "D": (100.0, 0.2)}
SIMULATED = {"closed_form": False}


def market(tick=0.0, **changes):
    assets = [{"name": name, "spot": spot * (1 + tick), "volatility": vol} for name, (spot, vol) in ASSETS.items()]
    return {"rate": RATE, "correlation": 0.3, "assets": assets, **changes}


def option(kind, side, strike, expiry=1.0):
    if kind == "asian":
        fixings = {"start": 0, "end": expiry, "count": 4}
        return {"type": kind, "option": side, "strike": strike, "average": "geometric", "fixings": fixings}
    return {"type": kind, "option": side, "strike": strike, "expiry": expiry}


def position(id, quantity, assets, product, **more):
    return {"id": id, "quantity": quantity, "assets": list(assets), "product": product, **more}


def book(*positions, tick=0.0, seed=1, **fields):
    return {"market": market(tick), "positions": list(positions), "method": {"seed": seed}, **fields}


def price(product, spot, vol, rate=RATE, now=0.0):
    times = np.array([product["expiry"]]) if "expiry" in product else np.arange(1, 5) / 4 * product["fixings"]["end"]
    times, sign, strike = times - now, 1 if product["option"] == "call" else -1, product["strike"]
    deviation = vol * math.sqrt(np.minimum.outer(times, times).mean())
    forward = spot * math.exp((rate - vol**2 / 2) * times.mean() + deviation**2 / 2)
    d2 = math.log(forward / strike) / deviation - deviation / 2
    value = sign * (forward * N(sign * (d2 + deviation)) - strike * N(sign * d2))
    return math.exp(-rate * times[-1]) * (N(sign * d2) if product["type"] == "digital" else value)


def value(positions, tick=0.0, scenario=None):
    def move(field, name):
        given = (scenario or {}).get(field, 0.0)
        return given.get(name, 0.0) if isinstance(given, dict) else given

    total = 0.0
    for each in positions:
        (name,) = each["assets"]
        spot, vol = ASSETS[name]
        moved = spot * (1 + tick) * (1 + move("spot", name)), vol + move("volatility", name), RATE + move("rate", name)
        total += each["quantity"] * price(each["product"], *moved, move("as_of", name))
    return total


def near(estimate, expected, error=0.0, rounding=1e-9):
    """Within four standard errors."""
    return abs(estimate.value - expected) <= 4 * math.hypot(estimate.std_error, error) + rounding
