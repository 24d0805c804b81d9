"""The controls by name."""

from engine.controls.base import Control
from engine.controls.call_spreads import CallSpreads
from engine.controls.constant_volatility import ConstantVolatility
from engine.controls.cosine_series import CosineSeries
from engine.controls.european import EuropeanTwin
from engine.controls.geometric_asian import GeometricTwin
from engine.controls.hedges import DeltaHedge, GammaHedge, VegaHedge
from engine.controls.moments import Moments
from engine.controls.underlying import Underlying
from engine.spec.method import ControlName

CONTROLS: dict[ControlName, type[Control]] = {
    "underlying": Underlying,
    "european": EuropeanTwin,
    "moments": Moments,
    "geometric_asian": GeometricTwin,
    "call_spreads": CallSpreads,
    "cosine_series": CosineSeries,
    "delta_hedge": DeltaHedge,
    "gamma_hedge": GammaHedge,
    "vega_hedge": VegaHedge,
    "constant_volatility": ConstantVolatility,
}
