"""Any number of assets, boiled down to the few figures on which the choice to exercise depends.

A summary is (figure, path). A *rival* is the asset most likely to take the lead in a best-of or a worst-of.
"""

import numpy as np

from requote.engine.numerics.arrays import TINY, Cube, Grid
from requote.engine.numerics.kernel import inline, kernel
from requote.engine.numerics.vectormath import exp

LEVEL, FORWARD, NEXT_FORWARD, GROSS, DEVIATION, CARRY, RIVAL, OTHERS, OWN_RISK, JOINT_RISK, RIVAL_RISK = range(11)
"""The level; the forwards of its holdings to the end and to the next date; their size in money, whatever their sign;
their deviation to the end and their growth, as shares of that size; how close the rival is to the lead, and the other
assets together (1 for a tie, 0 for out of reach); and the covariances, in money, of the holdings and the rival's."""

FIGURES = 11

WEIGHT, GROWTH, CASH, NEXT_GROWTH, VARIANCE, VARIANCE_SLOPE = range(6)
"""Each asset's terms at a date: its forward to the end is spot × growth − cash, and the variance of its log to the end
is variance + slope × volatility²."""


@kernel
def deviations_of(volatilities: Grid, terms: Grid, out: Grid) -> None:
    """(asset, path): the deviation of each log spot from now to the end."""
    for asset in range(len(out)):
        volatility, deviation = volatilities[asset], out[asset]
        variance, slope = terms[asset, VARIANCE], terms[asset, VARIANCE_SLOPE]
        deviation[:] = np.sqrt(variance)
        if slope > 0:
            for path in range(deviation.size):
                deviation[path] = np.sqrt(variance + slope * volatility[path] ** 2)


@kernel
def pool(state: Grid, deviations: Grid, terms: Grid, correlation: Grid, summary: Grid, holdings: Cube) -> None:
    """The summary of a basket. Its one row of `holdings` (portfolio, asset, path) is the money in each asset."""
    paths = summary.shape[1]
    summary[:FIGURES] = 0.0
    level, forward, nearer, gross = summary[LEVEL], summary[FORWARD], summary[NEXT_FORWARD], summary[GROSS]
    risk_share, carry, variance = summary[DEVIATION], summary[CARRY], summary[OWN_RISK]
    for asset in range(len(terms)):
        spot, money, deviation = state[asset], holdings[0, asset], deviations[asset]
        weight, growth, next_growth = terms[asset, WEIGHT], terms[asset, GROWTH], terms[asset, NEXT_GROWTH]
        cash = weight * terms[asset, CASH]
        for path in range(paths):
            money[path] = weight * spot[path]
            level[path] += money[path]
            gross[path] += abs(money[path])
        for path in range(paths):
            forward[path] += growth * money[path] - cash
            nearer[path] += next_growth * money[path]
        for other in range(asset + 1):
            rho = 1.0 if other == asset else 2 * correlation[asset, other]
            partner, its_deviation = holdings[0, other], deviations[other]
            if rho != 0:
                for path in range(paths):
                    variance[path] += rho * money[path] * deviation[path] * partner[path] * its_deviation[path]
    for path in range(paths):
        inverse = 1 / (gross[path] + TINY)
        risk_share[path] = np.sqrt(max(variance[path], 0.0)) * inverse
        carry[path] = (forward[path] - level[path]) * inverse


@inline
def _closeness(gap: float, risk: float, other_risk: float, rho: float) -> float:
    variance = risk * risk + other_risk * other_risk - 2 * rho * risk * other_risk
    # The floor keeps later products from being subnormal, which is very slow.
    return exp(max(-1.5 * abs(gap) / (np.sqrt(max(variance, 0.0)) + TINY), -25.0))


@kernel
def rank(
    state: Grid, deviations: Grid, terms: Grid, correlation: Grid, side: float, summary: Grid, holdings: Cube
) -> None:
    """The summary of a best-of (side 1) or a worst-of (−1).

    The rows of `holdings` (portfolio, asset, path) are the leader, the rival, and the others weighted by closeness.
    """
    assets, paths = len(terms), summary.shape[1]
    level, risk_share, rival, others = summary[LEVEL], summary[DEVIATION], summary[RIVAL], summary[OTHERS]
    rival_risk, rhos = summary[RIVAL_RISK], summary[JOINT_RISK]
    leaders, rivals, rho = np.zeros(paths, np.int64), np.zeros(paths, np.int64), np.empty(paths)
    level[:], rival[:], others[:] = -side * np.inf, -1.0, 0.0
    for asset in range(assets):
        spot, weight, deviation = state[asset], terms[asset, WEIGHT], deviations[asset]
        for path in range(paths):
            money, own, best, its = weight * spot[path], deviation[path], level[path], risk_share[path]
            leads = side * money > side * best
            level[path], risk_share[path] = money if leads else best, own if leads else its
            leaders[path] = asset if leads else leaders[path]
    for asset in range(assets):
        spot, weight, deviation, near = state[asset], terms[asset, WEIGHT], deviations[asset], holdings[2, asset]
        for path in range(paths):
            rho[path] = correlation[asset, leaders[path]]
        for path in range(paths):
            money = weight * spot[path]
            near[path] = _closeness(
                level[path] - money, level[path] * risk_share[path], money * deviation[path], rho[path]
            )
        for path in range(paths):
            closeness, risk, own_rho = near[path], weight * spot[path] * deviation[path], rho[path]
            closest, its_risk, its_rho = rival[path], rival_risk[path], rhos[path]
            nearest = (closeness > closest) & (leaders[path] != asset)
            rival[path], rivals[path] = closeness if nearest else closest, asset if nearest else rivals[path]
            rival_risk[path], rhos[path] = risk if nearest else its_risk, own_rho if nearest else its_rho
    for asset in range(assets):
        spot, weight = state[asset], terms[asset, WEIGHT]
        first, second, near = holdings[0, asset], holdings[1, asset], holdings[2, asset]
        for path in range(paths):
            money = weight * spot[path]
            first[path], second[path] = money * (leaders[path] == asset), money * (rivals[path] == asset)
        for path in range(paths):
            closeness = near[path] * ((leaders[path] != asset) & (rivals[path] != asset))
            others[path] += closeness
            near[path] = closeness * weight * spot[path]
    for path in range(paths):
        leader, money, risk = leaders[path], level[path], level[path] * risk_share[path]
        summary[FORWARD, path] = money * terms[leader, GROWTH] - terms[leader, WEIGHT] * terms[leader, CASH]
        summary[NEXT_FORWARD, path] = money * terms[leader, NEXT_GROWTH]
        summary[GROSS, path], summary[CARRY, path], summary[OWN_RISK, path] = money, terms[leader, GROWTH], risk * risk
        rhos[path] *= risk * rival_risk[path]
        rival_risk[path] *= rival_risk[path]
