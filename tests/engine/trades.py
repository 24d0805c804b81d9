"""Requests, and textbook prices written without the engine, for the engine's tests."""

import math

import numpy as np
from scipy.stats import norm, poisson

from requote.engine.jobs import parse, start
from requote.engine.numerics.rounds import drive

MERTON = {"type": "merton", "jump_intensity": 2, "jump_mean": -0.05, "jump_volatility": 0.12}
HESTON = {
    "type": "heston",
    "mean_reversion": 1.5,
    "long_run_variance": 0.05,
    "vol_of_vol": 0.4,
    "spot_correlation": -0.6,
}
REVERTING = {
    "type": "mean_reverting_volatility",
    "mean_reversion": 1.5,
    "long_run_volatility": 0.25,
    "vol_of_vol": 0.5,
    "spot_correlation": -0.4,
}
HULL_WHITE = {"type": "hull_white_volatility", "variance_drift": 0.1, "vol_of_vol": 0.7, "spot_correlation": 0.3}
MODELS = {model["type"]: model for model in ({"type": "black_scholes"}, MERTON, HESTON, REVERTING, HULL_WHITE)}


def steps(count, end=1):
    return {"start": 0, "end": end, "count": count}


EUROPEAN = {"type": "european", "option": "call", "strike": 100, "expiry": 1}
DIGITAL = {**EUROPEAN, "type": "digital"}
ASIAN = {"type": "asian", "option": "call", "strike": 100, "fixings": steps(6)}
GEOMETRIC = {**ASIAN, "average": "geometric"}
CLIQUET = {
    "type": "cliquet",
    "start": 0,
    "resets": steps(4),
    "local_floor": -0.05,
    "local_cap": 0.08,
    "global_floor": 0,
    "notional": 100,
}
BARRIER = {**EUROPEAN, "type": "barrier", "barrier": 90, "direction": "down", "knock": "out", "monitoring": steps(4)}
LOOKBACK = {**EUROPEAN, "type": "lookback", "strike": "floating", "monitoring": steps(4)}


def market(spot=100, volatility=0.2, rate=0.05, as_of=0, **asset):
    return {"as_of": as_of, "rate": rate, "assets": [{"spot": spot, "volatility": volatility, **asset}]}


def basket(spots=(100, 95, 105), volatilities=(0.2, 0.3, 0.25), correlation=0.3, rate=0.05, as_of=0):
    assets = [{"spot": spot, "volatility": volatility} for spot, volatility in zip(spots, volatilities, strict=True)]
    return {"as_of": as_of, "rate": rate, "assets": assets, "correlation": correlation}


def request(product, at=None, accuracy=None, model=None, history=None, wanted=None, **method):
    parts = {"accuracy": accuracy, "model": model, "history": history, "greeks": wanted}
    return {"product": product, "market": at or market(), "method": method, **{k: v for k, v in parts.items() if v}}


def finish(data, seed=1, anchors=()):
    parsed = parse("quote", data)
    return drive(start(parsed, seed, anchors), parsed.max_seconds)


def price(data, seed=1, anchors=()):
    return finish(data, seed, anchors).result


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def within(result, expected, errors=4, other_error=0.0):
    value = result.price if hasattr(result, "price") else result.value
    return abs(value - expected) <= errors * math.hypot(result.std_error, other_error) + 1e-9


def black(forward, strike, variance, sign=1, digital=False):
    """Black (1976), undiscounted."""
    low = (np.log(forward / strike) - variance / 2) / np.sqrt(variance)
    if digital:
        return norm.cdf(sign * low)
    return sign * (forward * norm.cdf(sign * (low + np.sqrt(variance))) - strike * norm.cdf(sign * low))


def black_scholes(spot=100, volatility=0.2, rate=0.05, years=1, strike=100, **kind):
    return math.exp(-rate * years) * black(spot * math.exp(rate * years), strike, volatility**2 * years, **kind)


def merton(spot=100, volatility=0.2, rate=0.05, years=1, strike=100, model=MERTON, **kind):
    """Merton (1976): Black-Scholes given the number of jumps."""
    jumps, mean = np.arange(80), model["jump_intensity"] * years
    log_growth = model["jump_mean"] + model["jump_volatility"] ** 2 / 2
    forwards = spot * np.exp(rate * years - mean * math.expm1(log_growth) + jumps * log_growth)
    variances = volatility**2 * years + jumps * model["jump_volatility"] ** 2
    return math.exp(-rate * years) * float(poisson.pmf(jumps, mean) @ black(forwards, strike, variances, **kind))


def geometric_asian(spot=100, volatility=0.2, rate=0.05, now=0, count=6, past=(), strike=100):
    """Kemna and Vorst (1990), for `count` equally spaced fixings in the year from 0."""
    times = (np.arange(1, count + 1) / count - now)[len(past) :]
    mean = (np.log(past).sum() + (math.log(spot) + (rate - volatility**2 / 2) * times).sum()) / count
    variance = volatility**2 * np.minimum.outer(times, times).sum() / count**2
    return math.exp(-rate * times[-1]) * black(math.exp(mean + variance / 2), strike, variance)
