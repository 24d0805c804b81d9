"""What keeps a large request's work short and its memory small changes no answer, and leaves its errors true."""

import gc
import weakref
from dataclasses import replace

import numpy as np
import pytest

from requote.engine.exercise import dual, fitting
from requote.engine.greeks import estimator
from requote.engine.greeks.payoffs import Payoff
from requote.engine.jobs import prepare
from requote.engine.numerics.pauses import pausing
from requote.engine.numerics.rounds import Outcome
from requote.engine.sampling.construction import Emphasis, Rotation
from requote.engine.variance import pilot
from tests.engine import trades as t
from tests.engine.exercise.finite_differences import option
from tests.engine.exercise.options import BEST_OF_TWO, assert_between_bounds, asset, bermudan, codes, price, trade

NO_TIME = {"std_error": 1e-5, "max_seconds": 1e-6}
WATCHED = {"monitoring": "continuous"}


def until_round(kind, data, last):
    """The result when time is up after so many rounds, and the number of slices that were run after that."""
    program, outcome, late = prepare(kind, data)[1].program(1), None, 0
    for number in range(10**6):
        try:
            work = program.send(outcome)
        except StopIteration as stop:
            return stop.value.result, late
        runs = number < last or work.essential
        outcome = Outcome(work.merge([work.run(index) for index in range(work.slices)]), 1.0) if runs else None
        late += work.slices * (runs and number >= last)


@pytest.mark.parametrize("model", [None, t.HESTON, t.MERTON])
@pytest.mark.parametrize(
    ("product", "underlying"),
    [
        (t.BARRIER | {"barrier": 80}, "worst_of"),
        (t.BARRIER | {"barrier": 135, "direction": "up"}, "best_of"),
        ({"type": "touch", "lower": 75, "pays_on": "touch", "paid": "touch", "expiry": 1}, "worst_of"),
        (t.LOOKBACK, "worst_of"),
        (t.LOOKBACK | {"option": "put"}, "best_of"),
    ],
)
def test_swapping_bridges_gives_what_observing_each_mix_of_paths_does(product, underlying, model):
    case = prepare("quote", t.request(product | WATCHED | {"underlying": underlying}, t.basket(), model=model))[1].case
    block = case.on(np.random.default_rng(1).standard_normal((case.times.size, case.factors, 200)))
    paths, other = block.paths, block.under(case.bumped(spot=3.0, volatility=0.05)).paths
    for own, found in zip(np.eye(3, dtype=bool)[:, :, None], Payoff(case).for_each(block, other)[0], strict=True):
        mixed = {name: np.where(own, getattr(other, name), getattr(paths, name)) for name in ("spots", "variances")}
        assert found == pytest.approx(block.with_paths(replace(paths, **mixed)).payoffs, abs=1e-10)
        assert not np.allclose(found, block.payoffs)


def test_note_that_starts_later_has_no_delta_when_watched_on_dates():
    """Each asset is seen only over its own spot at the start."""
    note = {"type": "autocallable", "underlying": "worst_of", "start": 0.5, "observations": [1.0, 1.5]}
    note |= {"coupon": 0.02, "coupon_level": 0.8, "call_level": 1, "knock_in": {"level": 0.7}}
    result = t.price(t.request(note, t.basket(), {"paths": 4096}, wanted=["delta"], greeks="central"))
    assert [delta.value for delta in result.greeks.delta] == pytest.approx([0, 0, 0], abs=1e-9)


def test_bumped_cases_that_are_built_for_each_block_give_the_same_greeks(monkeypatch):
    data = t.request(t.BARRIER, t.basket(), {"paths": 512}, t.HESTON, wanted=["gamma", "vega", "theta"])
    kept = t.price(data)
    monkeypatch.setattr(estimator, "_KEPT_SIZE", 0)
    assert t.price(data) == kept


def test_pricing_another_trade_in_every_pause_changes_neither():
    host, guest = t.request(t.ASIAN, wanted=["delta"]), t.request(t.ASIAN, t.market(90), {"paths": 64})
    found = []

    def pause():
        with pausing(lambda: None):
            found.append(t.price(guest))

    with pausing(pause):
        paused = t.price(host)
    assert paused == t.price(host)
    assert len(found) > 5 and found == [t.price(guest)] * len(found)


@pytest.mark.parametrize("model", t.MODELS.values())
def test_case_is_freed_without_the_collector(model):
    case = prepare("quote", t.request(t.ASIAN, model=model))[1].case
    gc.disable()
    try:
        dynamics = weakref.ref(case.bumped(spot=1.0).dynamics)
        assert dynamics() is None
    finally:
        gc.enable()


def test_rotation_of_many_steps_is_orthogonal_and_puts_the_final_level_first():
    lengths = np.random.default_rng(1).uniform(1, 3, 40_000) / 80_000
    rotation, draws = Rotation("pca", lengths, 2, Emphasis()), np.random.default_rng(2).standard_normal((40_000, 2, 3))
    rotated = rotation.apply(draws.copy())
    assert (rotated**2).sum(0) == pytest.approx((draws**2).sum(0))
    assert np.sqrt(lengths / lengths.sum()) @ rotated[:, 0] == pytest.approx(draws[0, 0])
    assert rotation.order[0] == 0 and np.array_equal(np.sort(rotation.order), np.arange(80_000))


def test_pilot_of_one_path_still_finds_a_rare_payoff(monkeypatch):
    monkeypatch.setattr(pilot, "_DRAWS", 1)
    data = t.request(t.EUROPEAN | {"strike": 250}, None, {"paths": 8192}, preset="crude", importance_sampling=True)
    result, expected = t.price(data), t.black_scholes(strike=250)
    assert t.within(result, expected) and result.std_error < 0.1 * expected


def test_each_method_of_a_comparison_takes_one_slice_once_time_is_up():
    quote = t.request(t.GEOMETRIC | {"fixings": t.steps(2000)})
    methods = [{"preset": "crude", "sampler": name} for name in ("pseudo", "sobol", "latin_hypercube")]
    result, slices = until_round("comparison", {"quote": quote, "methods": methods}, 0)
    assert slices == 1 + len(methods)  # and one for the baseline
    for each in result.methods:
        assert t.within(each, t.geometric_asian(count=2000)) and "not_converged" in codes(each)


def test_grids_bias_is_measured_when_pilots_have_used_the_time():
    data = t.request(t.ASIAN, accuracy={"std_error": 1e-6}, model=t.HESTON)
    for result, _ in (until_round("quote", data, rounds) for rounds in (0, 3)):
        assert not result.converged and "time_step_bias" not in codes(result)


@pytest.mark.parametrize("fitted", [False, True])
def test_bounds_hold_with_no_time_for_nested_paths_or_for_a_policy(monkeypatch, fitted):
    monkeypatch.setattr(dual, "LATE_NANOSECONDS", 0)
    monkeypatch.setattr(fitting, "LATE_NANOSECONDS", np.inf if fitted else 0)
    put = trade(bermudan(), asset(85), rate=0.08)
    for terms, expected in [(BEST_OF_TWO, 13.90118), (put, option(put).NPV())]:  # QuantLib's finite differences
        result = price(terms, NO_TIME)
        assert_between_bounds(expected, result)
        assert t.within(result, expected, errors=3)
