"""The few directions among a trade's risk factors along which markets move, and where a later market lies on them.

A curve moves mostly in level, slope and bend, and a surface in those and in skew. What the directions leave of a real
move is *unexplained*, and is bounded.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from requote.engine.cases.risk_factors import DIVIDENDS, MODEL
from requote.engine.cases.trade import Trade
from requote.engine.market.market import Curve, Market
from requote.engine.market.remarks import remarks
from requote.engine.models.mixing import SINGULAR
from requote.engine.numerics.arrays import TINY, Grid, Row
from requote.engine.spec.times import SAME_TIME

CURVES = ("rate", "dividend_yield", "quanto_rate")
"""The kinds of direction that move forwards and discounts."""
_SHORT_END = 0.25
"""Years. A shape in time is a polynomial in the log of this plus the years ahead."""
_CURVE_SHAPES = {"volatility": 3, "rate": 3, "dividend_yield": 2, "quanto_rate": 2}
_SURFACE_SHAPES = ((0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (0, 2))
"""Their powers in time and in the log of the strike."""
_DATE_PROBES, _EVEN_PROBES, _BETWEEN_DATES = 16, 8, 0.3
"""A curve is read at so many of the contract's dates, and at so many even times, which have this weight."""
_EARLY_QUOTES, _LATE_QUOTES, _QUOTE_REACH = 0.25, 0.01, 1.5
"""Quotes that expire within this share of the way to the first date are ignored. Those after the first expiry past
the trade's end have this weight, and any quote's falls off over so many deviations from the forward."""
ROUGH_QUOTES = 1.5
"""What is unexplained of a surface may move a figure so many times as far as a parallel shift of its size does."""
REFIT = 0.002
"""For each unit by which the log spot has moved, a new fit of the same quotes is taken to be off by this volatility.
On three index surfaces it moved digitals by 0.1 to 3% of what the spot did."""
_MOST_PAIRS = 6
"""With more pairs of assets, their correlations move together towards 1."""
_NEW_SHAPE = 0.02
"""A shape is dropped if the earlier ones leave less than this share of it."""
_ROUNDING = 1e-12


class Direction(NamedTuple):
    """One shape of one kind of risk factor, for one asset or for none. Shape 0 of a curve is a parallel shift."""

    kind: str
    asset: int | None
    shape: int


class Reading(NamedTuple):
    """A family's readings in a later market."""

    changes: Row
    weights: Row
    sources: Row
    """Where each was read: at which time of a curve, or at which of a surface's quotes or of a block's numbers."""


class Family(NamedTuple):
    """The directions of one curve, surface or other block of risk factors."""

    kind: str
    asset: int | None
    shapes: Grid
    """(shape, risk factor of the block)."""
    readings: Grid
    """(shape, reading): what a unit of each shape adds to them."""
    read: Callable[[Trade], Reading | None]
    """From a later trade. None if its readings can't be compared."""


class Move(NamedTuple):
    """From a trade's market to a later one."""

    amounts: Row
    """Of each direction."""
    unexplained: Row
    """For the first direction of each family: so much of it would do what the rest of the move may."""


class Directions:
    """The spots come first. The rest is the same whenever the trade is."""

    def __init__(self, trade: Trade) -> None:
        self.trade, self.families = trade, list(_families(trade))
        self.each = [
            Direction(family.kind, family.asset, shape)
            for family in self.families
            for shape in range(len(family.shapes))
        ]
        self.shapes = [shape for family in self.families for shape in family.shapes]
        pairs = trade.market.assets * (trade.market.assets - 1) // 2
        self.pairs = [each for each in self.each if each.kind == "correlation" and pairs <= _MOST_PAIRS]
        """Those that are each one pair's correlation, in the order of the upper triangle."""

    def move(self, amounts: Row) -> Row:
        """Of the trade's risk factors."""
        factors = self.trade.risk_factors
        move = factors.move()
        for index in np.flatnonzero(amounts).tolist():
            (kind, asset, shape), by = self.each[index], amounts[index] * self.shapes[index]
            if kind == "correlation":
                first = factors.places[kind][0].start
                move[first : first + by.size] += by
            elif kind != "volatility" or not is_quoted(self.trade.market, asset):
                move[factors.places[kind][asset]] += by
            elif shape:
                move[factors.places["quote"][asset]] += by
            else:  # This is vega's own shift, which is added to the fitted surface.
                move[factors.places[kind][asset]] += amounts[index]
        return move

    def move_to(self, today: Trade) -> Move | None:
        """None if something has moved that has no direction."""
        earlier, market = self.trade.market, today.market
        if market.quantos.keys() != earlier.quantos.keys() or _ex_dates(market) != _ex_dates(earlier):
            return None
        amounts, unexplained = list[Row](), list[Row]()
        for family in self.families:
            if (found := family.read(today)) is None:
                return None
            changes, weights, _ = found
            own, left = _explained(family.readings * weights, changes * weights)
            if not len(family.shapes) and left:
                return None
            if family.kind == "volatility" and family.asset is not None and is_quoted(earlier, family.asset):
                left = ROUGH_QUOTES * float(np.hypot(left, _refit_doubt(earlier, market, family.asset)))
            amounts.append(own)
            unexplained.append(left * (np.arange(own.size) == 0))
        return Move(np.concatenate(amounts), np.concatenate(unexplained))


def _explained(readings: Grid, changes: Row) -> tuple[Row, float]:
    """The shapes' amounts by least squares, and the size of the rest beside a unit of the first shape."""
    if not changes.any():
        return np.zeros(len(readings)), 0.0
    if readings.shape == (1, 1):
        return changes / readings[0], 0.0
    fit, unit = least_squares(readings)
    amounts: Row = fit @ changes
    rest = changes - amounts @ readings
    return amounts, math.sqrt(rest @ rest) / unit


def least_squares(readings: Grid) -> tuple[Grid, float]:
    """The matrix that turns changes into the shapes' amounts, and the size of a unit of the first shape."""
    products = readings @ readings.T
    unit = math.sqrt(products[0, 0]) if products.size else 0.0
    # Once dates have passed, the shapes may no longer differ.
    ridge = (_ROUNDING * unit**2 + TINY) * np.eye(len(readings))
    return np.linalg.solve(products + ridge, readings).astype(np.float64), unit + TINY


def _refit_doubt(earlier: Market, today: Market, asset: int) -> float:
    same = today.surfaces[asset].marks == earlier.surfaces[asset].marks
    return 0.0 if same else REFIT * abs(float(np.log(today.spots[asset] / earlier.spots[asset])))


def is_quoted(market: Market, asset: int | None) -> bool:
    return asset is not None and asset in market.surfaces and not market.surfaces[asset].marks.flat


def _ex_dates(market: Market) -> list[list[tuple[float, int]]]:
    return [[each[:2] for each in kind] for kind in (market.dividends, market.fractions)]


def _families(trade: Trade) -> Iterator[Family]:
    market, assets, one = trade.market, range(trade.market.assets), np.ones((1, 1))
    yield from (_of_numbers(trade, "spot", asset, one) for asset in assets)
    yield _of_numbers(trade, "time", None, one)
    for asset in assets:
        yield _of_surface(trade, asset) if is_quoted(market, asset) else _of_curve(trade, "volatility", asset)
    yield _of_curve(trade, "rate", None)
    yield from (_of_curve(trade, "dividend_yield", asset) for asset in assets)
    for asset in market.quantos:
        yield _of_curve(trade, "quanto_rate", asset)
        yield _of_numbers(trade, "quanto_drag", asset, one)
    if market.assets > 1:
        yield _of_numbers(trade, "correlation", None, _correlation_shapes(market))
    for kind, owner, values in trade.risk_factors.blocks:
        if kind in DIVIDENDS or kind.startswith(MODEL):
            # They shrink towards zero, which is always allowed. A matrix can't, as its diagonal must stay.
            is_matrix = np.ndim(getattr(trade.model, kind.removeprefix(MODEL), 0.0)) > 1
            yield _of_numbers(trade, kind, owner, -values[None][: int(values.any() and not is_matrix)])


def _correlation_shapes(market: Market) -> Grid:
    gaps = 1 - _numbers_of_pairs(market)
    if market.mixing is None or np.linalg.eigvalsh(market.correlation)[0] < SINGULAR:
        return np.empty((0, gaps.size))
    return np.eye(gaps.size) if gaps.size <= _MOST_PAIRS else gaps[None] / gaps.mean()


def _numbers_of_pairs(market: Market) -> Row:
    return market.correlation[np.triu_indices(market.assets, 1)]


def _of_numbers(trade: Trade, kind: str, asset: int | None, shapes: Grid) -> Family:
    """Their readings are the numbers themselves."""

    def numbers(each: Trade) -> Row:
        return _numbers_of_pairs(each.market) if kind == "correlation" else each.risk_factors.values(kind, asset)

    def read(today: Trade) -> Reading | None:
        later = numbers(today)
        return Reading(later - own, weights, places) if later.size == own.size else None

    own = numbers(trade)
    weights, places = np.ones(own.size), np.arange(own.size, dtype=np.float64)
    return Family(kind, asset, shapes, shapes, read)


def _of_curve(trade: Trade, kind: str, asset: int | None) -> Family:
    """Its readings are its averages up to some times, which don't depend on where its pillars are."""
    now, curve, (times, weights) = trade.market.now, curve_of(trade.market, kind, asset), _probes(trade)
    power = 2 if kind == "volatility" else 1
    weights = weights * (times - now) ** (1 / power)

    def read(today: Trade) -> Reading | None:
        start, later = today.market.now, curve_of(today.market, kind, asset)
        if kind == "volatility" and is_quoted(today.market, asset):
            return None
        if not (later.pillars.size or curve.pillars.size):
            changes = np.full(times.size, later.values[0] - curve.values[0])
        elif power == 1 and np.array_equal(later.pillars, curve.pillars):
            changes = later.shifted(-curve.values).averages(start, times)
        else:
            changes = later.averages(start, times, power) - curve.averages(start, times, power)
        return Reading(changes, weights * (times > start), times)

    ways = _log_time(curve.pillars - now, trade.years) if curve.pillars.size else np.zeros(1)
    shapes = ways ** np.arange(_CURVE_SHAPES[kind])[:, None]
    readings = np.array([Curve(shape, curve.pillars).averages(now, times) for shape in shapes])
    return Family(kind, asset, *_orthogonal(shapes, readings, weights), read)


def curve_of(market: Market, kind: str, asset: int | None) -> Curve:
    if asset is None:
        return market.rate
    if kind == "quanto_rate":
        return market.quantos[asset].rate
    return (market.volatilities if kind == "volatility" else market.yields)[asset]


def _probes(trade: Trade) -> tuple[Row, Row]:
    """The times at which a curve is read, and their weights."""
    contract = trade.contract
    dates = np.union1d(contract.times, contract.payments)
    dates = dates[np.unique(np.linspace(dates.size - 1, 0, _DATE_PROBES).round().astype(int))]
    even = trade.market.now + trade.years * np.arange(1, _EVEN_PROBES + 1) / _EVEN_PROBES
    between = 1.0 if contract.continuous or contract.exercise else _BETWEEN_DATES
    weights = np.full(dates.size, dates.size**-0.5), np.full(even.size, between * even.size**-0.5)
    later = np.append(dates, even) > trade.market.now + SAME_TIME
    return np.append(dates, even)[later], np.concatenate(weights)[later]


def _covering(years: Row, life: float) -> float:
    """The first of these that is not before the trade's end."""
    return float(years[years >= life - SAME_TIME].min(initial=np.inf))


def _log_time(years: Row, life: float) -> Row:
    """It stays level from the one that is `_covering`."""
    logs: Row = np.log((_SHORT_END + np.clip(years, 0.0, _covering(years, life))) / (_SHORT_END + life))
    return logs


def _of_surface(trade: Trade, asset: int) -> Family:
    """Its readings are its quotes, weighed about as their vegas are."""
    market, surface = trade.market, trade.market.surfaces[asset]
    marks, years = surface.marks, surface.now + surface.marks.years - market.now
    ways, strikes = _log_time(years, trade.years), np.log(surface.strikes / surface.spot)
    _, slices, crowds = np.unique(marks.years, return_inverse=True, return_counts=True)
    distances = marks.moneyness / (marks.volatilities * np.sqrt(marks.years) * _QUOTE_REACH)
    weights = np.sqrt(np.clip(years, 0.0, trade.years) / crowds[slices]) * np.exp(-(distances**2) / 2)
    weights[years > _covering(years, trade.years)] *= _LATE_QUOTES
    shapes = np.array([ways**in_time * strikes**in_strike for in_time, in_strike in _SURFACE_SHAPES])
    shapes, readings = _orthogonal(shapes, shapes, weights)
    # With cash dividends a mark is the volatility of the spot's random part.
    leverage = marks.volatilities / surface.quoted
    return Family("volatility", asset, shapes * leverage, readings, partial(_read_surface, trade, asset, weights))


def _read_surface(trade: Trade, asset: int, weights: Row, today: Trade) -> Reading | None:
    now = today.market.now
    found = remarks(trade.market, today.market, asset, now + _EARLY_QUOTES * (float(today.contract.times[0]) - now))
    if found is None:
        return None
    (places, partners, added), (changes, counted, sources) = found, np.zeros((3, weights.size))
    changes[places], counted[places], sources[places] = added, weights[places], partners
    return Reading(changes, counted, sources)


def _orthogonal(shapes: Grid, readings: Grid, weights: Row) -> tuple[Grid, Grid]:
    """Each less what the earlier ones explain of its readings, and scaled to the size of the first."""
    kept, size = list[Row](), np.linalg.norm(weights * readings[0])
    for both in np.hstack([shapes, readings]):
        whole = np.linalg.norm(weights * both[-weights.size :])
        for earlier in kept:
            both -= earlier * (weights**2 * both[-weights.size :] @ earlier[-weights.size :]) / size**2
        if (left := np.linalg.norm(weights * both[-weights.size :])) > _NEW_SHAPE * whole:
            kept.append(both * size / left)
    found = np.array(kept)
    return found[:, : -weights.size], found[:, -weights.size :]
