"""Stored markets as pieces. A version is one, and needs one more for each of its large parts."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pydantic_core import from_json, to_json

from requote.engine.live.requests import MarketReference
from requote.engine.live.stored import PART, Outline, StoredMarket, large_parts
from requote.engine.spec.base import shown
from requote.engine.spec.errors import PricingError, invalid
from requote.worker.pieces import Fetch, Packer, held, holding, own_text

Key = tuple[str, int]
"""A market's name, and a version or else `LATEST`."""
LATEST = 0


class Version(NamedTuple):
    """What the store has under a `Key`."""

    latest: int
    """0 if there is no such market."""
    digest: str
    """Empty if there is no such version."""
    piece: bytes = b""


class NewVersion(NamedTuple):
    """One to be stored."""

    number: int
    digest: str
    pieces: Mapping[str, bytes]

    @classmethod
    def of(cls, outline: Outline) -> "NewVersion":
        """Its large parts that are written out become pieces, and the outline is changed to name them."""
        packer, needs = Packer(), []
        for holder, name in large_parts(outline):
            if isinstance(holder[name], list):
                holder[name] = {PART: packer.piece(to_json(holder[name]))}
            needs.append(holder[name][PART])
        return cls(outline["version"], packer.piece(to_json(outline), needs), packer.pieces)


def key_of(reference: MarketReference) -> Key:
    return reference.stored, reference.version or LATEST


def read_part(digest: str, piece: bytes | None) -> Any:
    if (text := own_text(digest, piece)) is None:
        raise PricingError("A part of the stored market is missing or damaged. Store the market again.")
    return from_json(text)


def _outline_of(key: Key, version: Version, read: Callable[[str], Outline]) -> Outline:
    if not version.latest:
        raise invalid("market.stored", f"There is no market named {shown(key[0])}. PUT /v1/markets/NAME stores one.")
    if not version.digest:
        fate = "is yet to come" if key[1] > version.latest else "is no longer kept"
        raise invalid("market.version", f"Version {key[1]:,} {fate}. The latest is {version.latest:,}.")
    return read(version.digest)


class Unread(Exception):
    """What must be read from the store before a body can be checked."""

    def __init__(self, markets: Sequence[Key] = (), pieces: Sequence[str] = ()) -> None:
        self.markets, self.pieces = markets, pieces


@dataclass
class Known:
    """What the API has read for one request. The process that checks it has no store, and raises `Unread` for more."""

    versions: dict[Key, Version] = field(default_factory=dict)
    pieces: dict[str, bytes | None] = field(default_factory=dict)

    def need(self, keys: Iterable[Key]) -> None:
        if unread := sorted(set(keys) - self.versions.keys()):
            raise Unread(markets=unread)

    def market(self, key: Key) -> StoredMarket:
        self.need([key])
        outline = _outline_of(key, self.versions[key], lambda digest: read_part(digest, self.versions[key].piece))

        def fetch(digests: list[str]) -> dict[str, Any]:
            if unread := set(digests) - self.pieces.keys():
                raise Unread(pieces=sorted(unread))
            return {digest: read_part(digest, self.pieces[digest]) for digest in digests}

        return StoredMarket(outline, fetch)

    def find(self, reference: MarketReference) -> StoredMarket:
        return self.market(key_of(reference))

    @property
    def document(self) -> bytes:
        """What a job keeps of them, for `JobMarkets`."""
        listed = [(*key, version.latest, version.digest) for key, version in self.versions.items()]
        digests = [version.digest for version in self.versions.values() if version.digest]
        return holding(digests, json.dumps(listed).encode()) if listed else b""


class JobMarkets:
    """The versions that a job holds."""

    def __init__(self, document: bytes, fetch: Fetch, at_hand: Mapping[str, Any] = {}) -> None:
        self._digests, self._listed = held(document)
        self._fetch, self._at_hand = fetch, at_hand
        self.parts: dict[str, Any] = {}
        """Those that have been asked for, by their digests."""

    def find(self, reference: MarketReference) -> StoredMarket:
        versions = {(name, number): Version(*found) for name, number, *found in json.loads(self._listed)}
        outline = _outline_of(key := key_of(reference), versions[key], lambda digest: self._read([digest])[digest])
        return StoredMarket(outline, self._read)

    @property
    def only(self) -> StoredMarket:
        (digest,) = self._digests
        return StoredMarket(self._read([digest])[digest], self._read)

    def _read(self, digests: list[str]) -> Mapping[str, Any]:
        self.parts |= {digest: self._at_hand[digest] for digest in digests if digest in self._at_hand}
        if unread := list(set(digests) - self.parts.keys()):
            self.parts |= {
                each: read_part(each, piece) for each, piece in zip(unread, self._fetch(unread), strict=True)
            }
        return self.parts
