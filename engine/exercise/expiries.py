"""Vega by expiry, with each path's time of exercise held as it is in today's market.

A time that is best gains nothing, to first order, from following the volatility (the envelope theorem). So the vega is
the slope of a payoff at a known time, and no policy has to be read again.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from requote.engine.exercise.bumps import Bump
from requote.engine.exercise.case import ExerciseCase
from requote.engine.market.market import Shift
from requote.engine.numerics.arrays import Cube, Grid, Indices

_NUDGE = 1e-6
"""Of volatility. It is small beside the forward variance between the closest expiries, and large beside rounding."""


class ExpiryVegas:
    """Those of the bumps that have an `expiry`."""

    def __init__(self, case: ExerciseCase, bumps: Sequence[Bump], controlled: bool) -> None:
        """If it is `controlled`, the European value at the time of exercise is a control."""
        self._case, self._controlled = case, controlled
        self.places = [place for place, bump in enumerate(bumps) if bump.expiry is not None]
        self._bumps = [bumps[place] for place in self.places]
        self._expiries = sorted({bump.expiry for bump in self._bumps if bump.expiry is not None})
        self.cost = (len(self._expiries) * case.cost + len(self.places) * 3 * case.assets) * case.dates.last
        """Modelled nanoseconds a path."""

    def rows(self, draws: Cube, stops: Indices) -> Cube:
        """(bump, grid, path), from the dates of exercise (grid, path)."""
        block, rows = self._case.pricing.on(draws), np.empty((len(self.places), *stops.shape))
        for expiry, moved in self._moved.items():
            spots = block.under(moved.pricing).paths.spots
            for bump, row in zip(self._bumps, rows, strict=True):
                if bump.expiry == expiry:
                    alone = (np.arange(moved.assets) == bump.asset)[:, None]
                    row[:] = self._paid(moved, np.where(alone, spots, block.paths.spots), stops)
        slopes: Cube = (rows - self._paid(self._case, block.paths.spots, stops)) / _NUDGE
        return slopes

    @cached_property
    def _moved(self) -> dict[int, ExerciseCase]:
        """One market serves all the assets, since each one's path depends on its own volatility alone."""
        shifts = {expiry: Shift(volatility=_NUDGE, expiries=slice(expiry, expiry + 1)) for expiry in self._expiries}
        return {expiry: self._case.shifted(shift) for expiry, shift in shifts.items()}

    def _paid(self, case: ExerciseCase, spots: Cube, stops: Indices) -> Grid:
        values = np.maximum(case.moneyness_at(case.contract.level.along(spots[case.dates.steps])), 0.0)
        today = 0.0
        if self._controlled and case.european:
            today, values[-1] = case.european_today(case.today), 0.0
            for date in range(1, case.dates.last):
                values[date] -= case.european.values(date, spots[case.dates.steps[date]])
        paid: Grid = today + case.discounts[stops] * np.take_along_axis(values, stops, axis=0)
        return paid
