"""What the clients say to the API, with no I/O. Each call yields its steps, and `service.client` takes them."""

import hashlib
import json
import math
import re
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Mapping
from functools import partial
from typing import Any, Literal, TypeVar
from urllib.parse import quote as escape

import httpx
from pydantic import BaseModel, ValidationError

from requote.engine.spec.batches import BatchResult
from requote.engine.spec.books import BookResult
from requote.engine.spec.errors import FieldError, InvalidRequest
from requote.engine.spec.fits import CalibrationResult
from requote.engine.spec.problems import Problem
from requote.engine.spec.results import ComparisonResult, HedgeResult, QuoteResult
from requote.engine.spec.values import as_json
from requote.service.documents.schemas import Job, ScheduleTimes

Kind = Literal["quote", "batch", "comparison", "partial_hedge", "calibration", "book"]
Request = Mapping[str, Any]
T = TypeVar("T", bound=BaseModel)
Steps = Generator[httpx.Request | float | Callable[[], object], Any, T]
"""A request to send, which is answered with its response or its fault; seconds to sleep; or a function to call."""

_ROUTES: dict[Kind, str] = {
    "quote": "/v1/quotes",
    "batch": "/v1/batches",
    "comparison": "/v1/comparisons",
    "partial_hedge": "/v1/partial-hedges",
    "calibration": "/v1/calibrations",
    "book": "/v1/books",
}
_PASSING_FAULTS = {429, 502, 503, 504}
_HOLD_SECONDS = 10.0
"""The longest that one HTTP call waits for a job, well inside what proxies allow."""
_WATCH_SECONDS = 0.25
_NETWORK_SECONDS = 30.0
_HEADER_VALUE = re.compile(r"[!-~]([\t -~]{0,253}[!-~])?")
"""What a header carries unchanged, up to the length that the API takes for a key."""


class ServiceError(Exception):
    """The service could not be reached or refused the call, or the job failed or was cancelled."""

    def __init__(self, message: str, problem: Problem | None = None) -> None:
        super().__init__(message)
        self.problem = problem
        """The service's own account, if it gave one."""


class Calls:
    """The API's routes, with their waits and retries."""

    def __init__(self, http: httpx.Client | httpx.AsyncClient, retry_seconds: float) -> None:
        self._http, self.retry_seconds = http, retry_seconds

    def quote(
        self, request: Request, *, idempotency_key: str | None = None, timeout: float | None = None
    ) -> Steps[QuoteResult]:
        """Price one trade. After `timeout` seconds this raises `TimeoutError`, and the job runs on."""
        return self._answer("quote", QuoteResult, request, idempotency_key, timeout)

    def batch(
        self, quotes: Iterable[Request], *, idempotency_key: str | None = None, timeout: float | None = None
    ) -> Steps[BatchResult]:
        """Price many trades. A bad one raises nothing: see each quote's `status` and `error`."""
        requests = as_json(quotes)
        result = yield from self._answer("batch", BatchResult, {"quotes": requests}, idempotency_key, timeout)
        return result.labelled(requests)

    def compare(
        self, request: Request, *, idempotency_key: str | None = None, timeout: float | None = None
    ) -> Steps[ComparisonResult]:
        """Run methods side by side."""
        return self._answer("comparison", ComparisonResult, request, idempotency_key, timeout)

    def partial_hedge(
        self, request: Request, *, idempotency_key: str | None = None, timeout: float | None = None
    ) -> Steps[HedgeResult]:
        """The cost, gain and default risk of hedging on an event only."""
        return self._answer("partial_hedge", HedgeResult, request, idempotency_key, timeout)

    def calibrate(
        self, request: Request, *, idempotency_key: str | None = None, timeout: float | None = None
    ) -> Steps[CalibrationResult]:
        """Fit a surface or a model to the quotes of options."""
        return self._answer("calibration", CalibrationResult, request, idempotency_key, timeout)

    def book(
        self, request: Request, *, idempotency_key: str | None = None, timeout: float | None = None
    ) -> Steps[BookResult]:
        """Value a portfolio, with its Greeks, scenarios and value at risk. A bad position raises nothing."""
        return self._answer("book", BookResult, request, idempotency_key, timeout)

    def schedule(self, steps: Request) -> Steps[ScheduleTimes]:
        """The times of a stepped schedule, as a trade would have them."""
        return self._post(ScheduleTimes, "/v1/schedules", None, steps, {})

    def submit(
        self, kind: Kind, request: Request, *, idempotency_key: str | None = None, wait: float = 0
    ) -> Steps[Job]:
        """Start a job, and return it once it has ended or `wait` seconds (at most 60) have passed."""
        if kind not in _ROUTES:
            raise ValueError(f"{kind!r} is no kind of job. Give one of: {', '.join(_ROUTES)}.")
        return self._post(Job, _ROUTES[kind], wait, request, {"Idempotency-Key": _as_header(idempotency_key)})

    def wait(
        self, job_id: str, *, timeout: float | None = None, watch: Callable[[Job], object] | None = None
    ) -> Steps[Job]:
        """The job once it has ended, in whatever way. Until then `watch` is shown it a few times a second."""
        deadline = time.monotonic() + (math.inf if timeout is None else float(timeout))
        while True:
            hold = min(_WATCH_SECONDS if watch else _HOLD_SECONDS, max(deadline - time.monotonic(), 0))
            job = yield from self._call(Job, "GET", _job_path(job_id), hold)
            if _has_ended(job):
                return job
            if watch:
                yield partial(watch, job)
            if time.monotonic() >= deadline:
                raise TimeoutError(f"Job {job.id} is still {job.status}.")

    def cancel(self, job_id: str) -> Steps[Job]:
        """Stop a job. One that has already ended is returned as it is."""
        return self._call(Job, "DELETE", _job_path(job_id), None)

    def _answer(self, kind: Kind, shape: type[T], request: Request, key: str | None, timeout: float | None) -> Steps[T]:
        started, limit = time.monotonic(), math.inf if timeout is None else max(float(timeout), 0)
        job = yield from self.submit(kind, request, idempotency_key=key, wait=min(limit, _HOLD_SECONDS))
        if not _has_ended(job):
            job = yield from self.wait(job.id, timeout=limit - (time.monotonic() - started))
        return result_of(job, shape)

    def _post(self, shape: type[T], path: str, wait: float | None, body: Request, headers: dict[str, str]) -> Steps[T]:
        content = json.dumps(as_json(body), separators=(",", ":"))  # NaN goes too, for the API to name its field
        return self._call(
            shape, "POST", path, wait, content=content, headers=headers | {"Content-Type": "application/json"}
        )

    def _call(self, shape: type[T], method: str, path: str, wait: float | None, **options: Any) -> Steps[T]:
        if wait is not None:
            options["params"] = {"wait": round(float(wait), 3)}
        request = self._http.build_request(method, path, timeout=_NETWORK_SECONDS + float(wait or 0), **options)
        pause, deadline = 0.1, None
        while True:
            response = yield request
            if isinstance(response, httpx.TransportError):
                error: Exception = ServiceError(f"Cannot reach {request.url.netloc.decode()}: {response}")
            else:
                if response.is_success and (answer := _read(shape, response)):
                    return answer
                error = _refusal(response)
                if response.status_code not in _PASSING_FAULTS:
                    raise error
                if (asked := response.headers.get("Retry-After", "")).isdecimal():
                    pause = max(pause, float(asked))
            deadline = deadline or time.monotonic() + float(self.retry_seconds)
            if time.monotonic() + pause > deadline:
                raise error
            yield pause
            pause = min(2 * pause, 2.0)


def _as_header(key: object) -> str:
    """A key that no header could carry, for an accent or a space at its end, goes as its hash."""
    text = uuid.uuid4().hex if key is None or key == "" else str(key)
    return text if _HEADER_VALUE.fullmatch(text) else hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()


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
