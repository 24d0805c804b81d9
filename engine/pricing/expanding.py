"""A refined anchor's own expansion, in each spot and in time, from which ticks are answered with no paths."""

import math
from collections.abc import Iterator
from itertools import repeat

import numpy as np

from requote.engine.anchors.anchor import Anchor
from requote.engine.anchors.expansion import Expansion, Slope, count_points
from requote.engine.numerics.arrays import power_of_two
from requote.engine.numerics.rounds import Program
from requote.engine.pricing.bump_grid import FEWEST_SAMPLES, NARROW, WIDE, BumpGrid, centre_of
from requote.engine.pricing.details import Details
from requote.engine.pricing.simulation import Simulation
from requote.engine.pricing.task import Task
from requote.engine.pricing.tolerances import ProxyTolerance

_MOST_WORK = 5.5
"""Of its paths, in cold quotes. Its reach grows as the root of this, and a random walk's as the root of its ticks."""
_MOST_STORED = 2**13
"""Coefficients, which take about two bytes each."""
_AIM = 0.18
"""In scales: how far it should reach."""
_HOURS, _MOST_FOR_TIME = 2e-4, 0.2
"""In years, and of the variance to spend: if the pilot's terms in time take more by then, they get more paths too."""
_PILOT_SHARE, _MOST_BIAS = 1 / 24, 0.5
"""Of its paths, that a pilot takes at least; and of the variance to spend so far out, that bias may take."""


def expansion_work(task: Task, anchor: Anchor) -> float | None:
    """About the most that one would take here; None if it would be too large to keep."""
    terms = count_points(task.case.market.assets + 1)
    figures = anchor.figures - len(anchor.details) + len(Details(task.case).outputs)
    work = terms * anchor.least_work + _MOST_WORK * anchor.cold_work
    return work if terms * figures <= _MOST_STORED else None


def expanded(task: Task, anchor: Anchor, callers_target: float) -> Program[Anchor]:
    loosening = callers_target / (anchor.target or callers_target)
    targets = {greek: loosening * target for greek, target in task.greek_targets.items()}
    tolerance = ProxyTolerance(math.hypot(callers_target, anchor.biases.total), task.greeks, targets)
    expansion, work = yield from _expand(anchor, centre_of(task, anchor, anchor.seed), tolerance)
    return anchor.model_copy(update={"expansion": expansion, "work": anchor.work + work})


def _expand(anchor: Anchor, centre: Simulation, tolerance: ProxyTolerance) -> Program[tuple[Expansion | None, float]]:
    """With the work that it took.

    A pilot finds a width whose bias is small, and gives the terms in time, which ticks hardly move along. The terms in
    the spots then get the paths that they need.
    """
    spots, width, work = centre.case.market.assets, WIDE if centre.rough else NARROW, 0.0
    width /= 2 if centre.case.policy else 1  # Its errors are small, and leave no room for the full width's bias.
    axes = np.eye(spots + 1, centre.case.risk_factors.size)
    while True:
        bumps = BumpGrid(centre, width)
        most = bumps.affordable(spots, _MOST_WORK * anchor.cold_work + bumps.work(spots, 0))
        # Fewer samples than cost as much as setting them up would save little.
        samples = max(power_of_two(max(most * _PILOT_SHARE, centre.set_up / centre.cost / 2)), FEWEST_SAMPLES)
        pilot, work = (yield from bumps.run(axes, samples)), work + bumps.work(spots + 1, samples)
        if not pilot:
            return None, work
        aim = np.append(np.full(spots, _AIM / width / spots**0.5), 0.0) * pilot.steps
        change = pilot.with_slopes(_slopes(anchor)).change(aim)
        assert change
        noise, bias = tolerance.shortfall(anchor, change.noise), tolerance.shortfall(anchor, change.bias)
        if width <= NARROW or bias <= max(_MOST_BIAS, 2 * noise * samples / most):
            break
        width /= 2
    later = pilot.with_slopes(_slopes(anchor)).change(np.append(np.zeros(spots), min(_HOURS, pilot.steps[-1])))
    assert later
    if (
        timed := tolerance.shortfall(anchor, later.noise) > _MOST_FOR_TIME
    ):  # a date is near, so the steps in time are short
        most, noise = most * count_points(spots) // count_points(spots + 1), math.inf
    if noise > 1 and most > 2 * samples:
        samples, kept = min(samples * power_of_two(min(noise, most)), most), spots + timed
        sharper, work = (yield from bumps.run(axes[:kept], samples)), work + bumps.work(kept, samples)
        pilot = pilot if sharper is None else sharper if timed else pilot.sharpened(sharper)
    return pilot.with_slopes(_slopes(anchor)), work


def _slopes(anchor: Anchor) -> Iterator[Slope]:
    """An anchor's gammas and deltas come from many more paths than a bump grid's terms."""
    places = anchor.places
    for greek, figures in (("gamma", places.get("delta", ())), ("delta", repeat(0))):
        if greek in places:
            each = zip(figures, places[greek], anchor.greeks[greek], strict=False)
            for axis, (figure, slope, stored) in enumerate(each):
                yield Slope(figure, axis, slope, (stored.value, stored.errors.total))
