"""A quote that is an anchor's figures, carried to today's market by an expansion: its own, or one along the tick."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from requote.engine.anchors.anchor import Anchor, StoredGreek
from requote.engine.anchors.control import repeated_settings
from requote.engine.anchors.expansion import Change
from requote.engine.numerics.arrays import Row, power_of_two
from requote.engine.numerics.rounds import Program
from requote.engine.pricing.answer import Finished
from requote.engine.pricing.demand import Demand
from requote.engine.pricing.details import Details
from requote.engine.pricing.survey import FEWEST_SAMPLES, NARROW, WIDE, Survey, centre_of, survey_plan
from requote.engine.pricing.task import Task, anchor_used
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.error_parts import ErrorParts
from requote.engine.spec.method import Greek
from requote.engine.spec.results import Estimate, QuoteResult
from requote.engine.statistics.estimate import interval
from requote.engine.statistics.run import REPLICATES

_LEAST_STRETCH, _WORTH_IT = 1.5, 0.6
"""A tick is stretched if that makes it so many times as long, and takes at most this share of a cold quote's work."""
_MOST_GROWTH = 16
_WORN = 0.92
"""A tick that uses this share of the variance to spend calls for a new expansion, so that the next need not wait."""
_INHERITED = "steps_per_year", "biases", "measured", "plan", "cold_work", "least_work"


@dataclass(frozen=True)
class Carried:
    """An anchor's figures, and their change."""

    anchor: Anchor
    change: Change
    price_error: float
    """Of a run as large as those behind the change."""
    paths: int = 0
    work: float = 0.0
    worn: bool = True
    """The anchor has no expansion that will serve the next tick."""

    def figure(self, place: int, value: float, errors: ErrorParts) -> tuple[float, ErrorParts]:
        """One of the anchor's, carried here. The noise of a stored expansion is the anchor's too."""
        change, noise, bias = (float(each[place]) for each in self.change)
        carried = errors.biases.plus(anchor=errors.noise, approximation=bias)
        return value + change, carried.plus(sampling=noise) if self.paths else carried.plus(anchor=noise)

    @property
    def price(self) -> Estimate:
        """Without the anchor's biases."""
        value, errors = self.figure(0, self.anchor.price, ErrorParts(anchor=self.anchor.std_error))
        return Estimate(value=value, std_error=errors.total)

    @property
    def errors(self) -> ErrorParts:
        return self.figure(0, 0.0, self.anchor.biases.plus(anchor=self.anchor.std_error))[1]

    @property
    def correlation(self) -> float:
        """Between runs in the two markets, as the noise of their difference implies it."""
        return max(1 - float(self.change.noise[0] / (self.price_error or math.inf)) ** 2 / 2, -1.0)


class _Source(NamedTuple):
    """An anchor whose figures may be carried, and the move from today's market to its own."""

    anchor: Anchor
    back: Row
    demand: Demand


def by_expansion(task: Task, anchors: Sequence[Anchor]) -> Carried | None:
    """The figures from an anchor's own expansion, if they are as tight as is asked."""
    found = map(_by_own_expansion, _sources(task, anchors))
    return next((carried for carried in found if carried and _meets_the_goal(task, carried)), None)


def by_stretching(task: Task, seed: int, anchors: Sequence[Anchor]) -> Program[Carried | float]:
    """The same from an expansion along the tick; else the work that was lost in trying."""
    # Without Greeks, the plain difference of a payoff that doesn't jump is as good, and has no bias.
    for source in _sources(task, anchors) if task.greeks or task.case.contract.discontinuous else ():
        if source.back.any() and list(source.anchor.greeks) == task.greeks and source.demand.has_room(source.anchor):
            found = yield from _by_stretching(task, seed, source)
            return found.work if isinstance(found, Carried) and not _meets_the_goal(task, found) else found
    return 0.0


def _sources(task: Task, anchors: Sequence[Anchor]) -> list[_Source]:
    """The nearest comes first."""
    settings, sources = repeated_settings(task.quote.method), []
    for anchor in anchors:
        move = task.move_since(anchor)
        alike = anchor.settings == settings and set(task.greeks) <= set(anchor.greeks)
        if move is not None and alike and not anchor.carried_from:
            demand = Demand(task.quote.goal.whole(anchor.price) or 0.0, task.greeks, task.greek_targets)
            sources.append(_Source(anchor, -move, demand))
    return sorted(sources, key=lambda each: float(np.abs(each.back).sum()))


def _meets_the_goal(task: Task, carried: Carried) -> bool:
    """A relative target has moved with the price."""
    return carried.errors.total <= (task.quote.goal.whole(carried.price.value) or 0.0)


def _by_own_expansion(source: _Source) -> Carried | None:
    """With no paths at all."""
    anchor, back, demand = source
    expansion = anchor.expansion
    if not expansion or back[len(expansion.steps) :].any() or expansion.figures != anchor.figures:
        return None
    change = expansion.change(-back[: len(expansion.steps)])
    if change is None or (shortfall := demand.shortfall(anchor, change.noise, change.bias)) > 1:
        return None
    return Carried(anchor, change, expansion.price_error, worn=shortfall > _WORN)


def _by_stretching(task: Task, seed: int, source: _Source) -> Program[Carried | float]:
    anchor, back, demand = source
    centre, samples, work = centre_of(task, anchor, seed), FEWEST_SAMPLES, 0.0
    survey = Survey(centre, WIDE / 2 if centre.rough else NARROW)
    while survey.work(1, samples) < _WORTH_IT * anchor.cold_work and survey.stretch(back) > _LEAST_STRETCH:
        expansion, work = (yield from survey.run(back[None], samples)), work + survey.work(1, samples)
        change = expansion and expansion.change(np.ones(1))
        if not expansion or not change or math.isinf(shortfall := demand.shortfall(anchor, change.noise, change.bias)):
            break
        if shortfall <= 1:
            return Carried(anchor, change._replace(values=-change.values), expansion.price_error, samples, work)
        # A first error is much of it an allowance for the unseen, which falls faster than noise does.
        growth = power_of_two(1.1 * shortfall**0.8)
        if survey.work(1, samples * growth) > anchor.cold_work:
            break
        samples *= min(growth, _MOST_GROWTH)
    return work


def written(task: Task, seed: int, carried: Carried) -> Finished[QuoteResult]:
    quote, earlier, price = task.quote, carried.anchor, carried.price
    assert earlier.plan
    stored: dict[Greek, list[StoredGreek]] = {greek: [] for greek in task.greeks}
    for greek, found in stored.items():
        for place, each in zip(earlier.places[greek], earlier.greeks[greek], strict=True):
            value, errors = carried.figure(place, each.value, each.errors)
            found.append(StoredGreek(value=value, errors=errors, cold_ratio=each.cold_ratio))
    details = []
    for place, (value, error) in enumerate(earlier.details, earlier.figures - len(earlier.details)):
        change, noise, bias = (float(each[place]) for each in carried.change)
        details.append(Estimate(value=value + change, std_error=math.hypot(error, noise, bias)))
    figures: dict[str, Any] = {
        "price": price.value,
        "error_parts": carried.errors,
        "confidence_interval": interval(price.value, carried.errors.total, REPLICATES - 1),
        "paths": carried.paths,
        "converged": True,
        "anchor": anchor_used(earlier, 1.0, carried.correlation, "stretch" if carried.paths else "expansion"),
        **(Details(task.case).fields(details, task.clock) if details else {}),
    }
    greeks = task.reported(stored, {greek: earlier.estimators[greek] for greek in stored})
    anchor = {
        **{name: getattr(earlier, name) for name in _INHERITED},
        "std_error": price.std_error,
        "stream": stream(seed, "carried", earlier.stream),
        "measured_at": earlier.measured_at or earlier.inputs if earlier.measured else None,
        "target": quote.goal.less(earlier.biases.total).error(price.value),
        "record": task.record,
        "carried_from": earlier.stream,
        "work": carried.work,
    }
    result = quote.result(seed, greeks, {}, survey_plan(earlier.plan, task.case), **figures)
    return quote.finished(result, greeks=stored, greek_targets=task.greek_targets, **anchor)
