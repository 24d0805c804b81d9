"""Puts the terms of each long sum, minimum and maximum in the order of their times.

A script may take a minimum asset by asset. In that order every spot would have to be remembered until the last date.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import groupby

from requote.engine.products.scripting import graph as g
from requote.engine.products.scripting.graph import Graph, Node, Value, behind, latest_of

_ASSOCIATIVE = (g.ADD, g.MIN, g.MAX)


def in_time_order(values: Sequence[Value]) -> Callable[[Value], Value]:
    """What each of these values becomes, in a new graph."""
    nodes, graph, made = behind(values), Graph(), dict[Node, Value]()
    readers = Counter([*values, *(each for node in nodes if node.op != g.SPOT for each in node.args)])
    inner = {
        each
        for node in nodes
        for each in (node.args if node.op in _ASSOCIATIVE else ())
        if isinstance(each, Node) and each.op == node.op and readers[each] == 1
    }

    def remade(value: Value) -> Value:
        return made[value] if isinstance(value, Node) else value

    for node in (node for node in nodes if node not in inner):
        if node.op == g.SPOT:
            made[node] = graph.spot(*node.args)
        elif node.op in _ASSOCIATIVE:
            join, terms = partial(graph.binary, node.op), sorted(map(remade, _terms(node, inner)), key=latest_of)
            made[node] = reduce(join, [reduce(join, same) for _, same in groupby(terms, latest_of)])
        else:
            made[node] = graph.remade(node, list(map(remade, node.args)))
    return remade


def _terms(node: Node, inner: set[Node]) -> list[Value]:
    """Its arguments, with each of the `inner` nodes replaced by its own."""
    terms, pending = list[Value](), list(node.args[::-1])
    while pending:
        value = pending.pop()
        if value in inner:
            pending += value.args[::-1]
        else:
            terms.append(value)
    return terms
