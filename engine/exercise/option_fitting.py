"""Longstaff and Schwartz's (2001) backward regression for a call or a put, with a hedge fitted in the same step.

At each date the paths' later cash is regressed on functions of the state, and on those functions times the next move's
zero-mean gains. The second part is a hedge: taking it off removes most of the noise from every earlier regression. The
value is then fitted once more, with most weight near the exercise boundary, where alone it matters.
"""

import numpy as np

from requote.engine.exercise.case import ExerciseCase, Leg, States
from requote.engine.exercise.option_policy import OptionPolicy, margins_of, walk
from requote.engine.exercise.policy import BLOCK, CHUNK, FEWEST_PATHS, History
from requote.engine.exercise.regressors import EXCESS, UNIT, View
from requote.engine.numerics.arrays import TINY, Flags, Grid, Indices, Row
from requote.engine.sampling.splitmix import stream


def fit_option(
    policy: OptionPolicy, case: ExerciseCase, history: History, key: int, framed: bool, hedged: bool
) -> None:
    """Fit the rules of some dates, given those of all the later ones. It uses the history up."""
    end, state, parts = history[-1][0] + 1, history[-1][2].state, []
    for first in range(0, state.shape[1], BLOCK):
        block = state[:, first : first + BLOCK].copy()
        parts.append(np.array(walk(case, policy, end, block, case.onward(end, block, stream(key, first)))))
    payments, europeans, hedges, _ = np.concatenate(parts, axis=2)
    sample = _Sample(policy, payments - europeans - hedges, payments[0] != europeans[0], _exercised(policy, end, state))
    while history:
        sample.step_back(*history.pop(), framed, hedged)


def _exercised(policy: OptionPolicy, date: int, state: States) -> float:
    """The share of paths that are exercised at this date; failing that, half of those in the money."""
    state = state[:, :BLOCK].copy()
    paying = float((policy.case.exercise_value(date, state) > 0).mean())
    if date == policy.dates.last:
        return paying
    return float((policy.read(date, state).margins[0] > 0).mean()) or paying / 2


class _Sample:
    def __init__(self, policy: OptionPolicy, cash: Grid, paying: Flags, exercised: float) -> None:
        """`cash` (grid, path) is all that is paid later, hedged, less the European value, in today's money."""
        self._policy, self._cash, self._paying, self._exercised = policy, cash, paying, exercised

    def step_back(self, date: int, state: States, leg: Leg, framed: bool, hedged: bool) -> None:
        policy, discount = self._policy, self._policy.case.discounts[date]
        view, rule = policy.regressors.look(date, state), policy.rule(date)
        rule.noise[:] = 0.0
        if not framed:
            rule.frame[:] = policy.basis.frame(view.figures, self._exercised)
        rows, units = policy.basis.rows(view.figures, rule.frame), discount * view.figures[UNIT]
        if np.count_nonzero(self._paying) >= FEWEST_PATHS:
            gains = policy.regressors.gains(view, leg)
            if not hedged:
                rule.values[:], rule.ratios[:] = self._regress(rows, gains, self._cash[0] / units)
            self._cash -= units * np.einsum("hp,hp->p", rule.ratios @ rows[: policy.basis.hedged], gains)
            if hedged:
                rule.values[:] = _solve(rows @ rows.T, rows @ (self._cash[0] / units), 0.1 * policy.basis.local)
        candidates = np.flatnonzero(view.figures[EXCESS] > -np.inf)
        if candidates.size < FEWEST_PATHS or not policy.dates.exercisable[0, date]:
            return
        near = rows.take(candidates, axis=1)
        for grid in np.flatnonzero(policy.dates.exercisable[:, date]):
            rule.noise[grid] = self._sharpen(
                view, near, candidates, (self._cash[grid] / units)[candidates], rule.values[grid]
            )
        exercise = margins_of(view, rule, rows) > 0
        self._cash = np.where(exercise, discount * view.figures[EXCESS], self._cash)
        self._paying |= exercise[0]
        self._exercised = float(exercise[0].mean()) or self._exercised

    def _regress(self, rows: Grid, gains: Grid, target: Row) -> tuple[Row, Grid]:
        basis = self._policy.basis
        size = basis.size + len(gains) * basis.hedged
        products, block = np.zeros((size + 1, size + 1)), np.empty((size + 1, CHUNK))
        for first in range(0, target.size, CHUNK):
            part = slice(first, first + CHUNK)
            block[: basis.size], block[-1] = rows[:, part], target[part]
            hedged = block[basis.size : size].reshape(len(gains), basis.hedged, -1)
            np.multiply(gains[:, None, part], block[: basis.hedged], out=hedged)
            products += block @ block.T
        # A gain that is only rounding, as for an asset with no volatility, has no mean of zero and must get no weight.
        sizes = np.einsum("hp,hp->h", gains, gains) / target.size + 1e-5
        ridge = 0.1 * np.append(basis.local, np.repeat(sizes, basis.hedged))
        solution = _solve(products[:-1, :-1], products[-1, :-1], ridge)
        return solution[: basis.size], solution[basis.size :].reshape(len(gains), -1)

    def _sharpen(self, view: View, rows: Grid, candidates: Indices, target: Row, values: Row) -> float:
        """Refit `values`, in place, on the paths that might be exercised. Returns the deviation of what is left."""
        fitted = values @ rows
        margins = np.abs(view.figures[EXCESS, candidates] / view.figures[UNIT, candidates] - fitted)
        band = np.sort(margins[:2048])[int(0.3 * min(margins.size, 2048))] + TINY
        weights = 1 / np.sqrt(1 + (margins / band) ** 2)
        weighted, errors = rows * weights, (target - fitted) * weights
        # Few paths near the boundary would carry a whole fit poorly, so this one stays close to the first.
        values += _solve(weighted @ weighted.T, weighted @ errors, 0.01 + 0.1 * self._policy.basis.local)
        return float(np.sqrt(errors @ errors / (weights @ weights))) + 1e-12


def _solve(products: Grid, moments: Row, ridge: Row) -> Row:
    """Least squares that leaves constant, empty and collinear columns harmless."""
    scales = 1 / np.sqrt(products.diagonal() + ridge + TINY)
    matrix = (products + np.diag(ridge)) * np.outer(scales, scales) + 1e-10 * np.eye(scales.size)
    solution: Row = scales * np.linalg.solve(matrix, scales * moments)
    return solution
