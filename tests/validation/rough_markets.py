"""Made-up markets whose surfaces are as rough as those fitted to real chains. Today is day 0."""

from functools import lru_cache

import numpy as np

from tests.validation.markets import YEAR, Dice, random_rate
from tests.validation.references.surfaces import displaced, forwards
from tests.validation.references.trade import Market

NAMES = "ABC"
LAST_DAY, LISTED = 1460, 60
STRIKES = 27


def _listed_days(dice):
    """Days from the marking to each expiry: most are in the first months, as on an index."""
    days = {LAST_DAY}
    while len(days) < LISTED:
        days.add(round(LAST_DAY ** dice.between(0, 1)))
    return sorted(days)


def _slices(dice, days, single_stock):
    """(expiry, [variance at the money, left wing's slope, right wing's]), each of which grows by uneven steps."""
    level, excess = dice.between(0.2, 0.4) if single_stock else dice.between(0.12, 0.22), dice.between(-0.3, 0.6)
    gaps = np.diff(days, prepend=0)
    jumps = [np.exp(dice.between(-0.9, 0.9) if gap < 30 else dice.between(-0.4, 0.4)) for gap in gaps]
    gains = (level * (1 + excess * np.exp(-np.array(days) / 60))) ** 2 * gaps / YEAR * jumps
    for _ in range(dice.pick(1, 2) if single_stock else dice.pick(0, 1)):  # A day of earnings, or an election.
        gains[dice.day(3, 3 * len(days) // 4)] += (level * dice.between(0.1, 0.25)) ** 2
    growth = np.diff(np.sqrt(gains.cumsum()), prepend=0)
    left, right = dice.between(0.5, 0.8) if single_stock else dice.between(0.7, 1), dice.between(0.08, 0.2)
    wings = [slope * np.cumsum(growth * [dice.between(0.4, 1.6) for _ in days]) for slope in (left, right)]
    return np.column_stack([gains.cumsum(), *wings])


def _quoted_moneyness(deviation):
    """Densest near the forward, and so wide that no move takes a trade to where the fit's own wings matter."""
    ends = np.arcsinh(np.array([-9 - 0.45 / deviation, 5 + 0.25 / deviation]) / 1.5)
    return deviation * (0.5 + 1.5 * np.sinh(np.linspace(*ends, STRIKES)))


def _quotes(marked, days, slices, steepness):
    """Each slice is an SSVI (Gatheral and Jacquier, 2014) of the spot's random part, turned into Black's quotes."""
    quotes = []
    for day, (level, left, right) in zip(days, slices * [1, steepness, 1], strict=True):
        expiry, moneyness = (round(marked.now * YEAR) + day) / YEAR, _quoted_moneyness(np.sqrt(level))
        tilted = level + (right - left) * moneyness
        variances = (tilted + np.sqrt(tilted**2 + 4 * left * right * moneyness**2)) / 2
        random, floor = forwards(marked, expiry)
        excess = random * np.exp(moneyness)
        volatilities = displaced(excess, random, np.sqrt(variances), floor) / np.sqrt(day / YEAR)
        pairs = zip((excess + floor).tolist(), volatilities.tolist(), strict=True)
        quotes += [{"expiry": expiry, "strike": strike, "volatility": volatility} for strike, volatility in pairs]
    return quotes


def _asset(dice, name, rate, age, listed, steepness):
    spot, single_stock = dice.pick(100, 37.5, 412, 5230), dice.chance(0.4)
    asset = {"name": name, "spot": spot}
    if dice.chance(0.3):
        amount, days = round(spot * dice.between(0.002, 0.008), 4), range(dice.day(1, 91), LAST_DAY - age, 91)
        asset["dividends"] = [{"time": day / YEAR, "amount": amount} for day in days]
    else:
        asset["dividend_yield"] = dice.between(0, 0.04)
    if dice.chance(0.3):
        correlation, own = dice.pick(-1, 1) * dice.between(0.2, 0.7), random_rate(dice, 0, YEAR)
        asset["quanto"] = {"rate": own, "fx_volatility": dice.between(0.06, 0.15), "correlation": correlation}
    days = list(listed)
    for _ in range(dice.day(0, 14)):
        del days[dice.day(0, len(days) - 2)]
    marked = Market({"rate": rate, "assets": [asset]}, -age / YEAR)
    quotes = _quotes(marked, days, _slices(dice, days, single_stock), steepness)
    sticky = dice.pick("strike", "strike", "strike", "moneyness")
    return asset | {"volatility": {"spot": spot, "as_of": marked.now, "sticky": sticky, "quotes": quotes}}


@lru_cache(maxsize=32)
def rough_market(seed, index, steepness=1.0):
    """Three assets, at the spots at which they were marked up to a week ago. `steepness` scales their left wings.

    Many trades share it, so none may change it.
    """
    dice = Dice(seed, index, LISTED)
    rate, age, listed = random_rate(dice, 0, YEAR), dice.pick(0, 1, dice.day(2, 7)), _listed_days(dice)
    return {"as_of": 0.0, "rate": rate, "assets": [_asset(dice, name, rate, age, listed, steepness) for name in NAMES]}
