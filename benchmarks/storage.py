"""What a tick adds to the store's memory, on made-up surfaces of a real one's size."""

import tempfile
from collections.abc import Callable

from benchmarks.report import Figure, show
from tests.harness import Service
from tests.service.markets import rough_asset

ROUTES = {"product": "/v1/quotes", "positions": "/v1/books"}
PUT = {"type": "asian", "option": "put", "strike": 4200, "fixings": [0.5, 1]}


def ticked(assets: list[dict], tick: int) -> dict:
    spots = [each | {"spot": each["spot"] * (1 + 1e-4 * (tick * 0.618 % 1))} for each in assets]
    return {"rate": 0.03, "correlation": 0.5, "assets": spots}


def quote(assets: Callable[[int], list[dict]]) -> Callable[[int], dict]:
    return lambda tick: {
        "product": PUT,
        "market": ticked(assets(tick), tick),
        "greeks": ["delta"],
        "accuracy": {"std_error": 2},
    }


def book(tick: int) -> dict:
    positions = [{"id": at, "assets": ["E"], "product": PUT | {"strike": 4000 + 5 * at}} for at in range(100)]
    return {"positions": positions, "market": ticked([rough_asset("E")], tick), "accuracy": {"paths": 256}}


FEEDS = {
    "a re-quote on a flat volatility": (quote(lambda _: [{"name": "F", "spot": 4300, "volatility": 0.2}]), 1),
    "a re-quote on one surface": (quote(lambda _: [rough_asset("A")]), 1),
    "a re-quote on three surfaces": (quote(lambda _: [rough_asset(name) for name in "ABC"]), 1),
    "a re-quote on a surface that is marked anew at each tick": (quote(lambda tick: [rough_asset("D", seed=tick)]), 5),
    "a book of 100 positions on one surface": (book, 20),
}
"""Each with how many times fewer ticks it gets."""


def bytes_a_tick(service: Service, request: Callable[[int], dict], ticks: int) -> tuple[float, float]:
    """By Redis's own count for each key, and by the count that sets a caller's share. The first ticks are left out."""

    def after(numbers: range) -> tuple[int, int]:
        for body in map(request, numbers):
            service.client.price(body, ROUTES[next(iter(body))])
        with service.redis() as store:
            return sum(store.memory_usage(key, samples=0) or 0 for key in store.scan_iter()), int(
                store.hget("requote:usage", "anonymous")
            )

    before, later = after(range(5)), after(range(5, 5 + ticks))
    return (later[0] - before[0]) / ticks, (later[1] - before[1]) / ticks


def measure(ticks: int = 200) -> list[Figure]:
    figures = []
    with tempfile.TemporaryDirectory() as folder, Service(folder, workers=1) as service:
        for name, (request, fewer) in FEEDS.items():
            stored, counted = bytes_a_tick(service, request, ticks // fewer)
            figures.append(
                Figure(f"Redis memory for {name}", stored / 1e3, "kB", note=f"{counted / 1e3:.2f} count to the share")
            )
    return figures


if __name__ == "__main__":
    show(measure())
