"""Anchors with their surfaces taken out, so that the store holds each surface once, under its digest.

It works on the anchors' JSON, in which their inputs are a string of JSON. So the engine need not know of it.
"""

import hashlib
import re
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache

from engine.anchors.anchor import Anchor
from worker.formats import deflate, inflate, pack_anchors, unpack_anchors

_QUOTES = re.compile(r'(?<=\\"quotes\\":)\[\{\\"expiry\\":[^\]]*\]')
_MARK = r"\"surface:{}\""
_MARKED = re.compile(r'(?<=\\"quotes\\":)\\"surface:([0-9a-f]{32})\\"')
_RECENT = 256


def without_surfaces(anchors: Sequence[Anchor], surfaces: dict[str, bytes]) -> list[Anchor]:
    """With a digest in place of each list of quotes. Those are added to `surfaces`, as they are stored."""

    def mark(quotes: re.Match[str]) -> str:
        digest, surfaces[digest] = _stored(quotes[0])
        return _MARK.format(digest)

    text, count = _QUOTES.subn(mark, pack_anchors(anchors))
    return unpack_anchors(text.encode()) if count else list(anchors)


def digests_in(packed: str) -> list[str]:
    return sorted(set(_MARKED.findall(packed)))


def with_surfaces(stored: Sequence[bytes], fetch: Callable[[list[str]], Iterable[bytes]]) -> list[list[Anchor]]:
    """Each trade's anchors, whole. One whose surface is gone is left out."""
    trades = [unpack_anchors(each) for each in stored]
    digests = digests_in("".join(inflate(each).decode() for each, read in zip(stored, trades, strict=True) if read))
    if not digests:
        return trades
    found = {
        digest: text for digest, each in zip(digests, fetch(digests), strict=True) if (text := _quotes(digest, each))
    }
    return [[whole for anchor in anchors for whole in _whole(anchor, found)] for anchors in trades]


def _whole(anchor: Anchor, found: Mapping[str, str]) -> list[Anchor]:
    try:
        return unpack_anchors(_MARKED.sub(lambda mark: found[mark[1]], pack_anchors([anchor])).encode())
    except KeyError:
        return []


def _digest(quotes: bytes) -> str:
    return hashlib.blake2b(quotes, digest_size=16).hexdigest()


@lru_cache(maxsize=_RECENT)
def _stored(quotes: str) -> tuple[str, bytes]:
    return _digest(quotes.encode()), deflate(quotes.encode())


@lru_cache(maxsize=_RECENT)
def _quotes(digest: str, stored: bytes) -> str | None:
    """None for what is missing or damaged."""
    try:
        quotes = inflate(stored)
    except zlib.error:
        return None
    return quotes.decode() if _digest(quotes) == digest else None
