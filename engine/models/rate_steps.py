"""The step of dr = κ(θ − r)dt + σr^γ dW, and of the discount factor with it.

Up to γ = 1 the next rate is m + b·z + a·(z² − 1), with the exact mean m and the diffusion's variance and skew, which
makes the scheme of second order. Near zero it takes the exponential form of Andersen's scheme (2008), and so is never
negative. The discount factor is its mean given both ends. With γ = 0 all of this is exact.
"""

import numpy as np

from requote.engine.models.affine_bonds import bridge_variance, end_weight, span
from requote.engine.numerics.arrays import Grid, Row
from requote.engine.numerics.kernel import inline, kernel
from requote.engine.numerics.vectormath import exp, log, normal_cdf, normal_quantile

_SWITCH = 1.5
"""Above this ratio of variance to squared mean, the exponential form is used."""
_BESSEL_ABOVE = 1.001
_TINY = 1e-100

_DECAY, _INFLOW, _DIFFUSION, _UNIT_DIFFUSION, _NOISE, _SPAN, _ACCRUED, _END_WEIGHT, _CONVEXITY = range(9)


def step_table(speed: float, long_run: float, volatility: float, lengths: Row) -> Grid:
    """(step, coefficient), in the order above."""
    spans, diffusions = span(speed, lengths), span(2 * speed, lengths)
    law = [
        np.exp(-speed * lengths),
        long_run * speed * spans,
        volatility**2 * diffusions,
        diffusions,
        volatility**2 * lengths,
    ]
    convexity = bridge_variance(speed, lengths) / (2 * diffusions)
    return np.column_stack([*law, spans, long_run * (lengths - spans), end_weight(speed, lengths), convexity])


@inline
def _variance(middle: float, diffusion: float, elasticity: float) -> float:
    """From the mean rate over the step, with Jensen's correction for the rate's own spread.

    Below γ = ½ the rate sticks at zero, and the correction takes the power that keeps the step true to scale there.
    """
    plain = diffusion * exp(2 * elasticity * log(middle))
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
def _bessel_noise(rate: float, diffusion: float, elasticity: float, z: float) -> float:
    """A step of dr = σr^γ dW above γ = 1, where the rate loses mean, so that matching the mean would be wrong.

    r^(1 − γ) is a Bessel process, which is split as Ninomiya and Victoir do. Here it is in units of its start.
    """
    excess = elasticity - 1
    ratio = diffusion * exp(2 * excess * log(rate))
    push = 0.5 * elasticity * excess * ratio
    moved = np.sqrt(1 + push) - excess * np.sqrt(ratio) * z
    return rate * exp(-0.5 / excess * log(moved * moved + push))


@kernel
def step_rates(draws: Grid, table: Grid, elasticity: float, slopes: Row, lent: float, rates: Grid, logs: Grid) -> None:
    """Fill `rates` from its first row, and add the log of each path's discount factor to `logs[0]`.

    `table` is a `step_table`. If there are `slopes`, each step's draws are first changed, in place, to
    those of its law weighted by exp(−slope × next rate), and `logs[1]` gets the log likelihood ratio. The slopes are
    those of a square-root model whose σ² is `lent`.
    """
    law, scratch = np.empty((4, draws.shape[1])), np.empty((3, draws.shape[1]))
    for step in range(len(table)):
        wide = _describe(rates[step], table[step], elasticity, law)
        if slopes.size:
            _local_slopes(law, table[step], elasticity, slopes[step], lent, scratch[0])
            _tilt(draws[step], law, wide, scratch, logs[1])
        _advance(rates[step], draws[step], table[step], elasticity, law, wide, rates[step + 1])
        _discount(rates[step], rates[step + 1], table[step], elasticity > 0, law, logs[0])


@inline
def _describe(before: Row, terms: Row, elasticity: float, law: Grid) -> bool:
    """Write the next rate's mean, its variance, b and a to `law`. True if any path needs the exponential form."""
    means, variances, linear, square = law[0], law[1], law[2], law[3]
    decay, inflow, diffusion = terms[_DECAY], terms[_INFLOW], terms[_DIFFUSION]
    if elasticity == 0:
        for path in range(before.size):
            means[path], variances[path] = decay * before[path] + inflow, diffusion
            linear[path], square[path] = np.sqrt(diffusion), 0.0
        return False
    middles = linear
    for path in range(before.size):
        means[path] = decay * before[path] + inflow + _TINY
        middles[path] = (means[path] + decay * before[path]) / (1 + decay)
        variances[path] = diffusion * middles[path]
    if elasticity != 0.5:
        for path in range(before.size):
            variances[path] = _variance(middles[path], diffusion, elasticity)
    wide, most = 0, 0.1 if elasticity > _BESSEL_ABOVE else 1e100  # there a and b only guide the change of measure
    for path in range(before.size):
        mean = means[path]
        variance = min(variances[path], most * mean * mean)
        square[path] = a = _curvature(mean, variance, elasticity)
        linear[path] = np.sqrt(max(variance - 2 * a * a, 0.0))
        wide += variance > _SWITCH * mean * mean
    return wide > 0


@inline
def _advance(before: Row, draws: Row, terms: Row, elasticity: float, law: Grid, wide: bool, after: Row) -> None:
    means, variances, linear, square = law[0], law[1], law[2], law[3]
    if elasticity > _BESSEL_ABOVE:  # half a step of drift on each side of the noise
        keep, noise = np.sqrt(terms[_DECAY]), terms[_NOISE]
        add = terms[_INFLOW] / (1 + keep) + _TINY
        for path in range(after.size):
            after[path] = keep * _bessel_noise(keep * before[path] + add, noise, elasticity, draws[path]) + add
        return
    floor = 0.0 if elasticity > 0 else -np.inf
    for path in range(after.size):
        after[path] = max(means[path] + linear[path] * draws[path] + square[path] * (draws[path] ** 2 - 1), floor)
    if wide:
        for path in range(after.size):
            chance, size = _exponential_form(means[path], variances[path])
            drawn = size * max(log(chance / normal_cdf(-draws[path])), 0.0)
            after[path] = drawn if variances[path] > _SWITCH * means[path] ** 2 else after[path]


@inline
def _discount(before: Row, after: Row, terms: Row, positive: bool, law: Grid, logs: Row) -> None:
    """The rate's expected integral, what the step's surprise adds to it, and the convexity of what is left."""
    means, variances = law[0], law[1]
    duration, accrued, weight, convexity = terms[_SPAN], terms[_ACCRUED], terms[_END_WEIGHT], terms[_CONVEXITY]
    for path in range(after.size):
        expected, bonus = accrued + duration * before[path], convexity * variances[path]
        bonus = min(bonus, 0.25 * expected) if positive else bonus
        logs[path] += bonus - expected - weight * (after[path] - means[path])


@inline
def _local_slopes(law: Grid, terms: Row, elasticity: float, slope: float, lent: float, slopes: Row) -> None:
    """Where the variance rises faster with the rate than in the model that lends the slope, a bond is less steep."""
    means, variances, unit_diffusion = law[0], law[1], terms[_UNIT_DIFFUSION]
    for path in range(slopes.size):
        excess = 2 * elasticity * variances[path] / (means[path] * unit_diffusion) - lent if elasticity > 0.5 else 0.0
        slopes[path] = slope / np.sqrt(max(1 + 0.5 * slope * slope * excess, 0.5))


@inline
def _tilt(draws: Row, law: Grid, wide: bool, scratch: Grid, logs: Row) -> None:
    """Weighted by an exponential, each form keeps its shape. The new draw gives the same rate under the plain law."""
    means, variances, linear, square = law[0], law[1], law[2], law[3]
    slopes, tilted, ratios = scratch[0], scratch[1], scratch[2]
    for path in range(draws.size):
        narrowing = 1 / (1 + 2 * slopes[path] * square[path])
        z = np.sqrt(narrowing) * draws[path] - slopes[path] * linear[path] * narrowing
        tilted[path], ratios[path] = z, 0.5 * (draws[path] ** 2 - z * z + log(narrowing))
    for path in range(draws.size * wide):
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
    for path in range(draws.size):
        draws[path] = tilted[path]
        logs[path] += ratios[path]
