"""A book ends on time. The clock here moves a millisecond each time that it is read, as it is at every pause."""

import itertools
from types import SimpleNamespace

import pytest

from requote.engine import Pricer
from requote.engine.books import stresses
from requote.engine.numerics import clock
from tests.engine.books.books import SIMULATED, book, near, option, position, value

NOT_VALUED = "urn:requote:not-valued"


@pytest.fixture(autouse=True)
def ticking(monkeypatch):
    readings = itertools.count()
    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=lambda: next(readings) / 1000))
    monkeypatch.setattr(clock, "_STOPPED", type(clock._STOPPED)("stopped", default=0.0))


def asians(count):
    return [position(at, 1, "A", option("asian", "call", 90 + at / count), method=SIMULATED) for at in range(count)]


def run(request):
    """The pauses of the write-up are not watched, and so take no time."""
    started = clock.now()
    result = Pricer().book(request)
    assert clock.now() - started < request["accuracy"]["max_seconds"] + 1
    return result


def test_unreachable_target_leaves_time_for_every_first_estimate_and_for_the_scenarios():
    held = asians(20)
    result = run(book(*held, accuracy={"std_error": 1e-9, "max_seconds": 2}, scenarios=[{"spot": 0.1}]))
    assert not result.converged and near(result.total, value(held)) and result.total.std_error < 0.2
    assert near(result.scenarios[0].pnl, value(held, scenario={"spot": 0.1}) - value(held))


def test_positions_without_an_estimate_are_not_valued_and_leave_no_total():
    held = asians(1000)
    result = run(book(*held, accuracy={"max_seconds": 0.1}, greeks=["delta"], scenarios=[{}], value_at_risk=[0.5]))
    valued = [each for each in result.positions if each.result]
    assert 0 < len(valued) < len(held)
    assert {each.error.type for each in result.positions if not each.result} == {NOT_VALUED}
    assert (result.total, result.greeks, result.value_at_risk[0].loss, result.converged) == (None, None, None, False)
    assert (result.scenarios[0].pnl, result.scenarios[0].error.type) == (None, NOT_VALUED)


def test_scenarios_of_an_american_are_broken_off_and_the_total_stands():
    american = position(0, 1, "A", option("american", "put", 100))
    scenarios = [{"spot": at / 1000, "volatility": 0.01} for at in range(40)]
    started = clock.now()
    Pricer().book(book(american, accuracy={"max_seconds": 3600}))
    accuracy = {"max_seconds": 3 * (clock.now() - started), "paths": 1024}
    result = run(book(american, accuracy=accuracy, scenarios=scenarios, value_at_risk=[0.95]))
    assert result.total and result.value_at_risk[0].loss is None
    assert {(each.pnl, each.error.type) for each in result.scenarios} == {(None, NOT_VALUED)}
    assert "scenarios_failed" in [each.code for each in result.warnings]


def test_gain_is_given_only_if_every_position_has_added_to_it(monkeypatch):
    monkeypatch.setattr(stresses, "_SCENARIOS_AT_ONCE", 20)
    monkeypatch.setattr(stresses, "MAX_SLICES", 1)
    held, scenarios = asians(7), [{"spot": 0.1 + at / 10_000} for at in range(2000)]
    result = run(book(*held, accuracy={"max_seconds": 3}, scenarios=scenarios, value_at_risk=[0.95]))
    gains = [each.pnl for each in result.scenarios if each.pnl]
    assert 0 < len(gains) < len(scenarios) and result.value_at_risk[0].loss is None
    assert near(gains[-1], value(held, scenario=scenarios[len(gains) - 1]) - value(held)) and gains[-1].std_error < 2


def test_quote_that_made_way_for_the_scenarios_goes_on_to_the_bits_of_one_that_did_not():
    heavy = position(0, 1, "A", option("asian", "call", 100), method={"preset": "crude"})
    request = book(heavy, accuracy={"paths": 3_000_000}, scenarios=[{"rate": 0}])
    started = clock.now()
    unhurried = Pricer().book(request | {"accuracy": {"paths": 3_000_000, "max_seconds": 3600}})
    request["accuracy"]["max_seconds"] = 1.8 * (clock.now() - started)
    hurried = Pricer().book(request)
    assert hurried.total == unhurried.total and hurried.converged
