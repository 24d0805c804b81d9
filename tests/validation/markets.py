"""Random markets and models, as untidy as real ones. Times are whole days of a 365-day year."""

import numpy as np

from tests.validation.references.surfaces import forwards
from tests.validation.references.trade import Market

YEAR = 365
TENORS = (1, 7, 30, 91, 182, 365, 730, 1825)
"""A curve's usual pillars, in days."""


class Dice:
    """Seeded draws, as plain numbers of a few digits."""

    def __init__(self, *seed):
        self._generator = np.random.default_rng(seed)

    def pick(self, *choices):
        return choices[self._generator.integers(len(choices))]

    def chance(self, probability):
        return self._generator.random() < probability

    def between(self, low, high):
        return round(self._generator.uniform(low, high), 4)

    def day(self, first, last):
        return int(self._generator.integers(first, max(first, last) + 1))


def _curve(today, days, values):
    return [{"time": (today + day) / YEAR, "value": round(float(v), 6)} for day, v in zip(days, values, strict=True)]


def random_rate(dice, today, life):
    kind, level = dice.pick("flat", "sloped", "sloped", "turning"), dice.between(-0.01, 0.08)
    if kind == "flat":
        return level
    if kind == "sloped":
        short = level + dice.between(-0.02, 0.02)
        values = [level + (short - level) * np.exp(-day / YEAR) + dice.between(-0.001, 0.001) for day in TENORS]
        return _curve(today, TENORS, values)
    turn = dice.day(1, life - 1)
    values = dice.between(-0.0075, -0.001), dice.between(0.01, 0.04)
    return _curve(today, (turn, 2 * turn + life // 2), values[:: dice.pick(1, -1)])


def _volatility(dice, today, level):
    if dice.chance(0.4):
        return level
    # Forward volatilities, so that the total variance grows. Most such curves are inverted.
    days, excess, fading = np.array(TENORS), dice.between(-0.3, 0.9), dice.pick(5, 30, 120)
    forward = level * (1 + excess * np.exp(-days / fading)) * [dice.between(0.9, 1.1) for _ in days]
    implied = np.sqrt(np.cumsum(forward**2 * np.diff(days, prepend=0)) / days)
    first = dice.pick(0, 0, 1)
    return _curve(today, TENORS[first:], implied[first:])


def _yield(dice, today, life):
    kind = dice.pick("none", "flat", "flat", "step")
    if kind != "step":
        return 0.0 if kind == "none" else dice.between(0, 0.07)
    # One dividend, entered as a week of high yield.
    start, paid = dice.day(1, life - 1), dice.between(0.005, 0.025)
    days = np.array([start, start + 7, start + 7 + life])
    paid = min(paid, 0.99 * days[1] / YEAR)  # a yield of 100% is refused
    return _curve(today, days.tolist(), 0.002 + np.array([0, paid, paid]) * YEAR / days)


def _dividends(dice, today, life, spot):
    first = dice.pick(1, dice.day(1, min(life, 91)), dice.day(1, min(life, 91)))
    amount = round(spot * dice.between(0.003, 0.02), 4)
    return [{"time": (today + day) / YEAR, "amount": amount} for day in range(first, life + 1, dice.pick(91, 182))]


def random_market(dice, today, life, assets, volatility_curves, cash_dividends):
    """The market, and each asset's typical volatility. `cash_dividends` is the chance that an asset pays any."""
    spot = dice.pick(100, 100, 1.0842, 37.5, 412, 5230)
    levels = [dice.pick(dice.between(0.06, 0.15), dice.between(0.15, 0.35), dice.between(0.2, 0.7))]
    if assets == 2:
        levels = dice.pick([*levels, dice.between(0.15, 0.4)], [dice.between(0.4, 0.8), dice.between(0.03, 0.1)])
    if not volatility_curves:
        levels = [dice.between(0.1, 0.4)]
    market = {"as_of": today / YEAR, "rate": random_rate(dice, today, life), "assets": []}
    for level in levels:
        asset = {"spot": spot, "volatility": _volatility(dice, today, level) if volatility_curves else level}
        if dice.chance(cash_dividends):
            asset["dividends"] = _dividends(dice, today, life, spot)
        else:
            asset["dividend_yield"] = _yield(dice, today, life)
        market["assets"].append(asset)
        spot = round(spot * np.exp(dice.between(-0.5, 0.5) * max(levels) * np.sqrt(life / YEAR)).item(), 4)
    if assets == 2:
        market["correlation"] = dice.pick(-0.9, 0.9, dice.between(-0.7, 0.8), dice.between(0, 0.8))
    return market, levels


def random_model(dice, kind):
    if kind in ("black_scholes", "local_volatility"):
        return {"type": kind}
    if kind == "merton":
        rare = dice.chance(0.6)
        return {
            "type": kind,
            "jump_intensity": dice.between(0.05, 0.7) if rare else dice.between(1, 6),
            "jump_mean": dice.between(-0.25, 0.05) if rare else dice.between(-0.06, 0.02),
            "jump_volatility": dice.between(0.08, 0.25) if rare else dice.between(0.03, 0.1),
        }
    model = {"type": kind, "spot_correlation": dice.pick(0.0, dice.between(-0.9, -0.5), dice.between(-0.8, -0.1))}
    if kind == "hull_white_volatility":
        return {**model, "variance_drift": dice.between(-0.3, 0.3), "vol_of_vol": dice.between(0.3, 1.3)}
    model |= {"mean_reversion": dice.between(0.7, 5), "vol_of_vol": dice.between(0.25, 1.1)}
    if kind == "stochastic_local_volatility":
        variances = {"initial_variance": dice.between(0.02, 0.09), "long_run_variance": dice.between(0.03, 0.09)}
        return {**model, **variances, "mixing": dice.pick(1, 1, dice.between(0.3, 0.9))}
    if kind == "heston":  # Feller's condition fails in about two of three
        return {**model, "long_run_variance": dice.between(0.02, 0.09)}
    return {**model, "long_run_volatility": dice.between(0.15, 0.3)}


def add_smile(dice, market, expiry):
    """Give the one asset a surface through `expiry`: at each pillar, a parabola in deviations from the forward."""
    asset, now = market["assets"][0], market["as_of"]
    level, excess, skew = asset["volatility"], dice.between(-0.2, 0.3), dice.pick(-0.22, dice.between(-0.2, 0.15))
    bend, quotes = dice.between(0.016, 0.025), []
    for days in TENORS[dice.pick(1, 2, 3) :]:
        time = (round(now * YEAR) + days) / YEAR
        volatility, (forward, _) = level * (1 + excess * np.exp(-days / 200)), forwards(Market(market, now), time)
        for deviations in np.linspace(-11, 9, 21):
            strike = forward * np.exp(deviations * volatility * np.sqrt(days / YEAR))
            smile = np.sqrt(1 + skew * deviations + bend * deviations**2)
            quotes.append({"expiry": time, "strike": float(strike), "volatility": float(volatility * smile)})
        if time >= expiry:
            break
    asset["volatility"] = {"quotes": quotes, "sticky": dice.pick("strike", "strike", "moneyness")}
