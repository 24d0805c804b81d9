"""A script's statements, with its loops unrolled and its branches merged. Nothing here depends on `as_of`."""

import ast
import difflib
from collections.abc import Sequence
from datetime import date
from typing import Any, NamedTuple

from requote.engine.numerics.pauses import may_pause
from requote.engine.products.scripting.expressions import Expressions
from requote.engine.products.scripting.graph import ADD, Node, Payoff, Value, latest_of
from requote.engine.products.scripting.syntax import ParsedScript, Place, ScriptError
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
    statements = _Statements(names, assets, Clock(date.min if dated else None))
    statements.run(source.body)
    return Payoff(statements.flows, list(statements.checks.values()))


class _Outcome(NamedTuple):
    """What one branch leaves."""

    names: dict[str, Any]
    flows: dict[float, Value]
    alive: Value


class _Statements(Expressions):
    def __init__(self, names: dict[str, Any], assets: Sequence[str | None], clock: Clock) -> None:
        super().__init__(names, assets)
        self._clock = clock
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
                if statement.value.args:
                    self._pay(statement.value)
                else:
                    self.alive = 0.0

    def _pay(self, call: ast.Call) -> None:
        amount, when = number(self.read(call.args[0]), call.args[0]), time(self.read(call.args[1]), call.args[1])
        self.spend(len(self.conditions) / 4, call)
        for what, values in (("Its amount", [amount]), ("Whether it is made", [self.alive, *self.conditions])):
            if (latest := max(map(latest_of, values))) > when:
                paid, seen = self._clock.show(when), self._clock.show(latest)
                raise ScriptError(call, f"This payment at {paid} looks ahead. {what} depends on a spot at {seen}.")
        self._add_flow(when, self.select(self.alive, amount, 0.0, call), call)

    def _add_flow(self, when: float, amount: Value, where: ast.AST) -> None:
        self.flows[when] = self.apply(ADD, self.flows[when], amount, where) if when in self.flows else amount

    def _branch(self, node: ast.If) -> None:
        condition = number(self.read(node.test), node.test)
        if not isinstance(condition, Node):
            self.run(node.body if condition else node.orelse)
            return
        one = self._outcome(condition, node.body, node)
        other = _Outcome(self.names, {}, self.alive)
        if node.orelse:
            other = self._outcome(self.negation(condition, node), node.orelse, node)
        self.alive = self.select(condition, one.alive, other.alive, node)
        for when in one.flows | other.flows:
            self._add_flow(
                when, self.select(condition, one.flows.get(when, 0.0), other.flows.get(when, 0.0), node), node
            )
        if one.alive == 0 or other.alive == 0:  # the paths that go on all took the same branch
            self.names = other.names if one.alive == 0 else one.names
            return
        self.names = one.names | other.names
        for name in self.names:
            a, b = one.names.get(name), other.names.get(name)
            if a is not b:
                value = self.merged(condition, a, b, node)
                self.names[name] = _unusable(a, b, node) if value is None else value

    def _outcome(self, condition: Value, body: list[ast.stmt], where: ast.AST) -> _Outcome:
        self.spend(3 + len(self.names) / 4, where)
        before = _Outcome(self.names, self.flows, self.alive)
        self.names, self.flows = dict(self.names), {}
        self.conditions.append(condition)
        self.run(body)
        self.conditions.pop()
        outcome = _Outcome(self.names, self.flows, self.alive)
        self.names, self.flows, self.alive = before
        return outcome


def _unusable(a: Any, b: Any, where: ast.AST) -> Unusable:
    for value in (a, b):
        if isinstance(value, Unusable):
            return value
    branch = f"the if on line {Place.of(where).line}"
    if a is None or b is None:
        return Unusable(f"is not set on every path through {branch}")
    return Unusable(f"depends on the path through {branch}, which only numbers and like lists of them may")
