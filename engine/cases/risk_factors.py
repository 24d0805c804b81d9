"""A trade's market and model as one labelled vector. A Greek, a tick and a scenario are each a *move* of it."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from requote.engine.market.market import Curve, Market
from requote.engine.market.marking import at_the_money
from requote.engine.market.reading import square_root
from requote.engine.models.base import Model
from requote.engine.numerics.arrays import Row
from requote.engine.numerics.pauses import may_pause
from requote.engine.products.contract import Contract

MODEL = "model."
"""Begins the kind of each of a model's parameters."""
DIVIDENDS = {"dividend": "dividends", "dividend_fraction": "fractions"}
"""The kinds of dividend, and the field of the market that has each."""


class FactorBlock(NamedTuple):
    """The risk factors of one kind that belong to one asset, or to none.

    A curve has one for each pillar, a surface a `quote` for each mark, and a `correlation` one for each later asset.
    A surface's `volatility` is what has been added to it, at each expiry to come, and a `bucket` likewise.
    The fit follows the quotes to first order, so they must move little.
    """

    kind: str
    asset: int | None
    values: Row


class RiskFactors:
    """The spots come first, and then the time. As that passes, the spots and the curves' pillars stay as they are."""

    def __init__(self, market: Market, model: Model, contract: Contract) -> None:
        self._market, self._model, self._contract = market, model, contract
        self.blocks = list(_blocks(market, model))
        self._ends = list(accumulate(block.values.size for block in self.blocks))
        self.size = self._ends[-1]
        self.places: dict[str, dict[int | None, slice]] = {}
        """Where each block is in the vector, by its kind and its asset."""
        for (kind, asset, values), end in zip(self.blocks, self._ends, strict=True):
            self.places.setdefault(kind, {})[asset] = slice(end - values.size, end)

    def move(self, entries: slice | None = None, /, **by: Row | float) -> Row:
        """Whole blocks move, kind by kind: all alike, or each asset's by its own amount.

        With `entries` only those of each block do. A curve's count from its next pillar. The `rate` is the caller's
        `market.rate`, wherever that plays a part.
        """
        move, market = np.zeros(self.size), self._market
        if market.currency and "rate" in by:
            by["quanto_rate"] = np.where(np.isin(np.arange(market.assets), market.home_assets), by.pop("rate"), 0.0)
        for kind, amounts in by.items():
            amounts = np.ravel(amounts)
            for asset, place in self.places.get(kind, {}).items():
                move[place][entries or slice(None)] = amounts[asset if asset and amounts.size > 1 else 0]
        return move

    def values(self, kind: str, asset: int | None) -> Row:
        """Those of one block; none if there is no such block."""
        return next((block.values for block in self.blocks if block[:2] == (kind, asset)), np.empty(0))

    def largest(self, move: Row, kind: str) -> Row:
        """For each block of one kind, the entry of a move that is furthest from zero."""
        return np.array([max(move[place].tolist(), key=abs) for place in self.places.get(kind, {}).values()])

    def shifted(self, move: Row) -> tuple[Market, Model]:
        """Whatever doesn't move stays the very same object, so it is not fitted or factorised again."""
        market, changes = self._market, dict[str, dict[Any, Row]]()
        for index in {bisect_right(self._ends, place) for place in move.nonzero()[0].tolist()}:
            kind, asset, _ = self.blocks[index]
            changes.setdefault(kind, {})[asset] = move[self.places[kind][asset]]
        parameters = {}
        for kind, moves in sorted(changes.items()):
            may_pause()
            if kind.startswith(MODEL):
                given = np.array(getattr(self._model, name := kind.removeprefix(MODEL)))
                parameters[name] = (given + moves[None].reshape(given.shape)).tolist()
            elif kind == "bucket":
                market = _bent(market, moves, self._contract.times, self._model.takes_curves)
            else:
                market = replace(market, **_changed(market, kind, moves))
        return market, self._model.model_copy(update=parameters) if parameters else self._model


def _blocks(market: Market, model: Model) -> Iterator[FactorBlock]:
    yield from (FactorBlock("spot", asset, spot) for asset, spot in enumerate(market.spots[:, None]))
    yield FactorBlock("time", None, np.array([market.now]))
    for asset, curve in enumerate(market.volatilities):
        surface = market.surfaces.get(asset)
        yield FactorBlock("volatility", asset, surface.added[-curve.values.size :] if surface else curve.values)
    yield FactorBlock("rate", None, market.rate.values)
    yield from (FactorBlock("dividend_yield", asset, curve.values) for asset, curve in enumerate(market.yields))
    for kind, field in DIVIDENDS.items():
        _, assets, amounts = np.reshape(getattr(market, field), (-1, 3)).T
        yield from (FactorBlock(kind, int(asset), amounts[assets == asset]) for asset in sorted(set(assets.tolist())))
    yield from (
        FactorBlock("correlation", asset, row[asset + 1 :]) for asset, row in enumerate(market.correlation[:-1])
    )
    yield from (FactorBlock("quanto_rate", asset, quanto.rate.values) for asset, quanto in market.quantos.items())
    yield from (FactorBlock("quanto_drag", asset, np.array([quanto.drag])) for asset, quanto in market.quantos.items())
    yield from (FactorBlock("quote", asset, surface.marks.volatilities) for asset, surface in market.surfaces.items())
    if market.buckets:
        yield from (
            FactorBlock("bucket", asset, np.zeros(market.buckets.shape).ravel()) for asset in range(market.assets)
        )
    for name, value in model:
        if name != "type" and value is not None:
            yield FactorBlock(MODEL + name, None, np.ravel(value))


def _changed(market: Market, kind: str, moves: dict[Any, Row]) -> dict[str, Any]:
    """The fields of the market that one kind's moves change. The moves are by asset."""
    match kind:
        case "spot":
            return {"spots": market.spots + [moves.get(asset, [0.0])[0] for asset in range(market.assets)]}
        case "time":
            return {"now": market.now + float(moves[None][0])}
        case "rate":
            return {"rate": market.rate.shifted(moves[None])}
        case "dividend_yield":
            return {"yields": [curve.shifted(moves.get(asset, 0.0)) for asset, curve in enumerate(market.yields)]}
        case "dividend" | "dividend_fraction":
            added, paid = (
                {asset: iter(move.tolist()) for asset, move in moves.items()},
                getattr(market, DIVIDENDS[kind]),
            )
            return {
                DIVIDENDS[kind]: [
                    (time, at, size + next(added[at]) if at in added else size) for time, at, size in paid
                ]
            }
        case "correlation":
            upper = np.zeros_like(market.correlation)
            for asset, move in moves.items():
                upper[asset, asset + 1 :] = move
            correlation = np.clip(market.correlation + upper + upper.T, -1, 1)
            return {"correlation": correlation, "mixing": square_root(correlation)}
        case "quanto_rate":
            moved = {
                at: replace(market.quantos[at], rate=market.quantos[at].rate.shifted(by)) for at, by in moves.items()
            }
            return {"quantos": {**market.quantos, **moved}}
        case "quanto_drag":
            moved = {at: replace(market.quantos[at], drag=market.quantos[at].drag + by[0]) for at, by in moves.items()}
            return {"quantos": {**market.quantos, **moved}}
    return _with_volatilities(market, moves, remarked=kind == "quote")


def _with_volatilities(market: Market, moves: dict[int, Row], remarked: bool) -> dict[str, Any]:
    volatilities, surfaces = list(market.volatilities), dict(market.surfaces)
    for asset, move in moves.items():
        if remarked:
            surfaces[asset] = surface = replace(surfaces[asset], marks=surfaces[asset].marks.nudged(move))
            curve = at_the_money(surface, market.now)
            volatilities[asset] = curve.shifted(surface.added[-curve.values.size :])
            continue
        volatilities[asset] = volatilities[asset].shifted(move)
        if asset in surfaces:  # Expiries that have passed move with the next.
            added = surfaces[asset].added
            surfaces[asset] = replace(surfaces[asset], added=added + np.pad(move, (added.size - move.size, 0), "edge"))
    return {"volatilities": volatilities, "surfaces": surfaces}


def _bent(market: Market, moves: dict[int, Row], dates: Row, takes_curves: bool) -> Market:
    """A volatility that has no strikes takes the tents at the money, and one that has no expiries those of today."""
    assert market.buckets
    volatilities, surfaces, buckets, now = list(market.volatilities), dict(market.surfaces), market.buckets, market.now
    for asset, move in moves.items():
        amounts, curve = move.reshape(buckets.shape), volatilities[asset]
        if surface := surfaces.get(asset):
            surfaces[asset] = replace(surface, bent=amounts + (0.0 if surface.bent is None else surface.bent))
            continue
        times = (
            np.unique(np.concatenate([curve.pillars, buckets.expiries(now), dates]))
            if takes_curves
            else np.array([now])
        )
        shifts = buckets.shifts(amounts, now, times, np.ones((times.size, 1)))[:, 0]
        if takes_curves:
            gains = Curve(2 * curve.values, curve.pillars).integral(now, times)
            variances = np.maximum(curve.integral(now, times, 2) + gains * shifts, 0.0)
            volatilities[asset] = Curve(np.sqrt(variances / (times - now)), times)
        else:
            volatilities[asset] = curve.shifted(shifts)
    return replace(market, volatilities=volatilities, surfaces=surfaces)
