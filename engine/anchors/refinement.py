"""Whether a trade's anchor is worth refining, and the quote that does it.

It is at the latest market. It gives the trade a proxy, or tightens one that is wearing out. For a trade that can have
none, it tightens the anchor, or re-centres a tight one that the market has left behind. It waits until the quotes have
cost a share of its work, and all that the last one has failed to save.
"""

import math
from collections.abc import Sequence
from typing import Any

from requote.engine.anchors.anchor import Anchor, current, same_inputs
from requote.engine.cases.requests import QuoteRequest
from requote.engine.spec.base import validate
from requote.engine.spec.texts import read_json

_TIGHT, _LOOSE, FOR_A_PROXY = 0.5, 0.8, 0.85
"""Shares of the callers' target: what an anchor is refined to, what it may loosen to, and what leaves a proxy room."""
WORN, CRAMPED = 0.93, 0.55
"""Shares of the variance to spend. A tick that takes the first calls for refinement, so that the next need not wait.
One that takes the second leaves too little for a night's move."""
_FREE_TICKS, _FOR_A_NIGHT = 70, 0.7
"""After so many ticks with no paths, such a proxy is tightened to this share of the target. That takes about one cold
quote, of the many that they have saved."""
_LEAST_GAIN, _RECENTRING_LOSS = 0.7, 0.25
"""A refinement leaves at most this share of an anchor's error. Re-centring may add this share of the target to it."""
_CHEAP_PATHS, _STEADY_QUOTES = 16_384, 3
"""An anchor is re-centred after so many quotes, if one of them took more paths than that."""
_LOOK_AHEAD = 4.0
"""The quotes to come are taken to cost this many times what those so far have, if nothing is done."""
_LEAST_SECONDS, _MOST_SECONDS, _SLOWNESS = 30.0, 900.0, 5e-9
"""A refinement's time, from its modelled nanoseconds on a slow machine."""


def refinement(stored: Sequence[Anchor]) -> QuoteRequest | None:
    """The quote that a worker should run for a trade that is being re-quoted; None when none would pay."""
    accuracy = due_accuracy(stored)
    if accuracy is None:
        return None
    last = current(stored)[-1]
    terms = {"accuracy": accuracy, "method": last.settings, "greeks": list(last.greeks)}
    try:
        return validate(QuoteRequest, {**read_json(last.inputs), **terms})
    except (ValueError, TypeError):  # a damaged anchor
        return None


def due_accuracy(stored: Sequence[Anchor]) -> dict[str, Any] | None:
    """That quote's `accuracy`."""
    stored = current(stored)
    if not stored:
        return None
    best, last = stored[0], stored[-1]
    accounts, target = last.accounts, last.accounts.target
    if not accounts.requotes or not target or not last.std_error:
        return None
    tolerance = _refined_error(best, last, target)
    if tolerance is None:
        return None
    work = accounts.proxy_work or accounts.cold_work * max((target / tolerance) ** 2 - 1, 1.0)
    # A quote with no work was answered by a proxy that is wearing out. If that has paid so far, so will this.
    if accounts.spent < accounts.debt + (work / _LOOK_AHEAD if accounts.work else 0.0):
        return None
    return {
        "std_error": tolerance,
        "greeks": {greek: own * tolerance / target for greek, own in accounts.greek_targets.items()},
        "max_seconds": min(max(_SLOWNESS * (accounts.cold_work + 2 * work), _LEAST_SECONDS), _MOST_SECONDS),
    }


def _refined_error(best: Anchor, last: Anchor, target: float) -> float | None:
    accounts = last.accounts
    if accounts.proxy_work and (accounts.shortfall or 1.0) > WORN:
        return FOR_A_PROXY * target
    if accounts.proxy_work:
        rested = accounts.requotes >= _FREE_TICKS and not accounts.spent and not best.accounts.rough_proxy
        return _FOR_A_NIGHT * target if rested else None
    # A price under a policy is never a control: its hedge has already taken off the noise that an anchor would.
    if last.policy or last.proxy_of or last.proxy:
        return None
    tight, lacks_greeks = _TIGHT * target, not set(last.greeks) <= set(best.greeks)
    if best.std_error > (_LOOSE * target if best.refined else tight) or lacks_greeks:
        return min(tight, _LEAST_GAIN * best.std_error) if best.std_error > tight else tight
    if accounts.requotes >= _STEADY_QUOTES and accounts.paths > _CHEAP_PATHS and not same_inputs(best, last):
        return max(math.hypot(best.std_error, _RECENTRING_LOSS * target), tight)
    return None
