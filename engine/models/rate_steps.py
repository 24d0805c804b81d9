"""The step of dr = κ(θ − r)dt + σr^γ dW, and of the discount factor with it.

Up to γ = 1 the next rate is m + b·z + a·(z² − 1), with the exact mean m and the diffusion's variance and skew, which
makes the scheme of second order. Near zero it takes the exponential form of Andersen's scheme (2008), and so is never
negative. The discount factor is its mean given both ends. With γ = 0 all of this is exact.
"""

import numpy as np

from engine.arrays import Grid, Row
from engine.kernel import inline, kernel
from engine.vectormath import exp, log, normal_cdf, normal_quantile

_SWITCH = 1.5
"""Above this ratio of variance to squared mean, the exponential form is used."""
_BESSEL_ABOVE = 1.001
_TINY = 1e-100


@inline
def _variance(middle: float, spread: float, elasticity: float) -> float:
    """From the mean rate over the step, with Jensen's correction for the rate's own spread.

    Below γ = ½ the rate sticks at zero, and the correction takes the power that keeps the step true to scale there.
    """
    plain = spread * exp(2 * elasticity * log(middle))
    ratio = plain / (middle * middle)
    if elasticity < 0.5:
        return plain * exp((elasticity - 0.5) / (1 - elasticity) * log(1 + elasticity * (1 - elasticity) * ratio))
    return plain * (1 + elasticity * (elasticity - 0.5) * min(ratio, 1.0))


@inline
def _curvature(mean: float, variance: float, elasticity: float) -> float:
    """a. At γ = ½ it is the least that keeps the rate above zero, which a smaller γ gets too when zero is in reach."""
    least = 0.5 * variance / (mean + np.sqrt(max(mean * mean - 0.5 * variance, 0.0)))
    skew = max(2 * elasticity, min(10 * variance / (mean * mean), 1.0))
    return min(skew * least, np.sqrt(0.5 * variance))  # type: ignore[no-any-return]


@inline
def _exponential_form(mean: float, variance: float) -> tuple[float, float]:
    """The chance that the next rate is above zero, and its mean if it is."""
    size = 0.5 * (variance / mean + mean)
    return mean / size, size


@inline
def _bessel_noise(rate: float, spread: float, elasticity: float, z: float) -> float:
    """A step of dr = σr^γ dW above γ = 1, where the rate loses mean, so that matching the mean would be wrong.

    r^(1 − γ) is a Bessel process, which is split as Ninomiya and Victoir do. Here it is in units of its start.
    """
    excess = elasticity - 1
    ratio = spread * exp(2 * excess * log(rate))
    push = 0.5 * elasticity * excess * ratio
    moved = np.sqrt(1 + push) - excess * np.sqrt(ratio) * z
    return rate * exp(-0.5 / excess * log(moved * moved + push))


@kernel
def step_rates(draws: Grid, table: Grid, elasticity: float, slopes: Row, lent: float, rates: Grid, logs: Grid) -> None:
    """Fill `rates` from its first row, and add the log of each path's discount factor to `logs[0]`.

    `table` has a row for each step, as unpacked below. If there are `slopes`, each step's draws are first changed, in
    place, to those of its law weighted by exp(−slope × next rate), and `logs[1]` gets the log likelihood ratio.
    The slopes are those of a square-root model whose σ² is `lent`.
    """
    paths, positive, bessel = draws.shape[1], elasticity > 0, elasticity > _BESSEL_ABOVE
    means, variances, linear, square = np.empty(paths), np.empty(paths), np.empty(paths), np.zeros(paths)
    discounts, ratios, tilted, local = logs[0], logs[1], np.empty(paths), np.empty(paths)
    for step in range(len(table)):
        decay, inflow, spread, span, accrued, end_weight, convexity, length, noise = table[step]
        before, after, draw, wide = rates[step], rates[step + 1], draws[step], 0
        if positive:
            for path in range(paths):
                means[path] = decay * before[path] + inflow + _TINY
                variances[path] = (means[path] + decay * before[path]) / (1 + decay)
            if elasticity == 0.5:
                for path in range(paths):
                    variances[path] *= spread
            else:
                for path in range(paths):
                    variances[path] = _variance(variances[path], spread, elasticity)
            for path in range(paths):
                mean = means[path]
                variance = min(variances[path], 0.1 * mean * mean) if bessel else variances[path]
                square[path] = a = _curvature(mean, variance, elasticity)
                linear[path] = np.sqrt(max(variance - 2 * a * a, 0.0))
                wide += variance > _SWITCH * mean * mean
        else:
            for path in range(paths):
                means[path], variances[path], linear[path] = decay * before[path] + inflow, spread, np.sqrt(spread)
        if slopes.size:
            slope = slopes[step]
            for path in range(paths):
                # Where the variance rises faster with the rate than in the model that lends it, the slope is less.
                excess = 2 * elasticity * variances[path] / (means[path] * length) - lent if elasticity > 0.5 else 0.0
                local[path] = slope / np.sqrt(max(1 + 0.5 * slope * slope * excess, 0.5))
            for path in range(paths):
                narrowing = 1 / (1 + 2 * local[path] * square[path])
                z = np.sqrt(narrowing) * draw[path] - local[path] * linear[path] * narrowing
                tilted[path], after[path] = z, 0.5 * (draw[path] ** 2 - z * z + log(narrowing))
            if wide:
                _tilt_exponentials(draw, means, variances, local, tilted, after)
            for path in range(paths):
                draw[path] = tilted[path]
                ratios[path] += after[path]
        if bessel:  # half a step of drift on each side of the noise
            keep = np.sqrt(decay)
            add = inflow / (1 + keep) + _TINY
            for path in range(paths):
                after[path] = keep * _bessel_noise(keep * before[path] + add, noise, elasticity, draw[path]) + add
        else:
            for path in range(paths):
                after[path] = means[path] + linear[path] * draw[path] + square[path] * (draw[path] ** 2 - 1)
        if wide:
            for path in range(paths):
                chance, size = _exponential_form(means[path], variances[path])
                drawn = size * log(chance / normal_cdf(-draw[path]))
                after[path] = drawn if variances[path] > _SWITCH * means[path] ** 2 else after[path]
        for path in range(paths):
            expected, bonus = accrued + span * before[path], convexity * variances[path]
            if positive:
                after[path], bonus = max(after[path], 0.0), min(bonus, 0.25 * expected)
            discounts[path] += bonus - expected - end_weight * (after[path] - means[path])


@kernel
def _tilt_exponentials(draws: Row, means: Row, variances: Row, slopes: Row, tilted: Row, ratios: Row) -> None:
    """Weighted so, the exponential form is one again. `tilted` gets the draw that gives its rate in the plain law."""
    for path in range(draws.size):
        chance, size = _exponential_form(means[path], variances[path])
        shrink = 1 / (1 + slopes[path] * size)
        total = 1 - chance + chance * shrink
        kept, tail = chance * shrink / total, normal_cdf(-draws[path])
        depth = shrink * max(log(kept / tail), 0.0)
        plain_tail = chance * exp(-depth) if tail < kept else chance + (tail - kept) * total
        z = -normal_quantile(min(max(plain_tail, 2.0**-53), 1 - 2.0**-53))
        exponential = variances[path] > _SWITCH * means[path] ** 2
        tilted[path] = z if exponential else tilted[path]
        ratios[path] = log(total) + slopes[path] * size * depth if exponential else ratios[path]
