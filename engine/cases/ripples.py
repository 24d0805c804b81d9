"""How wide a blur a surface bears at each level and date.

A blur that spans a smile's bend misses all of it, and so does a wider one, which then shows no bias. But the surface
gives a digital's vega at every strike, and so what a blur takes from that, with no noise.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.numerics.arrays import SMALL, Grid, Row
from requote.engine.products.blur import KERNEL

_BORNE = 1e-3
"""The bias that the widest blur may have in the vega of a digital that pays one: a quarter of the default error."""
_DATES, _POINTS, _REACH = 8, 401, 8.0
"""The vegas are tabulated on so many dates, at so many strikes, out to so many deviations."""
_TRIED = np.array([1.5, 1.1, 0.8, 0.55, 0.35])
"""Widths, in deviations. A bias may change sign between two of them, so each has its say."""
_ORDER = 6
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


class Ripples:
    """Those of one asset's surface, at the times of a case's rows."""

    def __init__(self, case: PricingCase, asset: int) -> None:
        smile, self._times = case.market.smile(asset), case.dynamics.nodes[case.rows]
        dates = self._times[np.unique(np.geomspace(1, self._times.size - 1, _DATES).round().astype(int))]
        self._dates, self._forwards = dates, smile.forwards_at(dates)
        self._deviations = np.sqrt(smile.marked_variances(dates))
        first, last = self._deviations[[0, -1]]
        self._moneyness = first * np.sinh(np.arcsinh(_REACH * last / first) * np.linspace(-1, 1, _POINTS))
        roots = np.sqrt(np.maximum(smile.variances(dates, self._moneyness), SMALL))
        vegas = np.exp(-((self._moneyness / roots - roots / 2) ** 2) / 2) / np.sqrt(2 * np.pi)
        vegas *= np.sqrt(dates - smile.now)[:, None]
        self._digitals: Grid = np.gradient(vegas, self._moneyness, axis=1) * np.exp(-self._moneyness)

    def widest(self, strike: float) -> Row:
        """At each time, as a share of the strike, and for each unit of a blur's reach."""
        shares = np.ones(self._dates.size)
        for date, (random, floor) in enumerate(zip(*self._forwards, strict=True)):
            widths = _TRIED * min(self._deviations[date], 1 / (2 * _TRIED[0]))
            strikes = strike * (1 + np.outer(widths, np.append(_NODES, 0.0)))
            found = np.interp(
                np.log(np.maximum(strikes - floor, SMALL) / random), self._moneyness, self._digitals[date]
            )
            biases = np.abs(found[:, :-1] @ (_WEIGHTS * KERNEL(_NODES)) - found[:, -1])
            shares[date] = (widths * (_BORNE / (biases + SMALL)) ** (1 / _ORDER))[biases > _BORNE].min(initial=1.0)
        widest: Row = 1 / np.interp(self._times, self._dates, _TRIED[0] / shares)
        return widest


def blur_limits(case: PricingCase) -> Callable[[float], Row] | None:
    """From an edge to the widest blur of it at each row. None if no asset's own surface can show in the level."""
    if "blur_limits" not in case.shared:
        case.shared["blur_limits"] = _limits(case) if case.dynamics.smiles and case.contract.rebased is None else None
    limits: Callable[[float], Row] | None = case.shared["blur_limits"]
    return limits


def _limits(case: PricingCase) -> Callable[[float], Row] | None:
    ripples, contract = {asset: Ripples(case, asset) for asset in case.market.surfaces}, case.contract

    def widest(weights: Row, edge: float) -> Row:
        """A sum of several assets has none of their ripples."""
        (held,) = np.nonzero(weights)
        alone = held.size == 1 and held[0] in ripples and 0 < edge / weights[held[0]] < np.inf
        return ripples[held[0]].widest(edge / weights[held[0]]) if alone else np.ones(case.rows.size)

    if contract.reads_assets:  # It blurs all its conditions by one share of the spots.
        shares = np.min([np.ones(case.rows.size), *(widest(*each[:2]) for each in contract.thresholds)], axis=0)
        return lambda edge: abs(edge) * shares
    if not contract.level.positive:
        return None
    sums = [contract.level.weights] if contract.level.linear else np.diag(contract.level.weights)
    return cache(lambda edge: abs(edge) * np.min([widest(weights, edge) for weights in sums], axis=0))
