"""A script's whole quote over its built-in twin's, on the same paths; and the time to refuse the largest scripts."""

import time
from contextlib import suppress

from benchmarks.report import Figure, show
from benchmarks.trades import ASIAN, CLIQUET, VOLATILITIES, Json, dates, timed
from requote.engine import InvalidRequest
from requote.engine.jobs import parse

_BASKET = "sum(spot(a, t) for a in assets) / len(assets)"
_CALL = {"option": "call", "strike": 100, "expiry": 3}
_PHOENIX = {"initial": [100] * 3, "coupon": 0.02, "coupon_level": 0.7, "memory": True, "call_level": 1}

_EUROPEAN = f"t = dates[0]\npay(max({_BASKET} - 100, 0), t)"
_ASIAN = f"pay(max(sum({_BASKET} for t in dates) / len(dates) - 100, 0), dates[-1])"
_CLIQUET = f"""levels = [100] + [{_BASKET} for t in dates]
total = sum(min(max(b / a - 1, -0.05), 0.05) for a, b in zip(levels, levels[1:]))
pay(min(max(total, 0), 0.5), dates[-1])"""
_BARRIER = """for t in dates:
    if spot(0, t) <= 80: stop()
pay(max(spot(0, t) - 100, 0), t)"""
_NOTE = """owed = 0
for t in dates:
    worst = min(spot(a, t) / 100 for a in assets)
    owed += 0.02
    if worst >= 0.7:
        pay(owed, t)
        owed = 0
    if worst >= 1:
        pay(1, t)
        stop()
pay(worst if worst <= 0.6 else 1, t)"""
_KNOCK_OUT = {"type": "barrier", **_CALL, "barrier": 80, "direction": "down", "knock": "out"}
_AUTOCALLABLE = {"type": "autocallable", **_PHOENIX, "observations": dates(3, 12), "knock_in": {"level": 0.6}}
_TWINS = {
    # the built-in product, its script, and the numbers of dates and of assets
    "European": ({"type": "european", **_CALL}, _EUROPEAN, 1, 1),
    "Asian": (ASIAN, _ASIAN, 18, 1),
    "Asian on 10 assets": (ASIAN, _ASIAN, 18, 10),
    "Cliquet": ({**CLIQUET, "start": 0}, _CLIQUET, 18, 1),
    "Daily barrier": ({**_KNOCK_OUT, "monitoring": dates(3, 756)}, _BARRIER, 756, 1),
    "Worst-of-three Phoenix": (_AUTOCALLABLE, _NOTE, 12, 3),
}
_ENDLESS = ["x += spot(0, t) * i", "x = log(x + spot(0, t))", "if spot(0, t) > x + i: pay(i, t)", "x = [i, x][0]"]


def _request(product: Json, assets: int = 1) -> Json:
    each = [{"spot": 100, "volatility": volatility} for volatility in VOLATILITIES[1:] + VOLATILITIES[:1]]
    return {"product": product, "market": {"rate": 0.03, "assets": each[:assets], "correlation": 0.4}}


def _script(code: str, count: int) -> Json:
    return {"type": "script", "times": {"dates": dates(3, count)}, "code": code}


def _ratio(product: Json, code: str, count: int, assets: int, greeks: list[str]) -> float:
    method = {"preset": "crude", "sampler": "sobol", "construction": "bridge", "closed_form": False}
    paths = min(2 ** (24 - (count * assets).bit_length()), 2**19) // (4 if greeks else 1)
    more = {"method": method, "accuracy": {"paths": paths}, "greeks": greeks}
    pair = [{**_request(each, assets), **more} for each in (_script(code, count), product)]
    scripted, built_in = map(min, zip(*([timed(each)[0] for each in pair] for _ in range(3)), strict=True))
    return scripted / built_in


def _refusal_seconds(statement: str) -> float:
    code = (
        f"x, t = 1, dates[0]\nfor j in range(999):\n for i in range(j * 999, j * 999 + 999):\n  {statement}\npay(x, t)"
    )
    started = time.process_time()
    with suppress(InvalidRequest):
        parse("quote", _request(_script(code, 1)))
    return time.process_time() - started


def measure() -> list[Figure]:
    figures = []
    for name, twin in _TWINS.items():
        figures.append(Figure(name, _ratio(*twin, []), at_most=1.5))
        figures.append(Figure(f"{name}, with delta and vega", _ratio(*twin, ["delta", "vega"]), at_most=1.5))
    slowest = max(map(_refusal_seconds, _ENDLESS))
    return [*figures, Figure("Refusing a script at the limit on steps", slowest, "s", at_most=0.2)]


if __name__ == "__main__":
    show(measure())
