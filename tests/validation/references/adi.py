"""Time steps of a parabolic equation on a plane, or on a line as a plane one node wide.

The scheme is Hundsdorfer and Verwer's, as in in 't Hout and Foulon (2010), with the mixed derivative and jumps
explicit. Early exercise is Ikonen and Toivanen's splitting.
"""

import numpy as np
from numba import njit

THETA = 1 - np.sqrt(0.5)
"""Makes the scheme L-stable in each direction, so that a payoff's jump does not ring."""

compiled = njit(cache=True, fastmath=True, error_model="numpy")


def stencils(nodes):
    """The weights (3, node) of the first and second derivatives. At each end the solution is taken to be linear."""
    first, second = np.zeros((2, 3, nodes.size))
    if nodes.size > 1:
        gaps = np.diff(nodes)
        below, above = gaps[:-1], gaps[1:]
        second[:, 1:-1] = 2 / (below * (below + above)), -2 / (below * above), 2 / (above * (below + above))
        first[:, 1:-1] = second[:, 1:-1] / 2 * [-above, below - above, below]
        first[1:, 0] = -1 / gaps[0], 1 / gaps[0]
        first[:2, -1] = -1 / gaps[-1], 1 / gaps[-1]
    return first, second


@compiled
def _apply(values, across, along, mixed, slope_x, slope_y, jumps, alive, out_x, out_y, total):
    """The operator's part in each direction, and the whole of it."""
    rows, columns = values.shape
    if columns == 1:
        for i in range(rows):
            below, above = values[max(i - 1, 0), 0], values[min(i + 1, rows - 1), 0]
            out_x[i, 0] = across[0, i, 0] * below + across[1, i, 0] * values[i, 0] + across[2, i, 0] * above
            total[i, 0] = out_x[i, 0]
        if jumps.size:
            total += alive * (jumps @ values.ravel()).reshape(rows, 1)
        return
    slopes = np.empty(columns)
    for i in range(rows):
        below, here, above = values[max(i - 1, 0)], values[i], values[min(i + 1, rows - 1)]
        for j in range(columns):
            out_x[i, j] = across[0, i, j] * below[j] + across[1, i, j] * here[j] + across[2, i, j] * above[j]
            slopes[j] = slope_x[0, i] * below[j] + slope_x[1, i] * here[j] + slope_x[2, i] * above[j]
        for j in range(1, columns - 1):
            out_y[i, j] = along[0, i, j] * here[j - 1] + along[1, i, j] * here[j] + along[2, i, j] * here[j + 1]
            twist = slope_y[0, j] * slopes[j - 1] + slope_y[1, j] * slopes[j] + slope_y[2, j] * slopes[j + 1]
            total[i, j] = out_x[i, j] + out_y[i, j] + mixed[i, j] * twist
        out_y[i, 0] = along[1, i, 0] * here[0] + along[2, i, 0] * here[1]
        out_y[i, -1] = along[0, i, -1] * here[-2] + along[1, i, -1] * here[-1]
        total[i, 0] = out_x[i, 0] + out_y[i, 0]
        total[i, -1] = out_x[i, -1] + out_y[i, -1]


@compiled
def _factor(bands, weight, pivots):
    """The reciprocal pivots of 1 − weight × bands, down the first axis."""
    rows, columns = pivots.shape
    for j in range(columns):
        pivots[0, j] = 1 / (1 - weight * bands[1, 0, j])
    for i in range(1, rows):
        for j in range(columns):
            fill = weight * weight * bands[0, i, j] * bands[2, i - 1, j] * pivots[i - 1, j]
            pivots[i, j] = 1 / (1 - weight * bands[1, i, j] - fill)


@compiled
def _solve(bands, weight, pivots, values):
    """Thomas's algorithm in place, down the first axis."""
    rows, columns = values.shape
    for j in range(columns):
        values[0, j] *= pivots[0, j]
    for i in range(1, rows):
        for j in range(columns):
            values[i, j] = (values[i, j] + weight * bands[0, i, j] * values[i - 1, j]) * pivots[i, j]
    for i in range(rows - 2, -1, -1):
        for j in range(columns):
            values[i, j] += weight * bands[2, i, j] * pivots[i, j] * values[i + 1, j]


@compiled
def _correct(target, part_x, part_y, weight, across, turned, pivots_x, pivots_y, scratch):
    """Make `target` implicit in one direction and then in the other."""
    rows, columns = target.shape
    flat, part = target.ravel(), part_x.ravel()
    for k in range(flat.size):
        flat[k] -= weight * part[k]
    _solve(across, weight, pivots_x, target)
    if columns > 1:
        for i in range(rows):
            for j in range(columns):
                scratch[j, i] = target[i, j] - weight * part_y[i, j]
        _solve(turned, weight, pivots_y, scratch)
        for i in range(rows):
            for j in range(columns):
                target[i, j] = scratch[j, i]


@compiled
def advance(values, lengths, across, along, mixed, slope_x, slope_y, jumps, alive, exercise, discounts):
    """Step `values` (x, y) in place, through steps of these `lengths`.

    `across` and `along` are the operator's bands (3, x, y) in x and in y, and `mixed` the mixed derivative's
    coefficient. If there are `discounts`, the values stay at or above `exercise` times that step's.
    """
    rows, columns = values.shape
    turned = np.ascontiguousarray(along.transpose(0, 2, 1))
    work = np.zeros((7, rows, columns))
    part_x, part_y, before, after, guess, pivots_x = work[0], work[1], work[2], work[3], work[4], work[5]
    pivots_y, scratch = np.zeros((columns, rows)), np.zeros((columns, rows))
    now, ahead, old, new = values.ravel(), guess.ravel(), before.ravel(), after.ravel()
    push, floor = work[6].ravel(), exercise.ravel()
    for index, length in enumerate(lengths):
        weight = THETA * length
        _factor(across, weight, pivots_x)
        if columns > 1:
            _factor(turned, weight, pivots_y)
        _apply(values, across, along, mixed, slope_x, slope_y, jumps, alive, part_x, part_y, before)
        for k in range(now.size):
            ahead[k] = now[k] + length * (old[k] + push[k])
        _correct(guess, part_x, part_y, weight, across, turned, pivots_x, pivots_y, scratch)
        _apply(guess, across, along, mixed, slope_x, slope_y, jumps, alive, part_x, part_y, after)
        for k in range(now.size):
            now[k] += length * ((old[k] + new[k]) / 2 + push[k])
        _correct(values, part_x, part_y, weight, across, turned, pivots_x, pivots_y, scratch)
        if discounts.size:
            for k in range(now.size):
                held = now[k] - length * push[k]
                now[k] = max(held, floor[k] * discounts[index])
                push[k] = (now[k] - held) / length
