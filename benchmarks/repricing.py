"""Quotes near the money, each simulated as a European on the surface that was fitted to them all.

`python -m benchmarks.repricing FILE` takes a table of years, strike over forward and volatility, or what
`requote calibrate --json` printed, instead of its own quotes.
"""

import json
import sys
from pathlib import Path

import numpy as np

from benchmarks.report import Figure, show
from benchmarks.smiles import own_quotes, surface_of
from benchmarks.trades import Json, timed
from requote.engine.jobs import prepare
from requote.engine.numerics.arrays import Grid
from requote.engine.numerics.implied import implied_deviations

_BASIS_POINT = 1e-4
_DEVIATIONS = 2.0
_MOST_QUOTES = 160
"""Of more, an even sample is taken."""


def misses(market: Json, quotes: list[Json], target: float | None) -> Grid:
    """(quote, [miss, standard error]) in basis points of volatility. `target` is that error; None is the default."""
    call = {"type": "european", "option": "call", "strike": quotes[0]["strike"], "expiry": quotes[-1]["expiry"]}
    written = {each["expiry"] for each in quotes}
    cases = {each: prepare("quote", {"product": call | {"expiry": each}, "market": market})[1].case for each in written}
    curves = cases[call["expiry"]].market
    expiries = np.array([cases[each["expiry"]].times[-1] for each in quotes])
    forwards, roots = np.add(*curves.forwards(0, expiries)), np.sqrt(expiries - curves.now)
    strikes, quoted = np.array([(each["strike"], each["volatility"]) for each in quotes]).T
    moneyness, values = np.log(strikes / forwards), forwards * curves.discounts(expiries)
    highs = quoted * roots / 2 - moneyness / (quoted * roots)
    vegas = _BASIS_POINT * values * roots * np.exp(-(highs**2) / 2) / np.sqrt(2 * np.pi)
    near, rows = np.flatnonzero(np.abs(moneyness) <= _DEVIATIONS * quoted * roots), []
    for at in near[:: -(-near.size // _MOST_QUOTES)]:
        product = call | {"option": "call" if moneyness[at] > 0 else "put", "strike": strikes[at]}
        request = {"product": product | {"expiry": quotes[at]["expiry"]}, "market": market}
        accuracy = {"std_error": target * vegas[at]} if target else {}
        result = timed(request | {"method": {"closed_form": False}, "accuracy": accuracy}, seed=int(at))[1].result
        found = implied_deviations(moneyness[[at]], result.price / values[[at]])[0] / roots[at]
        rows.append(((found - quoted[at]) / _BASIS_POINT, result.std_error / vegas[at]))
    return np.array(rows)


def figures(market: Json, quotes: list[Json], worst: float | None = None, rms: float | None = None) -> list[Figure]:
    found = []
    for name, target in ("the default error", None), ("an error of 1.5 bp", 1.5):
        miss, error = misses(market, quotes, target).T
        note = f"{miss.size} quotes; a typical standard error is {np.median(error):.1f} bp"
        found.append(Figure(f"Simulated to {name}: RMS miss", np.sqrt(np.mean(miss**2)), "bp", at_most=rms, note=note))
        found.append(Figure("The worst miss", np.abs(miss).max(), "bp", at_most=worst))
    return found


def measure(table: Grid | None = None) -> list[Figure]:
    surface = surface_of(own_quotes() if table is None else table)
    return figures({"rate": 0.0, "assets": [{"spot": 100, "volatility": surface}]}, surface["quotes"], worst=5)


def _of_file(path: Path) -> list[Figure]:
    if path.suffix != ".json":
        return measure(np.loadtxt(path, delimiter=",", skiprows=1))
    result = json.loads(path.read_text(encoding="utf-8"))
    return figures(result["market"], result["fit"]["quotes"], rms=15)


if __name__ == "__main__":
    show(_of_file(Path(sys.argv[1])) if sys.argv[1:] else measure())
