"""Hedges as controls (Clewlow and Carverhill): each ratio times a surprise whose conditional mean is exactly zero."""

from dataclasses import dataclass

import numpy as np

from engine.arrays import Cube, Grid, Row
from engine.controls.base import Control, Evidence, value_shares
from engine.controls.hedge_ratios import LevyRatios, LookbackRatios, has_ratios, level_moments
from engine.models.base import Paths
from engine.models.black_scholes import Lognormal
from engine.models.stochastic_volatility import RandomVolatility
from engine.products.lookback import LookbackContract
from engine.world import World

_LEAST_VOLATILITY = 0.5
"""Of the usual one. A volatility near zero would give a huge gamma, though it is not going to stay there."""


@dataclass(frozen=True)
class _Book:
    """What the three hedges share, for one block."""

    ratios: Cube
    holdings: Cube
    """(step, asset, path): the money in each asset, grown to its expected value at the step's end."""
    surprise: Grid
    """(step, path): the change in the level, cash dividends aside, less its conditional mean."""


class _Hedge(Control):
    needs_grid = True

    def __init__(self, world: World) -> None:
        super().__init__(world)
        self.moments = level_moments(world)
        kind = LookbackRatios if isinstance(world.contract, LookbackContract) else LevyRatios
        self._ratios = kind(world, self.moments)
        self.worths: Row = world.worth * np.exp(-self.moments.carry)
        """A ratio at a step's start, against a surprise at its end, in today's money."""

    @staticmethod
    def refusal(world: World) -> str | None:
        if not has_ratios(world):
            return "there are hedge ratios for Europeans, digitals, fixed-strike Asians, barriers and lookbacks only"
        level = world.contract.level
        return None if level.linear and level.positive else "it needs one asset, or a basket with no negative weight"

    @property
    def cost(self) -> float:
        return self.world.times.size * (5.0 + 2.5 * self.world.market.assets)

    def book(self, evidence: Evidence) -> _Book:
        if "book" not in evidence.shared:
            evidence.shared["book"] = self._open(evidence.seen.paths)
        book: _Book = evidence.shared["book"]
        return book

    def relative(self, volatilities: Cube) -> Grid:
        """The level's volatility (or a change in it) over its usual one."""
        relative: Grid = value_shares(self.world) @ volatilities / (self.moments.volatilities[:, None] + 1e-30)
        return relative

    def _open(self, paths: Paths) -> _Book:
        dynamics, level = self.world.dynamics, self.world.contract.level
        levels = level.along(paths.spots, np.arange(len(paths.spots)))
        holdings = paths.spots[:-1] * (level.weights * np.exp(dynamics.carry))[:, :, None]
        ends = level.weights @ (paths.spots[:-1] * np.exp(paths.returns)) if dynamics.dividends.any() else levels[1:]
        surprise = ends - holdings.sum(1)
        if paths.volatilities is None:
            return _Book(self._ratios(levels, np.ones_like(surprise)), holdings, surprise)
        relative = np.maximum(self.relative(paths.volatilities[:-1]), _LEAST_VOLATILITY)
        return _Book(self._ratios(levels, relative), holdings, surprise)


class DeltaHedge(_Hedge):
    def rows(self, evidence: Evidence) -> list[Row]:
        book = self.book(evidence)
        return [self.worths @ (book.ratios[0] * book.surprise)]


class GammaHedge(_Hedge):
    def __init__(self, world: World) -> None:
        super().__init__(world)
        dynamics = world.dynamics
        self._own: Grid | None = None
        if isinstance(dynamics, Lognormal) and world.market.mixing is None:
            self._own = np.expm1(np.minimum(dynamics.variances + dynamics.jump_moment, 300.0))

    def rows(self, evidence: Evidence) -> list[Row]:
        book = self.book(evidence)
        return [
            self.worths**2 / self.world.worth @ (book.ratios[1] * self._squared_surprise(book, evidence.seen.paths))
        ]

    def _squared_surprise(self, book: _Book, paths: Paths) -> Grid:
        if self._own is not None:
            squares: Grid = book.surprise**2 - (self._own[:, None] @ book.holdings**2)[:, 0]
            return squares
        # Elsewhere the square's mean is unknown or dear, so the surprise's Gaussian part stands in for it.
        market, lengths = self.world.market, self.world.dynamics.lengths
        if paths.volatilities is None:
            risks = book.holdings * np.sqrt(paths.variances)
        else:
            risks = book.holdings * paths.volatilities[:-1] * np.sqrt(lengths)[:, None, None]
        gaussian = (risks * paths.shocks.normals[:, : market.assets]).sum(1)
        proxy: Grid = gaussian**2 - ((risks if market.mixing is None else market.mixing @ risks) ** 2).sum(1)
        return proxy


class VegaHedge(_Hedge):
    @staticmethod
    def refusal(world: World) -> str | None:
        return (
            _Hedge.refusal(world) if isinstance(world.dynamics, RandomVolatility) else "it needs stochastic volatility"
        )

    def rows(self, evidence: Evidence) -> list[Row]:
        dynamics, volatilities = self.world.dynamics, evidence.seen.paths.volatilities
        assert isinstance(dynamics, RandomVolatility) and volatilities is not None
        return [self.worths @ (self.book(evidence).ratios[2] * self.relative(dynamics.surprises(volatilities)))]
