"""Heston's and Merton's parameters by Levenberg-Marquardt, from several starts that the quotes suggest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from requote.engine.calibration import fourier
from requote.engine.calibration.slicing import rows_of
from requote.engine.calibration.smiles import Smile, joined, thinned
from requote.engine.numerics.arrays import Grid, Row
from requote.engine.numerics.implied import implied_deviations
from requote.engine.numerics.rounds import Program

_MOST_SMILES, _MOST_QUOTES = 64, 1000
"""Of a larger chain, the search sees an even sample."""
_MODEL_ERROR = 0.005
"""Five parameters miss a real smile by this much, so only a spread that is as wide makes a quote count for less."""
_LEAST_VALUE = 1e-11
"""Of the forward: where the integral's error begins to show."""
_BUMP = 1e-6
_LONGEST_STEP = 1.0
"""A factor of e in a positive parameter."""
_FIRST_DAMPING, _MOST_DAMPING = 1e-2, 1e6
_SETTLED = 1e-6
"""A step that gains less than this share of the squared errors is the last."""
_EXACT = 1e-8
"""In volatility. No other start can do better than this."""
_SAME_VALLEY = 0.25
"""A start that comes this near the best one, in every parameter, would end where that does."""
_TRIAL_STEPS, _MOST_STEPS = 24, 120
"""After its trial, only the best start goes on."""
_SMILES_A_SLICE = 24
"""Valuing one with its slopes takes most of a millisecond."""


@dataclass(frozen=True)
class Family:
    """A model's parameters, of which the first is the asset's `volatility`. The positive ones are sought as logs."""

    exponent: fourier.Exponent
    bounds: dict[str, tuple[float, float]]
    starts: Callable[[float, float], list[tuple[float, ...]]]
    """From the volatilities at the money, at the first expiry and the last."""


FAMILIES = {
    "heston": Family(
        fourier.heston,
        {
            "volatility": (0.005, 4.9),
            "mean_reversion": (0.001, 100),
            "long_run_variance": (1e-5, 3.9),
            "vol_of_vol": (0.001, 10),
            "spot_correlation": (-0.999, 0.999),
        },
        lambda first, last: [(first, 1, last**2, 2 * last, -0.5), (first, 6, last**2, 5 * last, 0)],
    ),
    "merton": Family(
        fourier.merton,
        {
            "volatility": (0.005, 4.9),
            "jump_intensity": (1e-4, 100),
            "jump_mean": (-2.9, 2.9),
            "jump_volatility": (0.001, 1.9),
        },
        # Jumps that are rare or common, down or up, and bear about half of the variance.
        lambda first, last: [
            (0.7 * first, intensity, sign * last / 2 / intensity**0.5, last / 2 / intensity**0.5)
            for intensity, sign in ((0.2, -1), (2, -1), (30, -1), (1, 1))
        ],
    ),
}


def model_volatilities(family: Family, sets: Grid, smiles: Sequence[Smile]) -> tuple[Row, Grid]:
    """The first set's implied volatilities, and what each other set adds to them, to first order."""
    moneyness, root = (
        joined(smiles, "moneyness"),
        np.concatenate([np.full(s.places.size, s.years**0.5) for s in smiles]),
    )
    values = np.hstack(
        [
            fourier.model_values(family.exponent, sets, s.years, s.moneyness, s.volatilities.max() * s.years**0.5)
            for s in smiles
        ]
    )
    held = np.clip(values[0], _LEAST_VALUE, np.exp(np.minimum(moneyness, 0)) * (1 - _LEAST_VALUE))
    deviations = implied_deviations(moneyness, held)
    vegas = root * np.exp(-((deviations / 2 - moneyness / deviations) ** 2) / 2) / np.sqrt(2 * np.pi)
    return deviations / root, np.where(held == values[0], (values[1:] - values[0]) / vegas, 0.0)


class Search:
    """Each start's state is one row, which any process can take on: see `_state`."""

    def __init__(self, family: Family, smiles: Sequence[Smile]) -> None:
        smiles = thinned(smiles, _MOST_SMILES)
        stride = -(-sum(smile.places.size for smile in smiles) // _MOST_QUOTES)
        self._family = family
        self._smiles = [smile.only(slice(min(stride, smile.places.size) // 2, None, stride)) for smile in smiles]
        self._bounds: Grid = np.array(list(family.bounds.values())).T
        self._positive, self._size = self._bounds[0] > 0, len(family.bounds)
        self._low, self._high = map(self._point, self._bounds)
        self._starts = np.clip(family.starts(smiles[0].at_the_money, smiles[-1].at_the_money), *self._bounds)

    def best(self) -> Program[Row]:
        """The parameters with the least weighted squared errors."""
        unknown = np.zeros(self._size), np.zeros((self._size, self._size))
        states = [_state(np.inf, _FIRST_DAMPING, self._point(start), *unknown) for start in self._starts]
        steps, point = max(_SMILES_A_SLICE // len(self._smiles), 1), slice(2, 2 + self._size)
        for taken in range(0, _MOST_STEPS, steps):
            states.sort(key=lambda state: state[0])
            best, *others = states
            apart = [state for state in others if np.abs(state[point] - best[point]).max() > _SAME_VALLEY]
            states = [best, *apart] if taken < _TRIAL_STEPS else [best]
            going = [index for index, state in enumerate(states) if state[1] < _MOST_DAMPING]
            if not going or best[0] < _EXACT**2:
                break
            advanced = yield from rows_of([partial(self._advance, states[index], steps) for index in going])
            for index, state in zip(going, advanced, strict=True):
                states[index] = state
        return self._parameters(min(states, key=lambda state: state[0])[point])

    def _point(self, parameters: Row) -> Row:
        return np.where(self._positive, np.log(np.where(self._positive, parameters, 1.0)), parameters)

    def _parameters(self, points: Grid) -> Grid:
        return np.where(self._positive, np.exp(points), points)

    def _advance(self, state: Row, steps: int) -> Row:
        (cost, damping), point, gradient, *rows = np.split(state, 2 + self._size * np.arange(self._size + 2))
        curvature = np.array(rows)
        for _ in range(steps):
            trial = self._step(point, gradient, curvature, damping)
            new_cost, new_gradient, new_curvature = self._measure(trial)
            settled = abs(cost - new_cost) < _SETTLED * new_cost
            damping *= 0.2 if new_cost < cost else 8.0
            if new_cost < cost:
                cost, point, gradient, curvature = new_cost, trial, new_gradient, new_curvature
            if settled or damping >= _MOST_DAMPING:
                return _state(cost, _MOST_DAMPING, point, gradient, curvature)
        return _state(cost, damping, point, gradient, curvature)

    def _step(self, point: Row, gradient: Row, curvature: Grid, damping: float) -> Row:
        """A parameter that presses on its bound stays there."""
        free = ~np.where(gradient > 0, point <= self._low, point >= self._high)
        damped = curvature * np.outer(free, free) + damping * np.trace(curvature) / self._size * np.eye(self._size)
        move = np.linalg.lstsq(damped, -gradient * free)[0]
        moved: Row = point + move / max(np.abs(move).max() / _LONGEST_STEP, 1)
        return np.clip(moved, self._low, self._high)

    def _measure(self, point: Row) -> tuple[float, Row, Grid]:
        """The mean squared error, and half of its gradient and of its Gauss-Newton curvature."""
        sets = self._parameters(np.vstack([point, point + _BUMP * np.eye(self._size)]))
        fitted, changes = model_volatilities(self._family, sets, self._smiles)
        weights = _MODEL_ERROR / np.hypot(_MODEL_ERROR, joined(self._smiles, "tolerances"))
        rows = np.vstack([fitted - joined(self._smiles, "volatilities"), changes / _BUMP]) * weights
        products = rows @ rows.T / rows.shape[1]
        return products[0, 0], products[0, 1:], products[1:, 1:]


def _state(cost: float, damping: float, point: Row, gradient: Row, curvature: Grid) -> Row:
    return np.concatenate([[cost, damping], point, gradient, curvature.ravel()])
