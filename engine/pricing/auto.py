"""The choice of techniques, by pilot variance times modelled cost. No clock is read, so a seed reproduces it.

The run starts with the likeliest technique. While the work left is large beside a pilot, each other one is tried on as
many paths as the run has, and takes over if it is clearly better. A small job therefore pays for no pilot at all.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from requote.engine.cases.case import PricingCase
from requote.engine.greeks.choice import FEW_ASSETS
from requote.engine.numerics.arrays import TINY
from requote.engine.numerics.rounds import Program, time_is_left
from requote.engine.pricing.simulation import Simulation
from requote.engine.spec.plan import Plan
from requote.engine.statistics.run import REPLICATES, Run, Tolerance
from requote.engine.variance.base import Choice
from requote.engine.variance.registry import conflicts, restricted, suggestions

_SET_UP_NANOSECONDS = 6e5
_PILOT_SHARE = 1 / 30
"""Of the work left, for each rival."""
_LARGEST_PILOT = 2**17
_CLEARLY_BETTER, _SURELY_BETTER = 0.7, 0.4
"""Variances from 32 replicates are good to about a quarter. A win between these shares is tried again."""
_FAR_BETTER = 2.5
"""A pilot on a rare payoff understates its variance, so it must win by this factor."""
_AT_ODDS = 5.0
"""Standard errors between two pilots that chance doesn't explain."""
_RARE, _UNCOMMON = 0.02, 0.3
"""Shares of paying paths under which importance sampling is tried at any cost, and as a rival."""


class Auto:
    """Picks one of the techniques that suggest themselves, as they seldom add to each other."""

    def __init__(self, case: PricingCase, named: Mapping[str, Any], conditioning: bool, greeks: bool) -> None:
        """`conditioning` is false for a named estimator of Greeks, which would only lose the paths that it saves."""
        self._case, self._named, self._greeks = case, named, greeks
        self._conditioning = conditioning and not named.get("controls")
        construction = "incremental" if named.get("sampler") == "pseudo" else case.contract.construction
        self._plain = Plan(**{"sampler": "sobol", "construction": construction, **named})

    def first_guess(self, anchored: bool, earlier: Plan | None) -> Plan:
        """`anchored`: a tight anchor from nearly this market leaves little to gain, unless what is sampled jumps.

        `earlier` is the anchor's plan, which may have won a contest that this run is too short to hold.
        """
        if anchored and not self._case.contract.discontinuous and self._case.market.assets and not self._greeks:
            return self._plain
        if earlier and (self._conditioning or earlier.conditioning == "none"):
            choice = {name: value for name, value in vars(earlier).items() if name not in self._named}
            if plan := self._changed(self._plain, choice):
                return plan
        return next(filter(self._suits_greeks, self._rivals()), self._plain)

    def _suits_greeks(self, plan: Plan) -> bool:
        """Conditioning serves them too, on a few assets. The hedges that lead under jumps serve only the price."""
        if not self._greeks:
            return True
        if plan.conditioning != "none":
            return self._case.market.assets <= FEW_ASSETS
        return not (self._case.dynamics.jumps and "delta_hedge" in plan.controls)

    def improve(
        self, run: Run[Simulation], build: Callable[[Plan], Simulation], tolerances: Mapping[int, Tolerance]
    ) -> Program[Run[Simulation]]:
        """The best run found, starting from one that has had its first round."""
        tried = {run.experiment.plan}

        def try_out(plan: Plan | None, urgent: bool = False) -> Program[None]:
            nonlocal run
            if plan is None or plan in tried or run.out_of_time:
                return
            tried.add(plan)
            if not urgent and _spare(run, tolerances) >= 6 * run.samples and run.samples < _LARGEST_PILOT:
                yield from run.grow(4 * run.samples)  # low-discrepancy points gain with their number
            if (urgent or _spare(run, tolerances) >= 0.5 * run.samples) and (yield from time_is_left()):
                run = yield from _contest(run, build(plan), tolerances)

        shifted = {"importance_sampling": True}
        if _is_rare(run):
            yield from try_out(self._changed(self._plain, shifted), urgent=True)
            tried &= {run.experiment.plan}  # the loser may do better on a larger pilot
        if _spare(run, tolerances) < 0.5 * run.samples:
            return run
        uncommon = run.fit().moving_share < _UNCOMMON
        for plan in self._rivals():
            yield from try_out(plan)
        changes: list[Choice] = [shifted] if uncommon else []
        if self._case.times.size > 1:
            stepwise = ("incremental",) if self._case.dynamics.jumps else ()  # a jump belongs to a single step
            # A pilot's noise would now and then prefer principal components to a bridge that knows the call dates.
            components = () if run.experiment.emphasis.decisive else ("pca",)
            changes += [{"construction": name} for name in (*stepwise, *components, "bridge")]
        if run.experiment.plan.controls:  # what a strong control leaves may be too rough for Sobol points to pay
            changes.insert(0, {"sampler": "pseudo", "construction": "incremental"})
        for change in [*changes, {"antithetic": True}]:
            yield from try_out(self._changed(run.experiment.plan, change))
        return run

    def _rivals(self) -> Iterator[Plan]:
        choices = (each for each in suggestions(self._case) if self._conditioning or "conditioning" not in each)
        plans = (self._changed(self._plain, choice) for choice in choices)
        return (plan for plan in plans if plan)

    def _changed(self, plan: Plan, choice: Choice) -> Plan | None:
        """None if the choice overrules the caller, or doesn't apply."""
        if choice.keys() & self._named.keys():
            return None
        if choice.get("importance_sampling") and not self._case.searchable:
            return None
        plan = replace(plan, **choice)
        if plan.sampler == "pseudo" and choice.get("construction", "incremental") != "incremental":
            return None
        return None if any(conflicts(plan)) or restricted(plan, self._case) != plan else plan


def _hides_a_tail(run: Run[Simulation]) -> bool:
    """Far from the money, factors other than the integrated one carry the price, where a pilot may not reach."""
    simulation = run.experiment
    integrates = simulation.plan.conditioning in ("leading_factor", "common_factor") and simulation.source.factors > 1
    return integrates and abs(run.fit().value) < _RARE / 10 * simulation.outputs[0].scale


def _is_rare(run: Run[Simulation]) -> bool:
    """Few paths pay or, where conditioning has made them all pay a little, few carry the variance."""
    fit = run.fit()
    return not fit.reliable or fit.moving_share < _RARE or fit.kurtosis > 2 / _RARE or _hides_a_tail(run)


def _doubts(run: Run[Simulation]) -> tuple[bool, bool, bool, float]:
    fit = run.fit()
    return _is_rare(run), fit.moving_share < _RARE, not run.experiment.plan.importance_sampling, fit.kurtosis


def _disagree(run: Run[Simulation], rival: Run[Simulation]) -> bool:
    one, other = run.fit(), rival.fit()
    return abs(one.value - other.value) > _AT_ODDS * math.hypot(one.std_error, other.std_error)


def _spare(run: Run[Simulation], tolerances: Mapping[int, Tolerance]) -> float:
    """The samples that one rival's pilot may take."""
    return _PILOT_SHARE * run.projected(tolerances) - _SET_UP_NANOSECONDS / run.experiment.cost


def _contest(
    run: Run[Simulation], simulation: Simulation, tolerances: Mapping[int, Tolerance]
) -> Program[Run[Simulation]]:
    rival = Run(simulation, essential=False)
    yield from rival.grow(max(run.paths // simulation.source.pairing, min(run.samples, 2 * REPLICATES)))
    if rival.out_of_time:
        run.out_of_time = True
        return run
    if _disagree(run, rival):  # one has missed a way to pay, and that made its error small
        return max(run, rival, key=lambda each: (each.experiment.plan.importance_sampling, each.fit().variance))
    safe, doubted = sorted((run, rival), key=_doubts)
    if _doubts(safe)[:3] != _doubts(doubted)[:3] and _is_rare(doubted):
        sound = doubted.fit().reliable and not _hides_a_tail(doubted)
        factor = _FAR_BETTER if doubted.fit().moving_share < _RARE else 1.0 if doubted is run else 1 / _CLEARLY_BETTER
        return doubted if sound and _work(doubted, tolerances) < _work(safe, tolerances) / factor else safe
    if _is_rare(safe) and (not doubted.fit().reliable or _hides_a_tail(doubted)):
        return safe
    share = _work(rival, tolerances) / (_work(run, tolerances) or TINY)
    if _SURELY_BETTER < share < _CLEARLY_BETTER and _spare(run, tolerances) >= 2 * run.samples:
        for each in (run, rival):
            yield from each.grow(4 * each.samples)
        run.out_of_time |= rival.out_of_time
        share = (
            1.0 if run.out_of_time else math.sqrt(share * _work(rival, tolerances) / (_work(run, tolerances) or TINY))
        )
    return rival if share < _CLEARLY_BETTER else run


def _work(run: Run[Simulation], tolerances: Mapping[int, Tolerance]) -> float:
    """Variance times cost, for the tolerance that needs the most. An anchor's error is counted against it."""
    needs = []
    for output, tolerance in tolerances.items():
        if not tolerance.advisory:
            fit = run.fit(output)
            target = (tolerance.error(fit.value) or 0.0) ** 2
            needs.append(tolerance.shortfall(fit) if fit.variance > target > 0 else fit.own_variance / (target or 1.0))
    # Greeks that have no target take the paths that they need, however few a plan leaves to the price.
    alone = len(needs) == 1 and not run.experiment.control
    return max(needs) * run.samples * (run.experiment.price_cost if alone else run.experiment.cost)
