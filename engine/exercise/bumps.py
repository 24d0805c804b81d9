"""Greeks as central differences between nearby markets, in all of which one policy is followed on the same draws.

The best policy doesn't depend on today's spots or time, so delta, gamma and theta lose nothing by holding it fixed; and
a policy that is best gains nothing, to first order, from following volatility or rates (the envelope theorem). A local
volatility moves with today's spot, so there the policy is given its `responses`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.exercise.boundary import Boundary
from requote.engine.exercise.case import ExerciseCase
from requote.engine.market.market import Shift
from requote.engine.numerics.arrays import Cube, Row
from requote.engine.spec.method import Greek

_SHARES = {"delta": 0.05, "gamma": 0.12, "vega": 0.04, "vega_by_expiry": 0.04, "rho": 0.02, "theta": 0.04}
"""Each bump, as a share of the move over which the price bends. Smaller ones are noisier, and larger ones biased."""
_NEAR_DATE_SHARE = 0.25
"""The same for the time to a near date, and for the spot's spread by then, where the room is short."""
_LEAST_DEVIATION, _MOST_DEVIATION = 1e-4, 0.5
"""Below this a bump is lost in rounding; above it the price bends on the scale of the spot itself."""
_USUAL_DEVIATION = 0.2
"""Discounting bends a price too, so a rate's bump grows with the deviation only up to this."""
_LEAST_SHARE = 0.02
"""An asset that stands still, or a date that is upon us, shrinks a bump to no less than this share."""
_CLEARANCE = 3.0
"""The exercise boundary is kept this many spot bumps away, where it can be."""
_USUAL_ROOM, _LEAST_WIDTH = 1e-3, 0.1
"""The usual bumps' biases leave room for an error of this share of the trade's size times its deviation. They fall as
the square of the bumps, which shrink for a tighter target to no less than the second share."""
_NO_ROOM, _ROOM_BEHIND = 1 / (365 * 24), 4 / 365
"""With under an hour to the next date, as at the end of an ex-date's eve, theta looks back, by a day at a time."""
_EXPIRIES_A_MARKET = 4
"""So many vegas by expiry, which read no policy, cost about as much as one market."""

_OFFSETS = (-2, -1, 0, 1, 2)
_FIRST, _SECOND = np.array([0, -0.5, 0, 0.5, 0]), np.array([0, 1, -2, 1, 0])
_THIRD, _FOURTH = np.array([-0.5, 1, 0, -1, 0.5]), np.array([1, -4, 6, -4, 1])
"""Central differences, as weights at `_OFFSETS`."""


@dataclass(frozen=True)
class Start:
    """A market to price in: its case, and today's state there."""

    case: ExerciseCase
    state: Row


@dataclass(frozen=True)
class Bump:
    """One Greek of one asset."""

    greek: Greek
    asset: int
    size: float
    reach: float
    """The move that changes the price as a whole, in the unit of `size`. The most volatile asset sets it."""
    share: float
    """`size` over the move that the price bends on nearby, which a near date makes shorter than `reach`."""
    five_points: bool = False
    """A delta that is of fourth order, on the points that gamma needs anyway."""
    straddles: bool = False
    """The exercise boundary, where gamma jumps, lies among its points."""
    backward: bool = False
    """A theta that looks back only, as a date is upon us."""
    expiry: int | None = None
    """Which of the asset's expiries, for a vega that `ExpiryVegas` takes with no markets of its own."""

    @property
    def parameter(self) -> Greek:
        return "delta" if self.greek == "gamma" else "vega" if self.greek == "vega_by_expiry" else self.greek

    @property
    def order(self) -> int:
        return 2 if self.greek == "gamma" else 1

    @property
    def stencils(self) -> list[Row]:
        """Weights at `_OFFSETS`: the Greek, its bias where the price is smooth, and its bias across the boundary."""
        if self.greek == "gamma":
            stencils = [_SECOND, _FOURTH / 12, _THIRD * self.straddles]
        elif self.backward:  # near a kink the price goes as the root of the time, and then this bias is nearly all
            stencils = [np.array([0.5, -2, 1.5, 0, 0]), np.array([2.0, -4, 2, 0, 0]), np.zeros(5)]
        elif self.five_points:
            stencils = [_FIRST - _THIRD / 6, _THIRD / 12, _SECOND / 4 * self.straddles]
        else:  # three points can't give the third derivative, so it is taken as twice the second over the reach
            stencils = [_FIRST, _SECOND * self.share / 3, _SECOND / 4 * self.straddles]
        return [stencil / self.size**self.order for stencil in stencils]


def count_markets(greeks: Sequence[Greek], case: PricingCase) -> int:
    spots, assets = 4 if "gamma" in greeks else 2 * ("delta" in greeks), case.market.assets
    count = 1 + assets * (spots + 2 * ("vega" in greeks)) + 2 * ("rho" in greeks) + 2 * ("theta" in greeks)
    if "vega_by_expiry" in greeks:
        count += max(2 * assets, sum(each.size for each in case.expiries) // _EXPIRIES_A_MARKET)
    return count


def size_bumps(
    case: ExerciseCase,
    greeks: Sequence[Greek],
    boundary: Boundary | None = None,
    spot_bump: float | None = None,
    widths: Mapping[Greek, float] | None = None,
) -> list[Bump]:
    """Asset by asset for each Greek. `spot_bump` is one that the caller named, and `widths` scale the usual ones."""
    market, years, bumps = case.market, case.pricing.trade.years, []
    largest = float(np.clip(case.deviations.max(), _LEAST_DEVIATION, _MOST_DEVIATION))
    deviations = np.clip(case.deviations, _LEAST_SHARE * largest, largest)
    for greek in greeks:
        width = (widths or {}).get(greek, 1.0)
        share = width * _SHARES[greek]
        if greek in ("vega", "vega_by_expiry"):
            least = _LEAST_SHARE * largest / np.sqrt(years)
            lowest = [max(float(curve.values.min()), least) for curve in market.volatilities]
            for asset, each in enumerate(lowest):
                count = 1 if greek == "vega" else case.pricing.expiries[asset].size  # the only expiry has all the vega
                expiries = range(count) if count > 1 else [None]
                bumps += [Bump(greek, asset, share * each, max(lowest), share, expiry=expiry) for expiry in expiries]
        elif greek == "rho":  # it moves every forward, and the least volatile asset feels that most
            horizon = years * case.drift_share
            size = share * min(deviations.min() / horizon, _USUAL_DEVIATION / years)
            bumps.append(Bump(greek, 0, size, largest / horizon, share))
        elif greek == "theta":
            room = float(market.pillars.min(initial=case.dates.first_fixed)) - market.now
            room = room if case.right.times is None else case.pricing.quiet_time
            backward = room < _NO_ROOM < share * years
            room = _ROOM_BEHIND if backward else room
            size = min(share * years, _NEAR_DATE_SHARE * room)
            bumps.append(Bump(greek, 0, size, float(np.sqrt(years * room)), size / room, backward=backward))
        else:
            bumps += _spot_bumps(
                case, greek, "gamma" in greeks and not spot_bump, deviations, boundary, spot_bump, width
            )
    return bumps


def in_price(case: ExerciseCase, targets: Mapping[Greek, float]) -> dict[Greek, float]:
    """Each Greek's target times the move in which the price changes: an error in the price that is as hard to reach."""
    bumps = {greek: size_bumps(case, [greek]) for greek in targets}
    return {greek: targets[greek] * min(each.reach**each.order for each in bumps[greek]) for greek in targets}


def widths_for(case: ExerciseCase, errors: Mapping[Greek, float]) -> dict[Greek, float]:
    """Those whose biases leave room for errors that `in_price` gave."""
    usual = _USUAL_ROOM * case.pricing.trade.size * max(case.deviations.max(), _LEAST_DEVIATION)
    return {greek: float(np.clip(np.sqrt(error / usual), _LEAST_WIDTH, 1.0)) for greek, error in errors.items()}


def _spot_bumps(
    case: ExerciseCase,
    greek: Greek,
    wide: bool,
    deviations: Row,
    boundary: Boundary | None,
    named: float | None,
    width: float,
) -> list[Bump]:
    spots, usual = case.market.spots, width * _SHARES["gamma" if wide else "delta"] * deviations
    moves, straddles = usual, np.zeros(case.assets, np.bool_)
    if boundary:
        allowed = np.maximum(_NEAR_DATE_SHARE * boundary.deviations, boundary.distances / _CLEARANCE).min(axis=0)
        # An American's grid doesn't place the boundary more finely than its first step's spread.
        least = boundary.deviations[1] * (case.right.times is None)
        moves = np.minimum(usual, np.maximum(allowed, np.maximum(least, usual * _LEAST_SHARE)))
        moves = moves if named is None else named / spots
        straddles = boundary.within(2 * moves)
    shares = np.where(moves < usual, _NEAR_DATE_SHARE, moves / deviations)
    return [
        Bump(greek, asset, spot * moves[asset], spot * deviations.max(), shares[asset], wide, bool(straddles[asset]))
        for asset, spot in enumerate(spots)
    ]


class Markets:
    """The markets that some bumps need, today's first, and the weights that turn their prices into Greeks."""

    def __init__(self, case: ExerciseCase, bumps: Sequence[Bump]) -> None:
        self._case, self.bumps = case, bumps
        """Those with an `expiry` have no weights."""
        self.starts = [Start(case, case.today)]
        places: dict[tuple[Greek, int, float], int] = {}
        weights = np.zeros((len(bumps), 3, 1 + 4 * len(bumps)))
        for bump, rows in zip(bumps, weights, strict=True):
            for offset, column in zip(_OFFSETS, np.transpose(bump.stencils) * (bump.expiry is None), strict=True):
                key = (bump.parameter, bump.asset, offset * bump.size)
                if offset and column.any() and key not in places:
                    places[key] = len(self.starts)
                    self.starts.append(self._moved(*key))
                rows[:, places.get(key, 0)] += column
        self.weights: Cube = weights[:, :, : len(self.starts)]
        """(bump, stencil, start)."""

    def _moved(self, greek: Greek, asset: int, by: float) -> Start:
        case, market = self._case, self._case.market
        if greek == "delta" and asset not in market.surfaces:
            return Start(case, case.today + max(by, -market.spots[asset]) * (np.arange(case.today.size) == asset))
        if greek == "vega":
            by += max(abs(by) - market.volatilities[asset].values.min(), 0.0)  # both points rise to stay above zero
        moved = case.shifted(Shift.of(greek, by * (np.arange(case.assets) == asset)))
        return Start(moved, moved.today)
