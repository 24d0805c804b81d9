"""Boyle, Broadie and Glasserman's Tables 1 to 3: the general techniques, on estimates from 100 paths."""

from collections.abc import Iterator
from itertools import product
from typing import Any

from requote.engine.spec.results import Estimate
from requote.service.papers.table import Table, TableEntry
from requote.service.papers.trial import Json, Trial, dates, entry, one_asset, root, variance

_PATHS = 100
_CASES = tuple(product((0.2, 0.4, 0.6), (90, 100, 110)))
"""The volatility, and the spot or the strike."""

_CALLS = (
    (0.24, 0.19, 0.11, 0.19, 0.09),
    (0.62, 0.29, 0.09, 0.26, 0.10),
    (0.93, 0.19, 0.09, 0.15, 0.11),
    (0.80, 0.55, 0.24, 0.51, 0.17),
    (1.22, 0.66, 0.19, 0.56, 0.23),
    (1.61, 0.63, 0.17, 0.48, 0.28),
    (1.40, 0.95, 0.38, 0.84, 0.28),
    (1.93, 1.10, 0.31, 0.91, 0.39),
    (2.38, 1.13, 0.25, 0.85, 0.49),
)
_ASIANS = (
    (0.053, 0.052, 0.003, 0.048, 0.049),
    (0.344, 0.231, 0.004, 0.162, 0.161),
    (0.566, 0.068, 0.006, 0.052, 0.058),
    (0.308, 0.297, 0.014, 0.240, 0.248),
    (0.694, 0.506, 0.017, 0.352, 0.354),
    (1.017, 0.388, 0.021, 0.281, 0.289),
    (0.632, 0.583, 0.032, 0.451, 0.455),
    (1.052, 0.817, 0.038, 0.566, 0.578),
    (1.443, 0.759, 0.047, 0.539, 0.560),
)
_KNOCK_OUTS = (
    (0.96, 0.44, 0.37, 0.43, 0.39),
    (0.62, 0.44, 0.13, 0.31, 0.30),
    (0.30, 0.28, 0.03, 0.22, 0.22),
    (1.59, 1.15, 0.73, 0.95, 0.88),
    (1.22, 1.00, 0.45, 0.76, 0.74),
    (0.88, 0.82, 0.26, 0.61, 0.61),
    (2.19, 1.83, 1.07, 1.44, 1.36),
    (1.86, 1.62, 0.80, 1.25, 1.23),
    (1.54, 1.40, 0.58, 1.09, 1.09),
)

_MATCHINGS = {
    "Crude": "none",
    "MM1 (8)": "normals_mean",
    "MM2 (9)": "normals_variance",
    "MM1 (10)": "prices_mean",
    "MM2 (11)": "prices_variance",
}

_INVERTED = "The paper heads these rows K/S₀. They are S₀/K, as here."
_MISLABELLED = "The paper labels all three blocks of rows σ = 0.2. They are 0.2, 0.4 and 0.6, as here."
_TOO_HIGH = "3% to 11% above what matching each step's normals gives, here and in an independent simulation."
_UNMATCHED = {(0.2, 90), (0.4, 90), (0.4, 100), (0.6, 90), (0.6, 100)}


def _deviation(trade: Json, batches: int, pooled: bool = False, **method: Any) -> Estimate:
    return root(variance(Trial.of(trade, **method).estimates(batches, _PATHS, pooled)))


def _techniques(control: str) -> dict[str, dict[str, Any]]:
    return {
        "Crude": {},
        "Antithetic": {"antithetic": True},
        "Control": {"controls": [control]},
        "MM2": {"moment_matching": "normals_variance"},
        "LHS": {"sampler": "latin_hypercube"},
    }


def _calls() -> Iterator[TableEntry]:
    call = {"type": "european", "option": "call", "strike": 100, "expiry": 0.2}
    for (volatility, spot), figures in zip(_CASES, _CALLS, strict=True):
        for (column, form), printed in zip(_MATCHINGS.items(), figures, strict=True):
            ours = _deviation(one_asset(call, spot, volatility, 0.1), 10_000, moment_matching=form)
            yield entry(f"σ {volatility}, S₀ {spot}", column, printed, ours)


def _asians() -> Iterator[TableEntry]:
    asian = {"type": "asian", "option": "call", "strike": 100, "fixings": dates(0.2, 50)}
    for (volatility, spot), figures in zip(_CASES, _ASIANS, strict=True):
        trade = one_asset(asian, spot, volatility, 0.1)
        for (column, method), printed in zip(_techniques("geometric_asian").items(), figures, strict=True):
            ours = _deviation(trade, 2500, pooled=(volatility, spot) == _CASES[0], **method)
            misprint = _INVERTED if column == "Crude" and spot != 100 else None
            yield entry(f"σ {volatility}, S₀ {spot}", column, printed, ours, misprint)


def _knock_outs() -> Iterator[TableEntry]:
    terms = {"type": "barrier", "option": "call", "expiry": 0.2, "barrier": 95, "direction": "down", "knock": "out"}
    for (volatility, strike), figures in zip(_CASES, _KNOCK_OUTS, strict=True):
        trade = one_asset({**terms, "strike": strike, "monitoring": dates(0.2, 5)}, 100, volatility, 0.1)
        misprints = {
            "Crude": _MISLABELLED if volatility != 0.2 else None,
            "MM2": _TOO_HIGH if (volatility, strike) in _UNMATCHED else None,
        }
        for (column, method), printed in zip(_techniques("european").items(), figures, strict=True):
            ours = _deviation(trade, 5000, **method)
            yield entry(f"σ {volatility}, K {strike}", column, printed, ours, misprints.get(column))


_SHARED = "Antithetic is 50 pairs, MM2 matches two moments of each step's normals, and LHS is a Latin hypercube."

TABLES = (
    Table(
        "boyle-1",
        "Table 1: standard errors of a call from 100 paths, with moment matching",
        _calls,
        "K = 100, r = 0.1, T = 0.2. MM1 matches the mean and MM2 the variance too: of the normals in equations (8) and "
        "(9), and of the prices in (10) and (11). Each figure is the deviation of 10,000 estimates.",
    ),
    Table(
        "boyle-2",
        "Table 2: standard errors of an Asian call from 100 paths",
        _asians,
        f"K = 100, r = 0.1, T = 0.2, 50 fixings. {_SHARED} The control is the geometric Asian, which we scale "
        "to the arithmetic average's mean: better out of the money, a little worse at it. Each estimate fits its own "
        "coefficient, except in the first row, where too few paths pay. Ours is the deviation of 2,500 estimates.",
    ),
    Table(
        "boyle-3",
        "Table 3: standard errors of a down-and-out call from 100 paths",
        _knock_outs,
        f"S₀ = 100, a barrier at 95 on 5 dates, r = 0.1, T = 0.2. {_SHARED} The control is the European call. Ours is "
        "the deviation of 5,000 estimates.",
    ),
)
