"""Gains of a line with early exercise. A policy suits only the market that it was fitted in, so each takes a quote."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.polynomial import Chebyshev

from requote.engine.books.passing import exercise_times
from requote.engine.books.shifts import Move, later_time, moved
from requote.engine.cases.case import PricingCase
from requote.engine.cases.requests import QuoteRequest
from requote.engine.numerics.arrays import Row
from requote.engine.spec.results import Estimate
from requote.engine.spec.times import Clock

NODES = 9
"""Every other one of so many Chebyshev points is one of a coarser set, which tells the error of interpolation."""
_FINER = 2.0
"""Twice the nodes cut that error by at least this much, even at a kink."""


def exercises(request: QuoteRequest, base: PricingCase, move: Move) -> Iterator[tuple[Move, float]]:
    """The move as far as each earlier time at which exercise would pay something, and what it would pay."""
    later, clock = later_time(request, move), Clock.of(request.market)
    for time in [] if later is None else exercise_times(base.trade, later):
        on_the_way = move._replace(as_of=clock.instant(time) if time > clock.now else None)
        trade, _ = moved(request, base, on_the_way)
        right = trade.contract.exercise
        if right and (pays := right.immediate(float(trade.contract.level.at(trade.market.spots)))):
            yield on_the_way, trade.product.notional * pays


def on_one_line(moves: Sequence[Move]) -> list[Move]:
    """Those that move nothing but one asset's spot, if there are enough of them for interpolation to pay."""
    alone = [move for move in moves if move == Move(move.spots[:1], (0.0,), 0.0, 0.0, None)]
    return alone if len(alone) > NODES else []


def interpolated(moves: Sequence[Move], value: Callable[[Move], Estimate]) -> dict[Move, Estimate]:
    """The values in moves that are `on_one_line`, from those at a few spots."""
    spots: Row = np.array([move.spots[0] for move in moves])
    nodes = spots.min() + np.ptp(spots) * (1 - np.cos(np.linspace(0, math.pi, NODES))) / 2
    found = [value(moves[0]._replace(spots=(node,))) for node in nodes.tolist()]
    values = np.array([each.value for each in found])
    fine, coarse = (Chebyshev.fit(nodes[::step], values[::step], (NODES - 1) // step) for step in (1, 2))
    error = math.hypot(max(each.std_error for each in found), np.abs(coarse(nodes) - values).max() / _FINER)
    return {move: Estimate(value=each, std_error=error) for move, each in zip(moves, fine(spots).tolist(), strict=True)}
