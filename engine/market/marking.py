"""A caller's surface, checked and set against the forwards of the market in which it was marked. Nothing is fitted."""

from dataclasses import replace

import numpy as np

from requote.engine.market.forwards import Forwards
from requote.engine.market.market import Curve, Dividends, Market
from requote.engine.market.slices import pillars_among, shares_in_time
from requote.engine.market.surface import Marks, Surface
from requote.engine.numerics.arrays import SMALL, Flags, Row
from requote.engine.numerics.implied import implied_deviations, option_values
from requote.engine.numerics.pauses import may_pause
from requote.engine.spec.errors import invalid
from requote.engine.spec.market import SurfaceTerms
from requote.engine.spec.results import Notice
from requote.engine.spec.times import SAME_TIME, Clock

_FURTHEST = 40.0
"""Deviations from the forward. An option further out is worth less than the least number, and is probably a slip."""
_NEAREST = 6.0
"""Some quote must lie within so many."""
_MOST_NAMED = 5


def last_expiry(volatility: object, clock: Clock, asset: str) -> float:
    """That of a surface. Any other volatility has no end."""
    return (
        float(_expiries(volatility, clock, f"{asset}.volatility").max())
        if isinstance(volatility, SurfaceTerms)
        else np.inf
    )


def _expiries(terms: SurfaceTerms, clock: Clock, name: str) -> Row:
    may_pause()
    given = [each.expiry for each in terms.quotes]
    firsts = {expiry: at for at, expiry in reversed(list(enumerate(given)))}
    years = {given[at]: clock.years(given[at], f"{name}.quotes[{at}].expiry") for at in sorted(firsts.values())}
    return np.array([years[each] for each in given])


def read_surface(
    terms: SurfaceTerms, asset: int, market: Market, dividends: Dividends, fractions: Dividends, clock: Clock
) -> Surface:
    """`dividends` and `fractions` have those that were paid since it was marked too."""
    name = f"market.assets[{asset}].volatility"
    marked, expiries = _as_marked(terms, asset, market, dividends, fractions, clock), _expiries(terms, clock, name)
    strikes, quoted = np.array([(each.strike, each.volatility) for each in terms.quotes]).T
    distinct = np.unique(expiries)
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > SAME_TIME]
    expiries = distinct[np.searchsorted(distinct, expiries, "right") - 1]

    live = expiries > marked.now + SAME_TIME
    years = np.where(live, expiries - marked.now, 1.0)
    random, floor = marked.forwards(asset, marked.now + years)
    moneyness, roots = np.log(np.maximum(strikes - floor, SMALL) / random), np.sqrt(years)
    volatilities = quoted
    if floor.any():
        values = option_values(np.log(strikes / (random + floor)), quoted * roots) * (1 + floor / random)
        volatilities = np.where(strikes > floor, implied_deviations(moneyness, values) / roots, np.nan)
    near = np.abs(moneyness) < _FURTHEST * volatilities * roots
    for code, left_out, reason in (
        ("stale_pillars", ~live, "they had expired when it was marked"),
        (
            "quotes_missed",
            live & np.isnan(volatilities),
            "no spot that pays the cash dividends could give their prices",
        ),
        (
            "quotes_missed",
            live & np.isfinite(volatilities) & ~near,
            f"they are {_FURTHEST:g} deviations from the forward",
        ),
    ):
        if left_out.any():
            clock.warnings.append(Notice(code=code, message=f"{name}: {_listed(left_out)} play no part, as {reason}."))
    used = live & near
    if not (used & (expiries > clock.now + SAME_TIME) & (np.abs(moneyness) < _NEAREST * volatilities * roots)).any():
        if expiries.max() <= clock.now + SAME_TIME:
            raise invalid(name, f"Its last expiry, {clock.show(expiries.max())}, is not after as_of.")
        raise invalid(name, "No strike is near the forward. Strikes are in currency, and not fractions of the spot.")

    pillars = pillars_among(expiries[used])
    return Surface(
        marks=Marks.of(years[used], moneyness[used], volatilities[used]),
        places=np.flatnonzero(used),
        strikes=strikes[used],
        quoted=quoted[used],
        now=marked.now,
        spot=float(marked.spots[asset]),
        follows_spot=terms.sticky == "moneyness",
        expiries=pillars,
        forwards=marked.forwards(asset, pillars),
        added=np.zeros(pillars.size),
    )


def is_implied(market: Market, asset: int) -> bool:
    """Whether a flat surface stands for its volatility. With cash dividends, or a time of no variance, none does."""
    curve = market.volatilities[asset]
    variances = curve.values**2 * (curve.pillars - market.now if curve.pillars.size else 1.0)
    return all(each[1] != asset for each in market.dividends) and bool(np.diff(variances, prepend=0).min() > 0)


def flat_surface(market: Market, asset: int, end: float) -> Surface | None:
    """The one on which local volatility is an asset's curve, if it `is_implied`."""
    return surface_of_curve(market, asset, end) if is_implied(market, asset) else None


def surface_of_curve(market: Market, asset: int, end: float) -> Surface:
    """The one that quotes an asset's curve at every strike, as Black's volatility on the whole forward."""
    curve = market.volatilities[asset]
    expiries = curve.pillars if curve.pillars.size else np.array([end])
    years, (random, floor) = expiries - market.now, market.forwards(asset, expiries)
    return Surface(
        marks=Marks.of(years, 0 * years, curve.values, flat=True),
        places=np.arange(years.size),
        strikes=np.empty(0),
        quoted=curve.values,
        now=market.now,
        spot=float(market.spots[asset]),
        follows_spot=True,
        expiries=expiries,
        forwards=Forwards(random + floor, 0 * floor),
        added=np.zeros(years.size),
    )


def at_the_money(surface: Surface, now: float) -> Curve:
    """From the quotes alone, and made to have a variance that grows. It sizes grids and bumps, and prices nothing."""
    may_pause()
    marks = surface.marks
    order = np.argsort(marks.moneyness)
    slices = shares_in_time(pillars_among(marks.years), marks.years[order])[0]
    live = np.flatnonzero(surface.expiries > now + SAME_TIME)
    members = [order[slices == pillar] for pillar in live]
    rates: Row = np.array([np.interp(0, marks.moneyness[each], marks.volatilities[each]) ** 2 for each in members])
    years = surface.expiries[live] - now
    least = np.cumsum(0.1 * rates * np.diff(years, prepend=0.0))
    return Curve(np.sqrt((np.maximum.accumulate(rates * years - least) + least) / years), surface.expiries[live])


def _as_marked(
    terms: SurfaceTerms, asset: int, market: Market, dividends: Dividends, fractions: Dividends, clock: Clock
) -> Market:
    """Today's curves, as if they had been given then: so neither a tick nor the passing of time calls for a new fit."""
    name = f"market.assets[{asset}]"
    now = clock.now if terms.as_of is None else clock.years(terms.as_of, f"{name}.volatility.as_of")
    if now > clock.now:
        raise invalid(f"{name}.volatility.as_of", f"{clock.show(now)} is after the market's, {clock.show(clock.now)}.")
    spots = np.full(market.assets, terms.spot or market.spots[asset])
    dividends, fractions = ([each for each in paid if each[0] > now] for paid in (dividends, fractions))
    marked = replace(market, now=now, spots=spots, dividends=dividends, fractions=fractions)
    if min(each.forwards(asset, np.array([each.now])).random[0] for each in (market, marked)) <= 0:
        raise invalid(f"{name}.dividends", "Together they are worth more than the spot, which a surface can't allow.")
    return marked


def _listed(chosen: Flags) -> str:
    places = np.flatnonzero(chosen)
    more = f" and {places.size - _MOST_NAMED} more" * (places.size > _MOST_NAMED)
    return f"quotes{places[:_MOST_NAMED].tolist()}{more}"
