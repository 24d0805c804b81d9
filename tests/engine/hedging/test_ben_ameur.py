"""The paper's seven tables against independent recomputations (ben_ameur.csv)."""

import csv
import math
from functools import cache
from pathlib import Path

import pytest

from requote.service.papers.ben_ameur import PAPER

pytestmark = pytest.mark.xdist_group("ben-ameur")  # so that each table is computed once

_LINES = Path(__file__).with_name("ben_ameur.csv").read_text(encoding="utf-8").splitlines()
KNOWN = list(csv.DictReader(line for line in _LINES if not line.startswith("#")))


@cache
def pairs(table):
    cells = {(entry.row, entry.column): entry for entry in PAPER.tables[table - 1].compute()}
    return [(cells[known["row"], known["column"]], known) for known in KNOWN if known["table"] == str(table)]


@pytest.mark.parametrize("table", [1, 2, 3])
def test_formulas_match_every_printed_and_recomputed_figure(table):
    assert len(pairs(table)) == 20
    for entry, known in pairs(table):
        assert entry.ours == pytest.approx(float(known["printed"]), abs=1e-4), entry
        assert entry.ours == pytest.approx(float(known["recomputed"]), rel=1e-6), entry


@pytest.mark.parametrize("table", [4, 5, 6, 7])
def test_simulated_tables_are_within_four_errors_of_the_recomputed_ones(table):
    estimates = [(entry, known) for entry, known in pairs(table) if "half-width" not in entry.row]
    assert len(estimates) >= 5
    for entry, known in estimates:
        for value, error in [("recomputed", "std_error"), ("fine", "fine_std_error")][: 1 + bool(known["fine"])]:
            assert abs(entry.ours - float(known[value])) < 4 * math.hypot(entry.std_error, float(known[error])), entry


@pytest.mark.parametrize("table", [4, 5, 6, 7])
def test_each_technique_narrows_the_interval_as_far_as_the_recomputation_does(table):
    """With the twin, a half-width rests on the few paths where the two part, and is known to about a tenth."""
    widths = [(entry, known) for entry, known in pairs(table) if "half-width" in entry.row]
    assert len(widths) >= 5
    for entry, known in widths:
        assert entry.ours == pytest.approx(float(known["recomputed"]), rel=0.4 if table > 5 else 0.1), entry


@pytest.mark.parametrize("table", range(1, 8))
def test_printed_figures_are_copied_right_and_the_twice_discounted_ones_are_marked(table):
    for entry, known in pairs(table):
        assert entry.printed == (float(known["printed"]) if known["printed"] else None)
        assert (entry.misprint is not None) == (table > 5 and entry.row == "Cost")


def test_importance_sampling_finds_the_default_that_the_paper_never_saw():
    (entry,) = (entry for entry, _ in pairs(4) if (entry.row, entry.column) == ("Default", "a = 150"))
    assert entry.printed is None
    assert entry.std_error < 0.05 * entry.ours
