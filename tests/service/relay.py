"""A TCP proxy on loopback, as managed Redis has in front of it."""

import socket
import threading
from contextlib import suppress


class Relay:
    """New connections go to the port `target`. Those already open stay with the server that they had."""

    def __init__(self, target):
        self.target = target
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._sockets, self._silenced = [], set()
        threading.Thread(target=self._accept, daemon=True).start()

    def forget_connections(self):
        """As a proxy that has died, or a NAT that has timed out: nothing passes on them, and nobody is told."""
        self._silenced = set(self._sockets)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for link in (self._listener, *self._sockets):
            with suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)
            link.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                ends = self._listener.accept()[0], socket.create_connection(("127.0.0.1", self.target))
                self._sockets += ends
                for source, sink in (ends, ends[::-1]):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pump, args=(source, sink), daemon=True).start()

    def _pump(self, source, sink):
        with suppress(OSError):
            while data := source.recv(65_536):
                if source not in self._silenced:
                    sink.sendall(data)
        if source not in self._silenced:
            with suppress(OSError):
                sink.shutdown(socket.SHUT_RDWR)
