"""QuantLib's finite-difference value of one of our requests, whose times must be whole days of a 360-day year."""

import math

import QuantLib as ql

TODAY = ql.Date(4, 1, 2027)
DAYS = ql.Actual360()


def _date(years):
    assert abs(years * 360 - round(years * 360)) < 1e-9
    return TODAY + round(years * 360)


def _rates(rate):
    if not isinstance(rate, list):
        return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))
    dates = [TODAY, *(_date(pillar["time"]) for pillar in rate)]
    discounts = [1.0, *(math.exp(-pillar["time"] * pillar["value"]) for pillar in rate)]
    curve = ql.DiscountCurve(dates, discounts, DAYS)
    curve.enableExtrapolation()
    return ql.YieldTermStructureHandle(curve)


def _volatilities(volatility):
    if not isinstance(volatility, list):
        return ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, DAYS))
    dates, values = [_date(pillar["time"]) for pillar in volatility], [pillar["value"] for pillar in volatility]
    curve = ql.BlackVarianceCurve(TODAY, dates, values, DAYS)
    curve.enableExtrapolation()
    return ql.BlackVolTermStructureHandle(curve)


def _exercise(product):
    if product["type"] == "american":
        return ql.AmericanExercise(TODAY, _date(product["expiry"]))
    times = product["exercise"]
    if isinstance(times, dict):
        times = [times["end"] * step / times["count"] for step in range(1, times["count"] + 1)]
    return ql.BermudanExercise([_date(time) for time in times])


def _spot(asset):
    return ql.QuoteHandle(ql.SimpleQuote(asset["spot"]))


def _lognormal(asset, rate):
    yields = _rates(asset.get("dividend_yield", 0.0))
    return ql.BlackScholesMertonProcess(_spot(asset), yields, _rates(rate), _volatilities(asset["volatility"]))


def _engine(request, fineness):
    market, model = request["market"], request.get("model", {"type": "black_scholes"})
    asset, rate = market["assets"][0], market["rate"]
    paid = asset.get("dividends", [])
    dividends = ql.DividendVector([_date(each["time"]) for each in paid], [each["amount"] for each in paid])
    if model["type"] == "black_scholes":
        return ql.FdBlackScholesVanillaEngine(_lognormal(asset, rate), dividends, 1440 * fineness, 1000 * fineness)
    start = _rates(rate), _rates(asset.get("dividend_yield", 0.0)), _spot(asset), asset["volatility"] ** 2
    if model["type"] == "heston":
        terms = (model[name] for name in ("mean_reversion", "long_run_variance", "vol_of_vol", "spot_correlation"))
        heston = ql.HestonModel(ql.HestonProcess(*start, *terms))
        return ql.FdHestonVanillaEngine(heston, dividends, 120 * fineness, 150 * fineness, 40 * fineness)
    # Bates's model with a variance that stays put is Merton's.
    jumps = (model[name] for name in ("jump_intensity", "jump_mean", "jump_volatility"))
    bates = ql.BatesModel(ql.BatesProcess(*start, 1.0, start[-1], 1e-3, 0.0, *jumps))
    return ql.FdBatesVanillaEngine(bates, dividends, 120 * fineness, 200 * fineness, 5)


def option(request, fineness=1):
    """Ask it for `NPV()`, or on one asset for `delta()`, `gamma()` and `theta()`."""
    ql.Settings.instance().evaluationDate = TODAY
    product, market = request["product"], request["market"]
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if product["option"] == "call" else ql.Option.Put, product["strike"])
    if len(market["assets"]) == 1:
        priced = ql.VanillaOption(payoff, _exercise(product))
        priced.setPricingEngine(_engine(request, fineness))
        return priced
    level = {"best_of": ql.MaxBasketPayoff, "worst_of": ql.MinBasketPayoff}.get(product.get("underlying"))
    joined = level(payoff) if level else ql.AverageBasketPayoff(payoff, product.get("weights", [0.5, 0.5]))
    priced = ql.BasketOption(joined, _exercise(product))
    one, other = (_lognormal(asset, market["rate"]) for asset in market["assets"])
    grid = 150 * fineness, 150 * fineness, 72 * fineness
    priced.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(one, other, market.get("correlation", 0.0), *grid))
    return priced
