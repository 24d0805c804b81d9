"""Finds the level that a script watches, such as its worst performance, and where it compares that with a constant."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from requote.engine.products.level import Level, Underlying
from requote.engine.products.scripting import graph as g
from requote.engine.products.scripting.graph import Node, Value

_UNDERLYINGS: dict[int, Underlying] = {g.ADD: "basket", g.MIN: "worst_of", g.MAX: "best_of"}


class _Form(NamedTuple):
    """A value that is a constant plus the sum, the least or the greatest of one date's weighted spots."""

    weights: dict[int, float]
    divisors: dict[int, Node]
    """By asset: an earlier value that its spot is divided by, such as its spot at the start."""
    op: int = g.ADD
    offset: float = 0.0

    def times(self, factor: float) -> "_Form | None":
        if not factor or (factor < 0 and self.op != g.ADD):
            return None
        weights = {asset: factor * each for asset, each in self.weights.items()}
        return self._replace(weights=weights, offset=factor * self.offset)

    def joined(self, op: int, other: "_Form") -> "_Form | None":
        alike = all(each.op == op or len(each.weights) == 1 for each in (self, other))
        weights = self.weights | other.weights
        if not alike or len(weights) < len(self.weights) + len(other.weights):
            return None
        if op != g.ADD and (self.offset != other.offset or min(weights.values()) < 0):
            return None
        return _Form(weights, self.divisors | other.divisors, op, self.offset + other.offset * (op == g.ADD))

    def ratio_to(self, other: "_Form") -> float | None:
        """The multiple of the other's level that its own is, if it is one."""
        if (self.op, self.divisors, self.weights.keys()) != (other.op, other.divisors, other.weights.keys()):
            return None
        ratio, *rest = (each / other.weights[asset] for asset, each in self.weights.items())
        return ratio if all(math.isclose(each, ratio) for each in rest) else None


class Gauge(NamedTuple):
    """A level of all the assets that a script reads."""

    level: Level
    divisors: dict[int, Node]
    edges: dict[float, list[float]]
    """By time: the levels at which a condition on it changes, and then those at which a value of it kinks."""


def gauge_of(nodes: Iterable[Node], assets: int) -> Gauge | None:
    """The latest such level that is compared with a constant, or else any. `nodes` come after their arguments."""
    forms, tests, read = dict[Node, _Form](), list[tuple[Node, _Form, float]](), set[int]()
    for node in nodes:
        if node.op == g.SPOT:
            read.add(node.args[1])
            forms[node] = _Form({node.args[1]: 1.0}, {})
        elif len(node.args) == 2:
            a, b = node.args
            value, constant = (a, b) if isinstance(a, Node) else (b, a)
            if node.op in (g.LESS, g.AT_MOST, g.MIN, g.MAX) and value in forms and not isinstance(constant, Node):
                tests.append((node, forms[value], constant))
            elif form := _form(node, forms):
                forms[node] = form
    whole = [each for each in (*forms.values(), *(form for _, form, _ in tests)) if each.weights.keys() == read]
    if not whole:
        return None
    gauge, edges = whole[-1], defaultdict[float, list[float]](list)
    if min(gauge.weights.values()) < 0 and max(gauge.weights.values()) < 0:
        gauge = gauge.times(-1.0) or gauge
    for node, form, constant in sorted(tests, key=lambda test: test[0].op not in g.COMPARISONS):
        if ratio := form.ratio_to(gauge):
            edges[node.latest].append((constant - form.offset) / ratio)
    weights = np.array([gauge.weights.get(asset, 0.0) for asset in range(assets)])
    distinct = {time: list(dict.fromkeys(each)) for time, each in edges.items()}
    return Gauge(Level(_UNDERLYINGS[gauge.op], weights), gauge.divisors, distinct)


def _form(node: Node, forms: dict[Node, _Form]) -> _Form | None:
    """That of an operation on two values."""

    def own(value: Value) -> _Form | None:
        return forms.get(value) if isinstance(value, Node) and value.latest == node.latest else None

    op, (a, b) = node.op, node.args
    one, other = own(a), own(b)
    if op == g.SUB:
        op, other, b = g.ADD, other and other.times(-1.0), b if isinstance(b, Node) else -b
    if one and other:
        return one.joined(op, other) if op in _UNDERLYINGS else None
    form, value = (one, b) if one else (other, a)
    if not form or (op == g.DIV and not one):
        return None
    if isinstance(value, Node):
        plain = len(form.weights) == 1 and not (form.divisors or form.offset) and value.latest < node.latest
        return form._replace(divisors=dict.fromkeys(form.weights, value)) if op == g.DIV and plain else None
    if op == g.ADD:
        return form._replace(offset=form.offset + value)
    return form.times(value if op == g.MUL else 1 / value) if op in (g.MUL, g.DIV) and value else None
