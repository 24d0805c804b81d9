"""Dupire's local volatility, from each asset's surface. An asset without one moves as under Black-Scholes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from engine.market.market import Market
from engine.market.surface import Smile
from engine.models import local_steps
from engine.models.base import Dynamics, Model, Paths, Shocks, State
from engine.models.black_scholes import Lognormal
from engine.numerics.arrays import SMALL, Cube, Grid, Row, aligned_empty, power_of_two
from engine.spec.errors import invalid

_MOST_NODES, _LEAST_NODES, _USUAL_TABLES = 384, 128, 2**19
"""A table has the most nodes while all of a case's together have no more than this."""
_MOST_ROWS = 2**16
"""Steps × surfaces. A case's tables then take 134 MB."""
_WIDTH = 0.7
"""Half the nodes lie within this many deviations, at the last time, of the forward."""
_LEAST_STEPS = 16
"""In a year, and in all."""


class _Table(NamedTuple):
    """The arguments of `local_steps.walk` for one asset."""

    steps: Cube
    width: float
    terms: Grid


@dataclass(frozen=True, kw_only=True)
class _LocalPaths(Paths):
    """Its variances are those at the middle of each step's two ends."""

    bends: Cube
    """(step, asset, path): half of how far each step's deviation moves with its normal."""


class LocalDynamics(Dynamics):
    """Nothing is fitted or tabulated until a path is asked for."""

    cost = 2.5
    resteps = True

    def __init__(self, market: Market, times: Row, terms: Model) -> None:
        super().__init__(market, times, terms)
        self._rows = times.size * len(market.surfaces)
        self._nodes = int(np.clip(_USUAL_TABLES // self._rows, _LEAST_NODES, _MOST_NODES))
        if self._rows > _MOST_ROWS:
            count = f"{times.size:,} steps on {len(market.surfaces)} surfaces"
            raise invalid("method.steps_per_year", f"{count} are too many: their product may be {_MOST_ROWS:,}.")
        self.smiles = {asset: market.smile(asset) for asset in market.surfaces}
        self.known_growth = not any(market.quantos[asset].drag for asset in market.quantos.keys() & self.smiles)

    @cached_property
    def typical_variances(self) -> Grid:
        return np.maximum(np.diff(self.market.variance(self.nodes), axis=0), 0.0)

    @property
    def size(self) -> int:
        return self.carry.size + self._rows * self._nodes // 32

    @cached_property
    def _tables(self) -> dict[int, _Table]:
        return {asset: self._tabulate(asset, smile) for asset, smile in self.smiles.items()}

    def _tabulate(self, asset: int, smile: Smile) -> _Table:
        # A width that no bump moves keeps the nodes where they are, so that differences see no noise from them.
        width = _WIDTH * smile.surface.deviation(float(self.nodes[-1]))
        nodes = local_steps.nodes_for(width, self._nodes)
        totals = local_steps.step_variances(nodes, self.nodes, *smile.table(nodes, float(self.nodes[-1])))
        random, floor = self.market.forwards(asset, self.nodes)
        drag = self.market.quantos[asset].drag if asset in self.market.quantos else 0.0
        terms = [
            random[:-1],
            floor[:-1],
            random[1:] / random[:-1],
            self.dividends[:, asset],
            drag * np.sqrt(self.lengths),
        ]
        return _Table(local_steps.step_table(nodes, totals), width, np.column_stack(terms))

    def evolve(self, shocks: Shocks, start: State) -> Paths:
        (steps, assets), normals = self.carry.shape, shocks.normals
        moves, deviations, bends = (aligned_empty(steps, assets, normals.shape[2]) for _ in range(3))
        if len(self.smiles) < assets:
            scale = np.sqrt(self.typical_variances)
            spots = self._compound(start, normals, scale, self.carry - scale**2 / 2)
            deviations[:], bends[:] = scale[:, :, None], 0.0
            moves[:] = deviations * (normals[:, :assets] - deviations / 2)
        else:
            spots = aligned_empty(steps + 1, assets, normals.shape[2])
            spots[0] = start.spots
        surplus = None if self.known_growth else np.zeros_like(moves)
        for asset, table in self._tables.items():
            local_steps.walk(*table, normals, asset, spots[:1], spots, moves, deviations, bends)
            _, floor, growth, _, drag = table.terms.T[:, :, None]
            if floor.any() or drag.any():  # from the random part's terms to the spot's
                share = np.maximum(1 - floor / np.maximum(spots[:-1, asset], SMALL), SMALL)
                move, deviation, bend = moves[:, asset], deviations[:, asset], bends[:, asset]
                excess = np.log(growth) - self.carry[:, asset, None]
                if surplus is not None:
                    dragged = np.expm1(-drag * (deviation - bend * normals[:, asset]))
                    surplus[:, asset] = excess + np.log1p(share * dragged)
                move[:] = excess + np.log1p(share * np.expm1(move) + SMALL)
                bend[:] = share * (bend + deviation**2 * (1 - share) / 2)
                deviation *= share
        variances, ones = np.square(deviations, out=deviations), np.ones_like(self.carry)
        return _LocalPaths(spots, shocks, moves, ones, self.carry, variances, surplus=surplus, bends=bends)

    def restep(self, shocks: Shocks, spots: Cube) -> Cube:
        ends, unused = aligned_empty(*spots.shape), np.empty((1, *spots.shape[1:]))
        for asset in range(self.market.assets):
            if table := self._tables.get(asset):
                local_steps.walk(*table, shocks.normals, asset, spots, ends, unused, unused.copy(), unused.copy())
                continue
            variances = self.typical_variances[:, asset, None]
            returns = self.carry[:, asset, None] - variances / 2 + np.sqrt(variances) * shocks.normals[:, asset]
            ends[1:, asset] = np.maximum(spots[:-1, asset] * np.exp(returns) - self.dividends[:, asset, None], 0.0)
        return ends[1:]

    def volatility_response(self, paths: Paths) -> Cube | None:
        assert isinstance(paths, _LocalPaths)
        return 2 * paths.bends / np.sqrt(paths.variances + SMALL)

    def leg(self, first: int, last: int) -> Dynamics:
        """It keeps today's tables: the local volatility at a later time is not that of a surface seen from then."""
        steps = slice(first, last)
        leg = LocalDynamics(replace(self.market, dividends=()), self.nodes[first + 1 : last + 1], self._terms)
        leg.nodes, leg.lengths, leg.carry = self.nodes[first : last + 1], self.lengths[steps], self.carry[steps]
        without_cash = np.array([1.0, 1.0, 1.0, 0.0, 1.0])
        leg._tables = {
            asset: _Table(table.steps[steps], table.width, table.terms[steps] * without_cash)
            for asset, table in self._tables.items()
        }
        return leg


class LocalVolatility(Model):
    """Each asset's volatility is the function of its spot and of time under which its surface's options reprice."""

    type: Literal["local_volatility"]
    """The kind of model."""

    takes_surfaces: ClassVar[bool] = True

    def dynamics(self, market: Market, times: Row) -> Dynamics:
        return LocalDynamics(market, times, self) if market.surfaces and times.size else Lognormal(market, times, self)

    def default_steps(self, market: Market, years: float) -> int | None:
        return power_of_two(_LEAST_STEPS / min(years, 1)) if market.surfaces else None
