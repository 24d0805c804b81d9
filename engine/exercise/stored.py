"""A policy kept for the trade's next quote. Any policy gives valid bounds, but only one that fits gives tight ones."""

import base64
import hashlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict

from requote.engine.anchors.anchor import Anchor
from requote.engine.exercise.case import ExerciseCase
from requote.engine.exercise.fitting import dispersion
from requote.engine.exercise.policy import Policy
from requote.engine.numerics.arrays import TINY, Row
from requote.engine.products.identity import digest_of

_FORMAT = 3
"""Raise it whenever the meaning of a policy's table changes."""

_MOST_NUMBERS = 40_000


class Leeway(NamedTuple):
    """How far the market may be from that of a policy's fit."""

    spots: float
    """In the deviations by which the training paths were dispersed."""
    share: float
    amount: float = 1e-12
    """The deviations, the interest and the dividends may each have moved by this share and this amount."""


FOR_TABLE = Leeway(0.5, 0.003)
"""A table is a small difference between large values, so it stands little when it is read against another market."""
_FOR_BOUNDARY = Leeway(0.5, 0.01)
"""A policy that still reads it against its own keeps its exercise boundary, and loses by the square of the move."""
FOR_HEDGE = Leeway(2.0, 0.15, 0.01)
"""Its hedge has a mean of zero wherever it is used."""


class _Stored(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    numbers: str
    """Base 64 of little-endian doubles: the outlook, then the table."""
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


def pack(policy: Policy, paths: int, gap: float) -> dict[str, Any] | None:
    """None for a policy too large to be worth keeping."""
    numbers = np.concatenate([*_outlook(policy.case), policy.table.ravel()])
    if numbers.size > _MOST_NUMBERS:
        return None
    text = base64.b64encode(numbers.astype("<f8").tobytes()).decode()
    return _Stored(numbers=text, paths=paths, gap=gap, digest=_digest(policy, text, paths, gap)).model_dump()


def recall(policy: Policy, anchors: Sequence[Anchor], paths: int, leeway: Leeway = FOR_TABLE) -> Recalled | None:
    """Fill the policy's table from an anchor that suits today's market."""
    case, outlook = policy.case, _outlook(policy.case)
    for anchor in reversed(anchors):
        try:
            stored = _Stored.model_validate(anchor.policy)
        except ValueError:
            continue
        intact = stored.digest == _digest(policy, stored.numbers, stored.paths, stored.gap)
        if not intact or stored.paths < 0.7 * paths:
            continue
        numbers = np.frombuffer(base64.b64decode(stored.numbers), "<f8")
        *then, table = np.split(numbers, np.cumsum([each.size for each in outlook]))
        if _is_near(case, outlook, then, leeway):
            policy.table[:] = table.reshape(policy.table.shape)
            return Recalled(anchor, stored.paths, stored.gap, stored.model_dump())
    return None


def suits(policy: Policy, case: ExerciseCase) -> bool:
    """Whether it loses next to nothing more in this case than in its own, and its hedge still has a mean of zero."""
    own = policy.case
    if case.market.surfaces and (case.market.spots != own.market.spots).any():  # Local volatility moves with them.
        return False
    if _layout(case) != _layout(own) or not np.array_equal(case.market.correlation, own.market.correlation):
        return False
    near = _is_near(own, _outlook(case), _outlook(own), _FOR_BOUNDARY)
    return near and (case.contract is own.contract or repr(case.contract) == repr(own.contract))


def pull(policy: Policy, case: ExerciseCase) -> float:
    """By about what share all that the best policy depends on, the spots aside, has moved from its own case."""
    if case.market is policy.case.market:
        return 0.0
    now, then = _outlook(case)[1:], _outlook(policy.case)[1:]
    interest, yields, deviations, dividends, correlation = (
        np.abs(new - old).max(initial=0.0) for new, old in zip(now[:5], then[:5], strict=True)
    )
    carry = max(np.abs(each).max() for each in (*now[:2], *then[:2])) + TINY
    pulls = [(interest + yields) / carry, deviations / then[2].max(), dividends / (then[3].max(initial=0.0) + TINY)]
    return min(math.hypot(*pulls, correlation), 1.0)


def _outlook(case: ExerciseCase) -> list[Row]:
    """The spots; then what the best policy depends on, beside the trade's terms and the model's."""
    variances = case.accrued(case.pricing.dynamics.typical_variances)
    interest = np.log(case.discounts[-1] / case.discounts)
    yields = case.carry[-1] - case.carry + interest[:, None]
    deviations = np.sqrt(np.maximum(variances[-1] - variances, 0.0))
    parts = interest, yields, deviations, case.dividends, case.market.correlation, np.array(case.contract.state)
    return [case.market.spots, *map(np.ravel, parts)]


def _is_near(case: ExerciseCase, now: list[Row], then: list[Row], leeway: Leeway) -> bool:
    return bool((np.abs(np.log(now[0] / then[0])) <= leeway.spots * dispersion(case) + 1e-12).all()) and all(
        np.abs(new - old).max(initial=0.0) <= leeway.share * np.abs(old).max(initial=0.0) + leeway.amount
        for new, old in zip(now[1:], then[1:], strict=True)
    )


def _layout(case: ExerciseCase) -> tuple[object, ...]:
    """All that must be exactly as it was."""
    dates, counts, model = case.dates, case.right.counts, case.pricing.trade.model.model_dump_json()
    fixed = None if counts is None else counts.tolist()
    layout = dates.exercisable.tolist(), dates.observed.tolist(), fixed, case.assets, case.european is None, model
    return (*layout, digest_of(ahead)) if (ahead := case.contract.fixed_ahead) else layout


def _digest(policy: Policy, *fields: object) -> str:
    same = _FORMAT, policy.table.shape, policy.layout, _layout(policy.case)
    return hashlib.blake2b(repr((same, fields)).encode(errors="replace"), digest_size=16).hexdigest()
