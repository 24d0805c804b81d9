"""What the samplers' short words and single precision cost in accuracy: against NumPy's and SciPy's doubles."""

import numba
import numpy as np
import pytest
from scipy import special, stats

from requote.engine.numerics import vectormath
from requote.engine.sampling import SAMPLERS, splitmix

KEY = 7
MULTIPLIERS, SHIFTS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB), (30, 27, 31)  # Vigna's SplitMix64
STREAM, GAMMA = int(splitmix.row_key(KEY, 0, 0)), 0x9E3779B97F4A7C15


def draws(sampler, dimensions, count, start=0, replicates=1):
    out = np.empty((dimensions, replicates * count))
    SAMPLERS[sampler].fill(KEY, 0, start, count, np.arange(dimensions), out)
    return out


@numba.njit
def single_quantiles(tails):
    one, two, four = np.float32(1), np.float32(2), np.float32(4)
    depths = [-vectormath.single_log(four * (tail - tail * tail)) for tail in tails]
    return (one - two * tails) * np.array([np.float64(vectormath.single_quantile_ratio(each)) for each in depths])


def box_muller(bits):
    radius = np.sqrt(-2 * np.log(((bits >> 24) + 0.5) / 2**40))
    angle = np.pi / 2 * (((bits >> 2) % 2**22) + 0.5) / 2**22
    return radius * np.array([np.cos(angle) * (1 - 2.0 * (bits & 1)), np.sin(angle) * (1 - 1.0 * (bits & 2))])


def index_that_gives(bits):
    """SplitMix64 backwards."""
    for shift, multiplier in zip(SHIFTS[::-1], (*MULTIPLIERS[::-1], 1), strict=True):
        bits = (bits ^ bits >> shift ^ bits >> 2 * shift) * pow(multiplier, -1, 2**64) % 2**64
    return ((bits - STREAM) * pow(GAMMA, -1, 2**64) - 1 + 2**63) % 2**64 - 2**63


def test_single_precision_moves_no_mean_by_as_much_as_1e_8():
    bits = STREAM + np.arange(1, 2**20 + 1, dtype=np.uint64) * GAMMA
    for shift, multiplier in zip(SHIFTS, (*MULTIPLIERS, 1), strict=True):
        bits = (bits ^ bits >> shift) * multiplier
    ours, exact = draws("pseudo", 2, bits.size), box_muller(bits)
    assert np.quantile(np.abs(ours - exact), 0.999) < 1e-6
    for payoff in (np.square, np.abs, np.exp, lambda z: np.maximum(np.abs(z) - 1, 0)):
        assert payoff(ours).mean() == pytest.approx(payoff(exact).mean(), rel=1e-8)


@pytest.mark.parametrize("radius_bits", [0, 1, 1000, 2**20 + 1, 2**30])
def test_the_rarest_pseudo_random_draws_keep_their_precision(radius_bits):
    bits = radius_bits << 24 | 0x0ABCDE
    ours = draws("pseudo", 2, 1, start=index_that_gives(bits))
    np.testing.assert_allclose(ours, box_muller(np.array([bits], np.uint64)), atol=2e-6, rtol=0)


def test_single_precision_logarithm_agrees_with_numpy():
    points = np.append(np.geomspace(2.0**-41, 0.5, 500), 1 - np.geomspace(2.0**-24, 0.5, 500)).astype(np.float32)
    np.testing.assert_allclose([*map(vectormath.single_log, points)], np.log(points.astype(float)), rtol=2e-7)


def test_sobol_points_are_uniform_below_their_32_bits():
    cell, within = np.divmod(special.ndtr(draws("sobol", 1, 2**14, replicates=256).reshape(256, -1).min(1)) * 2**32, 1)
    assert stats.kstest(within, "uniform").pvalue > 1e-4
    assert stats.kstest((cell + within) / 2**18, "uniform").pvalue > 1e-4


def test_sobols_single_precision_quantile_moves_no_mean_by_as_much_as_1e_8():
    cells = 2**22
    tails = (np.arange(cells) + np.random.default_rng(0).random(cells)) / (2 * cells)
    ours, exact = single_quantiles(tails.astype(np.float32)), -special.ndtri(tails)
    for payoff in (np.square, np.abs, np.cosh, lambda z: np.maximum(z - 1, 0)):
        assert payoff(ours).mean() == pytest.approx(payoff(exact).mean(), rel=1e-8)
    rarest = np.geomspace(2.0**-53, 0.5, 500)
    np.testing.assert_allclose(single_quantiles(rarest.astype(np.float32)), -special.ndtri(rarest), atol=4e-6, rtol=0)


def test_later_sobol_dimensions_have_one_point_in_each_stratum():
    strata = np.sort(special.ndtr(draws("sobol", 8, 1024)[4:]) * 1024)
    assert np.abs(strata - np.arange(1024) - 0.5).max() < 0.5 + 1e-3
