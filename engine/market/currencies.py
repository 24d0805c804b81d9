"""A market's currencies, and the quantos that follow from them.

Seen from the currency that a trade pays in, an asset in another drifts at that one's rate, less its covariance with the
price of that one. This is a ratio of two of the market's FX spots, so no correlation between those is needed.
"""

from collections.abc import Mapping
from typing import Protocol

from requote.engine.spec.base import shown
from requote.engine.spec.errors import invalid
from requote.engine.spec.market import AssetTerms, CurrencyTerms, RateCurve


class InCurrencies(Protocol):
    """The terms of a quote's market, or of a book's."""

    @property
    def rate(self) -> RateCurve: ...
    @property
    def currency(self) -> str | None: ...
    @property
    def currencies(self) -> Mapping[str, CurrencyTerms] | None: ...


def foreign(market: InCurrencies, code: str | None, field: str) -> str | None:
    """The code, if it is one of the `currencies`; None if it means the market's own."""
    if market.currencies and market.currency in market.currencies:
        raise invalid(f"market.currencies.{market.currency}", "It is the market's own, whose rate is market.rate.")
    if code is None or code == market.currency:
        return None
    if code not in (market.currencies or {}):
        known = ", ".join(filter(None, [market.currency, *(market.currencies or ())])) or "none"
        hint = "Name it in market.currency, or give its rate in market.currencies."
        raise invalid(field, f"The market has no currency {shown(code)}; it has {known}. {hint}")
    return code


def rate_of(market: InCurrencies, code: str | None) -> tuple[RateCurve, str]:
    """That of a `foreign` currency or of the market's own, and its field."""
    if code is None:
        return market.rate, "market.rate"
    assert market.currencies
    return market.currencies[code].rate, f"market.currencies.{code}.rate"


def currency_of(market: InCurrencies, asset: AssetTerms, name: str) -> str | None:
    """As `foreign`. It checks the asset's other terms that concern currencies."""
    code = foreign(market, asset.currency, f"{name}.currency")
    if asset.currency and asset.quanto:
        raise invalid(f"{name}.quanto", "A quanto follows from the asset's currency. Leave out one of the two.")
    for other, correlation in (asset.fx_correlation or {}).items():
        field = f"{name}.fx_correlation.{other}"
        if not foreign(market, other, field):
            raise invalid(field, f"It is the market's own currency. Name one whose spot is quoted in {other}.")
        if correlation and market.currencies and market.currencies[other].volatility is None:
            raise invalid(f"market.currencies.{other}.volatility", f"It is required, since {field} is not 0.")
    return code


def drag_of(market: InCurrencies, asset: AssetTerms, paid_in: str | None) -> float:
    """For each unit of its volatility, the covariance that its drift loses in a trade that pays in this currency."""

    def covariance(code: str | None) -> float:
        terms = (market.currencies or {}).get(code or "")
        return (asset.fx_correlation or {}).get(code or "", 0.0) * ((terms and terms.volatility) or 0.0)

    own = asset.quanto.correlation * asset.quanto.fx_volatility if asset.quanto else covariance(asset.currency)
    return own - covariance(paid_in)
