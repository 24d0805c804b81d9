"""The pipeline: the same draws through today's world and the anchor's, into rows of samples."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from engine.applicability import restricted
from engine.arrays import Cube, Grid, Row
from engine.coupling import Coupling
from engine.greeks.sensitivities import Sensitivities
from engine.link import AnchorControl
from engine.plan import Plan
from engine.rare_events import rare_events
from engine.samplers.base import Block
from engine.samplers.source import Source
from engine.samplers.splitmix import stream
from engine.spec.method import Greek, Method
from engine.statistics.tally import Output
from engine.valuation import Valuation
from engine.case import PricingCase, time_grid


class Simulation:
    """Its outputs are the price, then each Greek asset by asset, then the checks on those Greeks' stencils."""

    def __init__(
        self,
        case: PricingCase,
        plan: Plan,
        key: int,
        link: AnchorControl | None = None,
        greeks: Sequence[Greek] = (),
        method: Method | None = None,
        finer: "Simulation | None" = None,
    ) -> None:
        """With a `finer` simulation, `world` has that one's thinned grid, and takes its draws."""
        self.plan, self.link, self.key = plan, link, key
        self._greeks, self._controlled = greeks, link.greeks if link else {}
        cases = _cases(case, plan, link)
        self.case = cases[0]
        today = Valuation(cases[0], plan, bool(greeks), finer._valuations[0] if finer else None)
        self._valuations: list[Valuation] = [today]
        self._valuations += [Valuation(earlier, restricted(plan, earlier), bool(greeks)) for earlier in cases[1:]]
        self._coupling = Coupling([each.drawn_for for each in self._valuations], bool(link and link.mirrored))
        self.sensitivities = [
            Sensitivities(valuation, list(wanted), method or Method())
            for valuation, wanted in zip(self._valuations, (greeks, self._controlled), strict=False)
            if wanted
        ]
        self._layout = self._coupling.lengths, max(each.factors for each in self._valuations), today.loadings
        self.source = Source(plan, key, *self._layout)
        per_path = [each.cost for each in self._valuations] + [each.cost for each in self.sensitivities]
        self.cost = self.source.cost + self.source.pairing * sum(per_path)
        rare = tuple(rare_events(cases[0], today.output.scale, cases[-1] if link else None))
        self.outputs = [replace(today.output, rare=() if plan.importance_sampling else rare)]
        if link:
            extra = self._valuations[1].output.controls if len(cases) > 1 else 0
            price = self.outputs[0]
            jumps = any(each.output.discontinuous for each in self._valuations)
            price = replace(price, anchor_variance=link.anchor.std_error**2, anchor_controls=extra)
            self.outputs[0] = replace(price, controls=price.controls + extra, jumps=jumps)
        self.places: dict[Greek, range] = {}
        """Where each Greek's outputs are."""
        for greek in greeks:
            outputs = self.sensitivities[0].outputs(greek, self.outputs[0])
            for index, stored in enumerate(self._controlled.get(greek, [])):
                outputs[index] = replace(outputs[index], anchor_variance=stored.std_error**2)
            self.places[greek] = range(len(self.outputs), len(self.outputs) + len(outputs))
            self.outputs += outputs
        self.checks: dict[Greek, range] = {}
        for greek in greeks:
            if self.sensitivities[0].estimators[greek].checked:
                self.checks[greek] = range(len(self.outputs), len(self.outputs) + len(self.places[greek]))
                self.outputs += [Output()] * len(self.places[greek])

    def sample(self, block: Block) -> Grid:
        shared = self.source.draws(block)
        prices: list[list[Row]] = []
        greeks: list[dict[Greek, Grid]] = []
        for index, valuation in enumerate(self._valuations):
            draws = self._coupling.draws_for(index, shared)
            scenario = valuation.scenario(draws)
            prices.append(valuation.rows(scenario, block))

            def independent(number: int, index: int = index) -> Cube:
                source = Source(self.plan, stream(self.key, "bump", number), *self._layout)
                return self._coupling.draws_for(index, source.draws(block))

            for own in self.sensitivities[index : index + 1]:
                greeks.append({greek: own.rows(greek, draws, scenario, independent) for greek in own.estimators})
        rows = prices[0]
        if self.link:  # at the anchor's own inputs there is one world, which serves as both
            rows = [rows[0], prices[-1][0] - self.link.anchor.price, *rows[1:], *(prices[1][1:] if prices[1:] else [])]
        for greek in self._greeks:
            for asset, row in enumerate(greeks[0][greek][: len(self.places[greek])]):
                rows.append(row)
                if greek in self._controlled:
                    rows.append(greeks[-1][greek][asset] - self._controlled[greek][asset].value)
        for greek, places in self.checks.items():
            rows.extend(greeks[0][greek][len(places) :])
        return np.array(rows)


def _cases(today: PricingCase, plan: Plan, link: AnchorControl | None) -> list[PricingCase]:
    if link is None or link.case is today:
        return [today]
    cases = [today, link.case]
    later = max(case.market.now for case in cases)
    for index, case in enumerate(cases):
        # Where steps are exact, more of them leave the mean as it is. The earlier world of a mirrored pair then stops
        # at the later one's `now`, so that the jumps between the two quotes are its own too.
        stops = link.mirrored and case.market.now < later
        follows = index == 1 and plan.steps_per_year != link.anchor.steps_per_year
        # A formula's price has no grid. On today's, its paths have today's bias, which the difference then loses.
        if (stops or follows) and (case.usual_step is None or (follows and not link.anchor.std_error)):
            cases[index] = PricingCase(case.trade, time_grid(case.trade, plan.steps_per_year, later if stops else None))
    return cases
