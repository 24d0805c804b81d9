"""One asset's fitted market, as it is written in a market of another time, close or rate."""

from typing import Any, TypeVar

from requote.engine.market.market import Curve
from requote.engine.market.reading import read_curve
from requote.engine.spec.base import Terms, validate
from requote.engine.spec.close import Close
from requote.engine.spec.errors import InvalidRequest
from requote.engine.spec.market import MarketTerms, RateCurve, SurfaceTerms
from requote.engine.spec.times import Clock, Instant, is_bare, written
from requote.service.cli.terminal.files import BadArgument
from requote.service.cli.terminal.market_files import Json, MarketFile

Checked = TypeVar("Checked", bound=Terms)


def checked(terms: type[Checked], file: MarketFile) -> Checked:
    try:
        return validate(terms, file.market)
    except InvalidRequest as error:
        lines = (": ".join(filter(None, [file.name, each.field, each.message])) for each in error.errors)
        raise BadArgument(*lines) from None


class Fit:
    """If it names no `close`, its bare dates mean that of the market that it joins."""

    def __init__(self, file: MarketFile) -> None:
        self.file, self.terms = file.name, checked(MarketTerms, file)
        self.model: Json = file.model if isinstance(file.model, dict) else {}
        (self._asset,) = self.terms.assets
        if not self._asset.name:
            raise BadArgument(f"The asset of {self.file} has no name to tell it from the others. Fit it with --name.")
        if self._asset.quanto or self._asset.currency not in (None, self.terms.currency):
            raise BadArgument(f"The asset of {self.file} is not in that market's currency. Give its fit in its own.")
        self.name = self._asset.name

    def marked(self, close: Close | None) -> Instant:
        return self._time(self.terms.as_of or 0.0, close)

    def rate(self, clock: Clock) -> Any:
        return self._pillars(self.terms.rate, clock)

    def asset(self, clock: Clock) -> Json:
        """Its surface keeps the spot and the time at which it was marked."""
        terms, marked = self._asset, self.marked(clock.close)
        then = Clock(marked, clock.close).now
        for dividend in terms.dividends:
            if then < clock.ex_time(dividend.time, "dividends") <= clock.now:
                since = f"the dividend of {written(dividend.time)}, which the market's as_of has passed"
                raise BadArgument(f"The spot of {self.file} still holds {since}. Give a newer fit.")
        asset = terms.model_dump(mode="json", exclude_defaults=True)
        asset["dividend_yield"] = self._pillars(terms.dividend_yield, clock)
        if not isinstance(surface := terms.volatility, SurfaceTerms):
            return asset | {"volatility": self._pillars(surface, clock)}
        marked = marked if surface.as_of is None else self._time(surface.as_of, clock.close)
        asset["volatility"] |= {"spot": surface.spot or terms.spot, "as_of": written(marked)}
        for quote, given in zip(asset["volatility"]["quotes"], surface.quotes, strict=True):
            quote["expiry"] = written(self._time(given.expiry, clock.close))
        return asset

    def yield_under(self, leader: "Fit", clock: Clock) -> Any:
        """The one that gives it the same forwards at the other's rate: its own, plus the difference of the rates."""
        rate, own = leader._curve(leader.terms.rate, clock), self._curve(self.terms.rate, clock)
        spread = rate.plus(Curve(-own.values, own.pillars), clock.now)
        curve = self._curve(self._asset.dividend_yield, clock).plus(spread, clock.now)
        if not curve.pillars.size:
            return float(curve.values[0])
        pillars = zip(curve.pillars.tolist(), curve.values.tolist(), strict=True)
        return [{"time": clock.write(time), "value": value} for time, value in pillars]

    def _time(self, time: Instant, close: Close | None) -> Instant:
        """A bare date becomes an instant, if it would mean another one under that close."""
        if not (self.terms.close and is_bare(time)) or self.terms.close == close:
            return time
        return Clock(time, close).instant(Clock(time, self.terms.close).now)

    def _pillars(self, curve: Any, clock: Clock) -> Any:
        if not isinstance(curve, list):
            return curve
        return [{"time": written(self._time(each.time, clock.close)), "value": each.value} for each in curve]

    def _curve(self, curve: RateCurve, clock: Clock) -> Curve:
        if isinstance(curve, list):
            curve = [each.model_copy(update={"time": self._time(each.time, clock.close)}) for each in curve]
        return read_curve(curve, clock, f"a curve of {self.file}")
