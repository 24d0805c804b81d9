"""A book of calls alone, so that Black and Scholes's formula gives every figure."""

import math
from statistics import NormalDist

from tests.clients.trades import EUROPEAN

NAME = "<img src=x>"
MOVES = [-0.08, -0.03, -0.01, 0.02, 0.021]
BOOK = {
    "market": {"rate": 0.05, "assets": [{"name": name, "spot": 100, "volatility": 0.2} for name in (NAME, "B")]},
    "positions": [
        {"id": NAME, "quantity": 30, "assets": [NAME], "product": EUROPEAN["product"]},
        {"id": 2, "quantity": -10, "assets": ["B"], "product": EUROPEAN["product"]},
    ],
    "greeks": ["delta"],
    "scenarios": [{"name": f"{NAME}{move}", "spot": move} for move in MOVES],
    "value_at_risk": [0.6],
}


def call(spot):
    d1 = (math.log(spot / 100) + 0.07) / 0.2
    return spot * NormalDist().cdf(d1) - 100 * math.exp(-0.05) * NormalDist().cdf(d1 - 0.2)


def comes_to(desk, selector, value):
    """Wait for the last number in the first such element."""
    found = f"all({selector!r})[0]?.textContent.split(' ').at(-1).replace('−', '-').replace(',', '')"
    desk.wait(f"Math.abs({found} - {value}) < 1e-3")
