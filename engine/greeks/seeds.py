"""From a contract's derivatives by what it sees, to those by a model's paths."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.greeks.payoffs import Payoff
from requote.engine.models.paths import Paths
from requote.engine.models.sweeps import Seeds
from requote.engine.numerics.arrays import SMALL, Cube
from requote.engine.numerics.bridges import Bridges
from requote.engine.products.contract import Observed


class Watched(NamedTuple):
    """What a contract sees of one block, and the spots behind that."""

    seen: Observed
    spots: Cube

    @classmethod
    def of(cls, payoff: Payoff, block: PathBlock) -> "Watched":
        return cls(payoff.completed(block, block.seen), block.case.as_seen(block.paths).at(block.case.rows))

    def with_asset(self, case: PricingCase, other: "Watched", asset: int) -> "Watched":
        """That one asset has the other's path."""
        seen, spots = self.seen, self.spots.copy()
        spots[:, asset] = other.spots[:, asset]
        if isinstance(bridges := seen.bridges, Bridges) and isinstance(other.seen.bridges, Bridges):
            parts = [each.copy() for each in bridges[:4]]
            for own, moved in zip(parts, other.seen.bridges[:4], strict=True):
                own[asset] = moved[asset]
            bridges = Bridges(parts[0], parts[1], parts[2], parts[3], bridges.leader)
        levels = case.contract.level.along(spots) if case.contract.reads_level else seen.levels
        seen = replace(seen, levels=levels, spots=None if seen.spots is None else spots, bridges=bridges)
        return Watched(seen, spots)

    def seeds(self, payoff: Payoff, case: PricingCase) -> Seeds:
        """By the spots as they are seen, for each unit of the last payment's value."""
        slopes, level, seen = payoff.slopes(case, self.seen), case.contract.level, self.seen
        spots = slopes.seen if case.contract.reads_assets else level.to_assets(slopes.seen, self.spots, seen.levels)
        if slopes.peaks is None:
            return Seeds(case.rows, spots)
        assert isinstance(seen.bridges, Bridges) and seen.reaches is not None
        (side, steps, weights), paths = slopes.peaks, np.arange(spots.shape[-1])
        assets, (by_start, by_end, by_variance, by_leverage) = seen.bridges.peak_slopes(seen.reaches, side, steps)
        variances, leverage = np.zeros((2, *spots[:, 1:].shape))
        spots[:, steps, assets, paths] += weights * by_start * level.weights[assets]
        spots[:, steps + 1, assets, paths] += weights * by_end * level.weights[assets]
        variances[:, steps, assets, paths] = weights * by_variance
        leverage[:, steps, assets, paths] = weights * by_leverage
        return Seeds(case.rows, spots, (variances, leverage))


def by_own_spots(seeds: Seeds, case: PricingCase, paths: Paths) -> Seeds:
    """From slopes by the spots as they are seen, to those by the model's. A fixing moves with nothing."""
    seeds, is_open = _before_rebasing(seeds, case, paths), case.open_assets(case.rows)
    return seeds if is_open is None else seeds._replace(spots=seeds.spots * is_open[:, :, None])


def _before_rebasing(seeds: Seeds, case: PricingCase, paths: Paths) -> Seeds:
    """A contract that has yet to begin sees each spot over that at its start."""
    if case.contract.rebased is None:
        return seeds
    start, spots = int(np.searchsorted(case.rows, case.own_rows[0])), case.with_fixings(paths.at(case.rows), case.rows)
    inverse = 1 / np.maximum(spots[start], SMALL)
    slopes = seeds.spots * (case.contract.rebased[:, None] * inverse)
    slopes[:, : start + 1] = 0.0
    slopes[:, start] = -(slopes * spots).sum(1) * inverse
    return seeds._replace(spots=slopes)
