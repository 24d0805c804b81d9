"""A script's strikes and barriers: where it compares a weighted sum of spots with a constant."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from requote.engine.numerics.pauses import may_pause
from requote.engine.products.scripting import graph as g
from requote.engine.products.scripting.graph import Node, Value
from requote.engine.products.terms import Threshold

_MOST_SUMS = 128
"""That one value may be the highest or the lowest of."""


class _Sum(NamedTuple):
    """A value, if each asset had one spot on all the dates."""

    constant: float
    weights: frozenset[tuple[int, float]] = frozenset()

    def times(self, factor: float) -> "_Sum":
        return _Sum(factor * self.constant, frozenset((asset, factor * each) for asset, each in self.weights))

    def plus(self, other: "_Sum") -> "_Sum":
        weights = dict(self.weights)
        weights |= {asset: weights.get(asset, 0.0) + each for asset, each in other.weights}
        return _Sum(self.constant + other.constant, frozenset(weights.items()))


def thresholds(nodes: Iterable[Node], assets: int) -> list[Threshold]:
    """`nodes` come after their arguments."""
    found: dict[Node, set[_Sum]] = {}
    last: dict[_Sum, float] = {}

    def sums(value: Value) -> set[_Sum]:
        return found.get(value, set()) if isinstance(value, Node) else {_Sum(value)}

    for node in nodes:
        may_pause()
        a, b = node.args[0], node.args[-1]
        if node.op in (g.LESS, g.AT_MOST, g.MIN, g.MAX) and not (isinstance(a, Node) and isinstance(b, Node)):
            for gap in _combined(g.SUB, sums(a), sums(b)):
                last[gap] = max(last.get(gap, node.latest), node.latest)
        found[node] = {_Sum(0.0, frozenset({(b, 1.0)}))} if node.op == g.SPOT else _combined(node.op, sums(a), sums(b))
    return [
        Threshold(np.array([dict(gap.weights).get(asset, 0.0) for asset in range(assets)]), -gap.constant, time)
        for gap, time in last.items()
        if gap.weights
    ]


def _combined(op: int, one: set[_Sum], other: set[_Sum]) -> set[_Sum]:
    """The sums that an operation may give. There are none where it isn't linear."""
    if op in (g.MIN, g.MAX):
        either = {each for each in one | other if each.weights}
        return either if len(either) <= _MOST_SUMS else set()
    pairs = [(a, b) for a in one for b in other] if len(one) * len(other) <= _MOST_SUMS else []
    if op in (g.ADD, g.SUB):
        return {a.plus(b if op == g.ADD else b.times(-1.0)) for a, b in pairs}
    if op == g.MUL:
        return {
            b.times(a.constant) if b.weights else a.times(b.constant) for a, b in pairs if not (a.weights and b.weights)
        }
    return {a.times(1 / b.constant) for a, b in pairs if op == g.DIV and b.constant and not b.weights}
