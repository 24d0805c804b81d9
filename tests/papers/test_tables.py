"""The reproduced tables against independent recomputations (recomputed.csv), within four joint standard errors."""

import csv
import math
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr

from requote.service.papers import PAPERS, boyle_sequences
from tests.marks import slow, slow_except

pytestmark = pytest.mark.xdist_group("papers")  # so that each table is computed once

TABLES = {table.name: table for paper in PAPERS for table in paper.tables}
_LINES = Path(__file__).with_name("recomputed.csv").read_text(encoding="utf-8").splitlines()
RECOMPUTED = list(csv.DictReader(line for line in _LINES if not line.startswith("#")))
NAMES = sorted({known["table"] for known in RECOMPUTED})
QUICK = ["boyle-1", "boyle-5", "clewlow-carverhill-2", "clewlow-carverhill-3", "lidebrandt-2", "lidebrandt-4"]


@cache
def computed(name):
    entries = list(TABLES[name].compute())
    cells = {(entry.row, entry.column): entry for entry in entries}
    assert len(cells) == len(entries)
    return cells


def pairs(name):
    return [(computed(name)[known["row"], known["column"]], known) for known in RECOMPUTED if known["table"] == name]


def errors_apart(entry, value, std_error):
    return (entry.ours - float(value)) / math.hypot(entry.std_error, float(std_error), 1e-6 * float(value))


def is_our_own_control(name, entry):
    """The engine's gamma hedge and geometric Asian are not quite the papers', so they have tests of their own."""
    return entry.row in ("Controls", "Both") or (name, entry.column) == ("boyle-2", "Control")


@pytest.mark.parametrize("name", slow_except(NAMES, *QUICK))
def test_our_figures_match_the_recomputed_ones(name):
    apart = {
        (entry.row, entry.column): errors_apart(entry, known["recomputed"], known["std_error"])
        for entry, known in pairs(name)
        if not is_our_own_control(name, entry)
    }
    assert apart
    assert {cell: distance for cell, distance in apart.items() if not abs(distance) < 4} == {}


@pytest.mark.parametrize("name", [name for name in NAMES if name not in QUICK])
def test_first_figures_of_a_long_table_match_the_recomputed_ones(name):
    cells = {(known["row"], known["column"]): known for known in RECOMPUTED if known["table"] == name}
    entries = (entry for entry in TABLES[name].compute() if (entry.row, entry.column) in cells)
    first, second = islice(entries, 2)
    for entry in (first, second):
        known = cells[entry.row, entry.column]
        assert abs(errors_apart(entry, known["recomputed"], known["std_error"])) < 4, entry


@pytest.mark.parametrize("name", slow_except(NAMES, *QUICK))
def test_printed_figures_are_copied_right_and_the_wrong_ones_are_marked(name):
    for entry, known in pairs(name):
        assert entry.printed == (pytest.approx(float(known["printed"]), rel=2e-3) if known["printed"] else None)
        mislabelled = name in ("boyle-2", "boyle-3") and entry.column == "Crude"
        assert mislabelled or (entry.misprint is None) == (known["sound"] == "True"), entry


@pytest.mark.parametrize("name", ["clewlow-carverhill-2", "clewlow-carverhill-3"])
def test_our_hedges_gain_at_least_what_the_papers_corrected_hedges_do(name):
    hedged = [pair for pair in pairs(name) if pair[0].column == "Variance ratio" and is_our_own_control(name, pair[0])]
    assert len(hedged) == 2
    for entry, known in hedged:
        assert errors_apart(entry, known["recomputed"], known["std_error"]) > -4


@pytest.mark.parametrize(("row", "signs"), [("Controls", [1]), ("Both", [1, -1])])
def test_the_hedged_call_has_the_variance_of_plain_black_scholes_hedges(row, signs):
    """Exhibit 2 in NumPy, with the gamma hedge on the centred change in the spot."""
    rate, sigma, steps, paths, dt = 0.1, 0.1, 104, 40_000, 2 / 104
    random = np.random.default_rng(1)
    spots, hedges = np.full((len(signs), paths), 100.0), np.zeros((2, len(signs), paths))
    for step in range(steps):
        deviation = sigma * math.sqrt(2 - step * dt)
        d1 = (np.log(spots / 100) + rate * (2 - step * dt)) / deviation + deviation / 2
        forwards = spots * math.exp(rate * dt)
        ends = forwards * np.exp(sigma * dt**0.5 * np.outer(signs, random.standard_normal(paths)) - sigma**2 * dt / 2)
        square = (ends - forwards) ** 2 - forwards**2 * math.expm1(sigma**2 * dt)
        terms = ndtr(d1) * (ends - forwards), np.exp(-(d1**2) / 2) / (spots * deviation) * square
        hedges += np.array(terms) * math.exp(-rate * (step + 1) * dt)
        spots = ends
    payoffs = math.exp(-2 * rate) * np.maximum(spots - 100, 0).mean(0)
    design = np.vstack([np.ones(paths), hedges.mean(1)]).T
    squares = (payoffs - design @ np.linalg.lstsq(design, payoffs)[0]) ** 2 / 1000
    ours = computed("clewlow-carverhill-2")[row, "Variance"]
    assert abs(errors_apart(ours, squares.mean(), squares.std() / paths**0.5)) < 4


@pytest.mark.slow
@pytest.mark.parametrize("spot", [90, 100, 110])
def test_the_asians_control_has_the_error_of_a_plain_scaled_geometric_asian(spot):
    """Table 2's last block in NumPy, with the geometric average scaled to the arithmetic one's mean."""
    sigma, times, batches = 0.6, np.arange(1, 51) * 0.004, 1500
    normals = np.random.default_rng(spot).standard_normal((batches, 100, 50))
    logs = sigma * 0.004**0.5 * normals.cumsum(2)
    forward, spread = spot * np.exp(0.1 * times).mean(), sigma * np.minimum.outer(times, times).mean() ** 0.5
    d1 = math.log(forward / 100) / spread + spread / 2
    payoffs = np.maximum(spot * np.exp(logs + (0.1 - sigma**2 / 2) * times).mean(2) - 100, 0)
    twins = np.maximum(forward * np.exp(logs.mean(2) - spread**2 / 2) - 100, 0)
    twins -= forward * ndtr(d1) - 100 * ndtr(d1 - spread)
    deviation = math.exp(-0.02) * np.std([np.polyfit(*batch, 1)[1] for batch in zip(twins, payoffs, strict=True)])
    ours = computed("boyle-2")[f"σ 0.6, S₀ {spot}", "Control"]
    assert abs(errors_apart(ours, deviation, deviation / math.sqrt(2 * batches))) < 4


@pytest.mark.parametrize(
    ("name", "method", "column", "expected"),
    [
        ("lidebrandt-2", "Mirrored", "1 asset", 91),
        ("lidebrandt-2", "Aligned", "1 asset", 119),
        ("lidebrandt-2", "Mirrored", "10 assets", 256),
        ("lidebrandt-2", "Aligned", "10 assets", 1085),
        ("lidebrandt-4", "Mirrored", "1 asset", 75),
        ("lidebrandt-4", "Aligned", "1 asset", 81),
        ("lidebrandt-4", "Mirrored", "1 asset, afresh", 790),
        ("lidebrandt-4", "Mirrored", "10 assets", 369),
        ("lidebrandt-4", "Aligned", "10 assets", 901),
    ],
)
def test_resimulation_has_the_variance_ratio_of_a_numpy_trial(name, method, column, expected):
    """The trial came before the engine. It gave no errors, so half a percent stands for its noise and its rounding."""
    ours = computed(name)[f"{method}, 1 day: variance ratio", column]
    assert abs(errors_apart(ours, expected, 0.005 * expected)) < 4


@pytest.mark.parametrize("name", ["lidebrandt-2", slow("lidebrandt-3"), "lidebrandt-4", slow("lidebrandt-5")])
def test_we_beat_the_thesis_but_for_its_one_asset_cliquets(name):
    printed = [entry for entry in computed(name).values() if entry.printed]
    assert len(printed) >= 9
    for entry in printed:
        if not (name[-1] in "45" and entry.column.startswith("1 asset") and entry.row.startswith("Mirrored")):
            assert entry.ours - 4 * entry.std_error > entry.printed, entry


def test_low_discrepancy_sequences_still_lead_at_100_dimensions():
    """Boyle, Broadie and Glasserman's finding, on fewer points."""
    errors = {(entry.row, int(entry.column.split()[0])): entry.ours for entry in boyle_sequences.compare(12_000)}
    for dimensions in (10, 50, 100):
        assert errors["Sobol, bridge", dimensions] < errors["Sobol", dimensions] < errors["Pseudo-random", dimensions]
        assert errors["Faure", dimensions] < errors["Pseudo-random", dimensions]
    for sequence in ("Halton", "Faure", "Sobol"):
        assert errors[sequence, 10] < errors[sequence, 100]
