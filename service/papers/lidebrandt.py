"""Lidebrandt: re-simulation beside ordinary controls, for Asians and cliquets on baskets, with and without jumps."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from requote.service.papers.table import Paper, Table, TableEntry
from requote.service.papers.trial import Json, Trial, dates, entry, price, ratio, scaled, variance

_VOLATILITIES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.5, 0.4, 0.3, 0.2, 0.1)
_SPOTS = {
    0: (100,) * 10,
    1: (103, 95, 102, 103, 97, 96, 98, 100, 101, 101),
    7: (110, 92, 103, 95, 103, 94, 97, 95, 105, 92),
}
"""The thesis's Table 1, by days before today."""
_STRUCK = -0.02
"""The cliquet's start, just before the earliest quote."""

_ASIAN = {"type": "asian", "option": "call", "strike": 100, "fixings": dates(3, 18)}
_CLIQUET = {
    "type": "cliquet",
    "start": _STRUCK,
    "resets": dates(3, 18),
    "local_floor": -0.05,
    "local_cap": 0.05,
    "global_floor": 0,
    "global_cap": 0.5,
}
_BLACK_SCHOLES = {"type": "black_scholes"}
_MERTON = {"type": "merton", "jump_intensity": 10, "jump_mean": -0.03, "jump_volatility": 0.1}

_METHODS: dict[str, tuple[int, dict[str, Any]]] = {
    "Geometric Asian": (0, {"controls": ["geometric_asian"]}),
    "Delta hedge": (0, {"controls": ["delta_hedge"]}),
    "Call spreads": (0, {"controls": ["call_spreads"]}),
    "Mirrored, 1 day": (1, {"resimulation": "mirrored"}),
    "Mirrored, 1 week": (7, {"resimulation": "mirrored"}),
    "Aligned, 1 day": (1, {"resimulation": "aligned"}),
    "Aligned, 1 week": (7, {"resimulation": "aligned"}),
}
"""The days since the earlier quote, if there is one, and the method."""

_OUT_OF_REACH = (
    "Far above the variance ratio of a trade that was struck before both quotes, and a time ratio can't exceed that. "
    "Only a reading like the next column's comes near it."
)
_OLDER_IS_BETTER = (
    "A week-old quote can't be a better control than a day-old one. The figure is a mean of three timings."
)

Printed = Mapping[str, tuple[float, float, float]]
"""A method's time ratios for 1, 5 and 10 assets."""


def _trade(product: Json, model: Json, assets: int, afresh: bool, days: int) -> Json:
    spots = _SPOTS[days][:assets]
    listed = [{"spot": spot, "volatility": volatility} for spot, volatility in zip(spots, _VOLATILITIES, strict=False)]
    fixings = [{"time": _STRUCK, "spots": list(spots if afresh else _SPOTS[0][:assets])}]
    return {
        "product": product,
        "model": model,
        "market": {"as_of": -days / 365, "rate": 0.05, "assets": listed},
        "history": {"fixings": fixings if product is _CLIQUET else []},
    }


def _column(product: Json, model: Json, printed: Printed, assets: int, afresh: bool) -> Iterator[TableEntry]:
    column = f"{assets} assets" if assets > 1 else "1 asset, afresh" if afresh else "1 asset"
    quoted = partial(_trade, product, model, assets, afresh)
    samples = 2**18 if assets == 1 else 2**15
    crude = Trial.of(quoted(0))
    crude_variance = variance(crude.samples(2 * samples))
    yield entry("Price", column, None, price(quoted(0)))
    for name in (*printed, "Aligned, 1 day", "Aligned, 1 week"):
        days, method = _METHODS[name]
        trial = Trial.of(quoted(0), quoted(days) if days else None, **method)
        gain = ratio(crude_variance, variance(trial.samples(samples)))
        figure = printed[name][(1, 5, 10).index(assets)] if name in printed else None
        misprint = None
        if figure and days and product is _CLIQUET and assets == 1:
            older_is_better = figure > printed["Mirrored, 1 day"][0]
            misprint = _OUT_OF_REACH if not afresh else _OLDER_IS_BETTER if older_is_better else None
        yield entry(f"{name}: efficiency", column, figure, scaled(gain, crude.cost / trial.cost), misprint)
        yield entry(f"{name}: variance ratio", column, None, gain)


def _table(number: int, title: str, product: Json, model: Json, printed: Printed) -> Table:
    def compute() -> Iterator[TableEntry]:
        for assets, afresh in ((1, False), (1, True), (5, False), (10, False)):
            if product is _CLIQUET or not afresh:
                yield from _column(product, model, printed, assets, afresh)

    terms = (
        "Returns are held to ±5% and their sum to [0, 50%]. The thesis doesn't say what the first return is measured "
        "from: here it is a fixing of 100 before both quotes, or, in the column marked afresh, each quote's own spot."
        if product is _CLIQUET
        else "The strike is 100."
    )
    note = (
        f"3 years, 18 dates, r = 0.05, independent assets at 100 today. {terms} A printed efficiency is a measured "
        "ratio of times to a given error; ours is the variance ratio times the ratio of modelled costs. Mirrored is "
        "the thesis's re-simulation and aligned is ours. Both treat the earlier price as exact here, as the thesis "
        "does; a real quote adds its error."
    )
    return Table(f"lidebrandt-{number}", f"Table {number}: gains over crude for {title}", compute, note)


PAPER = Paper(
    "lidebrandt",
    "T. Lidebrandt, Variance Reduction: Three Approaches to Control Variates, Examensarbete 2007:10, Stockholm "
    "University",
    (
        _table(
            2,
            "an Asian call under Black-Scholes",
            _ASIAN,
            _BLACK_SCHOLES,
            {
                "Geometric Asian": (17.83, 2.33, 2.56),
                "Delta hedge": (0.49, 0.52, 0.63),
                "Mirrored, 1 day": (5.11, 6.09, 6.34),
                "Mirrored, 1 week": (2.50, 2.97, 2.59),
            },
        ),
        _table(
            3,
            "an Asian call under Merton",
            _ASIAN,
            _MERTON,
            {
                "Delta hedge": (2.75, 1.88, 1.83),
                "Mirrored, 1 day": (10.81, 8.94, 8.39),
                "Mirrored, 1 week": (5.18, 4.47, 4.22),
            },
        ),
        _table(
            4,
            "a cliquet under Black-Scholes",
            _CLIQUET,
            _BLACK_SCHOLES,
            {
                "Call spreads": (1.78, 1.00, 1.18),
                "Mirrored, 1 day": (364.76, 12.28, 12.18),
                "Mirrored, 1 week": (195.40, 7.31, 8.41),
            },
        ),
        _table(
            5,
            "a cliquet under Merton",
            _CLIQUET,
            _MERTON,
            {
                "Call spreads": (1.38, 0.21, 0.15),
                "Mirrored, 1 day": (354.49, 15.10, 15.58),
                "Mirrored, 1 week": (474.07, 7.34, 7.43),
            },
        ),
    ),
)
