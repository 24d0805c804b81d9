"""What a quote asks of figures that are carried from an anchor."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from requote.engine.anchors.anchor import Anchor
from requote.engine.numerics.arrays import Row
from requote.engine.spec.method import Greek

AS_TIGHT = 1.25
"""A re-quote's Greeks may have this many times the errors of a cold quote's, which are themselves good to an eighth."""


class Demand(NamedTuple):
    """The errors to reach."""

    price: float
    greeks: Sequence[Greek]
    """Each must be as tight as a cold quote's, over all the assets."""
    named: Mapping[Greek, float]
    """And these as tight as the caller says, for each one."""

    def shortfall(self, anchor: Anchor, noise: Row, bias: Row | None = None) -> float:
        """By what factor the variance of a change in its figures must still fall; infinite if that would not do."""
        variances, biases = (noise**2).tolist(), (0 * noise if bias is None else bias**2).tolist()
        target = math.sqrt(max(self.price**2 - anchor.biases.total**2, 0.0))
        needs = [(variances[0], target**2 - anchor.std_error**2 - biases[0])]
        for greek in self.greeks:
            places, stored = anchor.places[greek], anchor.greeks[greek]
            taken = [each.errors.total**2 + biases[place] for place, each in zip(places, stored, strict=True)]
            cold = sum(each.cold_error(target) ** 2 for each in stored)
            needs.append((sum(variances[place] for place in places), AS_TIGHT**2 * cold - sum(taken)))
            if most := self.named.get(greek):
                needs += [(variances[place], most**2 - each) for place, each in zip(places, taken, strict=True)]
        return max(variance / room if room > 0 else math.inf if variance or room else 0.0 for variance, room in needs)

    def has_room(self, anchor: Anchor) -> bool:
        """Whether its own errors leave anything for a change."""
        return self.shortfall(anchor, np.zeros(anchor.figures)) <= 1
