"""What every estimator of a Greek is, and what they share."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Protocol, TypeVar

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.models.paths import Paths
from requote.engine.numerics.arrays import Grid, Row
from requote.engine.numerics.bridges import Bridges, SwappedBridges
from requote.engine.numerics.pauses import may_pause
from requote.engine.numerics.stencils import difference_weights
from requote.engine.products.contract import Observed
from requote.engine.spec.method import Greek
from requote.engine.spec.results import Estimate, ExpiryVega, Greeks
from requote.engine.spec.times import Clock

PER_ASSET = ("delta", "gamma", "vega")
_SWAP_OBSERVATIONS = 3
"""Swapping each asset's bridges in turn costs about as much as watching all of them so many times."""
_KEPT_SIZE = 2**15
"""A case with larger dynamics is built anew for each block."""

T = TypeVar("T")

Redraw = Callable[[int], PathBlock]
"""The same block on an independent stream, for each number."""


class Estimator(Protocol):
    """One way to one Greek.

    One that bumps says how many cases it builds as `bumps`, and as `spared_cost` what it does `on_chosen` paths alone.
    """

    name: str
    cost: float
    """Modelled nanoseconds a path."""

    @property
    def checked(self) -> int:
        """Its rows are followed by so many times as many more, whose means bound its biases."""

    def rows(self, block: PathBlock, redraw: Redraw) -> Grid:
        """(asset or 1, path): samples whose mean is the Greek."""


def count_of(greek: Greek, case: PricingCase) -> int:
    """The numbers that a Greek has."""
    if greek == "vega_by_expiry":
        return sum(each.size for each in case.expiries)
    return case.market.assets if greek in PER_ASSET else 1


def report(values: Mapping[Greek, Sequence[Estimate]], estimators: Mapping[Greek, str]) -> Greeks:
    """Estimates in the shape of a result. Vega by expiry is left to `with_expiries`."""
    plain = {greek: estimates for greek, estimates in values.items() if greek != "vega_by_expiry"}
    shaped = {greek: list(estimates) if greek in PER_ASSET else estimates[0] for greek, estimates in plain.items()}
    return Greeks.model_validate({**shaped, "estimators": estimators})


def with_expiries(greeks: Greeks, estimates: Iterable[Estimate], case: PricingCase, clock: Clock) -> Greeks:
    """`estimates` are for the case's `expiries`, or there are none. Any other expiry's vega is exactly zero."""
    found, nothing, by_asset = iter(estimates), Estimate(value=0.0, std_error=0.0), []
    for curve, felt in zip(case.market.volatilities, case.expiries, strict=True):
        vegas = []
        for index, time in enumerate(np.union1d(felt, curve.pillars).tolist()):
            estimate = next(found, nothing) if index < felt.size else nothing
            vegas.append(ExpiryVega(expiry=clock.write(time), **dict(estimate)))
        by_asset.append(vegas)
    return greeks.model_copy(update={"vega_by_expiry": by_asset})


class Slopes:
    """The derivatives of Gaussian steps, and of the log discounts, by the parameter of vega, rho or theta."""

    def __init__(self, case: PricingCase, greek: Greek) -> None:
        step = -1e-4 * case.dynamics.lengths[0] if greek == "theta" else 1e-6
        cases = [
            case,
            *(case.shifted(case.risk_factors.along(greek, np.array([multiple * step]))) for multiple in (1, 2)),
        ]
        offsets = [each.market.now - case.market.now for each in cases] if greek == "theta" else [0, step, 2 * step]
        weights = difference_weights(np.array(offsets) / step, 1) / step
        steps = [each.dynamics.gaussian for each in cases if each.dynamics.gaussian]
        may_pause()
        self.drift = np.einsum("w,wsa->sa", weights, [each.drift - steps[0].drift for each in steps])
        may_pause()
        self.scale = np.einsum("w,wsa->sa", weights, [each.scale - steps[0].scale for each in steps])
        self.discounting: Row = weights @ np.array([each.discounts / case.discounts - 1 for each in cases])


def kept(case: PricingCase, build: Callable[[int], T]) -> Callable[[int], T]:
    """What is built for each of a stencil's points is kept between blocks, unless the case is large."""
    return cache(build) if case.dynamics.size <= _KEPT_SIZE else build


def _observes_anew(case: PricingCase) -> bool:
    """Whether `one_at_a_time` has to observe all the assets for each one, as it does for a bridge of several."""
    contract = case.contract
    shared_bridge = contract.level.linear or case.has_corner
    return contract.rebased is not None or (contract.continuous and (shared_bridge or contract.reads_assets))


def swap_cost(case: PricingCase) -> float:
    """Modelled nanoseconds a path, of `one_at_a_time`."""
    assets, size = case.market.assets, case.dynamics.carry.size
    if case.contract.continuous:
        return 6.0 * size * (assets if _observes_anew(case) else min(assets, _SWAP_OBSERVATIONS)) + 10 * assets
    return assets * (5 + case.contract.cost + (size if _observes_anew(case) else 1.6 * case.rows.size))


def bump_cost(case: PricingCase, greek: Greek) -> float:
    """The same, of the paths in a bumped market. Those of a `proportional` model are only scaled to other spots."""
    scaled = greek in ("delta", "gamma") and case.dynamics.proportional
    return case.dynamics.carry.size * (1 + (bool(case.dynamics.volatility) if scaled else case.dynamics.cost))


def one_at_a_time(block: PathBlock, other: Paths) -> Grid:
    """(asset, path): the discounted payoff when that asset alone follows its path in `other`."""
    case, paths, level = block.case, block.paths, block.case.contract.level
    if case.market.assets == 1:
        return block.with_paths(other).payoffs[None]
    rows = []
    if _observes_anew(case):
        for own in np.eye(case.market.assets, dtype=bool)[:, :, None]:
            may_pause()
            spots, variances = np.where(own, other.spots, paths.spots), np.where(own, other.variances, paths.variances)
            rows.append(block.with_paths(replace(paths, spots=spots, variances=variances)).payoffs)
        return np.array(rows)
    moved_spots = other.at(case.rows)
    if block.seen.spots is not None:
        spots = block.seen.spots.copy()
        for asset in range(case.market.assets):
            spots[:, asset] = moved_spots[:, asset]
            levels = level.along(spots) if case.contract.reads_level else block.seen.levels
            rows.append(case.present_values(Observed(levels, spots)).sum(0))
            spots[:, asset] = block.seen.spots[:, asset]
        return np.array(rows)
    if "others" not in block.shared:
        block.shared["others"] = level.without_each(paths.at(case.rows), block.seen.levels)
    levels = level.with_each(block.shared["others"], moved_spots)
    seen = Observed(levels)
    if isinstance(usual := block.seen.bridges, Bridges):
        moved, draws = case.observe(replace(paths, spots=other.spots, variances=other.variances)), block.seen.draws
        assert isinstance(moved.bridges, Bridges)
        bridges = SwappedBridges(usual.apart(), moved.bridges.apart(), case.market.assets)
        draws = None if draws is None else np.tile(draws, bridges.parts)
        seen = replace(block.seen, levels=levels, bridges=bridges, draws=draws)
    values: Row = case.present_values(seen).sum(0)
    return values.reshape(case.market.assets, -1)
