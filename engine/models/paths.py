"""One block of a model's paths, and what it is made from."""

from collections.abc import Callable, Hashable
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from requote.engine.numerics.arrays import Cube, Grid, Indices, Row


@dataclass(frozen=True)
class Shocks:
    """Draws made ready for a model. Markets that differ in spot, volatility, rate or `now` can share them."""

    normals: Cube
    """(step, asset, path): the correlated Brownian increments, of unit variance. It may have more rows than assets."""
    draws: Cube
    """(step, factor, path): the independent draws that they came from."""
    counts: Cube | None = None
    """(step, asset, path): numbers of jumps."""
    shared: dict[Hashable, Any] = field(default_factory=dict, init=False, compare=False)
    """What a model has worked out from them that serves it in other markets too."""


@dataclass(frozen=True)
class State:
    """Where paths start. Each is (asset, path), or (asset, 1) when they all start alike."""

    spots: Grid
    volatilities: Grid | None = None
    """For a model whose volatility is random. By default, today's."""


@dataclass(frozen=True)
class Paths:
    """One block of paths. Each step's log return, cash dividends aside, is drift + scale × move."""

    spots: Cube
    """(1 + step, asset, path), today first."""
    shocks: Shocks
    moves: Cube
    scale: Grid
    drift: Grid
    variances: Cube
    """(step, asset, path or 1): the variance that diffusion gives each log return."""
    volatilities: Cube | None = None
    """(1 + step, asset, path), when volatility is random."""
    discount: Row | None = None
    """To the last time, when the rate is random."""
    bond: Callable[[float], Row] | None = None
    """Then also the value, at the last time, of 1 paid so many years later."""
    surplus: Cube | None = None
    """(step, asset, path): where growth is not known, what the path's own drift adds to each step's `carry`."""

    def at(self, rows: Indices) -> Cube:
        """Some rows of the spots, in order and today's first. A model may have these for less than all."""
        return self.spots if rows.size == len(self.spots) else self.spots[rows]

    def with_spots(self, spots: Cube) -> "Paths":
        """Unlike `replace` it reads no other field, which a model may work out only when asked."""
        moved = copy(self)
        vars(moved)["spots"] = spots
        return moved

    @cached_property
    def returns(self) -> Cube:
        returns: Cube = self.drift[:, :, None] + self.scale[:, :, None] * self.moves[:, : self.scale.shape[1]]
        return returns

    @property
    def carried_returns(self) -> Cube:
        """Those whose growth is on average exactly that of `carry`, whatever came before."""
        return self.returns if self.surplus is None else self.returns - self.surplus


@dataclass(frozen=True)
class VolatilityPaths:
    """One block of volatilities, and the law of the log returns given them and any jumps."""

    volatilities: Cube
    """(1 + step, asset, path)."""
    variances: Cube
    """(step, asset, path): integrated over each step."""
    shifts: Cube
    """(step, asset, path): the part of each log return that is then known."""
    surplus: Cube | None = None
    """As in `Paths`, and part of `shifts`."""
