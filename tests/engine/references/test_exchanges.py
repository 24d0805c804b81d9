"""Every exchange's business days against `exchange_calendars`, or QuantLib's where that has no such calendar."""

import zoneinfo
from datetime import date, datetime
from importlib.resources import files

import exchange_calendars
import holidays
import pandas as pd
import pytest
import QuantLib as ql

from requote.engine.spec import calendars
from requote.engine.spec.calendars import Calendar, UncoveredYear, known_exchange
from tests.marks import slow_except

FIRST, LAST, ANNOUNCED = 2011, 2035, 2026
"""The years compared, and the last whose closures all the exchanges have announced."""

THEIR_NAMES = {"ENX": "XPAR", "XATH": "ASEX", "XCME": "CMES", "XJPX": "XTKS", "XNSE": "XBOM", "XSHE": "XSHG"}
IN_QUANTLIB = {
    "XECB": ql.TARGET(),
    "XFED": ql.UnitedStates(ql.UnitedStates.FederalReserve),
}
IN_NEITHER = {"DSMD", "IFEU", "XMUS", "XSIF", "XSTC"}
CODES = sorted({calendars._own_code(holidays.financial_holidays(code)) for code in calendars.exchanges()})

WE_OPEN = {
    # The reference closes by a rule, where the holiday was moved to another day or needs a decree.
    "XBKK": "2021-10-25 2023-01-03 2024-01-02",
    "XBUE": "2026-06-17 2027-06-17 2027-11-22",
    "XTAI": "2029-12-31",
    # Manila traded on these two eves, and the sources date its Islamic holidays of 2027 differently.
    "XPHS": "2021-12-24 2021-12-31 2027-03-10 2027-05-17",
    # The two sources date an Islamic holiday a day or two apart.
    "XDFM": "2023-07-19 2023-09-27 2024-06-19 2025-06-26 2025-09-04 2025-12-03 2026-06-16 2026-08-25",
    "XKAR": "2025-09-05",
    "XKLS": "2024-03-27 2027-03-09",
    # The reference has the festivals of 2034 a lunar month early.
    "XHKG": "2034-04-26 2034-05-22 2034-08-29 2034-09-21",
}
WE_CLOSE = {
    # Besides the other days of those above: elections, emergencies and new holidays that the reference lacks.
    "XBKK": "2026-10-16 2026-12-16",
    "XBOG": "2026-07-13",
    "XBUE": "2026-06-15 2026-11-09 2026-11-10 2026-12-31",
    "XDFM": "2023-06-30 2023-07-21 2023-09-29 2023-12-04 2024-04-08 2024-04-09 2025-06-27 2025-09-05 2025-12-01 "
    "2026-03-02 2026-03-03 2026-06-15 2026-08-28",
    "XIDX": "2022-04-29 2022-05-04 2022-05-05 2022-05-06 2025-08-18",
    "XJSE": "2021-11-01 2022-12-27 2023-12-15 2024-05-29 2026-11-04",
    "XKAR": "2025-06-06 2026-03-20 2026-08-26",
    "XKLS": "2021-12-03 2022-05-16 2022-11-18 2022-11-28 2023-02-06 2024-03-28 2025-09-15 2026-03-20 2026-06-02",
    "XKRX": "2026-07-17",
    "XMEX": "2024-10-01",
    "XPHS": "2020-01-13 2020-03-17 2020-03-18 2020-11-12 2022-01-04 2022-02-25 2022-09-26 2024-07-24 2026-11-02",
    "XTAI": "2022-02-04 2023-01-18",
    "XTAL": "2024-12-25 2025-12-25 2026-12-25",
    # A special session on a Saturday is no business day.
    **dict.fromkeys(["XBOM", "XNSE"], "2024-01-20 2025-02-01"),
}
MAIN_EXCHANGES = "XNYS", "XCME", "XLON", "XETR", "XEUR", "XPAR", "XSWX", "XTKS"


def ours(code, year):
    calendar = Calendar([known_exchange(code)], ())
    days = range(date(year, 1, 1).toordinal(), date(year + 1, 1, 1).toordinal())
    return {day.isoformat() for day in map(date.fromordinal, days) if calendar.is_open(day)}


def covered(code):
    years = {}
    for year in range(FIRST, LAST + 1):
        try:
            years[year] = ours(code, year)
        except UncoveredYear:
            continue
    return years


@pytest.mark.parametrize("code", slow_except(sorted(set(CODES) - IN_NEITHER - set(IN_QUANTLIB)), *MAIN_EXCHANGES))
def test_business_days_are_those_of_exchange_calendars(code):
    """For years to come it has few of the holidays that follow the moon, so we may be closed on more days."""
    name, years = exchange_calendars.resolve_alias(THEIR_NAMES.get(code, code)), covered(code)
    kind = exchange_calendars.calendar_utils._default_calendar_factories[name]
    first, last = min(years), min(max(years), (kind.bound_max() or pd.Timestamp.max).year)
    reference = kind(start=f"{first}-01-01", end=f"{last}-12-31")
    theirs = set(reference.sessions.strftime("%Y-%m-%d"))
    open_days = set().union(*(years[year] for year in range(first, last + 1)))
    assert open_days - theirs == set(WE_OPEN.get(code, "").split())
    closed = {day for day in theirs - open_days if int(day[:4]) <= ANNOUNCED}
    if code == "XCME":  # Its shortened sessions on Independence Day and Thanksgiving settle on the next day.
        closed -= {"2012-10-29", "2012-10-30", *reference.early_closes.strftime("%Y-%m-%d")}
    assert closed == set(WE_CLOSE.get(code, "").split())


@pytest.mark.parametrize("code", IN_QUANTLIB)
def test_business_days_of_payment_systems_are_quantlibs(code):
    theirs = IN_QUANTLIB[code].businessDayList(ql.Date(1, 1, FIRST), ql.Date(31, 12, LAST))
    assert set().union(*covered(code).values()) == {day.ISO() for day in theirs}


@pytest.mark.parametrize(("code", "same"), [("xtks", "XJPX"), ("Target", "XECB"), ("ASEX", "XATH")])
def test_usual_codes_are_known(code, same):
    assert ours(code, 2027) == ours(same, 2027)


@pytest.mark.parametrize("code", ["XTAE", "XSGO", "XNSA", "XLUX"])
def test_no_other_exchange_is_suggested_for_an_unknown_one(code):
    with pytest.raises(ValueError, match=r"TARGET\. For another exchange, send its holidays\.$"):
        known_exchange(code)


def test_year_without_its_local_holidays_is_refused():
    with pytest.raises(UncoveredYear, match="2026 to 2100, and not 2025"):
        ours("XATH", 2025)


def test_time_zones_do_not_come_from_the_host(tmp_path):
    (tmp_path / "Asia").mkdir()
    (tmp_path / "Asia/Tokyo").write_bytes(files("tzdata").joinpath("zoneinfo/UTC").read_bytes())
    zoneinfo.reset_tzpath([str(tmp_path)])
    zoneinfo.ZoneInfo.clear_cache(only_keys=["Asia/Tokyo"])
    try:
        tokyo = calendars.zone_named.__wrapped__("Asia/Tokyo")
    finally:
        zoneinfo.reset_tzpath()
    assert datetime(2027, 1, 1, tzinfo=tokyo).isoformat().endswith("+09:00")
