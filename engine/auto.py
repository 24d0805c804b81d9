"""The choice of techniques, by pilot variance times modelled cost. No clock is read, so a seed reproduces it.

The run starts with a good guess. While the work left is large beside a pilot, one change at a time is tried on as many
samples as the run has, and kept if it is clearly better. A small job therefore pays for no pilot at all.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

from engine.applicability import conflicts, restricted
from engine.models.black_scholes import Lognormal
from engine.models.merton import JumpDiffusion
from engine.plan import Plan
from engine.products.asian import AsianContract
from engine.products.digital import DigitalContract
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

_CONTROLS: tuple[ControlName, ...] = (
    "geometric_asian",
    "cosine_series",
    "call_spreads",
    "constant_volatility",
    "european",
    "underlying",
)


def _is_formula(plan: Plan, world: World) -> bool:
    """Whether a technique amounts to the closed form, which a caller who gets this far has turned off."""
    contract = world.contract
    if world.market.assets != 1:
        return False
    if isinstance(contract, AsianContract):
        return contract.geometric and "geometric_asian" in plan.controls
    if isinstance(contract, EuropeanContract) and "european" in plan.controls:
        return not world.dynamics.dividends.any()
    return isinstance(contract, EuropeanContract | DigitalContract) and plan.conditioning == "leading_factor"


def _guesses(world: World, anchored: bool, conditioning: bool) -> Iterator[dict[str, Any]]:
    """Techniques that nearly always pay where they apply, the best first."""
    contract, dynamics = world.contract, world.dynamics
    if not world.market.assets:
        yield {"importance_sampling": True}
    if type(dynamics) is Lognormal and conditioning and (contract.jumps or not anchored):
        yield {"conditioning": "leading_factor"}
    if not isinstance(dynamics, JumpDiffusion) and contract.level.linear and not anchored:
        yield {"controls": ("geometric_asian",)}
    if world.market.assets == 1 and not anchored:
        yield {"controls": ("cosine_series",)}
    if isinstance(contract, EuropeanContract) and contract.sign > 0:
        yield {"controls": ("underlying",)}  # it takes off the call's long tail, which skews the replicates


def first_guess(world: World, named: Mapping[str, Any], anchored: bool, conditioning: bool) -> Plan:
    """`anchored`: a tight anchor from nearly this market is at hand, which leaves little for other techniques to gain.

    `conditioning` is false when Greeks are wanted: they get nothing from it, and would lose the paths that it saves.
    """
    construction = "incremental" if named.get("sampler") == "pseudo" else world.contract.construction
    plain = Plan(**{"sampler": "sobol", "construction": construction, **named})
    for guess in _guesses(world, anchored, conditioning and not plain.controls):
        if not guess.keys() & named.keys() and _sound(plan := replace(plain, **guess), world):
            return plan
    return plain


def _sound(plan: Plan, world: World) -> bool:
    return not _is_formula(plan, world) and not any(conflicts(plan)) and restricted(plan, world) == plan


def _changes(world: World, conditioning: bool) -> Iterator[Callable[[Plan], Plan]]:
    """The likeliest gains first. Controls do little for a conditional payoff, so each kind drops the other."""

    def adding(*names: ControlName) -> Callable[[Plan], Plan]:
        return lambda plan: replace(plan, controls=tuple(dict.fromkeys(plan.controls + names)), conditioning="none")

    def setting(**values: Any) -> Callable[[Plan], Plan]:
        return lambda plan: replace(plan, **values)

    yield from map(adding, _CONTROLS[:4])
    if conditioning:
        yield from (setting(conditioning=form, controls=()) for form in ("leading_factor", "volatility_path"))
        yield setting(conditioning="barrier_hit", controls=())
    yield from map(adding, _CONTROLS[4:])
    if world.times.size > 1:
        yield from (setting(construction=name) for name in ("pca", "bridge", "incremental"))
    yield from (setting(importance_sampling=True), setting(antithetic=True))
    if world.times.size >= 8:
        yield from (adding("delta_hedge", "gamma_hedge"), adding("vega_hedge"))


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
        return _sound(changed, self._world)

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
