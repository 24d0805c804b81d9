"""Seeded random requests that mix the API's conventions. Times lie on a lattice, so events often coincide."""

import numpy as np

from tests.engine.references.plain import level_of, observations

KINDS = ("european", "digital", "asian", "cliquet", "barrier", "lookback")


class Dice:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def chance(self, probability):
        return self.random.random() < probability

    def one_of(self, *choices):
        return choices[self.random.integers(len(choices))]

    def between(self, low, high, size=None):
        return np.round(self.random.uniform(low, high, size), 3).tolist()

    def times(self, first, last, most):
        """From 1 to `most` multiples of 1/8, from `first` to `last` eighths."""
        count = min(self.random.integers(1, most + 1), last - first + 1)
        return (np.sort(self.random.choice(np.arange(first, last + 1), count, replace=False)) / 8).tolist()


def _rates(dice, low, high):
    if dice.chance(0.6):
        return dice.between(low, high)
    return [{"time": time, "value": dice.between(low, high)} for time in [*dice.times(9, 20, 2), 3.0]]


def _asset(dice, now):
    volatility = dice.between(0.1, 0.5)
    if dice.chance(0.35):
        times = np.array([*dice.times(9, 20, 2), 3.0])
        totals = np.cumsum(np.diff(times, prepend=now) * np.square(dice.between(0.1, 0.5, times.size)))
        values = np.sqrt(totals / (times - now))
        volatility = [
            {"time": time, "value": value} for time, value in zip(times.tolist(), values.tolist(), strict=True)
        ]
    asset = {"spot": dice.between(80, 120), "volatility": volatility, "dividend_yield": _rates(dice, 0, 0.08)}
    if dice.chance(0.35):
        asset["dividends"] = [{"time": time, "amount": dice.between(0.5, 5)} for time in dice.times(7, 20, 3)]
    return asset


def _market(dice, assets):
    now = dice.one_of(1.0, 1.03)
    loadings = np.array(dice.between(-0.95, 0.95, assets))
    matrix = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    return {
        "as_of": now,
        "rate": _rates(dice, -0.02, 0.1),
        "assets": [_asset(dice, now) for _ in range(assets)],
        "correlation": dice.one_of(0, dice.between(-0.4, 0.9), matrix.tolist()),
    }


def _terms(dice, kind, level, continuous):
    schedule = dice.times(dice.one_of(5, 8, 10), 18, 7)
    expiry = max(schedule[-1] + dice.one_of(0, 0, 0.25), 1.25)
    if kind == "cliquet":
        bounds = {"local_floor": -0.06, "local_cap": 0.08, "global_floor": -0.04, "global_cap": 0.15}
        resets = sorted({*schedule, expiry})
        return {"start": resets[0] - 0.125, "resets": resets} | {k: v for k, v in bounds.items() if dice.chance(0.7)}
    terms = {"option": dice.one_of("call", "put"), "strike": level + dice.between(-12, 12), "expiry": expiry}
    if kind in ("asian", "lookback") and dice.chance(0.4):
        terms["strike"] = "floating"
    if kind == "asian":
        return {**terms, "fixings": schedule, "average": dice.one_of("arithmetic", "geometric")}
    if kind in ("barrier", "lookback"):
        terms["monitoring"] = "continuous" if continuous else schedule
    if kind == "barrier":
        direction = dice.one_of("up", "down")
        barrier = level + (1 if direction == "up" else -1) * dice.between(-2, 22)
        terms |= {"barrier": barrier, "direction": direction, "knock": dice.one_of("in", "out")}
        terms["rebate"] = dice.one_of(0, 3)
    return terms


def random_trade(kind, seed):
    dice = Dice([KINDS.index(kind), seed])
    continuous = kind in ("barrier", "lookback") and dice.chance(0.4)
    assets = 1 if continuous else dice.one_of(1, 1, 2, 3)
    market = _market(dice, assets)
    product = {"type": kind, "underlying": dice.one_of("basket", "basket", "best_of", "worst_of")}
    product["notional"] = dice.one_of(1, 250)
    if dice.chance(0.5):
        product["weights"] = dice.between(0.7, 1.3, assets)
    spots, now = np.array([asset["spot"] for asset in market["assets"]]), market["as_of"]
    level = float(level_of(product, spots))
    product |= _terms(dice, kind, level, continuous)
    if assets > 1 and "weights" in product and product["underlying"] == "basket" and kind in KINDS[:2]:
        product["weights"][0] *= -1
        product["strike"] = float(level_of(product, spots))
    past = [time for time in observations(product) if time < now or (time == now and dice.chance(0.5))]
    history = {"fixings": [{"time": time, "spots": (spots * dice.between(0.9, 1.1, assets)).tolist()} for time in past]}
    if "monitoring" in product and (past or continuous) and dice.chance(0.5):
        history = {"minimum": level * dice.between(0.85, 1), "maximum": level * dice.between(1, 1.15)}
    request = {"product": product, "market": market, "history": history}
    if not continuous and dice.chance(0.35):
        size = dice.one_of(None, assets)
        request["model"] = {
            "type": "merton",
            "jump_intensity": dice.between(0.1, 5, size),
            "jump_mean": dice.between(-0.2, 0.1, size),
            "jump_volatility": dice.between(0, 0.2, size),
        }
    return request
