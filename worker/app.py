"""The Celery app: a prefork pool whose one task takes turns on whatever job is most urgent."""

import gc
import logging
import os
import ssl
import sys
import threading
import time
from collections.abc import Sequence
from multiprocessing.process import BaseProcess
from typing import Any
from urllib.parse import quote

from celery import Celery, signals
from celery.worker.consumer import Consumer
from celery.worker.state import maybe_shutdown
from kombu import Queue
from redis.connection import parse_url
from threadpoolctl import threadpool_limits

from requote.engine.jobs import warmup
from requote.engine.numerics import claims
from requote.worker import machine
from requote.worker.connection import QUEUE, TASK, TIMEOUT_SECONDS
from requote.worker.kernel_cache import choose_kernel_cache
from requote.worker.leases import Leases
from requote.worker.logs import configure_logs
from requote.worker.settings import Settings
from requote.worker.turns import Turns

log = logging.getLogger("requote.worker")

TASK_SECONDS = 0.25
"""A task goes on taking turns for this long, which saves messages and still lets a worker stop promptly."""

app = Celery("requote", set_as_current=False)
app.conf.update(
    accept_content=["json"],
    task_serializer="json",
    task_ignore_result=True,
    # Declaring a queue is a write, which a full store would refuse to a worker that has come to empty it.
    task_queues=[Queue(QUEUE, no_declare=True)],
    task_default_queue=QUEUE,
    # With late acknowledgement and this prefetch, a worker fetches a task only when it has a free process.
    task_acks_late=True,
    worker_prefetch_multiplier=1,
    worker_enable_prefetch_count_reduction=False,
    worker_consumer=f"{__name__}:ReconnectingConsumer",
    worker_lost_wait=1,
    worker_proc_alive_timeout=300,
    worker_enable_remote_control=False,
    worker_disable_rate_limits=True,
    worker_redirect_stdouts=False,
    broker_connection_retry_on_startup=True,
    broker_connection_max_retries=None,
    broker_channel_error_retry=True,
    broker_transport_options={
        # Leases bring lost work back, so the broker's own record of unacknowledged tasks would be two idle writes.
        # Keeping that record is also what makes kombu 5.7.0 exit when Redis restarts.
        "ack_emulation": False,
        "priority_steps": [0],
        "socket_timeout": 5 * TIMEOUT_SECONDS,
        "socket_connect_timeout": TIMEOUT_SECONDS,
        "health_check_interval": 10,
    },
)

_process: tuple[Leases, Turns]


@app.task(name=TASK)  # type: ignore[untyped-decorator]
def work() -> None:
    leases, turns = _process
    until = time.monotonic() + TASK_SECONDS
    while turns.take():
        if time.monotonic() > until:
            leases.wake()
            return
    _freeze_kernels()


def _freeze_kernels() -> None:
    """The collector would otherwise stall a quote to walk, and so copy, all that Numba has loaded."""
    if claims.made.is_set():
        claims.made.clear()
        gc.collect()
        gc.freeze()


class ReconnectingConsumer(Consumer):  # type: ignore[misc]
    """Comes back promptly, and quietly, after Redis has been away."""

    def connect(self) -> Any:
        connection = super().connect()
        # Tasks carry nothing. Kombu would try to put back those in hand, and on failing dump them to a file.
        connection.default_channel.qos.restore_at_shutdown = False
        return connection

    def ensure_connected(self, conn: Any) -> Any:
        # Celery's own back-off grows to half a minute.
        def note(error: Exception, _interval: float) -> None:
            log.debug("waiting for the broker: %s", error)

        return conn.ensure_connection(note, interval_start=0.25, interval_step=0, callback=maybe_shutdown)


def _broker(url: str) -> dict[str, object]:
    """Celery's settings for a redis-py URL."""
    parts = parse_url(url)  # type: ignore[no-untyped-call]
    login = ":".join(quote(parts.get(name) or "", safe="") for name in ("username", "password"))
    login = "" if login == ":" else f"{login}@"
    database = parts.get("db", 0)
    if "path" in parts:
        return {"broker_url": f"redis+socket://{login}{quote(parts['path'])}?virtual_host={database}"}
    host = parts.get("host", "localhost")
    address = f"{f'[{host}]' if ':' in host else host}:{parts.get('port', 6379)}"
    options: dict[str, object] = {"broker_url": f"redis://{login}{address}/{database}"}
    if url.startswith("rediss:"):
        given = {name: value for name, value in parts.items() if name.startswith("ssl_")}
        options["broker_use_ssl"] = {"ssl_cert_reqs": ssl.CERT_REQUIRED} | given
    return options


def _prepare_kernels(compilers: int) -> None:
    """Load them all, or else compile the first few now and the rest in the background.

    A turn that needs one sooner compiles it or waits for it, with its job's clock stopped.
    """
    started = time.perf_counter()

    def note(message: str) -> None:
        log.info(message, extra={"seconds": round(time.perf_counter() - started, 2)})

    def see_out(processes: Sequence[BaseProcess]) -> None:
        for process in processes:
            process.join()
        if any(process.exitcode == 0 for process in processes):
            note("all kernels compiled")

    if not warmup.load():
        warmup.warm(compilers, warmup.first_requests)
        threading.Thread(target=see_out, args=(warmup.warm_in_background(compilers),), daemon=True).start()
    threadpool_limits(1)
    note("kernels ready")


def _beat(turns: Turns, seconds: float) -> None:
    parent = os.getppid()
    while os.getppid() == parent:
        try:
            turns.beat()
        except Exception:
            log.exception("heartbeat failed")
        time.sleep(seconds)
    os._exit(1)  # an orphan gets no more tasks, and must not pass for a live worker


def _start_process(**_: object) -> None:
    global _process
    settings = Settings()
    configure_logs(settings.log_level)
    if "numba" not in sys.modules:  # where the pool spawns its processes, they inherit no kernels
        warmup.load()
        threadpool_limits(1)
    leases = Leases(settings)
    turns = Turns(leases)
    _process = leases, turns
    threading.Thread(target=_beat, args=(turns, settings.lease_seconds / 8), daemon=True).start()


def _is_not_celery_advice(record: logging.LogRecord) -> bool:
    """Celery insists on warnings about options of its own, which our users cannot set."""
    return not any(name in record.getMessage() for name in ("SecurityWarning", "CPendingDeprecationWarning"))


def _keep_our_logs(**_: object) -> None:
    """Celery leaves logging alone if anything listens for this signal."""


signals.worker_process_init.connect(_start_process)
signals.setup_logging.connect(_keep_our_logs)


def run_worker(settings: Settings) -> int:
    """Load the kernels once, then serve tasks with `settings.workers` processes until told to stop."""
    os.environ.update(settings.environment())
    for name in [name for name in os.environ if name.startswith("CELERY_")]:
        del os.environ[name]  # another application's broker would override ours
    choose_kernel_cache(settings.data_dir)
    logging.getLogger("py.warnings").addFilter(_is_not_celery_advice)
    _prepare_kernels(min(settings.workers, machine.cores(), warmup.MOST_COMPILERS))
    _freeze_kernels()
    app.conf.update(_broker(settings.store_url))
    worker = app.Worker(
        concurrency=settings.workers,
        pool_cls="prefork",
        quiet=True,
        without_mingle=True,
        without_gossip=True,
        without_heartbeat=True,
    )
    worker.start()
    return int(worker.exitcode or 0)
