"""A Bermudan on two lognormal assets, by quadrature on a grid of two independent Brownian motions."""

import numpy as np

_NODES, _REACH = 241, 6.0


def on_two_assets(request):
    """Its dates must be evenly spaced from today, and its curves flat."""
    product, market = request["product"], request["market"]
    count, end, rate, rho = *map(product["exercise"].get, ("count", "end")), market["rate"], market["correlation"]
    nodes = np.linspace(-_REACH, _REACH, _NODES) * end**0.5
    chances = np.exp(-((nodes[:, None] - nodes) ** 2) / (2 * end / count))
    chances /= chances.sum(1, keepdims=True)
    # The grid is turned, so that no kink of a payoff runs along its lines.
    angles = 0.3, 0.3 + np.arccos(rho)
    motions = [np.cos(angle) * nodes[:, None] + np.sin(angle) * nodes for angle in angles]
    combine = {"best_of": np.maximum, "worst_of": np.minimum}.get(product.get("underlying"), np.add)
    weights = product.get("weights", [0.5, 0.5] if combine is np.add else [1, 1])
    values = np.zeros((_NODES, _NODES))
    for time in end * np.arange(count, 0, -1) / count:
        spots = []
        for each, weight, motion in zip(market["assets"], weights, motions, strict=True):
            drift = rate - each["dividend_yield"] - each["volatility"] ** 2 / 2
            spots.append(weight * each["spot"] * np.exp(drift * time + each["volatility"] * motion))
        payoff = (1 if product["option"] == "call" else -1) * (combine(*spots) - product["strike"])
        values = np.exp(-rate * end / count) * chances @ np.maximum(values, payoff) @ chances.T
    return float(values[_NODES // 2, _NODES // 2])
