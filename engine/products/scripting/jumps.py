"""Tells a payoff that jumps from one that only kinks. In doubt it jumps, which costs Greeks some noise but no bias."""

import math
from collections.abc import Iterable

from requote.engine.products.scripting import graph as g
from requote.engine.products.scripting.graph import Node, Value

_MOST_EXPANSIONS = 12
"""The operations that are looked through, from a choice, for what makes its two sides meet."""

Terms = dict[Node | None, tuple[float, float]]
"""Two sums at once: each node's coefficient in either, with the constants under None."""


def jumps(flows: Iterable[Value]) -> bool:
    seen, pending = set[Node](), list(flows)
    while pending:
        node = pending.pop()
        if not isinstance(node, Node) or node in seen:
            continue
        seen.add(node)
        if node.op == g.SELECT and _sides_meet(*node.args):
            pending += [*node.args[0].args, *node.args[1:]]
        elif node.op in (g.SELECT, g.FLOOR, *g.COMPARISONS):
            return True
        else:
            pending += node.args
    return False


def _sides_meet(condition: Node, a: Value, b: Value) -> bool:
    """Whether a − b is a multiple of the gap between the two sides of the comparison, and so zero where that is."""
    if condition.op not in (g.LESS, g.AT_MOST):
        return False
    terms: Terms = {}
    left, right = condition.args
    for value, weights in ((a, (1, 0)), (b, (-1, 0)), (left, (0, 1)), (right, (0, -1))):
        _add(terms, value, *weights)
    edge = {left: right} if isinstance(left, Node) else {right: left}
    for _ in range(_MOST_EXPANSIONS):
        if _proportional(terms):
            return True
        sums = {node: parts for node in terms if node and (parts := _parts(node, edge))}
        if not sums:
            break
        latest = max(sums, key=lambda node: node.index)  # so that a long sum that both have cancels unopened
        one, other = terms.pop(latest)
        for value, factor in sums[latest]:
            _add(terms, value, factor * one, factor * other)
    return False


def _add(terms: Terms, value: Value, one: float, other: float) -> None:
    key, factor = (value, 1.0) if isinstance(value, Node) else (None, value)
    before = terms.pop(key, (0.0, 0.0))
    after = (before[0] + factor * one, before[1] + factor * other)
    if any(after):
        terms[key] = after


def _proportional(terms: Terms) -> bool:
    ratio = next((one / other for node, (one, other) in terms.items() if node and other), 0.0)
    return all(math.isclose(one, ratio * other, rel_tol=1e-12) for one, other in terms.values())


def _parts(node: Node, edge: dict[Value, Value]) -> list[tuple[Value, float]]:
    """A node as a weighted sum, where the comparison is at its `edge`. Empty if it is none."""
    a, b = node.args[0], node.args[-1]
    if node.op in (g.ADD, g.SUB):
        return [(a, 1.0), (b, 1.0 if node.op == g.ADD else -1.0)]
    if node.op == g.MUL and not (isinstance(a, Node) and isinstance(b, Node)):
        return [(a, b) if isinstance(a, Node) else (b, a)]
    if node.op == g.DIV and not isinstance(b, Node) and b:
        return [(a, 1 / b)]
    if node.op in (g.MIN, g.MAX) or (node.op == g.SELECT and a.op in (g.LESS, g.AT_MOST)):
        # Another test of the same value against another constant, as in a floor beside a cap, is decided there.
        left, right = (edge.get(side, side) for side in (a.args if node.op == g.SELECT else node.args))
        if isinstance(left, float) and isinstance(right, float) and left != right:
            return [(node.args[-2] if (left < right) != (node.op == g.MAX) else b, 1.0)]
    return []
