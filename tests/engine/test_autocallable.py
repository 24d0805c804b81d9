"""Autocallables against a plain reading of their term sheet, and against Black and Scholes."""

import math

import numpy as np
import pytest
from scipy.stats import norm

from requote.engine import InvalidRequest, Pricer
from requote.engine.anchors.anchor import trade_key
from requote.engine.cases.case import PricingCase
from requote.engine.cases.grid import time_grid
from requote.engine.cases.trade import resolve
from requote.engine.jobs import parse
from tests.engine import trades as t
from tests.marks import slow

QUARTERS = [0.25, 0.5, 0.75, 1.0]
NOTE = {
    "type": "autocallable",
    "initial": [100],
    "observations": QUARTERS,
    "coupon": 0.02,
    "coupon_level": 0.8,
    "memory": True,
    "call_level": 1,
    "knock_in": {"level": 0.7},
}
UNSTRUCK = {name: value for name, value in NOTE.items() if name != "initial"}
CONTINUOUS = {"level": 0.8, "monitoring": "continuous"}


def fixings(spots):
    return {"fixings": [{"time": time, "spots": np.atleast_1d(each).tolist()} for time, each in spots.items()]}


def codes(result):
    return [warning.code for warning in result.warnings]


def term_sheet(note, spots):
    """{time: amount} on one path, whose `spots` are by time."""
    join = {"worst_of": min, "best_of": max, "basket": np.mean}[note["underlying"]]
    initial = note.get("initial") or spots[note["start"]]
    performance = {time: join(each / initial) for time, each in spots.items()}
    paid, missed = {}, 0
    for index, (time, payment) in enumerate(zip(note["observations"], note["payments"], strict=True)):
        paid[payment], missed = 0, missed * note["memory"] + note["coupon"][index]
        if performance[time] >= note["coupon_level"][index]:
            paid[payment], missed = missed, 0
        if note["call_level"][index] is not None and performance[time] >= note["call_level"][index]:
            paid[payment] += 1
            return paid
    paid[payment] += 1
    if knock_in := note.get("knock_in"):
        dates = [time] if knock_in["monitoring"] == "expiry" else knock_in["monitoring"]
        if min(performance[date] for date in dates) <= knock_in["level"]:
            paid[payment] -= note["gearing"] * max(note["put_strike"] - performance[time], 0)
    return paid


def as_script(note):
    join = {"worst_of": "min(each)", "best_of": "max(each)", "basket": "sum(each) / 3"}[note["underlying"]]
    initial, knock_in = "initial[a]" if "initial" in note else "spot(a, start)", note.get("knock_in")
    watched = knock_in["monitoring"] if knock_in and knock_in["monitoring"] != "expiry" else QUARTERS[-1:]
    performance = f"[{join} for each in [[spot(a, t) / {initial} for a in assets]]][0]"
    code = f"""missed = 0
for i, t in enumerate(observations):
    level = {performance}
    missed = missed * memory + coupon[i]
    if level >= coupon_level[i]:
        pay(missed, payments[i])
        missed = 0
    if level >= call_level[i]:
        pay(1, payments[i])
        stop()
knocked = min({performance} for t in watched) <= knock_in
pay(1 - knocked * gearing * max(put_strike - level, 0), payments[-1])"""
    times = {name: note[name] for name in ("start", "observations", "payments") if name in note}
    numbers = {
        name: note[name] for name in ("initial", "coupon", "coupon_level", "put_strike", "gearing") if name in note
    }
    numbers |= {"memory": int(note["memory"]), "knock_in": knock_in["level"] if knock_in else -1}
    numbers["call_level"] = [level or 1e9 for level in note["call_level"]]
    return {"type": "script", "times": {**times, "watched": watched}, "parameters": numbers, "code": code}


@pytest.mark.parametrize("written", [dict, as_script], ids=["built_in", "as_a_script"])
@pytest.mark.parametrize("seed", range(60))
def test_payments_are_those_of_the_term_sheet_on_every_path(seed, written):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    eighths = [step / 8 for step in range(1, 9)]
    note = {
        "type": "autocallable",
        "underlying": pick("worst_of", "best_of", "basket"),
        **pick({"initial": [104, 90, 110]}, {"start": 0.0}, {"start": 0.125}),
        "observations": QUARTERS,
        "payments": [time + pick(0, 0.1, 0.2) for time in QUARTERS],
        "coupon": random.uniform(0, 0.05, 4).tolist(),
        "coupon_level": [pick(0, 0.9, 1.0, 1.2) for _ in QUARTERS],
        "memory": pick(True, False),
        "call_level": [pick(None, 0.95, 1.1, 1.2) for _ in QUARTERS],
        "put_strike": pick(1, 0.9),
        "gearing": pick(1, 1.1),
        **pick({}, *({"knock_in": {"level": 0.88, "monitoring": each}} for each in ("expiry", eighths, eighths[1:5]))),
    }
    now = pick(0.0, 0.05, 0.3, 0.5, 0.8, 1.0)
    past = {time: 100 * random.lognormal(0, 0.1, 3) for time in [0.0, *eighths] if time <= now}
    request = parse("quote", t.request(written(note), t.basket(rate=0, as_of=now), history=fixings(past)))
    trade = resolve(request, request.history)
    case = PricingCase(trade, time_grid(trade, 8))
    block = case.on(random.standard_normal((case.times.size, case.factors, 200)))
    for path in range(200):
        simulated = dict(zip(case.times.round(9), block.paths.spots[1:, :, path], strict=True))
        unseen = dict.fromkeys(eighths, np.full(3, 100.0))  # dates after a call
        expected = {time: amount for time, amount in term_sheet(note, unseen | past | simulated).items() if time >= now}
        found = dict(zip(trade.contract.payments, block.present_values[:, path], strict=True))
        for time in found.keys() | expected.keys():
            assert found.get(time, 0) == pytest.approx(expected.get(time, 0), abs=1e-12)


def test_reverse_convertible_is_a_bond_less_a_knock_in_put():
    """Against the chance of a touch by the reflection principle, and the engine's closed form for the barrier."""
    note = {**NOTE, "coupon_level": 0, "call_level": None, "knock_in": CONTINUOUS, "notional": 100}
    put = {**t.BARRIER, "option": "put", "barrier": 80, "knock": "in", "monitoring": "continuous"}
    bond = 100 * math.exp(-0.05) + sum(2 * math.exp(-0.05 * time) for time in QUARTERS)
    result, drift, depth = t.price(t.request(note)), 0.05 - 0.02, math.log(0.8)
    touch = norm.cdf((depth - drift) / 0.2) + 0.8 ** (2 * drift / 0.04) * norm.cdf((depth + drift) / 0.2)
    assert t.within(result, bond - t.price(t.request(put)).price)
    assert t.within(result.knock_in_probability, touch)
    assert [(each.value, each.std_error) for each in [*result.call_probabilities, result.expected_life]] == [
        *[(0, 0)] * 4,
        (1, 0),
    ]


@pytest.mark.parametrize("method", [{}, {"importance_sampling": True}, {"sampler": "pseudo", "antithetic": True}])
def test_figures_of_a_note_with_one_call_are_digitals(method):
    note = {**NOTE, "observations": [0.5, 1], "payments": [0.6, 1.1], "call_level": [1.05, None], "coupon_level": 1.05}
    result = t.price(t.request(note, accuracy={"paths": 65536}, **method))
    called = t.black(100 * math.exp(0.025), 105, 0.02, digital=True)
    assert t.within(result.call_probabilities[0], called)
    assert t.within(result.expected_life, 1 - called / 2)
    assert [payment.time for payment in result.payments] == [0.6, 1.1]
    assert t.within(result.payments[0].value, 1.02 * called * math.exp(-0.03))
    assert t.within(result.payments[0].probability, called)
    assert t.within(result.payments[1].probability, 1 - called)


@pytest.mark.parametrize(
    ("underlying", "model"),
    [
        ("worst_of", None),
        ("best_of", t.MERTON),
        ("basket", None),
        slow("worst_of", t.MERTON),
        slow("best_of", None),
        slow("basket", t.MERTON),
    ],
)
def test_forward_start_is_todays_note_discounted(underlying, model):
    """Returns are stationary in a flat market, and what happens before the start can't knock it in."""
    terms, accuracy = {**UNSTRUCK, "underlying": underlying, "knock_in": CONTINUOUS}, {"std_error": 5e-4}
    later = {**terms, "start": 0.5, "observations": [0.5 + time for time in QUARTERS]}
    today = t.price(t.request({**terms, "start": 0}, t.basket(), accuracy, model))
    forward = t.price(t.request(later, t.basket(), accuracy, model, wanted=["delta"]), seed=2)
    assert t.within(forward, today.price * math.exp(-0.025), other_error=today.std_error)
    assert all(abs(delta.value) < 1e-9 for delta in forward.greeks.delta)


def test_a_fixing_exactly_at_a_level_counts():
    """In binary, 29.4 / 42 is under 0.7 and 70 × (1 / 100) is over it."""
    note = {**NOTE, "initial": [42], "call_level": 0.7, "coupon_level": 0.7, "payments": [0.3, 0.5, 0.75, 1]}
    called = t.price(t.request(note, t.market(30, rate=0, as_of=0.26), history=fixings({0.25: 29.4})))
    assert (called.price, called.std_error, called.call_probabilities[0].value) == (1.02, 0, 1)
    expired = {**NOTE, "observations": [1], "payments": [1.1]}
    knocked = t.price(t.request(expired, t.market(rate=0, as_of=1.05), history=fixings({1: 70})))
    assert (knocked.price, knocked.knock_in_probability.value) == (pytest.approx(0.7), 1)


def test_a_note_that_was_called_and_has_paid_is_worth_nothing():
    result = t.price(t.request(NOTE, t.market(as_of=0.8), history=fixings({0.25: 90, 0.5: 101}), wanted=["delta"]))
    assert (result.price, result.greeks.delta[0].value, codes(result)) == (0, 0, ["already_paid"])
    assert [each.value for each in result.call_probabilities] == [0, 1, 0, 0]


def test_only_fixings_that_decide_something_are_needed():
    at = t.market(as_of=0.6)
    assert t.price(t.request({**NOTE, "coupon_level": 0, "call_level": [None, None, 1, 1]}, at)).converged
    with pytest.raises(InvalidRequest, match=r"history.fixings.*0\.5"):
        t.price(t.request(NOTE, at, history=fixings({0.25: 90})))


def test_continuous_knock_in_reads_the_minimum_and_the_fixings_of_its_own_life():
    note, at = {**UNSTRUCK, "start": 0.1, "knock_in": CONTINUOUS}, t.market(95, as_of=0.2)

    def quote(spots, **more):
        return t.price(t.request(note, at, history=fixings({0.1: 100, **spots}) | more))

    assert codes(quote({}, minimum=0.9)) == []
    assert codes(quote({})) == ["no_minimum"]
    assert codes(quote({0.05: 50}, minimum=0.9)) == ["unused_history"]
    touched = quote({}, minimum=0.8)
    assert codes(touched) == ["barrier_touched"]
    assert touched.price == quote({0.15: 79}).price < quote({}).price


def test_a_loss_too_rare_for_the_sample_is_in_the_error():
    """Black and Scholes's puts. Nearly every path pays one of two amounts that hardly differ."""
    note = {**NOTE, "observations": [1], "coupon": 1e-4, "coupon_level": 1, "knock_in": {"level": 0.5}}
    forward = 100 * math.exp(0.05)
    loss = t.black(forward, 50, 0.04, -1) / 100 + 0.5 * t.black(forward, 50, 0.04, -1, digital=True)
    expected = math.exp(-0.05) * (1 + 1e-4 * t.black(forward, 100, 0.04, digital=True) - loss)
    request = t.request(note, accuracy={"paths": 2048}, preset="crude")
    results = [t.price(request, seed) for seed in range(100)]
    assert t.rms([(each.price - expected) / each.std_error for each in results]) < 1.2


@pytest.mark.parametrize("model", t.MODELS.values(), ids=t.MODELS)
def test_requote_across_an_observation_agrees_with_a_cold_quote(model):
    pricer, accuracy = Pricer(), {"std_error": 3e-4}
    pricer.quote(t.request(NOTE, t.market(92, as_of=0.249), {"std_error": 1e-4}, model, seed=1))
    later = t.market(92.1, as_of=0.251), accuracy, model, fixings({0.25: 92})
    again, cold = pricer.quote(t.request(NOTE, *later, seed=2)), t.price(t.request(NOTE, *later), seed=3)
    assert again.anchor
    assert t.within(again, cold.price, other_error=cold.std_error)


def test_every_method_that_applies_agrees():
    rows = Pricer().compare({"quote": t.request(NOTE, accuracy={"paths": 16384}, seed=1)}).methods
    tight = t.price(t.request(NOTE, accuracy={"std_error": 3e-5}))
    assert len(rows) > 5
    assert all(t.within(row, tight.price, other_error=tight.std_error) for row in rows)


def test_notes_that_differ_only_in_their_knock_in_have_their_own_anchors():
    knock_ins = [None, {"level": 0.7}, {"level": 0.8}, CONTINUOUS, {"level": 0.8, "monitoring": QUARTERS}]
    same = {"level": 0.8, "monitoring": t.steps(4)}
    keys = [trade_key(parse("quote", t.request({**NOTE, "knock_in": each}))) for each in [*knock_ins, same]]
    assert len(set(keys)) == len(knock_ins)
    assert keys[-1] == keys[-2]


@pytest.mark.parametrize(
    ("change", "field", "cause"),
    [
        ({"initial": None}, "initial", "or the `start`"),
        ({"start": 0}, "initial", "not both"),
        ({"initial": [100, 100]}, "initial", "2 given"),
        ({"initial": None, "start": 0.25}, "observations", "not after the start"),
        ({"observations": t.steps(2001)}, "observations", "limit is 2,000"),
        ({"payments": [1]}, "payments", "1 given"),
        ({"payments": [0.2, 0.5, 0.75, 1]}, "payments", "before its observation"),
        ({"coupon": [0.01]}, "coupon", "4 observations"),
        ({"call_level": []}, "call_level", "0 given"),
        ({"knock_in": {"level": 0.7, "monitoring": [2]}}, "knock_in.monitoring[0]", "after the expiry"),
        ({"knock_in": {"level": 0.7, "monitoring": "daily"}}, "knock_in.monitoring", "continuous"),
        ({"underlying": "basket", "weights": [-1]}, "weights", "negative"),
    ],
)
def test_bad_terms_name_their_field(change, field, cause):
    with pytest.raises(InvalidRequest) as refusal:
        t.price(t.request(NOTE | change))
    assert f"product.{field}: " in str(refusal.value)
    assert cause in str(refusal.value)


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"coupon": 2}, "probably_a_percentage"),
        ({"call_level": [None, 100, 100, 100]}, "probably_a_percentage"),
        ({"knock_in": {"level": 70}}, "probably_a_percentage"),
        ({"gearing": 2}, "loss_beyond_notional"),
    ],
)
def test_likely_mistakes_warn(change, code):
    assert code in codes(t.price(t.request(NOTE | change, accuracy={"paths": 1024})))


@pytest.mark.parametrize("conditioning", ["none", "common_factor"])
def test_importance_sampling_of_a_far_knock_in_still_finds_the_chance_of_a_call(conditioning):
    note = {"type": "autocallable", "initial": [100], "observations": [0.1], "call_level": 1}
    method = {"importance_sampling": True, "conditioning": conditioning}
    result = t.price(t.request({**note, "knock_in": {"level": 0.65}}, t.market(rate=0), {"paths": 2**14}, **method))
    (call,) = result.call_probabilities
    assert t.within(call, t.black_scholes(rate=0, years=0.1, digital=True)) and call.std_error < 0.05
