"""Health, readiness and Prometheus metrics."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, Histogram, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from requote.service.api.openapi import problems
from requote.service.api.sessions import admit
from requote.service.documents.schemas import Health, Readiness
from requote.worker.link import Refused
from requote.worker.store import Status, Store

router = APIRouter(tags=["operations"])

_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)
_TOTALS = {
    "paths": "Paths simulated for finished quotes and refinements.",
    "busy_seconds": "Time that worker processes spent on jobs.",
    "lost_turns": "Units of work taken back from a dead worker.",
    "evicted_jobs": "Ended jobs that gave way to new work.",
    "tasks": "Celery tasks sent.",
}


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def health() -> Health:
    """The API process is alive."""
    return Health()


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz", responses=problems(503))
async def readiness(request: Request) -> Readiness:
    """A quote can be priced now: Redis answers and has room, and a worker is warm."""
    workers = await Store(request.app.state.link).ready_workers()
    if not workers:
        raise Refused("no-worker", "No worker is ready. On its first start one compiles for about 20 seconds.")
    return Readiness(workers=workers)


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}, **problems(401, 403)})
async def metrics(request: Request) -> Response:
    """Prometheus metrics. Latency is this API process's; the rest cover the whole deployment."""
    store = admit(request).store
    try:
        status = await store.status()
    except Refused:
        status = None
    registry = CollectorRegistry()
    registry.register(request.app.state.latency)
    registry.register(_StoreMetrics(status))
    return Response(generate_latest(registry), media_type=CONTENT_TYPE_PLAIN_0_0_4)


def latency_histogram() -> Histogram:
    labels = ("method", "route", "status")
    return Histogram("requote_request_seconds", "Time to answer a request.", labels, registry=None, buckets=_BUCKETS)


@dataclass
class LatencyMiddleware:
    """ASGI middleware. Only known routes are labelled, so callers cannot add series."""

    app: ASGIApp
    latency: Histogram

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started = time.perf_counter()
        status = 500

        async def note_status(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            await self.app(scope, receive, note_status)
        finally:
            route = scope.get("route")
            if route and scope["method"] in getattr(route, "methods", ()):
                self.latency.labels(scope["method"], route.path, status).observe(time.perf_counter() - started)


@dataclass(eq=False)
class _StoreMetrics(Collector):
    status: Status | None

    def collect(self) -> Iterator[Metric]:
        status = self.status
        yield GaugeMetricFamily("requote_store_up", "Whether Redis answered.", status is not None)
        if status is None:
            return
        yield GaugeMetricFamily("requote_workers", "Worker processes that are warm and alive.", status.workers)
        yield GaugeMetricFamily("requote_unfinished_quotes", "Quotes queued or running.", status.unfinished_quotes)
        if status.memory:
            used, capacity = status.memory
            yield GaugeMetricFamily("requote_store_used_bytes", "The memory that Redis uses.", used)
            yield GaugeMetricFamily("requote_store_capacity_bytes", "Where new work is refused; 0 for never.", capacity)
        depth = GaugeMetricFamily("requote_queue_depth", "Jobs waiting for a worker's turn.", labels=["lane"])
        for lane, count in status.waiting.items():
            depth.add_metric([lane], count)
        yield depth

        jobs = CounterMetricFamily("requote_jobs", "Jobs that have ended.", labels=["kind", "status"])
        for name, total in status.counts.items():
            if name.startswith("jobs:"):
                jobs.add_metric(name.split(":")[1:], total)
        yield jobs
        anchors = CounterMetricFamily("requote_anchor_lookups", "Quotes that used an anchor or not.", labels=["result"])
        for result in ("hit", "miss"):
            anchors.add_metric([result], status.counts.get(f"anchor:{result}", 0))
        yield anchors
        for name, meaning in _TOTALS.items():
            yield CounterMetricFamily(f"requote_{name}", meaning, status.counts.get(name, 0))
