"""A request's smiles by delta, checked and turned into volatilities by strike. It compiles nothing."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from requote.engine.calibration.carry import carry_of
from requote.engine.calibration.chain import LONGEST_YEARS, SAME_EXPIRY, VOLATILITIES, given_market, stated_forwards
from requote.engine.calibration.deltas import DeltaRule
from requote.engine.numerics.pauses import may_pause
from requote.engine.spec.base import MAX_AMOUNT
from requote.engine.spec.calibration import CalibrationRequest, DeltaQuote, OptionQuote
from requote.engine.spec.errors import invalid
from requote.engine.spec.times import Clock, written

_ROLLED = 7 / 365
"""A tenor's expiry may fall so many years after its round number, by leap days, weekends and holidays."""
_MOST_DEVIATION = 5.0
"""Beyond this, a strike would be a million times the forward."""


class Mark(NamedTuple):
    """One volatility of a smile, with its strike."""

    moneyness: float
    """The log of strike over forward."""
    volatility: float
    delta: float | None
    """It is negative for a put, and None at the money."""


@dataclass(frozen=True)
class DeltaSmile:
    """One expiry's quotes, with what is needed to find their strikes."""

    name: str
    """Its path in the request."""
    quote: DeltaQuote
    years: float
    forward: float
    rule: DeltaRule
    delta_neutral: bool

    @property
    def butterflies(self) -> list[float]:
        """Each wing's, as it is quoted."""
        return [wing.butterfly for wing in self.quote.wings]

    def marks(self, butterflies: Sequence[float]) -> list[Mark]:
        """In order of strike, given each wing's smile butterfly: the mean of its two volatilities, less `atm`."""
        may_pause()
        marks = [self._mark(each.delta, each.volatility, f"points[{at}]") for at, each in enumerate(self.quote.points)]
        if (atm := self.quote.atm) is not None:
            deviation = self._deviation(atm, "atm", "It is")
            marks.append(Mark(self.rule.neutral(deviation) if self.delta_neutral else 0.0, atm, None))
            marks += [
                self._mark(sign * wing.delta, atm + butterfly + sign * wing.risk_reversal / 2, f"wings[{at}]")
                for at, (wing, butterfly) in enumerate(zip(self.quote.wings, butterflies, strict=True))
                for sign in (-1, 1)
            ]
        return sorted(marks, key=lambda mark: mark.moneyness)

    def by_strike(self, mark: Mark) -> OptionQuote:
        strike = self.forward * math.exp(mark.moneyness)
        if not 1 / MAX_AMOUNT <= strike <= MAX_AMOUNT:
            raise invalid(self.name, f"Its forward, {self.forward:g}, gives a strike that is out of range: {strike:g}.")
        return OptionQuote(expiry=self.quote.expiry, strike=strike, volatility=mark.volatility)

    def strangles(self) -> Iterator[tuple[Mark, Mark]]:
        """The put and the call of each wing's strangle, as a broker quotes it: at one volatility for both."""
        for at, wing in enumerate(self.quote.wings):
            assert self.quote.atm is not None
            volatility, field = self.quote.atm + wing.butterfly, f"wings[{at}]"
            yield self._mark(-wing.delta, volatility, field), self._mark(wing.delta, volatility, field)

    def _mark(self, delta: float, volatility: float, field: str) -> Mark:
        option = "call" if delta > 0 else "put"
        deviation = self._deviation(volatility, field, f"It gives the {100 * abs(delta):g}-delta {option}")
        if abs(delta) >= (largest := self.rule.largest(delta, deviation)):
            raise invalid(
                f"{self.name}.{field}",
                f"No {option} has a delta of {delta:g} at this expiry: at a volatility of {volatility:.4g}, these "
                f"conventions give none beyond {math.copysign(largest, delta):.4g}. Check them, or leave it out.",
            )
        return Mark(self.rule.moneyness(delta, deviation), volatility, delta)

    def _deviation(self, volatility: float, field: str, subject: str) -> float:
        least, most = VOLATILITIES[0], min(VOLATILITIES[1], _MOST_DEVIATION / math.sqrt(self.years))
        if not least <= volatility <= most:
            raise invalid(
                f"{self.name}.{field}",
                f"{subject} a volatility of {volatility:.4g}, and this expiry takes {least:g} to {most:.3g}. "
                "Are the volatilities, risk reversals and butterflies all in one unit?",
            )
        return volatility * math.sqrt(self.years)


def delta_smiles(request: CalibrationRequest) -> list[DeltaSmile]:
    """In the order of the request. There are none if its quotes are by strike."""
    quotes, conventions = request.delta_quotes, request.conventions
    if bool(request.quotes) == bool(quotes):
        raise invalid("quotes", "Give one or more of these, or else of delta_quotes, and not both.")
    if not quotes:
        if conventions:
            raise invalid("conventions", "They are those of delta_quotes, and these quotes are by strike.")
        return []
    if not conventions:
        needed = "delta, premium_adjusted, atm and butterfly"
        raise invalid("conventions", f"This field is required with delta_quotes, whose strikes depend on its {needed}.")
    if request.market.assets[0].dividends:
        raise invalid("market.assets[0].dividends", "Quotes by delta take a dividend_yield or forwards instead.")
    clock = Clock.of(request.market)
    expiries = np.array(_expiries(quotes, clock))
    carry = carry_of(given_market(request, clock), stated_forwards(request, clock), imply=True, firm_spot=True)
    for _, forward, _ in carry.unreachable:
        found = f"{forward:g} is too far from the spot, {carry.market.spots[0]:g}."
        raise invalid("market.assets[0].forwards", f"{found} Send outright forwards, and not their points.")
    forwards = np.add(*carry.market.forwards(0, expiries))
    foreign_discounts = forwards * carry.market.discounts(expiries) / carry.market.spots[0]
    last_spot_delta = (conventions.forward_delta_after or math.inf) + _ROLLED if conventions.delta == "spot" else 0.0
    smiles = []
    for at, quote in enumerate(quotes):
        years = float(expiries[at] - clock.now)
        scale = float(foreign_discounts[at]) if years <= last_spot_delta else 1.0
        rule, neutral = DeltaRule(scale, conventions.premium_adjusted), conventions.atm == "delta_neutral"
        smiles.append(DeltaSmile(f"delta_quotes[{at}]", quote, years, float(forwards[at]), rule, neutral))
    return smiles


def _expiries(quotes: list[DeltaQuote], clock: Clock) -> list[float]:
    expiries: list[float] = []
    for at, quote in enumerate(quotes):
        name = f"delta_quotes[{at}].expiry"
        expiry = clock.years(quote.expiry, name)
        if expiry <= clock.now:
            raise invalid(name, f"{written(quote.expiry)} is not after as_of, so no strike has a delta.")
        if expiry - clock.now > LONGEST_YEARS:
            raise invalid(name, f"It is {expiry - clock.now:g} years away; the most is {LONGEST_YEARS}.")
        if any(abs(expiry - earlier) <= SAME_EXPIRY for earlier in expiries):
            raise invalid(name, f"{written(quote.expiry)} is quoted twice. Give each expiry one smile.")
        expiries.append(expiry)
    return expiries
