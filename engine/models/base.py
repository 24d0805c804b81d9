"""What every model is: terms that a caller writes, which give dynamics that turn draws into paths."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from engine.arrays import Cube, Grid, Indices, Row, aligned_empty
from engine.errors import invalid
from engine.kernel import kernel
from engine.market import Market
from engine.spec.base import Terms
from engine.spec.times import SAME_TIME
from engine.vectormath import exp


@dataclass(frozen=True)
class Shocks:
    """Draws made ready for a model. Markets that differ in spot, volatility, rate or `now` can share them."""

    normals: Cube
    """(step, asset, path): the correlated Brownian increments, of unit variance. It may have more rows than assets."""
    draws: Cube
    """(step, factor, path): the independent draws that they came from."""
    counts: Cube | None = None
    """(step, asset, path): numbers of jumps."""
    volatilities: Grid | None = None
    """(asset, path): where each path's random volatility starts, if not at today's."""


@dataclass(frozen=True)
class Paths:
    """One block of paths. Each step's log return, cash dividends aside, is drift + scale × move."""

    spots: Cube
    """(1 + step, asset, path), today first."""
    shocks: Shocks
    moves: Cube
    scale: Grid
    drift: Grid
    variances: Cube
    """(step, asset, path or 1): the variance that diffusion gives each log return."""
    volatilities: Cube | None = None
    """(1 + step, asset, path), when volatility is random."""
    discount: Row | None = None
    """To the last time, when the rate is random."""

    @cached_property
    def returns(self) -> Cube:
        returns: Cube = self.drift[:, :, None] + self.scale[:, :, None] * self.moves[:, : self.scale.shape[1]]
        return returns


class Dynamics(ABC):
    """A model on one market and one grid of times. It owns no generator."""

    cost: ClassVar[float] = 0.8
    """Modelled nanoseconds for each asset and step, the draws aside."""

    def __init__(self, market: Market, times: Row, terms: "Model") -> None:
        self.market = market
        self.factors = terms.kinds * max(market.assets, 1)
        """Draws for each step: the assets' Brownian motions first, then each further kind."""
        self.nodes: Row = np.append(market.now, times)
        self.lengths: Row = self.nodes[1:] - self.nodes[:-1]
        carry = market.carry(self.nodes)
        self.carry: Grid = carry[1:] - carry[:-1]
        """(step, asset): the log of each step's expected growth."""
        self.dividends: Grid = np.zeros_like(self.carry)
        """(step, asset): the cash paid at each step's end."""
        for time, asset, amount in market.dividends:
            if times.size and time <= times[-1] + SAME_TIME:
                self.dividends[np.searchsorted(times, time - SAME_TIME), asset] += amount

    @property
    @abstractmethod
    def random(self) -> bool:
        """False when every path is the same."""

    @property
    @abstractmethod
    def typical_variances(self) -> Grid:
        """(step, asset): about the variance of each log return, jumps included."""

    @abstractmethod
    def evolve(self, shocks: Shocks) -> Paths:
        """An asset's path depends on its own shocks and parameters alone."""

    def shocks(self, draws: Cube) -> Shocks:
        """`draws` is (step, factor, path)."""
        mixing = self.market.mixing
        if mixing is None:
            return Shocks(draws, draws)
        if not self._one_correlation:
            return Shocks(mixing @ draws[:, : len(mixing)], draws)
        normals = aligned_empty(len(draws), len(mixing), draws.shape[2])
        _mix_evenly(draws, mixing[0, 0] - mixing[0, 1], mixing[0, 1], normals)
        return Shocks(normals, draws)

    def merged_draws(self, draws: Cube, ends: Indices, coarser: "Dynamics") -> Cube:
        """The draws that give the same path on a coarser grid, whose steps end where these steps of ours do."""
        return merge_steps(draws, self.lengths, ends)

    @cached_property
    def _one_correlation(self) -> bool:
        """Then mixing is linear in the number of assets, not quadratic."""
        correlation = self.market.correlation
        return bool(np.all((correlation == correlation[0, 1]) | np.eye(len(correlation), dtype=bool)))

    def loadings(self, holdings: Row) -> Row:
        """How much each factor moves a portfolio that has this much money in each asset."""
        loadings = np.zeros(self.factors)
        loadings[: holdings.size] = self._mixed(holdings * np.sqrt(self.typical_variances.sum(0)))
        return loadings

    def volatility_response(self, paths: Paths) -> Cube | None:
        """(step, asset, path or 1): how far log volatility moves with each unit of the asset's normal, if it does."""
        return None

    def leverage(self, paths: Paths) -> Grid:
        """(step, path): the slope of a lone asset's log volatility against its log spot. No rows when there is none."""
        response = self.volatility_response(paths)
        return np.empty((0, 0)) if response is None else response[:, 0] / np.sqrt(paths.variances[:, 0] + 1e-30)

    def _mixed(self, exposures: Row) -> Row:
        return exposures if self.market.mixing is None else self.market.mixing @ exposures

    def _compound(self, moves: Cube, scale: Grid, drift: Grid) -> Cube:
        spots = aligned_empty(len(scale) + 1, self.market.assets, moves.shape[2])
        _compound(self.market.spots, moves, scale, drift, self.dividends, spots)
        return spots


def merge_steps(draws: Cube, lengths: Row, ends: Indices) -> Cube:
    """The normal of each run of steps, up to and with each of `ends`: the sum of theirs, weighted to unit variance."""
    totals = np.repeat(np.add.reduceat(lengths, np.append(0, ends[:-1] + 1)), np.diff(ends, prepend=-1))
    merged = aligned_empty(ends.size, *draws.shape[1:])
    _sum_runs(draws.reshape(len(draws), -1), np.sqrt(lengths / totals), ends, merged.reshape(ends.size, -1))
    return merged


@kernel
def _sum_runs(draws: Grid, weights: Row, ends: Indices, out: Grid) -> None:
    for run in range(ends.size):
        total = out[run]
        total[:] = 0.0
        for step in range(ends[run - 1] + 1 if run else 0, ends[run] + 1):
            draw, weight = draws[step], weights[step]
            for column in range(total.size):
                total[column] += weight * draw[column]


@kernel
def _mix_evenly(draws: Cube, own: float, shared: float, normals: Cube) -> None:
    steps, assets, paths = normals.shape
    total = np.empty(paths)
    for step in range(steps):
        total[:] = 0.0
        for asset in range(assets):
            draw = draws[step, asset]
            for path in range(paths):
                total[path] += shared * draw[path]
        for asset in range(assets):
            draw, normal = draws[step, asset], normals[step, asset]
            for path in range(paths):
                normal[path] = own * draw[path] + total[path]


@kernel
def _compound(today: Row, moves: Cube, scale: Grid, drift: Grid, dividends: Grid, spots: Cube) -> None:
    # A loop that read one row of `spots` and wrote the next would fail LLVM's test for overlap, and not vectorise.
    latest = np.empty(spots.shape[2])
    for asset in range(today.size):
        first, start = spots[0, asset], today[asset]
        for path in range(latest.size):
            first[path] = latest[path] = start
        for step in range(len(scale)):
            after, move = spots[step + 1, asset], moves[step, asset]
            size, mean, cash = scale[step, asset], drift[step, asset], dividends[step, asset]
            for path in range(after.size):
                spot = latest[path] * exp(mean + size * move[path]) - cash
                after[path] = latest[path] = 0.0 if spot < 0 else spot


class Model(Terms):
    """A new model subclasses this, and is named in `engine.models.MODELS`."""

    type: str

    on_assets: ClassVar[bool] = True
    kinds: ClassVar[int] = 1
    """Draws for each asset and step."""

    @abstractmethod
    def dynamics(self, market: Market, times: Row) -> Dynamics:
        """The model on a grid of future times."""

    def default_steps(self, market: Market, years: float) -> int | None:
        """Steps a year that resolve the model's own time scales; None when steps of any length are exact."""
        return None

    def rates(self) -> dict[str, float]:
        """Its parameters that are interest rates, by name."""
        return {}

    def check(self, market: Market) -> None:
        """Refuse parameters that don't fit the market."""
        for name, value in self:
            if isinstance(value, list) and len(value) != market.assets:
                raise invalid(f"model.{name}", f"{len(value)} given, but the market has {market.assets} assets.")


def each(value: float | list[float], market: Market) -> Row:
    """A parameter's value for each asset."""
    return np.array(value) if isinstance(value, list) else np.full(market.assets, value)


def power_of_two(at_least: float) -> int:
    """Default grids are powers of two, so that they stay put while the market moves."""
    return 1 << min(max(int(np.ceil(np.log2(at_least))), 0), 16)
