"""Histories of volatilities, rates and FX. The expected moves are worked out by hand from the tables here."""

import json

import pytest

from requote.engine import InvalidRequest, Pricer
from requote.service.cli import main
from requote.service.documents.closes.exposure import Exposure
from requote.service.documents.closes.scenarios import Rulings, historical_scenarios
from tests.clients.tables import CLOSES, DAYS, workbook
from tests.engine.books.books import book, option, position, price

ASSET = {"name": "A", "spot": 100, "volatility": 0.2, "currency": "EUR"}
MARKET = {"currency": "USD", "rate": 0.04, "currencies": {"EUR": {"spot": 1.25, "rate": -0.005}}, "assets": [ASSET]}
CALL = position("call", 1, "A", option("european", "call", 100) | {"currency": "EUR"})
SPOTS, VOLATILITIES, FX, RATES = (100, 90), (20, 23), (1.25, 1.28), (-0.5, -0.6)
MOVES = {"spot": {"A": -0.1}, "volatility": {"A": 0.03}, "fx": {"EUR": 0.024}, "rate": {"EUR": -0.001}}


def table(heading, *columns, days=DAYS):
    return "\n".join([heading, *(",".join(map(str, row)) for row in zip(days, *columns, strict=False))]).encode()


def read(data, market=MARKET, **options):
    scenarios, notes = historical_scenarios(data, ["A"], exposure=Exposure(market, [CALL]), **options)
    return [{field: each[field] for field in each if field != "name"} for each in scenarios], " ".join(notes)


def about(moves):
    return {field: pytest.approx(by) for field, by in moves.items()}


def long_table(**series):
    rows = (f"{day},{name},{value}" for name, each in series.items() for day, value in zip(DAYS, each, strict=False))
    return "\n".join(["date,ticker,close", *rows]).encode()


@pytest.mark.parametrize(
    ("data", "columns"),
    [
        (table("date,A,A vol,EURUSD,EUR rate", SPOTS, VOLATILITIES, FX, RATES), {}),
        (table("date,A,A.IV,USD/EUR,eur_rate", SPOTS, (0.2, 0.23), (0.8, 0.78125), (-0.005, -0.006)), {}),
        (table("date,A,Implied vol A,EURUSD=X,EUR 2Y", SPOTS, ("20%", "23%"), FX, ("-0.5%", "-0.6%")), {}),
        (table("date,close,vol,implied vol,EURUSD,EUR rate", SPOTS, (7, 9), VOLATILITIES, FX, RATES), {}),
        (table("date,A,A vol,EURUSD,EUR rate\n,EUR,%,USD,%", SPOTS, VOLATILITIES, FX, RATES), {}),
        (long_table(A=SPOTS, VIX=VOLATILITIES, EURUSD=FX, ESTR=RATES), {"A.volatility": "VIX", "EUR.rate": "ESTR"}),
        (
            {
                "A.csv": table("Date,Open,Close", FX, SPOTS),
                "in/VIX.csv": table("DATE,OPEN,CLOSE", FX, VOLATILITIES),
                "bank.csv": table("observation_date,USD,EUR rate", FX, RATES),
            },
            {"A.volatility": "VIX", "EURUSD": "USD"},
        ),
        (
            workbook(
                Closes=[["date", "A", "A vol"], *zip(DAYS, SPOTS, VOLATILITIES, strict=False)],
                Money=[["date", "EURUSD", "EUR rate"], *zip(DAYS, FX, RATES, strict=False)],
            ),
            {},
        ),
    ],
    ids=range(8),
)
def test_every_way_to_write_them_gives_the_same_moves(data, columns):
    scenarios, notes = read(data, columns=columns)
    assert scenarios == [about(MOVES)] and "unmoved, for want of a history: 'USD.rate'." in notes


def test_the_value_at_risk_holds_every_move(tmp_path, capsys):
    (tmp_path / "book.json").write_text(json.dumps(book(CALL) | {"market": MARKET, "value_at_risk": [0.5]}))
    (tmp_path / "a.csv").write_bytes(table("date,A,A vol", (*SPOTS, 99), (*VOLATILITIES, 23)))
    (tmp_path / "b.csv").write_bytes(table("date,EURUSD,EUR rate", (*FX, 1.28), (*RATES, -0.6)))
    files = [str(tmp_path / name) for name in ("book.json", "a.csv", "b.csv")]
    assert main(["book", files[0], "--prices", files[1], "--prices", files[2], "--json"]) == 0
    loss = 1.25 * price(CALL["product"], 100, 0.2, -0.005) - 1.28 * price(CALL["product"], 90, 0.23, -0.006)
    assert json.loads(capsys.readouterr().out)["value_at_risk"][0]["loss"]["value"] == pytest.approx(loss)


def test_the_days_are_the_assets_and_a_rate_may_stand_still():
    closes = table("date,A", CLOSES, days=[DAYS[0], *DAYS[2:20]])
    money = table(
        "date,EURUSD,USD rate", (1.25, 1.3, 1.28, *(1.25 + at / 1000 for at in range(17))), [4] * 3 + [""] + [4] * 16
    )
    scenarios, _ = read({"closes": closes, "money": money})
    assert len(scenarios) == 18 and scenarios[0]["fx"] == pytest.approx({"EUR": 0.024})
    assert {each["rate"]["USD"] for each in scenarios} == {0}


def test_tenors_make_a_curve():
    ((moves,), _) = read(table("date,A,USD 2Y,USD rate 1Y", SPOTS, (4, 4.3), (3, 3.1)))
    assert moves["rate"]["USD"] == [about({"time": 1, "value": 0.001}), about({"time": 2, "value": 0.003})]


@pytest.mark.parametrize(
    ("own", "heading", "columns", "left"),
    [
        (0.2, "A vol", [(60, 30)], 0.02),
        ([{"time": 0.25, "value": 0.2}, {"time": 1, "value": 0.15}], "A vol", [(32, 20)], 0.04),
        (0.2, "A vol 6M,A vol 1Y", [(20, 40), (20, 20)], 0.4 * (182 / 365) ** 0.5),
    ],
)
def test_a_volatility_stays_above_zero_and_its_total_variance_grows(own, heading, columns, left):
    market = MARKET | {"assets": [ASSET | {"volatility": own}]}
    scenarios, notes = read(table(f"date,A,{heading}", (100, 100), *columns), market)
    result = Pricer().book({"market": market, "positions": [CALL], "scenarios": scenarios})
    value = result.total.value + result.scenarios[0].pnl.value
    assert value == pytest.approx(1.25 * price(CALL["product"], 100, left, -0.005)) and "falls by less" in notes


@pytest.mark.parametrize("sticky", ["strike", "moneyness"])
def test_the_volatility_at_the_money_moves_as_the_historys_did_whatever_the_skew(sticky):
    smile = [(strike, 0.2 + (100 - strike) * 0.002) for strike in range(70, 131, 10)]
    quotes = [{"expiry": time, "strike": strike, "volatility": each} for time in (0.5, 1) for strike, each in smile]
    market = MARKET | {"assets": [ASSET | {"volatility": {"quotes": quotes, "sticky": sticky}}]}
    scenarios, _ = read(table("date,A,A vol", SPOTS, VOLATILITIES), market)
    call = CALL | {"product": CALL["product"] | {"strike": 90}}
    result = Pricer().book({"market": market, "positions": [call], "scenarios": scenarios})
    value = result.total.value + result.scenarios[0].pnl.value
    assert value == pytest.approx(1.25 * price(call["product"], 90, 0.23, -0.005), rel=1e-3)


def test_a_volume_is_no_volatility():
    scenarios, notes = read(table("date,A,A Vol", SPOTS, (2e6, 3e6)))
    assert scenarios == [about({"spot": {"A": -0.1}})] and "looks like a volume" in notes


def test_units_that_the_book_does_not_tell_are_the_callers_to_give():
    data = table("date,A,EUR rate", SPOTS, (0.05, 0.06))
    with pytest.raises(InvalidRequest, match=r"--percent EUR\.rate or --fraction EUR\.rate"):
        read(data)
    for in_percent, move in (True, 0.0001), (False, 0.01):
        assert read(data, rulings=Rulings(in_percent={"EUR.rate": in_percent}))[0][0]["rate"] == about({"EUR": move})


def test_a_pair_that_ends_far_from_the_books_spot_can_be_vouched_for():
    scenarios, _ = read(table("date,A,EURUSD", SPOTS, (0.8, 0.76)), rulings=Rulings(genuine=[("EURUSD", None)]))
    assert scenarios[0]["fx"] == about({"EUR": -0.05})


@pytest.mark.parametrize(
    ("data", "columns", "cause"),
    [
        (table("date,A,EURUSD", SPOTS, (0.8, 0.79)), {}, "--columns USDEUR="),
        (table("date,A,EURUSD,USDEUR", SPOTS, FX, (0.8, 0.79)), {}, "both EURUSD and USDEUR"),
        (table("date,A,A vol,A vol 1Y", SPOTS, VOLATILITIES, VOLATILITIES), {}, "both A.volatility and"),
        (table("date,A,A vol", SPOTS, (0.4, -0.3)), {}, "levels, not moves"),
        (table("date,A,A vol", CLOSES, (20, 21, 0.22, 22)), {}, "--genuine A.volatility:2027-01-06"),
        (table("date,A,USD rate", CLOSES, (4, 4.1, 0.041, 4)), {}, "--genuine USD.rate:2027-01-06"),
        (table("date,A,USD rate", SPOTS, ("4%", 4.1)), {}, "percent sign on only some days"),
        (table("date,A,USD rate", CLOSES, (0.05, 0.04, 0.06, 0.05)), {}, "--percent USD.rate"),
        (table("date,A,A vol", CLOSES, [20] * 12), {}, "--stale A.volatility"),
        (table("date,A", SPOTS), {"A.volatility": "VIX"}, "No table has values under 'VIX'"),
        (table("date,A", SPOTS), {"GBP.rate": "SONIA"}, "'GBP.rate' is none of"),
        ({"A": table("date,close", SPOTS), "VIX": table("date,close", VOLATILITIES)}, {}, "VIX: line 2.*file's name"),
    ],
    ids=range(12),
)
def test_what_could_be_misread_is_refused_with_its_cause(data, columns, cause):
    with pytest.raises(InvalidRequest, match=cause):
        read(data, columns=columns)
