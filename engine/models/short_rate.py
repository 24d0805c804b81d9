"""Short rates: dr = κ(θ − r)dt + σr^γ dW (Vasicek; Cox, Ingersoll and Ross; Chan, Karolyi, Longstaff and Sanders)."""

from functools import cached_property, partial
from typing import Annotated, ClassVar, Literal, final

import numpy as np
from pydantic import Field

from requote.engine.market.market import Market
from requote.engine.models.affine_bonds import Affine, span
from requote.engine.models.base import Dynamics, Model
from requote.engine.models.bond_equation import bond_curve
from requote.engine.models.paths import Paths, Shocks, State
from requote.engine.models.rate_steps import step_rates, step_table
from requote.engine.numerics.arrays import Grid, Row, power_of_two
from requote.engine.spec.base import NUMBER, Rate, Volatility, fraction
from requote.engine.spec.errors import invalid


@final
class RandomRate(Dynamics):
    """Its paths' `spots` are the short rates."""

    cost = 5.0

    def __init__(self, market: Market, times: Row, terms: "RateModel") -> None:
        super().__init__(market, times, terms)
        self.initial, self.elasticity = float(market.rate.values[0]), terms.power
        self.speed, self.long_run, self.sigma = terms.mean_reversion, terms.long_run_rate, terms.rate_volatility
        self.exact = self.elasticity in (0.0, 0.5) or not self.sigma
        """Bonds have a formula."""
        middle = terms.mean_rate(market, float(self.lengths.sum()))
        scale = (
            (2 * self.elasticity * max(middle, 1e-4) ** (2 * self.elasticity - 1)) ** 0.5 if self.elasticity else 1.0
        )
        self.affine = Affine(self.speed, self.long_run, self.sigma * scale, square_root=self.elasticity > 0)
        """The model itself if `exact`; else the square-root model whose variance rises as fast at the mean rate."""
        self._typical_volatility: float = self.sigma * abs(middle) ** self.elasticity
        self._table = step_table(self.speed, self.long_run, self.sigma, self.lengths)

    @cached_property
    def today(self) -> State:
        return State(np.full((1, 1), self.initial))

    @property
    def random(self) -> bool:
        return self._typical_volatility > 0

    @property
    def diffusion_variances(self) -> Grid:
        """Of the log of a bond that outlives the last time by a few years."""
        durations = span(self.speed, self.nodes[-1] + 3 - self.nodes[:-1])
        variances: Grid = ((self._typical_volatility * durations) ** 2 * self.lengths)[:, None]
        return variances

    def loadings(self, holdings: Row) -> Row:
        return np.ones(1)

    def step(self, draws: Grid, slopes: Row, start: State | None = None) -> tuple[Grid, Grid]:
        """The rates (1 + step, path), and the logs of the discount factors and likelihood ratios; see `step_rates`."""
        rates, logs = np.empty((len(draws) + 1, draws.shape[1])), np.zeros((2, draws.shape[1]))
        rates[0] = (start or self.today).spots[0]
        step_rates(draws, self._table, self.elasticity, slopes, self.affine.volatility**2, rates, logs)
        return rates, logs

    def evolve(self, shocks: Shocks, start: State) -> Paths:
        rates, logs = self.step(np.ascontiguousarray(shocks.normals[:, 0]), np.empty(0), start)
        no_assets, discount, bond = shocks.normals[:, :0], np.exp(logs[0]), partial(self.bond, rates[-1])
        return Paths(rates[:, None], shocks, no_assets, self.carry, self.carry, no_assets, None, discount, bond)

    def bond(self, rates: Row, years: float) -> Row:
        """The value of 1 paid in so many years, at each of these short rates."""
        if self.exact or not years:
            return self.affine.bond(rates, years)
        return bond_curve(self.speed, self.long_run, self.sigma, self.elasticity, years)(rates)


class RateModel(Model):
    """The parameters that every short-rate model has."""

    mean_reversion: Annotated[float, Field(ge=0, le=200), NUMBER]
    """The speed of the pull towards the long-run rate, a year."""
    long_run_rate: Rate
    """Continuously compounded, as a fraction a year."""
    rate_volatility: float

    on_assets: ClassVar[bool] = False

    @property
    def power(self) -> float:
        """γ."""
        return 0.0

    def dynamics(self, market: Market, times: Row) -> Dynamics:
        return RandomRate(market, times, self)

    def default_steps(self, market: Market, years: float) -> int | None:
        if not self.power or not self.rate_volatility:
            return None
        log_variance = self.rate_volatility**2 * max(self.mean_rate(market, years), 1e-4) ** (2 * self.power - 2)
        return power_of_two(max(32, 32 / years, 4 * self.mean_reversion, min(16 * log_variance, 512)))

    def rates(self) -> dict[str, float]:
        return {"long_run_rate": self.long_run_rate}

    def mean_rate(self, market: Market, years: float) -> float:
        """The expected rate, averaged over so many years."""
        share = float(span(self.mean_reversion, years)) / years if years else 1.0
        return self.long_run_rate + share * (float(market.rate.values[0]) - self.long_run_rate)

    def check(self, market: Market) -> None:
        if not market.rate.flat:
            raise invalid("market.rate", f"Under {self.type} this is today's short rate: send one number, not a curve.")
        for name, rate in (("market.rate", market.rate.values[0]), ("model.long_run_rate", self.long_run_rate)):
            if self.power and rate < 0:
                raise invalid(name, f"{rate:g} is negative, and rates under {self.type} never are. vasicek allows it.")


class Vasicek(RateModel):
    """dr = mean_reversion·(long_run_rate − r)dt + rate_volatility·dW, from r = market.rate."""

    type: Literal["vasicek"]
    """The kind of model."""
    rate_volatility: Annotated[float, Field(ge=0), NUMBER, fraction("A rate's volatility", 1)]
    """In rate per √year: 0.01 is 100 basis points."""


class CoxIngersollRoss(RateModel):
    """dr = mean_reversion·(long_run_rate − r)dt + rate_volatility·√r dW, from r = market.rate."""

    type: Literal["cir"]
    """The kind of model."""
    rate_volatility: Volatility
    """Multiplies √r: 0.05 is 100 basis points per √year at a rate of 4%."""

    @property
    def power(self) -> float:
        return 0.5


class Ckls(RateModel):
    """dr = mean_reversion·(long_run_rate − r)dt + rate_volatility·r^elasticity dW, from r = market.rate."""

    type: Literal["ckls"]
    """The kind of model."""
    rate_volatility: Annotated[float, Field(ge=0, le=20), NUMBER]
    """Multiplies r^elasticity."""
    elasticity: Annotated[float, Field(ge=0, le=2), NUMBER]
    """From 0, which is vasicek, through 0.5, which is cir, to 2."""

    @property
    def power(self) -> float:
        return self.elasticity
