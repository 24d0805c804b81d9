"""The pipeline: the same draws through today's case and the anchor's, into rows of samples."""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from requote.engine.anchors.control import AnchorControl
from requote.engine.cases.case import EXCESSES, LEFTOVER, PathBlock, PricingCase
from requote.engine.cases.coupling import Coupling
from requote.engine.cases.grid import time_grid
from requote.engine.greeks.sensitivities import Sensitivities, Wanted
from requote.engine.numerics.arrays import Cube, Flags, Grid, Row
from requote.engine.pricing.details import Details
from requote.engine.pricing.policies import CALLS_IN_SAMPLES, WIDER_BLOCKS, PolicyValuation, samples_for_greeks
from requote.engine.sampling.base import Block
from requote.engine.sampling.source import Source
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.method import Greek
from requote.engine.spec.plan import Plan
from requote.engine.statistics.run import REPLICATES
from requote.engine.statistics.tally import Output
from requote.engine.variance.registry import restricted
from requote.engine.variance.valuation import Samples, Valuation

NO_GREEKS = Wanted()
_SET_UP_NANOSECONDS = 1e6
"""Modelled, for a case."""
_WHOLE_SAMPLES = 256 * REPLICATES
"""The first so many are never spared."""
_MAIN_GREEKS, _LEAST_SHARE = 1.7, 0.25
"""Without targets, delta, gamma and vega may cost this many times the price, but get at least this share of paths."""


def resimulated(today: Samples, earlier: Samples, anchor_value: float) -> list[Row]:
    """Lidebrandt's rows: Y; then X − Pₐ, whose mean is zero but for the anchor's own error; then all their controls."""
    y, x = today.values, earlier.values
    return [y, x - anchor_value, *today.controls, *earlier.controls]


class Simulation:
    """Its outputs are the price, each Greek asset by asset, the checks on their biases, and the details."""

    def __init__(
        self,
        case: PricingCase,
        plan: Plan,
        key: int,
        control: AnchorControl | None = None,
        wanted: Wanted = NO_GREEKS,
        leader: Self | None = None,
    ) -> None:
        """With a `leader`, it takes that one's draws and tilt. `case` is then a shift of that one's, or thinned."""
        self.wanted, greeks = wanted, wanted.greeks
        self.plan, self.control, self.key = plan, control, key
        self.case, *earlier = _cases(case, plan, control)
        self._anchor_greeks = control.greeks if control else {}
        kind = PolicyValuation if case.policy else Valuation
        today = kind(self.case, plan, bool(greeks), leader._valuations[0] if leader else None)
        self._valuations: list[Valuation] = [
            today,
            *(Valuation(each, restricted(plan, each), bool(greeks)) for each in earlier),
        ]
        self.sensitivities = [
            Sensitivities(valuation, wanted._replace(greeks=list(own)))
            for valuation, own in zip(self._valuations, (greeks, self._anchor_greeks), strict=False)
        ]
        makers = [each.paths for each in self._valuations]
        self._coupling = Coupling([each.drawn_for for each in makers], bool(control and control.mirrored))
        self.emphasis = self._coupling.emphasis(self.case, today.loadings)
        self._layout = self._coupling.lengths, max(each.factors for each in makers), self.emphasis
        self.source: Source = leader.source if leader else Source(plan, key, *self._layout)
        self.details = Details(self.case, today.smoother, bool(today.paths.tilt))
        self._share: float = leader._share if leader else self._affordable_share()
        self.widening = round(self.case.dynamics.widening * (WIDER_BLOCKS if case.policy else 1) / self._share)
        each = [
            self.source.pairing * (valuation.cost + own.cost - (1 - self._share) * own.spared_cost)
            for valuation, own in zip(self._valuations, self.sensitivities, strict=True)
        ]
        self.cold_cost = self.source.cost + each[0] + self.source.pairing * self.details.cost
        """Of a sample without the anchor's case."""
        self.cost = self.cold_cost + sum(each[1:])
        self._calls = CALLS_IN_SAMPLES * self.cost if case.policy else 0.0
        self.set_up = _SET_UP_NANOSECONDS + self.sensitivities[0].set_up + self._calls
        self._whole_samples = _WHOLE_SAMPLES
        if case.policy:  # A refinement takes twice a cold quote's, and must gain by all of them.
            self._whole_samples = max(2 * samples_for_greeks(case.policy, self.sensitivities[0].cost), _WHOLE_SAMPLES)
        self.outputs = [self._price_output(leader)]
        self.places = {greek: self._add(self._greek_outputs(greek)) for greek in greeks}
        """Where each Greek's outputs are."""
        checked = {greek: each.checked for greek, each in self.sensitivities[0].estimators.items() if each.checked}
        self.checks = {greek: self._add([Output()] * len(self.places[greek]) * checked[greek]) for greek in checked}
        self.policy_places = [0, *self._add([Output()] * (EXCESSES + case.policy.grids - 1 if case.policy else 0))]
        """Where a `PolicyContract`'s rows are."""
        self.detail_places = self._add(self.details.outputs)
        self.figures = [0, *(output for places in self.places.values() for output in places), *self.detail_places]
        """The outputs that a result reports."""

    @property
    def conditions_greeks(self) -> bool:
        return all(each.name == "conditioned" for each in self.sensitivities[0].estimators.values())

    @property
    def rough(self) -> bool:
        """Whether any figure's samples jump as the market moves."""
        return self.case.contract.discontinuous or bool(self.detail_places) or not self.conditions_greeks

    def work(self, samples: float) -> float:
        """Modelled nanoseconds."""
        return sum(_SET_UP_NANOSECONDS + each.set_up for each in self.sensitivities) + self._calls + samples * self.cost

    def beside(self, move: Row) -> "Simulation":
        """The same after a move of the risk factors."""
        return Simulation(self.case.shifted(move), self.plan, self.key, None, self.wanted, self)

    def _affordable_share(self) -> float:
        """Of the paths, for the Greeks' dear differences."""
        greeks, price = self.sensitivities[0], self.source.cost / self.source.pairing + self._valuations[0].cost
        if not self.wanted.sparing or not greeks.spared_cost:
            return 1.0
        budget = _MAIN_GREEKS * price - max(greeks.main_cost - greeks.spared_cost, 0.0)
        return min(max(budget / greeks.spared_cost, _LEAST_SHARE), 1.0)

    def _chosen(self, block: Block) -> Flags | None:
        """The first of each replicate's points, in whole vectors. A short run has them all."""
        count = 8 * math.ceil(self._share * block.count / 8)
        if (block.start + block.count) * REPLICATES <= self._whole_samples or count >= block.count:
            return None
        return np.arange(block.size * self.source.pairing) % block.count < count

    def sample(self, block: Block) -> Grid:
        return self.rows(block, self.source.draws(block))[0]

    def rows(self, block: Block, draws: Cube, leaders: PathBlock | None = None) -> tuple[Grid, PathBlock]:
        """Also returns today's paths. `leaders` are those of a finer leader, which need not be made again."""
        price, greeks, paths = self._samples(0, draws, block, leaders)
        others = [self._samples(index, draws, block, None) for index in range(1, len(self._valuations))]
        # At the anchor's own inputs there is one case, which serves as both.
        earlier_price, earlier_greeks = others[0][:2] if others else (Samples(price.values), greeks)
        rows = (
            resimulated(price, earlier_price, self.control.anchor.price)
            if self.control
            else [price.values, *price.controls]
        )
        for greek, places in self.places.items():
            for asset, values in enumerate(greeks[greek][: len(places)]):
                if stored := self._anchor_greeks.get(greek):
                    rows += resimulated(Samples(values), Samples(earlier_greeks[greek][asset]), stored[asset].value)
                else:
                    rows.append(values)
        rows += [row for greek in self.checks for row in greeks[greek][len(self.places[greek]) :]]
        rows += list(paths.followed[LEFTOVER:]) if self.case.policy else []
        out = np.empty((len(rows) + len(self.detail_places), rows[0].size))
        for index, row in enumerate(rows):
            out[index] = row
        self.details.write(paths, out[len(rows) :])
        return out, paths

    def _samples(
        self, index: int, shared: Cube, where: Block, leaders: PathBlock | None
    ) -> tuple[Samples, dict[Greek, Grid], PathBlock]:
        """The price's and the Greeks' in one case, and the paths behind them."""
        valuation, sensitivities = self._valuations[index], self.sensitivities[index]
        draws = self._coupling.draws_for(index, shared)
        block = valuation.paths(draws) if leaders is None else valuation.paths.beside(leaders, draws)
        block.chosen = self._chosen(where)

        def independent(number: int) -> Cube:
            source = Source(self.plan, stream(self.key, "bump", number), *self._layout)
            return self._coupling.draws_for(index, source.draws(where))

        price = valuation.samples(block, where)
        greeks = {greek: sensitivities.rows(greek, draws, block, independent) for greek in sensitivities.estimators}
        return price, greeks, block

    def _price_output(self, leader: Self | None) -> Output:
        today, *earlier = self._valuations
        other = earlier[0].case if earlier else leader.case if leader else None
        output = replace(today.output, rare=tuple(today.rare_events(other)))
        if self.control is None:
            return output
        extra = sum(each.controls for each in earlier)
        return replace(
            output,
            anchor_variance=self.control.anchor.std_error**2,
            anchor_controls=extra,
            controls=output.controls + extra,
            discontinuous=any(each.output.discontinuous for each in self._valuations),
        )

    def _greek_outputs(self, greek: Greek) -> list[Output]:
        outputs = self.sensitivities[0].outputs(greek, self.outputs[0])
        for asset, stored in enumerate(self._anchor_greeks.get(greek, [])):
            outputs[asset] = replace(outputs[asset], anchor_variance=stored.errors.noise**2)
        return outputs

    def _add(self, outputs: list[Output]) -> range:
        self.outputs += outputs
        return range(len(self.outputs) - len(outputs), len(self.outputs))


def _cases(today: PricingCase, plan: Plan, control: AnchorControl | None) -> list[PricingCase]:
    if control is None or control.case is today:
        return [today]
    cases = [today, control.case]
    later = max(case.market.now for case in cases)
    for index, case in enumerate(cases):
        # Where steps are exact, more of them leave the mean as it is. The earlier case of a mirrored pair then stops
        # at the later one's `now`, so that the jumps between the two quotes are its own too.
        stops = control.mirrored and case.market.now < later
        follows = index == 1 and plan.steps_per_year != control.anchor.steps_per_year
        # A formula's price has no grid. On today's, its paths have today's bias, which the difference then loses.
        if (stops or follows) and (case.usual_step is None or (follows and not control.anchor.std_error)):
            cases[index] = PricingCase(case.trade, time_grid(case.trade, plan.steps_per_year, later if stops else None))
    return cases
