"""The simulations behind a partial hedge: of its five figures, and of the tail of the final level."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from engine.arrays import Grid, Row
from engine.hedging.endings import Endings
from engine.hedging.measures import Measures, Scene
from engine.hedging.terms import Bounds, Figures
from engine.plan import Plan
from engine.samplers.base import Block
from engine.samplers.source import Source
from engine.statistics.tally import Output
from engine.case import PricingCase

_DELTA_WIDTH = 0.15
"""Standard deviations between the points of delta's differences. Its fourth power, over 30, is about their bias."""


class Stage:
    """Turns blocks into scenes, with importance sampling if there is a `shift`, whose length is the reach.

    The normal z that lies along `shift` moves to z + reach·Φ(z). That spreads the paths from the mean to the edge of
    default and past it, so one sample serves the costs and a rare default alike, and every weight stays small.
    """

    def __init__(
        self, measures: Measures, bounds: Bounds, plan: Plan, key: int, shift: Grid | None, finer: PricingCase | None = None
    ) -> None:
        """With a `finer` world, the draws and the shift are for that one's steps, of which these are the thinned."""
        self._measures, self._bounds, self._finer = measures, bounds, finer
        case, lengths = measures.case, (finer or measures.case).dynamics.lengths
        self.conditioned, self.twinned = plan.conditioning != "none", bool(plan.controls)
        towards = measures.driver if self.conditioned else None
        self.source = Source(plan, key, lengths, case.factors, towards)
        self._reach = 0.0 if shift is None else float(np.linalg.norm(shift))
        self._direction: Grid = np.empty(0) if shift is None else shift / max(self._reach, 1e-300)
        walks = 2 + 2 * self.twinned + 4 * bool(measures.cash.any())
        per_step = (1 + bool(measures.risk_price)) * (case.dynamics.cost + 1) + plan.importance_sampling
        per_step += 4 + 1.5 * walks if bounds.on_path else 0.4 * walks
        self.cost = self.source.cost + self.source.pairing * (60 * walks + per_step * lengths.size)

    def scene(self, block: Block) -> tuple[Scene, Row | float]:
        """The scene, and each path's likelihood ratio."""
        draws, weights = self.source.draws(block), 1.0
        if self._reach:
            moved = draws[:, : self._direction.shape[1]]
            normal = np.einsum("sf,sfp->p", self._direction, moved)
            shift = self._reach * ndtr(normal)
            moved += self._direction[:, :, None] * shift
            stretch = 1 + self._reach * np.exp(-(normal**2) / 2) / np.sqrt(2 * np.pi)
            weights = stretch * np.exp(-shift * (normal + shift / 2))
        if finer := self._finer:
            draws = finer.dynamics.merged_draws(draws, finer.thinned_steps, self._measures.case.dynamics)
        return Scene(self._measures, self._bounds, draws, self.conditioned), weights


class HedgeExperiment:
    """Its outputs are in the order of `Figures`.

    The three costs have the same two controls, so that their estimates add up as their samples do.
    """

    def __init__(
        self, measures: Measures, bounds: Bounds, plan: Plan, key: int, shift: Grid | None, finer: PricingCase | None = None
    ) -> None:
        self._measures, self._bounds, self.plan = measures, bounds, plan
        self._stage = stage = Stage(measures, bounds, plan, key, shift, finer)
        self.source, self.cost = stage.source, stage.cost
        case, priced, spot = measures.case, measures.priced, float(measures.case.market.spots[0])
        self._points = priced.differences(bounds, _DELTA_WIDTH)
        self._units = np.array([case.discounted_notional, case.discounted_notional, 1.0, case.discounted_notional / spot])[:, None]
        if stage.twinned:
            means = [*priced.payoffs(bounds), measures.real.chances(bounds)[1], priced.slope(bounds, _DELTA_WIDTH)]
            self._twin_means = self._units * np.array(means)[:, None]
        spread, jumps = min(priced.deviation, 3.0), not stage.conditioned or abs(measures.rho) == 1
        money = Output(controls=2 * stage.twinned, scale=case.discounted_notional * measures.level * spread, jumps=jumps)
        chance = Output(controls=int(stage.twinned), scale=1.0, jumps=jumps)
        delta = replace(chance, scale=money.scale / (spot * spread))
        self.outputs = list(Figures(money, money, replace(money, jumps=False), chance, delta))

    def sample(self, block: Block) -> Grid:
        scene, weights = self._stage.scene(block)
        priced = scene.endings(real=False)
        if self._measures.cash.any():
            bumped = [scene.endings(False, scale) for scale, _ in self._points]
        else:
            bumped = [priced.scaled(scale) for scale, _ in self._points]
        cost, gain, default, delta = weights * self._rows(priced, scene.endings(real=True), bumped)
        if not self._stage.twinned:
            return np.array([cost, gain, cost + gain, default, delta])
        priced, real = scene.twin(self._measures.priced), scene.twin(self._measures.real)
        twins = self._rows(priced, real, [priced.scaled(scale) for scale, _ in self._points])
        *money, of_default, of_delta = weights * twins - self._twin_means
        return np.array([cost, *money, gain, *money, cost + gain, *money, default, of_default, delta, of_delta])

    def _rows(self, priced: Endings, real: Endings, bumped: Sequence[Endings]) -> Grid:
        hedged, missed = priced.payoffs(self._bounds)
        slope = np.zeros(hedged.size)
        for endings, (_, weight) in zip(bumped, self._points, strict=True):
            slope += weight * endings.payoffs(self._bounds)[0]
        rows: Grid = self._units * np.array([hedged, missed, real.defaults(self._bounds), slope])
        return rows


class Ladder:
    """The chance that the final level passes each of some rungs: in the real world, then under the pricing measure."""

    def __init__(self, measures: Measures, rungs: Sequence[Bounds], plan: Plan, key: int, shift: Grid | None) -> None:
        self._measures, self._rungs = measures, rungs
        self._stage = stage = Stage(measures, rungs[0], plan, key, shift)
        self.source, self.cost = stage.source, stage.cost
        chance = Output(controls=int(stage.twinned), scale=1.0, jumps=not stage.conditioned)
        self.outputs = [chance] * (2 * len(rungs))
        self._laws = {True: measures.real, False: measures.priced}
        self._twin_means = {real: [law.chances(rung)[1] for rung in self._rungs] for real, law in self._laws.items()}

    def sample(self, block: Block) -> Grid:
        scene, weights = self._stage.scene(block)
        rows = []
        for real, law in self._laws.items():
            endings, twin = scene.endings(real), scene.twin(law) if self._stage.twinned else None
            for rung, mean in zip(self._rungs, self._twin_means[real], strict=True):
                rows.append(weights * endings.defaults(rung))
                rows += [weights * twin.defaults(rung) - mean] if twin else []
        return np.array(rows)
