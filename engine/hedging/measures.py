"""One world under the pricing measure and under the real one, and its constant-volatility twin under both."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from engine.arrays import Cube, Grid, Row
from engine.hedging.endings import Conditional, Endings, Sampled, to_exponentials, walk
from engine.hedging.formula import Diffusion
from engine.hedging.terms import Bounds
from engine.models.stochastic_volatility import RandomVolatility
from engine.requests import RealWorld
from engine.case import PricingCase

_NONE: Grid = np.empty((0, 0))


class Measures:
    """In the real world the asset grows at `drift`, and the volatility's driver drifts at the price of its risk."""

    def __init__(self, case: PricingCase, real_world: RealWorld) -> None:
        self.case, dynamics = case, case.dynamics
        self.volatility = dynamics if isinstance(dynamics, RandomVolatility) else None
        self.rho = float(self.volatility.rho[0]) if self.volatility else 0.0
        self.driver: Row = np.array([self.rho, np.sqrt(1 - self.rho**2)])
        """The volatility's Brownian motion, in terms of the first two factors."""
        self.risk_price = real_world.volatility_risk_price if self.volatility else 0.0
        self.growths: tuple[Row, Row] = dynamics.carry[:, 0].copy(), real_world.drift * dynamics.lengths
        """Each step's, under the pricing measure and the real one."""
        self.level, variance = float(case.holdings[0]), float(dynamics.typical_variances.sum())
        self.priced = Diffusion(self.level, float(self.growths[0].sum()), variance)
        self.real = replace(self.priced, growth=float(self.growths[1].sum()))
        """The twin's laws. Under Black-Scholes without cash dividends, their final levels are the world's own."""
        self.cash: Row = dynamics.dividends[:, 0] / case.market.spots[0]
        """Each step's dividend, as a share of today's spot."""


@dataclass(frozen=True)
class _Steps:
    """Each step's log return is its growth + `drift` + `scale` × `moves`."""

    moves: Cube
    scale: Row
    drift: Row
    variances: Cube
    leverage: Grid


class Scene:
    """One block of draws. `real` picks the measure, and `scale` multiplies today's spot."""

    def __init__(self, measures: Measures, bounds: Bounds, draws: Cube, conditioned: bool = False) -> None:
        self._measures, self._bounds, self._draws, self._conditioned = measures, bounds, draws, conditioned
        self._dynamics = measures.case.dynamics
        self._roots: Row = np.sqrt(self._dynamics.lengths)

    def endings(self, real: bool, scale: float = 1.0) -> Endings:
        if not self._conditioned:
            return self.sampled(real, scale)
        measures, risk_price = self._measures, real * self._measures.risk_price
        shifts, variances = self._given_volatility(risk_price) if risk_price else self._plain_law
        return Conditional(scale * measures.level * np.exp(measures.growths[real].sum() + shifts), variances)

    def sampled(self, real: bool, scale: float = 1.0) -> Sampled:
        measures, risk_price = self._measures, real * self._measures.risk_price
        steps = self._evolve(risk_price) if risk_price else self._plain_steps
        return self._walk(steps, measures.growths[real], measures.cash / scale).scaled(scale * measures.level)

    def twin(self, law: Diffusion) -> Endings:
        """The same draws under a constant drift and volatility, and without cash dividends."""
        shares = self._dynamics.lengths / self._dynamics.lengths.sum()
        if self._conditioned:
            explained = self._measures.rho**2 * law.variance
            driver = np.tensordot(np.outer(np.sqrt(shares), self._measures.driver), self._draws[:, :2], 2)
            logs = law.growth + self._measures.rho * law.deviation * driver - explained / 2
            return Conditional(law.level * np.exp(logs), np.full(logs.size, law.variance - explained))
        variances = law.variance * shares
        steps = _Steps(self._draws, np.sqrt(variances), -variances / 2, variances[:, None, None], _NONE)
        return self._walk(steps, law.growth * shares, np.zeros(shares.size)).scaled(law.level)

    @cached_property
    def _plain_steps(self) -> _Steps:
        return self._evolve(0.0)

    @cached_property
    def _plain_law(self) -> tuple[Row, Row]:
        return self._given_volatility(0.0)

    @cached_property
    def _exponentials(self) -> Grid:
        if not self._measures.case.contract.own_draws:
            return _NONE
        draws = self._draws[:, -1].copy()
        to_exponentials(draws)
        return draws

    def _shifted(self, risk_price: float) -> Cube:
        if not risk_price:
            return self._draws
        shifted: Cube = self._draws[:, :2] + np.outer(risk_price * self._roots, self._measures.driver)[:, :, None]
        return shifted

    def _spillover(self, risk_price: float, variances: Cube) -> Cube | float:
        """What the driver's drift adds to each log return through the correlation. The asset's growth is given."""
        lean = risk_price * self._measures.rho
        return lean * self._roots[:, None, None] * np.sqrt(variances) if lean else 0.0

    def _evolve(self, risk_price: float) -> _Steps:
        paths = self._measures.case.evolve(self._shifted(risk_price))
        moves = paths.moves - self._spillover(risk_price, paths.variances) if risk_price else paths.moves
        drift = (paths.drift - self._dynamics.carry)[:, 0].copy()
        leverage = self._dynamics.leverage(paths) if self._bounds.on_path else _NONE
        return _Steps(moves, paths.scale[:, 0].copy(), drift, np.ascontiguousarray(paths.variances), leverage)

    def _given_volatility(self, risk_price: float) -> tuple[Row, Row]:
        assert self._measures.volatility
        given = self._measures.volatility.volatility_paths(self._dynamics.shocks(self._shifted(risk_price)))
        shifts = given.shifts - self._spillover(risk_price, given.variances)
        return shifts[:, 0].sum(0), (1 - self._measures.rho**2) * given.variances[:, 0].sum(0)

    def _walk(self, steps: _Steps, growths: Row, cash: Row) -> Sampled:
        case, out = self._measures.case, np.empty((3, self._draws.shape[2]))
        early = int(np.searchsorted(case.times, case.contract.times[:1], "right").sum())
        drift, side = steps.drift + growths, self._bounds.side
        bridges = steps.variances, steps.leverage, self._exponentials
        walk(steps.moves, steps.scale, drift, *bridges, cash, side, early, out)
        return Sampled(*out)
