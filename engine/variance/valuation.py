"""One world under one plan: draws go in; discounted payoffs and their controls come out."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from engine.arrays import Cube, Row
from engine.controls.base import Evidence
from engine.controls.registry import CONTROLS
from engine.models.base import Paths
from engine.models.black_scholes import Lognormal
from engine.plan import Plan
from engine.products.base import Observed
from engine.samplers.base import Block
from engine.statistics.tally import Output
from engine.techniques import moment_matching
from engine.techniques.conditioning import condition
from engine.techniques.importance import Tilt, tilt_for
from engine.case import PricingCase


@dataclass
class PathBlock:
    """One block of draws in one world. Each stage is computed when it is first asked for."""

    case: PricingCase
    draws: Cube
    weights: Row | None = None
    """Likelihood ratios, under importance sampling."""

    def __post_init__(self) -> None:
        self.shared: dict[str, Any] = {}
        """Work that several controls, or several Greeks, need."""
        self.shocks = self.case.dynamics.shocks(self.draws)

    @cached_property
    def paths(self) -> Paths:
        return self.case.dynamics.evolve(self.shocks)

    @cached_property
    def seen(self) -> Observed:
        return self.case.observe(self.paths)

    @cached_property
    def payoffs(self) -> Row:
        return self.case.value(self.seen)


class Valuation:
    """A world with the plan's tilt, conditioning and controls."""

    def __init__(self, case: PricingCase, plan: Plan, bumped: bool = False, finer: "Valuation | None" = None) -> None:
        """`bumped`: Greeks are wanted too. With a `finer` valuation, it merges the steps of that one's draws."""
        self.case, self._plan, self._finer = case, plan, finer
        self.drawn_for: PricingCase = finer.case if finer else case
        self._tilt: Tilt | None = None
        if finer and finer._tilt and not finer._tilt.follows_steps:
            self._tilt = finer._tilt
        elif plan.importance_sampling:
            self._tilt = tilt_for(case, bumped)
        self.tilted = self._tilt is not None
        self._conditioned = condition(plan.conditioning, case) if plan.conditioning != "none" else None
        self._controls = [CONTROLS[name](case) for name in plan.controls]
        self.factors = case.factors + (self._tilt.own_draws if self._tilt else 0)

    @property
    def loadings(self) -> Row:
        if self._conditioned and self._conditioned.loadings is not None:
            return self._conditioned.loadings
        return self.case.dynamics.loadings(self.case.holdings)

    @property
    def cost(self) -> float:
        """Modelled nanoseconds a path."""
        case = self.case
        steps = case.times.size
        cost = 6 + steps * max(case.market.assets, 1) * (
            case.dynamics.cost + 0.2 + 0.5 * (case.market.mixing is not None)
        )
        cost += steps * (3 + 4 * case.contract.own_draws + 5 * (case.market.assets - 1)) * case.contract.continuous
        cost += (40 + 2 * steps * self.factors) * (self._tilt is not None)
        return (
            cost
            + sum(control.cost for control in self._controls)
            + (self._conditioned.cost if self._conditioned else 0)
        )

    @cached_property
    def output(self) -> Output:
        case, contract = self.case, self.case.contract
        plateaus = (case.discounted_notional * contract.plateaus[0], case.discounted_notional * contract.plateaus[1])
        # Over one step a bridge's chance of survival is smooth; over many it is as good as a jump.
        smooth = contract.continuous and case.times.size == 1 and type(case.dynamics) is Lognormal
        return Output(
            controls=sum(control.width for control in self._controls)
            + (self._conditioned.width - 1 if self._conditioned else 0),
            plateaus=(self._tilt.base, self._tilt.base) if self._tilt else plateaus,
            scale=case.discounted_size * (1.0 if contract.per_unit and contract.discontinuous else min(case.total_volatility, 3.0)),
            jumps=contract.discontinuous and (self._conditioned.discontinuous if self._conditioned else not smooth),
        )

    def scenario(self, draws: Cube) -> PathBlock:
        if self._tilt is None:
            return PathBlock(self.case, self._merged(draws))
        if self._tilt.follows_steps:
            return PathBlock(self.case, *self._tilt.apply(self._merged(draws)))
        draws, weights = self._tilt.apply(draws)
        return PathBlock(self.case, self._merged(draws), weights)

    def rows(self, scenario: PathBlock, block: Block) -> list[Row]:
        """The discounted payoffs, then the controls."""
        case, form = self.case, self._plan.moment_matching
        if self._conditioned:
            rows = self._conditioned.rows(scenario.shocks, lambda: scenario.paths)
        elif form in moment_matching.ON_PRICES:
            rows = [case.value(case.observe(moment_matching.match_prices(form, case, scenario.paths, block)))]
        else:
            rows = [scenario.payoffs]
        if self._controls:
            evidence = Evidence(scenario.seen)
            rows += [row for control in self._controls for row in control.rows(evidence)]
        if self._tilt is None or scenario.weights is None:
            return rows
        base = self._tilt.base
        return [base + scenario.weights * (rows[0] - base)] + [scenario.weights * row for row in rows[1:]]

    def _merged(self, draws: Cube) -> Cube:
        finer = self.drawn_for
        return finer.dynamics.merged_draws(draws, finer.thinned_steps, self.case.dynamics) if self._finer else draws
