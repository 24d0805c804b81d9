"""What a result says beside its price and Greeks: its payments one by one, and the contract's own figures."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from engine.cases.case import PathBlock, PricingCase
from engine.numerics.arrays import Row
from engine.spec.results import Estimate, Payment
from engine.spec.times import Clock
from engine.statistics.tally import Output
from engine.variance.valuation import payoff_scale

_LISTS, _LIFE = ("call_probabilities",), "expected_life"


class Details:
    """Its outputs are each payment's value, each one's probability, then the contract's figures. None has a control."""

    def __init__(self, case: PricingCase) -> None:
        self._case, contract = case, case.contract
        self._payments = contract.payments if len(contract.payments) > 1 else ()
        money = Output(scale=payoff_scale(case) / len(contract.payments), discontinuous=contract.discontinuous)
        chance = Output(plateaus=(0.0, 1.0), scale=1.0, discontinuous=True)
        self.outputs = [money] * len(self._payments) + [chance] * (len(self._payments) + len(contract.figures))
        self.cost = 1.5 * len(self.outputs)
        """Modelled nanoseconds a path."""

    def rows(self, block: PathBlock) -> list[Row]:
        contract, parts = self._case.contract, []
        if self._payments:
            parts += [block.present_values, contract.payment_chances(block.seen, block.present_values)]
        if contract.figures:
            parts.append(contract.measure(block.seen))
            if _LIFE in contract.figures:
                life = parts[-1][contract.figures.index(_LIFE)]
                life[:] = np.maximum(life - self._case.market.now, 0.0)
        return [row for part in parts for row in block.weighted(part)]

    def certain(self) -> list[Estimate]:
        """When nothing is random."""
        return [Estimate(value=row[0] + 0.0, std_error=0.0) for row in self.rows(self._case.central)]

    def fields(self, estimates: Sequence[Estimate], clock: Clock) -> dict[str, Any]:
        """Those of the result, from an estimate of each output."""
        count, fields = len(self._payments), dict[str, Any]()
        payments, figures = self._case.contract.known
        known = np.concatenate([payments[:count], payments[:count], figures])
        if known.any():
            pairs = zip(estimates, self.certain(), strict=True)
            estimates = [pair[bool(fixed)] for pair, fixed in zip(pairs, known, strict=True)]
        if count:
            each = zip(self._payments, estimates, estimates[count:], strict=False)
            fields["payments"] = [
                Payment(time=clock.write(time), value=value, probability=chance) for time, value, chance in each
            ]
        for name, estimate in zip(self._case.contract.figures, estimates[2 * count :], strict=True):
            fields[name] = [*fields.get(name, []), estimate] if name in _LISTS else estimate
        return fields
