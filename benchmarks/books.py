"""Books of autocallables, Asians and barriers on 50 assets, through the service with one worker, in processor time."""

import json
import sys
import tempfile
import threading
import time
from typing import NamedTuple

import numpy as np

from benchmarks.report import Figure, show
from tests.harness import Service

ASSETS, TICK = 50, 0.001


def book(count: int, tick: float = 0.0, notional: float = 1.0, paths: int | None = None) -> dict:
    """Mostly sold, as a desk's is. Another `notional` makes other trades, which are cold."""
    random = np.random.default_rng(0)
    spots, volatilities = random.uniform(20, 200, ASSETS).round(2), random.uniform(0.15, 0.4, ASSETS).round(3)
    positions = []
    for index in range(count):
        held = random.choice(ASSETS, 1 if index % 3 else 3, replace=False)
        years, spot, level = int(random.integers(1, 4)), float(spots[held[0]]), random.uniform(0.9, 1.1)
        struck = {"option": random.choice(["call", "put"]).item(), "strike": round(level * spot, 4)}
        monthly = {"start": 0, "end": years, "count": 12 * years}
        note = {"initial": (level * spots[held]).tolist(), "observations": monthly | {"count": 4 * years}}
        note |= {"coupon": 0.02, "coupon_level": 0.7, "call_level": 1, "knock_in": {"level": 0.6}}
        knock = {"barrier": 0.75 * spot, "direction": "down", "knock": "in" if struck["option"] == "put" else "out"}
        product = [
            {"type": "autocallable", **note},
            {"type": "asian", **struck, "fixings": monthly},
            {"type": "barrier", **struck, **knock, "expiry": years, "monitoring": monthly},
        ][index % 3]
        quantity = random.uniform(-1e5, 3e4) / (spot if index % 3 else 1)
        names = [f"S{each}" for each in held]
        positions.append(
            {"id": index, "quantity": quantity, "assets": names, "product": product | {"notional": notional}}
        )
    assets = [
        {"name": f"S{at}", "spot": spots[at] * (1 + tick), "volatility": volatilities[at]} for at in range(ASSETS)
    ]
    accuracy = {"max_seconds": 3600} | ({"paths": paths} if paths else {})
    return {
        "market": {"rate": 0.03, "correlation": 0.4, "assets": assets},
        "positions": positions,
        "accuracy": accuracy,
    }


def history(days: int) -> list[dict]:
    """Daily moves with fat tails and a common factor."""
    random = np.random.default_rng(1)
    moves = 0.008 * (random.standard_t(4, (days, 1)) + random.standard_t(4, (days, ASSETS)))
    return [{"spot": {f"S{at}": move for at, move in enumerate(day)}} for day in moves.round(5).tolist()]


def single_quotes(request: dict) -> list[dict]:
    assets = {asset["name"]: asset for asset in request["market"]["assets"]}
    return [
        {
            "product": each["product"],
            "market": request["market"] | {"assets": [assets[name] for name in each["assets"]]},
        }
        for each in request["positions"]
    ]


class Cost(NamedTuple):
    """Seconds of processor time: of all the service's processes, of Redis, and of the engine."""

    whole: float
    redis: float
    engine: float
    results: list[dict]


def cost(service: Service, requests: list[dict], route: str = "/v1/books") -> Cost:
    """The engine's seconds are by the clock, so on a busy machine they are scaled to the worker's share of a core."""

    def spent() -> np.ndarray:
        everything = sum(sum(each.cpu_times()[:4]) for each in service.tree())
        return np.array(
            [everything, sum(service.role("store").cpu_times()[:2]), sum(service.pool()[0].cpu_times()[:2])]
        )

    before, busy = spent(), service.client.metric("requote_busy_seconds_total")
    jobs = [service.client.post(route, params={"wait": 60}, json=request).json() for request in requests]
    while jobs[-1]["status"] in ("queued", "running"):
        jobs[-1] = service.client.job(jobs[-1]["id"], wait=60)
    (whole, redis, worker), results = spent() - before, [job["result"] for job in jobs]
    share = min(worker / (service.client.metric("requote_busy_seconds_total") - busy), 1.0)
    return Cost(whole, redis, share * sum(result["compute_seconds"] for result in results), results)


def after_a_tick(service: Service, count: int) -> list[Figure]:
    cold = cost(service, [book(count)])
    ticks = [cost(service, [book(count, TICK * step)]) for step in (1, 2, 3)]
    quick = [cost(service, [book(count, TICK * step, paths=2048)]) for step in (4, 5, 6)]
    singles = single_quotes(book(count, 7 * TICK))[:300]
    single = cost(service, singles, "/v1/quotes").redis / len(singles)
    risky = cost(service, [book(count, notional=2) | {"scenarios": history(500), "value_at_risk": [0.99]}])
    loss = risky.results[0]["value_at_risk"][0]["loss"]
    figures = []
    for name, runs in (("default targets", ticks), ("2,048 paths each", quick)):
        whole, redis, engine = (sum(each[field] for each in runs) / len(runs) / count for field in range(3))
        outside = f"Outside the engine, {count:,} positions after a tick, {name}"
        both = f"{1e6 * redis:.0f} µs against {1e6 * single:.0f} µs"
        figures += [
            Figure(
                outside, 100 - 100 * engine / whole, "%", at_most=20, note=f"{1e3 * whole:.1f} ms a position in all"
            ),
            Figure(
                f"Redis's time for a position against a single quote's, {name}", redis / single, at_most=0.1, note=both
            ),
        ]
    error = f"{risky.whole:.0f} s against {cold.whole:.0f} s, today's cold valuation included"
    return [
        *figures,
        Figure("500 scenarios against a cold valuation", risky.whole / cold.whole, at_most=10, note=error),
        Figure("Error of their 99% value at risk", 100 * loss["std_error"] / loss["value"], "%", at_most=1),
    ]


def at_size(folder: str, count: int) -> tuple[float, float, float]:
    """At 2,048 paths each: seconds, the peak bytes of the API, Redis and the worker, and a small quote's wait."""
    with Service(folder, workers=1, refinement_share=0) as service:
        request, done = book(count, paths=2048), threading.Event()
        small = json.dumps(single_quotes(book(2, notional=3))[1])
        resident, waits = [], []

        def watch() -> None:
            client = service.connect()
            while not done.wait(0.1):
                processes = service.role("api"), service.role("store"), *service.pool()
                resident.append(sum(each.memory_info().rss for each in processes))
                started = time.perf_counter()
                client.post("/v1/quotes", content=small, headers={"Content-Type": "application/json"})
                waits.append(time.perf_counter() - started)

        watcher = threading.Thread(target=watch)
        watcher.start()
        try:
            seconds = cost(service, [request]).whole
        finally:
            done.set()
            watcher.join()
        return seconds, max(resident), max(waits)


def growth(folder: str, count: int) -> list[Figure]:
    (quick, little, _), (slow, much, wait) = (at_size(f"{folder}/{each}", each) for each in (count, 10 * count))
    name = f"at {10 * count:,} positions against {count:,}"
    return [
        Figure(f"Time {name}", slow / quick, at_most=11, note=f"{slow:.1f} s against {quick:.1f} s"),
        Figure(f"Memory {name}", much / little, at_most=11, note=f"{much / 1e6:.0f} MB against {little / 1e6:.0f}"),
        Figure("Slowest small quote beside the larger", wait, "s"),
    ]


def measure(count: int = 1000) -> list[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        with Service(f"{folder}/ticks", workers=1, refinement_share=0) as service:
            figures = after_a_tick(service, count)
        return figures + growth(folder, count)


if __name__ == "__main__":
    show(measure(*map(int, sys.argv[1:])))
