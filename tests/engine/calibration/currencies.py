"""Made-up smiles by delta, and QuantLib's reading of them."""

import math
from itertools import product

import QuantLib as ql
from scipy.optimize import brentq, fixed_point

CONVENTIONS = [
    dict(zip(("delta", "premium_adjusted", "atm", "butterfly"), each, strict=True))
    for each in product(("spot", "forward"), (False, True), ("delta_neutral", "forward"), ("smile", "market"))
]


def smile(expiry, atm, *wings):
    """Each wing is its delta, its risk reversal and its butterfly. All are in percent, as a desk writes them."""
    fields = ("delta", "risk_reversal", "butterfly")
    fractions = [{field: value / 100 for field, value in zip(fields, wing, strict=True)} for wing in wings]
    return {"expiry": expiry, "atm": atm / 100, "wings": fractions}


class Expiry:
    """QuantLib's BlackDeltaCalculator and Black's formula, at flat zero rates."""

    def __init__(self, spot, rate, foreign_rate, years, conventions):
        self.spot, self.years, self.conventions = spot, years, conventions
        self.discounts = math.exp(-rate * years), math.exp(-foreign_rate * years)
        self.forward = spot * self.discounts[1] / self.discounts[0]

    def _calculator(self, sign, volatility):
        kind = (
            "Pa" * self.conventions["premium_adjusted"] + {"spot": "Spot", "forward": "Fwd"}[self.conventions["delta"]]
        )
        terms = getattr(ql.DeltaVolQuote, kind), self.spot, *self.discounts, volatility * math.sqrt(self.years)
        return ql.BlackDeltaCalculator(ql.Option.Call if sign > 0 else ql.Option.Put, *terms)

    def strike(self, delta, volatility):
        """A delta of None is at the money."""
        if delta is not None:
            return self._calculator(delta, volatility).strikeFromDelta(delta)
        neutral = self.conventions["atm"] == "delta_neutral"
        kind = ql.DeltaVolQuote.AtmDeltaNeutral if neutral else ql.DeltaVolQuote.AtmFwd
        return self._calculator(1, volatility).atmStrike(kind)

    def delta(self, sign, strike, volatility):
        return self._calculator(sign, volatility).deltaFromStrike(strike)

    def price(self, sign, strike, volatility):
        option = ql.Option.Call if sign > 0 else ql.Option.Put
        return ql.blackFormula(option, strike, self.forward, volatility * math.sqrt(self.years), self.discounts[0])

    def strangle(self, delta, volatility):
        """The side and the strike of each leg of a broker's strangle, and its price."""
        legs = [(sign, self.strike(sign * delta, volatility)) for sign in (-1, 1)]
        return legs, sum(self.price(sign, strike, volatility) for sign, strike in legs)

    def quote(self, volatility_at, deltas):
        """How a desk would quote the smile whose volatility is this function of the log of strike over forward."""

        def on_smile(strike):
            return volatility_at(math.log(strike / self.forward))

        def own(delta):
            return float(
                fixed_point(lambda v: on_smile(self.strike(delta, float(v))), volatility_at(0), method="iteration")
            )

        def strangle_miss(volatility, delta):
            legs, price = self.strangle(delta, volatility)
            return sum(self.price(sign, strike, on_smile(strike)) for sign, strike in legs) - price

        atm, wings = own(None), []
        for delta in deltas:
            call, put = own(delta), own(-delta)
            level = (call + put) / 2
            if self.conventions["butterfly"] == "market":
                level = brentq(strangle_miss, 0.8 * level, 1.2 * level, (delta,))
            wings.append({"delta": delta, "risk_reversal": call - put, "butterfly": level - atm})
        return {"expiry": self.years, "atm": atm, "wings": wings}


def ssvi(years, level, correlation, steepness):
    """Gatheral and Jacquier's surface, which is free of arbitrage: one expiry's volatility, by moneyness."""
    total = level**2 * years

    def volatility_at(moneyness):
        lean = moneyness * steepness / math.sqrt(total * (1 + total))
        root = math.sqrt((lean + correlation) ** 2 + 1 - correlation**2)
        return math.sqrt(total / 2 * (1 + correlation * lean + root) / years)

    return volatility_at
