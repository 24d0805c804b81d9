"""Draws from a mixture of changed laws, with the likelihood ratio that undoes the change.

The ratio is a function of the draws alone, and a smooth one of the Brownian paths, so it serves a bumped market too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from requote.engine.cases.case import PricingCase
from requote.engine.models.jumps import JumpLaw
from requote.engine.numerics.arrays import Cube, Flags, Grid, Row
from requote.engine.numerics.poisson import PoissonScores

_TRIED_THETAS = np.sinh(np.linspace(-9, 9, 361))
"""Of Esscher's transform: a twentieth apart, in themselves or in their logs."""
_MOST_LOG_INTENSITY = 15.0


@dataclass(frozen=True)
class ChangedLaw:
    """Another law for the draws."""

    drift: Grid
    """(step, factor): what is added to the first factors' draws."""
    intensity: float = 1.0
    """Multiplies the rate of jumps."""
    size: float = 0.0
    """Standard deviations added to each jump, in the direction that raises the level."""
    thetas: Grid | None = None
    """(step, asset): in the place of those two, Esscher's θ. A jump J is e^(θJ) times as frequent."""

    def on_jumps(self, law: JumpLaw) -> tuple[Grid, Grid]:
        """The `intensity` and the `size` for each (step, asset)."""
        if self.thetas is None:
            return np.full_like(law.expected, self.intensity), np.full_like(law.expected, self.size)
        return _esscher_jumps(law, self.thetas)


def _esscher_jumps(law: JumpLaw, thetas: Grid) -> tuple[Grid, Grid]:
    sizes = thetas * law.volatility
    return np.exp(np.clip(thetas * law.mean + sizes**2 / 2, -_MOST_LOG_INTENSITY, _MOST_LOG_INTENSITY)), sizes


def esscher_law(case: PricingCase, legs: Sequence[tuple[Flags, float]]) -> ChangedLaw:
    """Diffusion and jumps tilted alike, so that over each leg's steps the log level moves so far beyond its drift."""
    law, shares, mixing = case.dynamics.jumps, case.value_shares, case.market.mixing
    assert law
    risks = shares * np.sqrt(case.dynamics.diffusion_variances)
    loadings = np.zeros((len(risks), law.count_factors.start))
    loadings[:, : shares.size] = risks if mixing is None else risks @ mixing
    intensities, sizes = _esscher_jumps(law, np.outer(_TRIED_THETAS, shares))
    by_jump = intensities * (law.mean + sizes * law.volatility)
    thetas = np.zeros((len(loadings), 1))
    for leg, move in legs:
        moves = _TRIED_THETAS * (loadings[leg] ** 2).sum() + by_jump @ (shares * law.expected[leg].sum(0))
        thetas[leg] = np.interp(move, moves, _TRIED_THETAS) if move else 0.0
    return ChangedLaw(thetas * loadings, thetas=thetas * shares)


class Mixed(NamedTuple):
    """Changed draws, their likelihood ratios, and what a search needs to know of their jumps."""

    draws: Cube
    ratios: Row
    jumps: Row
    """The number on each path."""
    sizes: Row
    """The sum of their sizes, in standard deviations from the usual one."""


class Mixture:
    """With several shifts, the last factor's draws pick each path's."""

    def __init__(self, case: PricingCase, shifts: Sequence[ChangedLaw], shares: Row) -> None:
        self._shifts, self._edges = shifts, ndtri(shares.cumsum()[:-1])
        self._drifts: Grid = np.array([shift.drift.ravel() for shift in shifts])
        self._constants: Row = np.log(shares) - (self._drifts**2).sum(1) / 2
        self._picker: Row = np.sqrt(case.dynamics.lengths / case.dynamics.lengths.sum())
        self._jumps = case.dynamics.jumps
        self._rising: Grid = np.sign(case.holdings)[:, None]
        if law := self._jumps:
            intensities, sizes = np.array([shift.on_jumps(law) for shift in shifts]).swapaxes(0, 1)
            self._scores = [PoissonScores(law.expected * each) if (each != 1).any() else None for each in intensities]
            self._sizes: Grid = sizes.reshape(len(shifts), -1)
            self._by_count: Grid = np.log(intensities).reshape(len(shifts), -1) - self._sizes**2 / 2
            self._constants -= ((intensities - 1) * law.expected).sum((1, 2))

    def __call__(self, draws: Cube) -> Mixed:
        picks = np.searchsorted(self._edges, self._picker @ draws[:, -1])
        steps, factors = self._shifts[0].drift.shape
        shifted = draws.copy()
        chosen = np.equal.outer(np.arange(len(self._shifts)), picks)
        shifted[:, :factors] += (self._drifts.T @ chosen).reshape(steps, factors, -1)
        log_densities = self._drifts @ shifted[:, :factors].reshape(steps * factors, -1) + self._constants[:, None]
        jumps = sizes = np.zeros(picks.size)
        if self._jumps:
            counts, totals = self._change_jumps(self._jumps, shifted, chosen)
            log_densities += self._by_count @ counts + self._sizes @ totals
            jumps, sizes = counts.sum(0), totals.sum(0)
        return Mixed(shifted, np.exp(-logsumexp(log_densities, axis=0)), jumps, sizes)

    def _change_jumps(self, law: JumpLaw, draws: Cube, chosen: Grid) -> tuple[Grid, Grid]:
        """A count is drawn at the new rate, and its draw moved to the same place among those that give that count.

        Returns the counts, and the sums of their jumps' sizes, as (step × asset, path).
        """
        for scores, paths in zip(self._scores, chosen, strict=True):
            if scores and paths.any():
                own = np.ascontiguousarray(draws[:, law.count_factors][:, :, paths])
                counts = scores.counts(own)
                draws[:, law.count_factors][:, :, paths] = law.scores.draws(scores.places(own, counts), counts)
        counts = law.counts(draws)
        roots, flat = np.sqrt(counts) * self._rising, (-1, counts.shape[2])
        draws[:, law.size_factors] += roots * (self._sizes.T @ chosen).reshape(counts.shape)
        return counts.reshape(flat), (roots * draws[:, law.size_factors]).reshape(flat)
