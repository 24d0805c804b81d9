"""`requote reproduce`, as a user runs it."""

import json
import re

import pytest

from requote.service.cli import main


def test_it_prints_our_figure_beside_the_printed_one_and_says_why_a_misprint_is_wrong(capsys):
    assert main(["reproduce", "clewlow-carverhill-3"]) == 0
    shown = capsys.readouterr().out
    assert "2.79 | 2.787" in shown
    assert re.search(r"0\.0096\*1 \| 0\.005[23]", shown)
    assert "*1 The crude variance is about 0.0053" in shown
    assert "Exhibit 2" not in shown


def test_json_has_the_errors_and_is_the_same_each_time(capsys):
    main(["reproduce", "boyle-5", "--json"])
    first = capsys.readouterr().out
    main(["reproduce", "--json", "boyle-5"])
    assert capsys.readouterr().out == first
    [table] = json.loads(first)
    base = table["entries"][0]
    assert (table["name"], base["row"], base["printed"], base["misprint"]) == ("boyle-5", "Base", 0.108, None)
    assert base["ours"] == pytest.approx(0.1114855, abs=4 * base["std_error"])  # from recomputed.csv


def test_a_papers_name_stands_for_all_its_tables(capsys):
    assert main(["reproduce", "--list", "lidebrandt", "boyle-6", "lidebrandt-2"]) == 0
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert names == ["boyle-6", "lidebrandt-2", "lidebrandt-3", "lidebrandt-4", "lidebrandt-5"]


def test_an_unknown_name_is_refused_with_the_names_that_exist(capsys):
    assert main(["reproduce", "boyle-1", "boyle-9"]) == 2
    shown = capsys.readouterr()
    assert not shown.out
    assert "'boyle-9'" in shown.err and "boyle-sequences" in shown.err
