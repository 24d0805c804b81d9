import gzip
import json
import re
from pathlib import Path

import pytest

from requote.engine import InvalidRequest
from requote.service.cli import main
from requote.service.documents.chains.reading import read_chain
from requote.service.documents.tables.cells import Cell
from tests.engine.calibration import chains as c

FLAGS = {"spot": "4000", "rate": "4%", "as_of": "2027-01-05"}
PLAIN = "expiry,strike,volatility\n2027-03-19,3800,0.251\n2027-03-19,4200,0.2\n2027-04-05,3800,0.24\n"
QUOTES = [
    {"expiry": "2027-03-19", "strike": 3800, "volatility": 0.251},
    {"expiry": "2027-03-19", "strike": 4200, "volatility": 0.2},
    {"expiry": "2027-04-05", "strike": 3800, "volatility": 0.24},
]


def read(content, day_first=None, **flags):
    given = {name: Cell(text, f"--{name}") for name, text in (FLAGS | flags).items() if text}
    return read_chain(content.encode() if isinstance(content, str) else content, given, day_first=day_first).request


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        ("Société Générale\r\n\r\n" + PLAIN.upper().replace("\n", "\r\n")).encode("cp1252"),
        "\ufeff" + PLAIN.replace(",", "\t"),
        PLAIN.replace(",", "   "),
        "Maturity;Strike;IV\n19.03.2027;3.800,0;25,1 %\n19.03.2027;4200;20%\n05.04.2027;3800;24%\n",
        'Expiration Date,K,Implied Vol (%)\n3/19/27,"3,800",25.1\n3/19/27,"4,200",20\n4/5/27,"3,800",24\n',
        "expiry|strike|vol\n19 Mar 2027|3800|25.1\nMarch 19, 2027|4200|20\n5-Apr-27|3800|24\n",
        "expiry,strike,iv\n20270319,95%,0.251\n46465,105%,0.2\n3M,3800,0.24\n",
        "days,moneyness,iv\n73,0.95,0.251\n73,1.05,0.2\n90,0.95,0.24\n",
        "Strike,2027-03-19,2027-04-05\n3800,0.251,0.24\n4200,0.2,\n",
        "Strike;2027-03-19;2027-04-05\n3800;25,1;24,0\n4200;20,0;\n",
        "Tenor,0.95,1.05\n2027-03-19,0.251,0.2\n3M,0.24,\n",
        "expiry,moneyness,iv\n2027-03-19,95,0.251\n2027-03-19,105,0.2\n3M,95,0.24\n",
        gzip.compress(PLAIN.encode(), mtime=0),
        "Due,95%,105%\n0.2,25.1,20\n0.2465753425,24,\n",
        ",95%,105%\n2027-03-19,25.1,20\n3M,24,n/a\n",
        "days\\strike,3800,4200\n73,0.251,0.2\n90,0.24\n",
    ],
)
def test_every_spelling_gives_the_same_request(content):
    request = read(content)
    assert sorted(request["quotes"], key=lambda quote: (quote["expiry"], quote["strike"])) == QUOTES
    assert request["market"] == {"rate": 0.04, "as_of": "2027-01-05", "assets": [{"spot": 4000}]}


def test_columns_may_name_their_side_and_hold_the_rates():
    request = read("years,rate,Put,strike,call_price\n2,3%,7,100,9\n1,4%,5,100,6\n", rate=None, as_of=None)
    assert request["market"]["rate"] == [{"time": 1, "value": 0.04}, {"time": 2, "value": 0.03}]
    assert {(q["expiry"], q["option"]): q["price"] for q in request["quotes"]} == {
        (2, "put"): 7,
        (2, "call"): 9,
        (1, "put"): 5,
        (1, "call"): 6,
    }


def test_rates_and_yields_in_percent_need_no_sign():
    market = read("years,strike,iv,rate,div yield\n1,100,20,4,0.5\n2,100,20,3,1.5\n", rate=None, as_of=None)["market"]
    assert [each["value"] for each in market["rate"] + market["assets"][0]["dividend_yield"]] == [
        0.04,
        0.03,
        0.005,
        0.015,
    ]


def test_a_row_above_the_header_says_which_side_is_which():
    quotes = read("Puts,,,Calls\nExpiry,Last,Strike,Last\n1Y,4,4000,2\n")["quotes"]
    assert {quote["option"]: quote["price"] for quote in quotes} == {"put": 4, "call": 2}


def test_flags_settle_the_date_order_and_give_curves():
    request = read("expiry,strike,iv\n03/04/2027,4000,0.2\n", day_first=True, rate="5Y=3%,6M=0.04")
    assert request["quotes"][0]["expiry"] == "2027-04-03"
    assert request["market"]["rate"] == [{"time": "2027-07-05", "value": 0.04}, {"time": "2032-01-05", "value": 0.03}]


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("expiry,strike,iv\n03/04/2027,4000,0.2\n", {}, "line 2: '03/04/2027' is ambiguous"),
        ("expiry,strike,iv\n03 04 2027,4000,0.2\n", {}, "is ambiguous"),
        ("expiry,strike,iv\nMar 2027,4000,0.2\n", {}, "line 2: 'Mar 2027' is not a date"),
        ("expiry,strike,iv\n91,4000,0.2\n", {}, "head the column `days`"),
        ("expiry;strike;iv\n1Y;4,000;20\n", {}, "line 2: '4,000' is ambiguous"),
        ("expiry;strike;iv\n1Y;4000.5;0,2\n", {}, "has a decimal comma, but '4000.5'"),
        ("expiry,strike,iv\n1Y,4000,0,2\n", {}, "line 2: It has 4 cells"),
        ("expiry,strike,iv\n1Y,4000,#REF!\n", {}, "line 2: '#REF!' is not a number"),
        ("expiry,strike,price\n1Y,4000,20\n", {}, "call or put"),
        ("strike,iv\n4000,0.2\n", {}, "--expiry"),
        (",1,2\n1,0.2,0.2\n2,0.2,0.2\n", {}, "corner"),
        ("expiry,iv\n1Y,0.2\n", {}, "No table of quotes"),
        (b"PK\x03\x04", {}, "cannot be opened"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-12], {}, "cannot be opened"),
        ("Fällig,Basis,Vola\n1Y,4000,0.2\n", {}, "'Basis', 'Vola': name them with --columns"),
        ("Delta,3M,1Y\n10,14,14\n25,12,12\n50,10,10\n", {}, "by delta"),
        (",10P,25P,ATM,25C\n3M,14,12,10,9\n", {}, "by delta"),
        ("Tenor,ATM,25D RR,25D BF\n3M,10,-1,0.3\n", {}, "by delta"),
        ("Tenor,10D,25D,50D\n3M,14,12,10\n", {}, "by delta"),
        (",25,50,75\n3M,14,12,10\n", {}, "write `strike` in the grid's corner"),
        (",80,,100\n3M,14,12,10\n", {}, "heads column 3 of the grid"),
        ("expiry,delta,iv\n3M,25,0.2\n", {}, "by delta"),
        ("snap,expiry,strike,iv\na,1Y,1,0.2\na,1Y,2,0.2\nb,1Y,1,0.3\nb,1Y,2,0.3\n", {}, "If one of 'snap' tells"),
        pytest.param("expiry,strike,iv\n" + "1Y,4000,0.2\n" * 50_001, {}, "over 50,000 options", id="too many"),
        (PLAIN, {"spot": None}, "--spot"),
        (PLAIN, {"rate": None}, "--rate"),
        (PLAIN, {"as_of": None}, "--as-of"),
    ],
)
def test_what_is_unclear_is_refused_with_its_cause(content, flags, message):
    with pytest.raises(InvalidRequest, match=re.escape(message)):
        read(content, **flags)


@pytest.fixture
def chain(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [",".join(map(str, quote.values())) for quote in c.prices()]
    Path("chain.csv").write_text("\n".join(["expiry,strike,option,price", *rows]))
    return ["calibrate", "chain.csv", "--spot", "100", "--rate", "4%"]


def test_two_commands_lead_from_a_chain_to_a_price(chain, capsys):
    assert main(chain) == 0
    assert re.search(r"^Quotes used +33 of 66$", capsys.readouterr().out, re.MULTILINE)
    trade = {"product": {"type": "european", "option": "put", "strike": 90, "expiry": 1}}
    Path("trades.json").write_text(json.dumps({"quotes": [trade]}))
    assert main(["price", "trades.json", "--market", "chain.market.json", "--json"]) == 0
    price = json.loads(capsys.readouterr().out)["quotes"][0]["result"]["price"]
    assert price == pytest.approx(c.black("put", 1, 90, c.smile(1, 90)), abs=0.005)


def test_the_engines_refusal_names_the_files_line_and_nothing_is_written(chain, capsys):
    Path("chain.csv").write_text("Title\nexpiry,strike,option,price\n1,100,C,8\n1,110,C,-3\n")
    assert main(chain) == 2
    assert "chain.csv: line 4: price: " in capsys.readouterr().err
    assert main([*chain, "-o", "chain.csv"]) == 2
    assert "overwrite" in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["chain.csv"]
