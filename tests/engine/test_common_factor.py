"""Means along a line, against the midpoint rule over the plain cash flows; and the quotes that are made of them."""

import math
from random import Random

import numpy as np
import pytest
from scipy.special import ndtri

from requote.engine import InvalidRequest
from requote.engine.products.contract import Observed
from requote.engine.products.lines import PathLines
from tests.engine import trades as t
from tests.engine.scripts.writing import DATES, Author, script, trade_of
from tests.engine.test_ticks import assert_is_stulz, digital, stulz

NODES = np.concatenate([[-6], ndtri((np.arange(2**16) + 0.5) / 2**16), [6]])
UNITS = t.basket((1, 1, 1))
NOTE = {"type": "autocallable", "initial": [1, 1.1, 0.9], "observations": DATES, "coupon": [0.02, 0, 0.03, 0.05]}
PHOENIX = {**NOTE, "coupon_level": 0.8, "memory": True, "call_level": [1, None, 0.95, 0.9], "knock_in": {"level": 0.7}}
CALL = {**t.EUROPEAN, "strike": 1, "underlying": "worst_of", "weights": [1, 1, 1]}
BARRIER = {**CALL, "type": "barrier", "barrier": 0.85, "direction": "down", "knock": "out", "monitoring": DATES}
CORRIDOR = {"lower": 0.8, "upper": 1.15, "monitoring": DATES[:3], "expiry": 1}
PRODUCTS = {
    "Phoenix": PHOENIX,
    "no memory": {**PHOENIX, "memory": False, "underlying": "basket"},
    "Athena, watched": {**PHOENIX, "coupon_level": 1, "call_level": 1, "knock_in": {"level": 0.8, "monitoring": DATES}},
    "coupons above the call": {**PHOENIX, "coupon_level": 1.1, "underlying": "best_of"},
    "reverse convertible": {**NOTE, "knock_in": {"level": 0.9}, "put_strike": 0.85, "gearing": 1.1},
    "protected": {**NOTE, "call_level": [2, 0, 2, 2]},
    "put": {**CALL, "option": "put"},
    "call struck at zero": {**CALL, "strike": 0},
    "digital": {**CALL, "type": "digital", "underlying": "best_of"},
    "knock-out": {**BARRIER, "rebate": 0.1},
    "knock-in": {**BARRIER, "knock": "in", "option": "put", "rebate": 0.1},
    "up and in": {**BARRIER, "knock": "in", "direction": "up", "barrier": 1.1},
    "double knock-in": {**CALL, "type": "double_barrier", **CORRIDOR, "knock": "in", "rebate": 0.2},
    "double knock-out": {**CALL, "type": "double_barrier", **CORRIDOR, "knock": "out", "rebate": 0.2},
    "no-touch": {"type": "touch", **CORRIDOR, "pays_on": "no_touch"},
}


def assert_means_are_integrals(contract, seed, means="mean_flows", on_a_path="cash_flows"):
    """Each jump costs the rule at most its size over the nodes. The two outermost only look for jumps."""
    random, dates = np.random.default_rng(seed), contract.times.size
    slopes = np.append(0, np.sort(random.uniform(0.03, 0.25, dates)))[:, None, None]
    spots, position = np.exp(0.15 * random.standard_normal((1 + dates, 3, 4)).cumsum(0)), random.standard_normal(4)

    def seen(spots):
        return Observed(contract.level.along(spots), spots)

    found = getattr(contract, means)(seen(spots), PathLines(slopes[1:, 0, 0].copy(), position))
    for path, own in enumerate(position):
        values = getattr(contract, on_a_path)(seen(spots[:, :, [path]] * np.exp(slopes * (NODES - own))))
        variation = np.abs(np.diff(values)).sum(1) + 1e-3
        assert (np.abs(found[:, path] - values[:, 1:-1].mean(1)) < variation / NODES.size).all()


@pytest.mark.parametrize("name", PRODUCTS)
def test_a_products_means_are_the_integrals_of_its_flows(name):
    contract = trade_of(t.request(PRODUCTS[name], UNITS)).contract
    for seed in range(3):
        assert_means_are_integrals(contract, seed)
        assert_means_are_integrals(contract, seed, "mean_figures", "measure")


@pytest.mark.parametrize("lowest", [0.75, 0.5], ids=["a coupon missed", "and knocked in"])
def test_a_notes_past_is_in_its_means(lowest):
    note = {**PRODUCTS["Athena, watched"], "knock_in": {"level": 0.6, "monitoring": DATES}}
    history = {"fixings": [{"time": 0.25, "spots": [lowest, 1, 1]}]}
    request = t.request({**note, "payments": [0.4, 0.6, 0.8, 1.1]}, {**UNITS, "as_of": 0.3}, history=history)
    assert_means_are_integrals(trade_of(request).contract, 0)
    assert_means_are_integrals(trade_of(request).contract, 0, "mean_figures", "measure")


class LinearAuthor(Author):
    """Most of its scripts compare one date's spots with constants, and keep flags, sums and running extremes."""

    def script(self):
        lines = ["x, flag, low = 0.5, 0, 2", "for t in dates:", *self._block(1)]
        return "\n".join([*lines, f"pay(x if {self._condition(1)} else 2, T)".replace(", t)", ", T)")])

    def _statement(self, depth):
        indent, chance = "    " * depth, self._random.random()
        if chance < 0.4 and depth < 3:
            heads = [f"{indent}if {self._condition(1)}:", *self._pick([], [], [f"{indent}else:"])]
            return [line for head in heads for line in (head, *self._block(depth + 1))]
        forms = ["x += 0.1", "x = 0", "x = N", "flag = 1", "flag = C", "pay(x, t)", "pay(N - N, t)", "pay((C) * N, T)"]
        forms += ["stop()"] * 2 if depth > 1 else ["low = min(low, N)"] * 2
        return [indent + self._filled(self._pick(*forms), 1)]

    def _number(self, depth):
        levels = ["min(spot(a, t) for a in assets)", "spot(1, t) / 1.1", "(spot(0, t) + spot(2, t)) / 2"]
        levels += ["max(spot(0, t), 0.9 * spot(1, t))", "(-2 * spot(0, t) / -2)"]
        shapes = ["max(L - 1, 0)", "min(max(L, 0.9), 1.2)", "abs(1 - L)", "(2 - L)", "-L"] if depth > 0 else []
        return self._pick("L", "L", *shapes).replace("L", self._pick(*levels))

    def _condition(self, depth):
        forms = ["N < 0.9", "N >= 1.05", "0.8 < N <= 1.1", "flag", "flag == 0", "low <= 0.8", "low < 2", "low >= 2"]
        forms += ["max(spot(0, t) - 1, 0) > 0", "max(spot(0, t) - 1, 0) >= 0"]
        return self._filled(self._pick(*forms, *["(C and C)", "(C or C)", "(not C)"] * (depth > 0)), depth - 1)


@pytest.mark.parametrize(("author", "scripts", "fewest"), [(LinearAuthor, 150, 75), (Author, 150, 1)])
def test_a_scripts_means_are_the_integrals_of_its_flows_wherever_it_has_them(author, scripts, fewest):
    contracts = []
    for seed in range(scripts):
        try:
            contracts.append(trade_of(t.request(script(author(Random(seed)).script()), UNITS)).contract)
        except InvalidRequest:
            continue
    integrable = [each for each in contracts if each.times.size and each.means_cost]
    for seed, contract in enumerate(integrable):
        assert_means_are_integrals(contract, seed)
    assert len(integrable) >= fewest


@pytest.mark.parametrize("record", ["flag = flag or spot(0, t) < 80", "flag = 1 if spot(0, t) < 80 else flag"])
def test_a_flag_that_any_of_many_dates_may_set_costs_no_more_than_their_number(record):
    code = f"flag = 0\nfor t in dates:\n    {record}\npay(max(100 - spot(0, t), 0) if flag else 0, t)"
    short, long = (trade_of(t.request(script(code, {"dates": t.steps(n)}))).contract.means_cost for n in (50, 500))
    assert long < 11 * short


@pytest.mark.parametrize(
    ("product", "at", "reason"),
    [
        (script("pay(spot(0, T) > spot(1, T), T)"), UNITS, "compare the spots of one date with a constant"),
        (script("pay(spot(0, T) > spot(0, dates[0]), T)"), UNITS, "one date"),
        (script("pay(spot(0, T) - spot(1, T) > 1e-5, T)"), UNITS, "one date"),
        (script("pay(max(spot(0, T) - spot(1, T), 0) > 1e-5, T)"), UNITS, "one date"),
        (script("pay(log(spot(0, T) - 0.1), T)"), UNITS, "one date"),
        ({**BARRIER, "monitoring": "continuous"}, UNITS, "on dates"),
        ({**BARRIER, "rebate": 1, "rebate_paid": "touch"}, UNITS, "pays at expiry"),
        (PHOENIX, t.basket((1, 1, 1), correlation=-0.49), "too little of their moves in common"),
        (PHOENIX, t.basket((1, 1, 1), correlation=1), "in common"),
        (PHOENIX, t.basket((1, 1, 1), (0.2, 0, 0.2)), "in common"),
    ],
)
def test_what_has_no_line_is_refused_when_named_and_priced_otherwise_by_auto(product, at, reason):
    with pytest.raises(InvalidRequest, match=reason):
        t.price(t.request(product, at, conditioning="common_factor"))
    assert t.price(t.request(product, at, {"paths": 256})).method.conditioning != "common_factor"


def test_price_and_greeks_of_a_worst_of_digital_are_stulzs_and_their_errors_true():
    results = [t.price(digital(accuracy={"paths": 4096}), seed) for seed in range(400)]
    assert results[0].method.conditioning == "common_factor"
    assert_is_stulz(results[0], (100, 95))
    centre, below, above = (stulz((100 + by, 95)) for by in (0, -0.1, 0.1))
    vega = (stulz((100, 95), (0.2001, 0.3)) - stulz((100, 95), (0.1999, 0.3))) / 2e-4
    truths = {"delta": (above - below) / 0.2, "gamma": (above - 2 * centre + below) / 0.01, "vega": vega}
    scores = [[(each.price - centre) / each.std_error for each in results]]
    for greek, truth in truths.items():
        estimates = [getattr(each.greeks, greek)[0] for each in results]
        scores.append([(each.value - truth) / each.std_error for each in estimates])
    assert max(map(t.rms, scores)) < 1 + 3 / math.sqrt(2 * len(results))


@pytest.mark.parametrize("model", [None, t.MERTON], ids=["black_scholes", "merton"])
def test_a_note_has_its_unconditioned_figures_with_less_error_and_payments_that_add_up(model):
    request = t.request(PHOENIX, UNITS, {"paths": 2**16}, model, wanted=["delta", "gamma", "vega", "rho", "theta"])
    found, plain = (
        t.price({**request, "method": {"conditioning": name, "controls": [], "importance_sampling": False}}, seed)
        for seed, name in enumerate(("common_factor", "none"))
    )

    def figures(result):
        greeks = result.greeks
        greeks = [*greeks.delta, *greeks.gamma, *greeks.vega, greeks.rho, greeks.theta]
        details = [*result.call_probabilities, result.knock_in_probability, result.expected_life]
        return [*greeks, *details, *(each.value for each in result.payments)]

    assert t.within(found, plain.price, other_error=plain.std_error) and found.std_error < plain.std_error / 1.3
    assert all(
        t.within(a, b.value, other_error=b.std_error) for a, b in zip(figures(found), figures(plain), strict=True)
    )
    assert sum(each.value.value for each in found.payments) == pytest.approx(found.price, rel=1e-12)


@pytest.mark.parametrize("kind", ["script", "note"])
def test_where_nothing_is_left_to_chance_the_price_is_blacks_and_has_no_warning(kind):
    digital_put = t.black_scholes(strike=40, sign=-1, digital=True)
    product, expected = script("pay(100 * (spot(0, T) < 40), T)"), 100 * digital_put
    if kind == "note":
        product = {"type": "autocallable", "initial": [100], "observations": [1], "knock_in": {"level": 0.4}}
        expected = math.exp(-0.05) - 0.6 * digital_put - t.black_scholes(strike=40, sign=-1) / 100
    result = t.price(t.request(product, wanted=["delta"]))
    assert (result.method.conditioning, result.converged, result.warnings) == ("common_factor", True, [])
    assert result.price == pytest.approx(expected, rel=1e-7)


def test_a_call_that_only_a_rare_jump_prevents_does_not_look_certain():
    hour, model = 1 / 8760, {**t.MERTON, "jump_intensity": 1, "jump_mean": -0.15, "jump_volatility": 0}
    note = {"type": "autocallable", "initial": [100], "observations": [hour, 0.025], "coupon": 0.1, "call_level": 1}
    note |= {"notional": 100, "knock_in": {"level": 0.96}, "put_strike": 0.87}
    expected = t.merton(104.1, 0.6, 0, hour, model=model, digital=True)
    data = t.request(note, t.market(104.1, 0.6, 0), {"paths": 2**13}, model, conditioning="common_factor")
    assert all(t.within(t.price(data, seed).call_probabilities[0], expected) for seed in range(10))
