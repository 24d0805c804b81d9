"""A proxy for a price that has a formula, where even that is too slow to be worked out at every tick."""

import math
from functools import cache

from requote.engine.anchors.anchor import Anchor, Recipe
from requote.engine.anchors.packing import packed
from requote.engine.formulas.closed_forms import closed_form
from requote.engine.pricing.proxy.design import Design
from requote.engine.pricing.proxy.measuring import exact_proxy, rough_work
from requote.engine.pricing.proxy.slopes import Point, beside
from requote.engine.pricing.task import Task
from requote.engine.spec.plan import Plan


def with_formulas_proxy(task: Task, anchor: Anchor) -> list[Anchor]:
    """The formula's anchor with a proxy; or nothing, if the formula fails nearby or a direction has no room."""
    if not task.is_free or math.isinf(rough_work(task.case)):
        return []
    design = Design.of_formula(task.case)
    if not design.markets.scales.all():
        return []

    @cache
    def price(point: Point) -> float:
        found = closed_form(design.markets.at(point))
        return math.nan if found is None else found

    slopes = {}
    for slope, ends in design.differenced.items():
        low, high = (price(beside(slope.base, slope.direction, by)) for by in ends)
        slopes[slope] = (high - low) / (ends[1] - ends[0])
    if math.isnan(sum(slopes.values())):
        return []
    proxy = packed(exact_proxy(design, slopes, anchor))
    return [anchor.model_copy(update={"proxy": proxy, "recipe": Recipe(plan=Plan())})]
