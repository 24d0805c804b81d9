"""A small quote over HTTP: against a task that does nothing, behind a long job, and many at once."""

import http.client
import json
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil

from benchmarks.report import Figure, show
from requote.service.supervising import embedded
from requote.worker.settings import Settings
from tests.harness import Client, Process, Service, environment, until
from tests.service.trades import asian, endless


class Caller:
    """A bare client, since a richer one would add its own time to both sides of a ratio."""

    def __init__(self, url: str) -> None:
        self._connection = http.client.HTTPConnection(url.removeprefix("http://"), timeout=60)
        self.answer = b""

    def seconds(self, route: str, request: object) -> float:
        body = json.dumps(request).encode()
        started = time.perf_counter()
        self._connection.request("POST", route, body, {"Content-Type": "application/json"})
        response = self._connection.getresponse()
        self.answer = response.read()
        elapsed = time.perf_counter() - started
        assert response.status == 200, self.answer
        return elapsed


def tick(number: int) -> dict:
    """The thesis's one-asset Asian at the default accuracy, after a move of up to 0.1%."""
    request = asian(100 + 0.1 * np.sin(number), "ticking")
    return {"product": request["product"], "market": request["market"]}


@contextmanager
def stack_with_idle_task(folder: Path) -> Iterator[str]:
    env = environment(redis_url=embedded.store_url(folder), port=0, workers=2)
    role = [sys.executable, "-m", "benchmarks.idle_task"]
    with ExitStack() as stack:
        stack.enter_context(Process(embedded.command(Settings(data_dir=folder)), folder / "store.log"))
        stack.enter_context(Process([*role, "worker"], folder / "worker.log", env))
        url = stack.enter_context(Process([*role, "api"], folder / "api.log", env)).expect(r'listening on ([^"]+)')[1]
        until(lambda client=Client(url): client.workers() == 2, 300)  # noqa: B008
        yield url


def against_nothing(url: str, count: int) -> list[Figure]:
    caller = Caller(url)
    for number in range(20):
        caller.seconds("/v1/quotes", tick(number))
    time.sleep(2)  # for the anchor to be refined
    idle, empty, quotes, results = [], [], [], []
    for number in range(count):
        time.sleep(0.002)  # each finds the stack at rest
        idle.append(caller.seconds("/v1/nothing", tick(number)))
        time.sleep(0.002)
        empty.append(caller.seconds("/v1/empty-job", tick(number)))
        time.sleep(0.002)
        quotes.append(caller.seconds("/v1/quotes", tick(number)))
        results.append(json.loads(caller.answer)["result"])
    floor, quote = statistics.median(idle), statistics.median(quotes)
    engine = statistics.median(result["compute_seconds"] for result in results)
    anchored = statistics.mean(result["anchor"] is not None for result in results)
    note = f"{quote * 1e3:.2f} ms ({engine * 1e3:.2f} simulating) against {floor * 1e3:.2f}; {anchored:.0%} anchored"
    return [
        Figure("Warm re-quote over HTTP against a task that does nothing", quote / floor, at_most=2, note=note),
        Figure("A stored job with no validation and no pricing, against that task", statistics.median(empty) / floor),
    ]


def behind_a_long_job(service: Service, count: int) -> list[Figure]:
    caller, random = Caller(service.url), np.random.default_rng(0)
    long_job = service.client.submit(endless())
    until(lambda: service.client.job(long_job)["progress"])
    timings = []
    for number in range(count):
        time.sleep(random.uniform(0, 0.02))  # to arrive at any point of a slice
        timings.append(caller.seconds("/v1/quotes", tick(number)) * 1e3)
    assert service.client.delete(f"/v1/jobs/{long_job}").json()["status"] == "cancelled"
    note = f"median {statistics.median(timings):.1f} ms; {count} quotes, both workers busy"
    return [
        Figure("Small quotes' 99th percentile during a long job", np.percentile(timings, 99), "ms", None, 100, note)
    ]


def cost_of_a_quote(service: Service, count: int) -> list[Figure]:
    """The processor time that sizes a deployment."""
    roles: dict[str, list[psutil.Process]] = {
        "API": [service.role("api"), *service.role("api").children()],
        "Redis": [service.role("store")],
        "Celery's main process": [service.role("worker")],
        "worker processes": service.pool(),
    }

    def used() -> dict[str, float]:
        return {name: sum(sum(process.cpu_times()[:2]) for process in group) for name, group in roles.items()}

    caller = Caller(service.url)
    before = used()
    for number in range(count):
        caller.seconds("/v1/quotes", tick(number))
    return [Figure(f"CPU a re-quote: {n}", (cpu - before[n]) / count * 1e3, "ms") for n, cpu in used().items()]


def measure(count: int = 500) -> list[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        with stack_with_idle_task(Path(folder)) as url:
            figures = against_nothing(url, count)
        with Service(folder) as service:
            return figures + behind_a_long_job(service, count) + cost_of_a_quote(service, 4 * count)


if __name__ == "__main__":
    show(measure())
