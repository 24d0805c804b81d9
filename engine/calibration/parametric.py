"""A model's parameters by least squares, from several starts that the quotes suggest."""

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np
from scipy.optimize import least_squares

from requote.engine.calibration import fourier
from requote.engine.calibration.slicing import rows_of
from requote.engine.calibration.smiles import ExpiryQuotes, joined, thinned
from requote.engine.models.base import Model
from requote.engine.numerics.arrays import Grid, Row
from requote.engine.numerics.implied import implied_deviations
from requote.engine.numerics.rounds import Program

_MOST_SMILES, _MOST_QUOTES = 64, 1000
"""Of a larger chain, the search sees an even sample."""
_MODEL_ERROR = 0.005
"""A few parameters miss a real smile by this much, so only a spread that is as wide makes a quote count for less."""
_LEAST_VALUE = 1e-11
"""Of the forward: where the integral's error begins to show."""
_BUMP = 1e-6
_SETTLED = 1e-6
"""A step that gains less than this share of the squared errors is the last."""
_EXACT = 1e-7
"""In volatility. No other start can do better than this."""
_SAME_VALLEY = 0.25
"""A start that comes this near an earlier one's end, in every parameter, would end where that did."""
_TRIAL_STEPS, _MOST_STEPS = 16, 120
"""After its trial, only the best start goes on."""


def model_volatilities(model: type[Model], sets: Grid, smiles: Sequence[ExpiryQuotes]) -> tuple[Row, Grid]:
    """The first set's implied volatilities, and what each other set adds to them, to first order."""
    moneyness, root = (
        joined(smiles, "moneyness"),
        np.concatenate([np.full(s.places.size, s.years**0.5) for s in smiles]),
    )
    values = np.hstack(
        [fourier.model_values(model, sets, s.years, s.moneyness, s.volatilities.max() * s.years**0.5) for s in smiles]
    )
    held = np.clip(values[0], _LEAST_VALUE, np.exp(np.minimum(moneyness, 0)) * (1 - _LEAST_VALUE))
    deviations = implied_deviations(moneyness, held)
    vegas = root * np.exp(-((deviations / 2 - moneyness / deviations) ** 2) / 2) / np.sqrt(2 * np.pi)
    return deviations / root, np.where(held == values[0], (values[1:] - values[0]) / vegas, 0.0)


class _Visited(Exception):
    """A descent has come to where another one ended."""


class Search:
    """Positive parameters are sought as their logs. Each start is a slice, which pauses at every smile."""

    def __init__(self, model: type[Model], smiles: Sequence[ExpiryQuotes]) -> None:
        smiles = thinned(smiles, _MOST_SMILES)
        stride = -(-sum(smile.places.size for smile in smiles) // _MOST_QUOTES)
        self._model = model
        self._smiles = [smile.only(slice(min(stride, smile.places.size) // 2, None, stride)) for smile in smiles]
        self._bounds: Grid = np.array(list(model.fit_ranges.values())).T
        self._positive = self._bounds[0] > 0
        self._starts = np.clip(model.fit_starts(smiles[0].at_the_money, smiles[-1].at_the_money), *self._bounds)

    def best(self) -> Program[Row]:
        """The parameters with the least weighted squared errors."""
        trials: list[Row] = []
        for start in self._starts:
            ends = [trial[2:] for trial in trials]
            trials += yield from rows_of([partial(self._descend, self._point(start), _TRIAL_STEPS, ends)])
            if trials[-1][0] < _EXACT:
                break
        best = min(trials, key=lambda trial: trial[0])
        if not best[1]:
            (best,) = yield from rows_of([partial(self._descend, best[2:], _MOST_STEPS)])
        return self._parameters(best[2:])

    def _point(self, parameters: Row) -> Row:
        return np.where(self._positive, np.log(np.where(self._positive, parameters, 1.0)), parameters)

    def _parameters(self, points: Grid) -> Grid:
        return np.where(self._positive, np.exp(points), points)

    def _descend(self, start: Row, steps: int, earlier: Sequence[Row] = ()) -> Row:
        """The root mean square error, whether it has settled, and then the point."""
        measure = lru_cache(1)(self._measure)

        def errors(move: Row) -> Row:
            if any(np.abs(start + move - end).max() < _SAME_VALLEY for end in earlier):
                raise _Visited
            rows: Row = measure(*start + move)[0]
            return rows

        try:
            found = least_squares(
                errors,
                np.zeros(start.size),  # From zero, the first step is at most a factor of e.
                lambda move: measure(*start + move)[1:].T,
                bounds=self._point(self._bounds) - start,
                ftol=_SETTLED,
                gtol=_EXACT**2,
                max_nfev=steps,
            )
        except _Visited:
            return np.array([np.inf, True, *start])
        return np.array([np.sqrt(np.mean(found.fun**2)), found.status > 0, *start + found.x])

    def _measure(self, *point: float) -> Grid:
        """The weighted errors, and then their slopes by each parameter."""
        sets = self._parameters(np.vstack([point, point + _BUMP * np.eye(len(point))]))
        fitted, changes = model_volatilities(self._model, sets, self._smiles)
        weights = _MODEL_ERROR / np.hypot(_MODEL_ERROR, joined(self._smiles, "tolerances"))
        rows: Grid = np.vstack([fitted - joined(self._smiles, "volatilities"), changes / _BUMP]) * weights
        return rows
