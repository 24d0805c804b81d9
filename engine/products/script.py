"""Any payoff on discrete dates, written in a small subset of Python's syntax."""

import keyword
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, final

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from requote.engine.numerics.arrays import Cube, Flags, Grid, Row
from requote.engine.products.base import Product, Setting, Timeline
from requote.engine.products.blur import GAUSSIAN_VARIANCES, GAUSSIAN_WEIGHTS, Blur, Slopes
from requote.engine.products.contract import Contract, Observed
from requote.engine.products.endable_script import with_rights
from requote.engine.products.lines import PathLines
from requote.engine.products.scripting.evaluate import evaluate
from requote.engine.products.scripting.size import trial_size
from requote.engine.products.scripting.stages import Fixings, Remainder, Unrolled, remainder, unrolled
from requote.engine.products.scripting.syntax import FUNCTIONS, ScriptError, parse
from requote.engine.products.terms import Threshold
from requote.engine.spec.base import MAX_DATES, Number, either, is_list, shown
from requote.engine.spec.errors import invalid
from requote.engine.spec.times import Clock, Instant, Schedule, Steps, Time

MAX_NAMES = 100
_OVERSHOOT = 0.03
"""About how far, as a share of the spot, a rare path goes past a kink: a usual deviation, over a few."""


@final
@dataclass(frozen=True, kw_only=True)
class ScriptContract(Contract):
    """Runs a tape. Its faults are noted on what it saw, as only the engine knows whether those paths are real."""

    script: Remainder = field(compare=False)
    fixings: Fixings
    """Those that have been folded into it."""

    reads_assets, reads_level = True, False

    def cash_flows(self, seen: Observed) -> Grid:
        assert seen.spots is not None
        flows, seen.faults[:] = evaluate(self.script.tape, seen.spots, len(self.payments))
        return flows

    def gradient(self, seen: Observed, discounts: Row) -> Cube:
        assert seen.spots is not None
        slopes, _ = evaluate(self.script.adjoint, seen.spots, math.prod(seen.spots.shape[:2]), discounts)
        return slopes.reshape(seen.spots.shape)

    def blurred(self, seen: Observed, discounts: Row, blur: Blur, slopes: Slopes | None) -> Grid:
        """Its means along a line that scales all the spots are blurred by a Gaussian."""
        assert seen.spots is not None
        widths = blur.widths(blur.start, np.arange(1, blur.variances.size)) / blur.start
        centre = np.zeros(seen.spots.shape[2])
        lines = [PathLines(widths * math.sqrt(variance), centre) for variance in GAUSSIAN_VARIANCES]
        if slopes is None:
            values: Grid = GAUSSIAN_WEIGHTS @ [discounts @ self.mean_flows(seen, line) for line in lines]
            return values
        tape, rows = self.script.means_adjoint, math.prod(seen.spots.shape[:2])
        found = [evaluate(tape, seen.spots, rows, np.append(line.slopes, discounts), centre)[0] for line in lines]
        slopes.seen += np.tensordot(GAUSSIAN_WEIGHTS, found, 1).reshape(slopes.seen.shape)
        return np.empty((0, 0))

    @property
    def blurs(self) -> bool:
        return self.discontinuous and self.script.means is not None

    def mean_flows(self, seen: Observed, line: PathLines) -> Grid:
        assert seen.spots is not None and self.script.means
        return evaluate(self.script.means, seen.spots, len(self.payments), *line)[0]

    @property
    def means_cost(self) -> float | None:
        return self.script.means.cost if self.script.means else None

    @property
    def known(self) -> tuple[Flags, Flags]:
        certain = [isinstance(each, float) for each in self.script.ends]
        return self.script.certain, np.array([*certain, all(certain)] if certain else [], bool)

    @property
    def figures(self) -> Sequence[str]:
        return [*["end_probabilities"] * self.end_times.size, "expected_life"] if self.end_times.size else ()

    @property
    def end_times(self) -> Row:
        return self.script.end_times

    def measure(self, seen: Observed) -> Grid:
        assert seen.spots is not None
        figures, _ = evaluate(self.script.ends_tape, seen.spots, len(self.figures))
        figures[-1] = self.time_of_end(figures)
        return figures

    @property
    def thresholds(self) -> Sequence[Threshold]:
        return self.script.thresholds

    @property
    def plateaus(self) -> None:
        return None

    @property
    def largest_jump(self) -> float:
        return (self.size or 0.0) * (1.0 if self.discontinuous else _OVERSHOOT)

    @property
    def cost(self) -> float:
        return self.script.tape.cost


def _readable(code: Any) -> Any:
    """One string, so that lines in a list make the same trade."""
    if is_list(code) and all(isinstance(line, str) for line in code):
        code = "\n".join(line.rstrip("\r\n") for line in code)
    if not isinstance(code, str):
        raise ValueError(f"{shown(code)} is neither a string nor a list of strings.")
    parse(code)
    return code


def _named(names: Any) -> Any:
    if isinstance(names, dict) and len(names) > MAX_NAMES:
        raise ValueError(f"There are {len(names):,} names, and the limit is {MAX_NAMES}.")
    for name in names if isinstance(names, dict) else ():
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_]\w{0,63}", name, re.ASCII):
            raise ValueError(f"{shown(name)} is no name. Use up to 64 letters, digits and _, with no digit first.")
        if keyword.iskeyword(name) or name in (*FUNCTIONS, "assets"):
            raise ValueError(f"{name} is built in. Choose another name.")
    return names


_NAMED, _IN_ORDER = BeforeValidator(_named), AfterValidator(lambda names: dict(sorted(names.items())))
if TYPE_CHECKING:
    Code = str
    Times = Instant | Schedule
    Parameter = float | list[float]
else:
    Code = Annotated[str, BeforeValidator(_readable, json_schema_input_type=str | list[str])]
    Times = either(lambda value: is_list(value) or isinstance(value, dict | Steps), Schedule, Time)
    Parameter = either(is_list, Annotated[list[Number], Field(max_length=MAX_DATES)], Number)


class Script(Product):
    """Pays what its code says."""

    type: Literal["script"]
    """The kind of product."""
    times: Annotated[dict[str, Times], Field(min_length=1), _NAMED, _IN_ORDER]
    """Names for the times and the schedules that the code uses."""
    parameters: Annotated[dict[str, Parameter], _NAMED, _IN_ORDER] = {}  # noqa: RUF012 (Pydantic copies it)
    """Names for numbers and lists of numbers."""
    code: Annotated[Code, Field(json_schema_extra={"contentMediaType": "text/x-python"})]
    """A string, or a list of lines, with `spot(asset, t)`, `pay(amount, t)`, `stop()` and rights. It is only parsed."""

    on_assets: ClassVar[bool] = True

    @property
    def early_exercise(self) -> bool:
        return parse(self.code).party is not None

    def timeline(self, clock: Clock) -> Timeline:
        timeline, count = Timeline(), 0
        for name, given in self.times.items():
            if name in self.parameters:
                raise invalid(f"product.parameters.{name}", "This name is in times too.")
            place = f"product.times.{name}"
            times = clock.schedule(given, place) if isinstance(given, list | Steps) else clock.years(given, place)
            timeline[f"times.{name}"], count = times, count + np.size(times)
            if count > 2 * MAX_DATES:
                raise invalid("product.times", f"There are more than {2 * MAX_DATES:,} times in all.")
        return {**timeline, "times": float(np.hstack(list(timeline.values())).max())}

    def check(self, timeline: Timeline, setting: Setting) -> None:
        self._unrolled(timeline, setting)

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        script, market, now = self._unrolled(timeline, setting), setting.market, setting.now
        past = setting.history.spots(script.observations).tolist()
        fixings = tuple(None if math.isnan(spots[0]) else tuple(spots) for spots in past)
        today = now if any(right.time == now for right in script.payoff.ledger.rights) else None
        rest = remainder(script, fixings, sum(time < now for time in script.payoff.flows), market.assets, today)
        setting.history.levels(rest.missing, setting.level)  # which refuses them, by time
        if not rest.payments:
            setting.warn("already_paid", "The script has nothing left to pay.")
        spots = tuple(float(f"{spot:.2g}") for spot in market.spots)  # Two digits, so that most ticks find the cache.
        held = ScriptContract(
            level=setting.level,
            times=rest.times,
            payments=rest.payments or (now,),
            simplified=not rest.times.size,
            discontinuous=rest.jumps,
            per_unit=rest.bounded,
            size=max(trial_size(tape, spots, rest.times.size) for tape in rest.sizing),
            script=rest,
            fixings=fixings,
        )
        return with_rights(held, rest.stepwise, script.party, spots) if rest.stepwise and script.party else held

    def _unrolled(self, timeline: Timeline, setting: Setting) -> Unrolled:
        times = tuple((name, _hashable(np.asarray(timeline[f"times.{name}"]).tolist())) for name in self.times)
        parameters = tuple((name, _hashable(value)) for name, value in self.parameters.items())
        try:
            return unrolled(self.code, times, parameters, setting.market.names, setting.clock.dated)
        except ScriptError as error:
            raise invalid("product.code", str(error)) from None


def _hashable(value: float | list[float]) -> float | tuple[float, ...]:
    return tuple(value) if isinstance(value, list) else value
