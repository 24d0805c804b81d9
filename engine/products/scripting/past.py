"""Folds the fixings so far into an unrolled script, and drops the payments that are gone."""

import math
from collections.abc import Mapping

from requote.engine.products.scripting.graph import SPOT, Check, Graph, Node, Value, behind, latest_of
from requote.engine.products.scripting.payoff import Ledger, Payoff

Fixings = Mapping[float, tuple[float, ...] | None]
"""The spots at each past time that the script reads; None where they were not given."""


def fold_past(payoff: Payoff, fixings: Fixings, paid: int) -> Payoff:
    """What is left after so many payment times. A missing fixing stays a SPOT, behind the flows that need it."""
    graph, made, unknown = Graph(), dict[Node, Value](), set[Node]()

    def folded(value: Value) -> Value:
        return made.get(value, value) if isinstance(value, Node) else value

    for node in behind(payoff.values, payoff.checks) if fixings else ():
        if node.op == SPOT:
            time, asset = node.args
            spots = fixings.get(time)
            value, missing = spots[asset] if spots else graph.spot(time, asset), time in fixings
        else:
            value = graph.remade(node, list(map(folded, node.args)))
            missing = isinstance(value, Node) and not unknown.isdisjoint(value.args)
        made[node] = value
        if missing and isinstance(value, Node):
            unknown.add(value)
    due = {time: folded(amount) for time, amount in sorted(payoff.flows.items())[paid:]}
    stops, rights, payments = payoff.ledger.mapped(folded)
    rights = [right for right in rights if right.time in due and right.live != 0]
    payments = [each for each in payments if each.time in due and each.amount != 0 and rights]
    # A spot is not simulated just to be checked, if it comes after the last payment or the past has settled them all.
    settled = fixings and not rights and all(latest_of(amount) == -math.inf for amount in due.values())
    horizon, checks = -math.inf if settled else max(due, default=-math.inf), []
    for check in payoff.checks:
        value, live = folded(check.value), folded(check.live)
        matters = live != 0 and max(latest_of(value), latest_of(live)) <= horizon and unknown.isdisjoint((value, live))
        if matters and isinstance(value, Node) and value.risky:
            checks.append(Check(value, live, check.place))
    kept = {right.time for right in rights} | {payment.time for payment in payments}
    flows = {time: amount for time, amount in due.items() if amount != 0 or time in kept}
    return Payoff(flows, checks, Ledger(stops, rights, payments), payoff.end_times)
