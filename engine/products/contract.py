"""A contract turns what it observes into cash flows. It knows no model, and does no discounting."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, final

import numpy as np

from requote.engine.numerics.arrays import Cube, Flags, Grid, Indices, Row
from requote.engine.numerics.bridges import Bridges, SwappedBridges
from requote.engine.products.blur import Blur, Slopes, Touch
from requote.engine.products.fixed_ahead import FixedAhead
from requote.engine.products.level import Level
from requote.engine.products.lines import PathLines
from requote.engine.products.terms import (
    Average,
    BondTerms,
    BoundedReturns,
    ExerciseRight,
    Extreme,
    KnockTerms,
    Range,
    Threshold,
    TouchTerms,
    Vanilla,
)
from requote.engine.spec.method import Construction
from requote.engine.spec.times import SAME_TIME


@dataclass(frozen=True)
class Observed:
    """What a contract sees of one block of paths."""

    levels: Grid
    """(1 + date, path): today's level, then one for each of the contract's times, or of the grid's if continuous."""
    spots: Cube | None = None
    """(1 + date, asset, path), for a contract that `reads_assets`."""
    bridges: Bridges | SwappedBridges | None = None
    """Only a continuous contract has these."""
    draws: Grid | None = None
    """(step, path): normals of the contract's own, if it asks for them."""
    reaches: Grid | None = None
    """(step, path): for a blur, what decides how far each bridge goes."""
    bond: Callable[[float], Row] | None = None
    """Under a random rate: the value, at the last time, of 1 paid so many years later."""
    own_rows: Indices | None = None
    """Where the contract's own times are among `levels`, when those are the grid's."""
    faults: list[str] = field(default_factory=list)
    """Where a contract notes that its payoff has no value on one of these paths. It pays something finite there."""

    def rows_of(self, dates: Indices) -> Indices:
        """The rows of `levels` at some of the contract's times."""
        return dates + 1 if self.own_rows is None else self.own_rows[dates]

    def touch(self, blur: Blur, dates: Indices, edge: float, side: int) -> Touch:
        """Of an edge above the level (side 1) or below it (−1): on these dates, or at any time if there are bridges."""
        if self.bridges is None:
            return blur.on_dates(self.levels, self.rows_of(dates), edge, side)
        assert self.reaches is not None
        return blur.between(self.bridges, self.reaches, edge, side)

    def closing(self, fixed: float | None) -> Row:
        """The level at expiry: the last one seen, unless it has been fixed."""
        closing: Row = self.levels[-1] if fixed is None else np.full(self.levels.shape[1], fixed)
        return closing


@dataclass(frozen=True, kw_only=True)
class Contract(ABC):
    """A product with its past folded in. A technique asks it for terms, and doesn't apply when the answer is None."""

    level: Level
    times: Row
    """The observations still to come, in absolute years."""
    payments: tuple[float, ...]
    """The times, from now on and in order, at which it may pay."""
    continuous: bool = False
    """It watches the level between times too."""
    simplified: bool = False
    """Its past has made it a simpler contract, to which techniques named for the product may no longer apply."""
    discontinuous: bool = False
    """What it pays can jump between two nearby paths."""
    per_unit: bool = False
    """It pays a pure number, not an amount of the level."""
    size: float | None = field(default=None, compare=False)
    """About the most that it pays, where that is neither 1 nor the level."""
    rebased: Row | None = None
    """It begins at the first of `times`, and sees each asset scaled so that its spot then is this."""
    fixed_ahead: FixedAhead | None = None
    """What it sees of some assets in the next hours is known. Its terms below then don't tell all that it pays."""
    marked: bool = False
    """Its gains are had as they arise, so nothing is discounted."""

    vanilla: Vanilla | None = None
    barrier: KnockTerms | None = None
    touch: TouchTerms | None = None
    average: Average | None = None
    extreme: Extreme | None = None
    returns: BoundedReturns | None = None
    bond: BondTerms | None = None
    exercise: ExerciseRight | None = None

    linear: ClassVar[bool] = False
    """What it pays is linear in the spots."""
    reads_assets: ClassVar[bool] = False
    """It observes each asset, and not just the level."""
    reads_level: ClassVar[bool] = True
    """If not, `Observed.levels` has the right shape and no meaning."""
    construction: ClassVar[Construction] = "bridge"
    """The construction to try first."""

    @abstractmethod
    def cash_flows(self, seen: Observed) -> Grid:
        """(payment, path), per unit of notional, in a new array."""

    def gradient(self, seen: Observed, discounts: Row) -> Grid | Cube:
        """Its adjoint, if any: the derivative of Σ discount × cash flow by each level, or each spot that it reads.

        The last payment's discount is 1.
        """
        raise NotImplementedError

    @property
    def has_gradient(self) -> bool:
        return type(self).gradient is not Contract.gradient and not (self.continuous or self.discontinuous)

    def blurred(self, seen: Observed, discounts: Row, blur: Blur, slopes: Slopes | None) -> Grid:
        """(variant, path): Σ discount × cash flow with its jumps blurred, if it can be.

        Given `slopes`, it adds to those, and need return no values.
        """
        raise NotImplementedError

    @property
    def blurs(self) -> bool:
        return type(self).blurred is not Contract.blurred and self.discontinuous

    def mean_flows(self, seen: Observed, line: PathLines) -> Grid:
        """The mean of `cash_flows` along each path's line, if it has a `means_cost`."""
        raise NotImplementedError

    @property
    def means_cost(self) -> float | None:
        """Modelled nanoseconds a path of `mean_flows`; None if it has no formula for them."""
        return None

    @property
    def pays_at_any_time(self) -> bool:
        """Then `cash_flows` begins with a row for the time of each row of `Observed.levels`."""
        return False

    @property
    def final_option(self) -> Vanilla | None:
        """The vanilla that it is, or that a barrier begins or ends."""
        return self.barrier.option if self.barrier else self.vanilla

    @property
    def watches(self) -> int:
        """1 if it depends on the highest level, −1 on the lowest, else 0."""
        watcher = self.barrier or self.extreme
        return watcher.side if watcher else 0

    @property
    def corridor(self) -> Range:
        """The levels below and above today's whose touch matters, when it watches for one."""
        edge = self.barrier.level if self.barrier else self.extreme.hurdle if self.extreme else np.nan
        return (edge, np.inf) if self.watches < 0 else (-np.inf, edge) if self.watches > 0 else (-np.inf, np.inf)

    def edges(self, times: Row) -> Grid | None:
        """(time, edge): the levels at which each time puts a kink in the price, or infinities. None for any level."""
        terms = self.barrier or self.touch
        option = terms.option if terms else self.vanilla
        edges = np.tile([*self.corridor, np.inf], (times.size, 1))
        if option:
            edges[times >= self.times[-1] - SAME_TIME, -1] = option.strike
        return edges if option or np.isfinite(self.corridor).any() else None

    @property
    def thresholds(self) -> Sequence[Threshold]:
        """Its strikes and barriers. Those of a best-of or a worst-of hold for each asset alone."""
        edges = self.edges(self.times)
        struck = self.average, self.exercise and self.exercise.option
        last = {terms.strike: float(self.times[-1]) for terms in struck if terms and terms.strike}
        for level in () if edges is None else np.unique(edges[np.isfinite(edges)]).tolist():
            last[level] = float(self.times[(edges == level).any(1)][-1])
        sums = [self.level.weights] if self.level.linear else np.diag(self.level.weights)
        return [Threshold(weights, level, time) for level, time in last.items() for weights in sums]

    def sparser(self, stride: int, shift: float, after: float = -np.inf) -> "Contract | None":
        """With one in so many of the dates that only watch its barriers, and those nearer by this much in the log.

        It has none of those dates up to the time `after`.
        """
        return None

    @property
    def figures(self) -> Sequence[str]:
        """What else it reports: a field of the result for each row of `measure`, repeated for a list."""
        return ()

    @property
    def end_times(self) -> Row:
        """If it reports its chances of ending early: their times. They come first, and `expected_life` last."""
        return np.empty(0)

    def time_of_end(self, figures: Grid) -> Row:
        """On each path, from those chances. It is its last time where there is none."""
        times = self.end_times
        last = max(self.times[-1:].tolist() + times[-1:].tolist())
        found: Row = last + (times - last) @ figures[: times.size]
        return found

    def measure(self, seen: Observed) -> Grid:
        """(figure, path), undiscounted. `expected_life` is given as the time of the end."""
        return np.empty((0, seen.levels.shape[1]))

    def mean_figures(self, seen: Observed, line: PathLines) -> Grid:
        """The mean of `measure` along each path's line, or else its value on the path."""
        return self.measure(seen)

    @property
    def known(self) -> tuple[Flags, Flags]:
        """The payments, and the figures, that are the same on every path."""
        return np.zeros(len(self.payments), bool), np.zeros(len(self.figures), bool)

    @property
    def cost(self) -> float:
        """Modelled nanoseconds a path, where that is not small beside the model's."""
        return 0.0

    @property
    def own_draws(self) -> int:
        """Normals that it needs for each step: 0 or 1."""
        return 0

    @property
    def plateaus(self) -> Range | None:
        """Payoffs that whole regions of paths share, or None to have them found by trial.

        A sample that hardly leaves them has seen too little.
        """
        return (0.0, 0.0)

    @property
    def largest_jump(self) -> float:
        """How far a rare path's payoff may lie from all the others', where their own spread doesn't tell."""
        return 0.0

    def exposure(self, times: Row) -> Row:
        """How much a shock in the step that ends at each time moves the payoff, up to a factor."""
        return np.ones(times.size)

    def smooth_until(self) -> float:
        """The price is smooth in the spot on the scale of the level's deviation by this time."""
        return float(self.times[0])


@final
@dataclass(frozen=True, kw_only=True)
class Settled(Contract):
    """Nothing is left to chance."""

    amount: float

    def cash_flows(self, seen: Observed) -> Grid:
        return np.full((1, seen.levels.shape[1]), self.amount)


def settled(level: Level, payment: float, amount: float) -> Settled:
    return Settled(level=level, times=np.empty(0), payments=(payment,), amount=amount, simplified=True)


def one_in(stride: int, times: Row, after: float) -> Indices:
    """Of the times that come after one, counting back from the last. That one is always among them."""
    chosen = np.arange((times.size - 1) % stride, times.size, stride)
    return chosen.compress((times[chosen] > after) | (chosen == times.size - 1))
