"""An asset's quoted surface, fitted once as it was marked, and carried from there to any spot, time and curves.

With cash dividends, the spot less the value of those to come is what is random (Buehler, 2010). Moneyness and variance
here are those of that part, and a quote's volatility, which is Black's on the whole forward, is converted to it.
"""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from engine.market.fitting import fit_slices
from engine.market.slices import Slices, density_factor
from engine.numerics.arrays import SMALL, Grid, Indices, Row
from engine.numerics.black import black

_STENCIL = 0.005
"""In deviations: the step of the differences that give a slice's slope and curvature."""
_FAR = 2.0
"""The moneyness towards which corrections for cash dividends level off. They have no meaning near the floor."""
_MOST_GAP = 0.9
"""A strike that is above today's floor is kept above the marked one, by the rest of this share."""
_LEAST_VOLATILITY = 1e-4


class Forwards(NamedTuple):
    """At some times, the two parts of each forward."""

    random: Row
    floor: Row
    """The value then of the cash dividends after it."""

    def leverage(self, at: int, moneyness: Row) -> Row:
        """The random part's volatility over the whole spot's, to first order in time."""
        share, near = self.random[at] / (self.random[at] + self.floor[at]), _FAR * np.tanh(moneyness / _FAR) + SMALL
        ratios: Row = near / np.log1p(share * np.expm1(near))
        return ratios


@dataclass(frozen=True)
class Marks:
    """Quotes, ready to be fitted. Two sets with one digest share a fit."""

    digest: bytes
    years: Row = field(compare=False)
    moneyness: Row = field(compare=False)
    volatilities: Row = field(compare=False)


@lru_cache(maxsize=256)
def fitted(marks: Marks) -> Slices:
    """Each is some tens of kilobytes."""
    return fit_slices(marks.years, marks.moneyness, marks.volatilities)


@dataclass(frozen=True)
class Surface:
    """Quotes, the market in which they were marked, and what has been added to them since."""

    marks: Marks
    places: Indices
    """Each mark's among the caller's quotes."""
    now: float
    spot: float
    follows_spot: bool
    """Sticky moneyness, and not sticky strike."""
    expiries: Row
    """Those that have a slice, in absolute years. The next two have an entry for each."""
    forwards: Forwards
    added: Row
    """To all its volatilities."""

    def deviation(self, time: float) -> float:
        """About that of the log spot at a time."""
        return float(np.median(self.marks.volatilities) * np.sqrt(time - self.now))

    @property
    def misses(self) -> Row:
        """Each mark's fitted volatility less its own."""
        marks = self.marks
        return fitted(marks).volatilities(marks.years, marks.moneyness) - marks.volatilities


@dataclass(frozen=True)
class Smile:
    """A surface in one market. Each pillar's volatilities are the marked ones, at the same strikes or moneyness."""

    surface: Surface
    now: float
    spot: float
    forwards: Forwards
    """At the surface's `expiries`."""

    @cached_property
    def _live(self) -> list[int]:
        return [int(each) for each in np.flatnonzero(self.surface.expiries > self.now)]

    def table(self, moneyness: Row, until: float) -> tuple[Row, Grid, Grid, Grid]:
        """Times from now through `until`; and the total variance, its slope and its curvature, as (time, moneyness)."""
        expiries = self.surface.expiries[self._live]
        needed = self._live[: np.searchsorted(expiries, until) + 1]
        times = [self.now, *self.surface.expiries[needed]]
        rows = [np.zeros((3, moneyness.size)), *(self._shape(pillar, moneyness) for pillar in needed)]
        if until > times[-1]:
            rate = self._variances(needed[-1], np.zeros(1))[0] / (times[-1] - self.now)
            rows.append(rows[-1] + np.array([[rate * (until - times[-1])], [0.0], [0.0]]))
            times.append(until)
        variances, slopes, curvatures = np.ascontiguousarray(np.swapaxes(rows, 0, 1))
        return np.array(times), variances, slopes, curvatures

    def option(self, sign: int, strike: float, expiry: float, forward: Forwards, digital: bool) -> float:
        """A European's undiscounted price. A digital's is the slope of a call's, so it has a term for the skew."""
        random, strike = float(forward.random[0]), strike - float(forward.floor[0])
        if strike <= 0:
            return 0.0 if sign < 0 else 1.0 if digital else random - strike
        moneyness = np.log(strike / random)
        times, *shape = self.table(np.array([moneyness]), expiry)
        variance, slope, _ = (float(np.interp(expiry, times, each[:, 0])) for each in shape)
        value = float(black(sign, random, strike, variance, digital))
        density = np.exp(-((moneyness + variance / 2) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
        return float(value - sign * density * slope / 2) if digital else value

    def arbitrage(self, until: float) -> float:
        """The most probability that is negative at one pillar, or the largest share by which a variance falls."""
        worst = 0.0
        for earlier, pillar in zip([None, *self._live], self._live, strict=False):
            moneyness = np.linspace(-4, 4, 161) * np.sqrt(self._variances(pillar, np.zeros(1)))
            variances, *derivatives = self._shape(pillar, moneyness)
            chances = np.exp(-((moneyness + variances / 2) ** 2) / (2 * variances)) / np.sqrt(variances)
            shortfalls = np.maximum(-density_factor(moneyness, variances, *derivatives), 0.0)
            if earlier is not None:
                shortfalls += np.maximum(self._variances(earlier, moneyness) / variances - 1, 0.0)
            worst = max(worst, float(shortfalls @ chances / chances.sum()))
            if self.surface.expiries[pillar] >= until:
                break
        return worst

    def _shape(self, pillar: int, moneyness: Row) -> Grid:
        step = _STENCIL * np.sqrt(fitted(self.surface.marks).variances(pillar, np.zeros(1))[0])
        below, at, above = self._variances(pillar, (moneyness + step * np.array([[-1], [0], [1]])).ravel()).reshape(
            3, -1
        )
        return np.array([at, (above - below) / (2 * step), (above - 2 * at + below) / step**2])

    def _variances(self, pillar: int, moneyness: Row) -> Row:
        surface, today = self.surface, self.forwards
        slices, marked = fitted(surface.marks), surface.forwards
        scale = surface.spot / self.spot if surface.follows_spot else 1.0
        if today.floor[pillar] or marked.floor[pillar]:
            gap = (scale * today.floor[pillar] - marked.floor[pillar]) / np.exp(_FAR * np.tanh(moneyness / _FAR))
            random = scale * today.random[pillar]
            softened = _MOST_GAP * np.tanh(gap / random / _MOST_GAP)
            then = moneyness + np.log(random / marked.random[pillar]) + np.log1p(softened)
            leverage, undone = today.leverage(pillar, moneyness), marked.leverage(pillar, then)
        else:
            then = moneyness + np.log(scale * today.random[pillar] / marked.random[pillar])
            leverage = undone = np.ones(1)
        volatilities = np.sqrt(slices.variances(pillar, then) / slices.years[pillar]) / undone + surface.added[pillar]
        variances: Row = (np.maximum(volatilities, _LEAST_VOLATILITY) * leverage) ** 2
        return variances * float(surface.expiries[pillar] - self.now)
