"""A market as a file holds it."""

from typing import Any, NamedTuple

from requote.engine.spec.errors import InvalidRequest
from requote.service.cli.terminal.files import BadArgument, read_file
from requote.service.documents.decoding import decode

Json = dict[str, Any]


class MarketFile(NamedTuple):
    """A market, and any model that goes with it."""

    name: str
    market: Any
    model: Any = None
    is_fit: bool = False
    """It has one asset and no other currency, as a calibration writes it."""


def read_market(file: str) -> MarketFile:
    """That of a calibration's result or of a request; or a market on its own."""
    try:
        data = decode(read_file(file))
    except InvalidRequest as error:
        raise BadArgument(f"{file}: {str(error).removeprefix(': ')}") from None
    if not isinstance(data, dict) or not {"market", "assets", "currencies"} & data.keys():
        raise BadArgument(f"{file} holds no market. `requote calibrate` writes one.")
    market = data.get("market", {field: data[field] for field in data if field != "model"})
    is_fit = len(listed_in(market, "assets")) == 1 and not market.get("currencies") and "positions" not in data
    return MarketFile(file, market, data.get("model"), is_fit)


def listed_in(holder: object, field: str) -> list[Any]:
    """Whatever is malformed is left for the engine to name."""
    return found if isinstance(holder, dict) and isinstance(found := holder.get(field), list) else []
