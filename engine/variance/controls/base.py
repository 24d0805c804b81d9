"""What every control is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

from engine.arrays import Row
from engine.models.black_scholes import Lognormal
from engine.models.heston import SquareRootVariance
from engine.products.base import Observed
from engine.case import PricingCase


@dataclass(frozen=True)
class Evidence:
    """One block of paths, as the controls see it."""

    seen: Observed
    shared: dict[str, Any] = field(default_factory=dict)
    """Work that several controls need."""


class Control(ABC):
    """Values with a mean of zero that move with the payoff. It is built only where `refusal` gives None."""

    width: ClassVar[int] = 1
    """The rows that it gives."""
    needs_grid: ClassVar[bool] = False
    """It gains from steps between the contract's own dates."""

    def __init__(self, case: PricingCase) -> None:
        self.case = case

    @staticmethod
    @abstractmethod
    def refusal(case: PricingCase) -> str | None:
        """Why it doesn't apply, if it doesn't."""

    @abstractmethod
    def rows(self, evidence: Evidence) -> list[Row]:
        """Its values on each path, less their known mean."""

    @property
    def cost(self) -> float:
        """Modelled nanoseconds a path."""
        return 5 + 0.25 * self.case.dynamics.carry.size


def need_lognormal_level(case: PricingCase) -> str | None:
    """The refusal of a control that is an option on a geometric basket."""
    if not isinstance(case.dynamics, Lognormal):
        return "its mean is known only under black_scholes and merton"
    return None if case.contract.level.positive else "it needs weights that are not negative"


def one_heston_asset(case: PricingCase) -> bool:
    return isinstance(case.dynamics, SquareRootVariance) and case.market.assets == 1 and case.contract.level.positive


def value_shares(case: PricingCase) -> Row:
    """The exponents of the geometric basket that moves most like the level."""
    shares: Row = case.holdings / case.holdings.sum()
    return shares
