"""The work that keeps a trade's proxy good: re-simulating what it leaves, and measuring a new one."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from requote.engine.anchors.anchor import Anchor
from requote.engine.anchors.packing import packed
from requote.engine.anchors.proxy import Observation
from requote.engine.cases.grid_bias import GridRun
from requote.engine.greeks.wanted import Group, Wanted
from requote.engine.numerics.arrays import TINY
from requote.engine.numerics.rounds import Program
from requote.engine.pricing.answer import Finished
from requote.engine.pricing.convergence import measured_greeks
from requote.engine.pricing.greek_effort import fitting_work, whole_share
from requote.engine.pricing.multilevel import simulation_of
from requote.engine.pricing.policies import biases_of, policy_rows
from requote.engine.pricing.proxy.guess import Guess
from requote.engine.pricing.proxy.measuring import RiskVector, rough_work
from requote.engine.pricing.proxy.speeds import speeds_of
from requote.engine.pricing.simulated import SimulatedQuote
from requote.engine.pricing.simulation import Simulation
from requote.engine.pricing.task import Task
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.error_parts import ErrorParts
from requote.engine.spec.method import Greek
from requote.engine.spec.results import QuoteResult
from requote.engine.statistics.estimate import beyond_noise
from requote.engine.statistics.run import FIRST_SAMPLES, Run
from requote.engine.variance.registry import restricted

_MOST_SHORTFALL, _TIGHTER = 8.0, 0.5
"""A guess that is further from its target is of little use as a control; as is one for under this share of the
anchor's target."""
_FRESH_REACH, _FRESH_UNEXPLAINED = 0.45, 0.5
"""A refinement measures a new proxy once the market is so many scales from the old one's, or what its directions leave
of the move takes this share of the variance to spend."""
_AIM, _LOWER = 0.9, 0.95
"""A remainder's run aims to leave each figure this share of its room in variance, or that times a power of this."""
_GROWTH, _MOST_COLD_QUOTES = 1.3, 3.0
"""If it falls short it grows by this, up to this."""
_BESIDE_SET_UP, _ENOUGH_WORK, _LEAST_AIM = 2.0, 0.2, 0.3
"""It aims lower, or the next tick would have to set up another run, until its paths take so many times the work of
that, or this share of a cold quote's. Those gave the least work over walks of three notes under surfaces."""
_LEAST_FRACTION = 0.06
"""Of a cold quote's paths, for Greeks that take any."""
_TELLING_SHARE = 0.7
"""A run with this share of a cold quote's samples tells what that one's errors would be."""
_NEGLECTED = 2.5
"""A quote replaces a proxy itself once so many cold quotes' work shows that no refinement is coming."""
_AT_ONCE, _AT_MOST, _ROOM, _AT_LEISURE = 1.15, 1.3, 0.4, 1.3
"""In cold quotes: what a first quote spends on a proxy, and the most if the least one needs it; the most of that which
tightens its own figures, to leave room for a tick's errors; and what a later one spends, beside the least."""
_ROOM_SHARE = 1 / 4
"""Of what is left once the proxy is set up, the most that goes to that room. The rest is for the proxy's paths."""
_FEW_SAMPLES = 1.5 * FIRST_SAMPLES
_SLOWNESS = 3e-9
"""Seconds for each modelled nanosecond, on a slow machine."""
_VAIN_REFINEMENT = 4.0
"""In cold quotes: about the work of a refinement whose error bar proved too rough for an anchor."""


def is_worth_tightening(guess: Guess) -> bool:
    place = guess.passage.place
    if guess.refining:
        explained = replace(guess, passage=guess.passage._replace(place=place._replace(unexplained=0.0)))
        far = math.hypot(*place.at) > _FRESH_REACH or guess.shortfall - explained.shortfall > _FRESH_UNEXPLAINED
        return not (far or guess.anchor.accounts.rough_proxy)
    # Between two markets a payoff that jumps leaves so much noise that a poor guess is still the better control.
    same_target = guess.target > _TIGHTER * (guess.anchor.accounts.target or 0.0)
    return guess.shortfall < _MOST_SHORTFALL or (same_target and guess.task.case.contract.discontinuous)


def with_remainder(guess: Guess, task: Task, seed: int) -> Program[Guess | None]:
    """The guess as a control variate for a run in today's market, which becomes an observation on its proxy.

    It is None if that doesn't reach the target although there was time.
    """
    anchor, recipe, case = guess.anchor, guess.recipe, task.on_grid(guess.anchor.steps_per_year)
    key = stream(seed, "remainder", anchor.stream, guess.path_error.hex())  # Each observation changes that error.
    build = partial(simulation_of, case, restricted(recipe.plan, case), key, None)
    usual = build(replace(task.wanted(recipe.narrowing), shares=dict(recipe.shares)))
    cold = recipe.samples * ((anchor.accounts.target or guess.target) / guess.target) ** 2
    # The run may take the place of an earlier observation, which figures that it leaves out must do without.
    empty = Observation(guess.passage.place, np.zeros(anchor.figures), np.full(anchor.figures, np.inf))
    samples, wanted = _planned(replace(guess, proxy=guess.proxy.observing(empty)), usual, cold)
    run = Run(usual if wanted == usual.wanted else build(wanted))
    # A figure with a larger share of the paths than it has in a cold quote gets to that one's number sooner.
    paces = np.ones(anchor.figures)
    for greek, group in run.experiment.sensitivities[0].groups.items():
        paces[anchor.places[greek]] = _share(wanted, group) / _share(usual.wanted, group)
    while samples <= _MOST_COLD_QUOTES * max(cold, FIRST_SAMPLES):
        yield from run.grow(_rounded(samples))
        proxy = guess.proxy.observing(observation := _observation(guess, run))
        # Near a barrier, say, a cold quote's Greeks are noisier than they were.
        ratios = observation.errors * np.sqrt(paces * run.samples / max(cold, FIRST_SAMPLES)) / guess.target
        telling = np.isfinite(ratios) & (paces * run.samples >= _TELLING_SHARE * cold)
        proxy = replace(proxy, cold_ratios=np.where(telling, ratios, proxy.cold_ratios))
        tighter = replace(guess, task=task, proxy=proxy, paths=run.paths, work=run.experiment.work(run.samples))
        if run.fit().reliable and (tighter.shortfall <= 1 or run.out_of_time):
            return tighter
        if run.out_of_time:
            break
        samples = _GROWTH * run.samples
    return None


def _planned(guess: Guess, usual: Simulation, cold: float) -> tuple[float, Wanted]:
    """A run's first samples, and its Greeks with their shares. The `usual` simulation takes `cold` samples alone.

    Each group of Greeks gets the paths that its own shortfall calls for, and one with none is left out.
    """
    case, groups = usual.case, usual.sensitivities[0].groups
    set_up = usual.set_up + case.dynamics.set_up + fitting_work(case) + (case.policy.fitting_work if case.policy else 0)
    worthwhile, aim = min(_BESIDE_SET_UP * set_up, _ENOUGH_WORK * guess.anchor.accounts.cold_work), _AIM
    while True:
        fractions = _fractions(guess, groups, aim)
        paths = {group: fraction * cold * _share(usual.wanted, group) for group, fraction in fractions.items()}
        samples, spared = max(*paths.values(), FIRST_SAMPLES), [group for group in paths if group]
        work = samples * usual.price_cost + sum(usual.group_costs[group] * paths[group] for group in spared)
        if work >= worthwhile or aim < _LEAST_AIM:
            break
        aim *= _LOWER
    greeks = [greek for greek in usual.wanted.greeks if groups.get(greek) in paths]
    shares = {group: whole_share(max(paths[group], FIRST_SAMPLES) / samples) for group in spared}
    return samples, replace(usual.wanted, greeks=greeks, shares=shares)


def _fractions(guess: Guess, groups: Mapping[Greek, Group | None], aim: float) -> dict[Group | None, float]:
    """Of a cold quote's paths, those that bring each group's variances to this share of their rooms.

    The precisions of the guess and of the run add up. What is in no group goes with the price.
    """
    owners = {place: group for greek, group in groups.items() for place in guess.anchor.places[greek]}
    variances, colds = guess.figures.noise**2 + guess.figures.remainder**2, guess.proxy.cold_ratios**2
    colds[0], fractions = 1.0, dict[Group | None, float]({None: 0.0})
    for places, room in guess.rooms:
        if (variance := variances[places].sum()) > aim * room:
            lacking = 1 / (aim * room) - 1 / variance if room > 0 else math.inf
            fraction = min(max(_LEAST_FRACTION, guess.target**2 * (colds[places].sum() + TINY) * lacking), 1.0)
            group = owners.get(places[0])
            fractions[group] = max(fractions.get(group, 0.0), float(fraction))
    return fractions


def _share(wanted: Wanted, group: Group | None) -> float:
    return wanted.shares.get(group, 1.0) if group else 1.0


def _rounded(samples: float) -> int:
    unit = 2 ** (int(math.log2(samples)) - 3)
    return int(math.ceil(samples / unit) * unit)


def _observation(guess: Guess, run: Run[Simulation]) -> Observation:
    """A bias that is larger than the anchor's counts as noise by so much."""
    anchor, done = guess.anchor, GridRun(run, converged=True)
    values, errors = np.zeros(anchor.figures), np.full(anchor.figures, np.inf)

    def note(figure: int, value: float, own: ErrorParts, known: ErrorParts) -> None:
        values[figure], errors[figure] = value, math.hypot(own.noise, beyond_noise(own.bias, known.bias))

    biases = biases_of(run.experiment.case.policy, policy_rows(run))
    note(0, run.fit().value, done.errors().plus(**dict(biases)), anchor.biases)
    for greek, found in measured_greeks(done, None, fresh=False).items():
        for figure, own, known in zip(anchor.places[greek], found, anchor.greeks[greek], strict=True):
            note(figure, own.value, own.errors, known.errors)
    for figure, output in zip(guess.detail_places, run.experiment.detail_places, strict=True):
        note(figure, run.fit(output).value, done.errors(output), ErrorParts())
    gains = 1.0 if guess.gains is None else guess.gains
    return Observation(guess.passage.place, (values + guess.paid) / gains, errors / gains)


def with_room(
    task: Task, attempt: SimulatedQuote, earlier: Sequence[Anchor]
) -> Program[tuple[SimulatedQuote, RiskVector | None]]:
    """The measuring of a proxy for a simulated quote, if one is due; and then the quote, tightened to leave room."""
    anchor, run = attempt.finished.anchor, attempt.run
    if not (anchor and anchor.recipe and attempt.finished.result.converged) or run.out_of_time:
        return attempt, None
    accounts, allowed = anchor.accounts, _allowed_work(task, anchor, earlier)
    if rough_work(task.case) >= allowed:
        return attempt, None
    vector = RiskVector(task.quote.trade, run.experiment.case, anchor.recipe, anchor.stream)
    if vector.work() >= allowed:
        return attempt, None
    if not accounts.refined:
        room = (
            np.clip(_ROOM_SHARE * (allowed - vector.work()) / accounts.cold_work, _ROOM / 3, _ROOM) * accounts.cold_work
        )
        yield from run.grow(_rounded(run.samples + min(room / run.experiment.cost, 2 * _ROOM * anchor.recipe.samples)))
        tighter, error = attempt.rewritten(), attempt.finished.result.std_error
        if tighter.finished.result.converged and tighter.finished.result.std_error < error:
            attempt = tighter
    vector.speeds = speeds_of(run)
    return attempt, vector


def _allowed_work(task: Task, anchor: Anchor, earlier: Sequence[Anchor]) -> float:
    """A trade's first quote may take a little over twice as long. Later ones may spend what the others have."""
    own, last = anchor.accounts, earlier[-1].accounts if earlier else None
    if task.quote.needs_proxy:
        return math.inf
    if own.refined:
        return math.inf if last and last.proxy_work else 0.0
    allowed = _AT_MOST * (own.cold_work + fitting_work(task.case))
    if last:
        least = max(last.debt, _NEGLECTED * own.cold_work * bool(earlier[0].proxy))
        allowed = max(allowed, 2 * last.spent) if last.spent >= least else 0.0
    return min(allowed, task.quote.proxy_seconds / _SLOWNESS - own.work)


def with_proxy(
    task: Task, finished: Finished[QuoteResult], vector: RiskVector | None, earlier: Sequence[Anchor], refining: bool
) -> Program[Finished[QuoteResult]]:
    """A simulated quote's anchor gets its proxy, or else asks for one."""
    anchor = finished.anchor
    if not anchor:
        if not (refining and earlier):
            return finished
        # It has cost its work all the same, or each tick would start another.
        vain = earlier[0].with_accounts(refined=True, work=_VAIN_REFINEMENT * earlier[-1].accounts.cold_work)
        return replace(finished, anchor=vain)
    own = anchor.accounts
    if not anchor.recipe or math.isinf(least := rough_work(task.case)):
        return finished
    if vector:
        at_leisure = max(_AT_LEISURE * own.cold_work, 3 * least) + vector.work()
        spare = at_leisure if earlier else (1 + _AT_ONCE) * own.cold_work - own.work
        samples = vector.samples_for(min(spare, task.quote.proxy_seconds / _SLOWNESS - own.work))
        if proxy := (yield from vector.measured(anchor, samples)):
            work, rough = vector.work(samples), not earlier and samples < _FEW_SAMPLES
            anchor = anchor.model_copy(update={"proxy": packed(proxy)})
            return replace(finished, anchor=anchor.with_accounts(work=own.work + work, debt=work, rough_proxy=rough))
    return replace(finished, anchor=anchor.with_accounts(proxy_work=own.cold_work + least))
