"""Re-quotes that reuse a policy, and work that is split between processes."""

from pathlib import Path

import pytest

from requote.engine.anchors.anchor import NUMERICS, Anchor
from requote.engine.anchors.refinement import refinement
from requote.engine.exercise import stored
from requote.engine.jobs import parse, start
from requote.engine.numerics.rounds import Outcome
from tests.engine.exercise.finite_differences import option
from tests.engine.exercise.options import american, assert_between_bounds, asset, bermudan, codes, finish, gap, trade


@pytest.fixture(scope="module")
def anchor():
    return Anchor.model_validate_json(finish(trade(bermudan())).anchor.model_dump_json())


def test_a_small_move_of_volatility_reuses_the_policy_but_not_the_price(anchor):
    request = trade(bermudan(), asset(101, 0.2002))
    finished = finish(request, anchor.model_copy(update={"price": 1e6}), seed=2)
    assert "policy_reused" in codes(finished.result) and finished.result.anchor.used_as == "policy"
    assert_between_bounds(option(request).NPV(), finished.result)
    assert gap(finished.result) < 0.002
    assert finished.anchor.policy["numbers"] == anchor.policy["numbers"]
    assert refinement([finished.anchor.model_copy(update={"requotes": 5, "target": 1e-4})]) is None


@pytest.mark.parametrize(
    "moved",
    [
        trade(bermudan(), asset(120)),
        trade(bermudan(), asset(volatility=0.21)),
        trade(bermudan(), rate=0.04),
        trade(bermudan(), as_of=0.1),
        trade(bermudan(), asset(dividends=[{"time": 0.5, "amount": 2}])),
    ],
    ids=["spot", "volatility", "rate", "time", "dividend"],
)
def test_a_policy_that_the_market_has_left_behind_is_not_used(anchor, moved):
    assert finish(moved, anchor).result == finish(moved).result


@pytest.mark.parametrize(
    "damage", [{"numbers": "AAAA"}, {"numbers": 7}, {"paths": 10**9}, {"gap": None}, {"digest": ""}]
)
def test_a_damaged_policy_is_not_used(anchor, damage):
    damaged = anchor.model_copy(update={"policy": anchor.policy | damage})
    assert finish(trade(bermudan()), damaged).result == finish(trade(bermudan())).result


def test_a_policy_of_the_first_releases_format_opens_and_is_fitted_again():
    """It is given today's numerics, so that it is its format that rules it out."""
    released = Anchor.model_validate_json(Path(__file__).with_name("anchor_2261009.json").read_text())
    request = trade(bermudan(dates=2))
    finished = finish(request, released.model_copy(update={"numerics": NUMERICS}))
    assert finished.result == finish(request).result
    assert finished.anchor.id == released.id and finished.anchor.policy != released.policy


def test_a_policy_is_used_only_under_the_numerics_that_fitted_it(anchor):
    request = trade(bermudan())
    assert "policy_reused" in codes(finish(request, anchor).result)
    assert finish(request, anchor.model_copy(update={"numerics": NUMERICS - 1})).result == finish(request).result


def test_a_policy_that_turns_out_poor_is_fitted_again(anchor, monkeypatch):
    recall = stored.recall

    def spoiled(policy, *arguments):
        found = recall(policy, *arguments)
        for date in range(policy.dates.last):
            policy.rule(date).values[:] *= 3
        return found

    monkeypatch.setattr(stored, "recall", spoiled)
    result = finish(trade(bermudan(), asset(volatility=0.2002)), anchor).result
    assert "policy_reused" not in codes(result) and gap(result) < 0.002


def test_with_resimulation_off_no_policy_is_read_or_written(anchor):
    finished = finish(trade(bermudan()) | {"method": {"resimulation": "off"}}, anchor)
    assert finished.anchor is None and "policy_reused" not in codes(finished.result)


@pytest.mark.parametrize("method", ["regression", "random_tree", "bundling"])
def test_a_job_rebuilt_for_every_round_gives_the_same_bits(method):
    request = trade(american()) | {
        "accuracy": {"paths": 512},
        "method": {"early_exercise": method, "steps_per_year": 4},
    }
    journal = []
    while True:
        program = start(parse("quote", request), 1)
        try:
            work = next(program)
            for outcome in journal:
                work = program.send(outcome)
        except StopIteration as stop:
            assert stop.value == finish(request)
            return
        parts = [work.run(index) for index in reversed(range(work.slices))][::-1]
        journal.append(Outcome(work.merge(parts), 0.0))
