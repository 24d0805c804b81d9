import json
import re
import shlex
import tomllib
from dataclasses import replace
from pathlib import Path

import pytest

from tests.clients.trades import BLACK_SCHOLES_CALL, EUROPEAN, edited
from tests.harness import ROOT

pytestmark = pytest.mark.xdist_group("installed")

CLIENTS = """
import asyncio, json, sys
import service.client, engine
import requote

async def later(url, request):
    async with requote.AsyncClient(url) as client:
        return await client.quote(request)

url, request = sys.argv[1], json.loads(sys.argv[2])
with requote.Client(url) as client:
    results = [client.quote(request), asyncio.run(later(url, request))]
    try:
        client.quote({})
    except requote.InvalidRequest as error:
        field = error.errors[0].field
import worker
print(json.dumps({
    "prices": [result.price for result in results],
    "field": field,
    "owners": [module.OWNER for module in (service, service.client, engine, worker)],
    "heavy": sorted({"numba", "numpy", "scipy"} & sys.modules.keys()),
}))
"""


def sources(folder):
    """What is installed, but for caches and pip's records."""
    paths = (folder / "requote").rglob("*.*")
    return {path.relative_to(folder): path.read_bytes() for path in paths if "__pycache__" not in path.parts}


def test_wheel_and_git_url_install_the_same_files_and_the_whole_engine(wheel, from_git):
    files = sources(wheel)
    assert files == sources(from_git)
    assert {"requote" / path.relative_to(ROOT) for path in (ROOT / "engine").rglob("*.py")} <= files.keys()
    assert Path("requote/py.typed") in files


@pytest.mark.parametrize("source", ["wheel", "from_git"])
def test_clients_and_command_work_beside_a_projects_own_modules(crowded, served, source, request):
    project = replace(crowded, site=request.getfixturevalue(source))
    assert json.loads(project.python(CLIENTS, served.url, json.dumps(EUROPEAN))) == {
        "prices": pytest.approx([BLACK_SCHOLES_CALL] * 2, abs=1e-6),
        "field": "product",
        "owners": ["the user"] * 4,
        "heavy": [],
    }
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert project.run(*project.command, "--version").stdout == f"requote {version}\n"


def test_pricer_simulates_beside_a_projects_own_modules_and_its_result_crosses_processes(crowded):
    request = edited(EUROPEAN, method={"preset": "crude", "seed": 1}, accuracy={"paths": 10_000})
    code = f"""
import pickle, requote
pickle.dump(requote.Pricer().quote({request}), open("result", "wb"))
import engine, service, worker
print(engine.OWNER, service.OWNER, worker.OWNER)
"""
    assert crowded.python(code) == "the user the user the user\n"
    read = "import pickle; result = pickle.load(open('result', 'rb')); print(result.price, result.std_error)"
    price, std_error = map(float, crowded.python(read).split())
    assert price == pytest.approx(BLACK_SCHOLES_CALL, abs=4 * std_error)


def test_only_one_package_is_installed(wheel):
    assert {path.name for path in wheel.iterdir() if path.suffix != ".dist-info"} == {"bin", "requote"}


@pytest.mark.parametrize(
    ("file", "status", "says"), [("call.json", 0, "10.450584"), ("absent.json", 2, "No such file")]
)
def test_command_imports_no_engine_to_price_on_a_server_or_to_miss_a_file(crowded, served, file, status, says):
    (crowded.folder / "call.json").write_text(json.dumps(EUROPEAN))
    python, script = crowded.command
    url = [] if status else ["--url", served.url]
    done = crowded.run(python, "-X", "importtime", script, "price", file, *url, status=status)
    imported = set(re.findall(r"^import time:.*\| +(\w+)", done.stderr, re.MULTILINE))
    assert says in done.stdout + done.stderr
    assert "argparse" in imported
    assert not imported & {"numpy", "scipy", "numba", "redis", "pydantic_settings", "click"}


def test_installed_service_prints_a_curl_line_that_prices(served, wheel, crowded, installed):
    arguments = shlex.split(served.expect(r"curl (.*)")[1])
    assert Path(arguments[-1].removeprefix("@")).is_relative_to(wheel)
    job = json.loads(crowded.run(installed("curl"), "--noproxy", "*", *arguments).stdout)
    assert served.client.ended(job["id"])["status"] == "succeeded"
