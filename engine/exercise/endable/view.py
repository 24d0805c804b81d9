"""How a policy sees the assets of a note or a script, and the zero-mean gains with which it hedges their next move.

The value depends most on one number, the *depth*: the log of the contract's gauge, with the corner of a worst-of or a
best-of rounded off as the value's is. Each asset has a *share* in the depth's moves.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyfit

from requote.engine.exercise.case import Leg, States
from requote.engine.exercise.endable.case import EndableCase
from requote.engine.numerics.arrays import SMALL, TINY, Array, Grid, Indices, Row
from requote.engine.numerics.kernel import kernel
from requote.engine.numerics.vectormath import exp, lanes, log, normal_cdf, normal_density

MOST_EDGES = 3
_NAMED_ASSETS = 4
"""Up to so many assets have their own shares as features. More are told apart by volatility, carry and correlation."""
_ROUNDING, _LONGEST_ROUNDING = 0.5, 1.5
"""A corner is rounded over this share of the deviation between two assets, over at most so many years."""
_LEAST_SLOPE = 0.1
"""Of an asset's deviation, that is taken to go with the depth's move."""
_FAR, _NO_DEVIATION, _TRIAL_PATHS = 6.0, 1e-7, 256


class Sight(NamedTuple):
    """What is seen of the assets on some paths."""

    depth: Row
    traits: Grid
    """(trait, path): what else the value depends on. The first bears on the hedge too."""
    logs: Grid
    """(asset, path): each weighted spot's log. For a sum it is one row, the depth."""
    shares: Grid
    deviations: Grid
    """(asset, path): about those of the log spots over the next leg."""

    def of(self, paths: Indices) -> "Sight":
        return Sight(*(each.take(paths, axis=-1) for each in self))


class View:
    """All of it follows from the case that the policy is fitted in, and stays so in any other."""

    def __init__(self, case: EndableCase) -> None:
        self._case, gauge, dynamics = case, case.contract.gauge, case.pricing.dynamics
        self._assets = np.flatnonzero(gauge.weights)
        self._side = float(gauge.side * (self._assets.size > 1))
        self._weights, self._is_spread = gauge.weights[self._assets, None], not gauge.positive
        self._correlation = case.market.correlation[np.ix_(self._assets, self._assets)]
        self._size = float(np.abs(gauge.weights) @ case.market.spots)
        self._variances = np.diff(case.accrued(dynamics.diffusion_variances), axis=0)[:, self._assets]
        self._paired, self._several = bool(dynamics.jumps or case.random_volatility), self._assets.size > 1
        grows = not case.contract.per_unit
        self.traits = bool(self._side) + (case.random_volatility or self._several) + case.random_volatility
        self.traits += len(self._tilts) * (1 + (self._assets.size <= _NAMED_ASSETS)) + grows
        self._grows = grows
        self.side_gains = 1 + self._several * (1 + len(self._tilts)) + 2 * self._paired
        """So many of its `gains` come after those that a memory bears on."""
        self.edges = [self._edges_at(date) for date in range(1, case.dates.last + 1)]
        """For each leg: the depths at which its end has a jump or a kink."""
        self.cost = 12.0 + 14 * self._assets.size * self._several + 0.5 * self._assets.size**2

    def look(self, date: int, state: States) -> Sight:
        case, paths = self._case, state.shape[1]
        scales = case.contract.scales(case.dates.observed[date], state[case.own])
        values = self._weights * (state[self._assets] if scales is None else state[self._assets] * scales[self._assets])
        deviations = np.sqrt(self._variances[date])[:, None] + np.zeros(paths)
        if case.random_volatility:
            deviations = state[case.assets + self._assets] * np.sqrt(case.times[date + 1] - case.times[date])
        if self._side:
            logs, shares, (depth, rounded) = np.empty_like(values), np.empty_like(values), np.empty((2, paths))
            _round_off(values, self._side, self._roundings[date], logs, shares, depth, rounded)
            traits = [rounded]
        else:
            level, traits = values.sum(0) + SMALL, []
            shares = values / (self._size if self._is_spread else level)
            depth = level / self._size if self._is_spread else np.log(level)
            logs = depth[None]
        if case.random_volatility or self._several:
            risks = shares * deviations
            variance = np.einsum("ap,ap->p", risks, self._correlation @ risks)
            traits += [np.sqrt(np.abs(variance)), *[variance] * case.random_volatility]
        if self._several:
            tilted = self._tilts @ shares
            traits += [*tilted, *(tilted**2 if self._assets.size <= _NAMED_ASSETS else ())]
        if self._grows:
            traits.append(np.abs(values).sum(0))
        return Sight(depth, np.array(traits).reshape(-1, paths), logs, shares, deviations)

    def gains(self, date: int, sight: Sight, leg: Leg) -> Grid:
        """(gain, path). Each has a mean of exactly zero, given the state.

        The first are the depth's move, its square, and a digital and an option at each edge; then the `side_gains`.
        """
        normals, surprises = leg.normals[self._assets], sight.shares * leg.surprises[self._assets]
        risks, edges = sight.shares * sight.deviations, self.edges[date]
        gains = np.empty((2 + 2 * edges.size + self.side_gains, sight.depth.size))
        move, covariances = np.einsum("ap,ap->p", risks, normals), self._correlation @ risks
        variance = np.einsum("ap,ap->p", risks, covariances)
        gains[0], gains[1] = surprises.sum(0), move * move - variance
        if edges.size:
            deviation = np.sqrt(np.abs(variance)) + SMALL
            self._at_edges(date, sight, normals, move / deviation, covariances / deviation, gains[2:])
            gains[2 : 2 + 2 * edges.size] *= deviation > _NO_DEVIATION
        side = gains[2 + 2 * edges.size :]
        side[0] = move * (gains[1] - 2 * variance)
        if self._several:
            side[1] = np.einsum("ap,ap->p", risks * sight.deviations, normals * normals - 1)
            side[2 : 2 + len(self._tilts)] = self._tilts @ surprises
        if self._paired:
            side[-2] = np.einsum("ap,ap->p", risks, leg.others[self._assets])
            side[-1] = side[-2] * move
        return gains

    def _at_edges(self, date: int, sight: Sight, normals: Grid, common: Row, loadings: Grid, gains: Grid) -> None:
        """Given the rest of the normals, the gauge passes an edge at about one value of the depth's own."""
        drifts, deviations = self._steps_at_edges[date]
        deviations = sight.deviations if self._case.random_volatility else deviations
        rests, slopes = drifts + deviations * (normals - loadings * common), deviations * loadings
        if self._side:
            slopes = np.maximum(slopes, _LEAST_SLOPE * deviations)
        else:
            rests, slopes = (np.einsum("ap,ap->p", sight.shares, each)[None] for each in (rests, slopes))
        _gain_at_edges(sight.logs + rests, np.abs(slopes) + SMALL, common, self.edges[date], self._side or 1.0, gains)

    def _edges_at(self, date: int) -> Row:
        index, earlier = self._case.dates.observed[[date, date - 1]]
        edges = np.array(self._case.contract.edges_at(index) if index > earlier else [], np.float64)
        return (edges / self._size if self._is_spread else np.log(edges[edges > 0]))[:MOST_EDGES]

    @cached_property
    def _steps_at_edges(self) -> Array:
        """(leg, [median, deviation], asset, 1): about those of the log returns, from the leg's first edge."""
        case = self._case
        drifts = np.diff(case.carry, axis=0) - np.minimum(case.dividends[1:] / case.market.spots, 1.0)
        steps = np.stack([drifts[:, self._assets] - self._variances / 2, np.sqrt(self._variances)], axis=1)
        for date, edges in enumerate(self.edges if case.pricing.dynamics.smiles and not self._is_spread else ()):
            if edges.size:
                steps[date] = self._tried_step(date, float(np.exp(edges[0])))
        return steps[..., None]

    def _tried_step(self, date: int, level: float) -> Grid:
        """Local volatility at a barrier may be twice that at the money, so some paths are started there."""
        case, assets = self._case, self._assets
        state = case.start(_TRIAL_PATHS)
        values = self._weights * state[assets]
        state[assets] *= level / (values if self._side else values.sum(0))
        leg = case.step(date, state, case.draws(0, date, _TRIAL_PATHS))
        returns = np.log(leg.state[assets] / state[assets] + SMALL)
        parabolas = [polyfit(normals, own, 2) for normals, own in zip(leg.normals[assets], returns, strict=True)]
        return np.array(parabolas)[:, :2].T

    @cached_property
    def _tilts(self) -> Grid:
        """(tilt, asset): weights whose products with the shares tell which assets have them."""
        count = self._assets.size
        if count <= _NAMED_ASSETS:
            return np.eye(count)[1:]
        tilts = np.array([self._variances.sum(0), self._case.carry[-1, self._assets], self._correlation.sum(0)])
        tilts -= tilts.mean(1, keepdims=True)
        varied: Grid = tilts[np.ptp(tilts, axis=1) > 1e-9]
        return varied

    @cached_property
    def _roundings(self) -> Row:
        """For each date, in the log."""
        times, deviations = self._case.times, np.sqrt(self._variances.sum(0))
        apart = deviations[:, None] ** 2 + deviations**2 - 2 * self._correlation * np.outer(deviations, deviations)
        yearly = max(apart.sum() / (deviations.size**2 - deviations.size), 0.0) / (times[-1] - times[0])
        roundings: Row = _ROUNDING * np.sqrt(yearly * np.minimum(times[-1] - times, _LONGEST_ROUNDING)) + 1e-6
        return roundings


@kernel
def _round_off(values: Grid, side: float, rounding: float, logs: Grid, shares: Grid, depth: Row, rounded: Row) -> None:
    """The depth is a soft maximum (side 1) or minimum (−1) of the logs. `rounded` is what softening adds to it."""
    paths = depth.size
    for path in range(paths):
        depth[path], rounded[path] = -np.inf, 0.0
    for asset in range(len(values)):
        value, own = values[asset], logs[asset]
        for path in lanes(paths):
            own[path] = log(value[path] + TINY)
            depth[path] = max(depth[path], side * own[path])
    for asset in range(len(values)):
        own, share = logs[asset], shares[asset]
        for path in lanes(paths):  # The floor keeps later products from being subnormal, which is very slow.
            share[path] = exp(max((side * own[path] - depth[path]) / rounding, -25.0))
            rounded[path] += share[path]
    for asset in range(len(values)):
        share = shares[asset]
        for path in range(paths):
            share[path] /= rounded[path]
    for path in lanes(paths):
        rounded[path] = rounding * log(rounded[path])
        depth[path] = side * (depth[path] + rounded[path])


@kernel
def _gain_at_edges(ends: Grid, slopes: Grid, common: Row, edges: Row, side: float, gains: Grid) -> None:
    """Two rows for each edge: whether the common normal is below its crossing, and by how much, less their means.

    The gauge is the highest (side 1) or the lowest (−1) of `ends` + `slopes` × that normal.
    """
    crossing = np.empty(common.size)
    for index in range(edges.size):
        for path in range(common.size):
            crossing[path] = np.inf
        for asset in range(len(ends)):
            end, slope = ends[asset], slopes[asset]
            for path in range(common.size):
                crossing[path] = min(crossing[path], side * (edges[index] - end[path]) / slope[path])
        digital, option = gains[2 * index], gains[2 * index + 1]
        for path in lanes(common.size):
            at = min(max(side * crossing[path], -_FAR), _FAR)
            chance, short = normal_cdf(at), at - common[path]
            digital[path] = (1.0 if short > 0 else 0.0) - chance
            option[path] = max(short, 0.0) - at * chance - normal_density(at)
