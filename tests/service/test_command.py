"""The `requote` command: what it refuses to start with, and that it works when installed."""

import os
import socket
import subprocess
import sys

import pytest

from tests.harness import ROOT, requote


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "requote", "--help"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "serve" in done.stdout
    assert "argparse" in imported
    assert not imported & {"numpy", "pydantic", "fastapi", "celery", "redis"}


@pytest.mark.parametrize(
    ("arguments", "settings", "message"),
    [
        (["serve", "--host", "0.0.0.0"], {}, "--allow-anonymous"),
        (["serve", "--workers", "0"], {}, "--workers: "),
        (["serve"], {"lease_seconds": "soon"}, "REQUOTE_LEASE_SECONDS: "),
        (["serve"], {"api_keys": "changeme"}, "placeholder"),
        (["serve", "--api-keys-file", os.devnull], {}, "holds no API key"),
        (["serve", "--root-path", "pricing"], {}, "--root-path: give a path"),
        (["worker"], {}, "--redis-url"),
        (["api", "--redis-url", "sql://:s3cret@localhost"], {}, "redis://host"),
    ],
)
def test_bad_settings_stop_the_start_with_a_plain_message(tmp_path, arguments, settings, message):
    done = requote(*arguments, data_dir=tmp_path, port=0, **settings)
    assert done.returncode == 2
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert "s3cret" not in done.stderr


def test_port_in_use_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = requote("serve", "--port", port, data_dir=tmp_path)
    assert done.returncode == 2
    assert f"port {port}" in done.stderr
