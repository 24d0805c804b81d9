"""The API's listening socket."""

import ipaddress
import os
import socket

from requote.service.api.access import Access
from requote.worker.settings import Settings, StartupError

INHERITED = "REQUOTE_LISTENER_FD"
"""The supervisor keeps the socket and lends it, so that callers wait, and are not refused, while the API restarts."""


def listen(settings: Settings) -> socket.socket:
    if descriptor := os.environ.get(INHERITED):
        return socket.socket(fileno=int(descriptor))
    guarded = Access(settings).needs_key or settings.allow_anonymous
    try:
        found = socket.getaddrinfo(settings.host, settings.port, type=socket.SOCK_STREAM)
        family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        if not guarded and not ipaddress.ip_address(address[0]).is_loopback:
            raise StartupError(
                f"Listening on {settings.host} with no API keys would let anyone on the network in. "
                "Set REQUOTE_API_KEYS or --api-keys-file, or pass --allow-anonymous."
            )
        return socket.create_server(address, family=family, backlog=2048)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise StartupError(
            f"Cannot listen on {settings.host} port {settings.port}: {reason}. Choose another --host or --port."
        ) from None


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
