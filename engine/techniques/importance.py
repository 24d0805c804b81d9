"""Importance sampling (Boyle, Broadie and Glasserman, section 2.7): shifted draws, and weights that undo the shift."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtri

from engine.arrays import Cube, Grid, Row
from engine.kernel import kernel
from engine.models.black_scholes import Lognormal
from engine.models.short_rate import RandomRate
from engine.products.barrier import BarrierContract
from engine.samplers.pseudo import fill_pseudo
from engine.samplers.splitmix import stream
from engine.techniques.forward_measure import forward_measure
from engine.world import World

_REACH = 12.0
"""The search for paths that pay goes this many standard deviations each way."""

_STEPS, _MOST_FACTORS, _ENOUGH = 8, 16, 30
"""The pilot's cross-entropy steps, the most factors that it can resolve, and the paths that each step must rest on."""

_DEFENSIVE = 0.1
"""The share of paths left unshifted where the shift may miss a way to pay, which holds every weight under 10."""


@dataclass(frozen=True)
class Tilt:
    apply: Callable[[Cube], tuple[Cube, Row]]
    """The shifted draws, in a new array, and each path's likelihood ratio."""
    base: float = 0.0
    """The discounted payoff of ordinary paths. Only the difference from it is weighted."""
    own_draws: int = 0
    """Normals that it needs for each step, after the world's."""


def bond_drift(world: World) -> Tilt | None:
    return Tilt(forward_measure(world, world.dynamics)) if isinstance(world.dynamics, RandomRate) else None


def two_drifts(world: World) -> Tilt | None:
    """For a knock-in that must go to the barrier and come back: drift there, then turn, at the speed (2b + c)/T."""
    contract, dynamics = world.contract, world.dynamics
    if not isinstance(contract, BarrierContract) or not contract.knock_in or contract.sign == contract.side:
        return None
    if contract.continuous or type(dynamics) is not Lognormal or world.market.assets > 1:
        return None
    if not contract.level.positive or not dynamics.variances.all() or dynamics.dividends.any():
        return None
    barrier = float(np.log(contract.barrier / world.holdings[0]))
    back = max(contract.side * (barrier - np.log(max(contract.strike, 1e-290) / world.holdings[0])), 0.0)
    if contract.side * barrier <= 0 or contract.rebate:
        return None
    scale = dynamics.scale[:, 0].copy()
    speeds = contract.side * (abs(barrier) + back) * scale**2 / (scale @ scale)
    watched = np.zeros(scale.size)
    watched[world.rows[1 : 1 + contract.watched] - 1] = contract.side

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


def drift_shift(world: World) -> Tilt:
    """Shift the drift to the mean of the draws under the payoff's own weight, which a fixed pilot finds.

    An option on the best or the worst of several assets can pay through any of them, so it gets a mixture of shifts.
    """
    profile = np.sqrt(world.dynamics.lengths) * world.contract.exposure(world.times)
    profile = _unit(profile if profile.any() else np.sqrt(world.dynamics.lengths))
    base = world.central_payoff()
    flat = base in [world.worth * flat for flat in world.contract.flats] or world.contract.per_unit
    pilot = _Pilot(world, profile, base if flat else 0.0)
    routes = [world.holdings]
    if world.market.assets > 1:
        alone = np.argsort(-np.abs(world.holdings) * world.dynamics.typical_variances.sum(0))[:16]
        routes += [] if world.contract.level.linear else list(np.eye(world.market.assets)[alone])
    directions = [world.dynamics.loadings(route) for route in routes]
    directions.append(directions[0] * (np.arange(directions[0].size) >= world.market.assets))  # by jumps alone
    found = [shift for direction in directions for shift in pilot.search(direction)]
    masses = np.array([mass for mass, _ in found])
    if not masses.any():
        return Tilt(lambda draws: (draws, np.ones(draws.shape[2])), pilot.base)
    kept = np.flatnonzero(masses > 1e-4 * masses.max())
    shifts, shares = np.array([found[index][1] for index in kept]), np.sqrt(masses[kept])
    shares /= shares.sum()
    if world.dynamics.factors > 1 or profile.size > 1:
        shifts, shares = np.vstack([shifts, 0 * shifts[0]]), np.append((1 - _DEFENSIVE) * shares, _DEFENSIVE)
    return Tilt(lambda draws: _mix(draws, profile, shifts, shares), pilot.base, own_draws=int(shares.size > 1))


def _unit(vector: Row) -> Row:
    unit: Row = vector / np.sqrt(vector @ vector)
    return unit


def _mix(draws: Cube, profile: Row, shifts: Grid, shares: Row) -> tuple[Cube, Row]:
    """`shifts` is (component, factor). The last factor's draws pick each path's component."""
    factors = shifts.shape[1]
    picks = np.searchsorted(ndtri(shares.cumsum()[:-1]), profile @ draws[:, -1])
    shifted = draws.copy()
    shifted[:, :factors] += profile[:, None, None] * shifts.T[:, picks]
    along = np.tensordot(profile, shifted[:, :factors], 1)
    densities = shifts @ along + (np.log(shares) - (shifts**2).sum(1) / 2)[:, None]
    return shifted, np.exp(-logsumexp(densities, axis=0))


class _Pilot:
    def __init__(self, world: World, profile: Row, base: float) -> None:
        self._world, self._profile, self.base = world, profile, base
        dimensions = profile.size * world.factors
        paths = min(max(2**20 // dimensions, 8), 1024)
        self._draws = np.empty((profile.size, world.factors, paths))
        fill_pseudo(stream("pilot"), 0, 0, paths, np.arange(dimensions), self._draws.reshape(dimensions, paths))

    def search(self, loadings: Row) -> list[tuple[float, Row]]:
        """The payoff's mass and its shift along a direction: for each side of zero, when the two are far apart."""
        if not loadings @ loadings > 1e-200:
            return []
        direction, factors = _unit(loadings), loadings.size
        line = np.linspace(-_REACH, _REACH, self._draws.shape[2])
        draws = self._draws.copy()
        offset = line - direction @ np.tensordot(self._profile, draws[:, :factors], 1)
        draws[:, :factors] += self._profile[:, None, None] * np.outer(direction, offset)
        masses = self._gains(draws) * np.exp(-(line**2) / 2)
        sides = [line < 0, line >= 0]
        if masses[np.abs(line) < 1].sum() > 0.05 * masses.sum():
            sides = [sides[0] | sides[1]]
        totals = [(masses[side].sum(), masses[side] @ line[side]) for side in sides]
        return [(mass, self._refine(direction * moment / mass)) for mass, moment in totals if mass > 0]

    def _refine(self, shift: Row) -> Row:
        """Cross-entropy steps, which find the volatility's or the jumps' part in a rare event.

        While a few paths hold most of the weight, the weights are flattened, so that a step follows them only part way.
        """
        for _ in range(_STEPS if 1 < shift.size <= _MOST_FACTORS else 0):
            draws, ratios = _mix(self._draws, self._profile, shift[None], np.ones(1))
            masses = self._gains(draws) * ratios
            if np.count_nonzero(masses) < 2 * _ENOUGH:
                break
            masses, settled = masses / masses.max(), True
            while masses.sum() ** 2 < _ENOUGH * (masses @ masses):
                masses, settled = masses**0.7, False
            better = np.tensordot(self._profile, draws[:, : shift.size], 1) @ masses / masses.sum()
            settled &= bool(np.abs(better - shift).max() < 0.3)
            shift = better
            if settled:
                break
        return shift

    def _gains(self, draws: Cube) -> Row:
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.abs(self._world.payoffs(draws) - self.base), posinf=0.0)


TILTS: list[Callable[[World], Tilt | None]] = [
    bond_drift,
    two_drifts,
    drift_shift,
]
"""The first that applies is used."""


def tilt_for(world: World) -> Tilt:
    return next(tilt for scheme in TILTS if (tilt := scheme(world)))
