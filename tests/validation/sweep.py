"""One trade of the sweep: its reference, the engine's answers, and each miss in errors."""

import hashlib
import json
import os
import time
from dataclasses import dataclass, field
from functools import cache
from math import exp, hypot
from pathlib import Path
from zlib import crc32

from requote.engine import Pricer, PricingError
from tests.validation.references import reference, risks, rough, units
from tests.validation.references.equations import deviation
from tests.validation.references.trade import Trade
from tests.validation.rough_trades import ROUGH_CELLS, earlier_market, rough_trade
from tests.validation.scripts import as_script
from tests.validation.ticks import requoted
from tests.validation.trades import random_trade

HERE = Path(__file__).parent
GREEKS = ("delta", "gamma", "vega", "rho", "theta")
RISKS = ("cross_gamma", "vanna", "volga", "correlation", "dividend", "rho_by_pillar")
BUCKETS = "vega_by_bucket"
"""It is quoted apart from the `RISKS`, since it turns Black and Scholes's model into a local volatility."""
ALONE = "price alone"
"""The price of a second quote without Greeks, for which `auto` picks other techniques."""
REQUOTE, GAIN = "re-quote", "gain"
"""Under rough surfaces: the price from an anchor in another market, and a book's gain in a scenario."""
GAIN_TARGET = 2e-4
"""Of the trade's size. The default, 1% of the gain, would hide a bias."""
EXACT_PRICE, EXACT_GREEK = 1e-7, 2e-5
"""The relative error allowed to a figure that is reported with none. A closed form's Greeks have about five digits."""
SMALL = 0.01
"""A figure under this share of the trade's size is allowed the error of one of that share."""


@dataclass(frozen=True)
class Figure:
    """One number from the engine, beside its reference."""

    name: str
    value: float
    error: float
    expected: float
    expected_error: float

    @property
    def score(self):
        return (self.value - self.expected) / hypot(self.error, self.expected_error)


@dataclass
class Outcome:
    """What became of one trade. `failure` is the engine's error, if it gave no answer."""

    cell: str
    index: int
    request: dict
    scenario: dict | None = None
    figures: list = field(default_factory=list)
    warnings: list = field(default_factory=list)
    failure: str | None = None
    reference_seconds: float = 0.0
    engine_seconds: float = 0.0


@cache
def _cache_folder():
    code = b"".join(path.read_bytes() for path in sorted(HERE.glob("references/*.py")))
    root = Path(os.environ.get("VALIDATION_CACHE", HERE / ".cache"))
    return root / hashlib.sha256(code).hexdigest()[:16]


def cached_reference(trade, solve=reference):
    key = json.dumps([solve.__module__, trade], sort_keys=True)
    path = _cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps(solve(trade)))
        draft.replace(path)
    return json.loads(path.read_text())


def named(given, name):
    """{figure: (value, error)} from a Greek of any shape. A figure's name has its places, as in `correlation.0.1`."""
    if not isinstance(given, list):
        return {name: (given.value, given.std_error)}
    return {key: pair for place, each in enumerate(given) for key, pair in named(each, f"{name}.{place}").items()}


def _reported(request, ticks):
    """{figure: (value, error)} from a quote with Greeks and one without, and the codes of their warnings.

    With `ticks` the first is a re-quote, and how it used its anchor is one of the codes.
    """
    full = requoted(request) if ticks else Pricer().quote(request)
    if not request["greeks"]:
        return {ALONE: (full.price, full.std_error)}, sorted({warning.code for warning in full.warnings})
    alone = Pricer().quote({**request, "greeks": [], "method": {**request["method"], "seed": full.seed + 1}})
    found = {ALONE: (alone.price, alone.std_error), "price": (full.price, full.std_error)}
    for greek in request["greeks"]:
        found |= named(getattr(full.greeks, greek), greek)
    codes = sorted({warning.code for result in (full, alone) for warning in result.warnings})
    return found, [*codes, full.anchor.used_as] if full.anchor else codes


def _after_a_change(request, earlier):
    """A re-quote from an anchor in the `earlier` market. Every other seed insists on the anchor, however far it is."""
    pricer, seed = Pricer(), request["method"]["seed"]
    pricer.quote({**request, "market": earlier, "greeks": [], "method": {"seed": seed + 2}})
    method = {"seed": seed + 3, "resimulation": "aligned" if seed % 2 else "auto"}
    return pricer.quote({**request, "greeks": [], "method": method})


def _gain(request, scenario, size):
    """That of a book of the one trade."""
    market = request["market"]
    book = {
        "market": market,
        "positions": [{"id": 0, "assets": [each["name"] for each in market["assets"]], "product": request["product"]}],
        "scenarios": [scenario],
        "accuracy": {**request.get("accuracy", {}), "std_error": GAIN_TARGET * size},
        "method": {"seed": request["method"]["seed"] + 4},
    }
    result = Pricer().book(book)
    if result.scenarios[0].pnl is None:
        raise PricingError(str(result.positions[0].error or result.scenarios[0].error))
    return result.scenarios[0].pnl


def _reported_under_rough_surfaces(request, scenario, size, earlier):
    """As `_reported`, with a re-quote and a gain."""
    found, codes = _reported(request, ticks=False)
    again, gain = _after_a_change(request, earlier), _gain(request, scenario, size)
    found |= {REQUOTE: (again.price, again.std_error), GAIN: (gain.value, gain.std_error)}
    return found, [*codes, again.anchor.used_as] if again.anchor else codes


def _request(cell, trade, method):
    """On one rough surface a European or a digital is sent as a script, which no formula can answer."""
    if cell not in ROUGH_CELLS:
        return {**(as_script(trade) if cell.startswith("script/") else trade), "greeks": list(GREEKS), "method": method}
    request = {name: trade[name] for name in ("product", "market", "model")}
    greeks = ["delta", "vega"] if rough.has_greeks(Trade(trade)) else []
    scripted = cell in ("european/rough_one", "digital/rough_one")
    return {**(as_script(request) if scripted else request), "greeks": greeks, "method": method}


def check(cell, index, seed=0, accuracy=None, quote=True, ticks=False):
    """Price one trade both ways. Without `quote`, only put its reference in the cache."""
    started = time.process_time()
    trade = (rough_trade if cell in ROUGH_CELLS else random_trade)(seed, cell, index)
    method = {"seed": crc32(f"{seed}/{cell}/{index}".encode()), "resimulation": "off"}
    request = _request(cell, trade, method) | ({"accuracy": accuracy} if accuracy else {})
    outcome, sizes = Outcome(cell, index, request, trade.get("scenario")), units(Trade(trade))
    expected = cached_reference(trade, rough.reference if outcome.scenario else reference)
    outcome.reference_seconds = time.process_time() - started
    if not quote:
        return outcome
    try:
        if outcome.scenario:
            earlier = earlier_market(seed, index, trade["market"], remarked=method["seed"] % 4 < 2)
            found = _reported_under_rough_surfaces(request, outcome.scenario, sizes["price"], earlier)
        else:
            found = _reported(request, ticks)
        reported, outcome.warnings = found
    except PricingError as error:
        reported, outcome.failure = {}, str(error)
    outcome.engine_seconds = time.process_time() - started - outcome.reference_seconds
    for name, (value, error) in reported.items():
        key = "price" if name in (ALONE, REQUOTE) else name
        unit = "price" if key == GAIN else key
        allowed = (EXACT_PRICE if unit == "price" else EXACT_GREEK) * max(abs(expected[key][0]), SMALL * sizes[unit])
        outcome.figures.append(Figure(name, value, error or allowed, *expected[key]))
    return outcome


def _buckets(trade):
    """Two expiries, the last beyond the trade's, and three strikes about a deviation apart."""
    life, gap = trade.expiry - trade.now, min(max(deviation(trade, trade.expiry, len(trade.weights) - 1), 0.02), 0.3)
    moneyness = [round(exp(-gap), 3), 1.0, round(exp(gap), 3)]
    return {"expiries": [trade.now + 0.45 * life, trade.now + 1.2 * life], "moneyness": moneyness}


def check_risks(cell, index, seed=0, accuracy=None, quote=True):
    """As `check`, for the further Greeks. The outcome's request is that for the buckets, if there is one."""
    terms = random_trade(seed, cell, index)
    method = {"seed": crc32(f"{seed}/{cell}/{index}/risks".encode()), "resimulation": "off"}
    trade, outcome, asked = Trade(terms), Outcome(cell, index, {}), [(terms, list(RISKS))]
    if risks.has_tents(trade):
        asked.append(({**terms, "buckets": _buckets(trade)}, [BUCKETS]))
    for each, greeks in asked:
        started = time.process_time()
        outcome.request = _request(cell, each, method) | {"greeks": greeks, "accuracy": accuracy or {}}
        expected, solved = cached_reference(each, risks.reference), time.process_time()
        outcome.reference_seconds += solved - started
        try:
            result = Pricer().quote(outcome.request) if quote else None
        except PricingError as error:
            result, outcome.failure = None, str(error)
        outcome.engine_seconds += time.process_time() - solved
        outcome.warnings += [warning.code for warning in result.warnings] if result else []
        for name, (truth, doubt) in expected.items() if result else ():
            greek = name.split(".")[0]
            value, error = named(getattr(result.greeks, greek), greek)[name]
            allowed = EXACT_GREEK * max(abs(truth), SMALL * risks.unit_of(trade, name))
            outcome.figures.append(Figure(name, value, error or allowed, truth, doubt))
    return outcome
