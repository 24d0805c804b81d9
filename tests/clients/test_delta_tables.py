"""Tables of smiles by delta, as desks save them."""

import json
import re
from pathlib import Path

import pytest

from requote.engine import InvalidRequest
from requote.service.cli import main
from requote.service.documents.chains.reading import read_chain
from requote.service.documents.tables.cells import Cell
from tests.clients.tables import workbook
from tests.engine.calibration.currencies import Expiry

MARKET = {"spot": "1.1", "rate": "4%", "dividend_yield": "2%"}
FLAGS = MARKET | {"delta": "spot", "premium_adjusted": "no", "atm": "delta-neutral", "butterfly": "market"}
CONVENTIONS = {"delta": "spot", "premium_adjusted": False, "atm": "delta_neutral", "butterfly": "market"}
PLAIN = "Tenor,ATM,25D RR,25D BF\n3M,9,-0.5,0.2\n1Y,9.5,-0.75,0.3\n"
WINGS = [
    {"expiry": 0.25, "atm": 0.09, "wings": [{"delta": 0.25, "risk_reversal": -0.005, "butterfly": 0.002}]},
    {"expiry": 1, "atm": 0.095, "wings": [{"delta": 0.25, "risk_reversal": -0.0075, "butterfly": 0.003}]},
]
TWO_WAY = "3M,8.9,9.1,-0.6,-0.4,0.1,0.3\n1Y,9.4,9.6,-0.85,-0.65,0.2,0.4\n"


def read(content, columns=None, flags=FLAGS, **more):
    given = {name: Cell(text, f"--{name}") for name, text in (flags | more).items() if text}
    return read_chain(content.encode() if isinstance(content, str) else content, given, columns=columns).request


def points(quote):
    return {each["delta"]: each["volatility"] for each in quote["points"]}


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        "EURUSD volatilities\n\n" + PLAIN.lower().replace(",", "\t") + "Source: the desk\n",
        "Expiry;ATM vol (%);RR25;Fly 25\n0,25;9;-0,5;0,2\n1;9,5;-0,75;0,3\n",
        "Term,25ΔBF,25ΔRR,At the money\n3 months,0.002,-0.005,0.09\n12M,0.003,-0.0075,0.095\n",
        ",ATM,25 Delta Risk Reversal,25-delta strangle\n3M,9%,(0.5),0.2\n1Y,9.5%,(0.75),0.3\n",
        "Tenor,ATM,25DRR,25DBF,10DRR,10DBF,25D Call strike\n3M,9,-0.5,0.2,,,1.2\n1Y,9.5,-0.75,0.3,n/a,-,1.3\n",
        "tenor,atm_bid,atm_ask,rr_25_bid,rr_25_ask,bf_25_bid,bf_25_offer\n" + TWO_WAY,
        "Exp,ATM,,25D RR,,25D BF,\n,Bid,Ask,Bid,Ask,Bid,Ask\n" + TWO_WAY,
        "Tenor,ATM,25R,25B\n3M,8.9/9.1,-0.6 / -0.4,0.1/0.3\n1Y,9.4/9.6%,-0.85/-0.65,0.2/0.4\n",
        ",,25D,,10D,\nTenor,ATM,RR,BF,RR,BF\n3M,9,-0.5,0.2\n1Y,9.5,-0.75,0.3\n",
        "Quote,3M,1Y\nATM,9,9.5\n25D RR,-0.5,-0.75\n25D BF,0.2,0.3\n",
        "tenor,delta,atm,rr,bf\n3M,25,9,-0.5,0.2\n1Y,25,9.5,-0.75,0.3\n",
        "tenor,type,delta,value\n3M,ATM,,9\n3M,RR,0.25,-0.5\n3M,BF,0.25,0.2\n1Y,ATM,,9.5\n1Y,RR,25,-0.75\n1Y,BF,25,0.3\n",
        "Pair,Tenor,ATM,25D RR,25D BF\nEURUSD,3M,9,-0.5,0.2\nUSDJPY,3M,11,-2,0.3\nEURUSD,1Y,9.5,-0.75,0.3\n",
        workbook(
            Notes=[["Marked at noon"]],
            Vols=[["Tenor", "ATM", "25D RR", "25D BF"], ["3M", 0.09, -0.005, 0.002], ["1Y", 0.095, -0.0075, 0.003]],
        ),
    ],
    ids=lambda content: content[:30] if isinstance(content, str) else "workbook",
)
def test_every_layout_of_risk_reversals_and_butterflies_gives_the_same_request(content):
    market = {"rate": 0.04, "assets": [{"spot": 1.1, "name": "EURUSD", "dividend_yield": 0.02}]}
    assert read(content, name="EURUSD") == {"market": market, "delta_quotes": WINGS, "conventions": CONVENTIONS}


@pytest.mark.parametrize(
    "content",
    [
        "Tenor,10D Put,25D Put,ATM,25D Call,10D Call\n3M,11,10,9,8.5,8.75\n",
        "Tenor,10P,25P,50D,25C,10C\n3M,11,10,9,8.5,8.75\n",
        "Tenor,ATM,25D Call EUR,25D Put EUR,10D Call EUR,10D Put EUR\n3M,9,8.5,10,8.75,11\n",
        "Tenor,-10,-25,ATM,25,10\n3M,11,10,9,8.5,8.75\n",
        ",90D,3M\n10D Put,,11\n25D Put,,10\nATM,,9\n25D Call,,8.5\n10D Call,,8.75\n",
        "expiry,pillar,vol\n3M,10P,11\n3M,25P,10\n3M,ATM,9\n3M,25C,8.5\n3M,10C,8.75\n",
        "expiry,delta,option,iv\n3M,10,put,11\n3M,-0.25,P,10\n3M,ATM,C,9\n3M,25,call,8.5\n3M,10,call,8.75\n",
    ],
)
def test_every_layout_of_calls_and_puts_gives_the_same_smile_and_needs_no_butterfly(content):
    (quote,) = read(content, name="EUR/USD", butterfly=None)["delta_quotes"]
    assert (quote["expiry"], quote["atm"]) == (0.25, 0.09)
    assert points(quote) == {-0.1: 0.11, -0.25: 0.1, 0.25: 0.085, 0.1: 0.0875}


@pytest.mark.parametrize(
    ("content", "side", "sign"),
    [
        ("Delta,3M,1Y\n25,12,12\n50,10,10\n75,9,9\n", "calls", 1),
        (",0.25,0.5,0.75\n3M,12,10,9\n1Y,12,10,9\n", "puts", -1),
        ("Tenor,25D,50D,75D\n7D,12,10,9\n1Y,12,10,9\n", "calls", 1),
        ("Delta,7D,30D\n25D,12,12\n50D,10,10\n75D,9,9\n", "calls", 1),
        ("Put delta,0.3,1\n25,12,12\n50,10,10\n75,9,9\n", None, -1),
        ("days,call delta,iv\n30,25,12\n30,50,10\n30,75,9\n60,25,12\n60,50,10\n60,75,9\n", None, 1),
    ],
)
def test_a_grid_of_plain_deltas_is_read_either_way_round(content, side, sign):
    quotes = read(content, deltas_of=side, atm=None, butterfly=None)["delta_quotes"]
    assert list(map(points, quotes)) == [{sign * 0.25: 0.12, sign * 0.5: 0.1, sign * 0.75: 0.09}] * 2


def test_a_file_may_give_its_whole_market_and_its_conventions():
    title = "Date,2027-01-08\nSpot: 150\nDelta type,Spot\nPremium adjusted: Yes\nForward delta after,1Y\n"
    rows = "Tenor,ATMF,25D RR,25D MS,Domestic rate (%),Foreign rate (%)\nO/N,9,-1,0.2,0.5,4\n1W,9,-1,0.2,0.5,4\n"
    request = read(title + rows, flags={})
    stated = {"premium_adjusted": True, "atm": "forward", "forward_delta_after": 1}
    assert request["conventions"] == CONVENTIONS | stated
    assert [each["expiry"] for each in request["delta_quotes"]] == ["2027-01-11", "2027-01-15"]  # from a Friday
    assert request["market"]["rate"][0]["value"] == 0.005
    assert request["market"]["assets"][0]["dividend_yield"][0]["value"] == 0.04
    assert read(title + rows, flags={"delta": "forward"})["conventions"]["delta"] == "forward"


def test_flags_name_unknown_columns_and_the_unit():
    columns = {"atm": "Mitte", "25D RR": "Schiefe", "25D BF": "Wölbung"}
    assert read(PLAIN.replace("ATM,25D RR,25D BF", "Mitte,Schiefe,Wölbung"), columns)["delta_quotes"] == WINGS
    assert read("Tenor,ATM\n1Y,1.2\n", volatilities_in="percent")["delta_quotes"] == [{"expiry": 1, "atm": 0.012}]


def test_atm_above_a_grids_strike_leaves_it_by_strike():
    request = read("Expiry,,ATM,\n,1.0,1.1,1.2\n3M,10,9,9.5\n1Y,10,9,9.5\n", flags=MARKET)
    assert [each["strike"] for each in request["quotes"]] == [1.0, 1.1, 1.2] * 2


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (PLAIN, dict.fromkeys(FLAGS.keys() - MARKET.keys()), "--delta spot or forward; --premium-adjusted yes or no; "),
        (PLAIN, {"butterfly": None}, "Give --butterfly smile or market."),
        ("Delta: spot to 1Y\n" + PLAIN, {"delta": None}, "Give --delta spot or forward."),
        (PLAIN, {"atm": "spot"}, "--atm: 'spot' is neither delta_neutral nor forward"),
        (PLAIN, {"forward_delta_after": "2028-01-01"}, "is not a tenor"),
        (PLAIN, {"dividend_yield": None}, "--dividend-yield: The file has no foreign rate"),
        ("Tenor,10,25,ATM,75,90\n3M,11,10,9,8,8\n", {}, "Give --deltas-of calls or puts."),
        ("expiry,strike,iv\n1Y,1.1,0.2\n", {}, "--delta: It is for a table by delta"),
        (PLAIN.replace("-0.75", ""), {}, "expiry '1Y': It has no 25-delta risk reversal"),
        (PLAIN.replace("9.5", ""), {}, "expiry '1Y': It has no volatility at the money"),
        (PLAIN.replace("-0.75", "#REF!"), {}, "line 3: '#REF!' is not a number"),
        (PLAIN.replace("9.5", "0.095"), {}, "line 3: '0.095' is in another unit than '9' on line 2"),
        (PLAIN.replace("9.5", "9.45/55"), {}, "may give only the last digits"),
        (PLAIN.replace("9.5", "9.6/9.4"), {}, "is a bid above its ask"),
        (PLAIN.replace("ATM", "ATM bid"), {}, "line 2: '9' is the bid of a quote that has no other side"),
        (PLAIN.replace("25D RR", "25D RR (bp)"), {}, "'25D RR (bp)' is not understood"),
        (PLAIN.replace("25D RR", "RR"), {}, "'RR' does not name a quote by delta"),
        (PLAIN + "3M,9.1,-0.5,0.2\n", {}, "line 4: '9.1' is a second quote of what '9' on line 2 is"),
        ("Tenor,10D,25D,ATM,25D,10D\n3M,11,10,9,8,8\n", {}, "'10D' heads two columns"),
        ("Tenor,ATM,25D RR,25D Strangle\n3M,9,-0.5,9.2\n", {}, "as large as its ATM"),
        ("Tenor,ATM,25D RR,25D BF\n1Y,1.2,-0.4,0.3\n", {}, "Give --volatilities-in percent or fraction"),
        ("Tenor,ATM (%),25D RR,25D BF\n1Y,0.12,-0.01,0.003\n", {}, "Give --volatilities-in percent or fraction"),
        ("Tenor,ATM,25D Call JPY,25D Put JPY\n1Y,9,10,8\n", {"name": "USDJPY"}, "Its options are on 'JPY'"),
        ("Tenor,ATM,Rate\n1Y,9,0.25\n", {"rate": None}, "'0.25' is a rate that may be a percentage"),
    ],
)
def test_what_is_unclear_is_refused_with_its_cause(content, flags, message):
    with pytest.raises(InvalidRequest, match=re.escape(message)):
        read(content, **flags)


def test_two_commands_lead_from_a_brokers_table_to_the_price_of_its_strangle(tmp_path, monkeypatch, capsys):
    """The strikes and the price are QuantLib's."""
    monkeypatch.chdir(tmp_path)
    command = ["calibrate", "vols.csv", *(f"--{name.replace('_', '-')}={text}" for name, text in FLAGS.items())]
    Path("vols.csv").write_text(PLAIN.replace("-0.75", "-75"))
    assert main(command) == 2
    assert "vols.csv: expiry '1Y': wings[0]: It gives the 25-delta call a volatility of" in capsys.readouterr().err
    Path("vols.csv").write_text(PLAIN)
    assert main(command) == 0
    assert re.search(r"^Quotes used +6 of 6$", capsys.readouterr().out, re.MULTILINE)
    legs, price = Expiry(1.1, 0.04, 0.02, 1, CONVENTIONS).strangle(0.25, 0.098)
    products = [{"type": "european", "option": "call" if s > 0 else "put", "strike": k, "expiry": 1} for s, k in legs]
    Path("trades.json").write_text(json.dumps({"quotes": [{"product": each} for each in products]}))
    assert main(["price", "trades.json", "--market", "vols.market.json", "--json"]) == 0
    quotes = json.loads(capsys.readouterr().out)["quotes"]
    assert sum(each["result"]["price"] for each in quotes) == pytest.approx(price, rel=2e-5)
