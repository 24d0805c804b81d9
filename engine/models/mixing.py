"""Independent draws into correlated normals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.numerics.arrays import Cube, Grid
from engine.numerics.kernel import kernel

_SINGULAR = 1e-6
"""A correlation matrix with a smaller eigenvalue leaves some asset no noise of its own."""


@dataclass(frozen=True)
class Mixer:
    """One matrix of correlations between the assets."""

    correlation: Grid
    root: Grid | None
    """As `Market.mixing`."""

    @property
    def independent(self) -> bool:
        return self.root is None

    @cached_property
    def precision(self) -> Grid | None:
        """The matrix's inverse, unless it is singular."""
        singular = np.linalg.eigvalsh(self.correlation)[0] < _SINGULAR
        return None if singular else np.linalg.inv(self.correlation).astype(np.float64)

    @cached_property
    def _even(self) -> bool:
        """Every pair has one correlation. Mixing is then linear in the number of assets, not quadratic."""
        matrix = self.correlation
        return bool(np.all((matrix == matrix[0, 1]) | np.eye(len(matrix), dtype=bool)))

    def fill(self, normals: Cube, draws: Cube, first: int) -> None:
        """Both are (step, row, path). It fills a row for each asset, from the `first`, out of those of the draws."""
        root, assets = self.root, len(self.correlation)
        rows = slice(first, first + assets)
        if root is None:
            normals[:, rows] = draws[:, rows]
        elif self._even:
            _mix_evenly(draws, root[0, 0] - root[0, 1], root[0, 1], first, assets, normals)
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
