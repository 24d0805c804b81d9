"""Trades that are made by adding a term to one of another row. Each function takes the dice and that trade."""

from tests.validation.markets import YEAR, random_rate
from tests.validation.references.trade import Trade

BARRIERS = ("discrete_barrier", "continuous_barrier")


def _days(request):
    """`as_of` and the life."""
    trade = Trade(request)
    return round(trade.now * YEAR), round((trade.expiry - trade.now) * YEAR)


def touch_rebate(dice, request):
    trade = Trade(request)
    rebate = round(dice.pick(0.02, 0.1) * trade.size, 4)
    request["product"] |= {"knock": "out", "rebate": rebate, "rebate_paid": "touch"}


def double_barrier(dice, request):
    """The other barrier is between half as far away and three times."""
    if dice.chance(0.3):
        touch_rebate(dice, request)
    product, level = request["product"], Trade(request).size
    ratio, _ = level / product["barrier"], product.pop("direction")
    other = float(f"{level * ratio ** dice.between(0.5, 3):.6g}")
    product |= {
        "type": "double_barrier",
        **dict(zip(("lower", "upper"), sorted([product.pop("barrier"), other]), strict=True)),
    }
    if request["history"]:
        request["history"] = {"minimum": (level + product["lower"]) / 2, "maximum": (level + product["upper"]) / 2}


def touch(dice, request):
    double_barrier(dice, request)
    product, kept = request["product"], ("lower", "upper", "expiry", "monitoring", "underlying", "notional")
    terms = dice.pick({"pays_on": "no_touch"}, {"pays_on": "touch"}, {"pays_on": "touch", "paid": "touch"})
    request["product"] = {"type": "touch", **{name: product[name] for name in kept if name in product}, **terms}
    if side := dice.pick(None, ("lower", "minimum"), ("upper", "maximum")):
        del request["product"][side[0]]
        request["history"].pop(side[1], None)


def later_payment(dice, request):
    request["product"]["payment"] = (sum(_days(request)) + dice.pick(2, 7, dice.day(30, 365))) / YEAR


def quanto(dice, request):
    assets = request["market"]["assets"]
    for asset in assets[: dice.pick(1, len(assets))]:
        correlation = dice.pick(-1, 1) * dice.between(0.2, 0.9)
        rate = random_rate(dice, *_days(request))
        asset["quanto"] = {"rate": rate, "fx_volatility": dice.between(0.05, 0.3), "correlation": correlation}


def later_start(dice, request):
    today, life = _days(request)
    request["product"]["start"] = (today + dice.pick(1, dice.day(1, life - 1), dice.day(1, life - 1), -1)) / YEAR


TERMS = {
    "double_barrier": (double_barrier, BARRIERS),
    "touch": (touch, BARRIERS),
    "touch_rebate": (touch_rebate, BARRIERS),
    "later_payment": (
        later_payment,
        ("european", "digital", *BARRIERS, "arithmetic_asian", "discrete_lookback", "cliquet"),
    ),
    "quanto": (quanto, ("european", "digital", *BARRIERS, "arithmetic_asian", "bermudan", "american")),
    "later_start": (later_start, ("american",)),
}
"""For each row, its function and the rows that it draws on."""
