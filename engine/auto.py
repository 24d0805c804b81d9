"""The choice of techniques, by pilot variance times modelled cost. No clock is read, so a seed reproduces it.

The run starts with a good guess. While the work left is large beside a pilot, one change at a time is tried on as many
samples as the run has, and kept if it is clearly better. A small job therefore pays for no pilot at all.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

from engine.applicability import conflicts, restricted
from engine.models.black_scholes import Lognormal
from engine.plan import Plan
from engine.products.european import EuropeanContract
from engine.rounds import Program
from engine.simulation import Simulation
from engine.spec.method import ControlName
from engine.statistics.run import REPLICATES, Goal, Run
from engine.world import World

_SET_UP_NANOSECONDS = 6e5
_PILOT_SHARE = 1 / 40
"""Of the work left, for each change that is tried."""
_LARGEST_PILOT = 2**17
_CLEARLY_BETTER = 0.8
"""Variances from 32 replicates are good to about a quarter."""
_RARE = 0.03

_CONTROLS: list[tuple[ControlName, ...]] = [
    ("geometric_asian",),
    ("call_spreads",),
    ("constant_volatility",),
    ("european",),
    ("underlying",),
]


def first_guess(world: World, named: Mapping[str, Any], anchored: bool) -> Plan:
    """`anchored`: a tight anchor is at hand, so that controls are unlikely to be worth their set-up."""
    plain = type(world.dynamics) is Lognormal and world.contract.level.linear and not anchored
    controls: tuple[ControlName, ...] = ("geometric_asian",) if plain else ()
    if isinstance(world.contract, EuropeanContract) and world.contract.sign > 0:
        controls = ("underlying",)  # it takes off the call's long tail, which skews the replicates
    guess = Plan("sobol", world.contract.construction, controls=controls)
    guess = replace(guess, importance_sampling=not world.market.assets)  # it takes nearly all of a bond's variance
    guess = replace(restricted(guess, world), **named)
    if guess.sampler == "pseudo" and "construction" not in named:
        guess = replace(guess, construction="incremental")
    return replace(guess, controls=named.get("controls", ())) if any(conflicts(guess)) else guess


def _changes(world: World, conditioning: bool) -> Iterator[Callable[[Plan], Plan]]:
    """The likeliest gains first."""

    def adding(names: tuple[ControlName, ...]) -> Callable[[Plan], Plan]:
        return lambda plan: replace(plan, controls=tuple(dict.fromkeys(plan.controls + names)))

    def setting(**values: Any) -> Callable[[Plan], Plan]:
        return lambda plan: replace(plan, **values)

    if conditioning:
        yield from (setting(conditioning=form) for form in ("volatility_path", "barrier_hit"))
    yield from map(adding, _CONTROLS)
    if world.times.size > 1:
        yield from (setting(construction=name) for name in ("pca", "bridge", "incremental"))
    yield from (setting(importance_sampling=True), setting(antithetic=True))
    if world.times.size >= 8:
        yield from (adding(("delta_hedge", "gamma_hedge")), adding(("vega_hedge",)))


class Search:
    def __init__(
        self, world: World, build: Callable[[Plan], Simulation], named: Collection[str], goals: Mapping[int, Goal]
    ) -> None:
        self._world, self._build, self._named, self._goals = world, build, named, goals

    def improve(self, run: Run[Simulation]) -> Program[Run[Simulation]]:
        """The best run found, starting from one that has had its first round."""
        tried = {run.experiment.plan}
        if not run.fit().reliable or run.fit().moving_share < _RARE:
            shifted = replace(run.experiment.plan, importance_sampling=True)
            if shifted not in tried and self._allowed(run.experiment.plan, shifted):
                tried.add(shifted)
                run = yield from self._contest(run, shifted)
        # Conditioning would cut the paths that the Greeks need.
        for change in _changes(self._world, conditioning=not run.experiment.places):
            cost = run.experiment.cost
            budget = _PILOT_SHARE * run.projected(self._goals) * cost - _SET_UP_NANOSECONDS
            if run.out_of_time or budget < 0.4 * run.samples * cost:
                break
            plan = change(run.experiment.plan)
            if plan in tried or not self._allowed(run.experiment.plan, plan):
                continue
            tried.add(plan)
            if min(budget / cost, _LARGEST_PILOT) >= 4 * run.samples and len(tried) > 2:
                yield from run.grow(4 * run.samples)  # low-discrepancy points gain with their number
            run = yield from self._contest(run, plan)
        return run

    def _allowed(self, plan: Plan, changed: Plan) -> bool:
        if any(getattr(plan, name) != getattr(changed, name) for name in self._named):
            return False
        if changed.sampler == "pseudo" and changed.construction != plan.construction:
            return False
        return not any(conflicts(changed)) and restricted(changed, self._world) == changed

    def _contest(self, run: Run[Simulation], plan: Plan) -> Program[Run[Simulation]]:
        rival = Run(self._build(plan), essential=False)
        yield from rival.grow(max(run.paths // rival.experiment.source.pairing, min(run.samples, 2 * REPLICATES)))
        if rival.out_of_time:
            run.out_of_time = True
            return run
        if rival.fit().reliable != run.fit().reliable:
            return rival if rival.fit().reliable else run
        return rival if self._work(rival) < _CLEARLY_BETTER * self._work(run) else run

    def _work(self, run: Run[Simulation]) -> float:
        """Variance times cost, in any unit that both runs share."""
        fit, goal = run.fit(), self._goals[0]
        need = (
            goal.shortfall(fit) if goal.error(fit.value) and fit.variance > (goal.error(fit.value) or 0) ** 2 else None
        )
        target = (goal.error(fit.value) or 1.0) ** 2
        return (fit.own_variance / target if need is None else need) * run.samples * run.experiment.cost
