"""Dupire's local volatility, from each asset's surface. An asset without one moves as under Black-Scholes."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar, Literal

import numpy as np

from requote.engine.market.market import Market
from requote.engine.models import local_walk
from requote.engine.models.base import ComputedErrors, Dynamics, Model
from requote.engine.models.black_scholes import Lognormal
from requote.engine.models.lazy import Depth, LazyPaths, Walks
from requote.engine.models.local_drift import quadrature
from requote.engine.models.local_motions import Motion, step_correlation
from requote.engine.models.local_steps import StepTables, motions, numbers_in, tabulated
from requote.engine.models.mixing import Mixer
from requote.engine.models.paths import Paths, Shocks, State
from requote.engine.numerics.arrays import SMALL, Cube, Grid, Indices, Row, aligned_empty, power_of_two
from requote.engine.spec.errors import invalid

_CELLS, _USUAL_ROWS = 256, 2**12
"""The scores that a short step's table has. With more steps × surfaces than this, it has half as many."""
_MOST_ROWS = 2**16
"""A case's tables then take about 500 MB."""
_SHAPE_ROWS = 128
_LEAST_STEPS = 4
"""In a year, and in all, where steps are not exact."""
_BY_TABLES, _BY_COUPLING = 1.25, 0.5
"""A price's bias, over the payoff's deviation: for each unit of the tables' error, and of the correlation that a step
loses to its assets' smiles. Both were fitted to digitals, puts and notes on index surfaces moved by up to 20%."""
_MOVED = 0.5
"""The share of a step's whole correction that a Greek's scale may move. Fitted to worst-of puts across earnings."""
_ROW_NANOSECONDS = 1.5e5
"""Modelled, to tabulate one step of one surface."""


class LocalDynamics(Dynamics):
    """Nothing is fitted or tabulated until a path is asked for."""

    cost = 2.5
    resteps = True

    def __init__(self, market: Market, times: Row, terms: Model) -> None:
        super().__init__(market, times, terms)
        self._rows = times.size * len(market.surfaces)
        self._cells = _CELLS if self._rows <= _USUAL_ROWS else _CELLS // 2
        if self._rows > _MOST_ROWS:
            count = f"{times.size:,} steps on {len(market.surfaces)} surfaces"
            raise invalid("method.steps_per_year", f"{count} are too many: their product may be {_MOST_ROWS:,}.")
        self.smiles = {asset: market.smile(asset) for asset in market.surfaces}
        self.known_growth = not any(market.quantos[asset].drag for asset in market.quantos.keys() & self.smiles)
        self._walks = Walks()

    @cached_property
    def diffusion_variances(self) -> Grid:
        return np.maximum(np.diff(self.market.variance(self.nodes), axis=0), 0.0)

    @property
    def size(self) -> int:
        return self.carry.size + len(self.smiles) * numbers_in(self.lengths.size, self._cells) // 64

    @property
    def set_up(self) -> float:
        return super().set_up + _ROW_NANOSECONDS * self._rows

    @property
    def widening(self) -> int:
        """Each block reads every step's table, which costs as much as a few hundred paths."""
        return 4

    @cached_property
    def computed_errors(self) -> ComputedErrors:
        """A step's normals have the right correlation, and a quanto's the right mean, on average over the scores.

        What is left goes with the part of that correction which is not due to the timing of the variance alone.
        """
        market, (lost, corrected) = self.market, np.zeros((2, self.lengths.size))
        for step, own in self._joint_motions.items():
            timed = step_correlation(market.correlation, [motion.timing for motion in own])
            lost[step] = np.abs(self._mixer.correlation[step] - timed).max()
            corrected[step] = np.abs(self._mixer.correlation[step] - market.correlation).max()
        shares = self.typical_variances.mean(1) + SMALL
        coupling, held = ((each * shares).cumsum() / shares.cumsum() for each in (lost, corrected))
        for asset in [asset for asset, quanto in market.quantos.items() if quanto.drag]:
            drifts = np.zeros(self.lengths.size)
            for step, motion in self._motions(asset).items():
                drifts[step] = abs(market.quantos[asset].drag * (motion.drift - motion.timing.drift))
            coupling = np.maximum(coupling, (drifts * np.sqrt(shares)).cumsum() / np.sqrt(shares.cumsum()))
        tables = _BY_TABLES * max(steps.error for steps in self._steps.values())
        return ComputedErrors(tables, _BY_COUPLING * coupling, _BY_COUPLING * np.maximum(coupling, _MOVED * held))

    @cached_property
    def _steps(self) -> dict[int, StepTables]:
        return {asset: tabulated(smile, self.nodes, self._cells) for asset, smile in self.smiles.items()}

    @cached_property
    def _terms_by_step(self) -> dict[int, Grid]:
        """Each asset's `terms`, for `local_walk.walk`."""
        market, terms = self.market, {}
        for asset in self.smiles:
            random, floor = market.forwards(asset, self.nodes)
            growth, drags = random[1:] / random[:-1], np.zeros(self.lengths.size)
            if asset in market.quantos:  # The drift of its Brownian motion is one of each step's normal.
                drags = np.sqrt(self.lengths)
                for step, motion in self._motions(asset).items():
                    drags[step] = motion.drift
                drags *= market.quantos[asset].drag
            excess = np.log(growth) - self.carry[:, asset]
            terms[asset] = np.column_stack([random[:-1], floor[:-1], growth, self.dividends[:, asset], drags, excess])
        return terms

    @cached_property
    def _shapes(self) -> dict[int, Cube]:
        shapes = {asset: np.empty((self.lengths.size, _SHAPE_ROWS, 3)) for asset in self.smiles}
        for asset, steps in self._steps.items():
            for step, drag in enumerate(self._terms_by_step[asset][:, 4].tolist()):
                table = steps.table(step)
                local_walk.shape_of(table, steps.laws[step + 1], quadrature(table.shape[1]), drag, shapes[asset][step])
        return shapes

    def _motions(self, asset: int) -> dict[int, Motion]:
        return motions(self.smiles[asset], self.nodes, self._cells) if asset in self.smiles else {}

    @cached_property
    def _joint_motions(self) -> dict[int, list[Motion]]:
        """Every asset's, for each step that is long for any, if they are correlated."""
        found = [] if self.market.mixing is None else [self._motions(asset) for asset in range(self.market.assets)]
        return {
            step: [each.get(step) or Motion.lognormal(self.nodes[step : step + 2], np.ones(1)) for each in found]
            for step in sorted(set[int]().union(*found))
        }

    @cached_property
    def _mixer(self) -> Mixer:
        if not self._joint_motions:
            return super()._mixer
        correlations = np.repeat(self.market.correlation[None], self.lengths.size, axis=0)
        for step, own in self._joint_motions.items():
            correlations[step] = step_correlation(self.market.correlation, own)
        return Mixer.by_step(correlations)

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
        for asset, (laws, tables, shapes, _) in self._steps.items():
            terms, begins = self._terms_by_step[asset], spots[:1] if chained else starts
            local_walk.walk(laws, tables, shapes, terms, normals, asset, begins, rows, spots, details)
            if detailed:
                local_walk.describe(self._shapes[asset], terms, normals, asset, spots if chained else starts, details)
        return {"spots": spots, **dict(zip(("moves", "variances", "bends", "surplus"), details, strict=False))}

    def volatility_response(self, paths: Paths) -> Cube | None:
        """A step's bend is half of how far its deviation moves with its normal."""
        deviations = np.sqrt(paths.variances + SMALL)
        assert isinstance(paths, LazyPaths)
        response: Cube = 2 * paths.detail("bends") / deviations
        return response

    def merged_draws(self, block_paths: Callable[[], Paths], draws: Cube, ends: Indices, coarser: Dynamics) -> Cube:
        """Those that lead it through our own spots. Where volatility is rough, a sum of our normals would not."""
        merged = super().merged_draws(block_paths, draws, ends, coarser)
        if not isinstance(coarser, LocalDynamics) or coarser._mixer.precision is None:
            return merged
        normals, spots = coarser.shocks(merged).normals.copy(), block_paths().spots[np.append(0, ends + 1)]
        for asset, (laws, tables, shapes, _) in coarser._steps.items():
            local_walk.retrace(laws, tables, shapes, coarser._terms_by_step[asset], spots, asset, normals)
        merged[:, : self.market.assets] = coarser._mixer.unmixed(normals[:, : self.market.assets])
        return merged

    def leg(self, first: int, last: int) -> Dynamics:
        """It keeps today's tables: the local volatility at a later time is not that of a surface seen from then."""
        steps = slice(first, last)
        leg = LocalDynamics(replace(self.market, dividends=()), self.nodes[first + 1 : last + 1], self.terms)
        leg.nodes, leg.lengths, leg.carry = self.nodes[first : last + 1], self.lengths[steps], self.carry[steps]
        without_cash = np.array([1.0, 1.0, 1.0, 0.0, 1.0, 1.0])
        leg._steps = {asset: each.part(first, last) for asset, each in self._steps.items()}
        leg._terms_by_step = {asset: terms[steps] * without_cash for asset, terms in self._terms_by_step.items()}
        leg._mixer = self._mixer.part(steps)
        return leg


class LocalVolatility(Model):
    """Each asset's volatility is the function of its spot and of time under which its surface's options reprice."""

    type: Literal["local_volatility"]
    """The kind of model."""

    takes_surfaces: ClassVar[bool] = True

    def dynamics(self, market: Market, times: Row) -> Dynamics:
        return LocalDynamics(market, times, self) if market.surfaces and times.size else Lognormal(market, times, self)

    def default_steps(self, market: Market, years: float) -> int | None:
        """Each asset's own steps are exact. How it moves with another, or with an exchange rate, is not."""
        correlated = np.count_nonzero(market.correlation, axis=1) > 1
        dragged = [asset for asset, quanto in market.quantos.items() if quanto.drag]
        inexact = any(correlated[asset] or asset in dragged for asset in market.surfaces)
        return power_of_two(_LEAST_STEPS / min(years, 1)) if inexact else None
