"""What every control and every form of conditioning is, and how it tells `auto` of itself."""

from abc import ABC, abstractmethod
from enum import IntEnum, auto
from typing import Any, ClassVar

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.numerics.arrays import Grid, Row


class Promise(IntEnum):
    """How much a technique is likely to gain, the most first."""

    HEDGES_JUMPS = auto()
    INTEGRATES = auto()
    CLOSE_TWIN = auto()
    INTEGRATES_PART = auto()
    STEERS = auto()
    SERIES = auto()
    HEDGES = auto()
    TRIMS_TAIL = auto()
    PLAIN = auto()
    LOOSE_TWIN = auto()


Choice = dict[str, Any]
"""Fields of a `Plan`."""

Suggestions = list[tuple[Promise, Choice]]


class Technique(ABC):
    """It is built only where `refusal` gives None."""

    def __init__(self, case: PricingCase) -> None:
        self.case = case

    @staticmethod
    def refusal(case: PricingCase) -> str | None:
        """Why it doesn't apply, if it doesn't."""
        return None

    @staticmethod
    def suggestions(case: PricingCase) -> Suggestions:
        """How `auto` might use it, should it apply. Never as the closed form, which the caller has turned off."""
        return []

    @abstractmethod
    def rows(self, block: PathBlock) -> list[Row]:
        """Its values on each path."""

    width = 1
    """The rows that it gives."""

    @property
    def cost(self) -> float:
        """Modelled nanoseconds a path."""
        return 5 + 0.25 * self.case.dynamics.carry.size


class Control(Technique):
    """Its rows have a mean of zero, and move with the payoff."""

    needs_grid: ClassVar[bool] = False
    """It gains from steps between the contract's own dates."""


class Conditioner(Technique):
    """Its first row is the payoff's conditional mean, discounted. Any others are controls."""

    discontinuous = False
    tail_share = 0.0
    """About how much is left, at most, of what a path that is too rare for a sample would add to its mean."""
    kinked = False
    """What is left has a kink where two dates, or two assets, take turns to decide it."""

    def present_values(self, block: PathBlock) -> Grid:
        """(payment, path): their conditional means, if it has those too."""
        return block.present_values

    def figures(self, block: PathBlock) -> Grid:
        """The contract's, likewise."""
        return self.case.contract.measure(block.seen)

    @property
    def loadings(self) -> Row:
        """How much each factor moves what is left."""
        return self.case.dynamics.loadings(self.case.holdings)


def is_terminal(case: PricingCase) -> bool:
    """Whether it is a vanilla on one asset, which any twin of it would simply be."""
    return case.market.assets == 1 and case.contract.vanilla is not None


def need_lognormal_level(case: PricingCase) -> str | None:
    """The refusal of a control that is an option on a geometric basket."""
    if not case.dynamics.gaussian:
        return "its mean is known only under black_scholes and merton"
    return None if case.contract.level.positive else "it needs weights that are not negative"
