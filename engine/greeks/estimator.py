"""What every estimator of a Greek is."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, Protocol, TypeVar
from weakref import WeakKeyDictionary

from requote.engine.cases.case import PathBlock
from requote.engine.models.base import Dynamics
from requote.engine.numerics.arrays import Cube

_KEPT_SIZE, _KEPT_TABLES = 2**18, 2**21
"""The most `Dynamics.size` that one estimator keeps between blocks; and the same where they are dear to tabulate."""

T = TypeVar("T")

Redraw = Callable[[int], PathBlock]
"""The same block on an independent stream, for each number."""


class Traits(NamedTuple):
    """What an estimator's samples are like."""

    spared: bool = True
    """A share of the paths will do. It won't for smooth samples, as a share of the points is no net."""
    swept: bool = False
    smooth: bool = False
    """They jump only if the payoff does, and not at its kinks."""
    wide: bool = False
    """They see a jump or a kink through a blur or a wide difference."""
    scored: bool = False
    conditioned: bool = False
    gap: float = 0.0
    """Between the points of a plain difference, in broad scales."""


class Estimator(Protocol):
    """One way to one Greek. Work that several of them share has one name, and counts once."""

    @property
    def name(self) -> str: ...

    @property
    def traits(self) -> Traits: ...

    @property
    def checks(self) -> tuple[str, ...]:
        """The `ErrorParts` that its further rows bound, by their means."""

    @property
    def work(self) -> Mapping[Hashable, float]:
        """Modelled nanoseconds a path."""

    @property
    def builds(self) -> Mapping[Hashable, float]:
        """The times that it sets up the model."""

    def rows(self, block: PathBlock, redraw: Redraw) -> Cube:
        """(1 + check, figure, path). The means of the first are the Greek."""


def shared(block: PathBlock, key: Hashable, build: Callable[[], T]) -> T:
    """It is built once for a block, however many Greeks need it."""
    found: T = block.shared[key] if key in block.shared else block.shared.setdefault(key, build())
    return found


class Kept:
    """What a quote has built for moved markets. It serves each of its runs, and goes when its grid does."""

    def __init__(self) -> None:
        self._built = WeakKeyDictionary[Any, dict[Hashable, Any]]()

    def get(self, owner: object, key: Hashable, build: Callable[[], T], dynamics: Dynamics, among: float) -> T:
        """It is built anew each time if so many of the model's size would be too large."""
        built = self._built.setdefault(owner, {})
        found: T = built[key] if key in built else build()
        if among * dynamics.size <= (_KEPT_TABLES if dynamics.smiles else _KEPT_SIZE):
            built[key] = found
        return found
