"""Fits a policy backwards from its last date, on paths of its own, in slices that stay short."""

import math
from copy import deepcopy
from functools import partial
from itertools import islice

import numpy as np

from requote.engine.exercise.case import ExerciseCase, OptionCase, States
from requote.engine.exercise.endable.case import EndableCase
from requote.engine.exercise.endable.fitting import fit_endable
from requote.engine.exercise.endable.policy import EndablePolicy
from requote.engine.exercise.option_fitting import fit_option
from requote.engine.exercise.option_policy import OptionPolicy
from requote.engine.exercise.policy import CHUNK, LATE_NANOSECONDS, Policy
from requote.engine.numerics.arrays import Row
from requote.engine.numerics.rounds import Program, Round, time_is_left
from requote.engine.sampling.splitmix import stream

DISPERSION = 0.25
"""Paths start this many of the whole life's deviations apart, so that the policy also suits the spots nearby."""

_SCOUT_EVERY, _SCOUT_DISPERSION, _WIDEST_SCOUT = 6, 2.5, 1.5
"""One path in six starts far out, with a log deviation of at most the last. Only they find a rare exercise."""

_FEWEST_A_FUNCTION = 100
"""With fewer training paths than this for each regressor, a policy is poor."""
_TIGHTEST, _TIGHTNESS_POWER = 16.0, 0.7
"""A policy's loss falls a little faster than its paths grow. Targets tighter than this many times get no more."""

_SLICE_NANOSECONDS = 2e8
_ALL_NANOSECONDS = 3e9
_CALLS = 5
"""However few the paths, fitting a date costs as much as walking so many."""
_KEPT_NUMBERS = 12_000_000
"""The states and moves that one slice may hold."""

_RESPONSE_MOVE, _RESPONSE_PATHS = 0.35, 0.25
"""A response is fitted with the spot this many deviations up and down, the assets together on this share of the
policy's paths. A Greek's bump is a sixth of that span, so it takes little of their noise."""


def unfitted(case: ExerciseCase) -> Policy:
    """The policy that suits the case's contract, before it is fitted: it holds on, with no hedge."""
    if isinstance(case, OptionCase):
        return OptionPolicy(case)
    assert isinstance(case, EndableCase)
    return EndablePolicy(case)


def training_paths(policy: Policy, tightness: float, effort: int = 1) -> int:
    """`tightness` is the default error over the one asked for. A policy's loss falls as its paths grow.

    `effort` multiplies both the paths and the usual budget.
    """
    case = policy.case
    dates, size = case.dates.last, policy.functions
    wanted = policy.wanted_paths() * min(max(tightness, 1.0), _TIGHTEST) ** _TIGHTNESS_POWER
    # The usual budget gives way for the few paths without which a policy is poor, but a slice must stay short.
    affordable = max(_ALL_NANOSECONDS / (policy.fitting_cost * dates), _FEWEST_A_FUNCTION * size)
    affordable = min(effort * affordable, 2 * _SLICE_NANOSECONDS / (policy.cost * dates))
    room = _KEPT_NUMBERS / (policy.functions + 30 + 12 * case.assets + 3 * case.widest)
    return max(int(min(effort * wanted, affordable, room)) // CHUNK, 1) * CHUNK


def fewer_paths(policy: Policy, paths: int, share: float) -> int:
    """A share of a fit's paths, but not under the few without which a policy is poor."""
    return max(min(int(max(share * paths, _FEWEST_A_FUNCTION * policy.functions)), paths) // CHUNK, 1) * CHUNK


def fitting_cost(policy: Policy, paths: int) -> float:
    """A fit takes so many modelled nanoseconds."""
    return policy.dates.last * (paths * policy.fitting_cost + _CALLS * policy.call_cost)


def fit(policy: Policy, paths: int, key: int, moved: ExerciseCase | None = None, hedged: bool = False) -> Program[bool]:
    """Fill the policy's table, a stretch of dates at a time and each on new paths. False if time ran out.

    The earlier dates then get few paths or, if even those are dear, none: there the policy holds on, with no hedge.
    A policy that is fitted again in a `moved` market keeps its frames, so that its two tables can be compared.
    An option's that is `hedged` already keeps its frames and its hedge, which are most of the work.
    """
    case, end, in_time = policy.case, policy.dates.last, True
    while end:
        kept = _KEPT_NUMBERS / (paths * (case.today.size + 3 * case.assets))
        most = max(int(min(_SLICE_NANOSECONDS / (paths * policy.fitting_cost), kept)), 1)
        start = end - math.ceil(end / math.ceil(end / most))
        run = partial(_fit_stretch, policy, moved, hedged, start, end, paths, stream(key, start))
        outcome = yield Round(1, run, lambda parts: parts[0], essential=not in_time)
        if outcome is None:
            paths, in_time = max(paths // 16 // CHUNK, 1) * CHUNK, False
            if fitting_cost(policy, paths) > LATE_NANOSECONDS:
                break
        else:
            policy.table[start:end], end = outcome.values.reshape(end - start, -1), start
    return in_time


def fit_responses(policy: Policy, paths: int, key: int) -> Program[None]:
    """Local volatility moves with today's spot. A policy that did not follow would lose by the move's square."""
    case = policy.case
    for asset in case.market.surfaces:
        fewer = max(int(_RESPONSE_PATHS * paths / len(case.market.surfaces)) // CHUNK, 1) * CHUNK
        move = _RESPONSE_MOVE * min(case.deviations[asset], 0.5) * case.market.forwards(asset, case.times[:1]).random[0]
        up, down, response = map(policy.with_table, (policy.table.copy(), policy.table.copy(), 0 * policy.table))
        for side, by in ((up, move), (down, -move)):
            moved = case.on(case.pricing.bumped(spot=by * (np.arange(case.assets) == asset)))
            if not (yield from time_is_left()) or not (yield from fit(side, fewer, key, moved)):
                return
        for date in range(case.dates.last):
            high, low = up.rule(date), down.rule(date)
            response.rule(date).values[:] = (high.values - low.values) * (high.noise * low.noise > 0)[:, None]
        policy.responses[asset] = response.table / (2 * move)


def _fit_stretch(
    known: Policy, moved: ExerciseCase | None, hedged: bool, start: int, end: int, paths: int, key: int, _: int
) -> Row:
    policy, case = known.with_table(known.table.copy()), moved or known.case
    state, history = _dispersed(known.case, stream(key, "start"), paths), []
    for date, leg in enumerate(islice(case.onward(0, state, key), end)):
        if date >= start:  # Its arrays are views of larger ones.
            history.append((date, state, leg := deepcopy(leg._replace(flows=None))))
        state = leg.state
    if isinstance(policy, OptionPolicy):
        fit_option(policy, case, history, key, framed=hedged or moved is not None, hedged=hedged)
    else:
        assert isinstance(policy, EndablePolicy) and isinstance(case, EndableCase)
        fit_endable(policy, case, history, key, framed=moved is not None)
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
