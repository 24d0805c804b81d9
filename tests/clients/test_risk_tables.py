"""The Greeks by pair, pillar and bucket, as rows and as the commands print them."""

import csv
import json
import re

import pytest

from requote.engine import Pricer
from requote.engine.spec.books import BookGreeks
from requote.engine.spec.results import Estimate, Greeks
from requote.service.cli import main
from requote.service.cli.terminal.tables import as_tables
from tests.clients.trades import EUROPEAN
from tests.engine.books.books import book, market, position
from tests.engine.books.test_risks import BUCKETS, CALL, CURVE, NEW, black


def figures(*values, error=0.25):
    return [Estimate(value=value, std_error=error if value else 0) for value in values]


GREEKS = Greeks(
    assets=["SPX", "DAX"],
    vanna=figures(1, 2),
    correlation=[figures(0, 3), figures(3, 0)],
    rho_by_pillar=figures(4, 5, 0),
    pillars=["2027-06-30", "2028-06-30", "2029-06-30"],
    vega_by_bucket=[[figures(6, -17), figures(0, 0)], [figures(8, 9, error=1e-4), figures(0, 10)]],
    buckets={"expiries": ["2027-04-02T06:00:00Z", "2028-01-01"], "moneyness": [0.8, 1]},
)


def quote_with(greeks):
    return Pricer().quote(EUROPEAN).model_copy(update={"greeks": greeks})


def test_rows_say_which_asset_pair_pillar_and_bucket():
    rows = {row.pop("value"): row for row in GREEKS.rows() if row.pop("std_error")}
    assert rows[2] == {"greek": "vanna", "asset": "DAX"}
    assert rows[3] == {"greek": "correlation", "asset": "DAX", "other_asset": "SPX"}
    assert rows[5] == {"greek": "rho_by_pillar", "asset": None, "pillar": "2028-06-30"}
    assert rows[10] == {"greek": "vega_by_bucket", "asset": "DAX", "expiry": "2028-01-01", "moneyness": 1}
    row = quote_with(GREEKS).row()
    columns = "correlation_SPX_DAX", "rho_by_pillar_2027-06-30", "vega_by_bucket_DAX_2028-01-01_1"
    assert [(row[each], row[f"{each}_std_error"]) for each in columns] == [(3, 0.25), (4, 0.25), (10, 0.25)]


def test_a_comparison_takes_buckets():
    quote = EUROPEAN | {"greeks": ["vega_by_bucket"], "buckets": BUCKETS, "accuracy": {"paths": 256}}
    (row,) = Pricer().compare({"quote": quote, "methods": [{}]}).rows()
    assert row["vega_by_bucket_[0]_0.5_0.8"] == pytest.approx(37.524 / 4, abs=0.05)  # 100·n(0.35), in four tents


def test_no_two_pairs_share_a_column():
    greeks = Greeks(assets=["A_B", "C", "A", "B_C"], cross_gamma=[figures(*range(at, at + 4)) for at in (1, 5, 9, 13)])
    row = quote_with(greeks).row()
    assert {value for name, value in row.items() if name.startswith("cross_gamma")} == {0.25, *range(1, 17)}


def test_matrices_pillars_and_buckets_are_tables_without_their_zeros():
    printed = as_tables(quote_with(GREEKS))
    assert printed.split("\n\n")[2:-1] == [
        "correlation          SPX          DAX\n"
        "SPX                    0  3.00 ± 0.25\n"
        "DAX          3.00 ± 0.25            0",
        "rho_by_pillar        Value\n2027-06-30     4.00 ± 0.25\n2028-06-30     5.00 ± 0.25",
        "vega_by_bucket SPX          80%           100%\n2027-04-02          6.00 ± 0.25  -17.00 ± 0.25",
        "vega_by_bucket DAX          80%          100%\n"
        "2027-04-02          8.00 ± 0.01   9.00 ± 0.01\n"
        "2028-01-01                    0  10.00 ± 0.25",
    ]


@pytest.mark.parametrize("stem", ["Z", "Z[bold]\x1b[2J", "日経" * 45])
def test_a_narrow_terminal_loses_no_figure_and_names_stay_text(monkeypatch, stem):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("COLUMNS", "80")
    names = [f"{stem}{number}" for number in range(7)]
    matrix = {
        one: dict(zip(names, figures(*range(1000 + 7 * at, 1007 + 7 * at)), strict=True))
        for at, one in enumerate(names)
    }
    result = (
        Pricer().book(book(position(1, 1, "A", CALL))).model_copy(update={"greeks": BookGreeks(cross_gamma=matrix)})
    )
    printed = re.sub(r"\x1b\[\d*m", "", as_tables(result))
    assert max(map(len, printed.splitlines())) <= 80 and "\x1b" not in printed and "…" not in printed
    assert sorted(re.findall(r"1,0(\d\d)\.00", printed)) == [f"{number:02}" for number in range(49)]
    assert printed.count("± 0.25") == 49
    assert printed.count(stem[0]) == 7 * (1 + printed.count("cross_gamma")) * stem.count(stem[0])  # No name is cut.


def test_book_prints_its_totals_risks_and_writes_each_positions(tmp_path, capsys):
    assets = [{"name": name, "spot": 100, "volatility": 0.2} for name in ("x;=1+1", "unheld")]
    fields = {"market": market(rate=CURVE, assets=assets), "greeks": NEW, "buckets": BUCKETS}
    (tmp_path / "book.json").write_text(json.dumps(book(position(1, 2, ["x;=1+1"], CALL), **fields)))
    assert main(["book", str(tmp_path / "book.json"), "--csv", str(tmp_path / "rows.csv")]) == 0
    printed, expected = capsys.readouterr().out, black(100, 0.2)
    assert "unheld" not in printed and re.search(r"^correlation +0$", printed, re.MULTILINE)
    rows = re.search(r"^vega_by_bucket x;=1\+1 +80% +120%\n0\.5 (.*)\n1\.5 (.*)\n\n", printed, re.MULTILINE).groups()
    assert list(map(float, " ".join(rows).split())) == pytest.approx([expected["vega"] / 2] * 4, abs=0.05)
    with open(tmp_path / "rows.csv", encoding="utf-8-sig", newline="") as file:
        (row,) = csv.DictReader(file)
    assert float(row["vega_by_bucket_x;'=1+1_1.5_0.8"]) == pytest.approx(expected["vega"] / 4, abs=0.05)
    assert float(row["rho_by_pillar_1"]) == pytest.approx(expected["rho"], abs=0.01)
