"""Any payoff on discrete dates, written in a small subset of Python's syntax."""

import keyword
import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, final

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from engine.numerics.arrays import Cube, Flags, Grid, Row
from engine.products.base import Product, Setting, Timeline
from engine.products.contract import Contract, Observed
from engine.products.scripting import adjoint
from engine.products.scripting.evaluate import evaluate
from engine.products.scripting.graph import SPOT, Node, Payoff, behind, bounds
from engine.products.scripting.jumps import jumps
from engine.products.scripting.past import fold_past
from engine.products.scripting.size import trial_size
from engine.products.scripting.syntax import FUNCTIONS, ScriptError, parse
from engine.products.scripting.tape import Tape, record
from engine.products.scripting.unroll import unroll
from engine.products.scripting.values import Moment
from engine.spec.base import MAX_AMOUNT, MAX_DATES, Number, either, is_list, shown
from engine.spec.errors import invalid
from engine.spec.times import SAME_TIME, Clock, Instant, Schedule, Steps, Time

MAX_NAMES = 100
_CACHED = 32
"""Scripts that a process keeps unrolled. The largest take some 20 MB each, and a usual one a thousandth of that."""


@final
@dataclass(frozen=True, kw_only=True)
class ScriptContract(Contract):
    """Runs a tape. Its faults are noted on what it saw, as only the engine knows whether those paths are real."""

    tape: Tape
    certain: Flags
    """The payments that no path changes."""

    reads_assets = True

    def cash_flows(self, seen: Observed) -> Grid:
        assert seen.spots is not None
        flows, seen.faults[:] = evaluate(self.tape, seen.spots, len(self.payments))
        return flows

    def gradient(self, seen: Observed, discounts: Row) -> Cube:
        assert seen.spots is not None
        return adjoint.gradient(self.tape, seen.spots, discounts)

    @property
    def has_gradient(self) -> bool:
        return not self.discontinuous

    @property
    def known(self) -> tuple[Flags, Flags]:
        return self.certain, super().known[1]

    @property
    def plateaus(self) -> None:
        return None

    @property
    def largest_jump(self) -> float:
        return (self.size or 0.0) * self.discontinuous

    @property
    def cost(self) -> float:
        return self.tape.cost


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
    """A string, or a list of lines, with `spot(asset, t)`, `pay(amount, t)` and `stop()`. It is never executed."""

    on_assets: ClassVar[bool] = True

    def timeline(self, clock: Clock) -> Timeline:
        timeline, count = Timeline(), 0
        for name, given in self.times.items():
            if name in self.parameters:
                raise invalid(f"product.parameters.{name}", "This name is in times too.")
            field = f"product.times.{name}"
            times = clock.schedule(given, field) if isinstance(given, list | Steps) else clock.years(given, field)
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
        rest = _rest(script, fixings, sum(time < now for time in script.payoff.flows), market.assets)
        setting.history.levels(rest.missing, setting.level)  # which refuses them, by time
        if not rest.payments:
            setting.warn("already_paid", "The script has nothing left to pay.")
        return ScriptContract(
            level=setting.level,
            times=rest.tape.times,
            payments=rest.payments or (now,),
            simplified=not rest.tape.times.size,
            discontinuous=rest.jumps,
            per_unit=rest.bounded,
            # Two digits, so that most ticks find it in the cache.
            size=trial_size(rest.tape, tuple(float(f"{spot:.2g}") for spot in market.spots)),
            tape=rest.tape,
            certain=rest.certain,
        )

    def _unrolled(self, timeline: Timeline, setting: Setting) -> "_Unrolled":
        times = tuple((name, _hashable(np.asarray(timeline[f"times.{name}"]).tolist())) for name in self.times)
        parameters = tuple((name, _hashable(value)) for name, value in self.parameters.items())
        try:
            return _unrolled(self.code, times, parameters, setting.market.names, setting.clock.dated)
        except ScriptError as error:
            raise invalid("product.code", str(error)) from None


Given = tuple[tuple[str, float | tuple[float, ...]], ...]


def _hashable(value: float | list[float]) -> float | tuple[float, ...]:
    return tuple(value) if isinstance(value, list) else value


@dataclass(frozen=True, eq=False)
class _Unrolled:
    payoff: Payoff
    observations: Row


@lru_cache(_CACHED)
def _unrolled(code: str, times: Given, parameters: Given, assets: tuple[str | None, ...], dated: bool) -> _Unrolled:
    moments, latest = {}, Moment(-math.inf)
    for time in sorted({time for _, given in times for time in (given if isinstance(given, tuple) else (given,))}):
        # Two schedules may reach one time with different rounding.
        moments[time] = latest = latest if time - latest.years <= SAME_TIME else Moment(time)
    named = {name: tuple(map(moments.get, each)) if isinstance(each, tuple) else moments[each] for name, each in times}
    payoff = unroll(parse(code), {**named, **dict(parameters)}, assets, dated)
    return _Unrolled(payoff, _spot_times(behind(payoff.flows.values(), payoff.checks)))


@dataclass(frozen=True)
class _Rest:
    """What is left of a script, once its past is folded in."""

    tape: Tape
    payments: tuple[float, ...]
    certain: Flags
    jumps: bool
    bounded: bool
    """What it pays doesn't grow with the spots."""
    missing: Row
    """The times of the fixings that it lacks, and that can still matter."""


@lru_cache(_CACHED)
def _rest(script: _Unrolled, past: tuple[tuple[float, ...] | None, ...], paid: int, assets: int) -> _Rest:
    """It is keyed by what has happened, not by `as_of`, so that it serves until the next date."""
    payoff = fold_past(script.payoff, dict(zip(script.observations.tolist(), past, strict=False)), paid)
    amounts = list(payoff.flows.values()) or [0.0]
    return _Rest(
        record(amounts, payoff.checks, assets),
        tuple(payoff.flows),
        np.array([not isinstance(amount, Node) for amount in amounts]),
        jumps(amounts),
        all(abs(bound) <= MAX_AMOUNT for amount in amounts for bound in bounds(amount)),
        np.intersect1d(_spot_times(behind(amounts)), script.observations[: len(past)]),
    )


def _spot_times(nodes: list[Node]) -> Row:
    return np.unique([node.args[0] for node in nodes if node.op == SPOT])
