"""Values that depend on the path, as a graph that folds whatever is known as it is built."""

import math
import operator
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any, NamedTuple

from requote.engine.numerics.pauses import may_pause
from requote.engine.products.scripting.syntax import LARGEST, Place

ADD, SUB, MUL, DIV, POW, MIN, MAX, LESS, AT_MOST, EQUAL, ABS, EXP, LOG, SQRT, FLOOR, SELECT = range(16)
"""SELECT is its second argument where its first is not zero, else its third. A comparison is 1 or 0."""
EXCESS, CHANCE = 16, 17
"""max(a − b, 0), and the normal distribution function. No script can name them."""
IF_LESS, IF_AT_MOST = 18, 19
"""The third argument where the first is less than the second, or at most that, and else 0. Adjoints use them."""
SPOT, PARAMETER, NORMAL = INPUTS = 20, 21, 22
"""A PARAMETER is one number for all the paths, and the NORMAL one for each. Both are given when the tape runs."""
COMPARISONS = (LESS, AT_MOST, EQUAL)

_HIGHEST_SPOT = 1e30
_FOLDS: list[Callable[..., Any]] = [
    *(operator.add, operator.sub, operator.mul, operator.truediv, math.pow, min, max),
    *(operator.lt, operator.le, operator.eq, abs, math.exp, math.log, math.sqrt, math.floor),
]
_FAULTS = {
    DIV: "a division by zero, or by nearly zero",
    LOG: "the log of a number that is not above zero",
    SQRT: "the root of a negative number",
    POW: "a power that has no value, or overflows",
}


class Node:
    """An operation on earlier values, or an input: a SPOT's `args` are its time and asset, and another's its index."""

    __slots__ = ("args", "binary", "high", "index", "latest", "low", "op", "risky")

    def __init__(self, index: int, op: int, args: tuple[Any, ...], latest: float, low: float, high: float) -> None:
        self.index, self.op, self.args = index, op, args
        self.latest = latest
        """The time of the last spot that it depends on."""
        self.risky = not (low >= -LARGEST and high <= LARGEST)
        """It may have no value, or overflow."""
        if self.risky:
            low, high = _SOUND_RANGES.get(op, (-LARGEST, LARGEST))
        self.low, self.high = low, high
        """Its bounds, where it does neither."""
        self.binary = op in COMPARISONS
        """It is 0 or 1."""

    @property
    def fault(self) -> str:
        return _FAULTS.get(self.op, f"a value beyond {LARGEST:g}")


_SOUND_RANGES = {LOG: (-750.0, 750.0), EXP: (0.0, LARGEST), SQRT: (0.0, LARGEST**0.5)}

Value = float | Node


class Check(NamedTuple):
    """A risky value, which must be sound on the paths that are `live`."""

    value: Node
    live: Value
    place: Place


class Graph:
    """Makes each distinct node once, after its arguments."""

    def __init__(self, first: int = 0) -> None:
        """Its indices begin at `first`, so that it can build on another graph's nodes."""
        self._first = first
        self.nodes: dict[tuple[Any, ...], Node] = {}

    def spot(self, time: float, asset: int) -> Node:
        key = (SPOT, time, asset)
        return self.nodes.get(key) or self._add(key, time, 0.0, _HIGHEST_SPOT)

    def given(self, op: int, index: int) -> Node:
        """A PARAMETER, which is not negative, or the NORMAL."""
        return self.nodes.get((op, index)) or self._add((op, index), -math.inf, -LARGEST * (op == NORMAL), LARGEST)

    def unary(self, op: int, a: Value) -> Value:
        if not isinstance(a, Node):
            return self._constant(op, a)
        low, high = -math.inf, math.inf
        if op == ABS:
            low, high = max(a.low, -a.high, 0.0), max(-a.low, a.high)
        return self.nodes.get((op, a)) or self._add((op, a), a.latest, low, high)

    def binary(self, op: int, a: Value, b: Value) -> Value:
        if known := self.nodes.get((op, a, b)):
            return known
        if isinstance(a, Node):
            latest, a_low, a_high = a.latest, a.low, a.high
        elif isinstance(b, Node):
            latest, a_low, a_high = -math.inf, a, a
        else:
            return self._constant(op, a, b)
        if isinstance(b, Node):
            latest, b_low, b_high = b.latest if b.latest > latest else latest, b.low, b.high
        else:
            b_low = b_high = b
        # Rounding is monotonic, so these bounds hold in floating point too.
        if op == ADD:
            if a == 0 or b == 0:
                return b if a == 0 else a
            low, high = a_low + b_low, a_high + b_high
        elif op == SUB:
            low, high = a_low - b_high, a_high - b_low
        elif op == MUL:
            for flag, other in ((a, b), (b, a)):
                if _is_binary(flag):
                    return self.select(flag, other, 0.0)
            low, _, _, high = sorted((a_low * b_low, a_low * b_high, a_high * b_low, a_high * b_high))
            low = max(low, 0.0) if a is b else low
        elif op == DIV and (b_low > 0 or b_high < 0):
            low, _, _, high = sorted((a_low / b_low, a_low / b_high, a_high / b_low, a_high / b_high))
        elif op in (MIN, MAX):
            if a_high <= b_low or b_high <= a_low:
                return a if (a_high <= b_low) == (op == MIN) else b
            low, high = _FOLDS[op](a_low, b_low), _FOLDS[op](a_high, b_high)
        elif op in (LESS, AT_MOST):
            low, high = float(_FOLDS[op](a_high, b_low)), float(_FOLDS[op](a_low, b_high))
        elif op == EQUAL:
            low, high = 0.0, float(a_low <= b_high and b_low <= a_high)
        elif op == POW and b == 2:
            return self.binary(MUL, a, a)
        else:
            low, high = -math.inf, math.inf
        return low if low == high and abs(low) <= LARGEST else self._add((op, a, b), latest, low, high)

    def select(self, condition: Value, a: Value, b: Value) -> Value:
        if not isinstance(condition, Node):
            return a if condition else b
        if condition.low > 0 or condition.high < 0:
            return a
        if condition.op == SELECT and condition.args[1:] == (0.0, 1.0):
            return self.select(condition.args[0], b, a)
        a, b = 1.0 if a is condition and condition.binary else a, 0.0 if b is condition else b
        if a == b:
            return a
        if condition.binary and (a, b) == (1, 0):
            return condition
        key = (SELECT, condition, a, b)
        if key not in self.nodes:
            (a_low, a_high), (b_low, b_high) = bounds(a), bounds(b)
            latest = max(condition.latest, latest_of(a), latest_of(b))
            self._add(key, latest, min(a_low, b_low), max(a_high, b_high)).binary = _is_binary(a) and _is_binary(b)
        return self.nodes[key]

    def remade(self, node: Node, args: Sequence[Value]) -> Value:
        """A script's operation, on other arguments."""
        if node.op == SELECT:
            return self.select(*args)
        return self.unary(node.op, *args) if len(args) == 1 else self.binary(node.op, *args)

    def gated(self, op: int, a: Value, b: Value, value: Value) -> Node:
        """An IF_LESS or an IF_AT_MOST."""
        (low, high), key = bounds(value), (op, a, b, value)
        return self.nodes.get(key) or self._add(key, max(map(latest_of, key[1:])), min(low, 0.0), max(high, 0.0))

    def _constant(self, op: int, *args: Any) -> Value:
        """One that has no value stays a node, as it is harmless unless a path reaches it."""
        try:
            value = float(_FOLDS[op](*args))
        except (ArithmeticError, ValueError):
            value = math.inf
        if abs(value) <= LARGEST:
            return value
        return self.nodes.get((op, *args)) or self._add((op, *args), -math.inf, -math.inf, math.inf)

    def _add(self, key: tuple[Any, ...], latest: float, low: float, high: float) -> Node:
        node = self.nodes[key] = Node(self._first + len(self.nodes), key[0], key[1:], latest, low, high)
        return node


def bounds(value: Value) -> tuple[float, float]:
    return (value.low, value.high) if isinstance(value, Node) else (value, value)


def latest_of(value: Value) -> float:
    return value.latest if isinstance(value, Node) else -math.inf


def _is_binary(value: Value) -> bool:
    return value.binary if isinstance(value, Node) else value in (0, 1)


def behind(
    values: Iterable[Value], checks: Iterable[Check] = (), in_turn: bool = False, given: Container[Node] = ()
) -> list[Node]:
    """All the nodes that these depend on, themselves included, in the order in which they were made.

    `in_turn` puts all that one value needs before anything that only later ones do. Nothing is looked for
    behind a node that is `given`.
    """
    may_pause()
    found: dict[Node, int] = {}
    for turn, root in enumerate([*values, *(value for check in checks for value in (check.value, check.live))]):
        pending = [root]
        while pending:
            value = pending.pop()
            if isinstance(value, Node) and value not in found:
                found[value] = turn * in_turn
                pending += () if value in given else value.args
    return sorted(found, key=lambda node: (found[node], node.index))
