"""Draws from a mixture of changed laws, with the likelihood ratio that undoes the change.

The ratio is a function of the draws alone, and a smooth one of the Brownian paths, so it serves a bumped market too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from engine.cases.case import PricingCase
from engine.models.jumps import JumpLaw
from engine.numerics.arrays import Cube, Grid, Row
from engine.numerics.poisson import PoissonScores


@dataclass(frozen=True)
class ChangedLaw:
    """Another law for the draws."""

    drift: Grid
    """(step, factor): what is added to the first factors' draws."""
    intensity: float = 1.0
    """Multiplies the rate of jumps."""
    size: float = 0.0
    """Standard deviations added to each jump, in the direction that raises the level."""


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
        if self._jumps:
            self._scores = [PoissonScores(self._jumps.expected * shift.intensity) for shift in shifts]

    def __call__(self, draws: Cube) -> Mixed:
        picks = np.searchsorted(self._edges, self._picker @ draws[:, -1])
        steps, factors = self._shifts[0].drift.shape
        shifted = draws.copy()
        chosen = np.equal.outer(np.arange(len(self._shifts)), picks)
        shifted[:, :factors] += (self._drifts.T @ chosen).reshape(steps, factors, -1)
        log_densities = self._drifts @ shifted[:, :factors].reshape(steps * factors, -1) + self._constants[:, None]
        jumps = sizes = np.zeros(picks.size)
        if self._jumps:
            jumps, sizes = self._change_jumps(self._jumps, shifted, chosen)
            expected = self._jumps.expected.sum()
            for row, shift in zip(log_densities, self._shifts, strict=True):
                row += jumps * np.log(shift.intensity) - (shift.intensity - 1) * expected
                row += shift.size * (sizes - shift.size / 2 * jumps)
        return Mixed(shifted, np.exp(-logsumexp(log_densities, axis=0)), jumps, sizes)

    def _change_jumps(self, law: JumpLaw, draws: Cube, chosen: Grid) -> tuple[Row, Row]:
        """A count is drawn at the new rate, and its draw moved to the same place among those that give that count."""
        for shift, scores, paths in zip(self._shifts, self._scores, chosen, strict=True):
            if shift.intensity != 1 and paths.any():
                own = np.ascontiguousarray(draws[:, law.count_factors][:, :, paths])
                counts = scores.counts(own)
                draws[:, law.count_factors][:, :, paths] = law.scores.draws(scores.places(own, counts), counts)
        counts = law.counts(draws)
        roots = np.sqrt(counts) * self._rising
        draws[:, law.size_factors] += roots * (np.array([shift.size for shift in self._shifts]) @ chosen)
        return counts.sum((0, 1)), np.einsum("sap,sap->p", roots, draws[:, law.size_factors])
