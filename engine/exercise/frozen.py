"""An option's first derivatives with each path's date of exercise frozen, from one sweep backwards.

The best date gains nothing at first order from following the market (the envelope theorem). The policy's hedge is
frozen too. Its gains have a mean of zero in every market, so their slopes take off noise and add no bias.
"""

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.exercise.case import ExerciseCase, Leg, States
from requote.engine.exercise.contract import FittedOption
from requote.engine.exercise.option_policy import Cash, OptionPolicy, OptionReading
from requote.engine.greeks.adjoint import Direction
from requote.engine.greeks.estimator import Kept
from requote.engine.greeks.payoffs import Followed
from requote.engine.greeks.risks import Axis
from requote.engine.greeks.scales import Scales
from requote.engine.models.sweeps import Seeds
from requote.engine.numerics.arrays import SMALL, Array, Cube, Grid, Row

CHECKS = Followed.checks
_NUDGE = 1e-6
_EUROPEAN_STEP = 1e-3
"""Of the spot, for the European's delta and gamma. A hedge need not be exact."""
_WALKS, _SEED_NANOSECONDS = 2.0, 8.0
"""The slopes cost about so many walks of the policy, and so much more for each row, date and asset."""


class Slopes(NamedTuple):
    """The derivatives of one block's values, and of their `CHECKS`. Each array has a row for each."""

    seeds: Seeds
    by_discount: Cube
    """(row, date, path): by the log of each date's discount."""
    by_growth: Array
    """(row, leg, asset, path): by the log of each leg's expected growth, which the hedge is measured against."""

    @classmethod
    def of(cls, contract: FittedOption, block: PathBlock, known_growth: bool) -> "Slopes":
        """Shares gain nothing on average only if the model that is to be swept has `known_growth`."""
        case, deltas, changes = contract.case_in(block.case), list[Grid](), list[Grid]()

        def note(date: int, state: States, reading: OptionReading, leg: Leg) -> None:
            delta, change = _hedge(contract.policy, date, state, reading, leg)
            deltas.append(delta)
            changes.append(change)

        cash, spots = contract.walk(block, note), block.paths.at(case.steps)
        ends, paid = (_by_date(case, cash, each) for each in (np.ones_like(cash.stops), np.sign(cash.payments)))
        held = ends[:, :0:-1].cumsum(1)[:, ::-1, None]  # The hedge is held over the legs before a path ends.
        growth = np.exp(np.diff(case.carry, axis=0))[:, :, None]
        # A cash dividend takes less than its amount from a spot that is below it, so its leg has no known growth.
        shares = np.array(deltas) * (known_growth & (case.dividends[1:, :, None] == 0))
        level, by_level = case.contract.level, _by_level(case, paid * case.discounts[:, None])
        seen, is_open = block.case.with_fixings(spots, case.steps), block.case.open_assets(case.steps)
        seeds = level.to_assets(by_level, seen, level.along(seen))
        if is_open is not None:
            seeds *= is_open[:, :, None]
        seeds[:, 1:] -= held * (shares / growth)
        seeds[:, :-1] += held * (shares - np.array(changes))
        by_discount = _by_date(case, cash, cash.payments)
        return cls(Seeds(case.steps, seeds), by_discount, held * (shares * spots[:-1]))


def _by_date(case: ExerciseCase, cash: Cash, amounts: Array) -> Cube:
    """(row, date, path), from amounts (grid, path) that fall where each grid ends, weighed as in `Dates.rows`."""
    dates, (grids, paths) = case.dates, cash.stops.shape
    weights, found = np.zeros((1 + len(CHECKS), grids)), np.zeros((1 + len(CHECKS), dates.last + 1, paths))
    weights[:2, : dates.grids] = dates.extrapolation, dates.leftover
    if grids > dates.grids:  # The last is the doubtful policy's.
        weights[2, [0, -1]] = -1.0, 1.0
    for weight, stops, amount in zip(weights.T, cash.stops.astype(np.int64), amounts, strict=True):
        found[:, stops, np.arange(paths)] += np.outer(weight, amount)
    return found


def _by_level(case: ExerciseCase, discounts: Cube) -> Cube:
    """The payoff's slopes by each date's level, from the discount of each date at which it is paid."""
    option, counts = case.right.option, case.right.counts
    assert option
    if counts is None:
        return option.sign * discounts
    fixed = counts[case.dates.observed + 1]
    paid_later = (discounts / np.maximum(fixed, 1)[:, None])[:, ::-1].cumsum(1)[:, ::-1]
    slopes: Cube = option.sign * np.diff(fixed, prepend=fixed[0])[:, None] * paid_later
    return slopes


def _hedge(policy: OptionPolicy, date: int, state: States, reading: OptionReading, leg: Leg) -> tuple[Grid, Grid]:
    """Each is (asset, path), in today's money: the deltas at a date, and what the gammas make of the next move."""
    case, spots = policy.case, state[: policy.case.assets]
    money, change = policy.regressors.exposures(date, reading.view, reading.ratios, leg)
    if european := policy.regressors.european:
        up, down = (european.values(date, spots * (1 + side * _EUROPEAN_STEP)) for side in (1, -1))
        money += (up - down) / (2 * _EUROPEAN_STEP)
        change += (up + down - 2 * reading.view.european) / _EUROPEAN_STEP**2 * leg.surprises
    per_share = case.discounts[date] / np.maximum(spots, SMALL)
    return money * per_share, change * per_share


class _Nudge(NamedTuple):
    """What a tiny move along one axis does to the steps; and the derivatives of the logs that `Slopes` are by."""

    direction: Direction
    discounts: Row
    growth: Grid

    @classmethod
    def of(cls, case: PricingCase, axis: Axis, scales: Scales) -> "_Nudge":
        by, times = _NUDGE * scales.of(axis), case.dynamics.nodes[case.rows]
        usual, nudged = case.market, case.risk_factors.shifted(axis.move(case.risk_factors, by))[0]
        discounts = np.log(nudged.discounts(times) / usual.discounts(times)) / by[0]
        growth = np.diff(nudged.carry(times) - usual.carry(times), axis=0) / by
        return cls(Direction.of(case, axis, scales), discounts, growth)


class FrozenSweep:
    """One block's derivatives along any axis. Its paths may be those of a twin, which has the same law."""

    def __init__(self, slopes: Slopes, block: PathBlock, scales: Scales, kept: Kept, among: float) -> None:
        """About so many models' worth of nudges are to be kept."""
        self._slopes, self._block, self._scales, self._kept, self._among = slopes, block, scales, kept, among
        seeds = slopes.seeds._replace(spots=slopes.seeds.spots / block.case.discounted_notional)
        self._sweep = block.case.dynamics.sweep(block.paths, seeds)

    def along(self, axis: Axis) -> Cube:
        """(row, figure, path)."""
        case, slopes = self._block.case, self._slopes
        build = partial(_Nudge.of, case, axis, self._scales)
        direction, discounts, growth = self._kept.get(case.dynamics, (_Nudge, axis), build, case.dynamics, self._among)
        rows: Cube = self._sweep.effect(direction.change) * direction.per_unit
        if growth.any():
            rows += np.einsum("klap,la->kap", slopes.by_growth, growth)
        if axis.of_each:
            return rows
        total: Cube = rows.sum(1) + discounts @ slopes.by_discount
        return total[:, None]

    def by_correlation(self) -> Cube:
        case = self._block.case
        return case.discounted_notional * case.dynamics.by_correlation(self._sweep, self._block.shocks)


def sweep_work(case: PricingCase, effects: int) -> dict[Hashable, float]:
    """Modelled nanoseconds a path: of the slopes, and of a sweep with so many effects on all the steps."""
    assert case.dynamics.sweep_cost
    sweep, effect = (each * case.dynamics.carry.size for each in case.dynamics.sweep_cost)
    slopes = _WALKS * case.contract.cost + _SEED_NANOSECONDS * (1 + len(CHECKS)) * case.rows.size * case.market.assets
    return {Slopes: slopes, (FrozenSweep, effects): sweep + effects * effect}
