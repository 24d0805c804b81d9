"""An asset's quoted surface, fitted once as it was marked, and carried from there to any spot, time and curves.

With cash dividends, the spot less the value of those to come is what is random (Buehler, 2010). Moneyness and variance
here are those of that part, and a quote's volatility, which is Black's on the whole forward, is converted to it.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from requote.engine.market.buckets import Buckets
from requote.engine.market.fitting import fit_slices, linearised_fit
from requote.engine.market.forwards import Forwards, floor_shift
from requote.engine.market.slices import Slices, density_factor, shares_in_time
from requote.engine.numerics.arrays import SMALL, Cube, Grid, Indices, Row
from requote.engine.numerics.caches import cached_by_count, cached_by_size

_STENCIL = 0.005
"""In deviations: the step of the differences that give a slice's slope and curvature."""
_LEAST_VOLATILITY = 1e-4
_NUDGE = 1e-6
_LEAST_GAIN, _SOFTNESS = 0.2, 0.05
"""Past the last expiry: the least share of its usual variance that a strike gains, and how gently it is held there.
Black's volatility can't stay level across a large dividend in a short time without a calendar arbitrage."""
_TENT_STRETCH = 0.12
"""In the log of time: the longest gap over which a bucket's shift of the total variance is taken to be linear."""
_INVERSIONS = 6
"""Passes that turn a moneyness of the whole forward into that of its random part. Each gains about a digit."""


@dataclass(frozen=True)
class Marks:
    """Quotes, ready to be fitted. Two sets with one digest share a fit."""

    digest: bytes
    years: Row = field(compare=False)
    moneyness: Row = field(compare=False)
    volatilities: Row = field(compare=False)
    flat: bool = False
    """Each is all of an expiry's volatilities, so there is nothing to fit."""
    before: "Marks | None" = field(default=None, compare=False)
    """These are a small move from those, whose fit is moved with them."""

    @classmethod
    def of(cls, years: Row, moneyness: Row, volatilities: Row, flat: bool = False) -> "Marks":
        digest = hashlib.blake2b(np.array([years, moneyness, volatilities]).tobytes() + bytes([flat]), digest_size=16)
        return cls(digest.digest(), years, moneyness, volatilities, flat)

    def nudged(self, by: Row) -> "Marks":
        digest = hashlib.blake2b(self.digest + by.tobytes(), digest_size=16).digest()
        return replace(self, digest=digest, volatilities=self.volatilities + by, before=self.before or self)


@cached_by_count(8)
def _linearised(marks: Marks) -> Callable[[Row], Slices]:
    return linearised_fit(marks.years, marks.moneyness, marks.volatilities, fitted(marks))


@cached_by_size(megabytes=128)
def fitted(marks: Marks) -> Slices:
    """Each is some tens of kilobytes, and with its marks at most 350, so the cache holds a book's 2,000 usual ones."""
    if marks.flat:
        slices = Slices.flat(marks.years, marks.volatilities)
    elif before := marks.before:  # The fit is one of variances.
        slices = _linearised(before)((marks.volatilities**2 - before.volatilities**2) / (2 * before.volatilities))
    else:
        slices = fit_slices(marks.years, marks.moneyness, marks.volatilities)
    slices.variances(np.zeros(1, np.int64), np.zeros(1))  # This builds its tables, which the cache must weigh too.
    return slices


@dataclass(frozen=True)
class Surface:
    """Quotes, the market in which they were marked, and what has been added to them since."""

    marks: Marks
    places: Indices
    """Each mark's among the caller's quotes."""
    strikes: Row = field(compare=False)
    """Each mark's, in currency."""
    quoted: Row = field(compare=False)
    """Each mark's volatility as the caller gave it."""
    now: float
    spot: float
    follows_spot: bool
    """Sticky moneyness, and not sticky strike."""
    expiries: Row
    """Those that have a slice, in absolute years. The next two have an entry for each."""
    forwards: Forwards
    added: Row
    """This has been added to all the volatilities of each expiry."""
    bent: Grid | None = None
    """(expiry, moneyness): this much of each of the market's `buckets` has been added too."""
    skew: float = 0.0
    pivot: float = 1.0
    """So has this skew, for each unit of the log of the strike over this one."""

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
    forwards_at: Callable[[Row], Forwards]
    buckets: Buckets | None = None

    @cached_property
    def forwards(self) -> Forwards:
        """At the surface's `expiries`."""
        return self.forwards_at(self.surface.expiries)

    @cached_property
    def _live(self) -> Indices:
        return np.flatnonzero(self.surface.expiries > self.now)

    def _through(self, until: float) -> Indices:
        return self._live[: np.searchsorted(self.surface.expiries[self._live], until) + 1]

    def table(self, moneyness: Row, wanted: Row) -> tuple[Row, Grid, Grid]:
        """Times from now; and the total variance and its slope, as (time, moneyness).

        They are linear between its times. With `buckets` that holds only near enough, but at the times `wanted`.
        """
        times, variances, slopes = self._table(moneyness, float(wanted[-1]))
        if self.buckets is None:
            return times, variances, slopes
        nodes = self.buckets.expiries(self.now)
        finer = np.unique(np.concatenate([times, wanted, nodes[nodes < times[-1]]]))
        finer = _closer(finer, self.now, nodes[0], float(wanted[-1]))
        variances, slopes = (_in_time(times, rows, finer) for rows in (variances, slopes))
        if self.surface.bent is None:
            return finer, variances, slopes
        # Each tent takes its share of what a shift of the whole surface does, so that the shares sum to that.
        _, *nudged = replace(self, surface=replace(self.surface, added=self.surface.added + _NUDGE))._table(
            moneyness, float(wanted[-1])
        )
        gains, slope_gains = (
            (_in_time(times, rows, finer) - own) / _NUDGE for rows, own in zip(nudged, (variances, slopes), strict=True)
        )
        random, floor = (part[:, None] for part in self.forwards_at(finer))
        half = np.gradient(moneyness) / 2 if moneyness.size > 1 else _NUDGE  # A kink counts for its share of a cell.
        below, at, above = (
            self.buckets.shifts(self.surface.bent, self.now, finer, (floor + random * np.exp(points)) / self.spot)
            for points in (moneyness - half, moneyness, moneyness + half)
        )
        return finer, variances + gains * at, slopes + slope_gains * at + gains * (above - below) / (2 * half)

    def _table(self, moneyness: Row, until: float) -> tuple[Row, Grid, Grid]:
        pillars = self._through(until)
        times = np.append(self.now, self.surface.expiries[pillars])
        shape = np.concatenate([np.zeros((3, 1, moneyness.size)), self._shape(pillars, moneyness)], axis=1)
        if (later := self._later_times(until)).size:
            beyond = _differenced(partial(self._later_variances, later), moneyness, self._stencils(pillars[-1:]))
            times, shape = np.append(times, later), np.concatenate([shape, beyond], axis=1)
        return times, shape[0], shape[1]

    def variances(self, times: Row, moneyness: Row) -> Grid:
        """(time, moneyness): the total variances, with no bucket's shift."""
        own, variances, _ = self._table(moneyness, float(times.max()))
        return _in_time(own, variances, times)

    def marked_variances(self, times: Row) -> Row:
        """At the money, from now to each time, by the volatilities that were marked."""
        slices, years = fitted(self.surface.marks), self.surface.expiries[self._live] - self.now
        rates = slices.variances(self._live, np.zeros(1))[:, 0] / slices.years[self._live]
        inside = np.interp(times - self.now, np.append(0.0, years), np.append(0.0, rates * years))
        variances: Row = inside + rates[-1] * np.maximum(times - self.now - years[-1], 0.0)
        return variances

    def digest(self, times: Row) -> bytes:
        """Of all that its `table` through the last of these times depends on, and of the times."""
        surface, later = self.surface, self.forwards_at(self._later_times(float(times[-1])))
        scale = surface.spot / self.spot if surface.follows_spot else 1.0
        # Under sticky moneyness the scaled forwards differ from tick to tick only by rounding.
        scaled = (scale * np.concatenate([*self.forwards, *later]) / surface.spot).round(13)
        parts = [np.array([self.now]), times, scaled, surface.expiries, surface.added, *surface.forwards]
        parts += [np.array([surface.skew, surface.pivot])]
        if self.buckets:
            parts += [self.buckets.expiries(self.now), self.buckets.moneyness]
            parts += [] if surface.bent is None else [surface.bent.ravel(), np.array([self.spot])]
        return hashlib.blake2b(surface.marks.digest + np.concatenate(parts).tobytes(), digest_size=16).digest()

    def _later_times(self, until: float) -> Row:
        """Those past the last expiry that get a slice. Dividends recur yearly, so they stand alike among them."""
        years = until - self.surface.expiries[-1]
        count = 0 if years <= 0 else max(round(years), 1) if self.forwards.floor[-1] else 1
        return until - np.arange(count, dtype=np.float64)[::-1]

    def slice(self, moneyness: Row, expiry: float) -> tuple[Row, Row]:
        """The total variances to one expiry, and their slopes."""
        wanted = np.array([expiry])
        times, variances, slopes = self.table(moneyness, wanted)
        return _in_time(times, variances, wanted)[0], _in_time(times, slopes, wanted)[0]

    def distance(self, strike: float, expiry: float) -> float:
        """From the forward to a strike, in deviations at that strike's own volatility."""
        random, floor = (float(each[0]) for each in self.forwards_at(np.array([expiry])))
        if strike <= floor:
            return np.inf
        moneyness = np.log((strike - floor) / random)
        return float(abs(moneyness) / np.sqrt(self.variances(np.array([expiry]), np.array([moneyness]))[0, 0] + SMALL))

    def volatilities(self, expiries: Row, strikes: Row) -> Row:
        """Black's on the whole forward, one for each pair. The strikes must be above their floors."""
        forwards, each = self.forwards_at(expiries), np.arange(expiries.size)
        moneyness = np.log(np.maximum(strikes - forwards.floor, SMALL) / forwards.random)
        own = self.variances(expiries, moneyness).diagonal()
        blacks = forwards.conversion(each, moneyness[:, None]).to_black(own[:, None])[:, 0]
        volatilities: Row = np.sqrt(blacks / (expiries - self.now))
        return volatilities

    def arbitrage(self, until: float) -> float:
        """The most probability that is negative at one pillar, or the largest share by which a variance falls."""
        pillars = self._through(until)
        moneyness = np.linspace(-4, 4, 161) * np.sqrt(self._variances(pillars, np.zeros(1)))
        variances, *derivatives = self._shape(pillars, moneyness)
        chances = np.exp(-((moneyness + variances / 2) ** 2) / (2 * variances)) / np.sqrt(variances)
        shortfalls = np.maximum(-density_factor(moneyness, variances, *derivatives), 0.0)
        shortfalls[1:] += np.maximum(self._variances(pillars[:-1], moneyness[1:]) / variances[1:] - 1, 0.0)
        return float(((shortfalls * chances).sum(1) / chances.sum(1)).max(initial=0.0))

    def _shape(self, pillars: Indices, moneyness: Grid) -> Cube:
        return _differenced(partial(self._variances, pillars), moneyness, self._stencils(pillars))

    def _stencils(self, pillars: Indices) -> Grid:
        return _STENCIL * np.sqrt(fitted(self.surface.marks).variances(pillars, np.zeros(1)))

    def _later_variances(self, times: Row, moneyness: Grid) -> Grid:
        """(time, moneyness), past the last expiry, for one row of moneyness.

        Each strike's Black variance grows at the rate that keeps Black's volatility at the money.
        """
        last, rows = np.full(times.size, self._live[-1]), np.arange(times.size)
        expiry, later = self.surface.expiries[-1], self.forwards_at(times)
        conversion = later.conversion(rows, moneyness)
        whole = at_expiry = moneyness / conversion.leverage
        for _ in range(_INVERSIONS):
            at_expiry = whole * self.forwards.conversion(last, at_expiry).leverage
        at_expiry = np.hstack([np.zeros((times.size, 1)), at_expiry])
        blacks = self.forwards.conversion(last, at_expiry).to_black(self._variances(last, at_expiry))
        blacks += blacks[:, :1] * (times[:, None] - expiry) / (expiry - self.now)
        wanted = conversion.from_black(blacks[:, 1:], blacks[:, 1:] * conversion.leverage**2)
        usual_gains = blacks[-1, 0] / (times[-1] - self.now) * np.diff(times, prepend=expiry)
        before = self._variances(last[:1], moneyness)[0]
        for row, usual in zip(wanted, usual_gains, strict=True):
            least, softness = before + _LEAST_GAIN * usual, _SOFTNESS * usual
            before = row[:] = least + softness * np.logaddexp(0.0, (row - least) / softness)
        return wanted

    def _variances(self, pillars: Indices, moneyness: Grid) -> Grid:
        """A row of moneyness for each pillar, or one for all."""
        surface, today, at = self.surface, self.forwards, pillars[:, None]
        slices, marked = fitted(surface.marks), surface.forwards
        scale = surface.spot / self.spot if surface.follows_spot else 1.0
        random = scale * today.random[at]
        then = moneyness + np.log(random / marked.random[at])

        def kept(variances: Grid) -> Grid:
            """Today's total variances, from Black's as they were marked."""
            volatilities = np.maximum(np.sqrt(variances / slices.years[at]) + surface.added[at], _LEAST_VOLATILITY)
            if surface.skew:
                strikes = scale * (today.floor[at] + today.random[at] * np.exp(moneyness))
                volatilities *= _held_up(1 + surface.skew * np.log(strikes / surface.pivot) / volatilities)
            moved: Grid = volatilities**2 * (surface.expiries[at] - self.now)
            return moved

        if not (today.floor.any() or marked.floor.any()):
            return kept(slices.variances(pillars, then))
        then += floor_shift((scale * today.floor[at] - marked.floor[at]) / random, moneyness)
        variances = slices.variances(pillars, then)
        ratios = marked.conversion(pillars, then).ratio(variances)
        blacks = kept(variances / ratios)
        return today.conversion(pillars, moneyness).from_black(blacks, blacks * ratios)


def _held_up(shares: Grid) -> Grid:
    """Those above a half stay as they are, and the others level off smoothly at a quarter."""
    return np.where(shares > 0.5, shares, 0.5 + 0.25 * np.tanh(4 * shares - 2))


def _closer(times: Row, now: float, first: float, last: float) -> Row:
    """With more between the `first` and the `last`, where a tent in expiry times a total variance is a parabola."""
    ends = times[(times >= first) & (times <= last)] - now
    counts = np.ceil(np.diff(np.log(ends)) / _TENT_STRETCH).astype(int)
    added = [np.linspace(*pair, count + 1)[1:-1] for pair, count in zip(pairwise(ends), counts, strict=True)]
    return np.sort(np.concatenate([times, *(now + each for each in added)]))


def _in_time(times: Row, rows: Grid, wanted: Row) -> Grid:
    later, shares, _ = shares_in_time(times[1:] - times[0], wanted - times[0])
    between: Grid = rows[later] + shares[:, None] * (rows[later + 1] - rows[later])
    return between


def _differenced(variances: Callable[[Grid], Grid], moneyness: Grid, step: Grid) -> Cube:
    """([variance, slope, curvature], time, moneyness). `step` is a column, with one for each time or one for all."""
    values = variances(np.hstack([moneyness + side * step for side in (-1, 0, 1)]))
    below, at, above = values.reshape(len(values), 3, -1).swapaxes(0, 1)
    return np.array([at, (above - below) / (2 * step), (above - 2 * at + below) / step**2])
