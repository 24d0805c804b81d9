"""The market in numbers: curves that can be integrated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from requote.engine.market.buckets import Buckets
from requote.engine.market.forwards import Forwards
from requote.engine.market.surface import Smile, Surface
from requote.engine.numerics.arrays import Grid, Row
from requote.engine.spec.times import SAME_TIME

Dividends = Sequence[tuple[float, int, float]]
"""The time, the asset and the size of each dividend."""

_NO_PILLARS: Row = np.empty(0)


@dataclass(frozen=True)
class Curve:
    """Average rates (or volatilities) from now to each pillar, flat before the first pillar and after the last."""

    values: Row
    pillars: Row

    @classmethod
    def constant(cls, value: float) -> "Curve":
        return cls(np.array([value]), _NO_PILLARS)

    @property
    def flat(self) -> bool:
        return self.values.size == 1 or bool(np.all(self.values == self.values[0]))

    def integral(self, now: float, times: Row, power: int = 1) -> Row:
        """The rate accrued from now to each time, linear between pillars. With `power` 2, the total variance."""
        values = self.values**power
        beyond: Row = values[-1] * (times - now)
        if values.size == 1:
            return beyond
        first = self.pillars.searchsorted(now, "right")
        nodes, accrued = np.concatenate(([now], self.pillars[first:])), np.concatenate(([0.0], values[first:]))
        inside = np.interp(times, nodes, accrued * (nodes - now))
        return np.where(times > self.pillars[-1], beyond, inside)

    def averages(self, now: float, times: Row, power: int = 1) -> Row:
        """The zero rates, or with `power` 2 the implied volatilities. A time that has passed stands for now."""
        ends = np.maximum(times, now + SAME_TIME)
        averages: Row = (self.integral(now, ends, power) / (ends - now)) ** (1 / power)
        return averages

    def root_integral(self, now: float, times: Row) -> Row:
        """The integral of the instantaneous volatility, which steps at the pillars."""
        if self.flat:
            return self.integral(now, times)
        nodes = np.append(now, self.pillars[self.pillars > now])
        pieces = np.sqrt(np.maximum(np.diff(self.integral(now, nodes, 2)), 0.0) * np.diff(nodes))
        inside = np.interp(times, nodes, np.append(0.0, pieces.cumsum()))
        integrals: Row = inside + self.values[-1] * np.maximum(times - nodes[-1], 0.0)
        return integrals

    def shifted(self, by: Row | float) -> "Curve":
        return Curve(self.values + by, self.pillars)

    def plus(self, other: "Curve", now: float) -> "Curve":
        """Of rates: what accrues at both."""
        if not (pillars := np.union1d(self.pillars, other.pillars)).size:
            return self.shifted(other.values)
        return Curve(self.averages(now, pillars) + other.averages(now, pillars), pillars)

    def seen_from(self, now: float, nodes: Row, power: int = 1) -> "Curve":
        """The curve as it will be at the first of `nodes`, as far as the others go."""
        if self.flat:
            return self
        accrued = self.integral(now, nodes, power)
        averages = (accrued[1:] - accrued[0]) / (nodes[1:] - nodes[0])
        return Curve(averages if power == 1 else np.sqrt(np.maximum(averages, 0.0)), nodes[1:])


@dataclass(frozen=True)
class Quanto:
    """An asset in another currency drifts at that currency's rate, less its yield and `drag` times its volatility."""

    rate: Curve
    drag: float
    """Its correlation with the exchange rate, times that rate's volatility."""
    currency: str | None = ""
    """The code of the asset's. It is None for the one that `market.rate` is in, and empty if it has no name."""


@dataclass(frozen=True)
class Market:
    """Spots, curves, dividends and correlations at one time, in absolute years."""

    now: float
    spots: Row
    rate: Curve
    yields: Sequence[Curve]
    volatilities: Sequence[Curve]
    dividends: Dividends
    """The cash amounts of those that are still to come."""
    correlation: Grid
    mixing: Grid | None
    """The symmetric square root of `correlation`, which moves little when it does; None for independent assets."""
    quantos: Mapping[int, Quanto] = field(default_factory=dict)
    surfaces: Mapping[int, Surface] = field(default_factory=dict)
    """Both are by asset. With a surface, the asset's entry in `volatilities` is only about that at the money."""
    names: tuple[str | None, ...] = ()
    buckets: Buckets | None = None
    """Given when its volatilities are to be shifted by them."""
    fractions: Dividends = ()
    """The shares of the spot that dividends to come take, before any cash. They are part of the `carry`."""
    currency: str | None = None
    """That of `rate`, if the trade doesn't pay in the currency of the caller's market."""

    @property
    def assets(self) -> int:
        return self.spots.size

    @property
    def rate_curves(self) -> list[Curve]:
        return [self.rate, *self.yields, *(quanto.rate for quanto in self.quantos.values())]

    @property
    def home_assets(self) -> list[int]:
        """In a foreign `currency`: those that drift at the caller's `market.rate`."""
        return [asset for asset, quanto in self.quantos.items() if quanto.currency is None]

    @property
    def home_rate(self) -> Curve | None:
        """The caller's `market.rate`, which rho is the derivative by. None if it plays no part."""
        return next((self.quantos[asset].rate for asset in self.home_assets), None) if self.currency else self.rate

    @property
    def flat(self) -> bool:
        curves = (*self.rate_curves, *self.volatilities)
        return not (self.surfaces or self.fractions) and all(curve.flat for curve in curves)

    @property
    def ex_times(self) -> list[float]:
        """The times at which a spot drops by a dividend, in no order."""
        return [time for time, _, _ in (*self.dividends, *self.fractions)]

    @property
    def pillars(self) -> Row:
        """The times at which a forward rate, yield or volatility can step, in no order."""
        curves = (*self.rate_curves, *self.volatilities)
        expiries = [surface.expiries[surface.expiries > self.now] for surface in self.surfaces.values()]
        return np.concatenate([_NO_PILLARS, *expiries, *(curve.pillars for curve in curves if not curve.flat)])

    def discounts(self, times: Row) -> Row:
        return np.exp(-self.rate.integral(self.now, times))

    def carry(self, times: Row) -> Grid:
        """The log of each forward over its spot, cash dividends aside: (time, asset)."""
        yields = self._integrals(self.yields, times, 1)
        carry: Grid = self.rate.integral(self.now, times)[:, None] - yields
        for asset, quanto in self.quantos.items():
            dragged = quanto.drag * self.volatilities[asset].root_integral(self.now, times)
            carry[:, asset] = quanto.rate.integral(self.now, times) - yields[:, asset] - dragged
        for asset in {asset for _, asset, _ in self.fractions}:
            carry[:, asset] += self._log_shares_left(asset, times)
        return carry

    def forwards(self, asset: int, times: Row) -> Forwards:
        """One asset's, in its own currency."""
        rate = self.quantos[asset].rate if asset in self.quantos else self.rate
        paid = np.array(sorted(each for each in self.dividends if each[1] == asset)).reshape(-1, 3)
        both = np.append(times, paid[:, 0])
        carry = rate.integral(self.now, both) - self.yields[asset].integral(self.now, both)
        growth = np.exp(carry + self._log_shares_left(asset, both) if self.fractions else carry)
        worth = np.append((paid[:, 2] / growth[times.size :])[::-1].cumsum()[::-1], 0.0)
        growth, still_to_come = growth[: times.size], worth[np.searchsorted(paid[:, 0], times + SAME_TIME)]
        return Forwards(growth * (self.spots[asset] - worth[0]), growth * still_to_come)

    def smile(self, asset: int) -> Smile:
        forwards = partial(self.forwards, asset)
        return Smile(self.surfaces[asset], self.now, float(self.spots[asset]), forwards, self.buckets)

    def variance(self, times: Row) -> Grid:
        """Total implied variance from now: (time, asset)."""
        return self._integrals(self.volatilities, times, 2)

    def seen_from(self, nodes: Row) -> Self:
        """The forward curves from the first of `nodes` through the others, without cash dividends."""
        if self.quantos:  # their drift depends on how the variance is spread within a step
            pillars = self.pillars
            nodes = np.union1d(nodes, pillars[(pillars > nodes[0]) & (pillars < nodes[-1])])
        quantos = {
            asset: replace(each, rate=each.rate.seen_from(self.now, nodes)) for asset, each in self.quantos.items()
        }
        return replace(
            self,
            now=float(nodes[0]),
            dividends=(),
            fractions=[each for each in self.fractions if nodes[0] < each[0] - SAME_TIME <= nodes[-1]],
            rate=self.rate.seen_from(self.now, nodes),
            yields=[curve.seen_from(self.now, nodes) for curve in self.yields],
            volatilities=[curve.seen_from(self.now, nodes, 2) for curve in self.volatilities],
            quantos=quantos,
        )

    def _log_shares_left(self, asset: int, times: Row) -> Row:
        """The log of the share of its spot that an asset's `fractions` leave by each time."""
        ex_times, _, shares = np.array(sorted(each for each in self.fractions if each[1] == asset)).reshape(-1, 3).T
        paid = np.searchsorted(ex_times, times + SAME_TIME) * (times > self.now)
        logs: Row = np.append(0.0, np.log1p(-shares).cumsum())[paid]
        return logs

    def _integrals(self, curves: Sequence[Curve], times: Row, power: int) -> Grid:
        totals: Grid = (times - self.now)[:, None] * np.array([curve.values[0] for curve in curves]) ** power
        for asset, curve in enumerate(curves):
            if curve.values.size > 1:
                totals[:, asset] = curve.integral(self.now, times, power)
        return totals
