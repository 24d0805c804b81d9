"""A new recording is checked against the old. The tables are made up, with errors of 3, 4 and so 5 for a difference."""

import json
import math

import pytest
from scipy import stats

from tests.engine.pinned import comparison, survey

OLD = {"put, heston: auto": ["sobol", 100.0, 3.0, 50.0, 3.0], "call, formula: auto": ["closed_form", 10.0, 0.0]}
PUT, CALL = OLD


@pytest.fixture
def record(tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "FOLDER", tmp_path)
    (tmp_path / "answers.json").write_text(json.dumps(OLD))
    (tmp_path / "techniques.json").write_text(json.dumps({"put, heston": "moments"}))
    return lambda answers, *meant: survey.record({"put, heston": "european"}, answers, meant)


def recorded(name="answers"):
    return json.loads((survey.FOLDER / f"{name}.json").read_text())


def test_chance_seldom_passes_the_bound():
    assert 10_000 * 2 * stats.t.sf(comparison.BOUND, 62) < 0.002


def test_moves_within_their_errors_are_printed_and_written(record, capsys):
    new = OLD | {PUT: ["pseudo", 105.0, 4.0, 22.5, 4.0], "bond, cir: auto": ["sobol", 1.0, 0.1]}
    record(new)
    printed = capsys.readouterr().out
    assert (recorded(), recorded("techniques")) == (new, {"put, heston": "european"})
    assert "2 estimates moved, by 3.95 errors in root mean square and 5.50 at worst." in printed
    assert all(each in printed for each in ("(1.00 errors)", "chooses 'pseudo'", "auto: is new", "takes 'european'"))
    assert CALL not in printed


def test_rounding_is_no_move(record, capsys):
    record(OLD | {CALL: ["closed_form", 10.0000001, 0.0]})
    assert capsys.readouterr().out.endswith("\nNo estimate moved.\n")


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        (PUT, ["sobol", 100.0, 3.0, 81.0, 4.0]),
        (PUT, ["sobol", 100.0, 3.0, math.nan, 4.0]),
        (PUT, ["sobol", 100.0, 3.0]),
        (PUT, None),
        (CALL, ["closed_form", 10.0001, 0.0]),
        (CALL, ["sobol", 10.0001, 1.0]),
    ],
    ids=["beyond the bound", "not a number", "lost a figure", "gone", "exact", "no longer exact"],
)
def test_change_that_errors_do_not_explain_is_refused_unless_it_is_named(record, name, figures):
    new = {key: each for key, each in (OLD | {name: figures}).items() if each}
    with pytest.raises(SystemExit, match=name):
        record(new, "bond, *")
    assert (recorded(), recorded("techniques")) == (OLD, {"put, heston": "moments"})
    record(new, "bond, *", name.replace("auto", "*"))
    assert json.dumps(recorded()) == json.dumps(new)
