"""`requote book`, and the tables that it reads and writes."""

import csv
import json

import pytest

from engine import InvalidRequest
from service.cli import main
from service.documents.closes import historical_scenarios
from service.examples import BOOK
from tests.engine.books.books import book, option, position, value

PLAIN = "date,A,B\n2027-01-13,1000,40\n2027-01-14,1100,50\n2027-01-15,990,40.5\n"
MOVES = {"2027-01-14": {"A": 0.1, "B": 0.25}, "2027-01-15": {"A": -0.1, "B": -0.19}}
CALL = option("european", "call", 100)


def moves(data, names="AB"):
    scenarios, notes = historical_scenarios(data if isinstance(data, bytes) else data.encode(), list(names))
    return {each["name"]: pytest.approx(each["spot"]) for each in scenarios}, notes


@pytest.mark.parametrize(
    "data",
    [
        PLAIN,
        PLAIN.replace(",", "\t").encode("utf-16"),
        "In €\n\nDatum;b;Other;a\n15.01.2027;40,5;x;990\n14.01.2027;50;x;1.100,0\n13.01.2027;40;x;1000\n".encode(
            "cp1252"
        ),
        ',A,B\n1/13/2027,"1,000.00",40\n1/14/2027,"1,100.00",50\n1/15/2027,990,40.5\nSource: a vendor\n',
        '"A" "B"\n"2027-01-13" 1000 40\n"2027-01-14" 1100 50\n"2027-01-15" 990 40.5\n',
        "ticker,date,close\nA,2027-01-13,1000\nA,2027-01-14,1100\nA,2027-01-15,990\nZ,2027-01-15,1\n"
        "B,2027-01-15,40.5\nB,2027-01-14,50\nB,2027-01-13,40\n",
    ],
)
def test_closes_are_read_as_people_have_them(data):
    assert moves(data) == (MOVES, [])


def test_gap_keeps_the_close_before_and_dates_before_a_listing_are_left_out():
    found, notes = moves(PLAIN.replace(",50", ",#N/A") + "2027-01-12,900,\n")
    assert found == {"2027-01-14": {"A": 0.1, "B": 0}, "2027-01-15": {"A": -0.1, "B": 0.0125}}
    assert "1 dates were left out" in notes[0] and "B's on 2027-01-14" in notes[1]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("date,A,B\n01/02/2027,1,1\n01/03/2027,1,1\n", "line 2: .* --date-order"),
        (PLAIN + "2027-01-15,991,40.5\n", "line 5: '991' is a second close of A"),
        (PLAIN.replace("1100", "0"), "line 3: '0' is no price of A"),
        (PLAIN.replace("1100", "1,100"), "line 3: It has 4 cells"),
        (PLAIN.replace("B", "Z"), "no closes of 'B'"),
        ("", "No row heads"),
    ],
)
def test_table_that_could_be_misread_is_refused(data, words):
    with pytest.raises(InvalidRequest, match=words):
        moves(data)


def test_closes_give_the_value_at_risk_and_ids_stay_text(tmp_path, capsys):
    ids = ["=1+1", "007", "MAR-1", "plain, é"]
    held = [position(each, 1, "AB"[at % 2], CALL) for at, each in enumerate(ids)]
    (tmp_path / "book.json").write_text(json.dumps(book(*held)))
    (tmp_path / "closes.csv").write_text(PLAIN)
    files = [str(tmp_path / name) for name in ("book.json", "closes.csv", "rows.csv")]
    assert main(["book", files[0], "--prices", files[1], "--csv", files[2], "--json"]) == 0
    (tail,) = json.loads(capsys.readouterr().out)["value_at_risk"]
    assert tail["loss"]["value"] == pytest.approx(value(held) - value(held, scenario={"spot": MOVES["2027-01-15"]}))
    with open(files[2], encoding="utf-8-sig", newline="") as rows:
        assert [row["id"] for row in csv.DictReader(rows)] == ["'=1+1", "'007", "'MAR-1", "plain, é"]
    assert main(["book", files[0], "--prices", files[1], "--csv", files[1]]) == 2


def test_example_is_printed_and_a_failed_position_sets_the_status(tmp_path, capsys):
    assert main(["book", str(BOOK)]) == 0
    output = capsys.readouterr().out
    assert all(word in output for word in ("phoenix", "Total", "delta", "crash")) and "Warning" not in output
    (tmp_path / "book.json").write_text(json.dumps(book(position("lost", 1, "Z", CALL))))
    assert main(["book", str(tmp_path / "book.json")]) == 1
    assert "no asset named 'Z'" in capsys.readouterr().out
