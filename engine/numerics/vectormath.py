"""Branch-free exp, log and normal functions for kernels: a call to libm would stop a loop from vectorising.

The coefficients, highest power first, are minimax fits of the relative error (Lawson's iteration, at 50 digits). Those
in single precision are least-squares fits, rounded one at a time, so that their error averages out.
"""

import math
from typing import TypeVar

import numpy as np

from requote.engine.numerics.kernel import inline

lanes = range
"""Loop over this where each pass is a long calculation: `widening.py` then has several vectors in flight."""

Single = np.float32
"""In a kernel, arithmetic stays in single precision only while every number in it is one of these."""

LOG2_E = 1.4426950408889634
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ROOT_HALF_BITS, _SINGLE_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD, 0x3F3504F3

# fmt: off
_EXP = (  # exp(x) on |x| ≤ ln 2 / 2, to 2e-16
    2.748832785532373e-07, 2.7639767627535996e-06, 2.4801918033157182e-05, 0.0001984117138591234, 0.001388888849877818,
    0.008333333384664273, 0.04166666666842755, 0.16666666666557747, 0.49999999999997286, 1.0000000000000064, 1.0,
)
_EXP2 = tuple(each / LOG2_E**power for power, each in zip(range(10, -1, -1), _EXP, strict=True))
_ATANH = (2 / 19, 2 / 17, 2 / 15, 2 / 13, 2 / 11, 2 / 9, 2 / 7, 2 / 5, 2 / 3, 2.0)
_LOG1P = (  # log(1 + x) / x on √½ ≤ 1 + x ≤ √2, to 1e-10
    -0.059822691593661034, 0.1073203692070818, -0.10881565190119895, 0.11021565363272688, -0.12410585573210867,
    0.14285469962576028, -0.16670477760319255, 0.20000114499677257, -0.2499993352564784, 0.3333333150108469,
    -0.5000000033022215, 1.000000000035199,
)
_QUANTILE_TOP = (  # Φ⁻¹(u) / (2u − 1) as a ratio in w = −log(4u(1 − u)) on [0, 36], to 1e-11
    1.7742515981818249e-12, 1.5748678249120052e-09, 1.306350199467185e-07, 2.32666670839671e-06, 3.783387060778765e-05,
    0.0004892110460928023, 0.0047914303955814905, 0.03507276506493546, 0.18851470202588372, 0.6972832418381728,
    1.2533141373016696,
)
_QUANTILE_BOTTOM = (
    5.628957995116194e-11, 1.280968554206498e-08, 4.6410236466103725e-07, 6.321335933627066e-06, 0.00011355792596164938,
    0.0010777904640557878, 0.011002320067085436, 0.06026736461964022, 0.2945521449316584, 1.0,
)
_SINGLE_LOG1P = tuple(map(Single, (  # (log(1 + x) − x) / x² on √½ ≤ 1 + x ≤ √2
    0.08372285, -0.1414588, 0.14980222, -0.16595538, 0.1995758, -0.25000584, 0.33334082, -0.50000006,
)))
_SINGLE_QUANTILE_TOP = tuple(map(Single, (  # as above, to 4e-9 in the middle and 3e-7 in the tails
    2.3075839e-07, 5.9750724e-05, 0.0011618839, 0.012738759, 0.092242956, 0.4513808, 1.2533141,
)))
_SINGLE_QUANTILE_BOTTOM = tuple(map(Single, (
    1.4856562e-09, 3.911747e-06, 0.00024939567, 0.002400549, 0.03481959, 0.0983503, 1.0,
)))
_SINE = tuple(map(Single, (-0.0045714793, 0.07966622, -0.6459616, 1.5707963)))  # sin(πx/2) / x in x² on |x| ≤ ½
_COSINE = tuple(map(Single, (0.00089561025, -0.020856133, 0.2536686, -1.2337005)))  # (cos(πx/2) − 1) / x²
_TAIL_TOP = (  # Φ(−x)·exp(x²/2) as a ratio on [0, 38], to 1e-13
    4.469658744956297e-05, 0.000854730079556418, 0.007930312242774467, 0.04534587526438373, 0.17128172521808457,
    0.42762979359086767, 0.6598180297790152, 0.4999999999999293,
)
_TAIL_BOTTOM = (
    0.00011203772994469524, 0.002142490574593013, 0.01999038330504245, 0.11580771667416853, 0.448994588012272,
    1.1812762920649431, 2.0447965977712634, 2.11752062034134, 1.0,
)
# fmt: on

_Real = TypeVar("_Real", float, np.float32)


@inline
def _polynomial(coefficients: tuple[_Real, ...], x: _Real) -> _Real:
    """Horner's rule on the odd and the even powers side by side, which halves the chain of dependent operations."""
    square = x * x
    first, second = coefficients[0], coefficients[1]
    for index in range(2, len(coefficients)):
        first, second = second, first * square + coefficients[index]
    return first * x + second


@inline
def _bits(x: float) -> int:
    return np.float64(x).view(np.int64)  # type: ignore[return-value]


@inline
def from_bits(bits: int | np.uint64) -> float:
    """The double with this bit pattern."""
    return np.int64(bits).view(np.float64)


@inline
def exp(x: float) -> float:
    """Within 2 units in the last place. Arguments are held to [−708, 709]; NaN stays NaN."""
    x = -708.0 if x < -708.0 else x
    x = 709.0 if x > 709.0 else x
    shifted = x * LOG2_E + _ROUNDER
    power = shifted - _ROUNDER
    rest = x - power * _LN2_HIGH - power * _LN2_LOW
    return _polynomial(_EXP, rest) * from_bits((_bits(shifted) + 1023) << 52)


@inline
def exp2(x: float) -> float:
    """2ˣ, as `exp` but cheaper, for a caller that can take `LOG2_E` out of its loop."""
    x = -1021.0 if x < -1021.0 else x
    x = 1023.0 if x > 1023.0 else x
    shifted = x + (_ROUNDER + 1023)
    return _polynomial(_EXP2, x - (shifted - (_ROUNDER + 1023))) * from_bits(_bits(shifted) << 52)


@inline
def _split(x: float) -> tuple[float, float]:
    """(m, e) with x = m·2ᵉ and √½ ≤ m < √2."""
    power = (_bits(x) - _ROOT_HALF_BITS) >> 52
    return from_bits(_bits(x) - (power << 52)), from_bits(power + _bits(_ROUNDER)) - _ROUNDER


@inline
def log(x: float) -> float:
    """Within 3 units in the last place. Zero gives about −709; a negative number or NaN gives NaN."""
    mantissa, power = _split(x)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    value = power * _LN2_HIGH + (ratio * _polynomial(_ATANH, ratio * ratio) + power * _LN2_LOW)
    return value if x >= 0.0 else math.nan


@inline
def rough_log(x: float) -> float:
    """For x above zero, to a relative 1e-10, with no division."""
    mantissa, power = _split(x)
    return (mantissa - 1.0) * _polynomial(_LOG1P, mantissa - 1.0) + power * 0.6931471805599453


@inline
def single_log(x: Single) -> Single:
    """For x above zero, to a relative 2e-7."""
    bits = Single(x).view(np.int32)
    power = np.int32(bits - _SINGLE_ROOT_HALF_BITS) >> 23
    rest = np.int32(bits - (power << 23)).view(Single) - Single(1)
    return Single(np.int32(power)) * Single(1 / LOG2_E) + (rest + rest * rest * _polynomial(_SINGLE_LOG1P, rest))


@inline
def sine_and_cosine(x: Single) -> tuple[Single, Single]:
    """Of x right angles, for |x| ≤ ½, to 1e-7."""
    return x * _polynomial(_SINE, x * x), Single(1) + x * x * _polynomial(_COSINE, x * x)


@inline
def normal_quantile(u: float) -> float:
    """Φ⁻¹(u) for 2⁻⁵³ ≤ u ≤ 1 − 2⁻⁵³, to a relative 1e-10."""
    w = -rough_log(4.0 * u * (1.0 - u))
    return (2.0 * u - 1.0) * _polynomial(_QUANTILE_TOP, w) / _polynomial(_QUANTILE_BOTTOM, w)


@inline
def single_quantile_ratio(w: Single) -> Single:
    """Φ⁻¹(u) / (2u − 1) at w = −log(4u(1 − u)), for 2⁻⁵³ ≤ u ≤ 1 − 2⁻⁵³, to 1e-6."""
    return _polynomial(_SINGLE_QUANTILE_TOP, w) / _polynomial(_SINGLE_QUANTILE_BOTTOM, w)


@inline
def normal_cdf(x: float) -> float:
    """Φ(x), to a relative 1e-12 in the lower tail too."""
    size = 37.0 if abs(x) > 37.0 else abs(x)
    tail = exp(-0.5 * size * size) * _polynomial(_TAIL_TOP, size) / _polynomial(_TAIL_BOTTOM, size)
    return tail if x < 0.0 else 1.0 - tail


@inline
def normal_density(x: float) -> float:
    return 0.3989422804014327 * exp(-0.5 * x * x)
