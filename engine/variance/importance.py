"""Importance sampling (Boyle, Broadie and Glasserman, section 2.7): shifted draws, and weights that undo the shift."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from engine.arrays import Cube, Row
from engine.kernel import kernel
from engine.models.black_scholes import Lognormal
from engine.models.short_rate import RandomRate
from engine.products.barrier import BarrierContract
from engine.techniques.forward_measure import forward_measure
from engine.techniques.mixture import Mixture
from engine.techniques.pilot import Pilot
from engine.case import PricingCase

_DEFENSIVE = 0.1
"""The share of paths left unshifted where the shift may miss a way to pay, which holds every weight under 10."""
_NEGLIGIBLE = 1e-4
"""A way to pay that brings less than this share of the best one's gets no paths of its own."""


@dataclass(frozen=True)
class Tilt:
    apply: Callable[[Cube], tuple[Cube, Row]]
    """The shifted draws, in a new array, and each path's likelihood ratio."""
    base: float = 0.0
    """The discounted payoff of ordinary paths. Only the difference from it is weighted."""
    own_draws: int = 0
    """Normals that it needs for each step, after the world's."""
    follows_steps: bool = False
    """It cancels the noise of its own grid's steps, so a coarser grid does better with one of its own."""


def bond_drift(case: PricingCase) -> Tilt | None:
    dynamics = case.dynamics
    return Tilt(forward_measure(case, dynamics), follows_steps=True) if isinstance(dynamics, RandomRate) else None


def two_drifts(case: PricingCase) -> Tilt | None:
    """For a knock-in that must go to the barrier and come back: drift there, then turn, at the speed (2b + c)/T."""
    contract, dynamics = case.contract, case.dynamics
    if not isinstance(contract, BarrierContract) or not contract.knock_in or contract.sign == contract.side:
        return None
    if contract.continuous or type(dynamics) is not Lognormal or case.market.assets > 1:
        return None
    if not contract.level.positive or not dynamics.variances.all() or dynamics.dividends.any():
        return None
    barrier = float(np.log(contract.barrier / case.holdings[0]))
    back = max(contract.side * (barrier - np.log(max(contract.strike, 1e-290) / case.holdings[0])), 0.0)
    if contract.side * barrier <= 0 or contract.rebate:
        return None
    scale = dynamics.scale[:, 0].copy()
    speeds = contract.side * (abs(barrier) + back) * scale**2 / (scale @ scale)
    watched = np.zeros(scale.size)
    watched[case.rows[1 : 1 + contract.watched] - 1] = contract.side

    def apply(draws: Cube) -> tuple[Cube, Row]:
        shifted, logs = draws.copy(), np.zeros(draws.shape[2])
        _turn_at_barrier(shifted, scale, dynamics.drift[:, 0].copy(), speeds, watched, barrier, logs)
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


def drift_shift(case: PricingCase) -> Tilt:
    """A mixture of laws, one for each way to pay that a pilot finds."""
    pilot = Pilot(case)
    routes = pilot.routes()
    if not routes:
        return Tilt(lambda draws: (draws, np.ones(draws.shape[2])), pilot.base)
    routes = [route for route in routes if route.mass > _NEGLIGIBLE * max(other.mass for other in routes)]
    shifts, shares = [route.shift for route in routes], np.sqrt([route.mass for route in routes])
    shares /= shares.sum()
    if case.dynamics.factors > 1 or case.times.size > 1:
        shifts, shares = [*shifts, pilot.unshifted], np.append((1 - _DEFENSIVE) * shares, _DEFENSIVE)
    mixture = Mixture(case, shifts, shares)
    return Tilt(lambda draws: mixture(draws)[:2], pilot.base, own_draws=int(shares.size > 1))


def tilt_for(case: PricingCase, bumped: bool = False) -> Tilt:
    """`bumped`: its paths will serve other markets too.

    Two drifts won't do then. A path that touches only in the bumped market never turns, and pays with a huge weight.
    """
    return bond_drift(case) or (None if bumped else two_drifts(case)) or drift_shift(case)
