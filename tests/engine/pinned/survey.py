"""What the engine does on a broad set of requests: which techniques it takes, and its seeded answers.

`python -m tests.engine.pinned.survey` records them anew, after a change that is meant to move them. It prints what
moved, and writes nothing if a figure has moved beyond its error and is not named with `--meant`.
"""

import argparse
import json
from pathlib import Path

from requote.engine import InvalidRequest, Pricer
from requote.engine.jobs import parse
from tests.engine import trades as t
from tests.engine.pinned import comparison

FOLDER = Path(__file__).parent
_FILES = "techniques.json", "answers.json"
GREEKS = ["delta", "gamma", "vega", "rho", "theta"]

_DIVIDEND = t.market(dividends=[{"time": 0.4, "amount": 3}], dividend_yield=0.01)
_PAIR = t.basket((100, 95), (0.2, 0.3))
_PILLARS = t.market(rate=[{"time": 0.02, "value": 0.02}, {"time": 1, "value": 0.05}])
_KNOCK_IN = {**t.BARRIER, "knock": "in"}
_WATCHED = {"monitoring": "continuous", "expiry": 0.25}
_BERMUDAN = {"type": "bermudan", "option": "put", "strike": 100, "exercise": t.steps(3)}
_AMERICAN = {**t.EUROPEAN, "type": "american", "option": "put", "expiry": 0.5}
TRADES = {
    "european": (t.EUROPEAN, t.market(), None),
    "far put": ({**t.EUROPEAN, "option": "put", "strike": 50}, _DIVIDEND, None),
    "digital": (t.DIGITAL, _PILLARS, None),
    "basket digital": (t.DIGITAL, _PAIR, None),
    "spread": ({**t.EUROPEAN, "weights": [1, -1], "strike": 5}, _PAIR, None),
    "best of": ({**t.EUROPEAN, "underlying": "best_of", "strike": 115}, _PAIR, None),
    "asian": (t.ASIAN, t.market(), None),
    "seasoned basket asian": (t.ASIAN, {**_PAIR, "as_of": 0.2}, {"fixings": [{"time": 1 / 6, "spots": [104, 99]}]}),
    "geometric asian": (t.GEOMETRIC, t.market(), None),
    "floating asian": ({**t.ASIAN, "strike": "floating", "option": "put"}, _DIVIDEND, None),
    "cliquet": (t.CLIQUET, t.market(), None),
    "basket cliquet": (t.CLIQUET, _PAIR, None),
    "knock-in": (_KNOCK_IN, t.market(), None),
    "knock-out": (
        {**t.BARRIER, "direction": "up", "barrier": 125, "rebate": 2, "monitoring": t.steps(16)},
        _PILLARS,
        None,
    ),
    "continuous barrier": ({**_KNOCK_IN, "option": "put", **_WATCHED}, t.market(), None),
    "lookback": (t.LOOKBACK, _DIVIDEND, None),
    "continuous lookback": ({**t.LOOKBACK, "strike": 105, **_WATCHED}, t.market(), None),
    "cornered lookback": ({**t.LOOKBACK, "underlying": "best_of", **_WATCHED}, _PAIR, None),
}
EXERCISED = {
    "bermudan": (_BERMUDAN, t.market(), None),
    "bermudan on a worst-of": ({**_BERMUDAN, "underlying": "worst_of"}, _PAIR, None),
    "bermudan on an average": ({**_BERMUDAN, "fixings": t.steps(3)}, _DIVIDEND, None),
    "american": (_AMERICAN, _PILLARS, None),
}
_RATE = {"mean_reversion": 0.3, "long_run_rate": 0.05}
RATE_MODELS = {
    "vasicek": {"type": "vasicek", **_RATE, "rate_volatility": 0.01},
    "cir": {"type": "cir", **_RATE, "rate_volatility": 0.1},
    "ckls": {"type": "ckls", **_RATE, "rate_volatility": 0.4, "elasticity": 1},
}
BONDS = {
    "bond": ({"type": "zero_coupon_bond", "maturity": 2}, {"rate": 0.03}, None),
    "bond option": ({**t.EUROPEAN, "type": "bond_option", "strike": 0.85, "maturity": 5}, {"rate": 0.03}, None),
}
EVENTS = {
    "final": {"event": {"final_at_most": 125}},
    "maximum": {"event": {"maximum_at_most": 135, "time_of_maximum_by": 0.8}},
    "solved": {"max_default_probability": 0.1},
}

_CHOICES = {
    "controls": "underlying european moments geometric_asian call_spreads cosine_series delta_hedge gamma_hedge "
    "vega_hedge constant_volatility",
    "conditioning": "volatility_path barrier_hit barrier_step barrier_combined leading_factor common_factor",
    "moment_matching": "normals_variance prices_mean prices_variance martingale",
    "greeks": "pathwise likelihood_ratio central forward",
    "early_exercise": "random_tree bundling state_aggregation",
}
TECHNIQUES = {
    "importance_sampling": {"importance_sampling": True},
    "closed_form": {"closed_form": True},
    **{
        name: {field: [name] if field == "controls" else name}
        for field, names in _CHOICES.items()
        for name in names.split()
    },
}


def pairs():
    """Each product under each model that prices it."""
    for trades, models in ((TRADES, t.MODELS), (EXERCISED, t.MODELS), (BONDS, RATE_MODELS)):
        for trade, (product, market, history) in trades.items():
            for name, model in models.items():
                yield f"{trade}, {name}", t.request(product, market, None, model, history, seed=1)


def changed(request, accuracy=None, wanted=(), **method):
    return {**request, "accuracy": accuracy or {}, "greeks": list(wanted), "method": {**request["method"], **method}}


def alone(request, technique):
    method = TECHNIQUES[technique]
    greeks = GREEKS if "greeks" in method else []
    return changed(request, {"paths": 64 if "early_exercise" in method else 512}, greeks, preset="crude", **method)


def techniques_taken(request):
    def takes(technique):
        try:
            return bool(parse("quote", alone(request, technique)))
        except InvalidRequest:
            return False

    return " ".join(filter(takes, TECHNIQUES))


def figures(result):
    """The choices that it made, then each estimate and its error."""
    method = result.method
    choices = [method.sampler, method.construction, method.conditioning, *method.controls, method.steps_per_year]
    choices += [name for name in ("antithetic", "importance_sampling", "closed_form") if getattr(method, name)]
    choices += [result.paths, *(warning.code for warning in result.warnings)]
    found, numbers = [result.model_dump()], []
    while found:
        part = found.pop(0)
        if isinstance(part, dict) and "std_error" in part:
            numbers += [part.get("value", part.get("price")), part["std_error"]]
        if isinstance(part, dict | list):
            found += part.values() if isinstance(part, dict) else part
    return [" ".join(map(str, choices)), *(float(f"{number:.10g}") for number in numbers)]


def _ticked(request):
    market = request["market"]
    assets = [{**asset, "spot": asset["spot"] * 1.002} for asset in market.get("assets", [])]
    return {**request, "market": {**market, "assets": assets, "rate": 0.031 if not assets else market["rate"]}}


def answers(name, request):
    """{label: figures} for one product under one model."""
    trade, model = name.split(", ")
    greeks = [] if trade in BONDS else GREEKS
    if trade in EXERCISED:
        if model not in ("black_scholes", "merton") and trade != "bermudan":
            return {}
        runs = {"auto": changed(request, {"paths": 1024}, greeks)}
        wanted = ["european", *_CHOICES["early_exercise"].split()] if name == "bermudan, black_scholes" else []
    else:
        size = {"digital": 1, "basket digital": 1, "bond": 1, "bond option": 1}.get(trade, 100)
        runs = {
            "auto": changed(request, {"std_error": size * (2e-4 if model in ("black_scholes", "merton") else 1e-3)}),
            "auto with Greeks": changed(request, {"paths": 512}, greeks),
        }
        wanted = (
            [] if model in ("hull_white_volatility", "mean_reverting_volatility") else techniques_taken(request).split()
        )
    runs |= {technique: alone(request, technique) for technique in wanted}
    found = {label: figures(Pricer().quote(run)) for label, run in runs.items()}
    if trade not in EXERCISED:
        pricer, first = Pricer(), changed(request, {"paths": 512}, greeks[:2], resimulation="mirrored")
        pricer.quote(first)
        found["re-quote"] = figures(pricer.quote(_ticked(first)))
    return found


def hedges():
    for model in ("black_scholes", "heston", "mean_reverting_volatility"):
        for event, terms in EVENTS.items():
            request = t.request(t.EUROPEAN, None, {"paths": 2048}, t.MODELS[model], seed=1)
            yield (
                f"hedge on {event}, {model}",
                {**request, **terms, "real_world": {"drift": 0.1, "volatility_risk_price": 0.3}},
            )


def hedge_answers(request):
    methods = {"auto": {}, "crude": {"preset": "crude", "steps_per_year": 8}}
    if "event" in request:
        methods["unshifted"] = {"importance_sampling": False, "closed_form": False}
    requests = {label: {**request, "method": {"seed": 1, **method}} for label, method in methods.items()}
    return {label: figures(Pricer().partial_hedge(each)) for label, each in requests.items()}


def _write(name, table):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
    (FOLDER / name).write_text(f"{{\n{lines}\n}}\n")


def record(techniques, answers, meant):
    """Write both tables, or neither."""
    old_techniques, old_answers = (json.loads((FOLDER / name).read_text()) for name in _FILES)
    for name, taken in techniques.items():
        if taken != old_techniques.get(name, taken):
            print(f"{name}: took '{old_techniques[name]}', and takes '{taken}'")
    comparison.check(old_answers, answers, meant)
    for name, table in zip(_FILES, (techniques, answers), strict=True):
        _write(name, table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--meant",
        action="extend",
        nargs="+",
        default=[],
        metavar="PATTERN",
        help="answers that may move beyond their errors, or go, such as 'american, *: auto'",
    )
    meant = parser.parse_args().meant
    found = {name: answers(name, request) for name, request in pairs()}
    found |= {name: hedge_answers(request) for name, request in hedges()}
    flat = {f"{name}: {label}": each for name, table in found.items() for label, each in table.items()}
    record({name: techniques_taken(request) for name, request in pairs()}, flat, meant)
