"""Importance sampling (Boyle, Broadie and Glasserman, section 2.7): shifted draws, and weights that undo the shift."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.models.short_rate import RandomRate
from requote.engine.numerics.arrays import TINY, Cube, Row
from requote.engine.numerics.kernel import kernel
from requote.engine.variance.base import Promise, Suggestions
from requote.engine.variance.forward_measure import forward_measure
from requote.engine.variance.mixture import Mixture
from requote.engine.variance.pilot import Pilot, Route

DEFENSIVE = 0.1
"""The share of paths left unshifted where the shift may miss a way to pay, which holds every weight under 10."""
_PAST_THE_STRIKE = 0.8
"""Beyond this total volatility, a shift to where a call's price lies leaves few paths at the strike, for its gamma."""
_NEGLIGIBLE = 1e-4
"""A way to pay that brings less than this share of the best one's gets no paths of its own."""


@dataclass(frozen=True)
class Tilt:
    """A change of measure."""

    apply: Callable[[Cube], tuple[Cube, Row]]
    """The shifted draws, in a new array, and each path's likelihood ratio."""
    base: float = 0.0
    """The discounted payoff of ordinary paths. Only the difference from it is weighted."""
    own_draws: int = 0
    """Normals that it needs for each step, after the case's."""
    follows_steps: bool = False
    """It cancels the noise of its own grid's steps, so a coarser grid does better with one of its own."""


def two_drifts(case: PricingCase) -> Tilt | None:
    """For a knock-in that must go to the barrier and come back: drift there, then turn, at the speed (2b + c)/T."""
    terms, steps = case.contract.barrier, case.dynamics.lognormal
    if not (terms and terms.turns_back and steps and case.one_plain_asset and steps.variances.all()):
        return None
    barrier, strike = np.log(np.array([terms.level, max(terms.option.strike, TINY)]) / case.holdings[0]).tolist()
    if case.contract.continuous or terms.side * barrier <= 0 or terms.rebate:
        return None
    scale, back = steps.scale[:, 0].copy(), max(terms.side * (barrier - strike), 0.0)
    speeds = terms.side * (abs(barrier) + back) * scale**2 / (scale @ scale)
    watched = np.zeros(scale.size)
    watched[case.rows[1 : 1 + terms.watched] - 1] = terms.side

    def apply(draws: Cube) -> tuple[Cube, Row]:
        shifted, logs = draws.copy(), np.zeros(draws.shape[2])
        _turn_at_barrier(shifted, scale, steps.drift[:, 0].copy(), speeds, watched, barrier, logs)
        return shifted, np.exp(logs)

    return Tilt(apply)


@kernel
def _turn_at_barrier(draws: Cube, scale: Row, drift: Row, speeds: Row, watched: Row, barrier: float, logs: Row) -> None:
    """`watched` is the barrier's side on monitoring dates, else 0. `logs` gets the log of each likelihood ratio."""
    position, heading = np.zeros(logs.size), np.ones(logs.size)
    for step in range(scale.size):
        draw, side = draws[step, 0], watched[step]
        size, mean, speed = scale[step], drift[step], speeds[step]
        for path in range(logs.size):
            shift = (heading[path] * speed - mean) / size
            logs[path] -= shift * (draw[path] + 0.5 * shift)
            draw[path] += shift
            position[path] += mean + size * draw[path]
            touched = (side != 0) & (side * (position[path] - barrier) >= 0)
            heading[path] = -1.0 if touched else heading[path]


def mixture_tilt(case: PricingCase, pilot: Pilot, routes: Sequence[Route], unshifted: float = 0.0) -> Tilt:
    """A law for each way to pay. At least the share `unshifted` of the paths keep their own."""
    if not routes:
        return Tilt(lambda draws: (draws, np.ones(draws.shape[2])), pilot.base)
    routes = [route for route in routes if route.mass > _NEGLIGIBLE * max(other.mass for other in routes)]
    laws, shares = [route.shift for route in routes], np.sqrt([route.mass for route in routes])
    shares /= shares.sum()
    # Its figures and its payments' chances lie among the ordinary paths, wherever the price lies.
    detailed = bool(case.contract.figures) or len(case.contract.payments) > 1
    if unshifted := max(unshifted, DEFENSIVE * (case.dynamics.factors > 1 or case.times.size > 1 or detailed)):
        laws, shares = [*laws, pilot.unshifted], np.append((1 - unshifted) * shares, unshifted)
    mixture = Mixture(case, laws, shares)
    return Tilt(lambda draws: mixture(draws)[:2], pilot.base, own_draws=int(shares.size > 1))


def tilt_for(case: PricingCase, bumped: bool = False) -> Tilt:
    """`bumped`: its paths will serve other markets too.

    Two drifts won't do then. A path that touches only in the bumped market never turns, and pays with a huge weight.
    """
    if isinstance(case.dynamics, RandomRate):
        return Tilt(forward_measure(case, case.dynamics), follows_steps=True)
    if not bumped and (turning := two_drifts(case)):
        return turning
    pilot = Pilot(case)
    return mixture_tilt(case, pilot, pilot.routes(), DEFENSIVE * (bumped and case.total_volatility > _PAST_THE_STRIKE))


def tilt_suggestions(case: PricingCase) -> Suggestions:
    """Where it pays even when the payoff is not rare."""
    if isinstance(case.dynamics, RandomRate):
        return [(Promise.STEERS, {"importance_sampling": True})]
    promise = Promise.STEERS if case.dynamics.lognormal else Promise.LOOSE_TWIN
    return (
        [(promise, {"importance_sampling": True})] if case.contract.barrier and case.contract.barrier.knock_in else []
    )


class PathMaker:
    """Turns a source's draws into a case's paths: tilted if need be, and merged if they are a `finer` maker's."""

    def __init__(
        self, case: PricingCase, tilt: Callable[[PricingCase], Tilt] | None, finer: Self | None = None
    ) -> None:
        self.case, self.drawn_for = case, finer.case if finer else case
        shared = finer and finer.tilt and not finer.tilt.follows_steps
        self.tilt: Tilt | None = finer.tilt if finer and shared else tilt(case) if tilt else None
        self.factors = case.factors + (self.tilt.own_draws if self.tilt else 0)

    def __call__(self, draws: Cube) -> PathBlock:
        if self.tilt and self.tilt.follows_steps:
            return self.case.on(*self.tilt.apply(self._own(self.drawn_for.on(draws)).draws))
        return self._own(self.drawn_for.on(*self.tilt.apply(draws)) if self.tilt else self.drawn_for.on(draws))

    def beside(self, finer: PathBlock, draws: Cube) -> PathBlock:
        """The same, given the block that the finer maker made of these draws."""
        return self(draws) if self.tilt and self.tilt.follows_steps else self._own(finer)

    def _own(self, block: PathBlock) -> PathBlock:
        return block if block.case is self.case else block.under(self.case)
