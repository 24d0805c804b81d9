"""The hand-written numerics against SciPy, NumPy and published values."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import special, stats

from requote.engine.jobs.warmup import warm
from requote.engine.numerics import vectormath
from requote.engine.numerics.black import bivariate_normal
from requote.engine.numerics.kernel import KERNELS
from requote.engine.sampling import SAMPLERS, sobol, splitmix
from requote.engine.sampling.base import Block
from requote.engine.sampling.construction import Emphasis, Rotation
from requote.engine.statistics.tally import Output, TallyLayout

TAILS = np.geomspace(2.0**-53, 0.499, 500)


@pytest.mark.parametrize(
    ("ours", "theirs", "points", "tolerance"),
    [
        (vectormath.exp, np.exp, np.linspace(-700, 700, 2001), 1e-15),
        (vectormath.exp2, np.exp2, np.linspace(-1000, 1000, 2222), 1e-15),
        (vectormath.log, np.log, np.append(np.geomspace(1e-300, 1e300, 1000), np.linspace(0.5, 2, 999)), 1e-15),
        (vectormath.rough_log, np.log, np.geomspace(1e-13, 0.9999, 1000), 2e-10),
        (vectormath.normal_cdf, special.ndtr, np.linspace(-37, 9, 2001), 1e-12),
        (vectormath.normal_quantile, special.ndtri, np.append(TAILS, 1 - TAILS), 1e-10),
    ],
)
def test_function_agrees_with_scipy(ours, theirs, points, tolerance):
    np.testing.assert_allclose([ours(point) for point in points], theirs(points), rtol=tolerance)
    assert ours in (vectormath.normal_quantile, vectormath.rough_log) or np.isnan(ours(np.nan))


def test_generator_gives_splitmix64s_known_answers():
    # Vigna's reference implementation, from the seed 1234567.
    known = [6457827717110365317, 3203168211198807973, 9817491932198370423, 4593380528125082431, 16408922859458223821]
    assert [splitmix.output(np.uint64(1234567), index) for index in range(5)] == known


def uniforms(sampler, dimensions, start, count, replicates=1, first=0):
    out = np.empty((dimensions, replicates * count))
    SAMPLERS[sampler].fill(7, first, start, count, np.arange(dimensions), out)
    return special.ndtr(out)


def test_pseudo_random_normals_have_the_right_tails_and_moments():
    draws = special.ndtri(uniforms("pseudo", 2, 0, 2**21))
    assert all(stats.kstest(row, "norm").pvalue > 1e-4 for row in (*draws, draws.sum(0) / np.sqrt(2)))
    expected = 2 * special.ndtr(-3.5) * draws.size
    assert abs((np.abs(draws) > 3.5).sum() - expected) < 4 * np.sqrt(expected)
    assert abs(np.corrcoef(draws**2)[0, 1]) < 4 / np.sqrt(2**21)


def test_direction_numbers_give_scipys_points():
    places = np.arange(32, dtype=np.uint64)
    for dimension in (0, 1, 17, 255):
        points = np.empty(64, np.uint32)
        sobol._plain_points(sobol.reversed_directions()[dimension], 0, points)
        ours = ((points[:, None] >> places) & np.uint64(1)) @ 0.5 ** (1.0 + places)
        assert sorted(ours) == sorted(stats.qmc.Sobol(256, scramble=False).random(64)[:, dimension])
        assert ours[2] == stats.qmc.Sobol(256, scramble=False).random(4)[3, dimension]  # SciPy's order is Gray's


@pytest.mark.parametrize(
    ("sampler", "cells"),
    [
        ("sobol", (16, 16)),
        ("halton", (8, 9, 5)),
        ("faure", (3, 9, 3)),
        ("faure", (5, 1, 5, 5, 1)),
        ("latin_hypercube", (1, 50)),
    ],
)
def test_points_fall_one_in_each_cell(sampler, cells):
    count = int(np.prod(cells))
    points = uniforms(sampler, len(cells), count, count)
    assert len({tuple(cell) for cell in (points.T * cells).astype(int)}) == count


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_each_point_is_uniform_and_its_dimensions_are_independent(sampler):
    points = uniforms(sampler, 3, 4, 4, replicates=4000)[:, 1::4]
    assert all(stats.kstest(row, "uniform").pvalue > 1e-4 for row in points)
    assert np.abs(np.corrcoef(points) - np.eye(3)).max() < 4 / np.sqrt(4000)


@pytest.mark.parametrize("sampler", ["pseudo", "sobol", "halton", "faure"])
def test_draws_do_not_depend_on_the_split(sampler):
    whole = uniforms(sampler, 9, 0, 100, replicates=2)
    np.testing.assert_array_equal(whole[:, 137:], uniforms(sampler, 9, 37, 63, first=1))


@pytest.mark.parametrize("steps", [2, 18, 200])
@pytest.mark.parametrize("construction", ["bridge", "pca"])
def test_construction_is_a_rotation_whose_first_draw_does_the_most(construction, steps):
    lengths = np.random.default_rng(1).uniform(0.001, 1, steps)
    rotation = Rotation(construction, lengths, 2, Emphasis(np.array([3.0, 4.0]), decisive=(0, 2)))
    matrix = rotation.apply(np.eye(2 * steps).reshape(steps, 2, -1)).reshape(2 * steps, -1)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(2 * steps), atol=1e-12)
    first = matrix[:, rotation.order[0]].reshape(steps, 2) @ [0.6, 0.8]
    path, times = np.cumsum(np.sqrt(lengths) * first), np.cumsum(lengths)
    if construction == "bridge":
        assert path[-1] ** 2 == pytest.approx(times[-1])
    else:
        assert path @ path == pytest.approx(np.linalg.eigvalsh(np.minimum.outer(times, times))[-1])


def test_merged_moments_are_numpys_even_far_from_zero():
    rows = 1e8 + np.random.default_rng(1).normal(size=(2, 600))
    layout = TallyLayout([Output(controls=1)], 1)
    parts = [layout.empty() for _ in range(3)]
    for index, part in enumerate(parts):
        layout.add(part, Block(0, 1, 200 * index, 200), rows[:, 200 * index : 200 * (index + 1)].copy())
    np.testing.assert_allclose(layout.moments(layout.merge(parts), 0).products / 599, np.cov(rows), atol=1e-7)


@pytest.mark.parametrize("rho", [-1, -0.6, 0.2, 0.95, 1])
def test_bivariate_normal_agrees_with_scipy(rho):
    points = np.array([[0, 0], [0, -1], [1.5, -0.3], [-2, -1], [0.4, 0.7]])
    law = stats.multivariate_normal(cov=[[1, rho], [rho, 1]], allow_singular=True, seed=1)
    np.testing.assert_allclose(bivariate_normal(*points.T, rho), law.cdf(points), atol=1e-5)


def test_warm_up_reaches_every_kernel():
    script = "from tests.engine.test_numerics import cold_kernels; print(cold_kernels())"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "[]\n"


def cold_kernels():
    warm()
    return [kernel.__name__ for kernel in KERNELS if not kernel.dispatcher.signatures]
