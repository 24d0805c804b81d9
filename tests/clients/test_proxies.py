"""What is meant for this machine never goes to the environment's proxy. The proxy and the API are mocks on loopback."""

import asyncio
import json
import os
import re
import subprocess
import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from requote.service.client import AsyncClient, Client, _connection
from tests.harness import ROOT


@contextmanager
def mock_server():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            server.paths.append(self.path)
            self.send_response(server.status)
            self.end_headers()
            self.wfile.write(b'{"times": [1]}')

        do_POST = do_GET

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.paths, server.status = [], 200
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.shutdown()


@pytest.fixture
def api():
    with mock_server() as server:
        yield server


@pytest.fixture
def proxy(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    with mock_server() as server:
        for name in ("http_proxy", "https_proxy", "all_proxy"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{server.server_port}")
        yield server


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_clients_go_straight_to_loopback(api, proxy, host):
    url = f"http://{host}:{api.server_port}"

    async def ask():
        async with AsyncClient(url, "secret") as client:
            await client.schedule({})

    with Client(url, "secret") as client:
        client.schedule({})
    asyncio.run(ask())
    assert (api.paths, proxy.paths) == (["/v1/schedules"] * 2, [])


def test_only_this_machines_names_and_addresses_ignore_the_proxy():
    own = ["LOCALHOST.", "api.localhost", "127.9.9.9", "127.1", "0.0.0.0", "[::1]", "[::]", "[::ffff:127.0.0.1]"]
    others = ["pricing.example", "localhost.example", "127.0.0.1.example", "192.0.2.1", "[2001:db8::1]"]
    assert [host for host in own + others if _connection(f"http://{host}:8000", None)["trust_env"]] == others


@pytest.mark.parametrize(("status", "code"), [(200, 0), (503, 1)])
def test_images_health_check_goes_straight_to_the_api(api, proxy, monkeypatch, status, code):
    command = json.loads(re.search(r"HEALTHCHECK.*?CMD (\[.*?\])\n", (ROOT / "Dockerfile").read_text(), re.S)[1])
    monkeypatch.setenv("REQUOTE_PORT", str(api.server_port))
    api.status = status
    assert subprocess.run([sys.executable, *command[1:]], timeout=60).returncode == code
    assert (api.paths, proxy.paths) == (["/readyz"], [])
