"""A request, read by the manual's conventions alone. Times must be numbers, and schedules lists."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np


class Tent(NamedTuple):
    """One bucket's shift of an asset's implied volatilities. Each axis has its nodes, and the tent's height at each."""

    asset: int
    by_expiry: tuple
    by_moneyness: tuple


@dataclass(frozen=True, eq=False)
class Market:
    """The request's market, and the shifts by which the manual defines the Greeks."""

    terms: dict
    now: float
    rate_shift: float | np.ndarray = 0.0
    """Of the whole curve, or of each pillar."""
    volatility_shifts: tuple = (0.0, 0.0, 0.0)
    spot_shifts: tuple = (0.0, 0.0, 0.0)
    yield_shifts: tuple = (0.0, 0.0, 0.0)
    correlation_shift: float = 0.0
    tent: Tent | None = None
    with_deltas: bool = False
    """A solver that takes them from further prices must do so here, as it does in the unshifted market."""

    @property
    def assets(self):
        return self.terms["assets"]

    @property
    def spots(self):
        return [asset["spot"] + shift for asset, shift in zip(self.assets, self.spot_shifts, strict=False)]

    @property
    def correlation(self):
        given = self.terms.get("correlation", 0.0)
        return given + self.correlation_shift if self.correlation_shift else given

    def discount(self, time):
        return np.exp(-self._accrued(self.terms["rate"], time, self.rate_shift))

    def carry(self, time, asset=0, dragged=True):
        """The log of the forward over the spot, cash dividends aside."""
        payout = self._accrued(self.assets[asset].get("dividend_yield", 0.0), time, self.yield_shifts[asset])
        if quanto := self.assets[asset].get("quanto"):
            drag = self.drag(asset) * self._deviations(time, asset) if dragged else 0.0
            return self._accrued(quanto["rate"], time) - payout - drag
        return self._accrued(self.terms["rate"], time, self.rate_shift) - payout

    def drag(self, asset=0):
        """What a quanto's drift loses for each unit of its volatility."""
        quanto = self.assets[asset].get("quanto")
        return quanto["correlation"] * quanto["fx_volatility"] if quanto else 0.0

    def _deviations(self, time, asset):
        """The integral of the instantaneous volatility."""
        nodes = np.array(sorted({self.now, self.now + 100, *(date for date in self.dates if date > self.now)}))
        pieces = np.sqrt(np.maximum(np.diff(self.variance(nodes, asset)), 0) * np.diff(nodes))
        return np.interp(time, nodes, np.append(0, pieces.cumsum()))

    def variance(self, time, asset=0):
        return self._accrued(self._curves[asset], time, self.volatility_shifts[asset], power=2)

    def with_volatility_shift(self, by):
        """Every asset's volatility is moved alike, as in a scenario."""
        return replace(self, volatility_shifts=(by,) * len(self.assets))

    @cached_property
    def _curves(self):
        return [self._curve(asset) for asset in range(len(self.assets))]

    def _curve(self, asset):
        """A surface's is its quote nearest the spot at each expiry, which only sizes grids."""
        given = self.assets[asset]["volatility"]
        if not isinstance(given, dict):
            return given
        quotes = sorted(given["quotes"], key=lambda each: -abs(each["strike"] - self.assets[asset]["spot"]))
        nearest = {each["expiry"]: each["volatility"] for each in quotes}
        return [{"time": time, "value": value} for time, value in sorted(nearest.items())]

    @property
    def volatility(self):
        """Today's, under stochastic volatility."""
        return self.assets[0]["volatility"] + self.volatility_shifts[0]

    def dividends(self, asset=0):
        paid = self.assets[asset].get("dividends", [])
        return {each["time"]: each["amount"] for each in paid if each["time"] > self.now}

    @property
    def dates(self):
        """Every pillar and cash dividend."""
        lists = [self.terms["rate"], *(field for asset in self.assets for field in asset.values())]
        lists += [asset["quanto"]["rate"] for asset in self.assets if "quanto" in asset]
        lists += self._curves
        return {each["time"] for field in lists if isinstance(field, list) for each in field}

    def _accrued(self, curve, time, shift=0.0, power=1):
        if not isinstance(curve, list):
            return (curve + shift) ** power * (time - self.now)
        pillars = np.array([self.now, *(pillar["time"] for pillar in curve)])
        values = np.append(0.0, np.add([pillar["value"] for pillar in curve], shift)) ** power
        inside = np.interp(time, pillars, values * (pillars - self.now))
        return np.where(time > pillars[-1], values[-1] * (time - self.now), inside)


class Trade:
    """A product in its unshifted market. Solvers size their grids on this, so that a shift moves no node."""

    def __init__(self, request):
        self.product = product = request["product"]
        self.model = request.get("model", {"type": "black_scholes"})
        self.history = request.get("history", {})
        self.market = Market(request["market"], request["market"].get("as_of", 0.0))
        self.kind, self.now = product["type"], self.market.now
        self.sign = -1 if product.get("option") == "put" else 1
        self.continuous = product.get("monitoring") == "continuous"
        fields = (product.get(name) for name in ("fixings", "resets", "monitoring", "exercise"))
        self.schedule = next((field for field in fields if isinstance(field, list)), [])
        if self.kind == "autocallable":
            self._read_note(product)
        self.ahead = [time for time in self.schedule if time > self.now]
        self.expiry = product.get("expiry") or self.schedule[-1]
        self.underlying = product.get("underlying", "basket")
        count = len(self.market.assets)
        self.weights = self.product.get("weights", [1 / count if self.underlying == "basket" else 1] * count)

    def _read_note(self, product):
        """An autocallable on given initial levels. Its level is its performance."""
        monitoring = product.get("knock_in", {}).get("monitoring", "expiry")
        self.continuous = monitoring == "continuous"
        self.schedule = sorted({*product["observations"], *([] if isinstance(monitoring, str) else monitoring)})
        share = 1 / len(product["initial"]) if product["underlying"] == "basket" else 1
        weights = [share / initial for initial in product["initial"]]
        self.product = {**product, "weights": weights, "strike": product.get("put_strike", 1)}

    @property
    def times(self):
        """Each time to come at which anything happens, through expiry."""
        times = {*self.market.dates, *self.schedule, self.expiry, self.product.get("start", self.now)}
        return sorted(time for time in times if self.now < time <= self.expiry)

    @property
    def pays_dividends(self):
        assets = range(len(self.market.assets))
        return any(time <= self.expiry for asset in assets for time in self.market.dividends(asset))

    @property
    def size(self):
        """As the manual has it, for a notional of 1."""
        if self.kind in ("digital", "cliquet", "autocallable", "touch"):
            return 1.0
        return self.level(self.market.spots)

    def level(self, spots):
        join = {"basket": sum, "best_of": max, "worst_of": min}[self.underlying]
        return join(abs(weight) * spot for weight, spot in zip(self.weights, spots, strict=True))

    def fixing(self, time):
        """The one asset's spot at a time that is not after `as_of`."""
        fixings = {each["time"]: each["spots"][0] for each in self.history.get("fixings", [])}
        return fixings.get(time, self.market.spots[0]) if time == self.now else fixings[time]

    def shifted(self, greek, by, asset=0):
        if field := {"delta": "spot_shifts", "vega": "volatility_shifts", "dividend": "yield_shifts"}.get(greek):
            return replace(self.market, **{field: (0.0, by) if asset else (by, 0.0)})
        if greek == "correlation":
            return replace(self.market, correlation_shift=by)
        return replace(self.market, rate_shift=by) if greek == "rho" else replace(self.market, now=self.now + by)
