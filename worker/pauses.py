"""What happens while a turn runs long: it is paused, to see that it is still wanted and to let short turns go first.

Those are its guests. They run on the same thread, each under a lease of its own, so they need no locks.
"""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from requote.engine.numerics.rounds import SLICE_NANOSECONDS, Late, Outcome
from requote.worker.leases import Lease

log = logging.getLogger("requote.worker")

PAUSE_SECONDS = 2 * SLICE_NANOSECONDS / 1e9
"""A turn is paused after each stretch of this length, and takes in guests for as long."""
UPKEEP_PAUSE_SECONDS = 0.002
"""A live book's upkeep is paused so often, since a tick may be waiting."""
GUEST_SECONDS = 2 * PAUSE_SECONDS
"""A guest that has used this much processor time is sent back to its queue."""


class Void(Exception):
    """The turn is of no more use: its job was cancelled or has moved on, or it was sent back."""


class Pauses:
    """The handler of one turn's pauses."""

    def __init__(self, lease: Lease, take_guest: Callable[[Lease], Lease | None] | None) -> None:
        """`take_guest` takes a turn, if any, and returns its lease. Without it, this turn is a guest itself."""
        self._lease, self._take_guest = lease, take_guest
        self._period = UPKEEP_PAUSE_SECONDS if lease.turn.kind == "upkeep" else PAUSE_SECONDS
        self._due, self._late = self._period, math.inf
        self._welcome_until = time.thread_time() + GUEST_SECONDS

    def __call__(self) -> None:
        elapsed = self._lease.elapsed
        if elapsed < self._due:
            return
        if self._lease.job_clock > self._late:
            raise Late
        if self._take_guest:
            self._due = elapsed + self._period
            self._host(self._take_guest)
        elif time.thread_time() > self._welcome_until:
            self._lease.give_back()
            raise Void

    @contextmanager
    def until(self, limit: float) -> Iterator[None]:
        """Leave the block at the first pause after the job's clock has passed the limit."""
        self._late = limit
        try:
            with suppress(Late):
                yield
        finally:
            self._late = math.inf

    def timed(self, compute: Callable[[], object], limit: float) -> Outcome | None:
        """None if it is broken off at the limit."""
        started = self._lease.elapsed
        with self.until(limit):
            return Outcome(compute(), self._lease.elapsed - started)
        return None

    def _host(self, take_guest: Callable[[Lease], Lease | None]) -> None:
        with self._lease.paused() as standing:
            if standing == b"void":
                raise Void
            if standing == b"alone":
                return
            until = time.perf_counter() + PAUSE_SECONDS
            try:
                while (guest := take_guest(self._lease)) and guest.more:
                    # Whoever came during a guest that had to be sent back has waited long enough.
                    if time.perf_counter() > until and not guest.gave_back:
                        break
            except Exception:  # That is no fault of the host's.
                log.exception("a turn failed during another's pause")
