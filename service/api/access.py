"""Who may call: API keys, and without them the checks that keep other sites' pages out."""

import hashlib
import hmac
import ipaddress
import json
import logging
from collections.abc import Mapping
from contextlib import suppress

from requote.worker.settings import Settings, StartupError
from requote.worker.store import Refused

log = logging.getLogger("requote.api")

ANONYMOUS = "anonymous"
_PLACEHOLDERS = {"changeme", "change-me", "changethis", "password", "your-api-key"}
_ADVISED_LENGTH = 16


class Access:
    """Names the caller of a request, or refuses it."""

    def __init__(self, settings: Settings) -> None:
        self._digests = [_digest(key) for key in _keys(settings)]
        self._listed = {name.strip().lower() for name in settings.allowed_hosts.split(",")} - {""}
        self._hosts = self._listed | {settings.host.lower(), "localhost"}

    @property
    def needs_key(self) -> bool:
        return bool(self._digests)

    @property
    def callers(self) -> list[str]:
        return sorted(set(map(_caller, self._digests))) or [ANONYMOUS]

    def caller(self, headers: Mapping[str, str]) -> str:
        """The name under which this request's jobs and anchors are kept. It does not reveal the key."""
        if not self._digests:
            self._refuse_other_sites(headers)
            return ANONYMOUS
        scheme, _, key = headers.get("authorization", "").partition(" ")
        offered = _digest(key.strip())
        matches = [hmac.compare_digest(offered, digest) for digest in self._digests]
        if scheme.lower() != "bearer" or not any(matches):
            raise Refused("unauthorized", "Send a valid API key in the header `Authorization: Bearer KEY`.")
        return _caller(offered)

    def _refuse_other_sites(self, headers: Mapping[str, str]) -> None:
        if not self._serves(headers.get("host", "").lower()):
            raise Refused(
                "forbidden", "This host name is not served. Add it to REQUOTE_ALLOWED_HOSTS, or set API keys."
            )
        if "origin" in headers and not self._is_own_page(headers):
            raise Refused(
                "forbidden",
                "A page from another origin may not call this service. "
                "Behind a proxy, add the name that the browser uses to REQUOTE_ALLOWED_HOSTS.",
            )

    def _serves(self, host: str) -> bool:
        # Another site can point its own name at this machine, but cannot make a browser send an address as its name.
        return _name(host) in self._hosts or _is_address(_name(host))

    def _is_own_page(self, headers: Mapping[str, str]) -> bool:
        """A proxy may have rewritten `Host`. Then the browser's word counts, or the proxy's, or the operator's."""
        origin = headers["origin"].lower().partition("://")[2]
        if not self._serves(origin):
            return False
        if site := headers.get("sec-fetch-site"):
            return site == "same-origin"
        hosts = [headers.get(name, "").lower() for name in ("host", "x-forwarded-host")]
        return origin in hosts or _name(origin) in self._listed


def _caller(digest: bytes) -> str:
    return digest.hex()[:24]


def _name(host: str) -> str:
    """Without its port, or an IPv6 address's brackets."""
    return host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]


def _is_address(name: str) -> bool:
    with suppress(ValueError):
        ipaddress.ip_address(name)
        return True
    return False


def _digest(key: str) -> bytes:
    return hashlib.sha256(b"requote caller " + key.encode()).digest()


def _keys(settings: Settings) -> list[str]:
    listed = settings.api_keys.get_secret_value().split(",") if settings.api_keys else []
    if path := settings.api_keys_file:
        try:
            data = path.read_bytes()
            lines = data.decode(json.detect_encoding(data)).splitlines()
        except (OSError, UnicodeDecodeError) as error:
            reason = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
            raise StartupError(f"Cannot read the API keys in {path}: {reason}.") from None
        listed += [line for line in lines if not line.lstrip().startswith("#")]
    keys = [key.strip() for key in listed if key.strip()]
    if not keys and (settings.api_keys or path):
        raise StartupError(f"{path or 'REQUOTE_API_KEYS'} holds no API key. Add one, or drop the setting.")
    advice = "Make one with: openssl rand -hex 24"
    for number, key in enumerate(keys, 1):
        if key.lower() in _PLACEHOLDERS:
            raise StartupError(f"API key {number} is a placeholder. {advice}")
        if not (key.isascii() and key.isprintable()) or " " in key:
            raise StartupError(f"API key {number} holds a space or a character outside ASCII. {advice}")
        if len(key) < _ADVISED_LENGTH:
            log.warning("API key %d is short enough to be guessed. %s", number, advice)
    return keys
