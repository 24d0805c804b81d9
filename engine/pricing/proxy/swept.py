"""A payoff's slopes along all of a proxy's directions from sweeps, so that the work goes with the assets.

A base differs from the centre in one asset's path. So a sweep of the centre's paths serves every other asset, and one
sweep of a level's paths, on which all the assets have moved, serves each base's own.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from requote.engine.anchors.directions import Directions
from requote.engine.cases.case import PathBlock
from requote.engine.greeks.payoffs import Payoff
from requote.engine.greeks.seeds import Watched, by_own_spots
from requote.engine.models.sweeps import Seeds, Sweep
from requote.engine.numerics.arrays import Array, Cube, Grid, Row
from requote.engine.pricing.proxy.slopes import Level, Markets, Slope

_NUDGE = 1e-6
"""In scales."""
_SLOPES = 3.0
"""A payoff's slopes cost about so many of its values."""


class _Nudge(NamedTuple):
    """What a tiny move does to a case. It is along one direction, or along one of each asset's at once."""

    change: Any
    per_unit: float
    discounting: Row


class _Sweeper:
    """One case's slopes. Like directions of different assets share one nudge, as no asset feels another's."""

    def __init__(self, markets: Markets, level: Level, groups: Sequence[Sequence[int]]) -> None:
        self.case = case = markets.at(level)
        self.nudges = []
        for group in groups:
            # Time goes back, where it meets no date.
            by = -_NUDGE if markets.directions.each[group[0]].kind == "time" else _NUDGE
            nudged = markets.at((*level, *((direction, by) for direction in group)))
            change = case.dynamics.change_to(nudged.dynamics, case.contract.continuous)
            self.nudges.append(
                _Nudge(change, case.discounted_notional / by, (nudged.discounts / case.discounts - 1) / by)
            )

    def swept(self, block: PathBlock, seeds: Sequence[Array], groups: int) -> tuple[Sweep, Array]:
        """The sweep; and as (group, payoff, asset, path), its effects along the first so many groups."""
        given = Seeds(self.case.rows, seeds[0], (seeds[1], seeds[2]) if seeds[1:] else None)
        sweep = self.case.dynamics.sweep(block.paths, by_own_spots(given, self.case, block.paths))
        return sweep, np.array([sweep.effect(each.change) * each.per_unit for each in self.nudges[:groups]])


class Swept:
    """A `RowMaker`."""

    def __init__(
        self, markets: Markets, payoff: Payoff, levels: Sequence[Level], crossed: Sequence[int], others: Sequence[int]
    ) -> None:
        """The `crossed` directions are taken at every base, and the `others` at the centre alone."""
        self._markets, self._payoff, self._levels, case = markets, payoff, levels, markets.case
        self._correlations = [at for at in crossed if markets.directions.each[at].kind == "correlation"]
        first, last = (_grouped(markets.directions, some) for some in (crossed, others))
        self._groups, self._crossed = first + last, len(first)
        self.labels = [Slope((), at, check) for check in range(1 + len(payoff.checks)) for at in self._taken(None)]
        self.labels += [Slope((base,), at) for level in levels for base in level for at in self._taken(self._crossed)]
        assert case.dynamics.sweep_cost
        sweep, effect = (cost * case.dynamics.carry.size for cost in case.dynamics.sweep_cost)
        payoffs, effects = len(levels) * case.market.assets, len(self._groups) + len(levels) * self._crossed
        slopes = _SLOPES * payoff.cost + 3.0 * case.rows.size * case.market.assets
        each_payoff = slopes + case.dynamics.carry.size * (1.0 + self._crossed)
        self.cost = (1 + len(levels)) * (markets.walk + sweep) + effects * effect + (1 + payoffs) * each_payoff
        self.set_up = markets.set_up(1 + len(levels) + effects, 1 + len(levels) + effects)

    def _taken(self, groups: int | None) -> list[int]:
        return [direction for group in self._groups[:groups] for direction in group] + self._correlations

    @cached_property
    def _centre(self) -> _Sweeper:
        return _Sweeper(self._markets, (), self._groups)

    @cached_property
    def _at_levels(self) -> list[_Sweeper]:
        return [_Sweeper(self._markets, level, self._groups[: self._crossed]) for level in self._levels]

    def rows(self, block: PathBlock) -> Grid:
        usual = Watched.of(self._payoff, block)
        seeds = _arrays(usual.seeds(self._payoff, block.case))
        values = np.zeros((len(seeds[0]), *block.present_values.shape))
        values[0] = block.present_values
        rows = [self._slopes(block, *self._centre.swept(block, seeds, len(self._groups)), values)]
        rows += [self._at_level(block, usual, sweeper) for sweeper in self._at_levels]
        return np.vstack([each.reshape(-1, each.shape[2]) for each in rows])

    def _at_level(self, block: PathBlock, usual: Watched, sweeper: _Sweeper) -> Cube:
        case, assets, other = block.case, block.case.market.assets, sweeper.case.on(block.draws)
        other.shocks = block.shocks
        watched = Watched.of(self._payoff, other)
        bases = [usual.with_asset(case, watched, asset) for asset in range(assets)]
        found = [_arrays(base.seeds(self._payoff, case)) for base in bases]
        seeds = [np.array([each[0] for each in arrays]) for arrays in zip(*found, strict=True)]
        own = [each.diagonal(axis1=0, axis2=2).swapaxes(1, 2)[None].copy() for each in seeds]
        sweep, effects = own_sweep, own_effects = sweeper.swept(other, own, self._crossed)
        if assets > 1:
            sweep, effects = self._centre.swept(block, seeds, self._crossed)
            for asset in range(assets):
                effects[:, asset, asset] = own_effects[:, 0, asset]
                if self._correlations:
                    sweep.normals[asset, :, asset::assets] = own_sweep.normals[0, :, asset::assets]
        return self._slopes(block, sweep, effects, np.array([case.present_values(base.seen) for base in bases]))

    def _slopes(self, block: PathBlock, sweep: Sweep, effects: Array, values: Cube) -> Cube:
        """(payoff, direction, path). `values` are each payoff's present values."""
        markets, rows = self._markets, list[Grid]()
        for group, nudge, effect in zip(self._groups, self._centre.nudges, effects, strict=False):
            for asset in (markets.directions.each[direction].asset for direction in group):
                rows.append(effect.sum(1) + nudge.discounting @ values if asset is None else effect[:, asset])
        if self._correlations:
            by_pair = markets.case.discounted_notional * markets.case.dynamics.by_correlation(sweep, block.shocks)
            rows += [markets.scales[each] * markets.directions.shapes[each] @ by_pair for each in self._correlations]
        return np.stack(rows, axis=1)


def _grouped(directions: Directions, some: Sequence[int]) -> list[list[int]]:
    groups = dict[tuple[str, int], list[int]]()
    for index, (kind, _, shape) in ((index, directions.each[index]) for index in some):
        if kind != "correlation":
            groups.setdefault((kind, shape), []).append(index)
    return list(groups.values())


def _arrays(seeds: Seeds) -> list[Array]:
    return [seeds.spots, *(seeds.bridges or ())]
