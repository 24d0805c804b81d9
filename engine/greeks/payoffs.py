"""What a Greek is taken of: the payoff, or its blurred or its conditional value.

Each gives rows for one block: the value, and then those whose derivatives bound its `checks`.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from requote.engine.cases.case import DOUBT, LEFTOVER, VALUE, PathBlock, PricingCase
from requote.engine.greeks.estimator import shared
from requote.engine.models.paths import Paths
from requote.engine.numerics.arrays import Cube, Grid, hidden_uniform
from requote.engine.numerics.bridges import Bridges, SwappedBridges
from requote.engine.numerics.pauses import may_pause
from requote.engine.products.blur import VARIANTS, Blur, Slopes
from requote.engine.products.contract import Observed
from requote.engine.variance.base import Conditioner

_SWAP_OBSERVATIONS = 3
"""Swapping each asset's bridges in turn costs about as much as watching all of them so many times."""
_MOVED_MEAN = 1.5
"""A moved case's conditional mean took so many times the price's modelled work, on a note and a daily barrier."""


class Payoff:
    """The discounted payoff itself."""

    checks: ClassVar[tuple[str, ...]] = ()
    swaps: ClassVar[bool] = True
    """One set of paths, on which all the assets have moved, gives its value for each asset's move alone."""
    restarts: ClassVar[bool] = True
    """It reads today's spots from its paths alone."""

    def __init__(self, case: PricingCase) -> None:
        self.key: object = type(self)
        self.cost, assets, size = 5 + case.contract.cost, case.market.assets, case.dynamics.carry.size
        """Modelled nanoseconds a path: of one value, and of `for_each`."""
        if case.contract.continuous:
            self.cost += 12.0 * size
            self.swap_cost = self.cost * (assets if _observes_anew(case) else min(assets, _SWAP_OBSERVATIONS))
        else:
            self.swap_cost = assets * (self.cost + (size if _observes_anew(case) else 1.6 * case.rows.size))

    def on(self, case: PricingCase) -> Callable[[PathBlock], Grid]:
        """(row, path), for the blocks of the same trade in some market."""
        return lambda block: self.of_seen(block.case, self.completed(block, block.seen))

    def completed(self, block: PathBlock, seen: Observed) -> Observed:
        """With whatever else it needs. The block's paths may be there several times, side by side."""
        return seen

    def of_seen(self, case: PricingCase, seen: Observed) -> Grid:
        values: Grid = case.present_values(seen).sum(0, keepdims=True)
        return values

    def slopes(self, case: PricingCase, seen: Observed) -> Slopes:
        """Its rows' derivatives by what the contract sees, for each unit of the last payment's value."""
        return Slopes(case.contract.gradient(seen, case.discounts / case.discounts[-1])[None])

    def for_each(self, block: PathBlock, other: Paths) -> Cube:
        """(row, asset, path): when that asset alone follows its path in `other`."""
        values = np.hstack([self.of_seen(block.case, self.completed(block, seen)) for seen in _swapped(block, other)])
        return values.reshape(len(values), block.case.market.assets, -1)


def _swapped(block: PathBlock, other: Paths) -> Iterator[Observed]:
    """One asset after another. Several may come at once, side by side."""
    case, paths, level = block.case, block.paths, block.case.contract.level
    if case.market.assets == 1:
        yield case.observe(other)
    elif _observes_anew(case):
        for own in np.eye(case.market.assets, dtype=bool)[:, :, None]:
            may_pause()
            mixed = {name: np.where(own, getattr(other, name), getattr(paths, name)) for name in ("spots", "variances")}
            yield case.observe(replace(paths, **mixed))
    elif (seen := block.seen).spots is not None:
        spots = seen.spots.copy()
        for asset, moved in enumerate(other.at(case.rows).swapaxes(0, 1)):
            spots[:, asset] = moved
            yield Observed(level.along(spots) if case.contract.reads_level else seen.levels, spots)
            spots[:, asset] = seen.spots[:, asset]
    else:
        others = shared(block, "others", lambda: level.without_each(paths.at(case.rows), block.seen.levels))
        seen = replace(seen, levels=level.with_each(others, other.at(case.rows)))
        if isinstance(usual := seen.bridges, Bridges) and isinstance(moved := case.observe(other).bridges, Bridges):
            bridges = SwappedBridges(usual.apart(), moved.apart(), case.market.assets)
            draws = None if seen.draws is None else np.tile(seen.draws, bridges.parts)
            seen = replace(seen, bridges=bridges, draws=draws)
        yield seen


def _observes_anew(case: PricingCase) -> bool:
    """Whether all the assets have to be observed for each one's move, as they do for a bridge of several."""
    contract = case.contract
    shared_bridge = contract.level.linear or case.has_corner
    altered = contract.rebased is not None or contract.fixed_ahead is not None
    return altered or (contract.continuous and (shared_bridge or contract.reads_assets))


class Blurred(Payoff):
    """With its jumps blurred. Between times it draws how far each bridge goes, so that there is a level to blur."""

    checks = ("approximation",)

    def __init__(self, case: PricingCase, blur: Blur) -> None:
        super().__init__(case)
        self._blur, self.key = blur, (Blurred, blur.reach, blur.most, blur.kinked)
        contract = case.contract
        more = 4 * (contract.means_cost or 0.0) if contract.reads_assets else 10 + 7.0 * len(contract.payments)
        self.cost, self.swap_cost = self.cost + more, self.swap_cost + case.market.assets * more

    def completed(self, block: PathBlock, seen: Observed) -> Observed:
        if not seen.bridges:
            return seen
        reaches = shared(block, "reaches", lambda: -2 * np.log(1 - hidden_uniform(block.draws[:, 0])))
        copies = seen.levels.shape[1] // block.draws.shape[2]
        return replace(seen, reaches=np.tile(reaches, copies) if copies > 1 else reaches)

    def of_seen(self, case: PricingCase, seen: Observed) -> Grid:
        values = case.contract.blurred(seen, case.discounts / case.discounts[-1], self._blur, None)
        return self._blur.with_check(case.discounted_notional * values)

    def slopes(self, case: PricingCase, seen: Observed) -> Slopes:
        slopes = Slopes(np.zeros((len(VARIANTS), *(seen.levels if seen.spots is None else seen.spots).shape)))
        case.contract.blurred(seen, case.discounts / case.discounts[-1], self._blur, slopes)
        for variants in (slopes.seen, *(slopes.peaks or ())[2:]):
            self._blur.with_check(variants)
        return slopes


class Conditioned(Payoff):
    """Its conditional mean, which is smoother."""

    swaps = restarts = False

    def __init__(self, conditioner: Conditioner) -> None:
        super().__init__(conditioner.case)
        self._conditioner, self.cost = conditioner, _MOVED_MEAN * conditioner.cost

    def on(self, case: PricingCase) -> Callable[[PathBlock], Grid]:
        own = self._conditioner if case is self._conditioner.case else type(self._conditioner)(case)
        return lambda block: own.rows(block)[0][None]


class Followed(Payoff):
    """Under a fixed policy.

    The best policy doesn't depend on today's spots or time, and gains nothing at first order from following any other
    parameter (the envelope theorem).
    """

    swaps = False
    checks = ("time_steps", "policy")
    """The `ErrorParts` that the rows `LEFTOVER` and `DOUBT` bound."""

    def on(self, case: PricingCase) -> Callable[[PathBlock], Grid]:
        return lambda block: block.followed[[VALUE, LEFTOVER, DOUBT]]
