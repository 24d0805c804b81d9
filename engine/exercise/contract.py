"""A contract under a fitted policy, as the rest of the engine prices it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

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
from requote.engine.exercise.boundary import Boundary
from requote.engine.exercise.case import ExerciseCase
from requote.engine.exercise.choices import immediate_value
from requote.engine.exercise.dates import Dates
from requote.engine.exercise.fitting import fitting_cost
from requote.engine.exercise.policy import Cash, Policy, walk
from requote.engine.numerics.arrays import Grid, Row
from requote.engine.products.contract import Observed
from requote.engine.spec.method import ControlName
from requote.engine.spec.results import Estimate
from requote.engine.statistics.estimate import beyond_noise

_POLICY_DOUBT = 6.0
"""Over the root of the training paths, this is the error of a fitted value near the boundary, in a path's noise: about
one path in 36 bears on it."""
_RESOLVED_STEPS = 4.0
"""An American's grid places its boundary only to its first step's deviation, and it counts as at least so many off."""


@dataclass(frozen=True, kw_only=True)
class FittedContract(PolicyContract):
    """Its times are the policy's dates."""

    policy: Policy
    controls: tuple[ControlName, ...]
    immediate: float | None
    """What ending it pays today, if that may be best."""
    doubt: float
    """As in `walk`."""
    boundary: Callable[[], Boundary]

    @property
    def distances(self) -> Grid:
        """A contract that is no option may also jump at any level on its own dates."""
        right, boundary = self.policy.case.right, self.boundary()
        least = _RESOLVED_STEPS * boundary.deviations[1] * (right.times is None)
        distances: Grid = np.maximum(boundary.distances[1:], least)
        return distances if right.option else np.where(np.diff(self.policy.dates.observed)[:, None], 0.0, distances)

    @property
    def case(self) -> PricingCase:
        """In the policy's own market, and on its steps."""
        own = self.policy.case.pricing
        return PricingCase(replace(own.trade, contract=self), own.times)

    @property
    def cost(self) -> float:
        return float(self.policy.cost * self.times.size)

    def cash_flows(self, seen: Observed) -> Grid:
        raise NotImplementedError("A policy reads the model's paths, so a block takes its values from `follow`.")

    def follow(self, block: PathBlock, frozen: PathBlock | None = None) -> Grid:
        case, dates, controlled = self._case(block.case), self.policy.dates, "european" in self.controls
        if frozen:
            if "stops" not in frozen.shared:
                frozen.shared["stops"] = self._walk(frozen).stops.astype(np.int64)
            stops = frozen.shared["stops"]
            values = np.take_along_axis(case.endings(block.paths), stops, axis=0)
            if controlled and case.european:
                values[stops == dates.last] = 0.0
                for date in range(1, dates.last):  # Few paths stop at each date, so only theirs are valued.
                    grid, path = np.nonzero(stops == date)
                    spots = block.paths.spots[case.steps[date], :, path].T
                    values[grid, path] -= case.discounts[date] * case.european.values(date, spots)
            controls = np.zeros_like(values)
        else:
            cash = self._walk(block)
            controls = controlled * cash.europeans + ("delta_hedge" in self.controls) * cash.hedges
            values = cash.payments - controls + case.right.party * case.discounts[0] * case.contract.due
        doubt = (values[-1] - values[0]) * bool(self.doubt)
        rows = dates.rows(values[: dates.grids], doubt, dates.extrapolation @ controls[: dates.grids])
        if controlled and case.european:
            european = case.discounts[0] * case.european.values(0, block.paths.spots[0, :, :1].copy())
            rows[VALUE], rows[CONTROL] = rows[VALUE] + european, rows[CONTROL] - european
        return case.right.party * rows

    def decide(self, rows: Sequence[Estimate], noise: float) -> Decision:
        return decide(self.policy.dates, self.immediate, rows, noise)

    def _walk(self, block: PathBlock) -> Cash:
        case = self._case(block.case)
        return walk(case, self.policy.suited_to(case), 0, *case.along(block.paths), self.doubt)

    def _case(self, pricing: PricingCase) -> ExerciseCase:
        own = self.policy.case
        if pricing.market is own.market and np.array_equal(pricing.times, own.pricing.times):
            return own
        if "exercise" not in pricing.shared:
            pricing.shared["exercise"] = ExerciseCase(pricing, own.dates)
            if own.european is None:
                pricing.shared["exercise"].european = None
        case: ExerciseCase = pricing.shared["exercise"]
        return case


def following(policy: Policy, paths: int, controls: tuple[ControlName, ...], greeks: bool) -> FittedContract:
    """The contract under a policy that was fitted on so many paths. Only Greeks need to know how far off it may be."""
    case, dates = policy.case, policy.dates
    european = case.european.values(0, case.start(1))[0] if case.european and "european" in controls else 0.0
    return FittedContract(
        level=case.contract.level,
        times=case.pricing.contract.times,
        payments=case.contract.payments[-1:],
        discontinuous=True,
        per_unit=case.contract.per_unit,
        size=case.contract.size,
        grids=dates.grids,
        first_fixed=dates.first_fixed,
        european=case.discounts[0] * european,
        forgone=case.forgone,
        fitting_work=fitting_cost(policy, paths),
        policy=policy,
        controls=controls,
        immediate=immediate_value(case.pricing.trade),
        doubt=greeks * _POLICY_DOUBT / math.sqrt(paths),
        boundary=cache(partial(Boundary.of, policy)),
    )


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
