"""A policy kept for the trade's next quote. Any policy gives valid bounds, but only one that fits gives tight ones."""

import base64
import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict

from requote.engine.anchors.anchor import Anchor, current
from requote.engine.exercise.fitting import dispersion
from requote.engine.exercise.policy import Policy
from requote.engine.numerics.arrays import Row

_FORMAT = 2
"""Raise it whenever the meaning of a policy's table changes."""

_MOST_NUMBERS = 40_000
_DRIFT = 0.003
"""By what share the deviations, the interest and the dividends may have moved. A policy is a small difference between
large values, so it stands little of that."""


class _Stored(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    numbers: str
    """Base 64 of little-endian doubles: the spots, the outlook, the table."""
    paths: int
    gap: float
    """The top of the duality gap's range in its first quote."""
    digest: str


class Recalled(NamedTuple):
    """Where a policy came from, and what is known of it."""

    anchor: Anchor
    paths: int
    gap: float
    packed: dict[str, Any]


def encode(numbers: Row) -> str:
    return base64.b64encode(numbers.astype("<f8").tobytes()).decode()


def decode(text: str) -> Row:
    return np.frombuffer(base64.b64decode(text), "<f8")


def pack(policy: Policy, paths: int, gap: float) -> dict[str, Any] | None:
    """None for a policy too large to be worth keeping."""
    numbers = np.concatenate([policy.regressors.case.today, *_outlook(policy), policy.table.ravel()])
    if numbers.size > _MOST_NUMBERS:
        return None
    text = encode(numbers)
    return _Stored(numbers=text, paths=paths, gap=gap, digest=_digest(policy, text, paths, gap)).model_dump()


def recall(policy: Policy, anchors: Sequence[Anchor], key: str | None, paths: int) -> Recalled | None:
    """Fill the policy's table from an anchor that suits today's market."""
    case, outlook = policy.regressors.case, _outlook(policy)
    for anchor in reversed(current(anchors)):
        try:
            stored = _Stored.model_validate(anchor.policy)
        except ValueError:
            continue
        intact = stored.digest == _digest(policy, stored.numbers, stored.paths, stored.gap)
        if anchor.id != key or not intact or stored.paths < 0.7 * paths:
            continue
        numbers = decode(stored.numbers)
        state, *then, table = np.split(numbers, np.cumsum([case.today.size] + [each.size for each in outlook]))
        near = np.abs(np.log(case.market.spots / state[: case.assets])) <= 0.5 * dispersion(case)
        if near.all() and all(map(_close, outlook, then)):
            policy.table[:] = table.reshape(policy.table.shape)
            return Recalled(anchor, stored.paths, stored.gap, stored.model_dump())
    return None


def _outlook(policy: Policy) -> list[Row]:
    """What the best policy depends on, beside the trade's terms and the model's."""
    case = policy.regressors.case
    variances = case.accrued(case.pricing.dynamics.typical_variances)
    interest = np.log(case.discounts[-1] / case.discounts)
    yields = case.carry[-1] - case.carry + interest[:, None]
    deviations = np.sqrt(np.maximum(variances[-1] - variances, 0.0))
    parts = interest, yields, deviations, case.dividends, case.market.correlation, case.right.past_total
    return [np.ravel(part) for part in parts]


def _close(now: Row, then: Row) -> bool:
    return bool(np.abs(now - then).max() <= _DRIFT * np.abs(then).max() + 1e-12)


def _digest(policy: Policy, *fields: object) -> str:
    """It also covers all that must be exactly as it was."""
    case, dates = policy.regressors.case, policy.dates
    layout = policy.table.shape, policy.regressors.coordinates.tolist(), dates.exercisable.tolist(), case.fixed.tolist()
    same = _FORMAT, layout, case.assets, case.european is None, case.pricing.trade.model.model_dump_json()
    return hashlib.blake2b(repr((same, fields)).encode(errors="replace"), digest_size=16).hexdigest()
