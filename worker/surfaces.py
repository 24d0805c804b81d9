"""The surfaces that format 2 took out of its anchors, each of which has a mark with a digest in place of its quotes."""

import hashlib
import re
import zlib
from collections.abc import Callable, Iterable, Sequence

from requote.engine.anchors.anchor import Anchor
from requote.worker.formats import inflate

_MARKED = re.compile(r'(?<="quotes":)"surface:([0-9a-f]{32})"')


def with_surfaces(anchors: Sequence[Anchor], fetch: Callable[[list[str]], Iterable[bytes]]) -> list[Anchor]:
    """A trade's anchors, whole. One whose surface is gone is left out."""
    digests = [set(_MARKED.findall(anchor.inputs + (anchor.measured_at or ""))) for anchor in anchors]
    wanted = sorted(set[str]().union(*digests))
    stored = zip(wanted, fetch(wanted) if wanted else (), strict=True)
    found = {digest: quotes for digest, each in stored if (quotes := _quotes(digest, each))}

    def filled(inputs: str | None) -> str | None:
        return inputs and _MARKED.sub(lambda mark: found[mark[1]], inputs)

    return [
        anchor.model_copy(update={"inputs": filled(anchor.inputs), "measured_at": filled(anchor.measured_at)})
        for anchor, needed in zip(anchors, digests, strict=True)
        if needed <= found.keys()
    ]


def _quotes(digest: str, stored: bytes) -> str | None:
    """None for what is missing or damaged. They were cut from a string of JSON, and so are escaped."""
    try:
        quotes = inflate(stored)
    except zlib.error:
        return None
    return (
        quotes.decode().replace('\\"', '"') if hashlib.blake2b(quotes, digest_size=16).hexdigest() == digest else None
    )
