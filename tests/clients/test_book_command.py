"""`requote book`, and the rows that it writes."""

import csv
import io
import json
from pathlib import Path

import pytest

from requote.service.cli import main
from requote.service.client import Client
from requote.service.examples import BOOK
from tests.clients.tables import CLOSES, DAYS, table
from tests.engine.books.books import book, option, position, value

CALL = option("european", "call", 100)


def test_closes_give_the_value_at_risk_and_ids_stay_text(tmp_path, capsys):
    ids = ["=1+1", "007", "MAR-1", "plain, é"]
    held = [position(each, 1, "AB"[at % 2], CALL) for at, each in enumerate(ids)]
    (tmp_path / "book.json").write_text(json.dumps(book(*held) | {"value_at_risk": [0.5]}))
    (tmp_path / "closes.csv").write_text("date,A,B\n2027-01-13,1000,40\n2027-01-14,1100,50\n2027-01-15,990,40.5\n")
    files = [str(tmp_path / name) for name in ("book.json", "closes.csv", "rows.csv")]
    assert main(["book", files[0], "--prices", files[1], "--csv", files[2], "--json"]) == 0
    (tail,) = json.loads(capsys.readouterr().out)["value_at_risk"]
    assert tail["loss"]["value"] == pytest.approx(value(held) - value(held, scenario={"spot": {"A": -0.1, "B": -0.19}}))
    with open(files[2], encoding="utf-8-sig", newline="") as rows:
        assert [row["id"] for row in csv.DictReader(rows)] == ["'=1+1", "'007", "'MAR-1", "plain, é"]
    assert main(["book", files[0], "--prices", files[1], "--csv", files[1]]) == 2


def test_printed_rows_hold_no_control_character_and_no_formula_under_any_separator(tmp_path, capsys):
    ids = ["a;=3+3", "b\t=3+3", "c\x1b[2J\x9b\x07", "d\n=3+3"]
    held = [*(position(each, 1, "A", CALL) for each in ids), position("lost", 1, ["x;=3+3"], CALL)]
    (tmp_path / "book.json").write_text(json.dumps(book(*held)))
    main(["book", str(tmp_path / "book.json"), "--csv"])
    printed = capsys.readouterr().out
    assert printed.replace("\r\n", "").isprintable() and "c\\x1b[2J" in printed and '\n"a;' in printed
    main(["book", str(tmp_path / "book.json"), "--csv", str(tmp_path / "rows.csv")])
    for text in printed, (tmp_path / "rows.csv").read_text("utf-8-sig"):
        for separator in ",;\t":
            cells = [cell for row in csv.reader(io.StringIO(text), delimiter=separator) for cell in row]
            assert sum("3+3" in cell for cell in cells) == 4 and not any(cell.startswith("=") for cell in cells)


def test_flags_say_what_odd_closes_are_and_too_few_days_are_refused(tmp_path, capsys):
    (tmp_path / "book.json").write_text(json.dumps(book(position("call", 1, "A", CALL))))
    (tmp_path / "closes.csv").write_text(table([*(1.5 * close for close in CLOSES[:60]), *CLOSES[60:]]))
    command = ["book", str(tmp_path / "book.json"), "--prices", str(tmp_path / "closes.csv"), "--json"]

    def loss(*flags):
        assert main([*command, *flags]) == 0
        return json.loads(capsys.readouterr().out)["value_at_risk"][0]["expected_shortfall"]["value"]

    assert main(command) == 2 and f"--split A:{DAYS[60]}=3-for-2" in capsys.readouterr().err
    split, crash = loss("--split", f"A:{DAYS[60]}=3-for-2"), loss("--genuine", f"A:{DAYS[60]}")
    (tmp_path / "closes.csv").write_text(table(CLOSES))
    assert split == pytest.approx(loss()) and crash > 2 * split
    assert (
        main([*command, "--days", "99"]) == 2 and "needs 100 days or more, and there are 99" in capsys.readouterr().err
    )
    assert main([*command, "--split", "A:soon=2"]) == 2 and "'soon' is not a date" in capsys.readouterr().err


def test_example_is_printed_and_a_failed_position_sets_the_status(tmp_path, capsys):
    assert main(["book", str(BOOK)]) == 0
    output = capsys.readouterr().out
    assert all(word in output for word in ("phoenix", "Total", "delta", "crash")) and "Warning" not in output
    (tmp_path / "book.json").write_text(json.dumps(book(position("lost", 1, "Z", CALL))))
    assert main(["book", str(tmp_path / "book.json")]) == 1
    assert "no asset named 'Z'" in capsys.readouterr().out


def test_a_days_gain_is_printed_and_each_table_is_written(tmp_path, capsys):
    def market(as_of, spot, euro):
        asset = {"name": "A", "spot": spot, "volatility": 0.2, "currency": "EUR"}
        asset["dividends"] = [{"time": 0.005, "amount": 1}]
        currencies = {"EUR": {"spot": euro, "rate": 0}}
        return {"as_of": as_of, "currency": "USD", "rate": 0, "currencies": currencies, "assets": [asset]}

    held = [position("=shares", 10, "A", {"type": "share", "currency": "EUR"})]
    held.append(position(7, -500, "", {"type": "cash", "currency": "EUR"}))
    request = book(*held, greeks=["fx_delta"], scenarios=[{"fx": -0.1}], value_at_risk=[0.9])
    (tmp_path / "book.json").write_text(json.dumps(request | {"market": market(0.01, 90, 1.25)}))
    (tmp_path / "then.json").write_text(json.dumps(market(0, 100, 1.25)))
    command = ["book", str(tmp_path / "book.json"), "--since", str(tmp_path / "then.json"), "--csv"]
    expected = {
        "totals": ("figure", {"total": 500, "pnl": -112.5, "paid": 12.5, "value_at_risk": 50}),
        "risks": ("currency", {"EUR": 400}),
        "contributions": ("id", {"'=shares": 112.5, "7": -62.5}),
        "explanation": ("cause", {"time": 0, "spot": -112.5}),
    }
    tables = [f"--table={name}" for name in (*expected, "events")]
    assert main([*command, str(tmp_path / "day.csv"), *tables]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    for line in ("90.000000 EUR 0 1,125.0000", "Total (USD) 500", "fx_delta EUR 400", "=shares -112.50000 0 spot"):
        assert line in printed
    assert "=shares dividend" in printed and "90% =shares 112.5" in printed and "(too_few_scenarios)" in printed

    def rows(name):
        return list(csv.DictReader(io.StringIO((tmp_path / f"day-{name}.csv").read_text("utf-8-sig"))))

    for name, (label, figures) in expected.items():
        found = {row[label]: float(row["value"]) for row in rows(name)}
        assert {each: found[each] for each in figures} == pytest.approx(figures, abs=1e-9)
    assert [(row["id"], float(row["amount"]), row["currency"]) for row in rows("events")] == [("'=shares", 1, "EUR")]
    assert main(command) == 0 and "too_few_scenarios" in capsys.readouterr().err
    assert main([*command, str(tmp_path / "then.json")]) == 2 and "would overwrite" in capsys.readouterr().err
    assert main([*command[:2], "--csv", "--table", "events"]) == 2 and "has no since" in capsys.readouterr().err


def test_the_guides_desk_is_fitted_joined_and_explained(tmp_path, capsys, monkeypatch):
    desk = Path(__file__).parents[2] / "examples/guide"
    monkeypatch.chdir(tmp_path)
    for name, rate, code in ("acme", "4%", "USD"), ("bolt", "2.5%", "EUR"):
        flags = ["--name", name.upper(), "--rate", rate, "--currency", code, "-o", name]
        assert main(["calibrate", str(desk / f"{name}.csv"), *flags]) == 0
    request = json.loads((desk / "book.json").read_text())
    Path("hedges").write_text(json.dumps(request | {"positions": request["positions"][2:]}))
    capsys.readouterr()
    flags = ["--market", desk / "next-day.json", "--prices", desk / "history.csv", "--days", 100, "--json"]
    assert main(["book", "hedges", *map(str, flags), "--since=hedges", "--since=acme", "--since=bolt"]) == 0
    printed = capsys.readouterr()
    gains = {each["id"]: each["explanation"]["pnl"]["value"] for each in json.loads(printed.out)["positions"]}
    assert (gains["ACME shares"], gains["euros"]) == pytest.approx((260 * -1.8, 20_000 * -0.008))
    assert "'BOLT.volatility'" in printed.err and "unmoved" not in printed.err


@pytest.mark.xdist_group("service")
def test_a_stored_market_gives_an_earlier_version_and_the_assets_of_a_history(service, tmp_path, capsys):
    request = book(position("shares", 10, "A", {"type": "share"}), value_at_risk=[0.5])
    (tmp_path / "book.json").write_text(json.dumps(request | {"market": {"stored": "two-days"}}))
    (tmp_path / "closes.csv").write_text(table([100, 90, 99], days=DAYS[:3]))
    command = ["book", str(tmp_path / "book.json"), "--since", "1", "--prices", str(tmp_path / "closes.csv"), "--json"]
    assert main(command) == 2 and "with --url" in capsys.readouterr().err
    with Client(service.url) as client:
        client.store_market("two-days", request["market"])
        client.tick("two-days", {"assets": {"A": {"spot": 103}}})
        assert main([*command, "--url", service.url]) == 0
        client.delete_market("two-days")
    result = json.loads(capsys.readouterr().out)
    assert result["explanation"]["pnl"]["value"] == pytest.approx(30)
    assert result["value_at_risk"][0]["loss"]["value"] == pytest.approx(103)


@pytest.mark.xdist_group("service")
def test_a_book_is_held_live_on_its_own_market(service, tmp_path, capsys):
    request = book(position("shares", 10, "A", {"type": "share"}), scenarios=[{"spot": 0.1}])
    (tmp_path / "book.json").write_text(json.dumps(request))
    command = ["book", str(tmp_path / "book.json"), "--json", "--live"]
    assert main([*command, "held"]) == 2 and "needs --url" in capsys.readouterr().err
    assert main([*command, "a/b", "--url", service.url]) == 2 and "name" in capsys.readouterr().err
    assert main([*command, "held", "--url", service.url]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["total"]["value"] == 1000 and "has no scenarios" in printed.err
    with Client(service.url) as client:
        version = client.tick("held", {"assets": {"A": {"spot": 103}}}).version
        assert client.valuation("held", version).total.value == pytest.approx(1030)
        client.delete_live_book("held")
        client.delete_market("held")
