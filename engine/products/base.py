"""What every product is: terms that a caller writes, which resolve to a contract that turns levels into payoffs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from engine.arrays import Grid, Row
from engine.bridges import Bridges
from engine.errors import invalid
from engine.history import History
from engine.level import Level, Underlying
from engine.market import Market
from engine.models.base import Paths
from engine.results import Notice
from engine.spec.base import ANY_CASE, MAX_ASSETS, Number, Positive, Terms, either
from engine.spec.method import Construction
from engine.spec.times import Clock, Schedule, Steps

Option = Annotated[Literal["call", "put"], ANY_CASE]
SIGN = {"call": 1, "put": -1}

if TYPE_CHECKING:
    Strike = float | Literal["floating"]
    Monitoring = Schedule | Literal["continuous"]
else:
    Strike = either(
        lambda value: isinstance(value, str) and value.strip().isalpha(),
        Annotated[Literal["floating"], ANY_CASE],
        Number,
    )
    Monitoring = either(lambda value: isinstance(value, str), Annotated[Literal["continuous"], ANY_CASE], Schedule)


@dataclass(frozen=True)
class Observed:
    """What a contract sees of one block of paths."""

    levels: Grid
    """(1 + date, path): today's level, then one for each of the contract's times, or of the grid's if continuous."""
    paths: Paths
    bridges: Bridges | None = None
    """For continuous contracts only."""
    draws: Grid | None = None
    """(step, path): normals of the contract's own, if it asks for them."""
    thinned: "Observed | None" = None
    """The same paths seen at fewer times, when the payoff is to be extrapolated from the two."""


@dataclass(frozen=True, kw_only=True)
class Contract(ABC):
    """A product with its past folded in. It knows no model."""

    level: Level
    times: Row
    """The observations still to come, in absolute years."""
    payment: float
    """When the payoff is paid."""
    continuous: bool = False
    """It watches the level between times too."""
    simplified: bool = False
    """Its past has made it a simpler contract, to which techniques named for the product may no longer apply."""

    jumps: ClassVar[bool] = False
    """The payoff can jump between two nearby paths."""
    per_unit: ClassVar[bool] = False
    """The payoff is a pure number, not an amount of the level."""
    construction: ClassVar[Construction] = "bridge"
    """The construction to try first."""

    @abstractmethod
    def payoff(self, seen: Observed) -> Row:
        """For each path, per unit of notional and undiscounted, in a new array."""

    def gradient(self, seen: Observed) -> Grid | None:
        """The payoff's derivative by each of `seen.levels`; None when it has none."""
        return None

    @property
    def watches(self) -> int:
        """1 if it depends on the highest level, −1 on the lowest, else 0."""
        return 0

    @property
    def own_draws(self) -> int:
        """Normals that it needs for each step: 0 or 1."""
        return 0

    @property
    def plateaus(self) -> tuple[float, float]:
        """Payoffs that whole regions of paths share. A sample that hardly leaves them has seen too little."""
        return (0.0, 0.0)

    def exposure(self, times: Row) -> Row:
        """How much a shock in the step that ends at each time moves the payoff, up to a factor."""
        return np.ones(times.size)

    def smooth_until(self) -> float:
        """The price is smooth in the spot on the scale of the level's spread by this time."""
        return float(self.times[0])

    def edges(self) -> list[float]:
        """Levels that make the price less smooth when today's is near them."""
        return []


@dataclass(frozen=True, kw_only=True)
class Settled(Contract):
    """Nothing is left to chance."""

    amount: float

    def payoff(self, seen: Observed) -> Row:
        return np.full(seen.levels.shape[1], self.amount)

    def gradient(self, seen: Observed) -> Grid:
        return np.zeros_like(seen.levels)


def settled(level: Level, payment: float, amount: float) -> Settled:
    return Settled(level=level, times=np.empty(0), payment=payment, amount=amount, simplified=True)


@dataclass(frozen=True)
class Setting:
    """What terms are resolved against."""

    clock: Clock
    market: Market
    history: History
    level: Level

    @property
    def now(self) -> float:
        return self.clock.now

    def ahead(self, schedule: Row, *more: float) -> Row:
        """The times after now, of a schedule and of later times."""
        times = np.append(schedule, [time for time in more if not schedule.size or time > schedule[-1]])
        return times[times > self.now]

    def warn(self, code: str, message: str) -> None:
        self.clock.warnings.append(Notice(code=code, message=message))

    def need_positive_level(self, reason: str) -> None:
        if not self.level.positive:
            raise invalid("product.weights", f"{reason} needs a level above zero, so no weight can be negative.")


Timeline = dict[str, Any]
"""A product's time fields in absolute years, a float or an array each. Its last is the payment."""


class Product(Terms):
    """A new product subclasses this, and is named in `engine.products.PRODUCTS`."""

    type: str
    notional: Positive = 1.0
    """Multiplies the payoff."""

    on_assets: ClassVar[bool] = False

    @abstractmethod
    def timeline(self, clock: Clock) -> Timeline:
        """Every time field, checked and with defaults filled in. The field that holds the payment comes last."""

    @abstractmethod
    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        """Fold in the past. Not called once the trade has paid."""

    def level(self, assets: int) -> Level:
        return Level("basket", np.ones(1))


class AssetProduct(Product):
    """A product on the level of one or more assets."""

    underlying: Annotated[Underlying, ANY_CASE] = "basket"
    """The level: the weighted sum of the spots, or the best or the worst weighted spot."""
    weights: Annotated[list[Number], Field(min_length=1, max_length=MAX_ASSETS)] | None = None
    """Units of each asset. By default 1/d each for a basket of d, else 1."""

    on_assets: ClassVar[bool] = True

    def level(self, assets: int) -> Level:
        if self.weights is None:
            return Level(self.underlying, np.full(assets, 1 / assets if self.underlying == "basket" else 1.0))
        weights = np.array(self.weights)
        if weights.size != assets:
            raise invalid("product.weights", f"{weights.size} given, but the market has {assets} assets.")
        if self.underlying != "basket" and weights.min() < 1e-15:
            raise invalid("product.weights", f"Each must be above zero for {self.underlying}.")
        if np.abs(weights).max() < 1e-15:
            raise invalid("product.weights", "They are all zero.")
        return Level(self.underlying, weights)


def check_strike(strike: float | str, level: Level) -> None:
    if isinstance(strike, float) and strike < 0 and level.positive:
        raise invalid("product.strike", f"{strike:g} is negative, and the level never is.")


def schedule_by(expiry: float, schedule: Schedule, clock: Clock, name: str) -> Row:
    """A schedule that may not run past expiry. A last time within a second of expiry is expiry."""
    times = clock.schedule(schedule, name)
    if clock.same(times[-1], expiry):
        times[-1] = expiry
    elif times[-1] > expiry:
        field = f"{name}.end" if isinstance(schedule, Steps) else f"{name}[{times.size - 1}]"
        raise invalid(field, f"{clock.show(times[-1])} is after the expiry, {clock.show(expiry)}.")
    return times


def monitored(monitoring: Monitoring, expiry: float, clock: Clock) -> Timeline:
    """The timeline of a barrier or a lookback. Continuous monitoring has no schedule."""
    times = None if isinstance(monitoring, str) else schedule_by(expiry, monitoring, clock, "product.monitoring")
    return {"monitoring": times, "expiry": expiry}


def closing_levels(seen: Observed, fixed: float | None) -> Row:
    """The level at expiry: the last one seen, unless it is now and has been fixed."""
    closing: Row = seen.levels[-1] if fixed is None else np.full(seen.levels.shape[1], fixed)
    return closing
