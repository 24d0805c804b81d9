"""The pipeline: the same draws through today's case and the anchor's, into rows of samples."""

import math
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from requote.engine.anchors.control import AnchorControl
from requote.engine.cases.case import EXCESSES, LEFTOVER, PathBlock, PricingCase
from requote.engine.cases.coupling import Coupling
from requote.engine.cases.grid import time_grid
from requote.engine.greeks.sensitivities import Sensitivities
from requote.engine.greeks.wanted import Wanted
from requote.engine.numerics.arrays import Cube, Flags, Grid, Row
from requote.engine.pricing.details import Details
from requote.engine.pricing.policies import CALLS_IN_SAMPLES, WIDER_BLOCKS, PolicyValuation
from requote.engine.sampling.base import Block
from requote.engine.sampling.source import Source
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.method import Greek
from requote.engine.spec.plan import Plan
from requote.engine.statistics.tally import Output
from requote.engine.variance.base import Conditioner
from requote.engine.variance.registry import restricted
from requote.engine.variance.valuation import Samples, Valuation

NO_GREEKS = Wanted()
_SET_UP_NANOSECONDS = 1e6
"""Modelled, for a case."""
_MOST_WIDENING = 4
"""Blocks are larger when some Greeks take only a share of them, up to this."""


def resimulated(today: Samples, earlier: Samples, anchor_value: float) -> list[Row]:
    """Lidebrandt's rows: Y; then X − Pₐ, whose mean is zero but for the anchor's own error; then all their controls."""
    y, x = today.values, earlier.values
    return [y, x - anchor_value, *today.controls, *earlier.controls]


class Simulation:
    """Its outputs are the price, each Greek asset by asset, the details, and the checks on the Greeks' biases."""

    def __init__(
        self,
        case: PricingCase,
        plan: Plan,
        key: int,
        control: AnchorControl | None = None,
        wanted: Wanted = NO_GREEKS,
        leader: Self | None = None,
    ) -> None:
        """With a `leader`, it takes that one's draws and tilt. `case` then has some of that one's steps or dates."""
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
        makers = [each.paths for each in self._valuations]
        self._coupling = Coupling([each.drawn_for for each in makers], bool(control and control.mirrored))
        self.emphasis = self._coupling.emphasis(self.case, today.loadings)
        self._layout = self._coupling.lengths, max(each.factors for each in makers), self.emphasis
        self.source: Source = leader.source if leader else Source(plan, key, *self._layout)
        self.details = Details(self.case, today.smoother, bool(today.paths.tilt))
        self.settled: Wanted = leader.settled if leader else wanted.settled(self.case)
        lender = leader.sensitivities[0] if leader and wanted.rough else None
        self.sensitivities: list[Sensitivities] = [Sensitivities(today, self.settled, lender)]
        for valuation in self._valuations[1:]:
            own = replace(wanted, greeks=list(self._anchor_greeks))
            self.sensitivities.append(Sensitivities(valuation, own.settled(valuation.case)))
        least_share = max(self.sensitivities[0].least_share, 1 / _MOST_WIDENING)
        self.widening = round(self.case.dynamics.widening * (WIDER_BLOCKS if case.policy else 1) / least_share)
        each = [
            self.source.pairing * (valuation.cost + own.cost)
            for valuation, own in zip(self._valuations, self.sensitivities, strict=True)
        ]
        self.cold_cost = self.source.cost + each[0] + self.source.pairing * self.details.cost
        """Of a sample without the anchor's case."""
        self.cost = self.cold_cost + sum(each[1:])
        self.price_cost = self.cold_cost - self.source.pairing * self.sensitivities[0].cost
        self.group_costs = {group: self.source.pairing * cost for group, cost in self.sensitivities[0].costs.items()}
        """Those of the price alone, and of each group of Greeks on a sample that it takes."""
        self._calls = CALLS_IN_SAMPLES * self.cost if case.policy else 0.0
        self.greeks_set_up = self.sensitivities[0].set_up
        self.outputs = [self._price_output(leader)]
        self.places = {greek: self._add(self._greek_outputs(greek)) for greek in greeks}
        """Where each Greek's outputs are."""
        estimators = self.sensitivities[0].estimators
        self.estimators = {greek: estimators[greek].name if greek in estimators else "exact" for greek in greeks}
        self.policy_places = [0, *self._add([Output()] * (EXCESSES + case.policy.grids - 1 if case.policy else 0))]
        """Where a `PolicyContract`'s rows are."""
        self.detail_places = self._add(self.details.outputs)
        self.figures = [0, *(output for places in self.places.values() for output in places), *self.detail_places]
        """The outputs that a result reports."""
        self.checks = {
            greek: [
                (part, self._add([Output()] * len(places))) for part in (estimators[greek].checks if places else ())
            ]
            for greek, places in self.places.items()
        }
        """For each Greek: the parts of its error that are measured, and where their outputs are.

        These come last, because another grid may have other estimators.
        """
        self._width = sum(output.width for output in self.outputs)

    @property
    def conditions_greeks(self) -> bool:
        return set(self.estimators.values()) <= {"conditioned"}

    @property
    def set_up(self) -> float:
        """Modelled nanoseconds, without the anchor's case."""
        return _SET_UP_NANOSECONDS + self.greeks_set_up + self._calls

    def work(self, samples: float) -> float:
        return (
            self.set_up
            + sum(_SET_UP_NANOSECONDS + each.set_up for each in self.sensitivities[1:])
            + samples * self.cost
        )

    @property
    def smoother(self) -> Conditioner | None:
        return self._valuations[0].smoother

    def paths(self, block: Block) -> PathBlock:
        """Today's."""
        return self._valuations[0].paths(self._coupling.draws_for(0, self.source.draws(block)))

    def _chosen(self, block: Block, share: float) -> Flags | None:
        """The first of each replicate's points, in whole vectors."""
        count = 8 * math.ceil(share * block.count / 8)
        return None if count >= block.count else np.arange(block.size * self.source.pairing) % block.count < count

    @property
    def bulk(self) -> "Simulation":
        """The one that most of its paths are run in."""
        return self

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
        out, filled = np.empty((self._width, price.values.size)), 0

        def next_rows(count: int) -> Grid:
            nonlocal filled
            filled += count
            return out[filled - count : filled]

        np.stack(rows, out=next_rows(len(rows)))
        for greek, places in ((greek, places) for greek, places in self.places.items() if places):
            stored = self._anchor_greeks.get(greek)
            own = next_rows(len(places) * (2 if stored else 1))
            _for_all(greeks[greek][0], block, own[:: 2 if stored else 1])
            if stored:  # As in `resimulated`.
                _for_all(earlier_greeks[greek][0], block, own[1::2])
                own[1::2] -= np.array([[each.value] for each in stored])
        if self.case.policy:
            next_rows(len(self.policy_places) - 1)[:] = paths.followed[LEFTOVER:]
        self.details.write(paths, next_rows(len(self.detail_places)))
        for greek in (greek for greek, checks in self.checks.items() if checks):
            for check in greeks[greek][1:]:
                _for_all(check, block, next_rows(len(check)))
        return out, paths

    def _samples(
        self, index: int, shared: Cube, where: Block, leaders: PathBlock | None
    ) -> tuple[Samples, dict[Greek, Cube], PathBlock]:
        """The price's and the Greeks' in one case, and the paths behind them."""
        valuation, sensitivities = self._valuations[index], self.sensitivities[index]
        draws = self._coupling.draws_for(index, shared)
        block = valuation.paths(draws) if leaders is None else valuation.paths.beside(leaders, draws)

        def independent(number: int) -> Cube:
            source = Source(self.plan, stream(self.key, "bump", number), *self._layout)
            return self._coupling.draws_for(index, source.draws(where))

        price = valuation.samples(block, where)
        return price, sensitivities.rows(draws, block, independent, partial(self._chosen, where)), block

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


def _for_all(rows: Grid, block: Block, out: Grid) -> None:
    """The rows of the first points of each replicate count for all its points."""
    points = out.reshape(len(out), -1, block.count)
    taken = rows.reshape(*points.shape[:2], -1)
    np.multiply(taken, block.count / taken.shape[2], out=points[:, :, : taken.shape[2]])
    points[:, :, taken.shape[2] :] = 0.0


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
