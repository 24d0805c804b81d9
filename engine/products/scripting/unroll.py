"""A script's statements, with its loops unrolled and its branches merged. Nothing here depends on `as_of`."""

import ast
import difflib
import math
from collections.abc import Sequence
from datetime import date
from typing import Any, NamedTuple

from requote.engine.numerics.pauses import may_pause
from requote.engine.products.scripting.expressions import Expressions
from requote.engine.products.scripting.graph import ADD, Node, Value, latest_of
from requote.engine.products.scripting.payoff import Entry, Ledger, Payoff, Right
from requote.engine.products.scripting.syntax import RIGHTS, ParsedScript, Place, ScriptError
from requote.engine.products.scripting.values import Unusable, items, number, time
from requote.engine.spec.base import shown
from requote.engine.spec.times import Clock


def unroll(source: ParsedScript, given: dict[str, Any], assets: Sequence[str | None], dated: bool) -> Payoff:
    """`given` has the times and the parameters. `dated` says how messages write a time."""
    names = {**given, "assets": tuple(map(float, range(len(assets))))}
    for name in source.free:
        if name.id not in names:
            near = difflib.get_close_matches(name.id[:80], list(names), n=1)
            hint = f"Did you mean {near[0]}?" if near else "Set it, or name it in times or parameters."
            raise ScriptError(name, f"{shown(name.id)} is unknown. {hint}")
    statements = _Statements(names, assets, Clock(date.min if dated else None), bool(source.party))
    statements.run(source.body)
    ledger = statements.ledger
    flows = dict.fromkeys((right.time for right in ledger.rights), 0.0) | statements.flows
    # A stop after the last payment stops nothing.
    last = max(flows, default=-math.inf)
    stops = [each for each in ledger.stops if -math.inf < each.time <= last]
    end_times = sorted({stop.time for stop in stops} | {right.time for right in ledger.rights})
    return Payoff(flows, list(statements.checks.values()), ledger._replace(stops=stops), end_times)


class _Way(NamedTuple):
    """The latest times that the statements on the way to one point of a script have met."""

    paid: float = -math.inf
    """Of a payment."""
    known: float = -math.inf
    """Of a spot that a payment depends on."""
    chosen: float = -math.inf
    """Of a right."""
    followed: float = -math.inf
    """Of a right that a payment or a stop has followed."""


class _Outcome(NamedTuple):
    """What one branch leaves."""

    names: dict[str, Any]
    flows: dict[float, Value]
    alive: Value
    way: _Way


class _Statements(Expressions):
    def __init__(self, names: dict[str, Any], assets: Sequence[str | None], clock: Clock, has_rights: bool) -> None:
        super().__init__(names, assets)
        self._clock, self._has_rights, self._way = clock, has_rights, _Way()
        self.ledger = Ledger([], [], [])
        self.flows: dict[float, Value] = {}
        """What the current branch pays at each time."""

    def run(self, body: list[ast.stmt]) -> None:
        for statement in body:
            if self.alive == 0:
                return
            self.spend(1, statement)
            if isinstance(statement, ast.Assign):
                value = self.read(statement.value)
                for target in statement.targets:
                    self.assign(target, value)
            elif isinstance(statement, ast.AugAssign):
                old, change = self.read(statement.target), self.read(statement.value)
                self.assign(statement.target, self.arithmetic(statement.op, old, change, statement))
            elif isinstance(statement, ast.If):
                self._branch(statement)
            elif isinstance(statement, ast.For):
                for item in items(self.read(statement.iter), statement.iter):
                    may_pause()
                    self.assign(statement.target, item)
                    self.run(statement.body)
            elif isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Call):
                self._act(statement.value)

    def _act(self, call: ast.Call) -> None:
        assert isinstance(call.func, ast.Name)
        if not call.args:
            self._stop()
            return
        amount, when = number(self.read(call.args[0]), call.args[0]), time(self.read(call.args[1]), call.args[1])
        self.spend(len(self.conditions) / 4, call)
        (self._offer if call.func.id in RIGHTS else self._pay)(amount, when, call)

    def _pay(self, amount: Value, when: float, call: ast.Call) -> None:
        way, known = self._way, self._known_by(amount, when, call, "payment", "Whether it is made")
        self._add_flow(when, self.select(self.alive, amount, 0.0, call), call)
        self._way = _Way(max(way.paid, when), max(way.known, known), way.chosen, way.chosen)
        if self._has_rights:
            self.ledger.payments.append(Entry(when, self.graph.select(self._live, amount, 0.0), way.chosen, known))

    def _stop(self) -> None:
        """It is dated by the last spot that decides it or, if the path doesn't, by the last payment before it."""
        way, live = self._way, self._live
        decided = max(latest_of(live), way.chosen)
        when = decided if self.conditions else max(decided, way.paid)
        self.ledger.stops.append(Entry(when, live, way.chosen, max(decided, way.known)))
        self.alive = 0.0

    def _offer(self, amount: Value, when: float, call: ast.Call) -> None:
        way, show = self._way, self._clock.show
        self._known_by(amount, when, call, "right", "Whether it is offered")
        if way.known > when:
            cause = f"A payment before this right would stand if it were used at {show(when)}, and depends on a spot"
            raise ScriptError(call, f"{cause} at {show(way.known)}. Make that payment after the right.")
        if way.followed == when:
            cause = f"A payment or a stop lies between this right and another at {show(when)}."
            raise ScriptError(call, f"{cause} Give one right at that time, with the better amount.")
        self._way = way._replace(chosen=when)
        self.ledger.rights.append(Right(when, amount, self._live))

    def _known_by(self, amount: Value, when: float, call: ast.Call, kind: str, happening: str) -> float:
        """The time of the last spot that a payment or a right depends on, which must not be after its own."""
        known, show = -math.inf, self._clock.show
        for what, values in (("Its amount", [amount]), (happening, [self.alive, *self.conditions])):
            if (known := max(known, *map(latest_of, values))) > when:
                raise ScriptError(
                    call, f"This {kind} at {show(when)} looks ahead. {what} depends on a spot at {show(known)}."
                )
        if self._way.chosen > when:
            cause = f"{happening} depends on the right at {show(self._way.chosen)} before it."
            raise ScriptError(call, f"This {kind} at {show(when)} looks ahead. {cause}")
        return known

    @property
    def _live(self) -> Value:
        """1 on the paths that get here."""
        live = self.alive
        for condition in self.conditions:
            live = self.graph.select(condition, live, 0.0)
        return live

    def _add_flow(self, when: float, amount: Value, where: ast.AST) -> None:
        self.flows[when] = self.apply(ADD, self.flows[when], amount, where) if when in self.flows else amount

    def _branch(self, node: ast.If) -> None:
        condition = number(self.read(node.test), node.test)
        if not isinstance(condition, Node):
            self.run(node.body if condition else node.orelse)
            return
        one = self._outcome(condition, node.body, node)
        other = _Outcome(self.names, {}, self.alive, self._way)
        if node.orelse:
            other = self._outcome(self.negation(condition, node), node.orelse, node)
        self.alive = self.select(condition, one.alive, other.alive, node)
        for when in one.flows | other.flows:
            self._add_flow(
                when, self.select(condition, one.flows.get(when, 0.0), other.flows.get(when, 0.0), node), node
            )
        if one.alive == 0 or other.alive == 0:  # the paths that go on all took the same branch
            self.names, _, _, way = other if one.alive == 0 else one
            self._way = way._replace(followed=way.chosen)
            return
        self._way = one.way if one.way is other.way else _Way(*map(max, one.way, other.way))
        self.names = one.names | other.names
        for name in self.names:
            a, b = one.names.get(name), other.names.get(name)
            if a is not b:
                value = self.merged(condition, a, b, node)
                self.names[name] = _unusable(a, b, node) if value is None else value

    def _outcome(self, condition: Value, body: list[ast.stmt], where: ast.AST) -> _Outcome:
        self.spend(3 + len(self.names) / 4, where)
        before = _Outcome(self.names, self.flows, self.alive, self._way)
        self.names, self.flows = dict(self.names), {}
        self.conditions.append(condition)
        self.run(body)
        self.conditions.pop()
        outcome = _Outcome(self.names, self.flows, self.alive, self._way)
        self.names, self.flows, self.alive, self._way = before
        return outcome


def _unusable(a: Any, b: Any, where: ast.AST) -> Unusable:
    for value in (a, b):
        if isinstance(value, Unusable):
            return value
    branch = f"the if on line {Place.of(where).line}"
    if a is None or b is None:
        return Unusable(f"is not set on every path through {branch}")
    return Unusable(f"depends on the path through {branch}, which only numbers and like lists of them may")
