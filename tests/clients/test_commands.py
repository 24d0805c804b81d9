import io
import json
import os
import re
import signal
import subprocess
import sys

import pytest

from requote.engine.spec.display import to_error
from requote.service.cli import main
from requote.service.examples import load_examples
from tests.clients.trades import BLACK_SCHOLES_CALL, ENDLESS, EUROPEAN, asian, edited
from tests.harness import REQUOTE, ROOT, until

pytestmark = pytest.mark.xdist_group("service")

SEEDED = edited(asian("Société"), method={"seed": 7, "resimulation": "off"})
TEXT = json.dumps(SEEDED, indent=2, ensure_ascii=False)


@pytest.fixture
def requote(capsys, monkeypatch):
    """Runs a command with a request, text or bytes as standard input. Returns its status, output and errors."""

    def run(command, content, *flags):
        text = content if isinstance(content, str | bytes) else json.dumps(content)
        monkeypatch.setattr(
            sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode() if isinstance(text, str) else text))
        )
        return main([command, "-", *flags]), *capsys.readouterr()

    return run


@pytest.fixture(params=["in process", "on a server"])
def where(request):
    return ["--url", request.getfixturevalue("service").url] if request.param == "on a server" else []


def result_of(outcome):
    status, output, errors = outcome
    assert (status, errors) == (0, "")
    return json.loads(output) | {"compute_seconds": None}


def test_table_shows_the_price_and_each_greek(requote, where):
    status, output, errors = requote("price", EUROPEAN | {"greeks": ["delta", "rho"]}, *where)
    assert (status, errors) == (0, "")
    assert re.search(rf"^Price +{BLACK_SCHOLES_CALL}$", output, re.MULTILINE)
    assert re.search(r"^Method +closed form$", output, re.MULTILINE)
    assert re.search(r"^delta +\[0\] +0\.6368", output, re.MULTILINE)  # N(0.35)
    assert re.search(r"^rho +53\.232", output, re.MULTILINE)  # 100·exp(−0.05)·N(0.15)


def test_json_is_the_apis_result_object(requote, where, service):
    assert result_of(requote("price", SEEDED, "--json", *where)) == service.client.price(SEEDED) | {
        "compute_seconds": None
    }


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace('"call"', '"CALL"').replace('"asian"', '"Asian"'),
        TEXT.replace("0.05", '"0.05"').replace("100", '"100"'),
    ],
    ids=["byte-order mark", "UTF-16 with CRLF", "UTF-16 unmarked", "capitals", "numbers in quotes"],
)
def test_files_as_people_save_them_give_the_same_result(requote, content):
    assert result_of(requote("price", content, "--json")) == result_of(requote("price", TEXT, "--json"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (edited(EUROPEAN, product={"expiry": "03/04/2027"}), "product.expiry: '03/04/2027' is in an ambiguous form"),
        (edited(EUROPEAN, market={"rate": "5%"}), "market.rate: '5%' is a percentage"),
        (TEXT.replace('"rate"', '"rate": 0.01, "rate"'), "market.rate: This key is repeated"),
        (TEXT.encode("cp1252"), "The text is not valid UTF-8"),
        (TEXT[:-5], "Not valid JSON"),
        ("", "The request is empty"),
        ([EUROPEAN], "A request is a JSON object. For several quotes"),
        ({"quotes": []}, "quotes: A batch holds 1 to"),
    ],
)
def test_bad_input_exits_2_and_names_the_cause(requote, where, content, message):
    status, output, errors = requote("price", content, *where)
    assert (status, output) == (2, "")
    assert errors.startswith(f"requote price: standard input: {message}")


def test_missing_file_is_named(capsys, tmp_path):
    assert main(["price", str(tmp_path / "absent.json")]) == 2
    assert "absent.json: No such file" in capsys.readouterr().err


def test_server_that_is_away_exits_1(requote, closed_port, monkeypatch):
    monkeypatch.setattr("requote.service.cli.terminal.pricing.FIRST_CONTACT_SECONDS", 0)
    status, output, errors = requote("price", EUROPEAN, "--url", f"http://127.0.0.1:{closed_port}")
    assert (status, output) == (1, "")
    assert "Cannot reach 127.0.0.1" in errors


def test_names_are_neither_markup_nor_escape_codes(requote):
    assert r"[bold]A:smile:\x1b[2J" in requote("price", asian("[bold]A:smile:\x1b[2J") | {"greeks": ["delta"]})[1]
    assert r"\x1b[2J: There is no such field" in requote("price", EUROPEAN | {"\x1b[2J": 1})[2]


def test_warnings_are_printed(requote):
    assert "Warning (not_converged)" in requote("price", edited(ENDLESS, accuracy={"max_seconds": 0.01}))[1]


def test_batch_prints_every_quote_and_exits_1_if_one_failed(requote, where):
    status, output, errors = requote(
        "price", {"quotes": [EUROPEAN, {"id": "T-2"} | edited(EUROPEAN, market={"rate": 5})]}, *where
    )
    assert (status, errors) == (1, "requote price: 1 of 2 quotes failed.\n")
    _, good, bad = output.splitlines()
    assert str(BLACK_SCHOLES_CALL) in good
    assert re.match(r" *T-2 .*market.rate: 5 means 500%", bad)


def test_compare_takes_a_plain_quote(requote, where):
    status, output, _ = requote("compare", edited(asian("compared"), accuracy={"paths": 2048}), *where)
    assert status == 0
    assert re.search(r"^crude .* 1\.00 +1\.00$", output, re.MULTILINE)
    assert re.search(r"^geometric_asian control .*\d$", output, re.MULTILINE)


def test_compare_sorts_by_efficiency_and_gives_a_warning_once(requote):
    request = edited(asian("sorted"), accuracy={"paths": 2048}, history={"fixings": [{"time": -1, "spots": [100]}]})
    table, warnings = requote("compare", request)[1].split("\n\n")
    ratios = [float(line.split()[-1].replace(",", "")) for line in table.splitlines()[1:]]
    assert len(ratios) > 10 and ratios == sorted(ratios, reverse=True)
    assert re.findall(r"^Warning \(unused_history\): (\S+)", warnings, re.MULTILINE) == ["history.fixings:"]


def test_compare_names_fields_as_the_file_has_them(requote, where):
    bad = edited(EUROPEAN, market={"rate": "5%"})
    assert "input: market.rate: " in requote("compare", bad, *where)[2]
    assert "input: quote.market.rate: " in requote("compare", {"quote": bad}, *where)[2]


@pytest.mark.parametrize("example", load_examples().values(), ids=load_examples())
def test_example_prices_from_its_file(example, capsys):
    assert main(["price", str(example.path)]) == 0
    output = capsys.readouterr().out
    assert re.search(r"^(Price|Gain|crude) +-?[\d,.]+", output, re.MULTILINE)
    assert "Warning" not in output


@pytest.mark.parametrize(
    ("value", "std_error", "shown"),
    [(6.93521, 0.0013, "6.9352"), (34156.4, 27, "34,156"), (-0.00001, 0.02, "0.000"), (0, 0, "0"), (3e-30, 0, "3e-30")],
)
def test_figures_stop_at_their_errors_second_digit(value, std_error, shown):
    assert to_error(value, std_error) == shown


def test_terminal_shows_progress_and_an_interrupt_cancels_the_job(service, tmp_path):
    pty = pytest.importorskip("pty")
    (tmp_path / "endless.json").write_text(json.dumps(ENDLESS))
    cancelled = 'requote_jobs_total{kind="quote",status="cancelled"}'
    before, screen = service.client.metric(cancelled), b""
    controller, terminal = pty.openpty()
    command = [*REQUOTE, "price", tmp_path / "endless.json", "--url", service.url]
    with subprocess.Popen(
        command,
        cwd=ROOT,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "100"},
        stdout=subprocess.PIPE,
        stderr=terminal,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits it ignored
    ) as process:
        os.close(terminal)
        while not re.search(rb"standard error [\d.]+, [\d,]+ paths", screen):
            screen += os.read(controller, 4096)
        process.send_signal(signal.SIGINT)
        assert (process.stdout.read(), process.wait()) == (b"", 130)
    os.close(controller)
    until(lambda: service.client.metric(cancelled) == before + 1, what="the job to be cancelled")
