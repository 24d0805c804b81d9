"""One asset's leverage, fitted step by step to the very scheme that is simulated.

The joint law of the coordinate and the variance is carried forward, and each coordinate is given the surface's level of
the same rank. So every European has its surface's price on any grid. The leverage is then mended until those levels are
the ones under which the step is a martingale.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from requote.engine.market.surface import Smile
from requote.engine.models import leverage_step as parts
from requote.engine.models.heston import VarianceScheme
from requote.engine.models.leverage_law import carried
from requote.engine.models.leverage_variance import Fineness, Transition, lattice
from requote.engine.models.leverage_walk import refined, starts_at
from requote.engine.models.local_laws import MONEYNESS, REACH, laws_at
from requote.engine.models.local_tables import conductances
from requote.engine.numerics.arrays import SMALL, Cube, Grid, Row
from requote.engine.numerics.caches import cached_by_size

_LEVELS, _LAW_SCORES = 512, 1024
"""The places at which a step's levels are tabulated, and the scores at which the surface is read for them."""
_LAW: Row = (np.arange(_LAW_SCORES) + 0.5) * (2 * REACH / _LAW_SCORES) - REACH
_PASSES = np.array([0.017, 0.113, 0.43])
"""A step takes a pass more for each of these shares of the variance so far that it adds. No usual grid ties."""
_ALIKE = 1.9
"""Two steps are alike if neither is so many times as long as the other."""
_MOST_CARRIED = 1.0
"""Of a correction to the log of the local variance. Where a surface has no such variance, they would grow for ever."""
_HIGHEST, _MOST_ABOVE = 5.2, 1.0
"""The score that the nodes reach up to. The level's deviation is added, up to so much, as its mean lies that far up."""
_TAIL = 0.001
"""The chance in each of the tails whose misses are told apart."""
_FIRST_WIDTH = 2.0
"""The first guess of the first step is so many times as wide as a normal law, so that it spans the true one."""

_HOLDINGS: Grid = special.ndtr(np.linspace(-1.5, 1.5, 7)[:, None] - parts.EDGES) * parts.EDGE_CHANCES
"""(option, edge): the deltas of some options that turn over about one deviation, times each edge's chance."""


class Leverage(NamedTuple):
    """What a walk reads."""

    starts: Cube
    """(step, node of the variance, place): the coordinate at which it starts."""
    variance_axes: Grid
    """Each step's `Lattice.axes`, at its start."""
    axes: Grid
    """Each step's, as `axis_for` gives them."""
    logs: Grid
    """(1 + step, place): of the level over its forward. Today's are all zero."""

    def part(self, first: int, last: int) -> "Leverage":
        steps = slice(first, last)
        return Leverage(self.starts[steps], self.variance_axes[steps], self.axes[steps], self.logs[first : last + 1])


@dataclass(frozen=True)
class Order:
    """What a fit depends on. Two orders with one digest share it."""

    digest: bytes
    fineness: Fineness
    smile: Smile = field(compare=False)
    scheme: VarianceScheme = field(compare=False)
    nodes: Row = field(compare=False)

    @classmethod
    def of(cls, smile: Smile, scheme: VarianceScheme, nodes: Row, fineness: Fineness) -> "Order":
        return cls(smile.digest(nodes) + scheme.digest, fineness, smile, scheme, nodes)


@dataclass(frozen=True)
class Fit:
    """A leverage, and what is needed to tell how good it is."""

    order: Order
    leverage: Leverage
    growths: Row
    """What each step adds to the variance so far, or to the time if that is more, as a share of it."""
    scores: Grid
    """(step, place)."""
    drifts: Row
    """For each step: what the drift so far, which a martingale would not have, is worth to the `_HOLDINGS`. It is
    their root mean square, as a share of the level's deviation."""

    @cached_property
    def misses(self) -> Grid:
        """([its root mean square over the paths, its most in the tails], step): the chance on a level's wrong side."""
        return _misses(self)


class _Step(NamedTuple):
    """A step as it was last tried."""

    starts: Grid
    axis: Row
    law: Grid
    scores: Row


def numbers_in_a_step(fineness: Fineness) -> int:
    return (fineness.nodes + 1) * fineness.places + _LEVELS


@cached_by_size(megabytes=256)
def fitted(order: Order) -> Fit:
    nodes, count, fineness = order.nodes, order.nodes.size - 1, order.fineness
    variances, years = order.smile.marked_variances(nodes[1:]) + SMALL, nodes[1:] - nodes[0]
    growths = np.append(np.inf, np.maximum(variances[1:] / variances[:-1], years[1:] / years[:-1]) - 1)
    variance, rows = lattice(order.scheme, growths, fineness), order.smile.table(MONEYNESS, nodes)
    variance_axes = np.vstack([variance.axes[:1], variance.axes[:-1]])
    leverage = Leverage(
        np.zeros((count, fineness.nodes, fineness.places)),
        variance_axes,
        np.empty((count, 4)),
        np.zeros((count + 1, _LEVELS)),
    )
    fit = Fit(order, leverage, growths, np.empty((count, fineness.places)), np.zeros(count))
    highest, passes = _HIGHEST + np.minimum(np.sqrt(variances), _MOST_ABOVE), 1 + np.searchsorted(_PASSES, growths)
    lengths, drifts, kinds = np.diff(nodes), np.zeros(parts.CELLS - 1), order.scheme.takes_end.tolist()
    lacked: dict[bool, tuple[float, Row]] = {}
    laws = laws_at(nodes[[1, 1]], _LAW_SCORES, MONEYNESS, *rows)
    last = _first_step(variance.steps[0], fineness.places, highest[0], passes[0])
    for step in range(count):
        if step:
            laws[0], laws[1] = laws[1], laws_at(nodes[step + 1 : step + 2], _LAW_SCORES, MONEYNESS, *rows)[0]
            # What a guess lacks is of first order in the step, and is much as it was in the last step of its kind.
            length, corrections = lacked.get(kinds[step], (SMALL, np.zeros_like(drifts)))
            corrections = np.clip(corrections * min(lengths[step] / length, _ALIKE), -_MOST_CARRIED, _MOST_CARRIED)
            last, drift = _later_step(last, variance.steps[step], laws, corrections, highest[step], passes[step])
            if lengths[step] * _ALIKE > length:
                lacked[kinds[step]] = lengths[step], corrections
            drifts += drift
            leverage.starts[step] = last.starts
            fit.drifts[step] = np.sqrt(np.mean((_HOLDINGS @ drifts) ** 2) / np.expm1(variances[step]))
        leverage.axes[step], fit.scores[step] = last.axis, last.scores
        leverage.logs[step + 1] = np.interp(np.maximum.accumulate(refined(last.scores, _LEVELS)), _LAW, laws[1])
    return fit


def _first_step(transition: Transition, places: int, highest: float, passes: int) -> _Step:
    """It starts at one point, so it is a martingale whatever its levels. The passes only find it an axis."""
    coordinates = transition.means + _FIRST_WIDTH * np.sqrt(transition.variances) * parts.SCORES
    starts = np.zeros((1, 1))
    for _ in range(passes):
        axis = parts.axis_for(coordinates, highest)
        nodes = parts.nodes_on(axis, places)
        law = carried(np.ones((1, 1)), starts, transition, nodes)
        scores, _ = parts.ranked(law, nodes, coordinates)
        coordinates = parts.mended(scores, nodes, np.zeros(parts.CELLS - 1))
    return _Step(starts, axis, law, scores)


def _later_step(
    last: _Step, transition: Transition, laws: Grid, corrections: Row, highest: float, passes: int
) -> tuple[_Step, Row]:
    """With the drift that is left in it. The `laws` are the surface's at its ends, and it adds to the `corrections`."""
    before, after = np.exp(laws.reshape(2, parts.CELLS, -1).mean(2))
    local = parts.local_variances(conductances(laws, parts.CELLS)[0])
    means = parts.mean_variances(last.law, last.scores, transition.variances)
    coordinates = parts.guessed(means, local, corrections)
    wide = not transition.rule.size
    for _ in range(passes):
        starts = parts.martingale_starts(coordinates, before, after, last.scores, transition.surprises, wide)
        starts -= transition.means[:, None]
        axis = parts.axis_for(coordinates, highest)
        nodes = parts.nodes_on(axis, last.scores.size)
        law = carried(last.law, starts, transition, nodes)
        scores, misses = parts.ranked(law, nodes, coordinates)
        changes, drift = parts.correction(scores, misses, after, local, means)
        corrections += changes
        coordinates = parts.mended(scores, nodes, changes)
    return _Step(starts, axis, law, scores), drift


def _misses(fit: Fit) -> Grid:
    """The fitted tables are read as a path reads them, and their law is carried on other and finer nodes."""
    (tables, variance_axes, axes, _), order = fit.leverage, fit.order
    steps, places = lattice(order.scheme, fit.growths, order.fineness.finer).steps, order.fineness.finer.places
    law, starts, found = np.ones((1, 1)), np.zeros((1, 1)), np.empty((2, len(steps)))
    for step, transition in enumerate(steps):
        if step:
            starts = starts_at(tables[step], variance_axes[step], steps[step - 1].nodes, places)
        law = carried(law, starts, transition, parts.nodes_on(axes[step], places))
        wanted = special.ndtr(refined(fit.scores[step], places))
        missed, in_tails = np.abs(law.sum(0) - wanted), np.minimum(wanted, 1 - wanted) < _TAIL
        found[:, step] = np.sqrt(np.abs(np.gradient(wanted)) @ missed**2), missed.max(where=in_tails, initial=0.0)
    return found
