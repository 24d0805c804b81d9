"""Ben Ameur, Breton and L'Ecuyer: partial hedges of a call, under Black-Scholes and under stochastic volatility."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from requote.engine.jobs.pricer import Pricer
from requote.engine.spec.results import Estimate, HedgeResult
from requote.service.papers.table import Paper, Table, TableEntry
from requote.service.papers.trial import Json, entry, one_asset

_CALL = one_asset({"type": "european", "option": "call", "strike": 100, "expiry": 0.5}, 100, 0.15, 0.05)
_MODEL = {"type": "mean_reverting_volatility", "mean_reversion": 1.5, "long_run_volatility": 0.15, "vol_of_vol": 0.08}
_RISK_PRICE = (0.08 - 0.05) / 0.12
"""The paper's second asset has a drift of 8% and a volatility of 12%."""
_PRINTED_SAMPLES = 4000
_SAMPLES = 2**15

_DISCOUNTED_TWICE = "The printed cost is low by a factor close to e^(−rT), as if it had been discounted twice."

Figure = tuple[float, float] | None
"""A printed estimate and its 95% half-width."""


def _hedge(event: Json, drift: float = 0.1, **more: Any) -> HedgeResult:
    real_world = {"drift": drift, "volatility_risk_price": _RISK_PRICE if "model" in more else 0}
    return Pricer().partial_hedge({**_CALL, "event": event, "real_world": real_world, **more})


def _event(a: float, bounds: int) -> Json:
    """The first so many of the paper's three bounds. Its last column is the full hedge."""
    event = {"final_at_most": a, "maximum_at_most": a + 3, "time_of_maximum_by": 0.48}
    return dict(list(event.items())[:bounds]) if a < math.inf else {}


def _column(a: float) -> str:
    return f"a = {a:g}" if a < math.inf else "Full hedge"


def _by_formula(bounds: int, printed: Sequence[tuple[float, float, float, float]]) -> Iterator[TableEntry]:
    for a, (cost, gain, slow, fast) in zip(
        (120, 125, 130, 135, 150, math.inf), (*printed, (5.5271, 0, 0, 0)), strict=True
    ):
        ours, column = _hedge(_event(a, bounds)), _column(a)
        yield entry("Cost", column, cost, ours.cost)
        yield entry("Gain", column, gain, ours.gain)
        yield entry("Default, μ = 0.05", column, slow, _hedge(_event(a, bounds), 0.05).default_probability)
        yield entry("Default, μ = 0.10", column, fast, ours.default_probability)


def _simulated(printed: dict[float, tuple[Figure, ...]], antithetic: bool, twin: bool) -> Iterator[TableEntry]:
    """`printed` has each bound's cost and, where the table has that row, its default probability."""
    for a, figures in printed.items():
        rare = None in figures
        method = {"preset": "crude", "seed": 1, "steps_per_year": 120, "antithetic": antithetic}
        method["controls"] = ["constant_volatility"] * twin
        run = partial(_hedge, _event(a, 2), model=_MODEL, accuracy={"paths": _SAMPLES * (1 + antithetic)})
        ours = run(method=method)
        yield from _rows("Cost", a, figures[0], ours.cost, _DISCOUNTED_TWICE if twin else None)
        if len(figures) > 1:
            defaults = run(method={**method, "importance_sampling": True}) if rare else ours
            yield from _rows("Default", a, figures[1], defaults.default_probability, None)


def _rows(row: str, a: float, printed: Figure, ours: Estimate, misprint: str | None) -> Iterator[TableEntry]:
    value, half_width = printed or (None, None)
    yield entry(row, _column(a), value, ours, misprint)
    scale = 1.96 * math.sqrt(_SAMPLES / _PRINTED_SAMPLES)
    yield TableEntry(f"{row}, 95% half-width", _column(a), half_width, scale * ours.std_error)


_TABLE_1 = [
    (3.9642, 1.5630, 0.0622, 0.0967),
    (4.7197, 0.8075, 0.0274, 0.0460),
    (5.1534, 0.3737, 0.0110, 0.0199),
    (5.3703, 0.1569, 0.0041, 0.0080),
    (5.5199, 0.0072, 0.0001, 0.0003),
]
_TABLE_2 = [
    (3.6810, 1.8461, 0.0805, 0.1203),
    (4.5688, 0.9583, 0.0347, 0.0564),
    (5.0841, 0.4430, 0.0137, 0.0242),
    (5.3418, 0.1853, 0.0050, 0.0095),
    (5.5187, 0.0084, 0.0002, 0.0004),
]
_TABLE_3 = [
    (2.4497, 3.0774, 0.2001, 0.2600),
    (2.9545, 2.5727, 0.1721, 0.2219),
    (3.2201, 2.3070, 0.1605, 0.2047),
    (3.3401, 2.1870, 0.1563, 0.1977),
    (3.4112, 2.1159, 0.1542, 0.1939),
]
_TABLE_4: dict[float, tuple[Figure, ...]] = {
    120: ((3.46, 0.16), (0.120, 0.010)),
    125: ((4.40, 0.19), (0.062, 0.007)),
    130: ((4.84, 0.21), (0.026, 0.005)),
    135: ((5.09, 0.22), (0.011, 0.003)),
    150: ((5.26, 0.23), None),
    math.inf: ((5.26, 0.23),),
}
_TABLE_5: dict[float, tuple[Figure, ...]] = {
    120: ((3.68, 0.08),),
    125: ((4.58, 0.09),),
    130: ((5.03, 0.09),),
    135: ((5.29, 0.10),),
    math.inf: ((5.49, 0.11),),
}
_TABLE_6: dict[float, tuple[Figure, ...]] = {
    120: ((3.63, 0.04), (0.119, 0.002)),
    125: ((4.46, 0.04), (0.056, 0.002)),
    130: ((4.95, 0.04), (0.023, 0.002)),
    135: ((5.19, 0.02), (0.010, 0.001)),
    math.inf: ((5.39, 0.01),),
}
_TABLE_7: dict[float, tuple[Figure, ...]] = {
    120: ((3.61, 0.02),),
    125: ((4.46, 0.02),),
    130: ((4.97, 0.03),),
    135: ((5.21, 0.02),),
    math.inf: ((5.39, 0.01),),
}

_TERMS = "A call with S₀ = K = 100, T = 0.5, σ = 0.15 and r = 0.05."
_SIMULATION = (
    f"{_TERMS} Volatility reverts to 0.15 at the rate 1.5, with a volatility of 0.08; μ = 0.1, and 60 steps. The final "
    f"price is at most a, and the maximum at most a + 3. Our estimates are from {_SAMPLES:,} samples, and our "
    f"half-widths are scaled to the paper's {_PRINTED_SAMPLES:,}."
)

PAPER = Paper(
    "ben-ameur",
    "H. Ben Ameur, M. Breton and P. L'Ecuyer, Partial Hedging for Options Based on Extreme Values and Passage Times "
    "(1999)",
    (
        Table("ben-ameur-1", "Table 1: a final price of at most a", partial(_by_formula, 1, _TABLE_1), _TERMS),
        Table("ben-ameur-2", "Table 2: and a maximum of at most a + 3", partial(_by_formula, 2, _TABLE_2), _TERMS),
        Table("ben-ameur-3", "Table 3: and a maximum by t = 0.48", partial(_by_formula, 3, _TABLE_3), _TERMS),
        Table(
            "ben-ameur-4",
            "Table 4: stochastic volatility, crude",
            partial(_simulated, _TABLE_4, False, False),
            f"{_SIMULATION} At a = 150 the paper saw no default; ours there is by importance sampling.",
        ),
        Table("ben-ameur-5", "Table 5: antithetic pairs", partial(_simulated, _TABLE_5, True, False), _SIMULATION),
        Table(
            "ben-ameur-6",
            "Table 6: the constant-volatility twin as a control",
            partial(_simulated, _TABLE_6, False, True),
            _SIMULATION,
        ),
        Table("ben-ameur-7", "Table 7: pairs and the twin", partial(_simulated, _TABLE_7, True, True), _SIMULATION),
    ),
)
