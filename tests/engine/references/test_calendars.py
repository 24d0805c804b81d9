"""Calendars, rolls and month ends against QuantLib's; time zones against the clock changes of 2026."""

import json
from datetime import date

import pytest
import QuantLib as ql

from requote.engine import InvalidRequest
from requote.engine.anchors.anchor import trade_key
from requote.engine.jobs import parse
from requote.engine.spec import calendars
from requote.service.documents.schedules import expand
from tests.engine import trades as t

EXCHANGES = {
    "XNYS": ql.UnitedStates(ql.UnitedStates.NYSE),
    "XLON": ql.UnitedKingdom(ql.UnitedKingdom.Exchange),
    "XETR": ql.Germany(ql.Germany.Xetra),
    "XJPX": ql.Japan(),
}
ROLLS = {"following": ql.Following, "modified_following": ql.ModifiedFollowing, "preceding": ql.Preceding}
FRANKFURT_ONLY = {
    # QuantLib's Xetra has fixed rules only. In these years the exchange also closed for
    *("2016-05-16", "2017-06-05", "2018-05-21", "2019-06-10", "2020-06-01", "2021-05-24"),  # Whit Monday,
    *("2016-10-03", "2017-10-03", "2018-10-03", "2019-10-03"),  # German Unity Day
    "2017-10-31",  # and the Reformation's 500th anniversary.
    # QuantLib has it open on New Year's Eve, and `holidays` closed.
    *(f"{year}-12-31" for year in range(2016, 2036) if date(year, 12, 31).weekday() < 5),
}
TOKYOS_OUTAGE = {"2020-10-01"}
JULY = {"start": "2027-06-30", "end": "2027-07-09", "every": "1B", "calendar": "XNYS"}
NEW_YORK = {"every": "1D", "time_zone": "America/New_York"}


def schedule(**steps):
    return expand(json.dumps(steps).encode())


def day(text):
    return ql.DateParser.parseISO(text)


def asian(fixings, **terms):
    return t.request({**t.ASIAN, "fixings": fixings, **terms}, t.market(as_of="2027-06-30"))


@pytest.mark.parametrize("code", EXCHANGES)
def test_business_days_are_quantlibs_from_2015_to_2035(code):
    first = "2016-01-01" if code == "XETR" else "2015-01-01"  # Frankfurt's 2015 is refused, below
    ours = set(schedule(start=first, end="2035-12-28", every="1B", calendar=code).times)
    theirs = {each.ISO() for each in EXCHANGES[code].businessDayList(day(first) + 1, day("2035-12-28"))}
    assert ours == theirs - {"XETR": FRANKFURT_ONLY, "XJPX": TOKYOS_OUTAGE}.get(code, set())


@pytest.mark.parametrize("roll", ROLLS)
@pytest.mark.parametrize(("start", "ends"), [("2026-01-30", None), ("2026-01-01", None), ("2026-02-28", True)])
def test_months_roll_as_in_quantlib(roll, start, ends):
    joint = ql.JointCalendar(EXCHANGES["XLON"], EXCHANGES["XJPX"])
    steps = [day(start) + ql.Period(months, ql.Months) for months in range(1, 61)]
    steps = [ql.Date.endOfMonth(step) if ends else step for step in steps]
    expected = [joint.adjust(step, ROLLS[roll]).ISO() for step in steps]
    for end in (steps[-1].ISO(), expected[-1]):  # a term sheet may give it rolled or not
        found = schedule(start=start, end=end, every="1M", calendar=["XLON", "xjpx"], roll=roll, end_of_month=ends)
        assert (found.times, found.warnings) == (expected, [])


def test_holidays_add_to_weekends_and_the_end_is_rolled():
    found = schedule(start="2027-07-03", end="2027-07-10", every="1B", holidays=["2027-07-06", "2027-07-07"])
    assert found.times == ["2027-07-05", "2027-07-08", "2027-07-09", "2027-07-12"]


@pytest.mark.parametrize("roll", ["following", "preceding"])
def test_steps_that_roll_onto_one_day_count_once(roll):
    found = schedule(start="2027-07-02", end="2027-07-07", every="1D", calendar="XNYS", roll=roll)
    assert found.times == ["2027-07-06", "2027-07-07"]
    assert [warning.code for warning in found.warnings] == ["schedule_dates_merged"]


def test_wall_clock_time_is_kept_across_a_change_and_days_are_local():
    found = schedule(start="2026-03-06T21:00:00Z", end="2026-03-08T20:00:00Z", **NEW_YORK)
    assert found.times == ["2026-03-07T16:00:00-05:00", "2026-03-08T16:00:00-04:00"]
    # Friday's 08:00 in Tokyo is on Thursday in UTC, and Monday 12 January is Coming of Age Day.
    tokyo = {"every": "1B", "calendar": "XJPX", "time_zone": "Asia/Tokyo"}
    found = schedule(start="2026-01-08T23:00:00Z", end="2026-01-12T23:00:00Z", **tokyo)
    assert found.times == ["2026-01-13T08:00:00+09:00"]


@pytest.mark.parametrize(
    ("steps", "field", "words"),
    [
        ({**JULY, "calendar": "XNSY"}, "calendar", "send its holidays.$"),
        ({**JULY, "calendar": ["XNYS", "London"]}, r"calendar\[1\]", "such as XNYS"),
        ({**JULY, "calendar": "XETR", "start": "2015-06-01"}, "calendar", "2016 to 2100, and not 2015"),
        ({**JULY, "calendar": "NSE", "end": "2036-06-02"}, "calendar", "not 2036"),
        ({**JULY, "holidays": [0.5]}, r"holidays\[0\]", "not a day"),
        ({**JULY, "time_zone": "new york"}, "time_zone", "Did you mean America/New_York"),
        ({**JULY, "time_zone": "Asia/Tokyo"}, "time_zone", "time of day"),
        ({**JULY, "end_of_month": True}, "end_of_month", "months or years"),
        ({**JULY, "every": None, "count": 4}, "calendar", "count makes equal steps"),
        ({**JULY, "start": 0, "end": 1}, "every", "needs dates"),
        ({**JULY, "end": 1}, "end", "not both"),
        ({**NEW_YORK, "start": "2026-03-06T02:30:00-05:00", "end": "2026-03-10"}, "time_zone", "2026-03-08"),
        ({**NEW_YORK, "start": "2026-10-30T01:30:00-04:00", "end": "2026-11-03"}, "time_zone", "2026-11-01"),
    ],
)
def test_bad_schedule_is_refused_by_field(steps, field, words):
    with pytest.raises(InvalidRequest, match=f"^{field}: .*{words}"):
        schedule(**steps)


def test_expiry_before_a_rolled_end_is_refused_with_the_reason():
    with pytest.raises(InvalidRequest, match=r"product\.fixings\.end: 2027-07-12 is after the expiry.*rolled"):
        parse("quote", asian({**JULY, "end": "2027-07-10"}, expiry="2027-07-10"))


def test_anchor_belongs_to_the_resolved_dates(monkeypatch):
    stepped, listed = asian(JULY), asian(schedule(**JULY).times)
    assert trade_key(parse("quote", stepped)) == trade_key(parse("quote", listed))
    anchor, known = t.finish(stepped).anchor, calendars._open_days
    monkeypatch.setattr(calendars, "_open_days", lambda *year: known(*year) - {date(2027, 7, 7).toordinal()})
    for request in (stepped, listed):  # the first is another trade now, and so are the anchor's inputs
        assert t.price({**request, "method": {"resimulation": "aligned"}}, anchors=[anchor]).anchor is None
