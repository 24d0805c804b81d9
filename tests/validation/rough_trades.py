"""Random trades under rough surfaces that have moved. Each has a `scenario`, which moves them again."""

from math import exp, prod
from zlib import crc32

from tests.validation import terms
from tests.validation.markets import YEAR, Dice
from tests.validation.references.surfaces import smile
from tests.validation.references.trade import Market, Trade
from tests.validation.rough_markets import rough_market
from tests.validation.trades import PRODUCTS, Setting, autocallable

ASSETS = {"rough_one": 1, "rough_two": 2, "rough_three": 3}
COUNTS = {
    # in the order of ASSETS
    "european": (12, 3, 3),
    "digital": (14, 3, 2),
    "basket": (0, 2, 2),
    "discrete_barrier": (12, 0, 0),
    "daily_barrier": (4, 0, 0),
    "continuous_barrier": (8, 0, 0),
    "touch": (8, 0, 0),
    "autocallable": (5, 2, 2),
    "daily_note": (2, 0, 0),
    "arithmetic_asian": (8, 0, 0),
    "bermudan": (6, 0, 0),
    "american": (2, 0, 0),
}
ROUGH_CELLS = {
    f"{product}/{assets}": count
    for product, counts in COUNTS.items()
    for assets, count in zip(ASSETS, counts, strict=True)
    if count
}
MARKETS = 8
"""For each seed. Trades share them, since a fit takes a second."""
MOST_MOVE = 0.2
MOST_ARBITRAGE = 2e-5
"""A fifth of the default target. With more, a moved surface has no local volatility, and so a trade no true price."""


def _is_sound(market, asset, move, life, added=0.0):
    moved = {**market, "assets": [{**asset, "spot": asset["volatility"]["spot"] * (1 + move)}]}
    return smile(Market(moved, 0.0).with_volatility_shift(added)).arbitrage(life / YEAR) < MOST_ARBITRAGE


def _sound_move(market, asset, move, life):
    """The move from the marked spot, or as much of it as leaves the surface sound. Only rallies are cut short."""
    for share in (1, 0.75, 0.5, 0.25, 0):
        if _is_sound(market, asset, share * move, life):
            return share * move
    raise ValueError(f"The surface of {asset['name']} is not sound as it was marked.")


def _move(dice):
    return dice.pick(-MOST_MOVE, MOST_MOVE, dice.between(-MOST_MOVE, MOST_MOVE), dice.between(-MOST_MOVE, MOST_MOVE))


def _moved_market(dice, marked, count, life):
    first, assets = dice.day(0, 2), []
    for asset in (2 * marked["assets"])[first : first + count]:
        assets.append({**asset, "spot": asset["spot"] * (1 + _sound_move(marked, asset, _move(dice), life))})
    market = {**marked, "assets": assets}
    if count == 2:
        market["correlation"] = dice.pick(0.93, dice.between(0.3, 0.8), dice.between(-0.6, 0.8))
    if count == 3:  # One common factor makes the matrix a possible one.
        loadings = [dice.between(0.55, 0.98) for _ in assets]
        market["correlation"] = [
            [1 if i == j else a * b for i, a in enumerate(loadings)] for j, b in enumerate(loadings)
        ]
    return market


def _daily(life):
    return [day / YEAR for day in range(1, life + 1) if (life - day) % 7 < 5]


def _product(name, setting, market):
    dice, count = setting.dice, len(market["assets"])
    if name in ("autocallable", "daily_note"):
        note, _ = autocallable(setting, market, "worst_of" if count > 1 else "basket")
        level = round(setting.away(-dice.between(1.25, 2)) / setting.level, 4)
        watched = "expiry" if count > 1 else dice.pick("expiry", "continuous", note["observations"])
        return note | {"knock_in": {"level": level, "monitoring": _daily(setting.life) if "daily" in name else watched}}
    if name == "touch":
        request = {"product": _product(dice.pick(*terms.BARRIERS), setting, market), "market": market, "history": {}}
        terms.touch(dice, request)
        return request["product"]
    style, _, kind = name.rpartition("_")
    if kind in PRODUCTS:
        product, _ = PRODUCTS[kind](setting, style or kind)
        return product | ({"monitoring": _daily(setting.life)} if style == "daily" else {})
    if count == 1:
        return setting.vanilla(kind)
    share, underlying = (1 / count, "basket") if name == "basket" else (1, "worst_of")
    weights = [share * setting.level * exp(dice.between(0, 0.05)) / each["spot"] for each in market["assets"]]
    product = setting.vanilla("european" if name == "basket" else name) | {"underlying": underlying, "weights": weights}
    return product if name == "basket" else product | {"option": "put"}


def _continuous_barriers(trade):
    """The levels that a scenario must not pass, since the references price only what has not been touched."""
    product = trade.product
    levels = [product.get(name) for name in ("barrier", "lower", "upper")] + [product.get("knock_in", {}).get("level")]
    return [level / trade.weights[0] for level in levels if level and trade.continuous]


def _scenario(dice, request, life):
    """It ends within `MOST_MOVE` both of today's spots and of the marked ones."""
    market, added, moves = request["market"], dice.pick(0.0, dice.between(-0.02, 0), dice.between(0, 0.1)), {}
    for asset in market["assets"]:
        spot, marked = asset["spot"], asset["volatility"]["spot"]
        move = _move(dice)
        if abs(spot * (1 + move) / marked - 1) > MOST_MOVE:
            move = -move
        for level in _continuous_barriers(Trade(request)):
            move = 0.8 * (level / spot - 1) if move / (level / spot - 1) > 0.8 else move
        wanted = min(max(spot * (1 + move) / marked - 1, -MOST_MOVE), MOST_MOVE)
        while not _is_sound(market, asset, wanted, life, added):
            move, added = move / 2, max(added, 0.0) if abs(move) > 0.01 else 0.0
            wanted = spot * (1 + move) / marked - 1
        moves[asset["name"]] = marked * (1 + wanted) / spot - 1
    return {"spot": moves, "volatility": added}


def rough_trade(seed, cell, index):
    """A request with a `scenario`, and with no method, accuracy or Greeks."""
    dice, (name, assets) = Dice(seed, crc32(cell.encode()), index), cell.split("/")
    life = dice.pick(dice.day(14, 91), dice.day(92, 365), 365, dice.day(366, 1095))
    if name in ("autocallable", "daily_note"):
        life = max(life, dice.day(182, 730))
    if name.startswith("daily"):
        life = min(life, YEAR if name == "daily_note" else 182)
    market = _moved_market(dice, rough_market(seed, index % MARKETS), ASSETS[assets], life)
    variances = [Market(market, 0.0).variance(life / YEAR, asset) for asset in range(ASSETS[assets])]
    volatility = (prod(variances) ** (1 / len(variances)) * YEAR / life) ** 0.5
    setting = Setting(dice, "local_volatility", 0, life, market["assets"][0]["spot"], float(volatility))
    request = {"product": _product(name, setting, market), "market": market, "model": {"type": "local_volatility"}}
    return request | {"scenario": _scenario(dice, request, life)}


def earlier_market(seed, index, market, remarked):
    """Where a re-quote's anchor is made: under another skew, or else before the spots moved."""
    if not remarked:
        return {**market, "assets": [{**each, "spot": each["volatility"]["spot"]} for each in market["assets"]]}
    flatter = rough_market(seed, index % MARKETS, steepness=0.8)
    surfaces = {each["name"]: each["volatility"] for each in flatter["assets"]}
    return {**market, "assets": [{**each, "volatility": surfaces[each["name"]]} for each in market["assets"]]}
