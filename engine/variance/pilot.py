"""The search, on a fixed pilot of paths, for the ways in which a rare payoff pays."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.numerics.arrays import TINY, Cube, Row
from requote.engine.products.contract import Contract
from requote.engine.products.terms import KnockTerms, barriers_of
from requote.engine.sampling.pseudo import fill_pseudo
from requote.engine.sampling.splitmix import stream
from requote.engine.variance.mixture import ChangedLaw, Mixture, esscher_law

_DRAWS, _FEWEST_PATHS, _MOST_PATHS = 2**20, 8, 1024
"""The pilot's size. Where even the fewest paths would have twice the draws, one path stands in for them all."""
_SHIFT_NUMBERS = 2**21
"""Bounds the assets and the turns that are tried, as each shift holds a number for every step and factor."""
_REACH = 12.0
"""The search for paths that pay goes this many standard deviations each way."""
_STEPS, _MOST_FACTORS, _ENOUGH = 8, 16, 30
"""The cross-entropy steps, the most factors that they can resolve, and the paths that each step must rest on."""
_SETTLED = 0.3
"""A step that moves the shift by fewer standard deviations than this is the last."""
_MOST_ASSETS = 16
"""That are tried alone, for a best-of or a worst-of."""
_JUMP_STARTS = ((1.0, 1.5), (3.0, 3.0), (8.0, 6.0))
"""Standard deviations more of jumps, and of their total size, tried in turn until enough paths pay."""
_TURNS = 8
"""The times at which a knock-in's paths may turn back."""


class Route(NamedTuple):
    """One way to pay."""

    mass: float
    """About how much of the price comes that way."""
    shift: ChangedLaw


class Pilot:
    """It looks for where the payoff differs from `base`, that of ordinary paths; or else for what is `sought`."""

    def __init__(self, case: PricingCase, sought: Callable[[PathBlock], Row] | None = None) -> None:
        self._case, self._sought, dynamics = case, sought, case.dynamics
        profile = np.sqrt(dynamics.lengths) * case.contract.exposure(case.times)
        self._profile = _unit(profile if profile.any() else np.sqrt(dynamics.lengths))
        level = case.usual_payoff in case.plateaus or case.contract.per_unit
        self.base = case.usual_payoff if level and not sought else 0.0
        self._expected_jumps = float(dynamics.jumps.expected.sum()) if dynamics.jumps else 0.0
        diffusing = dynamics.jumps.count_factors.start if dynamics.jumps else dynamics.factors
        self.unshifted = ChangedLaw(np.zeros((profile.size, diffusing)))
        self._most_shifts = max(_SHIFT_NUMBERS // self.unshifted.drift.size, 1)
        dimensions = profile.size * (case.factors + 1)
        paths = min(max(_DRAWS // dimensions, _FEWEST_PATHS), _MOST_PATHS)
        paths = paths if paths * dimensions <= 2 * _DRAWS else 1
        self._draws = np.empty((profile.size, case.factors + 1, paths))
        fill_pseudo(stream("pilot"), 0, 0, paths, np.arange(dimensions), self._draws.reshape(dimensions, paths))

    def routes(self) -> list[Route]:
        """Empty when no path that it tried pays."""
        case = self._case
        portfolios = [case.holdings]
        if not case.contract.level.linear or (case.contract.reads_assets and case.market.assets > 1):
            # Any one asset may carry the payoff.
            riskiest = np.argsort(-np.abs(case.holdings) * case.dynamics.typical_variances.sum(0))[:_MOST_ASSETS]
            portfolios += list(np.eye(case.market.assets)[riskiest[: self._most_shifts]])
        routes = [route for portfolio in portfolios for route in self._along_line(self._direction(portfolio))]
        routes += self._by_jumps()
        routes += [route for barrier in _knocks(case.contract) for route in self._turning_back(barrier)]
        return [route for route in routes if route.mass > 0]

    def _direction(self, portfolio: Row) -> Row:
        return self._case.dynamics.loadings(portfolio)[: self.unshifted.drift.shape[1]]

    def _along_line(self, loadings: Row) -> Iterator[Route]:
        """By a steady drift: one route for each side of zero, when the two are far apart."""
        if not loadings @ loadings > TINY:
            return
        axis = np.outer(self._profile, _unit(loadings))
        line, gains = np.linspace(-_REACH, _REACH, max(self._draws.shape[2], _FEWEST_PATHS)), []
        for places in line.reshape(-1, self._draws.shape[2]):
            draws = self._draws.copy()
            moved = draws[:, : loadings.size]
            moved += axis[:, :, None] * (places - np.tensordot(axis, moved, 2))
            gains.append(self._gains(draws))
        masses = np.concatenate(gains) * np.exp(-(line**2) / 2) * (line[1] - line[0]) / np.sqrt(2 * np.pi)
        sides = [line < 0, line >= 0]
        # A payoff of unknown shape may have a rare way to pay on the far side of a common one.
        if masses[np.abs(line) < 1].sum() > 0.05 * masses.sum() and self._case.contract.plateaus is not None:
            sides = [sides[0] | sides[1]]
        for side in sides:
            if mass := float(masses[side].sum()):
                shift = ChangedLaw(axis * (masses[side] @ line[side]) / mass)
                refined = self._refined(shift, jumps=False) if 1 < loadings.size <= _MOST_FACTORS else None
                yield Route(mass, refined.shift if refined else shift)

    def _by_jumps(self) -> Iterator[Route]:
        """By more jumps, which go further up, or further down, than most."""
        expected = self._expected_jumps
        for side in (1, -1) if expected else ():
            for more, further in _JUMP_STARTS:
                jumps = expected + more * max(np.sqrt(expected), 1.0)
                start = replace(self.unshifted, intensity=jumps / expected, size=side * further / np.sqrt(jumps))
                if route := self._refined(start, jumps=True):
                    yield route
                    break

    def _turning_back(self, barrier: KnockTerms) -> Iterator[Route]:
        """For a knock-in that must go to its barrier and come back: straight there by some date, and straight back.

        Under jumps each such way is taken twice: by diffusion alone, and with jumps that go there and back too.
        """
        case, contract = self._case, self._case.contract
        if not barrier.turns_back or not contract.level.positive:
            return
        direction, risks = self._direction(case.holdings), case.value_shares * np.sqrt(case.dynamics.typical_variances)
        deviations = np.sqrt(np.abs(((risks @ case.market.correlation) * risks).sum(1)))
        variances, option = np.cumsum(deviations**2), barrier.option
        usual = np.log(contract.level.at(case.central.paths.spots[1:, :, 0]) + TINY)
        watched = case.rows[1:][: None if contract.continuous else barrier.watched] - 1
        watched = watched[(variances[watched] > 0) & (variances[watched] < variances[-1]) & direction.any()]
        turns = min(_TURNS, max(self._most_shifts // (4 if self._expected_jumps else 1), 1))
        wanted = np.searchsorted(variances[watched], (np.arange(turns) + 0.5) / turns * variances[-1])
        shifts, with_jumps = [], []
        for turn in np.unique(watched[np.minimum(wanted, watched.size - 1)]) if watched.size else ():
            there = np.log(barrier.level) - usual[turn]
            back = np.log(max(option.strike, TINY)) - usual[-1] - there
            back = option.sign * max(option.sign * back, 0.0)
            early = np.arange(variances.size) <= turn
            speeds = np.where(early, there / variances[turn], back / (variances[-1] - variances[turn]))
            shifts.append(ChangedLaw(np.outer(speeds * deviations, _unit(direction))))
            if self._expected_jumps:
                with_jumps.append(esscher_law(case, [(early, there), (~early, back)]))
        if shifts:
            distances = np.array([np.vdot(shift.drift, shift.drift) for shift in shifts])
            likelihoods = np.exp((distances.min() - distances) / 2) + TINY
            shares = likelihoods / likelihoods.sum()
            if with_jumps:
                shifts, shares = shifts + with_jumps, np.tile(shares, 2) / 2
            mixed = Mixture(case, shifts, shares)(self._draws)
            mass = float(np.mean(self._gains(mixed.draws) * mixed.ratios))
            yield from map(Route, (mass * shares).tolist(), shifts)

    def _refined(self, shift: ChangedLaw, jumps: bool) -> Route | None:
        """Cross-entropy steps: the law moves to the mean of the paths under the payoff's own weight.

        While a few paths hold most of the weight, the weights are flattened, so that a step follows them only part way.
        None when too few paths pay to take one.
        """
        route, factors = None, shift.drift.shape[1]
        for _ in range(_STEPS):
            mixed = Mixture(self._case, [shift], np.ones(1))(self._draws)
            masses = self._gains(mixed.draws) * mixed.ratios
            if np.count_nonzero(masses) < min(2 * _ENOUGH, max(masses.size, _FEWEST_PATHS) // 4):
                break
            weights, flattened = _flattened(masses)
            drift = shift.drift
            if factors <= _MOST_FACTORS:
                drift = np.outer(self._profile, np.tensordot(self._profile, mixed.draws[:, :factors], 1) @ weights)
            better = replace(shift, drift=drift)
            if jumps and (count := float(mixed.jumps @ weights)) > 0:
                better = ChangedLaw(drift, count / self._expected_jumps, float(mixed.sizes @ weights) / count)
            route, moved = Route(float(masses.mean()), better), self._distance(shift, better)
            if moved < _SETTLED and not flattened:
                break
            shift = better
        return route

    def _distance(self, one: ChangedLaw, other: ChangedLaw) -> float:
        """About how many standard deviations two laws lie apart."""
        roots = np.sqrt(self._expected_jumps * np.array([one.intensity, other.intensity]))
        drift = float(np.abs(self._profile @ (one.drift - other.drift)).max())
        return float(max(drift, 2 * abs(roots[1] - roots[0]), roots[1] * abs(one.size - other.size)))

    def _gains(self, draws: Cube) -> Row:
        with np.errstate(all="ignore"):
            block = self._case.on(draws)
            return np.nan_to_num(self._sought(block) if self._sought else np.abs(block.payoffs - self.base), posinf=0.0)


def _knocks(contract: Contract) -> list[KnockTerms]:
    """Its option with each of its barriers alone."""
    if not (touch := contract.touch) or not touch.option:
        return [contract.barrier] if contract.barrier else []
    rest = touch.knock_in, touch.rebate, touch.watched
    return [KnockTerms(touch.option, level, side, *rest) for side, level in barriers_of(touch.corridor)]


def _flattened(masses: Row) -> tuple[Row, bool]:
    """Weights that sum to 1 and rest on enough paths, and whether they had to be flattened for that."""
    enough = min(_ENOUGH, np.count_nonzero(masses) / 2)
    weights, flattened = masses / masses.max(), False
    while weights.sum() ** 2 < enough * (weights @ weights):
        weights, flattened = weights**0.7, True
    return weights / weights.sum(), flattened


def _unit(vector: Row) -> Row:
    unit: Row = vector / np.sqrt(vector @ vector)
    return unit
