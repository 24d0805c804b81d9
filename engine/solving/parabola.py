"""How the price and the result's other figures move with the unknown, from a few trials on common draws."""

import math
from collections.abc import Sequence

import numpy as np

from requote.engine.numerics.arrays import TINY, Row
from requote.engine.numerics.rounds import Program
from requote.engine.solving.search import Trials
from requote.engine.spec.errors import PricingError

_STRAIGHT = 1e-7
"""A bend that is no more than rounding."""
_STENCILS = ((-1, 0, 1), (0, 1, 2), (-2, -1, 0))
_NARROWINGS = 20


class Parabola:
    """Each replicate has its own, so that the slope has an error. Through two values it is a line."""

    def __init__(self, trials: Trials, values: Sequence[float]) -> None:
        done, self.low, self.high = [trials.done[value] for value in values], min(values), max(values)
        self.centre, self.width = (self.low + self.high) / 2, (self.high - self.low) / 2
        self.error = max(each.error for each in done)
        """Of a trial's price."""
        alike = len({each.means.shape for each in done}) == 1
        means = np.stack(np.broadcast_arrays(*(each.means if alike else each.means[:, :1] for each in done)))
        powers = np.vander((np.array(values) - self.centre) / self.width, increasing=True)
        self._terms = np.zeros((3, *means.shape[1:]))
        """(power, replicate, figure), in widths from the centre."""
        self._terms[: len(values)] = np.tensordot(np.linalg.inv(powers), means, 1)
        self._level, self._rise, self._bend = self._terms[:, :, 0].mean(1).tolist()

    @classmethod
    def around(cls, trials: Trials, value: float, width: float) -> Program["Parabola"]:
        """On one side of the value, or narrower, if it is near the end of those that are allowed."""
        for narrowing in range(_NARROWINGS):
            for stencil in _STENCILS:
                values = [value + place * width / 2**narrowing for place in stencil]
                if all(map(trials.unknown.quote_at, values)):
                    for each in values:
                        yield from trials.at(each)
                    return cls(trials, values)
        raise PricingError(f"solve: {trials.unknown.name} can't be varied near {value:.6g}.")

    @property
    def bend(self) -> float:
        """Its curvature's part in the price at the ends, as a share of the slope's."""
        return float(abs(self._bend) / (abs(self._rise) + TINY))

    @property
    def is_straight(self) -> bool:
        return self.bend < _STRAIGHT

    def price(self, value: float) -> float:
        place = (value - self.centre) / self.width
        return float(self._level + place * (self._rise + place * self._bend))

    def slope(self, value: float) -> float:
        return float(self._slopes(value)[:, 0].mean())

    def slopes_of_details(self, value: float) -> Row:
        slopes: Row = self._slopes(value)[:, 1:].mean(0)
        return slopes

    def noise(self, value: float) -> float:
        """The slope's standard error, as a share of it."""
        slopes = self._slopes(value)[:, 0]
        return float(slopes.std() / math.sqrt(max(slopes.size - 1, 1)) / (abs(slopes.mean()) + TINY))

    def root(self, near: float, price: float) -> float:
        return near + self.step(near, price - self.price(near))

    def step(self, value: float, change: float) -> float:
        """From a value, the move that changes the price by so much. Past its turning point, the tangent's."""
        slope = self.slope(value) or TINY
        square = 1 + 4 * self._bend / self.width**2 * change / slope / slope
        return change / slope * (2 / (1 + math.sqrt(square)) if 0 < square < math.inf else 1.0)

    def doubt(self, value: float, step: float) -> float:
        """The share of a step's change in the price by which it may be off. The next power is taken as the bend's."""
        reach = max(abs(value - self.centre), abs(value + step - self.centre), self.width) / self.width
        return math.hypot(self.noise(value + step / 2), min(self.bend * reach, 1e3) ** 2)

    def _slopes(self, value: float) -> Row:
        slopes: Row = (self._terms[1] + 2 * self._terms[2] * (value - self.centre) / self.width) / self.width
        return slopes
