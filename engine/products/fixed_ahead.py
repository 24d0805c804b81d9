"""Fixings that are known before their time, because some assets' exchanges have closed."""

from dataclasses import dataclass

import numpy as np

from requote.engine.numerics.arrays import Cube, Flags, Grid, Row
from requote.engine.spec.times import SAME_TIME


@dataclass(frozen=True)
class FixedAhead:
    """A contract sees a closed asset at its fixing until that fixing's time, and on the model's path after it."""

    times: Row
    """They rise, and are all after now."""
    spots: Grid
    """(time, asset), with NaN for an asset that is still open."""

    def at(self, times: Row) -> Grid:
        """(time, asset): the fixing at which each asset stands then, or NaN."""
        known = np.full((times.size, self.spots.shape[1]), np.nan)
        for time, spots in zip(self.times[::-1], self.spots[::-1], strict=True):
            np.copyto(known, spots, where=(times <= time + SAME_TIME)[:, None] & ~np.isnan(spots))
        return known

    def is_open(self, times: Row) -> Flags:
        """(time, asset): where the contract sees the model's spot."""
        is_open: Flags = np.isnan(self.at(times))
        return is_open

    def seen(self, times: Row, spots: Cube) -> Cube:
        """The model's spots (time, asset, path) with the fixings in their places, in a new array."""
        known = self.at(times)[:, :, None]
        return np.where(np.isnan(known), spots, known)
