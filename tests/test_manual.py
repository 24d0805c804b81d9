"""The manual's examples run, and its links lead somewhere."""

import json
import math
import re
import shlex
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import pytest

from requote.engine import Pricer
from requote.engine.jobs import parse, start
from requote.engine.numerics.rounds import drive
from requote.service.cli import main
from tests.engine import trades as t

ROOT = Path(__file__).parent.parent
PAGES = {path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


REQUESTS = [
    pytest.param(json.loads(block), id=f"{path.name}-{index}")
    for path, text in PAGES.items()
    for index, block in enumerate(blocks(text, "json"))
]


@pytest.mark.parametrize("request_", REQUESTS)
def test_request_in_the_manual_is_priced(request_):
    pricer = Pricer()
    assert (pricer.partial_hedge if "real_world" in request_ else pricer.quote)(request_).converged


def test_worked_product_is_a_call_spread(monkeypatch):
    module = ModuleType("capped")
    monkeypatch.setitem(sys.modules, "capped", module)
    exec(blocks(PAGES[ROOT / "docs/architecture.md"], "python")[0], vars(module))
    product = module.CappedCall(type="capped_call", strike=100, cap=10, expiry=1)
    request = parse("quote", t.request(t.EUROPEAN, wanted=["delta"], resimulation="off"))
    result = drive(start(request.model_copy(update={"product": product}), seed=1), 60).result

    def spread(spot):
        return t.black_scholes(spot) - t.black_scholes(spot, strike=110)

    assert t.within(result, spread(100))
    assert t.within(result.greeks.delta[0], (spread(100.01) - spread(99.99)) / 0.02)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_to_files_and_headings(page):
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (page.parent / target).resolve() if target else page
        assert path.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", PAGES[path], re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@pytest.mark.xdist_group("service")
def test_readme_quotes_and_requotes(service):
    script = blocks(PAGES[ROOT / "README.md"], "sh")[1].replace("http://127.0.0.1:8000", service.url)
    script = script.replace("-d @-;", "-d @-; echo;").replace("/v1/quotes", "/v1/quotes?wait=60")
    printed = subprocess.run(["sh", "-c", script], cwd=ROOT, capture_output=True, text=True, check=True).stdout
    first, second = (json.loads(line)["result"] for line in printed.splitlines())
    assert second["anchor"] and len(second["greeks"]["gamma"]) == 3
    assert second["price"] == pytest.approx(first["price"], rel=0.01)


def run_python(page, service, folder):
    script = blocks(PAGES[ROOT / page], "python")[0].replace("http://127.0.0.1:8000", service.url)
    printed = subprocess.run([sys.executable, "-c", script], cwd=folder, capture_output=True, text=True, check=True)
    return printed.stdout.splitlines()


@pytest.mark.xdist_group("service")
def test_live_books_page_follows_its_ticks(service):
    assert run_python("docs/live.md", service, ROOT)[-1].startswith("3 Estimate(")


@pytest.mark.xdist_group("service")
def test_guide_leads_from_chains_to_the_figures_that_it_shows(service, tmp_path, capsys, monkeypatch):
    guide = PAGES[ROOT / "docs/guide.md"]
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    for command in "".join(blocks(guide, "sh")).replace("http://127.0.0.1:8000", service.url).splitlines():
        assert main(shlex.split(command)[1:]) == 0
    printed, shown = capsys.readouterr().out, "".join(blocks(guide, "text"))
    assert "Inside bid and ask  100.0%" in printed and "old note  fixed" in printed
    for label in (
        r"Solution\s+(\S+), standard error",
        r"Total \(USD\)\s+(\S+)",
        r"99%\s+(\S+)",
        r"In all\s+(\S+)",
    ):
        (found, error), (value, its_error) = (
            [float(each.replace(",", "")) for each in re.search(rf"{label}\s+(\S+)", text).groups()]
            for text in (printed, shown)
        )
        assert abs(found - value) < 6 * math.hypot(error, its_error)  # no seed, so wide enough never to fail by chance
    totals = [float(re.search(r"value=([^,]+)", line)[1]) for line in run_python("docs/guide.md", service, tmp_path)]
    assert totals[2] < totals[0] < totals[1] == pytest.approx(-151_251, rel=0.01)
    for route in ("live-books", "markets"):
        assert service.client.delete(f"/v1/{route}/notes").status_code == 204
