"""Hedges as controls (Clewlow and Carverhill): each ratio times a surprise whose conditional mean is exactly zero."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.arrays import Cube, Grid, Row
from engine.controls.base import Control, Evidence, value_shares
from engine.controls.hedge_ratios import LevelMoments, LevyRatios, LookbackRatios, has_ratios, level_moments
from engine.kernel import kernel
from engine.level import Level
from engine.models.base import Paths
from engine.models.black_scholes import Lognormal
from engine.models.stochastic_volatility import RandomVolatility
from engine.products.lookback import LookbackContract
from engine.case import PricingCase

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
        if not has_ratios(case):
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
    def worths(self) -> Row:
        """A ratio at a step's start, against a surprise at its end, in today's money."""
        return self.case.discounted_notional * np.exp(-self.moments.carry)

    @cached_property
    def expected(self) -> Grid:
        """(step, asset): each asset's part of the level at the step's end, per unit of its spot at the start."""
        return self.case.contract.level.weights * np.exp(self.case.dynamics.carry)

    def book(self, evidence: Evidence) -> _Book:
        if "book" not in evidence.shared:
            evidence.shared["book"] = self._open(evidence.seen.paths)
        book: _Book = evidence.shared["book"]
        return book

    def relative(self, volatilities: Cube) -> Grid:
        """The level's volatility (or a change in it) over its usual one."""
        mean = Level("basket", value_shares(self.case)).along(volatilities, np.arange(len(volatilities)))
        return mean * (1 / (self.moments.volatilities[:, None] + 1e-30))

    @cached_property
    def _ratios(self) -> LevyRatios | LookbackRatios:
        kind = LookbackRatios if isinstance(self.case.contract, LookbackContract) else LevyRatios
        return kind(self.case, self.moments)

    def _open(self, paths: Paths) -> _Book:
        level, rows = self.case.contract.level, np.arange(len(paths.spots))
        levels = level.along(paths.spots, rows)
        paying = self.case.dynamics.dividends.any()
        surprise = level.along(paths.spots[:-1] * np.exp(paths.returns), rows[:-1]) if paying else levels[1:].copy()
        _subtract_forwards(paths.spots, self.expected, surprise)
        if paths.volatilities is None:
            return _Book(self._ratios(levels, np.ones_like(surprise)), surprise)
        relative = np.maximum(self.relative(paths.volatilities[:-1]), _LEAST_VOLATILITY)
        return _Book(self._ratios(levels, relative), surprise)


class DeltaHedge(_Hedge):
    def rows(self, evidence: Evidence) -> list[Row]:
        book = self.book(evidence)
        return [_gains(self.worths, book.ratios[0], book.surprise)]


class GammaHedge(_Hedge):
    @property
    def cost(self) -> float:
        return super().cost + 0.15 * self.case.times.size * np.count_nonzero(self.case.market.correlation)

    def rows(self, evidence: Evidence) -> list[Row]:
        book, paths, dynamics = self.book(evidence), evidence.seen.paths, self.case.dynamics
        correlation = self.case.market.correlation
        if isinstance(dynamics, Lognormal):
            squares = np.square(book.surprise)
            _subtract_variance(paths.spots, self.expected, dynamics.scale, dynamics.jump_moment, correlation, squares)
        else:  # the square's mean is unknown here, so the surprise's Gaussian part stands in for it
            assert paths.volatilities is not None
            risks, exposures = paths.spots * paths.volatilities, self.expected * np.sqrt(dynamics.lengths)[:, None]
            squares = (
                np.einsum("sa,sap,sap->sp", exposures, risks[:-1], paths.shocks.normals[:, : len(correlation)]) ** 2
            )
            none = np.empty((0, 0))
            _subtract_variance(risks, exposures, none, none, correlation, squares)
        return [_gains(self.worths**2 / self.case.discounted_notional, book.ratios[1], squares)]


class VegaHedge(_Hedge):
    @staticmethod
    def refusal(case: PricingCase) -> str | None:
        random = isinstance(case.dynamics, RandomVolatility)
        return _Hedge.refusal(case) if random else "it needs stochastic volatility"

    def rows(self, evidence: Evidence) -> list[Row]:
        dynamics, volatilities = self.case.dynamics, evidence.seen.paths.volatilities
        assert isinstance(dynamics, RandomVolatility) and volatilities is not None
        return [_gains(self.worths, self.book(evidence).ratios[2], self.relative(dynamics.surprises(volatilities)))]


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
def _gains(worths: Row, ratios: Grid, surprises: Grid) -> Row:
    gains = np.zeros(ratios.shape[1])
    for step in range(worths.size):
        ratio, surprise, worth = ratios[step], surprises[step], worths[step]
        for path in range(gains.size):
            gains[path] += worth * ratio[path] * surprise[path]
    return gains
