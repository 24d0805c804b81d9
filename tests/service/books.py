"""Books for the service tests."""

from requote.engine import Pricer
from tests.service.trades import asian, bits


def book(name, count=12, spot=100, **fields):
    """Trades that no other test has priced, of which the first and the last share their anchors."""
    quote = asian(spot, name)
    products = [quote["product"] | {"strike": 100 + at} for at in range(count)] + [quote["product"] | {"notional": 1}]
    positions = [{"id": at, "quantity": at - 3, "assets": [name], "product": each} for at, each in enumerate(products)]
    method = {"seed": 1, "resimulation": "aligned"}
    return {"market": quote["market"], "positions": positions, "method": method, "accuracy": {"paths": 2048}} | fields


def book_in_process(request, pricer=None):
    return bits((pricer or Pricer()).book(request).model_dump(mode="json"))
