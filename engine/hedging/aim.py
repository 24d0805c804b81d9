"""Where the draws of a typical default lie, which is where importance sampling sends the paths."""

import numpy as np

from engine.arrays import Cube, Grid, Row
from engine.hedging.endings import Sampled
from engine.hedging.measures import Measures, Scene
from engine.hedging.terms import Bounds
from engine.plan import Plan
from engine.rounds import Program, Round
from engine.samplers.base import Block
from engine.samplers.source import Source
from engine.samplers.splitmix import stream
from engine.case import PricingCase

_RARE, _FARTHEST = 1.5, 12.0
"""Lengths of a shift, in standard deviations."""
_PILOT_DRAWS = 2**18
_LEVELS = 8
_ELITE = 0.1


def aim(measures: Measures, bounds: Bounds, plan: Plan, insist: bool) -> Program[Grid | None]:
    """A shift of the draws, (step, factor). None when the plan has none, or default is too common for it to pay."""
    if not plan.importance_sampling:
        return None
    shift = yield from _typical_default(measures, bounds, plan.conditioning != "none")
    return shift if insist or np.linalg.norm(shift) > _RARE else None


def on_other_grid(shift: Grid, case: PricingCase, other: PricingCase) -> Grid:
    """The same drift, for other steps."""
    if other is case:
        return shift
    drifts = shift / np.sqrt(case.dynamics.lengths)[:, None]
    steps = np.searchsorted(case.times, other.times - other.dynamics.lengths / 2)
    moved: Grid = drifts[steps] * np.sqrt(other.dynamics.lengths)[:, None]
    return moved


def _typical_default(measures: Measures, bounds: Bounds, conditioned: bool) -> Program[Grid]:
    if not measures.volatility:
        edge = bounds.strike if bounds.time is not None or bounds.nearest is None else bounds.nearest
        profile = np.sqrt(measures.case.dynamics.typical_variances / measures.real.variance)
        return bounds.side * min(max(measures.real.score(bounds, edge), 0.0), _FARTHEST) * profile
    basis = _basis(measures.case.dynamics.lengths)
    shift = np.zeros((2, 2))
    for level in range(_LEVELS):

        def step(_: int, shift: Grid = shift, level: int = level) -> Row:
            return _towards_default(measures, bounds, basis, shift, level)

        outcome = yield Round(1, step, lambda parts: parts[0])
        if outcome is None:
            break
        shift, arrived = outcome.values[:4].reshape(2, 2), outcome.values[4]
        if arrived or np.linalg.norm(shift) > _FARTHEST:
            break
    if conditioned:  # the rest is integrated by formula
        shift = np.outer(shift @ measures.driver, measures.driver)
    return basis @ shift


def _basis(lengths: Row) -> Grid:
    """(step, 2), orthonormal: a constant drift, and one that falls with time, as early volatility counts for more."""
    middles = np.cumsum(lengths) - lengths / 2
    shapes = np.sqrt(lengths)[:, None] * np.column_stack([np.ones(lengths.size), lengths.sum() / 2 - middles])
    basis: Grid = shapes / np.maximum(np.linalg.norm(shapes, axis=0), 1e-300) * [1, lengths.size > 1]
    return basis


def _towards_default(measures: Measures, bounds: Bounds, basis: Grid, shift: Grid, level: int) -> Row:
    """One step of the cross-entropy method: the mean of the draws nearest to default, and whether they are in it."""
    case = measures.case
    source = Source(Plan(), stream("aim", level), case.dynamics.lengths, case.factors)
    draws = source.draws(Block(0, 1, 0, min(max(_PILOT_DRAWS // source.dimensions, 32), 1024)))
    draws[:, :2] += (basis @ shift)[:, :, None]
    along: Cube = np.tensordot(basis.T, draws[:, :2], 1)
    depths = np.nan_to_num(_depths(Scene(measures, bounds, draws).sampled(real=True), bounds))
    edge = min(float(np.quantile(depths, 1 - _ELITE, method="lower")), 0.0)
    elite = along[:, :, depths >= edge]
    logs = -np.tensordot(shift, elite, 2)
    weights = np.exp(logs - logs.max())
    return np.append(elite @ weights / weights.sum(), edge == 0)


def _depths(endings: Sampled, bounds: Bounds) -> Row:
    """How far each path lies inside default, the time of its extreme aside."""
    pairs = ((endings.finals, bounds.final), (endings.extremes, bounds.extreme))
    past = [bounds.side * (levels - bound) for levels, bound in pairs if bound is not None and bounds.time is None]
    paying = bounds.side * (endings.finals - bounds.strike)
    depths: Row = np.minimum(paying, np.max(past, axis=0)) if past else paying
    return depths
