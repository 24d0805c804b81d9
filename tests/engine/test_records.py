"""A stated minimum or maximum, and a `start`: what can't be is refused, and what is true is priced."""

import pytest

from requote.engine import InvalidRequest
from tests.engine import trades as t

CONTINUOUS = {"monitoring": "continuous"}
DOWN = t.BARRIER | CONTINUOUS | {"barrier": 80}
UP = DOWN | {"barrier": 130, "direction": "up"}
DOUBLE = {**t.EUROPEAN, **CONTINUOUS, "type": "double_barrier", "lower": 80, "upper": 130, "knock": "out"}
TOUCH = {"type": "touch", "lower": 80, "pays_on": "no_touch", "expiry": 1, **CONTINUOUS}
LOOKBACK = t.LOOKBACK | CONTINUOUS
NOTE = {"type": "autocallable", "initial": [100], "observations": [0.5, 1], "knock_in": {"level": 0.6, **CONTINUOUS}}
DAILY_NOTE = NOTE | {"knock_in": {"level": 0.6, "monitoring": t.steps(20)}}


def quote(product, at=None, fixings=None, **records):
    history = {"fixings": [{"time": time, "spots": [spot]} for time, spot in (fixings or {}).items()], **records}
    return t.price(t.request(product, at or t.market(as_of=0.3), {"paths": 1024}, history=history))


@pytest.mark.parametrize(
    ("product", "at", "name", "value", "unit"),
    [
        (NOTE, None, "minimum", 55, "performance"),
        (DAILY_NOTE, None, "minimum", 55, "performance"),
        (NOTE | {"initial": [2]}, t.market(1.9, as_of=0.3), "minimum", 1.1, "performance"),
        (NOTE | {"initial": [100, 95, 105]}, t.basket(as_of=0.3), "minimum", 55, "performance"),
        (DOWN, None, "minimum", 0.95, "in currency"),
        (DOWN, None, "minimum", 0, "in currency"),
        (DOWN | {"underlying": "worst_of"}, t.basket(as_of=0.3), "minimum", 0.95, "in currency"),
        (DOWN | {"strike": 4000, "barrier": 3500}, t.market(4000, as_of=0.3), "minimum", 95, "in currency"),
        (t.BARRIER, None, "minimum", 0.95, "in currency"),
        (UP, None, "maximum", 1.35, "in currency"),
        (DOUBLE, None, "maximum", 1.35, "in currency"),
        (TOUCH, None, "minimum", 0.95, "in currency"),
        (TOUCH | {"lower": 1}, t.market(1.1, as_of=0.3), "minimum", 85, "in currency"),
        (LOOKBACK, None, "minimum", 0.9, "in currency"),
        (LOOKBACK | {"option": "put"}, None, "maximum", 1.2, "in currency"),
        (LOOKBACK | {"weights": [0.01]}, None, "minimum", 90, "in currency"),
    ],
)
def test_record_in_the_wrong_unit_is_refused(product, at, name, value, unit):
    with pytest.raises(InvalidRequest, match=f"^history.{name}: .*It is a (level )?{unit}"):
        quote(product, at, **{name: value})


@pytest.mark.parametrize(("product", "minimum"), [(DOWN, 97), (TOUCH, 97), (LOOKBACK, 97), (NOTE, 0.97)])
def test_record_that_a_fixing_of_unknown_age_overturns_is_refused(product, minimum):
    with pytest.raises(InvalidRequest, match=r"^history.minimum: .*the fixing at 0\.1.*product\.start"):
        quote(product, fixings={0.1: 55}, minimum=minimum)


@pytest.mark.parametrize(
    ("product", "spot", "fixings", "stale", "true"),
    [
        (DOWN, 85, {0.1: 90}, 97, 85),
        (DOWN, 30, {}, 97, 30),
        (DOWN | {"start": 0}, 100, {0.1: 78}, 97, 78),
        (LOOKBACK, 90, {}, 97, 90),
        (LOOKBACK, 100, {0.3: 92}, 97, 92),
        (LOOKBACK, 100, {0.1: 12}, 11, 11),
        (t.LOOKBACK, 100, {0.25: 92}, 97, 92),
        (NOTE, 80, {0.1: 72}, 0.9, 0.72),
        (DAILY_NOTE, 90, {}, 1.05, 0.9),
    ],
)
def test_stale_record_gives_the_price_of_the_true_one(product, spot, fixings, stale, true):
    at = t.market(spot, as_of=0.3)
    assert quote(product, at, fixings, minimum=stale).price == quote(product, at, fixings, minimum=true).price


@pytest.mark.parametrize("product", [DOWN, DOUBLE, TOUCH, TOUCH | {"pays_on": "touch", "paid": "touch"}, LOOKBACK])
def test_fixings_count_from_the_start(product):
    begun = product | {"start": 0.2}
    assert quote(begun, fixings={0.1: 78}).price == quote(product).price
    assert quote(begun, fixings={0.2: 78}).price == quote(product, minimum=78).price != quote(product).price


def test_start_is_by_as_of_or_dated_today():
    dated, at = DOWN | {"expiry": "2028-03-17"}, t.market(as_of="2027-03-19T15:00:00Z")
    assert quote(dated | {"start": "2027-03-19"}, at).price == quote(dated, at).price
    with pytest.raises(InvalidRequest, match=r"^product.start: 2027-03-20 is after as_of"):
        quote(dated | {"start": "2027-03-20"}, at)
    with pytest.raises(InvalidRequest, match=r"^product.start: .*after the first monitoring time"):
        quote(t.BARRIER | {"start": 0.26})
