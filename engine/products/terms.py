"""What a contract can tell a technique about itself. One that offers such terms promises to pay just as they say."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from requote.engine.numerics.arrays import Row

Range = tuple[float, float]


def barriers_of(corridor: Range) -> list[tuple[int, float]]:
    """The side and the level of each finite end: −1 for the lower, then 1 for the upper."""
    return [(side, level) for side, level in zip((-1, 1), corridor, strict=True) if np.isfinite(level)]


class Threshold(NamedTuple):
    """A strike or a barrier: what is paid kinks or jumps where a weighted sum of the spots is at a level."""

    weights: Row
    level: float
    time: float
    """The last at which it counts."""


@dataclass(frozen=True)
class Vanilla:
    """An option on the level at the last observation."""

    sign: int
    """1 for a call, −1 for a put."""
    strike: float
    digital: bool = False


@dataclass(frozen=True)
class KnockTerms:
    """A vanilla that one barrier, untouched so far, begins or ends. It or the rebate is paid at the one payment."""

    option: Vanilla
    level: float
    side: int
    """1 for a barrier above the level, −1 for one below."""
    knock_in: bool
    rebate: float
    watched: int
    """Discrete monitoring dates to come: the first of the contract's times."""

    @property
    def turns_back(self) -> bool:
        """Whether it pays only on paths that go to the barrier and come back."""
        return self.knock_in and self.option.sign != self.side


@dataclass(frozen=True)
class TouchTerms:
    """A vanilla, or nothing, that begins or ends when the level first leaves a corridor. Failing that, a rebate."""

    option: Vanilla | None
    corridor: Range
    """One end may be infinite."""
    knock_in: bool
    rebate: float
    at_touch: bool = False
    """A knock-out's rebate is paid at the touch, and not with the option."""
    watched: int = 0
    """Discrete monitoring dates to come: the first of the contract's times."""


def jump_at(barrier: float, terms: KnockTerms | TouchTerms) -> float:
    """What a touch changes the payoff by, on a path that ends at the barrier."""
    option = terms.option
    return abs((max(option.sign * (barrier - option.strike), 0.0) if option else 0.0) - terms.rebate)


@dataclass(frozen=True)
class Average:
    """An option on the mean of the level's fixings or, with no strike, on the last level against that mean."""

    sign: int
    strike: float | None
    geometric: bool
    past: Row
    """The levels fixed so far."""
    remaining: int
    """Fixings to come: the first of the contract's times."""

    @property
    def count(self) -> int:
        return self.past.size + self.remaining

    @property
    def past_total(self) -> float:
        """The sum of the past fixings, or of their logs for a geometric average."""
        if not self.geometric:
            return float(self.past.sum())
        return float(np.log(self.past).sum()) if self.past.all() else -np.inf


@dataclass(frozen=True)
class Extreme:
    """Pays how far the highest (side 1) or lowest (−1) level lies beyond the strike or, with none, the last level."""

    side: int
    strike: float | None
    record: float
    """The extreme so far; infinite when there is none."""
    watched: int
    """Discrete monitoring dates to come: the first of the contract's times."""

    @property
    def hurdle(self) -> float:
        """What a level must pass to add to the payoff."""
        return self.side * max(self.side * level for level in (self.record, self.strike) if level is not None)


@dataclass(frozen=True)
class BoundedReturns:
    """The sum of the level's returns, each held to `local`, and the sum to `overall`."""

    local: Range
    overall: Range
    accrued: float
    """The sum so far."""
    reference: float | None
    """The level that the running period began at; None before the start, which is then the first of the times."""


@dataclass(frozen=True)
class BondTerms:
    """A zero-coupon bond that pays at the last observation, or an option on one that pays `tenor` years later."""

    option: Vanilla | None = None
    tenor: float = 0.0


HOLDER, ISSUER = 1, -1


@dataclass(frozen=True)
class ExerciseRight:
    """Who may end a contract early, and when."""

    times: Row | None
    """Those after now, among the contract's; None for any time from `start` to the last payment."""
    today: bool = False
    """It may be exercised now."""
    party: int = HOLDER
    start: float = -np.inf
    option: Vanilla | None = None
    """Given for a call or a put. A policy then has a close guess to start from."""
    counts: Row | None = None
    """For an option on the mean of the fixings, whose sum is its state: their number now, and at each of its times."""
