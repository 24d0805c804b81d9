"""An anchor's risk vector: what each of its figures is in any market nearby, and how far off that may be.

A market is a *place*: the amount of each direction, in that direction's scale. Each figure changes as a Taylor
polynomial does. Each term has noise and a doubt, and each term that was not measured a likely size. Every run near the
anchor is an *observation* of the figures at its place. They are carried to today's, and weighed so that the least
variance is left (kriging). With one observation, the anchor's own, that is the polynomial alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from requote.engine.anchors.kriging import kriged, polynomials
from requote.engine.numerics.arrays import Array, Cube, Grid, Indices, Row

SPOT_ORDERS, OTHER_ORDERS = 5, 4
"""The terms that are left out are counted up to one less than these degrees, in the spots and in the rest."""
_MOST_OBSERVATIONS = 8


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
    last_weight: Row
    last_noise: Row
    """The weight of the last observation, and the noise that it brings."""


_IN_UNITS = [at for at, name in enumerate(Figures._fields) if name != "last_weight"]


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

    def at(self, place: Place, gains: Row | None = None) -> Grid:
        """A row for each field of `Figures`. With `gains`, each figure is so many times its own."""
        figures = kriged(polynomials(place.at, *self._polynomials), place.unexplained, *self._observed)
        if gains is not None:
            figures[_IN_UNITS] *= gains
        return figures

    @cached_property
    def _polynomials(self) -> list[Any]:
        """The largest are short numbers, since a live book's tick takes as long as it takes to read them."""
        points, (values, loadings) = np.array([each.place.at for each in self.observations]), self.terms
        indices = (np.ascontiguousarray(each, np.int16) for each in self.links[:3])
        rest = map(np.ascontiguousarray, (*self.links[3:], self.signs, self.sizes, self.pulls, self.missing))
        return [points, values, np.ascontiguousarray(loadings, np.float32), *indices, *rest]

    @cached_property
    def _observed(self) -> tuple[Array, ...]:
        places, values, errors = stacked(self.observations)
        found = np.array([polynomials(each.place.at, *self._polynomials) for each in self.observations])
        slopes = np.maximum(self.sizes[:, 0, 1], self.sizes[:, 1, 0])
        return found, places[:, -1].copy(), values, errors, self.units, slopes


def stacked(observations: Sequence[Observation]) -> tuple[Grid, Grid, Grid]:
    """Their places, each ending with what is unexplained; their values; and their errors."""
    places, values, errors = zip(*observations, strict=True)
    return np.array([np.append(*each) for each in places]), np.array(values), np.array(errors)
