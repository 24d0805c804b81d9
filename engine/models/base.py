"""What every model is: terms that a caller writes, which give dynamics that turn draws into paths."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from requote.engine.market.market import Market
from requote.engine.market.marking import flat_surface
from requote.engine.market.surface import Smile, Surface
from requote.engine.models.jumps import JumpLaw
from requote.engine.models.mixing import Mixer
from requote.engine.models.paths import Paths, Shocks, State, VolatilityPaths
from requote.engine.models.sweeps import Seeds, Sweep
from requote.engine.numerics.arrays import Array, Complex, Cube, Grid, Indices, Row, aligned_empty
from requote.engine.numerics.bridges import merge_steps
from requote.engine.numerics.kernel import kernel
from requote.engine.numerics.pauses import may_pause
from requote.engine.numerics.vectormath import LOG2_E, exp2, lanes
from requote.engine.spec.base import Terms
from requote.engine.spec.errors import invalid
from requote.engine.spec.times import SAME_TIME

Periods = Sequence[tuple[float, float]]
"""A weight and its years, for each of some periods that follow one another from now."""


@dataclass(frozen=True)
class GaussianSteps:
    """Given its jumps, each log return is drift + scale × normal, whatever came before. Each is (step, asset)."""

    drift: Grid
    variances: Grid

    @cached_property
    def scale(self) -> Grid:
        return np.sqrt(self.variances)


class ComputedErrors(NamedTuple):
    """Estimates of a price's bias, as shares of the payoff's standard deviation."""

    tables: float
    """No finer grid lessens this."""
    coupling: Row
    """For a payoff that is settled at each step's end: from how the assets move together within the steps so far."""
    tails: float = 0.0
    """A chance that may be misplaced however rare the payoff is. So it is a share of the payoff's usual scale."""


class VolatilityProcess(Protocol):
    """A random volatility. Given the Brownian motion B that drives it, and any jumps, the log returns are normal."""

    initial: Row

    @property
    def driver(self) -> Row:
        """A lone asset's B, in terms of its first two draws."""

    @property
    def locked(self) -> bool:
        """Whether B leaves an asset no noise of its own."""

    def surprises(self, volatilities: Cube) -> Cube:
        """(step, asset, path): about each step's change in volatility, less its conditional mean exactly."""

    def volatility_paths(self, shocks: Shocks, start: State) -> VolatilityPaths: ...


class Dynamics(ABC):
    """A model on one market and one grid of times. It owns no generator, and each step grows by `carry` on average.

    A technique asks it for a capability, and doesn't apply when the answer is None or False. One that is its own
    answer gives it by a property: a reference to itself would keep its arrays alive until the collector next runs.
    """

    cost = 0.8
    """Modelled nanoseconds for each asset and step, the draws aside."""

    gaussian: GaussianSteps | None = None
    smiles: Mapping[int, Smile] = MappingProxyType({})
    """By asset: the surface that it reprices, but for a quanto's drag."""
    exact_steps: ClassVar[bool] = False
    """Between a contract's dates its steps have no bias beyond its `computed_errors`."""
    known_growth: bool = True
    """If not, `carry` is only about right, and `Paths.surplus` has the rest."""
    proportional: ClassVar[bool] = False
    """Returns don't depend on the spots, so its paths can be `restarted`."""
    smooth: ClassVar[bool] = True
    """On given draws a path is smooth in the volatility and in the steps' lengths."""
    unstable_volatility: bool = False
    """On a few paths a tiny move of the volatility grows so much that only differences can tell its effect."""
    sweep_cost: ClassVar[tuple[float, float] | None] = None
    """If it has a `sweep`: the modelled nanoseconds, for each asset and step, of that and of each effect."""

    def __init__(self, market: Market, times: Row, terms: "Model") -> None:
        may_pause()
        self.market, self.terms, width = market, terms, max(market.assets, 1)
        self.blocks = {name: slice(place * width, (place + 1) * width) for place, name in enumerate(terms.draws)}
        """Where each of the model's `draws` is among a step's factors."""
        self.factors = len(self.blocks) * width
        self.nodes: Row = np.append(market.now, times)
        self.lengths: Row = self.nodes[1:] - self.nodes[:-1]
        self.jumps = terms.jump_law(market, self.lengths, self.blocks)
        carry = market.carry(self.nodes)
        self.carry: Grid = carry[1:] - carry[:-1]
        """(step, asset): the log of each step's expected growth."""
        self.dividends: Grid = np.zeros_like(self.carry)
        """(step, asset): the cash paid at each step's end."""
        for time, asset, amount in market.dividends:
            may_pause()
            if times.size and time <= times[-1] + SAME_TIME:
                self.dividends[np.searchsorted(times, time - SAME_TIME), asset] += amount

    @property
    def volatility(self) -> VolatilityProcess | None:
        return None

    @property
    def initial_volatilities(self) -> Row | None:
        """Given if a path's state has each asset's volatility, whether or not that is a `VolatilityProcess`."""
        return self.volatility.initial if self.volatility else None

    @property
    def random(self) -> bool:
        """False when every path is the same."""
        return bool(self.typical_variances.any())

    @property
    def yearly_variances(self) -> Row:
        """Each asset's typical variance a year, over the whole grid."""
        variances: Row = self.typical_variances.sum(0) / self.lengths.sum()
        return variances

    @property
    def widening(self) -> int:
        """How many times as large as usual its blocks of paths should be."""
        return 1

    @property
    def computed_errors(self) -> ComputedErrors | None:
        """Given if some of its bias is known without a probe."""
        return None

    @property
    def chaotic(self) -> bool:
        """A few paths stretch a tiny move so far that a run's pathwise derivatives would miss part of a Greek."""
        return False

    @property
    def size(self) -> int:
        """About what it holds, in units of a few dozen numbers: usually its steps times its assets."""
        return self.carry.size

    @property
    def set_up(self) -> float:
        """Modelled nanoseconds before its first path."""
        return 300.0 * self.carry.size

    @cached_property
    def mixer(self) -> Mixer:
        return Mixer(self.market.correlation, self.market.mixing)

    @property
    def lognormal(self) -> GaussianSteps | None:
        """Gaussian steps with no jumps."""
        return None if self.jumps else self.gaussian

    @cached_property
    def today(self) -> State:
        return State(self.market.spots[:, None].copy())

    @property
    @abstractmethod
    def diffusion_variances(self) -> Grid:
        """(step, asset): about the variance of each log return, jumps aside."""

    @property
    def calm_variances(self) -> Grid:
        """The same on its calmer paths, which decide how smooth a price is."""
        return self.diffusion_variances

    def livelier_variances(self, by: float) -> Grid:
        """The `typical_variances` if the `initial_volatilities` were so much higher."""
        volatilities = [curve.shifted(by) for curve in self.market.volatilities]
        return self.terms.dynamics(replace(self.market, volatilities=volatilities), self.nodes[1:]).typical_variances

    @cached_property
    def typical_variances(self) -> Grid:
        """The `diffusion_variances` and those of the jumps."""
        return self.diffusion_variances + self.jumps.variances if self.jumps else self.diffusion_variances

    @abstractmethod
    def evolve(self, shocks: Shocks, start: State) -> Paths:
        """An asset's path depends on its own start, shocks and parameters alone."""

    def restarted(self, paths: Paths, spots: Row) -> Paths:
        """A `proportional` model's paths from other spots."""
        if self.dividends.any():
            return paths.with_spots(self._compound(State(spots[:, None]), paths.returns, self._ones, 0 * self._ones))
        return paths.with_spots(paths.spots * (spots / self.market.spots)[:, None])

    def sweep(self, paths: Paths, seeds: Seeds) -> Sweep:
        """Carry some payoffs' derivatives by today's paths back through the steps."""
        raise NotImplementedError

    def change_to(self, nudged: Self, watched: bool) -> Any:
        """What a `Sweep` needs to know of the same steps after a tiny move; of their bridges too, if `watched`."""
        raise NotImplementedError

    def shocks_for_each(self, moved: Self) -> Callable[[Shocks], Shocks]:
        """From ours to those of a market in which every asset has moved. Each gets what it would if it alone had."""
        return lambda shocks: shocks

    def by_correlation(self, sweep: Sweep, shocks: Shocks) -> Cube:
        """(payoff, pair, path): the derivative by each pair's correlation. Pairs are in the upper triangle's order."""
        return self.mixer.by_correlation(sweep.normals, shocks.normals)

    def merged_draws(self, block_paths: Callable[[], Paths], draws: Cube, ends: Indices, coarser: "Dynamics") -> Cube:
        """The draws of a model whose steps end with these of ours, so that its paths follow ours closely."""
        merged = merge_steps(draws, self.lengths, ends)
        if self.jumps and coarser.jumps:
            self.jumps.merge_into(merged, draws, ends, coarser.jumps)
        return merged

    def leg(self, first: int, last: int) -> "Dynamics":
        """The model from the end of so many steps to the end of so many, without cash dividends."""
        nodes = self.nodes[first : last + 1]
        return self.terms.dynamics(self.market.seen_from(nodes), nodes[1:])

    def shocks(self, draws: Cube) -> Shocks:
        """`draws` is (step, factor, path)."""
        normals = draws
        if not self.mixer.independent:
            normals = aligned_empty(len(draws), self.market.assets, draws.shape[2])
            self.mixer.fill(normals, draws, 0)
        return Shocks(normals, draws, self.jumps.counts(draws) if self.jumps else None)

    def loadings(self, holdings: Row) -> Row:
        """How much each factor moves a portfolio that has this much money in each asset."""
        loadings = np.zeros(self.factors)
        loadings[: holdings.size] = self._mixed(holdings * np.sqrt(self.diffusion_variances.mean(0)))
        if jumps := self.jumps:
            loadings[jumps.count_factors], loadings[jumps.size_factors] = holdings * jumps.loadings
        return loadings

    def leverage(self, paths: Paths) -> Cube | None:
        """(step, asset, path): the slope of the log volatility against the log spot, if it has one."""
        return None

    def _mixed(self, exposures: Row) -> Row:
        return exposures if self.market.mixing is None else self.market.mixing @ exposures

    def _compound(self, start: State, moves: Cube, scale: Grid, drift: Grid, rows: Indices | None = None) -> Cube:
        """The spots at some rows, as in `Paths.at`, or at all."""
        rows = self._all_rows if rows is None else rows
        spots = aligned_empty(rows.size, self.market.assets, moves.shape[2])
        spots[0] = start.spots
        _compound(moves, scale, drift, self.dividends, rows, spots)
        return spots

    @cached_property
    def _ones(self) -> Grid:
        return np.ones_like(self.carry)

    @cached_property
    def _all_rows(self) -> Indices:
        return np.arange(self.nodes.size)


@kernel
def _compound(moves: Cube, scale: Grid, drift: Grid, dividends: Grid, rows: Indices, spots: Cube) -> None:
    """The returns of steps that end in no row and no dividend are only summed."""
    # A loop that read one row of `spots` and wrote the next would fail LLVM's test for overlap, and not vectorise.
    latest, summed, unseen = np.empty(spots.shape[2]), np.empty(spots.shape[2]), np.empty(spots.shape[2])
    for asset in range(spots.shape[1]):
        first, row, summing = spots[0, asset], 1, False
        for path in range(latest.size):
            latest[path] = first[path]
        for step in range(rows[-1]):
            move, seen = moves[step, asset], step + 1 == rows[row]
            size, mean, cash = LOG2_E * scale[step, asset], LOG2_E * drift[step, asset], dividends[step, asset]
            if summing or not (seen or cash):
                for path in range(summed.size):
                    summed[path] = (summed[path] if summing else 0.0) + mean + size * move[path]
                move, size, mean = summed, 1.0, 0.0
            summing = not (seen or cash)
            after = spots[row, asset] if seen else unseen
            for path in lanes(0 if summing else after.size):
                spot = latest[path] * exp2(mean + size * move[path]) - cash
                after[path] = latest[path] = 0.0 if spot < 0 else spot
            row += seen


class Model(Terms):
    """A model's parameters, as a caller writes them. A subclass that names its `type` is offered in requests."""

    type: str

    on_assets: ClassVar[bool] = True
    takes_surfaces: ClassVar[bool] = False
    takes_curves: ClassVar[bool] = True
    """If not, an asset's volatility is today's, and no implied one."""
    draws: ClassVar[tuple[str, ...]] = ("spot",)
    """The names of its blocks of draws, in order. Each has one for every asset and step."""
    has_transform: ClassVar[bool] = False
    """It has `log_moments`."""
    fit_ranges: ClassVar[Mapping[str, tuple[float, float]]] = {}
    """If it can be calibrated: the bounds of the search, for the asset's `volatility` and then each parameter."""

    @abstractmethod
    def dynamics(self, market: Market, times: Row) -> Dynamics:
        """The model on a grid of future times."""

    def flat_surface(self, market: Market, asset: int, end: float) -> Surface | None:
        """The surface that an asset's curve stands for up to the `end`, if there is one."""
        return flat_surface(market, asset, end)

    def rough(self) -> Self:
        """One that is quicker to set up, and whose derivatives are good enough for a proxy."""
        return self

    def watched_steps(self, market: Market) -> int:
        """Where continuous monitoring is approximate: the least steps, in a year and in all."""
        return 32

    def default_steps(self, market: Market, years: float) -> int | None:
        """Steps a year that resolve the model's own time scales; None when steps of any length are exact."""
        return None

    def log_moments(self, volatility: Array, periods: Periods, powers: Complex) -> Complex:
        """log E[exp(power·X)], where X sums one asset's log returns, less their carry, with the periods' weights.

        The volatility and the parameters may be columns, for several sets at once.
        """
        raise NotImplementedError

    @classmethod
    def fit_starts(cls, first: float, last: float) -> list[tuple[float, ...]]:
        """Where a calibration starts, given the volatilities at the money at the first expiry and the last."""
        raise NotImplementedError

    def jump_law(self, market: Market, lengths: Row, blocks: Mapping[str, slice]) -> JumpLaw | None:
        return None

    @property
    def jump_rate(self) -> float:
        """The most jumps a year that one asset expects."""
        return 0.0

    def rates(self) -> dict[str, float]:
        """Its parameters that are interest rates, by name."""
        return {}

    def on(self, assets: Sequence[int]) -> Self:
        """Its parameters for some of the assets. A matrix loses the others' rows and columns."""
        lists = {name: np.array(value) for name, value in self if isinstance(value, list)}
        chosen = {name: each[np.ix_(*[assets] * each.ndim)].tolist() for name, each in lists.items()}
        return self.model_copy(update=chosen)

    def check(self, market: Market) -> None:
        """Refuse parameters that don't fit the market."""
        for asset, curve in enumerate(market.volatilities):
            name, surface = f"market.assets[{asset}].volatility", market.surfaces.get(asset)
            if surface and not (self.takes_surfaces or surface.marks.flat):
                takers = "only local_volatility and stochastic_local_volatility take a surface"
                raise invalid(name, f"The model is {self.type}, and {takers}.")
            if not (self.takes_curves or curve.flat):
                raise invalid(name, f"Under {self.type} this is today's volatility: send one number, not a curve.")
        for name, value in self:
            if isinstance(value, list) and len(value) != market.assets:
                raise invalid(f"model.{name}", f"{len(value)} given, but the market has {market.assets} assets.")


def each(value: float | list[float], market: Market) -> Row:
    """A parameter's value for each asset."""
    return np.array(value) if isinstance(value, list) else np.full(market.assets, value)
