"""API keys, and the caller that each stands for. Their file is read again whenever it changes."""

import hashlib
import hmac
import json
import logging
import re
from collections.abc import Iterable
from contextlib import suppress

from requote.worker.link import Refused
from requote.worker.settings import Settings, StartupError

log = logging.getLogger("requote.api")

_PLACEHOLDERS = {"changeme", "change-me", "changethis", "password", "your-api-key"}
_ADVISED_LENGTH = 16
_ADVICE = "Make one with: openssl rand -hex 24"
_NAMED = re.compile(r"(.*?)\s+caller\s*=\s*(.*)")
_CALLER = re.compile(r"[\w.-]{1,64}", re.ASCII)


class Keys:
    """A fault in them is a `StartupError` at first. Later it is logged, and the keys that are sound go on working."""

    def __init__(self, settings: Settings) -> None:
        self._listed = settings.api_keys.get_secret_value().split(",") if settings.api_keys else []
        self._path, self.are_on = settings.api_keys_file, bool(settings.api_keys or settings.api_keys_file)
        self._stamp, self._unreadable = self._stamp_now(), False
        self._callers, faults = _read([*self._listed, *self._lines()])
        if faults:
            raise StartupError(faults[0])
        if self.are_on and not self._callers:
            raise StartupError(f"{self._path or 'REQUOTE_API_KEYS'} holds no API key. Add one, or drop the setting.")

    def callers(self) -> list[str]:
        return sorted(set(self._callers.values()))

    def caller(self, key: str) -> str | None:
        self._keep_up()
        offered = _digest(key)
        found = [caller for digest, caller in self._callers.items() if hmac.compare_digest(offered, digest)]
        if not found and self._unreadable:  # An editor may be in the middle of saving it.
            raise Refused("keys-unreadable", "The file of API keys is empty, or can't be read. The log says which.")
        return found[0] if found else None

    def _keep_up(self) -> None:
        if (stamp := self._stamp_now()) == self._stamp:
            return
        self._stamp, lines = stamp, []
        try:
            lines = self._lines()
        except StartupError as error:
            log.error("%s", error)
        self._callers, faults = _read([*self._listed, *lines])
        self._unreadable = not any(map(str.strip, lines))
        for fault in faults:
            log.error("%s It is ignored.", fault)
        log.info("read the API keys again: %d, for %d callers", len(self._callers), len(self.callers()))

    def _stamp_now(self) -> tuple[int, ...] | None:
        with suppress(OSError):
            if self._path:
                found = self._path.stat()
                return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
        return None

    def _lines(self) -> list[str]:
        try:
            data = self._path.read_bytes() if self._path else b""
            lines = data.decode(json.detect_encoding(data)).splitlines()
        except (OSError, UnicodeDecodeError) as error:
            reason = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
            raise StartupError(f"Cannot read the API keys in {self._path}: {reason}.") from None
        return [line for line in lines if not line.lstrip().startswith("#")]


def _digest(key: str) -> bytes:
    return hashlib.sha256(b"requote caller " + key.encode()).digest()


def _read(lines: Iterable[str]) -> tuple[dict[bytes, str], list[str]]:
    """The caller of each key's digest, which unless it is named is a part of that digest; and what is wrong."""
    callers, faults = dict[bytes, str](), []
    for number, line in enumerate(filter(None, map(str.strip, lines)), 1):
        key, caller = named.groups() if (named := _NAMED.fullmatch(line)) else (line, _digest(line).hex()[:24])
        if key.lower() in _PLACEHOLDERS:
            faults.append(f"API key {number} is a placeholder. {_ADVICE}")
        elif not (key.isascii() and key.isprintable()) or " " in key:
            faults.append(f"API key {number} holds a space or a character outside ASCII. {_ADVICE}")
        elif not _CALLER.fullmatch(caller):
            faults.append(f"API key {number} has a caller that is not 1 to 64 letters, digits, and . _ or -.")
        elif callers.setdefault(_digest(key), caller) != caller:
            faults.append(f"API key {number} is listed before, for another caller.")
        elif len(key) < _ADVISED_LENGTH:
            log.warning("API key %d is short enough to be guessed. %s", number, _ADVICE)
    return callers, faults
