"""Autocallables by finite differences. No call level may be under its coupon level, or any knock-in level over one."""

import numpy as np

from tests.validation.references.grids import Grid


class _NoteGrid(Grid):
    """Rolls back a claim that `rule(time, values)` changes on each of the note's dates."""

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
    columns = [_each(product, *field) for field in (("coupon", 0), ("coupon_level", 0), ("call_level", None))]
    dates = dict(zip(product["observations"], zip(product["payments"], *columns, strict=True), strict=True))
    memory, strike = product.get("memory", False), product.get("put_strike", 1)
    grid = _NoteGrid(trade, fineness, knock_in and knock_in["level"], -1)
    watched = [] if not knock_in or trade.continuous else knock_in["monitoring"]
    watched = [trade.expiry] if watched == "expiry" else watched
    missed, owed = 0.0, {}
    for fixing in trade.history.get("fixings", []):
        payment, coupon, coupon_level, _ = dates[fixing["time"]]
        earned = trade.level(fixing["spots"]) >= coupon_level
        owed[payment], missed = earned * (missed + coupon), memory * (not earned) * (missed + coupon)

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
        total[0] += sum(amount * market.discount(time) for time, amount in owed.items() if time >= trade.now)
        if knock_in:
            total -= product.get("gearing", 1) * grid.roll(market, put([]))
            if trade.history.get("minimum", np.inf) > knock_in["level"]:
                total += product.get("gearing", 1) * grid.roll(market, put(watched), walled=trade.continuous)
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
