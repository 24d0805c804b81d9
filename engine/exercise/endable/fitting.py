"""Longstaff and Schwartz's (2001) backward regression for a note or a script, with a hedge fitted at each date.

The hedge is fitted to the next date's value, which has none of the later noise. The value of holding on is then fitted
to that less the hedge, plus most of what the later hedges and values have missed, as in Sutton's (1988) TD(λ).
"""

import numpy as np

from requote.engine.exercise.case import Leg, States
from requote.engine.exercise.endable import splines
from requote.engine.exercise.endable.case import EndableCase
from requote.engine.exercise.endable.policy import EndablePolicy, EndableReading, Features
from requote.engine.exercise.endable.view import Sight
from requote.engine.exercise.endable.walk import walk
from requote.engine.exercise.policy import BLOCK, FEWEST_PATHS, History
from requote.engine.numerics.arrays import TINY, Grid, Indices, Row
from requote.engine.products.rights import RUNNING
from requote.engine.sampling.splitmix import stream

_CARRIED = 0.8
"""λ: the share of each later date's miss that is carried back. With none, the splines' own misses would add up."""
_STRAIGHT, _LEVEL, _HEDGE_LEVEL = -0.1, 10.0, 30.0
"""In paths: the stiffness of the value's own spline, of those of its other features, and of the hedge's."""
_DAMPING = 0.1
"""In crossings. Where no path crosses an edge its gains are tiny, and would otherwise get ratios that are huge."""
_SPREAD = 1.4
"""The knots are closest within about so many deviations of the sample's centre."""
_FOCUS = 0.25
"""A path's weight falls as this power of its squared distance from the exercise boundary."""
_NEW_MEMORY = 1e-6
"""A memory of which the others leave less than this share of the variance says nothing new."""


def fit_endable(policy: EndablePolicy, case: EndableCase, history: History, key: int, framed: bool) -> None:
    """Fit the rules of some dates, given those of all the later ones. It uses the history up."""
    end, state = history[-1][0] + 1, history[-1][2].state
    later = walk(case, policy, end, state, lambda date, paths: case.draws(stream(key, "later"), date, paths.size))
    cash = later.payments[0] - later.hedges[0]
    values = cash if end == case.dates.last else case.discounts[end] * _value_of(policy.read(end, state))
    sample = _Sample(policy, case, values, cash - values)
    while history:
        sample.step_back(*history.pop(), framed)


def _value_of(reading: EndableReading) -> Row:
    return np.where(reading.margins[0] > 0, reading.payoff, reading.policy.holding(reading.date, reading.features))


class _Sample:
    def __init__(self, policy: EndablePolicy, case: EndableCase, values: Row, misses: Row) -> None:
        """In today's money: the policy's value at the next date, and what the hedged paths are paid beyond that."""
        self._policy, self._case, self._values, self._misses = policy, case, values, misses
        self._carried = misses

    def step_back(self, date: int, state: States, leg: Leg, framed: bool) -> None:
        policy, discount, rule = self._policy, self._case.discounts[date], self._policy.rule(date)
        running, sight = np.flatnonzero(state[self._case.own.start + RUNNING]), policy.view.look(date, state)
        target, enough = (leg.paid + self._values) / discount, running.size >= FEWEST_PATHS
        rule.noise[:] = rule.values[:] = rule.ratios[:] = 0.0
        if enough and not framed:
            self._frame(date, state, sight, target, running[:BLOCK])
        features = policy.features(date, state, sight)
        if enough:
            target = target - self._hedge(date, features, policy.columns(date, features, leg), target, running)
            self._fit_value(date, state, features, target, running)
        reading = policy.reading(date, state, features, self._case)
        held, values = reading.margins[0] <= 0, _value_of(reading)
        miss = discount * (target - values)
        self._values, self._misses = discount * values, held * (self._misses + miss)
        self._carried = held * (self._carried + miss) * (_CARRIED if enough else 1.0)

    def _hedge(self, date: int, features: Features, columns: Grid, target: Row, running: Indices) -> Row:
        """Fit the hedge to what a first fit of the value leaves, and return its gains."""
        rule, places, rows = self._policy.rule(date), features.places[running], features.rows.take(running, axis=1)
        values = splines.fitted(places, rows, target[running], _stiffness(len(rows)))
        rule.values[0] = values.ravel()
        left = (target - self._policy.holding(date, features))[running]
        stiffness, damping = (
            np.full(len(columns), _HEDGE_LEVEL),
            np.where(self._policy.edge_columns(date), _DAMPING, 0.0),
        )
        own = columns.take(running, axis=1)
        rule.ratios[: len(columns)] = splines.fitted(places, own, left, stiffness, damping=damping)
        return splines.evaluate(features.places, columns, rule.ratios) * features.running

    def _fit_value(self, date: int, state: States, features: Features, target: Row, running: Indices) -> None:
        """With most weight near the exercise boundary, if there is one."""
        policy, case, rule = self._policy, self._case, self._policy.rule(date)
        holding, discount = policy.holding(date, features), case.discounts[date]
        margins = np.abs(case.exercise_value(date, state) - holding)[running]
        offered = margins[margins == margins]
        weights = np.ones(running.size)
        if offered.size >= FEWEST_PATHS:
            band = np.quantile(offered[:BLOCK], 0.3) + TINY
            weights = (1 + np.nan_to_num(margins / band, nan=3.0) ** 2) ** -_FOCUS
        places, rows = features.places[running], features.rows.take(running, axis=1)
        wanted = (target + self._carried / discount)[running]
        rule.values[0] = splines.fitted(places, rows, wanted, _stiffness(len(rows)), weights).ravel()
        if offered.size >= FEWEST_PATHS:
            errors = weights * (target + self._misses / discount - policy.holding(date, features))[running]
            rule.noise[0] = np.sqrt(errors @ errors / (weights @ weights)) + 1e-12

    def _frame(self, date: int, state: States, sight: Sight, target: Row, some: Indices) -> None:
        frame, depths = self._policy.frame(date), sight.depth[some]
        low, centre, high = np.quantile(depths, [0.16, 0.5, 0.84])
        edges = self._policy.view.edges[date]
        if edges.size:
            centre = np.clip(edges[0], low, high)
        frame.depth[:] = centre, _inverse((high - low) / 2 * _SPREAD, centre)
        scores = np.tanh((depths - centre) * frame.depth[1] / 2)
        memories = self._policy.candidates_at(date, state)
        frame.picks[:] = _picked(memories[:, some], np.vander(scores, 4).T, target[some], frame.picks.size)
        rows = np.vstack([memories[frame.picks.astype(np.int64)], sight.traits])
        centres, lowest, highest = rows[:, some].mean(1), rows.min(1, initial=np.inf), rows.max(1, initial=-np.inf)
        frame.ranges[:] = lowest, highest, centres, _inverse(rows[:, some].std(1), centres)


def _stiffness(features: int) -> Row:
    return np.append(_STRAIGHT, np.full(features - 1, _LEVEL))


def _inverse(deviations: Row, centres: Row) -> Row:
    """0 for one that is no more than rounding."""
    varies = deviations > 1e-9 * np.abs(centres) + 1e-12
    inverse: Row = varies / np.where(varies, deviations, 1.0)
    return inverse


def _picked(memories: Grid, known: Grid, target: Row, count: int) -> list[int]:
    """So many rows, each in turn the one that explains the most of what the `known` rows and the others leave."""
    picks, whole = [0] * count, memories.var(1) + _NEW_MEMORY * memories.mean(1) ** 2 + TINY
    rows = np.vstack([memories, target])
    rows -= np.linalg.lstsq(known @ known.T, known @ rows.T)[0].T @ known
    for turn in range(count):
        variances = rows[:-1].var(1)
        new = variances > _NEW_MEMORY * whole
        if not new.any():
            break
        picks[turn] = pick = int(np.where(new, (rows[:-1] @ rows[-1]) ** 2 / (variances + TINY), -1.0).argmax())
        rows -= np.outer(rows @ rows[pick] / (rows[pick] @ rows[pick]), rows[pick])
    return picks
