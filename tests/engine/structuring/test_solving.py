"""`solve`, against the roots of Black and Scholes's formula and of a lattice that shares no code with the engine."""

import json
import re

import numpy as np
import pytest
from scipy.optimize import brentq

from requote.engine import InvalidRequest, Pricer, PricingError
from requote.engine.anchors.anchor import trade_key
from requote.engine.jobs import parse
from requote.service.cli import main
from tests.engine import trades as t
from tests.engine.structuring.lattice import note_value
from tests.engine.structuring.notes import AS_A_SCRIPT, AUTOMATIC, CALLABLE, quote

AT_EXPIRY = AUTOMATIC | {"knock_in": {"level": 0.7}}
COUPON = {"for": "coupon", "price": 99}
BARRIER = {"for": "knock_in.level", "price": 101.5}


def solved(product, term, price, market=None, error=0.02, **fields):
    return quote(product, market, error, solve={"for": term, "price": price}, **fields)


def coupon_of(note, price):
    return brentq(lambda coupon: note_value(note | {"coupon": coupon}, t.market()) - price, 0, 0.1)


def barrier_of(price):
    return brentq(lambda level: note_value(AT_EXPIRY | {"knock_in": {"level": level}}, t.market()) - price, 0.4, 0.8)


@pytest.mark.parametrize("guess", [0, 0.001, 0.025, 0.5])
def test_a_coupon_is_found_from_any_guess(guess):
    result = solved(AUTOMATIC | {"coupon": guess}, "coupon", 99)
    assert t.within(result.solution, coupon_of(AUTOMATIC, 99))
    assert result.price == 99 and result.converged and result.std_error <= 0.02
    assert sum(each.value.value for each in result.payments) == pytest.approx(99, abs=1e-6)


@pytest.mark.parametrize("guess", [0.1, 0.7])
def test_a_barrier_is_found(guess):
    result = solved(AT_EXPIRY | {"knock_in": {"level": guess}}, "knock_in.level", 101.5)
    assert t.within(result.solution, barrier_of(101.5)) and result.solution.std_error < 0.002


@pytest.mark.parametrize(("product", "term"), [(CALLABLE, "product.coupon"), (AS_A_SCRIPT, "parameters.coupon")])
def test_a_callable_notes_coupon_is_found(product, term):
    result = solved(product, term, 99)
    assert t.within(result.solution, coupon_of(CALLABLE, 99))
    assert result.bounds.lower.value <= 99 == pytest.approx(result.bounds.upper.value)


@pytest.mark.parametrize("price", [0.01, 5, 60])
def test_a_formula_is_solved_exactly(price):
    result = solved(t.EUROPEAN, "strike", price)
    assert t.black_scholes(strike=result.solution.value) == pytest.approx(price, rel=1e-8)
    assert (result.solution.std_error, result.paths) == (0, 0)


def test_the_greeks_are_those_at_the_solution():
    result = solved(t.GEOMETRIC, "strike", 2, error=0.002, greeks=["delta"], method={"closed_form": False})
    strike = brentq(lambda strike: t.geometric_asian(strike=strike) - 2, 100, 130)
    delta = (t.geometric_asian(100.01, strike=strike) - t.geometric_asian(99.99, strike=strike)) / 0.02
    assert t.within(result.solution, strike)
    assert t.within(result.greeks.delta[0], delta, other_error=0.04 * result.solution.std_error)


def test_between_picks_one_of_two_roots():
    code = "pay(abs(spot(0, expiry) - strike), expiry)"
    straddle = {"type": "script", "times": {"expiry": 1}, "parameters": {"strike": 100}, "code": code}
    for between in ([50, 100], [110, 200]):
        result = quote(straddle, solve={"for": "parameters.strike", "price": 25, "between": between})
        strike = brentq(lambda k: t.black_scholes(strike=k) + t.black_scholes(strike=k, sign=-1) - 25, *between)
        assert t.within(result.solution, strike)


def test_a_term_with_no_value_is_found_between_its_limits():
    result = quote(AUTOMATIC, solve={"for": "max_loss", "price": 101.5, "between": [0, 1]})
    assert t.within(result, note_value(AUTOMATIC | {"max_loss": result.solution.value}, t.market()))


@pytest.mark.parametrize(
    ("product", "term", "price", "words"),
    [
        (AT_EXPIRY, "knock_in.level", 130, "no knock_in.level gives a price of 130.*within reach"),
        (AUTOMATIC, "coupon", 50, "From 0 to .*within reach"),
        (t.EUROPEAN, "strike", 101, "within reach are .* to 100"),
        (AUTOMATIC | {"knock_in": None}, "gearing", 90, "within reach"),
    ],
)
def test_a_price_out_of_reach_fails(product, term, price, words):
    with pytest.raises(PricingError, match=f"solve: .*{words}"):
        solved(product, term, price)


def test_a_price_that_is_jumped_over_fails():
    fixed = {"history": {"fixings": [{"time": 1, "spots": [104]}]}}
    with pytest.raises(PricingError, match="At 104 the price jumps"):
        solved(t.DIGITAL | {"payment": 2}, "strike", 0.5, t.market(as_of=1.5), **fixed)


@pytest.mark.parametrize(
    ("solve", "field"),
    [
        *(({"for": term}, "solve.for") for term in ("cupon", "memory", "knock_in", "initial", "initial[1]", "a b")),
        ({"for": "observations.count"}, "solve.for"),
        ({"for": "max_loss"}, "solve.for"),
        ({"for": "coupon", "between": [0.1, 0]}, "solve.between"),
        ({}, "solve.for"),
    ],
)
def test_what_cannot_be_solved_for_is_refused(solve, field):
    with pytest.raises(InvalidRequest) as refusal:
        parse("quote", t.request(AUTOMATIC) | {"solve": {"price": 99, **solve}})
    assert [each.field for each in refusal.value.errors] == [field]


def test_a_comparison_does_not_solve():
    with pytest.raises(InvalidRequest, match=r"quote\.solve"):
        Pricer().compare({"quote": t.request(AUTOMATIC) | {"solve": COUPON}})


def test_the_command_solves(tmp_path, capsys):
    (tmp_path / "call.json").write_text(json.dumps(t.request(t.EUROPEAN)))
    assert main(["price", str(tmp_path / "call.json"), "--solve", "strike=5"]) == 0
    strike = float(re.search(r"^Solution +([\d.]+)", capsys.readouterr().out, re.MULTILINE)[1])
    assert t.black_scholes(strike=strike) == pytest.approx(5, rel=1e-4)


def test_it_leaves_no_anchor():
    request = t.request(AUTOMATIC) | {"solve": COUPON}
    assert trade_key(parse("quote", request)) is None and t.finish(request).anchor is None


@pytest.mark.parametrize("seeds", [60, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.parametrize("solve", [COUPON, BARRIER], ids=["coupon", "barrier"])
def test_the_solutions_error_is_true(solve, seeds):
    truth = coupon_of(AT_EXPIRY, 99) if solve is COUPON else barrier_of(solve["price"])
    found = [t.price(t.request(AT_EXPIRY) | {"solve": solve}, seed).solution for seed in range(seeds)]
    chance = 2 / np.sqrt(2 * seeds)
    assert 0.6 - chance < t.rms([(each.value - truth) / each.std_error for each in found]) < 1.1 + chance
