"""Fitted markets of one asset each, put into a frame: the market that has the FX spots and the correlations."""

from collections.abc import Callable, Sequence
from datetime import date
from typing import Any

from pydantic import ConfigDict

from requote.engine.spec.base import Terms, shown
from requote.engine.spec.close import Close
from requote.engine.spec.market import Currency
from requote.engine.spec.times import Clock, Time, written
from requote.service.cli.terminal.files import BadArgument
from requote.service.cli.terminal.fits import Fit, checked
from requote.service.cli.terminal.market_files import Json, MarketFile
from requote.service.documents.tables.cells import listed

_DAY = 1 / 365
_MOST_DAYS_APART = 6
"""No exchange's holiday is longer, so an older fit is more likely the wrong file."""
_UNFITTED = ("name", "currency", "fx_correlation")
"""What the frame says of an asset that a fit does not replace."""


class _Frame(Terms):
    """The fields that joining reads. It may lack whatever the fits supply."""

    model_config = ConfigDict(extra="ignore")

    as_of: Time | None = None
    close: Close | None = None
    currency: Currency | None = None
    currencies: dict[str, Json] | None = None
    assets: list[Json] = []  # noqa: RUF012 (Pydantic copies it)


def joined(frame: MarketFile, files: Sequence[MarketFile], correlated: bool, tell: Callable[[str], None]) -> MarketFile:
    """`correlated` says whether some trade is on several assets."""
    terms, fits = checked(_Frame, frame), [Fit(each) for each in files]
    if "stored" in frame.market:
        raise BadArgument(f"Fits can't be put into the stored market of {frame.name}. Tick it with their assets.")
    assets = _by_name(frame, terms, fits)
    home, clock = _home_currency(frame, terms, fits), _clock(frame, terms, fits, tell)
    market: Json = frame.market | {"as_of": written(clock.as_of or 0.0)}
    market |= {"close": clock.close.model_dump()} if clock.close else {}
    market |= {"currency": home} if home else {}
    leaders: dict[str | None, Fit] = {}
    for fit in fits:
        code = _currency_of(fit, assets.get(fit.name), fits, terms) or home
        leader = leaders.setdefault(code, fit)
        asset = {field: value for field, value in assets.get(fit.name, {}).items() if field in _UNFITTED}
        assets[fit.name] = asset | fit.asset(clock) | ({"currency": code} if code else {})
        if leader is fit and code == home:
            market["rate"] = fit.rate(clock)
        elif leader is fit:
            others = market.get("currencies") or {}
            market["currencies"] = others | {code: others.get(code, {}) | {"rate": fit.rate(clock)}}
        elif leader.rate(clock) != fit.rate(clock):
            assets[fit.name]["dividend_yield"] = fit.yield_under(leader, clock)
            tell(f"{fit.file} has another rate than {leader.file}, whose rate is used. Its yield keeps its forwards.")
    if bare := [name for name, asset in assets.items() if "spot" not in asset]:
        raise BadArgument(f"No file has a fit of {listed(bare)}, and {frame.name} has no spot for it. Give its file.")
    _check_correlation(frame, len(terms.assets), list(assets), correlated)
    if terms.assets and (added := list(assets)[len(terms.assets) :]):
        tell(f"{listed(added)} joined the assets of {frame.name}, after {listed(list(assets)[: len(terms.assets)])}.")
    return MarketFile(frame.name, market | {"assets": list(assets.values())}, _model(frame, list(assets), fits))


def like_today(earlier: MarketFile, today: Json, tell: Callable[[str], None]) -> MarketFile:
    """The frame of an earlier market. If it lists no assets, the correlations and FX volatilities are today's."""
    then, now = checked(_Frame, earlier), checked(_Frame, MarketFile("the request", today))
    market: Json = {field: today[field] for field in ("currency", "close") if field in today}
    if then.assets:
        return earlier._replace(market=market | earlier.market)
    market["assets"] = [{field: each[field] for field in _UNFITTED if field in each} for each in now.assets]
    market |= {"correlation": today["correlation"]} if "correlation" in today else {}
    currencies = dict(then.currencies or {})
    for code, each in (now.currencies or {}).items():
        currencies[code] = {"volatility": each.get("volatility")} | currencies.get(code, {})
        if each.get("spot") and not currencies[code].get("spot"):
            raise BadArgument(
                f"--since: no file has the earlier spot of {code}, so the gain from FX is unknown. Give the earlier "
                f'book as one more --since, or a file such as {{"currencies": {{"{code}": {{"spot": ...}}}}}}.'
            )
    if len(now.assets) > 1 or currencies:
        tell("Correlations and FX volatilities that the earlier market lacks are taken to have been today's.")
    given = {field: value for field, value in earlier.market.items() if field != "assets"}
    return earlier._replace(market=market | given | ({"currencies": currencies} if currencies else {}))


def _by_name(frame: MarketFile, terms: _Frame, fits: Sequence[Fit]) -> dict[str, Json]:
    assets = {name: each for each in terms.assets if isinstance(name := each.get("name"), str)}
    if len(assets) < len(terms.assets):
        raise BadArgument(f"Each asset of {frame.name} needs a name of its own, by which a file can take its place.")
    files: dict[str, Fit] = {}
    for fit in fits:
        if (first := files.setdefault(fit.name, fit)) is not fit:
            raise BadArgument(f"{first.file} and {fit.file} are both fits of {shown(fit.name)}. Give one.")
        if assets.get(fit.name, {}).get("quanto"):
            advice = "Give it a currency and an fx_correlation instead, and the fit supplies that currency's rate."
            raise BadArgument(f"In {frame.name}, {shown(fit.name)} has a quanto. {advice}")
    return assets


def _home_currency(frame: MarketFile, terms: _Frame, fits: Sequence[Fit]) -> str | None:
    """Unless the frame names it, it is the fits' one currency that the frame does not list among the others."""
    codes = sorted({code for fit in fits if (code := fit.terms.currency)} - set(terms.currencies or ()))
    if terms.currency or not codes:
        return terms.currency
    fitted = {fit.name for fit in fits}
    if len(codes) > 1 or any(each["name"] not in fitted and not each.get("currency") for each in terms.assets):
        raise BadArgument(
            f"The files are in {' and '.join(codes)}, and {frame.name} does not say which currency its prices are in. "
            f'Name it there, as in "market": {{"currency": "{codes[0]}"}}.'
        )
    return codes[0]


def _currency_of(fit: Fit, asset: Json | None, fits: Sequence[Fit], terms: _Frame) -> str | None:
    """`asset` is the frame's of that name. None is the market's currency."""
    own, stated = fit.terms.currency, (asset or {}).get("currency")
    if own and stated not in (None, own):
        raise BadArgument(f"{fit.file} is in {own}, and the market has {shown(fit.name)} in {shown(stated)}. Mend one.")
    # An asset that has a spot and no currency is in the market's. One that has only a name says nothing.
    is_placed = own or stated or "spot" in (asset or {})
    if not is_placed and (terms.currencies or any(each.terms.currency for each in fits)):
        raise BadArgument(f"{fit.file} names no currency, unlike the rest of the market. Fit it with --currency.")
    return own or (str(stated) if stated else None)


def _clock(frame: MarketFile, terms: _Frame, fits: Sequence[Fit], tell: Callable[[str], None]) -> Clock:
    """At the latest of their times."""
    closing = {fit.terms.close.model_dump_json(): fit for fit in fits if fit.terms.close}
    if not terms.close and len(closing) > 1:
        one, other, *_ = closing.values()
        raise BadArgument(
            f"{one.file} and {other.file} close at different times, so a bare date in a trade could mean either. "
            f'Say which in {frame.name}, as in "market": {{"close": {next(iter(closing))}}}.'
        )
    close = terms.close or next((fit.terms.close for fit in closing.values()), None)
    times = {fit.file: fit.marked(close) for fit in fits} | ({} if terms.as_of is None else {frame.name: terms.as_of})
    dated = {isinstance(time, date): file for file, time in times.items()}
    if len(dated) > 1:
        raise BadArgument(f"{dated[True]} has dates, and {dated[False]} has years. Give every fit an --as-of date.")
    clock = max((Clock(time, close) for time in times.values()), key=lambda each: each.now)
    is_asked_for = terms.as_of is not None and Clock(terms.as_of, close).now == clock.now
    for file, time in times.items():
        age = (clock.now - Clock(time, close).now) / _DAY
        gap = f"{file} is of {written(time)}, and the market of {clock.show(clock.now)}"
        if age > _MOST_DAYS_APART and file != frame.name and not is_asked_for:
            raise BadArgument(f"{gap}. Give a newer fit; or to use this one, name the as_of in {frame.name}.")
        if age:
            tell(f"{gap}. Its spots are used as they stand.")
    return clock


def _check_correlation(frame: MarketFile, own: int, names: Sequence[str], correlated: bool) -> None:
    """The frame's own assets are the first so many."""
    given = frame.market.get("correlation")
    if given is None and correlated and len(names) > max(own, 1):
        raise BadArgument(
            f"The price depends on the correlation of {listed(names)}, which no fit can tell. "
            f'Give it in {frame.name}, as in "market": {{"correlation": 0.6}}.'
        )
    if isinstance(given, list) and len(given) != len(names):
        raise BadArgument(
            f"The correlations of {frame.name} are of {len(given)} assets, and with the files there are {len(names)}. "
            f"Give a row for each of {listed(names)}, in that order."
        )


def _model(frame: MarketFile, names: Sequence[str], fits: Sequence[Fit]) -> Any:
    """The fits' one model, with each parameter as a list. The frame's gives those of the assets that have no fit."""
    models = {fit.name: fit.model for fit in fits if fit.model}
    types = {str(fit.model.get("type")): fit.file for fit in fits if fit.model}
    if len(types) > 1:
        found = ", and ".join(f"{file} has {kind}" for kind, file in types.items())
        raise BadArgument(f"A market has one model, but {found}. Fit them with the same --model.")
    if not types:
        return frame.model
    (kind,) = types
    own = frame.model if isinstance(frame.model, dict) and str(frame.model.get("type")).lower() == kind else {}
    model = own | {"type": kind}
    for parameter in dict.fromkeys(field for each in models.values() for field in each if field != "type"):
        given = own.get(parameter)
        values = dict(zip(names, given, strict=False)) if isinstance(given, list) else dict.fromkeys(names, given)
        values |= {name: each.get(parameter) for name, each in models.items()}
        if lacking := [name for name in names if values.get(name) is None]:
            advice = f"Give a fit of it too, or a {kind} model in {frame.name}."
            raise BadArgument(f"The files' model is {kind}, and {shown(lacking[0])} has no {parameter}. {advice}")
        model[parameter] = [values[name] for name in names]
    return model
