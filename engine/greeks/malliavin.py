"""Delta and gamma by Malliavin weights (Fournié and others, 1999), which the API calls `steered`.

A bumped path is steered back to the unbumped one before the contract can tell them apart.

Bump a log spot by b, and take b back out of that asset's own noise over the first steps. By Girsanov's theorem the
price is then V(b) = E[g(b)·exp(b·Z − b²·I/2)], with g the steered path's payoff, Z the noise's score and I its
variance. So

    V′ = E[Z·g + g′]        V″ = E[(Z² − I)·g + 2·Z·g′ + g″].

Where the paths meet exactly g is constant, and nothing is bumped. Elsewhere little is left in g, and that is smooth
over a wide stencil. Where the payoff has an adjoint, V′ = E[D] along each path, and so V″ = E[Z·D].
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.greeks.base import Redraw, bump_cost, kept, one_at_a_time, swap_cost
from requote.engine.greeks.pathwise import log_deltas
from requote.engine.greeks.scales import Scales
from requote.engine.models.paths import Paths
from requote.engine.numerics.arrays import Array, Cube, Grid, Row
from requote.engine.numerics.stencils import difference_weights
from requote.engine.spec.method import Greek
from requote.engine.variance.common_factor import CommonFactor

_OFFSETS = (-2, -1, 1, 2)
_WIDTH = 0.35
"""In scales: the step of the differences of what steering leaves."""
_LEAST_NOISE = 0.3
"""In scales: with less noise of its own to steer by, an asset's scores are noisier than a plain stencil."""
_LEAST_SCALE = 0.003
"""Of the whole life's. A score carries all of the payoff's noise, which drowns what one very near date does."""
_LEAST_START = 0.25
"""A random variance that starts under this share of its mean so far may stay near zero, and make a score huge."""
_NUDGE = 1e-3
"""In deviations: the step of a central difference of a mean along a line, whose bias is under a millionth."""


class _Weights(NamedTuple):
    """Of one block. The first two are (step, asset, path or 1), for the steps that steer."""

    normals: Cube
    """What each step's own normal gives up, for a unit of b."""
    returns: Cube
    """What each log return does then. They sum to 1."""
    score: Grid
    information: Grid


def _steer(block: PathBlock, steps: int) -> _Weights:
    if "steer" not in block.shared:
        noise = block.case.dynamics.own_noise(block.paths, steps)
        total = (noise.deviations**2).sum(0)
        normals = noise.deviations / total
        score = np.einsum("sap,sap->ap", np.broadcast_to(normals, noise.pulls.shape), noise.pulls)
        information = (normals**2 * noise.precision[:, :, None]).sum(0)
        block.shared["steer"] = _Weights(normals, normals * noise.deviations, score, information)
    steer: _Weights = block.shared["steer"]
    return steer


def _has_noise(case: PricingCase, steps: int, scale: Row) -> bool:
    dynamics = case.dynamics
    if case.contract.continuous or case.contract.rebased is not None or dynamics.own_variances is None:
        return False
    variances, lengths = dynamics.own_variances[:steps], dynamics.lengths[:steps]
    if process := dynamics.volatility:
        mean = dynamics.diffusion_variances[:steps].sum(0) / lengths.sum()
        if (process.initial**2 < _LEAST_START * mean).any():
            return False
    return bool((variances.sum(0) > (_LEAST_NOISE * scale / case.market.spots) ** 2).all())


def _meets(case: PricingCase, steps: int) -> bool:
    """Whether a steered path is the unbumped one on every date that the contract sees."""
    return case.dynamics.proportional and steps <= case.rows[1] and not case.dynamics.dividends[: steps - 1].any()


def has_weights(case: PricingCase, scales: Scales) -> bool:
    scale = scales.of("delta")
    return _has_noise(case, scales.quiet_steps, scale) and bool((scale > _LEAST_SCALE * scales.broad("delta")).all())


class MalliavinWeights:
    """They serve any payoff on dates."""

    name = "steered"

    def __init__(self, case: PricingCase, scales: Scales, greek: Greek) -> None:
        self._greek, self._steps = greek, scales.quiet_steps
        self._step: Row = _WIDTH * scales.of(greek) / case.market.spots
        self.checked = not _meets(case, self._steps)
        self._case_at = kept(case, lambda offset: case.bumped(spot=self._spots(case, offset) - case.market.spots))
        # Scores have a mean of zero, so taking off an ordinary payoff costs nothing, and saves variance.
        self._ordinary = case.trial.payoffs.mean()
        # Delta and gamma share all the work.
        bumps = self.checked * len(_OFFSETS) * (bump_cost(case, "delta") + swap_cost(case))
        self.spared_cost, self.bumps = bumps / 2, 0 if case.dynamics.proportional else len(_OFFSETS) // 2
        self.cost = 10 + self._steps * case.market.assets + self.spared_cost

    def rows(self, block: PathBlock, redraw: Redraw) -> Grid:
        steer, spots = _steer(block, self._steps), block.case.market.spots[:, None]
        excess, score = block.payoffs - self._ordinary, steer.score
        first, second = (score * excess)[None], ((score**2 - steer.information) * excess)[None]
        if self.checked:
            if "steered" not in block.shared:
                block.shared["steered"] = block.on_chosen(self._what_is_left)
            slope, curvature = block.shared["steered"]
            first = np.concatenate([first + slope[:1], slope[1:]])
            second = np.concatenate([second + curvature[:1], curvature[1:]]) + 2 * score * slope
        rows = first / spots if self._greek == "delta" else (second - first) / spots**2
        return block.weighted(rows.reshape(-1, rows.shape[-1]))

    def _what_is_left(self, block: PathBlock) -> Array:
        """g′ and g″, each (2, asset, path): from all the points, then what the outermost add to that."""
        values = [one_at_a_time(block, self._paths(block, offset)) - block.payoffs for offset in _OFFSETS]
        step = self._step[:, None]
        return np.array([np.einsum("wo,oap->wap", _weights(order), values) / step**order for order in (1, 2)])

    def _paths(self, block: PathBlock, offset: int) -> Paths:
        case, steer, bump = block.case, _steer(block, self._steps), offset * self._step[:, None]
        if case.dynamics.proportional:
            return case.dynamics.restarted(block.paths, self._spots(case, offset), -bump * steer.returns)
        normals, dynamics = block.shocks.normals.copy(), self._case_at(offset).dynamics
        normals[: self._steps, : case.market.assets] -= bump * steer.normals
        return dynamics.evolve(replace(block.shocks, normals=normals), dynamics.today)

    def _spots(self, case: PricingCase, offset: int) -> Row:
        spots: Row = case.market.spots * np.exp(offset * self._step)
        return spots


@cache
def _weights(order: int) -> Grid:
    """(2, point), of values from which the centre's has been taken."""
    whole = difference_weights(np.array([*_OFFSETS, 0.0]), order)[:-1]
    inner = np.pad(difference_weights(np.array([-1.0, 1.0, 0.0]), order)[:-1], 1)
    return np.array([whole, whole - inner])


def has_exact_weights(case: PricingCase, scales: Scales) -> bool:
    return _meets(case, scales.quiet_steps) and has_weights(case, scales)


class ConditionedWeights:
    """For paths that meet, with the common factor z integrated out of the score as well as of the payoff.

    The score is Z = R + a·z, with R off the line. If M(m) is the payoff's mean along the line when z has the mean m,
    then E[g·z] = M′ and E[g·(z² − 1)] = M″.
    """

    name = "conditioned"
    checked = False

    def __init__(self, conditioner: CommonFactor, greek: Greek) -> None:
        case = conditioner.case
        self._conditioner, self._greek, self._steps = conditioner, greek, int(case.rows[1])
        unit = np.zeros((case.times.size, case.factors, 1))
        unit[:, : case.market.assets, 0] = conditioner.direction
        self._along = _steer(case.on(unit), self._steps).score
        self._ordinary = conditioner.rows(case.trial)[0].mean()
        self.cost = 10 + self._steps * case.market.assets + conditioner.cost  # delta and gamma share two more means

    def rows(self, block: PathBlock, redraw: Redraw) -> Grid:
        if "steered means" not in block.shared:
            below, above = (self._conditioner.with_mean(block, side * _NUDGE).sum(0) for side in (-1, 1))
            mean = self._conditioner.rows(block)[0]
            slope, curvature = (above - below) / (2 * _NUDGE), (above - 2 * mean + below) / _NUDGE**2
            block.shared["steered means"] = mean - self._ordinary, slope, curvature
        (excess, slope, curvature), steer = block.shared["steered means"], _steer(block, self._steps)
        along, spots = self._along, block.case.market.spots[:, None]
        rest = steer.score - along * self._conditioner.position(block)
        first = rest * excess + along * slope
        if self._greek == "delta":
            return block.weighted(first / spots)
        second = (rest**2 + along**2 - steer.information) * excess + 2 * rest * along * slope + along**2 * curvature
        return block.weighted((second - first) / spots**2)


def has_weighted_adjoint(case: PricingCase, scales: Scales) -> bool:
    steps = int(case.rows[1])
    return case.contract.has_gradient and _meets(case, steps) and _has_noise(case, steps, scales.broad("gamma"))


class WeightedAdjoint:
    """Gamma, from the adjoint's delta."""

    name = "steered"
    checked = False

    def __init__(self, case: PricingCase) -> None:
        self._steps = int(case.rows[1])
        self._ordinary = log_deltas(case.trial).mean(1, keepdims=True)
        self.cost = 10 + 2.0 * self._steps * case.market.assets

    def rows(self, block: PathBlock, redraw: Redraw) -> Grid:
        deltas, score = log_deltas(block), _steer(block, self._steps).score
        return block.weighted((score * (deltas - self._ordinary) - deltas) / block.case.market.spots[:, None] ** 2)
