"""A live book's figures, against formulas, cold books, and single quotes from the same anchors."""

import copy
import json
import math

import numpy as np
import pytest

from requote import Pricer
from requote.engine.jobs.live_pricer import LivePricer
from requote.engine.live import book as live_book
from requote.engine.live.quoting import Records
from tests.engine import trades as t
from tests.engine.books.books import SIMULATED, book, near, option, position, value
from tests.service.markets import rough_asset
from tests.validation.moves import DAY, MINUTE, ticked, with_curves

GREEKS = ["delta", "gamma", "vega"]
NOTE = {"type": "autocallable", "initial": [100, 40], "observations": t.steps(4), "coupon": 0.02, "coupon_level": 0.7}
NOTE |= {"call_level": 1, "knock_in": {"level": 0.6}}
KNOCK_OUT = {**t.BARRIER, "barrier": 98, "monitoring": "continuous", "start": 0}
AMERICAN = {**t.EUROPEAN, "type": "american", "option": "put"}
CALLABLE = NOTE | {"call_level": None, "issuer_call": True, "funding_spread": 0.01}
STOPPING = {"type": "script", "times": {"dates": t.steps(4)}}
STOPPING["code"] = [
    "for t in dates:",
    "    pay(2, t)",
    "    if spot(0, t) > 105:",
    "        pay(100, t)",
    "        stop()",
]


def live(request):
    return LivePricer(request["market"], {name: each for name, each in request.items() if name != "market"})


def tick_to(market):
    assets = {each["name"]: {name: each[name] for name in each if name != "name"} for each in market["assets"]}
    return market | {"assets": assets}


def spots(**by_name):
    return {"assets": {name: {"spot": spot} for name, spot in by_name.items()}}


def settled(pricer):
    while (valuation := pricer.value()) and pricer.upkeep():
        pass
    return valuation


@pytest.fixture
def quoted(monkeypatch):
    """The ids of the lines that have been quoted, whether that took paths or not."""
    ids, program = [], Records._program
    monkeypatch.setattr(
        Records, "_program", lambda self, line, *rest: ids.append(line.data["id"]) or program(self, line, *rest)
    )
    return ids


def numbers_in(data):
    if isinstance(data, dict | list):
        return [number for each in (data.values() if isinstance(data, dict) else data) for number in numbers_in(each)]
    return [data] if isinstance(data, float) else []


def with_cash(market):
    market["assets"][0]["dividends"] = [{"time": time, "amount": 0.8} for time in (2.5, 0.001, 0.6)]
    for dividend in market["assets"][0]["dividends"][1:]:
        dividend["fraction"] = 0.01
    market["assets"][1]["quanto"] = {"rate": 0.01, "fx_volatility": 0.1, "correlation": -0.4}
    market["assets"][1]["volatility"] = [{"time": 0.3, "value": 0.38}, {"time": 2, "value": 0.33}]


def moved_cash(market):
    for dividend in market["assets"][0]["dividends"]:
        dividend |= {name: 1.004 * dividend[name] for name in dividend.keys() - {"time"}}
    market["assets"][1]["quanto"] = {"rate": 0.0102, "fx_volatility": 0.101, "correlation": -0.4}
    market["assets"][1]["volatility"] = [{"time": 0.3, "value": 0.381}, {"time": 2, "value": 0.3304}]
    for pillar in market["rate"]:
        pillar["time"] += 0.001


def with_surface(market):
    market["assets"][0] = rough_asset("A", 100, expiries=8, strikes=7)


def with_matrix(market):
    market["correlation"] = [[1, 0.3, 0.1, 0.2], [0.3, 1, 0.4, 0], [0.1, 0.4, 1, 0.5], [0.2, 0, 0.5, 1]]


@pytest.mark.parametrize(
    ("product", "assets", "prepare", "more", "fields"),
    [
        (NOTE | {"initial": [100, 100, 40]}, "DAB", with_matrix, None, {"greeks": ["cross_gamma", "correlation"]}),
        (NOTE, "AB", with_cash, moved_cash, {"greeks": GREEKS}),
        (t.ASIAN, "A", with_surface, None, {"greeks": GREEKS}),
        (t.ASIAN, "A", None, None, {"model": t.MERTON, "greeks": ["theta", "rho_by_pillar"]}),
        (AMERICAN, "A", None, None, {"greeks": ["delta"]}),
        (CALLABLE, "AB", None, None, {"greeks": ["delta"]}),
        (STOPPING, "A", None, None, {"greeks": ["delta"]}),
    ],
    ids=["correlations", "dividends and a quanto", "a surface", "pillars", "an American", "a callable", "a script"],
)
def test_tick_gives_what_a_single_quote_reads_from_the_same_anchor(product, assets, prepare, more, fields, quoted):
    request, random = (
        book(position(1, 3, assets, product), accuracy={"std_error": 0.1 if assets == "A" else 0.003}),
        np.random.default_rng(1),
    )
    request["market"]["as_of"] = 0.0
    (prepare or bool)(request["market"])
    request = with_curves(request | fields)
    pricer = live(request)
    pricer.value()
    for years, is_quoted in ((DAY, prepare in (with_cash, with_surface)), (30 * MINUTE, False)):
        if more:
            more(request["market"])
            curve, request["market"]["assets"][1]["volatility"] = request["market"]["assets"][1]["volatility"], 0.3
        request = ticked(request, random, years, size=2, correlation=True)
        if more:
            request["market"]["assets"][1]["volatility"] = curve
        pricer.tick(tick_to(request["market"]))
        quoted.clear()
        fast = pricer.value()
        assert is_quoted or not quoted
    pricer._records._stored.clear()
    pricer._kept = live_book.KeptRecords()
    slow = pricer.value()
    assert quoted == [1] and slow.positions[0].result.anchor.used_as == "expansion"
    one, other = (each.model_dump(mode="json", exclude={"warnings"}) for each in (fast, slow))
    assert len(numbers_in(one)) > 30
    assert numbers_in(one) == pytest.approx(numbers_in(other), rel=1e-5, abs=1e-9)


def test_proportional_dividend_that_is_marked_again_or_paid_moves_the_price():
    """Against Black and Scholes's formula on the spot that the dividend leaves."""
    call = option("european", "call", 100)
    request = book(position(1, 1, "A", call, method=SIMULATED), accuracy={"std_error": 0.005})
    request["market"]["as_of"] = 0.0
    plain = copy.deepcopy(request)
    plain["positions"] = [position(1, 1, "A", call)]
    request["market"]["assets"][0]["dividends"] = [{"time": 0.001, "fraction": 0.02}]
    pricer = live(request)
    pricer.value()
    remarked = {"assets": {"A": {"dividends": [{"time": 0.001, "fraction": 0.03}]}}}
    for tick, spot in ((remarked, 97), (spots(A=97.2) | {"as_of": 0.002}, 97.2)):
        pricer.tick(tick)
        plain["market"]["assets"][0]["spot"], plain["market"]["as_of"] = spot, tick.get("as_of", 0.0)
        found, exact = settled(pricer).positions[0].result, Pricer().book(plain).positions[0].result
        assert exact.std_error == 0 and abs(found.price - exact.price) < 4 * found.std_error < 0.03


def test_positions_and_totals_are_a_books(quoted):
    positions = [
        position("note", -50, "AB", NOTE),
        position('"\0%', 2, "A", option("asian", "put", 95), method=SIMULATED),
        position(7, 1.5, "C", option("european", "call", 105)),
        position("twin", -1, "AB", NOTE),
    ]
    request = book(*positions, greeks=[*GREEKS, "rho", "cross_gamma"])
    pricer = live(request)
    pricer.value()
    pricer.tick(spots(A=100.6, B=39.9, C=101) | {"rate": 0.0302})
    found = pricer.value()
    cold = Pricer(max_trades=0).book(request | {"market": pricer.market.whole("")})
    assert len(quoted) == 3 and found.market_version == 2
    assert [(each.id, each.quantity, each.result.id) for each in found.positions] == [
        (each["id"], each["quantity"], each["id"]) for each in positions
    ]
    assert found.total.value == pytest.approx(sum(each.quantity * each.result.price for each in found.positions))
    assert (
        near(found.total, cold.total.value, cold.total.std_error) and found.total.std_error < 2 * cold.total.std_error
    )
    for (label, own), (_, other) in zip(found.greeks.figures(), cold.greeks.figures(), strict=True):
        assert near(own, other.value, other.std_error), label
    note, cold_note = found.positions[0].result, cold.positions[0].result
    assert math.hypot(*dict(note.error_parts).values()) == pytest.approx(note.std_error)
    assert note.confidence_interval[0] < note.price - 1.9 * note.std_error
    for own, other in zip(note.call_probabilities, cold_note.call_probabilities, strict=True):
        assert near(own, other.value, other.std_error)
    for own, other in zip(note.payments, cold_note.payments, strict=True):
        assert own.time == other.time and near(own.value, other.value.value, other.value.std_error)


def test_formulas_positions_are_within_their_errors_whatever_moves(quoted):
    """Against Black and Scholes's formula."""
    products = [option(kind, "put", strike, 0.5) for kind in ("european", "digital") for strike in (85, 100, 110)]
    positions = [position(at, 1, "A", each) for at, each in enumerate(products)]
    pricer = live(book(*positions))
    assert pricer.value().total.std_error == 0
    for move in (
        {"spot": 0.02},
        {"volatility": 0.01},
        {"rate": 0.002},
        {"as_of": 0.005},
        {"spot": -0.01, "rate": 0.001},
    ):
        asset = {"spot": 100 * (1 + move.get("spot", 0)), "volatility": 0.2 + move.get("volatility", 0)}
        pricer.tick({"as_of": move.get("as_of", 0), "rate": 0.03 + move.get("rate", 0), "assets": {"A": asset}})
        for each, held in zip(pricer.value().positions, positions, strict=True):
            assert abs(each.result.price - value([held], scenario=move)) < 3 * each.result.std_error < 0.03
    assert len(quoted) == len(positions)


def test_worn_line_is_shown_wide_until_upkeep_has_run_it():
    """Against Kemna and Vorst's formula."""
    held = [
        position(at, size, "A", option("asian", "call", 100 + at), method=SIMULATED) for at, size in enumerate((1, 9))
    ]
    pricer = live(book(*held))
    pricer.value()
    pricer.tick(spots(A=108))
    worn = pricer.value()
    assert not worn.converged and [each.code for each in worn.warnings] == ["not_converged"]
    assert not worn.positions[1].result.converged and near(worn.total, value(held, 0.08))
    assert [pricer._holdings.lines[each.line].data["id"] for each in pricer._orders] == [1, 0]
    tight = settled(pricer)
    assert tight.converged and tight.total.std_error < worn.total.std_error and near(tight.total, value(held, 0.08))


def test_line_that_a_gap_takes_past_its_proxy_is_rough_at_once_and_gets_a_new_one_later(quoted):
    request = book(position(1, 1, "AB", NOTE))
    pricer = live(request)
    pricer.value()
    pricer.tick(spots(A=75, B=30))
    rough, tight = pricer.value(), settled(pricer)
    assert not (rough.converged or rough.positions[0].result.converged) and tight.converged
    assert near(rough.total, tight.total.value, tight.total.std_error) and tight.total.std_error < rough.total.std_error
    quoted.clear()
    pricer.tick(spots(A=75.1))
    assert pricer.value().converged and not quoted


def test_totals_target_is_reached_by_upkeep():
    held = [position(at, 10, "AB", NOTE | {"coupon": 0.01 * at}) for at in range(1, 5)]
    pricer = live(book(*held, accuracy={"std_error": 0.006}))
    assert not pricer.value().converged
    assert settled(pricer).converged and pricer.value().total.std_error <= 0.006


def test_remainders_of_like_trades_are_kept_from_swamping_the_total():
    held = [position(at, 1, "A", option("european", "call", 100 + at / 10)) for at in range(40)]
    pricer = live(book(*held))
    pricer.value()
    pricer.tick(spots(A=105.5))
    drifted = pricer.value()
    assert all(each.result.converged for each in drifted.positions) and not drifted.converged
    assert settled(pricer).converged and near(pricer.value().total, value(held, 0.055))


def test_touch_counts_while_the_spot_is_past_the_barrier_and_for_good_once_it_is_fixed(quoted):
    pricer = live(book(position(1, 1, "A", KNOCK_OUT)))
    alive = pricer.value().total.value
    prices = []
    for tick in (spots(A=97.9), spots(A=100), {"fixings": [{"time": 0.001, "spots": {"A": 97.9}}], "as_of": 0.002}):
        pricer.tick(tick)
        prices.append(pricer.value().total.value)
    assert prices == [0, pytest.approx(alive), 0] and alive > 1
    quoted.clear()
    pricer.tick(spots(A=103) | {"as_of": 0.003})
    assert pricer.value().total.value == 0 and not quoted


def test_date_that_passes_needs_its_fixing_and_other_fixings_cost_nothing(quoted):
    request = book(position("note", 1, "AB", NOTE), position("call", 1, "A", option("european", "call", 100)))
    request["market"]["as_of"] = 0.2495
    pricer = live(request)
    pricer.value()
    pricer.tick({"as_of": 0.2505})
    unfixed = pricer.value()
    assert unfixed.total is None and [each.status for each in unfixed.positions] == ["failed", "succeeded"]
    assert unfixed.positions[0].error.errors[0].field == "history.fixings"
    quoted.clear()
    pricer.tick({"fixings": [{"time": 0.25, "spots": {"A": 101, "B": 41}}]})
    called = pricer.value()
    assert called.positions[0].result.price == 0 and called.converged and quoted == ["note"]


def test_lines_without_a_proxy_are_quoted_at_each_version():
    """A lookback is at its extreme, and a named method allows no proxy."""
    lookback = {**t.LOOKBACK, "monitoring": "continuous"}
    named = position(2, 1, "A", option("asian", "call", 100), method={"closed_form": False, "sampler": "halton"})
    request = book(position(1, 1, "A", lookback), named)
    pricer = live(request)
    pricer.value()
    pricer.tick(spots(A=101))
    first, second = (each.result for each in pricer.value().positions)
    assert first.price == Pricer().quote(t.request(lookback, t.market(101, rate=0.03), closed_form=True)).price
    assert t.within(second, value([named], 0.01))


def test_american_that_is_no_longer_surely_held_is_quoted_again():
    pricer = live(book(position(1, 1, "A", AMERICAN | {"strike": 116})))
    assert pricer.value().total.value > 16
    pricer.tick(spots(A=84))
    assert pricer.value().total.value == 32


def test_sheets_add_up_as_one_and_a_failed_position_leaves_no_total(monkeypatch):
    products = [option("asian", "put", 95 + at % 3) for at in range(5)]
    request = book(
        *(position(at, at - 1.5, "A", each, method=SIMULATED) for at, each in enumerate(products)), greeks=GREEKS
    )
    whole = live(request).value()
    monkeypatch.setattr(live_book, "SHEET_POSITIONS", 2)
    apart = live(request).value()
    assert numbers_in(apart.model_dump()) == pytest.approx(numbers_in(whole.model_dump()), rel=1e-12)
    broken = copy.deepcopy(request)
    broken["positions"][4]["assets"] = ["Z"]
    found = live(broken).value()
    assert found.total is None and [each.status for each in found.positions] == ["succeeded"] * 4 + ["failed"]
    assert "'Z'" in json.dumps(found.positions[4].error.detail)
