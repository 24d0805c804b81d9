"""A policy that is good enough for one quote: recalled or fitted, measured by its dual, and improved if need be."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

from requote.engine.anchors.anchor import Anchor
from requote.engine.cases.case import VALUE
from requote.engine.exercise import stored
from requote.engine.exercise.boundary import Boundary
from requote.engine.exercise.bounds import Bracket
from requote.engine.exercise.choices import Choices, with_more_dates
from requote.engine.exercise.contract import FittedContract, FittedOption
from requote.engine.exercise.dual import duality_gap
from requote.engine.exercise.endable.contract import FittedEndable
from requote.engine.exercise.fitting import fewer_paths, fit, fit_responses, fitting_cost, training_paths, unfitted
from requote.engine.exercise.greeks import estimator_for
from requote.engine.exercise.partitions import PARTITIONS, fit_partitions
from requote.engine.exercise.policy import Policy
from requote.engine.exercise.volga import fit_refits
from requote.engine.numerics.rounds import Program, Progress, time_is_left
from requote.engine.pricing.answer import BaseQuote
from requote.engine.pricing.policies import biases_of, is_too_biased, policy_rows
from requote.engine.pricing.simulation import Simulation
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.method import ControlName
from requote.engine.spec.results import Estimate
from requote.engine.statistics.run import Run, default_error

_GAP_SHARE = 0.5
"""The policy's loss lies between none and the duality gap, which has an upward bias of its own."""
_POLICY_DOUBT = 6.0
"""Over the root of the training paths, this is the error of a fitted value near the boundary, in a path's noise: about
one path in 36 bears on it."""
_MORE_TRAINING, _FINER = 4, 2**1.5
"""A better policy gets so many times the paths; and twice the dates leave so many times less of their bias."""
_REFIT_SHARE = 1 / 3
"""Of the usual paths, for a remainder's policy. Its loss grows as they fall, and counts in that run's error."""
_WORTHWHILE = 0.8
"""Improving goes on while it leaves less than this share of the biases."""


def following(policy: Policy, paths: int, controls: tuple[ControlName, ...], greeks: bool) -> FittedContract:
    """The contract under a policy that was fitted on so many paths. Only Greeks need to know how far off it may be."""
    case, dates = policy.case, policy.dates
    european = case.european.values(0, case.start(1))[0] if case.european and "european" in controls else 0.0
    terms: dict[str, Any] = {
        "level": case.contract.level,
        "times": case.pricing.contract.times,
        "payments": case.contract.payments,
        "continuous": case.contract.continuous,
        "fixed_ahead": case.contract.fixed_ahead,
        "discontinuous": True,
        "per_unit": case.contract.per_unit,
        "size": case.contract.size,
        "grids": dates.grids,
        "first_fixed": dates.first_fixed,
        "european": case.discounts[0] * european,
        "forgone": case.forgone,
        "training_paths": paths,
        "fitting_work": fitting_cost(policy, paths),
        "estimator": partial(estimator_for, None),
        "policy": policy,
        "controls": controls,
        "immediate": case.pricing.trade.immediate_value,
        "doubt": greeks * _POLICY_DOUBT / math.sqrt(paths),
        "boundary": cache(partial(Boundary.of, policy)),
    }
    return FittedOption(**terms) if case.right.option else FittedEndable(**terms)


@dataclass(frozen=True)
class Trained:
    """A contract under its policy, with the means of its rows and its duality gap."""

    choices: Choices
    effort: int
    paths: int
    """Those of the fit."""
    contract: FittedContract
    rows: list[Estimate]
    gap: Estimate
    dual_work: float
    packed: dict[str, Any] | None
    """What an anchor is to keep of the policy."""
    recalled: Anchor | None

    @property
    def bracket(self) -> Bracket:
        return Bracket.of(self.choices.case, self.rows, self.gap)

    @property
    def surely_exercised(self) -> bool:
        """Whether exercise today is best beyond doubt, for an American on any finer grid too."""
        holding, immediate = self.rows[VALUE], self.contract.immediate
        if immediate is not None and self.choices.case.right.times is None and self.choices.name == "regression":
            if not self.contract.boundary().well_inside:
                return False
            holding = Estimate(value=holding.value, std_error=0.0)  # Every path ends at the first date.
        return self.bracket.surely_exercised(holding, immediate)


@dataclass(frozen=True)
class Training:
    """One quote's policies."""

    quote: BaseQuote
    target: float
    """About the error that is asked of the price."""
    for_greeks: float
    """An error in the price that is as hard to reach as the Greeks' own targets."""
    seed: int
    refining: bool = False

    def trained(self, choices: Choices, anchors: Sequence[Anchor] = (), effort: int = 1) -> Program[Trained]:
        """`effort` multiplies the paths of the fit and of the dual."""
        quote, seed, policy = self.quote, self.seed, unfitted(choices.case)
        recalled = stored.recall(policy, anchors, paths := self._paths(policy, effort))
        in_time = bool(recalled) or (yield from fit(policy, paths, stream(seed, "fit")))
        contract = yield from self._following(choices, policy, paths)
        pilot = Run(Simulation(contract.case, choices.plan, stream(seed, "pilot")))
        yield from pilot.grow(pilot.first_size(quote.tolerance))
        rows = policy_rows(pilot)
        progress = Progress(contract.decide(rows, 0.0).value, rows[VALUE].std_error, pilot.paths)
        quote.notice_if_it_never_pays(pilot.experiment.case, progress.price)
        target = min(quote.tolerance.error(progress.price) or self.target, self.for_greeks)
        gap, dual_work = yield from duality_gap(policy, stream(seed, "upper"), target, progress, effort)
        if recalled and gap.value - 2 * gap.std_error > 1.5 * recalled.gap + target / 2:  # It does worse than it did.
            return (yield from self.trained(choices, (), effort))
        packed = None
        if choices.name == "regression":
            loss = _GAP_SHARE * math.hypot(gap.value, gap.std_error)
            contract = replace(contract, loss=loss, fitting_work=contract.fitting_work + dual_work)
            if in_time and quote.key:
                packed = recalled.packed if recalled else stored.pack(policy, paths, gap.value + 2 * gap.std_error)
        return Trained(choices, effort, paths, contract, rows, gap, dual_work, packed, recalled and recalled.anchor)

    def fitted(self, choices: Choices, anchors: Sequence[Anchor]) -> Program[FittedContract]:
        """Under a policy whose loss is not measured. With an anchor's hedge, an option's takes fewer paths."""
        policy = unfitted(choices.case)
        paths = self._paths(policy, 1)
        if stored.recall(policy, anchors, paths):
            return (yield from self._following(choices, policy, paths))
        lender = stored.recall(policy, anchors, 0, stored.FOR_HEDGE) if choices.case.right.option else None
        paths = fewer_paths(policy, paths, _REFIT_SHARE) if lender else paths
        yield from fit(policy, paths, stream(self.seed, "fit"), hedged=bool(lender))
        contract = yield from self._following(choices, policy, paths)
        return replace(contract, loss=lender.anchor.biases.policy * lender.paths / paths) if lender else contract

    def _paths(self, policy: Policy, effort: int) -> int:
        return training_paths(policy, default_error(self.quote.trade.size) / min(self.target, self.for_greeks), effort)

    def _following(self, choices: Choices, policy: Policy, paths: int) -> Program[FittedContract]:
        """The contract under a policy whose table is filled."""
        quote, seed = self.quote, self.seed
        if choices.name in PARTITIONS:
            policy.partitions = yield from fit_partitions(choices.case, choices.name, stream(seed, choices.name))
        if {"gamma", "vanna"} & set(quote.greeks) or quote.key:
            yield from fit_responses(policy, paths, stream(seed, "responses"))
        return following(policy, paths, choices.plan.controls, bool(quote.greeks))

    def for_volga(self, trained: Trained) -> Program[FittedContract]:
        """Its contract, with a policy for each volatility that volga needs, if that is asked for."""
        contract = trained.contract
        if "volga" not in self.quote.greeks:
            return contract
        refits = yield from fit_refits(contract, trained.paths, stream(self.seed, "refits"))
        return replace(
            contract, estimator=partial(estimator_for, refits), fitting_work=contract.fitting_work + refits.work
        )

    def is_too_biased(self, trained: Trained) -> bool:
        return is_too_biased(trained.contract, trained.rows, self.quote.tolerance) and not trained.surely_exercised

    def improved(self, trained: Trained, anchors: Sequence[Anchor]) -> Program[Trained]:
        """On more dates or with a better policy, for as long as its biases are too large and that lessens them."""
        while self.is_too_biased(trained) and (yield from time_is_left()):
            biases = biases_of(trained.contract, trained.rows)
            dates, policy = biases.time_steps > biases.policy / 2, biases.policy > biases.time_steps / 2
            finer = with_more_dates(self.quote.request, self.quote.trade, trained.choices) if dates else None
            if not (finer or policy):
                break
            effort = trained.effort * (_MORE_TRAINING if policy else 1)
            better = yield from self.trained(finer or trained.choices, anchors if finer else (), effort)
            left = math.hypot(biases.time_steps / (_FINER if finer else 1), better.contract.loss)
            if left > _WORTHWHILE * biases.total or not (yield from time_is_left()):
                break
            trained = better
        return trained
