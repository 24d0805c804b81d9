"""How far each parameter can move before the price stops looking like a low polynomial in it, or stops making sense.

A price has a kink or a jump on each date on which the contract or the market does something, smoothed by the variance
up to that date. The nearest of them sets the scale, unless the level is far from where it lies.
"""

from functools import cached_property
from typing import Self

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.cases.ripples import blur_limits
from requote.engine.greeks.risks import Axis
from requote.engine.market.market import Market
from requote.engine.numerics.arrays import TINY, Grid, Indices, Row
from requote.engine.numerics.pauses import may_pause
from requote.engine.products.blur import VARIANTS, Blur
from requote.engine.spec.times import SAME_TIME

_FAR = 2.0
"""A kink that lies this many scales away leaves no trace in a difference."""
_LEAST_LOG_MOVE, _MOST_LOG_MOVE = 1e-4, 0.3
_CLOSEST_PAIR = 0.14
"""The least share of an asset's deviation that is taken for that of its ratio to another."""
_OFFSET_REACH = 3.0
"""A difference bears a scale of so many deviations of two assets' product. At five, a digital's gamma was 5% off."""
_SLIGHT = 0.01
"""A pillar at which the level's drift and variance change by less than this share is no kink."""
_NO_VOLATILITY = 0.005
"""The scale of vega where there is no volatility to take one from."""
_LEAST_SHARE = 1e-3
"""Of vega's scale, that one expiry has."""
_MOST_CORRELATION = 0.5
_NO_VARIANCE = 1e-14
_NUDGE = 1e-6


class Scales:
    """The scales of one case. Arrays are (date, asset), at the dates that may make the price less smooth."""

    def __init__(self, case: PricingCase, narrowing: float = 1.0, lender: Self | None = None) -> None:
        """`narrowing` multiplies them all, for a caller who needs less bias than the usual stencils have."""
        self._case, self._market, self._narrowing, self._lender = case, case.market, narrowing, lender
        self._on_sum = case.contract.level.linear and (case.market.assets == 1 or not case.contract.reads_assets)
        self._on_sum &= not case.contract.fixed_ahead  # The open assets alone then smooth the first date.

    def of(self, axis: Axis) -> Row:
        """One for each of the axis's figures."""
        if self._lender:
            return self._lender.of(axis)
        market = self._market
        match axis.kind:
            case "spot":
                scales = self._spot
            case "volatility" if axis.entry is not None:
                scales = np.array([each[min(axis.entry, each.size - 1)] for each in self._by_expiry])
            case "volatility":
                scales = self._volatility
            case "bucket":  # A tent's kinks bend the density more, the closer they stand.
                gap = market.buckets.least_gap if market.buckets and self._case.dynamics.smiles else np.inf
                scales = self._volatility * min(gap / (4 * self._case.total_volatility), 1.0)
            case "correlation":
                return self._narrowing * np.minimum(self.room(axis)[0], _MOST_CORRELATION)
            case _:
                scales = np.full(market.assets, self._time if axis.kind == "time" else self._rate)
        return self._narrowing * axis.among(scales)

    @cached_property
    def quiet_steps(self) -> int:
        """The steps to the first date that matters: the last by which no spot has spread further than its scale."""
        within = (self._widths <= 1.001 * self._reach.min(0)).all(1)
        return int(self._dates[max(int(within.sum()) - 1, 0)]) + 1

    def broad(self, axis: Axis) -> Row:
        """The scale over which the payoff moves by its own deviation, which near dates don't shrink."""
        case, years = self._case, self._case.trade.years
        if axis.kind == "spot":
            return axis.among(np.maximum(case.market.spots * np.minimum(self._widths[-1], _MOST_LOG_MOVE), self._spot))
        if axis.kind in ("volatility", "bucket"):
            return axis.among(self._volatility)
        least = {"time": years, "correlation": 0.0}.get(axis.kind, case.total_volatility / years)
        return np.maximum(self.of(axis), least)

    def room(self, axis: Axis) -> tuple[Row, Row]:
        """How far the axis can go down, and how far up, before the price is another function of it."""
        case, contract, market = self._case, self._case.contract, self._market
        below = above = np.full(market.assets, np.inf)
        if axis.kind == "time":
            below, above = (room.min(keepdims=True) for room in self._variance_room(self._earlier)[::-1])
            if case.usual_step:  # Longer steps would bring a bias of their own.
                below = np.minimum(below, max(case.first_gap, 2 * case.usual_step))
            above = np.minimum(above, case.quiet_time) / 2
        elif axis.kind == "correlation" and axis.asset is not None and axis.entry is not None:
            pair = [axis.asset, axis.asset + 1 + axis.entry]
            precision = self._precision[np.ix_(pair, pair)]
            below = above = 1 / (np.sqrt(precision.diagonal().prod()) + abs(precision[0, 1:]))
            return below, above
        elif axis.kind == "volatility" and axis.entry is None:
            least = np.array([curve.values.min() for curve in market.volatilities])
            below = self._variance_room(self._more_volatile)[0] if case.dynamics.gaussian else least
        elif axis.kind == "spot" and contract.continuous:
            level, (low, high) = float(contract.level.at(market.spots)), contract.corridor
            weights = np.maximum(contract.level.weights, TINY)
            below, above = abs(level - low) / weights, abs(high - level) / weights
        return axis.among(below), axis.among(above)

    def blur(self, reach: float, by_bucket: bool) -> Blur | None:
        """None if the payoff has none, or if some level has no noise to be blurred within.

        The `reach` is in deviations. Tents put jumps into the density's change, and a bucket's blur avoids them.
        """
        case, contract, market, level = self._case, self._case.contract, self._market, self._case.contract.level
        shares_bridges = case.has_corner or (market.assets > 1 and level.linear)
        if not contract.blurs or (contract.continuous and (shares_bridges or not case.usual_step)):
            return None
        steps, correlation = case.dynamics.calm_variances, market.correlation
        start, spots = (0, market.spots) if contract.rebased is None else (case.own_rows[0], contract.rebased)
        if self._on_sum:
            risks = np.sqrt(steps) * level.weights * spots / (level.at(spots) if level.positive else 1.0)
            steps = ((risks @ correlation) * risks).sum(1, keepdims=True)
        else:  # A blur moves all the assets together, which those that offset one another seldom do.
            steps = steps * min(2 * correlation.mean(), 1 + correlation.min(), 1.0)
        variances = np.append(np.zeros(start + 1), steps.min(1)[start:].cumsum())[case.rows]
        if np.diff(variances[case.rows >= start]).min() <= _NO_VARIANCE * variances[-1] or variances[-1] < _NO_VARIANCE:
            return None
        unit = np.abs(level.weights * spots).sum() if level.linear else (level.weights * spots).min()
        buckets, most = market.buckets if by_bucket and case.dynamics.smiles else None, np.inf
        if buckets:
            edges = [each.level / float(each.weights @ spots or 1.0) for each in contract.thresholds]
            most = unit * buckets.clearance(edges)
        narrowed = self._narrowing * reach, self._narrowing * most
        blur = Blur(variances, not level.positive, *narrowed, float(level.at(spots)), bool(buckets), blur_limits(case))
        return blur if self._spares_fixings(blur) else None

    def _spares_fixings(self, blur: Blur) -> bool:
        """What is fixed ahead has no noise, so the price jumps where a blurred edge passes it."""
        contract, fixed = self._case.contract, self._case.contract.fixed_ahead
        if fixed is None:
            return True
        if contract.continuous or contract.level.linear or contract.reads_assets:
            return False
        if contract.rebased is not None:  # No edge lies at its start.
            return bool(fixed.times[-1] <= contract.times[0] + SAME_TIME)
        times = contract.times[contract.times <= fixed.times[-1] + SAME_TIME]
        if (edges := contract.edges(times)) is None:
            return False
        values, last = fixed.spots * contract.level.weights, np.array([times.size])
        gaps = ((np.abs(values - edge), blur.widths(edge, last)) for edge in edges[np.isfinite(edges)])
        return not any((gap < VARIANTS[-1] * width).any() for gap, width in gaps)

    @cached_property
    def _precision(self) -> Grid:
        return np.linalg.inv(self._market.correlation).astype(np.float64)

    @cached_property
    def _earlier(self) -> Market:
        return self._case.trade.shifted(self._case.risk_factors.move(time=-_NUDGE)).market

    @cached_property
    def _more_volatile(self) -> Market:
        return self._case.trade.shifted(self._case.risk_factors.move(volatility=_NUDGE)).market

    @cached_property
    def _spot(self) -> Row:
        reach = self._reach.min(0)
        if self._case.contract.continuous:  # a drift away from the edge leaves only a thin layer in which it is felt
            moves = np.abs(self._logs[self._dates[0] + 1] - self._logs[0]) + TINY
            layer = self._widths[0] * self._deviations[0] / (2 * moves)
            reach = np.minimum(reach, np.maximum(layer, self._distances(np.zeros(1, np.int64))[0] / _FAR))
        scales: Row = self._market.spots * np.clip(reach, _LEAST_LOG_MOVE, _MOST_LOG_MOVE)
        return scales

    @cached_property
    def _rate(self) -> float:
        """A rate moves every forward at once, each date's by its time from now."""
        return float((self._joint_reach / self._years[:, None]).min() / 2)

    @cached_property
    def _time(self) -> float:
        """Time takes variance and drift from every date, at the rates that the curves' pillars hold to that date."""
        market, earlier, times = self._market, self._earlier, self._case.times[self._dates]
        may_pause()
        variances = self._deviations**2
        spent = np.maximum(
            (earlier.variance(times) - market.variance(times)) / _NUDGE, variances / self._years[:, None]
        )
        may_pause()
        widened = (self._reach / np.maximum(self._widths, TINY)) ** 2
        by_variance = np.where(variances > 0, widened * variances / np.maximum(spent, TINY), np.inf)
        by_drift = self._joint_reach / (np.abs(earlier.carry(times) - market.carry(times)) / _NUDGE + TINY)
        return float(min(by_variance.min(), by_drift.min(), self._case.trade.years) / 3)

    @cached_property
    def _volatility(self) -> Row:
        """The shift that would take all the variance to some date, or to a lesser degree all of one step's."""
        market, times = self._market, self._case.times[self._dates]
        if not self._case.dynamics.gaussian:
            today = np.array([curve.values[0] for curve in market.volatilities])
            scales: Row = np.maximum(today, self._deviations[0] / np.sqrt(self._years[0])) / 2
        else:
            variances = market.variance(times)
            slopes = (self._more_volatile.variance(times) - variances) / _NUDGE
            whole = (variances / slopes).min(0)
            scales = np.clip(self._variance_room(self._more_volatile)[0], whole / 3, whole)
        return np.where(scales > 0, scales, _NO_VOLATILITY)

    @cached_property
    def _by_expiry(self) -> list[Row]:
        """For each asset and expiry: the shift that would take all the variance from the way to it, or from it on."""
        market, scales = self._market, []
        for curve, expiries, whole in zip(market.volatilities, self._case.expiries, self._volatility, strict=True):
            years = (curve.pillars if curve.pillars.size else expiries) - market.now
            gains = np.diff(curve.values**2 * years, prepend=0.0)
            own = np.minimum(gains, np.append(gains[1:], np.inf)) / (2 * curve.values * years + TINY)
            scales.append(np.clip(own[: expiries.size], _LEAST_SHARE * whole, whole))
        return scales

    def _variance_room(self, nudged: Market) -> tuple[Row, Row]:
        """How far the market can go against the nudge, and with it, before a step's variance is below zero."""
        case = self._case
        times = case.times[case.event_steps] if case.usual_step else case.times
        times = times[times >= case.times[case.shrinking_steps - 1]]  # An American's earlier dates close up.
        variances, moved = (np.diff(market.variance(times), axis=0, prepend=0.0) for market in (self._market, nudged))
        may_pause()
        slopes = (moved - variances) / _NUDGE
        noise = 1e-14 / _NUDGE * np.abs(variances).sum(0)
        room = np.maximum(variances, 0.0) / np.maximum(np.abs(slopes), TINY)
        return np.where(slopes > noise, room, np.inf).min(0), np.where(slopes < -noise, room, np.inf).min(0)

    @cached_property
    def _reach(self) -> Grid:
        """The move in each log spot over which each date's kink is smooth, or out of sight."""
        may_pause()
        widths, contract = self._widths, self._case.contract
        # Paths must cross a jump. So an asset with no volatility takes the others' least width, short of its own edges.
        borrowed = widths[widths > 0].min(initial=_MOST_LOG_MOVE) * contract.discontinuous
        whole = np.where(widths[-1] > 0, widths[-1], borrowed) / (2 if contract.continuous else 1)
        reach: Grid = np.minimum(np.maximum(widths, self._distances(self._dates + 1) / _FAR), whole)
        return reach

    @cached_property
    def _joint_reach(self) -> Grid:
        """The same for a move of all the log spots together."""
        may_pause()
        holdings = np.abs(self._case.holdings)
        shares = holdings / holdings.sum() if self._on_sum else np.ones(holdings.size)
        reach: Grid = np.clip(self._reach * shares, _LEAST_LOG_MOVE, 1.0)[:, shares > 0].min(1, keepdims=True)
        return reach

    @cached_property
    def _dates(self) -> Indices:
        """The steps that end at those dates."""
        case = self._case
        if not case.contract.continuous:
            steps = case.rows[1:] - 1
            return steps.compress(case.times[steps] >= case.contract.smooth_until() - SAME_TIME)
        ends = case.event_steps
        lengths = np.diff(case.times[ends], prepend=self._market.now)[:, None]
        totals = self._variances.cumsum(0)[ends]
        variances = np.diff(totals, axis=0, prepend=0.0) / lengths
        drifts = np.diff(self._logs[np.append(0, ends + 1)], axis=0) / lengths
        changes = np.abs(np.diff(variances, axis=0)) + np.abs(np.diff(drifts, axis=0)) * np.sqrt(totals[:-1])
        own = np.isin(ends + 1, case.own_rows) & (case.times[ends] >= case.contract.smooth_until() - SAME_TIME)
        return ends.compress(own | np.append((changes > _SLIGHT * variances[:-1]).any(1), True))

    @cached_property
    def _years(self) -> Row:
        years: Row = self._case.times[self._dates] - self._market.now
        return years

    @cached_property
    def _logs(self) -> Grid:
        """(1 + step, asset): the log spots on the path that meets no shock."""
        logs: Grid = np.log(self._case.central.paths.spots[:, :, 0] + TINY)
        return logs

    @cached_property
    def _variances(self) -> Grid:
        """Each step's. Jumps don't smooth a price, as a path may have none; a random volatility may be low."""
        dynamics = self._case.dynamics
        return np.maximum(dynamics.calm_variances, 0.01 * dynamics.typical_variances)

    @cached_property
    def _deviations(self) -> Grid:
        variances = self._variances
        may_pause()
        deviations: Grid = np.sqrt(variances.cumsum(0)[self._dates])
        return deviations

    @cached_property
    def _widths(self) -> Grid:
        """The standard deviation of what decides each kink, as a move in each log spot."""
        may_pause()
        case, deviations, correlation = self._case, self._deviations, self._market.correlation
        if self._on_sum:
            risks = deviations * case.holdings
            level = np.sqrt(np.abs(((risks @ correlation) * risks).sum(1, keepdims=True)))
            widths: Grid = level / np.maximum(np.abs(case.holdings), TINY)
        else:  # Two assets that offset one another reach their edges together on the scale of their product.
            offsets = _OFFSET_REACH * np.sqrt(np.maximum(2 + 2 * correlation.min(1), 0.0))
            widths = deviations * np.clip(offsets, _CLOSEST_PAIR, self.lead_shares)
        return widths

    @cached_property
    def lead_shares(self) -> Row:
        """The lead also passes between two assets, on the scale of their ratio. That is this share of each one's."""
        last = self._deviations[-1]
        ratios = np.abs(last[:, None] ** 2 + last**2 - 2 * self._market.correlation * np.outer(last, last))
        np.fill_diagonal(ratios, np.inf)
        shares: Row = np.clip(np.sqrt(ratios.min(1)) / (last + TINY), 1.0 if self._on_sum else _CLOSEST_PAIR, 1.0)
        return shares

    def _distances(self, rows: Indices) -> Grid:
        """The move in each log spot that takes the level to an edge at these times. Zero when it has none."""
        case, level = self._case, self._case.contract.level
        if case.policy:
            return case.policy.distances
        edges = case.contract.edges(case.dynamics.nodes[rows])
        if edges is None:
            return np.zeros((rows.size, self._market.assets))
        spots = case.with_fixings(case.central.paths.spots[rows], rows)[:, :, 0]
        values = level.at(spots)[:, None] if level.linear else spots * level.weights
        gaps = np.abs(edges[:, None, :] - values[:, :, None]).min(2)
        distances: Grid = gaps / (np.abs(level.weights * self._market.spots) + TINY)
        return distances
