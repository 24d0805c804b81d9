"""Real `requote` and Redis processes on loopback, for the tests and the benchmarks."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import psutil
import redis

from requote.service.supervising.embedded import store_url

ROOT = Path(__file__).parent.parent
REQUOTE = (sys.executable, "-m", "requote")
START_SECONDS = 300  # a first start compiles, perhaps on a busy machine


def until(condition, seconds=60.0, what="the condition"):
    """Poll until `condition()` is true, and return it. The limit only ends a test that has failed.

    Wait for a state that lasts, since a passing one can be missed.
    """
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.02)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def environment(**settings):
    """The caller's environment, with `settings` as the only REQUOTE_* variables."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("REQUOTE_")}
    return inherited | {f"REQUOTE_{name.upper()}": str(value) for name, value in settings.items()}


def install(folder):
    """Build a wheel from just what the Docker image is given, and install it alone in the folder that is returned."""
    source, site = folder / "source", folder / "site"
    source.mkdir()
    for name in [line[1:] for line in (ROOT / ".dockerignore").read_text().split() if line.startswith("!")]:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
        elif (ROOT / name).exists():
            shutil.copy(ROOT / name, source)
    offline = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check"]
    subprocess.run([sys.executable, "-m", "pip", "install", *offline, "--target", site, source], check=True)
    return site


def _status(process):
    """None once it has ended."""
    with suppress(psutil.NoSuchProcess):
        if process.is_running() and (status := process.status()) != psutil.STATUS_ZOMBIE:
            return status
    return None


def is_alive(process):
    return _status(process) is not None


def kill(*processes):
    """kill -9, and wait until it has taken effect."""
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    until(lambda: not any(map(is_alive, processes)), what="killed processes to end")


@contextmanager
def frozen(*processes):
    """They do nothing from the first line of the block to its last."""

    def send(how):
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(how)

    send(signal.SIGSTOP)
    try:
        until(lambda: all(_status(each) in (psutil.STATUS_STOPPED, None) for each in processes), what="a stop")
        yield
    finally:
        send(signal.SIGCONT)


class Process:
    """A command whose output goes to a file. As a context manager, it ends with all that it started."""

    _ADDRESS = r'listening on ([^"]+)'

    def __init__(self, command, log_path, env=None, cwd=ROOT):
        self._command, self._log_path, self._env, self._cwd = list(map(str, command)), Path(log_path), env, cwd
        self._clients, self.popen = ExitStack(), None
        self.start()

    def start(self):
        if self.popen:
            self.popen.wait(30)
        with self._log_path.open("wb") as log:
            self.popen = psutil.Popen(
                self._command, env=self._env, cwd=self._cwd, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    @property
    def log(self):
        return self._log_path.read_text(errors="replace")

    def expect(self, pattern):
        """Wait for the output to match."""

        def found():
            ended = self.popen.poll() is not None
            match = re.search(pattern, self.log)
            if ended and not match:
                raise RuntimeError(f"{self._command} ended:\n{self.log}")
            return match

        return until(found, START_SECONDS, f"{pattern!r} in {self._log_path}")

    def connect(self, key=None):
        """A client of this API, once it listens. It is closed when the process's context ends."""
        return self._clients.enter_context(Client(self.expect(self._ADDRESS)[1], key))

    def tree(self):
        with suppress(psutil.NoSuchProcess):
            return [self.popen, *self.popen.children(recursive=True)]
        return []

    def stop(self, how=signal.SIGTERM):
        with suppress(psutil.NoSuchProcess):
            self.popen.send_signal(how)
        return self.popen.wait(30)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._clients.close()
        kill(*self.tree())
        self.popen.wait(30)


class RedisServer(Process):
    """A server on a free port of loopback, with its files in `folder`. `.admin` is a client that may do anything."""

    def __init__(self, program, folder, *options, port=None):
        Path(folder).mkdir(parents=True, exist_ok=True)
        self.port = port or free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        # With SIGXFSZ ignored, a limit on the size of files acts as a full disk.
        command = ["sh", "-c", 'trap "" XFSZ; exec "$@"', "sh", program, "--bind", "127.0.0.1", "--port", self.port]
        super().__init__([*command, "--dir", folder, "--save", "", *options], Path(folder) / "redis.log")
        self.expect("Ready to accept")
        self.admin = self._clients.enter_context(redis.Redis.from_url(self.url))


class Client(httpx.Client):
    """The API, with a few verbs for tests."""

    def __init__(self, url, key=None):
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        super().__init__(base_url=url, headers=headers, timeout=90, trust_env=False, verify=False)

    def submit(self, request, route="/v1/quotes"):
        """The id of a new job, without waiting for it."""
        return self.post(route, params={"wait": 0}, json=request).raise_for_status().json()["id"]

    def job(self, job_id, wait=0):
        return self.get(f"/v1/jobs/{job_id}", params={"wait": wait}).raise_for_status().json()

    def wait_until_under_way(self, job_id):
        """If this process is held up, the job may have ended by then."""
        until(lambda: (job := self.job(job_id))["progress"] or job["result"], what=f"job {job_id} to be under way")

    def wait_until_idle(self):
        until(lambda: not self.metric("requote_unfinished_quotes"), what="every job to end")

    def ended(self, job_id):
        """The job once it has ended, through any outage."""

        def read():
            with suppress(httpx.TransportError):
                response = self.get(f"/v1/jobs/{job_id}", params={"wait": 10})
                if response.status_code != 503:
                    job = response.raise_for_status().json()
                    return job["status"] not in ("queued", "running") and job

        return until(read, 180, f"job {job_id} to end")

    def price(self, request, route="/v1/quotes"):
        """The result of a job that must succeed."""
        response = self.post(route, params={"wait": 60}, json=request)
        assert response.status_code == 200, response.text
        job = response.json()
        assert job["status"] == "succeeded", job
        return job["result"]

    def workers(self):
        """How many worker processes are ready; 0 while anything is down."""
        with suppress(httpx.TransportError):
            return self.get("/readyz").json().get("workers", 0)
        return 0

    def metric(self, name):
        match = re.search(rf"^{re.escape(name)} (\S+)$", self.get("/metrics").text, re.MULTILINE)
        return float(match[1]) if match else 0.0


class Service(Process):
    """`requote serve` on a free port, ready to price. Keywords are settings, such as `workers=1`."""

    _ADDRESS = r"Ready on (\S+)"

    def __init__(self, folder, command=REQUOTE, cwd=ROOT, env=None, **settings):
        self.data_dir = Path(folder) / "data"
        self._settings = {"port": 0, "workers": 2, "data_dir": self.data_dir} | settings
        Path(folder).mkdir(parents=True, exist_ok=True)
        super().__init__(
            [*command, "serve"], Path(folder) / "serve.log", environment(**self._settings) | (env or {}), cwd
        )

    def start(self):
        super().start()
        try:
            self.url = self.expect(self._ADDRESS)[1]
            self.client = self.connect()
            self.wait_until_whole()
        except BaseException:
            self.__exit__()
            raise

    def wait_until_whole(self):
        """On a first start, this waits for the compilers in the background too."""
        wanted = self._settings["workers"]
        until(lambda: len(self.pool()) == wanted and self.client.workers() == wanted, START_SECONDS, "the pool")

    def role(self, name):
        """The supervisor's child that is the "api", the "worker" or the "store"; None while it is being restarted."""
        for child in self.popen.children():
            with suppress(psutil.NoSuchProcess):
                if "valkey" in child.name() if name == "store" else child.cmdline()[-1:] == [name]:
                    return child if is_alive(child) else None
        return None

    def pool(self):
        with suppress(psutil.NoSuchProcess):
            worker = self.role("worker")
            return [child for child in worker.children() if is_alive(child)] if worker else []
        return []

    def redis(self):
        return redis.Redis.from_url(self._settings.get("redis_url") or store_url(self.data_dir))

    def use_up_time(self, job_id):
        """Put a running job past any `max_seconds`."""
        with self.redis() as store:
            store.hset(f"requote:job:{job_id}", "clock", 1e9)


def requote(*arguments, **settings):
    """Run the command to its end."""
    command = [*REQUOTE, *map(str, arguments)]
    return subprocess.run(command, env=environment(**settings), cwd=ROOT, capture_output=True, text=True, timeout=60)
