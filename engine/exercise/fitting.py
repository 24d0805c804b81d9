"""Longstaff and Schwartz's (2001) backward regression, with a hedge fitted in the same step.

At each date the paths' later cash is regressed on functions of the state, and on those functions times the next move's
zero-mean gains. The second part is a hedge: taking it off removes most of the noise from every earlier regression. The
value is then fitted once more, with most weight near the exercise boundary, where alone it matters.
"""

import math
from copy import deepcopy
from functools import partial
from itertools import islice

import numpy as np

from requote.engine.exercise.case import ExerciseCase, Leg, States
from requote.engine.exercise.policy import CALL_NANOSECONDS, LATE_NANOSECONDS, Policy, margins_of, walk
from requote.engine.exercise.regressors import EXCESS, UNIT, View
from requote.engine.numerics.arrays import TINY, Flags, Grid, Indices, Row
from requote.engine.numerics.rounds import Program, Round, time_is_left
from requote.engine.sampling.splitmix import stream

DISPERSION = 0.25
"""Paths start this many of the whole life's deviations apart, so that the policy also suits the spots nearby."""

_SCOUT_EVERY, _SCOUT_DISPERSION, _WIDEST_SCOUT = 6, 2.5, 1.5
"""One path in six starts far out, with a log deviation of at most the last. Only they find a rare exercise."""

BLOCK = 2048
_CHUNK = 512
"""Paths whose regressors fit the cache. Training paths are a multiple of it."""

_FEWEST = 32
"""With fewer paths than this that pay, or that might be exercised, a date gets no hedge, or no exercise."""

_PATHS_A_FUNCTION, _WITHOUT_EUROPEAN, _WITH_JUMPS = 300, 2, 3
"""Training paths for each regressor, and the factors by which the hedge leaves more noise in those two cases."""
_FEWEST_A_FUNCTION = 100
"""With fewer training paths than this for each regressor, a policy is poor."""
_TIGHTEST, _TIGHTNESS_POWER = 16.0, 0.7
"""A policy's loss falls a little faster than its paths grow. Targets tighter than this many times get no more."""
_USUAL_DATES, _STEP_FACTORS = 16, (0.35, 2.0)
"""The noise goes as the root of the step, from that of so many dates, within these factors."""

_SLICE_NANOSECONDS = 2e8
_ALL_NANOSECONDS = 3e9
_CALLS = 5
"""However few the paths, fitting a date costs as much as walking so many."""
_KEPT_NUMBERS = 12_000_000
"""The states and moves that one slice may hold."""

_RESPONSE_MOVE, _RESPONSE_PATHS = 0.35, 0.25
"""A response is fitted with the spot this many deviations up and down, the assets together on this share of the
policy's paths. A Greek's bump is a sixth of that span, so it takes little of their noise."""


def training_paths(policy: Policy, tightness: float, effort: int = 1) -> int:
    """`tightness` is the default error over the one asked for. A policy's loss falls as its paths grow.

    `effort` multiplies both the paths and the usual budget.
    """
    case = policy.case
    dates, size = case.dates.last, policy.basis.size
    each = (
        _PATHS_A_FUNCTION
        * (1 if policy.regressors.european else _WITHOUT_EUROPEAN)
        * (_WITH_JUMPS if case.pricing.dynamics.jumps else 1)
    )
    by_target = min(max(tightness, 1.0), _TIGHTEST) ** _TIGHTNESS_POWER
    by_step = float(np.clip(math.sqrt(_USUAL_DATES / dates), *_STEP_FACTORS))
    wanted = each * size * by_target * by_step
    # The usual budget gives way for the few paths without which a policy is poor, but a slice must stay short.
    affordable = max(_ALL_NANOSECONDS / (_cost(policy) * dates), _FEWEST_A_FUNCTION * size)
    affordable = min(effort * affordable, 2 * _SLICE_NANOSECONDS / (policy.cost * dates))
    room = _KEPT_NUMBERS / (policy.basis.size + 30 + 12 * case.assets + 3 * case.widest)
    return max(int(min(effort * wanted, affordable, room)) // _CHUNK, 1) * _CHUNK


def fewer_paths(policy: Policy, paths: int, share: float) -> int:
    """A share of a fit's paths, but not under the few without which a policy is poor."""
    return max(min(int(max(share * paths, _FEWEST_A_FUNCTION * policy.basis.size)), paths) // _CHUNK, 1) * _CHUNK


def fitting_cost(policy: Policy, paths: int) -> float:
    """A fit takes so many modelled nanoseconds."""
    return policy.dates.last * (paths * _cost(policy) + _CALLS * CALL_NANOSECONDS)


def fit(policy: Policy, paths: int, key: int, moved: ExerciseCase | None = None) -> Program[bool]:
    """Fill the policy's table, a stretch of dates at a time and each on new paths. False if time ran out.

    The earlier dates then get few paths or, if even those are dear, none: there the policy holds on, with no hedge.
    A policy that is fitted again in a `moved` market keeps its frames, so that its two tables can be compared.
    """
    case, end, in_time = policy.case, policy.dates.last, True
    while end:
        kept = _KEPT_NUMBERS / (paths * (case.today.size + 3 * case.assets))
        most = max(int(min(_SLICE_NANOSECONDS / (paths * _cost(policy)), kept)), 1)
        start = end - math.ceil(end / math.ceil(end / most))
        run = partial(_fit_stretch, policy, moved, start, end, paths, stream(key, start))
        outcome = yield Round(1, run, lambda parts: parts[0], essential=not in_time)
        if outcome is None:
            paths, in_time = max(paths // 16 // _CHUNK, 1) * _CHUNK, False
            if fitting_cost(policy, paths) > LATE_NANOSECONDS:
                break
        else:
            policy.table[start:end], end = outcome.values.reshape(end - start, -1), start
    return in_time


def fit_responses(policy: Policy, paths: int, key: int) -> Program[None]:
    """Local volatility moves with today's spot. A policy that did not follow would lose by the move's square."""
    case = policy.case
    for asset in case.market.surfaces:
        fewer = max(int(_RESPONSE_PATHS * paths / len(case.market.surfaces)) // _CHUNK, 1) * _CHUNK
        move = _RESPONSE_MOVE * min(case.deviations[asset], 0.5) * case.market.forwards(asset, case.times[:1]).random[0]
        up, down, response = (Policy(policy.regressors) for _ in range(3))
        for side, by in ((up, move), (down, -move)):
            side.table[:] = policy.table
            moved = ExerciseCase(case.pricing.bumped(spot=by * (np.arange(case.assets) == asset)), case.dates)
            if not (yield from time_is_left()) or not (yield from fit(side, fewer, key, moved)):
                return
        for date in range(case.dates.last):
            high, low = up.rule(date), down.rule(date)
            response.rule(date).values[:] = (high.values - low.values) * (high.noise * low.noise > 0)[:, None]
        policy.responses[asset] = response.table / (2 * move)


def _cost(policy: Policy) -> float:
    """Modelled nanoseconds a path and date."""
    basis = policy.basis
    columns = basis.size + policy.regressors.hedges * basis.hedged
    return float(2 * policy.cost + 1.5 * columns + 0.025 * (columns**2 + policy.dates.grids * basis.size**2))


def _fit_stretch(known: Policy, moved: ExerciseCase | None, start: int, end: int, paths: int, key: int, _: int) -> Row:
    policy, case = Policy(known.regressors), moved or known.case
    policy.table[:] = known.table
    state, history = _dispersed(known.case, stream(key, "start"), paths), []
    for date, leg in enumerate(islice(case.onward(0, state, key), end)):
        if date >= start:  # Its arrays are views of larger ones.
            history.append((date, state, leg := deepcopy(leg)))
        state = leg.state
    parts = []
    for first in range(0, paths, BLOCK):
        block = state[:, first : first + BLOCK].copy()
        parts.append(np.array(walk(case, policy, end, block, case.onward(end, block, stream(key, first)))))
    payments, europeans, hedges, _ = np.concatenate(parts, axis=2)
    sample = _Sample(policy, payments - europeans - hedges, payments[0] != europeans[0], _exercised(policy, end, state))
    while history:
        sample.step_back(*history.pop(), framed=moved is not None)
    return policy.table[start:end].ravel()


def _dispersed(case: ExerciseCase, key: int, paths: int) -> States:
    state, assets = case.start(paths), case.assets
    dynamics = case.pricing.dynamics.leg(0, 1)
    draws = case.draws(key, 0, paths)[:1]
    deviations = np.repeat(dispersion(case)[:, None], paths, axis=1)
    deviations[:, ::_SCOUT_EVERY] = np.minimum(_SCOUT_DISPERSION * case.deviations, _WIDEST_SCOUT)[:, None]
    state[:assets] *= np.exp(deviations * dynamics.shocks(draws).normals[0, :assets])
    if case.random_volatility:
        state[assets : 2 * assets] *= np.exp(0.1 * draws[0, dynamics.blocks["volatility"]])
    return state


def dispersion(case: ExerciseCase) -> Row:
    """The deviation of each log spot at the start of the training paths."""
    deviations: Row = DISPERSION * case.deviations
    return deviations


def _exercised(policy: Policy, date: int, state: States) -> float:
    """The share of paths that are exercised at this date; failing that, half of those in the money."""
    state = state[:, :BLOCK].copy()
    paying = float((policy.case.exercise_value(date, state) > 0).mean())
    if date == policy.dates.last:
        return paying
    return float((policy.read(date, state).margins[0] > 0).mean()) or paying / 2


class _Sample:
    def __init__(self, policy: Policy, cash: Grid, paying: Flags, exercised: float) -> None:
        """`cash` (grid, path) is all that is paid later, hedged, less the European value, in today's money."""
        self._policy, self._cash, self._paying, self._exercised = policy, cash, paying, exercised

    def step_back(self, date: int, state: States, leg: Leg, framed: bool) -> None:
        policy, discount = self._policy, self._policy.case.discounts[date]
        view, rule = policy.regressors.look(date, state), policy.rule(date)
        rule.noise[:] = 0.0
        self._cash += leg.paid
        self._paying |= leg.paid != 0
        if not framed:
            option = policy.case.right.option
            rule.frame[:] = policy.basis.frame(view.figures, self._exercised if option else None)
        rows, units = policy.basis.rows(view.figures, rule.frame), discount * view.figures[UNIT]
        if np.count_nonzero(self._paying) >= _FEWEST:
            gains = policy.regressors.gains(view, leg)
            rule.values[:], rule.ratios[:] = self._regress(rows, gains, self._cash[0] / units)
            self._cash -= units * np.einsum("hp,hp->p", rule.ratios @ rows[: policy.basis.hedged], gains)
        candidates = np.flatnonzero(view.figures[EXCESS] > -np.inf)
        if candidates.size < _FEWEST or not policy.dates.exercisable[0, date]:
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
        products, block = np.zeros((size + 1, size + 1)), np.empty((size + 1, _CHUNK))
        for first in range(0, target.size, _CHUNK):
            part = slice(first, first + _CHUNK)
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
