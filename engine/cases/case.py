"""One trade in one market on one grid of times: draws go in, present values come out."""

import math
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from requote.engine.cases import corner
from requote.engine.cases.grid import default_steps, time_grid
from requote.engine.cases.monitoring import level_bridges
from requote.engine.cases.risk_factors import RiskFactors
from requote.engine.cases.trade import Trade
from requote.engine.market.market import Curve
from requote.engine.models.black_scholes import BlackScholes
from requote.engine.models.forwards import AlongForwards
from requote.engine.models.paths import Paths, Shocks
from requote.engine.numerics.arrays import SMALL, Array, Cube, Flags, Grid, Indices, Row
from requote.engine.numerics.bridges import Bridges, merge_steps
from requote.engine.products.contract import Contract, Observed
from requote.engine.products.terms import Range
from requote.engine.spec.errors import PricingError
from requote.engine.spec.results import Estimate
from requote.engine.spec.times import SAME_TIME

THINNING = 4
"""Steps of a grid in each step of its thinned one."""
_SPARSE_STRIDE, _OVERSHOOT = 16, 0.5826
"""The dates that one of a sparse case's stands for; and how far a walk passes a barrier, in steps' deviations."""
_TRIAL_PATHS = 16
"""Enough to find a plateau that nearly every path is on, which is when it matters."""


class ComputedBias(NamedTuple):
    """A case's `ComputedErrors`, as shares of the payoff's deviation."""

    tables: float = 0.0
    steps: float = 0.0

    @property
    def of_price(self) -> float:
        return math.hypot(self.tables, self.steps)


VALUE, LEFTOVER, DOUBT, CONTROL, EXCESSES = range(5)
"""The rows of a `PolicyContract`: its value if it is not ended today, less the policy's own control; what extrapolation
over an American's dates leaves of that; its change if the policy is a little off; that control; and from there on,
what each grid of exercise dates gives beyond the value."""


class Decision(NamedTuple):
    """What comes of the choice between ending a contract today and keeping it."""

    value: float
    exercised: bool
    dates_bias: float
    """What the value may be off by, because an American has only so many dates."""


@dataclass(frozen=True, kw_only=True)
class PolicyContract(Contract):
    """A contract whose right is exercised by a fitted policy, in whichever market. It is then a payoff that jumps."""

    grids: int
    """Of exercise dates: one, or an American's few."""
    first_fixed: float
    """Its times before this are an American's, which close up as time passes."""
    european: float
    """The value that its control leaves on a path that is never near the money."""
    forgone: float
    """About the most that exercise can gain on one path."""
    training_paths: int
    fitting_work: float
    """The modelled nanoseconds of the policy and of its duality gap."""
    estimator: Callable[..., object]
    """It answers for `Chooser.estimator`, from that `Chooser`, the Greek, and whether the model can sweep for it."""
    loss: float = 0.0
    """About what the policy is worse than the best one by, as the duality gap shows."""

    @property
    @abstractmethod
    def rule(self) -> object:
        """The policy itself, which is the same object in every market that it is followed in."""

    @abstractmethod
    def followed_in(self, trade: Trade) -> "PricingCase | None":
        """The contract that it was fitted to, in another market and on the same dates. None if that is too far."""

    @abstractmethod
    def staleness(self, case: "PricingCase") -> float:
        """About what it loses in a case beside its `loss`, for having been fitted in another market."""

    @property
    @abstractmethod
    def distances(self) -> Grid:
        """(time, asset): the move in each log spot today that takes the usual path to the exercise boundary."""

    @abstractmethod
    def follow(self, block: "PathBlock") -> Grid:
        """(row, path), in today's money. Each path ends when the policy says."""

    def itemise(self, block: "PathBlock") -> Grid:
        """(item, path): its payments and then its figures, if it has more than one. They are not discounted."""
        raise NotImplementedError

    def faults(self, block: "PathBlock") -> Sequence[str]:
        """As `Observed.faults`, on paths that end when the policy says."""
        return ()

    @abstractmethod
    def decide(self, rows: Sequence[Estimate], noise: float) -> Decision:
        """From the means of its rows. So many standard errors of a measured bias are put down to chance."""


class PricingCase:
    """What is simulated. A bump, a scenario, an anchor and a coarser grid are each another of these."""

    def __init__(self, trade: Trade, times: Row, own_factor: int | None = None) -> None:
        """The contract's own draws follow the model's, unless `own_factor` says where they are."""
        self.trade, self.times = trade, times
        self.contract, self.market = trade.contract, trade.market
        self.dynamics = (AlongForwards if trade.follows_forwards else trade.model.dynamics)(self.market, times)
        self.own_factor = own_factor or self.dynamics.factors
        self.factors = self.own_factor + self.contract.own_draws
        self.discounts: Row = trade.product.notional * trade.discounts(np.array(self.contract.payments))
        """Today's value of one unit at each payment time."""
        self.discounted_notional = float(self.discounts[-1])
        self.own_rows: Indices = 1 + np.searchsorted(times, self.contract.times - SAME_TIME)
        """The rows of `Paths.spots` at the contract's times."""
        self.rows: Indices = np.arange(times.size + 1) if self.contract.continuous else np.append(0, self.own_rows)
        """The contract sees these rows of the spots."""
        self.policy = trade.contract if isinstance(trade.contract, PolicyContract) else None
        self.shared: dict[str, Any] = {}
        """What a policy or a `Lightening` has worked out for this case."""

    @property
    def random(self) -> bool:
        return self.times.size > 0 and self.dynamics.random

    @property
    def one_plain_asset(self) -> bool:
        """Held long, without cash dividends, and with nothing fixed ahead."""
        plain = not (self.dynamics.dividends.any() or self.contract.fixed_ahead)
        return self.market.assets == 1 and self.contract.level.positive and plain

    @property
    def has_corner(self) -> bool:
        """It watches for a moment at which all the assets are past a level at once."""
        return self.contract.continuous and self.contract.level.side * self.contract.watches < 0

    @property
    def misses_corner(self) -> bool:
        """Its steps are too long to tell how near to that moment it starts."""
        return self.has_corner and self.random and not corner.is_resolved(self.contract, self.dynamics)

    @cached_property
    def _corner_axis(self) -> Row | None:
        return corner.axis(self.dynamics) if self.has_corner and self.random else None

    @cached_property
    def holdings(self) -> Row:
        """About how much of the level each asset makes up today, in money."""
        level = self.contract.level
        values: Row = level.weights * self.market.spots
        return values if level.linear else values / values.size

    @property
    def value_shares(self) -> Row:
        """The exponents of the geometric basket that moves most like the level."""
        shares: Row = self.holdings / self.holdings.sum()
        return shares

    @cached_property
    def total_volatility(self) -> float:
        """About the standard deviation of the most volatile asset's log return to the last observation."""
        return float(np.sqrt(self.dynamics.typical_variances.sum(0).max(initial=0.0)))

    @cached_property
    def funded_notional(self) -> float:
        """What the funding spread alone leaves of the notional by the last payment."""
        return self.trade.product.notional * float(self.trade.spread_discounts(np.array(self.contract.payments))[-1])

    @property
    def discounted_size(self) -> float:
        return self.discounted_notional / self.trade.product.notional * self.trade.size

    @cached_property
    def expiries(self) -> list[Row]:
        """For each asset, the pillars of its volatility that the trade depends on. One number has one, at the end."""
        end = self.market.now + self.trade.years
        pillars = (curve.pillars if curve.pillars.size else np.array([end]) for curve in self.market.volatilities)
        return [each[: np.searchsorted(each, end - SAME_TIME) + 1] for each in pillars]

    @cached_property
    def usual_step(self) -> float | None:
        """The length of a step that resolves the model; None when steps of any length are exact."""
        steps = default_steps(self.trade)
        return steps and 1 / steps

    @property
    def probed(self) -> bool:
        """Whether its grid has a bias that only paths on two grids can show."""
        return bool(self.usual_step) and (self.contract.continuous or not self.dynamics.exact_steps)

    @property
    def computed_bias(self) -> ComputedBias:
        """Each of its dates counts alike."""
        errors = self.dynamics.computed_errors if self.random else None
        if errors is None:
            return ComputedBias()
        steps = self.own_rows - 1
        return ComputedBias(errors.tables, float(errors.coupling[steps].mean()))

    @cached_property
    def event_steps(self) -> Indices:
        """The steps that end where the contract or the market does something."""
        return np.searchsorted(self.times, time_grid(self.trade, None) - SAME_TIME)

    @cached_property
    def thinned_steps(self) -> Indices:
        """Those, and one in `THINNING` of the steps before each."""
        steps = np.arange(self.times.size)
        to_next_event = self.event_steps[np.searchsorted(self.event_steps, steps)] - steps
        return np.flatnonzero(to_next_event % THINNING == 0)

    @property
    def shrinking_steps(self) -> int:
        """The first steps, which time takes from as it passes. Where they are not exact, it takes from all alike."""
        if self.policy and self.policy.first_fixed > self.contract.times[0]:
            return int(np.searchsorted(self.times, self.policy.first_fixed - SAME_TIME)) + 1
        return int(self.event_steps[0]) + 1 if self.usual_step else 1

    @property
    def first_gap(self) -> float:
        return float(self.times[self.shrinking_steps - 1] - self.market.now) if self.times.size else np.inf

    @property
    def quiet_time(self) -> float:
        """How far `now` can move before it meets one of the grid's fixed times, or a curve's pillar."""
        return min(self.first_gap, float(self.market.pillars.min(initial=np.inf)) - self.market.now)

    @property
    def risk_factors(self) -> RiskFactors:
        return self.trade.risk_factors

    def shifted(self, move: Row) -> "PricingCase":
        """The same contract and steps after a move of the risk factors.

        As time passes, the steps and observations before the end of `first_gap` close up.
        """
        trade, times, now = self.trade.shifted(move), self.times, self.market.now
        if (passed := float(self.risk_factors.largest(move, "time")[0])) and times.size:
            end = times[self.shrinking_steps - 1]
            times, dates = (
                each + passed * np.maximum(end - each, 0) / (end - now) for each in (times, self.contract.times)
            )
            trade = replace(trade, contract=replace(self.contract, times=dates))
        return PricingCase(trade, times)

    def bumped(self, entries: slice | None = None, /, **by: Row | float) -> "PricingCase":
        """As in `RiskFactors.move`."""
        return self.shifted(self.risk_factors.move(entries, **by))

    @cached_property
    def thinned(self) -> "PricingCase":
        return PricingCase(self.trade, self.times[self.thinned_steps])

    @cached_property
    def sparse(self) -> "PricingCase | None":
        """Where many dates only watch a barrier under a surface: a case with a few of them, to serve as a control."""
        found = self.sparser(_SPARSE_STRIDE) if self.dynamics.smiles else None
        return found if found and found.contract.times.size * THINNING <= self.contract.times.size else None

    def sparser(self, stride: int, after: float = -np.inf) -> "PricingCase | None":
        """As in `Contract.sparser`. The barrier is nearer to make up, by Broadie, Glasserman and Kou's (1997) shift."""
        if self.contract.continuous or self.contract.fixed_ahead:
            return None
        deviation = math.sqrt(self.dynamics.typical_variances.sum(0).mean() / self.contract.times.size)
        contract = self.contract.sparser(stride, _OVERSHOOT * deviation * (stride**0.5 - 1), after)
        if contract is None:
            return None
        trade = replace(self.trade, contract=contract)
        kept = np.searchsorted(self.times, time_grid(trade, None) - SAME_TIME)
        return PricingCase(trade, self.times[kept])

    def with_contract(self, contract: Contract) -> "PricingCase":
        """Another on the same paths. Its times must be among ours."""
        case = PricingCase(replace(self.trade, contract=contract), self.times)
        case.dynamics = self.dynamics
        return case

    def with_constant_volatility(self, **changes: Any) -> "PricingCase":
        """Its twin under Black-Scholes, with the same mean variance and draws. `changes` are to the market."""
        variances = self.dynamics.yearly_variances
        market = replace(self.market, volatilities=list(map(Curve.constant, np.sqrt(variances))), **changes)
        return PricingCase(replace(self.trade, market=market, model=BlackScholes()), self.times, self.own_factor)

    def with_fixings(self, spots: Cube, rows: Indices | slice = slice(None)) -> Cube:
        """These rows of some paths' spots, with what has been fixed ahead in its place."""
        fixed = self.contract.fixed_ahead
        return fixed.seen(self.dynamics.nodes[rows], spots) if fixed else spots

    def open_assets(self, rows: Indices | slice) -> Flags | None:
        """(row, asset): where the contract sees the model's spot. None if that is everywhere."""
        fixed = self.contract.fixed_ahead
        return fixed.is_open(self.dynamics.nodes[rows]) if fixed else None

    def as_seen(self, paths: Paths) -> Paths:
        """Closed assets stand at their fixings, and all are scaled for a contract that has yet to begin."""
        if self.contract.fixed_ahead:
            paths = paths.with_spots(self.with_fixings(paths.spots))
        if self.contract.rebased is None:
            return paths
        start = self.own_rows[0]
        spots = paths.spots * (self.contract.rebased[:, None] / np.maximum(paths.spots[start], SMALL))
        spots[:start] = spots[start]
        return paths.with_spots(spots)

    def observe(self, paths: Paths) -> Observed:
        contract, paths = self.contract, self.as_seen(paths)
        start = 0 if contract.rebased is None else int(self.own_rows[0])
        spots = paths.at(self.rows)
        levels = contract.level.along(spots) if contract.reads_level else spots[:, 0]
        bridges = None
        if contract.continuous:
            moving = self.open_assets(self.rows[1:])
            bridges = level_bridges(contract.level, self.dynamics, paths, levels, start, self._corner_axis, moving)
        return Observed(
            levels,
            spots=spots if contract.reads_assets else None,
            bridges=bridges,
            draws=paths.shocks.draws[:, self.own_factor].copy() if contract.own_draws else None,
            bond=paths.bond,
            own_rows=self.own_rows if contract.continuous else None,
        )

    def present_values(self, seen: Observed, random_discount: Row | None = None) -> Grid:
        """(payment, path). A random rate gives each path its own discount, to the last time."""
        flows = self._cash_flows(seen, self.rows)
        if seen.bridges and self.has_corner:
            # The bridges don't say when each asset passes, so the bias goes as the step's root, which Richardson's
            # extrapolation takes off.
            assert isinstance(seen.bridges, Bridges)
            rows = np.append(0, self.thinned_steps + 1)
            draws = None if seen.draws is None else merge_steps(seen.draws, self.dynamics.lengths, self.thinned_steps)
            own_rows = np.searchsorted(rows, self.own_rows)
            thinned = Observed(seen.levels[rows], None, seen.bridges.merged(rows[:-1]), draws, own_rows=own_rows)
            flows += (flows - self._cash_flows(thinned, rows)) / (THINNING**0.5 - 1)
        if random_discount is None:
            flows *= self.discounts[:, None]
        else:
            flows *= self.funded_notional * random_discount
        return flows

    def _cash_flows(self, seen: Observed, rows: Indices) -> Grid:
        """What a contract pays at the times of these rows is carried to its last payment."""
        flows = self.contract.cash_flows(seen)
        if not self.contract.pays_at_any_time:
            return flows
        flows[-1] += self._growth_to_payment[rows] @ flows[: rows.size]
        return flows[rows.size :]

    @cached_property
    def _growth_to_payment(self) -> Row:
        return self.trade.product.notional * self.trade.discounts(self.dynamics.nodes) / self.discounted_notional

    def on(self, draws: Cube, weights: Row | None = None) -> "PathBlock":
        return PathBlock(self, draws, weights)

    @cached_property
    def central(self) -> "PathBlock":
        """The one path that meets no shock. Its payoff is the price when nothing is random."""
        return self.on(np.zeros((self.times.size, self.factors, 1)))

    @cached_property
    def usual_payoff(self) -> float:
        """That path's, summed in the order in which a block's payments are; or the commonest of a trial."""
        if self.contract.plateaus is None and self._shared_payoffs:
            return self._shared_payoffs[0]
        return float(self.central.present_values.cumsum(0)[-1, 0])

    @property
    def plateaus(self) -> Range:
        """The contract's, in today's money. One that pays several times can't say, so the usual payoff stands in."""
        if self.contract.plateaus is None:
            return self.usual_payoff, [*self._shared_payoffs[1:], 0.0][0]
        if len(self.contract.payments) > 1:
            return self.usual_payoff, 0.0
        low, high = self.contract.plateaus
        return self.discounted_notional * low, self.discounted_notional * high

    @property
    def searchable(self) -> bool:
        """Whether importance sampling's search can be trusted to find each rare way in which it pays.

        That drifts steadily, towards any payoff. So one of unknown shape must have one date, and be flat at the centre.
        """
        if self.contract.plateaus is not None:
            return True
        return self.contract.times.size == 1 and len(self._trial_payoffs) == 1

    @property
    def _shared_payoffs(self) -> list[float]:
        return [payoff for payoff, count in self._trial_payoffs.most_common(2) if count > 1]

    @cached_property
    def _trial_payoffs(self) -> Counter[float]:
        return Counter(self.trial.payoffs.tolist())

    @property
    def trial(self) -> "PathBlock":
        """A few fixed, ordinary paths."""
        return self.on(np.random.default_rng(0).standard_normal((self.times.size, self.factors, _TRIAL_PATHS)))


@dataclass
class PathBlock:
    """One block of draws in one case. Each stage is computed when it is first asked for."""

    case: PricingCase
    draws: Cube
    weights: Row | None = None
    """Likelihood ratios, under importance sampling."""
    shared: dict[Hashable, Any] = field(default_factory=dict)
    """Work that several controls, or several Greeks, need."""
    _restarted: bool = field(default=False, init=False)

    @cached_property
    def shocks(self) -> Shocks:
        return self.case.dynamics.shocks(self.draws)

    @cached_property
    def paths(self) -> Paths:
        return self.case.dynamics.evolve(self.shocks, self.case.dynamics.today)

    @property
    def start(self) -> Grid:
        """(asset, path or 1): today's spots. They are the market's, unless it was given paths from others."""
        return self.paths.spots[0] if self._restarted else self.case.dynamics.today.spots

    @cached_property
    def seen(self) -> Observed:
        return self.case.observe(self.paths)

    @cached_property
    def followed(self) -> Grid:
        """The rows of its `PolicyContract`."""
        assert self.case.policy
        return self.case.policy.follow(self)

    @cached_property
    def present_values(self) -> Grid:
        if self.case.policy:
            return self.followed[: VALUE + 1]
        return self.case.present_values(self.seen, self.paths.discount)

    @cached_property
    def payoffs(self) -> Row:
        """Each path's whole present value."""
        values = self.present_values
        payoffs: Row = values[0] if len(values) == 1 else values.sum(0)
        return payoffs

    def real_payoffs(self) -> Row:
        """For the paths of a price, on which a fault fails the job. A bump's or a pilot's may never occur."""
        payoffs = self.payoffs
        if faults := self.case.policy.faults(self) if self.case.policy else self.seen.faults:
            raise PricingError(faults[0])
        return payoffs

    def under(self, case: PricingCase) -> "PathBlock":
        """The same draws in another market, under a twin model, or on some of these times."""
        if case.times.size < self.case.times.size:
            ends = np.searchsorted(self.case.times, case.times - SAME_TIME)
            merged = self.case.dynamics.merged_draws(lambda: self.paths, self.draws, ends, case.dynamics)
            return case.on(merged, self.weights)
        other = case.on(self.draws, self.weights)
        if case.dynamics is self.case.dynamics:
            other.paths = self.paths
        # A step of another length has other jumps, and a model's parameters may decide its jumps or its correlations.
        # So do surfaces, and the spots under them.
        own, same_model = self.case.market, case.trade.model is self.case.trade.model or case.dynamics.lognormal
        same_mixing = case.market.mixing is own.mixing and (own.mixing is None or not case.dynamics.smiles)
        if case.dynamics is self.case.dynamics or (case.market.now == own.now and same_mixing and same_model):
            other.shocks = self.shocks
        return other

    def with_paths(self, paths: Paths) -> "PathBlock":
        other = self.case.on(self.draws, self.weights)
        other.paths, other._restarted = paths, True
        return other

    def of_paths(self, chosen: Flags) -> "PathBlock":
        return self.case.on(self.draws.compress(chosen, axis=2), None if self.weights is None else self.weights[chosen])

    def weighted(self, rows: Array) -> Array:
        return rows if self.weights is None else rows * self.weights
