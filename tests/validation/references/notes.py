"""Autocallables by finite differences. No call level may be under its coupon level, or any knock-in level over one."""

import numpy as np

from tests.validation.references.grids import Grid
from tests.validation.references.smoothing import ramp


class _NoteGrid(Grid):
    """Rolls back a claim that `rule(time, values)` changes on each of the note's dates."""

    def __init__(self, trade, fineness):
        product, knock_in = trade.product, trade.product.get("knock_in")
        super().__init__(trade, fineness, knock_in and knock_in["level"], -1)
        columns = [_each(product, *field) for field in (("coupon", 0), ("coupon_level", 0), ("call_level", None))]
        self.dates = dict(zip(product["observations"], zip(product["payments"], *columns, strict=True), strict=True))
        watched = [] if not knock_in or trade.continuous else knock_in["monitoring"]
        self.watched = [trade.expiry] if watched == "expiry" else watched
        self.missed, self._owed = 0.0, {}
        for fixing in trade.history.get("fixings", []):
            payment, coupon, coupon_level, _ = self.dates[fixing["time"]]
            earned, due = trade.level(fixing["spots"]) >= coupon_level, self.missed + coupon
            self._owed[payment], self.missed = earned * due, product.get("memory", False) * (not earned) * due

    def owed(self, market):
        """The value of the coupons that are fixed and not yet paid."""
        return sum(amount * market.discount(time) for time, amount in self._owed.items() if time >= self.trade.now)

    def roll(self, market, rule, walled=False):
        """The price, the deltas and the gammas. `walled`: a touch of the continuous knock-in makes it 0."""
        self._rule, self.barrier = rule, self.trade.product["knock_in"]["level"] if walled else None
        return self.read(market, self.roll_back(market, 0 * self.ones, knocks=walled))

    def observe(self, market, values, time, knocks):
        values = self._rule(time, values)
        return values * self.beyond(time, 1, self.barrier) if knocks and time in self._dividend_dates else values

    def above(self, time, level):
        return 0 * self.ones if level is None else self.beyond(time, 1, level) if level else self.ones


def _each(product, name, default):
    given = product.get(name, default)
    return given if isinstance(given, list) else [given] * len(product["observations"])


def note(trade, fineness):
    """The protected note, less the put that is paid if it is never called, plus that put if it never knocks in.

    The value is linear in the coupons missed so far, so memory needs only one more claim: 1, paid with the next coupon.
    """
    product, knock_in = trade.product, trade.product.get("knock_in")
    memory, strike = product.get("memory", False), product.get("put_strike", 1)
    grid = _NoteGrid(trade, fineness)
    dates, watched, missed = grid.dates, grid.watched, grid.missed

    def value(market):
        next_coupon = {}

        def coupon_claim(time, after):
            if time not in dates:
                return after
            next_coupon[time], earned = after, grid.above(time, dates[time][2])
            return earned * market.discount(dates[time][0]) + (1 - earned) * after

        def protected(time, after):
            if time not in dates:
                return after
            payment, coupon, coupon_level, call_level = dates[time]
            earned, called, unit = (
                grid.above(time, coupon_level),
                grid.above(time, call_level),
                market.discount(payment),
            )
            coupons = coupon * (earned * unit + (1 - earned) * next_coupon.get(time, 0))
            return coupons + called * unit + (1 - called) * (unit if time == trade.expiry else after)

        def put(watching):
            def rule(time, after):
                clear = grid.above(time, knock_in["level"]) if time in watching else 1
                call_level = dates[time][3] if time in dates else None
                if time == trade.expiry:
                    after = (strike - grid.level(time)) * market.discount(dates[time][0])
                    call_level = min(call_level or strike, strike)
                return after * (clear - grid.above(time, call_level))

            return rule

        total = missed * grid.roll(market, coupon_claim) if memory else 0
        total = total + grid.roll(market, protected)
        total[0] += grid.owed(market)
        if knock_in:
            total -= product.get("gearing", 1) * grid.roll(market, put([]))
            if trade.history.get("minimum", np.inf) > knock_in["level"]:
                total += product.get("gearing", 1) * grid.roll(market, put(watched), walled=trade.continuous)
        return total

    return value


def callable_note(trade, fineness):
    """One with no memory: the note that has knocked in, plus what it is worth beyond that while it has not."""
    product, knock_in, grid = trade.product, trade.product.get("knock_in"), _NoteGrid(trade, fineness)
    may_call = dict(zip(product["observations"], _each(product, "issuer_call", False), strict=True))
    strike, gearing = product["strike"], product.get("gearing", 1) * bool(knock_in)

    def value(market):
        knocked_in_after = {}

        def kept(time, after):
            cost = market.discount(grid.dates[time][0])
            return after - ramp(after - cost) if may_call[time] else after

        def loss(clear):
            payment, _, _, call_level = grid.dates[trade.expiry]
            losing = clear - grid.above(trade.expiry, min(call_level or strike, strike))
            return gearing * (strike - grid.level(trade.expiry)) * market.discount(payment) * losing

        def knocked_in(time, after):
            if time not in grid.dates:
                return after
            payment, coupon, coupon_level, call_level = grid.dates[time]
            unit, called, knocked_in_after[time] = market.discount(payment), grid.above(time, call_level), after.copy()
            rest = unit - loss(1) if time == trade.expiry else called * unit + (1 - called) * kept(time, after)
            return coupon * unit * grid.above(time, coupon_level) + rest

        def beyond_that(time, after):
            clear = grid.above(time, knock_in["level"]) if time in grid.watched else 1
            if time == trade.expiry:
                return loss(clear)
            if time not in grid.dates:
                return clear * after
            worse = knocked_in_after[time]
            return (kept(time, worse + after) - kept(time, worse)) * (clear - grid.above(time, grid.dates[time][3]))

        total = grid.roll(market, knocked_in)
        total[0] += grid.owed(market)
        if knock_in and trade.history.get("minimum", np.inf) > knock_in["level"]:
            total += grid.roll(market, beyond_that, walled=trade.continuous)
        return total

    return value


def on_paths(trade, market, levels):
    """Each path's value, from {date: its performances}. The note has no past, and no continuous knock-in."""
    product, knock_in = trade.product, trade.product.get("knock_in")
    columns = [_each(product, *field) for field in (("coupon", 0), ("coupon_level", 0), ("call_level", None))]
    total, missed, alive = 0.0, 0.0, True
    for time, payment, coupon, coupon_level, call_level in zip(
        product["observations"], product["payments"], *columns, strict=True
    ):
        earned, called = levels[time] >= coupon_level, levels[time] >= (call_level or np.inf)
        total = total + alive * (earned * (missed + coupon) + called) * market.discount(payment)
        missed, alive = product.get("memory", False) * ~earned * (missed + coupon), alive & ~called
    loss = 0.0
    if knock_in:
        watched = [trade.expiry] if knock_in["monitoring"] == "expiry" else knock_in["monitoring"]
        knocked = np.min([levels[time] for time in watched], axis=0) <= knock_in["level"]
        loss = knocked * product.get("gearing", 1) * np.maximum(product["strike"] - levels[trade.expiry], 0)
    return total + alive * (1 - loss) * market.discount(product["payments"][-1])
