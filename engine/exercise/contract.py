"""A contract under a fitted policy, as the rest of the engine prices it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from requote.engine.cases.case import (
    CONTROL,
    EXCESSES,
    LEFTOVER,
    VALUE,
    Decision,
    PathBlock,
    PolicyContract,
    PricingCase,
)
from requote.engine.cases.trade import Trade
from requote.engine.exercise import stored
from requote.engine.exercise.boundary import Boundary
from requote.engine.exercise.case import ExerciseCase, OptionCase
from requote.engine.exercise.dates import Dates
from requote.engine.exercise.option_policy import Cash, OptionPolicy, Watcher, walk
from requote.engine.exercise.policy import Policy
from requote.engine.market.reading import square_root
from requote.engine.models.mixing import SINGULAR
from requote.engine.numerics.arrays import Grid, Row
from requote.engine.products.contract import Observed
from requote.engine.spec.method import ControlName
from requote.engine.spec.results import Estimate
from requote.engine.statistics.estimate import beyond_noise

_RESOLVED_STEPS = 4.0
"""An American's grid places its boundary only to its first step's deviation, and it counts as at least so many off."""
_FAR = 0.6
"""The most deviations by which a spot may be from a policy's own."""


@dataclass(frozen=True, kw_only=True)
class FittedContract(PolicyContract):
    """The policy's dates are among its times."""

    policy: Policy
    controls: tuple[ControlName, ...]
    immediate: float | None
    """What ending it pays today, if that may be best."""
    doubt: float
    """As in `walk`."""
    boundary: Callable[[], Boundary]

    @property
    def case(self) -> PricingCase:
        """In the policy's own market, and on its steps."""
        own = self.policy.case.pricing
        return PricingCase(replace(own.trade, contract=self), own.times)

    @property
    def rule(self) -> object:
        return self.policy

    @property
    def cost(self) -> float:
        return float(self.policy.cost * self.times.size)

    def cash_flows(self, seen: Observed) -> Grid:
        raise NotImplementedError("A policy reads the model's paths, so a block takes its values from `follow`.")

    def decide(self, rows: Sequence[Estimate], noise: float) -> Decision:
        return decide(self.policy.dates, self.immediate, rows, noise)

    def followed_in(self, trade: Trade) -> PricingCase | None:
        own, market = self.case, trade.market
        passed, moves = market.now - own.market.now, np.log(market.spots / own.market.spots)
        if abs(passed) > own.first_gap / 2 or (np.abs(moves) > _FAR * self.policy.case.deviations).any():
            return None
        if (market.mixing is None) != (own.market.mixing is None) or np.linalg.eigvalsh(market.correlation)[
            0
        ] < SINGULAR:
            return None
        dated = own.bumped(time=passed) if passed else own
        return PricingCase(
            replace(trade, contract=replace(self, times=dated.contract.times, immediate=trade.immediate_value)),
            dated.times,
        )

    def staleness(self, case: PricingCase) -> float:
        return stored.staleness(self.policy, self.case_in(case))

    def case_in(self, pricing: PricingCase) -> ExerciseCase:
        """The policy's dates in that market."""
        own = self.policy.case
        if pricing.market is own.market and np.array_equal(pricing.times, own.pricing.times):
            return own
        if "exercise" not in pricing.shared:
            pricing.shared["exercise"] = own.on(pricing)
        case: ExerciseCase = pricing.shared["exercise"]
        return case

    def remixing(self, case: ExerciseCase) -> Grid | None:
        """The hedge centres products of the normals by the policy's own correlations. This gives a case's those."""
        own, correlation = self.policy.case.market.correlation, case.market.correlation
        if np.array_equal(correlation, own):
            return None
        remixing: Grid = square_root(own) @ np.linalg.inv(square_root(correlation))
        return remixing


@dataclass(frozen=True, kw_only=True)
class FittedOption(FittedContract):
    """A call or a put. Its policy reads whole paths."""

    policy: OptionPolicy

    @property
    def distances(self) -> Grid:
        boundary = self.boundary()
        least = _RESOLVED_STEPS * boundary.deviations[1] * (self.policy.case.right.times is None)
        distances: Grid = np.maximum(boundary.distances[1:], least)
        return distances

    def follow(self, block: PathBlock) -> Grid:
        case, dates, cash = self.case_in(block.case), self.policy.dates, self.walk(block)
        controlled = "european" in self.controls
        controls = controlled * cash.europeans + ("delta_hedge" in self.controls) * cash.hedges
        values = cash.payments - controls
        doubt = (values[-1] - values[0]) * bool(self.doubt)
        rows = dates.rows(values[: dates.grids], doubt, dates.extrapolation @ controls[: dates.grids])
        if controlled and case.european:
            european = case.discounts[0] * case.european.values(0, block.paths.spots[0, :, :1].copy())
            rows[VALUE], rows[CONTROL] = rows[VALUE] + european, rows[CONTROL] - european
        return rows

    def walk(self, block: PathBlock, watcher: Watcher | None = None) -> Cash:
        case = self.case_in(block.case)
        assert isinstance(case, OptionCase)
        state, legs = case.along(block.paths)
        if (remixing := self.remixing(case)) is not None:
            legs = (leg._replace(normals=remixing @ leg.normals) for leg in legs)
        return walk(case, self.policy.suited_to(case), 0, state, legs, self.doubt, watcher)


def unresolved(dates: Dates, immediate: float | None, rows: Sequence[Estimate]) -> float:
    """What an American may be worth beyond every grid, when the spot is between their boundaries and the true one.

    It is about what waiting for the first date forgoes. The next grid's first date is four times as far.
    """
    if not _gains_today(dates, immediate, rows)[1:2].any():
        return 0.0
    return abs(rows[EXCESSES].value - rows[EXCESSES + 1].value) / 3


def decide(dates: Dates, immediate: float | None, rows: Sequence[Estimate], noise: float) -> Decision:
    """What is extrapolated is each grid's better of holding on and exercising today."""
    gains, party = _gains_today(dates, immediate, rows), dates.contract.exercise.party
    value = rows[VALUE].value + party * float(dates.extrapolation @ gains)
    left = rows[LEFTOVER].value + party * float(dates.leftover @ gains)
    bias = math.hypot(beyond_noise(left, noise * rows[LEFTOVER].std_error), unresolved(dates, immediate, rows))
    if immediate is not None and (gains[0] > 0 or party * (immediate - value) > 0):
        return Decision(immediate, True, bias)
    return Decision(value, False, bias)


def _gains_today(dates: Dates, immediate: float | None, rows: Sequence[Estimate]) -> Row:
    """What exercise today adds on each grid, for the party that decides."""
    if immediate is None:
        return np.zeros(dates.grids)
    by_grid: Row = rows[VALUE].value + np.array([each.value for each in rows[EXCESSES : EXCESSES + dates.grids]])
    return np.maximum(dates.contract.exercise.party * (immediate - by_grid), 0.0)
