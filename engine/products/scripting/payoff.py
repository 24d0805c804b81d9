"""All that a script does, as values of its graph."""

from collections.abc import Callable
from typing import NamedTuple

from requote.engine.products.scripting.graph import Check, Value


class Entry(NamedTuple):
    """One `pay` or `stop()`."""

    time: float
    amount: Value
    """It is 0 on the paths that don't get there. A stop's is 1 on those that do."""
    after: float
    """The time of the last right before it in the script. Using that right, or any earlier one, cancels it."""
    settled: float
    """By this time it is known, and so is all that was paid before it."""


class Right(NamedTuple):
    """One `holder_may_end` or `issuer_may_end`."""

    time: float
    amount: Value
    live: Value
    """It is 1 on the paths that get there."""


class Ledger(NamedTuple):
    """A script's statements one by one, where their order matters."""

    stops: list[Entry]
    rights: list[Right]
    payments: list[Entry]
    """There are none unless the script has rights."""

    @property
    def values(self) -> list[Value]:
        amounts = [each.amount for each in (*self.stops, *self.payments)]
        return amounts + [value for right in self.rights for value in (right.amount, right.live)]

    def mapped(self, change: Callable[[Value], Value]) -> "Ledger":
        stops, payments = (
            [each._replace(amount=change(each.amount)) for each in entries] for entries in (self.stops, self.payments)
        )
        return Ledger(
            stops, [Right(time, change(amount), change(live)) for time, amount, live in self.rights], payments
        )


class Payoff(NamedTuple):
    """A script's whole life, or what is left of it."""

    flows: dict[float, Value]
    """What is paid at each time, if nobody ends it. Each right's time is among these."""
    checks: list[Check]
    ledger: Ledger
    end_times: list[float]
    """Those at which it may stop or be ended, past ones too."""

    @property
    def values(self) -> list[Value]:
        return [*self.flows.values(), *self.ledger.values]
