"""A note's or a script's paths, from one date to the next."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from requote.engine.cases.monitoring import level_bridges
from requote.engine.exercise.case import ExerciseCase, Leg, States, merged
from requote.engine.models.base import Dynamics
from requote.engine.models.paths import Paths
from requote.engine.numerics.arrays import SMALL, Cube, Grid, Indices, Row
from requote.engine.products.contract import Observed
from requote.engine.products.rights import EndableContract, Flows
from requote.engine.spec.errors import PricingError
from requote.engine.variance.valuation import payoff_scale

_WORTH_OF_A_RIGHT = 0.1
"""Of the payoff's scale. On index notes of two to ten years an issuer's call is worth 3% to 15% of the notional."""


class EndableCase(ExerciseCase):
    """The contract's times between two dates are observed on the way."""

    contract: EndableContract

    @property
    def forgone(self) -> float:
        return _WORTH_OF_A_RIGHT * payoff_scale(self.pricing)

    @cached_property
    def due(self) -> float:
        """Today's value of what the past has settled."""
        return float(self.worth(self.contract.due)[0])

    def worth(self, flows: Flows) -> Row:
        """Their value today."""
        worth: Row = self._worths[flows.items] @ flows.amounts
        return worth

    def ending(self, date: int, state: States) -> Flows:
        return self.contract.ending(self.dates.observed[date], state[self.own])

    def exercise_value(self, date: int, state: States) -> Row:
        """Before the last date it is NaN where the contract can't be ended."""
        value = np.full(state.shape[1], np.nan)
        if self.dates.exercisable[0, date]:
            value = self.worth(self.ending(date, state)) / self.discounts[date]
        return value if date < self.dates.last else np.fmax(value, 0.0)

    def step(self, date: int, state: States, draws: Cube) -> Leg:
        (dynamics, paths), (span, rows, own_rows) = self._evolved(date, state, draws), self._ways[date]
        spots, volatilities, ends = paths.at(rows), paths.volatilities, np.array([0, len(draws)])
        normals, others = (each[0] for each in self._normals(dynamics, paths.shocks, ends))
        surprises = _surprises(dynamics, paths, spots)
        if self.dividends[date + 1].any():
            spots = np.concatenate([spots[:-1], self._after_dividends(date + 1, spots[-1])[None]])
        later = self._moved(state, spots[-1], None if volatilities is None else volatilities[-1])
        scales = self.contract.scales(span.start - 1, state[self.own])
        seen = self._seen(dynamics, paths, spots, self.steps[date] + rows, scales, own_rows)
        flows = self.contract.observe(span, later[self.own], seen)
        return Leg(later, self.worth(flows), surprises, normals, others, flows, seen.faults)

    def endings(self, paths: Paths) -> Grid:
        state, paid = self.start(paths.shocks.draws.shape[2]), np.full(1, self.due)
        values = [paid + self.exercise_value(0, state)]
        for date, leg in enumerate(self._legs(paths.shocks.draws), 1):
            paid = paid + leg.paid
            values.append(paid + self.discounts[date] * self.exercise_value(date, leg.state))
        return np.array(values)

    def items_until(self, date: int, draws: Cube) -> Grid:
        """(item, 1): those of one path that is ended at a date. At the last it is only if that gains."""
        legs, path = self._legs(draws)[:date], np.zeros(1, np.int64)
        for fault in (fault for leg in legs for fault in leg.faults):
            raise PricingError(fault)
        flows = [leg.flows for leg in legs if leg.flows]
        if date < self.dates.last or self.exercise_value(date, legs[-1].state)[0] > 0:
            flows.append(self.ending(date, legs[-1].state))
        return self.contract.totals([(path, each) for each in flows], 1)

    def draws_at(self, date: int, draws: Cube) -> Cube:
        """Those of whole paths that lead from a date to the next."""
        return draws[self.steps[date] : self.steps[date + 1]]

    def _legs(self, draws: Cube) -> list[Leg]:
        legs, state = [], self.start(draws.shape[2])
        for date in range(self.dates.last):
            legs.append(self.step(date, state, self.draws_at(date, draws)))
            state = legs[-1].state
        return legs

    @cached_property
    def _worths(self) -> Row:
        """Of a unit of each item, for the party that decides."""
        return self.right.party * self.contract.worths(self.pricing.discounts)

    @cached_property
    def _ways(self) -> list[tuple[range, Indices, Indices]]:
        """For each leg: the contract's times in it, the rows that it sees of the leg's paths, and those times' rows."""
        ways, observed = [], self.dates.observed + 1
        for date, (first, last) in enumerate(zip(self.steps.tolist(), self.steps[1:].tolist(), strict=False)):
            span = range(observed[date], observed[date + 1])
            own = self.pricing.own_rows[span.start : span.stop] - first
            rows = np.arange(last - first + 1) if self.contract.continuous else np.union1d([0, last - first], own)
            ways.append((span, rows, np.searchsorted(rows, own)))
        return ways

    def _seen(
        self, dynamics: Dynamics, paths: Paths, spots: Cube, rows: Indices, scales: Grid | None, own_rows: Indices
    ) -> Observed:
        """`rows` says where the leg's spots lie among those of whole paths."""
        contract, gauge, spots = self.contract, self.contract.gauge, self.pricing.with_fixings(spots, rows)
        if not contract.reads_level:
            return Observed(spots[:, 0], spots)
        scaled = spots if scales is None else spots * scales
        seen = Observed(gauge.along(scaled), spots, own_rows=own_rows)
        if not contract.continuous:
            return seen
        own_draws = paths.shocks.draws[:, self.pricing.own_factor, None]
        moving = self.pricing.open_assets(rows[1:])
        bridges = level_bridges(gauge, dynamics, paths.with_spots(scaled), seen.levels, moving=moving)
        return replace(seen, bridges=bridges, draws=merged(dynamics, own_draws, np.array([0, len(own_draws)]))[0])


def _surprises(dynamics: Dynamics, paths: Paths, spots: Cube) -> Grid:
    """Over a whole leg. A spot that dividends have taken to zero has none."""
    if not dynamics.known_growth:
        carried: Grid = np.expm1(paths.carried_returns.sum(0) - dynamics.carry.sum(0)[:, None])
        return carried
    expected = spots[0] * np.exp(dynamics.carry.sum(0))[:, None]
    surprises: Grid = (spots[-1] - expected) / (expected + SMALL)
    return surprises
