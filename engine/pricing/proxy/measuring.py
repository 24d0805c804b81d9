"""The measuring of an anchor's proxy: its gradient, and how that changes with each spot and each volatility."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, combinations
from typing import Any

import numpy as np

from requote.engine.anchors.anchor import Anchor, Recipe
from requote.engine.anchors.derivatives import PRICE, Derivative, Figure, Key, proxy_of
from requote.engine.anchors.directions import Direction, Directions
from requote.engine.anchors.proxy import Proxy
from requote.engine.cases.case import THINNING, PricingCase
from requote.engine.cases.lighter import lighter
from requote.engine.cases.trade import Trade
from requote.engine.greeks.risks import KINDS, TOTALS, Axis
from requote.engine.greeks.scales import Scales
from requote.engine.numerics.arrays import Grid, Row
from requote.engine.numerics.pauses import may_pause
from requote.engine.numerics.rounds import Program
from requote.engine.pricing.proxy.design import Design
from requote.engine.pricing.proxy.slopes import DetailChanges, Point, RowMaker, Slope
from requote.engine.pricing.proxy.speeds import Speed, pooled
from requote.engine.pricing.simulation import Simulation
from requote.engine.sampling.base import Block
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.error_parts import ErrorParts
from requote.engine.spec.method import Greek
from requote.engine.statistics.estimate import beyond_noise
from requote.engine.statistics.run import FIRST_SAMPLES, REPLICATES, Run
from requote.engine.statistics.tally import Output
from requote.engine.variance.registry import restricted

_USUAL_RATIO, _BY_NOISE, _WIDENINGS = 4.0, 1 / 6, (0.7, 1.6)
"""The usual bases suit a proxy with so many times fewer samples than a cold quote. With fewer still they are further
out, by this power of that, within these bounds."""
_GROUPS = 16
"""The replicates are merged into so many, whose means give the derivatives' covariances."""
_DETAILS_SHARE = 1 / 8
_MOST_ROWS, _MOST_NUMBERS = 5000, 2**21
"""The most slopes and changes that a proxy may measure, and the most numbers in one array of a block."""
_FEWEST_PATHS, _MOST_PATHS = 32, 2048
"""In a block."""
_ASSET_NANOSECONDS = 1.5e7


def rough_work(case: PricingCase) -> float:
    """About the least that a proxy takes, in modelled nanoseconds.

    It is infinite if one would be too large, or if a spot is on an edge, as a lookback's is at its extreme.
    """
    assets, details = case.market.assets, len(case.contract.figures) + 2 * len(case.contract.payments)
    rows, numbers = 4 * assets * (3 * assets + details), _FEWEST_PATHS * assets * case.dynamics.carry.size
    if not assets or rows > _MOST_ROWS or numbers > _MOST_NUMBERS or not np.all(Scales(case).room(Axis("spot"))):
        return math.inf
    return _ASSET_NANOSECONDS * assets


class _Rows:
    """The `Experiment` of some rows on a simulation's draws."""

    widening = 1

    def __init__(self, simulation: Simulation, makers: Iterable[RowMaker]) -> None:
        self._simulation, self._makers, self.source = simulation, list(makers), simulation.source
        self.labels = [label for maker in self._makers for label in maker.labels]
        self.outputs = [Output()] * len(self.labels)
        self.cost = self.source.cost + sum(maker.cost for maker in self._makers) + 4.0 * len(self.labels)
        self.set_up = sum(maker.set_up for maker in self._makers)

    def work(self, samples: float) -> float:
        return self.set_up + samples * self.cost if self.labels else 0.0

    def sample(self, block: Block) -> Grid:
        paths = self._simulation.paths(block)
        return paths.weighted(np.vstack([maker.rows(paths) for maker in self._makers]))

    def means(self, samples: int) -> Program[dict[Any, Row] | None]:
        """By label, the mean of each of the `_GROUPS`. None if time runs out."""
        if not self.labels:
            return {}
        case = self._simulation.case
        numbers = max(case.dynamics.carry.size * max(case.market.assets, 2), len(self.labels))
        run = Run(self, essential=False, block=min(max(_MOST_NUMBERS // numbers, _FEWEST_PATHS), _MOST_PATHS))
        yield from run.grow(samples)
        if run.out_of_time:
            return None
        means = run.replicate_means().reshape(_GROUPS, REPLICATES // _GROUPS, -1).mean(1)
        return dict(zip(self.labels, means.T, strict=True))


class RiskVector:
    """One case's derivatives, yet to be measured."""

    def __init__(self, trade: Trade, case: PricingCase, recipe: Recipe, key: int) -> None:
        """The case is the trade's, under a policy if it has one."""
        self.speeds: list[Speed] = []
        """Those that the anchor's own run has seen."""
        light, self._doubt = lighter(case)
        self._is_thinned, self._cold_samples, plan = light.times.size < case.times.size, recipe.samples, recipe.plan
        construction = plan.construction if plan.sampler == "sobol" else case.contract.construction
        plan = replace(plan, sampler="sobol", construction=construction, antithetic=False, controls=())
        self._simulation = Simulation(light, restricted(plan, light), stream(key, "risk vector"))
        self._design = Design.of(light, Directions(trade), self._simulation.smoother)
        self._slopes, self._details = self._rows(self._design)

    def _rows(self, design: Design) -> tuple[_Rows, _Rows]:
        details = DetailChanges(design.markets, [*chain(*design.levels), design.earlier])
        return _Rows(self._simulation, design.makers()), _Rows(self._simulation, [details])

    def work(self, samples: float = FIRST_SAMPLES) -> float:
        """Modelled nanoseconds; infinite if some direction has no room."""
        if not self._design.markets.scales.all():
            return math.inf
        return self._slopes.work(samples) + self._details.work(_for_details(samples))

    def samples_for(self, work: float) -> int:
        each = self._slopes.cost + _DETAILS_SHARE * self._details.cost * bool(self._details.labels)
        samples = FIRST_SAMPLES + max(work - self.work(), 0.0) / each
        unit = 2 ** (int(math.log2(samples)) - 2)
        return int(samples // unit * unit)

    def measured(self, anchor: Anchor, samples: int) -> Program[Proxy | None]:
        """The anchor is of the same case. None if time runs out."""
        widening = np.clip((self._cold_samples / samples / _USUAL_RATIO) ** _BY_NOISE, *_WIDENINGS)
        design = replace(self._design, widening=float(widening))
        of_price, of_details = self._rows(design)
        slopes = yield from of_price.means(samples)
        if slopes is None or (changes := (yield from of_details.means(_for_details(samples)))) is None:
            return None
        derivatives = dict(_of_price(design, slopes, THINNING / 2 * anchor.biases.time_steps * self._is_thinned))
        derivatives |= pooled(derivatives, self.speeds, design.markets.scales)
        derivatives |= _of_details(design, changes, anchor.figures - len(anchor.details))
        for key, each in derivatives.items():
            derivatives[key] = replace(each, doubt=math.hypot(each.doubt, self._doubt * each.value))
        return _assembled(design, derivatives, anchor)


def exact_proxy(design: Design, slopes: Mapping[Slope, float], anchor: Anchor) -> Proxy:
    """From slopes that have no noise."""
    means = {slope: np.full(_GROUPS, value) for slope, value in slopes.items()}
    return _assembled(design, dict(_of_price(design, means, 0.0)), anchor)


def _assembled(design: Design, derivatives: Mapping[Key, Derivative], anchor: Anchor) -> Proxy:
    directions, scales, level = design.markets.directions, design.markets.scales, design.markets.case.contract.level
    signs = np.sign(level.weights) * (level.linear and level.weights.size > 1)
    return proxy_of(derivatives, list(_figures(anchor, directions)), directions.each, scales, signs, design.by_formula)


def _for_details(samples: float) -> int:
    return int(max(2 ** int(math.log2(_DETAILS_SHARE * samples)), FIRST_SAMPLES))


def _of_price(design: Design, slopes: Mapping[Slope, Row], bias: float) -> Iterator[tuple[Key, Derivative]]:
    """Each from differences of the slopes between the bases. One that is found both ways round is their mean.

    The steps may have this `bias` in the price, which may change by as much over a scale.
    """
    directions, spots = design.markets.directions.each, design.markets.case.market.assets
    found = defaultdict[tuple[int, ...], list[tuple[Row, float, float]]](list)
    for direction in range(len(directions)):
        may_pause()
        centre, (low, high) = slopes[Slope((), direction)], design.step(direction)
        own = (high * high / 6, 0.0) if low == -high else (0.0, (high - low) / 2)
        found[direction,].append((centre, *own))
        for moved, step in design.bases:
            if (above := slopes.get(Slope(((moved, step),), direction))) is not None:
                below = slopes[Slope(((moved, -step),), direction)]
                for by, means, shares in _differences(moved, step, above - centre, below - centre, spots):
                    found[_sorted(*by, direction)].append((means, own[0] + shares[0], own[1] + shares[1]))
    for spot in range(spots):  # What a difference first adds to a delta is known.
        (centre, wide, leaning), square, cube = (found[(spot,) * order][0] for order in (1, 2, 3))
        found[spot,] = [(centre - leaning * square[0] - wide * cube[0], wide * wide, 0.0)]
    for by, each in found.items():
        may_pause()
        means, in_spots, in_others = (np.mean(column, axis=0) for column in zip(*each, strict=True))
        checks = [_of(slopes[Slope((), by[0], 1 + at)]) for at in range(len(design.payoff.checks) * (len(by) == 1))]
        doubt = math.hypot(bias, *(beyond_noise(own.value, own.noise) for own in checks))
        doubt = math.hypot(doubt, design.unfollowed(by))
        yield (PRICE, by), replace(_of(means), doubt=doubt, next_orders=(in_spots, in_others))


def _of_details(
    design: Design, changes: Mapping[tuple[Point, int], Row], first: int
) -> Iterator[tuple[Key, Derivative]]:
    """`first` is the number of the first among the anchor's figures."""
    spots, (time, back) = design.markets.case.market.assets, design.earlier
    for detail in sorted({detail for _, detail in changes}):
        may_pause()
        by_time = _of(changes[(design.earlier,), detail] / back)
        yield (first + detail, (time,)), replace(by_time, next_orders=(0.0, -back / 2))
        for moved, step in design.bases:
            above, below = (changes[((moved, side * step),), detail] for side in (1, -1))
            for by, means, shares in _differences(moved, step, above, below, spots)[: 1 + (moved < spots)]:
                yield (first + detail, by), replace(_of(means), next_orders=shares)


def _differences(
    moved: int, step: float, above: Row, below: Row, spots: int
) -> list[tuple[tuple[int, ...], Row, tuple[float, float]]]:
    """The first and the second, from the changes at two bases. Each has its directions and its `next_orders`."""
    found = ((above - below) / (2 * step), step**2 / 6), ((above + below) / step**2, step**2 / 12)
    return [
        ((moved,) * order, means, (share, 0.0) if moved < spots else (0.0, share))
        for order, (means, share) in enumerate(found, 1)
    ]


def _figures(anchor: Anchor, directions: Directions) -> Iterator[Figure]:
    yield Figure((PRICE, ()), anchor.price, anchor.biases.plus(sampling=anchor.std_error))
    for greek, places in anchor.places.items():
        stored, along = anchor.greeks[greek], _along(greek, directions)
        largest = max((abs(each.value) + each.errors.total for each in stored), default=0.0)
        for index, (place, each) in enumerate(zip(places, stored, strict=True)):
            key = (PRICE, along[index]) if along else (place, ())
            yield Figure(
                key,
                each.value,
                each.errors,
                each.price_correlation or 0.0,
                each.cold_ratio or 0.0,
                largest * (not along),
            )
    for place, (value, error) in enumerate(anchor.details, anchor.figures - len(anchor.details)):
        yield Figure((place, ()), value, ErrorParts(sampling=error))


def _along(greek: Greek, directions: Directions) -> list[tuple[int, ...]]:
    """The directions that each of its figures is a derivative by; none if they are not among these."""
    each, kinds = directions.each, KINDS[greek]
    assets = range(sum(direction.kind == "spot" for direction in each))
    if greek in TOTALS or (greek == "rho" and directions.trade.market.currency):
        return []
    if greek == "cross_gamma":
        return list(combinations(assets, 2))
    if greek == "correlation":
        return [(each.index(pair),) for pair in directions.pairs]
    owners = assets if Axis(kinds[0]).of_each else [None]
    return [_sorted(*(each.index(Direction(kind, asset, 0)) for kind in kinds)) for asset in owners]


def _sorted(*directions: int) -> tuple[int, ...]:
    return tuple(sorted(directions))


def _of(means: Row) -> Derivative:
    """From the mean of each of the `_GROUPS`. Its loadings allow for Student's t."""
    deviations = (means - means.mean()) / math.sqrt(_GROUPS * (_GROUPS - 3))
    return Derivative(float(means.mean()), np.append(0.0, deviations))
