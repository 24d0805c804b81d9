"""Control-variate regressions, where the first control's mean may itself be an estimate."""

import numpy as np

from requote.engine.numerics.arrays import TINY, Grid, Row
from requote.engine.numerics.kernel import kernel


@kernel
def coefficients(covariance: Grid, floors: Row, prior: float) -> Row:
    """The weights of the controls that minimise the variance; entry 0, the samples' own, is 0.

    `covariance` is that of the rows' means, and `prior` is added to the first control's variance. A control is left out
    when its variance is under its floor (it is constant), or when the earlier ones explain it (it is collinear).
    """
    size = len(covariance)
    work, beta = covariance.copy(), np.zeros(size)
    if size > 1:
        work[1, 1] += prior
    used = np.zeros(size, np.bool_)
    for pivot in range(1, size):
        used[pivot] = work[pivot, pivot] > 1e-13 * covariance[pivot, pivot] + floors[pivot]
        if used[pivot]:
            for row in range(1, size):
                if row != pivot:
                    factor = work[row, pivot] / work[pivot, pivot]
                    for column in range(size):
                        work[row, column] -= factor * work[pivot, column]
    for row in range(1, size):
        if used[row]:
            beta[row] = work[row, 0] / work[row, row]
    return beta


@kernel
def remoteness(covariance: Grid, means: Row, floors: Row, prior: float) -> float:
    """How far the controls' means are from zero, in squared errors: Mahalanobis's distance. It is about their number.

    Two controls may differ only by a rare jump. A sample with none has their difference all but constant, and far from
    zero. The fit then reaches far beyond its data, and the noise of its coefficients counts for so much more.
    """
    against = covariance.copy()
    for row in range(len(means)):
        against[row, 0] = means[row]
    weights, total = coefficients(against, floors, prior), 0.0
    for row in range(len(means)):
        total += weights[row] * means[row]
    return total


@kernel
def cross_fit(means: Grid, weights: Row, floors: Row, prior: float) -> tuple[float, float, float]:
    """Correct each replicate's mean with coefficients fitted on the others, which leaves it unbiased.

    `means` is (replicate, row), and `weights` sum to 1. Returns the estimate, its variance without the prior's part,
    and the first control's coefficient.
    """
    replicates, size = means.shape
    centre, products = np.zeros(size), np.zeros((size, size))
    for replicate in range(replicates):
        for row in range(size):
            centre[row] += weights[replicate] * means[replicate, row]
    for replicate in range(replicates):
        for row in range(size):
            for column in range(size):
                deviations = (means[replicate, row] - centre[row]) * (means[replicate, column] - centre[column])
                products[row, column] += weights[replicate] * deviations
    corrected, others = np.empty(replicates), np.empty((size, size))
    value = first = 0.0
    for replicate in range(replicates):
        weight = weights[replicate]
        for row in range(size):
            for column in range(size):
                deviations = (means[replicate, row] - centre[row]) * (means[replicate, column] - centre[column])
                rest = products[row, column] - weight / (1 - weight) * deviations
                others[row, column] = rest / (1 - weight) / max(replicates - 2, 1)
        limits = np.empty(size)
        for row in range(size):  # what is left of a control that only this replicate moved is rounding
            limits[row] = floors[row] + 1e-12 * products[row, row]
        beta = coefficients(others, limits, prior)
        corrected[replicate] = means[replicate, 0]
        for row in range(1, size):
            corrected[replicate] -= beta[row] * means[replicate, row]
        value += weight * corrected[replicate]
        first += weight * beta[min(1, size - 1)]
    variance = third = 0.0
    for replicate in range(replicates):
        error = weights[replicate] * (corrected[replicate] - value)
        variance += error**2 / (1 - weights[replicate])
        third += error**3
    for row in range(size):
        for column in range(size):
            others[row, column] = products[row, column] / max(replicates - 1, 1)
    reach = max(remoteness(others, centre, floors, prior), size - 1)
    # Each replicate's error also reaches the others, through their coefficients. And a skewness γ of the replicates
    # adds about 2γ²/R to the variance of the error over its estimate.
    skew = 2 * (third / variance**1.5) ** 2 if variance > TINY else 0.0
    return value, variance * (1 + reach / replicates + skew), first
