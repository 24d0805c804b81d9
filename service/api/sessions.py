"""What a route is given for one request: who is calling, the store, and the body."""

import asyncio
import gzip
import io
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from fastapi import Request

from requote.engine.spec.errors import invalid
from requote.service.api.checking import Checker
from requote.worker.feeds import Feeds
from requote.worker.link import Link, Refused
from requote.worker.markets import Known, Unread
from requote.worker.store import Store

T = TypeVar("T")

_JSON = re.compile(r"application/(.+\+)?json\s*(;|$)", re.IGNORECASE)


@dataclass(frozen=True)
class Session:
    """`admit` is the only way to one, so that no route can forget to ask who is calling."""

    caller: str
    link: Link
    checker: Checker

    @property
    def store(self) -> Store:
        return Store(self.link)

    @property
    def feeds(self) -> Feeds:
        return Feeds(self.link)

    async def check(self, prepare: Callable[[Known, bytes], T], body: bytes, known: Known | None = None) -> T:
        """`prepare` runs in another process, and again each time that it needs more from the store."""
        known = known or Known()
        while isinstance(
            found := await self.checker.check(self.caller, partial(_attempt, prepare, known), body), Unread
        ):
            if found.markets:
                versions = await self.feeds.versions(self.caller, found.markets, lend=True)
                known.versions |= zip(found.markets, versions, strict=True)
            else:
                known.pieces |= zip(found.pieces, await self.link.pieces(self.caller, found.pieces), strict=True)
        return found


def _attempt(prepare: Callable[[Known, bytes], T], known: Known, body: bytes) -> T | Unread:
    try:
        return prepare(known, body)
    except Unread as unread:
        return unread


def admit(request: Request) -> Session:
    state = request.app.state
    return Session(state.access.caller(request.headers), state.link, state.checker)


async def read_body(request: Request) -> bytes:
    # A page from another origin can post a form or plain text without asking, but not JSON.
    if not _JSON.match(request.headers.get("content-type", "")):
        raise Refused("unsupported-media-type", "Send the body with the header `Content-Type: application/json`.")
    encoding = request.headers.get("content-encoding", "").strip().lower() or "identity"
    if encoding not in ("identity", "gzip", "x-gzip"):
        raise Refused("unsupported-media-type", "Send the body as it is, or with `Content-Encoding: gzip`.")
    limit, body = request.app.state.settings.max_body_bytes, bytearray()
    too_large = Refused("body-too-large", f"A body may have {limit:,} bytes at most, gzipped or not.")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    async for chunk in request.stream():
        body += chunk
        if len(body) > limit:
            raise too_large
    text = bytes(body) if encoding == "identity" else await asyncio.to_thread(_gunzipped, bytes(body), limit + 1)
    if len(text) > limit:
        raise too_large
    return text


def _gunzipped(body: bytes, most: int) -> bytes:
    try:
        return gzip.GzipFile(fileobj=io.BytesIO(body)).read(most)
    except (OSError, EOFError, zlib.error):
        raise invalid("", "The body is marked `Content-Encoding: gzip`, but is not gzip, or is cut short.") from None
