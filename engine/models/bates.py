"""Bates's model (1996). Its steps and its characteristic function are Heston's and Merton's together."""

from typing import ClassVar, Literal

from requote.engine.models.heston import Heston, SquareRootModel
from requote.engine.models.merton import JUMP_DRAWS, JUMP_RANGES, WithJumps


class Bates(WithJumps, SquareRootModel):
    """Heston's variance, with lognormal jumps that are independent of it and between assets.

    Each parameter is one number, or one an asset.
    """

    type: Literal["bates"]
    """The kind of model."""

    draws = (*SquareRootModel.draws, *JUMP_DRAWS)
    fit_ranges: ClassVar = Heston.fit_ranges | JUMP_RANGES

    @classmethod
    def fit_starts(cls, first: float, last: float) -> list[tuple[float, ...]]:
        """Each of Heston's, beside rare crashes and beside common small jumps."""
        jumps = [(0.1, -last, last / 2), (2.0, -last / 6, last / 6)]
        return [(*start, *each) for each in jumps for start in Heston.fit_starts(0.9 * first, 0.9 * last)]
