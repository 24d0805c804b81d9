"""Paths of many steps, of which a contract often reads a few rows and nothing else."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from requote.engine.models.paths import Paths
from requote.engine.numerics.arrays import Cube, Indices

_TRIAL_PATHS = 16


@dataclass(frozen=True, kw_only=True, init=False)
class LazyPaths(Paths):
    """Each field that is not given is worked out when it is first read."""

    spots_at: Callable[[Indices], Cube]
    detail: Callable[[str], Cube]
    """Any other field, by its name."""

    def __init__(self, **known: Any) -> None:
        vars(self).update(known, _seen={})

    spots = cached_property(lambda self: self.spots_at(np.arange(len(self.scale) + 1)))
    moves = cached_property(lambda self: self.detail("moves"))
    variances = cached_property(lambda self: self.detail("variances"))
    volatilities = cached_property(lambda self: self.detail("volatilities"))
    surplus = cached_property(lambda self: self.detail("surplus"))

    def at(self, rows: Indices) -> Cube:
        """Always the same bits for one block, though all its `spots` may round otherwise."""
        seen: dict[bytes, Cube] = vars(self)["_seen"]
        if rows.tobytes() not in seen:
            whole = "spots" in vars(self) or rows.size > len(self.scale)
            seen[rows.tobytes()] = super().at(rows) if whole else self.spots_at(rows)
        return seen[rows.tobytes()]

    def with_spots(self, spots: Cube) -> Paths:
        moved = super().with_spots(spots)
        vars(moved)["_seen"] = {}
        return moved


class Depth(IntEnum):
    """How much a walk keeps."""

    SOME_SPOTS = 0
    EVERY_STEP = 1
    DETAILS = 2


Walk = Callable[[Depth, Indices | None], dict[str, Cube]]
"""Fields by name, at a depth. The rows are for `SOME_SPOTS`."""


class Walks:
    """How deeply one model's blocks are read. Once a block has needed a second walk, later ones go that deep at once.

    A walk must give the same bits at any depth, since processes have seen different blocks.
    """

    def __init__(self) -> None:
        self._usual = Depth.SOME_SPOTS

    def of_block(self, walk: Walk, paths: int) -> Walk:
        """It gives at least the depth that is asked for, and remembers it."""
        kept, walked = dict[str, Cube](), Depth.SOME_SPOTS

        def at_least(depth: Depth, rows: Indices | None) -> dict[str, Cube]:
            nonlocal kept, walked
            if depth > walked or walked == Depth.SOME_SPOTS:
                if kept and paths > _TRIAL_PATHS:
                    self._usual = max(self._usual, depth)
                walked = max(depth, self._usual)
                kept = walk(walked, rows)
            return kept

        return at_least
