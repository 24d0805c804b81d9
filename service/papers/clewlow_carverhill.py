"""Clewlow and Carverhill: hedges as controls, for a call and for a lookback under stochastic volatility."""

from collections.abc import Iterator, Sequence

from requote.service.papers.table import Paper, Table, TableEntry
from requote.service.papers.trial import Json, Trial, dates, entry, one_asset, price, ratio, root, scaled, variance

_ROWS = ("None", "Antithetic", "Controls", "Both")
_PRINTED_SAMPLES = 1000
_SAMPLES = 2**16

_NO_GROWTH = (
    "The printed run leaves the growth factors of equations (6) and (8) out of its hedges, as the paper's program "
    "listing does. With them the hedges are far better."
)
_CRUDE_VARIANCE = (
    "The crude variance is about 0.0053, not 0.0096, so each printed ratio is too high by a factor of about 1.8."
)


def _methods(
    trade: Json,
    hedges: list[str],
    steps_per_year: int,
    printed: Sequence[tuple[float, float, float | None]],
    misprints: Sequence[tuple[str | None, str | None]],
) -> Iterator[TableEntry]:
    """`printed` is each row's variance, deviation and ratio; `misprints` is for its variance and for its ratio."""
    crude = None
    for index, (row, figures, (wrong, wrong_ratio)) in enumerate(zip(_ROWS, printed, misprints, strict=True)):
        controls = hedges if index > 1 else []
        trial = Trial.of(trade, antithetic=index % 2 == 1, controls=controls, steps_per_year=steps_per_year)
        ours = scaled(variance(trial.samples(_SAMPLES)), 1 / _PRINTED_SAMPLES)
        yield entry(row, "Variance", figures[0], ours, wrong)
        yield entry(row, "Standard error", figures[1], root(ours), wrong)
        if crude:
            yield entry(row, "Variance ratio", figures[2], ratio(crude, ours), wrong_ratio)
        crude = crude or ours


def _call() -> Iterator[TableEntry]:
    trade = one_asset({"type": "european", "option": "call", "strike": 100, "expiry": 2}, 100, 0.1, 0.1)
    hedges = ["delta_hedge", "gamma_hedge"]
    yield entry("Formula", "Price", 18.58, price(trade))
    simulated = price(trade, 2**14, preset="crude", antithetic=True, controls=hedges, steps_per_year=52)
    yield entry("Simulated", "Price", 18.58, simulated)
    printed = [(0.18, 0.42, None), (0.0073, 0.085, 24.7), (0.0006, 0.024, 300), (0.000015, 0.0039, 12_000)]
    yield from _methods(trade, hedges, 52, printed, [(None, None)] * 2 + [(_NO_GROWTH, _NO_GROWTH)] * 2)


def _lookback() -> Iterator[TableEntry]:
    product = {"type": "lookback", "option": "call", "strike": "floating", "expiry": 0.5}
    continuous = one_asset({**product, "monitoring": "continuous"}, 100, 0.06, 0.05, dividend_yield=0.07)
    trade = {
        **continuous,
        "product": {**product, "monitoring": dates(0.5, 128)},
        "history": {"minimum": 100},
        "model": {
            "type": "mean_reverting_volatility",
            "mean_reversion": 1.35,
            "long_run_volatility": 0.06,
            "vol_of_vol": 0.085,
        },
    }
    hedges = ["delta_hedge", "gamma_hedge", "vega_hedge"]
    yield entry("Continuous, formula", "Price", 2.79, price(continuous))
    yield entry("Simulated", "Price", 2.59, price(trade, preset="crude", antithetic=True, controls=hedges))
    printed = [(0.0096, 0.098, None), (0.00092, 0.030, 10.4), (0.000046, 0.0068, 209), (0.000008, 0.0028, 1200)]
    yield from _methods(trade, hedges, 256, printed, [(_CRUDE_VARIANCE, None)] + [(None, _CRUDE_VARIANCE)] * 3)


_UNITS = "Variances are of an estimate from 1,000 samples, and an antithetic pair is one sample."

PAPER = Paper(
    "clewlow-carverhill",
    "L. Clewlow and A. Carverhill, On the Simulation of Contingent Claims, FORC Preprint 95/56, University of Warwick",
    (
        Table(
            "clewlow-carverhill-2",
            "Exhibit 2: a call, with delta and gamma hedges as controls",
            _call,
            "S₀ = K = 100, σ = 0.1, r = 0.1, T = 2, 104 steps. Our gamma hedge squares ΔS − E[ΔS], not ΔS, which "
            "takes the ratios beyond the 50,900 and 150,000 that the paper's hedges give with their growth factors. "
            f"{_UNITS}",
        ),
        Table(
            "clewlow-carverhill-3",
            "Exhibit 3: an FX lookback under stochastic volatility, with delta, gamma and vega hedges as controls",
            _lookback,
            "S₀ = 100, σ₀ = 0.06, rates of 0.05 at home and 0.07 abroad, T = 0.5, 128 fixings, mean reversion 1.35, "
            "volatility of volatility 0.085. The paper doesn't state two things that its price implies: S₀ counts as "
            f"a fixing, and the long-run volatility is 0.06. {_UNITS}",
        ),
    ),
)
