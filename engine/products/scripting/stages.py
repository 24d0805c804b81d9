"""A script's two costly stages, each cached: the API, the workers and every anchor resolve the same trade."""

import gc
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from requote.engine.numerics.arrays import Flags, Row
from requote.engine.numerics.caches import cached_by_count
from requote.engine.products.scripting import graph as g
from requote.engine.products.scripting.adjoint import slopes
from requote.engine.products.scripting.graph import SPOT, Graph, Node, Value, behind, bounds
from requote.engine.products.scripting.jumps import jumps
from requote.engine.products.scripting.means import means
from requote.engine.products.scripting.past import fold_past
from requote.engine.products.scripting.payoff import Payoff
from requote.engine.products.scripting.stepwise import Stepwise
from requote.engine.products.scripting.syntax import parse
from requote.engine.products.scripting.tape import Tape, record
from requote.engine.products.scripting.thresholds import thresholds
from requote.engine.products.scripting.unroll import unroll
from requote.engine.products.scripting.values import Moment
from requote.engine.products.terms import Threshold
from requote.engine.spec.base import MAX_AMOUNT
from requote.engine.spec.times import SAME_TIME

_CACHED = 16
"""Scripts that a process keeps at each stage. The largest take tens of megabytes; a usual one is quick to redo."""

Given = tuple[tuple[str, float | tuple[float, ...]], ...]
"""Names, each with a number or a list."""
Fixings = tuple[tuple[float, ...] | None, ...]
"""The spots at each past observation, where they are known."""


@dataclass(frozen=True, eq=False)
class Unrolled:
    """A script's whole life, whatever `as_of` is."""

    payoff: Payoff
    observations: Row
    party: int | None


@contextmanager
def _uncollected() -> Iterator[None]:
    """Making many nodes sets off collections of the whole process, which find nothing and double the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@cached_by_count(_CACHED)
@_uncollected()
def unrolled(code: str, times: Given, parameters: Given, assets: tuple[str | None, ...], dated: bool) -> Unrolled:
    moments, latest = {}, Moment(-math.inf)
    for time in sorted({time for _, given in times for time in (given if isinstance(given, tuple) else (given,))}):
        # Two schedules may reach one time with different rounding.
        moments[time] = latest = latest if time - latest.years <= SAME_TIME else Moment(time)
    named = {name: tuple(map(moments.get, each)) if isinstance(each, tuple) else moments[each] for name, each in times}
    payoff = unroll(source := parse(code), {**named, **dict(parameters)}, assets, dated)
    return Unrolled(payoff, _spot_times(behind(payoff.values, payoff.checks)), source.party)


class Remainder:
    """What is left of a script, once its past is folded in."""

    def __init__(self, payoff: Payoff, past: Row, assets: int, party: int | None, today: float | None) -> None:
        """`today` is given if a right has that time."""
        amounts, ledger = list(payoff.flows.values()) or [0.0], payoff.ledger
        self._amounts, self._assets, self.payments = amounts, assets, tuple(payoff.flows)
        self._payoff, self._party = payoff, party if ledger.rights else None
        needed = _spot_times(behind(payoff.values if ledger.rights else amounts))
        self.missing: Row = np.intersect1d(needed, past)
        """The times of the fixings that it lacks, and that can still matter."""
        stopping = _spot_times(behind(stop.amount for stop in ledger.stops))
        # No fixing is asked for, and no path is made longer or made at all, just to tell when it stops.
        told = not np.isin(stopping, past).any() and (
            not stopping.size or (needed.size and stopping[-1] <= self.payments[-1])
        )
        self.end_times: Row = np.array(payoff.end_times if told or ledger.rights else [], np.float64)
        """Those of the chances of ending that it reports."""
        chosen = [right.time for right in ledger.rights if right.time != today]
        checked = _spot_times(behind([], payoff.checks))
        self.times: Row = np.unique(np.concatenate([needed, checked, stopping if told else [], chosen]))
        self.tape = record(amounts, payoff.checks, self.times.tolist(), assets)
        self.certain: Flags = np.array([not isinstance(amount, Node) for amount in amounts])
        self.jumps = jumps(amounts)
        paid = [*amounts, *(right.amount for right in ledger.rights)]
        self.bounded = all(abs(bound) <= MAX_AMOUNT for amount in paid for bound in bounds(amount))
        """What it pays doesn't grow with the spots."""

    @cached_property
    def ends(self) -> list[Value]:
        """For each of `end_times`: 1 on the paths that stop then."""
        stops = self._payoff.ledger.stops if self.end_times.size else []
        graph, ends = _graph_after(stop.amount for stop in stops), dict[float, Value]()
        for stop in stops:
            ends[stop.time] = graph.binary(g.ADD, ends.get(stop.time, 0.0), stop.amount)
        return [ends.get(time, 0.0) for time in self.end_times.tolist()]

    @cached_property
    def ends_tape(self) -> Tape:
        return record(self.ends, [], self.times.tolist(), self._assets)

    @cached_property
    @_uncollected()
    def stepwise(self) -> Stepwise | None:
        """If it has a right left."""
        return Stepwise(self._payoff, self.times.tolist(), self._assets, self._party) if self._party else None

    @cached_property
    def sizing(self) -> list[Tape]:
        """Tapes of which the one that pays the most gives its size: its own, and one that pays its largest right."""
        offers = [right.amount for right in self._payoff.ledger.rights]
        if not offers:
            return [self.tape]
        graph = _graph_after(offers)
        largest = reduce(partial(graph.binary, g.MAX), [graph.unary(g.ABS, each) for each in offers])
        paying = ([self._amounts] if any(self._amounts) else []) + ([[largest]] if largest else [])
        return [record(amounts, [], self.times.tolist(), self._assets) for amounts in paying] or [self.tape]

    @cached_property
    def adjoint(self) -> Tape:
        """It pays the slope by each spot."""
        times = self.times.tolist()
        return record(slopes(self._amounts, times, self._assets, sound=not self.tape.faults), [], times, self._assets)

    @cached_property
    def thresholds(self) -> list[Threshold]:
        return thresholds(behind(self._payoff.values if self._party else self._amounts), self._assets)

    @cached_property
    @_uncollected()
    def _means(self) -> list[Value] | None:
        return None if self.tape.faults else means(self._amounts, self.times.tolist())

    @cached_property
    @_uncollected()
    def means(self) -> Tape | None:
        """It pays each amount's mean along a line. None if the script may fault, as it might on no real path."""
        return record(self._means, [], self.times.tolist(), self._assets, in_turn=True) if self._means else None

    @cached_property
    @_uncollected()
    def means_adjoint(self) -> Tape:
        """It pays their slope by each spot. The discounts come after the line's own parameters."""
        assert self._means
        times = self.times.tolist()
        return record(slopes(self._means, times, self._assets, sound=True, first=len(times)), [], times, self._assets)


@cached_by_count(_CACHED)
@_uncollected()
def remainder(script: Unrolled, fixings: Fixings, paid: int, assets: int, today: float | None) -> Remainder:
    """It is keyed by what has happened, not by `as_of`, so that it serves until the next date."""
    past = script.observations[: len(fixings)]
    rest = fold_past(script.payoff, dict(zip(past.tolist(), fixings, strict=True)), paid)
    return Remainder(rest, past, assets, script.party, today)


def _graph_after(values: Iterable[Value]) -> Graph:
    """One that can build on these."""
    return Graph(first=max((each.index + 1 for each in values if isinstance(each, Node)), default=0))


def _spot_times(nodes: list[Node]) -> Row:
    return np.unique([node.args[0] for node in nodes if node.op == SPOT])
