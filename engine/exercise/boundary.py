"""How near today's spots are to a policy's exercise boundary, which is where a price stops being smooth in them."""

from dataclasses import dataclass

import numpy as np

from requote.engine.exercise.policy import Policy
from requote.engine.numerics.arrays import TINY, Grid, Row

_RUNGS: Row = np.geomspace(0.005, 0.7, 24)
"""Moves of a spot at which the policy is read, up and down, in deviations over the life."""
_SOON = 0.25
"""By a date at which a spot has spread by this share of its whole deviation, a kink is wider than any bump."""
_CLEAR_STEPS = 4.0
"""A grid exercises a little early, so it is trusted only this many of its first step's deviations past its boundary."""


@dataclass(frozen=True)
class Boundary:
    """Each array is (date, asset), for the first few dates and in the log of the spot."""

    distances: Grid
    """How far today's spot must move to change the choice on the path that meets no shock."""
    deviations: Grid
    """How far the spot has spread by that date, which is how much the kink there is smoothed."""
    exercised: bool
    """That path is exercised on the first date."""

    @classmethod
    def of(cls, policy: Policy) -> "Boundary":
        case, assets = policy.case, policy.case.assets
        deviations = np.sqrt(case.accrued(case.pricing.dynamics.typical_variances))
        moves = case.deviations[:, None] * np.append(_RUNGS, -_RUNGS)
        state = case.start(1 + moves.size)
        for asset in range(assets):
            state[asset, 1:].reshape(moves.shape)[asset] *= np.exp(moves[asset])
        distances, exercised = np.full_like(deviations, np.inf), False
        for date in range(1, case.dates.last):
            if date > 1 and (deviations[date] >= _SOON * case.deviations).all():
                break
            state = case.step(date - 1, state, np.zeros_like(case.draws(0, date - 1, state.shape[1]))).state
            exercise = policy.read(date, state).margins[0] > 0
            changed = (exercise[1:] != exercise[0]).reshape(moves.shape)
            distances[date] = np.where(changed, np.abs(moves), np.inf).min(axis=1)
            exercised |= date == 1 and bool(exercise[0])
            if exercise[0] and not case.contract.level.linear:  # the payoff has a kink too, where the lead passes
                money = np.log(case.contract.level.weights * state[:assets, 0] + TINY)
                runner_up = np.sort(np.abs(money - money[np.argmax(case.contract.level.side * money)]))[1]
                distances[date] = np.minimum(distances[date], runner_up)
        return cls(distances, deviations, exercised)

    @property
    def well_inside(self) -> bool:
        """An American would be exercised now on any finer grid too."""
        return self.exercised and bool((self.distances[1] > _CLEAR_STEPS * self.deviations[1]).all())
