"""An American put by QuantLib's engine of Andersen, Lake and Offengelt (2016)."""

import QuantLib as ql


def american_put(spot, strike, days, volatility, rate):
    today, count = ql.Date(4, 1, 2027), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    rates, yields = (ql.YieldTermStructureHandle(ql.FlatForward(today, each, count)) for each in (rate, 0.0))
    volatilities = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), volatility, count))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), yields, rates, volatilities)
    put = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.AmericanExercise(today, today + days))
    put.setPricingEngine(ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme()))
    return put.NPV()
