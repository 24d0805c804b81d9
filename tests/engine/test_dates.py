"""What a bare date means: ex-dates, the market's close and a fixing dated today. Values are Black-Scholes's."""

import json
import math

import pytest

from requote.engine import InvalidRequest
from requote.service.documents.schedules import expand
from tests.engine import trades as t

NEW_YORK = {"time": "16:00", "time_zone": "America/New_York"}
SYDNEY = {"time": "16:00", "time_zone": "Australia/Sydney"}
HOUR = 1 / (365 * 24)
EX_DATE = [{"time": "2027-03-19", "amount": 5}]


def quote(product, as_of, close=None, dividends=(), fixings=None, volatility=0.2, rate=0.05, **more):
    at = t.market(as_of=as_of, dividends=list(dividends), volatility=volatility, rate=rate) | {"close": close}
    history = {"fixings": [{"time": time, "spots": [spot]} for time, spot in (fixings or {}).items()]}
    return t.price(t.request(product, at, history=history, **more))


def call(expiry, **terms):
    return t.EUROPEAN | {"expiry": expiry, **terms}


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize(
    ("as_of", "close", "expiry", "hours"),
    [
        ("2027-03-19T15:00:00-04:00", NEW_YORK, "2027-03-19", 1),
        ("2027-03-19T15:00:00+11:00", SYDNEY, "2027-03-19", 1),
        ("2027-03-12", NEW_YORK, "2027-03-15", 71),  # summer time begins
        ("2027-04-02", SYDNEY, "2027-04-05", 73),  # and ends
        ("2027-03-19T15:00:00Z", {"time": "24:00", "time_zone": "Asia/Tokyo"}, "2027-03-20", 24),
    ],
)
def test_bare_date_is_the_markets_close(as_of, close, expiry, hours):
    result = quote(call(expiry), as_of, close)
    assert result.price == pytest.approx(t.black_scholes(years=hours * HOUR)) and not result.warnings


@pytest.mark.parametrize(
    ("as_of", "close", "to_come"),
    [
        ("2027-03-18", None, True),
        ("2027-03-19T11:00:00-04:00", None, False),
        ("2027-03-19", None, False),
        ("2027-03-18", NEW_YORK, True),
        ("2027-03-18T23:00:00-04:00", NEW_YORK, True),
        ("2027-03-19T10:00:00+11:00", SYDNEY, False),
    ],
)
def test_spot_drops_as_its_ex_date_begins(as_of, close, to_come):
    forward = quote(call("2027-06-18", strike=0), as_of, close, EX_DATE, volatility=0, rate=0)
    assert forward.price == pytest.approx(95 if to_come else 100)


@pytest.mark.parametrize("close", [None, NEW_YORK, SYDNEY])
def test_drop_comes_after_the_day_before_and_before_its_own_close(close):
    def average(*days):
        asian = t.ASIAN | {"strike": 0, "fixings": list(days)}
        return quote(asian, "2027-03-01", close, EX_DATE, volatility=0, rate=0).price

    assert [average("2027-03-18"), average("2027-03-19")] == pytest.approx([100, 95])
    assert average("2027-03-18", "2027-03-19") == pytest.approx(97.5)


@pytest.mark.parametrize("close", [None, NEW_YORK])
@pytest.mark.parametrize("as_of", ["2027-03-01", "2027-03-18"])
def test_deep_american_call_is_exercised_before_its_ex_date(as_of, close):
    american = call("2027-03-19", type="american", strike=60)
    assert t.within(quote(american, as_of, close, EX_DATE, rate=0), 40, other_error=1e-6)


@pytest.mark.parametrize("kind", ["european", "american"])
def test_greeks_on_the_eve_of_an_ex_date(kind):
    """The call is out of the money once the spot has dropped, so it is never exercised early."""
    result = quote(call("2027-06-18", type=kind), "2027-03-18", dividends=EX_DATE, wanted=["delta", "gamma", "theta"])
    low, middle, high = (t.black_scholes(95 + by, years=92 / 365) for by in (-0.01, 0, 0.01))
    delta, gamma, greeks = (high - low) / 0.02, (high - 2 * middle + low) / 1e-4, result.greeks
    theta = 0.05 * (middle - 100 * delta) - 0.5 * 0.2**2 * 100**2 * gamma  # the pricing equation
    for found, exact in ((result, middle), (greeks.delta[0], delta), (greeks.gamma[0], gamma), (greeks.theta, theta)):
        assert t.within(found, exact) and found.std_error < 0.1 * abs(exact)


def test_fixing_dated_today_is_accepted_without_a_close():
    after_the_close, today = "2027-03-19T16:30:00-04:00", {"2027-03-19": 104}
    asian = t.ASIAN | {"strike": 0, "fixings": ["2027-03-19", "2027-06-18"]}
    for close in (None, NEW_YORK):
        result = quote(asian, after_the_close, close, fixings=today, volatility=0, rate=0)
        assert result.price == pytest.approx(102) and not result.warnings
    assert quote(call("2027-03-19"), after_the_close, fixings=today).price == 4


@pytest.mark.parametrize(("day", "close"), [("2027-03-19", NEW_YORK), ("2027-03-20", None)])
def test_fixing_of_a_day_that_has_not_closed_is_refused(day, close):
    with pytest.raises(InvalidRequest, match=r"fixings\[0\].time: .*after as_of.*market.close"):
        quote(call(day), "2027-03-19T15:00:00-04:00", close, fixings={day: 104})


@pytest.mark.parametrize(
    ("product", "as_of", "dividends", "needed"),
    [
        (call("2027-03-19"), "2027-03-19T15:00:00-04:00", (), True),
        (call("2027-03-22T16:00:00-04:00"), "2027-03-19", (), True),
        (call("2027-03-19T16:00:00-04:00"), "2027-03-19", (), True),
        (t.BARRIER | {"expiry": "2027-06-18", "monitoring": ["2027-03-19"]}, "2027-03-19T15:00:00Z", (), True),
        (call("2027-06-18"), "2027-03-19T10:00:00+11:00", EX_DATE, True),
        (call("2027-06-18"), "2027-03-19T11:00:00-04:00", EX_DATE, False),
        (call("2027-03-22"), "2027-03-19", (), False),
        (call("2027-03-19T16:00:00-04:00"), "2027-03-19T15:00:00-04:00", (), False),
    ],
)
def test_close_is_asked_for_where_the_hour_moves_the_price(product, as_of, dividends, needed):
    assert ("close_needed" in codes(quote(product, as_of, dividends=dividends))) == needed


def test_steps_of_whole_days_fall_on_closes_across_summer_time():
    days = ["2027-03-13", "2027-03-14", "2027-03-15"]
    steps = {"start": "2027-03-12", "end": days[-1], "count": 3}
    assert expand(json.dumps(steps | {"close": NEW_YORK}).encode()).times == days
    asian = t.ASIAN | {"strike": 0, "fixings": steps}
    assert quote(asian, days[-1], NEW_YORK, fixings=dict(zip(days, (90, 96, 99), strict=True))).price == 95


def test_results_and_pillars_use_the_close():
    note = {"type": "autocallable", "initial": [100], "observations": ["2027-06-18", "2027-12-17"], "coupon": 0.02}
    rate = [{"time": "2027-06-18", "value": 0.02}, {"time": "2027-12-17", "value": 0.2}]
    first, last = quote(note, "2027-06-17T16:00:00-04:00", NEW_YORK, rate=rate).payments
    assert [first.time, last.time] == note["observations"]
    assert first.value.value == pytest.approx(0.02 * math.exp(-0.02 / 365), rel=1e-9)


@pytest.mark.parametrize(
    ("close", "words"),
    [
        (NEW_YORK | {"time": "4pm"}, "time: .*24-hour clock"),
        (NEW_YORK | {"time": "00:00"}, "time: .*24:00"),
        (NEW_YORK | {"time_zone": "New York"}, "time_zone: .*America/New_York"),
    ],
)
def test_bad_close_is_refused(close, words):
    with pytest.raises(InvalidRequest, match=f"market.close.{words}"):
        quote(call("2027-06-18"), "2027-03-19", close)
