"""How many paths the Greeks get when the caller names no target for them.

They are run to default errors, as far as a few times the price's work allows. A first round shows what each group of
them needs. A group then takes its share of the price's paths, and the run goes on past those if some need more.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.greeks.wanted import MAIN, Group, Wanted
from requote.engine.numerics.arrays import Row
from requote.engine.numerics.rounds import Program
from requote.engine.pricing.answer import BaseQuote
from requote.engine.pricing.simulation import Simulation
from requote.engine.pricing.task import Task
from requote.engine.pricing.tolerances import fewest_samples
from requote.engine.spec.method import Greek
from requote.engine.spec.plan import Plan
from requote.engine.statistics.estimate import beyond_noise
from requote.engine.statistics.run import Run, Tolerance, default_error

_MAIN_ERRORS = {"delta": 0.25, "gamma": 0.15, "vega": 0.4}
"""In targets of the price: for 1% of the spot, for that twice, and for a point."""
_OWN_SHARE, _LARGEST_SHARE, _LEAST_ERROR = 0.08, 0.008, 10.0
"""Any other figure's is the most of: a share of itself, one of its Greek's largest figure, and so many targets of the
price in its own scale."""
_FOR_NOISE = 0.82
"""Of a default error. The rest is left for biases."""
_LEAST_FOR_NOISE = 0.55
"""The same, however large the biases are."""
_PLANNED, _ACCEPTED = 0.88, 0.98
"""Of what the known biases leave: the noise that is planned for, and the most that is not worth going on for. Going on
is dear, as the price and every group must."""
_NOISE = 2.0
"""Standard errors of a check that are put down to chance."""
_MAIN_PRICES, _ALL_PRICES = 4.0, 4.05
"""The most that a quote takes, in prices: with the main Greeks alone, and with others."""
_ANY_TRADE, _MOST_FOR_ANY = 3e8, 1e10
"""Modelled nanoseconds that others may take however cheap the price is, at the default accuracy; and at any."""
_USUAL_PRICES = 0.16
"""What a group takes even if it needs less, for each unit of its `_claim`."""
_SLIGHT_NANOSECONDS = 2e6
"""So little is not worth sparing."""
_BY_SOBOL = 0.92
"""The power of a shortfall in variance by which the paths must grow."""
_PAST_THE_TARGET = 1.15
"""In variance: about how far a run goes past its target."""
_SECOND_LOOK = 1 / 4
"""Of a run."""
_SHARES = 32
"""A share is a whole number of these parts."""
_FIT_NANOSECONDS = 1.6e5
"""To read, fit and check each quote of a surface. On three index surfaces it was 0.9 to 1.8 × 10⁵."""


def allot(
    run: Run[Simulation],
    build: Callable[[Plan, Wanted], Simulation],
    tolerances: Mapping[int, Tolerance],
    task: Task,
) -> Run[Simulation]:
    """The run, to go on with each group's share of the paths. One with a target of its own takes them all.

    So does every group when the caller names the number of paths.
    """
    simulation = run.experiment
    shares = _allotted(run, tolerances, task) if simulation.places and tolerances[0].paths is None else {}
    if shares == simulation.wanted.shares:
        return run
    return run.continued(build(simulation.plan, replace(simulation.wanted, shares=shares)))


def second_look(run: Run[Simulation], tolerances: Mapping[int, Tolerance]) -> int:
    """The samples from which a long run is allotted again, as a first round misjudges what Sobol points gain."""
    samples = 2 ** int(math.log2(_SECOND_LOOK * _projected(run, tolerances) + 1))
    return samples if samples > 2 * run.samples and tolerances[0].paths is None else 0


def _projected(run: Run[Simulation], tolerances: Mapping[int, Tolerance]) -> float:
    """The samples at which the run will stop. A cold one aims past its targets, less the grid's bias.

    Too low a guess would give the Greeks too large a share, of more paths than they were meant for.
    """
    bias = run.fit().deviation * run.experiment.case.computed_bias.of_price
    shortfall = run.shortfall({**tolerances, 0: tolerances[0].less(bias)})
    if shortfall <= 1 or tolerances[0].paths is not None or run.experiment.control:
        return run.projected(tolerances)
    power = _BY_SOBOL if run.experiment.source.replicated else 1.0
    return float(run.samples * min(_PAST_THE_TARGET * shortfall, 1e12) ** power)


def _allotted(run: Run[Simulation], tolerances: Mapping[int, Tolerance], task: Task) -> dict[Group, float]:
    simulation, price_samples = run.experiment, _projected(run, {0: tolerances[0]})
    groups, price_work = simulation.sensitivities[0].groups, price_samples * simulation.price_cost
    named = {groups.get(greek) for greek in task.greek_targets}
    costs = {group: cost for group, cost in simulation.group_costs.items() if group and group not in named}
    usual = {group: _USUAL_PRICES * _claim(group) * price_work for group in costs}
    least = {group: min((usual[group] + _SLIGHT_NANOSECONDS) / cost, price_samples) for group, cost in costs.items()}
    if simulation.case.policy:  # Its first round is long, and a small share of the later paths would undo that.
        least = {group: min(max(each, 2 * fewest_samples(simulation)), price_samples) for group, each in least.items()}
    samples = dict(least)
    for greek, shortfall in _shortfalls(run, tolerances[0], _PLANNED).items():
        if (group := groups[greek]) and group in samples:
            taken = run.samples * simulation.wanted.shares.get(group, 1.0)
            samples[group] = max(samples[group], taken * shortfall**_BY_SOBOL)
    room = _most_work(run, tolerances[0], price_samples, task.quote.allowance) - simulation.work(0)
    each_path = simulation.cost - sum(cost * simulation.wanted.shares.get(group, 1.0) for group, cost in costs.items())
    projected = _projected(run, tolerances)
    while True:
        total = max([projected, *samples.values()])
        spent = {group: costs[group] * count for group, count in samples.items()}
        extra = [group for group in samples if samples[group] > least[group]]
        if not extra or total * each_path + sum(spent.values()) <= room:
            return {group: whole_share(count / total) for group, count in samples.items()}
        dearest = max(extra, key=lambda group: (spent[group] + samples[group] * each_path) / _claim(group))
        samples[dearest] = max(0.8 * samples[dearest], least[dearest])


def whole_share(share: float) -> float:
    return min(math.ceil(_SHARES * share) / _SHARES, 1.0)


def _claim(group: Group) -> float:
    """On the work, where there is too little for all. A sweep serves more figures, and that of the buckets most."""
    return 10.0 if group.by_bucket else (1.0 + (group.bumped is None)) * (1.0 + group.main)


def sharpen(run: Run[Simulation], quote: BaseQuote) -> Program[None]:
    """Go on, once the price has met its tolerance, while a Greek lacks its default error and more can be afforded."""
    simulation, tolerance = run.experiment, quote.tolerance
    cold = run.samples * max(run.unaided_shortfall({0: tolerance}), 1.0) if simulation.control else run.samples
    work = min(_most_work(run, tolerance, cold, quote.allowance), 1e9 * quote.request.max_seconds / 4)
    most = (work - simulation.work(0)) / simulation.cost
    while not run.out_of_time and (shortfall := max(_shortfalls(run, tolerance, _ACCEPTED).values(), default=0)) > 1:
        samples = min(run.samples * min(1.1 * shortfall**_BY_SOBOL, 4.0), most)
        if samples < 1.1 * run.samples:
            break
        unit = 2 ** (int(math.log2(samples)) - 4)
        yield from run.grow(int(samples // unit * unit))


def _shortfalls(run: Run[Simulation], tolerance: Tolerance, of_the_rest: float) -> dict[Greek, float]:
    """By what factor each Greek's variance must still fall. A policy's Greeks have their own number of paths."""
    simulation, target, found = run.experiment, tolerance.error(run.fit().value), dict[Greek, float]()
    if not target or simulation.case.policy or simulation.wanted.method.greeks not in (None, "auto"):
        return found
    known = bool(simulation.case.dynamics.smiles) and not simulation.case.probed
    for greek, places in ((greek, places) for greek, places in simulation.places.items() if places):
        fits = list(map(run.fit, places))
        if greek in MAIN:
            errors = default_errors(greek, target, simulation.case.market.spots)
        else:
            sizes = np.array([beyond_noise(each.value, each.std_error) for each in fits])
            scales = np.array([simulation.outputs[place].scale for place in places]) / simulation.outputs[0].scale
            errors = np.maximum(
                np.maximum(_OWN_SHARE * sizes, _LARGEST_SHARE * sizes.max()), _LEAST_ERROR * target * scales
            )
        left = np.sqrt(np.maximum(1 - (_known_biases(run, greek) / errors) ** 2, 0.0)) if greek in MAIN else 1.0
        noises = np.clip(of_the_rest * left, _LEAST_FOR_NOISE, 1.0 if greek in MAIN and known else _FOR_NOISE) * errors
        found[greek] = float(np.max([each.own_variance for each in fits] / noises**2))
    return found


def default_errors(greek: Greek, target: float, spots: Row) -> Row:
    """Of each asset's delta, gamma or vega, given the price's target."""
    moves = np.full(spots.size, 0.01) if greek == "vega" else (0.01 * spots) ** (1 + (greek == "gamma"))
    return _MAIN_ERRORS[greek] * target / moves


def _known_biases(run: Run[Simulation], greek: Greek) -> Row:
    """About what each figure's error will allow for: its grid's computed bias, and what its checks show."""
    simulation = run.experiment
    scales = np.array([simulation.outputs[place].scale for place in simulation.places[greek]])
    in_price = run.fit().deviation * simulation.sensitivities[0].case.computed_bias.of_price
    checks = ([run.fit(place) for place in places] for _, places in simulation.checks[greek])
    shown = [[beyond_noise(each.value, _NOISE * each.std_error) for each in fits] for fits in checks]
    biases: Row = np.linalg.norm([in_price * scales / (simulation.outputs[0].scale or math.inf), *shown], axis=0)
    return biases


def fitting_work(case: PricingCase) -> float:
    """Modelled nanoseconds, for surfaces that are new."""
    return _FIT_NANOSECONDS * sum(each.marks.years.size for each in case.market.surfaces.values())


def _most_work(run: Run[Simulation], tolerance: Tolerance, price_samples: float, allowance: float) -> float:
    simulation, case = run.experiment, run.experiment.case
    fit, set_up = fitting_work(case), simulation.set_up - simulation.greeks_set_up + case.dynamics.set_up
    if simulation.plan.multilevel and case.sparse:
        set_up += case.sparse.dynamics.set_up
    price = fit + set_up + price_samples * simulation.price_cost
    if set(simulation.places) <= set(MAIN):
        return _MAIN_PRICES * price - fit
    tightness = default_error(case.trade.size) / (tolerance.error(run.fit().value) or math.inf)
    return max(_ALL_PRICES * price - fit, allowance * min(_ANY_TRADE * tightness**2, _MOST_FOR_ANY))
