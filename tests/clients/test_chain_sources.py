"""Chains in their sources' layouts, with made-up prices."""

import io
import json
import zipfile
from datetime import date
from pathlib import Path

import pytest

from requote.engine import InvalidRequest
from requote.service.cli import main
from requote.service.documents.chains.reading import read_chain
from requote.service.documents.tables.cells import Cell
from tests.clients.tables import workbook
from tests.engine.calibration import chains as c

NEW_YORK = {"time": "16:00", "time_zone": "America/New_York"}
CBOE_TITLE = "\nS&P 500 INDEX,Last: 4000.5,Change:  -4.25\nDate: {},Bid: 3999,Ask: 4001,Size: 1*1,Volume: 0\n"
CBOE_TABLE = """Expiration Date,Calls,Last Sale,Net,Bid,Ask,Volume,IV,Strike,Puts,Last Sale,Net,Bid,Ask,Volume,IV
Fri Mar 19 2027,SPX270319C04000000,0,0,101,103,0,0.2,4000.00,SPX270319P04000000,0,0,91,93,0,0.2
Fri Mar 19 2027,SPXW270319C04000000,0,0,102,104,0,0.2,4000.00,SPXW270319P04000000,0,0,0,94,0,0.2
"""
CBOE_OLD_TABLE = """Calls,Last Sale,Net,Bid,Ask,Vol,Open Int,Puts,Last Sale,Net,Bid,Ask,Vol,Open Int,
27 Mar 4000.00 (SPX2719C4000),0,0,101,103,0,0,27 Mar 4000.00 (SPX2719O4000),0,0,91,93,0,0,
27 Mar 4000.00 (SPXW2719C4000-E),0,0,102,104,0,0,27 Mar 4000.00 (SPXW2719O4000-E),0,0,0,94,0,0,
"""
CBOE_OLD_TITLE = "SPX (S&P 500 INDEX),4000.5,-4.25,\nJan 05 2027 @ 16:15 ET,Bid,3999,Ask,4001,Size,1x1,Vol,0,\n"
YFINANCE = """,contractSymbol,lastTradeDate,strike,lastPrice,bid,ask,impliedVolatility,inTheMoney
0,SPY270319P00400000,2027-01-04 19:59:01+00:00,400.0,21.5,{},{},0.2112,False
1,SPY1270319P00400000,2027-01-04 19:59:01+00:00,400.0,2.5,2,3,0.2112,False
"""
NSE = """CALLS,,PUTS
,OI,CHNG IN OI,VOLUME,IV,LTP,CHNG,BID QTY,BID,ASK,ASK QTY,STRIKE,BID QTY,BID,ASK,ASK QTY,\
CHNG,LTP,IV,VOLUME,CHNG IN OI,OI,
,"1,20,000",-,5,12.5,-,-,75,"1,101.00","1,103.50",75,"1,24,000.00",75,91.00,93.00,75,-,-,13.1,5,-,-,
"""
NSE_DAILY = """INSTRUMENT,SYMBOL,EXPIRY_DT,STRIKE_PR,OPTION_TYP,OPEN,CLOSE,SETTLE_PR,TIMESTAMP,
FUTIDX,NIFTY,25-Mar-2027,0,XX,1,1,24100,05-JAN-2027,
OPTIDX,NIFTY,25-Mar-2027,24000,CE,1,1,510.5,05-JAN-2027,
OPTIDX,NIFTY,25-Mar-2027,24000,PE,1,1,410.5,05-JAN-2027,
OPTSTK,ACME,25-Mar-2027,100,PE,1,1,4,05-JAN-2027,
"""
MIXED = "ticker,pricedate,expiry,strike,iv\n" + "".join(
    f"{name},{day},2027-06-18,100,0.{at}{on}\n"
    for at, name in enumerate(["ACME", "BOLT"], 2)
    for on, day in enumerate(["2027-01-04", "2027-01-05"])
)
SURFACE = [
    ["Spot", 200],
    ["As of", date(2027, 1, 5)],
    [],
    [None, "Expiry", "Forward", 0.9, 1.1, "Checked by"],
    [None, date(2027, 7, 5), 201.5, 0.25, 0.2, "desk"],
    [None, "1Y", 203, 0.24, 0.21],
]


def read(content, columns=None, sheet=None, **flags):
    given = {name: Cell(text, f"--{name}") for name, text in ({"rate": "4%"} | flags).items()}
    return read_chain(content.encode() if isinstance(content, str) else content, given, columns=columns, sheet=sheet)


def quotes(chain):
    return [tuple(quote.values()) for quote in chain.request["quotes"]]


@pytest.mark.parametrize(
    "content",
    [
        CBOE_TITLE.format("5 January 2027 at 17:34 GMT-5") + CBOE_TABLE,
        CBOE_OLD_TITLE + CBOE_TABLE,
        CBOE_OLD_TITLE + CBOE_OLD_TABLE,
    ],
    ids=["today's", "old title", "old table"],
)
def test_cboes_export_gives_the_spot_the_day_and_one_clock_for_mornings_and_closes(content):
    chain = read(content)
    assert chain.request["market"] == {
        "rate": 0.04,
        "as_of": "2027-01-05",
        "close": NEW_YORK,
        "assets": [{"spot": 4000.5}],
    }
    assert quotes(chain) == [
        ("2027-03-19T09:30:00-04:00", 4000, "call", 101, 103),
        ("2027-03-19T09:30:00-04:00", 4000, "put", 91, 93),
        ("2027-03-19", 4000, "call", 102, 104),
        ("2027-03-19", 4000, "put", 0, 94),
    ]


@pytest.mark.parametrize(
    ("saved", "quoted"),
    [
        ("January 9, 2027 at 11:02 AM EST", "2027-01-08"),  # a Saturday
        ("January 18, 2027 at 11:02 AM EST", "2027-01-15"),  # Martin Luther King Day
        ("12 January 2027 at 07:34 GMT-5", "2027-01-11"),
        ("12 January 2027 at 00:10 GMT-5", "2027-01-11"),
        ("13 January 2027 at 01:00 GMT+1", "2027-01-12"),
        ("January 12, 2027 at 12:45 PM EST", "2027-01-12T12:30:00-05:00"),
    ],
)
def test_cboes_title_has_the_time_of_the_download_and_not_of_the_quotes(saved, quoted):
    assert read(CBOE_TITLE.format(saved) + CBOE_TABLE).request["market"]["as_of"] == quoted


def test_a_column_of_roots_keeps_mornings_apart_too():
    content = "root,expiration,strike,iv\nSPX,2027-03-19,4000,0.2\nSPXW,2027-03-19,4000,0.21\n"
    chain = read(content, spot="4000", as_of="2027-01-05")
    assert [expiry for expiry, *_ in quotes(chain)] == ["2027-03-19T09:30:00-04:00", "2027-03-19"]


def test_title_in_another_language_asks_for_the_day():
    content = CBOE_TITLE.format("5. März 2027 um 16:15 GMT-5") + CBOE_TABLE
    with pytest.raises(InvalidRequest, match=r"line 3: .* --as-of"):
        read(content)
    assert read(content, as_of="2027-03-05").request["market"]["as_of"] == "2027-03-05"


@pytest.mark.parametrize(("sides", "value"), [((21, 22), (21, 22)), ((0, 0), (21.5,))])
def test_yfinance_symbol_gives_expiry_and_side_and_adjusted_contracts_are_left_out(sides, value):
    chain = read(YFINANCE.format(*sides), spot="400", as_of="2027-01-05")
    assert quotes(chain) == [("2027-03-19", 400, "put", *value)] and "'SPY1' were left out" in chain.notes[0]


def test_nses_page_and_its_zipped_daily_file():
    chain = read(NSE, spot="124000", as_of="2027-01-05", expiry="25-Mar-2027")
    assert quotes(chain) == [("2027-03-25", 124_000, "call", 1101, 1103.5), ("2027-03-25", 124_000, "put", 91, 93)]
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("daily.csv", NSE_DAILY)
    chain = read(file.getvalue(), spot="24000", name="nifty")
    assert quotes(chain) == [("2027-03-25", 24_000, "call", 510.5), ("2027-03-25", 24_000, "put", 410.5)]
    assert chain.request["market"]["as_of"] == "2027-01-05"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({}, "--name: It has options on several assets: 'ACME', 'BOLT'"),
        ({"name": "CORP"}, "no options on 'CORP', but on 'ACME', 'BOLT'"),
        ({"name": "BOLT"}, "--as-of: It has quotes of several days: '2027-01-04', '2027-01-05'"),
        ({"name": "BOLT", "as_of": "2027-01-06"}, "several days"),
    ],
)
def test_several_assets_or_days_are_listed_until_one_is_chosen(flags, message):
    with pytest.raises(InvalidRequest, match=message):
        read(MIXED, spot="100", **flags)
    assert quotes(read(MIXED, spot="100", name="BOLT", as_of="4 Jan 2027")) == [("2027-06-18", 100, 0.3)]


@pytest.mark.parametrize(("heading", "field"), [("Forward", "forwards"), ("Div Yield", "dividend_yield")])
def test_files_own_carry_is_used_and_the_other_columns_are_listed(heading, field):
    content = f"years,strike,iv,{heading},Trader\n1,0.5,0.2,0.5,x\n2,0.5,0.2,0.25,x\n"
    chain = read(content, spot="0.5")
    assert chain.request["market"]["assets"][0][field] == [{"time": 1, "value": 0.5}, {"time": 2, "value": 0.25}]
    assert "not used: 'Trader'." in chain.notes[-1]
    overridden = read(content, spot="0.5", dividend_yield="1%")
    assert overridden.request["market"]["assets"] == [{"spot": 0.5, "dividend_yield": 0.01}]
    assert f"not used: '{heading}', 'Trader'." in overridden.notes[-1]


def test_columns_name_headings_that_are_not_known_and_overrule_those_that_are():
    columns = {"expiry": "Fällig", "strike": "Basis", "call_price": "Kauf", "forward": ""}
    chain = read("Fällig;Basis;Kauf;Strike;Forward\n1;100;7,5;9;9\n", columns, spot="100")
    assert quotes(chain) == [(1, 100, "call", 7.5)] and chain.request["market"]["assets"] == [{"spot": 100}]


@pytest.mark.parametrize("turned", [False, True])
def test_workbook_gives_a_surface_with_its_title_and_forwards(turned):
    grid = [["Strike", date(2027, 7, 5), "1Y"], ["Forward", 201.5, 203], [0.9, 0.25, 0.24], [1.1, 0.2, 0.21]]
    chain = read(workbook(Notes=[["Marked at the close"]], Surface=SURFACE[:3] + grid if turned else SURFACE))
    forwards = [{"time": "2027-07-05", "value": 201.5}, {"time": "2028-01-05", "value": 203}]
    assert chain.request["market"] == {
        "rate": 0.04,
        "as_of": "2027-01-05",
        "assets": [{"spot": 200, "forwards": forwards}],
    }
    assert [(expiry[:4], round(strike), volatility) for expiry, strike, volatility in sorted(quotes(chain))] == [
        ("2027", 180, 0.25),
        ("2027", 220, 0.2),
        ("2028", 180, 0.24),
        ("2028", 220, 0.21),
    ]


def test_workbook_of_several_tables_needs_a_sheet_and_one_that_is_too_large_is_refused():
    content = workbook(Monday=SURFACE, Tuesday=SURFACE[:-1])
    with pytest.raises(InvalidRequest, match="--sheet: Several sheets have such a table: 'Monday', 'Tuesday'"):
        read(content)
    assert len(quotes(read(content, sheet="tuesday"))) == 2
    with pytest.raises(InvalidRequest, match="A sheet reaches XFD1048576"):
        read(workbook(Stray={"A1": "strike", "XFD1048576": 1}))
    with pytest.raises(InvalidRequest, match="over 9,000 bytes"):
        read_chain(content, {}, most_bytes=9000)


@pytest.mark.parametrize("futures", [True, False])
def test_deribits_prices_in_coins_give_a_price_in_dollars(futures, tmp_path, monkeypatch, capsys):
    """The coins' prices are Black's, undiscounted, over the forward, as Deribit defines them."""
    monkeypatch.chdir(tmp_path)
    years = 72.5 / 365  # from 20:00 on 5 January to 08:00 on 19 March
    forward, rows = 100 * 1.08**years, ["instrument_name,creation_timestamp,bid_price,ask_price,underlying_price"]
    for strike in range(80, 130, 10):
        for side in "call", "put":
            coins = c.black(side, years, strike, 0.5, forward) / c.black("call", years, 1e-9, 0.5, forward)
            rows.append(f"SOL-19MAR27-{strike}-{side[0].upper()},1799179200000,{coins - 1e-4:.6f},{coins + 1e-4:.6f},")
            rows[-1] += f"{forward:.4f}" * futures
    Path("chain.csv").write_text("\n".join(rows))
    assert main(["calibrate", "chain.csv", "--rate", "4%", "--spot", "100"]) == 0
    trade = {"product": {"type": "european", "option": "put", "strike": 100, "expiry": "2027-03-19"}}
    Path("trade.json").write_text(json.dumps(trade))
    capsys.readouterr()
    assert main(["price", "trade.json", "--market", "chain.market.json", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["price"] == pytest.approx(
        c.black("put", years, 100, 0.5, forward), abs=2e-3
    )
