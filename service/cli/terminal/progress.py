"""The progress bar: on standard error, on a terminal only, and gone when the run ends."""

import sys
import threading
import time
from functools import cached_property
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from engine.cases.requests import QuoteRequest
from engine.cases.trade import resolve
from engine.numerics import rounds
from engine.spec.base import validate
from engine.spec.display import to_error
from engine.statistics.run import Goal
from service.client import Kind
from service.documents.schemas import BatchProgress, Job, RunningEstimate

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
        elif job.progress:
            self.show_estimate(job.progress)
        else:
            self._display.update(self._task, description=job.status.capitalize())

    def show_count(self, done: int, total: int) -> None:
        self._display.update(self._task, completed=done, total=total, description=f"{done:,} of {total:,} quotes")

    def show_estimate(self, estimate: rounds.Progress | RunningEstimate) -> None:
        if not self._shown:
            return
        price, error = (to_error(value, estimate.std_error) for value in (estimate.price, estimate.std_error))
        self._display.update(self._task, description=f"{price}, standard error {error}, {estimate.paths:,} paths")
        if self._kind == "quote":  # the other kinds are several runs, so their bar only pulses
            self._display.update(self._task, completed=min(self._share_done(estimate), 0.99), total=1)

    def _share_done(self, estimate: rounds.Progress | RunningEstimate) -> float:
        goal, max_seconds = self._limits
        if goal.paths:
            share = estimate.paths / goal.paths
        else:
            share = ((goal.error(estimate.price) or 0.0) / estimate.std_error) ** 2 if estimate.std_error else 0.0
        return max(share, (time.monotonic() - self._started) / max_seconds)

    @cached_property
    def _limits(self) -> tuple[Goal, float]:
        request = validate(QuoteRequest, self._request)
        return Goal.of(request.accuracy, resolve(request, request.history).size), request.max_seconds
