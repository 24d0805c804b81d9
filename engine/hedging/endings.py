"""How a block of paths ends, as far as a partial hedge cares: sampled, or as a law given the volatility's path."""

from dataclasses import dataclass, replace

import numpy as np

from requote.engine.cases.case import PathBlock
from requote.engine.hedging.terms import EventBounds
from requote.engine.numerics.arrays import Row
from requote.engine.numerics.black import black_rows


@dataclass(frozen=True)
class Sampled:
    """Each path's final level, and its extreme."""

    finals: Row
    extremes: Row
    delays: Row
    """Above zero where the extreme came after the time bound."""

    @classmethod
    def of(cls, block: PathBlock, side: int) -> "Sampled":
        """The time bound ends a step, so it is met just when the earlier steps' extreme beats the later ones'."""
        case, seen = block.case, block.seen
        first, second = seen.levels[0].copy(), np.full(seen.levels.shape[1], -side * np.inf)
        if seen.bridges and seen.draws is not None:
            early = int(np.searchsorted(case.times, case.contract.times[0], "right"))
            seen.bridges.extend(first, seen.draws, side, slice(early))
            seen.bridges.extend(second, seen.draws, side, slice(early, None))
        return cls(seen.levels[-1], side * np.maximum(side * first, side * second), side * (second - first))

    def scaled(self, scale: float) -> "Sampled":
        return Sampled(scale * self.finals, scale * self.extremes, self.delays)

    def payoffs(self, bounds: EventBounds) -> tuple[Row, Row]:
        """On the event, and off it."""
        payoffs = np.maximum(bounds.side * (self.finals - bounds.strike), 0.0)
        missed = payoffs * self._outside(bounds)
        return payoffs - missed, missed

    def defaults(self, bounds: EventBounds) -> Row:
        defaults: Row = (bounds.side * (self.finals - bounds.strike) > 0) * self._outside(bounds)
        return defaults

    def _outside(self, bounds: EventBounds) -> Row:
        outside = self.delays > (np.inf if bounds.time is None else 0.0)
        for levels, bound in ((self.finals, bounds.final), (self.extremes, bounds.extreme)):
            if bound is not None:
                outside |= levels > bound if bounds.side > 0 else levels < bound
        return outside.astype(np.float64)


@dataclass(frozen=True)
class Conditional:
    """Each path's final level is lognormal. It serves a bound on the final level only."""

    forwards: Row
    variances: Row

    def scaled(self, scale: float) -> "Conditional":
        return replace(self, forwards=scale * self.forwards)

    def payoffs(self, bounds: EventBounds) -> tuple[Row, Row]:
        missed = self.defaults(bounds)
        if bounds.final is not None:
            missed = self._black(bounds.side, bounds.final) + abs(bounds.final - bounds.strike) * missed
        return self._black(bounds.side, bounds.strike) - missed, missed

    def defaults(self, bounds: EventBounds) -> Row:
        return np.zeros_like(self.forwards) if bounds.final is None else self._black(bounds.side, bounds.final, True)

    def _black(self, side: int, strike: float, digital: bool = False) -> Row:
        return black_rows(side, self.forwards, strike, self.variances, digital)


Endings = Sampled | Conditional
