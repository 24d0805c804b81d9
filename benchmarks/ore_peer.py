"""The Phoenix in ORE's script. Run by `phoenix.py` in the peers' environment: a line of JSON in, and one out."""

import itertools
import json
import math
import sys
import tempfile
import time
from xml.sax.saxutils import escape

import ORE as ore

TODAY = ore.Date(4, 1, 2027)
NAMES = "ABC"
PAIRS = list(itertools.combinations(NAMES, 2))
SCRIPT = """
NUMBER d, worst, owed, called, amount;
FOR d IN (1, SIZE(Dates), 1) DO
  worst = min(min(Assets[1](Dates[d]), Assets[2](Dates[d])), Assets[3](Dates[d])) / initial;
  owed = owed + coupon;
  amount = 0;
  IF called == 0 THEN
    IF worst >= coupon_level THEN amount = owed; owed = 0; END;
    IF d < SIZE(Dates) THEN
      IF worst >= 1 THEN amount = amount + 100; called = 1; END;
    ELSE
      IF worst > knock_in THEN amount = amount + 100; ELSE amount = amount + 100 * worst; END;
    END;
  END;
  Note = Note + PAY(amount, Dates[d], Dates[d], PayCcy);
END;
"""


def tags(**children: object) -> str:
    """XML, with an element for each item of a list."""
    lists = {name: value if isinstance(value, list) else [value] for name, value in children.items()}
    return "".join(f"<{name}>{each}</{name}>" for name, values in lists.items() for each in values)


def named(tag: str, key: str, values: dict) -> str:
    return "".join(f'<{tag} {key}="{name}">{value}</{tag}>' for name, value in values.items())


def day(days: int) -> str:
    return (TODAY + days).ISO()


def market(run: dict) -> tuple[list[str], str, str]:
    """The quotes, the curves that are built from them, and which of those today's market has."""
    rate, discount = run["rate"], f"DISCOUNT/RATE/USD/USD/{day(5 * 365)}"
    quotes, equities, surfaces, correlations = {discount: math.exp(-5 * rate)}, [], [], []
    for name, level, smile in zip(NAMES, run["volatilities"], run["implied"], strict=True):
        spot, dividend = f"EQUITY/PRICE/{name}/USD", f"EQUITY_DIVIDEND/RATE/{name}/USD/5Y"
        quotes |= {spot: 100.0, dividend: rate}
        head = tags(CurveId=name, CurveDescription="", Currency="USD", DayCounter="A365", Calendar="NullCalendar")
        equities.append(
            head + tags(ForecastingCurve="USD", Type="DividendYield", SpotQuote=spot, Quotes=tags(Quote=dividend))
        )
        strikes = dict(zip(run["strikes"], smile, strict=True)) if run["smile"] else {"ATMF": level}
        for expiry, strike in itertools.product(run["expiries"], strikes):
            quotes[f"EQUITY_OPTION/RATE_LNVOL/{name}/USD/{day(expiry)}/{strike}"] = strikes[strike]
        grid = (
            tags(Dimension="Smile", Expiries="*", Strikes="*") if run["smile"] else tags(Dimension="ATM", Expiries="*")
        )
        surfaces.append(head + grid)
    for a, b in PAIRS:
        quotes[f"CORRELATION/RATE/EQ-{a}/EQ-{b}/5Y/ATM"] = run["correlation"]
        terms = tags(CorrelationType="Generic", Index1=f"EQ-{a}", Index2=f"EQ-{b}", Dimension="Constant")
        more = tags(QuoteType="RATE", Extrapolation="true", DayCounter="A365", Calendar="NullCalendar")
        rest = tags(BusinessDayConvention="U", OptionTenors="5Y")
        correlations.append(tags(CurveId=a + b, CurveDescription="") + terms + more + rest)
    segment = tags(Direct=tags(Type="Discount", Quotes=tags(Quote=discount)))
    curves = tags(
        YieldCurves=tags(
            YieldCurve=tags(CurveId="USD", CurveDescription="", Currency="USD", DiscountCurve="", Segments=segment)
        ),
        EquityCurves=tags(EquityCurve=equities),
        EquityVolatilities=tags(EquityVolatility=surfaces),
        Correlations=tags(Correlation=correlations),
    )
    groups = {
        "DiscountingCurves": named("DiscountingCurve", "currency", {"USD": "Yield/USD/USD"}),
        "EquityCurves": named("EquityCurve", "name", {name: f"Equity/USD/{name}" for name in NAMES}),
        "EquityVolatilities": named(
            "EquityVolatility", "name", {name: f"EquityVolatility/USD/{name}" for name in NAMES}
        ),
        "Correlations": named("Correlation", "name", {f"EQ-{a}&amp;EQ-{b}": f"Correlation/{a}{b}" for a, b in PAIRS}),
    }
    listed = "".join(named(tag, "id", {"default": items}) for tag, items in groups.items())
    lines = [f"{day(0)} {name} {value}" for name, value in quotes.items()]
    return lines, tags(CurveConfiguration=curves), tags(TodaysMarket='<Configuration id="default"/>' + listed)


def engine(run: dict) -> str:
    model = {"Model": run["options"]["Model"], "BaseCcy": "USD", "EnforceBaseCcy": "false", "FullDynamicFx": "false"}
    simulation = {"Engine": "MC", "Samples": run["paths"], "TimeStepsPerYear": run["steps_per_year"]}
    terms = tags(
        Model="Generic",
        ModelParameters=named("Parameter", "name", model | {"GridCoarsening": "", "Calibration": "ATM"}),
        Engine="Generic",
        EngineParameters=named(
            "Parameter", "name", simulation | {"RegressionOrder": 2, "Interactive": "false"} | run["options"]
        ),
    )
    return tags(PricingEngines=named("Product", "type", {"ScriptedTrade": terms}))


def portfolio(run: dict) -> str:
    dates = tags(Dates=tags(Calendar="NullCalendar", Dates=tags(Date=[day(each) for each in run["days"]])))
    data = tags(
        Event=tags(Name="Dates", ScheduleData=dates),
        Number=[tags(Name=name, Value=run[name]) for name in ("initial", "coupon", "coupon_level", "knock_in")],
        Index=tags(Name="Assets", Values=tags(Value=[f"EQ-{name}" for name in NAMES])),
        Currency=tags(Name="PayCcy", Value="USD"),
    )
    script = tags(Script=tags(Code=escape(SCRIPT), NPV="Note"), Data=data)
    trade = tags(TradeType="ScriptedTrade", Envelope=tags(CounterParty="", NettingSetId=""), ScriptedTradeData=script)
    return tags(Portfolio=named("Trade", "id", {"note": trade}))


def value(run: dict, folder: str) -> dict:
    quotes, curves, listed = market(run)
    inputs = ore.InputParameters()
    inputs.setAsOfDate(day(0))
    inputs.setBaseCurrency("USD")
    inputs.setResultsPath(folder)
    inputs.setEntireMarket(True)
    inputs.setAllFixings(True)
    inputs.setBuildFailedTrades(False)
    inputs.setConventions("<Conventions/>")
    inputs.setCurveConfigs(curves)
    inputs.setTodaysMarketParams(listed)
    inputs.setPricingEngine(engine(run))
    inputs.setPortfolio(portfolio(run))
    inputs.insertAnalytic("NPV")
    app, started = ore.OREApp(inputs, f"{folder}/log.txt", 3), time.process_time()
    app.run(quotes, [])
    seconds = time.process_time() - started
    assert not app.getErrors(), app.getErrors()
    report = app.getReport("npv")
    column = [report.header(index) for index in range(report.columns())].index("NPV")
    return {"seconds": seconds, "price": report.dataAsReal(column)[0]}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for line in sys.stdin:
            print(json.dumps(value(json.loads(line), folder)), flush=True)
