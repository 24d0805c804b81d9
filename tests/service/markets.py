"""Made-up markets as large and as rough as those fitted to an index's chain."""

import math
import random


def rough_asset(name, spot=4300, expiries=40, strikes=11, seed=0):
    """By default 440 quotes and a curve of 40 yields. Some strikes are whole numbers, as JavaScript would send them."""
    rng, quotes = random.Random(f"{name} {seed}"), []
    times = [round(3 * (index / expiries) ** 2, 6) for index in range(1, expiries + 1)]
    for time in times:
        for index in range(strikes):
            deviations = 4 * index / (strikes - 1) - 2.5
            strike = spot * math.exp(0.18 * math.sqrt(time) * deviations)
            volatility = 0.18 - 0.02 * deviations + 0.004 * deviations**2 + rng.gauss(0, 2e-4)
            quotes.append(
                {"expiry": time, "strike": round(strike, index % 2 * 2 or None), "volatility": round(volatility, 7)}
            )
    yields = [{"time": time, "value": round(rng.gauss(0.015, 0.001), 7)} for time in times]
    return {"name": name, "spot": spot, "dividend_yield": yields, "volatility": {"quotes": quotes, "spot": spot}}
