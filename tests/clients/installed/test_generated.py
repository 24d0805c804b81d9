"""Clients that public generators make from the schema of a live service."""

import json
import os
import shutil
import subprocess
import sys
from importlib import import_module

import pytest

from requote.engine.jobs import parse
from requote.service.examples import load_examples
from tests.clients.generators.install import HERE, TOOLS
from tests.clients.trades import BLACK_SCHOLES_CALL, EUROPEAN, JOBS, edited

pytestmark = pytest.mark.xdist_group("installed")


def tools(language):
    if not (TOOLS / language / ".installed").exists():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("`make test` installs the generators")
    return TOOLS / language


def run(folder, *command, **options):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory, served):
    folder = tmp_path_factory.mktemp("generated")
    (folder / "openapi.json").write_bytes(served.client.get("/openapi.json").content)
    return folder


@pytest.fixture(scope="module")
def generated(folder):
    """Imports a module of the Python client. The generator warns of whatever it leaves out."""
    (folder / "config.json").write_text('{"post_hooks": []}')  # they only format the code
    flags = [
        "--path=openapi.json",
        "--config=config.json",
        "--meta=none",
        "--output-path=generated",
        "--fail-on-warning",
    ]
    environment = os.environ | {"PYTHONPATH": str(tools("python"))}
    run(folder, sys.executable, "-m", "openapi_python_client", "generate", *flags, env=environment)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield lambda name: import_module(f"generated.{name}")


@pytest.mark.parametrize("kind", JOBS)
def test_python_client_runs_each_kind_of_job_and_types_its_result(generated, served, kind):
    job = JOBS[kind]
    body = getattr(generated("models"), job.shape.replace("Result", "Request")).from_dict(job.request)
    with generated("client").Client(served.url) as client:
        answer = generated(f"api.pricing.create_{kind}").sync(client=client, body=body, wait=60)
    assert (answer.kind, type(answer.result).__name__) == (kind, job.shape)
    assert job.figure(answer.result) == job.expected


def test_python_client_changes_the_meaning_of_no_quote(generated):
    """It reads each product and model as its own class, and writes defaults out."""
    timed = edited(EUROPEAN, product={"expiry": "2027-12-17T14:30:00+01:00"}, market={"as_of": "2026-12-18"})
    for request in [timed, *(each.request for each in load_examples().values() if each.route == "/v1/quotes")]:
        written = generated("models").QuoteRequest.from_dict(request).to_dict()
        assert parse("quote", written) == parse("quote", request)


def test_typescript_client_compiles_strictly_and_prices(folder, served, installed):
    node, modules = installed("node"), tools("typescript") / "node_modules"
    (folder / "node_modules").symlink_to(modules)
    for name in ("package.json", "caller.ts"):
        shutil.copy(HERE / name, folder)
    run(
        folder,
        node,
        modules / ".bin/openapi-typescript",
        "openapi.json",
        "-o",
        "api.ts",
        "--default-non-nullable=false",
    )
    run(folder, node, modules / ".bin/tsc", "--strict", "--skipLibCheck", "--module", "node16", "caller.ts")
    assert json.loads(run(folder, node, "caller.js", served.url)) == {
        "prices": pytest.approx([BLACK_SCHOLES_CALL] * 4, abs=1e-6),
        "field": "market.rate",
    }
