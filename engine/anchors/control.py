"""The choice of an anchor for a quote, and the case to run beside today's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from requote.engine.anchors.anchor import Anchor, StoredGreek, current
from requote.engine.anchors.origin import resolved
from requote.engine.cases.case import PricingCase
from requote.engine.cases.grid import time_grid
from requote.engine.cases.requests import QuoteRequest
from requote.engine.greeks.risks import count_of
from requote.engine.market.surface import Smile
from requote.engine.numerics.arrays import Grid, Row
from requote.engine.numerics.caches import cached_by_count
from requote.engine.spec.method import Greek, Method

_SAME_BIAS = 0.01
"""The `distance` within which a grid's bias is taken to be as it was: a tenth of a standard deviation in the spots."""
_SAME_MODEL = 0.1
"""Likewise, the share by which a model's parameters, or a surface's variances, may have moved."""


@dataclass(frozen=True)
class AnchorControl:
    """An anchor, ready to serve as a control variate."""

    anchor: Anchor
    case: PricingCase
    """The anchor's inputs on the anchor's grid."""
    mirrored: bool
    greeks: dict[Greek, list[StoredGreek]]
    """The anchor's, where they were estimated as today's will be."""
    distance: float
    """About the share of the payoff's variance that the anchor leaves unexplained."""


def repeated_settings(method: Method) -> dict[str, Any]:
    """The fields that change what a simulation's mean is."""
    names = ("steps_per_year", "closed_form", "greeks", "bump", "common_random_numbers")
    return {name: value for name in names if (value := getattr(method, name)) is not None}


def choose_anchor(
    stored: Sequence[Anchor], key: str, request: QuoteRequest, case: PricingCase, target: float | None
) -> AnchorControl | None:
    """The anchor that should reach the target at the least cost; None if there is none that can be used."""
    candidates = [anchor for anchor in current(stored) if anchor.id == key]
    controls = []
    for anchor in candidates:
        earlier = _case_of(anchor, anchor.inputs)
        if (
            earlier
            and earlier.market.assets == case.market.assets
            and earlier.dynamics.factors == case.dynamics.factors
        ):
            greeks = _usable_greeks(anchor, request, case, earlier)
            controls.append(
                AnchorControl(anchor, earlier, request.method.coupling == "mirrored", greeks, _distance(case, earlier))
            )
    if len(controls) < 2:
        return controls[0] if controls else None

    def cost(control: AnchorControl) -> tuple[int, float, float]:
        room = _room(control, target) if target else 0.0
        return -len(control.greeks), control.distance / room if room > 0 else np.inf, control.anchor.std_error

    return min(controls, key=cost)


def knows_bias(control: AnchorControl, case: PricingCase, greeks: Sequence[Greek]) -> bool:
    """Whether the bias of the anchor's grid was measured for these outputs, and close enough to today's market."""
    anchor = control.anchor
    if not anchor.measured or not set(greeks) <= set(control.greeks):
        return False
    measured = _case_of(anchor, anchor.measured_at or anchor.inputs)
    if measured is None or measured.market.assets != case.market.assets or _distance(case, measured) > _SAME_BIAS:
        return False
    if not _has_like_smiles(case, measured):
        return False
    today, then = (each.trade.model.model_dump(exclude={"type"}) for each in (case, measured))
    return today.keys() == then.keys() and all(np.allclose(today[name], then[name], _SAME_MODEL) for name in today)


def _has_like_smiles(today: PricingCase, earlier: PricingCase) -> bool:
    smiles, then = today.dynamics.smiles, earlier.dynamics.smiles
    times = today.market.now + today.trade.years * np.array([0.1, 0.3, 1.0])
    moneyness = today.total_volatility * np.linspace(-2, 2, 9)
    return smiles.keys() == then.keys() and all(
        np.allclose(_variances(smiles[asset], moneyness, times), _variances(then[asset], moneyness, times), _SAME_MODEL)
        for asset in smiles
    )


def _variances(smile: Smile, moneyness: Row, times: Row) -> Grid:
    pillars, variances, _ = smile.table(moneyness, times)
    return np.array([np.interp(times, pillars, each) for each in variances.T])


def _room(control: AnchorControl, target: float) -> float:
    """The share of the target's variance that the anchor leaves a quote to spend, on its price and on its deltas."""
    deltas = [delta.errors.noise / delta.cold_ratio for delta in control.greeks.get("delta", []) if delta.cold_ratio]
    return 1 - (max([control.anchor.std_error, *deltas]) / target) ** 2


def _case_of(anchor: Anchor, inputs: str) -> PricingCase | None:
    return _anchor_case(inputs, anchor.steps_per_year, frozenset(anchor.greeks), anchor.id)


@cached_by_count(16)
def _anchor_case(inputs: str, steps_per_year: int | None, greeks: frozenset[str], key: str) -> PricingCase | None:
    if not (found := resolved(inputs, greeks, key)):
        return None
    try:
        case = PricingCase(found[1], time_grid(found[1], steps_per_year))
    except ValueError:
        return None
    return case if case.random else None


def _usable_greeks(
    anchor: Anchor, request: QuoteRequest, case: PricingCase, earlier: PricingCase
) -> dict[Greek, list[StoredGreek]]:
    """Plain differences have a bias of their own, so they serve only differences of the same kind."""
    biased = ("central", "forward")
    stored, asked = anchor.settings.get("greeks"), request.method.greeks
    if (stored in biased or asked in biased) and anchor.settings != repeated_settings(request.method):
        return {}
    shared = [greek for greek in request.estimated_greeks if greek in anchor.greeks]
    return {
        greek: anchor.greeks[greek]
        for greek in shared
        if count_of(greek, case) == count_of(greek, earlier) == len(anchor.greeks[greek])
    }


def _distance(today: PricingCase, earlier: PricingCase) -> float:
    deviation = today.total_volatility + 1e-9
    spots = np.log(today.market.spots / earlier.market.spots) / deviation
    time = abs(today.market.now - earlier.market.now) / today.trade.years
    rest = (earlier.total_volatility / deviation - 1) ** 2 + (
        np.log(today.discounted_notional / earlier.discounted_notional) / deviation
    ) ** 2
    correlation = np.abs(today.market.correlation - earlier.market.correlation).max(initial=0.0)
    return float(1e-6 + spots @ spots / max(spots.size, 1) + time + rest + correlation**2)
