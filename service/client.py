"""Typed clients for the HTTP API: one that blocks, and one for asyncio."""

import inspect
import math
import socket
import ssl
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from functools import wraps
from ipaddress import ip_address
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import httpx

from requote.engine.spec.books import Valuation
from requote.service.calls import Calls, Kind, Request, ServiceError, Steps, result_of

__all__ = ["AsyncClient", "Client", "Kind", "Request", "ServiceError", "result_of"]

P = ParamSpec("P")
T = TypeVar("T")

_LOCAL = "http://127.0.0.1:8000"
_CONNECTIONS = 100
"""The size of httpx's pool, whose own queue slows down badly as it grows."""


def _blocking(call: Callable[Concatenate[Calls, P], Steps[T]]) -> Callable[Concatenate["Client", P], T]:
    @wraps(call)
    def method(self: "Client", /, *arguments: P.args, **options: P.kwargs) -> T:
        return self._run(call(Calls(self._http, self.retry_seconds), *arguments, **options))

    return method


def _awaited(
    call: Callable[Concatenate[Calls, P], Steps[T]],
) -> Callable[Concatenate["AsyncClient", P], Coroutine[Any, Any, T]]:
    @wraps(call)
    async def method(self: "AsyncClient", /, *arguments: P.args, **options: P.kwargs) -> T:
        return await self._run(call(Calls(self._http, self.retry_seconds), *arguments, **options))

    return method


class Client:
    """Every method raises `InvalidRequest` for a bad request, and `ServiceError` for any other failure.

    A call that meets an outage or a full queue is repeated for up to `retry_seconds`. Each submission carries an
    idempotency key, yours or a random one, so a repeat never starts a second job.
    """

    def __init__(self, url: str = _LOCAL, api_key: str | None = None, *, retry_seconds: float = 30.0) -> None:
        self._http, self.retry_seconds = httpx.Client(**_connection(url, api_key)), retry_seconds

    quote = _blocking(Calls.quote)
    batch = _blocking(Calls.batch)
    compare = _blocking(Calls.compare)
    partial_hedge = _blocking(Calls.partial_hedge)
    calibrate = _blocking(Calls.calibrate)
    book = _blocking(Calls.book)
    schedule = _blocking(Calls.schedule)
    submit = _blocking(Calls.submit)
    wait = _blocking(Calls.wait)
    cancel = _blocking(Calls.cancel)
    jobs = _blocking(Calls.jobs)
    request = _blocking(Calls.request)
    store_market = _blocking(Calls.store_market)
    tick = _blocking(Calls.tick)
    market = _blocking(Calls.market)
    markets = _blocking(Calls.markets)
    delete_market = _blocking(Calls.delete_market)
    store_live_book = _blocking(Calls.store_live_book)
    change_live_book = _blocking(Calls.change_live_book)
    live_books = _blocking(Calls.live_books)
    delete_live_book = _blocking(Calls.delete_live_book)
    valuation = _blocking(Calls.valuation)

    def valuations(self, name: str, *, positions: bool = True) -> Iterator[Valuation]:
        """A live book's latest, and then the latest whenever there is a newer one. It waits out any later outage."""
        last = self.valuation(name, positions=positions)
        while True:
            yield last
            last = self._run(Calls(self._http, math.inf).valuation(name, after=last, positions=positions))

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self, steps: Steps[T]) -> T:
        outcome = None
        while True:
            try:
                outcome = self._take(steps.send(outcome))
            except StopIteration as stop:
                answer: T = stop.value
                return answer

    def _take(self, step: httpx.Request | float | Callable[[], object]) -> Any:
        if not isinstance(step, httpx.Request):
            return step() if callable(step) else time.sleep(step)
        try:
            return self._http.send(step)
        except httpx.TransportError as fault:
            return fault


class AsyncClient:
    """`Client`'s methods as coroutines, for one event loop. `watch` may be a coroutine function too."""

    def __init__(self, url: str = _LOCAL, api_key: str | None = None, *, retry_seconds: float = 30.0) -> None:
        import asyncio  # here, since the command needs none and must start fast

        self._http, self.retry_seconds = httpx.AsyncClient(**_connection(url, api_key)), retry_seconds
        self._free, self._sleep = asyncio.Semaphore(_CONNECTIONS), asyncio.sleep

    quote = _awaited(Calls.quote)
    batch = _awaited(Calls.batch)
    compare = _awaited(Calls.compare)
    partial_hedge = _awaited(Calls.partial_hedge)
    calibrate = _awaited(Calls.calibrate)
    book = _awaited(Calls.book)
    schedule = _awaited(Calls.schedule)
    submit = _awaited(Calls.submit)
    wait = _awaited(Calls.wait)
    cancel = _awaited(Calls.cancel)
    jobs = _awaited(Calls.jobs)
    request = _awaited(Calls.request)
    store_market = _awaited(Calls.store_market)
    tick = _awaited(Calls.tick)
    market = _awaited(Calls.market)
    markets = _awaited(Calls.markets)
    delete_market = _awaited(Calls.delete_market)
    store_live_book = _awaited(Calls.store_live_book)
    change_live_book = _awaited(Calls.change_live_book)
    live_books = _awaited(Calls.live_books)
    delete_live_book = _awaited(Calls.delete_live_book)
    valuation = _awaited(Calls.valuation)

    async def valuations(self, name: str, *, positions: bool = True) -> AsyncIterator[Valuation]:
        """As `Client`'s, for `async for`."""
        last = await self.valuation(name, positions=positions)
        while True:
            yield last
            last = await self._run(Calls(self._http, math.inf).valuation(name, after=last, positions=positions))

    async def aclose(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def _run(self, steps: Steps[T]) -> T:
        outcome = None
        while True:
            try:
                outcome = await self._take(steps.send(outcome))
            except StopIteration as stop:
                answer: T = stop.value
                return answer

    async def _take(self, step: httpx.Request | float | Callable[[], object]) -> Any:
        if not isinstance(step, httpx.Request):
            outcome = step() if callable(step) else self._sleep(step)
            return await outcome if inspect.isawaitable(outcome) else outcome
        try:
            async with self._free:
                return await self._http.send(step)
        except httpx.TransportError as fault:
            return fault


def _connection(url: str, api_key: str | None) -> dict[str, Any]:
    if not url.lower().startswith(("http://", "https://")):
        raise ValueError("The URL must start with http:// or https://.")
    key = (api_key or "").strip()
    if not (key.isascii() and key.isprintable()):
        raise ValueError("The API key holds a character outside printable ASCII.")
    try:
        base = httpx.URL(url)
    except httpx.InvalidURL as error:
        raise ValueError(f"The URL is not valid: {error}") from None
    # Certificates are slow to load. Plain HTTP needs none, and gets a context that trusts nobody.
    verify = httpx.create_ssl_context() if base.scheme == "https" else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    # A proxy would see the trade and the key, and could not reach this machine's loopback anyway.
    return {"base_url": base, "headers": headers, "verify": verify, "trust_env": not _is_this_machine(base.host)}


def _is_this_machine(host: str) -> bool:
    """Whether it is `localhost`, a name under that, or any spelling of a loopback or an unspecified address."""
    if host.removesuffix(".").rpartition(".")[2] == "localhost":
        return True
    try:
        address = ip_address(host if ":" in host else socket.inet_aton(host))
    except (OSError, ValueError):
        return False
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_loopback or address.is_unspecified
