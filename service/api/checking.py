"""Checks request bodies in other processes, so that none can hold the event loop, or the interpreter's lock.

A body's size says little about the work that it takes. So each goes first to a process that may spend only a moment on
it, and a small quote never waits there for long. What outlasts that starts again in a second process.
"""

import asyncio
import gc
import logging
import os
import pickle
import signal
import socket
import struct
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn, TypeAlias, TypeVar

from requote.engine import InvalidRequest, PricingError
from requote.engine.spec import calendars
from requote.engine.spec.errors import FieldError

log = logging.getLogger("requote.api")

T = TypeVar("T")
Prepare = Callable[[bytes], T]
Verdict: TypeAlias = T | list[FieldError]

QUICK_SECONDS = 0.05
"""Processor time. A typical quote takes a fiftieth of it."""
LONGEST_SECONDS = 30.0
_QUICK_BYTES = 256 * 1024
"""A larger body would not be read in QUICK_SECONDS."""
_LENGTH = struct.Struct("<Q")


class Checker:
    """Turns bodies into submissions, or into answers that need no worker."""

    def __init__(self) -> None:
        # Loading these outlasts QUICK_SECONDS, so a quick process that had to would never live to keep them.
        calendars.exchanges()
        calendars.zones()
        self._quick = _Lane(QUICK_SECONDS, lasting=True)
        self._slow = _Lane(LONGEST_SECONDS, lasting=False)

    async def check(self, caller: str, prepare: Prepare[T], body: bytes) -> T:
        """`prepare(body)`, or the `InvalidRequest` that it raises."""
        verdict = None
        if len(body) <= _QUICK_BYTES:
            with suppress(ChildProcessError):
                verdict = await self._quick.run(caller, prepare, body)
        verdict = verdict or await self._slow.run(caller, prepare, body)
        if verdict and not isinstance(verdict, list):
            return verdict
        too_slow = f"Checking this request took over {LONGEST_SECONDS:g} s. Send fewer methods, dates or steps at once."
        raise InvalidRequest(verdict if isinstance(verdict, list) else [FieldError("", too_slow)])


class _Lane:
    """One process at a time, forked so that it starts warm. It ends with its socket, and so with the API.

    One that is not `lasting` ends after each body, which gives back the memory that a large one took.
    """

    def __init__(self, seconds: float, lasting: bool) -> None:
        self._seconds, self._lasting = seconds, lasting
        self._busy = asyncio.Lock()
        self._callers: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._pid = 0
        self._reader: asyncio.StreamReader
        self._writer: asyncio.StreamWriter

    async def run(self, caller: str, prepare: Prepare[T], body: bytes) -> Verdict[T] | None:
        """None if time ran out. Raises ChildProcessError if the process died of anything else."""
        async with self._callers[caller], self._busy:  # each caller has one place in the line
            if not self._pid:
                await self._start()
            verdict = None
            try:
                with suppress(asyncio.IncompleteReadError, ConnectionError):
                    verdict = await self._ask(prepare, body)
            finally:
                code = 0 if verdict and self._lasting else await self._stop()
            if verdict is None and code != -signal.SIGPROF:
                raise ChildProcessError(f"the process that checks requests ended with code {code}")
            return verdict

    async def _ask(self, prepare: Prepare[T], body: bytes) -> Verdict[T]:
        self._writer.write(pickle.dumps((prepare, body)))
        await self._writer.drain()
        (length,) = _LENGTH.unpack(await self._reader.readexactly(_LENGTH.size))
        verdict: Verdict[T] = pickle.loads(await self._reader.readexactly(length))
        return verdict

    async def _start(self) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            if not (pid := os.fork()):
                _serve(theirs, self._seconds)
        self._reader, self._writer = await asyncio.open_unix_connection(sock=ours)
        self._pid = pid

    async def _stop(self) -> int:
        pid, self._pid = self._pid, 0
        self._writer.close()
        os.kill(pid, signal.SIGKILL)
        _, status = await asyncio.to_thread(os.waitpid, pid, 0)
        return os.waitstatus_to_exitcode(status)


def _serve(link: socket.socket, seconds: float) -> NoReturn:
    """The forked process. When its timer runs out the system kills it, even in the middle of compiled code."""
    try:
        gc.freeze()  # the API's objects are not ours to finalise
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGPROF, signal.SIG_DFL)
        os.closerange(3, link.fileno())  # callers' connections, which must close when the API closes them
        os.closerange(link.fileno() + 1, os.sysconf("SC_OPEN_MAX"))
        questions = link.makefile("rb")
        while questions.peek():
            prepare, body = pickle.load(questions)
            signal.setitimer(signal.ITIMER_PROF, seconds)
            answer = pickle.dumps(_verdict(prepare, body))
            signal.setitimer(signal.ITIMER_PROF, 0)
            link.sendall(_LENGTH.pack(len(answer)) + answer)
    except ConnectionError:
        pass  # the API has gone
    except Exception:
        log.exception("checking a request raised an error")
    finally:
        os._exit(1)


def _verdict(prepare: Prepare[T], body: bytes) -> Verdict[T]:
    try:
        return prepare(body)
    except InvalidRequest as error:
        return error.errors
    except PricingError as error:
        return [FieldError("market.stored", str(error))]
