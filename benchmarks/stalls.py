"""One worker, and one valid request that is costly in its own way: what it does to everyone else, during and after."""

import json
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace

import psutil

from benchmarks.report import Figure, show
from tests.harness import Client, Service, until
from tests.service.markets import rough_asset
from tests.service.trades import asian, crude

HEAVY_KEY, OTHER_KEY = "heavy-0123456789abcdef", "other-0123456789abcdef"
MAX_SECONDS = 2
WATCH_SECONDS = 3
"""How long a job runs before it is cancelled, and how long the service is watched after that."""
PATIENCE_SECONDS = 60
"""A wait is cut off here, and reported as this."""

HESTON = {"type": "heston", "mean_reversion": 2, "long_run_variance": 0.04, "vol_of_vol": 0.5, "spot_correlation": -0.5}
GREEKS = ["delta", "gamma", "vega", "rho", "theta"]


def quote(product: dict, assets: int, **more: object) -> dict:
    market = {"rate": 0.03, "assets": [{"spot": 100, "volatility": 0.2 + index / 1000} for index in range(assets)]}
    return {
        "product": product,
        "market": market | {"correlation": 0.3},
        "accuracy": {"max_seconds": MAX_SECONDS},
    } | more


def averaged(count: int, years: float = 1) -> dict:
    return {"type": "asian", "option": "call", "strike": 100, "fixings": {"start": 0, "end": years, "count": count}}


def worst_of(option: str, barrier: float, direction: str, knock: str) -> dict:
    terms = {"option": option, "strike": 100, "expiry": 1, "barrier": barrier, "direction": direction, "knock": knock}
    return {"type": "barrier", "monitoring": "continuous", "underlying": "worst_of"} | terms


def book_of_scripts(count: int) -> dict:
    names, days = list("ABCDE"), {"days": {"start": 0, "end": 3, "count": 1000}}
    code = "hit = 0\nfor t in days:\n    if min(spot(a, t) for a in assets) < {}:\n        hit = 1\npay(hit, days[-1])"
    scripts = [{"type": "script", "times": days, "code": code.format(60 + at / count)} for at in range(count)]
    return {
        "positions": [{"id": at, "assets": names, "product": script} for at, script in enumerate(scripts)],
        "market": {"rate": 0.03, "assets": [{"name": name, "spot": 100, "volatility": 0.2} for name in names]},
        "accuracy": {"max_seconds": MAX_SECONDS},
    }


@dataclass(frozen=True)
class Load:
    request: dict
    runs_out: bool = False
    """It is left to reach its `max_seconds`, and not cancelled."""
    copies: int = 1

    @property
    def route(self) -> str:
        routes = {"quotes": "/v1/batches", "quote": "/v1/comparisons", "positions": "/v1/books"}
        return routes.get(next(iter(self.request)), "/v1/quotes")


BERMUDAN = {"type": "bermudan", "option": "put", "strike": 100, "exercise": {"start": 0, "end": 1, "count": 2000}}
FINE_GRIDS = [{"steps_per_year": 100_000 - index} for index in range(64)]
TILTED = {"importance_sampling": True, "steps_per_year": 5000}
UNREACHABLE = {"accuracy": {"std_error": 1e-12, "max_seconds": 3600}, "method": {"resimulation": "off"}}
LARGE_SURFACES = [rough_asset("S", expiries=50, strikes=100) | {"dividend_yield": 0}] * 99
LOADS = {
    "An endless quote in a batch": Load({"quotes": [quote(averaged(12), 1, **UNREACHABLE)]}),
    "64 methods on 400,000 steps": Load({"quote": quote(averaged(12, 4), 1, model=HESTON), "methods": FINE_GRIDS}),
    "All methods on 20 assets": Load({"quote": quote(averaged(250), 20)}, runs_out=True),
    "2,000 exercise dates on 16 assets": Load(quote(BERMUDAN, 16), runs_out=True),
    "Greeks of 100 assets on 10,000 fixings": Load(quote(averaged(10_000), 100, greeks=GREEKS)),
    "Greeks of a Heston knock-in on 100 assets": Load(
        quote(worst_of("put", 60, "down", "in"), 100, model=HESTON, greeks=GREEKS)
    ),
    "Greeks of a Heston knock-out on 100 assets and 2,500 steps": Load(
        quote(worst_of("call", 130, "up", "out"), 100, model=HESTON, greeks=GREEKS, method={"steps_per_year": 2500})
    ),
    "Importance sampling of a Heston knock-in on 100 assets and 5,000 steps": Load(
        quote(worst_of("call", 60, "down", "in"), 100, model=HESTON, method=TILTED)
    ),
    "18 jobs of Greeks on 100 assets and 10,000 fixings": Load(quote(averaged(10_000), 100, greeks=GREEKS), copies=18),
    "99 surfaces of 5,000 quotes": Load(quote(averaged(12), 1) | {"market": {"rate": 0.03, "assets": LARGE_SURFACES}}),
    "A book of 3,000 large scripts": Load(book_of_scripts(3000), runs_out=True),
}


@dataclass
class Watch:
    """The worst that other callers have met."""

    service: Service
    worst: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def running(self) -> Iterator[None]:
        probes = {
            "quote": self._timed(lambda client: self._wait(client, "/v1/quotes", asian(resimulation="off"))),
            "batch": self._timed(lambda client: self._wait(client, "/v1/batches", {"quotes": [crude(1000)]})),
            "health": self._timed(lambda client: client.get("/healthz").raise_for_status()),
            "memory": self._largest_process,
        }
        done = threading.Event()

        def repeat(name: str) -> None:
            while not done.wait(0.05):
                self.worst[name] = max(self.worst.get(name, 0), probes[name]())

        with ThreadPoolExecutor(len(probes)) as pool:
            repeating = [pool.submit(repeat, name) for name in probes]
            try:
                yield
            finally:
                done.set()
        for each in repeating:
            each.result()

    def _timed(self, call: Callable[[Client], object]) -> Callable[[], float]:
        client = Client(self.service.url, OTHER_KEY)

        def seconds() -> float:
            started = time.perf_counter()
            call(client)
            return time.perf_counter() - started

        return seconds

    @staticmethod
    def _wait(client: Client, route: str, request: dict) -> None:
        client.post(route, params={"wait": PATIENCE_SECONDS}, json=request).raise_for_status()

    def _largest_process(self) -> float:
        sizes = [0]
        for process in self.service.tree():
            with suppress(psutil.NoSuchProcess):
                sizes.append(process.memory_info().rss)
        return max(sizes) / 1e6


def seconds_until(condition: Callable[[], object]) -> float:
    started = time.perf_counter()
    with suppress(TimeoutError):
        until(condition, PATIENCE_SECONDS)
    return time.perf_counter() - started


def run_out(client: Client, job_id: str) -> Figure:
    seconds = seconds_until(lambda: client.job(job_id)["status"] != "running")
    status = client.delete(f"/v1/jobs/{job_id}").json()["status"]
    return Figure("over its max_seconds", seconds - MAX_SECONDS, "s", at_most=1, note=status)


def cancel(service: Service, client: Client, ids: list[str]) -> Figure:
    client.job(ids[0], wait=WATCH_SECONDS * len(ids) ** 0.5)
    status = ", ".join({client.delete(f"/v1/jobs/{job_id}").json()["status"] for job_id in ids})
    with service.redis() as store:
        jobs = tuple(job_id.encode() for job_id in ids)
        seconds = seconds_until(lambda: not any(held.startswith(jobs) for held in store.hvals("requote:held")))
    return Figure("from its cancel to a free worker", seconds, "s", at_most=0.5, note=status)


def under(name: str, load: Load) -> list[Figure]:
    with (
        tempfile.TemporaryDirectory() as folder,
        Service(folder, workers=1, api_keys=f"{HEAVY_KEY},{OTHER_KEY}") as service,
    ):
        client, watch = Client(service.url, HEAVY_KEY), Watch(service)
        client.price(asian())
        # Encoding a large body would hold up the probes' threads.
        body = {"content": json.dumps(load.request), "headers": {"Content-Type": "application/json"}}
        with watch.running():
            ids = [client.post(load.route, params={"wait": 0}, **body).json()["id"] for _ in range(load.copies)]
            until(lambda: all(client.job(job_id)["status"] != "queued" for job_id in ids), PATIENCE_SECONDS)
            ending = run_out(client, ids[0]) if load.runs_out else cancel(service, client, ids)
            time.sleep(WATCH_SECONDS)
        left = f"the worker has {service.pool()[0].memory_info().rss / 1e6:.0f} MB at the end"
    figures = [
        Figure("longest small quote", watch.worst["quote"], "s", at_most=0.25),
        Figure("longest small batch", watch.worst["batch"], "s"),
        Figure("longest /healthz", watch.worst["health"], "s", at_most=0.1),
        ending,
        Figure("largest process", watch.worst["memory"], "MB", at_most=800, note=left),
    ]
    return [replace(figure, name=f"{name}: {figure.name}") for figure in figures]


def measure() -> list[Figure]:
    return [figure for name, load in LOADS.items() for figure in under(name, load)]


if __name__ == "__main__":
    show(measure())
