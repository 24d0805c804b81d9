"""What a second worker gains on a large job, and how a worker's time and memory grow with a job."""

import json
import tempfile
import threading
from functools import partial

from benchmarks.report import Figure, best_seconds, show
from requote.engine.spec.batches import MAX_BATCH
from tests.harness import Service
from tests.service.trades import bits, crude

MERTON = {"type": "merton", "jump_intensity": 1, "jump_mean": -0.1, "jump_volatility": 0.1}


def peak_megabytes(service: Service, request: dict) -> tuple[float, float]:
    """The most resident memory of the one worker process while it prices `request`, and the engine's seconds."""
    (process,) = service.pool()
    samples, done = [], threading.Event()

    def sample() -> None:
        while not done.wait(0.002):
            samples.append(process.memory_info().rss)

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        result = service.client.price(request)
    finally:
        done.set()
        sampler.join()
    assert result["converged"]
    return max([*samples, process.memory_info().rss]) / 1e6, result["compute_seconds"]


def sized(paths: int, assets: int = 1, fixings: int = 18) -> dict:
    request = crude(paths)
    request["product"]["fixings"]["count"] = fixings
    request["market"] |= {"assets": [{"spot": 100, "volatility": 0.2}] * assets, "correlation": 0.3}
    return request


def growth(service: Service, paths: int) -> list[Figure]:
    small, large = (peak_megabytes(service, crude(count))[0] for count in (paths // 100, paths))
    figures = [
        Figure(f"Worker memory at {paths:,} paths", large, "MB", at_most=400),
        Figure(f"The same against {paths // 100:,} paths", large / small, at_most=1.05, note=f"{small:.0f} MB there"),
    ]
    for name, usual in (("assets", 10), ("fixings", 250)):
        (before, quick), (after, slow) = (
            peak_megabytes(service, sized(paths // 1000, **{name: count})) for count in (usual, 10 * usual)
        )
        note = f"memory {after:.0f} MB against {before:.0f} MB"
        figures.append(Figure(f"Time for {10 * usual:,} {name} against {usual}", slow / quick, note=note))
    return figures


def slowest_refusal(service: Service) -> Figure:
    requests = {
        "body": ("/v1/quotes", "x" * 40_000_000),
        "values": ("/v1/quotes", [0] * 5_000_000),
        "assets": ("/v1/quotes", sized(1000, assets=100_000)),
        "dates": ("/v1/quotes", sized(1000, fixings=10**9)),
        "dimensions": ("/v1/quotes", sized(1000, 100, 10_000) | {"model": MERTON}),
        "batch": ("/v1/batches", {"quotes": [crude(1000)] * (MAX_BATCH + 1)}),
    }
    bodies = {name: (route, json.dumps(request)) for name, (route, request) in requests.items()}
    seconds = {}
    for name, (route, body) in (bodies | {"depth": ("/v1/quotes", "[" * 100_000)}).items():
        response = service.client.post(route, content=body, headers={"Content-Type": "application/json"})
        assert response.status_code in (413, 422), name
        seconds[name] = response.elapsed.total_seconds()
    note = ", ".join(f"{name} {value:.3f}" for name, value in seconds.items())
    return Figure("Slowest refusal of a request over a limit", max(seconds.values()), "s", at_most=1, note=note)


def measure(paths: int = 10**8) -> list[Figure]:
    large = crude(paths // 2)
    with (
        tempfile.TemporaryDirectory() as folder,
        Service(f"{folder}/1", workers=1) as one,
        Service(f"{folder}/2", workers=2) as two,
    ):
        figures = [*growth(one, paths), slowest_refusal(one)]
        assert bits(one.client.price(large)) == bits(two.client.price(large))
        alone, shared = (best_seconds(partial(service.client.price, large), 2) for service in (one, two))
    note = f"{shared:.2f} s against {alone:.2f} s, with the same bits"
    return [Figure("Two workers against one on a large job", alone / shared, at_least=1.8, note=note), *figures]


if __name__ == "__main__":
    show(measure())
