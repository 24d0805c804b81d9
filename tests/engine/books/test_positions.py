"""A book's positions and totals."""

import math

import pytest

from requote.engine import InvalidRequest, Pricer
from requote.engine.jobs import prepare
from requote.engine.numerics.rounds import Outcome, drive
from tests.engine.books.books import RATE, book, market, near, option, position, price, value

CALL, ASIAN = option("european", "call", 100), option("asian", "call", 100) | {"average": "arithmetic"}
HESTON = {"type": "heston", "mean_reversion": 2, "long_run_variance": 0.05, "vol_of_vol": 0.4}


def single(product, tick=0.0, **fields):
    return {"product": product, "market": market(assets=market(tick)["assets"][:1]), **fields}


def test_greeks_go_to_the_assets_by_name():
    spread = CALL | {"weights": [1, 0]}
    held = [position(0, 2, "BA", spread | {"strike": 40}), position(1, -3, "A", CALL)]
    greeks = Pricer().book(book(*held, greeks=["delta", "rho"])).greeks

    def slope(product, spot, vol):
        return (price(product, spot + 1e-4, vol) - price(product, spot - 1e-4, vol)) / 2e-4

    assert near(greeks.delta["B"], 2 * slope(CALL | {"strike": 40}, 40, 0.35))
    assert near(greeks.delta["A"], -3 * slope(CALL, 100, 0.2), rounding=1e-4)
    assert greeks.delta["C"].value == 0 and greeks.rho.std_error > 0 and greeks.vega is None


def test_same_trade_twice_doubles_the_error_and_long_and_short_leave_none():
    def total(*quantities):
        return Pricer().book(book(*(position(at, each, "A", ASIAN) for at, each in enumerate(quantities)))).total

    assert total(1, 1).std_error == pytest.approx(2 * total(1).std_error)
    assert dict(total(1, -1)) == dict(total(0)) == {"value": 0, "std_error": 0}


def test_positions_that_name_one_seed_do_not_share_draws():
    held = [position(name, 1, name, ASIAN, method={"seed": 7}) for name in "AC"]
    one, other = (each.result for each in Pricer().book(book(*held)).positions)
    assert one.price == Pricer().quote(single(ASIAN, method={"seed": 7})).price != other.price


def test_anchors_from_one_seed_are_not_taken_to_be_independent():
    pricer, aligned = Pricer(), {"resimulation": "aligned"}
    for asset in market()["assets"][2:]:
        pricer.quote({"product": ASIAN, "market": market(assets=[asset]), "method": {"seed": 3}})
    result = pricer.book(book(*(position(name, 1, name, ASIAN, method=aligned) for name in "CD"), tick=1e-4))
    assert result.total.std_error > 1.1 * math.hypot(*(each.result.std_error for each in result.positions))


def test_biases_of_like_positions_add_up():
    held = [position(at, 1, "A", ASIAN | {"strike": 100 + at / 10}, model=HESTON) for at in range(8)]
    result = Pricer().book(book(*held, accuracy={"paths": 2048}))
    assert result.total.std_error > 1.05 * math.hypot(*(each.result.std_error for each in result.positions))


def test_books_and_single_quotes_share_anchors_and_scenarios_leave_none():
    pricer, aligned = Pricer(), {"resimulation": "aligned"}
    first = pricer.quote(single(ASIAN, accuracy={"paths": 256}, method={"seed": 2}))
    held = position("x", 1, "A", ASIAN, method=aligned)
    in_book = pricer.book(book(held, tick=0.001, scenarios=[{"spot": 0.002}])).positions[0].result
    assert (in_book.id, in_book.anchor.price) == ("x", first.price)
    assert pricer.quote(single(ASIAN, 0.003, method=aligned)).anchor.price == in_book.price


@pytest.mark.parametrize("accuracy", [{"std_error": 0.3}, {"relative_error": 1e-4}])
def test_target_is_the_totals_and_paths_go_to_the_large_position(accuracy):
    crude = {"preset": "crude", "sampler": "sobol"}
    held = [
        position(at, size, "A", option("asian", "call", 100 + at), method=crude)
        for at, size in enumerate([300, 200, 1])
    ]
    result = Pricer().book(book(*held, accuracy=accuracy))
    assert near(result.total, value(held)) and result.converged
    assert result.total.std_error <= (accuracy.get("std_error") or 1e-4 * result.total.value)
    assert result.positions[0].result.paths > 5 * result.positions[2].result.paths


def test_bad_positions_fail_alone_and_leave_no_total():
    surface = {"name": "S", "spot": 100, "volatility": {"quotes": [{"expiry": 1, "strike": 100, "volatility": 0.2}]}}
    bad = {
        "assets": position("unknown", 1, "Z", CALL),
        "quantity": position("quantity", "1,000", "A", CALL),
        "product.strike": position("strike", 1, "A", CALL | {"strike": None}),
        "history.fixings": position("seasoned", 1, "A", ASIAN | {"fixings": [-0.5, 0.5]}),
        "market.assets[4].volatility": position("surface", 1, "S", CALL, model=HESTON),
        "model.type": position("bond", 1, "A", {"type": "zero_coupon_bond", "maturity": 1}),
    }
    fields = {"greeks": ["delta"], "scenarios": [{"spot": 0.1}], "value_at_risk": [0.5]}
    request = book(position("good", 1, "A", CALL), *bad.values(), **fields)
    request["market"]["assets"].append(surface)
    result = Pricer().book(request)
    assert result.positions[0].result.price == pytest.approx(price(CALL, 100, 0.2))
    assert [each.error.errors[0].field for each in result.positions[1:]] == list(bad)
    assert result.total is result.greeks is result.scenarios[0].pnl is result.value_at_risk[0].loss is None


def test_each_position_takes_its_own_fixings():
    seasoned = ASIAN | {"fixings": [-0.5, -0.25], "expiry": 1, "strike": 0}
    knock_out = {**CALL, "type": "barrier", "barrier": 90, "direction": "down", "knock": "out"}
    held = [
        position("the book's", 1, "BA", seasoned | {"weights": [1, 0]}),
        position("its own", 1, "A", seasoned, history={"fixings": [{"time": t, "spots": [7]} for t in (-0.5, -0.25)]}),
        position("knocked out", 1, "A", knock_out | {"monitoring": "continuous", "start": -0.4}),
        position("expired", 1, "A", CALL | {"expiry": -0.1}),
    ]
    fixings = [(-0.25, {"A": 99, "B": 44}), (-0.5, {"A": 95}), (-0.5, {"B": 42}), (-0.3, {"A": 80})]
    history = {"fixings": [{"time": time, "spots": spots} for time, spots in fixings]}
    result = Pricer().book(book(*held, history=history, greeks=["delta"], scenarios=[{"spot": 0.1, "as_of": 0.5}]))
    assert [each.result.price * math.exp(RATE) for each in result.positions] == pytest.approx([43, 7, 0, 0])
    assert result.positions[0].result.warnings == []
    assert result.scenarios[0].pnl.value == pytest.approx(50 * (math.exp(-RATE / 2) - math.exp(-RATE)))


def test_market_of_two_thousand_assets():
    assets = [{"name": str(at), "spot": 100, "volatility": 0.2 + at / 1e4} for at in range(2000)]
    result = Pricer().book(book(position(0, 1, ["1999"], CALL), market=market(assets=assets)))
    assert result.total.value == pytest.approx(price(CALL, 100, 0.3999))


def test_models_parameters_follow_their_assets():
    model = HESTON | {"long_run_variance": [0.01, 0.02, 0.05, 0.09]}
    result = Pricer().book(book(position(0, 1, "C", CALL), model=model))
    assert result.total.value == Pricer().quote(single(CALL, model=HESTON)).price


def test_every_slice_may_be_run_by_a_process_that_has_only_the_journal():
    large = position("large", 1, "A", ASIAN, method={"preset": "crude"})
    request = book(large, position("small", 1, "B", CALL), accuracy={"paths": 3_000_000}, scenarios=[{"spot": 0.1}])
    journal, widest = [], 0

    def rebuilt():
        program = prepare("book", request)[1].program(1)
        work = next(program)
        for outcome in journal:
            work = program.send(outcome)
        return work

    with pytest.raises(StopIteration) as stop:
        while work := rebuilt():
            parts = [work.codec.write(rebuilt().run(index)) for index in range(work.slices)]
            journal.append(Outcome(work.merge(list(map(work.codec.read, parts))), 0.0))
            widest = max(widest, work.slices if work.progress.stage == "positions" else 0)
    assert widest > 2
    assert stop.value.value.result == drive(prepare("book", request)[1].program(1), math.inf).result


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        ({"positions": [position("a", 1, "A", CALL)] * 2}, "positions[1].id"),
        ({"positions": [{"assets": ["A"], "product": CALL}]}, "positions[0].id"),
        ({"positions": [3]}, "positions[0]"),
        ({"positions": [{}] * 10_001}, "positions"),
        ({"positions": [{}] * 10_000, "scenarios": [{}] * 501}, "scenarios"),
        ({"value_at_risk": [0.99]}, "value_at_risk"),
        ({"value_at_risk": [99], "scenarios": [{}]}, "value_at_risk[0]"),
        ({"market": market(assets=market()["assets"][:1] * 2)}, "market.assets[1].name"),
        ({"market": market(correlation=-0.5)}, "market.correlation"),
        ({"history": {"fixings": [{"time": 1, "spots": {"A": 1}}]}}, "history.fixings[0].time"),
        ({"history": {"fixings": [{"time": -1, "spots": {"A": at}} for at in (1, 2)]}}, "history.fixings[1].spots"),
    ],
)
def test_fault_of_the_whole_book_is_refused(changes, field):
    with pytest.raises(InvalidRequest) as refusal:
        prepare("book", book(position("a", 1, "A", CALL)) | changes)
    assert refusal.value.errors[0].field == field
