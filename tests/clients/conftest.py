import socket

import pytest


@pytest.fixture
def closed_port():
    """Refuses connections, and is held so that no other test's server can take it."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]
