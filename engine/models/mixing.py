"""Independent draws into correlated normals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from requote.engine.numerics.arrays import Array, Cube
from requote.engine.numerics.kernel import kernel

SINGULAR = 1e-6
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
        singular = np.linalg.eigvalsh(self.correlation).min() < SINGULAR
        return None if singular else np.linalg.inv(self.correlation).astype(np.float64)

    def by_correlation(self, adjoints: Array, normals: Cube, first: int = 0, slopes: Cube | None = None) -> Cube:
        """(payoff, pair, path), from the `adjoints` of the assets' rows of the normals, which begin at the `first`.

        Let b's *pull* be its row of the precision times the normals. Added to a's normal, it moves the covariance of
        those two and no other. Each pair takes the mean of its two ways round. There must be a `precision`.
        `slopes` are those of each step's correlations by the market's, unless they are 1.
        """
        assert self.precision is not None
        assets = self.correlation.shape[-1]
        pulls = np.ascontiguousarray(self.precision @ normals[:, first : first + assets])
        return _by_pair(adjoints, first, pulls, np.ones((1, assets, assets)) if slopes is None else slopes)

    def remixing(self, changes: Cube) -> Cube:
        """(step, asset, asset): what to add to each asset's normal, from all of them, for its row of the changes.

        The others' normals stay, so its regression on them moves, and what they leave of it is scaled.
        """
        assert self.precision is not None
        own = self.precision.diagonal(axis1=1, axis2=2)[:, :, None]
        residuals, pulled = self.precision / own, changes @ self.precision
        along = pulled.diagonal(axis1=1, axis2=2)[:, :, None]
        regressions = pulled - along * residuals
        left = 1 + 2 * along - own * (changes * regressions).sum(2, keepdims=True)
        remixing: Cube = regressions + (np.sqrt(np.maximum(left, 0.0)) - 1) * residuals
        return remixing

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
        else:
            multiply(root.reshape(-1, assets, assets), draws, first, normals)


def multiply(matrices: Cube, rows: Cube, first: int, products: Cube) -> None:
    """There is a matrix for each step, or one for all. The others are (step, row, path), and begin at the `first`."""
    own = slice(first, first + matrices.shape[1])
    if matrices.shape[1] <= _FEW_ASSETS:
        _mix(rows, matrices, first, products)
    else:
        np.matmul(matrices, rows[:, own], out=products[:, own])


@kernel
def _by_pair(adjoints: Array, first: int, pulls: Cube, slopes: Cube) -> Cube:
    steps, assets, paths = pulls.shape
    sums = np.zeros((len(adjoints), assets * (assets - 1) // 2, paths))
    for payoff in range(len(adjoints)):
        for step in range(steps):
            pair, slope = 0, slopes[min(step, len(slopes) - 1)]
            for one in range(assets):
                for other in range(one + 1, assets):
                    total, weight = sums[payoff, pair], slope[one, other] / 2
                    ones, others = adjoints[payoff, step, first + one], adjoints[payoff, step, first + other]
                    one_pull, other_pull = pulls[step, one], pulls[step, other]
                    for path in range(paths):
                        total[path] += weight * (ones[path] * other_pull[path] + others[path] * one_pull[path])
                    pair += 1
    return sums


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
    """One pass takes all of `_FEW_ASSETS` rows. With fewer assets the last row stands in, with no weight."""
    last, weights = roots.shape[1] - 1, np.zeros(_FEW_ASSETS)
    for step in range(len(normals)):
        root, rows = roots[min(step, len(roots) - 1)], draws[step, first:]
        one, two, three, four = rows[0], rows[min(1, last)], rows[min(2, last)], rows[last]
        for asset in range(last + 1):
            for other in range(last + 1):
                weights[other] = root[asset, other]
            normal, (a, b, c, d) = normals[step, first + asset], weights
            for path in range(normal.size):
                normal[path] = a * one[path] + b * two[path] + c * three[path] + d * four[path]
