"""Heston's variance, times the leverage under which each asset's surface reprices."""

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from requote.engine.market.market import Curve, Market
from requote.engine.market.marking import surface_of_curve
from requote.engine.market.surface import Smile, Surface
from requote.engine.models import leverage_walk
from requote.engine.models.base import ComputedErrors, Dynamics, each
from requote.engine.models.black_scholes import diffusion
from requote.engine.models.heston import Heston, SquareRootVariance
from requote.engine.models.lazy import Depth, LazyPaths, Walks
from requote.engine.models.leverage_fit import Fit, Leverage, Order, fitted, numbers_in_a_step
from requote.engine.models.leverage_variance import Fineness
from requote.engine.models.local_volatility import Fidelity, LocalVolatility, TabulatedModel, local_dynamics
from requote.engine.models.paths import Paths, Shocks, State
from requote.engine.models.stochastic_volatility import VolatilityModel
from requote.engine.numerics.arrays import SMALL, Array, Cube, Grid, Indices, Row, aligned_empty
from requote.engine.spec.base import NUMBER, per_asset
from requote.engine.spec.errors import invalid

if TYPE_CHECKING:
    Variance = float | list[float]
    PositiveSpeed = float | list[float]
    Mixing = float | list[float]
else:
    Variance = per_asset(Annotated[float, Field(gt=0, le=25), NUMBER])
    PositiveSpeed = per_asset(Annotated[float, Field(gt=0, le=200), NUMBER])
    Mixing = per_asset(Annotated[float, Field(ge=0, le=2), NUMBER])

_MOST_NUMBERS, _MOST_ON_ONE = 80_000_000, 21_000_000
"""In a case's tables, which then take 640 MB; and in one asset's, whose fit and its check then take as much again."""
_BY_MISSES, _BY_DRIFT = 2.0, 0.5
"""A price's bias, over the payoff's deviation: for each unit of the fit's `misses`, as for a digital at the money; and
of its `drifts`, as for a trade whose delta is half unlike that of any European."""
_READING, _FIRST_STEPS = 12.0, 30
"""The modelled nanoseconds of a fit for each unit of a step's `work`, and the steps that its first ones' further passes
are worth. Both were timed on index surfaces."""
_LOCAL = LocalVolatility(type="local_volatility")


class _HestonPaths(NamedTuple):
    """As in `Paths`."""

    moves: Cube
    volatilities: Cube
    variances: Cube


class LeveragedVariance(Dynamics):
    """Nothing is fitted until a path is asked for. Its `volatilities` are the roots of Heston's variances."""

    smooth, cost = False, 14.0

    def __init__(self, market: Market, times: Row, terms: "StochasticLocalVolatility", fidelity: Fidelity) -> None:
        super().__init__(market, times, terms)
        roots = [Curve.constant(root) for root in np.sqrt(each(terms.initial_variance, market))]
        plain = replace(market, volatilities=roots, surfaces={}, quantos={}, dividends=(), fractions=())
        self._heston = heston = SquareRootVariance(plain, times, terms.heston(market))
        dimensions = 4 * heston.kappa * heston.theta / (heston.vol_of_vol**2 + SMALL) + SMALL
        self._finenesses = list(map(Fineness.of, heston.rho.tolist(), dimensions.tolist()))
        if fidelity >= Fidelity.COARSE:
            self._finenesses = [fineness.rougher for fineness in self._finenesses]
        self._numbers = list(map(numbers_in_a_step, self._finenesses))
        if times.size > (most := min(_MOST_NUMBERS // sum(self._numbers), _MOST_ON_ONE // max(self._numbers))):
            count = f"{times.size:,} steps on {market.assets} assets"
            raise invalid("method.steps_per_year", f"{count} are too many: this model's tables can hold {most:,}.")
        self.smiles = {asset: _smile(market, asset, float(times[-1])) for asset in range(market.assets)}
        self.known_growth = not any(quanto.drag for quanto in market.quantos.values())
        self._walks = Walks()

    @property
    def initial_volatilities(self) -> Row:
        return self._heston.initial

    @cached_property
    def diffusion_variances(self) -> Grid:
        return diffusion(self).variances

    def livelier_variances(self, by: float) -> Grid:
        """The leverage is held, so they gain the share that Heston's do."""
        return self.typical_variances * self._heston.livelier_variances(by) / (self._heston.typical_variances + SMALL)

    @property
    def chaotic(self) -> bool:
        """A path with no variance stays where it is, and so a smile's every bump and gap is in its slopes."""
        return bool(self.market.surfaces)

    @property
    def size(self) -> int:
        return self.carry.size + self.lengths.size * sum(self._numbers) // 64

    @property
    def set_up(self) -> float:
        readings = sum(fineness.work for fineness in self._finenesses)
        return super().set_up + _READING * readings * (self.lengths.size + _FIRST_STEPS)

    @property
    def widening(self) -> int:
        """Each block reads every step's tables, which costs as much as a few hundred paths."""
        return min(max(self.carry.size // 8, 1), 4)

    @cached_property
    def _fits(self) -> list[Fit]:
        return [
            fitted(Order.of(self.smiles[asset], self._heston.scheme(asset), self.nodes, fineness))
            for asset, fineness in enumerate(self._finenesses)
        ]

    @cached_property
    def _leverages(self) -> list[Leverage]:
        return [fit.leverage for fit in self._fits]

    @cached_property
    def computed_errors(self) -> ComputedErrors:
        """The fit's misses count at the last date, or by the variance so far. Its drift is a bias of the steps."""
        worst, weights = np.max([fit.misses for fit in self._fits], axis=0), self.lengths * self.lengths.cumsum()
        usual, in_tails = np.maximum(np.sqrt(worst**2 @ weights / weights.sum()), worst[:, -1]).tolist()
        drifts = np.max([fit.drifts for fit in self._fits], axis=0)
        return ComputedErrors(_BY_MISSES * usual, _BY_DRIFT * drifts, in_tails)

    @cached_property
    def _terms_by_step(self) -> list[Grid]:
        """Each asset's `terms`, for `leverage_walk.walk`."""
        market, terms = self.market, []
        for asset in range(market.assets):
            random, floor = market.forwards(asset, self.nodes)
            drags = self.lengths * (market.quantos[asset].drag if asset in market.quantos else 0.0)
            growth = random[1:] / random[:-1]
            terms.append(np.column_stack([random[:-1], floor[:-1], growth, self.dividends[:, asset], drags]))
        return terms

    def shocks(self, draws: Cube) -> Shocks:
        return self._heston.shocks(draws)

    def evolve(self, shocks: Shocks, start: State) -> Paths:
        heston = self._heston_paths(shocks, start)
        walk = self._walks.of_block(partial(self._walk, heston, start), shocks.draws.shape[2])

        def spots_at(rows: Indices) -> Cube:
            spots = walk(Depth.EVERY_STEP if rows.size == self.nodes.size else Depth.SOME_SPOTS, rows)["spots"]
            return spots if len(spots) == rows.size else spots[rows]

        known: dict[str, Array | None] = {"scale": self._ones, "drift": self.carry, "volatilities": heston.volatilities}
        known |= {"surplus": None} if self.known_growth else {}
        return LazyPaths(shocks=shocks, spots_at=spots_at, detail=lambda name: walk(Depth.DETAILS, None)[name], **known)

    def _heston_paths(self, shocks: Shocks, start: State) -> _HestonPaths:
        """No spot, rate or surface has a part in them, so the markets that share shocks mostly share these too."""
        shared = shocks.shared if start.volatilities is None else {}
        if self._steps_key not in shared:
            paths = self._heston.evolve(shocks, start)
            assert paths.volatilities is not None
            shared[self._steps_key] = _HestonPaths(paths.moves, paths.volatilities, paths.variances)
        found: _HestonPaths = shared[self._steps_key]
        return found

    @cached_property
    def _steps_key(self) -> bytes:
        return b"".join(self._heston.scheme(asset).digest for asset in range(self.market.assets))

    def _walk(self, heston: _HestonPaths, start: State, depth: Depth, rows: Indices | None) -> dict[str, Cube]:
        (steps, assets), paths, detailed = self.carry.shape, heston.moves.shape[2], depth == Depth.DETAILS
        rows = self._all_rows if depth or rows is None else rows
        spots, details = aligned_empty(rows.size, assets, paths), aligned_empty(4 * detailed, steps, assets, paths)
        spots[0] = start.spots
        for asset, (leverage, terms) in enumerate(zip(self._leverages, self._terms_by_step, strict=True)):
            leverage_walk.walk(*leverage, terms, *heston, asset, rows, spots, details)
            if detailed:
                leans = self.lengths * (self._heston.rho * self._heston.vol_of_vol)[asset] / 2
                carry = self.carry[:, asset].copy()
                leverage_walk.describe(terms, carry, leans, heston.variances, asset, spots, details)
        return {"spots": spots, **dict(zip(("moves", "surplus", "variances", "leverage"), details, strict=False))}

    def leverage(self, paths: Paths) -> Cube | None:
        assert isinstance(paths, LazyPaths)
        return paths.detail("leverage")

    def leg(self, first: int, last: int) -> Dynamics:
        """It keeps today's leverage: that at a later time is not the leverage of a surface seen from then."""
        steps, without_cash = slice(first, last), np.array([1.0, 1.0, 1.0, 0.0, 1.0])
        leg = self.terms.dynamics(replace(self.market, dividends=()), self.nodes[first + 1 : last + 1])
        assert isinstance(leg, LeveragedVariance)
        leg.nodes, leg.lengths, leg.carry = self.nodes[first : last + 1], self.lengths[steps], self.carry[steps]
        leg._heston = self._heston.part(first, last)
        leg._leverages = [leverage.part(first, last) for leverage in self._leverages]
        leg._terms_by_step = [terms[steps] * without_cash for terms in self._terms_by_step]
        return leg


def _smile(market: Market, asset: int, end: float) -> Smile:
    """Without cash dividends a flat smile is the same on any forward, so no spot or rate calls for another fit."""
    if asset in market.surfaces:
        return market.smile(asset)
    if not any(payer == asset for _, payer, _ in market.dividends):
        nothing, curves = Curve.constant(0.0), market.volatilities[asset : asset + 1]
        market, asset = Market(market.now, np.ones(1), nothing, [nothing], curves, (), np.eye(1), None), 0
    return replace(market, surfaces={asset: surface_of_curve(market, asset, end)}).smile(asset)


class StochasticLocalVolatility(TabulatedModel, VolatilityModel):
    """Each asset's volatility is √v times the function of its spot and of time under which its surface reprices.

    dv = mean_reversion·(long_run_variance − v)dt + mixing·vol_of_vol·√v dW. A volatility that is a number or a curve
    counts as a flat surface. Each parameter is one number, or one an asset.
    """

    type: Literal["stochastic_local_volatility"]
    """The kind of model."""
    initial_variance: Variance
    """Today's v, annualised: 0.04 is a volatility of 20%."""
    mean_reversion: PositiveSpeed
    """The speed of the pull towards the long-run variance, a year."""
    long_run_variance: Variance
    """Annualised, as `initial_variance` is."""
    mixing: Mixing = 1.0
    """It multiplies `vol_of_vol`. At 0 the model is local volatility."""

    takes_curves: ClassVar[bool] = True

    def heston(self, market: Market) -> Heston:
        """The model of its variance."""
        noise = each(self.mixing, market) * each(self.vol_of_vol, market)
        shared = {name: value for name, value in self if name in Heston.model_fields}
        shared |= {"type": "heston", "vol_of_vol": noise.tolist()}
        return Heston.model_construct(**shared)

    def _is_local(self, market: Market) -> bool:
        return not np.any(self.heston(market).vol_of_vol)

    def flat_surface(self, market: Market, asset: int, end: float) -> Surface:
        return surface_of_curve(market, asset, end)

    def dynamics(self, market: Market, times: Row) -> Dynamics:
        if times.size and not self._is_local(market):
            return LeveragedVariance(market, times, self, self._fidelity)
        market = self._with_payers_flat(market, times[-1]) if times.size else market
        return local_dynamics(market, times, self, self._fidelity)

    def default_steps(self, market: Market, years: float) -> int | None:
        if self._is_local(market):
            return _LOCAL.default_steps(self._with_payers_flat(market, market.now + years), years)
        return self.heston(market).default_steps(market, years)

    def watched_steps(self, market: Market) -> int:
        """A barrier's bias grows no more on steps longer than a month, so a probe that reached those would miss it."""
        return super().watched_steps(market) * (1 if self._is_local(market) else 2)

    def _with_payers_flat(self, market: Market, end: float) -> Market:
        """Only where there are cash dividends is a flat surface not Black and Scholes's model."""
        payers = {asset for _, asset, _ in market.dividends} - market.surfaces.keys()
        surfaces = {**market.surfaces, **{asset: surface_of_curve(market, asset, end) for asset in payers}}
        return replace(market, surfaces=dict(sorted(surfaces.items()))) if payers else market
