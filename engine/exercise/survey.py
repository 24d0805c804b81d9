"""An anchor's policy followed, on common draws, in the markets around it that an `Expansion` needs."""

from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from requote.engine.exercise.boundary import Boundary
from requote.engine.exercise.bumps import Bump, size_bumps
from requote.engine.exercise.case import ExerciseCase
from requote.engine.exercise.expansion import OFFSETS, expansion
from requote.engine.exercise.policy import CALL_NANOSECONDS, Policy, walk
from requote.engine.market.market import Shift
from requote.engine.numerics.arrays import TINY, Grid, Row, power_of_two
from requote.engine.numerics.rounds import MAX_SLICES, SLICE_NANOSECONDS, Program, Round
from requote.engine.sampling.base import Block
from requote.engine.sampling.construction import Emphasis
from requote.engine.sampling.source import Source
from requote.engine.spec.method import Greek
from requote.engine.spec.plan import Plan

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
"""Samples of a replicate: the fewest that are of use, the most that are walked at once, and the most in all."""
_MOST_ASSETS = 12
"""The markets grow as the cube of the assets."""


class _Walk(NamedTuple):
    """Some points of one case, walked side by side on one block of draws."""

    shift: tuple[float, ...]
    places: list[int]
    block: Block


class Survey:
    """The markets around a policy's own, and the paths that a budget affords in each."""

    def __init__(self, policy: Policy, greeks: tuple[Greek, ...], axes: Sequence[Bump], budget: float) -> None:
        case = policy.regressors.case
        self._policy, self._case, self._expansion = policy, case, expansion(case.assets, greeks)
        self.steps = np.array([axis.size for axis in axes])
        self.shares = np.array([_SPOT_SHARE if axis.greek == "gamma" else axis.share for axis in axes])
        self._moves = OFFSETS[self._expansion.powers] * self.steps
        self._in_state = np.array([axis.greek == "gamma" and axis.asset not in case.market.surfaces for axis in axes])
        """A spot that moves no surface needs no case of its own."""
        self._places: dict[tuple[float, ...], list[int]] = {}
        """For each case's shift, its points."""
        for place, move in enumerate(self._moves):
            self._places.setdefault(tuple(move * ~self._in_state), []).append(place)
        self._shifted = lru_cache(maxsize=1)(self._shift)
        self._walked = min(_BLOCK, 2**21 // (REPLICATES * case.pricing.factors * case.pricing.times.size))
        each = REPLICATES * policy.cost + CALL_NANOSECONDS / self._walked
        affordable = (budget / case.dates.last - len(self._places) * CALL_NANOSECONDS) / (each * len(self._moves))
        self.samples = int(min(affordable, _MOST))
        """In each replicate."""

    @classmethod
    def of(cls, policy: Policy, greeks: tuple[Greek, ...], budget: float) -> "Survey | None":
        """None if the price is not smooth here, or if so many modelled nanoseconds are too few."""
        case = policy.regressors.case
        width = _WIDTH * min(_relative_deviation(case), 1.0)
        if case.assets > _MOST_ASSETS or width < _LEAST_WIDTH:
            return None
        wanted: list[Greek] = ["gamma", "theta", *(greek for greek in _PARAMETERS if greek in greeks)]
        axes = size_bumps(case, wanted, Boundary.of(policy), widths={"gamma": width, "vega": _WIDTH, "rho": _WIDTH})
        if any(axis.straddles or axis.size <= 0 for axis in axes):
            return None
        survey = cls(policy, greeks, axes, budget)
        return survey if survey.samples >= _FEWEST else None

    def coefficients(self, key: int) -> Program[Grid | None]:
        """The expansion's (term, replicate); None if time runs out, or if some market is beyond the model."""
        pricing, count = self._case.pricing, min(power_of_two(self.samples + 1) // 2, self._walked)
        loadings = pricing.dynamics.loadings(pricing.holdings)
        source = Source(Plan("sobol", "bridge"), key, pricing.dynamics.lengths, pricing.factors, Emphasis(loadings))
        blocks, width = self.samples // count, self._walked // count
        walks = [
            _Walk(shift, places[first : first + width], Block(0, REPLICATES, block * count, count))
            for shift, places in self._places.items()
            for first, block in product(range(0, len(places), width), range(blocks))
        ]
        cost = self._case.dates.last * (CALL_NANOSECONDS + self._walked * REPLICATES * self._policy.cost)
        together, parts = max(int(SLICE_NANOSECONDS / cost), 1), []
        slices = [walks[first : first + together] for first in range(0, len(walks), together)]
        for first in range(0, len(slices), MAX_SLICES):
            wave = slices[first : first + MAX_SLICES]
            outcome = yield Round(len(wave), partial(self._run, source, wave), np.concatenate)
            if outcome is None:
                return None
            parts.append(outcome.values)
        values, means = np.zeros((len(self._moves), REPLICATES)), np.concatenate(parts).reshape(-1, REPLICATES)
        np.add.at(values, [place for each in walks for place in each.places], means / blocks)
        return self._expansion.coefficients(values) if np.isfinite(values).all() else None

    def _run(self, source: Source, wave: list[list[_Walk]], index: int) -> Row:
        return np.concatenate([self._means(source, each) for each in wave[index]])

    def _means(self, source: Source, task: _Walk) -> Row:
        """Each point's and replicate's value of holding on."""
        case, draws = self._shifted(task.shift), np.tile(source.draws(task.block), len(task.places))
        starts = case.start(len(task.places))
        starts[: case.assets] += (self._moves[task.places] * self._in_state).T[: case.assets]
        state = np.repeat(starts, task.block.size, axis=1)
        cash = walk(case, self._policy.suited_to(case), 0, state, partial(case.part, draws))
        values = case.dates.extrapolation @ (cash.payoffs - cash.europeans - cash.hedges)
        europeans = [case.european_today(start) if case.european else 0.0 for start in starts.T]
        means: Row = values.reshape(-1, task.block.count).mean(axis=1) + np.repeat(europeans, REPLICATES)
        return means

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
