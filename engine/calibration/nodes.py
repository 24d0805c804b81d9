"""A few quotes for each expiry that stand for a whole chain.

A surface is a spline of variance through its quotes. So each expiry gets nodes at some of its strikes, with the
volatilities whose spline best fits all of them. It gets as many as it gains from, whatever the other expiries take.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.interpolate import make_interp_spline

from requote.engine.calibration.slicing import rows_of
from requote.engine.calibration.smiles import BASIS_POINT, ExpiryQuotes, thinned
from requote.engine.numerics.arrays import Indices, Row
from requote.engine.numerics.pauses import may_pause
from requote.engine.numerics.rounds import Program
from requote.engine.spec.market import MAX_QUOTES

_FEW_QUOTES = 400
"""Up to so many are all nodes."""
_FEWEST, _MOST = 3, 20
"""Nodes that are spread evenly over one expiry."""
_FURTHEST, _LONG_DEVIATION = 0.75, 0.25
"""No quote is left more than so many of its own deviations from a node. A deviation counts as the second at most, or
a long expiry would have no node among the low strikes, where barriers are."""
_MOST_WITH_GAPS = 26
_NOISE = 3 * BASIS_POINT
"""Quotes are not made at one instant, so none is better than this, however fine its tick."""
_LOOSEST = 20 * BASIS_POINT
"""A node stands for several mids, which are better than wide spreads say. Held more loosely, a long expiry would take
the shape of the one before it."""
_LEAST_GAIN = 0.2
"""In tolerances, summed over an expiry's quotes. A node that gains less would follow noise."""
_REWEIGHINGS = 3
_SMILES_A_SLICE = 2


def compact(smiles: Sequence[ExpiryQuotes]) -> Program[list[ExpiryQuotes]]:
    """The smiles themselves, if they are few enough."""
    if sum(smile.places.size for smile in smiles) <= _FEW_QUOTES:
        return list(smiles)
    smiles = thinned(smiles, MAX_QUOTES // min(max(smile.places.size for smile in smiles), _MOST_WITH_GAPS))
    counts = yield from rows_of([partial(_best_count, smile) for smile in smiles], _SMILES_A_SLICE)
    return [_nodes(smile, int(count[0]))[0] for smile, count in zip(smiles, counts, strict=True)]


def _best_count(smile: ExpiryQuotes) -> Row:
    fits = [_nodes(smile, count) for count in range(_FEWEST, _MOST + 1)]
    return np.array([_FEWEST + np.argmin([cost + _LEAST_GAIN * nodes.places.size for nodes, cost in fits])], float)


def _chosen(smile: ExpiryQuotes, count: int) -> Indices:
    """Nodes that are even in the smile's own scale, and more in any wide gap that they leave in its wings."""
    position, moneyness = smile.position, smile.moneyness
    chosen = np.unique(np.abs(position - np.linspace(position[0], position[-1], count)[:, None]).argmin(1))
    deviations = smile.volatilities * np.sqrt(smile.years)
    while chosen.size < _MOST_WITH_GAPS:
        distances = np.abs(moneyness - moneyness[chosen, None]).min(0) / np.minimum(deviations, _LONG_DEVIATION)
        if distances.max() < _FURTHEST:
            break
        chosen = np.union1d(chosen, distances.argmax())
    return chosen


def _nodes(smile: ExpiryQuotes, count: int) -> tuple[ExpiryQuotes, float]:
    """About `count` nodes, and the cost of their misses: about their square when small, and their size when large."""
    if count >= smile.places.size:
        return smile, 0.0
    may_pause()
    chosen = _chosen(smile, count)
    spline = make_interp_spline(smile.moneyness[chosen], np.eye(chosen.size), min(chosen.size - 1, 3))
    scales = 1 / (2 * smile.volatilities * np.hypot(smile.tolerances, _NOISE))
    basis, targets = spline(smile.moneyness) * scales[:, None], smile.volatilities**2 * scales
    softened = np.ones(targets.size)
    for _ in range(_REWEIGHINGS):
        variances = np.linalg.solve(basis.T / softened @ basis, basis.T @ (targets / softened))
        softened = np.hypot(1, basis @ variances - targets)
    volatilities = np.sqrt(np.clip(variances, smile.volatilities.min() ** 2 / 2, smile.volatilities.max() ** 2 * 2))
    tolerances = np.minimum(1 / (2 * volatilities * np.linalg.norm(basis, axis=0)), _LOOSEST)
    return replace(smile.only(chosen), volatilities=volatilities, tolerances=tolerances), float((softened - 1).sum())
