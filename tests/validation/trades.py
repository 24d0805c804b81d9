"""The sweep's random trades. Each depends on the seed, its cell and its index there, and on nothing else."""

from dataclasses import dataclass
from math import exp, sqrt
from zlib import crc32

from tests.validation.markets import YEAR, Dice, add_smile, random_market, random_model
from tests.validation.references.trade import Trade
from tests.validation.terms import TERMS

MODELS = {
    "black_scholes": "black_scholes",
    "merton": "merton",
    "two_assets": "black_scholes",
    "heston": "heston",
    "mean_reverting": "mean_reverting_volatility",
    "hull_white": "hull_white_volatility",
    "local_volatility": "local_volatility",
    "stochastic_local": "stochastic_local_volatility",
}
COUNTS = {
    # in the order of MODELS
    "european": (30, 30, 30, 20, 20, 20, 10, 2),
    "digital": (30, 30, 30, 20, 20, 20, 10, 2),
    "discrete_barrier": (60, 30, 20, 20, 15, 15, 20, 8),
    "continuous_barrier": (60, 30, 30, 20, 15, 15, 20, 8),
    "discrete_lookback": (40, 25, 0, 15, 10, 10, 0, 0),
    "continuous_lookback": (35, 20, 15, 10, 10, 10, 0, 0),
    "arithmetic_asian": (55, 45, 0, 0, 0, 0, 0, 0),
    "geometric_asian": (35, 25, 0, 40, 0, 0, 0, 0),
    "cliquet": (40, 30, 0, 30, 0, 0, 0, 0),
    "autocallable": (45, 20, 15, 10, 5, 5, 15, 8),
    "issuer_autocallable": (24, 8, 8, 5, 3, 3, 6, 2),
    "script": (49, 21, 12, 12, 4, 4, 0, 4),
    "bermudan": (43, 20, 15, 10, 6, 6, 8, 4),
    "average_bermudan": (15, 0, 0, 0, 0, 0, 0, 0),
    "american": (60, 20, 8, 8, 4, 4, 6, 2),
    "double_barrier": (45, 20, 15, 10, 5, 5, 5, 3),
    "touch": (45, 20, 15, 10, 5, 5, 5, 4),
    "touch_rebate": (12, 6, 3, 3, 2, 2, 0, 1),
    "later_payment": (12, 6, 3, 3, 2, 2, 0, 0),
    "quanto": (20, 10, 6, 8, 4, 4, 6, 3),
    "later_start": (12, 4, 2, 2, 1, 1, 0, 1),
}
CELLS = {
    f"{product}/{model}": count
    for product, counts in COUNTS.items()
    for model, count in zip(MODELS, counts, strict=True)
    if count
}
"""The number of trades of each product under each model."""
_SCRIPTABLE = "european digital discrete_barrier discrete_lookback arithmetic_asian geometric_asian cliquet"
REWRITTEN = {
    model: [cell for product in _SCRIPTABLE.split() if (cell := f"{product}/{model}") in CELLS] for model in MODELS
}
"""The cells whose trades a `script` cell takes in turn. The engine gets them as scripts, the references as they are."""


@dataclass
class Setting:
    """What a product's terms are drawn to fit. `today` and `life` are in days."""

    dice: Dice
    model: str
    today: int
    life: int
    level: float
    volatility: float

    @property
    def expiry(self):
        return (self.today + self.life) / YEAR

    def away(self, deviations, days=None):
        """The level, moved by so many of its deviations over the trade's life or over `days`."""
        return float(f"{self.level * exp(deviations * self.volatility * sqrt((days or self.life) / YEAR)):.6g}")

    def strike(self):
        dice = self.dice
        far = dice.pick(-1, 1) * dice.between(1.5, 3)
        return self.away(dice.pick(0, dice.between(-1, 1), dice.between(-1, 1), dice.between(-1.5, 1.5), far))

    def vanilla(self, kind):
        return {"type": kind, "option": self.dice.pick("call", "put"), "strike": self.strike(), "expiry": self.expiry}

    def schedule(self, most):
        """Even steps back from expiry, through any past. The next is often moved to tomorrow."""
        gaps = [gap for gap in (1, 7, 14, 30, 91, 182) if 2 <= self.life / gap <= most]
        days = sorted(range(self.today + self.life, 0, -self.dice.pick(*gaps or [self.life // most + 1])))
        past, ahead = [day for day in days if day < self.today], [day for day in days if day > self.today]
        if self.dice.chance(0.25):
            ahead[0] = self.today + 1
        return [day / YEAR for day in past + ahead]

    def fixings(self, times):
        past = [time for time in times if time < self.today / YEAR]
        spots = [self.away(self.dice.between(-1, 1), self.today - time * YEAR) for time in past]
        return {"fixings": [{"time": time, "spots": [spot]} for time, spot in zip(past, spots, strict=True)]}

    def monitoring(self, style):
        most = 53 if self.model in ("black_scholes", "merton") else 13
        return "continuous" if style == "continuous" else self.schedule(most)

    def has_observed(self, monitoring):
        return self.today > 0 and (monitoring == "continuous" or monitoring[0] < self.today / YEAR)


def _vanilla(setting, kind):
    return setting.vanilla(kind), {}


def _bermudan(setting, style):
    product = setting.vanilla("bermudan") | {"exercise": setting.schedule(13)}
    del product["expiry"]
    if style != "average":
        return product, {}
    return product | {"fixings": product["exercise"]}, setting.fixings(product["exercise"])


def _barrier(setting, style):
    dice = setting.dice
    side = dice.pick(1, -1)
    distance = dice.pick(
        dice.between(0.08, 0.4), dice.between(0.4, 1.3), dice.between(0.4, 1.3), dice.between(1.3, 2.5)
    )
    product = setting.vanilla("barrier") | {
        "barrier": setting.away(side * distance),
        "direction": "up" if side > 0 else "down",
        "knock": dice.pick("in", "out"),
        "monitoring": setting.monitoring(style),
        "rebate": dice.pick(0, 0, round(0.02 * setting.level, 4)),
    }
    pays_towards_barrier = (product["option"] == "call") == (side > 0)
    if product["knock"] == "out" and pays_towards_barrier:  # leave it room to pay
        product["strike"] = setting.away(side * (distance - dice.between(0.7, 2)))
    if not setting.has_observed(product["monitoring"]):
        return product, {}
    return product, {"maximum" if side > 0 else "minimum": setting.away(side * distance / 2)}


def _lookback(setting, style):
    dice = setting.dice
    product = setting.vanilla("lookback") | {"monitoring": setting.monitoring(style)}
    side = 1 if product["option"] == "call" else -1
    if dice.chance(0.5) and setting.model != "two_assets":
        product["strike"], side = "floating", -side
    if not setting.has_observed(product["monitoring"]):
        return product, {}
    record = setting.away(side * dice.pick(dice.between(0.01, 0.1), dice.between(0.1, 1.2)))
    return product, {"maximum" if side > 0 else "minimum": record}


def _asian(setting, average):
    product = setting.vanilla("asian") | {"average": average, "fixings": setting.schedule(setting.dice.pick(6, 13, 26))}
    if setting.dice.chance(0.25):
        product["strike"] = "floating"
    else:
        product["strike"] = round(setting.level + 0.6 * (product["strike"] - setting.level), 4)  # an average moves less
    return product, setting.fixings(product["fixings"])


def _cliquet(setting, kind):
    dice, resets = setting.dice, setting.schedule(12)
    resets = resets[max(0, sum(time < setting.today / YEAR for time in resets) - 3) :]
    start = resets.pop(0) if len(resets) > 2 and (resets[0] < setting.today / YEAR or dice.chance(0.2)) else 0.0
    cap = dice.pick(0.01, 0.02, 0.05, 0.08)
    product = {"type": kind, "start": start, "resets": resets, "local_floor": dice.pick(-cap, -cap, 0.0, -0.1)}
    if setting.model != "heston" and dice.chance(0.7):
        product |= {"local_cap": cap, "global_floor": dice.pick(0.0, cap)}
        if dice.chance(0.4):
            product["global_cap"] = round(cap * max(2, len(resets) // 2), 2)
    elif dice.chance(0.8):
        product["local_cap"] = cap
    return product, setting.fixings([start, *resets])


def autocallable(setting, market, underlying):
    """Its levels lie so many deviations from today's performance, and its past has had no call."""
    dice, observations = setting.dice, setting.schedule(setting.dice.pick(4, 8, 12))

    def fraction(deviations):
        return round(setting.away(deviations) / setting.level, 4)

    moved = dice.pick(0, dice.between(-0.9, 0.9))
    initial = [round(each["spot"] * fraction(moved + dice.pick(0, 0.1)), 4) for each in market["assets"]]
    ahead = sum(time > setting.today / YEAR for time in observations)
    observations = observations[-ahead - 3 :]
    fall = dice.pick(0, dice.between(0, 0.4))
    calls = [fraction(-fall * index / len(observations)) for index in range(len(observations))]
    lag = dice.pick(0, 2, 7, 20)
    lag += any(round(time * YEAR) + lag == setting.today for time in observations)
    product = {
        "type": "autocallable",
        "underlying": underlying,
        "initial": initial,
        "observations": observations,
        "payments": [time + lag / YEAR for time in observations],
        "coupon": round(0.3 * setting.volatility * sqrt(setting.life / YEAR) / len(observations), 5),
        "coupon_level": dice.pick(0, calls, fraction(dice.between(-1.2, -0.4)), fraction(dice.between(-1.2, -0.4))),
        "memory": dice.chance(0.6),
        "call_level": dice.pick(calls, calls, [None, *calls[1:]], None),
    }
    past = [time for time in observations if time < setting.today / YEAR]
    spots = [[fraction(dice.between(-1, -0.45)) * each for each in initial] for _ in past]
    history = {"fixings": [{"time": time, "spots": each} for time, each in zip(past, spots, strict=True)]}
    if dice.chance(0.9):
        level = fraction(-dice.pick(dice.between(1.1, 1.5), dice.between(1.1, 1.5), dice.between(1.5, 3)))
        dates = [time for time in setting.monitoring("discrete") if time > setting.today / YEAR]
        solvable = len(initial) == 1 or (underlying == "worst_of" and "dividends" not in str(market))
        monitoring = dice.pick("expiry", dates, "continuous" if solvable else dates)
        product["knock_in"] = {"level": level, "monitoring": monitoring}
        product |= dice.pick({}, {}, {"put_strike": fraction(-0.3), "gearing": round(1 / fraction(-0.3), 4)})
        if setting.today and monitoring != "expiry":
            history["minimum"] = dice.pick(fraction(-1.05), fraction(-1.05), 0.99 * level)
    return product, history


def _issuer_calls(dice, note):
    """With a coupon that is high enough for the issuer to want some of them, and often with no automatic call."""
    some = [dice.chance(0.6) for _ in note["observations"][1:]]
    return {
        "issuer_call": dice.pick(True, True, [*some, False]) if any(some) else True,
        "memory": False,
        "coupon": round(dice.between(0.7, 2) * note["coupon"], 5),
        "call_level": dice.pick(None, None, note["call_level"]),
    }


PRODUCTS = {"barrier": _barrier, "lookback": _lookback, "asian": _asian, "cliquet": _cliquet, "bermudan": _bermudan}


def _on_two_assets(dice, name, market, volatilities):
    """The fields that make a level of two assets, that level today, and about its volatility."""
    spots = [asset["spot"] for asset in market["assets"]]
    underlying = dice.pick("best_of", "worst_of", *([] if name.startswith("continuous") else ["basket"]))
    level = {"basket": sum(spots) / 2, "best_of": max(spots), "worst_of": min(spots)}[underlying]
    return {"underlying": underlying}, level, sqrt(volatilities[0] * volatilities[1])


def random_trade(seed, cell, index):
    """A request with no method, accuracy or Greeks."""
    request = _without_a_smile(seed, cell, index)
    flat = isinstance(request["market"]["assets"][0]["volatility"], float)
    if cell.endswith("local_volatility") or (cell.endswith("stochastic_local") and flat):
        add_smile(Dice(seed, crc32(cell.encode()), index, 1), request["market"], Trade(request).expiry)
    return request


def _without_a_smile(seed, cell, index):
    dice = Dice(seed, crc32(cell.encode()), index)
    name, model = cell.split("/")
    if name in TERMS:
        add, rows = TERMS[name]
        cells = [each for row in rows if (each := f"{row}/{model}") in CELLS]
        request = _without_a_smile(seed, dice.pick(*cells), dice.day(1000, 10**6))
        add(dice, request)
        return request
    if name == "script":
        index, turn = divmod(index, len(REWRITTEN[model]))
        return _without_a_smile(seed, REWRITTEN[model][turn], index)
    style, _, kind = name.rpartition("_")
    life = dice.pick(dice.day(3, 14), dice.day(15, 91), dice.day(92, 365), 365, dice.day(366, 1095))
    if kind in ("cliquet", "autocallable"):
        life = max(life, dice.day(61, 365))
    today = dice.pick(0, 0, dice.day(1, life))
    # Where there is a closed form, the engine simulates only if there is a cash dividend.
    cash = {"european": 0.7, "digital": 0.7, "cliquet": 0}.get(kind, 0.4)
    if kind in ("lookback", "asian") and model != "black_scholes":
        cash = 0
    if model in ("local_volatility", "stochastic_local"):
        cash = 0
    if model == "two_assets":
        cash = 0 if name.startswith("continuous") else 0.15
    curves = MODELS[model] in ("black_scholes", "merton") or (model == "stochastic_local" and dice.chance(0.4))
    market, volatilities = random_market(dice, today, life, 2 if model == "two_assets" else 1, curves, cash)
    terms, level, volatility = {}, market["assets"][0]["spot"], volatilities[0]
    if model == "two_assets":
        terms, level, volatility = _on_two_assets(dice, name, market, volatilities)
    dynamics = random_model(dice, MODELS[model])
    if model == "merton" and dice.chance(0.3):
        volatility *= 1.7  # strikes and barriers that little but a jump can reach
    setting = Setting(dice, model, today, life, level, volatility)
    if kind == "autocallable":
        product, history = autocallable(setting, market, terms.get("underlying", "basket"))
        product |= _issuer_calls(dice, product) if style == "issuer" else {}
    else:
        product, history = PRODUCTS.get(kind, _vanilla)(setting, style or kind)
    product |= terms | {"notional": dice.pick(1, 1, 1, 250)}
    return {"product": product, "market": market, "model": dynamics, "history": history}
