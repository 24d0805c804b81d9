"""A book's misses against formulas, in its own standard errors, over many seeds."""

import numpy as np
import pytest

from requote.engine import Pricer
from tests.engine.books.books import RATE, SIMULATED, book, option, position, price, value
from tests.marks import slow

ASIAN, DIGITAL = option("asian", "call", 100), option("digital", "call", 100)
TICK = 0.002
POSITIONS = [
    position("long", 30, "A", ASIAN, method=SIMULATED),
    position("short", -10, "A", ASIAN, method=SIMULATED),
    position("written otherwise, on the same anchor", 20, "A", {**ASIAN, "notional": 1}, method=SIMULATED),
    position("put", -20, "B", option("european", "put", 42), method=SIMULATED),
    position("digital", 300, "C", DIGITAL, method=SIMULATED),
    position("its twin", 300, "D", DIGITAL, method=SIMULATED),
]
# The five worst are tied, or nearly: three of them share draws, and two have their own.
SCENARIOS = [
    *({"spot": {"C": move}} for move in (-0.05, -0.05002, -0.04998)),
    *({"spot": {"D": move}} for move in (-0.05, -0.05001)),
    {"spot": 0.01, "volatility": 0.02, "rate": 0.005},
    {"spot": {"C": 0.0005}},
    *({"spot": {"B": move}} for move in (0.01, 0.02, -0.01)),
]


def misses(seed, warm, accuracy):
    pricer, fields = Pricer(), {"greeks": ["delta"], "accuracy": accuracy}
    if warm:
        pricer.book(book(*POSITIONS, seed=10_000 + seed, greeks=["delta"], accuracy={"paths": 16_384}))
    result = pricer.book(book(*POSITIONS, tick=TICK, seed=seed, scenarios=SCENARIOS, value_at_risk=[0.8], **fields))
    assert result.converged, result.warnings
    today = value(POSITIONS, TICK)
    gains = [value(POSITIONS, TICK, each) - today for each in SCENARIOS]
    up, down = (value(POSITIONS, TICK, {"spot": {"A": move}}) for move in (1e-5, -1e-5))
    figures = {
        "total": (result.total, today),
        "delta": (result.greeks.delta["A"], (up - down) / (2e-3 * (1 + TICK))),
        "gain": (result.scenarios[5].pnl, gains[5]),
        "gain on few paths": (result.scenarios[6].pnl, gains[6]),
        "value at risk": (result.value_at_risk[0].loss, -sorted(gains)[1]),
        "shortfall": (result.value_at_risk[0].expected_shortfall, -np.mean(sorted(gains)[:2])),
    }
    anchored = all(each.result.anchor for each in result.positions[:3])
    return {name: (found.value - exact) / found.std_error for name, (found, exact) in figures.items()}, anchored


def ratios(seeds, warm, accuracy):
    runs, anchored = zip(*(misses(seed, warm, accuracy) for seed in range(seeds)), strict=True)
    assert (np.mean(anchored) > 0.5) == warm
    return {name: float(np.sqrt(np.mean([run[name] ** 2 for run in runs]))) for name in runs[0]}


@pytest.mark.parametrize(
    ("seeds", "warm", "accuracy"),
    [(40, True, {"paths": 2048}), slow(300, True, {"std_error": 0.2}), slow(300, False, {"std_error": 0.1})],
)
def test_errors_are_true(seeds, warm, accuracy):
    """The ratio lies between 0.6 and 1.2, but for two of its own standard errors."""
    slack = 2 / np.sqrt(2 * seeds)
    found = ratios(seeds, warm, accuracy)
    assert all(0.6 * (1 - slack) < ratio < 1.2 * (1 + slack) for ratio in found.values()), found


@pytest.mark.parametrize(("volatility", "expiry", "strike"), [(0.6, 2, 300), (0.9, 5, 100)])
@pytest.mark.slow
def test_errors_of_gains_are_true_when_a_few_huge_payoffs_carry_them(volatility, expiry, strike):
    call, seeds = option("european", "call", strike, expiry), 100
    market = {"rate": RATE, "assets": [{"name": "A", "spot": 100, "volatility": volatility}]}
    fields = {"market": market, "scenarios": [{"spot": 0.3}, {"volatility": 0.1}], "accuracy": {"paths": 4096}}
    today = price(call, 100, volatility)
    expected = price(call, 130, volatility) - today, price(call, 100, volatility + 0.1) - today
    scores = []
    for seed in range(seeds):
        result = Pricer().book(book(position("call", 1, "A", call, method=SIMULATED), seed=seed, **fields))
        pairs = zip(result.scenarios, expected, strict=True)
        scores.append([(each.pnl.value - exact) / each.pnl.std_error for each, exact in pairs])
    assert (np.sqrt(np.square(scores).mean(0)) < 1 + 4 / np.sqrt(2 * seeds)).all()


def test_gain_that_every_path_shares_takes_no_noise_from_the_weights():
    sure = option("digital", "call", 1e-9)
    fields = {"scenarios": [{"rate": 0.01}], "accuracy": {"paths": 256}}
    result = Pricer().book(book(position("sure", 1, "A", sure, method=SIMULATED), **fields))
    assert result.scenarios[0].pnl.value == pytest.approx(np.exp(-RATE - 0.01) - np.exp(-RATE), rel=1e-9)
