"""A script's mean along a `Line`, as a graph of its own.

Along the line each value is a sum of pieces: a coefficient, perhaps times the growth of one date's spots, between two
points. That holds while every condition compares something proportional to one date's spots with a constant.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from requote.engine.numerics.pauses import may_pause
from requote.engine.products.lines import FAR
from requote.engine.products.scripting import graph as g
from requote.engine.products.scripting.graph import Graph, Node, Value, behind

_MOST_GROWTH, _SPARE_WORK = 12, 2_000
"""Pieces that may be worked on for each of the script's nodes, and besides. More would cost more than they save."""
_LEAST_LEVEL = 1e-300


class _Span(NamedTuple):
    """Where a piece is not zero, and the index of the date that it grows with."""

    low: Value = -FAR
    high: Value = FAR
    date: int | None = None


Pieces = dict[_Span, Value]
_ONE: Pieces = {_Span(): 1.0}


class _OutOfReach(Exception):
    """The value is no such sum."""


def means(amounts: Sequence[Value], times: Sequence[float]) -> list[Value] | None:
    """They read the line's position as the NORMAL, and its slopes as PARAMETERs. None if there is no formula."""
    nodes = behind(amounts)
    try:
        return _Integral(nodes, times).of(amounts) if nodes else None
    except _OutOfReach:
        return None


class _Integral:
    """The pieces of each node of one script, and from them the means of its amounts."""

    def __init__(self, nodes: list[Node], times: Sequence[float]) -> None:
        self._graph, self._dates = Graph(first=nodes[-1].index + 1), {time: date for date, time in enumerate(times)}
        self._work = _MOST_GROWTH * len(nodes) + _SPARE_WORK
        self._position = self._graph.given(g.NORMAL, 0)
        self._crossings, self._found = set[Value](), dict[Node, Pieces]()
        self._comparisons: dict[bool, dict[tuple[Value, Value], Pieces]] = {False: {}, True: {}}
        for node in nodes:
            may_pause()
            try:
                self._found[node] = self._expand(node)
            except _OutOfReach:  # a running minimum is no sum, and yet can be compared with a constant
                if self._work < 0:
                    raise

    def of(self, amounts: Iterable[Value]) -> list[Value]:
        sums, graph = [self._pieces(amount) for amount in amounts], self._graph
        chances = self._chances({end for each in sums for span in each if span.date is None for end in span[:2]})
        results = []
        for pieces in sums:
            shares: dict[Value, Value] = {}
            for span, coefficient in pieces.items():
                low, high, date = span
                mean = self._between(chances[low], chances[high]) if date is None else self._grown(span)
                shares[coefficient] = graph.binary(g.ADD, shares.get(coefficient, 0.0), mean)
            results.append(self._total(graph.binary(g.MUL, *each) for each in shares.items()))
        return results

    def _expand(self, node: Node) -> Pieces:
        op, a, b = node.op, node.args[0], node.args[-1]
        if op == g.SPOT:
            return {_Span(date=self._dates[a]): node}
        if op in (g.LESS, g.AT_MOST, g.EQUAL):
            return self._comparison(node)
        if op == g.SELECT and a.binary:
            return self._choice(self._pieces(a), self._pieces(node.args[1]), self._pieces(b))
        if op == g.DIV and not isinstance(b, Node) and b:
            return {span: self._graph.binary(g.DIV, each, b) for span, each in self._pieces(a).items()}
        if op not in (g.ADD, g.SUB, g.MUL, g.MIN, g.MAX, g.ABS):
            raise _OutOfReach
        one, other = self._pieces(a), self._pieces(b)
        if op == g.ABS:
            return self._extreme(g.MAX, one, self._sum({}, one, g.SUB))
        if op in (g.MIN, g.MAX):
            return self._extreme(op, one, other)
        return self._product(one, other) if op == g.MUL else self._sum(one, other, op)

    def _pieces(self, value: Value) -> Pieces:
        if not isinstance(value, Node):
            return {_Span(): value} if value else {}
        if value not in self._found:
            raise _OutOfReach
        return self._found[value]

    def _sum(self, one: Pieces, other: Pieces, op: int = g.ADD) -> Pieces:
        self._spend(len(one) + len(other))
        total = dict(one)
        for span, coefficient in other.items():
            before = total.pop(span, 0.0)
            after = 0.0 if op == g.SUB and before is coefficient else self._graph.binary(op, before, coefficient)
            if after != 0:
                total[span] = after
        return total

    def _product(self, one: Pieces, other: Pieces) -> Pieces:
        self._spend(len(one) * len(other))
        binary, product = self._graph.binary, Pieces()
        for first, a in one.items():
            for second, b in other.items():
                if first.date is not None and second.date is not None:
                    raise _OutOfReach
                ends = self._bound(g.MAX, first.low, second.low), self._bound(g.MIN, first.high, second.high)
                span = _Span(*ends, second.date if first.date is None else first.date)
                if span.low is not span.high:
                    product[span] = binary(g.ADD, product.get(span, 0.0), binary(g.MUL, a, b))
        return product

    def _extreme(self, op: int, one: Pieces, other: Pieces) -> Pieces:
        """Two values that grow alike keep their order all along the line."""
        spans = {*one, *other}
        if len(spans) == 1:
            (span,) = spans
            return {span: self._graph.binary(op, one.get(span, 0.0), other.get(span, 0.0))}
        below = self._negative(self._sum(one, other, g.SUB))
        return self._choice(below, *((one, other) if op == g.MIN else (other, one)))

    def _choice(self, condition: Pieces, one: Pieces, other: Pieces) -> Pieces:
        """Two half-lines on one side are joined, or a flag would have a piece for each date that sets it."""
        half, negation = _half_line(condition), self._negation(condition)
        for given, (sure, rest) in ((half, (one, other)), (_half_line(negation), (other, one))):
            if given and sure == _ONE and (more := _half_line(rest)) and (given.low == -FAR) == (more.low == -FAR):
                return {_Span(self._bound(g.MIN, given.low, more.low), self._bound(g.MAX, given.high, more.high)): 1.0}
        shared = {span: each for span, each in one.items() if other.get(span) == each}
        one, other = ({span: each for span, each in side.items() if span not in shared} for side in (one, other))
        return self._sum(shared, self._sum(self._product(condition, one), self._product(negation, other)))

    def _negation(self, condition: Pieces) -> Pieces:
        if half := _half_line(condition):
            return {_Span(low=half.high) if half.low == -FAR else _Span(high=half.low): 1.0}
        return self._sum(_ONE, condition, g.SUB)

    def _comparison(self, node: Node) -> Pieces:
        a, b = node.args
        flag, other = (a, b) if isinstance(a, Node) else (b, a)
        if isinstance(flag, Node) and flag.binary and not isinstance(other, Node):
            sides = [(value, b) if flag is a else (a, value) for value in (1.0, 0.0)]
            when_set, when_clear = (self._pieces(self._graph.binary(node.op, *each)) for each in sides)
            return self._choice(self._pieces(flag), when_set, when_clear)
        if node.op == g.EQUAL:
            raise _OutOfReach
        return self._less(a, b, ties=node.op == g.AT_MOST)

    def _less(self, a: Value, b: Value, ties: bool) -> Pieces:
        """An extreme of several dates is compared part by part, the earliest first."""
        known, pending = self._comparisons[ties], [(a, b)]
        while pending:
            self._spend(1)
            pair = left, right = pending.pop()
            extreme = next((side for side in pair if self._is_running_extreme(side)), None)
            if pair in known:
                continue
            if not isinstance(left, Node) and not isinstance(right, Node):
                known[pair] = self._pieces(float(left <= right if ties else left < right))
            elif not isinstance(extreme, Node):
                known[pair] = self._negative(self._sum(self._pieces(left), self._pieces(right), g.SUB))
            else:
                parts = [(each, right) if extreme is left else (left, each) for each in extreme.args]
                if missing := [part for part in parts if part not in known]:
                    pending += [pair, *missing]
                elif (extreme.op == g.MIN) == (extreme is left):
                    known[pair] = self._choice(known[parts[0]], _ONE, known[parts[1]])
                else:
                    known[pair] = self._product(known[parts[0]], known[parts[1]])
        return known[a, b]

    def _is_running_extreme(self, value: Value) -> bool:
        if not isinstance(value, Node) or value.op not in (g.MIN, g.MAX):
            return False
        return value not in self._found or any(span[:2] != (-FAR, FAR) for span in self._found[value])

    def _negative(self, gap: Pieces) -> Pieces:
        """Where a constant and one date's growth add up to less than zero."""
        constant, grown = gap.get(_Span()), [span for span in gap if span != _Span()]
        if isinstance(constant, Node) or not constant or len(grown) != 1 or grown[0][:2] != (-FAR, FAR):
            raise _OutOfReach
        binary, rising = self._graph.binary, gap[grown[0]]
        if not _keeps_off_zero(rising):
            raise _OutOfReach
        rising = self._negated(rising) if constant > 0 else rising
        logs = self._graph.unary(g.LOG, binary(g.MAX, rising, _LEAST_LEVEL)), math.log(abs(constant))
        ahead = binary(g.MUL, binary(g.SUB, *logs), binary(g.DIV, 1.0, self._slope(grown[0])))
        crossing = binary(g.SUB, self._position, ahead)
        self._crossings.add(crossing)
        return {_Span(high=crossing) if constant < 0 else _Span(low=crossing): 1.0}

    def _negated(self, value: Value) -> Value:
        if isinstance(value, Node) and value.op == g.SUB and value.args[0] == 0:
            negated: Value = value.args[1]
            return negated
        return self._graph.binary(g.SUB, 0.0, value)

    def _bound(self, op: int, a: Value, b: Value) -> Value:
        """The lesser or the greater of two points."""
        for point, other in ((a, b), (b, a)):
            if not isinstance(point, Node):
                return point if (point < 0) == (op == g.MIN) else other
            if point is other or (point.op == op and other in point.args):
                return point
        return self._graph.binary(op, a, b)

    def _chances(self, points: set[Value]) -> dict[Value, Value]:
        """Φ at each. It keeps their order, so where they are many it is taken at the crossings alone."""
        graph, chances = self._graph, dict[Value, Value]({-FAR: 0.0, FAR: 1.0})
        nodes = sorted((each for each in points if isinstance(each, Node)), key=lambda node: node.index)
        if len(nodes) <= len(self._crossings):
            return chances | {node: graph.unary(g.CHANCE, node) for node in nodes}
        for node in behind(nodes):
            if node in self._crossings:
                chances[node] = graph.unary(g.CHANCE, node)
            elif node.op in (g.MIN, g.MAX) and all(isinstance(each, Node) and each in chances for each in node.args):
                chances[node] = graph.binary(node.op, *(chances[each] for each in node.args))
        return chances

    def _between(self, low: Value, high: Value) -> Value:
        return high if low == 0 else self._graph.binary(g.EXCESS, high, low)

    def _grown(self, span: _Span) -> Value:
        """The mean, over the span, of the spots' growth from each path's own position."""
        binary, unary, slope = self._graph.binary, self._graph.unary, self._slope(span)
        low, high = (
            unary(g.CHANCE, binary(g.SUB, end, slope)) if isinstance(end, Node) else float(end > 0) for end in span[:2]
        )
        growth = unary(g.EXP, binary(g.MUL, slope, binary(g.SUB, binary(g.MUL, slope, 0.5), self._position)))
        return binary(g.MUL, growth, self._between(low, high))

    def _slope(self, span: _Span) -> Node:
        assert span.date is not None
        return self._graph.given(g.PARAMETER, span.date)

    def _total(self, values: Iterable[Value]) -> Value:
        total: Value = 0.0
        for value in values:
            total = self._graph.binary(g.ADD, total, value)
        return total

    def _spend(self, pieces: int) -> None:
        self._work -= pieces
        if self._work < 0:
            raise _OutOfReach


def _half_line(pieces: Pieces) -> _Span | None:
    """Its span, if it is 1 on one side of a point and 0 on the other."""
    if len(pieces) != 1:
        return None
    ((span, coefficient),) = pieces.items()
    return span if coefficient == 1 and span.date is None and (span.low == -FAR) != (span.high == FAR) else None


def _keeps_off_zero(coefficient: Value) -> bool:
    """Whether no spots cancel in it. A spread can be so small that the line smooths a condition on it hardly at all."""
    signs: dict[Value, float] = {0.0: 0.0}
    for node in behind([coefficient]):
        if node.op == g.SPOT:
            signs[node] = 1.0
        elif node.op in (g.MUL, g.DIV):
            signs[node] = math.prod(
                signs[each] if isinstance(each, Node) else math.copysign(1, each) for each in node.args
            )
        else:
            a, b = (signs.get(each, math.nan) for each in node.args[-2:])
            b = -b if node.op == g.SUB else b
            if a != b and not (node.op == g.SUB and a == 0):
                return False
            signs[node] = b
    return isinstance(coefficient, Node)
