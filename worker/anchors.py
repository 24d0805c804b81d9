"""A job's request and its trades' anchors, as a turn reads them from the store and writes them to it."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce

from requote.engine.anchors.anchor import Anchor, keep
from requote.engine.anchors.refinement import due_accuracy
from requote.engine.numerics import clock
from requote.worker.formats import anchor_lines, read_anchors
from requote.worker.leases import LIVE_KINDS, AnchorWrite, Lease
from requote.worker.pauses import Void
from requote.worker.pieces import Packer, is_packed, unpack
from requote.worker.surfaces import with_surfaces


@dataclass(frozen=True)
class Pinned:
    """A trade's anchors as a job found them."""

    stored: bytes = b""
    anchors: Sequence[Anchor] = ()
    """Those that can be used."""


class JobAnchors:
    """One job's `AnchorStore`. A book reads and writes the anchors of a whole slice in one call each."""

    def __init__(self, lease: Lease) -> None:
        self.lease = lease
        """That of the turn in progress."""
        self._held: set[str] = set()
        """Pieces that the job holds, and that a write therefore need not bring."""
        self._last_read: dict[str, Pinned] = {}
        self.seconds = 0.0
        """Spent here, which is not the engine's time."""

    def open_inputs(self, request: bytes, anchors: bytes) -> tuple[bytes | None, Pinned]:
        text, anchors_text = self._unpack([request, anchors])
        return text, self._pinned(anchors, anchors_text)

    def open(self, stored: Sequence[bytes]) -> list[Pinned]:
        """Anchors that the job holds."""
        return list(map(self._pinned, stored, self._unpack(stored)))

    def changed(self, stored: bytes) -> Pinned:
        """What another job has stored meanwhile. Its pieces may go at any time, but the next write then fails too."""
        return self._pinned(stored, *unpack([stored], self.lease.fetch).texts)

    def read(self, trades: Sequence[str]) -> Mapping[str, Sequence[Anchor]]:
        started = clock.now()
        self._last_read = dict(zip(trades, self.open(self._borrow("anchors", trades)), strict=True))
        self.seconds += clock.now() - started
        return {trade: pinned.anchors for trade, pinned in self._last_read.items()}

    def write(self, anchors: Sequence[Anchor]) -> None:
        if self.lease.turn.replay:
            return
        started, refinable = clock.now(), self.lease.turn.kind not in LIVE_KINDS  # A live book has its own upkeep.
        new = {each.id: [other for other in anchors if other.id == each.id] for each in anchors}
        before = {trade: self._last_read.get(trade, Pinned()) for trade in new}
        while before:
            packer = self.packer()
            writes = [merged(pinned, new[trade], packer, refinable) for trade, pinned in before.items()]
            if (conflicts := self.lease.leave(writes, packer.pieces)) is None:
                raise Void
            before = {trade.decode(): self.changed(stored) for trade, stored in conflicts}
        self.seconds += clock.now() - started

    def packer(self) -> Packer:
        return Packer(self._held)

    def _unpack(self, documents: Sequence[bytes]) -> list[bytes | None]:
        texts, found = unpack(documents, self.lease.fetch)
        self._held |= found
        return texts

    def _pinned(self, stored: bytes, text: bytes | None) -> Pinned:
        anchors = read_anchors(text)
        return Pinned(stored, anchors if is_packed(stored) else with_surfaces(anchors, partial(self._borrow, "quotes")))

    def _borrow(self, what: str, names: Sequence[str]) -> list[bytes]:
        if (found := self.lease.borrow(what, names)) is None:
            raise Void
        return found


def merged(pinned: Pinned, new: Sequence[Anchor], packer: Packer, refinable: bool) -> AnchorWrite:
    """What to store for a trade once these have arrived. Each quote changes the latest, and jobs share the rest."""
    kept = reduce(keep, new, list(pinned.anchors))
    *earlier, latest = map(anchor_lines, kept)
    as_read = hashlib.sha1(pinned.stored, usedforsecurity=False).hexdigest()
    return AnchorWrite(as_read, new[0].id, packer.pack(latest, earlier), refinable and due_accuracy(kept) is not None)
