"""A typed client for the HTTP API."""

import math
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Self, TypeVar
from urllib.parse import quote as escape

import httpx
from pydantic import BaseModel, ValidationError
from pydantic_core import to_json

from engine.spec.batches import BatchResult
from engine.spec.errors import FieldError, InvalidRequest
from engine.spec.fits import CalibrationResult
from engine.spec.problems import Problem
from engine.spec.results import ComparisonResult, HedgeResult, QuoteResult
from service.documents.schemas import Job, ScheduleTimes

__all__ = ["Client", "ServiceError"]

Kind = Literal["quote", "batch", "comparison", "partial_hedge", "calibration"]
Request = Mapping[str, Any]
T = TypeVar("T", bound=BaseModel)

_ROUTES: dict[Kind, str] = {
    "quote": "/v1/quotes",
    "batch": "/v1/batches",
    "comparison": "/v1/comparisons",
    "partial_hedge": "/v1/partial-hedges",
    "calibration": "/v1/calibrations",
}
_PASSING_FAULTS = {429, 502, 503, 504}
_HOLD_SECONDS = 10.0
"""The longest that one HTTP call waits for a job, well inside what proxies allow."""
_WATCH_SECONDS = 0.25
_NETWORK_SECONDS = 30.0


class ServiceError(Exception):
    """The service could not be reached or refused the call, or the job failed or was cancelled."""

    def __init__(self, message: str, problem: Problem | None = None) -> None:
        super().__init__(message)
        self.problem = problem
        """The service's own account, if it gave one."""


class Client:
    """Every method raises `engine.InvalidRequest` for a bad request, and `ServiceError` for any other failure.

    A call that meets an outage or a full queue is repeated for up to `retry_seconds`. Each submission carries an
    idempotency key, yours or a random one, so a repeat never starts a second job.
    """

    def __init__(
        self, url: str = "http://127.0.0.1:8000", api_key: str | None = None, *, retry_seconds: float = 30.0
    ) -> None:
        if not url.lower().startswith(("http://", "https://")):
            raise ValueError("The URL must start with http:// or https://.")
        key = (api_key or "").strip()
        if not (key.isascii() and key.isprintable()):
            raise ValueError("The API key holds a character outside printable ASCII.")
        try:
            self._http = httpx.Client(base_url=url, headers={"Authorization": f"Bearer {key}"} if key else {})
        except httpx.InvalidURL as error:
            raise ValueError(f"The URL is not valid: {error}") from None
        self.retry_seconds = retry_seconds

    def quote(
        self, request: Request, *, idempotency_key: str | None = None, timeout: float | None = None
    ) -> QuoteResult:
        """Price one trade. After `timeout` seconds this raises `TimeoutError`, and the job runs on."""
        return self._answer("quote", QuoteResult, request, idempotency_key, timeout)

    def batch(
        self, quotes: Sequence[Request], *, idempotency_key: str | None = None, timeout: float | None = None
    ) -> BatchResult:
        """Price many trades. A bad one raises nothing: see each quote's `status` and `error`."""
        return self._answer("batch", BatchResult, {"quotes": list(quotes)}, idempotency_key, timeout)

    def compare(
        self, request: Request, *, idempotency_key: str | None = None, timeout: float | None = None
    ) -> ComparisonResult:
        """Run methods side by side."""
        return self._answer("comparison", ComparisonResult, request, idempotency_key, timeout)

    def partial_hedge(
        self, request: Request, *, idempotency_key: str | None = None, timeout: float | None = None
    ) -> HedgeResult:
        """The cost, gain and default risk of hedging on an event only."""
        return self._answer("partial_hedge", HedgeResult, request, idempotency_key, timeout)

    def calibrate(
        self, request: Request, *, idempotency_key: str | None = None, timeout: float | None = None
    ) -> CalibrationResult:
        """Fit a surface, Heston or Merton to the quotes of options."""
        return self._answer("calibration", CalibrationResult, request, idempotency_key, timeout)

    def schedule(self, steps: Request) -> ScheduleTimes:
        """The times of a stepped schedule, as a trade would have them."""
        headers = {"Content-Type": "application/json"}
        return self._call(ScheduleTimes, "POST", "/v1/schedules", None, content=to_json(steps), headers=headers)

    def submit(self, kind: Kind, request: Request, *, idempotency_key: str | None = None, wait: float = 0) -> Job:
        """Start a job, and return it once it has ended or `wait` seconds (at most 60) have passed."""
        headers = {"Content-Type": "application/json", "Idempotency-Key": idempotency_key or uuid.uuid4().hex}
        return self._call(Job, "POST", _ROUTES[kind], wait, content=to_json(request), headers=headers)

    def wait(self, job_id: str, *, timeout: float | None = None, watch: Callable[[Job], None] | None = None) -> Job:
        """The job once it has ended, in whatever way. Until then `watch` is shown it a few times a second."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while True:
            hold = min(_WATCH_SECONDS if watch else _HOLD_SECONDS, max(deadline - time.monotonic(), 0))
            job = self._call(Job, "GET", _job_path(job_id), hold)
            if _has_ended(job):
                return job
            if watch:
                watch(job)
            if time.monotonic() >= deadline:
                raise TimeoutError(f"Job {job.id} is still {job.status}.")

    def cancel(self, job_id: str) -> Job:
        """Stop a job. One that has already ended is returned as it is."""
        return self._call(Job, "DELETE", _job_path(job_id), None)

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _answer(self, kind: Kind, shape: type[T], request: Request, key: str | None, timeout: float | None) -> T:
        started, limit = time.monotonic(), math.inf if timeout is None else max(timeout, 0)
        job = self.submit(kind, request, idempotency_key=key, wait=min(limit, _HOLD_SECONDS))
        if not _has_ended(job):
            job = self.wait(job.id, timeout=limit - (time.monotonic() - started))
        return result_of(job, shape)

    def _call(self, shape: type[T], method: str, path: str, wait: float | None, **options: Any) -> T:
        if wait is not None:
            options["params"] = {"wait": round(wait, 3)}
        pause, deadline = 0.1, None
        while True:
            try:
                response = self._http.request(method, path, timeout=_NETWORK_SECONDS + (wait or 0), **options)
            except httpx.TransportError as cause:
                error: Exception = ServiceError(f"Cannot reach {self._http.base_url.netloc.decode()}: {cause}")
            else:
                if response.is_success and (answer := _read(shape, response)):
                    return answer
                error = _refusal(response)
                if response.status_code not in _PASSING_FAULTS:
                    raise error
                if (asked := response.headers.get("Retry-After", "")).isdecimal():
                    pause = max(pause, float(asked))
            deadline = deadline or time.monotonic() + self.retry_seconds
            if time.monotonic() + pause > deadline:
                raise error
            time.sleep(pause)
            pause = min(2 * pause, 2.0)


def result_of(job: Job, shape: type[T]) -> T:
    """The result of a job that has ended, or the error that it stands for."""
    if job.error:
        raise _exception(job.error)
    if job.status != "succeeded" or not isinstance(job.result, shape):
        raise ServiceError(f"Job {job.id} has no result: it is {job.status}.")
    return job.result


def _job_path(job_id: str) -> str:
    return f"/v1/jobs/{escape(job_id, safe='')}"


def _has_ended(job: Job) -> bool:
    return job.status not in ("queued", "running")


def _read(shape: type[T], response: httpx.Response) -> T | None:
    try:
        return shape.model_validate_json(response.content, extra="ignore")  # a newer server may add fields
    except ValidationError:
        return None


def _refusal(response: httpx.Response) -> Exception:
    if problem := _read(Problem, response):
        return _exception(problem)
    status = f"{response.status_code} {response.reason_phrase}"
    return ServiceError(f"{response.url.netloc.decode()} answered {status}, and not as Requote does. Check the URL.")


def _exception(problem: Problem) -> Exception:
    if problem.errors:
        return InvalidRequest(FieldError(each.field, each.message) for each in problem.errors)
    return ServiceError(problem.detail, problem)
