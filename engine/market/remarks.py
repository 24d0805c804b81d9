"""How a surface's quotes have moved between two markets. The later one's are not fitted."""

import numpy as np

from requote.engine.market.market import Market
from requote.engine.market.surface import Surface
from requote.engine.numerics.arrays import Indices, Row
from requote.engine.spec.times import SAME_TIME

_MOST_ROLL, _MOST_SLIDE = 0.02, 0.1
"""A quote stands for an earlier one if its expiry is within so many years of it, and its log strike within this."""
_ROUNDING = 1e-9


def remarks(earlier: Market, today: Market, asset: int, after: float) -> tuple[Indices, Indices, Row] | None:
    """The earlier marks that expire after a time, their counterparts among today's quotes, and what each has gained.

    It is None unless each has one. A grid may have rolled, or followed the spot.
    """
    old, new = earlier.surfaces[asset], today.surfaces.get(asset)
    if new is None or new.marks.flat or new.follows_spot != old.follows_spot:
        return None
    (places, expiries, strikes), (partners, new_expiries, new_strikes) = (_in_order(each, after) for each in (old, new))
    if not places.size or places.size != partners.size:
        return None
    if old.follows_spot:
        strikes, new_strikes = strikes * earlier.spots[asset] / old.spot, new_strikes * earlier.spots[asset] / new.spot
    roll, slide = np.abs(new_expiries - expiries).max(), np.abs(np.log(new_strikes / strikes)).max()
    if roll > _MOST_ROLL or slide > _MOST_SLIDE:
        return None
    added = new.quoted[partners] - old.quoted[places]
    if roll > SAME_TIME or slide > _ROUNDING:
        smile = earlier.smile(asset)
        added -= smile.volatilities(new_expiries, new_strikes) - smile.volatilities(expiries, strikes)
    return places, new.places[partners], added


def _in_order(surface: Surface, after: float) -> tuple[Indices, Row, Row]:
    """The marks that expire after a time, by expiry and then by strike; with those."""
    expiries = surface.now + surface.marks.years
    order = np.lexsort((surface.strikes, expiries))
    order = order[expiries[order] > after + SAME_TIME]
    return order, expiries[order], surface.strikes[order]
