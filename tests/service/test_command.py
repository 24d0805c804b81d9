"""The `requote` command: what it refuses to start with, and that it works when installed."""

import json
import os
import shlex
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.harness import ROOT, Service, install, requote


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "service", "--help"]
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


def test_installed_wheel_serves_outside_the_checkout_and_its_curl_line_prices(tmp_path, installed):
    site, elsewhere = install(tmp_path), tmp_path / ("a long and awkward näme? " * 4)
    assert {path.relative_to(site) for path in (site / "engine").rglob("*.py")} == {
        path.relative_to(ROOT) for path in (ROOT / "engine").rglob("*.py")
    }
    # The checkout's engine stands in for its twin, to save compiling it again.
    shutil.rmtree(site / "engine")
    (site / "engine").symlink_to(ROOT / "engine")

    command = [sys.executable, site / "bin" / "requote"]
    with Service(elsewhere, command, cwd=elsewhere, env={"PYTHONPATH": str(site)}, workers=1) as service:
        arguments = shlex.split(service.expect(r"curl (.*)")[1])
        assert Path(arguments[-1].removeprefix("@")).is_relative_to(site)
        curl = [installed("curl"), "--noproxy", "*", *arguments]
        job = json.loads(subprocess.run(curl, cwd=elsewhere, capture_output=True, check=True).stdout)
        assert job["status"] == "succeeded"
        assert service.client.get("/openapi.json").status_code == 200
        assert service.stop() == 0
