"""The models. A new one is a file here and a line below."""

from engine.models.base import Model
from engine.models.black_scholes import BlackScholes
from engine.models.heston import Heston
from engine.models.hull_white import HullWhiteVolatility
from engine.models.mean_reverting import MeanRevertingVolatility
from engine.models.merton import Merton
from engine.models.short_rate import Ckls, CoxIngersollRoss, Vasicek

MODELS: list[type[Model]] = [
    BlackScholes,
    Merton,
    MeanRevertingVolatility,
    HullWhiteVolatility,
    Heston,
    Vasicek,
    CoxIngersollRoss,
    Ckls,
]
