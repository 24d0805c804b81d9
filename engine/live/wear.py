"""Which of a live book's lines are to be simulated again, and to what."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from requote.engine.books.sums import bias_variances
from requote.engine.books.targets import tighter_errors
from requote.engine.live.sheets import Standings
from requote.engine.numerics.arrays import Indices, Row

_MOST_ATTEMPTS = 3
"""The runs that one line gets while its market stands still."""
_WORN = 0.96
"""A total with this share of what it may have is tightened, so that the next tick need not miss its target."""
_OF_THE_REST, _OF_THE_TARGETS = 1.6, 0.2
"""What the remainders may add up to: so many times the total's other errors, or this share of its lines' targets."""
_TIGHTER = 0.75
"""A line that is run for its remainder's sake is left this share of its error, and about the square of it of that."""


@dataclass(frozen=True)
class Wear:
    """Remainders of like trades have one sign, so they may swamp a total while each line is within its own target."""

    standings: Standings
    error: float
    target: float | None
    """The total's."""

    @cached_property
    def drift(self) -> float:
        """By what factor the remainders' sum is over what it may be. A total with a target answers to that alone."""
        standings = self.standings
        variance = bias_variances(0 * standings["line"], standings["kind"], standings["remainder"][:, None], 1).item()
        if self.target is not None or not variance:
            return 0.0
        rest = math.sqrt(max(self.error**2 - variance, 0.0))
        return math.sqrt(variance) / max(_OF_THE_REST * rest, _OF_THE_TARGETS * math.hypot(*standings["target"]))

    @cached_property
    def tighter(self) -> Row:
        """What each line's error should become for the total's sake."""
        errors: Row = self.standings["error"]
        if self.target and self.error > _WORN * self.target:
            return tighter_errors(errors, self.standings["work"] + 1, self.error / (_WORN * self.target))
        if self.drift <= _WORN:
            return errors
        remainders = np.abs(self.standings["remainder"])
        order = np.argsort(-remainders / (self.standings["work"] + 1))
        gains = (1 - _TIGHTER**2) * remainders[order].cumsum() / remainders.sum()
        enough = order[: np.searchsorted(gains, 1 - _WORN**2 / self.drift) + 1]
        return np.where(np.isin(np.arange(errors.size), enough) & (remainders > 0), _TIGHTER * errors, errors)

    @property
    def due(self) -> Indices:
        """Among the standings, by their parts of the total's error. Any that slow every tick come first."""
        standings = self.standings
        wanted = standings["worn"] | standings["provisional"] | (self.tighter < standings["error"])
        due = np.flatnonzero(wanted & (standings["attempts"] < _MOST_ATTEMPTS))
        return due[np.lexsort((-standings["error"][due], ~standings["provisional"][due]))]
