"""What a book's value depends on: its assets, and the volatilities, rates and FX spots beside them."""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from functools import cached_property
from typing import Any

import numpy as np

from requote.engine.live.references import held_by, within
from requote.engine.market.market import Curve
from requote.engine.market.reading import read_curve
from requote.engine.numerics.arrays import Row
from requote.engine.spec.base import validate
from requote.engine.spec.errors import invalid
from requote.engine.spec.market import AssetTerms, MarketTerms, SurfaceTerms
from requote.engine.spec.times import Clock
from requote.service.documents.closes.factors import Factor

_MOST_FALL = 0.9
"""Of an asset's lowest volatility. Some must be left, as most models have no paths without any."""

Shift = float | list[dict[str, Any]]
"""As a scenario takes it: one number, or a curve."""


class _Market(MarketTerms):
    """A book's. Only the assets that are held are read, and the correlations are left for the engine to check."""

    assets: list[Any]
    correlation: Any = None


class Exposure:
    """Raises `InvalidRequest` for a fault in the market. A position's is left for the engine to name."""

    def __init__(self, market: object, positions: Sequence[Any]) -> None:
        if not isinstance(market, dict) or "stored" in market:
            raise invalid("market", "It is required. Give --market FILE, or --url for a stored one.")
        held = held_by({"positions": positions})
        self.assets: dict[str, AssetTerms] = {}
        with within("market"):
            self._terms = terms = validate(_Market, market)
            for at, asset in enumerate(terms.assets):
                if isinstance(asset, dict) and isinstance(name := asset.get("name"), str) and name in held:
                    with within(f"assets[{at}]"):
                        self.assets[name] = validate(AssetTerms, asset)
        if held and not self.assets:
            raise invalid("positions", "The market has none of the assets that they name.")
        self._clock, home, others = Clock.of(terms), terms.currency or "", terms.currencies or {}
        if others and not home:
            raise invalid("market.currency", "It is required, to tell which columns have the FX spots and the rates.")
        products = [each.get("product") for each in positions if isinstance(each, dict)]
        paid_in = [each.get("currency") for each in products if isinstance(each, dict)]
        quoted_in = [each.currency for each in self.assets.values()]
        # A quanto feels the rate of its asset's currency, but not that one's spot.
        self.factors = [
            *(Factor("volatility", name) for name in self.assets),
            *(Factor("rate", code) for code in (home, *others) if code == home or code in paid_in + quoted_in),
            *(Factor("fx", code, home) for code in others if code in paid_in),
        ]

    def level(self, factor: Factor) -> float:
        """The book's own value of one of its `factors`, or about the middle of its curve or surface."""
        other = (self._terms.currencies or {}).get(factor.owner)
        if factor.kind == "fx":
            return (other and other.spot) or 0.0
        given = (other or self._terms).rate if factor.kind == "rate" else self.assets[factor.owner].volatility
        if isinstance(given, SurfaceTerms):
            return float(np.median([each.volatility for each in given.quotes]))
        return float(np.median([each.value for each in given])) if isinstance(given, list) else given

    def rate_shift(self, moves: Mapping[int, float]) -> Shift:
        """From the move of each tenor, by its rising days. A lone one moves the whole curve."""
        values = np.array(list(moves.values()))
        return self._written(values, self._times(list(moves)))

    def volatility_shift(self, name: str, moves: Mapping[int, float]) -> tuple[Shift, bool]:
        """As `rate_shift`, but it leaves some volatility, and a total variance that grows; and whether that held it."""
        given, now = self.assets[name].volatility, self._clock.now
        times, wanted = self._times(list(moves)), np.array(list(moves.values()))
        own = self._volatilities[name]
        shifts = np.maximum(wanted, -_MOST_FALL * own.values.min())
        pillars = np.union1d(own.pillars, times)
        if pillars.size > 1 and not isinstance(given, SurfaceTerms):
            levels, years = own.averages(now, pillars, 2), pillars - now
            variances = (levels + (np.interp(pillars, times, shifts) if times.size else shifts)) ** 2 * years
            if (np.diff(variances) < 0).any():
                return self._written(np.sqrt(np.maximum.accumulate(variances) / years) - levels, pillars), True
        return self._written(shifts, times), bool((shifts > wanted).any())

    @cached_property
    def _volatilities(self) -> dict[str, Curve]:
        """Each asset's curve. Its lowest quote stands for a surface."""
        curves = {}
        for name, asset in self.assets.items():
            if isinstance(given := asset.volatility, SurfaceTerms):
                given = min(each.volatility for each in given.quotes)
            curves[name] = read_curve(given, self._clock, f"the volatility of {name}")
        return curves

    def _times(self, days: list[int]) -> Row:
        as_of = self._terms.as_of
        if len(days) == 1:
            return np.empty(0)
        if isinstance(as_of, date):
            return np.array([self._clock.years(as_of + timedelta(each), "market.as_of") for each in days])
        return np.array([self._clock.now + each / 365 for each in days])

    def _written(self, values: Row, times: Row) -> Shift:
        if not times.size:
            return float(values[0])
        pillars = zip(times.tolist(), values.tolist(), strict=True)
        return [{"time": self._clock.write(time), "value": value} for time, value in pillars]
