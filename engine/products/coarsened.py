"""A contract that looks at the assets less often than it should. It only serves to measure the bias of long steps."""

from dataclasses import dataclass, replace
from typing import final

import numpy as np

from requote.engine.numerics.arrays import Grid, Indices, Row
from requote.engine.products.contract import Contract, Observed
from requote.engine.products.terms import Range
from requote.engine.spec.times import SAME_TIME


@final
@dataclass(frozen=True, kw_only=True)
class Coarsened(Contract):
    """Each of the `original`'s dates sees the assets as they are at the next of these `times`."""

    original: Contract
    rows: Indices
    """Of what it observes, for today and for each of the original's dates."""

    reads_assets = True

    @classmethod
    def of(cls, original: Contract, times: Row) -> "Coarsened":
        """`times` must end with the original's last."""
        kept, rows = np.unique(np.searchsorted(times, original.times - SAME_TIME), return_inverse=True)
        same = {name: getattr(original, name) for name in ("level", "payments", "discontinuous", "per_unit", "size")}
        return cls(**same, rebased=original.rebased, times=times[kept], original=original, rows=np.append(0, rows + 1))

    def cash_flows(self, seen: Observed) -> Grid:
        spots = seen.spots[self.rows] if seen.spots is not None and self.original.reads_assets else None
        return self.original.cash_flows(replace(seen, levels=seen.levels[self.rows], spots=spots))

    @property
    def plateaus(self) -> Range | None:
        return self.original.plateaus
