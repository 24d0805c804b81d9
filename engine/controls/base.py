"""What every control is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

from engine.arrays import Row
from engine.models.black_scholes import Lognormal
from engine.models.heston import SquareRootVariance
from engine.products.base import Observed
from engine.world import World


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

    def __init__(self, world: World) -> None:
        self.world = world

    @staticmethod
    @abstractmethod
    def refusal(world: World) -> str | None:
        """Why it doesn't apply, if it doesn't."""

    @abstractmethod
    def rows(self, evidence: Evidence) -> list[Row]:
        """Its values on each path, less their known mean."""

    @property
    def cost(self) -> float:
        """Modelled nanoseconds a path."""
        return 5 + 0.25 * self.world.dynamics.carry.size


def need_lognormal_level(world: World) -> str | None:
    """The refusal of a control that is an option on a geometric basket."""
    if not isinstance(world.dynamics, Lognormal):
        return "its mean is known only under black_scholes and merton"
    return None if world.contract.level.positive else "it needs weights that are not negative"


def one_heston_asset(world: World) -> bool:
    return isinstance(world.dynamics, SquareRootVariance) and world.market.assets == 1 and world.contract.level.positive


def value_shares(world: World) -> Row:
    """The exponents of the geometric basket that moves most like the level."""
    shares: Row = world.holdings / world.holdings.sum()
    return shares
