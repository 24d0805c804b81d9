"""A cliquet without its global bounds is a sum of call spreads, with a known mean (Lidebrandt, 4.2.1)."""

from itertools import pairwise

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.formulas.log_portfolio import LogLaw, LogPortfolio
from requote.engine.numerics.arrays import Cube, Grid, Indices, Row
from requote.engine.numerics.caches import cached_by_count
from requote.engine.numerics.kernel import kernel
from requote.engine.numerics.vectormath import exp
from requote.engine.variance.base import Choice, Control, Promise, Suggestions, need_lognormal_level


class CallSpreads(Control):
    """The sum of the bounded returns of the geometric basket. A period whose law is out of reach is left out."""

    def __init__(self, case: PricingCase) -> None:
        super().__init__(case)
        terms, dynamics, steps = case.contract.returns, case.dynamics, case.dynamics.gaussian
        assert terms and steps
        self.terms, self._shares = terms, case.value_shares
        growth = np.exp(np.vstack([np.zeros(case.market.assets), dynamics.carry.cumsum(0)])) @ case.holdings
        paid = np.append(0.0, (dynamics.dividends @ (case.holdings / case.market.spots)).cumsum())
        periods, factors, self.mean = [], [], 0.0
        self.laws: list[LogLaw] = []
        known: dict[bytes, LogLaw] = {}
        for first, last in pairwise(case.rows[terms.reference is None :].tolist()):
            # Periods that differ by rounding alone share a law; that moves the mean by less than 1e-13.
            shape = np.append(steps.drift[first:last], steps.scale[first:last]).round(14).tobytes()
            if shape not in known:
                known[shape] = LogPortfolio(dynamics, np.ones(last - first), self._shares, first).law()
            law = known[shape]
            start = terms.reference if first == 0 and terms.reference else growth[first]
            factor = round(max(growth[last] - paid[last] + paid[first], 1e-9 * start) / start / law.forward, 6)
            if factor > 0 and (mean := _bounded_mean(law, factor, *terms.local)) is not None:
                periods.append((first, last))
                factors.append(factor)
                self.laws.append(law)
                self.mean += mean
        self._periods, self.factors = np.array(periods, np.int64).reshape(-1, 2), np.array(factors)

    @staticmethod
    def refusal(case: PricingCase) -> str | None:
        return need_lognormal_level(case) if case.contract.returns else "it needs a cliquet"

    @staticmethod
    def suggestions(case: PricingCase) -> Suggestions:
        """Sobol points gain next to nothing on a basket's jumps, which have too many dimensions."""
        spreads: Choice = {"controls": ("call_spreads",)}
        plainly = [(Promise.HEDGES, {**spreads, "sampler": "pseudo", "construction": "incremental"})]
        return [*(plainly if case.dynamics.jumps and case.market.assets > 1 else ()), (Promise.LOOSE_TWIN, spreads)]

    def rows(self, block: PathBlock) -> list[Row]:
        paths = block.paths
        total = np.full(paths.moves.shape[2], -self.mean)
        _sum_spreads(
            paths.moves, paths.scale, paths.drift, self._shares, self._periods, self.factors, *self.terms.local, total
        )
        return [total]

    @property
    def cost(self) -> float:
        return super().cost + 0.7 * self.factors.size


@cached_by_count(256)
def _bounded_mean(law: LogLaw, factor: float, floor: float, cap: float) -> float | None:
    """The mean of factor·eˣ − 1, held to [floor, cap]."""
    if not law.covers(1.0):
        return None
    lifted = law.option(-1, (1 + floor) / factor) if floor > -1 else 0.0
    trimmed = law.option(1, (1 + cap) / factor) if cap < np.inf else 0.0
    return factor * (law.forward + lifted - trimmed) - 1


@kernel
def _sum_spreads(
    moves: Cube,
    scale: Grid,
    drift: Grid,
    shares: Row,
    periods: Indices,
    factors: Row,
    floor: float,
    cap: float,
    out: Row,
) -> None:
    logs = np.empty(out.size)
    for period in range(factors.size):
        logs[:] = 0.0
        constant, factor = 0.0, factors[period]
        for step in range(periods[period, 0], periods[period, 1]):
            for asset in range(shares.size):
                move, weight = moves[step, asset], shares[asset] * scale[step, asset]
                constant += shares[asset] * drift[step, asset]
                for path in range(out.size):
                    logs[path] += weight * move[path]
        for path in range(out.size):
            change = factor * exp(constant + logs[path]) - 1
            change = floor if change < floor else change
            out[path] += cap if change > cap else change
