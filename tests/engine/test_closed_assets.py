"""Fixings of some assets only, against Black's formula with one leg fixed and against a plain NumPy simulation."""

import math
from functools import cache

import numpy as np
import pytest

from requote import Pricer
from requote.engine.cases.trade import resolve
from requote.engine.jobs import parse
from requote.engine.jobs.live_pricer import LivePricer
from requote.engine.live.references import written_out
from requote.engine.pricing.quote import Quote
from requote.engine.spec.errors import InvalidRequest
from tests.engine import trades as t

SOON, RATE, CORRELATION = 0.003, 0.05, 0.5
SPOTS, VOLATILITIES, FIXED = np.array([100.0, 100.0]), np.array([0.2, 0.3]), 90.0
"""The first asset has closed far from its spot, so that a price which took one for the other would be far off."""
DATES = [SOON, 0.5, 1.0]
DISCOUNTS = np.exp(-RATE * np.array(DATES))

BASKET = {"type": "european", "option": "call", "strike": 95, "expiry": SOON}
ASIAN = {"type": "asian", "option": "call", "strike": 95, "fixings": DATES}
NOTE = {"type": "autocallable", "initial": [100, 100], "observations": DATES, "coupon": 0.05, "coupon_level": 0.95}
NOTE |= {"call_level": 0.99, "knock_in": {"level": 0.7}}
STARTING = NOTE | {"initial": None, "start": SOON, "observations": DATES[1:]}
BARRIER = {**t.BARRIER, "barrier": 94.5, "monitoring": DATES}
LOOKBACK = {**t.LOOKBACK, "underlying": "worst_of", "monitoring": DATES}
CLIQUET = {"type": "cliquet", "start": SOON, "resets": DATES[1:], "local_floor": 0, "local_cap": 0.1}
SCRIPT = {"type": "script", "times": {"first": SOON, "last": 1}}
SCRIPT["code"] = "pay(max(spot(0, last) / spot(0, first) - spot(1, last) / spot(1, first), 0), last)"


def market(spots=SPOTS, as_of=0):
    terms = t.basket(list(map(float, spots)), VOLATILITIES.tolist(), CORRELATION, RATE, as_of)
    return terms | {"assets": [each | {"name": name} for each, name in zip(terms["assets"], "AB", strict=True)]}


def request(product, spots=(FIXED, None), time=SOON, at=None, paths=2**13, **more):
    history = {"fixings": [{"time": time, "spots": list(spots)}]}
    return t.request(product, at or market(), {"paths": paths}, history=history, **more)


def contract_of(data):
    parsed = parse("quote", data)
    return resolve(parsed, parsed.history).contract


@cache
def growths():
    """(date, asset, path), by the exact law of correlated Black-Scholes assets."""
    normals = np.random.default_rng(7).standard_normal((3, 2, 200_000))
    normals[:, 1] = CORRELATION * normals[:, 0] + math.sqrt(1 - CORRELATION**2) * normals[:, 1]
    steps, volatilities = np.diff(DATES, prepend=0)[:, None, None], VOLATILITIES[:, None]
    return np.exp(((RATE - volatilities**2 / 2) * steps + volatilities * np.sqrt(steps) * normals).cumsum(0))


def simulated(payoff, spots=SPOTS):
    seen = growths() * spots[:, None]
    seen[0, 0] = FIXED
    return payoff(seen)


def agrees(estimate, samples, most):
    return t.within(estimate, samples.mean(), 4, samples.std() / math.sqrt(samples.size)) and estimate.std_error < most


def note(worst, discounts=DISCOUNTS):
    alive, value = np.ones(worst.shape[1]), 0.0
    for level, discount in zip(worst, discounts, strict=True):
        value += discount * alive * (0.05 * (level >= 0.95) + (level >= 0.99))
        alive = alive * (level < 0.99)
    return value + discounts[-1] * alive * np.where(worst[-1] <= 0.7, worst[-1], 1.0)


def call(levels, strike=0.0):
    return DISCOUNTS[-1] * np.maximum(levels - strike, 0)


PAYOFFS = {
    "asian": (ASIAN, lambda seen: call(seen.mean((0, 1)), 95)),
    "note": (NOTE, lambda seen: note(seen.min(1) / 100)),
    "starting": (STARTING, lambda seen: note((seen[1:] / seen[0]).min(1), DISCOUNTS[1:])),
    "barrier": (BARRIER, lambda seen: call(seen[-1].mean(0), 100) * (seen.mean(1).min(0) > 94.5)),
    "lookback": (LOOKBACK, lambda seen: call(seen[-1].min(0) - seen.min((0, 1)))),
    "cliquet": (CLIQUET, lambda seen: call(np.clip(seen[1:].mean(1) / seen[:-1].mean(1) - 1, 0, 0.1).sum(0))),
    "script": (SCRIPT, lambda seen: call(seen[-1, 0] / seen[0, 0] - seen[-1, 1] / seen[0, 1])),
}


def open_leg(spot=100.0, strike=100.0, **kind):
    """Black and Scholes's value of an option on the second asset that expires at the fixing."""
    return t.black_scholes(spot, VOLATILITIES[1], RATE, SOON, strike, **kind)


@pytest.mark.parametrize("name", PAYOFFS)
def test_price_and_deltas_are_those_of_a_plain_simulation(name):
    product, payoff = PAYOFFS[name]
    result, samples = t.price(request(product, wanted=["delta"])), simulated(payoff)
    assert agrees(result, samples, 0.02 * samples.mean())
    for delta, bump in zip(result.greeks.delta, 0.2 * np.eye(2), strict=True):
        slopes = (simulated(payoff, SPOTS + bump) - simulated(payoff, SPOTS - bump)) / 0.4
        assert agrees(delta, slopes, 0.1 * abs(slopes.mean()) + 0.001 * samples.mean())


@pytest.mark.parametrize("name", ["asian", "barrier"])
def test_every_technique_that_is_offered_keeps_the_price(name):
    product, payoff = PAYOFFS[name]
    parsed, samples = parse("quote", request(product)), simulated(payoff)
    techniques = list(Quote(parsed, resolve(parsed, parsed.history)).techniques())
    assert any("controls" in each for each in techniques)
    for method in techniques:
        assert agrees(t.price(request(product, **method)), samples, 0.04 * samples.mean()), method


@pytest.mark.parametrize("greeks", ["auto", "likelihood_ratio"])
def test_a_basket_at_expiry_is_an_option_on_its_open_leg(greeks):
    result = t.price(request(BASKET, wanted=["delta", "gamma"], greeks=greeks))
    down, middle, up = (open_leg(spot) / 2 for spot in (99.99, 100, 100.01))
    assert t.within(result, middle) and result.std_error < 0.003
    for greek, expected in (("delta", (up - down) / 0.02), ("gamma", (up - 2 * middle + down) / 1e-4)):
        closed, still_open = getattr(result.greeks, greek)
        assert t.within(closed, 0.0) and t.within(still_open, expected) and still_open.std_error < 0.1 * expected


@pytest.mark.parametrize("fixed", [99.9, 100.1])
def test_a_fixing_beside_a_strike_is_not_blurred(fixed):
    digital = BASKET | {"type": "digital", "strike": 100, "underlying": "worst_of"}
    delta = t.price(request(digital, (fixed, None), wanted=["delta"])).greeks.delta[1]
    expected = (fixed > 100) * (open_leg(100.01, digital=True) - open_leg(99.99, digital=True)) / 0.02
    assert t.within(delta, expected) and delta.std_error < 0.02


def test_a_closed_asset_cannot_touch_before_its_fixing():
    """Only the second asset is near enough to touch, which has the reflection principle's chance."""
    touch = {"type": "touch", "lower": 99, "pays_on": "no_touch", "underlying": "worst_of"}
    touch |= {"expiry": SOON, "monitoring": "continuous"}
    reflected = 0.99 ** (2 * RATE / VOLATILITIES[1] ** 2 - 1) * open_leg(99**2 / 100, 99, digital=True)
    result = t.price(request(touch, (99.1, None)))
    assert t.within(result, open_leg(100, 99, digital=True) - reflected) and result.std_error < 0.005
    assert t.price(request(touch | {"expiry": 0.1}, (98.9, None))).price == 0


def test_a_continuous_watch_goes_on_from_the_spot():
    """The fixing is all but on the barrier, and the second asset is out of its reach."""
    touch = {"type": "touch", "lower": 90, "pays_on": "no_touch", "underlying": "worst_of", "weights": [1, 10]}
    result = t.price(request(touch | {"expiry": 0.25, "monitoring": "continuous"}, (90.1, None)))
    above = [t.black_scholes(spot, 0.2, RATE, 0.25, 90, digital=True) for spot in (100, 81)]
    assert t.within(result, above[0] - 0.9 ** (2 * RATE / 0.04 - 1) * above[1]) and result.std_error < 0.005


def test_a_bermudan_is_exercised_on_the_fixing():
    """The second asset is never the worst, so holding on is a put on the first, which is worth less than 10."""
    bermudan = {"type": "bermudan", "option": "put", "strike": 100, "exercise": [SOON, 1]}
    bermudan |= {"underlying": "worst_of", "weights": [1, 10]}
    exercised, held = (t.price(request(bermudan, (fixed, None))) for fixed in (FIXED, 99))
    assert t.within(exercised, 10 * DISCOUNTS[0]) and exercised.std_error < 0.02
    assert t.within(held, t.black_scholes(sign=-1)) and held.std_error < 0.1


def test_a_callable_note_begins_at_the_fixing():
    """A call would cost its issuer more than the note can pay, so it is the plain note."""
    product = STARTING | {"issuer_call": True, "call_level": None, "call_coupon": 0.5}

    def payoff(seen):
        worst = (seen[1:] / seen[0]).min(1)
        return 0.05 * DISCOUNTS[1:] @ (worst >= 0.95) + call(np.where(worst[-1] <= 0.7, worst[-1], 1.0))

    assert agrees(t.price(request(product)), simulated(payoff), 0.002)


def test_a_trade_whose_assets_have_all_closed_is_exact_and_paid_on_time():
    data = request(BASKET, (FIXED, 110), wanted=["delta"])
    with pytest.raises(InvalidRequest, match="is after as_of"):
        t.price(data)
    data["history"]["fixings"][0]["ahead"] = True
    result = t.price(data)
    assert (result.price, result.paths) == (pytest.approx(5 * DISCOUNTS[0], rel=1e-12), 0)
    assert [each.value for each in result.greeks.delta] == [0, 0]


@pytest.mark.parametrize(("fixed", "matters"), [(97, False), (71, True)])
def test_a_fixing_far_from_a_daily_barrier_is_dropped(fixed, matters):
    daily = NOTE | {"observations": DATES[1:], "knock_in": {"level": 0.7, "monitoring": [SOON, 2 * SOON, 1]}}
    assert (contract_of(request(daily, (fixed, None))).fixed_ahead is not None) == matters


def test_a_requote_follows_the_fixing():
    before = t.finish(request(ASIAN, (None, None)))
    result = t.price(request(ASIAN), 2, [before.anchor])
    assert result.anchor and agrees(result, simulated(PAYOFFS["asian"][1]), 0.05)


def test_a_null_is_the_spot_now_and_missing_later():
    assert t.price(request(BASKET, at=market((100, 110), SOON))).price == pytest.approx(5)
    with pytest.raises(InvalidRequest, match=r"The fixing at 0.003 is past, and missing for .B."):
        t.price(request(ASIAN, at=market(as_of=0.1)))
    with pytest.raises(InvalidRequest, match=r"fixings\[0\].time.*at most 36 hours ahead"):
        t.price(request(ASIAN, time=0.5))


def test_a_past_fixing_of_one_asset_can_knock_a_worst_of():
    knock_out = {**t.BARRIER, "underlying": "worst_of", "monitoring": "continuous", "start": 0}
    assert t.price(request(knock_out, (89, None), at=market(as_of=0.1))).price == 0


def test_a_null_does_not_close_the_day():
    data = request(BASKET | {"expiry": "2027-03-01"}, time="2027-03-01", at=market(as_of="2027-03-01T18:00:00Z"))
    result = t.price(data)
    assert t.within(result, t.black_scholes(100, 0.3, RATE, 0.25 / 365) / 2) and result.std_error < 0.001


def test_a_fixing_that_the_trade_does_not_observe_is_warned_of():
    assert [each.code for each in t.price(request(ASIAN, time=SOON / 2)).warnings] == ["unused_history"]


POSITIONS = [
    {"id": "both", "assets": ["A", "B"], "product": BASKET | {"payment": 1}},
    {"id": "closed", "assets": ["A"], "product": BASKET | {"strike": 80}},
    {"id": "open", "assets": ["B"], "product": BASKET},
]
VALUES = [open_leg() / 2 * DISCOUNTS[-1] / DISCOUNTS[0], 10 * DISCOUNTS[0], open_leg(strike=95)]


@pytest.mark.parametrize("spots", [{"A": FIXED}, {"A": FIXED, "B": None}])
def test_a_book_keeps_the_fixing_in_its_scenarios(spots):
    """The closed asset's fall changes nothing. Once the time has passed, the open one is fixed at 110."""
    scenarios = [{"spot": {"A": -0.2}}, {"spot": {"A": -0.2, "B": 0.1}, "as_of": 0.5}]
    book = {"market": market(), "positions": POSITIONS, "history": {"fixings": [{"time": SOON, "spots": spots}]}}
    result = Pricer().book(book | {"scenarios": scenarios, "method": {"seed": 1}})
    assert all(t.within(each.result, value) for each, value in zip(result.positions, VALUES, strict=True))
    fall, passed = (each.pnl for each in result.scenarios)
    assert t.within(fall, 0.0) and t.within(passed, 5 * math.exp(-RATE / 2) + 10 + 15 - sum(VALUES))
    assert max(fall.std_error, passed.std_error) < 0.02


def test_a_scenario_brings_back_a_fixing_that_was_dropped():
    """The closed asset falls past the barrier, but was fixed above it, so only the expiry can knock the note in."""
    watched = NOTE | {"observations": DATES[1:], "knock_in": {"level": 0.7, "monitoring": [SOON, 1]}}
    assert contract_of(request(watched)).fixed_ahead is None
    book = {"market": market(), "positions": [{"id": 1, "assets": ["A", "B"], "product": watched}]}
    book |= {"history": {"fixings": [{"time": SOON, "spots": {"A": FIXED}}]}, "method": {"seed": 1}}
    (fall,) = Pricer().book(book | {"scenarios": [{"spot": {"A": -0.35}}]}).scenarios
    after, before = (
        simulated(lambda seen: note(seen[1:].min(1) / 100, DISCOUNTS[1:]), spots) for spots in (SPOTS - [35, 0], SPOTS)
    )
    assert agrees(fall.pnl, after - before, 0.005)


def test_a_fixing_ahead_is_a_gain_of_time_and_a_future_takes_it():
    future = {"type": "future", "strike": 0, "expiry": SOON}
    book = {"market": market(), "since": market(), "history": {"fixings": [{"time": SOON, "spots": {"A": FIXED}}]}}
    result = Pricer().book(book | {"positions": [{"id": 1, "assets": ["A", "B"], "product": future}]})
    assert result.total.value == pytest.approx((FIXED + 100 / DISCOUNTS[0]) / 2)
    assert result.explanation.causes.time.value == pytest.approx((FIXED - 100 / DISCOUNTS[0]) / 2)


def test_ticks_add_a_fixing_and_then_complete_it():
    pricer = LivePricer(market(), {"positions": POSITIONS})
    pricer.value()
    pricer.tick({"fixings": [{"time": SOON, "spots": {"A": FIXED, "B": None}}]})
    for each, value in zip(pricer.value().positions, VALUES, strict=True):
        assert t.within(each.result, value) and each.result.std_error < 0.02
    quote = {"product": POSITIONS[1]["product"], "market": {"stored": "desk", "assets": ["A"]}}
    assert t.price(written_out("quote", quote, lambda _: pricer.market)[0]).price == pytest.approx(VALUES[1])
    with pytest.raises(InvalidRequest, match="is after as_of"):
        pricer.tick({"fixings": [{"time": SOON, "spots": {"B": 110}}]})
    pricer.tick({"as_of": 0.5, "fixings": [{"time": SOON, "spots": {"A": None, "B": 110}}]})
    assert pricer.value().total.value == pytest.approx(5 * math.exp(-RATE / 2))
