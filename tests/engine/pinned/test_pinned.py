"""The engine does what it did when it was recorded. Other tests show that to be right; these notice a change."""

import json

import numpy as np
import pytest

from tests.engine.pinned import survey
from tests.marks import slow_except

TECHNIQUES, ANSWERS = (json.loads((survey.FOLDER / f"{name}.json").read_text()) for name in ("techniques", "answers"))
PAIRS, HEDGES = dict(survey.pairs()), dict(survey.hedges())
SAMPLE = [name for at, name in enumerate(PAIRS) if at % 2 and not name.startswith("cornered")]
"""Each product is in it under some models, and each model with some products."""


def assert_unchanged(name, found):
    """To rounding, which a regression or a difference magnifies: a thousandth of each figure's error."""
    recorded = {key.split(": ")[1]: each for key, each in ANSWERS.items() if key.startswith(f"{name}: ")}
    assert list(found) == list(recorded)
    for label, (choices, *numbers) in found.items():
        assert choices == recorded[label][0], label
        now, then = (np.reshape(each, (-1, 2)) for each in (numbers, recorded[label][1:]))
        slack = 1e-3 * then[:, 1:] + 1e-7 * np.abs(then) + 1e-9
        assert (np.abs(now - then) <= slack).all(), label


@pytest.mark.parametrize("name", PAIRS)
def test_the_same_techniques_apply(name):
    assert survey.techniques_taken(PAIRS[name]) == TECHNIQUES[name]


@pytest.mark.parametrize("name", slow_except(PAIRS, *SAMPLE))
def test_seeded_quotes_are_the_same(name):
    assert_unchanged(name, survey.answers(name, PAIRS[name]))


@pytest.mark.parametrize("name", HEDGES)
def test_seeded_hedges_are_the_same(name):
    assert_unchanged(name, survey.hedge_answers(HEDGES[name]))
