"""The anchors in the store, as a turn reads and writes them."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce

from engine.anchors.anchor import Anchor, keep
from engine.anchors.refinement import due_accuracy
from engine.numerics import clock
from worker.formats import deflate, pack_anchors, unpack_anchors
from worker.leases import AnchorWrite, Leases
from worker.pauses import Void
from worker.surfaces import digests_in, with_surfaces, without_surfaces


@dataclass(frozen=True)
class Pinned:
    """A trade's anchors as a job found them."""

    stored: bytes = b""
    anchors: Sequence[Anchor] = ()
    """Those that can be used."""


class Shelf:
    """One job's. A book reads and writes those of a whole slice in one call each."""

    def __init__(self, leases: Leases, writes: bool) -> None:
        self._leases, self._writes = leases, writes
        self._last_read: dict[str, Pinned] = {}
        self.seconds = 0.0
        """Spent here, which is not the engine's time."""

    def open(self, stored: Sequence[bytes]) -> list[Pinned]:
        return list(map(Pinned, stored, with_surfaces(stored, partial(self._borrow, "quotes"))))

    def read(self, trades: Sequence[str]) -> Mapping[str, Sequence[Anchor]]:
        started = clock.now()
        self._last_read = dict(zip(trades, self.open(self._borrow("anchors", trades)), strict=True))
        self.seconds += clock.now() - started
        return {trade: pinned.anchors for trade, pinned in self._last_read.items()}

    def write(self, anchors: Sequence[Anchor]) -> None:
        started, surfaces = clock.now(), dict[str, bytes]()
        new = {each.id: [other for other in anchors if other.id == each.id] for each in anchors} if self._writes else {}
        before = {trade: self._last_read.get(trade, Pinned()) for trade in new}
        while before:
            writes = [merged(pinned, new[trade], surfaces, refinable=True) for trade, pinned in before.items()]
            writes = [each._replace(anchors=deflate(each.anchors)) for each in writes]  # every book's job keeps a copy
            if (conflicts := self._leases.leave(writes, surfaces)) is None:
                raise Void
            before = {trade.decode(): changed(stored) for trade, stored in conflicts}
        self.seconds += clock.now() - started

    def _borrow(self, what: str, names: Sequence[str]) -> list[bytes]:
        if (found := self._leases.borrow(what, names)) is None:
            raise Void
        return found


def changed(stored: bytes) -> Pinned:
    """What another job has stored meanwhile. Merging needs no surfaces."""
    return Pinned(stored, unpack_anchors(stored))


def merged(pinned: Pinned, new: Sequence[Anchor], surfaces: dict[str, bytes], refinable: bool) -> AnchorWrite:
    """What to store for a trade once these have arrived. The surfaces that they have are added to `surfaces`."""
    light = without_surfaces([*pinned.anchors, *new], surfaces)
    kept = reduce(keep, light[-len(new) :], light[: -len(new)])
    packed, due = pack_anchors(kept), refinable and due_accuracy(kept) is not None
    as_read = hashlib.sha1(pinned.stored, usedforsecurity=False).hexdigest()
    return AnchorWrite(as_read, new[0].id, packed.encode(), " ".join(digests_in(packed)), due)
