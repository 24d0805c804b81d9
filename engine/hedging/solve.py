"""The bound on the final level that is passed with a given real-world probability, by simulation."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from requote.engine.hedging.experiments import Ladder
from requote.engine.hedging.measures import Measures
from requote.engine.hedging.terms import EventBounds
from requote.engine.hedging.tolerances import chance_tolerance
from requote.engine.numerics.arrays import TINY, Row
from requote.engine.numerics.rounds import Program
from requote.engine.spec.plan import Plan
from requote.engine.statistics.run import Run, Tolerance
from requote.engine.variance.importance import PathMaker

_RUNGS = np.arange(-3.0, 4.0)
_MIDDLE = _RUNGS.size // 2
_FINEST = 1 / 16
"""Standard deviations between the last ladder's rungs."""
_MOST_LADDERS = 24
_FARTHEST = 200.0
"""The largest log return that a rung may stand at."""


@dataclass(frozen=True)
class Solved:
    """A bound, and the errors that its own passes on."""

    bound: float
    chance_error: float = 0.0
    money_error: float = 0.0
    converged: bool = True


@dataclass(frozen=True)
class _RoughTolerance(Tolerance):
    """Enough to tell on which side of the limit a chance lies, or that it is close."""

    limit: float = 0.5

    def whole(self, value: float) -> float:
        return 0.2 * max(min(self.limit, 1 - self.limit), value - self.limit)


def beyond_strike(bounds: EventBounds, level: float) -> float:
    """A limit so loose that the option seldom pays at all needs no hedge: the bound is then the strike."""
    return bounds.side * max(bounds.side * level, bounds.side * bounds.strike)


def solve(
    measures: Measures, bounds: EventBounds, limit: float, plan: Plan, key: int, tolerance: Tolerance
) -> Program[Solved]:
    """Ladders of bounds move until they straddle the limit, and then close in on it. `tolerance` is the costs'."""
    side, case = bounds.side, measures.case
    centre, spacing = bounds.distance(measures.real.law.quantile(side, limit), measures.level), 0.25
    for _ in range(_MOST_LADDERS):
        places = np.clip(centre, -_FARTHEST, _FARTHEST) + min(spacing * measures.real.law.deviation, 20.0) * _RUNGS
        rungs = [EventBounds(side, level, level) for level in (measures.level * np.exp(side * places)).tolist()]
        tilt = measures.towards_default(rungs[_MIDDLE], insist=False) if plan.importance_sampling else None
        run = Run(Ladder(measures, rungs, plan, key, PathMaker(case, tilt)))
        rough = tolerance if tolerance.paths else _RoughTolerance(limit=limit)
        yield from run.converge(_tolerances(rough))
        last = spacing <= _FINEST and _straddles(run, limit)
        bound = beyond_strike(bounds, measures.level * math.exp(side * _crossing(run, places, limit)))
        price = case.discounted_notional * abs(bound - bounds.strike) * _price_of_chance(run)
        if last and not tolerance.paths and bound != bounds.strike:
            hedged, missed = measures.priced.law.payoffs(EventBounds(side, bounds.strike, bound))
            money = tolerance.error(case.discounted_notional * min(hedged, missed)) or math.inf
            chance = chance_tolerance(tolerance, case.trade.size).error(limit) or math.inf
            yield from run.converge(_tolerances(Tolerance(0.5 * min(chance, money / max(price, TINY)))))
        inside, centre = _straddles(run, limit), _crossing(run, places, limit)
        found = inside and last
        if found or run.out_of_time or (centre == places[0] and bound == bounds.strike):
            break
        spacing = spacing / 4 if inside else spacing * 2
    bound = beyond_strike(bounds, measures.level * math.exp(side * centre))
    if bound == bounds.strike:
        return Solved(bound, converged=not run.out_of_time)
    chances = _chances(run)[0]
    miss = max(chances[-1] - limit, limit - chances[0], 0.0)
    error = math.hypot(run.fit(int(np.abs(places - centre).argmin())).std_error, miss)
    return Solved(bound, error, price * error, found and not run.out_of_time)


def _tolerances(tolerance: Tolerance) -> dict[int, Tolerance]:
    return {0: tolerance} if tolerance.paths else {0: Tolerance(math.inf), _MIDDLE: tolerance}


def _chances(run: Run[Ladder]) -> Row:
    """(measure, rung), the real world first. Controls can leave neighbours out of order, by a little."""
    chances = np.reshape([run.fit(output).value for output in range(2 * _RUNGS.size)], (2, -1))
    return np.minimum.accumulate(np.clip(chances, TINY, 1 - 1e-16), axis=1)


def _straddles(run: Run[Ladder], limit: float) -> bool:
    chances = _chances(run)[0]
    return bool(chances[-1] <= limit <= chances[0])


def _crossing(run: Run[Ladder], places: Row, limit: float) -> float:
    """Where the chance meets the limit, or the nearer end. In normal scores the chances lie close to a line."""
    chances = _chances(run)[0]
    if not chances[-1] < limit < chances[0]:
        return float(places[0] if limit >= chances[0] else places[-1])
    scores, firsts = np.unique(-ndtri(chances), return_index=True)
    return float(PchipInterpolator(scores, places[firsts])(-ndtri(limit)) if scores.size > 1 else places[0])


def _price_of_chance(run: Run[Ladder]) -> float:
    """The pricing measure's probability for each unit of real probability, near the bound."""
    real, priced = np.ptp(_chances(run), axis=1)
    return float(priced / real) if real > 0 else 1.0
