"""A quote as a step from the trade's last simulated one, when only the spots and the time have moved.

The first tick surveys the markets around the anchor. It and later ones then add the expansion's changes to the anchor's
figures, and the changes' errors to theirs, with no paths.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from requote.engine.anchors.anchor import Anchor, current
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import Trade, resolve
from requote.engine.exercise import stored
from requote.engine.exercise.boundary import Boundary
from requote.engine.exercise.choices import Choices, laid_out
from requote.engine.exercise.dates import Layout
from requote.engine.exercise.exact import immediate_value
from requote.engine.exercise.expansion import expansion
from requote.engine.exercise.fitting import fit_responses
from requote.engine.exercise.greeks import Estimates, missed
from requote.engine.exercise.policy import Policy
from requote.engine.exercise.regressors import Regressors
from requote.engine.exercise.survey import REPLICATES, Survey
from requote.engine.numerics.arrays import Row
from requote.engine.numerics.rounds import Program
from requote.engine.pricing.demand import AS_TIGHT
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.base import validate
from requote.engine.spec.method import Greek
from requote.engine.spec.results import Bounds, Estimate, Notice
from requote.engine.statistics.run import Goal

_FORMAT = 1
"""Raise it whenever the meaning of what is stored changes, the expansion's terms included."""

_SURVEY_SHARE = 0.5
"""Of the cost of the anchor's quote, so that the tick that surveys is still cheaper than a cold one."""
_SURVEYED_WITHIN = 0.35
"""In steps. After a larger move the survey would serve few ticks, or none."""
_ROOM = 0.95
"""Nor would it, if the anchor's error is above this share of the target."""
_QUANTILE = 1.96


class _Record(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class Figures(_Record):
    """What a result says of the trade."""

    price: Estimate
    interval: tuple[float, float]
    bounds: Bounds
    greeks: Estimates
    notices: list[Notice]


class _Surveyed(_Record):
    steps: list[float]
    shares: list[float]
    coefficients: str


class Quoted(_Record):
    """A simulated quote, as its anchor keeps it beside the policy."""

    figures: Figures
    place: list[float]
    """The spots, then the time."""
    as_of: float | str
    """That time, as the request wrote it."""
    layout: Layout
    least_holding: float | None
    """As in `ExerciseBounds`; None if exercise today paid as much."""
    exercised: bool
    bias: float
    """The part of the price's error that more paths don't reduce."""
    cost: float
    """In modelled nanoseconds."""
    surveyed: _Surveyed | None = None

    @property
    def stepped_greeks(self) -> tuple[Greek, ...]:
        return tuple(greek for greek in self.figures.greeks if greek != "vega_by_expiry")


@dataclass(frozen=True)
class Step:
    """A tick's answer."""

    anchor: Anchor
    figures: Figures
    quoted: Quoted
    anchor_changed: bool = False


class Tick:
    """A request beside its trade's anchor."""

    def __init__(self, request: QuoteRequest, trade: Trade, choices: Choices, goal: Goal) -> None:
        self._request, self._trade, self._choices, self._goal = request, trade, choices, goal
        self._targets = request.accuracy.greeks or {}
        self.place = np.append(trade.market.spots, trade.market.now)

    def stored_with(self, policy: dict[str, Any], quoted: Quoted) -> dict[str, Any]:
        """An anchor's `policy` field."""
        text = quoted.model_dump_json()
        return policy | {"quoted": text, "quoted_digest": self._digest(text)}

    def step(self, anchors: Sequence[Anchor], key: str | None, seed: int) -> Program[Step | None]:
        """None when the quote must be simulated."""
        anchor = next((each for each in reversed(current(anchors)) if each.id == key and each.policy), None)
        if not anchor or not anchor.policy or self._goal.paths is not None:
            return None
        text = anchor.policy.get("quoted")
        if not isinstance(text, str) or anchor.policy.get("quoted_digest") != self._digest(text):
            return None
        quoted = Quoted.model_validate_json(text)
        if quoted.exercised:
            return Step(anchor, quoted.figures, quoted) if self._still_exercised(anchor, quoted) else None
        if quoted.least_holding is None or not set(self._request.greeks) <= set(quoted.stepped_greeks):
            return None
        if fresh := quoted.surveyed is None:
            quoted.surveyed = yield from self._survey(anchor, quoted, stream(seed, "survey", anchor.stream))
            anchor = anchor.model_copy(update={"policy": self.stored_with(anchor.policy, quoted)})
        figures = self._stepped(quoted)
        # A survey that has just been paid for is used, if the caller's own targets allow.
        if (
            figures
            and self._meets_targets(figures)
            and (fresh or self._as_tight(figures.greeks, quoted.figures.greeks))
        ):
            return Step(anchor, figures, quoted, fresh)
        return None

    def _digest(self, text: str) -> str:
        """It also covers all that must be as it was: the inputs but for the spots and the time, and what is past."""
        market, contract, right = self._trade.market, self._trade.contract, self._trade.contract.exercise
        assert right
        moving: Any = {"as_of": True, "assets": {"__all__": {"spot"}}}
        free: Any = {"market": moving, "method": {"seed", "resimulation"}, "accuracy": True, "greeks": True, "id": True}
        ahead = contract.times.size, len(market.dividends), np.unique(market.pillars[market.pillars > market.now]).size
        marked = [(surface.spot, surface.now) for surface in market.surfaces.values()]
        same = _FORMAT, self._request.model_dump_json(exclude=free), ahead, marked, float(right.past_total), text
        return hashlib.blake2b(repr(same).encode(errors="replace"), digest_size=16).hexdigest()

    def _recalled(self, anchor: Anchor, trade: Trade, layout: Layout) -> tuple[Policy, stored.Recalled] | None:
        case = laid_out(trade, self._choices, layout).case
        assert case is not None
        policy = Policy(Regressors(case))
        recalled = stored.recall(policy, [anchor], anchor.id, 0)
        return recalled and (policy, recalled)

    def _still_exercised(self, anchor: Anchor, quoted: Quoted) -> bool:
        """For an American, by the policy that the anchor's dual vouched for."""
        right = self._trade.contract.exercise
        if not right or right.times is not None or not immediate_value(self._trade):
            return False
        found = self._recalled(anchor, self._trade, quoted.layout)
        return Boundary.of(found[0]).well_inside if found else False

    def _survey(self, anchor: Anchor, quoted: Quoted, key: int) -> Program[_Surveyed | None]:
        if not self._meets_targets(quoted.figures, _ROOM):
            return None
        found = self._recalled(anchor, self._trade_then(quoted), quoted.layout)
        survey = found and Survey.of(found[0], quoted.stepped_greeks, _SURVEY_SHARE * quoted.cost)
        if not found or not survey or np.linalg.norm(self._move(quoted, survey.steps)) > _SURVEYED_WITHIN:
            return None
        yield from fit_responses(found[0], found[1].paths, stream(key, "responses"))
        if (coefficients := (yield from survey.coefficients(key))) is None:
            return None
        text = stored.encode(coefficients.ravel())
        return _Surveyed(steps=survey.steps.tolist(), shares=survey.shares.tolist(), coefficients=text)

    def _trade_then(self, quoted: Quoted) -> Trade:
        data = self._request.model_dump(mode="json", exclude_none=True)
        data["market"]["as_of"] = quoted.as_of
        for asset, spot in zip(data["market"]["assets"], quoted.place, strict=False):
            asset["spot"] = spot
        request = validate(QuoteRequest, data)
        return resolve(request, request.history)

    def _move(self, quoted: Quoted, steps: Row) -> Row:
        move: Row = (self.place - quoted.place) / steps[: self.place.size]
        return move

    def _stepped(self, quoted: Quoted) -> Figures | None:
        """None beyond the survey's first points, or where exercise today may be best."""
        if quoted.surveyed is None or quoted.least_holding is None:
            return None
        then, steps, shares = quoted.figures, np.array(quoted.surveyed.steps), np.array(quoted.surveyed.shares)
        move, coefficients = self._move(quoted, steps), stored.decode(quoted.surveyed.coefficients)
        if (distance := float(np.linalg.norm(move))) > 1:
            return None
        terms = expansion(self._trade.market.assets, quoted.stepped_greeks)
        (_, change), *changes = terms.changes(coefficients.reshape(-1, REPLICATES), steps, shares, move)
        if (immediate := immediate_value(self._trade)) and quoted.least_holding + change.value <= immediate:
            return None
        # The policy's loss and the grids' biases were measured at the anchor, and over a step they may double.
        change = _plus(change, Estimate(value=0.0, std_error=distance * quoted.bias))
        greeks = {
            greek: list(map(_plus, then.greeks[greek], (each for name, each in changes if name == greek)))
            for greek in self._request.greeks
        }
        price, lower, upper = (_plus(each, change, 0.0) for each in (then.price, then.bounds.lower, then.bounds.upper))
        widening = _QUANTILE * (lower.std_error - then.bounds.lower.std_error)
        interval = then.interval[0] + change.value - widening, then.interval[1] + change.value + widening
        bounds = Bounds(lower=lower, upper=upper, exercise_dates=then.bounds.exercise_dates)
        return then.model_copy(update={"price": price, "interval": interval, "bounds": bounds, "greeks": greeks})

    def _meets_targets(self, figures: Figures, share: float = 1.0) -> bool:
        targets = {greek: share * target for greek, target in self._targets.items()}
        allowed = share * (self._goal.error(figures.price.value) or 0.0)
        return figures.price.std_error <= allowed and not missed(figures.greeks, targets)

    def _as_tight(self, now: Estimates, then: Estimates) -> bool:
        pairs = (pair for greek in now.keys() - self._targets for pair in zip(now[greek], then[greek], strict=True))
        return all(new.std_error <= AS_TIGHT * old.std_error for new, old in pairs)


def _plus(one: Estimate, other: Estimate, least: float = -math.inf) -> Estimate:
    """The sum of two independent estimates."""
    return Estimate(value=max(one.value + other.value, least), std_error=math.hypot(one.std_error, other.std_error))
