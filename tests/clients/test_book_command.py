"""`requote book`, and the rows that it writes."""

import csv
import io
import json

import pytest

from requote.service.cli import main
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
