"""The gain since an earlier market, by cause: against formulas, and through what may happen overnight."""

import copy
import math

import numpy as np
import pytest

from requote import InvalidRequest, Pricer
from tests.engine import trades as t
from tests.engine.books import currencies
from tests.engine.books.americans import american_put
from tests.engine.books.books import SIMULATED, near, position
from tests.engine.books.currencies import MARKET, POSITIONS, changed, held, total
from tests.marks import slow

NIGHT = {
    "time": [(("as_of",), 0.004)],
    "spot": [(("assets", 0, "spot"), -1.2), (("assets", 1, "spot"), 0.3)],
    "volatility": [(("assets", 0, "volatility"), 0.01)],
    "rate": [(("rate",), 0.001), (("currencies", "USD", "rate"), -0.0005)],
    "dividend": [(("assets", 1, "dividend_yield"), 0.001)],
    "correlation": [(("correlation",), 0.02)],
    "fx": [(("currencies", "USD", "spot"), 0.01), (("currencies", "JPY", "volatility"), 0.01)],
}
NOTE = {"type": "autocallable", "notional": 100, "initial": [100], "observations": [0.25, 0.5, 0.75, 1], "coupon": 0.02}
NOTE |= {"coupon_level": 0.8, "call_level": 1, "knock_in": {"level": 0.7}}


def overnight(positions):
    """Today's market, and each cause by Black's formula."""
    market, causes = MARKET, {}
    for cause, moves in NIGHT.items():
        before = total(market, positions)
        for path, by in moves:
            market = changed(market, *path, by=by)
        causes[cause] = total(market, positions) - before
    return market, causes


def one_asset(as_of, spot, **more):
    return {"as_of": as_of, "rate": 0.03, "assets": [{"name": "A", "spot": spot, "volatility": 0.25, **more}]}


def explained(product, since, market, fixings=(), **more):
    history = {"fixings": [{"time": time, "spots": {"A": spot}} for time, spot in fixings]}
    request = {"market": market, "since": since, "history": history, "method": {"seed": 1}}
    result = Pricer().book(request | {"positions": [position(0, 1, "A", product, **more)]})
    assert result.converged, result.warnings
    assert sum(each.value for _, each in result.explanation.causes) == pytest.approx(result.explanation.pnl.value)
    return result.positions[0]


def quoted(product, market, fixings=(), **history):
    history["fixings"] = [{"time": time, "spots": [spot]} for time, spot in fixings]
    return t.price({"product": product, "market": market, "history": history}, 5)


def test_causes_are_the_steps_between_the_markets_and_add_up_over_positions():
    market, causes = overnight(POSITIONS)
    result = Pricer().book({"market": market, "since": MARKET, "positions": POSITIONS})
    assert {name: each.value for name, each in result.explanation.causes} == pytest.approx(causes | {"model": 0})
    assert (result.explanation.pnl.value, result.explanation.pnl.std_error) == (pytest.approx(sum(causes.values())), 0)
    for each, found in zip(POSITIONS, result.positions, strict=True):
        assert found.explanation.pnl.value == pytest.approx(total(market, [each]) - total(MARKET, [each]))


@pytest.mark.parametrize("seeds", [25, slow(300)])
def test_errors_of_the_gain_and_of_its_causes_are_true_and_far_below_the_totals(seeds):
    """Against Black's formula. The ratio lies between 0.6 and 1.2, but for two of its own standard errors."""
    digital = held("digital", 200, "US", "digital", "USD", strike=102, **currencies.CALL)
    positions = [
        each | {"method": SIMULATED | {"conditioning": "none"}} for each in (*POSITIONS[:2], POSITIONS[3], digital)
    ]
    (market, causes), scores = overnight(positions), []
    for seed in range(seeds):
        request = {"market": market, "since": MARKET, "positions": positions, "accuracy": {"paths": 2048}}
        result = Pricer().book(request | {"method": {"seed": seed}})
        found = result.explanation
        pairs = [
            (found.pnl, sum(causes.values())),
            *((getattr(found.causes, name), causes[name]) for name in ("spot", "volatility")),
        ]
        scores.append([(each.value - exact) / each.std_error for each, exact in pairs])
        assert found.pnl.std_error < 0.2 * math.sqrt(2) * result.total.std_error
    ratios, slack = np.sqrt(np.square(scores).mean(0)), 2 / np.sqrt(2 * seeds)
    assert (ratios > 0.6 * (1 - slack)).all() and (ratios < 1.2 * (1 + slack)).all(), ratios


def test_cause_that_is_what_the_others_leave_holds_their_blurs_bias():
    """Against Black's formula. The spot's cause is the noisiest, and its own few paths can't show that bias."""
    digital = held("digital", 200, "US", "digital", "USD", strike=102, **currencies.CALL)
    market, causes = overnight([digital])
    request = {"market": market, "since": MARKET, "accuracy": {"paths": 2048}}
    request["positions"] = [digital | {"method": SIMULATED | {"conditioning": "none"}}]
    found = [Pricer().book(request | {"method": {"seed": seed}}).explanation.causes.spot for seed in range(8)]
    assert math.sqrt(np.mean([((each.value - causes["spot"]) / each.std_error) ** 2 for each in found])) < 1.5
    assert max(each.std_error for each in found) < 0.002 * abs(causes["spot"])


@pytest.mark.parametrize(
    ("fixing", "payments", "paid", "events"),
    [
        (90, None, 2, ["fixed", "paid"]),
        (75, None, 0, ["fixed"]),
        (101, None, 102, ["fixed", "called", "paid"]),
        (101, [0.26, 0.51, 0.76, 1.01], 0, ["fixed", "called"]),
    ],
)
def test_notes_observation_passes(fixing, payments, paid, events):
    """Against the difference of two quotes."""
    note, fixings = NOTE | {"payments": payments}, [(0.25, fixing)]
    since, market = one_asset(0.246, fixing - 0.7), one_asset(0.254, fixing + 0.4)
    found, before = explained(note, since, market, fixings), quoted(note, since)
    error = math.hypot(before.std_error, found.result.std_error)
    assert near(found.explanation.pnl, found.result.price + paid - before.price, error)
    assert found.explanation.pnl.std_error < 0.01
    assert (found.explanation.paid.value, [each.type for each in found.events]) == (pytest.approx(paid), events)
    if payments:
        assert [each.code for each in found.result.warnings] == ["called"]
        assert [(each.time, each.value.value) for each in found.result.payments] == [(0.26, found.result.price)]


@pytest.mark.parametrize(
    ("product", "fixings", "paid", "events"),
    [
        ({"type": "european", "option": "call", "strike": 95, "expiry": 0.25}, [(0.25, 99)], 4, ["fixed", "paid"]),
        ({"type": "american", "option": "put", "strike": 102, "expiry": 0.25}, [(0.25, 99)], 3, ["fixed", "paid"]),
        ({"type": "future", "strike": 101, "expiry": 0.25}, [(0.25, 99)], -2, ["fixed", "paid"]),
        (
            {"type": "script", "code": "for t in dates: pay(spot(0, t) / 10, t)", "times": {"dates": [0.25, 0.252, 1]}},
            [(0.25, 99), (0.252, 98)],
            19.7,
            ["fixed", "paid"] * 2,
        ),
        (
            {
                "type": "touch",
                "lower": 98.5,
                "pays_on": "touch",
                "paid": "touch",
                "expiry": 1,
                "start": 0,
                "monitoring": "continuous",
            },
            [(0.25, 98)],
            1,
            ["knocked", "paid"],
        ),
        (NOTE | {"call_level": None, "issuer_call": True}, [(0.25, 99)], 2, ["fixed", "paid"]),
    ],
    ids=["an expiry", "an American's", "a future's", "a script", "a touch", "a callable note"],
)
def test_what_was_paid_on_the_way_is_in_the_gain(product, fixings, paid, events):
    """Against the difference of two quotes."""
    since, market = one_asset(0.246, 100), one_asset(0.254, 99.5)
    found, before = explained(product, since, market, fixings), quoted(product, since)
    assert (found.explanation.paid.value, [each.type for each in found.events]) == (pytest.approx(paid), events)
    error = math.hypot(before.std_error, found.result.std_error)
    assert near(found.explanation.pnl, found.result.price + paid - before.price, error)


def test_shares_dividend_is_paid_and_is_no_move_of_the_spot():
    dividends = [{"time": 0.25, "amount": 2}, {"time": 0.75, "amount": 2}]
    found = explained(
        {"type": "share"}, one_asset(0.246, 100, dividends=dividends), one_asset(0.254, 98.5, dividends=dividends[1:])
    )
    causes = found.explanation.causes
    assert (found.explanation.paid.value, causes.time.value, causes.spot.value) == (2, 0, 0.5)
    assert [(each.type, each.time, each.amount) for each in found.events] == [("dividend", 0.25, 2)]


@pytest.mark.parametrize(
    ("spot", "history", "knocked"),
    [(69, {"minimum": 69}, True), (72, {"minimum": 69, "since": {"minimum": 71}}, True), (72, {"minimum": 65}, False)],
    ids=["at today's spot", "in between", "long ago"],
)
def test_knock_in_counts_if_it_is_new(spot, history, knocked):
    """Against Reiner and Rubinstein's formula for the barrier, and Black's for the put."""
    put = {"type": "barrier", "option": "put", "strike": 100, "expiry": 1, "barrier": 70, "direction": "down"}
    put |= {"knock": "in", "monitoring": "continuous", "start": 0}
    since, market = one_asset(0.246, 73), one_asset(0.25, spot)
    found, before = explained(put, since, market, history=history), quoted(put, since, minimum=71 if knocked else 65)
    assert found.explanation.pnl.value == pytest.approx(found.result.price - before.price)
    assert [each.type for each in found.events] == ["knocked"] * knocked


@pytest.mark.parametrize("strike", [125, slow(80), slow(100)])
def test_americans_gain_is_quantlibs(strike):
    """Deep in the money, a policy that was fitted at one volatility loses much at another."""
    put = {"type": "american", "option": "put", "strike": strike, "expiry": 1}
    since, market = one_asset(0.0, 100), one_asset(1 / 365, 98.5, volatility=0.265) | {"rate": 0.031}
    gain = american_put(98.5, strike, 364, 0.265, 0.031) - american_put(100, strike, 365, 0.25, 0.03)
    pnl = explained(put, since, market).explanation.pnl
    assert near(pnl, gain) and pnl.std_error < 0.003


def test_model_is_a_cause_if_since_has_another():
    """Against the difference of two formulas."""
    call, market, earlier = t.EUROPEAN, one_asset(0.0, 100), t.HESTON | {"vol_of_vol": 0.2}
    request = {"market": market, "since": market | {"model": earlier}, "model": t.HESTON}
    found = Pricer().book(request | {"positions": [position(0, 1, "A", call)]}).explanation
    before, after = (t.price({"product": call, "market": market, "model": each}).price for each in (earlier, t.HESTON))
    assert found.causes.model.value == found.pnl.value == pytest.approx(after - before) != 0


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"as_of": 0.1}, "since.as_of"),
        ({"currency": "CHF"}, "since.currency"),
        ({"correlation": [[1]]}, "since.correlation"),
    ],
)
def test_bad_since_refuses_the_book(change, field):
    with pytest.raises(InvalidRequest) as refusal:
        Pricer().book({"market": MARKET, "since": MARKET | change, "positions": POSITIONS})
    assert refusal.value.errors[0].field == field


def test_position_that_the_earlier_market_lacks_leaves_the_book_its_total_and_no_explanation():
    since = copy.deepcopy(MARKET)
    del since["assets"][1]
    result = Pricer().book({"market": MARKET, "since": since, "positions": POSITIONS})
    assert (result.explanation, result.converged, [each.code for each in result.warnings]) == (
        None,
        False,
        ["unexplained"],
    )
    assert "'EU'" in result.warnings[0].message and result.total and result.positions[0].explanation.pnl.value == 0
