"""A sweep under surfaces against tiny differences of the same paths."""

import numpy as np
import pytest

from requote.engine.jobs import prepare
from requote.engine.models.sweeps import Seeds
from tests.engine import trades as t
from tests.engine.test_smiles import DIVIDENDS, quotes

PATHS, NUDGE = 64, 1e-7


@pytest.fixture(scope="module")
def swept():
    """Two payoffs, linear in the spots, whose seeds end at any row. The steps are both long and short."""
    quanto = {"rate": 0.02, "fx_volatility": 0.1, "correlation": 0.5}
    surface = {"spot": 100, "volatility": {"quotes": quotes()}}
    assets = [surface | {"dividends": DIVIDENDS}, surface | {"quanto": quanto}, {"spot": 100, "volatility": 0.2}]
    request = t.request(t.ASIAN, {"rate": 0.05, "correlation": 0, "assets": assets}, steps_per_year=60)
    case, random = prepare("quote", request)[1].case, np.random.default_rng(1)
    block = case.on(random.standard_normal((case.times.size, case.factors, PATHS)))
    seeds = random.standard_normal((2, case.rows.size, 3, PATHS))
    seeds *= np.arange(case.rows.size)[:, None, None] < random.integers(case.rows.size + 1, size=(2, 1, 3, PATHS))
    return block, seeds, case.dynamics.sweep(block.paths, Seeds(case.rows, seeds))


def assert_is_the_difference(found, block, seeds, other):
    rows = block.case.rows
    expected = (seeds * (other.paths.at(rows) - block.paths.at(rows))).sum(1)
    assert np.abs(found - expected).max() < 1e-4 * np.abs(expected).max()


@pytest.mark.parametrize("kind", ["spot", "volatility", "rate"])
def test_an_effect_is_what_the_move_does_to_each_path(swept, kind):
    block, seeds, sweep = swept
    nudged = block.case.bumped(**{kind: NUDGE * (100 if kind == "spot" else 1)})
    change = block.case.dynamics.change_to(nudged.dynamics, False)
    assert_is_the_difference(sweep.effect(change), block, seeds, nudged.on(block.draws))


def test_the_derivatives_by_the_normals_are_what_a_move_of_the_draws_does(swept):
    block, seeds, sweep = swept
    moves = NUDGE * np.random.default_rng(2).standard_normal(block.draws.shape)
    assert_is_the_difference((sweep.normals * moves).sum(1), block, seeds, block.case.on(block.draws + moves))
