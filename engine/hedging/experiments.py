"""The simulations behind a partial hedge: of its five figures, and of the tail of the final level."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from requote.engine.hedging.endings import Endings
from requote.engine.hedging.measures import Measures
from requote.engine.hedging.terms import EventBounds, Figures
from requote.engine.numerics.arrays import Grid
from requote.engine.sampling.base import Block
from requote.engine.sampling.construction import Emphasis
from requote.engine.sampling.source import Source
from requote.engine.spec.plan import Plan
from requote.engine.statistics.tally import Output
from requote.engine.variance.importance import PathMaker
from requote.engine.variance.valuation import payoff_scale

_DELTA_WIDTH = 0.15
"""Standard deviations between the points of delta's differences. Its fourth power, over 30, is about their bias."""


class _Experiment:
    """Paths under both measures, from the same draws."""

    widening = 1

    def __init__(self, measures: Measures, plan: Plan, key: int, paths: PathMaker) -> None:
        self.measures, self.plan, self.paths, self._twinned = measures, plan, paths, bool(plan.controls)
        dynamics = paths.drawn_for.dynamics
        towards = dynamics.volatility.driver if dynamics.volatility and measures.conditioned else None
        self.source = Source(plan, key, dynamics.lengths, paths.factors, Emphasis(towards))
        self._discontinuous = not (dynamics.volatility and measures.conditioned) or dynamics.volatility.locked
        self._chance = Output(controls=int(self._twinned), scale=1.0, discontinuous=self._discontinuous)
        cases = 2 + 2 * self._twinned + 4 * bool(dynamics.dividends.any())
        per_step = 2 * (dynamics.cost + 1) + bool(paths.tilt)
        per_step += 4 + 1.5 * cases if measures.case.contract.continuous else 0.4 * cases
        self.cost = self.source.cost + self.source.pairing * (60 * cases + per_step * dynamics.lengths.size)


class HedgeExperiment(_Experiment):
    """Its outputs are in the order of `Figures`.

    The three costs have the same two controls, so that their estimates add up as their samples do.
    """

    def __init__(self, measures: Measures, bounds: EventBounds, plan: Plan, key: int, paths: PathMaker) -> None:
        super().__init__(measures, plan, key, paths)
        case, law, spot = measures.case, measures.priced.law, float(measures.case.market.spots[0])
        self._bounds, self._points, discount = bounds, law.differences(bounds, _DELTA_WIDTH), case.discounted_notional
        self._units = np.array([discount, discount, 1.0, discount / spot])[:, None]
        if self._twinned:
            means = [*law.payoffs(bounds), measures.real.law.chances(bounds)[1], law.slope(bounds, _DELTA_WIDTH)]
            self._twin_means = self._units * np.array(means)[:, None]
        money = replace(self._chance, controls=2 * self._twinned, scale=payoff_scale(case))
        delta = replace(self._chance, scale=case.discounted_size / spot)
        self.outputs = list(Figures(money, money, replace(money, discontinuous=False), self._chance, delta))

    def sample(self, where: Block) -> Grid:
        block, priced, real = self.paths(self.source.draws(where)), self.measures.priced, self.measures.real
        endings = priced.endings(block)
        bumped = partial(priced.endings, block) if priced.case.dynamics.dividends.any() else endings.scaled
        cost, gain, default, delta = block.weighted(self._rows(endings, real.endings(block), bumped))
        if not self._twinned:
            return np.array([cost, gain, cost + gain, default, delta])
        endings = priced.twin_endings(block)
        twins = block.weighted(self._rows(endings, real.twin_endings(block), endings.scaled))
        *money, of_default, of_delta = twins - self._twin_means
        return np.array([cost, *money, gain, *money, cost + gain, *money, default, of_default, delta, of_delta])

    def _rows(self, priced: Endings, real: Endings, bumped: Callable[[float], Endings]) -> Grid:
        hedged, missed = priced.payoffs(self._bounds)
        slope = sum((weight * bumped(scale).payoffs(self._bounds)[0] for scale, weight in self._points), 0 * hedged)
        rows: Grid = self._units * np.array([hedged, missed, real.defaults(self._bounds), slope])
        return rows


class Ladder(_Experiment):
    """The chance that the final level passes each of some rungs: in the real world, then under the pricing measure."""

    def __init__(
        self, measures: Measures, rungs: Sequence[EventBounds], plan: Plan, key: int, paths: PathMaker
    ) -> None:
        super().__init__(measures, plan, key, paths)
        self._rungs, self.outputs = rungs, [self._chance] * (2 * len(rungs))
        self._twin_means = {
            each: [each.law.chances(rung)[1] for rung in rungs] for each in (measures.real, measures.priced)
        }

    def sample(self, where: Block) -> Grid:
        block, rows = self.paths(self.source.draws(where)), []
        for measure, means in self._twin_means.items():
            endings, twin = measure.endings(block), measure.twin_endings(block) if self._twinned else None
            for rung, mean in zip(self._rungs, means, strict=True):
                rows.append(block.weighted(endings.defaults(rung)))
                rows += [block.weighted(twin.defaults(rung)) - mean] if twin else []
        return np.array(rows)
