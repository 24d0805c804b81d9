"""The level: the one number that a product sees of its assets."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from requote.engine.numerics.arrays import Array, Cube, Grid, Row, aligned_empty
from requote.engine.numerics.kernel import kernel

Underlying = Literal["basket", "best_of", "worst_of"]


@dataclass(frozen=True)
class Level:
    """A weighted sum of the spots, or the best or the worst weighted spot."""

    underlying: Underlying
    weights: Row

    @property
    def linear(self) -> bool:
        return self.underlying == "basket" or self.weights.size == 1

    @property
    def positive(self) -> bool:
        """False for a spread, whose level can fall below zero."""
        return bool(self.weights.min() >= 0)

    @property
    def side(self) -> int:
        """0 for a sum, 1 for a maximum, −1 for a minimum."""
        return 0 if self.linear else 1 if self.underlying == "best_of" else -1

    def at(self, spots: Array) -> Array:
        """The level of spots whose last axis is the asset."""
        values = spots * self.weights
        level: Array = values.sum(-1) if self.linear else self.side * (self.side * values).max(-1)
        return level

    def along(self, spots: Cube) -> Grid:
        """The levels (row, path) of spots (row, asset, path)."""
        if not spots.shape[1]:
            return np.zeros((len(spots), spots.shape[2]))
        if self.weights.size == 1 and self.weights[0] == 1:
            return spots[:, 0]
        levels = np.empty((len(spots), spots.shape[2]))
        _combine(spots, self.weights, self.side, levels)
        return levels

    def without_each(self, spots: Cube, levels: Grid) -> Cube:
        """(row, asset, path): the level of all the other assets. `levels` are those `along` these spots."""
        others = aligned_empty(*spots.shape)
        _leave_out(spots, self.weights, self.side, np.ascontiguousarray(levels), others)
        return others

    def with_each(self, others: Cube, spots: Cube) -> Grid:
        """(row, asset × path): the level when each asset in turn joins the `others` with its own of these spots."""
        levels = aligned_empty(*others.shape)
        _rejoin(others, spots, self.weights, self.side, levels)
        return levels.reshape(len(spots), -1)

    def to_assets(self, slopes: Cube, spots: Cube, levels: Grid) -> Array:
        """From derivatives (payoff, row, path) by the `levels` along these spots, to those by each spot."""
        if self.weights.size == 1 and self.weights[0] == 1:
            return slopes[:, :, None]
        found = aligned_empty(len(slopes), *spots.shape)
        _share_out(slopes, spots, self.weights, self.side, np.ascontiguousarray(levels), found)
        return found


@kernel
def _combine(spots: Cube, weights: Row, side: int, levels: Grid) -> None:
    for index in range(len(spots)):
        level = levels[index]
        for asset in range(weights.size):
            spot, weight = spots[index, asset], weights[asset]
            if asset == 0:
                for path in range(level.size):
                    level[path] = weight * spot[path]
            elif side == 0:
                for path in range(level.size):
                    level[path] += weight * spot[path]
            else:
                for path in range(level.size):
                    value = weight * spot[path]
                    level[path] = level[path] if side * level[path] >= side * value else value


@kernel
def _leave_out(spots: Cube, weights: Row, side: int, levels: Grid, others: Cube) -> None:
    first, second = np.empty(spots.shape[2]), np.empty(spots.shape[2])
    for index in range(len(spots)):
        level = levels[index]
        first[:], second[:] = -np.inf, -np.inf
        for asset in range(weights.size if side else 0):
            spot, weight = spots[index, asset], side * weights[asset]
            for path in range(level.size):
                value = weight * spot[path]
                second[path] = max(second[path], min(first[path], value))
                first[path] = max(first[path], value)
        for asset in range(weights.size):
            spot, weight, other = spots[index, asset], weights[asset], others[index, asset]
            if side == 0:
                for path in range(level.size):
                    other[path] = level[path] - weight * spot[path]
            else:
                for path in range(level.size):
                    leader, runner_up = level[path], side * second[path]
                    other[path] = runner_up if weight * spot[path] == leader else leader


@kernel
def _rejoin(others: Cube, spots: Cube, weights: Row, side: int, levels: Cube) -> None:
    for index in range(len(spots)):
        for asset in range(weights.size):
            spot, weight = spots[index, asset], weights[asset]
            other, level = others[index, asset], levels[index, asset]
            if side == 0:
                for path in range(level.size):
                    level[path] = other[path] + weight * spot[path]
            else:
                for path in range(level.size):
                    value, rest = weight * spot[path], other[path]
                    level[path] = rest if side * rest >= side * value else value


@kernel
def _share_out(slopes: Cube, spots: Cube, weights: Row, side: int, levels: Grid, found: Array) -> None:
    """Assets that tie for the lead share alike."""
    shares = np.ones(spots.shape[2])
    for index in range(len(spots)):
        level = levels[index]
        for asset in range(weights.size if side else 0):
            spot, weight = spots[index, asset], weights[asset]
            for path in range(level.size):
                shares[path] = (shares[path] if asset else 0.0) + (weight * spot[path] == level[path])
        for path in range(level.size if side else 0):
            shares[path] = 1 / max(shares[path], 1.0)
        for payoff in range(len(slopes)):
            for asset in range(weights.size):
                slope, own, spot, weight = (
                    slopes[payoff, index],
                    found[payoff, index, asset],
                    spots[index, asset],
                    weights[asset],
                )
                for path in range(level.size):
                    leads = (side == 0) | (weight * spot[path] == level[path])
                    own[path] = weight * shares[path] * slope[path] if leads else 0.0
