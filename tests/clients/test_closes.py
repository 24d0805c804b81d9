"""Tables of closes in their sources' layouts, with made-up prices."""

import gzip
from datetime import date, timedelta

import pytest

from requote.engine import InvalidRequest
from requote.service.documents.closes.scenarios import Rulings, historical_scenarios
from tests.clients.tables import CLOSES, DAYS, table, workbook

PLAIN = "date,A,B\n2027-01-13,1000,40\n2027-01-14,1100,50\n2027-01-15,990,40.5\n"
ROWS = [(date(2027, 1, 13), 1000, 40), (date(2027, 1, 14), 1100, 50), (date(2027, 1, 15), 990, 40.5)]
MOVES = {"2027-01-14": {"A": 0.1, "B": 0.25}, "2027-01-15": {"A": -0.1, "B": -0.19}}


def moves(data, names="AB", **options):
    scenarios, notes = historical_scenarios(data if isinstance(data, bytes) else data.encode(), list(names), **options)
    return {each["name"]: pytest.approx(each["spot"]) for each in scenarios}, notes


def laid_out(heading, row):
    return heading + "\n" + "".join(row.format(day=day, a=a, b=b) + "\n" for day, a, b in ROWS)


@pytest.mark.parametrize(
    "data",
    [
        PLAIN,
        PLAIN.replace(",", "\t").encode("utf-16"),
        gzip.compress(PLAIN.encode()),
        "In €\n\nDatum;b;Other;a\n15.01.2027;40,5;x;990\n14.01.2027;50;x;1.100,0\n13.01.2027;40;x;1000\n".encode(
            "cp1252"
        ),
        ',A,B\n1/13/2027,"1,000.00",40\n1/14/2027,"1,100.00",50\n1/15/2027,990,40.5\nSource: a vendor\n',
        laid_out('"A" "B"', '"{day}" {a} {b}'),
        laid_out("ticker,date,close", "A,{day},{a}\nZ,{day},1\nB,{day},{b}\nB.L,{day},7"),
        laid_out("Price,Adj Close,Adj Close,Close,Close\nTicker,A,B,A,B\nDate,,,,", "{day},{a},{b},7,7"),
        laid_out("Ticker,A,A,B,B\nPrice,Open,Close,Open,Close\nDate,,,,", "{day},7,{a},7,{b}"),
        laid_out(",A US Equity,B US Equity\nDates,PX_LAST,PX_LAST", "{day},{a},{b}"),
        laid_out("Index,A.Close,A.Adjusted,Close_B,Volume_B", "{day},7,{a},{b},7"),
        laid_out(
            "<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<HIGH>,<LOW>,<CLOSE>,<VOL>,<OPENINT>",
            "A.US,D,{day:%Y%m%d},000000,7,7,7,{a},7,0\nB.US,D,{day:%Y%m%d},000000,7,7,7,{b},7,0",
        ),
        workbook(Notes=[["Saved on Friday"]], Closes=[[], [None, "Date", "A", "B"], *([None, *row] for row in ROWS)]),
        workbook(Merged=[["Price", "Close", None, "Low", None], ["Ticker", *"ABAB"], *([*row, 7, 7] for row in ROWS)]),
    ],
    ids=range(14),
)
def test_closes_are_read_as_people_have_them(data):
    assert moves(data) == (MOVES, [])


@pytest.mark.parametrize(
    ("name", "heading", "row"),
    [
        ("A", "Date,Close/Last,Volume,Open,High,Low", "{day:%m/%d/%Y},${a},7,$7,$7,$7"),
        ("A", "date,close,adjClose,splitFactor", "{day}T00:00:00.000Z,7,{a},1"),
        ("A", "Date,Open,Close,Dividends,Stock Splits", "{day} 00:00:00-05:00,7,{a},0,0"),
        ("A", "Data,Otwarcie,Zamkniecie,Wolumen", "{day},7,{a},7"),
        ("A", '"Date ","series ","PREV. CLOSE ","ltp ","close "', '"{day:%d-%b-%Y}","EQ","7","7","{a:,.2f}"'),
        ("LOW", "Date,Open,High,Low,Close", "{day},7,7,7,{a}"),
        ("LOW", "<TICKER>,<DATE>,<LOW>,<CLOSE>", "LOW.US,{day},7,{a}"),
        ("LOW", "Price,Close,Low\nTicker,LOW,LOW\nDate,,", "{day},{a},7"),
        ("DAY", ",DAY", "{day},{a}"),
        ("LOW", "Date,OPEN,LOW", "{day},7,{a}"),
    ],
)
def test_one_assets_bars_give_its_best_close(name, heading, row):
    assert moves(laid_out(heading, row), [name])[0] == {day: {name: move["A"]} for day, move in MOVES.items()}


def test_columns_name_headings_and_assets_that_are_not_known():
    data = laid_out("Aktie;Tag;Kurs", "Acme;{day};{a}\nB;{day};{b}")
    with pytest.raises(InvalidRequest, match="give --columns"):
        moves(data)
    assert moves(data, columns={"date": "Tag", "close": "Kurs", "name": "Aktie", "A": "Acme"}) == (MOVES, [])


def test_gap_keeps_the_close_before_and_dates_before_a_listing_are_left_out():
    found, notes = moves(PLAIN.replace(",50", ",#N/A") + "2027-01-12,900,\n")
    assert found == {"2027-01-14": {"A": 0.1, "B": 0}, "2027-01-15": {"A": -0.1, "B": 0.0125}}
    assert "1 dates were left out" in notes[0] and "B's on 2027-01-14" in notes[1]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("date,A,B\n01/02/2027,1,1\n01/03/2027,1,1\n", "line 2: .* --date-order"),
        (PLAIN + "2027-01-15,991,40.5\n", "line 5: '991' is a second close of A"),
        (PLAIN.replace("1100", "0"), "line 3: '0' is no price of A"),
        (PLAIN.replace("1100", "1,100"), "line 3: It has 4 cells"),
        (PLAIN.replace("B", "Z"), "no closes of 'B'"),
        (PLAIN.replace("B", "A"), "Columns 2 and 3"),
        (laid_out("Price,Close\nTicker,Z\nDate,", "{day},{a}"), "closes of 'Z', and of no asset"),
        ("", "No row heads"),
    ],
)
def test_table_that_could_be_misread_is_refused(data, words):
    with pytest.raises(InvalidRequest, match=words):
        moves(data)


def clean_without(first, last, *columns):
    whole = moves(table(*columns), "AB"[: len(columns)])[0]
    return {day: move.expected for day, move in whole.items() if not str(DAYS[first]) <= day <= str(DAYS[last])}


def test_moves_across_a_hole_are_left_out_whether_it_is_the_tables_or_one_assets():
    later = [*DAYS[:50], *(day + timedelta(weeks=26) for day in DAYS[50:])]
    found, (note,) = moves(table([*CLOSES[:50], *(close / 2 for close in CLOSES[50:])], days=later), "A")
    assert list(found.values()) == list(clean_without(50, 50, CLOSES).values()) and f"from {DAYS[49]}" in note
    found, (note,) = moves(table(CLOSES, [*CLOSES[:50], *[None] * 10, *CLOSES[60:]]))
    assert found == clean_without(50, 60, CLOSES, CLOSES) and "B's" in note


def test_weekends_that_repeat_fridays_closes_are_no_days():
    days = [DAYS[0] + timedelta(count) for count in range((DAYS[-1] - DAYS[0]).days + 1)]
    filled = [CLOSES[sum(each <= day for each in DAYS) - 1] for day in days]
    assert list(moves(table(filled, days=days), "A")[0]) == list(map(str, DAYS[1:]))


@pytest.mark.parametrize("split", ["2-for-1", "3-for-2", "4-for-3", "5-for-4", "10-for-1", "1-for-8"])
def test_split_is_refused_by_name_and_date_until_it_is_ruled_on(split):
    new, old = map(int, split.split("-for-"))
    data = table(CLOSES, [*(close * new / old for close in CLOSES[:70]), *CLOSES[70:]])
    with pytest.raises(InvalidRequest, match=f"B moves by .* on {DAYS[70]}, which looks like a {split} split"):
        moves(data)
    assert moves(data, rulings=Rulings(splits={("B", DAYS[70]): new / old}))[0] == clean_without(0, 0, CLOSES, CLOSES)
    assert len(moves(data, last=50)[0]) == 50


def test_fall_that_the_other_assets_share_or_that_is_no_splits_ratio_is_a_move():
    def fallen(by):
        return [*CLOSES[:70], *(close * (1 - by) for close in CLOSES[70:])]

    assert len(moves(table(fallen(0.2), fallen(0.13)))[0]) == len(moves(table(fallen(0.14)), "A")[0]) == 120


def test_frozen_closes_are_refused_until_they_are_ruled_on():
    data = table(CLOSES, [*CLOSES[:50], *[CLOSES[49]] * 10, *CLOSES[60:]])
    with pytest.raises(InvalidRequest, match=f"B stays at .* from {DAYS[49]} to {DAYS[59]}, which looks frozen"):
        moves(data)
    assert moves(data, rulings=Rulings(stale=["B"]))[0] == clean_without(50, 60, CLOSES, CLOSES)
    assert moves(data, rulings=Rulings(genuine=[("B", None)]))[0][str(DAYS[55])].expected["B"] == 0
