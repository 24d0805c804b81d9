"""What a contract makes of the fixings of assets that have closed ahead of an observation's time."""

from dataclasses import replace

import numpy as np

from requote.engine.models.base import Model
from requote.engine.products.base import Product, Setting, Timeline, all_times
from requote.engine.products.contract import Contract
from requote.engine.products.fixed_ahead import FixedAhead
from requote.engine.products.rights import EndableContract
from requote.engine.spec.times import SAME_TIME, Clock

_OUT_OF_REACH = 8.0
"""Deviations at the money. It leaves room for a skew to make the volatility half as large again on the way."""


def resolved_contract(product: Product, timeline: Timeline, setting: Setting, model: Model) -> Contract:
    """The product's contract, with whatever has been fixed ahead of its time."""
    contract, life = product.resolve(timeline, setting), product.life(timeline)
    until = contract.times.max(initial=-np.inf) if contract.continuous else -np.inf
    setting.history.ahead(all_times(timeline), life.end if life else -np.inf)  # These are not warned of as unused.
    fixed = setting.history.ahead(contract.times, until)
    if fixed is None or _cannot_matter(fixed, contract, setting, model):
        return contract
    if _is_as_good_as_past(fixed, timeline, setting.now) and not contract.exercise:
        return _resolved_at(float(fixed.times[0]), product, setting)
    return replace(contract, fixed_ahead=fixed, simplified=True)


def _cannot_matter(fixed: FixedAhead, contract: Contract, setting: Setting, model: Model) -> bool:
    """Whether its times only watch a barrier, which is out of reach with the fixings and without them.

    The trade then keeps its fast techniques and its anchor's proxy.
    """
    market, level, last = setting.market, contract.level, fixed.times[-1:]
    held = contract.held if isinstance(contract, EndableContract) else contract
    deciding, edges = held.sparser(1, 0.0, np.inf), held.edges(last)
    if deciding is None or edges is None or model.jump_rate:
        return False
    if min([deciding.times[0], *market.ex_times]) <= last[0] + SAME_TIME:
        return False
    spots = np.vstack([market.spots, fixed.spots])
    reach = np.exp(_OUT_OF_REACH * np.sqrt(market.variance(last)[0]))
    least, most = np.nanmin(spots, 0) / reach, np.nanmax(spots, 0) * reach
    low, high = (level.at(np.where(level.weights > 0, *ends)) for ends in ((least, most), (most, least)))
    return not ((edges >= low) & (edges <= high)).any()


def _is_as_good_as_past(fixed: FixedAhead, timeline: Timeline, now: float) -> bool:
    """Whether every asset has closed, and the trade does nothing before the fixing's time."""
    times = all_times(timeline)
    sooner = (times >= now) & (times < fixed.times[0] - SAME_TIME)
    return fixed.times.size == 1 and not np.isnan(fixed.spots).any() and not sooner.any()


def _resolved_at(time: float, product: Product, setting: Setting) -> Contract:
    """The contract as it will be at that time. It is still simulated, and discounted, from the market's own."""
    clock = Clock(setting.clock.instant(time), setting.clock.close)
    later = replace(setting, clock=clock, history=setting.history.on(clock))
    contract = product.resolve(product.timeline(clock), later)
    warned = {notice.code for notice in setting.clock.warnings}
    setting.clock.warnings += [notice for notice in clock.warnings if notice.code not in warned]
    return contract
