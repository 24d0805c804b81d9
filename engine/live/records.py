"""A live book's record of one line: all that it takes to give its figures at a tick, with no request and no paths."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from requote.engine.anchors import packing
from requote.engine.anchors.origin import REACH, origin_of
from requote.engine.anchors.proxy import Figures, Proxy
from requote.engine.books.greeks import summed_greeks
from requote.engine.books.quoting import Priced
from requote.engine.books.sums import PARTS, Sources
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import Trade, resolve
from requote.engine.exercise.bounds import Bracket
from requote.engine.live.readings import Readings
from requote.engine.live.rulers import Ruler, rules_for
from requote.engine.live.templates import shaped_figures, template
from requote.engine.numerics.arrays import TINY, Grid, Row
from requote.engine.numerics.codec import IndicesField, RowField, codec_of
from requote.engine.pricing.answer import BaseQuote
from requote.engine.pricing.proxy.guess import Guess
from requote.engine.products.base import all_times
from requote.engine.products.contract import Settled
from requote.engine.products.identity import digest_of
from requote.engine.products.level import Level, Underlying
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.figures import flattened
from requote.engine.spec.problems import Problem
from requote.engine.spec.results import Estimate
from requote.engine.spec.times import SAME_TIME

_BOX_SHARES = 0.5 ** np.arange(8)
"""Of the widest box, those that are tried for each side."""
_WIDEST, _NARROWEST = 0.9, 1e-4
"""As shares of each spot."""


@dataclass(frozen=True)
class Right:
    """That of a trade with early exercise. An American is worth at least an option's payoff on today's level."""

    bracket: Bracket
    underlying: Underlying
    weights: RowField
    strike: float
    units: float
    """Of that option: negative for a put, and 0 if it can't be exercised today."""


@dataclass(frozen=True)
class Reach:
    """The other versions of the market for which a record holds, and how its figures change on the way."""

    shape: int
    """The sum of its assets' shapes."""
    history: str
    fixings: int
    """What the market's history was, and a hash of the fixings that the line took from it."""
    ruler: Ruler
    proxy: str | None = None
    right: Right | None = None
    gains: RowField | None = None
    """As a `Guess` has them."""

    def immediate(self, today: Readings) -> float | None:
        """What its right pays if it is used now."""
        right = self.right
        assert right
        level = Level(right.underlying, right.weights).at(today.numbers[today.starts[self.ruler.spot_blocks]])
        value = right.units * (float(level) - right.strike)
        return value if value > 0 else None


@dataclass(frozen=True)
class Record:
    """Its figures are its proxy's if it has one, and else those of its line's price and Greeks."""

    version: int
    """Of the market in which it was made. It holds for that one, whatever its `reach`."""
    text: bytes
    """A `template` of its result, or the problem of one that has `failed`."""
    failed: bool = False
    holes: IndicesField = field(default_factory=lambda: np.empty(0, np.int64))
    offsets: RowField = field(default_factory=lambda: np.zeros(1))
    """What is added to each of the proxy's figures. It grows at the `rate`."""
    rate: float = 0.0
    errors: RowField = field(default_factory=lambda: np.zeros(len(PARTS)))
    """(figure, part): those that no tick changes."""
    summed: IndicesField = field(default_factory=lambda: np.empty(0, np.int64))
    """The figure that adds to each of the total's `figures_of` the line, or −1."""
    groups: IndicesField = field(default_factory=lambda: np.zeros(1, np.int64))
    rooms: RowField = field(default_factory=lambda: np.ones(1))
    """As a `Guess` has them, and the one that each figure counts towards. The last is for figures with no target."""
    converged: bool = True
    """If not, no market makes it so."""
    provisional: bool = False
    """It stands in until upkeep has given its line a proxy again."""
    slack: float = 1.0
    """It is not worn until its shortfall is so many times the usual, as paths could not bring it lower."""
    attempts: int = 0
    """The runs that have tightened it in this `version`."""
    sources: tuple[int, ...] = Sources(0)
    target: float = 0.0
    work: float = 0.0
    reach: Reach | None = None

    @classmethod
    def of_problem(cls, version: int, problem: Problem) -> "Record":
        return cls(version, problem.model_dump_json().encode(), failed=True)

    @cached_property
    def proxy(self) -> Proxy | None:
        return packing.read(self.reach.proxy) if self.reach and self.reach.proxy else None

    def figures(self, today: Readings, version: int, assets: Sequence[int]) -> Grid | None:
        """As `Proxy.at` gives them, without the `offsets`. None if it doesn't hold, its fixings aside."""
        reach, place = self.reach, None
        if reach and reach.shape == shape_of(assets, today):
            place = reach.ruler.place(today)
        if not (reach and place and reach.proxy):
            return np.zeros((len(Figures._fields), self.offsets.size)) if place or version == self.version else None
        if not self.proxy:
            return None
        figures = self.proxy.at(place, reach.gains)
        if reach.right and version != self.version:
            error = math.hypot(*figures[1:3, 0], *self.errors[: len(PARTS)])
            price = Estimate(value=figures[0, 0] + self.offsets[0], std_error=error)
            return figures if reach.right.bracket.surely_held(price, reach.immediate(today)) else None
        return figures


RECORD = codec_of(Record)


@dataclass(frozen=True)
class Recorder:
    """Makes the records of one version of a market."""

    version: int
    history: str
    readings: Readings

    def of_result(self, quote: BaseQuote, priced: Priced, assets: Sequence[int]) -> Record:
        """It holds for this version alone, unless the trade is over and has nothing left to pay."""
        values, errors = priced.figures(quote.request.greeks)
        record = Record(
            self.version,
            template(priced.result, None)[0],
            offsets=values,
            errors=errors.ravel(),
            summed=np.arange(values.size),
            groups=np.zeros(values.size, np.int64),
            converged=priced.result.converged,
            sources=priced.sources,
            work=priced.work,
        )
        if not isinstance(contract := quote.trade.contract, Settled) or contract.amount:
            return record
        box = _box(quote, _WIDEST * quote.trade.market.spots)
        ruler = Ruler.of([], assets, box, self.readings.now, _next_date(quote.trade))
        return replace(record, reach=self._reach(quote, assets, ruler))

    def of_guess(self, guess: Guess, priced: Priced, assets: Sequence[int]) -> Record:
        """`priced` has the result that the guess gives."""
        quote, anchor, origin, proxy = guess.task.quote, guess.anchor, origin_of(guess.anchor), guess.proxy
        trade, right = quote.trade, quote.trade.contract.exercise
        if not origin or (right and right.today and not (right.option and right.times is None)):
            return self.of_result(quote, priced, assets)
        choice, until = None, _next_date(trade)
        if right and (bracket := Bracket.kept_by(anchor)):
            level, option = trade.contract.level, right.option if right.today else None
            strike, units = (option.strike, option.sign * trade.product.notional) if option else (0.0, 0.0)
            choice, until = Right(bracket, level.underlying, level.weights, strike, units), min(until, bracket.until)
        rules = list(rules_for(origin, guess.passage, proxy.scales, assets, self.readings))
        widest = np.minimum(2 * REACH * proxy.scales[: len(assets)], _WIDEST * trade.market.spots)
        ruler = Ruler.of(rules, assets, _box(quote, widest), self.readings.now, until)
        if not ruler.place(self.readings):
            return self.of_result(quote, priced, assets)
        errors, groups = np.zeros((anchor.figures, len(PARTS))), np.full(anchor.figures, len(guess.rooms))
        biases = [anchor.biases, *(each.errors.biases for stored in anchor.greeks.values() for each in stored)]
        errors[: len(biases)] = [list(vars(each).values()) for each in biases]
        for group, (places, _) in enumerate(guess.rooms):
            groups[places] = group
        nested, (text, holes) = shaped_figures(guess), template(priced.result, guess)
        summed = [figure for greek in summed_greeks(quote.request.greeks) for _, figure in flattened(nested[greek])]
        return Record(
            self.version,
            text,
            holes=holes,
            offsets=-guess.paid,
            rate=trade.short_rate,
            errors=errors.ravel(),
            summed=np.array([0, *summed]),
            groups=groups,
            rooms=np.array([max(room, TINY) for _, room in guess.rooms] + [np.inf]),
            sources=priced.sources,
            target=guess.target,
            work=max(anchor.accounts.cold_work, priced.work),
            reach=self._reach(quote, assets, ruler, proxy=anchor.proxy, right=choice, gains=guess.gains),
        )

    def _reach(self, quote: BaseQuote, assets: Sequence[int], ruler: Ruler, **more: Any) -> Reach:
        return Reach(shape_of(assets, self.readings), self.history, fixings_of(quote.request), ruler, **more)


def shape_of(assets: Sequence[int], readings: Readings) -> int:
    return sum(map(readings.shapes.__getitem__, assets)) or readings.shape


def fixings_of(request: QuoteRequest) -> int:
    return stream(request.history.model_dump_json())


def is_steady(quote: BaseQuote) -> bool:
    """Whether it stays the same contract as the spots move. One that is struck at today's spots does not."""
    spots = quote.trade.market.spots
    return bool(spots.size) and all(_holds(quote, side * _NARROWEST * spots) for side in (1, -1))


def _next_date(trade: Trade) -> float:
    times, now = all_times(trade.timeline), trade.market.now
    return float(times[times >= now].min(initial=np.inf)) - 2 * SAME_TIME


def _box(quote: BaseQuote, widest: Row) -> Grid:
    """(side, asset): the spots between which the contract stays the same, as when a barrier is not touched."""
    spots, signs = quote.trade.market.spots, np.where(quote.trade.contract.level.weights < 0, -1.0, 1.0)
    shares = (next((each for each in _BOX_SHARES if _holds(quote, side * each * widest)), 0.0) for side in (-1, 1))
    down, up = (share * signs * widest for share in shares)
    return np.sort([spots - down, spots + up], axis=0)


def _holds(quote: BaseQuote, moves: Row) -> bool:
    """Each move is in the direction that raises the level. A contract that reads its assets gets each alone too."""
    trade, request = quote.trade, quote.request
    moves, digest = moves * np.where(trade.contract.level.weights < 0, -1.0, 1.0), digest_of(trade.contract)
    alone = list(np.diag(moves)) if trade.contract.reads_assets and moves.size > 1 else []
    try:
        markets = (replace(trade.market, spots=trade.market.spots + each) for each in (moves, *alone))
        return all(digest_of(resolve(request, request.history, each).contract) == digest for each in markets)
    except ValueError:
        return False
