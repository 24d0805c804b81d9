"""Hedges as controls (Clewlow and Carverhill): each ratio times a surprise whose conditional mean is exactly zero."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.models.paths import Paths
from requote.engine.numerics.arrays import SMALL, Cube, Grid, Row
from requote.engine.numerics.kernel import kernel
from requote.engine.products.level import Level
from requote.engine.variance.base import Control, Promise, Suggestions, is_terminal
from requote.engine.variance.controls.hedge_ratios import (
    LevelMoments,
    LevyRatios,
    LookbackRatios,
    has_ratios,
    level_moments,
)

_JUMPY = 1.1
"""Times the diffusion's variance in all, from which jumps are most of what other techniques leave."""
FEWEST_HEDGES = 8
"""A hedge that is reset less often gains little."""
_LEAST_VOLATILITY = 0.5
"""Of the usual one. A volatility near zero would give a huge gamma, though it is not going to stay there."""


@dataclass(frozen=True)
class _Book:
    """What the three hedges share, for one block."""

    ratios: Cube
    surprise: Grid
    """(step, path): the change in the level, cash dividends aside, less its conditional mean."""


class _Hedge(Control):
    needs_grid = True

    @staticmethod
    def refusal(case: PricingCase) -> str | None:
        if not has_ratios(case.contract):
            return "there are hedge ratios for Europeans, digitals, fixed-strike Asians, barriers and lookbacks only"
        level = case.contract.level
        return None if level.linear and level.positive else "it needs one asset, or a basket with no negative weight"

    @property
    def cost(self) -> float:
        return self.case.times.size * (5.0 + 1.5 * self.case.market.assets)

    @cached_property
    def moments(self) -> LevelMoments:
        return level_moments(self.case)

    @cached_property
    def discounts(self) -> Row:
        """A ratio at a step's start, against a surprise at its end, in today's money."""
        return self.case.discounted_notional * np.exp(-self.moments.carry)

    @cached_property
    def expected(self) -> Grid:
        """(step, asset): each asset's part of the level at the step's end, per unit of its spot at the start."""
        return self.case.contract.level.weights * np.exp(self.case.dynamics.carry)

    def book(self, block: PathBlock) -> _Book:
        if "book" not in block.shared:
            block.shared["book"] = self._open(block.paths)
        book: _Book = block.shared["book"]
        return book

    def relative(self, volatilities: Cube) -> Grid:
        """The level's volatility (or a change in it) over its usual one."""
        mean = Level("basket", self.case.value_shares).along(volatilities)
        return mean * (1 / (self.moments.volatilities[:, None] + SMALL))

    @cached_property
    def _ratios(self) -> LevyRatios | LookbackRatios:
        kind = LookbackRatios if self.case.contract.extreme else LevyRatios
        return kind(self.case, self.moments)

    def _open(self, paths: Paths) -> _Book:
        level = self.case.contract.level
        levels = level.along(paths.spots)
        if self.case.dynamics.dividends.any() or not self.case.dynamics.known_growth:
            surprise = level.along(paths.spots[:-1] * np.exp(paths.carried_returns))
        else:
            surprise = levels[1:].copy()
        _subtract_forwards(paths.spots, self.expected, surprise)
        if paths.volatilities is None or not self.case.dynamics.volatility:
            return _Book(self._ratios(levels, np.ones_like(surprise)), surprise)
        relative = np.maximum(self.relative(paths.volatilities[:-1]), _LEAST_VOLATILITY)
        return _Book(self._ratios(levels, relative), surprise)


class DeltaHedge(_Hedge):
    """The gains of holding delta."""

    @staticmethod
    def suggestions(case: PricingCase) -> Suggestions:
        """With the other hedges that apply, when there are enough steps to hedge in."""
        hedges = {"delta_hedge": DeltaHedge, "gamma_hedge": GammaHedge, "vega_hedge": VegaHedge}
        names = tuple(name for name, hedge in hedges.items() if not hedge.refusal(case))
        if not names or case.times.size < FEWEST_HEDGES or is_terminal(case):
            return []
        # A hedge takes in the jumps, which conditioning and Sobol points hardly reach. A lone asset's twin does too.
        # What it leaves belongs to single steps, so no construction helps.
        dynamics, twinned = case.dynamics, case.contract.average and case.market.assets == 1
        jumpy = dynamics.typical_variances.sum() > _JUMPY * dynamics.diffusion_variances.sum()
        usual = Promise.LOOSE_TWIN if case.contract.average else Promise.HEDGES  # principal components do as well there
        stepwise: Suggestions = [(Promise.HEDGES_JUMPS, {"controls": names, "construction": "incremental"})]
        return stepwise if jumpy and not twinned else [(usual, {"controls": names})]

    def rows(self, block: PathBlock) -> list[Row]:
        book = self.book(block)
        return [_gains(self.discounts, book.ratios[0], book.surprise)]


class GammaHedge(_Hedge):
    """Gamma times the squared surprise, less its mean."""

    @staticmethod
    def refusal(case: PricingCase) -> str | None:
        known = case.dynamics.gaussian or case.dynamics.volatility
        return _Hedge.refusal(case) or (None if known else "this model doesn't give the variance of its steps")

    @property
    def cost(self) -> float:
        return super().cost + 0.15 * self.case.times.size * np.count_nonzero(self.case.market.correlation)

    def rows(self, block: PathBlock) -> list[Row]:
        book, paths, dynamics = self.book(block), block.paths, self.case.dynamics
        correlation = self.case.market.correlation
        if steps := dynamics.gaussian:
            squares, jumps = np.square(book.surprise), dynamics.jumps.convexity if dynamics.jumps else 0 * steps.scale
            _subtract_variance(paths.spots, self.expected, steps.scale, jumps, correlation, squares)
        else:  # the square's mean is unknown here, so the surprise's Gaussian part stands in for it
            assert paths.volatilities is not None
            risks, exposures = paths.spots * paths.volatilities, self.expected * np.sqrt(dynamics.lengths)[:, None]
            squares = (
                np.einsum("sa,sap,sap->sp", exposures, risks[:-1], paths.shocks.normals[:, : len(correlation)]) ** 2
            )
            none = np.empty((0, 0))
            _subtract_variance(risks, exposures, none, none, correlation, squares)
        return [_gains(self.discounts**2 / self.case.discounted_notional, book.ratios[1], squares)]


class VegaHedge(_Hedge):
    """Vega times the volatility's surprise."""

    @staticmethod
    def refusal(case: PricingCase) -> str | None:
        if not case.dynamics.volatility:
            return "it needs stochastic volatility with no leverage"
        return _Hedge.refusal(case)

    def rows(self, block: PathBlock) -> list[Row]:
        dynamics, volatilities = self.case.dynamics.volatility, block.paths.volatilities
        assert dynamics and volatilities is not None
        return [_gains(self.discounts, self.book(block).ratios[2], self.relative(dynamics.surprises(volatilities)))]


@kernel
def _subtract_forwards(spots: Cube, expected: Grid, levels: Grid) -> None:
    for step in range(len(levels)):
        for asset in range(spots.shape[1]):
            level, spot, growth = levels[step], spots[step, asset], expected[step, asset]
            for path in range(level.size):
                level[path] -= growth * spot[path]


@kernel
def _subtract_variance(amounts: Cube, units: Grid, scale: Grid, jumps: Grid, correlation: Grid, squares: Grid) -> None:
    """That of Σ units·amount·shock. The shocks are lognormal growths, or standard normals when `scale` has no rows."""
    for step in range(len(squares)):
        for one in range(len(correlation)):
            for other in range(one + 1):
                covariance = correlation[one, other]
                if len(scale):
                    own = jumps[step, one] if one == other else 0.0
                    covariance = np.expm1(min(covariance * scale[step, one] * scale[step, other] + own, 300.0))
                weight = (1 if one == other else 2) * covariance * units[step, one] * units[step, other]
                square, first, second = squares[step], amounts[step, one], amounts[step, other]
                for path in range(square.size if weight else 0):
                    square[path] -= weight * first[path] * second[path]


@kernel
def _gains(discounts: Row, ratios: Grid, surprises: Grid) -> Row:
    gains = np.zeros(ratios.shape[1])
    for step in range(discounts.size):
        ratio, surprise, discount = ratios[step], surprises[step], discounts[step]
        for path in range(gains.size):
            gains[path] += discount * ratio[path] * surprise[path]
    return gains
