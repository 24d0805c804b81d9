"""The Greeks of a book's total by pair, pillar and bucket, against Margrabe's and Black and Scholes's formulas."""

import math

import numpy as np
import pytest

from requote.engine import InvalidRequest, Pricer
from requote.engine.spec.figures import FigureLabel
from tests.engine.books.books import ASSETS, SIMULATED, N, book, market, near, option, position, price, value

EXCHANGE = {"type": "script", "times": {"t": 1}, "code": "pay(max(spot(0, t) - spot(1, t), 0), t)"}
SPREAD = {**EXCHANGE, "code": "pay(max(spot(0, t) - 2.5 * spot(1, t), 0), t)"}
CALL = option("european", "call", 100)
NEW = ["cross_gamma", "vanna", "volga", "correlation", "dividend", "rho_by_pillar", "vega_by_bucket"]
BUCKETS = {"expiries": [0.5, 1.5, 3], "moneyness": [0.8, 1.2]}
CURVE = [{"time": time, "value": 0.03} for time in (0.5, 1, 2, 5)]


def margrabe(long, short, units=1.0, correlation=0.3):
    """The cross gamma and the correlation risk of a year's option to exchange `units` of one asset for another."""
    (spot, vol), (other_spot, other_vol) = ASSETS[long], ASSETS[short]
    deviation = math.sqrt(vol**2 + other_vol**2 - 2 * correlation * vol * other_vol)
    density = math.exp(-((math.log(spot / units / other_spot) / deviation + deviation / 2) ** 2) / 2) / math.sqrt(
        2 * math.pi
    )
    return -density / (other_spot * deviation), -spot * density * vol * other_vol / deviation


def black(spot, vol, expiry=1.0):
    """The gamma, vega, vanna, volga, dividend risk and rho of a call struck at 100."""
    root = math.sqrt(expiry)
    d1 = (math.log(spot / 100) + 0.03 * expiry) / (vol * root) + vol * root / 2
    d2, density = d1 - vol * root, math.exp(-(d1**2) / 2) / math.sqrt(2 * math.pi)
    return {
        "gamma": density / (spot * vol * root),
        "vega": spot * density * root,
        "vanna": -density * d2 / vol,
        "volga": spot * density * root * d1 * d2 / vol,
        "dividend": -expiry * spot * N(d1),
        "rho": expiry * 100 * math.exp(-0.03 * expiry) * N(d2),
    }


PAIRS = [
    position("spread", 3, "AB", SPREAD),
    position("in the other order", -2, "DA", EXCHANGE),
    position("and back", 5, "AD", EXCHANGE),
    position("call", 7, "D", CALL),
]


def by_pair(greeks):
    """Figures of `PAIRS`, each with its true value."""
    spread, exchange = margrabe("A", "B", 2.5), margrabe("A", "D")
    return [
        (greeks.cross_gamma["B"]["A"], 3 * spread[0]),
        (greeks.correlation["A"]["B"], 3 * spread[1]),
        (greeks.cross_gamma["A"]["D"], 3 * exchange[0]),
        (greeks.correlation["D"]["A"], 3 * exchange[1]),
        (greeks.cross_gamma["D"]["D"], -3 * exchange[0] + 7 * black(100, 0.2)["gamma"]),
    ]


def test_pairs_add_up_by_name_in_any_order():
    greeks = Pricer().book(book(*PAIRS, greeks=["cross_gamma", "correlation"])).greeks
    for found, expected in by_pair(greeks):
        assert near(found, expected) and 0 < found.std_error < 0.1 * abs(expected)
    for matrix in (greeks.cross_gamma, greeks.correlation):
        assert all(matrix[one][other] == matrix[other][one] for one in ASSETS for other in ASSETS)
        assert all(dict(each) == {"value": 0, "std_error": 0} for each in [matrix["B"]["D"], *matrix["C"].values()])
    assert greeks.gamma is None and not any(greeks.correlation[name][name].value for name in ASSETS)


@pytest.mark.slow
def test_errors_by_pair_are_true():
    seeds, fields = 200, {"greeks": ["cross_gamma", "correlation"], "accuracy": {"paths": 4096}}
    runs = [by_pair(Pricer().book(book(*PAIRS, seed=seed, **fields)).greeks) for seed in range(seeds)]
    scores = [[(found.value - expected) / found.std_error for found, expected in run] for run in runs]
    ratios = np.sqrt(np.square(scores).mean(0))
    assert (ratios > 0.5).all() and (ratios < 1 + 4 / math.sqrt(2 * seeds)).all(), ratios


def test_each_figure_has_the_errors_of_its_own_positions():
    """No two of these positions add to one figure by asset, so each total is a quantity times a position's figure."""
    held = [position("pair", -3, "DB", SPREAD), position("one", 2, "A", option("asian", "put", 100), method=SIMULATED)]
    result = Pricer().book(book(*held, greeks=NEW, buckets=BUCKETS, accuracy={"paths": 1024}))
    totals = dict(result.greeks.figures())
    for each in result.positions:
        for label, own in each.result.greeks.figures():
            if label.asset:
                expected = each.quantity * own.value, abs(each.quantity) * own.std_error
                assert (totals[label].value, totals[label].std_error) == pytest.approx(expected), label
    assert totals[FigureLabel("vega_by_bucket", "B", expiry=1.5, moneyness=1.2)].std_error > 0


def test_calls_add_up_by_asset_by_pillar_and_by_bucket():
    expired = position("expired", 9, "A", option("european", "call", 100, -0.5))
    held = [position(1, 2, "C", CALL), position(2, -3, "C", CALL | {"expiry": 2}), expired]
    fields = {"greeks": ["gamma", *NEW], "buckets": BUCKETS, "market": market(rate=CURVE)}
    result = Pricer().book(book(*held, history={"fixings": [{"time": -0.5, "spots": {"A": 120}}]}, **fields))
    greeks, one, two = result.greeks, black(100, 0.2), black(100, 0.2, 2)
    for greek in ("gamma", "vanna", "volga", "dividend"):
        assert getattr(greeks, greek)["C"].value == pytest.approx(2 * one[greek] - 3 * two[greek], rel=1e-3, abs=1e-4)
        assert getattr(greeks, greek)["A"].value == 0
    assert greeks.cross_gamma["C"]["C"] == greeks.gamma["C"]
    assert greeks.pillars == [0.5, 1, 2, 5]
    assert [each.value for each in greeks.rho_by_pillar] == pytest.approx(
        [0, 2 * one["rho"], -3 * two["rho"], 0], abs=1e-2
    )
    # A call's vega goes to the tents about its own expiry and strike.
    assert dict(greeks.buckets) == BUCKETS
    by_expiry = 2 * one["vega"] * np.array([1 / 2, 1 / 2, 0]) - 3 * two["vega"] * np.array([0, 2 / 3, 1 / 3])
    found = [[each.value for each in row] for row in greeks.vega_by_bucket["C"]]
    assert found == pytest.approx(np.outer(by_expiry, [0.5, 0.5]), abs=0.1)


def test_targets_hold_for_every_figure_of_the_total():
    targets = {"correlation": 0.05, "cross_gamma": 3e-4, "rho_by_pillar": 0.5}
    held = [*PAIRS[1:3], position("call", 7, "D", CALL, method=SIMULATED)]
    result = Pricer().book(book(*held, greeks=list(targets), accuracy={"greeks": targets}))
    assert result.converged and all(row["std_error"] <= targets[row["greek"]] for row in result.greeks.rows())
    accuracy = {"greeks": {"correlation": 1e-9}, "max_seconds": 0.2}
    late = Pricer().book(book(PAIRS[0], greeks=["correlation"], accuracy=accuracy))
    assert not late.converged and "correlation" in late.warnings[-1].message


def test_a_scenario_may_pass_the_first_bucket():
    held, later = [position("call", 2, "A", CALL)], {"as_of": 0.75, "spot": 0.1, "volatility": 0.05}
    result = Pricer().book(book(*held, greeks=["vega_by_bucket"], buckets=BUCKETS, scenarios=[later]))
    assert result.scenarios[0].pnl.value == pytest.approx(value(held, scenario=later) - 2 * price(CALL, 100, 0.2))


MANY = market(assets=[{"name": f"S{number}", "spot": 100, "volatility": 0.2} for number in range(708)])


@pytest.mark.parametrize(
    ("fields", "field", "words"),
    [
        ({"greeks": ["vega"], "buckets": BUCKETS}, "buckets", "doesn't ask for"),
        ({"greeks": NEW, "buckets": {"moneyness": [80, 100]}}, "buckets.moneyness[0]", "send 0.9 for 90%"),
        ({"greeks": NEW, "buckets": {"expiries": [0]}}, "buckets.expiries", "not after as_of"),
        ({"greeks": ["delta", "correlation"], "market": MANY}, "greeks", "501,265 of correlation"),
    ],
)
def test_a_fault_in_the_risks_refuses_the_whole_book(fields, field, words):
    request = book(**fields)
    with pytest.raises(InvalidRequest, match=words) as refusal:
        Pricer().book(request | {"positions": [position(1, 1, [request["market"]["assets"][0]["name"]], CALL)]})
    assert refusal.value.errors[0].field == field


def test_a_large_book_of_cheap_prices_spends_less_on_each_positions_greeks():
    def paths(others):
        paid = [position(strike, 1, "C", option("european", "call", strike, -1)) for strike in range(1, 1 + others)]
        digital = position("digital", 1, "AD", option("digital", "call", 100) | {"underlying": "worst_of"})
        return Pricer().book(book(digital, *paid, greeks=["volga"])).positions[0].result.paths

    assert paths(400) < paths(0)
