"""Independent draws into correlated normals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from requote.engine.numerics.arrays import Array, Cube, Grid
from requote.engine.numerics.kernel import kernel

_SINGULAR = 1e-6
"""A correlation matrix with a smaller eigenvalue leaves some asset no noise of its own."""
_ROUNDING = 1e-13
_FEW_ASSETS = 4
"""With so few, a plain loop is quicker than a product of matrices."""


@dataclass(frozen=True)
class Mixer:
    """One matrix of correlations between the assets, or one for each step."""

    correlation: Array
    root: Array | None
    """As `Market.mixing`."""

    @classmethod
    def by_step(cls, correlations: Cube) -> Self:
        """Matrices that are not quite positive semi-definite are made so."""
        values, vectors = np.linalg.eigh(correlations)
        roots = vectors * np.sqrt(np.where(values < _ROUNDING, 0.0, values))[:, None] @ vectors.swapaxes(1, 2)
        roots /= np.linalg.norm(roots, axis=2, keepdims=True)
        return cls(roots @ roots.swapaxes(1, 2), roots)

    def part(self, steps: slice) -> "Mixer":
        return self if self.root is None or self.root.ndim == 2 else Mixer(self.correlation[steps], self.root[steps])

    @property
    def independent(self) -> bool:
        return self.root is None

    @cached_property
    def precision(self) -> Array | None:
        """The matrix's inverse, unless it is singular."""
        singular = np.linalg.eigvalsh(self.correlation).min() < _SINGULAR
        return None if singular else np.linalg.inv(self.correlation).astype(np.float64)

    @property
    def diagonals(self) -> Grid:
        """(step or 1, asset): those of the `precision`."""
        assert self.precision is not None
        return np.atleast_2d(self.precision.diagonal(axis1=-2, axis2=-1))

    def pulls(self, normals: Cube) -> Cube:
        """How fast the log density falls as each of the first steps' normals rises."""
        assert self.precision is not None
        precision = self.precision[: len(normals)] if self.precision.ndim == 3 else self.precision
        return normals if self.independent else precision @ normals

    def unmixed(self, normals: Cube) -> Cube:
        """The draws that they came from. There must be a `precision`."""
        return normals if self.root is None else self._inverse_root @ normals

    @cached_property
    def _inverse_root(self) -> Array:
        assert self.root is not None
        return np.linalg.inv(self.root).astype(np.float64)

    @cached_property
    def _even(self) -> bool:
        """Every pair has one correlation. Mixing is then linear in the number of assets, not quadratic."""
        matrix = self.correlation
        return matrix.ndim == 2 and bool(np.all((matrix == matrix[0, 1]) | np.eye(len(matrix), dtype=bool)))

    def fill(self, normals: Cube, draws: Cube, first: int) -> None:
        """Both are (step, row, path). It fills a row for each asset, from the `first`, out of those of the draws."""
        root, assets = self.root, self.correlation.shape[-1]
        rows = slice(first, first + assets)
        if root is None:
            normals[:, rows] = draws[:, rows]
        elif self._even:
            _mix_evenly(draws, root[0, 0] - root[0, 1], root[0, 1], first, assets, normals)
        elif assets <= _FEW_ASSETS:
            _mix(draws, root.reshape(-1, assets, assets), first, normals)
        else:
            np.matmul(root, draws[:, rows], out=normals[:, rows])


@kernel
def _mix_evenly(draws: Cube, own: float, shared: float, first: int, assets: int, normals: Cube) -> None:
    steps, _, paths = normals.shape
    total = np.empty(paths)
    for step in range(steps):
        for path in range(paths):
            total[path] = 0.0
        for row in range(first, first + assets):
            draw = draws[step, row]
            for path in range(paths):
                total[path] += shared * draw[path]
        for row in range(first, first + assets):
            draw, normal = draws[step, row], normals[step, row]
            for path in range(paths):
                normal[path] = own * draw[path] + total[path]


@kernel
def _mix(draws: Cube, roots: Cube, first: int, normals: Cube) -> None:
    """There is a root for each step, or one for all."""
    for step in range(len(normals)):
        root = roots[min(step, len(roots) - 1)]
        for asset in range(len(root)):
            normal = normals[step, first + asset]
            for other in range(len(root)):
                draw, weight = draws[step, first + other], root[asset, other]
                for path in range(normal.size):
                    normal[path] = weight * draw[path] + (normal[path] if other else 0.0)
