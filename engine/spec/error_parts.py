"""The error budget of a figure, and how its parts add."""

import math

from pydantic import BaseModel, ConfigDict

from requote.engine.spec import DESCRIBED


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
