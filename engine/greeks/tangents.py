"""Vega by expiry of a payoff that has no adjoint, at a cost that doesn't grow with the expiries.

An expiry's volatility acts on the steps either side of it. Carried forward, that is a tangent to each path, and the
expiry's vega is a wide difference of the payoff along it. No path is evolved again, and each serves a few expiries.

A tangent is mostly noise: it scales the shocks before the expiry up, and those after it down. Turning the two sums of
shocks into each other leaves their law as it is, and so every price. Such a turn is added, which cancels that noise.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.greeks.adjoint import SPOT_NUDGE, every_other_expiry
from requote.engine.greeks.base import Estimator, Redraw, one_at_a_time, swap_cost
from requote.engine.greeks.scales import Scales
from requote.engine.numerics.arrays import SMALL, TINY, Array, Cube, Grid, Indices, Row, hidden_uniform
from requote.engine.numerics.kernel import kernel
from requote.engine.spec.times import SAME_TIME

_OFFSETS = (-2, -1, 1, 2)
_WEIGHTS = np.array([[1, -8, 8, -1], [0.3, -0.6, 0.6, -0.3]]) / 12
"""Of a difference of fourth order; and of a bound on its bias, which is 0.3 of what it adds to one of second order."""
_WIDTH = 0.3
"""The most that a point moves a path beyond the last, in deviations: of a date's log spot, and of its return."""
_MOST_DEVIATION = 0.4
"""A greater one counts as this, which keeps the spots well above zero."""
_LEAST_GAP = 0.004
"""Of the variance so far, that a return counts as having: a cash dividend moves a tangent in no time."""
_LEFT_BY_TURN = 0.3
"""About the share of a tangent that its turn leaves on later dates, since variance differs by strike."""
_CALL_COST = 40.0
"""Modelled nanoseconds a path that a call of the contract takes, however few its dates."""


def has_tangents(case: PricingCase) -> bool:
    """Each expiry must end a step."""
    expiries = np.concatenate(case.expiries)
    passed = expiries[expiries < case.times[-1]]
    return case.dynamics.resteps and bool(
        (case.times[np.searchsorted(case.times, passed - SAME_TIME)] < passed + SAME_TIME).all()
    )


class _Effects(NamedTuple):
    """Each is (step, asset, path): a derivative by the log of the step's start, or by an expiry next to the step."""

    by_start: Cube
    by_even: Cube
    by_odd: Cube


class _Expiries:
    """One asset's. Expiry j lies between spans j and j + 1, so a step is next to one even and one odd expiry."""

    def __init__(self, case: PricingCase, asset: int, variance_slopes: Grid, tries: int) -> None:
        """`variance_slopes` is (parity, step): the derivative of each step's variance by that expiry's volatility."""
        count, variances = case.expiries[asset].size, case.dynamics.typical_variances[:, asset] + SMALL
        spans = np.searchsorted(case.expiries[asset], case.times - SAME_TIME)
        self.owners: Indices = spans - (spans + np.arange(2)[:, None]) % 2
        """(parity, step): that expiry."""
        own, totals = np.arange(count), np.bincount(spans, variances, count + 1) + SMALL
        slopes = np.array([np.bincount(spans, each, count + 1) for each in variance_slopes]) / (2 * np.sqrt(totals))
        # The tangent is up × U + down × V, and the log return before × U + after × V, for the spans' unit normals.
        up, down, before, after = slopes[own % 2, own], slopes[own % 2, own + 1], totals[:-1] ** 0.5, totals[1:] ** 0.5
        angles = np.append((up * after - down * before) / (before**2 + after**2) * (own < spans[-1]), 0.0)
        units = np.sqrt(variances / totals[spans])
        self._units = csr_array((units, (spans, np.arange(spans.size))))
        self._partners = np.clip(2 * self.owners + 1 - spans, 0, spans[-1])
        self._turns = np.where(self.owners == spans, 1, -1) * angles[self.owners] * units

        seen = np.bincount(spans[case.rows[1:] - 1], minlength=count + 1) > 0
        sizes = (np.hypot(up, down) + SMALL) * np.where(seen[:-1] | seen[1:], 1.0, _LEFT_BY_TURN)
        self.chances: Row = sizes + sizes.mean() / 4
        """That a path serves each expiry: more where there is more noise."""
        for _ in range(count):
            self.chances = np.minimum(self.chances * tries / self.chances.sum(), 1.0)
        noise = sizes**2 / self.chances
        self.shares: Row = noise / noise.sum()
        """Of the noise of their sum."""

    def turn(self, normals: Grid, size: float, asset: int, moved: Sequence[Cube]) -> None:
        """Add to each parity's normals what goes with a shift of that size."""
        sums = self._units @ normals
        for turns, partners, each in zip(self._turns, self._partners, moved, strict=True):
            _add_rows(sums, partners, size * turns, asset, each)


class Tangents:
    """What the expiries' sum lacks of `vega` has a mean of zero. It is shared out, so that they sum to it."""

    name = "smoothed"
    checked = True

    def __init__(self, case: PricingCase, scales: Scales, vega: Estimator) -> None:
        self._vega, (self._by, self._shifted) = vega, every_other_expiry(case, scales)
        variances = case.dynamics.typical_variances
        each_try = 0.5 * variances.size + len(_OFFSETS) * (swap_cost(case) + _CALL_COST)
        self._tries = int(np.clip(vega.cost / each_try, 1, max(each.size for each in case.expiries)))
        own = 3 * variances.size * (case.dynamics.cost + 2) + self._tries * each_try
        self.cost, self.spared_cost = own + vega.cost, own + getattr(vega, "spared_cost", 0.0)
        self.bumps = len(self._shifted)
        slopes = np.array([each.dynamics.typical_variances - variances for each in self._shifted]) / self._by
        self._assets = [_Expiries(case, asset, slopes[:, :, asset], self._tries) for asset in range(slopes.shape[2])]
        self._owners = np.stack([each.owners for each in self._assets], axis=2)
        totals = variances.cumsum(0)[case.rows[1:] - 1]
        gaps = np.maximum(np.diff(totals, axis=0, prepend=0.0), _LEAST_GAP * totals)
        self._deviations = np.minimum(np.sqrt([totals, gaps]) + SMALL, _MOST_DEVIATION)
        self._width: Grid = _WIDTH * (scales.of("vega") / scales.broad("vega"))[:, None]

    def rows(self, block: PathBlock, redraw: Redraw) -> Grid:
        found, choices, paths = block.on_chosen(self._found), self._choices(block), np.arange(block.payoffs.size)
        vegas = np.zeros(found.shape[1:])
        vegas[: 1 + self._vega.checked] = self._vega.rows(block, redraw).reshape(-1, *vegas.shape[1:])
        rows, first = np.empty((2, sum(each.shares.size for each in self._assets), paths.size)), 0
        for asset, expiries in enumerate(self._assets):
            chosen, count = choices[:, asset], expiries.shares.size
            values = found[:, :, asset] / np.append(expiries.chances, np.inf)[chosen][:, None]
            own, first = rows[:, first : first + count], first + count
            np.multiply(expiries.shares[:, None], (vegas[:, asset] - values.sum(0))[:, None], out=own)
            for expiry, value in zip(np.minimum(chosen, count - 1), values, strict=True):
                own[:, expiry, paths] += value
        return rows.reshape(-1, paths.size)

    def _found(self, block: PathBlock) -> Array:
        effects, scratch = self._effects(block), block.paths.spots.copy()
        return block.weighted(
            np.array([self._differences(block, effects, each, scratch) for each in self._choices(block)])
        )

    def _choices(self, block: PathBlock) -> Indices:
        """(try, asset, path): an expiry, or one past the last. They follow a sum of draws that any grid shares."""
        last = slice(np.append(-1, block.case.event_steps)[-2] + 1, None)
        uniform = hidden_uniform(np.sqrt(block.case.dynamics.lengths[last]) @ block.draws[last, 0])
        places = np.arange(self._tries)[:, None] + uniform
        return np.stack([np.searchsorted(each.chances.cumsum(), places, "right") for each in self._assets], axis=1)

    def _effects(self, block: PathBlock) -> list[_Effects]:
        """On the log of each step's end; then, for bridges, on the log of its deviation."""
        dynamics, paths, shocks = block.case.dynamics, block.paths, block.shocks
        normals = shocks.normals.copy(), shocks.normals.copy()
        if dynamics.own_variances is not None:  # only what no other asset shares can be turned
            noise = dynamics.own_noise(paths, len(shocks.normals))
            for asset, size in enumerate(self._by / noise.precision[0]):
                self._assets[asset].turn(noise.pulls[:, asset], size, asset, normals)
        moved = [dynamics.restep(shocks, paths.spots * (1 + SPOT_NUDGE))] + [
            each.dynamics.restep(replace(shocks, normals=turned), paths.spots)
            for each, turned in zip(self._shifted, normals, strict=True)
        ]
        nudged = list(zip(moved, (np.full(self._by.size, SPOT_NUDGE), self._by, self._by), strict=True))
        effects = [_Effects(*(_slopes(each.spots[1:], paths.spots[1:], by) for each, by in nudged))]
        if block.case.contract.continuous:
            effects.append(_Effects(*(_slopes(each.variances, paths.variances, 2 * by) for each, by in nudged)))
        return effects

    def _differences(self, block: PathBlock, effects: list[_Effects], chosen: Indices, spots: Cube) -> Cube:
        """([difference, check], asset, path). Each path has a step of its own, so a long tangent adds no bias."""
        paths, rows, continuous = block.paths, block.case.rows, block.case.contract.continuous
        logs, lengths = _carried(*effects[0], self._owners, chosen, rows, self._deviations)
        if continuous:
            (by_start, by_even, by_odd), (even, odd) = effects[1], self._owners[..., None] == chosen
            deviations = by_start * logs[:-1] + by_even * even + by_odd * odd
            lengths = np.maximum(lengths, np.abs(deviations).max(0))
        step, values = self._width / (lengths + SMALL), []
        for offset in _OFFSETS:
            _move(paths.spots, logs, offset * step, rows, spots)
            other = paths.with_spots(spots)
            if continuous:
                other = replace(other, variances=paths.variances * (1 + offset * step * deviations) ** 2)
            values.append(one_at_a_time(block, other) - block.payoffs)
        differences: Cube = np.einsum("wo,oap->wap", _WEIGHTS, values) / step
        return differences


@kernel
def _add_rows(sums: Grid, partners: Indices, sizes: Row, asset: int, normals: Cube) -> None:
    for step in range(len(normals)):
        normal, added, size = normals[step, asset], sums[partners[step]], sizes[step]
        for path in range(normal.size):
            normal[path] += size * added[path]


@kernel
def _slopes(moved: Cube, usual: Cube, nudges: Row) -> Cube:
    """Of the logs, in the place of `moved`."""
    for step in range(len(moved)):
        for asset in range(nudges.size):
            own, other, nudge = moved[step, asset], usual[step, asset], nudges[asset]
            for path in range(own.size):
                own[path] = (own[path] - other[path]) / (nudge * other[path] + TINY)
    return moved


@kernel
def _carried(
    by_start: Cube, by_even: Cube, by_odd: Cube, owners: Indices, chosen: Indices, rows: Indices, deviations: Cube
) -> tuple[Cube, Grid]:
    """The chosen tangents to the log spots, as (row, asset, path), and the most that each is in deviations."""
    _, assets, paths = by_start.shape
    logs, lengths = np.zeros((rows.size, assets, paths)), np.zeros((assets, paths))
    for asset in range(assets):
        latest, own, length, first, row = np.zeros(paths), chosen[asset], lengths[asset], chosen[asset].min(), 1
        for step in range(rows[-1]):
            even, odd = owners[0, step, asset], owners[1, step, asset]
            slope, evens, odds = by_start[step, asset], by_even[step, asset], by_odd[step, asset]
            for path in range(paths if max(even, odd) >= first else 0):
                added = (own[path] == even) * evens[path] + (own[path] == odd) * odds[path]
                latest[path] = latest[path] * slope[path] + added
            if step + 1 == rows[row]:
                before, whole, part = logs[row - 1, asset], deviations[0, row - 1, asset], deviations[1, row - 1, asset]
                for path in range(paths):
                    length[path] = max(length[path], abs(latest[path]) / whole, abs(latest[path] - before[path]) / part)
                after, row = logs[row, asset], row + 1
                for path in range(paths):
                    after[path] = latest[path]
    return logs, lengths


@kernel
def _move(usual: Cube, logs: Cube, steps: Grid, rows: Indices, spots: Cube) -> None:
    for row in range(rows.size):
        for asset in range(len(steps)):
            spot, start, tangent, step = (
                spots[rows[row], asset],
                usual[rows[row], asset],
                logs[row, asset],
                steps[asset],
            )
            for path in range(spot.size):
                spot[path] = start[path] * (1 + step[path] * tangent[path])
