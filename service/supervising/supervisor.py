"""`requote serve`: starts the store, the API and the worker, restarts what dies, and leaves nothing behind."""

import logging
import os
import shlex
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import httpx
import redis
from pydantic import SecretStr

from requote.service.api.listener import INHERITED, listen, url_of
from requote.service.examples import load_examples
from requote.service.supervising import embedded
from requote.worker.connection import connect
from requote.worker.settings import Settings, StartupError

log = logging.getLogger("requote.supervisor")

_TICK_SECONDS = 0.1
_STOP_SECONDS = 4.0
"""For the roles, and as much again for the store: together well inside the ten seconds that Docker allows."""
_FAILED_STARTS = 3


@dataclass
class _Child:
    """A process in a group of its own, with a guard that kills the group as soon as the supervisor is gone."""

    name: str
    command: list[str]
    environment: dict[str, str]
    descriptors: list[int]
    failures: int = 0
    _process: subprocess.Popen[bytes] | None = None
    _guard: subprocess.Popen[bytes] = field(init=False)
    _started_at: float = 0.0
    _due_at: float = 0.0

    def tend(self) -> None:
        """Start the process if it is not running. One that keeps dying young is tried less often."""
        now = time.monotonic()
        if self._process and (code := self._process.poll()) is not None:
            log.warning("the %s ended with code %d, and will be restarted", self.name, code)
            self._clear()
            self.failures = self.failures + 1 if code > 0 or now - self._started_at < 1 else 0
            self._due_at = now + min(0.5 * self.failures, 5)
        if self._process is None and now >= self._due_at:
            self._started_at = now
            self._process = subprocess.Popen(
                self.command, env=self.environment, stdin=subprocess.DEVNULL, pass_fds=self.descriptors, process_group=0
            )
            # The pipe closes however the supervisor ends, kill -9 included.
            self._guard = subprocess.Popen(
                ["/bin/sh", "-c", "trap '' HUP INT TERM; read _; kill -s KILL 0"],
                stdin=subprocess.PIPE,
                process_group=self._process.pid,
            )
            log.debug("started the %s as process %d", self.name, self._process.pid)

    def ask_to_stop(self) -> None:
        if self._process:
            self._process.terminate()

    def stop(self, deadline: float) -> None:
        if self._process:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(max(deadline - time.monotonic(), 0))
            self._clear()

    def _clear(self) -> None:
        """End whatever is left of the group, such as the pool of a worker that was killed."""
        assert self._process
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        self._guard.communicate()
        self._process = None


def run_service(settings: Settings) -> int:
    os.umask(0o077)  # the store's files hold trades
    stores = []
    if settings.redis_url is None:
        lock = embedded.lock_directory(settings.data_dir)
        embedded.cut_zero_tails(settings.data_dir)
        command = embedded.command(settings)
        log.info("the store is %s", command[0])
        stores.append(_Child("store", command, dict(os.environ), [lock]))
        settings.redis_url = SecretStr(embedded.store_url(settings.data_dir))
    listener = listen(settings)
    environment = dict(os.environ) | settings.environment()
    role = [sys.executable, "-P", "-m", "requote"]
    roles = [
        _Child("API", [*role, "api"], environment | {INHERITED: str(listener.fileno())}, [listener.fileno()]),
        _Child("worker", [*role, "worker"], environment, []),
    ]

    stopping, ready = threading.Event(), threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup keeps its meaning
            signal.signal(number, lambda *_: threading.Thread(target=stopping.set).start())
    url = url_of(listener)
    print(f"Starting on {url}. The first start compiles the engine, which takes about 20 seconds.", flush=True)
    threading.Thread(target=_announce, args=(url, settings, ready), daemon=True).start()
    if stores:
        threading.Thread(target=_keep_synced, args=(settings.data_dir,), daemon=True).start()
    try:
        if stores:
            _forget_workers(stores[0], settings, stopping)
        while not stopping.is_set():
            for child in (*stores, *roles):
                child.tend()
                if child.failures >= _FAILED_STARTS and not ready.is_set():
                    raise StartupError(f"The {child.name} cannot start. Its own messages, above, say why.")
            stopping.wait(_TICK_SECONDS)
    finally:
        listener.close()
        for group in (roles, stores):
            for child in group:
                child.ask_to_stop()
            deadline = time.monotonic() + _STOP_SECONDS
            for child in group:
                child.stop(deadline)
    return 0


def _forget_workers(store: _Child, settings: Settings, stopping: threading.Event) -> None:
    """Wait for the store to load. The last run's heartbeats may still be in it, and would pass for readiness."""
    with connect(settings.store_url) as client:
        while not stopping.wait(0.02):
            store.tend()
            if store.failures >= _FAILED_STARTS:
                advice = embedded.repair_advice(settings.data_dir)
                raise StartupError(f"The store cannot start. {settings.data_dir / 'valkey.log'} says why. {advice}")
            with suppress(redis.ConnectionError, redis.TimeoutError):
                client.delete("requote:workers")
                return


def _keep_synced(data_dir: Path) -> None:
    while True:
        time.sleep(1)
        try:
            embedded.sync(data_dir)
        except OSError as error:
            log.error("cannot sync the store to disk: %s", error)


def _announce(url: str, settings: Settings, ready: threading.Event) -> None:
    with httpx.Client(trust_env=False, verify=False) as client:  # plain HTTP, so no certificates need loading
        while not ready.wait(_TICK_SECONDS):
            with suppress(httpx.HTTPError):
                if client.get(f"{url}/readyz").is_success:
                    ready.set()
    example = load_examples()["asian"].path
    with suppress(ValueError):
        example = example.relative_to(Path.cwd())
    key = ' -H "Authorization: Bearer $KEY"' if settings.api_keys or settings.api_keys_file else ""
    print(
        f"Ready on {url} (API reference: {url}/docs). Ctrl-C stops it. Price a trade:\n\n"
        f"  curl {url}/v1/quotes -H 'Content-Type: application/json'{key} -d @{shlex.quote(str(example))}\n",
        flush=True,
    )
