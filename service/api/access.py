"""Who may call: API keys, and without them the checks that keep other sites' pages out."""

import ipaddress
from collections.abc import Mapping
from contextlib import suppress

from requote.service.api.keys import Keys
from requote.worker.link import Refused
from requote.worker.settings import Settings

ANONYMOUS = "anonymous"


class Access:
    """Names the caller of a request, or refuses it."""

    def __init__(self, settings: Settings) -> None:
        self._keys = Keys(settings)
        self._listed = {name.strip().lower() for name in settings.allowed_hosts.split(",")} - {""}
        self._hosts = self._listed | {settings.host.lower(), "localhost"}

    @property
    def needs_key(self) -> bool:
        return self._keys.are_on

    def callers(self) -> list[str]:
        return self._keys.callers() or [ANONYMOUS]

    def caller(self, headers: Mapping[str, str]) -> str:
        """The name under which this request's jobs and anchors are kept. It does not reveal the key."""
        if not self.needs_key:
            self._refuse_other_sites(headers)
            return ANONYMOUS
        scheme, _, key = headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer" or not (caller := self._keys.caller(key.strip())):
            raise Refused("unauthorized", "Send a valid API key in the header `Authorization: Bearer KEY`.")
        return caller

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


def _name(host: str) -> str:
    """Without its port, or an IPv6 address's brackets."""
    return host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]


def _is_address(name: str) -> bool:
    with suppress(ValueError):
        ipaddress.ip_address(name)
        return True
    return False
