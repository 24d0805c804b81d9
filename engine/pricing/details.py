"""What a result says beside its price and Greeks: its payments one by one, and the contract's own figures."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.numerics.arrays import Grid, Row
from requote.engine.numerics.kernel import kernel
from requote.engine.spec.results import Ending, Estimate, Payment, QuoteResult
from requote.engine.spec.times import Clock
from requote.engine.statistics.tally import Output
from requote.engine.variance.base import Conditioner
from requote.engine.variance.importance import DEFENSIVE
from requote.engine.variance.valuation import payoff_scale

_CALLS, _ENDS, _LIFE = "call_probabilities", "end_probabilities", "expected_life"
_POLICY_NOISE = 0.3
"""The price hardly moves with a policy's mistakes, but when it is paid does: by this share of the variance that its
training paths would give. On four callable notes, misses then came to 0.5 to 1.6 errors."""


class Details:
    """Its outputs are each payment's value, each one's probability, then the contract's figures. None has a control."""

    def __init__(self, case: PricingCase, smoother: Conditioner | None = None, tilted: bool = False) -> None:
        """With a `smoother`, the values are conditioned as the price is, so that they add up to it; the figures too."""
        self._case, self._smoother, contract = case, smoother, case.contract
        self._payments = contract.payments if len(contract.payments) > 1 or _owes(case) else ()
        money = Output(scale=payoff_scale(case) / len(contract.payments), discontinuous=contract.discontinuous)
        weight = 1 / DEFENSIVE if tilted else 1.0
        chance = figure = Output(scale=1.0, outlier=weight, own_kinks=True, discontinuous=True)
        if smoother or tilted:
            unseen = weight * (smoother.tail_share if smoother else 1.0)
            money, figure = (
                replace(each, discontinuous=each.discontinuous and not smoother, outlier=size * unseen, own_kinks=True)
                for each, size in ((money, payoff_scale(case)), (chance, 1.0))
            )
        if case.policy:
            noise = _POLICY_NOISE / case.policy.training_paths
            money, chance, figure = (replace(each, shared_noise=noise) for each in (money, chance, figure))
        self.outputs = [money] * len(self._payments) + [chance] * len(self._payments) + [figure] * len(contract.figures)
        self.cost = 1.5 * len(self.outputs)
        """Modelled nanoseconds a path."""

    def write(self, block: PathBlock, out: Grid) -> None:
        """A row for each output."""
        contract, conditioner, policy = self._case.contract, self._smoother, self._case.policy
        if policy and self.outputs:
            self._write_items(policy.itemise(block), out)
            return
        if self._payments:
            values = conditioner.present_values(block) if conditioner else block.present_values
            _write_payments(values, block.present_values, out)
        if contract.figures:
            self._write_figures(conditioner.figures(block) if conditioner else contract.measure(block.seen), out)
        if block.weights is not None:
            out *= block.weights

    def certain(self) -> list[Estimate]:
        """These are the outputs on the one path that there is when nothing is random."""
        rows = np.empty((len(self.outputs), 1))
        Details(self._case).write(self._case.central, rows)
        return _exactly(rows)

    def of_items(self, items: Grid) -> list[Estimate]:
        """The outputs of one path, from its undiscounted payments and then its figures."""
        self._write_items(items, rows := np.empty((len(self.outputs), 1)))
        return _exactly(rows)

    def fields(self, estimates: Sequence[Estimate], clock: Clock) -> dict[str, Any]:
        """Those of the result, from an estimate of each output. What is the same on every path is given exactly."""
        count, (payments, figures) = len(self._payments), self._case.contract.known
        known = np.concatenate([payments[:count], payments[:count], figures])
        if known.any():
            pairs = zip(estimates, self.certain(), strict=True)
            estimates = [pair[bool(fixed)] for pair, fixed in zip(pairs, known, strict=True)]
        return self.written(estimates, clock)

    def written(self, estimates: Sequence[Estimate], clock: Clock) -> dict[str, Any]:
        """The same, with the estimates as they are."""
        count, contract, fields = len(self._payments), self._case.contract, dict[str, Any]()
        if count:
            each = zip(self._payments, estimates, estimates[count:], strict=False)
            fields["payments"] = [
                Payment(time=clock.write(time), value=value, probability=chance) for time, value, chance in each
            ]
        for name, estimate in zip(contract.figures, estimates[2 * count :], strict=True):
            if name in (_CALLS, _ENDS):
                fields.setdefault(name, []).append(estimate)
            else:
                fields[name] = estimate
        if _ENDS in fields:
            pairs = zip(contract.end_times.tolist(), fields[_ENDS], strict=True)
            fields[_ENDS] = [Ending(time=clock.write(time), probability=chance) for time, chance in pairs]
        return fields

    def _write_items(self, items: Grid, out: Grid) -> None:
        paid, figures = np.split(items, [self._case.discounts.size])
        if self._payments:
            _write_payments(self._case.discounts[:, None] * paid, paid, out)
        self._write_figures(figures, out)

    def _write_figures(self, figures: Grid, out: Grid) -> None:
        out[2 * len(self._payments) :] = figures
        if _LIFE in self._case.contract.figures[-1:]:
            out[-1] = np.maximum(out[-1] - self._case.market.now, 0.0)


def _owes(case: PricingCase) -> bool:
    """Whether it is a note that has ended, with its last payment still to come."""
    return _CALLS in case.contract.figures and not case.times.size and bool(case.central.payoffs[0])


def with_details_moved(result: QuoteResult, changes: Row) -> QuoteResult:
    """`changes` has one for each output of its `Details`. If it has another number, they are another trade's."""
    payments, calls, ends = result.payments or [], result.call_probabilities or [], result.end_probabilities or []
    lone = [name for name in ("knock_in_probability", _LIFE) if getattr(result, name)]
    if changes.size != 2 * len(payments) + len(calls) + len(ends) + len(lone):
        return result
    left = iter(changes.tolist())

    def moved(estimate: Estimate, most: float = 1.0) -> Estimate:
        return estimate.model_copy(update={"value": min(max(estimate.value + next(left), 0.0), most)})

    values = [each.value.plus(next(left)) for each in payments]
    fields: dict[str, Any] = {
        "payments": [
            Payment(time=each.time, value=value, probability=moved(each.probability))
            for each, value in zip(payments, values, strict=True)
        ],
        _CALLS: [moved(each) for each in calls],
        _ENDS: [Ending(time=each.time, probability=moved(each.probability)) for each in ends],
    }
    fields |= {name: moved(getattr(result, name), np.inf if name == _LIFE else 1.0) for name in lone}
    return result.model_copy(update={name: found for name, found in fields.items() if found})


def _exactly(rows: Grid) -> list[Estimate]:
    return [Estimate(value=row[0] + 0.0, std_error=0.0) for row in rows]


@kernel
def _write_payments(values: Grid, paid: Grid, out: Grid) -> None:
    """Each payment's values, and then whether each is made."""
    for payment in range(len(values)):
        value, amount, copy, made = values[payment], paid[payment], out[payment], out[len(values) + payment]
        for path in range(value.size):
            copy[path], made[path] = value[path], 1.0 if amount[path] else 0.0
