"""A few hundred quotes that stand for a whole chain.

A surface is a spline of variance through its quotes. So each expiry gets nodes at some of its strikes, with the
volatilities whose spline best fits all of them, and further nodes go to the expiries that gain most from one.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.interpolate import make_interp_spline

from engine.calibration.slicing import rows_of
from engine.calibration.smiles import BASIS_POINT, Smile, thinned
from engine.numerics.arrays import Row
from engine.numerics.pauses import may_pause
from engine.numerics.rounds import Program

MOST_NODES = 400
_FEWEST, _MOST = 3, 16
"""For one expiry."""
_NOISE = 3 * BASIS_POINT
"""Quotes are not made at one instant, so none is better than this, however fine its tick."""
_LEAST_GAIN = 0.2
"""In tolerances, summed over an expiry's quotes. A node that gains less would follow noise."""
_REWEIGHINGS = 3
_SMILES_A_SLICE = 2


def compact(smiles: Sequence[Smile]) -> Program[list[Smile]]:
    """The smiles themselves, if they are few enough."""
    if sum(smile.places.size for smile in smiles) <= MOST_NODES:
        return list(smiles)
    smiles = thinned(smiles, MOST_NODES // min(max(smile.places.size for smile in smiles), _FEWEST))
    costs = np.array((yield from rows_of([partial(_costs, smile) for smile in smiles], _SMILES_A_SLICE)))
    counts = np.array([min(smile.places.size, _FEWEST) for smile in smiles])
    sizes = np.arange(_FEWEST, _MOST + 1)
    while True:
        added = sizes - np.maximum(counts, _FEWEST)[:, None]
        gains = (costs[added == 0][:, None] - costs) / np.maximum(added, 1)
        gains[(added <= 0) | (added > MOST_NODES - counts.sum())] = 0
        smile, size = np.unravel_index(gains.argmax(), gains.shape)
        if gains[smile, size] < _LEAST_GAIN:
            return [_nodes(smile, count)[0] for smile, count in zip(smiles, counts, strict=True)]
        counts[smile] = sizes[size]


def _costs(smile: Smile) -> Row:
    return np.array([_nodes(smile, count)[1] for count in range(_FEWEST, _MOST + 1)])


def _nodes(smile: Smile, count: int) -> tuple[Smile, float]:
    """Up to `count` nodes, and the cost of their misses: about their square when small, and their size when large."""
    if count >= smile.places.size:
        return smile, 0.0
    may_pause()
    position = smile.position
    chosen = np.unique(np.abs(position - np.linspace(position[0], position[-1], count)[:, None]).argmin(1))
    spline = make_interp_spline(smile.moneyness[chosen], np.eye(chosen.size), min(chosen.size - 1, 3))
    scales = 1 / (2 * smile.volatilities * np.hypot(smile.tolerances, _NOISE))
    basis, targets = spline(smile.moneyness) * scales[:, None], smile.volatilities**2 * scales
    softened = np.ones(targets.size)
    for _ in range(_REWEIGHINGS):
        variances = np.linalg.solve(basis.T / softened @ basis, basis.T @ (targets / softened))
        softened = np.hypot(1, basis @ variances - targets)
    volatilities = np.sqrt(np.clip(variances, smile.volatilities.min() ** 2 / 2, smile.volatilities.max() ** 2 * 2))
    tolerances = 1 / (2 * volatilities * np.linalg.norm(basis, axis=0))
    return replace(smile.only(chosen), volatilities=volatilities, tolerances=tolerances), float((softened - 1).sum())
