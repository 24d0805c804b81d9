"""Dupire's local volatility, from each asset's surface. An asset without one moves as under Black-Scholes."""

from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from engine.market.market import Market
from engine.market.surface import Smile
from engine.models import local_steps
from engine.models.base import Dynamics, Model, Paths, Shocks, State
from engine.models.black_scholes import Lognormal
from engine.models.lazy import Depth, LazyPaths, Walks
from engine.numerics.arrays import SMALL, Cube, Grid, Indices, Row, aligned_empty, power_of_two
from engine.spec.errors import invalid

_MOST_NODES, _LEAST_NODES, _USUAL_TABLES = 384, 128, 2**19
"""A table has the most nodes while all of a case's together have no more than this."""
_MOST_ROWS = 2**16
"""Steps × surfaces. A case's tables then take 134 MB."""
_WIDTH = 0.7
"""Half the nodes lie within this many deviations, at the last time, of the forward."""
_LEAST_STEPS = 16
"""In a year, and in all."""
_STEEP_STEPS = 6
"""Over the first steps any smile is steep. They do no harm, as paths have hardly spread."""
_ROUGH = 0.025
"""Where a step's variance typically differs from that at its start by more, bias was seen not to fall with the step."""


class _Table(NamedTuple):
    """The arguments of `local_steps.walk` for one asset."""

    steps: Cube
    width: float
    terms: Grid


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
        self._walks = Walks()

    @cached_property
    def typical_variances(self) -> Grid:
        return np.maximum(np.diff(self.market.variance(self.nodes), axis=0), 0.0)

    @property
    def size(self) -> int:
        return self.carry.size + self._rows * self._nodes // 32

    @cached_property
    def _tables(self) -> dict[int, _Table]:
        return {asset: self._tabulate(asset, smile) for asset, smile in self.smiles.items()}

    @property
    def widening(self) -> int:
        """Each block reads every step's table, which costs as much as a few hundred paths."""
        return 4 if self.smiles else 1

    @property
    def rough(self) -> bool:
        for asset, smile in self.smiles.items():
            _, nodes, totals = self._local_variances(smile)
            steps, variances = self._tables[asset].steps, self.typical_variances[:, asset, None] + SMALL
            chances = np.exp(-(nodes**2) / (2 * variances.cumsum(0))) * np.gradient(nodes)
            gaps = np.log((steps[..., 0] ** 2 + 2 * steps[..., 1] ** 2) / totals) ** 2
            by_step = (chances * gaps).sum(1) / (chances.sum(1) + SMALL)
            if by_step[_STEEP_STEPS:] @ variances[_STEEP_STEPS:, 0] > _ROUGH**2 * variances.sum():
                return True
        return False

    def _local_variances(self, smile: Smile) -> tuple[float, Row, Grid]:
        """The nodes' width, the nodes, and what each step's variance would be if the spot stayed at each."""
        # A width that no bump moves keeps the nodes where they are, so that differences see no noise from them.
        width = _WIDTH * smile.surface.deviation(float(self.nodes[-1]))
        nodes = local_steps.nodes_for(width, self._nodes)
        return width, nodes, local_steps.step_variances(nodes, self.nodes, *smile.table(nodes, float(self.nodes[-1])))

    def _tabulate(self, asset: int, smile: Smile) -> _Table:
        width, nodes, totals = self._local_variances(smile)
        random, floor = self.market.forwards(asset, self.nodes)
        drag = self.market.quantos[asset].drag if asset in self.market.quantos else 0.0
        growth = random[1:] / random[:-1]
        terms = [
            random[:-1],
            floor[:-1],
            growth,
            self.dividends[:, asset],
            drag * np.sqrt(self.lengths),
            np.log(growth) - self.carry[:, asset],
        ]
        return _Table(local_steps.step_table(nodes, totals), width, np.column_stack(terms))

    def evolve(self, shocks: Shocks, start: State) -> Paths:
        return self._paths(shocks, start.spots[None])

    def restep(self, shocks: Shocks, spots: Cube) -> Paths:
        return self._paths(shocks, spots)

    def _paths(self, shocks: Shocks, starts: Cube) -> Paths:
        """Their variances are at the middle of each step's two ends."""
        walk = self._walks.of_block(partial(self._walk, shocks.normals, starts), shocks.normals.shape[2])

        def spots_at(rows: Indices) -> Cube:
            spots = walk(Depth.EVERY_STEP if rows.size == self.nodes.size else Depth.SOME_SPOTS, rows)["spots"]
            return spots if len(spots) == rows.size else spots[rows]

        known = {"scale": self._ones, "drift": self.carry, "volatilities": None}
        known |= {"surplus": None} if self.known_growth else {}
        return LazyPaths(shocks=shocks, spots_at=spots_at, detail=lambda name: walk(Depth.DETAILS, None)[name], **known)

    def _walk(self, normals: Cube, starts: Cube, depth: Depth, rows: Indices | None) -> dict[str, Cube]:
        """`starts` has a row for the first step alone, or for each."""
        (steps, assets), paths, chained = self.carry.shape, normals.shape[2], len(starts) == 1
        plain, detailed = [each for each in range(assets) if each not in self.smiles], depth == Depth.DETAILS
        rows = self._all_rows if depth or plain or rows is None else rows
        spots = aligned_empty(rows.size, assets, paths)
        details = aligned_empty(detailed * (3 if self.known_growth else 4), steps, assets, paths)
        spots[0] = starts[0]
        if plain:
            scale = np.sqrt(self.typical_variances)
            if chained:
                spots = self._compound(State(starts[0]), normals, scale, self.carry - scale**2 / 2)
            for asset in plain if detailed or not chained else ():
                deviations = scale[:, asset, None]
                moves = deviations * (normals[:, asset] - deviations / 2)
                if not chained:
                    ends = starts[:-1, asset] * np.exp(self.carry[:, asset, None] + moves)
                    spots[1:, asset] = np.maximum(ends - self.dividends[:, asset, None], 0.0)
                if detailed:
                    details[0, :, asset], details[1, :, asset], details[2:, :, asset] = moves, deviations**2, 0.0
        for asset, table in self._tables.items():
            local_steps.walk(*table, normals, asset, spots[:1] if chained else starts, rows, spots, details)
            if detailed:
                local_steps.describe(table.terms, normals, asset, spots if chained else starts, details)
        return {"spots": spots, **dict(zip(("moves", "variances", "bends", "surplus"), details, strict=False))}

    def volatility_response(self, paths: Paths) -> Cube | None:
        """A step's bend is half of how far its deviation moves with its normal."""
        deviations = np.sqrt(paths.variances + SMALL)
        assert isinstance(paths, LazyPaths)
        response: Cube = 2 * paths.detail("bends") / deviations
        return response

    def leg(self, first: int, last: int) -> Dynamics:
        """It keeps today's tables: the local volatility at a later time is not that of a surface seen from then."""
        steps = slice(first, last)
        leg = LocalDynamics(replace(self.market, dividends=()), self.nodes[first + 1 : last + 1], self._terms)
        leg.nodes, leg.lengths, leg.carry = self.nodes[first : last + 1], self.lengths[steps], self.carry[steps]
        without_cash = np.array([1.0, 1.0, 1.0, 0.0, 1.0, 1.0])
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
