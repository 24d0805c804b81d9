"""QuantLib's Monte Carlo engines at their best: Actual/360, Sobol points, a bridge and a control where it has them."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import QuantLib as ql

from benchmarks.trades import HESTON

TODAY = ql.Date(1, 1, 2027)
_DAYS = ql.Actual360()

Peer = Callable[[float, int, bool], Any]
"""An option with its engine, for a strike, a number of samples, and with or without antithetic pairs."""


def _curve(rate: float) -> Any:
    ql.Settings.instance().evaluationDate = TODAY
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, _DAYS))


def _process(volatility: float) -> Any:
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, _DAYS))
    return ql.BlackScholesMertonProcess(ql.makeQuoteHandle(100.0), _curve(0.0), _curve(0.05), surface)


def _call(strike: float) -> Any:
    return ql.PlainVanillaPayoff(ql.Option.Call, strike)


def _with(option: Any, engine: Any) -> Any:
    option.setPricingEngine(engine)
    return option


def _asian(strike: float, days: int, count: int) -> Any:
    fixings = [TODAY + days * step for step in range(1, count + 1)]
    return ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 0.0, 0, fixings, _call(strike), ql.EuropeanExercise(fixings[-1])
    )


def crude_asian(samples: int) -> Any:
    return _with(
        _asian(100, 60, 18), ql.MCDiscreteArithmeticAPEngine(_process(0.1), "pr", requiredSamples=samples, seed=1)
    )


def asian(strike: float, samples: int, antithetic: bool) -> Any:
    engine = ql.MCDiscreteArithmeticAPEngine(_process(0.1), "ld", True, antithetic, True, samples, seed=1)
    return _with(_asian(strike, 60, 18), engine)


def barrier(strike: float, samples: int, antithetic: bool) -> Any:
    """Down and out at 90, watched on 12 dates, which is what QuantLib calls biased."""
    option = ql.BarrierOption(ql.Barrier.DownOut, 90.0, 0.0, _call(strike), ql.EuropeanExercise(TODAY + 360))
    settings = {"brownianBridge": True, "antitheticVariate": antithetic, "isBiased": True, "seed": 1}
    return _with(option, ql.MCBarrierEngine(_process(0.2), "ld", timeSteps=12, requiredSamples=samples, **settings))


def basket(volatilities: Sequence[float], correlation: float) -> Peer:
    def build(strike: float, samples: int, antithetic: bool) -> Any:
        size = len(volatilities)
        matrix = [[1.0 if row == column else correlation for column in range(size)] for row in range(size)]
        process = ql.StochasticProcessArray([_process(each) for each in volatilities], matrix)
        option = ql.BasketOption(ql.AverageBasketPayoff(_call(strike), size), ql.EuropeanExercise(TODAY + 360))
        settings = {"antitheticVariate": antithetic, "requiredSamples": samples, "seed": 1}
        return _with(option, ql.MCEuropeanBasketEngine(process, "ld", timeSteps=1, **settings))

    return build


def heston_asian(strike: float, samples: int, antithetic: bool) -> Any:
    """Monthly fixings, two steps to each."""
    parameters = (HESTON[name] for name in ("mean_reversion", "long_run_variance", "vol_of_vol", "spot_correlation"))
    process = ql.HestonProcess(_curve(0.05), _curve(0.0), ql.makeQuoteHandle(100.0), 0.04, *parameters)
    engine = ql.MCDiscreteArithmeticAPHestonEngine(
        process, "ld", antithetic, samples, seed=1, timeSteps=24, controlVariate=True
    )
    return _with(_asian(strike, 30, 12), engine)


def timed_price(option: Any) -> tuple[float, float]:
    started = time.process_time()
    price = option.NPV()
    return time.process_time() - started, price
