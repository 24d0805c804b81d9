"""Where a quote stands: the numbers that a tick moves, and a digest of everything that it leaves as it was."""

import hashlib
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from requote.engine.cases.trade import Trade
from requote.engine.market.market import Curve, Shift
from requote.engine.numerics.arrays import Row
from requote.engine.numerics.pauses import may_pause


class Position(BaseModel):
    """Two quotes of a trade with one `frame` differ by a `Shift` alone."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    frame: str
    numbers: list[float]
    """The spots and `now`; then each volatility and the rate, or 0 for one that is not one number."""

    def move_to(self, other: "Position | None") -> Row | None:
        return np.subtract(other.numbers, self.numbers) if other and other.frame == self.frame else None

    def slides_to(self, other: "Position | None") -> bool:
        """Whether nothing but the spots and the time differ."""
        move = self.move_to(other)
        return move is not None and not move[move.size // 2 :].any()


def as_shift(move: Row) -> Shift:
    assets = move.size // 2 - 1
    return Shift(spot=move[:assets], time=move[assets], volatility=move[assets + 1 : -1], rate=move[-1])


def position_of(trade: Trade) -> Position:
    market = trade.market
    # A surface's entry among the volatilities follows from the surface and the time.
    curves: list[Curve | None] = [
        None if at in market.surfaces else each for at, each in enumerate(market.volatilities)
    ]
    curves.append(market.rate)
    levels = [float(each.values[0]) if each and each.values.size == 1 else 0.0 for each in curves]
    shaped = {at: each for at, each in enumerate(curves) if each and each.values.size > 1}
    yields = [each.values.tobytes() + each.pillars.tobytes() for each in market.yields]
    rest = repr(yields), market.dividends, market.correlation, market.quantos, market.surfaces
    digest = hashlib.blake2b(digest_size=8)
    _digest((trade.contract, trade.model, shaped, rest), digest)
    return Position(frame=digest.hexdigest(), numbers=[*market.spots.tolist(), market.now, *levels])


def _digest(value: Any, digest: "hashlib.blake2b") -> None:
    """Add what a value is made of. A dataclass's fields count as they do for its equality."""
    if isinstance(value, np.ndarray):
        digest.update(value.tobytes())
    elif isinstance(value, list | tuple):
        may_pause()
        for each in value:
            _digest(each, digest)
    elif isinstance(value, dict):
        _digest(list(value.items()), digest)
    elif names := _compared_fields(value.__class__):
        _digest([getattr(value, name) for name in names], digest)
    else:
        digest.update(repr(value).encode())
    digest.update(b";")


@cache
def _compared_fields(kind: type) -> list[str]:
    return [field.name for field in fields(kind) if field.compare] if is_dataclass(kind) else []
