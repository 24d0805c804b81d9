"""Exact cases, conventions of time, stopping rules and reproducibility."""

import math

import pytest

from requote.engine import Pricer
from requote.engine.jobs import parse, start
from requote.engine.numerics.rounds import Outcome
from tests.engine import trades as t

PAST = {"fixings": [{"time": -0.5, "spots": [108]}, {"time": -0.25, "spots": [112]}]}


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (t.request({**t.EUROPEAN, "expiry": 0}, t.market(105)), 5),
        (t.request({**t.EUROPEAN, "expiry": 0}, t.market(105), history={"fixings": [{"time": 0, "spots": [107]}]}), 7),
        (t.request(t.EUROPEAN, t.market(volatility=0)), 100 - 100 * math.exp(-0.05)),
        (t.request(t.EUROPEAN, t.market(110, 0, 0, dividends=[{"time": 1, "amount": 4}])), 6),
        (t.request({**t.EUROPEAN, "option": "put"}, t.market(3, 0, 0, dividends=[{"time": 0.5, "amount": 4}])), 100),
        (t.request({**t.ASIAN, "fixings": [-0.5, -0.25], "expiry": 0.5}, history=PAST), 10 * math.exp(-0.025)),
        (t.request({**t.CLIQUET, "start": -0.5, "resets": [-0.25, 0]}, t.market(140), history=PAST), 100 / 27 + 8),
        (t.request({**t.BARRIER, "rebate": 3}, history={"minimum": 90}), 3 * math.exp(-0.05)),
        (t.request({**t.LOOKBACK, "strike": 100, "monitoring": [-0.5, -0.25]}, history=PAST), 12 * math.exp(-0.05)),
    ],
)
def test_trade_with_nothing_left_to_chance_is_exact(data, expected):
    result = t.price(data)
    assert result.price == pytest.approx(expected, abs=1e-11)
    assert (result.std_error, result.paths, result.converged) == (0, 0, True)


def test_trade_already_paid_is_worth_nothing_and_needs_no_fixings():
    result = t.price(t.request(t.ASIAN, t.market(as_of=1.5), wanted=["delta", "theta"]))
    assert (result.price, result.greeks.delta[0].value, result.greeks.theta.value) == (0, 0, 0)
    assert [warning.code for warning in result.warnings] == ["already_paid"]


def test_bare_date_is_the_end_of_that_day_in_utc():
    data = t.request({**t.EUROPEAN, "expiry": "2026-12-19"}, t.market(as_of="2026-12-18T13:00:00+01:00"))
    assert t.price(data).price == pytest.approx(t.black_scholes(years=1.5 / 365), abs=1e-10)


@pytest.mark.parametrize(
    ("start_date", "end", "every", "dates"),
    [
        ("2027-01-31", "2027-04-30", "1M", ["2027-02-28", "2027-03-31", "2027-04-30"]),
        ("2027-01-07", "2027-01-12", "1B", ["2027-01-08", "2027-01-11", "2027-01-12"]),
        ("2027-01-01", "2027-01-29", "2W", ["2027-01-15", "2027-01-29"]),
    ],
)
def test_recurring_schedule_is_its_list_of_dates(start_date, end, every, dates):
    schedules = {"start": start_date, "end": end, "every": every}, dates
    one, other = (
        t.price(t.request({**t.GEOMETRIC, "fixings": each}, t.market(as_of="2027-01-01"))) for each in schedules
    )
    assert one.price == other.price


@pytest.mark.parametrize("paths", [2, 10, 1000, 100_000])
@pytest.mark.parametrize("method", [{}, {"preset": "crude"}, {"antithetic": True}, {"sampler": "latin_hypercube"}])
def test_run_has_the_paths_asked_for(paths, method):
    result = t.price(t.request(t.ASIAN, None, {"paths": paths}, **method))
    assert result.paths == (4 if paths == 2 and result.method.antithetic else paths)
    assert result.std_error > 0


def test_relative_error_is_reached():
    result = t.price(t.request(t.CLIQUET, None, {"relative_error": 3e-4}))
    assert 1e-4 < result.std_error / result.price <= 3e-4


def test_best_estimate_so_far_returns_when_time_is_up():
    result = t.price(t.request(t.GEOMETRIC, None, {"std_error": 1e-9, "max_seconds": 1e-6}, preset="crude"))
    assert not result.converged and t.within(result, t.geometric_asian())
    assert [warning.code for warning in result.warnings] == ["not_converged"]


def test_result_does_not_depend_on_who_runs_which_slice():
    data = t.request(t.CLIQUET, t.basket(), {"paths": 600_000}, t.MERTON)
    journal, widest = [], 0

    def rebuilt():
        program = start(parse("quote", data), 1)
        work = next(program)
        for outcome in journal:
            work = program.send(outcome)
        return work

    while True:
        try:
            work = rebuilt()
        except StopIteration as stop:
            assert stop.value.result == t.price(data) and widest > 1
            return
        widest = max(widest, work.slices)
        parts = [work.run(index) for index in reversed(range(work.slices))]
        journal.append(Outcome(work.merge(parts[::-1]), 0.0))


def test_reported_method_can_be_sent_back():
    first = t.price(t.request(t.ASIAN, t.basket(), {"paths": 4096}, wanted=["delta", "gamma"]))
    again = t.price(t.request(t.ASIAN, t.basket(), {"paths": 4096}, wanted=["delta", "gamma"], **dict(first.method)))
    assert again == first


def test_comparison_runs_all_that_apply_against_crude():
    results = Pricer().compare({"quote": t.request(t.ASIAN, None, {"paths": 16_384}, seed=1)}).methods
    by_control = {tuple(result.method.controls): result for result in results if result.method.preset == "crude"}
    assert (results[0].variance_ratio, results[0].efficiency_ratio) == (1, 1)
    assert by_control["geometric_asian",].variance_ratio > 500
    assert ("call_spreads",) not in by_control
    assert all(t.within(result, results[-1].price, other_error=results[-1].std_error) for result in results)


def test_comparison_names_the_method_that_it_refuses():
    with pytest.raises(ValueError, match=r"methods\[1\].controls: call_spreads"):
        Pricer().compare({"quote": t.request(t.ASIAN), "methods": [{}, {"controls": ["call_spreads"]}]})


def test_one_correlation_for_every_pair_is_its_matrix():
    nearly = [[1, 0.3, 0.3], [0.3, 1, 0.3 + 1e-13], [0.3, 0.3 + 1e-13, 1]]
    one, other = (t.price(t.request(t.CLIQUET, t.basket(correlation=each), {"paths": 2048})) for each in (0.3, nearly))
    assert one.price == pytest.approx(other.price, abs=1e-9)


@pytest.mark.parametrize("paths", [2, 16, 29])
@pytest.mark.parametrize("bounds", [{}, {"local_floor": -0.05, "local_cap": 0.05}, {"local_cap": 0.05}])
def test_cliquet_without_global_bounds_on_very_few_paths(bounds, paths):
    product = {"type": "cliquet", "start": 0, "resets": t.steps(4), **bounds}
    result = t.price(t.request(product, None, {"paths": paths}, preset="crude"))
    assert 0 < result.std_error < 10
    assert t.within(result, t.price(t.request(product)).price)


@pytest.mark.parametrize("preset", ["auto", "crude"])
@pytest.mark.parametrize(
    ("product", "at", "history"),
    [
        ({**t.BARRIER, "barrier": 110, "strike": 110, "direction": "up"}, None, None),
        ({**t.EUROPEAN, "option": "put", "strike": 0}, t.basket(), None),
        ({**t.EUROPEAN, "weights": [-1, -1, -1]}, t.basket(), None),
        ({**t.ASIAN, "option": "put"}, t.market(as_of=0.2), {"fixings": [{"time": 1 / 6, "spots": [700]}]}),
    ],
)
def test_trade_that_can_never_pay_ends_though_its_target_is_relative(product, at, history, preset):
    result = t.price(t.request(product, at, {"relative_error": 0.01}, history=history, preset=preset))
    assert t.within(result, 0) and result.converged and result.paths < 10**6
    assert "never_pays" in [warning.code for warning in result.warnings]


def test_run_with_a_fitted_control_that_is_cut_short_says_so():
    accuracy = {"std_error": 1e-9, "max_seconds": 1e-6}
    result = t.price(t.request(t.ASIAN, accuracy=accuracy, preset="crude", controls=["geometric_asian"]))
    assert result.converged is False and [each.code for each in result.warnings] == ["not_converged"]
