"""The Greeks of one case, as rows of samples beside its payoffs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from requote.engine.cases.case import PathBlock
from requote.engine.greeks.base import PER_ASSET, Estimator
from requote.engine.greeks.choice import choose_estimator
from requote.engine.greeks.scales import Scales
from requote.engine.numerics.arrays import Cube, Grid, Row
from requote.engine.numerics.pauses import may_pause
from requote.engine.spec.method import Greek, Method
from requote.engine.statistics.tally import Output
from requote.engine.variance.valuation import Valuation

_TAIL = 3.5
"""Standard deviations out to where a run of some thousands of paths has none."""
_NARROWED = {"delta": (0, 1), "gamma": (1, 2), "theta": (0.5, 1), "rho": (0, 1)}
"""A near date narrows a stencil. One path that crosses it counts for this power of that more: at a kink, at a jump."""
_LANDINGS = np.array([1e-1, 1e-2, 1e-3])
"""Shares of the jumps before that date that may land within the stencil, which no diffusion reaches."""
_ROUNDING = 1e-14
"""Relative: what slopes that cancel leave. It must not pass for a path that tells something."""
_SMALL_STEP_BIAS = 2e-6
"""Relative, of the small differences that conditioned Greeks take. Their noise may be less."""
_GREEK, _BUMP = 6e5, 3e5
"""Modelled nanoseconds to set up a Greek, and a bumped case beside its model."""


class Wanted(NamedTuple):
    """The Greeks of a simulation, and how they are to be estimated."""

    greeks: Sequence[Greek] = ()
    method: Method = Method()
    narrowing: float = 1.0
    """The scales of the bumps are multiplied by this."""
    sparing: bool = True
    """Dear differences may be taken on a share of the paths."""


class Sensitivities:
    """An estimator for each Greek that is wanted."""

    def __init__(self, valuation: Valuation, terms: Wanted) -> None:
        self._valuation, scales = valuation, Scales(valuation.case, terms.narrowing)
        wanted, method = terms.greeks, terms.method
        self._broad: dict[Greek, Row] = {}
        self._scales = scales
        self.estimators: dict[Greek, Estimator] = {}
        for greek in wanted:
            self._broad[greek] = scales.broad(greek)
            may_pause()
            self.estimators[greek] = choose_estimator(valuation.case, scales, greek, method, valuation.smoother)
        self.cost = sum(estimator.cost for estimator in self.estimators.values()) + valuation.cost * ("theta" in wanted)
        self.spared_cost: float = sum(getattr(each, "spared_cost", 0.0) for each in self.estimators.values())
        """The part of that which is spent on a block's `chosen` paths alone."""
        bumps = sum(getattr(each, "bumps", 0) for each in self.estimators.values())
        self.set_up: float = _GREEK * len(wanted) + bumps * (_BUMP + valuation.case.dynamics.set_up)
        self.main_cost = sum(
            each.cost for greek, each in self.estimators.items() if greek in (*PER_ASSET, "vega_by_expiry")
        )
        """Of delta, gamma and the vegas, which is what a tick usually asks for."""

    def outputs(self, greek: Greek, payoff: Output) -> list[Output]:
        """One for each asset, or one in all. A payoff's kink is a jump in its slope, unless that is smoothed."""
        order = 2 if greek == "gamma" else 1
        usual = self._broad[greek] ** -float(order)
        name = self.estimators[greek].name
        if name == "likelihood_ratio" and greek in ("delta", "gamma"):  # its weights are those of the nearest date
            usual = self._scales.of(greek) ** -float(order)
        # Each derivative of a far tail's chance multiplies it by its distance. A kink takes one of them off.
        outlying = usual * _TAIL ** (order if payoff.discontinuous else order - 1)
        discontinuous = payoff.discontinuous or name not in ("smoothed", "likelihood_ratio", "conditioned")
        landings = list[float]()
        if name == "smoothed" and greek in _NARROWED:
            narrowing = self._scales.of(greek) / self._broad[greek]
            usual = usual / narrowing ** _NARROWED[greek][payoff.discontinuous]
            if jumps := self._valuation.case.dynamics.jumps:
                landings = (_LANDINGS * jumps.expected[: self._scales.quiet_steps].sum()).tolist()
            if greek not in PER_ASSET:  # discounting moves every sample, which hides that none has crossed the stencil
                landings += narrowing.tolist()
        smoother = self._valuation.smoother
        hidden = self._valuation.hides_slopes * (smoother.tail_share if smoother and name == "conditioned" else 1.0)
        return [
            Output(
                scale=payoff.scale * each,
                outlier=payoff.scale * far * hidden,
                own_kinks=bool(self._valuation.case.policy),  # An exercise may be rare although most paths pay.
                discontinuous=discontinuous,
                weighted=payoff.weighted,
                growth=self._valuation.case.total_volatility,
                precision=_SMALL_STEP_BIAS if name == "conditioned" else Output.precision,
                rare=(
                    *((chance, effect * far) for chance, effect in payoff.rare),
                    *((chance, payoff.scale * each) for chance in landings),
                ),
            )
            for each, far in zip(usual.tolist(), outlying.tolist(), strict=True)
        ]

    def _rounding(self, greek: Greek, block: PathBlock) -> Grid:
        return block.weighted(_ROUNDING * block.case.discounted_size / self._broad[greek][:, None])

    def rows(self, greek: Greek, draws: Cube, block: PathBlock, independent: Callable[[int], Cube]) -> Grid:
        """`block` came from `draws`; `independent` gives the same block from other streams."""
        estimator, valuation = self.estimators[greek], self._valuation

        def redraw(index: int) -> PathBlock:
            return valuation.paths(independent(index))

        rows = estimator.rows(block, redraw)
        if estimator.name == "pathwise" and greek in PER_ASSET:
            rows[np.abs(rows) < self._rounding(greek, block)] = 0.0
        if greek != "theta":
            return rows
        # Theta's noise is mostly delta times the shocks of the steps that shrink, which their mirror image cancels.
        mirrored = draws.copy()
        mirrored[: valuation.paths.drawn_for.shrinking_steps] *= -1
        return (rows + estimator.rows(valuation.paths(mirrored), redraw)) / 2
