"""Boyle, Broadie and Glasserman's section 3.3: low-discrepancy sequences as the dimension grows."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.numerics.arrays import Row
from requote.engine.sampling.base import Block
from requote.engine.sampling.source import Source
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.plan import Plan
from requote.service.papers.table import Table, TableEntry
from requote.service.papers.trial import dates, entry, mean, one_asset, prepared, price, root, scaled

_RANDOMISATIONS = 12
_OPTIONS = 2
"""For each randomisation. More would add little, as options on the same points err together."""
_BLOCK = 1024

_PLANS = {
    "Pseudo-random": Plan(),
    "Antithetic": Plan(antithetic=True),
    "Halton": Plan(sampler="halton"),
    "Faure": Plan(sampler="faure"),
    "Sobol": Plan(sampler="sobol"),
    "Sobol, bridge": Plan(sampler="sobol", construction="bridge"),
}


def _options(fixings: int) -> Iterator[tuple[PricingCase, float]]:
    """Random geometric Asians and their exact prices, but for those so cheap that a relative error means little."""
    random = np.random.default_rng(1)
    while True:
        spot, volatility, years, rate, payout = random.uniform([70, 0.1, 0.1, 0, 0], [130, 0.6, 2, 0.1, 0.1]).tolist()
        terms = {"type": "asian", "average": "geometric", "option": "call", "strike": 100}
        trade = one_asset({**terms, "fixings": dates(years, fixings)}, spot, volatility, rate, dividend_yield=payout)
        if (exact := price(trade).value) >= 0.5:
            yield prepared(trade).case, exact


def _relative_errors(source: Source, randomisation: int, options: list[tuple[PricingCase, float]], points: int) -> Row:
    totals, samples = np.zeros(len(options)), points // source.pairing
    for start, end in pairwise([*range(0, samples, _BLOCK), samples]):
        draws = source.draws(Block(randomisation, 1, start, end - start))
        totals += [case.on(draws).payoffs.sum() / exact for case, exact in options]
    return totals / points - 1


def compare(points: int = 50_000) -> Iterator[TableEntry]:
    for fixings in (10, 50, 100):
        options = _options(fixings)
        groups = [[next(options) for _ in range(_OPTIONS)] for _ in range(_RANDOMISATIONS)]
        for row, plan in _PLANS.items():
            source = Source(plan, stream(row, fixings), np.ones(fixings), 1)
            errors = np.array([_relative_errors(source, index, group, points) for index, group in enumerate(groups)])
            yield entry(row, f"{fixings} dimensions", None, scaled(root(mean((errors**2).mean(1))), 100))


TABLE = Table(
    "boyle-sequences",
    "Figure 7: RMS relative error of geometric Asian calls from 50,000 points, in percent",
    compare,
    "The paper has a plot and no numbers. It finds that the pseudo-random error hardly depends on the dimension, that "
    "antithetic pairs gain little, that Sobol and Faure lose their lead as the dimension grows but still hold it at "
    "100, and that Halton is not competitive. Its sequences are plain and ours are scrambled, which mends Halton; the "
    "bridge is our addition. It has 500 random options; we have 24 on 12 randomisations, with K = 100, S₀ from 70 to "
    "130, σ from 0.1 to 0.6, T from 0.1 to 2, a rate and a yield up to 0.1, and a price of 0.5 or more.",
)
