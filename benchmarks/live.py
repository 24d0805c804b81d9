"""A live book of autocallables, Asians and barriers on 50 assets with delta, gamma and vega, on one worker.

Each tick is a minute later, and moves every spot by about 0.1%, every volatility and the rate. A tick's time is by the
clock, from its PATCH to the answer of the GET that waits for it. All work is the processor time of all the service's
processes. The cold valuation is `POST /v1/books` with re-simulation off.
"""

import math
import tempfile
import threading
import time

import numpy as np

from benchmarks.books import book, cost
from benchmarks.report import Figure, show
from tests.harness import Service, until
from tests.validation.moves import MINUTE

_POSITIONS, _TICKS, _TIMED_TICKS, _FLOOD_TICKS, _OVERLOAD = 1000, 200, 40, 10_000, 10
_GREEKS = {"greeks": ["delta", "gamma", "vega"]}
_SPOT, _VOLATILITY, _RATE, _LEVERAGE = 1e-3, 3e-4, 3e-5, -0.3


class Feed:
    """A stored market that walks, and a live book on it."""

    def __init__(self, service: Service, request: dict) -> None:
        self.service, self.request, self._random = service, request, np.random.default_rng(1)
        self.market = request["market"] | {"as_of": 0.0}
        self.version = service.client.put("/v1/markets/desk", json=self.market).raise_for_status().json()["version"]
        service.client.put("/v1/live-books/book", json=request | {"market": {"stored": "desk"}}).raise_for_status()
        until(self.valuation, 7200, "the first valuation")

    def valuation(self, positions: bool = False, client=None, **wanted) -> dict | None:
        params = {"version": self.version, "wait": 60, "positions": positions} | wanted
        response = (client or self.service.client).get("/v1/live-books/book", params=params).raise_for_status()
        return None if response.status_code == 202 else response.content if positions else response.json()

    def moved(self, size: float = 1.0) -> dict:
        market, normal = self.market, lambda deviation: self._random.normal(0, size * deviation)
        market["as_of"], market["rate"], index = (
            market["as_of"] + size**2 * MINUTE,
            market["rate"] + normal(_RATE),
            normal(_SPOT),
        )
        for asset in market["assets"]:
            growth = (index + normal(_SPOT)) / math.sqrt(2)
            asset["spot"] *= math.exp(growth)
            asset["volatility"] += _LEVERAGE * growth + normal(_VOLATILITY)
        assets = {each["name"]: {"spot": each["spot"], "volatility": each["volatility"]} for each in market["assets"]}
        return {"as_of": market["as_of"], "rate": market["rate"], "assets": assets}

    def send(self, tick: dict) -> None:
        self.version = self.service.client.patch("/v1/markets/desk", json=tick).raise_for_status().json()["version"]

    def timed_tick(self, positions: bool = False, size: float = 1.0) -> float:
        tick, started = self.moved(size), time.perf_counter()
        self.send(tick)
        until(lambda: self.valuation(positions), 3600, "a valuation")
        return time.perf_counter() - started

    def settle(self) -> dict:
        with self.service.redis() as store:
            until(lambda: not store.exists("requote:shares", "requote:leases"), 3600, "upkeep to end")
        return self.valuation()

    def seconds(self, *roles: str) -> float:
        processes = map(self.service.role, roles) if roles else self.service.tree()
        return sum(sum(each.cpu_times()[:4]) for each in processes)

    def megabytes(self) -> np.ndarray:
        """Of the store's data, the API and the worker."""
        resident = [each.memory_info().rss for each in (self.service.role("api"), *self.service.pool())]
        with self.service.redis() as store:
            return np.array([store.info("memory")["used_memory"], *resident]) / 1e6


def _ticks(service: Service) -> tuple[Feed, list[Figure]]:
    before = sum(sum(each.cpu_times()[:4]) for each in service.tree())
    feed = Feed(service, book(_POSITIONS) | _GREEKS)
    start, waits = feed.seconds() - before, [feed.timed_tick() for _ in range(_TICKS)]
    hurried, last, whole = feed.valuation()["total"], feed.settle()["total"], feed.seconds() - before
    started = time.perf_counter()
    cold = cost(service, [feed.request | {"market": feed.market, "method": {"resimulation": "off"}}])
    cold_wait, total, wait = time.perf_counter() - started, cold.results[0]["total"], float(np.median(waits))
    in_full = float(np.median([feed.timed_tick(positions=True) for _ in range(_TIMED_TICKS)]))
    miss = (last["value"] - total["value"]) / math.hypot(last["std_error"], total["std_error"])
    slowest = (
        f"{1e3 * wait:.0f} ms against {cold_wait:.1f} s; nine in ten within {1e3 * np.quantile(waits, 0.9):.0f} ms"
    )
    before_upkeep = f"{hurried['std_error'] / total['std_error']:.2f} before the last upkeep"
    return feed, [
        Figure("A cold valuation over the median tick", cold_wait / wait, at_least=500, note=slowest),
        Figure("The same, read with its positions", cold_wait / in_full, note=f"{1e3 * in_full:.0f} ms"),
        Figure(
            f"{_TICKS} ticks with all work", whole / cold.whole, at_most=5, note=f"the start {start / cold.whole:.1f}"
        ),
        Figure(
            "The last total's error over a cold one's",
            last["std_error"] / total["std_error"],
            at_most=2,
            note=before_upkeep,
        ),
        Figure("Their difference, in its standard errors", abs(miss), "", at_most=3),
    ]


def _flood(feed: Feed) -> list[Figure]:
    """Each tick has a hundredth of the usual variance, since they come so much faster."""
    pause = float(np.median([feed.timed_tick(size=0.1) for _ in range(_TIMED_TICKS)])) / _OVERLOAD
    sent, ages, sizes, done = {feed.version: time.perf_counter()}, [], [], threading.Event()

    def subscribe() -> None:
        client, seen = feed.service.connect(), feed.version
        while not done.is_set():
            if valuation := feed.valuation(client=client, version=seen + 1, wait=1):
                ages.append(time.perf_counter() - sent[seen + 1])
                seen = valuation["market_version"]

    subscriber, started = threading.Thread(target=subscribe), time.perf_counter()
    subscriber.start()
    for tick in range(_FLOOD_TICKS):
        time.sleep(max(started + tick * pause - time.perf_counter(), 0))
        sent[feed.version + 1] = time.perf_counter()
        feed.send(feed.moved(0.1))
        sizes += [feed.megabytes()] if tick % 100 == 99 else []
    seconds = time.perf_counter() - started
    done.set()
    subscriber.join()
    early, late = (np.median(part, axis=0) for part in (sizes[10:30], sizes[-20:]))
    first, last = (1e3 * np.median(part) for part in np.array_split(ages, 5)[::4])
    waits = f"{first:.0f} ms in the first fifth, {last:.0f} ms in the last, and {1e3 * max(ages):.0f} ms at worst"
    return [
        Figure("Ticks for each valuation", _FLOOD_TICKS / len(ages), note=f"{_FLOOD_TICKS / seconds:.0f} a second"),
        Figure("The oldest tick's wait, late over early", last / first, at_most=1.5, note=waits),
        *(
            Figure(f"{name}, late over early", after / before, at_most=1.1, note=f"{before:.0f} MB, then {after:.0f}")
            for name, before, after in zip(("The store", "The API", "The worker"), early, late, strict=True)
        ),
    ]


def _quiet_ticks(feed: Feed) -> tuple[float, float, float]:
    """With no upkeep beside them: a tick's seconds, Redis's among those, and the megabytes in all."""
    feed.settle()
    before, waits = feed.seconds("store"), [feed.timed_tick(size=0.01) for _ in range(_TIMED_TICKS)]
    return float(np.median(waits)), (feed.seconds("store") - before) / _TIMED_TICKS, feed.megabytes().sum()


def _growth(feed: Feed) -> list[Figure]:
    """Each trade is added nine times more, with other seeds. Those are valued apart, but start from its anchor."""
    quick, small_store, little = _quiet_ticks(feed)
    copies = [
        each | {"id": f"{each['id']}.{seed}", "method": {"seed": seed}}
        for seed in range(1, 10)
        for each in feed.request["positions"]
    ]
    feed.service.client.patch("/v1/live-books/book", json={"positions": copies}).raise_for_status()
    until(feed.valuation, 7200, "the larger book's valuation")
    slow, store, much = _quiet_ticks(feed)
    times = f"{1e3 * slow:.0f} ms against {1e3 * quick:.0f}"
    return [
        Figure("A tick at 10,000 positions over 1,000", slow / quick, at_most=11, note=times),
        Figure("Their memory", much / little, at_most=11, note=f"{much:.0f} MB against {little:.0f}"),
        Figure("Positions for each second of Redis's, at 1,000", _POSITIONS / small_store, "", at_least=100_000),
        Figure("The same at 10,000", 10 * _POSITIONS / store, "", at_least=100_000),
    ]


def measure() -> list[Figure]:
    with tempfile.TemporaryDirectory() as folder, Service(folder, workers=1) as service:
        feed, figures = _ticks(service)
        return figures + _flood(feed) + _growth(feed)


if __name__ == "__main__":
    show(measure())
