"""The progress bar: on standard error, on a terminal only, and gone when the run ends."""

import sys
import threading
import time
from typing import TYPE_CHECKING, Any, Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from requote.engine.spec.base import validate
from requote.engine.spec.display import to_error
from requote.engine.spec.method import Accuracy
from requote.service.client import Kind
from requote.service.documents.schemas import BatchProgress, BookProgress, Job, RunningEstimate

if TYPE_CHECKING:
    from requote.engine.numerics import rounds

_QUIET_SECONDS = 0.5
"""A run shorter than this shows no bar."""


class Bar:
    def __init__(self, kind: Kind, request: Any) -> None:
        self._kind, self._request = kind, request
        self._shown = sys.stderr.isatty()
        columns = BarColumn(24), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        self._display = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
        self._task = self._display.add_task("Starting. A first run compiles its kernels.", total=None)
        self._timer = threading.Timer(_QUIET_SECONDS, self._display.start)
        self._started = time.monotonic()

    def __enter__(self) -> Self:
        if self._shown:
            self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._shown:
            self._timer.cancel()
            self._timer.join()
            if self._display.live.is_started:
                self._display.stop()

    def show_job(self, job: Job) -> None:
        if isinstance(job.progress, BatchProgress):
            self.show_count(job.progress.done, job.progress.total)
        elif isinstance(job.progress, BookProgress):
            self.show_stage(job.progress)
        elif job.progress:
            self.show_estimate(job.progress)
        else:
            self._display.update(self._task, description=job.status.capitalize())

    def show_count(self, done: int, total: int) -> None:
        self._display.update(self._task, completed=done, total=total, description=f"{done:,} of {total:,} quotes")

    def show_stage(self, count: "rounds.Count | BookProgress") -> None:
        description = f"{count.stage.capitalize()}: {count.done:,} of {count.total:,} positions"
        self._display.update(self._task, completed=count.done, total=count.total, description=description)

    def show_estimate(self, estimate: "rounds.Progress | RunningEstimate") -> None:
        if not self._shown:
            return
        price, error = (to_error(value, estimate.std_error) for value in (estimate.price, estimate.std_error))
        self._display.update(self._task, description=f"{price}, standard error {error}, {estimate.paths:,} paths")
        # The other kinds are several runs, so their bar only pulses.
        if self._kind == "quote" and (share := self._share_done(estimate)):
            self._display.update(self._task, completed=min(share, 0.99), total=1)

    def _share_done(self, estimate: "rounds.Progress | RunningEstimate") -> float | None:
        """None for the default target, which only the engine knows."""
        accuracy = validate(Accuracy, self._request.get("accuracy", {}))
        target = accuracy.std_error or abs(estimate.price) * (accuracy.relative_error or 0)
        if accuracy.paths:
            share = estimate.paths / accuracy.paths
        elif target and estimate.std_error:
            share = (target / estimate.std_error) ** 2
        else:
            return None
        return max(share, (time.monotonic() - self._started) / accuracy.max_seconds)
