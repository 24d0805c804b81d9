"""An anchor's risk vector: what each of its figures is in any market nearby, and how far off that may be.

A market is a *place*: the amount of each direction, in that direction's scale. Each figure changes as a Taylor
polynomial does. Each term has noise and a doubt, and each term that was not measured a likely size. Every run near the
anchor is an *observation* of the figures at its place. They are carried to today's, and weighed so that the least
variance is left (kriging). With one observation, the anchor's own, that is the polynomial alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from requote.engine.numerics.arrays import TINY, Array, Cube, Grid, Indices, Row

SPOT_ORDERS, OTHER_ORDERS = 5, 4
"""The terms that are left out are counted up to one less than these degrees, in the spots and in the rest."""
_MOST_OBSERVATIONS = 8
_JITTER = 1e-10


class Place(NamedTuple):
    """A market, seen from the anchor's."""

    at: Row
    unexplained: float
    """In scales: the size of what the directions leave of the move."""


class Observation(NamedTuple):
    """A run's figures, and their errors beside the anchor's biases. That of one that it lacks is infinite."""

    place: Place
    values: Row
    errors: Row


class Figures(NamedTuple):
    """At one place."""

    values: Row
    noise: Row
    remainder: Row
    """A bound on what the polynomial leaves out, as a standard error."""
    weights: Grid
    """(figure, observation)."""
    errors: Grid
    """Likewise: the noise that each observation brings."""


class Terms(NamedTuple):
    """Derivatives by directions in their scales."""

    values: Row
    loadings: Grid
    """(term, source of noise): their errors, as sums of independent standard normals. The first is the price's."""


class Links(NamedTuple):
    """What each term adds to each figure: its value, times a product of some directions' amounts, over `divisors`."""

    figures: Indices
    terms: Indices
    directions: Indices
    """(link, 3). A −1 stands for no factor."""
    divisors: Row
    excesses: Row
    """The square of a bound on the term's bias, less the variance that `Proxy.sizes` gives a term in its place."""


@dataclass(frozen=True)
class Proxy:
    """Its figures are the anchor's, in the same order."""

    scales: Row
    """Of each direction."""
    signs: Row
    """For each spot: 1 or −1 if the trade is on their sum, whose terms then add up, and else 0."""
    units: Row
    """From each figure as a derivative in scales, to its own unit."""
    terms: Terms
    links: Links
    sizes: Cube
    """(figure, degree in the spots, degree in the rest): the likely size of such a derivative of it."""
    pulls: Cube
    """(figure, degree in the spots, direction): each direction in a derivative multiplies its likely size by this."""
    missing: Cube
    """As `sizes`: the share of those that have no term."""
    observations: tuple[Observation, ...]
    cold_ratios: Row
    """As a `StoredGreek`'s, from the latest run that was large enough to tell."""

    def observing(self, observation: Observation) -> "Proxy":
        """With it as the last. The first stays, and of the others as many of the nearest as there is room for."""
        first, *others = self.observations
        others.sort(key=lambda each: float(np.linalg.norm(each.place.at - observation.place.at)))
        return replace(self, observations=(first, *others[: _MOST_OBSERVATIONS - 2], observation))

    def at(self, place: Place) -> Figures:
        places, values, errors = stacked(self.observations)
        points, errors = np.vstack([places[:, :-1], place.at]), errors.T / self.units[:, None]
        products = np.column_stack([points, np.ones(len(points))])[:, self.links.directions].prod(2)
        ways = (products[-1] - products[:-1]).T / self.links.divisors[:, None]
        carried = values.T + self.units[:, None] * (self._summing @ (ways * self.terms.values[self.links.terms, None]))
        noise = self._noise(ways, errors)
        remainder = self._remainder(points, ways, places[:, -1], place.unexplained)
        total = noise + remainder
        ridge = _JITTER * total.diagonal(axis1=1, axis2=2) + TINY
        weights = np.linalg.inv(total + _diagonals(ridge)).sum(2).astype(np.float64)
        weights /= weights.sum(1, keepdims=True)
        noise_left, remainder_left = (
            self.units * np.sqrt(np.maximum(np.einsum("fk,fkl,fl->f", weights, each, weights), 0.0))
            for each in (noise, remainder)
        )
        brought = self.units[:, None] * np.abs(weights) * np.minimum(errors, 1 / TINY)
        return Figures((weights * carried).sum(1), noise_left, remainder_left, weights, brought)

    @cached_property
    def _summing(self) -> csr_array:
        """(figure, link)."""
        count = self.links.figures.size
        return csr_array((np.ones(count), (self.links.figures, np.arange(count))), (self.units.size, count))

    def _summed(self, by_link: Cube) -> Cube:
        sums: Cube = (self._summing @ by_link.reshape(len(by_link), -1)).reshape(-1, *by_link.shape[1:])
        return sums

    def _noise(self, ways: Grid, errors: Grid) -> Cube:
        """(figure, observation, observation): the covariances of the observations once they have been carried."""
        loadings = self._summed(ways[:, :, None] * self.terms.loadings[self.links.terms, None])
        variances = np.minimum(errors, 1 / TINY**0.5) ** 2
        loadings[0, 0, 0], variances[0, 0] = loadings[0, 0, 0] + errors[0, 0], 0.0
        covariances: Cube = loadings @ loadings.swapaxes(1, 2) + _diagonals(variances)
        return covariances

    def _remainder(self, points: Grid, ways: Grid, unexplained: Row, unexplained_today: float) -> Cube:
        """The same, of what the terms leave. All terms are taken at their likely sizes, and the measured taken off."""
        count, products = self.signs.size, points[:, None] * points
        by_spots = np.tensordot(self.pulls[:, 0, :count] ** 2, products[:, :, :count], (1, 2))
        by_others = np.tensordot(self.pulls[:, :, count:] ** 2, products[:, :, count:], (2, 2))
        in_spots, in_others = _powers(by_spots, SPOT_ORDERS), _powers(by_others, OTHER_ORDERS).transpose(2, 0, 1, 3, 4)
        sums = points[:, :count] @ self.signs
        in_sum = _powers(np.outer(sums, sums)[None], SPOT_ORDERS)
        in_sum[0] = 0.0
        apart, together = (
            each.transpose(1, 2, 0)[..., None, None] ** 2 for each in (self.sizes, self.sizes * self.missing)
        )
        kernel = ((apart * in_spots[:, None] + together * in_sum[:, None]) * in_others).sum((0, 1))
        every = kernel[:, :-1, :-1] - kernel[:, :-1, -1:] - kernel[:, -1:, :-1] + kernel[:, -1:, -1:]
        measured = self._summed(self.links.excesses[:, None, None] * ways[:, :, None] * ways[:, None])
        slopes = np.maximum(self.sizes[:, 0, 1], self.sizes[:, 1, 0])
        rest = slopes[:, None, None] ** 2 * (np.diag(unexplained**2) + unexplained_today**2)
        remainder: Cube = every + measured + rest
        return remainder


def stacked(observations: Sequence[Observation]) -> tuple[Grid, Grid, Grid]:
    """Their places, each ending with what is unexplained; their values; and their errors."""
    places, values, errors = zip(*observations, strict=True)
    return np.array([np.append(*each) for each in places]), np.array(values), np.array(errors)


def _powers(products: Array, count: int) -> Array:
    """Along a new first axis: each power over the square of its factorial, as Taylor's terms have them."""
    powers = np.ones((count, *products.shape))
    for degree in range(1, count):
        np.multiply(powers[degree - 1], products / degree**2, out=powers[degree])
    return powers


def _diagonals(rows: Grid) -> Array:
    return rows[:, :, None] * np.eye(rows.shape[1])
