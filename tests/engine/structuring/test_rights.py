"""Issuer calls and rights in scripts, against a lattice that shares no code with the engine."""

import math

import numpy as np
import pytest

from requote.engine import InvalidRequest, Pricer
from tests.engine import trades as t
from tests.engine.pinned.survey import GREEKS
from tests.engine.structuring.lattice import note_value
from tests.engine.structuring.notes import AS_A_SCRIPT, AUTOMATIC, CALLABLE, NOTE, PAIR, assert_between_bounds, quote

BOTH_FORMS = pytest.mark.parametrize("product", [CALLABLE, AS_A_SCRIPT], ids=["note", "script"])
LATER = [round(0.25 * date + 0.05, 2) for date in range(1, 7)]


def truth(spot=100, volatility=0.2, rate=0.05, now=0, **state):
    return note_value(CALLABLE, t.market(spot, volatility, rate, now), 4096, **state)


def history(*spots):
    return {"fixings": [{"time": 0.25 * date, "spots": [spot]} for date, spot in enumerate(spots, 1)]}


def script(*code):
    return {"type": "script", "times": {"dates": [0.5, 1, 1.5]}, "code": list(code)}


@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"issuer_call": [False, False, True, False, True, True], "call_coupon": 0.01},
        {"call_level": 1.1, "participation": 0.3, "final_coupon": 0.02, "max_loss": 0.2},
        {"payments": LATER, "funding_spread": 0.01},
        {"knock_in": {"level": 0.75, "monitoring": t.steps(18, 1.5)}, "memory": False},
    ],
    ids=["plain", "some dates", "snowball", "paid later", "watched monthly"],
)
def test_a_callable_note_lies_between_its_bounds(terms):
    result = quote(CALLABLE | terms)
    assert_between_bounds(note_value(CALLABLE | terms, t.market()), result)
    assert result.price == result.bounds.upper.value
    assert t.within(result, sum(each.value.value for each in result.payments), other_error=0.1)


def test_a_callable_worst_of_lies_between_its_bounds():
    note = CALLABLE | {"initial": [100, 100], "coupon": 0.04}
    assert_between_bounds(note_value(note, PAIR, 384), quote(note, PAIR))


@BOTH_FORMS
def test_it_has_its_greeks(product):
    result = t.price(t.request(product, t.market(), {"paths": 2**15}, wanted=GREEKS, resimulation="off"))
    greeks, spans = (
        result.greeks,
        {"spot": (100, 1), "volatility": (0.2, 0.005), "rate": (0.05, 0.002), "now": (0, 0.01)},
    )
    expected = [(truth(**{name: at + by}) - truth(**{name: at - by})) / (2 * by) for name, (at, by) in spans.items()]
    expected.append(truth(101) - 2 * truth() + truth(99))
    found = [greeks.delta[0], greeks.vega[0], greeks.rho, greeks.theta, greeks.gamma[0]]
    assert_between_bounds(truth(), result)
    for estimate, value in zip(found, expected, strict=True):
        assert t.within(estimate, value) and estimate.std_error < 0.2 * abs(value)


@BOTH_FORMS
@pytest.mark.parametrize(
    ("spots", "state"), [((75, 78), {"missed": 2}), ((65, 85), {"knocked_in": True})], ids=["owed", "knocked in"]
)
def test_its_state_comes_from_its_history(product, spots, state):
    result = quote(product, t.market(88, as_of=0.6), history=history(*spots))
    assert_between_bounds(truth(88, now=0.6, **state), result)
    assert not t.within(result, truth(88, now=0.6))


@BOTH_FORMS
def test_on_an_observation_date_the_issuer_chooses_today(product):
    called = quote(product, t.market(130, as_of=0.25))
    assert (called.price, called.std_error, called.expected_life.value) == (pytest.approx(102.5), 0, 0)
    assert_between_bounds(2.5 + truth(85, now=0.25), quote(product, t.market(85, as_of=0.25)))


@BOTH_FORMS
def test_after_its_last_right_it_is_an_ordinary_trade(product):
    result = quote(product, t.market(85, as_of=1.3), history=history(*[90] * 5))
    assert result.bounds is None
    coarse, fine = (note_value(NOTE, t.market(85, as_of=1.3), cells) for cells in (1024, 2048))
    assert t.within(result, fine, other_error=fine - coarse)


@BOTH_FORMS
@pytest.mark.parametrize(("rate", "dates"), [(0.05, 1), (0.15, 6)])
def test_with_no_volatility_a_dear_coupon_is_called_and_a_cheap_one_kept(product, rate, dates):
    result = quote(product, t.market(volatility=0, rate=rate))
    discounts = [math.exp(-rate * 0.25 * date) for date in range(1, dates + 1)]
    assert result.price == pytest.approx(2.5 * sum(discounts) + 100 * discounts[-1])
    assert result.expected_life.value == pytest.approx(0.25 * dates)


@pytest.mark.parametrize("model", ["merton", "heston"])
def test_a_call_that_is_never_worth_making_changes_nothing(model):
    dear = {"call_coupon": 1, "issuer_call": True}
    plain, result = (quote(note, error=0.05, model=t.MODELS[model]) for note in (NOTE, NOTE | dear))
    assert t.within(result, plain.price, other_error=plain.std_error)


@BOTH_FORMS
def test_it_is_requoted(product):
    pricer, ways = Pricer(), []
    for tick in range(5):
        spot, now = 100 - 0.1 * tick, 1e-5 * tick
        result = pricer.quote(t.request(product, t.market(spot, as_of=now), {"std_error": 0.04}, seed=tick))
        assert_between_bounds(truth(spot, now=now), result)
        ways.append(result.anchor and result.anchor.used_as)
        pricer.refine()
    assert ways[0] is None and all(ways[1:]) and ways[-1] == "expansion"


@BOTH_FORMS
def test_it_has_its_scenarios(product):
    moves = [{"spot": -0.2}, {"spot": 0.1, "volatility": 0.1}, {"rate": -0.03}, {"as_of": 0.2}]
    moves += [{"spot": -0.35, "as_of": 0.3}, {"spot": 0.3, "as_of": 0.3}]
    later = [truth(80), truth(110, 0.3), truth(rate=0.02), truth(now=0.2)]
    later += [truth(65, now=0.3, missed=1, knocked_in=True), 102.5]
    book = {"market": t.market(name="A"), "scenarios": moves, "accuracy": {"paths": 8192}, "method": {"seed": 1}}
    result = Pricer().book(book | {"positions": [{"id": 1, "assets": ["A"], "product": product}]})
    for move, scenario, value in zip(moves, result.scenarios, later, strict=True):
        assert t.within(scenario.pnl, value - truth()), move
        assert scenario.pnl.std_error < 0.15, move


def test_a_holders_right_is_a_bermudan():
    """The value is that of Longstaff and Schwartz's (2001) Table 1, by finite differences."""
    code = ["for t in dates:", "    holder_may_end(max(40 - spot(0, t), 0), t)"]
    put = {"type": "script", "times": {"dates": t.steps(50)}, "code": code}
    result = quote(put, t.market(36, 0.2, 0.06), error=0.004)
    assert_between_bounds(4.478, result, widest=0.01)
    assert result.price == result.bounds.lower.value


def test_a_script_ends_as_the_note_that_it_writes():
    code = [line.replace("issuer_may_end(1, t)", "pass") for line in AS_A_SCRIPT["code"]]
    code[-1:-1] = ["    if performance >= 1:", "        pay(1, t)", "        stop()"]
    note, result = quote(AUTOMATIC), quote(AS_A_SCRIPT | {"code": code})
    assert [each.time for each in result.end_probabilities] == pytest.approx([0.25, 0.5, 0.75, 1, 1.25, 1.5])
    assert t.within(
        result.end_probabilities[0].probability, t.black_scholes(years=0.25, digital=True) * math.exp(0.0125)
    )
    for ending, call in zip(result.end_probabilities, note.call_probabilities, strict=True):
        assert t.within(ending.probability, call.value, other_error=call.std_error)
    assert t.within(result.expected_life, note.expected_life.value, other_error=note.expected_life.std_error)


@pytest.mark.parametrize(
    ("product", "field", "words"),
    [
        (CALLABLE | {"issuer_call": [True] * 5}, "product.issuer_call", "6 observations"),
        (CALLABLE | {"call_coupon": [0.01]}, "product.call_coupon", "6 observations"),
        (NOTE | {"max_loss": -0.1}, "product.max_loss", "at least 0"),
        (script("issuer_may_end(spot(0, dates[1]), dates[0])", "pay(1, dates[2])"), "product.code", "looks ahead"),
        (script("issuer_may_end(1, dates[0])", "holder_may_end(1, dates[1])"), "product.code", "line 2"),
        (script("holder_may_end(1, dates[1])", "pay(1, dates[0])"), "product.code", "line 2"),
        (script("pay(spot(0, dates[2]), dates[2])", "holder_may_end(1, dates[0])"), "product.code", "line 2"),
    ],
)
def test_bad_terms_are_refused(product, field, words):
    with pytest.raises(InvalidRequest, match=words) as refusal:
        quote(product)
    assert refusal.value.errors[0].field == field


def test_the_papers_methods_are_refused():
    with pytest.raises(InvalidRequest, match="calls and puts"):
        t.price(t.request(CALLABLE, early_exercise="random_tree"))


@pytest.mark.parametrize("product", [AUTOMATIC, CALLABLE], ids=["automatic", "by the issuer"])
def test_errors_of_the_chances_of_a_call_are_their_spread_over_seeds(product):
    """The root mean square of 48 scores has an error of 0.1 where they are true."""
    runs = [t.price(t.request(product, accuracy={"paths": 2**14}, conditioning="none"), seed) for seed in range(12)]
    chances = np.array([[(each.value, each.std_error) for each in run.call_probabilities[:4]] for run in runs])
    scores = chances[:, :, 0].std(0, ddof=1) / chances[:, :, 1].mean(0)
    assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.4
