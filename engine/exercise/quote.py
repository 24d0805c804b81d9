"""A quote with early exercise: fit a policy, price the contract under it as any other, and add the bounds."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from requote.engine.anchors.anchor import Anchor, StoredGreek, current
from requote.engine.cases.case import EXCESSES, VALUE, PricingCase
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import Trade
from requote.engine.exercise import stored
from requote.engine.exercise.bounds import Bracket, exercise_notices
from requote.engine.exercise.choices import (
    Choices,
    applicable_controls,
    applicable_methods,
    choose,
)
from requote.engine.exercise.contract import FittedContract, decide, unresolved
from requote.engine.exercise.endable.case import EndableCase
from requote.engine.exercise.fitting import fewer_paths, fit, training_paths, unfitted
from requote.engine.exercise.training import Trained, Training, following
from requote.engine.exercise.tree import Tree
from requote.engine.greeks.exact import certain_greeks
from requote.engine.greeks.risks import KINDS
from requote.engine.numerics.arrays import TINY, Row
from requote.engine.numerics.rounds import Program, drive
from requote.engine.pricing.answer import BaseQuote, Finished
from requote.engine.pricing.details import Details
from requote.engine.pricing.greek_checks import check_greeks
from requote.engine.pricing.notices import GREEKS_MISSED, simulation_notices
from requote.engine.pricing.proxy.guess import Carried, Guess, guess_for
from requote.engine.pricing.proxy.upkeep import is_worth_tightening, with_proxy, with_remainder, with_room
from requote.engine.pricing.simulated import Simulated, SimulatedQuote
from requote.engine.pricing.task import Task, anchor_used
from requote.engine.pricing.trial import Trial, simulated_trial
from requote.engine.products.contract import settled
from requote.engine.products.rights import EndableContract
from requote.engine.products.terms import HOLDER
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.error_parts import ErrorParts
from requote.engine.spec.method import Greek
from requote.engine.spec.plan import Plan
from requote.engine.spec.results import Bounds, Estimate, Greeks, Notice, QuoteResult
from requote.engine.spec.times import Clock
from requote.engine.statistics.estimate import beyond_noise
from requote.engine.statistics.run import Run, default_error

_GREEKS_SHARE = 0.5
"""The share of a Greek's target that the biases of the dates and the policy are sized for."""
_TRIAL_SHARE = 0.25
"""Of the usual training paths, for a trial."""
_POLICY_REUSED = Notice(
    code="policy_reused",
    message="The exercise policy was stored by an earlier quote of this trade. The bounds hold for any policy.",
)


def _quickly_fitted(choices: Choices, key: int, effort: int) -> Program[FittedContract]:
    """Under a policy that has had a share of the usual paths, and whose loss is not measured."""
    policy = unfitted(choices.case)
    paths = fewer_paths(policy, training_paths(policy, 1.0), _TRIAL_SHARE * math.sqrt(effort))
    yield from fit(policy, paths, key)
    return following(policy, paths, choices.plan.controls, False)


class ExerciseQuote(BaseQuote):
    """A trade that one party may end early."""

    def __init__(self, request: QuoteRequest, trade: Trade) -> None:
        super().__init__(request, trade)
        self._immediate, self._name = trade.immediate_value, self.method.early_exercise or "regression"
        # An at-the-money price stands in for the price that a relative error refers to.
        self._target = self.tolerance.error(max(self._immediate or 0.0, 0.05 * trade.size)) or default_error(trade.size)
        self.choices, self._for_greeks = choose(request, trade, self._target), math.inf
        self._held = self.choices.case.pricing if self.choices else PricingCase(trade, np.empty(0))
        check_greeks(request, self._held)
        if self._held.random and (targets := request.accuracy.greeks):
            # A Greek's target, times the move in which the price changes, is an error in the price as hard to reach.
            deviation, years = self._held.total_volatility, trade.years
            move = float(trade.market.spots.min()) * min(deviation, 0.5)
            moves = {"spot": move, "time": years, "correlation": 1.0}
            moves |= dict.fromkeys(("rate", "dividend_yield"), deviation / years)
            moves |= dict.fromkeys(("volatility", "bucket"), deviation / years**0.5)
            errors = (target * math.prod(map(moves.__getitem__, KINDS[greek])) for greek, target in targets.items())
            self._for_greeks = _GREEKS_SHARE * min(errors)
            self.choices = choose(request, trade, min(self._target, self._for_greeks))

    def program(
        self, seed: int, anchors: Sequence[Anchor] = (), refining: bool = False
    ) -> Program[Finished[QuoteResult]]:
        choices = self.choices
        if choices is None or not self._held.random:
            return Finished(self._exact(seed, self._certain_value, ended=self._certain_ending()[0]))
        if choices.branches:
            return Finished((yield from self._by_trees(choices, choices.branches, seed)))
        anchors = [anchor for anchor in current(anchors) if anchor.id == self.key and self._name == "regression"]
        training = Training(self, self._target, self._for_greeks, seed, refining)
        if anchors and (finished := (yield from self._from_an_anchor(choices, training, anchors))):
            return finished
        callers_target = anchors[-1].accounts.target if refining and anchors else None
        trained = yield from training.improved((yield from training.trained(choices, anchors)), anchors)
        while not trained.surely_exercised:
            task = Task(self, (yield from training.for_volga(trained)).case, self.greeks, vars(trained.choices.plan))
            attempt = yield from Simulated(task, seed, callers_target, trained.contract.fitting_work).program(None)
            # The run's many paths may show a bias that the pilot's few could not.
            known, seen = training.is_too_biased(trained), replace(trained, rows=attempt.policy_rows)
            if known or (trained := (yield from training.improved(seen, anchors))) is seen:
                attempt, vector = yield from with_room(task, attempt, anchors)
                finished = self._written(task, replace(seen, rows=attempt.policy_rows), attempt)
                return (yield from with_proxy(task, finished, vector, anchors, refining))
        result = self._exact(seed, self._value_now, trained.recalled)
        if not trained.packed:
            return Finished(result)
        return self.finished(result, {}, stream=stream(seed, "exercised"), policy=trained.packed | {"exercised": True})

    def carried(self, seed: int, anchors: Sequence[Anchor]) -> Carried | None:
        """By an anchor's proxy."""
        if self.choices is None or not self._held.random or self._name != "regression":
            return None
        task = Task(self, self._held, self.greeks, vars(self.choices.plan))
        guess = guess_for(task, [anchor for anchor in current(anchors) if anchor.id == self.key], False)
        return Carried(guess, finished) if guess and (finished := self._guessed(guess, seed)) else None

    def trial(self, seed: int, effort: int) -> Program[Trial]:
        if self.choices is None or not self._held.random:
            return Trial.exactly(self._certain_value(self.trade.risk_factors.move()))
        contract = yield from _quickly_fitted(self.choices, stream(seed, "trial's fit"), effort)
        return (yield from simulated_trial(contract.case, self.choices.plan, seed, effort))

    def techniques(self) -> Iterator[dict[str, Any]]:
        """Each alone, then each method at its best."""
        if self.choices and self._held.random:
            alone: list[dict[str, Any]] = [{"antithetic": True}, {"sampler": "sobol", "construction": "bridge"}]
            alone += [{"controls": [name]} for name in applicable_controls("regression", self.choices.case)]
            yield from ({"preset": "crude", **technique} for technique in alone)
            yield from ({"early_exercise": name} for name in applicable_methods(self.request, self.trade))

    def under_a_policy(self, fitted: list[FittedContract], loss: float | None = None) -> Trade:
        trade = self.trade
        if self.choices is None or not self._held.random:
            value = self._certain_value(self.trade.risk_factors.move()) / trade.product.notional
            return replace(trade, contract=settled(trade.contract.level, trade.market.now, value))
        contract = next((each for each in fitted if stored.suits(each.policy, self.choices.case)), None)
        if contract is None and loss is not None:
            fitted.append(contract := replace(drive(_quickly_fitted(self.choices, 0, 1), math.inf), loss=loss))
        elif contract is None:
            training = Training(self, self._target, math.inf, seed=0)
            fitted.append(contract := drive(training.trained(self.choices), math.inf).contract)
        return replace(trade, contract=replace(contract, times=self._held.contract.times, immediate=self._immediate))

    def _from_an_anchor(
        self, choices: Choices, training: Training, anchors: Sequence[Anchor]
    ) -> Program[Finished[QuoteResult] | None]:
        """Its proxy's figures, tightened under a policy for today if need be; or exercise that it vouches for."""
        seed, task = training.seed, Task(self, self._held, self.greeks, vars(choices.plan))
        guess = guess_for(task, anchors, training.refining)
        if guess and guess.shortfall > 1 and is_worth_tightening(guess) and "volga" not in self.greeks:
            contract = yield from training.fitted(choices, anchors)
            guess = yield from with_remainder(guess, replace(task, case=contract.case), seed)
        if guess and (guess.shortfall <= 1 or guess.paths) and (finished := self._guessed(guess, seed)):
            return finished
        if self._immediate is None or choices.case.right.times is not None:
            return None
        if not (recalled := stored.recall(policy := unfitted(choices.case), anchors, 0)):
            return None
        contract = following(policy, recalled.paths, choices.plan.controls, bool(self.greeks))
        if (recalled.anchor.policy or {}).get("exercised") and contract.boundary().well_inside:
            return Finished(self._exact(seed, self._value_now, recalled.anchor))
        return None

    def _guessed(self, guess: Guess, seed: int) -> Finished[QuoteResult] | None:
        """None unless the anchor's bounds still hold, and holding on is surely best."""
        bracket, whole = Bracket.kept_by(guess.anchor), Estimate(value=guess.price, std_error=guess.errors.total)
        if not bracket or self.trade.market.now > bracket.until or not bracket.surely_held(whole, self._immediate):
            return None
        finished, holding = guess.written(seed), Estimate(value=guess.price, std_error=guess.path_error)
        return replace(finished, result=self._bounded(finished.result, bracket, holding, guess.price))

    def _written(self, task: Task, trained: Trained, attempt: SimulatedQuote) -> Finished[QuoteResult]:
        """The attempt has the figures of holding on. Its anchor keeps them, and its result adds today's choice."""
        result, anchor, greeks, rows = (
            attempt.finished.result,
            attempt.finished.anchor,
            attempt.finished.greeks,
            trained.rows,
        )
        bracket, fields = trained.bracket, dict[str, Any]()
        held = bracket.surely_held(Estimate(value=result.price, std_error=result.std_error), self._immediate)
        if result.greeks and not held:
            greeks = self._greeks_near_the_choice(trained, attempt)
            reported = task.reported(greeks, attempt.run.experiment.estimators)
            fields["greeks"] = reported and reported.named(result.greeks.assets)
        notices = [each for each in result.warnings if each != GREEKS_MISSED]
        targets = task.greek_targets.items()
        if missed := [name for name, most in targets if any(each.errors.total > most for each in greeks[name])]:
            cause = "max_seconds ran out" if attempt.run.out_of_time else "more paths don't reduce its biases"
            message = f"The target for {' and '.join(missed)} was not reached: {cause}."
            fields["converged"], notices = False, [*notices, Notice(code="not_converged", message=message)]
        if trained.recalled:
            fields["anchor"], notices = anchor_used(trained.recalled, 0.0, 0.0, "policy"), [*notices, _POLICY_REUSED]
        own, (price, exercised, _) = trained.contract.policy.partitions, trained.contract.decide(rows, 0.0)
        fields |= self._details(0) if exercised else {}
        result = result.model_copy(update={**fields, "warnings": notices})
        result = self._bounded(result, bracket, rows[VALUE], price, own[0].estimate if own else None)
        if not (anchor and trained.packed):
            return Finished(result, greeks=greeks)
        kept = {"policy": trained.packed | {"bracket": bracket.model_dump()}} | ({} if held else {"recipe": None})
        return Finished(result, anchor.model_copy(update=kept), greeks)

    def _greeks_near_the_choice(self, trained: Trained, attempt: SimulatedQuote) -> dict[Greek, list[StoredGreek]]:
        """A Bermudan's jump where exercise today becomes best, so each is the mean of the two sides, with their spread.

        What an American's grids leave unresolved comes and goes as the boundary moves by the first step's deviation.
        """
        case, held, simulation = trained.choices.case, attempt.finished.result, attempt.run.experiment
        assert self._immediate is not None
        lead = case.right.party * (held.price - self._immediate) / (held.std_error + TINY)
        chance = 0.0 if case.right.times is None else math.erfc(lead / math.sqrt(2)) / 2
        slopes = certain_greeks(self._held, ["delta"], self._value_now)["delta"]
        share = trained.contract.boundary().deviations[1].max() / case.deviations.max()
        lacking = unresolved(case.dates, self._immediate, trained.rows) / simulation.outputs[0].scale

        def allowing(greek: Greek, index: int, each: StoredGreek) -> StoredGreek:
            jump = (slopes[index] if greek == "delta" else 0.0) - each.value
            scale = simulation.outputs[simulation.places[greek][index]].scale
            dates = lacking and lacking * scale / share ** len(KINDS[greek])
            errors = each.errors.plus(time_steps=dates, policy=math.sqrt(chance * (1 - chance)) * jump)
            return each.model_copy(update={"value": each.value + chance * jump, "errors": errors})

        return {
            greek: [allowing(greek, *each) for each in enumerate(found)]
            for greek, found in attempt.finished.greeks.items()
        }

    def _by_trees(self, choices: Choices, branches: int, seed: int) -> Program[QuoteResult]:
        case, tree = choices.case, Tree(choices.case, choices.plan, stream(seed, "tree"), branches)
        run = Run(tree, block=tree.block)
        yield from run.grow(run.first_size(self.tolerance))
        self.notice_if_it_never_pays(self._held, run.fit().value)
        converged = yield from run.converge({VALUE: self.tolerance})
        *rows, low, high = (run.fit(output).estimate for output in range(len(tree.outputs)))
        holding, finest = rows[VALUE], rows[VALUE].value + rows[EXCESSES].value
        below, above = (
            Estimate(value=each.value - finest, std_error=beyond_noise(each.std_error, holding.std_error))
            for each in (low, high)
        )
        bracket = Bracket.of(case, rows, above).model_copy(update={"below": below})
        if bracket.surely_exercised(holding, self._immediate):
            return self._exact(seed, self._value_now)
        notices = simulation_notices(self._held, choices.plan, run.fit(), converged)
        figures = {
            "price": holding.value,
            "error_parts": ErrorParts(sampling=holding.std_error),
            "confidence_interval": run.fit().interval,
        }
        result = self.result(seed, None, {}, choices.plan, notices, paths=run.paths, converged=converged, **figures)
        return self._bounded(result, bracket, holding, decide(case.dates, self._immediate, rows, 0.0).value)

    def result(
        self, seed: int, greeks: Greeks | None, resolved: dict[str, Any], *others: Any, **fields: Any
    ) -> QuoteResult:
        resolved = {**resolved, "early_exercise": self._name, "branches": self.choices and self.choices.branches}
        return super().result(seed, greeks, resolved, *others, **fields)

    def _bounded(
        self, result: QuoteResult, bracket: Bracket, holding: Estimate, price: float, own_estimate: float | None = None
    ) -> QuoteResult:
        result = bracket.around(result, holding, self._immediate, price)
        error = self.tolerance.error(price) or max(self._target, result.std_error)
        notices = exercise_notices(result, len(bracket.excesses) > 1, error, own_estimate)
        return result.model_copy(update={"warnings": [*result.warnings, *notices]})

    def _value_now(self, move: Row) -> float:
        return self.trade.shifted(move).immediate_value or 0.0

    def _certain_value(self, move: Row) -> float:
        return self._certain_ending(move)[1]

    def _certain_ending(self, move: Row | None = None) -> tuple[int | None, float]:
        """The best date to end on, or None for never, and its value, on the one path that there is."""
        right, case = self.trade.contract.exercise, self._held if move is None else self._held.shifted(move)
        values: dict[int | None, float] = {}
        if self.choices is None:
            values[None] = float(case.central.real_payoffs()[0])
        else:
            dated = self.choices.case.on(case)
            endings, dates = dated.right.party * dated.endings(case.central.paths)[:, 0], dated.dates
            values = {date: endings[date] for date in (dates.last, *np.flatnonzero(dates.exercisable[0]).tolist())}
        if self._immediate is not None:
            values[0] = case.trade.immediate_value or 0.0
        party = right.party if right else HOLDER
        best = max(values, key=lambda date: np.nan_to_num(party * values[date], nan=-np.inf))
        return best, float(values[best])

    def _details(self, ended: int | None) -> dict[str, Any]:
        """The result's payments and figures, where nothing is left to chance until it is ended on that date."""
        contract, details = self.trade.contract, Details(self._held)
        if not isinstance(contract, EndableContract):
            return {}
        if ended is None:
            estimates = details.certain()
        elif ended:
            assert self.choices and isinstance(self.choices.case, EndableCase)
            estimates = details.of_items(self.choices.case.items_until(ended, self._held.central.draws))
        else:
            assert contract.today
            estimates = details.of_items(contract.totals([(np.zeros(1, np.int64), contract.today)], 1))
        return details.written(estimates, Clock.of(self.request.market))

    def _exact(
        self, seed: int, value: Callable[[Row], float], recalled: Anchor | None = None, ended: int | None = 0
    ) -> QuoteResult:
        choices, price = self.choices, Estimate(value=value(self.trade.risk_factors.move()), std_error=0.0)
        greeks = (
            self.exact_greeks(certain_greeks(self._held, self.greeks, value), "exact", self._held)
            if self.greeks
            else None
        )
        bounds = Bounds(lower=price, upper=price, exercise_dates=choices.case.dates.count if choices else 0)
        plan, used = choices.plan if choices else Plan(), recalled and anchor_used(recalled, 0.0, 0.0, "policy")
        return self.exact_result(
            price.value, seed, greeks, {}, bounds=bounds, plan=plan, anchor=used, **self._details(ended)
        )
