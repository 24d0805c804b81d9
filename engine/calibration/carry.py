"""The spot and the yields that give a chain's forwards.

A spot that was taken at another moment than the quotes moves every forward by one ratio, while a yield moves each in
proportion to its time. So the forwards' slope in time is the carry, and what is left at the first expiry is the spot's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from requote.engine.calibration.parity import Forward
from requote.engine.market.market import Curve, Market
from requote.engine.numerics.arrays import Row
from requote.engine.spec.errors import invalid
from requote.engine.spec.results import Notice

FAR_YEARS = 100.0
"""A curve holds its last average for ever, so a pillar this far away sets the yield after the last expiry."""
_MOST_YIELD = 0.99
"""A market takes no more."""
_FIRST_YIELDS = (-0.03, 0.10)
"""The yield to the first expiry may be this far from those between later ones, as a dividend may fall before it."""
_LEAST_STALE = 1e-4
_LATEST_FIRST = 0.25
"""Years. Before a first expiry that is later than this, any gap may be dividends."""
_MOST_STALE = 0.15
"""A spot that is further out than this is another asset's, or in another currency."""
_ERRORS = 3.0
_LEAST_SPAN, _LEAST_ALONE = 0.24, 0.5
"""Years. Expiries that span the first have a quarter's dividend between them. Failing that, an expiry as far as the
second dilutes the spot's timing. A shorter chain says nothing of later yields."""
_SAME_YIELD = 0.001
_NOTABLE_GAP = 0.005


@dataclass(frozen=True)
class Carry:
    """The market in which the options were quoted, and what the caller should know of it."""

    market: Market
    implied: bool = False
    """Whether its yields come from the forwards."""
    unreachable: Sequence[Forward] = ()
    """Forwards that no yield gives."""
    warnings: list[Notice] = field(default_factory=list)


def carry_of(given: Market, forwards: Sequence[Forward], imply: bool, firm_spot: bool = False) -> Carry:
    """`forwards` are in order of time. With `imply`, `given` has no yield or dividends, and gets theirs.

    A `firm_spot` is never taken to be stale. A currency's forwards are quoted from its spot, and may show any yield.
    """
    if not forwards:
        return Carry(given)
    expiries, values, errors = np.array(forwards).T
    years, values = expiries - given.now, np.maximum(values, 1e-300)
    errors = errors / values

    def shortfalls(market: Market) -> Row:
        """The yield accrued to each expiry, beyond the market's own."""
        accrued: Row = np.log(np.maximum(np.add(*market.forwards(0, expiries)), 1e-300) / values)
        return accrued

    market, warnings = given, []
    if not firm_spot and (stale := _staleness(years, shortfalls(given), errors, imply)):
        market = replace(given, spots=np.array([float(f"{given.spots[0] * np.exp(-stale):.8g}")]))
        found = f"The first forwards put the spot at {market.spots[0]:g}, and not at {given.spots[0]:g}."
        if abs(stale) > _MOST_STALE:
            raise invalid("market.assets[0].spot", f"{found} Send this asset's, in the currency of the strikes.")
        message = f"{found} The market has theirs. If a dividend before the first expiry is the cause, send it."
        warnings.append(Notice(code="spot_moved", message=message))
    accrued = shortfalls(market)
    if not imply:
        return Carry(market, warnings=warnings + _disagreement(accrued, errors, values))
    reached = np.abs(accrued / years) < _MOST_YIELD
    unreachable = [forward for forward, kept in zip(forwards, reached, strict=True) if not kept]
    if not reached.any():
        return Carry(market, False, unreachable, warnings)
    years, accrued, pillars = years[reached], accrued[reached], expiries[reached]
    if (later := _later_yield(years, accrued)) is None:
        message = "The expiries are too near to tell a lasting yield, so it is 0 after the last. Send it if it is not."
        warnings.append(Notice(code="short_chain", message=message))
    yields = accrued / years
    if abs((later or 0.0) - yields[-1]) > _SAME_YIELD and years[-1] < FAR_YEARS - 1:
        pillars = np.append(pillars, given.now + FAR_YEARS)
        yields = np.append(yields, (accrued[-1] + (later or 0.0) * (FAR_YEARS - years[-1])) / FAR_YEARS)
    return Carry(replace(market, yields=[Curve(yields, pillars)]), True, unreachable, warnings)


def _staleness(years: Row, accrued: Row, errors: Row, imply: bool) -> float:
    """The log of the given spot over the true one, or 0 if a yield can explain the first forward."""
    first = int(np.argmin(errors + _FIRST_YIELDS[1] * years))
    gap, slack = float(accrued[first]), _ERRORS * errors[first] + _LEAST_STALE
    if not imply and years.size > 1 and abs(gap) > slack and np.abs(accrued - gap).max() < abs(gap) / 3:
        return gap  # the given carry is right at every expiry, but for one ratio
    # Over many short intervals the median passes over those that hold a dividend, and over the noise of the shortest.
    usual = float(np.median(np.diff(accrued) / np.diff(years))) if years.size > 1 else 0.0
    least, most = np.add(_FIRST_YIELDS, sorted([usual, 0.0])) * years[first]
    if years[first] > _LATEST_FIRST or least - slack <= gap <= most + slack:
        return 0.0
    return gap - usual * float(years[first])


def _later_yield(years: Row, accrued: Row) -> float | None:
    """That between the first expiry and the last, in which the spot plays no part."""
    if years[-1] - years[0] >= _LEAST_SPAN:
        return float(np.clip((accrued[-1] - accrued[0]) / (years[-1] - years[0]), -_MOST_YIELD, _MOST_YIELD))
    return float(accrued[-1] / years[-1]) if years[-1] >= _LEAST_ALONE else None


def _disagreement(gaps: Row, errors: Row, forwards: Row) -> list[Notice]:
    worst = int(np.argmax(np.abs(gaps) - _ERRORS * errors))
    if abs(gaps[worst]) - _ERRORS * errors[worst] < _NOTABLE_GAP:
        return []
    message = (
        f"Calls and puts put a forward at {forwards[worst]:.6g}, and the given rate, yield and dividends at "
        f"{forwards[worst] * np.exp(gaps[worst]):.6g}. Leave out the yield and the dividends to take the quotes' own."
    )
    return [Notice(code="forwards_missed", message=message)]
