"""A script with rights, cut at its times so that it can be run a date at a time from any state.

Its state at a time is every value that is known by then and still needed later. So nobody has to name it.
"""

import heapq
import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np

from requote.engine.numerics.arrays import Flags, Indices
from requote.engine.products.rights import RUNNING, Flows
from requote.engine.products.scripting import graph as g
from requote.engine.products.scripting.gauge import gauge_of
from requote.engine.products.scripting.graph import Check, Graph, Node, Value, behind, latest_of
from requote.engine.products.scripting.ordering import in_time_order
from requote.engine.products.scripting.payoff import Entry, Payoff, Right
from requote.engine.products.scripting.tape import Tape, record
from requote.engine.products.terms import HOLDER

_MOST_MEMORIES = 24
_CARRIERS = (g.ADD, g.SUB, g.MUL, g.DIV, g.LESS, g.AT_MOST)
"""With a constant, these carry a remembered value on."""

Amounts = dict[int, Value]
"""By item."""


class Stretch(NamedTuple):
    """A tape that pays into some items, and then into some further rows."""

    tape: Tape
    items: Indices
    rows: int
    """Of both kinds."""


class Stepwise:
    """Each tape reads the state's rows, and then any spots. An index is that of one of `times`, or −1 for today."""

    def __init__(self, payoff: Payoff, times: list[float], assets: int, party: int) -> None:
        """A right that is not after today is today's."""
        checked = [value for check in payoff.checks for value in (check.value, check.live)]
        ordered = in_time_order([*payoff.ledger.values, *checked])
        ledger = payoff.ledger.mapped(ordered)
        self._times, self._assets = times, assets
        self._indices = {time: index for index, time in enumerate(times)}
        self._checks = [
            Check(value, ordered(live), place)
            for risky, live, place in payoff.checks
            if isinstance(value := ordered(risky), Node)
        ]
        self._graph = Graph(first=max((node.index + 1 for node in behind(ledger.values, self._checks)), default=0))
        payments = {time: item for item, time in enumerate(payoff.flows)}
        ends = {time: item for item, time in enumerate(payoff.end_times, len(payments))}
        self._settled = defaultdict[int, Amounts](dict)
        """By index: what each time settles."""
        self._endings = defaultdict[int, Amounts](dict)
        """What ending it adds then. That takes back what the script goes on to settle at the same time."""
        self._offered = self._offer(ledger.rights, party, payments, ends)
        """1 on the paths where it may be ended."""
        offered_at = sorted({right.time for right in ledger.rights})
        for entries, items in ((ledger.payments, payments), (ledger.stops, ends)):
            for entry in entries:
                self._enter(entry, items[entry.time], offered_at[: bisect_right(offered_at, entry.after)])
        self._running = self._runs(ledger.stops)
        self._nodes, self._readers, self._lives = self._life_spans()
        self.gauge = gauge_of(self._nodes, assets)
        counts = np.zeros(len(times) + 1, np.int64)
        np.add.at(counts, self._lives[0], 1)
        np.add.at(counts, self._lives[1], -1)
        self.width = RUNNING + 1 + int(counts.cumsum().max())
        """The rows of its state."""
        self.observing, self.ending = cache(self._observing), cache(self._ending)
        self.memories, self.rows_at = cache(self._memories), cache(self._rows_at)

    @property
    def due(self) -> Flows:
        return _certain(self._settled[-1])

    @property
    def today(self) -> Flows | None:
        return _certain(self._endings[-1]) if self._offered.get(-1) == 1 else None

    @property
    def exercise_times(self) -> list[float]:
        return [self._times[index] for index in sorted(self._offered) if index >= 0]

    def open_items(self, count: int) -> Flags:
        later = [amounts for each in (self._settled, self._endings) for index, amounts in each.items() if index >= 0]
        cancelled = self._endings[-1].keys() & self._settled[-1].keys()
        return np.isin(np.arange(count), [*cancelled, *(item for amounts in later for item in amounts)])

    def _index(self, time: float) -> int:
        return self._indices.get(time, -1)

    def _add(self, amounts: Amounts, item: int, amount: Value, op: int = g.ADD) -> None:
        amounts[item] = self._graph.binary(op, amounts.get(item, 0.0), amount)

    def _offer(
        self, rights: Iterable[Right], party: int, payments: dict[float, int], ends: dict[float, int]
    ) -> dict[int, Value]:
        """Of two rights at one time, the party takes the better."""
        graph, offered = self._graph, dict[int, Value]()
        for time, amount, live in rights:
            index, item = self._index(time), payments[time]
            if index in offered:
                earlier = self._endings[index][item]
                better = graph.binary(g.MAX if party == HOLDER else g.MIN, earlier, amount)
                amount = graph.select(live, graph.select(offered[index], better, amount), earlier)
                live = graph.select(live, 1.0, offered[index])
            offered[index], self._endings[index] = live, {item: amount, ends[time]: 1.0}
        return offered

    def _enter(self, entry: Entry, item: int, rights: list[float]) -> None:
        """`rights` are the times of those that are left, and that would cancel it."""
        right = self._index(rights[-1]) if rights else -1
        index = max(self._index(latest_of(entry.amount)), right)
        self._add(self._settled[index], item, entry.amount)
        if rights and index == right:
            self._add(self._endings[index], item, entry.amount, g.SUB)

    def _runs(self, stops: Iterable[Entry]) -> list[Value]:
        """For each of its times: 1 on the paths that may still have something to settle after it."""
        stopped = defaultdict[int, list[Value]](list)
        for stop in stops:
            stopped[int(np.searchsorted(self._times, stop.settled))].append(stop.amount)
        running: list[Value] = [1.0]
        for index in range(len(self._times)):
            running.append(reduce(lambda on, stop: self._graph.select(stop, 0.0, on), stopped[index], running[-1]))
        return running[1:]

    def _life_spans(self) -> tuple[list[Node], dict[Node, list[Node]], Indices]:
        """Its nodes; those that read each; and ([first, past the last], node), the times whose state has each."""
        uses = [(index, value) for index, amounts in self._settled.items() for value in amounts.values()]
        uses += [(index + 1, value) for index, amounts in self._endings.items() for value in amounts.values()]
        uses += [(index + 1, live) for index, live in self._offered.items()]
        uses += [(self._checked_at(check), value) for check in self._checks for value in (check.value, check.live)]
        uses += enumerate(self._running)
        nodes, readers = behind(value for _, value in uses), defaultdict[Node, list[Node]](list)
        for node in nodes:
            for each in node.args:
                if isinstance(each, Node):
                    readers[each].append(node)
                    uses.append((self._index(node.latest), each))
        last = dict[Value, int]()
        for index, value in uses:
            last[value] = max(last.get(value, 0), index)
        spans = [(self._index(node.latest), last[node]) if node.latest > -math.inf else (0, 0) for node in nodes]
        return nodes, dict(readers), np.array(spans, np.int64).reshape(-1, 2).T

    def _checked_at(self, check: Check) -> int:
        return max(self._index(check.value.latest), self._index(latest_of(check.live)), 0)

    def _rows_at(self, index: int) -> dict[Node, int]:
        """The nodes in the state after one time, and the row of each."""
        held = np.flatnonzero((self._lives[0] <= index) & (index < self._lives[1])).tolist()
        return {self._nodes[place]: row for row, place in enumerate(held, RUNNING + 1)}

    def _observing(self, span: range) -> Stretch:
        """Its further rows are the new state. The spots at the span's times follow the old one."""
        settled = Amounts()
        for index in span:
            for item, amount in self._settled.get(index, {}).items():
                self._add(settled, item, amount)
        amounts = [*settled.values(), self._running[span[-1]], *self.rows_at(span[-1])]
        checks = [check for check in self._checks if self._checked_at(check) in span]
        given = dict(self.rows_at(span.start - 1))
        for node in behind(amounts, checks, given=given):
            if node.op == g.SPOT and node not in given:
                time, asset = node.args
                given[node] = self.width + (self._indices[time] - span.start) * self._assets + asset
        return Stretch(record(amounts, checks, [], 0, given=given), np.array(list(settled), np.int64), len(amounts))

    def _ending(self, index: int) -> Stretch:
        """Its further row is 1 where it may be ended."""
        amounts = self._endings[index]
        tape = record([*amounts.values(), self._offered[index]], [], [], 0, given=self.rows_at(index))
        return Stretch(tape, np.array(list(amounts), np.int64), len(amounts) + 1)

    def _memories(self, index: int) -> Stretch | None:
        """What the state comes to before it meets a later spot: so a running minimum may become a knock-in's flag."""
        divisors = self.gauge.divisors.values() if self.gauge else ()
        carried: dict[Node, Value] = {node: node for node in self.rows_at(index) if node not in divisors}
        pending, found, seen = list[tuple[int, Node]](), dict[Value, None](), set[Node]()

        def pass_on(node: Node) -> None:
            later = [each for each in self._readers.get(node, ()) if self._index(each.latest) > index]
            if not later:
                found[carried[node]] = None
            for each in set(later) - seen:
                seen.add(each)
                heapq.heappush(pending, (each.index, each))

        for node in list(carried):
            pass_on(node)
        while pending:
            _, node = heapq.heappop(pending)
            known = [carried.get(each, each) for each in node.args if each in carried or not isinstance(each, Node)]
            if node.op in (g.MIN, g.MAX) or (node.op in _CARRIERS and len(known) == 2):
                carried[node] = reduce(partial(self._graph.binary, node.op), known)
                pass_on(node)
            else:
                found |= dict.fromkeys(known)
        memories = list[Value](each for each in found if isinstance(each, Node))[:_MOST_MEMORIES]
        if not memories:
            return None
        return Stretch(record(memories, [], [], 0, given=self.rows_at(index)), np.empty(0, np.int64), len(memories))


def _certain(amounts: Amounts) -> Flows:
    """An amount that the past leaves without a value has a check, which fails the job."""
    return Flows.certain({item: 0.0 if isinstance(each, Node) else each for item, each in amounts.items()})
