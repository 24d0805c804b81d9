"""What the stochastic-volatility models share.

An asset's Brownian motion W splits into B, which drives its volatility, and an independent Z. Given B, the log return
is normal, with a `shift` (whose exponential has mean 1) and the share 1 − ρ² of the step's variance.
"""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, ClassVar, Self

import numpy as np
from pydantic import Field

from requote.engine.market.market import Market
from requote.engine.market.reading import read_correlation, square_root
from requote.engine.models.base import Dynamics, Model, each
from requote.engine.models.lazy import Depth, LazyPaths, Walks
from requote.engine.models.mixing import Mixer
from requote.engine.models.paths import Paths, Shocks, State, VolatilityPaths
from requote.engine.models.sweeps import ReturnChange, ReturnSweep, Seeds, Sweep
from requote.engine.models.volatility_sweep import Restepped, VolatilityChange, VolatilitySweep
from requote.engine.numerics.arrays import SMALL, Cube, Grid, Indices, Row, aligned_empty
from requote.engine.numerics.kernel import inline, kernel
from requote.engine.spec.base import NUMBER, Correlation, Volatility, per_asset
from requote.engine.spec.market import Correlations

if TYPE_CHECKING:
    Speed = float | list[float]
    VolOfVol = float | list[float]
    SpotCorrelation = float | list[float]
    LongRunVolatility = float | list[float]
else:
    Speed = per_asset(Annotated[float, Field(ge=0, le=200), NUMBER])
    VolOfVol = per_asset(Annotated[float, Field(ge=0, le=10), NUMBER])
    SpotCorrelation = per_asset(Correlation)
    LongRunVolatility = per_asset(Volatility)


_JUMP_NANOSECONDS = 2.0
_CALM_SHARE = 0.5
"""Of its mean, that a random variance is taken to have on a calm path."""
_MOST_CORRELATION = 1 - 1e-13
"""B keeps a trace of its own draw, through which a change of measure can move it without moving W."""


class RandomVolatility(Dynamics):
    """The second block of draws makes U, the part of B that is independent of every W. The assets' are correlated."""

    proportional, cost, sweep_cost = True, 4.5, (22.0, 7.0)

    def __init__(self, market: Market, times: Row, terms: "VolatilityModel") -> None:
        super().__init__(market, times, terms)
        self.initial: Row = np.array([curve.values[0] for curve in market.volatilities])
        self.rho: Row = np.clip(each(terms.spot_correlation, market), -_MOST_CORRELATION, _MOST_CORRELATION)
        self.vol_of_vol = each(terms.vol_of_vol, market)
        self._own_mixer = terms.own_mixer(market) or self.mixer
        self._drags = np.zeros(market.assets)
        for asset, quanto in market.quantos.items():
            self._drags[asset] = quanto.drag
        self.known_growth = not self._drags.any()
        self._walks = Walks()
        self.cost += _JUMP_NANOSECONDS * bool(self.jumps)

    @property
    def volatility(self) -> Self:
        return self

    @property
    def widening(self) -> int:
        """Its steps keep little beside the draws."""
        return 2

    @property
    def driver(self) -> Row:
        return np.array([self.rho[0], np.sqrt(1 - self.rho[0] ** 2)])

    @property
    def locked(self) -> bool:
        return bool(np.abs(self.rho).max() == _MOST_CORRELATION)

    @abstractmethod
    def expected_variance(self, years: Row) -> Grid:
        """(time, asset): about the mean of σ² so many years from now."""

    @abstractmethod
    def surprises(self, volatilities: Cube) -> Cube: ...

    @abstractmethod
    def _noise_factor(self, variances: Cube) -> Cube | float:
        """The volatility of log σ over steps with these variances, per unit of `vol_of_vol`."""

    @abstractmethod
    def _step(self, normals: Cube, starts: Cube, out: VolatilityPaths) -> None:
        """Fill `out`. A step begins at its row of `starts`, or without one where the last ended."""

    @cached_property
    def diffusion_variances(self) -> Grid:
        return self.expected_variance(self.nodes[1:] - self.lengths / 2 - self.nodes[0]) * self.lengths[:, None]

    @property
    def calm_variances(self) -> Grid:
        return _CALM_SHARE * self.diffusion_variances

    def shocks(self, draws: Cube) -> Shocks:
        """The normals have a row for each asset's W, and then one for each asset's U."""
        counts = self.jumps.counts(draws) if self.jumps else None
        if self.mixer.independent and self._own_mixer.independent:
            return Shocks(draws, draws, counts)
        normals = aligned_empty(len(draws), 2 * self.market.assets, draws.shape[2])
        self.mixer.fill(normals, draws, 0)
        self._own_mixer.fill(normals, draws, self.market.assets)
        return Shocks(normals, draws, counts)

    def leverage(self, paths: Paths) -> Cube | None:
        return self._leverage(paths.variances) if self.rho.any() else None

    def _leverage(self, variances: Cube) -> Cube:
        response = (self.rho * self.vol_of_vol)[:, None] * self._noise_factor(variances)
        leverage: Cube = response * np.sqrt(self.lengths[:, None, None] / (variances + SMALL))
        return leverage

    def sweep(self, paths: Paths, seeds: Seeds) -> Sweep:
        return VolatilitySweep(paths, seeds, ReturnSweep(paths, seeds, self.dividends, self._ones), self._restep)

    def change_to(self, nudged: Self, watched: bool) -> VolatilityChange:
        log_spots, nothing = np.log(nudged.market.spots / self.market.spots), 0 * self.carry
        returns = ReturnChange(log_spots, nudged._known_drift - self._known_drift, nothing, nothing)
        same_steps = np.array_equal(nudged.lengths, self.lengths)
        return VolatilityChange(returns, nudged.initial - self.initial, None if same_steps else nudged._restep)

    def by_correlation(self, sweep: Sweep, shocks: Shocks) -> Cube:
        """Unless they have their own, the volatilities take the market's correlation too."""
        found = super().by_correlation(sweep, shocks)
        if self._own_mixer is self.mixer:
            found += self.mixer.by_correlation(sweep.normals, shocks.normals, self.market.assets)
        return found

    @property
    def _known_drift(self) -> Grid:
        """The part of each log return that `_restep` leaves out, the jumps themselves aside."""
        drift: Grid = self.carry + np.outer(self.lengths, self._drags * self.initial)
        return drift - self.jumps.log_moment(1) if self.jumps else drift

    def _restep(self, normals: Cube, starts: Cube, watched: bool) -> Restepped:
        out = self._empty_paths(self.today, self.lengths.size, normals.shape[2])
        self._step(normals, starts, out)
        _add_independent_parts(normals, self.rho, out.variances, out.shifts)
        moves, ends = out.shifts, out.volatilities[1:]
        if not self.known_growth:
            moves = moves - (starts + ends) * np.outer(self.lengths / 2, self._drags)[:, :, None]
        leverage = self._leverage(out.variances) if watched else None
        return Restepped(moves, ends, out.variances, leverage)

    def _empty_paths(self, start: State, steps: int, paths: int) -> VolatilityPaths:
        """With room for the volatilities and the variances of so many steps, and for all the shifts."""
        shapes = ((rows, self.market.assets, paths) for rows in (steps + 1, steps, self.lengths.size))
        out = VolatilityPaths(*(aligned_empty(*shape) for shape in shapes))
        out.volatilities[0] = self.initial[:, None] if start.volatilities is None else start.volatilities
        return out

    def volatility_paths(self, shocks: Shocks, start: State) -> VolatilityPaths:
        out = self._empty_paths(start, self.lengths.size, shocks.draws.shape[2])
        self._step(shocks.normals, out.volatilities[:1], out)
        self._add_jumps(shocks, out.shifts)
        if self.known_growth:
            return out
        # `carry` has a quanto's drag on today's volatility. The path's own is integrated by the trapezoid rule.
        surplus = 2 * self.initial[:, None] - out.volatilities[:-1] - out.volatilities[1:]
        surplus *= np.outer(self.lengths / 2, self._drags)[:, :, None]
        return replace(out, shifts=out.shifts + surplus, surplus=surplus)

    def _add_jumps(self, shocks: Shocks, shifts: Cube) -> None:
        """With the drift that makes up for their mean."""
        if self.jumps:
            shifts += self.jumps.moves(shocks.normals, shocks.draws, shocks.counts, 0 * self.carry)
            shifts -= self.jumps.log_moment(1)[:, :, None]

    def evolve(self, shocks: Shocks, start: State) -> Paths:
        walk = self._walks.of_block(lambda depth, _: self._walk(shocks, start, depth), shocks.draws.shape[2])
        ones = self._ones

        def detail(name: str) -> Cube:
            return walk(Depth.EVERY_STEP if name == "moves" else Depth.DETAILS, None)[name]

        def spots_at(rows: Indices) -> Cube:
            return self._compound(start, detail("moves"), ones, self.carry, rows)

        known = {"scale": ones, "drift": self.carry} | ({"surplus": None} if self.known_growth else {})
        return LazyPaths(shocks=shocks, spots_at=spots_at, detail=detail, **known)

    def _walk(self, shocks: Shocks, start: State, depth: Depth) -> dict[str, Cube]:
        """The moves and, at least at the depth of details, the other fields."""
        given = self.volatility_paths(shocks, start)
        _add_independent_parts(shocks.normals, self.rho, given.variances, given.shifts)
        return {"moves": given.shifts, **vars(given)}


@inline
def independent_part(spot: float, own: float, rho: float, across: float, variance: float) -> float:
    """What Z adds to a step's shift, from the normals of W and U. `across` is √(1 − ρ²)."""
    deviation: float = across * np.sqrt(variance)
    return deviation * (across * spot - rho * own - 0.5 * deviation)


@kernel
def _add_independent_parts(normals: Cube, rho: Row, variances: Cube, moves: Cube) -> None:
    steps, assets, paths = moves.shape
    for step in range(steps):
        for asset in range(assets):
            spot, own = normals[step, asset], normals[step, assets + asset]
            variance, move = variances[step, asset], moves[step, asset]
            along, across = rho[asset], np.sqrt(1 - rho[asset] ** 2)
            for path in range(paths):
                move[path] += independent_part(spot[path], own[path], along, across, variance[path])


class VolatilityModel(Model):
    """The parameters that every model of a random volatility has."""

    vol_of_vol: VolOfVol
    """The volatility of the volatility (or of the variance, as the model has it), a year."""
    spot_correlation: SpotCorrelation = 0.0
    """Between an asset and its own volatility, in [−1, 1]."""
    volatility_correlation: Correlations | None = Field(None, exclude_if=lambda value: value is None)
    """Between the parts of the assets' volatilities that their spots don't explain: one number for every pair, or a
    matrix. By default the market's `correlation`."""

    draws: ClassVar[tuple[str, ...]] = ("spot", "volatility")
    takes_curves: ClassVar[bool] = False

    def own_mixer(self, market: Market) -> Mixer | None:
        """That of `volatility_correlation`, if it is given."""
        if self.volatility_correlation is None:
            return None
        name = "model.volatility_correlation"
        correlation = read_correlation(self.volatility_correlation, market.assets, name)
        return Mixer(
            correlation, square_root(correlation, name) if np.count_nonzero(correlation) > market.assets else None
        )

    def check(self, market: Market) -> None:
        self.own_mixer(market)
        super().check(market)
