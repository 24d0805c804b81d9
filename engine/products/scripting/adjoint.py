"""The derivative of a script's discounted flows by every spot, as more nodes of its graph, found backwards."""

import math
from collections.abc import Iterator, Sequence

from requote.engine.products.scripting import graph as g
from requote.engine.products.scripting.graph import Graph, Node, Value, behind

_LOG_PEAK = -math.log(2 * math.pi) / 2
"""Of the normal density."""


def slopes(amounts: Sequence[Value], times: Sequence[float], assets: int, sound: bool, first: int = 0) -> list[Value]:
    """One for each of the spots that a contract sees: today's, which have none, then those at each of `times`.

    They read each payment's discount as a PARAMETER, from the `first` on. In a `sound` script every value is a number
    on every path.
    """
    nodes = behind(amounts)
    graph = Graph(first=nodes[-1].index + 1 if nodes else 0)
    adjoints: dict[Node, Value] = {}

    def add(value: Value, share: Value) -> None:
        if isinstance(value, Node):
            op = g.ADD
            if isinstance(share, Node) and share.op == g.SUB and share.args[0] == 0:  # This saves the negation.
                op, share = g.SUB, share.args[1]
            adjoints[value] = graph.binary(op, adjoints.get(value, 0.0), share)

    for payment, amount in enumerate(amounts):
        add(amount, graph.given(g.PARAMETER, first + payment))
    for node in reversed(nodes):
        if adjoints.get(node, 0.0) != 0:
            for argument, share in _shares(graph, node, adjoints[node], sound):
                add(argument, share)
    by_spot = {node.args: adjoint for node, adjoint in adjoints.items() if node.op == g.SPOT}
    return [by_spot.get((time, asset), 0.0) for time in (None, *times) for asset in range(assets)]


def _shares(graph: Graph, node: Node, adjoint: Value, sound: bool) -> Iterator[tuple[Value, Value]]:
    """What each argument gets of a node's adjoint. Those that constants would get are never recorded."""
    op, a, b = node.op, node.args[0], node.args[-1]
    binary, select = graph.binary, graph.select

    def scaled(by: int, factor: Value, share: Value = adjoint) -> Value:
        """A branch not taken has an adjoint of zero, which must stay zero though its values be no numbers."""
        product = binary(by, share, factor)
        return select(adjoint, product, 0.0) if isinstance(factor, Node) and not sound else product

    if op in (g.ADD, g.SUB):
        yield from ((a, adjoint), (b, adjoint if op == g.ADD else binary(g.SUB, 0.0, adjoint)))
    elif op == g.MUL:
        yield from ((a, scaled(g.MUL, b)), (b, scaled(g.MUL, a)))
    elif op == g.DIV:
        share = scaled(g.DIV, b)
        yield from ((a, share), (b, binary(g.SUB, 0.0, scaled(g.MUL, node, share))))
    elif op in (g.MIN, g.MAX):
        low, high = (a, b) if op == g.MIN else (b, a)
        yield a, graph.gated(g.IF_LESS, low, high, adjoint)
        yield b, graph.gated(g.IF_AT_MOST, high, low, adjoint)
    elif op == g.SELECT:
        yield from ((node.args[1], select(a, adjoint, 0.0)), (b, select(a, 0.0, adjoint)))
    elif op == g.EXCESS:
        share = graph.gated(g.IF_LESS, b, a, adjoint)
        yield from ((a, share), (b, binary(g.SUB, 0.0, share)))
    elif op == g.CHANCE:
        density = graph.unary(g.EXP, binary(g.SUB, _LOG_PEAK, binary(g.MUL, binary(g.MUL, a, a), 0.5)))
        yield a, scaled(g.MUL, density)
    elif op == g.ABS:
        yield a, select(binary(g.LESS, a, 0.0), scaled(g.MUL, -1.0), adjoint)
    elif op in (g.EXP, g.LOG):
        yield a, scaled(g.MUL, node) if op == g.EXP else scaled(g.DIV, a)
    elif op in (g.SQRT, g.POW):  # paths that share a base of zero are on a plateau, where there is no slope
        share = scaled(g.MUL, node)
        yield a, select(a, scaled(g.MUL, binary(g.DIV, b if op == g.POW else 0.5, a), share), 0.0)
        if op == g.POW:
            yield b, select(a, scaled(g.MUL, graph.unary(g.LOG, a), share), 0.0)
