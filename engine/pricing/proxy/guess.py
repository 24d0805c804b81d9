"""A quote's figures as an anchor's proxy has them in today's market, and whether they are tight enough."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from requote.engine.anchors.anchor import Anchor, Recipe, StoredGreek
from requote.engine.anchors.control import repeated_settings
from requote.engine.anchors.origin import Passage, origin_of
from requote.engine.anchors.packing import packed, unpacked
from requote.engine.anchors.proxy import Figures, Proxy
from requote.engine.anchors.refinement import CRAMPED
from requote.engine.greeks.risks import TOTALS, count_of
from requote.engine.greeks.wanted import MAIN
from requote.engine.numerics.arrays import Row
from requote.engine.pricing.answer import Finished
from requote.engine.pricing.details import Details
from requote.engine.pricing.greek_effort import default_errors
from requote.engine.pricing.notices import OUT_OF_TIME
from requote.engine.pricing.task import Task, anchor_used
from requote.engine.pricing.tolerances import AS_TIGHT
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.error_parts import ErrorParts
from requote.engine.spec.method import Greek
from requote.engine.spec.results import Estimate, QuoteResult
from requote.engine.statistics.estimate import interval
from requote.engine.statistics.run import REPLICATES

_OF_ITSELF = 0.01
"""A guess at any Greek but delta, gamma and vega may have this share of its size, however tight a cold one is."""


@dataclass(frozen=True)
class Guess:
    """An anchor's figures, at today's place on its proxy."""

    task: Task
    anchor: Anchor
    recipe: Recipe
    proxy: Proxy
    passage: Passage
    refining: bool
    paths: int = 0
    """Those of the proxy's last observation, if this quote has made it."""
    work: float = 0.0

    @cached_property
    def figures(self) -> Figures:
        figures = Figures(*self.proxy.at(self.passage.place, self.gains))
        return figures._replace(values=figures.values - self.paid)

    @cached_property
    def gains(self) -> Row | None:
        """From the proxy's derivatives, by the spots before any proportional dividends since, to those by today's."""
        if (shares := self.passage.shares).min(initial=1.0) == 1:
            return None
        gains, pairs = np.ones(self.anchor.figures), np.outer(shares, shares)[np.triu_indices(shares.size, 1)]
        by_spots = {"delta": shares, "vanna": shares, "gamma": shares**2, "cross_gamma": pairs}
        for greek, places in self.anchor.places.items():
            gains[places] /= by_spots.get(greek, 1.0)
        return gains

    @cached_property
    def paid(self) -> Row:
        """What payments made since the anchor still add to its figures: to the price, and their interest to theta."""
        paid, (_, payments, growth, *_), anchor = np.zeros(self.anchor.figures), self.passage, self.anchor
        paid[0] = growth * sum(value for value, _ in anchor.details[:payments])
        if payments and "theta" in anchor.places:
            paid[anchor.places["theta"]] = paid[0] * self.task.case.trade.short_rate
        return paid

    @cached_property
    def detail_places(self) -> list[int]:
        """Where today's details are among the anchor's figures."""
        contract, made, places = self.task.case.contract, self.passage.payments, range(self.anchor.figures)
        own = places[len(places) - len(self.anchor.details) :]
        count = (len(own) - len(contract.figures)) // 2
        payments = [*own[made:count], *own[count + made : 2 * count]] if len(contract.payments) > 1 else []
        return [*payments, *own[2 * count :]]

    @property
    def price(self) -> float:
        return float(self.figures.values[0])

    @property
    def path_error(self) -> float:
        """The price's, without the anchor's biases."""
        return math.hypot(self.figures.noise[0], self.figures.remainder[0])

    @property
    def errors(self) -> ErrorParts:
        return self._errors(0, self.anchor.biases)

    @cached_property
    def target(self) -> float:
        """What the anchor's biases leave of the price's. A refinement's own is for the rest alone."""
        whole = self.task.quote.tolerance.whole(self.price) or 0.0
        return whole if self.refining else math.sqrt(max(whole**2 - self.anchor.biases.total**2, 0.0))

    @cached_property
    def rooms(self) -> list[tuple[range, float]]:
        """Some figures, and the variance that their noise and remainders may have together. The price comes first."""
        rooms = [(range(1), self.target**2)]
        for greek in self.task.greeks:
            places = self.anchor.places[greek]
            biases = np.array([each.errors.bias for each in self.anchor.greeks[greek]]) ** 2
            if most := self.task.greek_targets.get(greek):
                rooms += [(range(at, at + 1), most**2 - bias) for at, bias in zip(places, biases, strict=True)]
            else:  # It is to be as tight as a cold quote's, over all its figures.
                noises = self.target * self.proxy.cold_ratios[places]
                cold = AS_TIGHT**2 * (noises @ noises + biases.sum())
                rooms.append((places, max(cold - biases.sum(), self._least_variance(greek))))
        return rooms

    @cached_property
    def shortfall(self) -> float:
        """By what factor the variance must still fall, for the figure that needs it most."""
        variances = self.figures.noise**2 + self.figures.remainder**2
        needs = ((variances[places].sum(), room) for places, room in self.rooms)
        return float(max(variance / room if room > 0 else math.inf if variance else 0.0 for variance, room in needs))

    def _least_variance(self, greek: Greek) -> float:
        if greek not in MAIN:
            return _OF_ITSELF**2 * sum(each.value**2 for each in self.anchor.greeks[greek])
        errors = self.task.quote.greek_room * default_errors(greek, self.target, self.task.case.market.spots)
        return float(errors @ errors)

    def _errors(self, figure: int, biases: ErrorParts) -> ErrorParts:
        """The noise of the proxy's terms, and of its earlier observations, counts as the anchor's."""
        figures = self.figures
        own = float(figures.last_noise[figure]) if self.paths else 0.0
        return ErrorParts(
            sampling=own,
            anchor=math.sqrt(max(figures.noise[figure] ** 2 - own**2, 0.0)),
            time_steps=biases.time_steps,
            approximation=math.hypot(biases.approximation, figures.remainder[figure]),
            policy=biases.policy,
        )

    def written(self, seed: int) -> Finished[QuoteResult]:
        task, quote, earlier, figures, errors = self.task, self.task.quote, self.anchor, self.figures, self.errors
        values, places, met = figures.values.tolist(), earlier.places, self.shortfall <= 1
        stored = {
            greek: [
                StoredGreek(
                    value=values[at], errors=self._errors(at, each.errors), cold_ratio=self.proxy.cold_ratios[at]
                )
                for at, each in zip(places[greek], earlier.greeks[greek], strict=True)
            ]
            for greek in task.greeks
        }
        beta = 1 - float(figures.last_weight[0]) if self.paths else 1.0
        fields: dict[str, Any] = {
            "price": self.price,
            "error_parts": errors,
            "confidence_interval": interval(self.price, errors.total, REPLICATES - 1),
            "paths": self.paths,
            "converged": met,
            "anchor": anchor_used(earlier, beta, 1.0, "control" if self.paths else "expansion"),
            **self._details(),
        }
        if not self.paths:
            quote.surface_warnings = self.recipe.warnings
        greeks = task.reported(stored, self.recipe.estimators)
        result = quote.result(seed, greeks, {}, self.recipe.plan, [] if met else [OUT_OF_TIME], **fields)
        accounts = {
            **earlier.accounts.model_dump(include={"cold_work", "least_work"}),
            "work": self.work,
            "target": self.target or None,
            "refined": self.refining,
            "shortfall": min(self.shortfall, 1.0),
            "proxy_work": earlier.accounts.cold_work if self.shortfall > CRAMPED else None,
        }
        return quote.finished(
            result,
            accounts,
            greeks=stored,
            std_error=self.path_error,
            stream=stream(seed, "carried", earlier.stream, self.path_error.hex()),
            steps_per_year=earlier.steps_per_year,
            biases=earlier.biases,
            measured=earlier.measured,
            measured_at=earlier.measured_at or earlier.inputs if earlier.measured else None,
            recipe=self.recipe.model_copy(update={"warnings": []}),
            proxy=packed(self.proxy) if self.paths else None,
            proxy_of=earlier.stream,
        )

    def _details(self) -> dict[str, Any]:
        if not (places := self.detail_places):
            return {}
        values, errors = self.figures.values[places], np.hypot(self.figures.noise, self.figures.remainder)[places]
        estimates = [Estimate(value=value, std_error=error) for value, error in zip(values, errors, strict=True)]
        # What is known is the same under any model, and a surface would have to be fitted.
        case = self.task.case
        return Details(case.with_constant_volatility() if case.market.surfaces else case).fields(
            estimates, self.task.clock
        )


class Carried(NamedTuple):
    """A quote's answer from a proxy alone, however wide its errors are."""

    guess: Guess
    finished: Finished[QuoteResult]


def guess_for(task: Task, anchors: Sequence[Anchor], refining: bool) -> Guess | None:
    """None unless an anchor has a proxy for these figures that reaches today's market."""
    anchor = next((each for each in anchors if each.proxy), None) if task.is_free else None
    if not (anchor and anchor.proxy and anchor.recipe) or anchor.settings != repeated_settings(task.quote.method):
        return None
    if not set(task.greeks) <= anchor.greeks.keys():
        return None
    if any(count_of(greek, task.case) != len(anchor.greeks[greek]) for greek in task.greeks if greek in TOTALS):
        return None
    proxy, origin = unpacked(anchor.proxy), origin_of(anchor)
    if not (proxy and origin) or proxy.units.size != anchor.figures:
        return None
    passage = origin.passage_to(task.quote.trade, task.quote.request.market.as_of, proxy.scales)
    if not passage:
        return None
    contract = task.case.contract
    payments = len(contract.payments) + passage.payments
    if len(anchor.details) != 2 * payments * (payments > 1) + len(contract.figures):  # It reported other figures.
        return None
    return Guess(task, anchor, anchor.recipe, proxy, passage, refining)
