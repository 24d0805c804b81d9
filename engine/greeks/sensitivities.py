"""The Greeks of one world, as rows of samples beside its payoffs."""

from collections.abc import Callable, Sequence

from engine.arrays import Cube, Grid
from engine.greeks.choice import choose_estimator
from engine.greeks.scales import parameter_scales
from engine.spec.method import Greek, Method
from engine.statistics.tally import Output
from engine.valuation import Scenario, Valuation


class Sensitivities:
    def __init__(self, valuation: Valuation, wanted: Sequence[Greek], method: Method) -> None:
        self._valuation = valuation
        self.estimators = {greek: choose_estimator(valuation.world, greek, method) for greek in wanted}
        self.cost = sum(estimator.cost for estimator in self.estimators.values()) + valuation.cost * ("theta" in wanted)

    def outputs(self, greek: Greek) -> list[Output]:
        """One for each asset, or one in all. A payoff's kink is a jump in its slope, unless that is smoothed."""
        scales = parameter_scales(self._valuation.world, greek) ** (2 if greek == "gamma" else 1)
        payoff = self._valuation.output
        jumps = payoff.jumps or self.estimators[greek].name not in ("smoothed", "likelihood_ratio")
        return [Output(scale=payoff.scale / scale, jumps=jumps) for scale in scales.tolist()]

    def rows(self, greek: Greek, draws: Cube, scenario: Scenario, independent: Callable[[int], Cube]) -> Grid:
        """`scenario` came from `draws`; `independent` gives the same block from other streams."""
        estimator, valuation = self.estimators[greek], self._valuation

        def redraw(index: int) -> Scenario:
            return valuation.scenario(independent(index))

        rows = estimator.rows(scenario, redraw)
        if greek != "theta":
            return rows
        # Theta's noise is mostly delta times the first step's shock, which that step's mirror image cancels.
        mirrored = draws.copy()
        mirrored[0] *= -1
        return (rows + estimator.rows(valuation.scenario(mirrored), redraw)) / 2
