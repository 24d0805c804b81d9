"""A caller's market, checked and turned into numbers."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from requote.engine.market.currencies import currency_of, drag_of, foreign, rate_of
from requote.engine.market.market import Curve, Market, Quanto
from requote.engine.market.marking import at_the_money, last_expiry, read_surface
from requote.engine.numerics.arrays import Grid
from requote.engine.numerics.pauses import may_pause
from requote.engine.spec.errors import invalid
from requote.engine.spec.market import Correlations, MarketTerms, RatePillar, SurfaceTerms, VolatilityPillar
from requote.engine.spec.results import Notice
from requote.engine.spec.times import SAME_TIME, Clock

_USUAL_RATES = (-0.05, 0.25)
"""A rate or a yield outside this range is more often a percentage than a fraction."""
_SHORT_PILLAR = 0.25
"""Years. Over less, one dividend makes a high yield."""


def resolve_market(terms: MarketTerms, clock: Clock, until: float = -np.inf, currency: str | None = None) -> Market:
    """As a trade that pays in this currency sees it.

    Under a surface, dividends after both `until` and its last expiry are left out: they would be its floor.
    """
    currency = foreign(terms, currency, "product.currency")

    @cache
    def rate_in(code: str | None) -> Curve:
        given, field = rate_of(terms, code)
        return _rate_curve(given, clock, field)

    yields, volatilities, dividends, fractions, quantos = [], [], [], [], {}
    for index, asset in enumerate(terms.assets):
        may_pause()
        name = f"market.assets[{index}]"
        yields.append(_rate_curve(asset.dividend_yield, clock, f"{name}.dividend_yield"))
        given = 0.0 if isinstance(asset.volatility, SurfaceTerms) else asset.volatility
        volatilities.append(read_curve(given, clock, f"{name}.volatility"))
        _check_variance_grows(volatilities[-1], clock, f"{name}.volatility")
        own, drag = currency_of(terms, asset, name), drag_of(terms, asset, currency)
        if asset.quanto:
            quantos[index] = Quanto(_rate_curve(asset.quanto.rate, clock, f"{name}.quanto.rate"), drag)
        elif own != currency:
            quantos[index] = Quanto(rate_in(own), drag, own)
        horizon = max(until, last_expiry(asset.volatility, clock, name)) if asset.dividends else np.inf
        for position, dividend in enumerate(asset.dividends):
            time = clock.ex_time(dividend.time, f"{name}.dividends[{position}].time")
            if time <= horizon + SAME_TIME and dividend.amount:
                dividends.append((time, index, dividend.amount))
            if time <= horizon + SAME_TIME and dividend.fraction:
                fractions.append((time, index, dividend.fraction))
    correlation = read_correlation(terms.correlation, len(terms.assets))
    market = Market(
        now=clock.now,
        spots=np.array([asset.spot for asset in terms.assets]),
        rate=rate_in(currency),
        yields=yields,
        volatilities=volatilities,
        dividends=[each for each in dividends if each[0] > clock.now],
        correlation=correlation,
        mixing=square_root(correlation) if np.count_nonzero(correlation) > len(correlation) else None,
        quantos=quantos,
        names=tuple(asset.name for asset in terms.assets),
        fractions=[each for each in fractions if each[0] > clock.now],
        currency=currency,
    )
    surfaces = {
        index: read_surface(asset.volatility, index, market, dividends, fractions, clock)
        for index, asset in enumerate(terms.assets)
        if isinstance(asset.volatility, SurfaceTerms)
    }
    for index, surface in surfaces.items():
        volatilities[index] = at_the_money(surface, clock.now)
    return replace(market, volatilities=volatilities, surfaces=surfaces) if surfaces else market


def doubt_rate(rate: float, clock: Clock, name: str) -> bool:
    """Warn of a rate that is probably a percentage, and say whether it is one."""
    doubtful = not _USUAL_RATES[0] < rate < _USUAL_RATES[1]
    if doubtful:
        message = f"{name}: {rate:g} means {100 * rate:g}% a year. If you meant {rate:g}%, send {rate / 100:g}."
        clock.warnings.append(Notice(code="probably_a_percentage", message=message))
    return doubtful


def _rate_curve(terms: float | Sequence[RatePillar], clock: Clock, name: str) -> Curve:
    curve = read_curve(terms, clock, name)
    lasting = curve.values[:-1][curve.pillars[:-1] - clock.now >= _SHORT_PILLAR]
    for rate in [*lasting.tolist(), float(curve.values[-1])]:
        if doubt_rate(rate, clock, name):
            break
    return curve


def read_curve(terms: float | Sequence[RatePillar | VolatilityPillar], clock: Clock, name: str) -> Curve:
    if isinstance(terms, int | float):
        return Curve.constant(terms)
    pillars = clock.schedule([pillar.time for pillar in terms], name)
    values = np.array([pillar.value for pillar in terms])
    if pillars[-1] < clock.now:
        raise invalid(name, f"The curve ends at {clock.show(pillars[-1])}, before as_of.")
    if pillars[0] < clock.now:
        clock.warnings.append(Notice(code="stale_pillars", message=f"{name}: pillars before as_of play no part."))
    live = pillars > clock.now
    return Curve(values[live], pillars[live]) if live.any() else Curve.constant(values[-1])


def _check_variance_grows(curve: Curve, clock: Clock, name: str) -> None:
    if curve.values.size > 1:
        variance = curve.values**2 * (curve.pillars - clock.now)
        falls = np.flatnonzero(variance[1:] < variance[:-1] * (1 - 1e-12))
        if falls.size:
            start, end = (clock.show(curve.pillars[falls[0] + offset]) for offset in (0, 1))
            raise invalid(
                name, f"Total variance (volatility² × time) falls from {start} to {end}, which is an arbitrage."
            )


def read_correlation(terms: Correlations, assets: int, name: str = "market.correlation") -> Grid:
    if not isinstance(terms, list):
        matrix = np.full((assets, assets), terms)
        np.fill_diagonal(matrix, 1.0)
        return matrix
    if len(terms) != assets or any(len(row) != assets for row in terms):
        raise invalid(name, f"The matrix must have {assets} rows of {assets}, one for each asset.")
    matrix = np.array(terms).reshape(assets, assets)
    for row in np.flatnonzero(np.abs(matrix.diagonal() - 1) > 1e-12):
        raise invalid(f"{name}[{row}][{row}]", f"The diagonal must be 1, not {matrix[row, row]:g}.")
    for row, column in np.argwhere(np.abs(matrix - matrix.T) > 1e-12):
        values = f"{matrix[row, column]:g} here and {matrix[column, row]:g} at [{column}][{row}]"
        raise invalid(f"{name}[{row}][{column}]", f"The matrix must be symmetric, but has {values}.")
    return matrix


def square_root(correlation: Grid, name: str = "market.correlation") -> Grid:
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -1e-10:
        raise invalid(
            name,
            f"No assets can have these correlations: the matrix is not positive semi-definite "
            f"(its smallest eigenvalue is {values[0]:.3g}).",
        )
    root: Grid = (vectors * np.sqrt(np.where(values < 1e-13, 0.0, values))) @ vectors.T
    return root
