"""A version of a market as one row of numbers, from which every position of a live book reads its own."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from requote.engine.books.market import fx_spots
from requote.engine.books.request import BookMarket, BookRequest, NamedAsset
from requote.engine.cases.risk_factors import DIVIDENDS
from requote.engine.greeks.risks import TOTALS
from requote.engine.live.stored import Json, StoredMarket, has_surface, without_surface
from requote.engine.market.currencies import drag_of, foreign, rate_of
from requote.engine.market.market import Curve
from requote.engine.market.reading import read_curve
from requote.engine.numerics.arrays import Row
from requote.engine.numerics.pauses import may_pause
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.base import validate
from requote.engine.spec.market import MAX_CURRENCIES
from requote.engine.spec.times import Clock

_SHARED = ("time", "correlation", *["rate"] * (1 + MAX_CURRENCIES))
_OWN = ("spot", "volatility", "dividend_yield", *DIVIDENDS, "quanto_rate", "quanto_drag")
_DIGITS = 9


def block_of(kind: str, asset: int | None, currency: int = 0) -> int:
    """Its number among a market's. Each currency has a rate."""
    if asset is None:
        return _SHARED.index(kind) + currency * (kind == "rate")
    return len(_SHARED) + asset * len(_OWN) + _OWN.index(kind)


class Readings:
    """A block holds a curve's values and then its pillars, a surface's quoted volatilities, or some plain numbers.

    An asset's *shape* is a hash of all else about it. While that stays, each number means what it did.
    """

    def __init__(self, stored: StoredMarket, held: Collection[str], book: BookRequest) -> None:
        data = stored.whole(held)
        assets = {index: asset for index, asset in enumerate(data["assets"]) if asset["name"] in held or not index}
        hollow = {"assets": list(map(without_surface, assets.values())), "correlation": 0.0}
        self.terms = validate(BookMarket, data | hollow)
        """Those of its time and its rate are whole."""
        self._clock = clock = Clock.of(self.terms)
        self.now, self.assets = clock.now, len(data["assets"])
        self._by_pillar = not TOTALS.keys().isdisjoint(book.greeks)
        self.shapes, self.ex_dates = dict[int, int](), dict[tuple[str, int], Row]()
        self.currencies, self.fx = [None, *(self.terms.currencies or ())], fx_spots(self.terms)
        self._rates = {code: read_curve(rate_of(self.terms, code)[0], clock, "rate") for code in self.currencies}
        blocks = {block_of("rate", None, at): _numbers(rate) for at, rate in enumerate(self._rates.values())}
        blocks[block_of("time", None)] = np.array([clock.now])
        blocks[block_of("correlation", None)] = np.ravel(data["correlation"])
        rolling = "vega_by_bucket" in book.greeks and not (book.buckets and book.buckets.expiries)
        shared = stream(*stored.indices, repr((clock.dated, clock.today, clock.close, rolling and clock.now)))
        shared = stream(shared, repr((self.terms.currency, self.currencies)), *map(self._shape, self._rates.values()))
        self.shape = shared = stream(shared, len(self.terms.rate) if isinstance(self.terms.rate, list) else 0)
        """What all the assets' shapes have in common."""
        for (index, given), asset in zip(assets.items(), self.terms.assets, strict=True):
            may_pause()
            own = list(self._own(index, asset, given))
            blocks |= {block_of(kind, index): numbers for kind, numbers, _ in own}
            self.shapes[index] = stream(shared, index, *(shape for _, _, shape in own))
        sizes = np.zeros(block_of(_OWN[0], self.assets) + 1, np.int64)
        sizes[1:][list(blocks)] = list(map(len, blocks.values()))
        self.starts = sizes.cumsum()
        self.numbers = np.concatenate([blocks[each] for each in sorted(blocks)])

    def block(self, number: int) -> Row:
        return self.numbers[self.starts[number] : self.starts[number + 1]]

    def _own(self, index: int, asset: NamedAsset, given: Json) -> Iterator[tuple[str, Any, str]]:
        """The kind of each of its blocks, the numbers, and their shape."""
        clock, curves = self._clock, dict[str, Any](dividend_yield=asset.dividend_yield)
        yield "spot", [asset.spot], ""
        if has_surface(given):
            surface = given["volatility"]
            expiries, strikes, quoted = ([each[name] for each in surface["quotes"]] for name in _QUOTE)
            follows_spot = surface.get("sticky") == "moneyness"
            strikes = (np.array(strikes) / surface["spot"]).round(_DIGITS).tolist() if follows_spot else strikes
            yield "volatility", quoted, repr((follows_spot, expiries, strikes))
        else:
            curves["volatility"] = asset.volatility
        if asset.quanto:
            curves["quanto_rate"] = asset.quanto.rate
        elif self.terms.currencies:
            own = foreign(self.terms, asset.currency, "")
            yield "quanto_rate", _numbers(self._rates[own]), repr(own)
        if asset.quanto or self.terms.currencies:  # There is one for each currency that a trade may pay in.
            yield "quanto_drag", [drag_of(self.terms, asset, code) for code in self.currencies], ""
        for kind, terms in curves.items():
            curve = read_curve(terms, clock, kind)
            yield kind, _numbers(curve), self._shape(curve)
        ahead = [(time, each) for each in asset.dividends if (time := clock.ex_time(each.time, "")) > clock.now]
        for kind, field in zip(DIVIDENDS, ("amount", "fraction"), strict=True):
            times = [time for time, each in ahead if getattr(each, field)]
            self.ex_dates[kind, index] = np.array(times)
            yield kind, [size for _, each in ahead if (size := getattr(each, field))], repr(times)

    def _shape(self, curve: Curve) -> str:
        """Its pillars may move, unless a Greek is reported by them."""
        return repr(curve.pillars.tolist() if self._by_pillar else bool(curve.pillars.size))


_QUOTE = ("expiry", "strike", "volatility")


def _numbers(curve: Curve) -> Row:
    return np.append(curve.values, curve.pillars) if curve.pillars.size else curve.values
