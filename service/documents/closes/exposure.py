"""What a book's value depends on: its assets, and the volatilities, rates and FX spots beside them."""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from typing import Any

import numpy as np

from requote.engine.live.references import held_by, within
from requote.engine.market.market import Curve
from requote.engine.spec.base import validate
from requote.engine.spec.errors import invalid
from requote.engine.spec.market import AssetTerms, MarketTerms, SurfaceTerms
from requote.engine.spec.times import Clock
from requote.service.documents.closes.factors import Factor
from requote.service.documents.closes.volatilities import Volatility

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
        self._volatilities: dict[str, Volatility] = {}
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
        return self._written(self._curve(moves))

    def volatility_shift(self, name: str, moves: Mapping[int, float], spot_ratio: float) -> tuple[Shift, bool]:
        """As `rate_shift`, on a day when the spot moves by this ratio; and whether a fall had to be held."""
        if name not in self._volatilities:
            self._volatilities[name] = Volatility(self.assets[name], self._clock)
        shift, is_held = self._volatilities[name].shift(self._curve(moves), spot_ratio)
        return self._written(shift), is_held

    def _curve(self, moves: Mapping[int, float]) -> Curve:
        as_of, values = self._terms.as_of or 0.0, np.array(list(moves.values()))
        if len(moves) == 1:
            return Curve.constant(values[0])
        ends = [as_of + timedelta(days) if isinstance(as_of, date) else as_of + days / 365 for days in moves]
        return Curve(values, np.array([self._clock.years(end, "market.as_of") for end in ends]))

    def _written(self, curve: Curve) -> Shift:
        if not curve.pillars.size:
            return float(curve.values[0])
        pillars = zip(curve.pillars.tolist(), curve.values.tolist(), strict=True)
        return [{"time": self._clock.write(time), "value": value} for time, value in pillars]
