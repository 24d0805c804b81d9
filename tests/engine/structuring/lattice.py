"""A worst-of note under Black-Scholes, by backward convolution on cells of the log performances.

It is written from the manual's words, and shares no code with the engine. A condition holds on the share of a cell that
is beyond its level, so the error falls as the square of the cells' width.
"""

import math
from functools import cache, reduce

import numpy as np
from scipy.fft import irfftn, rfftn


def _each(note, name, default, count):
    given = note.get(name, default)
    return given if isinstance(given, list) else [given] * count


def _times(schedule):
    if isinstance(schedule, list):
        return schedule
    return np.linspace(schedule["start"], schedule["end"], schedule["count"] + 1)[1:].round(12).tolist()


def note_value(note, market, cells=2048, missed=0, knocked_in=False, reach=6.0):
    """Of what comes after `as_of`. The note has one coupon for all dates, and has `missed` so many of them."""
    assets, now, dates = market["assets"], market.get("as_of", 0), _times(note["observations"])
    count, knock_in = len(dates), note.get("knock_in", {"level": 0})
    payments, rate = note.get("payments", dates), market["rate"] + note.get("funding_spread", 0)
    watched = _times(knock_in["monitoring"]) if "monitoring" in knock_in else dates[-1:]
    volatilities = np.array([each["volatility"] for each in assets])
    drifts = np.array([market["rate"] - each.get("dividend_yield", 0) for each in assets]) - volatilities**2 / 2
    correlation = np.where(np.eye(len(assets)), 1.0, market.get("correlation", 0.0))
    widths = 2 * reach * volatilities * math.sqrt(dates[-1] - now) / cells
    todays = [math.log(each["spot"] / initial) for each, initial in zip(assets, note["initial"], strict=True)]
    offsets, shape = np.arange(cells) - cells // 2, (cells,) * len(assets)
    logs = np.meshgrid(*(at + width * offsets for at, width in zip(todays, widths, strict=True)), indexing="ij")
    worst = np.exp(reduce(np.minimum, logs))
    speeds = [np.fft.fftfreq(cells)] * (len(assets) - 1) + [np.fft.rfftfreq(cells)]
    waves = np.stack(np.meshgrid(*speeds, indexing="ij"), -1) * 2 * np.pi / widths
    covariance = correlation * np.outer(volatilities, volatilities)
    exponent = 1j * waves @ drifts - np.einsum("...a,ab,...b", waves, covariance, waves) / 2 - rate

    @cache
    def above(level):
        if not level:
            return float(level is not None)
        return math.prod(np.clip((log - math.log(level)) / h + 0.5, 0, 1) for log, h in zip(logs, widths, strict=True))

    def observed(index, later, missed, knocked_in):
        """The value just before an observation, from `later`, the values by state just after it."""
        coupon_level, call_level, bonus, may_call = (
            _each(note, *field, count)[index]
            for field in (("coupon_level", 0), ("call_level", None), ("call_coupon", 0), ("issuer_call", False))
        )
        delay = math.exp(-rate * (payments[index] - dates[index]))

        def kept(missed):
            if index < count - 1:
                holding = later[missed, knocked_in]
                return np.minimum(holding, delay * (1 + bonus)) if may_call else holding
            loss = note.get("gearing", 1) * np.maximum(note.get("put_strike", 1) - worst, 0)
            return delay * (1 - np.minimum(loss, note.get("max_loss", np.inf)) if knocked_in else 1 + final_coupon)

        earned, called = above(coupon_level), above(call_level)  # No call level is under its coupon level.
        coupons = delay * earned * note.get("coupon", 0) * (1 + missed)
        repaid = delay * (1 + bonus + note.get("participation", 0) * np.maximum(worst - 1, 0))
        return coupons + called * repaid + (earned - called) * kept(0) + (1 - earned) * kept((missed + 1) * memory)

    memory, final_coupon, values = note.get("memory", False), note.get("final_coupon", 0), {}
    times = [time for time in sorted({*dates, *watched}) if time > now]
    for start, end in reversed(list(zip([now, *times], times, strict=False))):
        misses = range(1 + memory * (missed + sum(now < time < end for time in dates)))
        flags = [knocked_in] if start < watched[0] or knocked_in else [False, True]
        after = {(m, flag) for m in misses for flag in {*flags, end in watched or flags[0]}}
        if end in dates:
            values = {state: observed(dates.index(end), values, *state) for state in after}
        clear = above(knock_in["level"]) if end in watched else 1.0
        step = np.exp(exponent * (end - start))
        values = {
            (m, flag): irfftn(step * rfftn(mixed + np.zeros(shape)), shape)
            for m in misses
            for flag in flags
            for mixed in [clear * values[m, flag] + (1 - clear) * values.get((m, True), 0.0)]
        }
    return note.get("notional", 1) * float(values[missed, knocked_in][(cells // 2,) * len(assets)])
