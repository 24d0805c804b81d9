"""Europeans by a characteristic function, for many strikes and several sets of parameters at once."""

import numpy as np
from numpy.typing import NDArray

from requote.engine.models.base import Model
from requote.engine.numerics.arrays import Complex, Grid, Row
from requote.engine.numerics.implied import option_values
from requote.engine.numerics.pauses import may_pause

_PERIOD = 20.0
"""The trapezoid rule adds to each option those a period away. At first that is this many deviations,"""
_ALIASED = 1e-6
"""and it doubles until those half a period away are worth less than this share of the forward."""
_NODES = np.round(32 * 2 ** np.arange(0, 8.1, 0.25)).astype(int)
"""The lengths that the rule may have: up to 8,192."""
_NEGLIGIBLE = 1e-11
"""Of the forward: the last term of the rule."""
_STRIKES_AT_ONCE = 128
"""Their phases then take 16 MB at most."""


def model_values(model: type[Model], sets: Grid, years: float, moneyness: Row, deviation: float) -> Grid:
    """Out-of-the-money values over the forward, as (set, strike), for `sets` of parameters close to the first.

    Each is Black's value at `deviation`, which should be the quotes' largest, and Lewis's integral of what the two
    models differ by.
    """
    step, parameters = 2 * np.pi / (2 * np.abs(moneyness).max() + _PERIOD * deviation), sets.T[:, :, None]
    _, *names = model.fit_ranges

    def terms(parameters: Grid, nodes: NDArray[np.int_]) -> Complex:
        powers = 0.5 + 1j * step * nodes
        squares = powers * (powers - 1)
        unchecked = model.model_construct(**dict(zip(names, parameters[1:], strict=True)))
        excess = np.exp(unchecked.log_moments(parameters[0], [(1.0, years)], powers)) - np.exp(
            squares * deviation**2 / 2
        )
        weighted: Complex = excess / squares * step / np.pi * np.where(nodes, 1, 0.5)
        return weighted

    while True:
        matter = np.flatnonzero(np.abs(terms(parameters[:, :1], _NODES)[0]) > _NEGLIGIBLE)
        count = _NODES[min(matter.max(initial=0) + 1, _NODES.size - 1)]
        first = terms(parameters[:, :1], np.arange(count))
        if abs((first[0, ::2].sum() - first[0, 1::2].sum()).real) < _ALIASED or 2 * count > _NODES[-1]:
            break
        step /= 2
    weights = np.vstack([first, terms(parameters[:, 1:], np.arange(count))])
    integrals = np.empty((len(sets), moneyness.size))
    for start in range(0, moneyness.size, _STRIKES_AT_ONCE):
        may_pause()
        some = slice(start, start + _STRIKES_AT_ONCE)
        integrals[:, some] = (weights @ np.vander(np.exp(-1j * step * moneyness[some]), count, increasing=True).T).real
    values: Grid = option_values(moneyness, np.full(moneyness.size, deviation)) + np.exp(moneyness / 2) * integrals
    return values
