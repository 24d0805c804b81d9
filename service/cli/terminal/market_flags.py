"""What `--market` and `--since` do to a request."""

from collections.abc import Callable, Sequence

from requote.service.cli.terminal.files import BadArgument
from requote.service.cli.terminal.market_files import Json, MarketFile, listed_in


def with_markets(request: Json, files: Sequence[MarketFile], tell: Callable[[str], None]) -> Json:
    """The request in the market that the files make with its own."""
    own = MarketFile("the request", request.get("market") or {}, request.get("model"))
    if not files:
        return request
    if _replaces(files, own.market):
        made = files[0]
    else:
        # Joining needs NumPy, which a command that prices on a server otherwise does without.
        from requote.service.cli.terminal.joining import joined

        made = joined(*_sorted(files, own), _needs_correlation(request), tell)
    return request | {"market": made.market} | ({"model": made.model} if made.model else {})


def with_since(request: Json, files: Sequence[MarketFile], tell: Callable[[str], None]) -> Json:
    """A book that has today's market, with the earlier one that the files make with its own `since`."""
    today, since = (each if isinstance(each := request.get(field), dict) else {} for field in ("market", "since"))
    if _replaces(files, today):
        made = files[0]
    else:
        from requote.service.cli.terminal.joining import joined, like_today

        own = MarketFile("since", {field: since[field] for field in since if field != "model"}, since.get("model"))
        frame, fits = _sorted(files, own)
        made = joined(like_today(frame, today, tell), fits, _needs_correlation(request), tell)
    has_model = made.model and isinstance(made.market, dict)
    return request | {"since": made.market | {"model": made.model} if has_model else made.market}


def _replaces(files: Sequence[MarketFile], market: object) -> bool:
    """A lone file is the whole market, unless it is a fit that would change what the request's currencies mean."""
    if len(files) > 1 or not (files[0].is_fit and isinstance(market, dict)):
        return len(files) == 1
    own, fitted = market.get("currency"), files[0].market.get("currency")
    return not (market.get("currencies") or (own and fitted and own != fitted))


def _sorted(files: Sequence[MarketFile], own: MarketFile) -> tuple[MarketFile, list[MarketFile]]:
    """The market that has the FX spots and the correlations, and the fits that go into it."""
    frame, *others = [each for each in files if not each.is_fit] or [own]
    if others:
        raise BadArgument(
            f"{frame.name} and {others[0].name} are both whole markets, with correlations or FX spots of their own. "
            "Give one such file at most, and fits of one asset each beside it."
        )
    return frame, [each for each in files if each.is_fit]


def _needs_correlation(request: Json) -> bool:
    """A quote is on all its market's assets, and a book's position on those that it names."""
    return "positions" not in request or any(len(listed_in(p, "assets")) > 1 for p in listed_in(request, "positions"))
