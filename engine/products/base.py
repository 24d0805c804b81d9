"""What every product is: terms that a caller writes, which resolve to a contract."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from requote.engine.market.market import Market
from requote.engine.numerics.arrays import Row
from requote.engine.products.contract import Contract
from requote.engine.products.history import History
from requote.engine.products.level import Level, Underlying
from requote.engine.products.records import EXTREMES, Life
from requote.engine.spec.base import ANY_CASE, MAX_ASSETS, Number, Positive, Rate, Terms, either, later_field
from requote.engine.spec.errors import invalid
from requote.engine.spec.market import Currency
from requote.engine.spec.results import Notice
from requote.engine.spec.times import SAME_TIME, Clock, Schedule, Steps, Time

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

    def doubt_extreme(self, side: int) -> None:
        """For a trade that is known to have been monitored continuously before now."""
        if not self.history.states(name := EXTREMES[side]):
            self.warn(f"no_{name}", f"history.{name} is not given, so the {name} of the fixings stands for it.")

    def check_record(self, side: int, terms: Sequence[float], life: Life | None, barrier: float | None) -> None:
        """Refuse an extreme in currency that can't be one. `terms` has the trade's strike and barriers."""
        if (record := self.history.record(side)) and self.level.positive:
            record.check_currency(self.history.known_levels(self.level, [each for each in terms if each > 0]))
        if life:
            self.history.check_fixings(side, self.level, life, barrier)

    def need_positive_level(self, reason: str) -> None:
        if not self.level.positive:
            raise invalid("product.weights", f"{reason} needs a level above zero, so no weight can be negative.")


Timeline = dict[str, Any]
"""A product's time fields in absolute years, a float or an array each. Its last holds the last payment."""


def last_time(timeline: Timeline) -> float:
    return float(np.max(next(reversed(timeline.values()))))


def all_times(timeline: Timeline) -> Row:
    """In no order, and perhaps with repeats."""
    return np.hstack([each for each in timeline.values() if each is not None])


class Product(Terms):
    """A trade's terms, as a caller writes them. A subclass that names its `type` is offered in requests."""

    type: str
    notional: Positive = 1.0
    """Multiplies the payoff."""
    funding_spread: Rate = later_field(0.0)
    """Added to the rate that discounts its payments, as a fraction a year. Forwards stay as they are."""
    currency: Currency | None = later_field()
    """What it pays in, and is priced in; by default the market's. An asset in another currency is a quanto."""

    on_assets: ClassVar[bool] = False
    needs_assets: ClassVar[bool] = True
    """If not, a market may have any number of them, or none."""

    @property
    def linear_terms(self) -> tuple[str, ...]:
        """Fields in which its price is linear. `solve` needs no search for those, and finds any others by trying."""
        return ()

    @property
    def early_exercise(self) -> bool:
        """Whether one party may end it early. While that is still open, it resolves to an `ExerciseContract`."""
        return False

    @abstractmethod
    def timeline(self, clock: Clock) -> Timeline:
        """Every time field, checked and with defaults filled in. The field that holds the payment comes last."""

    def check(self, timeline: Timeline, setting: Setting) -> None:
        """Refuse terms that are wrong whatever `as_of` is, even once the trade has paid."""

    @abstractmethod
    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        """Fold in the past. Not called once the trade has paid."""

    def life(self, timeline: Timeline) -> Life | None:
        """When it watches its level continuously, if it does."""
        return None

    def level(self, assets: int) -> Level:
        """What its size is measured by, and by default all that it observes."""
        return Level("basket", np.full(max(assets, 1), 1 / max(assets, 1)))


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


class PaidOnce(AssetProduct):
    """A product that pays at expiry, or at a later `payment`."""

    payment: Time | None = later_field()
    """When it pays; by default at expiry. Between the two it is a known amount, which `history` fixes."""

    @abstractmethod
    def observation_times(self, clock: Clock) -> Timeline:
        """Its timeline without `payment`. The field that holds the expiry comes last."""

    def timeline(self, clock: Clock) -> Timeline:
        timeline = self.observation_times(clock)
        if self.payment is None:
            return timeline
        expiry, payment = last_time(timeline), clock.years(self.payment, "product.payment")
        if payment < expiry - SAME_TIME:
            raise invalid("product.payment", f"{clock.show(payment)} is before the expiry, {clock.show(expiry)}.")
        return {**timeline, "payment": expiry if clock.same(payment, expiry) else payment}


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
        rolled = isinstance(schedule, Steps) and times[-1] > clock.years(schedule.end, field) + SAME_TIME
        hint = " The schedule's end was rolled to that business day, and an expiry never is." if rolled else ""
        raise invalid(field, f"{clock.show(times[-1])} is after the expiry, {clock.show(expiry)}.{hint}")
    return times


class Monitored(PaidOnce):
    """A barrier, a touch or a lookback. Each declares its `expiry` and `monitoring`, in its own order."""

    start: Time | None = later_field()
    """When it began, by `as_of` at the latest. Under continuous monitoring, fixings before it don't count."""
    if TYPE_CHECKING:
        expiry: Time
        monitoring: Monitoring

    def observation_times(self, clock: Clock) -> Timeline:
        """Continuous monitoring has no schedule."""
        expiry, monitoring, name = clock.years(self.expiry, "product.expiry"), self.monitoring, "product.monitoring"
        times = None if isinstance(monitoring, str) else schedule_by(expiry, monitoring, clock, name)
        if self.start is None:
            return {"monitoring": times, "expiry": expiry}
        start = clock.years(self.start, "product.start")
        first, what = (expiry, "expiry") if times is None else (times[0], "first monitoring time")
        if start > first + SAME_TIME:
            raise invalid("product.start", f"{clock.show(start)} is after the {what}, {clock.show(first)}.")
        # A trade that is dated today is watched at once, although the day has yet to close.
        if times is None and clock.beginning(self.start, "product.start") > clock.now:
            reason = "Continuous monitoring that has yet to begin can't be priced: give monitoring a schedule."
            raise invalid("product.start", f"{clock.show(start)} is after as_of, {clock.show(clock.now)}. {reason}")
        return {"start": start, "monitoring": times, "expiry": expiry}

    def life(self, timeline: Timeline) -> Life | None:
        return life_of(timeline)


def life_of(timeline: Timeline) -> Life | None:
    """That of a `Monitored` product."""
    if timeline["monitoring"] is not None:
        return None
    start, expiry = timeline.get("start"), timeline["expiry"]
    return Life(-np.inf, expiry, expiry) if start is None else Life(start, start, expiry)
