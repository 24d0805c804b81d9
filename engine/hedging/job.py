"""One partial hedge, from a request to a result."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from requote.engine.anchors.anchor import Anchor
from requote.engine.cases.case import PricingCase
from requote.engine.cases.grid import default_steps, time_grid
from requote.engine.cases.grid_bias import GridRun, GridSearch
from requote.engine.cases.probe import Difference
from requote.engine.cases.requests import HedgeRequest
from requote.engine.hedging.experiments import HedgeExperiment
from requote.engine.hedging.measures import Measures
from requote.engine.hedging.solve import Solved, beyond_strike, solve
from requote.engine.hedging.techniques import choose_plan, has_formula, objections
from requote.engine.hedging.terms import FIELDS, Figures, resolve_hedge
from requote.engine.hedging.tolerances import chance_tolerance
from requote.engine.numerics.rounds import Program
from requote.engine.pricing.answer import Finished
from requote.engine.pricing.notices import grid_notices
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.errors import InvalidRequest, PricingError
from requote.engine.spec.plan import Plan, wants_formula
from requote.engine.spec.results import Estimate, HedgeResult, Notice
from requote.engine.spec.times import written
from requote.engine.statistics.estimate import Fit
from requote.engine.statistics.run import Run, Tolerance
from requote.engine.variance.importance import PathMaker, Tilt

_ZERO = Estimate(value=0.0, std_error=0.0)


class PartialHedge:
    """Building one checks everything about the request, and compiles nothing."""

    def __init__(self, request: HedgeRequest) -> None:
        self._request, self._method, self._limit = request, request.method, request.max_default_probability
        trade, self._bounds = resolve_hedge(request)
        self._case = case = PricingCase(trade, time_grid(trade, self._method.steps_per_year or default_steps(trade)))
        if errors := list(objections(self._method, case, self._bounds)):
            raise InvalidRequest(errors)
        self._plan, self._tolerance = (
            choose_plan(self._method, case, self._bounds),
            Tolerance.of(request.accuracy, trade.size),
        )
        conditioned = case.random and self._plan.conditioning != "none"
        self._measures = Measures(case, request.real_world, self._bounds.side, conditioned)

    def program(
        self, seed: int, anchors: Sequence[Anchor] = (), refining: bool = False
    ) -> Program[Finished[HedgeResult]]:
        """A hedge reads and writes no anchor."""
        if not self._case.random:
            return Finished(self._exact(self._certain(), seed))
        if self._limit is not None:
            self._bound_at(self._measures.real.law.quantile(self._bounds.side, self._limit))
        if wants_formula(self._method) and has_formula(self._case, self._bounds):
            return Finished(self._exact(self._by_formula(), seed))
        return Finished((yield from self._simulate(seed)))

    def _bound_at(self, level: float) -> None:
        self._bounds = replace(self._bounds, final=beyond_strike(self._bounds, level))

    def _certain(self) -> Figures[float]:
        """Nothing is random: there is one path under each measure, or the option has paid already."""
        case, priced, real = self._case, self._measures.priced, self._measures.real
        if self._limit is not None:
            self._bound_at(float(real.case.central.seen.levels[-1, 0]))
        if case.trade.timeline["expiry"] < case.market.now:
            return Figures(0.0, 0.0, 0.0, 0.0, 0.0)
        (cost, gain), (up, _), (down, _) = (
            case.discounted_notional * np.ravel(priced.endings(case.central, scale).payoffs(self._bounds))
            for scale in (1, 1 + 1e-6, 1 - 1e-6)
        )
        # At a kink or a jump, the flatter side's slope.
        delta = min(up - cost, cost - down, key=abs) / (1e-6 * case.market.spots[0])
        return Figures(cost, gain, cost + gain, real.endings(case.central).defaults(self._bounds)[0], delta)

    def _by_formula(self) -> Figures[float]:
        case, bounds, priced = self._case, self._bounds, self._measures.priced.law
        cost, gain = (case.discounted_notional * payoff for payoff in priced.payoffs(bounds))
        chance = min(self._measures.real.law.chances(bounds)[1], self._limit or 1.0)  # only rounding can pass either
        return Figures(
            cost, gain, cost + gain, chance, case.discounted_notional * priced.slope(bounds) / case.market.spots[0]
        )

    def _exact(self, figures: Figures[float], seed: int) -> HedgeResult:
        if not all(map(math.isfinite, figures)):
            raise PricingError("The cost overflowed: the model's parameters are too extreme for this horizon.")
        estimates = Figures(*(Estimate(value=value + 0.0, std_error=0.0) for value in figures))
        return self._result(estimates, Plan(), seed, [], paths=0, converged=True)

    def _simulate(self, seed: int) -> Program[HedgeResult]:
        plan, measures, solved, tilt = self._plan, self._measures, Solved(math.nan), None
        if self._limit is not None:
            solved = yield from solve(measures, self._bounds, self._limit, plan, stream(seed, "bound"), self._tolerance)
            self._bound_at(solved.bound)
        if plan.importance_sampling:
            tilt = measures.towards_default(self._bounds, insist=bool(self._method.importance_sampling))
        plan, zeros = replace(plan, importance_sampling=tilt is not None), self._zeros()
        passed_on = Figures(solved.money_error, solved.money_error, 0.0, solved.chance_error, 0.0)
        done = yield from self._converge(plan, stream(seed, "hedge"), tilt, dict(self._tolerances(zeros, passed_on)))
        done, run = replace(done, converged=done.converged and solved.converged), done.run
        fits = [run.fit(output) for output in range(len(zeros))]
        errors = [math.hypot(done.errors(output).total, error) for output, error in enumerate(passed_on)]
        estimates = [
            _ZERO if zero else Estimate(value=fit.value + 0.0, std_error=error)
            for fit, error, zero in zip(fits, errors, zeros, strict=True)
        ]
        # Here importance sampling aims at default, so it is no cure for a heavy tail in the costs.
        notices = list(grid_notices(self._case, Plan(), _least_reliable(fits, zeros), done))
        figures = _added_up(Figures(*estimates))
        return self._result(figures, run.experiment.plan, seed, notices, paths=run.paths, converged=done.converged)

    def _converge(
        self, plan: Plan, key: int, tilt: Callable[[PricingCase], Tilt] | None, tolerances: dict[int, Tolerance]
    ) -> Program[GridRun[HedgeExperiment]]:
        def experiment(case: PricingCase, plan: Plan, key: int, finer: PathMaker | None = None) -> HedgeExperiment:
            return HedgeExperiment(self._measures.on(case), self._bounds, plan, key, PathMaker(case, tilt, finer))

        def pair(fine: PricingCase, coarse: PricingCase) -> Difference:
            finer = experiment(fine, Plan(), stream(key, "bias"))
            return Difference(finer, experiment(coarse, Plan(), stream(key, "bias"), finer.paths))

        def restart(finer: PricingCase, steps: int) -> Run[HedgeExperiment]:
            return Run(experiment(finer, replace(plan, steps_per_year=steps), key), essential=False)

        run, named = Run(experiment(self._case, plan, key)), self._method.steps_per_year is not None
        yield from run.grow(run.first_size(tolerances[0]))
        return (yield from GridSearch(tolerances, pair, restart).converge(run, self._case, named))

    def _zeros(self) -> Figures[bool]:
        """The figures that the event makes zero on every path."""
        bounds = self._bounds
        nothing = bounds.breached(self._measures.level) or bounds.nearest == bounds.strike
        everything = bounds.nearest is None and bounds.time is None
        return Figures(nothing, everything, False, everything, nothing)

    def _tolerances(self, zeros: Figures[bool], passed_on: Figures[float]) -> Iterator[tuple[int, Tolerance]]:
        """Delta takes the error that the others' paths give it."""
        money = self._tolerance
        if money.paths is not None:
            yield 0, money
            return
        for output, tolerance in enumerate([money, money, money, chance_tolerance(money, self._case.trade.size)]):
            yield output, Tolerance(math.inf) if zeros[output] else tolerance.less(passed_on[output])

    def _result(
        self, estimates: Figures[Estimate], plan: Plan, seed: int, notices: list[Notice], **run: Any
    ) -> HedgeResult:
        event: dict[str, Any] = {FIELDS[self._bounds.side][0]: self._bounds.final}
        if self._request.event is not None:
            event = {name: written(value) for name, value in self._request.event if value is not None}
        formula = self._case.random and not run["paths"]
        method = plan.reported(self._method, seed=seed, closed_form=formula, resimulation="off")
        warnings = [*self._case.trade.warnings, *notices]
        return HedgeResult(**estimates._asdict(), event=event, seed=seed, method=method, warnings=warnings, **run)


def _least_reliable(fits: list[Fit], zeros: Figures[bool]) -> Fit:
    """The loosest cost's fit, unreliable if any cost or the default probability is."""
    live = [fit for fit, zero in zip(fits[:4], zeros, strict=False) if not zero]
    loosest = max((fit for fit, zero in zip(fits[:3], zeros, strict=False) if not zero), key=lambda fit: fit.variance)
    return replace(loosest, reliable=all(fit.reliable for fit in live))


def _added_up(estimates: Figures[Estimate]) -> Figures[Estimate]:
    """Make cost + gain = full_cost.

    They differ only when one of the three did without its controls. The loosest, and its error, take up the gap.
    """
    gap = estimates.cost.value + estimates.gain.value - estimates.full_cost.value
    name = max(("full_cost", "cost", "gain"), key=lambda name: getattr(estimates, name).std_error)
    old: Estimate = getattr(estimates, name)
    new = Estimate(value=old.value + (gap if name == "full_cost" else -gap), std_error=math.hypot(old.std_error, gap))
    return estimates._replace(**{name: new})
