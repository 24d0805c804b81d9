"""An anchor's policy followed, on common draws, in the markets around it that an `Expansion` needs."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import combinations, product

import numpy as np

from engine.exercise.boundary import Boundary
from engine.exercise.bumps import Bump, size_bumps
from engine.exercise.case import ExerciseCase
from engine.exercise.expansion import OFFSETS, expansion
from engine.exercise.policy import CALL_NANOSECONDS, Policy, walk
from engine.market.market import Shift
from engine.numerics.arrays import TINY, Grid, Row
from engine.numerics.rounds import MAX_SLICES, SLICE_NANOSECONDS, Program, Round
from engine.sampling.base import Block
from engine.sampling.source import Source
from engine.spec.method import Greek
from engine.spec.plan import Plan

REPLICATES = 16

_PARAMETERS: tuple[Greek, ...] = ("vega", "rho")
_WIDTH = 2.0
"""Steps are this many times a Greek's bumps. That has less noise, and its bias counts only by the share of a step that
a tick moves."""
_LEAST_WIDTH = 0.5
"""Under this, the lead passes from one asset to another at what is nearly a kink."""
_SPOT_SHARE = 0.25
"""A spot's step is at most about this share of the move that the price bends on."""
_FEWEST, _BLOCK, _MOST = 16, 128, 2**14
"""The points of a replicate: the fewest that are of use, the most that are walked at once, and the most in all."""
_MOST_ASSETS = 12
"""The markets grow as the cube of the assets."""


class Survey:
    """The markets around a policy's own, and the paths that a budget affords in each."""

    def __init__(self, policy: Policy, greeks: tuple[Greek, ...], axes: Sequence[Bump], points: int) -> None:
        self._policy, self._case, self._expansion = (
            policy,
            policy.regressors.case,
            expansion(policy.regressors.case.assets, greeks),
        )
        self.steps = np.array([axis.size for axis in axes])
        self.shares = np.array([_SPOT_SHARE if axis.greek == "gamma" else axis.share for axis in axes])
        self._count = min(
            points, _BLOCK, 2**21 // (REPLICATES * self._case.pricing.factors * self._case.pricing.times.size)
        )
        self._blocks = points // self._count
        self._shifted: Callable[[tuple[float, ...]], ExerciseCase] = lru_cache(maxsize=1)(self._shift)

    @classmethod
    def of(cls, policy: Policy, greeks: tuple[Greek, ...], budget: float) -> "Survey | None":
        """None if the price is not smooth here, or if so many modelled nanoseconds are too few."""
        case = policy.regressors.case
        width = _WIDTH * min(_relative_deviation(case), 1.0)
        if case.assets > _MOST_ASSETS or width < _LEAST_WIDTH:
            return None
        wanted: list[Greek] = ["gamma", "theta", *(greek for greek in _PARAMETERS if greek in greeks)]
        axes = size_bumps(case, wanted, Boundary.of(policy), widths={"gamma": width, "vega": _WIDTH, "rho": _WIDTH})
        each = budget / (len(expansion(case.assets, greeks).powers) * case.dates.last)
        whole_blocks = int(each / (CALL_NANOSECONDS + _BLOCK * REPLICATES * policy.cost))
        points = min(_BLOCK * whole_blocks, _MOST) or int((each - CALL_NANOSECONDS) / (REPLICATES * policy.cost))
        smooth = all(axis.size > 0 and not axis.straddles for axis in axes)
        return cls(policy, greeks, axes, points) if smooth and points >= _FEWEST else None

    def coefficients(self, key: int) -> Program[Grid | None]:
        """The expansion's (term, replicate); None if time runs out, or if some market is beyond the model."""
        pricing, moves = self._case.pricing, OFFSETS[self._expansion.powers] * self.steps
        loadings = pricing.dynamics.loadings(pricing.holdings)
        source = Source(Plan("sobol", "bridge"), key, pricing.dynamics.lengths, pricing.factors, loadings)
        order = np.lexsort(moves.T)  # markets that differ in their spots alone come together, and share a case
        tasks = list(product(moves[order], range(self._blocks)))
        cost = self._case.dates.last * (CALL_NANOSECONDS + self._count * REPLICATES * self._policy.cost)
        together, parts = max(int(SLICE_NANOSECONDS / cost), 1), []
        slices = [tasks[first : first + together] for first in range(0, len(tasks), together)]
        for first in range(0, len(slices), MAX_SLICES):
            wave = slices[first : first + MAX_SLICES]
            outcome = yield Round(len(wave), partial(self._run, source, wave), np.concatenate)
            if outcome is None:
                return None
            parts.append(outcome.values)
        values = np.concatenate(parts).reshape(len(moves), self._blocks, REPLICATES).mean(axis=1)
        return self._expansion.coefficients(values[np.argsort(order)]) if np.isfinite(values).all() else None

    def _run(self, source: Source, wave: list[list[tuple[Row, int]]], index: int) -> Row:
        return np.concatenate([self._means(source, move, block) for move, block in wave[index]])

    def _means(self, source: Source, move: Row, block: int) -> Row:
        """Each replicate's value of holding on. Only a spot that moves a surface needs a case of its own."""
        assets, draws = self._case.assets, source.draws(Block(0, REPLICATES, block * self._count, self._count))
        on_surface = np.isin(np.arange(assets), list(self._case.market.surfaces))
        case = self._shifted((*(move[:assets] * on_surface), *move[assets:]))
        state = case.start(draws.shape[2])
        state[:assets] += (move[:assets] * ~on_surface)[:, None]
        cash = walk(case, self._policy.suited_to(case), 0, state, partial(case.part, draws))
        values = case.dates.extrapolation @ (cash.payoffs - cash.europeans - cash.hedges)
        means: Row = values.reshape(REPLICATES, -1).mean(axis=1)
        return means + (case.european_today(state[:, 0]) if case.european else 0.0)

    def _shift(self, move: tuple[float, ...]) -> ExerciseCase:
        case, assets = self._case, self._case.assets
        if not any(move):
            return case
        greeks, rest = self._expansion.greeks, np.array(move[assets + 1 :])
        volatility, rate = rest[:assets] if "vega" in greeks else 0.0, rest[-1] if "rho" in greeks else 0.0
        shifted = case.shifted(Shift(np.array(move[:assets]), volatility, rate, move[assets]))
        if case.european is None:
            shifted.european = None
        return shifted


def _relative_deviation(case: ExerciseCase) -> float:
    """For a best-of or a worst-of, the least deviation of two assets' ratio, over the larger of their own."""
    if case.contract.level.linear:
        return 1.0
    ratios = []
    for one, other in combinations(range(case.assets), 2):
        low, high = sorted(case.deviations[[one, other]])
        variance = low**2 + high**2 - 2 * case.market.correlation[one, other] * low * high
        ratios.append(float(np.sqrt(max(variance, 0.0)) / (high + TINY)))
    return min(ratios)
