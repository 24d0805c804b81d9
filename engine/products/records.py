"""Checks of `history.minimum` and `history.maximum`. One in the wrong unit would knock a trade, or hide a knock."""

from dataclasses import dataclass
from typing import NamedTuple

from requote.engine.numerics.arrays import Row
from requote.engine.spec.errors import invalid

EXTREMES = {1: "maximum", -1: "minimum"}

_STALE, _STALE_PERFORMANCE = 3.0, 1.25
"""By what factor a minimum may lie above all that is known of a trade's level, or a maximum below it. The level may
have passed the record since that was written down, but not by much. A note's start is known, which allows less."""
_FARTHEST, _FARTHEST_FRACTION = 20.0, 4.0
"""By what factor a record may lie beyond all that is known of the level; less for one that looks like a performance."""
_USUAL_PERFORMANCES = (0.2, 2.0)


class Life(NamedTuple):
    """When a level is watched continuously."""

    start: float
    """Minus infinity if the terms don't say."""
    begun: float
    """A time by which the watch had surely begun."""
    end: float


@dataclass(frozen=True)
class Record:
    """The highest (side 1) or the lowest (−1) level so far, as a caller states it."""

    side: int
    value: float

    def check_currency(self, known: Row) -> None:
        """`known` has today's level, those of the fixings, and the strike and barriers, which were set near it."""
        unit = "It is a level in currency, as a strike is, and not a fraction or a percentage of the initial level."
        like_a_fraction = _USUAL_PERFORMANCES[0] <= self.value <= _USUAL_PERFORMANCES[1]
        self._check(known, _STALE, _FARTHEST_FRACTION if like_a_fraction else _FARTHEST, unit)

    def check_performance(self, known: Row, most: float | None) -> None:
        """`most` is the performance at the start, if that is watched."""
        unit = "It is a performance, as knock_in.level is, and not in currency: send 0.55 for 55% of the initial level."
        if most is not None and self.value > most * (1 + 1e-9):
            raise invalid(self._field, f"{self.value:g} is above the performance at the start, {most:g}. {unit}")
        self._check(known, _STALE_PERFORMANCE, _FARTHEST, unit)

    def check_against(self, level: float, when: str, barrier: float | None) -> None:
        """`level` is the furthest of the fixings that may be older than the trade.

        If it passes the record, either it is older or the record is stale. That matters unless the two are on one side
        of the `barrier`. A lookback has none.
        """
        side = self.side
        harmless = barrier is not None and (side * (level - barrier) >= 0) == (side * (self.value - barrier) >= 0)
        if side * (level - self.value) > 1e-9 * abs(level) and not harmless:
            raise invalid(
                self._field,
                f"{self.value:g} can't be the {EXTREMES[side]}: the fixing at {when} gives {level:g}. If that is older "
                f"than the trade, leave it out or give product.start; if not, correct the {EXTREMES[side]}.",
            )

    @property
    def _field(self) -> str:
        return f"history.{EXTREMES[self.side]}"

    def _check(self, known: Row, stale: float, farthest: float, unit: str) -> None:
        below, above = (stale, farthest) if self.side > 0 else (farthest, stale)
        if not known.min() / below <= self.value <= known.max() * above:
            levels = f"{known.min():g} to {known.max():g}" if known.min() < known.max() else f"{known.min():g}"
            raise invalid(
                self._field,
                f"{self.value:g} can't be the {EXTREMES[self.side]} of a trade whose other levels are {levels}. {unit} "
                "If it is right, add a fixing near it.",
            )
