"""A script's expressions, turned into numbers where they are known and into nodes where they depend on the path."""

import ast
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from requote.engine.products.scripting import graph as g
from requote.engine.products.scripting.graph import Check, Graph, Node, Value
from requote.engine.products.scripting.syntax import Place, ScriptError
from requote.engine.products.scripting.values import Moment, Unusable, fixed, items, number, position, time, whole
from requote.engine.spec.base import shown

MAX_STEPS = 200_000
"""A script that takes them all is unrolled, or refused, in under 0.2 s."""
_OPERATION_STEPS, _CHECK_STEPS, _COPIES_A_STEP = 3, 4, 16
"""Reading a name or an expression is a step. These weigh other work by the time that it takes."""

_ARITHMETIC: dict[type, int] = {ast.Add: g.ADD, ast.Sub: g.SUB, ast.Mult: g.MUL, ast.Div: g.DIV, ast.Pow: g.POW}
_UNARY = {"abs": g.ABS, "exp": g.EXP, "log": g.LOG, "sqrt": g.SQRT}
_REDUCTIONS = {"min": g.MIN, "max": g.MAX, "sum": g.ADD}
_COMPARISONS: dict[type, tuple[int, bool]] = {
    **{ast.Lt: (g.LESS, False), ast.LtE: (g.AT_MOST, False), ast.Gt: (g.LESS, True), ast.GtE: (g.AT_MOST, True)},
    **{ast.Eq: (g.EQUAL, False), ast.NotEq: (g.EQUAL, False)},
}
"""Each one's operation, and whether its sides are swapped."""


class Expressions:
    """The names at one point of a script, and the paths that get there. Lists are tuples, so none is ever shared."""

    def __init__(self, names: dict[str, Any], assets: Sequence[str | None]) -> None:
        self.graph, self.names, self._assets = Graph(), names, assets
        self.checks: dict[tuple[Node, Value], Check] = {}
        self.alive: Value = 1.0
        """1 on the paths that have not stopped."""
        self.conditions: list[Value] = []
        """Those of the branches that lead here."""
        self._steps = 0.0
        self._members: dict[tuple[int, object], tuple[set[float], object]] = {}
        """Those of each list that has been searched, and the list, so that no other takes its id."""
        self._readers: dict[type, Callable[[Any], Any]] = {
            ast.Constant: operator.attrgetter("value"),
            ast.Name: self._name,
            ast.BinOp: lambda node: self.arithmetic(node.op, self.read(node.left), self.read(node.right), node),
            ast.UnaryOp: self._signed,
            ast.BoolOp: self._logic,
            ast.Compare: self._chain,
            ast.IfExp: self._choice,
            ast.Call: self._call,
            ast.Subscript: self._subscript,
            **dict.fromkeys([ast.List, ast.Tuple], lambda node: tuple(map(self.read, node.elts))),
            **dict.fromkeys([ast.ListComp, ast.GeneratorExp], self._comprehension),
            ast.Slice: self._stray_slice,
        }

    def read(self, node: ast.AST) -> Any:
        self._steps += 1
        return self._readers[type(node)](node)

    def spend(self, steps: float, where: ast.AST, copies: float = 0) -> None:
        self._steps += steps + copies / _COPIES_A_STEP
        if self._steps > MAX_STEPS:
            raise ScriptError(where, f"With its loops unrolled, the script takes more than {MAX_STEPS:,} steps.")

    def assign(self, target: ast.expr, value: Any) -> None:
        self.spend(1, target)
        if isinstance(target, ast.Name):
            self.names[target.id] = value
        elif isinstance(target, ast.Subscript):
            old = items(self.read(target.value), target.value)
            index = position(self.read(target.slice), old, target.slice)
            self.spend(_OPERATION_STEPS, target, copies=len(old))
            self.assign(target.value, (*old[:index], value, *old[index + 1 :]))
        elif isinstance(target, ast.Tuple | ast.List):
            if len(items(value, target)) != len(target.elts):
                raise ScriptError(target, f"There are {len(target.elts)} names for {len(value)} values.")
            for part, item in zip(target.elts, value, strict=True):
                self.assign(part, item)
        else:
            raise ScriptError(target, "Only a name, or an item of a named list, can be set.")

    def arithmetic(self, op: ast.operator, a: Any, b: Any, where: ast.AST) -> Any:
        if isinstance(a, tuple) and isinstance(op, ast.Add | ast.Mult):
            if isinstance(op, ast.Add):
                self.spend(1, where, copies=len(a) + len(items(b, where)))
                return a + b
            self.spend(1, where, copies=len(a) * max(whole(b, where), 0))
            return a * int(b)
        a, b = number(a, where), number(b, where)
        if type(op) in _ARITHMETIC:
            return self.apply(_ARITHMETIC[type(op)], a, b, where)
        quotient = self.apply(g.DIV, a, b, where)
        floor = self.graph.unary(g.FLOOR, quotient)
        return (
            floor if isinstance(op, ast.FloorDiv) else self.apply(g.SUB, a, self.apply(g.MUL, b, floor, where), where)
        )

    def apply(self, op: int, a: Value, b: Value | None, where: ast.AST) -> Value:
        """An operation, checked on the paths that get here if it may fail."""
        self.spend(_OPERATION_STEPS, where)
        value = self.graph.unary(op, a) if b is None else self.graph.binary(op, a, b)
        if isinstance(value, Node) and value.risky and value is not a and value is not b:
            live = self.alive
            for condition in self.conditions:
                live = self.select(condition, live, 0.0, where)
            if live == 1 and not isinstance(a, Node) and not isinstance(b, Node):
                raise ScriptError(where, f"This is {value.fault}.")
            self.spend(_CHECK_STEPS, where)
            self.checks.setdefault((value, live), Check(value, live, Place.of(where)))
        return value

    def select(self, condition: Value, a: Value, b: Value, where: ast.AST) -> Value:
        self.spend(_OPERATION_STEPS + 1, where)
        return self.graph.select(condition, a, b)

    def negation(self, condition: Value, where: ast.AST) -> Value:
        return self.select(condition, 0.0, 1.0, where)

    def merged(self, condition: Value, a: Any, b: Any, where: ast.AST, depth: int = 0) -> Any:
        """`a` where the condition holds, else `b`. None if no one value can stand for both."""
        if isinstance(a, (float, Node)) and isinstance(b, (float, Node)):
            return self.select(condition, a, b, where)
        if a is b or (isinstance(a, Moment | str) and a == b):
            return a
        if isinstance(a, tuple) and isinstance(b, tuple) and len(a) == len(b) and depth < 2:  # a table at most
            self.spend(len(a), where)
            parts = tuple(self.merged(condition, *pair, where, depth + 1) for pair in zip(a, b, strict=True))
            return None if None in parts else parts
        return None

    def _only_if(self, condition: Value, read: Callable[[Any], Any], node: ast.AST) -> Any:
        self.conditions.append(condition)
        value = read(node)
        self.conditions.pop()
        return value

    def _number(self, node: ast.AST) -> Value:
        return number(self.read(node), node)

    def _name(self, node: ast.Name) -> Any:
        value = self.names.get(node.id)
        if value is None or type(value) is Unusable:
            raise ScriptError(node, f"{shown(node.id)} {value.cause if value else 'is used before it is set'}.")
        return value

    def _signed(self, node: ast.UnaryOp) -> Value:
        value = self._number(node.operand)
        if isinstance(node.op, ast.Not):
            return self.negation(value, node)
        return self.apply(g.SUB, 0.0, value, node) if isinstance(node.op, ast.USub) else value

    def _logic(self, node: ast.BoolOp) -> Value:
        """As in Python, it is the operand that decides it, and those after that one are not reached."""
        value, is_and = self._number(node.values[0]), isinstance(node.op, ast.And)
        for operand in node.values[1:]:
            undecided = value if is_and else self.negation(value, node)
            if undecided == 0:
                break
            following = self._only_if(undecided, self._number, operand)
            a, b = (following, value) if is_and else (value, following)
            value = self.select(value, a, b, node)
        return value

    def _chain(self, node: ast.Compare) -> Value:
        left = self.read(node.left)
        holds: Value = 1.0
        for op, operand in zip(node.ops, node.comparators, strict=True):
            if holds == 0:
                break
            right = self._only_if(holds, self.read, operand)
            link = self._comparison(op, left, right, node)
            holds, left = link if holds == 1 else self.select(holds, link, 0.0, node), right
        return holds

    def _comparison(self, op: ast.cmpop, a: Any, b: Any, where: ast.AST) -> Value:
        if isinstance(op, ast.In | ast.NotIn):
            read = time if isinstance(a, Moment) else fixed
            if (id(b), read) not in self._members:
                self.spend(len(items(b, where)), where)
                self._members[id(b), read] = {read(item, where) for item in b}, b
            return float((read(a, where) in self._members[id(b), read][0]) == isinstance(op, ast.In))
        read_side = time if isinstance(a, Moment) else number
        a, b, (code, swapped) = read_side(a, where), read_side(b, where), _COMPARISONS[type(op)]
        holds = self.apply(code, b, a, where) if swapped else self.apply(code, a, b, where)
        return self.negation(holds, where) if isinstance(op, ast.NotEq) else holds

    def _choice(self, node: ast.IfExp) -> Any:
        condition = self._number(node.test)
        if not isinstance(condition, Node):
            return self.read(node.body if condition else node.orelse)
        a = self._only_if(condition, self.read, node.body)
        b = self._only_if(self.negation(condition, node), self.read, node.orelse)
        if (value := self.merged(condition, a, b, node)) is None:
            raise ScriptError(node, "The path may choose between numbers, but not between times or unlike lists.")
        return value

    def _subscript(self, node: ast.Subscript) -> Any:
        values, index = items(self.read(node.value), node.value), node.slice
        if not isinstance(index, ast.Slice):
            return values[position(self.read(index), values, index)]
        ends = (index.lower, index.upper, index.step)
        start, end, step = (whole(self.read(each), each) if each else None for each in ends)
        if step == 0:
            raise ScriptError(index, "The step is zero.")
        part = values[start:end:step]
        self.spend(_OPERATION_STEPS, node, copies=len(part))
        return part

    def _stray_slice(self, node: ast.Slice) -> None:
        raise ScriptError(node, "A slice can only be read, and on its own.")

    def _comprehension(self, node: ast.ListComp | ast.GeneratorExp, summed: bool = False) -> tuple[Any, ...]:
        """One that is `summed` may filter by the path, as zeros can stand for what it leaves out."""
        outer, depth, found = self.names, len(self.conditions), []
        self.spend(_OPERATION_STEPS, node, copies=len(outer))
        self.names = dict(outer)

        def loop(level: int) -> None:
            if level == len(node.generators):
                value = self.read(node.elt)
                for condition in self.conditions[depth:]:
                    value = self.select(condition, number(value, node.elt), 0.0, node)
                found.append(value)
                return
            clause, before = node.generators[level], len(self.conditions)
            for item in items(self.read(clause.iter), clause.iter):
                self.assign(clause.target, item)
                for test in clause.ifs:
                    kept = self._number(test) if summed else fixed(self.read(test), test)
                    if kept == 0:
                        break
                    self.conditions += [kept] * isinstance(kept, Node)
                else:
                    loop(level + 1)
                del self.conditions[before:]

        loop(0)
        self.names = outer
        return tuple(found)

    def _call(self, node: ast.Call) -> Any:
        assert isinstance(node.func, ast.Name)
        name, places, first = node.func.id, node.args, node.args[0]
        if name == "sum" and len(places) == 1 and isinstance(first, ast.ListComp | ast.GeneratorExp):
            return self._reduced(name, self._comprehension(first, summed=True), node)
        args = list(map(self.read, places))
        if name == "spot":
            self.spend(_OPERATION_STEPS, node)
            return self.graph.spot(time(args[1], places[1]), self._asset(args[0], first))
        if name in _UNARY:
            return self.apply(_UNARY[name], number(args[0], first), None, node)
        if name in _REDUCTIONS or name == "sorted":
            values = items(args[0], first) if len(args) == 1 else args
            return self._sorted(values, node) if name == "sorted" else self._reduced(name, values, node)
        if name == "years":
            return time(args[1], places[1]) - time(args[0], first)
        if name == "len":
            return float(len(items(args[0], first)))
        return self._sequence(name, args, node)

    def _asset(self, asset: Any, where: ast.AST) -> int:
        if isinstance(asset, str):
            self.spend(0, where, copies=len(self._assets))
            if (count := self._assets.count(asset)) != 1:
                raise ScriptError(where, f"{count or 'None'} of market.assets have the name {shown(asset)}.")
            return self._assets.index(asset)
        index = whole(asset, where)
        if not 0 <= index < len(self._assets):
            raise ScriptError(where, f"There is no asset {index}: the market's are 0 to {len(self._assets) - 1}.")
        return index

    def _sequence(self, name: str, args: list[Any], node: ast.Call) -> tuple[Any, ...]:
        if name == "range":
            ends = list(map(whole, args, node.args))
            if ends[2:] == [0]:
                raise ScriptError(node.args[2], "The step is zero.")
            self.spend(len(range(*ends)) / 4, node)
            return tuple(map(float, range(*ends)))
        self.spend(len(args) * len(items(args[0], node.args[0])) / 4, node)
        if name == "zip":
            return tuple(zip(*map(items, args, node.args), strict=False))
        start = whole(args[1], node.args[1]) if args[1:] else 0
        return tuple((float(index), item) for index, item in enumerate(args[0], start))

    def _reduced(self, name: str, values: Sequence[Any], where: ast.AST) -> Any:
        if name != "sum" and not values:
            raise ScriptError(where, f"The list is empty, and has no {name}.")
        if name != "sum" and isinstance(values[0], Moment):
            self.spend(len(values), where)
            return Moment((min if name == "min" else max)(time(value, where) for value in values))
        total = number(values[0], where) if values else 0.0
        for value in values[1:]:
            total = self.apply(_REDUCTIONS[name], total, number(value, where), where)
        return total

    def _sorted(self, values: Sequence[Any], node: ast.Call) -> tuple[Any, ...]:
        self.spend(len(values), node)
        if values and isinstance(values[0], Moment):
            row: list[Any] = list(map(Moment, sorted(time(value, node) for value in values)))
        else:
            row = [number(value, node) for value in values]
            for low, high in _sorting_network(len(row)):
                row[low], row[high] = [self.apply(op, row[low], row[high], node) for op in (g.MIN, g.MAX)]
        reverse = any(fixed(self.read(each.value), each.value) for each in node.keywords)
        return tuple(row[::-1] if reverse else row)


def _sorting_network(count: int) -> Iterator[tuple[int, int]]:
    """The pairs to put in order: Batcher's merge exchange, with the symbols of Knuth's Algorithm 5.2.2M."""
    p = top = (1 << max(count - 1, 0).bit_length()) // 2
    while p:
        q, r, d = top, 0, p
        while d:
            yield from ((i, i + d) for i in range(count - d) if i & p == r)
            q, r, d = q // 2, p, q - p
        p //= 2
