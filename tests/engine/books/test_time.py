"""A book's past, and what passes on the way to a scenario's time. Amounts are worked out here, or by Black-Scholes."""

import math

import pytest

from requote.engine import Pricer
from tests.engine.books.books import RATE, book, market, near, option, position, price

CALL, PUT = option("european", "call", 100), option("european", "put", 100)
DOWN = {**CALL, "type": "barrier", "barrier": 80, "direction": "down", "knock": "out", "monitoring": "continuous"}
DOUBLE = {**CALL, "type": "double_barrier", "lower": 80, "upper": 120, "knock": "out", "monitoring": "continuous"}
LOOKBACK = {**CALL, "type": "lookback", "strike": "floating", "monitoring": "continuous"}
ONE_TOUCH = {"type": "touch", "lower": 96, "pays_on": "touch", "paid": "touch", "expiry": 1, "monitoring": "continuous"}
KNOCK_IN = {"level": 0.8, "monitoring": "continuous"}
NOTE = {"type": "autocallable", "initial": [100], "observations": [1], "knock_in": KNOCK_IN}
OLD = {-0.75: 78, -0.5: 125, -0.25: 100}
PATHS = {"paths": 4096}


def valued(product, fixings=None, scenario=None, asset=None, at=None, **more):
    history = {"fixings": [{"time": time, "spots": {"A": spot}} for time, spot in (fixings or {}).items()]}
    assets = [{"name": "A", "spot": 100, "volatility": 0.2} | (asset or {})]
    fields = {"history": history, "market": market(assets=assets, **at or {}), "accuracy": PATHS}
    held = position("it", 1, "A", product, method={"seed": 1}, **more)
    return Pricer().book(book(held, scenarios=[scenario] if scenario else [], **fields))


def is_worth(result, worth):
    assert result.scenarios[0].pnl, result.scenarios[0].error
    return near(result.scenarios[0].pnl, worth - result.total.value, result.total.std_error)


def dividends(*paid):
    return {"dividends": [{"time": time, "amount": amount} for time, amount in paid]}


@pytest.mark.parametrize(
    ("product", "record"),
    [
        (DOWN, {"minimum": 97}),
        (DOUBLE, {"minimum": 97, "maximum": 103}),
        (LOOKBACK, {"minimum": 97}),
        (NOTE, {"minimum": 0.97}),
    ],
)
def test_positions_own_record_wins_over_the_books_fixings(product, record):
    assert valued(product, OLD, history=record).total == valued(product, history=record).total


@pytest.mark.parametrize("product", [DOWN, DOUBLE, ONE_TOUCH, LOOKBACK, NOTE | {"initial": None}])
def test_books_fixings_count_from_a_positions_start(product):
    new = product | {"start": -0.25}
    assert valued(new, OLD).total == valued(new, {-0.25: 100}).total != valued(new, OLD | {-0.1: 79}).total


@pytest.mark.parametrize(
    ("product", "record"),
    [
        (DOWN, {}),
        (DOUBLE, {"minimum": 97}),
        (ONE_TOUCH, {}),
        (LOOKBACK, {}),
        (NOTE, {}),
        (DOWN, {"maximum": 130}),
        (DOWN | {"expiry": -0.25, "payment": 1, "strike": 90}, {}),
    ],
)
def test_position_fails_if_a_fixing_that_may_be_older_would_change_it(product, record):
    result = valued(product, OLD, history=record)
    (error,) = result.positions[0].error.errors
    assert result.total is None and error.field == "product.start" and "history.minimum" in error.message


@pytest.mark.parametrize("product", [DOWN, LOOKBACK, NOTE])
def test_fixings_that_change_nothing_need_no_start(product):
    assert valued(product, {-0.5: 125}).total == valued(product).total


@pytest.mark.parametrize("close", [None, {"time": "16:00", "time_zone": "America/New_York"}])
def test_todays_fixing_after_the_close(close):
    asian = {"type": "asian", "option": "call", "strike": 0, "fixings": ["2027-03-19", "2027-03-22"]}
    at = {"as_of": "2027-03-19T16:30:00-04:00", "rate": 0, "close": close}
    result = valued(asian, {"2027-03-19": 104}, {"as_of": "2027-03-23", "spot": 0.1}, at=at)
    assert near(result.total, 102) and is_worth(result, 107)


@pytest.mark.parametrize("surface", [None, "strike", "moneyness"])
def test_spot_drops_at_a_dividend_that_passes(surface):
    quotes = [{"expiry": 1, "strike": strike, "volatility": 0.2} for strike in (60, 80, 100, 120, 150)]
    asset = dividends((0.001, 5)) | ({"volatility": {"quotes": quotes, "sticky": surface}} if surface else {})
    result = valued(CALL, scenario={"as_of": 0.1, "spot": 0.1}, asset=asset)
    assert is_worth(result, price(CALL, 105, 0.2, now=0.1))


BERMUDAN = {"type": "bermudan", "option": "put", "strike": 130, "exercise": [0.02, 1.02, 2.02]}
AMERICAN = {"type": "american", "option": "call", "strike": 60, "expiry": 0.2}
QUARTERS = {"start": 0, "end": 1, "count": 4}


@pytest.mark.parametrize(
    ("product", "paid", "scenario", "worth"),
    [
        (PUT, [(0.5, 5), (1.2, 5)], {"as_of": 1.5}, 5),
        (option("asian", "put", 100), [(0.6, 19)], {"as_of": 2}, 10),
        (option("asian", "put", 100) | {"payment": 2}, [(0.6, 19)], {"as_of": 2}, 10),
        (DOWN | {"barrier": 96, "rebate": 2}, [(0.1, 5)], {"as_of": 0.2}, 2 * math.exp(-RATE * 0.8)),
        (LOOKBACK | {"option": "put", "payment": 2}, [(0.1, 5)], {"as_of": 2, "spot": 0.1}, 5),
        (ONE_TOUCH, [(0.1, 5)], {"as_of": 0.2}, 1),
        (ONE_TOUCH, [(0.1, 5)], {"as_of": 0.1}, 1),
        (NOTE, [(0.5, 25)], {"as_of": 2}, 0.75),
        (BERMUDAN, [], {"as_of": 0.021}, 30),
        (BERMUDAN | {"notional": 2}, [(0.01, 5), (0.03, 0.1)], {"as_of": 3, "spot": -0.1}, 90),
        (BERMUDAN | {"strike": 160, "exercise": [0, 1, 2]}, [], {"as_of": 0.5}, 60),
        (AMERICAN, [(0.1, 5)], {"as_of": 0.11}, 40),
        (AMERICAN, [(0.1, 5)], {"as_of": 0.1}, 40),
        (AMERICAN, [(0.1, 5)], {"as_of": 1, "spot": 0.1}, 50),
        (AMERICAN | {"option": "put", "strike": 130}, [(0.1, 0.01)], {"as_of": 0.11}, 30),
    ],
)
def test_worth_after_what_has_passed(product, paid, scenario, worth):
    assert is_worth(valued(product, scenario=scenario, asset=dividends(*paid)), worth)


def test_bermudan_that_is_better_held_is_not_exercised():
    result = valued(BERMUDAN | {"strike": 101, "exercise": [0.02, 1]}, scenario={"as_of": 0.1})
    assert is_worth(result, price(PUT | {"strike": 101}, 100, 0.2, now=0.1))


def test_american_call_is_exercised_before_an_ex_date_that_passes():
    asset, at = dividends(("2027-03-18", 5)), {"as_of": "2027-03-15"}
    assert is_worth(valued(AMERICAN | {"expiry": "2027-04-16"}, None, {"as_of": "2027-03-18"}, asset, at), 40)


@pytest.mark.parametrize(
    ("product", "worth"),
    [
        (DOWN | {"knock": "in", "monitoring": QUARTERS}, price(CALL, 100, 0.2, now=0.8)),
        (DOWN | {"monitoring": QUARTERS, "rebate": 2}, 2 * math.exp(-RATE * 0.2)),
        (ONE_TOUCH | {"monitoring": QUARTERS, "paid": "expiry"}, math.exp(-RATE * 0.2)),
        (ONE_TOUCH | {"monitoring": QUARTERS}, 0),
        (
            NOTE | {"knock_in": {"level": 0.8, "monitoring": QUARTERS}},
            math.exp(-RATE * 0.2) - price(PUT, 100, 0.2, now=0.8) / 100,
        ),
    ],
)
def test_dates_pass_for_a_trade_that_has_knocked(product, worth):
    assert is_worth(valued(product, {0.25: 70}, {"as_of": 0.8}, at={"as_of": 0.3}), worth)


def test_scenarios_fixings_may_pass_a_positions_record():
    result = valued(DOWN, scenario={"as_of": 0.5, "spot": -0.9}, history={"minimum": 97})
    assert is_worth(result, 0)


@pytest.mark.parametrize("later", ["2027-06-01T22:00:00Z", "2027-06-02"])
def test_payment_of_a_day_that_has_fixed_counts_once_with_no_close(later):
    """The note is called, and at a rate of zero its 105 gains nothing, whether it is paid or still due."""
    note = {"type": "autocallable", "notional": 100, "initial": [100], "observations": ["2027-06-01", "2027-09-01"]}
    request = {
        "market": {
            "as_of": "2027-06-01T10:00:00Z",
            "rate": 0,
            "assets": [{"name": "A", "spot": 105, "volatility": 0.2}],
        },
        "history": {"fixings": [{"time": "2027-06-01", "spots": {"A": 105}}]},
        "positions": [{"id": 1, "assets": ["A"], "product": note | {"coupon": 0.05, "call_level": 1}}],
    }
    result = Pricer().book(request | {"scenarios": [{"as_of": later}]})
    assert (result.total.value, result.scenarios[0].pnl.value) == pytest.approx((105, 0))
