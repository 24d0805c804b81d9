"""A quote that is an anchor's figures, carried to today's market by an expansion: its own, or one along the tick."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from requote.engine.anchors.anchor import Anchor, StoredGreek
from requote.engine.anchors.control import repeated_settings
from requote.engine.anchors.expansion import Change
from requote.engine.numerics.arrays import Row, power_of_two
from requote.engine.numerics.rounds import Program
from requote.engine.pricing.answer import Finished
from requote.engine.pricing.bump_grid import FEWEST_SAMPLES, NARROW, WIDE, BumpGrid, bump_plan, centre_of
from requote.engine.pricing.details import Details
from requote.engine.pricing.task import Task, anchor_used
from requote.engine.pricing.tolerances import ProxyTolerance
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.error_parts import ErrorParts
from requote.engine.spec.method import Greek
from requote.engine.spec.results import Estimate, QuoteResult
from requote.engine.statistics.estimate import interval
from requote.engine.statistics.run import REPLICATES

_LEAST_STRETCH, _WORTH_IT = 1.5, 0.6
"""A tick is stretched if that makes it so many times as long, and takes at most this share of a cold quote's work."""
_MOST_GROWTH, _MARGIN, _GROWTH_POWER = 16, 1.1, 0.8
"""Samples grow by less than the shortfall, since much of a first error is the floor for unseen paths, which falls
faster than noise does."""
_WORN = 0.92
"""A tick that uses this share of the variance to spend calls for a new expansion, so that the next need not wait."""
_INHERITED = "steps_per_year", "biases", "measured", "plan", "cold_work", "least_work"


@dataclass(frozen=True)
class Proxy:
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
        own, stored = (noise, 0.0) if self.paths else (0.0, noise)
        return value + change, ErrorParts(
            sampling=own,
            anchor=math.hypot(errors.noise, stored),
            time_steps=errors.time_steps,
            approximation=math.hypot(errors.approximation, bias),
            policy=errors.policy,
        )

    @cached_property
    def price(self) -> Estimate:
        """Without the anchor's biases."""
        value, errors = self.figure(0, self.anchor.price, ErrorParts(anchor=self.anchor.std_error))
        return Estimate(value=value, std_error=errors.total)

    @cached_property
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
    tolerance: ProxyTolerance


def by_expansion(task: Task, anchors: Sequence[Anchor]) -> Proxy | None:
    """The figures from an anchor's own expansion, if they are as tight as is asked."""
    found = map(_by_own_expansion, _sources(task, anchors))
    return next((proxy for proxy in found if proxy and _meets_the_tolerance(task, proxy)), None)


def by_directional_difference(task: Task, seed: int, anchors: Sequence[Anchor]) -> Program[Proxy | float]:
    """The same from an expansion along the tick; else the work that was lost in trying."""
    # Without Greeks, the plain difference of a payoff that doesn't jump is as good, and has no bias.
    for source in _sources(task, anchors) if task.greeks or task.case.contract.discontinuous else ():
        if source.back.any() and list(source.anchor.greeks) == task.greeks and source.tolerance.has_room(source.anchor):
            found = yield from _by_directional_difference(task, seed, source)
            return found.work if isinstance(found, Proxy) and not _meets_the_tolerance(task, found) else found
    return 0.0


def _sources(task: Task, anchors: Sequence[Anchor]) -> list[_Source]:
    """The nearest comes first."""
    settings, sources = repeated_settings(task.quote.method), []
    for anchor in anchors:
        move = task.move_since(anchor)
        alike = anchor.settings == settings and set(task.greeks) <= set(anchor.greeks)
        if move is not None and alike and not anchor.proxy_of:
            tolerance = ProxyTolerance(task.quote.tolerance.whole(anchor.price) or 0.0, task.greeks, task.greek_targets)
            sources.append(_Source(anchor, -move, tolerance))
    return sorted(sources, key=lambda each: float(np.abs(each.back).sum()))


def _meets_the_tolerance(task: Task, proxy: Proxy) -> bool:
    """A relative target has moved with the price."""
    return proxy.errors.total <= (task.quote.tolerance.whole(proxy.price.value) or 0.0)


def _by_own_expansion(source: _Source) -> Proxy | None:
    """This evaluates a polynomial, and runs no path."""
    anchor, back, tolerance = source
    expansion = anchor.expansion
    if not expansion or back[len(expansion.steps) :].any() or expansion.figures != anchor.figures:
        return None
    change = expansion.change(-back[: len(expansion.steps)])
    if change is None or (shortfall := tolerance.shortfall(anchor, change.noise, change.bias)) > 1:
        return None
    return Proxy(anchor, change, expansion.price_error, worn=shortfall > _WORN)


def _by_directional_difference(task: Task, seed: int, source: _Source) -> Program[Proxy | float]:
    anchor, back, tolerance = source
    centre, samples, work = centre_of(task, anchor, seed), FEWEST_SAMPLES, 0.0
    bumps = BumpGrid(centre, WIDE / 2 if centre.rough else NARROW)
    while bumps.work(1, samples) < _WORTH_IT * anchor.cold_work and bumps.stretch(back) > _LEAST_STRETCH:
        expansion, work = (yield from bumps.run(back[None], samples)), work + bumps.work(1, samples)
        change = expansion and expansion.change(np.ones(1))
        if (
            not expansion
            or not change
            or math.isinf(shortfall := tolerance.shortfall(anchor, change.noise, change.bias))
        ):
            break
        if shortfall <= 1:
            return Proxy(anchor, change._replace(values=-change.values), expansion.price_error, samples, work)
        growth = power_of_two(_MARGIN * shortfall**_GROWTH_POWER)
        if bumps.work(1, samples * growth) > anchor.cold_work:
            break
        samples *= min(growth, _MOST_GROWTH)
    return work


def written(task: Task, seed: int, proxy: Proxy) -> Finished[QuoteResult]:
    quote, earlier, price = task.quote, proxy.anchor, proxy.price
    assert earlier.plan
    stored: dict[Greek, list[StoredGreek]] = {greek: [] for greek in task.greeks}
    for greek, found in stored.items():
        for place, each in zip(earlier.places[greek], earlier.greeks[greek], strict=True):
            value, errors = proxy.figure(place, each.value, each.errors)
            found.append(StoredGreek(value=value, errors=errors, cold_ratio=each.cold_ratio))
    details = []
    for place, (value, error) in enumerate(earlier.details, earlier.figures - len(earlier.details)):
        change, noise, bias = (float(each[place]) for each in proxy.change)
        details.append(Estimate(value=value + change, std_error=math.hypot(error, noise, bias)))
    figures: dict[str, Any] = {
        "price": price.value,
        "error_parts": proxy.errors,
        "confidence_interval": interval(price.value, proxy.errors.total, REPLICATES - 1),
        "paths": proxy.paths,
        "converged": True,
        "anchor": anchor_used(earlier, 1.0, proxy.correlation, "stretch" if proxy.paths else "expansion"),
        **(Details(task.case).fields(details, task.clock) if details else {}),
    }
    greeks = task.reported(stored, {greek: earlier.estimators[greek] for greek in stored})
    anchor = {
        **{name: getattr(earlier, name) for name in _INHERITED},
        "std_error": price.std_error,
        "stream": stream(seed, "carried", earlier.stream),
        "measured_at": earlier.measured_at or earlier.inputs if earlier.measured else None,
        "target": quote.tolerance.less(earlier.biases.total).error(price.value),
        "record": task.record,
        "proxy_of": earlier.stream,
        "work": proxy.work,
    }
    result = quote.result(seed, greeks, {}, bump_plan(earlier.plan, task.case), **figures)
    return quote.finished(result, greeks=stored, greek_targets=task.greek_targets, **anchor)
