"""What every job returns, and a quote's figures written up as its result and its anchor."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar, get_args

from requote.engine.anchors.anchor import Accounts, Anchor, StoredGreek, inputs_of, trade_key
from requote.engine.anchors.control import repeated_settings
from requote.engine.cases.case import PricingCase
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import Trade
from requote.engine.numerics.rounds import Program
from requote.engine.pricing.greek_report import report
from requote.engine.pricing.notices import NEVER_PAYS
from requote.engine.pricing.surface_notices import surface_notices
from requote.engine.pricing.trial import Trial
from requote.engine.spec.error_parts import ErrorParts
from requote.engine.spec.errors import PricingError
from requote.engine.spec.method import Greek, GreekEstimator
from requote.engine.spec.plan import Plan
from requote.engine.spec.results import Estimate, Greeks, Notice, QuoteResult, Report
from requote.engine.spec.times import Clock, written
from requote.engine.statistics.run import Tolerance, default_error
from requote.engine.variance.base import Choice
from requote.engine.variance.pilot import Pilot

R = TypeVar("R", bound=Report, covariant=True)


@dataclass(frozen=True)
class Finished(Generic[R]):
    """What a job's program returns."""

    result: R
    anchor: Anchor | None = None
    """To be stored for the trade's next quote, through `keep`."""
    greeks: Mapping[Greek, Sequence[StoredGreek]] = field(default_factory=dict)
    """Those that have errors, with their parts, for a book to add up."""


class PreparedJob(Protocol[R]):
    """A request that has passed every check. Building one compiles nothing, and it runs once."""

    def program(self, seed: int, anchors: Sequence[Anchor] = (), refining: bool = False) -> Program[Finished[R]]:
        """`refining` marks the new anchor as an idle worker's, not a caller's."""


_OF_THE_DEFAULT = 0.1
"""The least run of a smooth payoff gives Greeks far tighter than anyone asked."""
_NOTHING = 1e-12
"""A price that is less than this share of the trade's size may be what rounding leaves of zero."""
_NEVER_PAYS = 0.25
"""The share of the default target to which a trade that seems never to pay is run."""


class BaseQuote(ABC):
    """What a quote is whatever its method: a request, its tolerance, and the writing of its answer."""

    def __init__(self, request: QuoteRequest, trade: Trade) -> None:
        self.request, self.trade, self.method = request, trade, request.method
        self.tolerance, self.warnings = Tolerance.of(request.accuracy, trade.size), list(trade.warnings)
        self.greeks = request.estimated_greeks
        self.allowance = 1.0
        """Its share of the work that Greeks may take however cheap the price is. A book's lines get less."""
        self.proxy_seconds = request.max_seconds
        """The time within which it must stay if it measures a proxy. It is 0 where its anchor won't be kept."""
        self.needs_proxy = False
        """It measures one whatever that costs, since ticks are sure to follow."""
        self.greek_room = _OF_THE_DEFAULT
        """A proxy's delta, gamma and vega may have this share of their default errors, however tight a cold one is."""

    @abstractmethod
    def program(
        self, seed: int, anchors: Sequence[Anchor] = (), refining: bool = False
    ) -> Program[Finished[QuoteResult]]:
        """As a `PreparedJob`'s."""

    @abstractmethod
    def techniques(self) -> Iterator[dict[str, Any]]:
        """The methods that a comparison runs beside crude, unless its caller names some."""

    @abstractmethod
    def trial(self, seed: int, effort: int) -> Program[Trial]:
        """A rough price, for a search among trades like this one. `effort` multiplies its paths."""

    def under_a_policy(self, fitted: list[Any], loss: float | None = None) -> Trade:
        """Its trade as an ordinary payoff. A right follows one of the `fitted` policies, or adds one to them.

        With a `loss`, a policy is fitted quickly and taken to lose that much.
        """
        return self.trade

    @property
    def chooses_grid(self) -> bool:
        """Whether it would find its own `steps_per_year`, and would do as well with that named."""
        return False

    @cached_property
    def key(self) -> str | None:
        return trade_key(self.request)

    @cached_property
    def inputs(self) -> str:
        return inputs_of(self.request)

    @cached_property
    def surface_warnings(self) -> list[Notice]:
        """They take the surfaces' fit. A tick that needs none sets these to its anchor's."""
        return list(surface_notices(self.trade, Clock.of(self.request.market)))

    def notice_if_it_never_pays(self, case: PricingCase, price: float) -> None:
        """A relative target is out of reach when neither the run nor a search of the tails finds a payoff."""
        nothing = self.tolerance.relative_error and abs(price) <= _NOTHING * self.trade.size
        if nothing and case.market.assets and not Pilot(case).routes():
            self.tolerance = Tolerance(_NEVER_PAYS * default_error(self.trade.size))
            self.warnings.append(NEVER_PAYS)

    def exact_greeks(self, values: Mapping[Greek, Sequence[float]], name: str, case: PricingCase) -> Greeks | None:
        estimates = {greek: [Estimate(value=each, std_error=0.0) for each in found] for greek, found in values.items()}
        return report(estimates, dict.fromkeys(values, name), case, self.request)

    def exact_result(
        self, price: float, seed: int, greeks: Greeks | None, resolved: Choice, **fields: Any
    ) -> QuoteResult:
        if not math.isfinite(price):
            raise PricingError("The price overflowed: the model's parameters are too extreme for this horizon.")
        fields = {
            "plan": Plan(),
            **fields,
            "error_parts": ErrorParts(),
            "confidence_interval": (price, price),
            "paths": 0,
        }
        return self.result(seed, greeks, resolved, price=price + 0.0, converged=True, **fields)

    def result(
        self,
        seed: int,
        greeks: Greeks | None,
        resolved: Choice,
        plan: Plan,
        notices: Iterable[Notice] = (),
        **fields: Any,
    ) -> QuoteResult:
        """`resolved` are fields of the method. A mix of estimators is `auto`, so that it can be sent back."""
        resolved = {"closed_form": False, "resimulation": self.method.coupling, **resolved}
        if greeks:
            greeks = greeks.named([asset.name for asset in self.request.market.assets])
            first, *others = set(greeks.estimators.values())
            resolved["greeks"] = first if not others and first in get_args(GreekEstimator) else "auto"
            if resolved["greeks"] in ("central", "forward"):
                resolved["common_random_numbers"] = self.method.common_random_numbers is not False
            else:
                resolved |= {"bump": None, "common_random_numbers": None}
        method = plan.reported(self.method, seed=seed, **resolved)
        warnings = [*self.warnings, *self.surface_warnings, *notices]
        fields["std_error"] = fields["error_parts"].total
        fields["currency"] = self.request.product.currency or self.request.market.currency
        return QuoteResult(**fields, id=self.request.id, seed=seed, method=method, greeks=greeks, warnings=warnings)

    def finished(self, result: QuoteResult, accounts: Mapping[str, Any], **anchor: Any) -> Finished[QuoteResult]:
        """With an anchor that has these accounts and fields beside the result's, if the trade keeps any."""
        greeks = anchor.get("greeks", {})
        if self.key is None:
            return Finished(result, greeks=greeks)
        anchor = {**result.model_dump(include={"price", "std_error", "seed"}), **anchor}
        anchor["accounts"] = Accounts(paths=result.paths, greek_targets=self.request.greek_targets, **accounts)
        as_of, settings = written(self.request.market.as_of or 0.0), repeated_settings(self.method)
        return Finished(
            result, Anchor(id=self.key, inputs=self.inputs, as_of=as_of, settings=settings, **anchor), greeks
        )
