"""Dupire's local volatility, from each asset's surface. An asset without one moves as under Black-Scholes."""

from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum
from functools import cached_property, partial
from typing import ClassVar, Literal, Self

import numpy as np

from requote.engine.market.market import Market
from requote.engine.models import local_walk
from requote.engine.models.base import ComputedErrors, Dynamics, GaussianSteps, Model
from requote.engine.models.black_scholes import Lognormal, change_of, diffusion
from requote.engine.models.lazy import Depth, LazyPaths, Walks
from requote.engine.models.local_drift import quadrature
from requote.engine.models.local_motions import Motion, step_correlation
from requote.engine.models.local_steps import Resolution, StepTables, long_steps, motions, numbers_in, tabulated
from requote.engine.models.local_stretching import stretching
from requote.engine.models.local_sweep import AssetChange, AssetSteps, LocalChange, LocalSweep
from requote.engine.models.local_tables import POWERS
from requote.engine.models.mixing import Mixer, multiply
from requote.engine.models.paths import Paths, Shocks, State
from requote.engine.models.sweeps import ReturnSweep, Seeds, Sweep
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
_MOST_STRETCHING = 4.0
"""On an index surface at twice this, 100 paths in 65,536 carried 98% of the variance that the tables gave vega."""
_NUDGE = 1e-7
_SURFACE, _ROW, _LONG_ROW, _MOTION = 1.5e6, 4.5e4, 1.6e5, 1.7e5
"""Modelled nanoseconds: to read a surface, and to tabulate a step of it; more for a long one, and for its motion."""
_COARSE_SHARE = 0.6
"""Of those, for coarse tables. All were timed on an index surface, with 12 to 504 steps."""


class Fidelity(IntEnum):
    """How closely a model's steps are tabulated. Each takes the short cuts of those before it."""

    FINE = 0
    COARSE = 1
    """Its tables have half the rows."""
    ROUGH = 2
    """A tiny move leaves alone how a step's normal follows its Brownian motion. That is under 1% of a derivative."""


class LocalDynamics(Dynamics):
    """Nothing is fitted or tabulated until a path is asked for."""

    exact_steps, cost, sweep_cost = True, 2.5, (5.0, 7.0)

    def __init__(self, market: Market, times: Row, terms: Model, fidelity: Fidelity = Fidelity.FINE) -> None:
        super().__init__(market, times, terms)
        self._rows = times.size * len(market.surfaces)
        self._coarse, self._rough = fidelity >= Fidelity.COARSE, fidelity >= Fidelity.ROUGH
        self._cells = _CELLS // 2 if self._coarse or self._rows > _USUAL_ROWS else _CELLS
        self._resolution = Resolution(self._cells, 2 if self._coarse else 1)
        if self._rows > _MOST_ROWS:
            count = f"{times.size:,} steps on {len(market.surfaces)} surfaces"
            raise invalid("method.steps_per_year", f"{count} are too many: their product may be {_MOST_ROWS:,}.")
        self.smiles = {asset: market.smile(asset) for asset in market.surfaces}
        self.known_growth = not any(market.quantos[asset].drag for asset in market.quantos.keys() & self.smiles)
        self._walks = Walks()

    @cached_property
    def _plain_steps(self) -> GaussianSteps:
        """Those of the assets without a surface, and about those of the others."""
        return diffusion(self)

    @property
    def diffusion_variances(self) -> Grid:
        return self._plain_steps.variances

    @property
    def size(self) -> int:
        return self.carry.size + len(self.smiles) * numbers_in(self.lengths.size, self._cells) // 64

    @property
    def set_up(self) -> float:
        moves = self.market.mixing is not None and not self._rough
        long = long_steps(self.lengths.size, self._cells) * (_LONG_ROW + _MOTION * moves)
        tables = _ROW * self._rows + (_SURFACE + long) * len(self.smiles)
        return super().set_up + tables * (_COARSE_SHARE if self._coarse else 1.0)

    @property
    def widening(self) -> int:
        """Each block reads every step's table, which costs as much as a few hundred paths. So it has about 8,192."""
        return min(max(self.carry.size // 8, 1), 4)

    @cached_property
    def computed_errors(self) -> ComputedErrors:
        """A step's normals have the right correlation, and a quanto's the right mean, on average over the scores.

        What is left goes with the part of that correction which is not due to the timing of the variance alone.
        """
        market, lost = self.market, np.zeros(self.lengths.size)
        for step, own in self._joint_motions.items():
            timed = step_correlation(market.correlation, [motion.timing for motion in own])
            lost[step] = np.abs(self.mixer.correlation[step] - timed).max()
        shares = self.typical_variances.mean(1) + SMALL
        coupling = (lost * shares).cumsum() / shares.cumsum()
        for asset in [asset for asset, quanto in market.quantos.items() if quanto.drag]:
            drifts = np.zeros(self.lengths.size)
            for step, motion in self._motions.get(asset, {}).items():
                drifts[step] = abs(market.quantos[asset].drag * (motion.drift - motion.timing.drift))
            coupling = np.maximum(coupling, (drifts * np.sqrt(shares)).cumsum() / np.sqrt(shares.cumsum()))
        tables = _BY_TABLES * max(steps.error for steps in self._steps.values())
        return ComputedErrors(tables, _BY_COUPLING * coupling)

    @cached_property
    def _steps(self) -> dict[int, StepTables]:
        return {asset: tabulated(smile, self.nodes, self._resolution).steps for asset, smile in self.smiles.items()}

    @cached_property
    def _terms_by_step(self) -> dict[int, Grid]:
        """Each asset's `terms`, for `local_walk.walk`."""
        market, terms = self.market, {}
        for asset in self.smiles:
            random, floor = market.forwards(asset, self.nodes)
            growth, drags = random[1:] / random[:-1], np.zeros(self.lengths.size)
            if asset in market.quantos:  # The drift of its Brownian motion is one of each step's normal.
                drags = np.sqrt(self.lengths)
                for step, motion in self._motions.get(asset, {}).items():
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

    @cached_property
    def _motions(self) -> dict[int, dict[int, Motion]]:
        """By asset and step, for those that move with another asset or with an exchange rate."""
        moving = [asset for asset in self.smiles if self.market.mixing is not None or asset in self.market.quantos]
        return {asset: motions(self.smiles[asset], self.nodes, self._resolution) for asset in moving}

    @cached_property
    def _joint_motions(self) -> dict[int, list[Motion]]:
        """Every asset's, for each step that is long for any, if they are correlated."""
        long = set[int]() if self.market.mixing is None else set[int]().union(*self._motions.values())
        return {step: self._motions_in(step) for step in sorted(long)}

    def _motions_in(self, step: int) -> list[Motion]:
        even = Motion.lognormal(float(self.lengths[step]), np.array([0.0, 1.0]), np.ones(1))
        return [self._motions.get(asset, {}).get(step, even) for asset in range(self.market.assets)]

    def _by_step(self, correlation: Grid, moved: Self | None = None, steps: range | None = None) -> Cube:
        """The correlations of the normals, in some steps or in all. `moved` is as in `step_correlation`."""
        steps = range(self.lengths.size) if steps is None else steps
        found = np.tile(correlation, (len(steps), 1, 1))
        for step in self._joint_motions.keys() & steps:
            others = moved._motions_in(step) if moved else ()
            found[step - steps.start] = step_correlation(correlation, self._joint_motions[step], others)
        return found

    @cached_property
    def _correlations(self) -> Cube:
        return self._by_step(self.market.correlation)

    @cached_property
    def mixer(self) -> Mixer:
        return Mixer.by_step(self._correlations) if self._joint_motions else super().mixer

    @cached_property
    def _correlation_slopes(self) -> Cube:
        return (self._by_step(self.market.correlation + _NUDGE) - self._correlations) / _NUDGE

    def by_correlation(self, sweep: Sweep, shocks: Shocks) -> Cube:
        return self.mixer.by_correlation(sweep.normals, shocks.normals, slopes=self._correlation_slopes)

    @cached_property
    def chaotic(self) -> bool:
        return any(
            stretching(each.tables, each.shapes, quadrature(POWERS)) > _MOST_STRETCHING for each in self._steps.values()
        )

    def sweep(self, paths: Paths, seeds: Seeds) -> Sweep:
        plain = None
        if len(self.smiles) < self.market.assets:
            plain = ReturnSweep(paths, seeds, self.dividends, self._plain_steps.scale)
        return LocalSweep(paths, seeds, self._asset_steps(bool(seeds.bridges)), plain)

    def change_to(self, nudged: Self, watched: bool) -> LocalChange:
        """It gives the nudged model its tables, of which only the steps that the move reaches are new."""
        nudged._steps, nudged._motions, retaken = {}, {}, dict[int, range]()
        for asset, smile in self.smiles.items():
            found, steps = tabulated(smile, self.nodes, self._resolution).after_nudge(
                nudged.smiles[asset], nudged.nodes
            )
            nudged._steps[asset], retaken[asset] = found.steps, steps
            if self._rough:
                kept = self._motions[asset].items() if asset in self.market.quantos else ()
                nudged._motions[asset] = {at: each._replace(length=nudged.lengths[at]) for at, each in kept}
            elif asset in self._motions:
                nudged._motions[asset] = self._motions[asset] | found.motions(steps)
        moves, usual, moved = (
            nudged.market.spots - self.market.spots,
            *(each._asset_steps(watched) for each in (self, nudged)),
        )
        assets = {at: AssetChange.between(usual[at], moved[at], steps, moves[at]) for at, steps in retaken.items()}
        mixed = [] if self._rough else sorted(self._joint_motions.keys() & set[int]().union(*retaken.values()))
        steps = range(mixed[0], mixed[-1] + 1) if mixed and self.mixer.precision is not None else range(0)
        plain = change_of(self, self._plain_steps, nudged, nudged._plain_steps)
        return LocalChange(assets, plain, slice(steps.start, steps.stop), self._remixing(nudged, steps))

    def shocks_for_each(self, moved: Self) -> Callable[[Shocks], Shocks]:
        if not self._joint_motions or self.mixer.precision is None:
            return super().shocks_for_each(moved)
        matrices = self._remixing(moved, range(self.lengths.size)) + np.eye(self.market.assets)

        def remixed(shocks: Shocks) -> Shocks:
            multiply(matrices, shocks.normals, 0, normals := aligned_empty(*shocks.normals.shape))
            return replace(shocks, normals=normals)

        return remixed

    def _remixing(self, moved: Self, steps: range) -> Cube:
        """As `Mixer.remixing`, in these steps. A step's correlations depend on the shapes of the assets' smiles."""
        assets, correlation = self.market.assets, self.market.correlation
        if not steps:
            return np.empty((0, assets, assets))
        own = slice(steps.start, steps.stop)
        return self.mixer.part(own).remixing(self._by_step(correlation, moved, steps) - self._correlations[own])

    def _asset_steps(self, watched: bool) -> dict[int, AssetSteps]:
        shapes = self._shapes if watched else dict.fromkeys(self.smiles, np.empty((0, 0, 0)))
        return {at: AssetSteps(steps, self._terms_by_step[at], shapes[at]) for at, steps in self._steps.items()}

    def evolve(self, shocks: Shocks, start: State) -> Paths:
        """Their variances are at the middle of each step's two ends."""
        walk = self._walks.of_block(partial(self._walk, shocks.normals, start), shocks.normals.shape[2])

        def spots_at(rows: Indices) -> Cube:
            spots = walk(Depth.EVERY_STEP if rows.size == self.nodes.size else Depth.SOME_SPOTS, rows)["spots"]
            return spots if len(spots) == rows.size else spots[rows]

        known = {"scale": self._ones, "drift": self.carry, "volatilities": None}
        known |= {"surplus": None} if self.known_growth else {}
        return LazyPaths(shocks=shocks, spots_at=spots_at, detail=lambda name: walk(Depth.DETAILS, None)[name], **known)

    def _walk(self, normals: Cube, start: State, depth: Depth, rows: Indices | None) -> dict[str, Cube]:
        (steps, assets), paths = self.carry.shape, normals.shape[2]
        plain, detailed = [each for each in range(assets) if each not in self.smiles], depth == Depth.DETAILS
        rows = self._all_rows if depth or rows is None else rows
        details = aligned_empty(detailed * (3 if self.known_growth else 4), steps, assets, paths)
        if plain:
            spots = self._compound(start, normals, self._plain_steps.scale, self._plain_steps.drift, rows)
        else:
            spots = aligned_empty(rows.size, assets, paths)
            spots[0] = start.spots
        for asset in plain if detailed else ():
            deviations = self._plain_steps.scale[:, asset, None]
            details[0, :, asset] = deviations * (normals[:, asset] - deviations / 2)
            details[1, :, asset], details[2:, :, asset] = deviations**2, 0.0
        for asset, (laws, tables, shapes, _) in self._steps.items():
            terms = self._terms_by_step[asset]
            local_walk.walk(laws, tables, shapes, terms, normals, asset, rows, spots, details)
            if detailed:
                local_walk.describe(self._shapes[asset], terms, normals, asset, spots, details)
        return {"spots": spots, **dict(zip(("moves", "variances", "leverage", "surplus"), details, strict=False))}

    def leverage(self, paths: Paths) -> Cube | None:
        assert isinstance(paths, LazyPaths)
        return paths.detail("leverage")

    def merged_draws(self, block_paths: Callable[[], Paths], draws: Cube, ends: Indices, coarser: Dynamics) -> Cube:
        """Those that lead it through our own spots. Where volatility is rough, a sum of our normals would not."""
        merged = super().merged_draws(block_paths, draws, ends, coarser)
        if not isinstance(coarser, LocalDynamics) or coarser.mixer.precision is None:
            return merged
        normals, spots = coarser.shocks(merged).normals.copy(), block_paths().spots[np.append(0, ends + 1)]
        for asset, (laws, tables, shapes, _) in coarser._steps.items():
            local_walk.retrace(laws, tables, shapes, coarser._terms_by_step[asset], spots, asset, normals)
        merged[:, : self.market.assets] = coarser.mixer.unmixed(normals[:, : self.market.assets])
        return merged

    def leg(self, first: int, last: int) -> Dynamics:
        """It keeps today's tables: the local volatility at a later time is not that of a surface seen from then."""
        steps = slice(first, last)
        leg = LocalDynamics(replace(self.market, dividends=()), self.nodes[first + 1 : last + 1], self.terms)
        leg.nodes, leg.lengths, leg.carry = self.nodes[first : last + 1], self.lengths[steps], self.carry[steps]
        without_cash = np.array([1.0, 1.0, 1.0, 0.0, 1.0, 1.0])
        leg._steps = {asset: each.part(first, last) for asset, each in self._steps.items()}
        leg._terms_by_step = {asset: terms[steps] * without_cash for asset, terms in self._terms_by_step.items()}
        leg.mixer = self.mixer.part(steps)
        return leg


def local_dynamics(market: Market, times: Row, terms: Model, fidelity: Fidelity = Fidelity.FINE) -> Dynamics:
    if market.surfaces and times.size:
        return LocalDynamics(market, times, terms, fidelity)
    return Lognormal(market, times, terms)


class TabulatedModel(Model):
    """It takes surfaces, and works out tables from them before any path."""

    takes_surfaces: ClassVar[bool] = True
    _fidelity: Fidelity = Fidelity.FINE

    def rough(self) -> Self:
        return self.with_fidelity(Fidelity.ROUGH)

    def with_fidelity(self, fidelity: Fidelity) -> Self:
        copy = self.model_copy()
        copy._fidelity = fidelity
        return copy


class LocalVolatility(TabulatedModel):
    """Each asset's volatility is the function of its spot and of time under which its surface's options reprice."""

    type: Literal["local_volatility"]
    """The kind of model."""

    def dynamics(self, market: Market, times: Row) -> Dynamics:
        return local_dynamics(market, times, self, self._fidelity)

    def default_steps(self, market: Market, years: float) -> int | None:
        """Each asset's own steps are exact. How it moves with another, or with an exchange rate, is not."""
        correlated = np.count_nonzero(market.correlation, axis=1) > 1
        dragged = [asset for asset, quanto in market.quantos.items() if quanto.drag]
        inexact = any(correlated[asset] or asset in dragged for asset in market.surfaces)
        return power_of_two(_LEAST_STEPS / min(years, 1)) if inexact else None
