"""What every sampler is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from requote.engine.numerics.arrays import Grid, Indices


class Block(NamedTuple):
    """Points `start` to `start + count` of each of some consecutive replicates, laid out replicate by replicate."""

    first: int
    replicates: int
    start: int
    count: int  # type: ignore[assignment]

    @property
    def size(self) -> int:
        return self.replicates * self.count


@dataclass(frozen=True)
class Sampler:
    """A way to fill rows with standard normals."""

    fill: Callable[[int, int, int, int, Indices, Grid], None]
    """`fill(key, first, start, count, order, out)` writes standard normals to `out` (dimension, path).

    Its j-th best dimension goes to row `order[j]`. The draws depend on nothing but the arguments.
    """
    cost: float
    """Modelled nanoseconds a draw."""
    dimensions: int | None = None
    """The most that it fills. The rest are pseudo-random."""
    replicated: bool = True
    """Points depend on each other, so the error comes from independent replicates."""
    batched: bool = False
    """The points of one block are balanced among themselves, so small blocks gain little."""
