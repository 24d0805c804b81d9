"""Heston's model by Andersen's quadratic-exponential scheme (2008), with the martingale correction."""

import hashlib
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, NamedTuple, final

import numpy as np
from pydantic import Field
from scipy import special

from requote.engine.market.market import Market
from requote.engine.models.base import Dynamics, Periods, each
from requote.engine.models.lazy import Depth
from requote.engine.models.paths import Shocks, State, VolatilityPaths
from requote.engine.models.stochastic_volatility import (
    RandomVolatility,
    Speed,
    VolatilityModel,
    independent_part,
)
from requote.engine.numerics.arrays import LANES, SMALL, TINY, Array, Complex, Cube, Flags, Grid, Row, power_of_two
from requote.engine.numerics.kernel import inline, kernel
from requote.engine.numerics.vectormath import lanes, normal_cdf, rough_log
from requote.engine.spec.base import NUMBER, per_asset

if TYPE_CHECKING:
    LongRunVariance = float | list[float]
else:
    LongRunVariance = per_asset(Annotated[float, Field(ge=0, le=3.9), NUMBER])

_PSI_C = 1.5
"""Above this ratio of s² to m², the next variance takes the exponential form."""
_LEAST_DIMENSION = 0.75
"""Of the variance as a Bessel process, 4κθ/ε². Under 1 a move of its root grows near zero. A call's pathwise vega was
about as noisy at 0.6 as at 2, three times that at 0.3, and on two assets over ten times at 0.13."""
_CALMEST = 0.05
"""The least share of the usual `calm_variances` that is taken, however narrow the peak."""
_MOST_TILT = 0.8
"""E[exp(A·V)] exists only below some A. A is held to this share of that."""
_LEAST_NOISE = 1e-7
"""A divides by ε. This little changes no price, and keeps the limit at zero."""
_LOW_VOLATILITY = 0.01
"""Keeps a change in variance, read as one in volatility, finite at zero."""
_TURN = 0.137
"""The share of a step by which starts must be ahead for an end to take its turn. No usual grid ties with it."""


class VarianceScheme(NamedTuple):
    """One asset's steps, for a lattice to take just as the paths do."""

    initial: float
    rho: float
    quadrature: Cube
    coefficients: Cube
    """These two are the dynamics' own, with one asset."""

    @property
    def digest(self) -> bytes:
        return hashlib.blake2b(np.concatenate(self, axis=None).tobytes(), digest_size=16).digest()

    @property
    def takes_end(self) -> Flags:
        """For each step: whether its variance is that at its end alone."""
        flags: Flags = self.quadrature[:, 0, 0] == 0
        return flags

    def means_and_spreads(self) -> tuple[Row, Row]:
        """At each step's end: the mean variance, and the deviation that its root would have if it never met zero."""
        mean, spread, found = self.initial, 0.0, []
        for m_slope, m_base, s2_slope, s2_base, _, _ in self.coefficients[:, 0].tolist():
            mean = m_slope * mean + m_base
            spread = m_slope * spread + (s2_slope + 2 * s2_base) / (4 * (m_slope + m_base) + TINY)
            found.append((mean, spread**0.5))
        means, spreads = np.array(found).T
        return means, spreads

    def chances_above_zero(self, step: int, variances: Row) -> Row:
        """That the next variance is, from each of these."""
        m_slope, m_base, s2_slope, s2_base, _, least = self.coefficients[step, 0]
        square = (m_slope * variances + m_base + TINY) ** 2
        return np.where(variances < least, 2 * square / (square + s2_slope * variances + s2_base), 1.0)

    def step(self, step: int, variances: Row, normals: Grid) -> tuple[Grid, Cube]:
        """From each variance, by its row of B's normals: the next variances, and the returns' [mean, deviation]."""
        across, own = np.sqrt(1 - self.rho**2), slice(step, step + 1)
        draws = np.outer([self.rho, across], normals)[None]
        starts = np.repeat(np.sqrt(variances), normals.shape[1])[None, None]
        sigma, (integrals, shifts) = np.empty((2, 1, normals.size)), np.empty((2, 1, 1, normals.size))
        terms = np.array([self.rho]), self.quadrature[own], self.coefficients[own], False
        _step_variance(draws, starts, *terms, sigma, integrals, shifts)
        moves = np.array([shifts - across**2 * integrals / 2, across * np.sqrt(integrals)])
        return sigma[1].reshape(normals.shape) ** 2, moves.reshape(2, *normals.shape)


@final
class SquareRootVariance(RandomVolatility):
    """Its symbols are Andersen's: κ, θ and ε, and for the next variance the mean m and the variance s²."""

    smooth, cost = False, 7.0

    def __init__(self, market: Market, times: Row, terms: "SquareRootModel") -> None:
        super().__init__(market, times, terms)
        self.kappa, self.theta = each(terms.mean_reversion, market), each(terms.long_run_variance, market)
        epsilon, lengths = np.maximum(self.vol_of_vol, _LEAST_NOISE), self.lengths[:, None]
        self.unstable_volatility = bool((4 * self.kappa * self.theta < _LEAST_DIMENSION * self.vol_of_vol**2).any())
        elapsed = self.kappa * lengths
        span = lengths * special.exprel(-elapsed)
        self._m_slope, self._m_base = np.exp(-elapsed), self.theta * self.kappa * span
        s2_slope, s2_base = epsilon**2 * self._m_slope * span, epsilon**2 * self._m_base * span / 2
        # A is his K₂ + K₄/2, which has the factor 1 + κΔ/2. This one agrees to that order, and gets the shift's mean
        # variance exact.
        start = self.expected_variance(self.nodes[:-1] - self.nodes[0]) + SMALL
        accrued = self.theta * (lengths - span) + start * span
        factor = np.sqrt(accrued / (span * (self._m_slope * start + self._m_base / 2) + TINY))
        big_a = self.rho / epsilon * np.clip(factor, 1, 1 + elapsed) - lengths * self.rho**2 / 4
        least = _least_quadratic(self._m_slope, self._m_base, epsilon**2 * span)
        correlated = np.count_nonzero(market.correlation, axis=1) > 1
        late = np.where(correlated, _takes_end(self.lengths)[:, None], 0.5)
        atom = correlated * _atom_variance(self._m_base, epsilon**2 * span / 2)
        self._quadrature: Cube = lengths[:, :, None] * np.stack([1 - late, late, atom], axis=-1)
        """(step, asset, [the weights of the variance at its start and its end; the least that it integrates to])."""
        self._coefficients = np.stack([self._m_slope, self._m_base, s2_slope, s2_base, big_a, least], axis=-1)

    def leg(self, first: int, last: int) -> Dynamics:
        leg = super().leg(first, last)
        assert isinstance(leg, SquareRootVariance)
        leg._quadrature = self._quadrature[first:last]
        return leg

    def part(self, first: int, last: int) -> "SquareRootVariance":
        """A `leg` whose steps are exactly these of ours."""
        leg = self.leg(first, last)
        assert isinstance(leg, SquareRootVariance)
        leg._coefficients = self._coefficients[first:last]
        return leg

    def scheme(self, asset: int) -> VarianceScheme:
        tables = (each[:, asset : asset + 1].copy() for each in (self._quadrature, self._coefficients))
        return VarianceScheme(float(self.initial[asset]) ** 2, float(self.rho[asset]), *tables)

    def expected_variance(self, years: Row) -> Grid:
        variance: Grid = self.theta + (self.initial**2 - self.theta) * np.exp(-years[:, None] * self.kappa)
        return variance

    @property
    def calm_variances(self) -> Grid:
        """A variance that lingers near zero gives the log spot's density a peak, which may be far narrower.

        Its width is the rate at which the characteristic function decays (Lord and Kahl, 2007).
        """
        usual, years = super().calm_variances.cumsum(0), self.lengths.cumsum()[:, None]
        supply = self.initial**2 + self.kappa * self.theta * years
        peak = (1 - self.rho**2) * (supply / np.maximum(self.vol_of_vol, _LEAST_NOISE)) ** 2
        variances: Grid = np.diff(np.clip(peak, _CALMEST * usual, usual), axis=0, prepend=0.0)
        return variances

    def surprises(self, volatilities: Cube) -> Cube:
        m = self._m_slope[:, :, None] * volatilities[:-1] ** 2 + self._m_base[:, :, None]
        surprises: Cube = (volatilities[1:] ** 2 - m) / (2 * (np.sqrt(m) + _LOW_VOLATILITY))
        return surprises

    def _noise_factor(self, variances: Cube) -> Cube:
        return 0.5 / np.sqrt(variances / self.lengths[:, None, None] + 1e-12)

    def _step(self, normals: Cube, starts: Cube, out: VolatilityPaths, whole: bool = False) -> None:
        terms = self.rho, self._quadrature, self._coefficients, whole
        _step_variance(normals, starts, *terms, out.volatilities, out.variances, out.shifts)

    def _walk(self, shocks: Shocks, start: State, depth: Depth) -> dict[str, Cube]:
        """In one pass, which keeps no more than it must."""
        if not self.known_growth:
            return super()._walk(shocks, start, depth)
        out = self._empty_paths(start, self.lengths.size * (depth == Depth.DETAILS), shocks.draws.shape[2])
        self._step(shocks.normals, out.volatilities[:1], out, whole=True)
        self._add_jumps(shocks, out.shifts)
        return {"moves": out.shifts, **vars(out)}


def _takes_end(lengths: Row) -> Flags:
    """For each step of a correlated asset: whether its variance is that at its end, and not that at its start.

    An asset on its own takes their mean. The root of a mean is too smooth, which gives two assets' covariance a bias
    of first order. The two ends in turn make the midpoint rule. The turns count back from the last step.
    """
    ends, balance = [], 0.0
    for length in lengths[::-1].tolist():
        ends.append(balance > _TURN * length)
        balance += -length if ends[-1] else length
    return np.array(ends[::-1], bool)


def _atom_variance(mean: Grid, scale: Grid) -> Grid:
    """What a variance of 0 stands for in a covariance, which integrates its root.

    From 0 the true next variance is a gamma, with this mean and scale. The exponential form has its mean, and with this
    in place of its atom it has the mean of its root too. Without it the bias would fall only about as √Δ.
    """
    shape = np.minimum(mean / (scale + TINY), 1 / _PSI_C)
    atom = (1 - shape) / (1 + shape)
    lacking = special.poch(shape, 0.5) - (1 - atom) * np.sqrt(np.pi * (1 + shape) / 8)
    return np.where(shape < 1 / _PSI_C, scale * (lacking / atom) ** 2, 0.0)


def _least_quadratic(m_slope: Grid, m_base: Grid, noise: Grid) -> Grid:
    """The variance under which a step takes the exponential form: where s² = noise·(m − m_base/2) is `_PSI_C`·m²."""
    discriminant = noise * (noise - 2 * _PSI_C * m_base)
    m = (noise + np.sqrt(np.abs(discriminant))) / (2 * _PSI_C)
    least: Grid = np.where(discriminant > 0, (m - m_base) / (m_slope + TINY), 0.0)
    return least


@inline
def _step_exponential(v: float, z: float, coefficients: tuple[float, ...]) -> tuple[float, float]:
    """The next variance, which is 0 or exponential with the mean 1/β, and the shift."""
    m_slope, m_base, s2_slope, s2_base, big_a = coefficients
    m, s2 = m_slope * v + m_base + TINY, s2_slope * v + s2_base
    per_beta = 0.5 * (s2 / m + m)
    variance = per_beta * max(rough_log(m / (per_beta * normal_cdf(-z))), 0.0)
    held_a = big_a if big_a * per_beta < _MOST_TILT else _MOST_TILT / per_beta
    return variance, held_a * variance - rough_log(1 + held_a * m / (1 - held_a * per_beta))


@inline
def _step_quadratic(v: float, z: float, coefficients: tuple[float, ...]) -> tuple[float, float]:
    """The next variance, a·(b + z)², and the shift. Roots and divisions set its pace."""
    m_slope, m_base, s2_slope, s2_base, big_a = coefficients
    m, s2 = m_slope * v + m_base, s2_slope * v + s2_base
    ab2 = np.sqrt(max(m * m - 0.5 * s2, 0.0))
    a = 0.5 * s2 / (m + ab2 + TINY)
    surprise, tilt = z * (2 * np.sqrt(a * ab2) + a * z) - a, 2 * big_a * a
    held = tilt > _MOST_TILT
    inverse = 1 / (tilt if held else 1 - tilt)
    held_a = big_a * _MOST_TILT * inverse if held else big_a
    odds = _MOST_TILT / (1 - _MOST_TILT) if held else tilt * inverse
    return max(m + surprise, 0.0), held_a * (surprise + a - ab2 * odds) + 0.5 * rough_log(1 - min(tilt, _MOST_TILT))


@kernel
def _step_variance(
    normals: Cube,
    starts: Cube,
    rho: Row,
    quadrature: Cube,
    coefficients: Cube,
    whole: bool,
    sigma: Cube,
    variances: Cube,
    shifts: Cube,
) -> None:
    """The next variance V has the exact m and s². The shift is A·V − log E[exp(A·V)].

    Both forms of V are written about m, so that they hold as s² falls to 0. `whole` turns the shifts into moves.
    `sigma` and `variances` are filled in if they have room.
    """
    steps, assets, paths = shifts.shape
    before, after, driver, variance, few_variances, few_drivers, few_shifts = np.zeros((7, paths))
    wide = np.empty(paths + 1, np.uint32)
    for asset in range(assets):
        along, across = rho[asset], np.sqrt(1 - rho[asset] ** 2)
        for step in range(steps):
            start = starts[min(step, len(starts) - 1), asset]
            for path in range(paths if step < len(starts) else 0):
                before[path] = start[path] ** 2
            row = coefficients[step, asset]
            own, least = (row[0], row[1], row[2], row[3], row[4]), row[5]
            spot, other, shift = normals[step, asset], normals[step, assets + asset], shifts[step, asset]
            for path in range(paths):
                driver[path] = along * spot[path] + across * other[path]
            for path in lanes(paths):
                after[path], shift[path] = _step_quadratic(before[path], driver[path], own)
            count = 0
            for path in range(paths if least > 0 else 0):  # the exponential form is dear, so its paths are packed
                wide[np.uint64(count)] = path
                count += before[path] < least
            for index in range(count):
                few_variances[index], few_drivers[index] = before[wide[index]], driver[wide[index]]
            # Whole vectors are quicker than a few paths one by one. What the spare places give is not read.
            for index in lanes(min(-(-count // LANES) * LANES, paths)):
                few_variances[index], few_shifts[index] = _step_exponential(
                    few_variances[index], few_drivers[index], own
                )
            for index in range(count):
                after[wide[index]], shift[wide[index]] = few_variances[index], few_shifts[index]
            early, late, floor = quadrature[step, asset]
            for path in range(paths):
                variance[path], before[path] = max(early * before[path] + late * after[path], floor), after[path]
            for path in range(paths if whole else 0):
                shift[path] += independent_part(spot[path], other[path], along, across, variance[path])
            if len(variances):
                kept, volatility = variances[step, asset], sigma[step + 1, asset]
                for path in range(paths):
                    kept[path], volatility[path] = variance[path], np.sqrt(after[path])


class SquareRootModel(VolatilityModel):
    """Its variance is Heston's."""

    mean_reversion: Speed
    """The speed of the pull towards the long-run variance, a year."""
    long_run_variance: LongRunVariance
    """Annualised: 0.04 is a volatility of 20%."""

    has_transform = True

    def dynamics(self, market: Market, times: Row) -> Dynamics:
        return SquareRootVariance(market, times, self)

    def default_steps(self, market: Market, years: float) -> int:
        speed, noise = np.max(self.mean_reversion), np.max(self.vol_of_vol)
        return power_of_two(max(16, 16 / years, 8 * speed, 32 * noise))

    def log_moments(self, volatility: Array, periods: Periods, powers: Complex) -> Complex:
        """A + B·v₀, from the Riccati equation for B solved backwards, one period at a time.

        This form crosses no branch cut (Albrecher and others, "The little Heston trap", 2007).
        """
        speed, noise = np.asarray(self.mean_reversion), np.maximum(self.vol_of_vol, 1e-6)
        inflow, lean = speed * self.long_run_variance, noise * self.spot_correlation
        a = b = np.zeros_like(powers)
        for weight, years in reversed(periods):
            z = weight * powers
            pull, source = speed - lean * z + 1e-9, z * (z - 1)
            root = np.sqrt(pull * pull - noise**2 * source)
            rest, decay = source / (pull + root + TINY), np.expm1(-root * years)
            bend = noise**2 / 2 * (b - rest) * decay / root
            a = a + inflow * (rest * years - 2 / noise**2 * special.log1p(bend))
            b = rest + (b - rest) * (1 + decay) / (1 + bend)
        moments: Complex = a + b * volatility**2
        return moments


class Heston(SquareRootModel):
    """dv = mean_reversion·(long_run_variance − v)dt + vol_of_vol·√v dW, from v = volatility².

    Each parameter is one number, or one an asset.
    """

    type: Literal["heston"]
    """The kind of model."""

    fit_ranges: ClassVar = {
        "volatility": (0.005, 4.9),
        "mean_reversion": (0.001, 100),
        "long_run_variance": (1e-5, 3.9),
        "vol_of_vol": (0.001, 10),
        "spot_correlation": (-0.999, 0.999),
    }

    @classmethod
    def fit_starts(cls, first: float, last: float) -> list[tuple[float, ...]]:
        return [(first, 1, last**2, 2 * last, -0.5), (first, 6, last**2, 5 * last, 0)]
