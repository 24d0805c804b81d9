"""Boyle, Broadie and Glasserman: importance sampling, conditioning and finite differences, and the paper as a whole."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from requote.engine.jobs.pricer import Pricer
from requote.engine.spec.results import Estimate
from requote.service.papers import boyle_batches, boyle_sequences
from requote.service.papers.table import Paper, Table, TableEntry
from requote.service.papers.trial import Json, Trial, dates, entry, mean, one_asset, ratio, root, scaled, variance

_KNOCK_INS = {
    (92, 100, 0.25): (0.00309, 0.00069, 20),
    (92, 105, 0.25): (0.00129, 0.00014, 85),
    (88, 96, 0.25): (0.00110, 0.00011, 96),
    (85, 90, 0.25): (0.00084, 0.00008, 116),
    (92, 105, 1): (0.01418, 0.00541, 7),
    (85, 105, 1): (0.00328, 0.00038, 75),
    (75, 96, 1): (0.00030, 0.00001, 1124),
    (75, 85, 1): (0.00148, 0.00010, 222),
}
"""By barrier, strike and expiry: the crude error, the error with importance sampling, and the variance ratio."""

_CONDITIONINGS = {
    "Base": ("none", 0.108, 0.133),
    "CMC₁": ("barrier_hit", 0.034, 0.117),
    "CMC₂": ("barrier_step", 0.021, 3.233),
    "CMC′": ("barrier_combined", 0.014, 3.367),
}
"""The method, its error and its seconds."""

_DELTAS = {
    ("Call", 10): (0.10, 0.01, 0.100, 0.009),
    ("Call", 1): (0.18, 0.09, 0.012, 0.006),
    ("Call", 0.1): (1.78, 0.87, 0.006, 0.006),
    ("Call", 0.01): (7.47, 8.98, 0.006, 0.006),
    ("Digital", 20): (0.51, 0.37, 0.51, 0.37),
    ("Digital", 10): (0.22, 0.11, 0.21, 0.10),
    ("Digital", 5): (0.16, 0.07, 0.11, 0.05),
    ("Digital", 1): (0.67, 0.34, 0.14, 0.10),
}
"""By option and bump: independent forward and central differences, then those on common draws."""

_FEW_PAY = (
    "Only about 50 of the paper's 100,000 crude paths pay, so its variance is noisy. The exact ratio is near 2,000."
)
_LOST_DIGIT = "It must be ten times the figure above it: probably 17.47, with its first digit lost."


def _down_and_in(barrier: float, strike: float, expiry: float, count: int) -> Json:
    terms = {"type": "barrier", "option": "call", "direction": "down", "knock": "in"}
    return {**terms, "barrier": barrier, "strike": strike, "expiry": expiry, "monitoring": dates(expiry, count)}


def _importance_sampling() -> Iterator[TableEntry]:
    for (barrier, strike, expiry), printed in _KNOCK_INS.items():
        trade = one_asset(_down_and_in(barrier, strike, expiry, 250 if expiry == 1 else 50), 95, 0.15, 0.05)
        row, rare = f"H {barrier}, K {strike}, T {expiry}", (barrier, strike) == (75, 96)
        crude = variance(Trial.of(trade).samples(2**21 if rare else 2**18))
        samples = Trial.of(trade, importance_sampling=True).samples(2**16)
        yield entry(row, "Crude", printed[0], root(scaled(crude, 1e-5)), _FEW_PAY if rare else None)
        yield entry(row, "Importance sampling", printed[1], root(scaled(variance(samples), 1e-5)))
        yield entry(row, "Variance ratio", printed[2], ratio(crude, variance(samples)), _FEW_PAY if rare else None)
        yield entry(row, "Price", None, mean(samples))


def _conditioning() -> Iterator[TableEntry]:
    trade = one_asset(_down_and_in(95, 100, 0.5, 10), 100, 0.4, 0.1)
    cost, seconds = Trial.of(trade).cost, _CONDITIONINGS["Base"][2]
    for row, (name, error, own_seconds) in _CONDITIONINGS.items():
        trial = Trial.of(trade, conditioning=name)
        samples = trial.samples(2**18)
        yield entry(row, "Standard error", error, root(scaled(variance(samples), 1e-4)))
        yield TableEntry(row, "Time over base", round(own_seconds / seconds, 2), trial.cost / cost)
        yield entry(row, "Price", None, mean(samples))


def _delta(trade: Json, paths: int, method: Json) -> Estimate:
    greeks = Pricer().quote({**trade, "greeks": ["delta"], "accuracy": {"paths": paths}, "method": method}).greeks
    assert greeks and greeks.delta
    return greeks.delta[0]


def _rms_error(trade: Json, exact: float, method: Json, seeds: range) -> Estimate:
    """At 10,000 paths: the squared bias and the variance, each measured on many more."""
    paths = 2**15
    runs = [_delta(trade, paths, {"preset": "crude", "seed": seed, **method}) for seed in seeds]
    noise = mean(np.array([run.std_error**2 * paths / 10_000 for run in runs]))
    bias, blur = mean(np.array([run.value for run in runs])).value - exact, noise.value * 10_000 / paths / len(runs)
    error = math.sqrt(noise.std_error**2 + 4 * bias**2 * blur + 2 * blur**2)
    return root(Estimate(value=noise.value + bias**2 - blur, std_error=error))


def _differences() -> Iterator[TableEntry]:
    terms = {"option": "call", "strike": 100, "expiry": 0.2}
    trades = {
        "Call": one_asset({"type": "european", **terms}, 100, 0.4, 0.1),
        "Digital": one_asset({"type": "digital", "notional": 100, **terms}, 100, 0.4, 0.1),
    }
    exact = {name: _delta(trade, 2, {}).value for name, trade in trades.items()}
    for index, ((name, bump), figures) in enumerate(_DELTAS.items()):
        for (common, kind), printed in zip(product((False, True), ("forward", "central")), figures, strict=True):
            method = {"greeks": kind, "bump": bump, "common_random_numbers": common}
            ours = _rms_error(trades[name], exact[name], method, range(32 * index, 32 * (index + 1)))
            column = f"{'Common' if common else 'Independent'} {kind}"
            yield entry(f"{name}, ε {bump}", column, printed, ours, _LOST_DIGIT if printed == 7.47 else None)
    for name, printed in (("Call", 0.580), ("Digital", 2.185)):
        yield TableEntry(f"{name}, formula", "Delta", printed, exact[name], 0.0)


PAPER = Paper(
    "boyle",
    "P. Boyle, M. Broadie and P. Glasserman, Monte Carlo methods for security pricing, Journal of Economic Dynamics "
    "and Control 21 (1997), 1267–1321",
    (
        *boyle_batches.TABLES,
        Table(
            "boyle-4",
            "Table 4: standard errors of a down-and-in call from 100,000 paths, with importance sampling",
            _importance_sampling,
            "S₀ = 95, σ = 0.15, r = 0.05; H is the barrier, watched on 50 dates when T = 0.25 and on 250 when T = 1.",
        ),
        Table(
            "boyle-5",
            "Table 5: standard errors of a down-and-in call from 10,000 paths, with conditioning",
            _conditioning,
            "S₀ = K = 100, a barrier at 95 on 10 dates, σ = 0.4, r = 0.1, T = 0.5. The rows are barrier_hit, "
            "barrier_step and barrier_combined. Ours discount from the hit: the formulas as printed discount from "
            "expiry, and give a price of about 4.00. The printed times are measured, and ours are modelled costs.",
        ),
        Table(
            "boyle-6",
            "Table 6: RMS errors of delta by finite differences, from 10,000 paths",
            _differences,
            "S₀ = K = 100, σ = 0.4, r = 0.1, T = 0.2; the digital pays 100, and ε is the bump.",
        ),
        boyle_sequences.TABLE,
    ),
)
