"""The Greeks of one case, as rows of samples beside its payoffs."""

from collections.abc import Callable, Iterable
from typing import Self

import numpy as np

from requote.engine.cases.case import PathBlock
from requote.engine.cases.lighter import on_lighter
from requote.engine.greeks.choice import Chooser
from requote.engine.greeks.differences import WALKED
from requote.engine.greeks.estimator import Estimator
from requote.engine.greeks.risks import KINDS, TOTALS, count_of, derivatives, figure_order, owners
from requote.engine.greeks.scales import Scales
from requote.engine.greeks.wanted import MAIN, Group, Wanted
from requote.engine.numerics.arrays import Cube, Flags
from requote.engine.numerics.pauses import may_pause
from requote.engine.spec.method import Greek
from requote.engine.statistics.tally import Output
from requote.engine.variance.valuation import Valuation

_TAIL = 3.5
"""Standard deviations out to where a run of some thousands of paths has none."""
_NARROWED = {"delta": (0, 1), "gamma": (1, 2), "cross_gamma": (1, 2), "vanna": (0, 1), "theta": (0.5, 1), "rho": (0, 1)}
"""A near date narrows a stencil. One path that crosses it counts for this power of that more: at a kink, at a jump."""
_LANDINGS = np.array([1e-1, 1e-2, 1e-3])
"""Shares of the jumps before that date that may land within the stencil, which no diffusion reaches."""
_CROSSINGS = np.array([4e-1, 4e-2, 4e-3, 4e-4])
"""Of a plain difference's gap: the chances that it may have of holding an edge on a path."""
_SMALL_STEP_BIAS = 2e-6
"""Relative, of the tiny differences that conditioned Greeks and the adjoint take. Their noise may be less."""
_SEEDED = 0.5
"""About the share of its paths that a sweep takes through a surface's step."""
_GREEK, _BUMP, _FIGURE = 6e5, 3e5, 4.0
"""Modelled nanoseconds: to set up a Greek, and a bumped case beside its model; and to sum one row's sample."""


def _work(estimators: Iterable[Estimator]) -> float:
    return sum({name: cost for each in estimators for name, cost in each.work.items()}.values())


class Sensitivities:
    """An estimator for each Greek. Without a policy, one that is wanted with its parts is their sum."""

    def __init__(self, valuation: Valuation, wanted: Wanted, leader: Self | None = None) -> None:
        """`wanted` must be `settled`. A `leader` on another grid lends its bumps, so that the two err alike."""
        self._valuation, greeks = valuation, wanted.greeks
        self.case = case = wanted.lightening.of(valuation.case)
        self.lent: dict[float, PathBlock] | None = None
        """Two that differ only in their contracts may have one: by share, the paths that the first has walked."""
        self._scales: Scales = Scales(case, wanted.narrowing, leader._scales if leader else None)
        chooser = Chooser(case, self._scales, wanted, valuation.smoother)
        parts = [part for part in reversed(TOTALS) if part in greeks and count_of(part, case) and chooser.adds_up(part)]
        self._sums = {TOTALS[part]: part for part in parts if TOTALS[part] in greeks and not case.policy}
        self._adders = {part: np.eye(count_of(total, case))[owners(part, case)].T for total, part in self._sums.items()}
        self._own: dict[Greek, Estimator] = {}
        for greek in (each for each in greeks if each not in self._sums and count_of(each, case)):
            may_pause()
            self._own[greek] = chooser.estimator(greek)
        self.estimators = self._own | {total: self._own[part] for total, part in self._sums.items()}
        self._traits = {greek: each.traits for greek, each in self.estimators.items()}
        self.groups = {greek: self._group(self._sums.get(greek, greek)) for greek in self.estimators}
        self.costs: dict[Group | None, float] = {}
        """Modelled nanoseconds for each path that a group takes. The Greeks of none take every path."""
        self._shares: dict[Group | None, float] = {}
        walk, made = case.dynamics.carry.size * (case.dynamics.cost + 2), 1.0 if case is valuation.case else np.inf
        asked = {group: wanted.shares.get(group, 1.0) if group else 1.0 for group in self.groups.values()}
        for group, share in sorted(asked.items(), key=lambda each: -each[1]):
            own = {greek: each for greek, each in self._own.items() if self.groups[greek] == group}
            cost = _work(own.values()) + sum(map(self._mirror_cost, own))
            if share * (cost + walk) < made * cost:  # Else it takes those of the price, or of a larger group.
                cost, made = cost + walk, share
            self.costs[group], self._shares[group] = cost, made
        seeded = _SEEDED if case.dynamics.smiles and any(each.swept for each in self._traits.values()) else 1.0
        self.least_share = seeded * min(self._shares.values(), default=1.0)
        rows = _FIGURE * sum(count_of(greek, case) * (1 + len(each.checks)) for greek, each in self.estimators.items())
        self.cost = rows + sum(cost * self._shares[group] for group, cost in self.costs.items())
        self.whole_cost = rows + sum(self.costs.values())
        self.main_cost = _work(each for greek, each in self._own.items() if greek in MAIN)
        builds = {name: count for each in self._own.values() for name, count in each.builds.items()}
        models = sum(builds.values()) + (case is not valuation.case)
        self.set_up: float = _GREEK * len(self._own) + models * (_BUMP + case.dynamics.set_up)

    def _group(self, greek: Greek) -> Group | None:
        traits = self._traits[greek]
        if traits.swept:
            return Group(greek in MAIN, None, greek == "vega_by_bucket")
        return Group(greek in MAIN, KINDS[greek][0]) if traits.spared else None

    def _mirror_cost(self, greek: Greek) -> float:
        return self._valuation.cost + _work([self._own[greek]]) if greek == "theta" else 0.0

    def outputs(self, greek: Greek, payoff: Output) -> list[Output]:
        """One for each figure. A payoff's kink is a jump in its slope, unless that is smoothed."""
        if greek not in self.estimators:
            return []
        case, scales, traits, order = self.case, self._scales, self._traits[greek], len(KINDS[greek])
        found, places = derivatives(greek, case), figure_order(greek, case)
        usual = np.concatenate([1 / np.prod(list(map(scales.broad, axes)), axis=0) for axes in found])[places]
        narrowing = np.concatenate([scales.of(axes[0]) / scales.broad(axes[0]) for axes in found])[places]
        if traits.scored and greek in ("delta", "gamma"):  # Its weights are those of the nearest date.
            usual = usual / narrowing**order
        # Each derivative of a far tail's chance multiplies it by its distance. A kink takes one of them off.
        outlying = usual * _TAIL ** (order if payoff.discontinuous else order - 1)
        # Samples that are largest at a jump, or at a kink, have no tail.
        tailless = traits.wide and (payoff.discontinuous or KINDS[greek] == KINDS["gamma"])
        landings, narrowed = list[float](), np.ones(usual.size)
        if traits.wide and greek in _NARROWED:
            narrowed = narrowing ** -_NARROWED[greek][payoff.discontinuous]
            if jumps := case.dynamics.jumps:
                landings = (_LANDINGS * jumps.expected[: scales.quiet_steps].sum()).tolist()
            if greek in ("rho", "theta"):  # Discounting moves every sample, which hides that none has crossed an edge.
                landings += narrowing.tolist()
        elif traits.gap and (power := order - (case.contract.continuous or not payoff.discontinuous)):
            narrowed, landings = narrowed / traits.gap**power, (_CROSSINGS * traits.gap).tolist()
        smoother = self._valuation.smoother
        hidden = self._valuation.hides_slopes * (smoother.tail_share if smoother and traits.conditioned else 1.0)
        return [
            Output(
                scale=payoff.scale * each,
                narrowed=more,
                outlier=payoff.scale * far * hidden,
                own_kinks=bool(case.policy),  # An exercise may be rare although most paths pay.
                discontinuous=payoff.discontinuous or not traits.smooth,
                weighted=payoff.weighted,
                growth=None if tailless else case.total_volatility,
                precision=_SMALL_STEP_BIAS,
                rare=(
                    *((chance, effect * far) for chance, effect in payoff.rare),
                    *((chance, payoff.scale * each * more) for chance in landings),
                ),
            )
            for each, more, far in zip(usual.tolist(), narrowed.tolist(), outlying.tolist(), strict=True)
        ]

    def rows(
        self, draws: Cube, block: PathBlock, independent: Callable[[int], Cube], chosen: Callable[[float], Flags | None]
    ) -> dict[Greek, Cube]:
        """Each is (1 + check, figure, path), on the paths that are `chosen` for its share.

        `block` came from `draws`; `independent` gives the same block from other streams.
        """
        found, valuation, whole = dict[Greek, Cube](), self._valuation, on_lighter(self.case, block)

        def redraw(index: int) -> PathBlock:
            return on_lighter(self.case, valuation.paths(independent(index)))

        for share in set(self._shares.values()):
            some = chosen(share)
            part = self._part(whole, some, share)
            for greek in (each for each in self._own if self._shares[self.groups[each]] == share):
                rows = self._own[greek].rows(part, redraw)
                if greek == "theta":
                    # Its noise is mostly delta times the shocks of the steps that shrink, which their mirror cancels.
                    mirrored = draws.copy() if some is None else draws.compress(some, axis=2)
                    mirrored[: valuation.paths.drawn_for.shrinking_steps] *= -1
                    mirror = on_lighter(self.case, valuation.paths(mirrored))
                    rows = (rows + self._own[greek].rows(mirror, redraw)) / 2
                found[greek] = rows
        for total, part_name in self._sums.items():
            found[total] = self._adders[part_name] @ found[part_name]
        return found

    def _part(self, whole: PathBlock, some: Flags | None, share: float) -> PathBlock:
        if self.lent and (first := self.lent.pop(share, None)):
            part = self.case.on(first.draws, first.weights)
            part.paths, part.shared[WALKED] = first.paths, first.shared[WALKED]
            return part
        part = whole if some is None else whole.of_paths(some)
        if self.lent is not None:
            self.lent[share], part.shared[WALKED] = part, {}
        return part
