"""The error budget of a figure, and how its parts add within one figure and across trades."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from pydantic import BaseModel, ConfigDict

from requote.engine.spec import DESCRIBED

_BIASES = ("time_steps", "approximation", "policy")


class ErrorParts(BaseModel):
    """What a standard error is made of. Their squares sum to its square."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, use_attribute_docstrings=DESCRIBED)

    sampling: float = 0.0
    """The noise of its own paths. More paths reduce it."""
    anchor: float = 0.0
    """The noise that comes with an earlier quote."""
    time_steps: float = 0.0
    """The allowance for the bias of the model's steps, and of an American's exercise dates."""
    approximation: float = 0.0
    """The allowance for what a surface's tables, a tick's polynomial or a Greek's differences leave out."""
    policy: float = 0.0
    """The allowance for an exercise policy that is not the best one."""

    @property
    def total(self) -> float:
        return math.hypot(*vars(self).values())

    @property
    def noise(self) -> float:
        return math.hypot(self.sampling, self.anchor)

    @property
    def bias(self) -> float:
        return math.hypot(self.time_steps, self.approximation, self.policy)

    @property
    def biases(self) -> "ErrorParts":
        """Those that a later quote has too, if it takes this figure on."""
        return self.model_copy(update={"sampling": 0.0, "anchor": 0.0})

    def plus(self, **parts: float) -> "ErrorParts":
        """With further errors that are independent of these."""
        return self.model_copy(update={name: math.hypot(vars(self)[name], more) for name, more in parts.items()})


class Summand(NamedTuple):
    """A quantity of one trade's figure, in a sum."""

    quantity: float
    errors: ErrorParts
    kind: str
    """Trades of one kind are taken to have biases of one sign."""
    anchor: Hashable = None
    """Trades with the same one inherit the same noise."""
    family: Hashable = None
    """Anchors with the same one may share draws."""


def added_up(summands: Iterable[Summand]) -> ErrorParts:
    """Each trade has paths of its own. Noise from one anchor adds with its signs, and within a family in size.

    Each bias of like trades adds with the signs of the quantities, but never to less than independent ones would.
    """
    sampling, inherited, alike = [], defaultdict[tuple[Hashable, Hashable], float](float), defaultdict(list)
    for each in summands:
        sampling.append(each.quantity * each.errors.sampling)
        inherited[each.family, each.anchor] += each.quantity * each.errors.anchor
        for name in _BIASES:
            alike[name, each.kind].append(each.quantity * getattr(each.errors, name))
    families = defaultdict[Hashable, float](float)
    for (family, _), noise in inherited.items():
        families[family] += abs(noise)
    total = ErrorParts(sampling=math.hypot(*sampling), anchor=math.hypot(*families.values()))
    for (name, _), biases in alike.items():
        total = total.plus(**{name: max(abs(math.fsum(biases)), math.hypot(*biases))})
    return total
