"""Andersen and Broadie's (2004) upper bound, as its gap above the policy's own value.

With h the discounted payoff and C the value of holding on and then following the policy, the gap is the mean of

    the largest over dates k of: (h − C at k, if the policy holds on there) + Σ (C − h) over its exercises before k.

Each C is the mean of inner paths, whose noise can only raise the bound. Dates at which waiting is surely no worse are
left out (Broadie and Cao, 2008), and those far from the boundary get few inner paths.

That costs the square of the dates. When there is no time for it, the policy's own hedge serves as the martingale of
Rogers' (2002) bound, which needs no inner paths, and is as true but wider.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from requote.engine.exercise.policy import LATE_NANOSECONDS, Policy
from requote.engine.numerics.arrays import TINY, Grid, Indices, Row
from requote.engine.numerics.rounds import MAX_SLICES, SLICE_NANOSECONDS, Program, Progress, Round
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.results import Estimate

_FEWEST_OUTER = 32
"""Whatever they cost."""

_HEDGED_PATHS = 64
"""For Rogers' bound."""

_POOL_DRAWS = 2**20
_LONGEST_PATH_NANOSECONDS = 2e8
_ALL_NANOSECONDS = 6e8


@dataclass(frozen=True)
class _Points:
    """The states of outer paths at which C is needed, in order of date."""

    dates: Indices
    paths: Indices
    states: Grid
    excess: Row
    """h less the European value, in today's money."""
    exercised: Row
    inner: Indices


def duality_gap(
    policy: Policy, key: int, target: float, progress: Progress, effort: int
) -> Program[tuple[Estimate, float]]:
    """Add outer paths until the gap's error is half the target or a tenth of the gap, or the budget is spent.

    Its modelled nanoseconds come with it.
    """
    case, dates, totals, number = policy.case, policy.dates.last, np.zeros(4), 0
    if not policy.dates.exercisable[0, :-1].any():
        return Estimate(value=0.0, std_error=0.0), 0.0
    target = min(target, 1e-3 * abs(progress.price)) or target
    # Many dates need many paths in a slice, to spread the cost of each date's calls.
    slice_cost = max(SLICE_NANOSECONDS, policy.calls_a_slice * policy.call_cost * dates)
    each, wanted = 2 * policy.inner_paths[0] * policy.cost * dates**2 / 4, 4.0
    while True:
        batch = int(min(max(slice_cost / each, 1), 4096, 2**21 / (dates * case.today.size + case.widest)))
        slices = min(math.ceil(wanted / batch), MAX_SLICES)
        run = partial(_sample, policy, stream(key, number), batch, target)
        # A few outer paths could miss the mistakes of a policy that was not fitted to the end, which are common.
        essential = not number and wanted * each < LATE_NANOSECONDS and bool(policy.table[0].any())
        outcome = yield Round(slices, run, lambda parts: np.sum(parts, axis=0), essential, progress)
        if outcome is None and not number:
            return (yield from _gap_by_hedge(policy, key, target, progress)), 0.0
        if outcome is not None:
            totals, number = totals + outcome.values, number + 1
        count, total, squares, spent = totals.tolist()
        mean, each = total / count, spent / count
        # Most paths add nothing, so the error allows for one more of the kind that do.
        unseen = max(squares / total if total else 0.0, target * (outcome is None or count < policy.outer_paths))
        error = math.sqrt(max(squares - count * mean**2, 0.0) + unseen**2) / max(count - 1, 1)
        needed = max(count * 1.2 * (error / max(target / 2, mean / 10, TINY)) ** 2, policy.outer_paths)
        budget = effort * _ALL_NANOSECONDS
        if error > target:  # By doubling, since an error that one path carries falls faster than it seems to need.
            budget = min(max(budget, 2 * spent), 4 * budget)
        wanted = max(min(needed, 16 * count, budget / each), _FEWEST_OUTER) - count
        if outcome is None or wanted < 0.2 * count:
            return Estimate(value=mean, std_error=error), spent


def _gap_by_hedge(policy: Policy, key: int, target: float, progress: Progress) -> Program[Estimate]:
    outcome = yield Round(1, lambda _: _regrets(policy, key), np.concatenate, True, progress)
    assert outcome is not None
    gaps = outcome.values
    unseen = max(gaps.max(), target) / gaps.size
    return Estimate(value=gaps.mean(), std_error=math.sqrt(gaps.var(ddof=1) / gaps.size + unseen**2))


def _regrets(policy: Policy, key: int) -> Row:
    """On each path, what exercise on the best date in hindsight pays beyond the policy's, both net of the hedge."""
    case, last = policy.case, policy.dates.last
    state, gained = case.start(_HEDGED_PATHS), np.zeros(_HEDGED_PATHS)
    worth, chosen = np.full((last + 1, _HEDGED_PATHS), -np.inf), np.ones((last + 1, _HEDGED_PATHS), bool)
    for date, leg in enumerate(case.onward(0, state, key)):
        reading, discount = policy.read(date, state), case.discounts[date]
        chosen[date] = reading.margins[0] > 0
        open_to = chosen[date] | (policy.dates.exercisable[0, date] & reading.candidates)
        np.copyto(worth[date], discount * (reading.payoff - reading.european) - gained, where=open_to)
        state, gained = leg.state, gained + discount * reading.hedge(leg) - leg.paid
    worth[last] = case.discounts[last] * case.exercise_value(last, state) * (case.european is None) - gained
    regrets: Row = worth.max(0) - worth[chosen.argmax(0), np.arange(_HEDGED_PATHS)]
    return regrets


def _sample(policy: Policy, key: int, paths: int, target: float, index: int) -> Row:
    """The number of outer paths, the sums of their gaps and of the squares, and the modelled cost."""
    key, case = stream(key, index), policy.case
    points = _outer(policy, key, paths, target)
    holding, spent = np.empty(points.dates.size), paths * policy.dates.last * policy.cost
    groups = np.cumsum(points.inner) // (_POOL_DRAWS // max(case.widest + 4 * case.assets, 64))
    for group in np.unique(groups):
        chosen = np.flatnonzero(groups == group)
        holding[chosen], cost = _inner(policy, stream(key, int(group)), points, chosen)
        spent += cost
    gaps, running = np.zeros(paths), np.zeros(paths)
    for at in np.split(np.arange(holding.size), 1 + np.flatnonzero(np.diff(points.dates))):
        path, exercised, gain = points.paths[at], points.exercised[at], points.excess[at] - holding[at]
        gaps[path] = np.maximum(gaps[path], running[path] + gain * (1 - exercised))
        running[path] -= gain * exercised
    gaps = np.maximum(gaps, running)
    return np.array([paths, gaps.sum(), gaps @ gaps, spent])


def _outer(policy: Policy, key: int, paths: int, target: float) -> _Points:
    """Each point gets the inner paths that make its noise small beside its margin, or beside the target."""
    case, found, leads = policy.case, [], np.zeros(paths)
    affordable = 4 * _LONGEST_PATH_NANOSECONDS / (policy.cost * policy.dates.last**2)
    fewest, most = (int(max(min(count, affordable), 2)) for count in policy.inner_paths)
    for date, (state, *_) in enumerate(islice(case.onward(0, case.start(paths), key), policy.dates.last - 1), 1):
        if policy.dates.exercisable[0, date]:
            reading = policy.read(date, state)
            margins, at, discount = reading.margins[0], np.flatnonzero(reading.candidates), case.discounts[date]
            noise = policy.rule(date).noise[0] * reading.units[at]
            tolerated = policy.tolerated_noise(margins[at], leads[at] / discount, target / discount)
            leads[at] += discount * np.maximum(margins[at], 0.0)
            inner = np.clip(noise / tolerated, fewest**0.5, most**0.5) ** 2
            inner = np.where(noise > 0, inner, most).round().astype(np.int64)
            excess = discount * (reading.payoff - reading.european)[at]
            found.append((np.full(at.size, date), at, state[:, at], excess, 1.0 * (margins[at] > 0), inner))
    return _Points(*(np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True)))


def _inner(policy: Policy, key: int, points: _Points, chosen: Indices) -> tuple[Row, float]:
    """C less the European value at the chosen points, and the modelled cost.

    Their inner paths move through the dates as one pool, which each joins at its own date and leaves when exercised.
    """
    case, last = policy.case, policy.dates.last
    dates, counts, sums, spent = points.dates[chosen], points.inner[chosen], np.zeros(chosen.size), 0.0
    state, gained, owners = case.start(0), np.empty(0), np.empty(0, np.int64)
    for date in range(dates[0], last):
        joining, older = np.flatnonzero(dates == date), owners.size
        if joining.size:
            new = np.repeat(joining, counts[joining])
            state = np.hstack([state, points.states.take(chosen[new], axis=1)])
            gained, owners = np.append(gained, np.zeros(new.size)), np.append(owners, new)
        if not owners.size:
            continue
        reading, discount = policy.read(date, state), case.discounts[date]
        staying = ~(reading.margins[0] > 0)
        staying[older:] = True
        leaving, kept = np.flatnonzero(~staying), np.flatnonzero(staying)
        paid = discount * (reading.payoff[leaving] - reading.european[leaving]) - gained[leaving]
        sums += np.bincount(owners[leaving], paid, sums.size)
        leg = case.step(date, state, case.draws(key, date, owners.size))
        state, gained = leg.state, gained + discount * reading.hedge(leg) - leg.paid
        spent += 2 * policy.call_cost + owners.size * (policy.cost + 5)
        if leaving.size:
            state, gained, owners = state.take(kept, axis=1), gained[kept], owners[kept]
    paid = case.discounts[last] * case.exercise_value(last, state) * (case.european is None)
    return (sums + np.bincount(owners, paid - gained, sums.size)) / counts, spent
