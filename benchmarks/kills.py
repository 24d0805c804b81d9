"""Thousands of mixed jobs while the service's processes are killed over and over: none lost, none changed."""

import itertools
import json
import math
import random
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial

import httpx

from benchmarks.report import Figure, show
from requote.engine import jobs
from requote.engine.numerics.rounds import drive
from tests.harness import Client, Service, free_port, kill, until
from tests.service.trades import asian, crude

VICTIMS = ("pool", "api", "store", "pool", "worker", "everything")
SECONDS_BETWEEN_KILLS = 1.0
MAX_KILLS = 60


def mixed_job(number: int) -> tuple[str, dict]:
    """Mostly small quotes; some large enough to be shared out; some batches and comparisons."""
    seed = number % 97
    small = asian(90 + seed / 5, "small", seed=seed, resimulation="off")
    if number % 100 == 0:
        return "/v1/quotes", crude(2_000_000, seed % 5)
    if number % 50 == 1:
        return "/v1/batches", {"quotes": [small, crude(5000, seed), crude(500_000, seed % 5)]}
    if number % 50 == 2:
        return "/v1/comparisons", {"quote": small | {"accuracy": {"paths": 4096}}, "methods": [{"antithetic": True}]}
    return "/v1/quotes", small if number % 2 else crude(5000, seed)


def untimed(value: object) -> object:
    if isinstance(value, dict):
        return {k: untimed(v) for k, v in value.items() if k not in ("compute_seconds", "efficiency_ratio")}
    return [untimed(item) for item in value] if isinstance(value, list) else value


@cache
def undisturbed(route: str, text: str) -> object:
    """The answer of the engine alone, in this process."""
    data = json.loads(text)
    if route == "/v1/batches":
        results = [undisturbed("/v1/quotes", json.dumps(quote)) for quote in data["quotes"]]
        return {"quotes": [{"status": "succeeded", "result": result, "error": None} for result in results]}
    request = jobs.parse("quote" if route == "/v1/quotes" else "comparison", data)
    return untimed(drive(jobs.start(request, request.seed), math.inf).result.model_dump(mode="json"))


def submit(client: Client, number: int) -> str:
    route, request = mixed_job(number)

    def attempt() -> str | None:
        with suppress(httpx.TransportError):
            response = client.post(f"{route}?wait=0", json=request, headers={"Idempotency-Key": str(number)})
            return None if response.status_code == 503 else response.raise_for_status().json()["id"]
        return None

    time.sleep(0.01)  # to spread the jobs over many kills
    return until(attempt, 60, "a job to be accepted")


def keep_killing(service: Service, stop: threading.Event) -> int:
    pause = random.Random(0)
    for count, victim in enumerate(itertools.cycle(VICTIMS)):
        if count == MAX_KILLS or stop.wait(SECONDS_BETWEEN_KILLS * pause.uniform(0.5, 1.5)):
            break
        if victim == "everything":
            kill(*service.tree())
            service.start()
        elif victim == "pool":
            kill(*service.pool()[:1])
        else:
            kill(until(partial(service.role, victim)))
            until(service.client.workers)
    return count


def measure(count: int = 5000) -> list[Figure]:
    stop = threading.Event()
    with (
        tempfile.TemporaryDirectory() as folder,
        Service(folder, port=free_port()) as service,
        ThreadPoolExecutor(4) as threads,
    ):
        client = Client(service.url)
        kills = threads.submit(keep_killing, service, stop)
        try:
            ids = list(threads.map(partial(submit, client), range(count)))
        finally:
            stop.set()
        killed = kills.result()
        ended = []
        for job_id in ids:
            with suppress(httpx.HTTPStatusError):  # a 404
                ended.append((job_id, client.ended(job_id)))
        taken_back = client.metric("requote_lost_turns_total")
    results = {job_id: job["result"] for job_id, job in ended if job["status"] == "succeeded"}
    changed = 0
    for number, job_id in enumerate(ids):
        route, request = mixed_job(number)
        changed += job_id in results and untimed(results[job_id]) != undisturbed(route, json.dumps(request))
    note = f"{killed} kills of a worker process, the worker, the API, Redis or all; {taken_back:.0f} turns taken back"
    return [
        Figure(f"Of {count:,} mixed jobs under kills, lost or failed", count - len(results), "", at_most=0, note=note),
        Figure("Of those, with an answer changed by one bit", changed, "", at_most=0),
    ]


if __name__ == "__main__":
    show(measure())
