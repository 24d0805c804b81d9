"""Built-in products written as scripts, from the manual's words."""

_BEYOND = [("lower", "<="), ("upper", ">=")]


def _vanilla(product, level="last", strike="strike"):
    return f"max({level} - {strike}, 0)" if product["option"] == "call" else f"max({strike} - {level}, 0)"


def _european(product):
    return [f"amount = {_vanilla(product)}"]


def _digital(product):
    return [f"amount = 1 if last {'>' if product['option'] == 'call' else '<'} strike else 0"]


def _asian(product):
    mean = "sum(LEVEL for t in fixings) / len(fixings)"
    if product.get("average") == "geometric":
        mean = "exp(sum(log(LEVEL) for t in fixings) / len(fixings))"
    floating = product["strike"] == "floating"
    return [f"mean = {mean}", f"amount = {_vanilla(product, strike='mean') if floating else _vanilla(product, 'mean')}"]


def _cliquet(product):
    def bounded(value, scope):
        value = f"max({value}, {scope}_floor)" if f"{scope}_floor" in product else value
        return f"min({value}, {scope}_cap)" if f"{scope}_cap" in product else value

    return [
        "levels = [LEVEL for t in [start] + resets]",
        f"total = sum({bounded('after / before - 1', 'local')} for before, after in zip(levels, levels[1:]))",
        f"amount = {bounded('total', 'global')}",
    ]


def _watched(product, rebate, at_touch, knock_in, option):
    side = {"up": "upper", "down": "lower"}.get(product.get("direction"))
    tests = [f"level {sign} {'barrier' if side else name}" for name, sign in _BEYOND if name in (side, *product)]
    on_touch = [f"pay({rebate}, t)", "stop()"] if at_touch else ["touched = True"]
    return [
        f"level = record; touched = {tests[0]}" if "record" in product else "touched = False",
        "for t in monitoring:",
        "    level = LEVEL",
        f"    if {' or '.join(tests)}:",
        *(f"        {line}" for line in on_touch),
        f"amount = {option} if {'touched' if knock_in else 'not touched'} else {rebate}",
    ]


def _barrier(product):
    at_touch = product.get("rebate_paid") == "touch"
    return _watched(product, product.get("rebate", 0), at_touch, product["knock"] == "in", _vanilla(product))


def _touch(product):
    return _watched(product, 1, product.get("paid") == "touch", product["pays_on"] == "no_touch", 0)


def _lookback(product):
    floating = product["strike"] == "floating"
    extreme = "max" if (product["option"] == "call") != floating else "min"
    return [
        f"best = {extreme}([LEVEL for t in monitoring]{' + [record]' * ('record' in product)})",
        f"amount = {_vanilla(product, strike='best') if floating else _vanilla(product, 'best')}",
    ]


_PAYOFFS = {each.__name__[1:]: each for each in (_european, _digital, _asian, _cliquet, _barrier, _touch, _lookback)}
_PAYOFFS["double_barrier"] = _barrier
_TIMES = ("expiry", "payment", "start", "fixings", "resets", "monitoring")


def as_script(request):
    """The same trade. A stated extreme, which stands in for past fixings, becomes the parameter `record`."""
    product, market, history = dict(request["product"]), request["market"], dict(request.get("history", {}))
    for name in history.keys() & {"minimum", "maximum"}:
        product["record"] = history.pop(name)
        product["monitoring"] = [time for time in product["monitoring"] if time >= market["as_of"]]
    count, underlying = len(market["assets"]), product.get("underlying", "basket")
    join = {"basket": "sum", "best_of": "max", "worst_of": "min"}[underlying]
    times = {name: product.pop(name) for name in _TIMES if name in product}
    parameters = {name: value for name, value in product.items() if not isinstance(value, str) and name != "notional"}
    parameters.setdefault("weights", [1 / count if underlying == "basket" else 1] * count)
    lines = [
        f"t = {'expiry' if 'expiry' in times else 'fixings[-1]' if 'fixings' in times else 'resets[-1]'}",
        f"due, last = {'payment' if 'payment' in times else 't'}, LEVEL",
        *_PAYOFFS[product["type"]](product),
        "pay(amount, due)",
    ]
    code = "\n".join(lines).replace("LEVEL", f"{join}(weights[a] * spot(a, t) for a in assets)")
    script = {"type": "script", "times": times, "parameters": parameters, "code": code}
    return {**request, "product": {**script, "notional": product.get("notional", 1)}, "history": history}
