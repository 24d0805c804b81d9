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
from requote.engine.spec.books import BookResult, Valuation
from requote.engine.spec.errors import FieldError, InvalidRequest
from requote.engine.spec.fits import CalibrationResult
from requote.engine.spec.problems import Problem
from requote.engine.spec.results import ComparisonResult, HedgeResult, QuoteResult
from requote.engine.spec.values import as_json
from requote.service.documents.schemas import (
    Job,
    JobPage,
    JobRequest,
    LiveBook,
    LiveBookList,
    MarketList,
    MarketVersion,
    ScheduleTimes,
    StoredMarket,
)

Kind = Literal["quote", "batch", "comparison", "partial_hedge", "calibration", "book"]
Request = Mapping[str, Any]
T = TypeVar("T", bound=BaseModel)
R = TypeVar("R")
Steps = Generator[httpx.Request | float | Callable[[], object], Any, R]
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
        return self._send(ScheduleTimes, "POST", "/v1/schedules", steps)

    def submit(
        self, kind: Kind, request: Request, *, idempotency_key: str | None = None, wait: float = 0
    ) -> Steps[Job]:
        """Start a job, and return it once it has ended or `wait` seconds (at most 60) have passed."""
        if kind not in _ROUTES:
            raise ValueError(f"{kind!r} is no kind of job. Give one of: {', '.join(_ROUTES)}.")
        return self._send(Job, "POST", _ROUTES[kind], request, {"Idempotency-Key": _as_header(idempotency_key)}, wait)

    def wait(
        self, job_id: str, *, timeout: float | None = None, watch: Callable[[Job], object] | None = None
    ) -> Steps[Job]:
        """The job once it has ended, in whatever way. Until then `watch` is shown it a few times a second."""
        deadline = time.monotonic() + (math.inf if timeout is None else float(timeout))
        while True:
            hold = min(_WATCH_SECONDS if watch else _HOLD_SECONDS, max(deadline - time.monotonic(), 0))
            job = yield from self._call(Job, "GET", _path("jobs", job_id), hold)
            if _has_ended(job):
                return job
            if watch:
                yield partial(watch, job)
            if time.monotonic() >= deadline:
                raise TimeoutError(f"Job {job.id} is still {job.status}.")

    def cancel(self, job_id: str) -> Steps[Job]:
        """Stop a job. One that has already ended is returned as it is."""
        return self._call(Job, "DELETE", _path("jobs", job_id))

    def jobs(self, *, after: str | None = None, limit: int = 100) -> Steps[JobPage]:
        """A page of the jobs that are kept, newest first. For the next, give its `next` as `after`."""
        return self._call(JobPage, "GET", "/v1/jobs", params={"after": after, "limit": limit})

    def request(self, job_id: str) -> Steps[dict[str, Any]]:
        """What a job was asked."""
        return (yield from self._call(JobRequest, "GET", _path("jobs", job_id) + "/request")).root

    def store_market(self, name: str, market: Request, history: Request | None = None) -> Steps[MarketVersion]:
        """Store a book's market, so that requests can name it as `{"stored": name}`."""
        body = {"market": market} | ({} if history is None else {"history": history})
        return self._send(MarketVersion, "PUT", _path("markets", name), body)

    def tick(self, name: str, tick: Request, *, if_version: int | None = None) -> Steps[MarketVersion]:
        """Send what has moved of a stored market."""
        return self._send(MarketVersion, "PATCH", _path("markets", name), tick, _if_match(if_version))

    def market(self, name: str, version: int | None = None) -> Steps[StoredMarket]:
        """The latest version of a stored market, or an earlier one that is kept."""
        return self._call(StoredMarket, "GET", _path("markets", name), params={"version": version})

    def markets(self) -> Steps[list[MarketVersion]]:
        return (yield from self._call(MarketList, "GET", "/v1/markets")).markets

    def delete_market(self, name: str) -> Steps[None]:
        yield from self._response("DELETE", _path("markets", name))

    def store_live_book(self, name: str, book: Request) -> Steps[LiveBook]:
        """Have a book valued whenever its stored market moves."""
        return self._send(LiveBook, "PUT", _path("live-books", name), book)

    def change_live_book(
        self,
        name: str,
        positions: Iterable[Request] = (),
        *,
        remove: Iterable[str | int] = (),
        if_version: int | None = None,
    ) -> Steps[LiveBook]:
        """Add positions, or replace those with their ids; and remove others."""
        body = {"positions": positions, "remove": [remove] if isinstance(remove, str | int) else remove}
        return self._send(LiveBook, "PATCH", _path("live-books", name), body, _if_match(if_version))

    def live_books(self) -> Steps[list[LiveBook]]:
        return (yield from self._call(LiveBookList, "GET", "/v1/live-books")).live_books

    def delete_live_book(self, name: str) -> Steps[None]:
        yield from self._response("DELETE", _path("live-books", name))

    def valuation(
        self,
        name: str,
        version: int = 0,
        *,
        after: Valuation | None = None,
        positions: bool = True,
        timeout: float | None = None,
    ) -> Steps[Valuation]:
        """A live book's latest, once it is of at least this version of the market, and is not the one given."""
        deadline = time.monotonic() + (math.inf if timeout is None else float(timeout))
        params: dict[str, Any] = {"version": version, "positions": positions}
        params |= {"after": after.serial, "book_version": after.book_version} if after else {}
        while True:
            hold = min(_HOLD_SECONDS, max(deadline - time.monotonic(), 0))
            response = yield from self._response("GET", _path("live-books", name), hold, params=params)
            if response.status_code != httpx.codes.ACCEPTED:
                return _answer_in(Valuation, response)
            params.setdefault("book_version", _answer_in(LiveBook, response).version)
            if time.monotonic() >= deadline:
                raise TimeoutError(f"The live book {name!r} has no such valuation yet.")

    def _answer(self, kind: Kind, shape: type[T], request: Request, key: str | None, timeout: float | None) -> Steps[T]:
        started, limit = time.monotonic(), math.inf if timeout is None else max(float(timeout), 0)
        job = yield from self.submit(kind, request, idempotency_key=key, wait=min(limit, _HOLD_SECONDS))
        if not _has_ended(job):
            job = yield from self.wait(job.id, timeout=limit - (time.monotonic() - started))
        return result_of(job, shape)

    def _send(
        self,
        shape: type[T],
        method: str,
        path: str,
        body: Request,
        headers: Mapping[str, str] = {},
        wait: float | None = None,
    ) -> Steps[T]:
        content = json.dumps(as_json(body), separators=(",", ":"))  # NaN goes too, for the API to name its field
        headers = {**headers, "Content-Type": "application/json"}
        return self._call(shape, method, path, wait, content=content, headers=headers)

    def _call(self, shape: type[T], method: str, path: str, wait: float | None = None, **options: Any) -> Steps[T]:
        return _answer_in(shape, (yield from self._response(method, path, wait, **options)))

    def _response(
        self, method: str, path: str, wait: float | None = None, params: Mapping[str, Any] = {}, **options: Any
    ) -> Steps[httpx.Response]:
        """One that tells of success."""
        params = {**params, "wait": None if wait is None else round(float(wait), 3)}
        given = {name: value for name, value in params.items() if value is not None}
        timeout = _NETWORK_SECONDS + float(wait or 0)
        request = self._http.build_request(method, path, params=given, timeout=timeout, **options)
        pause, deadline = 0.1, None
        while True:
            response: httpx.Response | httpx.TransportError = yield request
            if isinstance(response, httpx.TransportError):
                error: Exception = ServiceError(f"Cannot reach {request.url.netloc.decode()}: {response}")
            else:
                if response.is_success:
                    return response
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


def _path(route: str, name: str) -> str:
    if name in ("", ".", "..") or "/" in name:
        raise ValueError(f"{name!r} can't be a name: it must have no slash, and be more than dots.")
    return f"/v1/{route}/{escape(name, safe='')}"


def _if_match(version: int | None) -> dict[str, str]:
    return {} if version is None else {"If-Match": f'"{version}"'}


def _has_ended(job: Job) -> bool:
    return job.status not in ("queued", "running")


def _read(shape: type[T], response: httpx.Response) -> T | None:
    try:
        return shape.model_validate_json(response.content, extra="ignore")  # a newer server may add fields
    except ValidationError:
        return None


def _answer_in(shape: type[T], response: httpx.Response) -> T:
    if (answer := _read(shape, response)) is None:
        raise _refusal(response)
    return answer


def _refusal(response: httpx.Response) -> Exception:
    if problem := _read(Problem, response):
        return _exception(problem)
    status = f"{response.status_code} {response.reason_phrase}"
    return ServiceError(f"{response.url.netloc.decode()} answered {status}, and not as Requote does. Check the URL.")


def _exception(problem: Problem) -> Exception:
    if problem.errors:
        return InvalidRequest(FieldError(each.field, each.message) for each in problem.errors)
    return ServiceError(problem.detail, problem)
