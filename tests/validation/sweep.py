"""One trade of the sweep: its reference, the engine's answers, and each miss in errors."""

import hashlib
import json
import os
import time
from dataclasses import dataclass, field
from functools import cache
from math import hypot
from pathlib import Path
from zlib import crc32

from requote.engine import Pricer, PricingError
from tests.validation.references import reference, units
from tests.validation.references.trade import Trade
from tests.validation.scripts import as_script
from tests.validation.ticks import requoted
from tests.validation.trades import random_trade

HERE = Path(__file__).parent
GREEKS = ("delta", "gamma", "vega", "rho", "theta")
ALONE = "price alone"
"""The price of a second quote without Greeks, for which `auto` picks other techniques."""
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


def cached_reference(trade):
    path = _cache_folder() / f"{hashlib.sha256(json.dumps(trade, sort_keys=True).encode()).hexdigest()[:24]}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps(reference(trade)))
        draft.replace(path)
    return json.loads(path.read_text())


def _reported(request, ticks):
    """{figure: (value, error)} from a quote with Greeks and one without, and the codes of their warnings.

    With `ticks` the first is a re-quote, and how it used its anchor is one of the codes.
    """
    full = requoted(request) if ticks else Pricer().quote(request)
    alone = Pricer().quote({**request, "greeks": [], "method": {**request["method"], "seed": full.seed + 1}})
    found = {ALONE: (alone.price, alone.std_error), "price": (full.price, full.std_error)}
    for greek in GREEKS:
        given = getattr(full.greeks, greek)
        named = {f"{greek}.{i}": each for i, each in enumerate(given)} if isinstance(given, list) else {greek: given}
        found |= {name: (each.value, each.std_error) for name, each in named.items()}
    codes = sorted({warning.code for result in (full, alone) for warning in result.warnings})
    return found, [*codes, full.anchor.used_as] if full.anchor else codes


def check(cell, index, seed=0, max_seconds=None, quote=True, ticks=False):
    """Price one trade both ways. Without `quote`, only put its reference in the cache."""
    trade = random_trade(seed, cell, index)
    method = {"seed": crc32(f"{seed}/{cell}/{index}".encode()), "resimulation": "off"}
    request = {**(as_script(trade) if cell.startswith("script/") else trade), "greeks": list(GREEKS), "method": method}
    if max_seconds:
        request["accuracy"] = {"max_seconds": max_seconds}
    outcome, started = Outcome(cell, index, request), time.process_time()
    expected = cached_reference(trade)
    outcome.reference_seconds = time.process_time() - started
    if not quote:
        return outcome
    try:
        reported, outcome.warnings = _reported(request, ticks)
    except PricingError as error:
        reported, outcome.failure = {}, str(error)
    outcome.engine_seconds = time.process_time() - started - outcome.reference_seconds
    sizes = units(Trade(trade))
    for name, (value, error) in reported.items():
        key = "price" if name == ALONE else name
        allowed = (EXACT_PRICE if key == "price" else EXACT_GREEK) * max(abs(expected[key][0]), SMALL * sizes[key])
        outcome.figures.append(Figure(name, value, error or allowed, *expected[key]))
    return outcome
