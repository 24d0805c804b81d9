"""Fourier formulas on one asset with no cash dividend, under Black-Scholes, Merton and Heston."""

from itertools import pairwise

import numpy as np

POINTS, WEIGHTS = np.polynomial.legendre.leggauss(16)
HIGHEST_FREQUENCY = 1e5
"""Enough for a day's return, or for a month's under Heston from a variance near zero."""


def cumulant(model, market, times, exponents):
    """log E exp(Σ exponents[k] × the log return over period k). The periods end at `times`, and start now."""
    times = np.array([market.now, *times])
    lengths = np.diff(times)
    total = sum(z * carry for z, carry in zip(exponents, np.diff(market.carry(times)), strict=True))
    if model["type"] == "heston":
        return total + _heston(model, market.volatility**2, lengths, exponents)
    for z, length, variance in zip(exponents, lengths, np.diff(market.variance(times)), strict=True):
        total = total + levy_cumulant(model, z, length, variance)
    return total


def levy_cumulant(model, z, length, variance):
    """That of one period's log return less its carry, under Black-Scholes or Merton."""
    total = (z * z - z) * variance / 2
    if model["type"] == "merton":
        mean, half = model["jump_mean"], model["jump_volatility"] ** 2 / 2
        jumps = np.expm1(z * mean + z * z * half) - z * np.expm1(mean + half)
        total = total + model["jump_intensity"] * length * jumps
    return total


def _heston(model, variance, lengths, exponents):
    """Riccati's equations, solved backwards a period at a time, in the form whose logarithm crosses no branch."""
    kappa, theta, xi = model["mean_reversion"], model["long_run_variance"], model["vol_of_vol"]
    constant, loading = 0j, 0j
    for z, length in zip(exponents[::-1], lengths[::-1], strict=True):
        beta = kappa - model.get("spot_correlation", 0.0) * xi * z
        d = np.sqrt(beta**2 - xi**2 * (z * z - z) + 0j)
        root, decay = (beta - d) / xi**2, np.exp(-d * length)
        ratio = 1 - (loading - root) * xi**2 * (1 - decay) / (2 * d)
        constant = constant + kappa * theta * (root * length - 2 / xi**2 * np.log(ratio))
        loading = root + (loading - root) * decay / ratio
    return constant + loading * variance


def frequencies(fineness):
    """Gauss-Legendre nodes and weights on panels that widen in proportion."""
    edges = np.sinh(np.linspace(0, np.arcsinh(HIGHEST_FREQUENCY), 30 * fineness + 1))
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + POINTS)).ravel(), (halves * WEIGHTS).ravel()


def exchange(model, market, times, receive, pay, fineness, digital=False):
    """E(R − P)⁺, or the chance that R > P, with two derivatives by the log spot. Lewis's (2001) integral.

    Each of R and P is (factor, power, loadings): factor × exp(power × the log spot's shift + loadings · log returns).
    """
    u, weights = frequencies(fineness)
    z, orders = 0.5 + 1j * u, np.arange(3)
    (factor, power, loadings), (pay_factor, pay_power, pay_loadings) = receive, pay
    exponents = [z * one + (1 - z) * other for one, other in zip(loadings, pay_loadings, strict=True)]
    moment = np.exp(z * np.log(factor / pay_factor) + cumulant(model, market, times, exponents)) * weights / np.pi
    moments = moment * (z * power + (1 - z) * pay_power) ** orders[:, None]
    if digital:
        return (moments / z).real.sum(1)
    mean = factor * np.exp(cumulant(model, market, times, loadings).real)
    return mean * float(power) ** orders - pay_factor * (moments / (z * (1 - z))).real.sum(1)


def by_spot(by_log, spot):
    return np.array([by_log[0], by_log[1] / spot, (by_log[2] - by_log[1]) / spot**2])


def option(trade, fineness):
    """A European, a digital or a geometric Asian."""
    spot, strike = trade.market.spots[0], trade.product["strike"]
    times = sorted({*trade.ahead, trade.expiry})
    level = closing = spot, 1, np.ones(len(times))
    if trade.kind == "asian":
        count = len(trade.schedule)
        shares = np.array([sum(fixing >= time for fixing in trade.ahead) for time in times]) / count
        past = sum(np.log(trade.fixing(time)) for time in trade.schedule if time <= trade.now) / count
        level = np.exp(past) * spot ** shares[0], shares[0], shares
    legs = (closing, level) if strike == "floating" else (level, (strike, 0, np.zeros(len(times))))

    def value(market):
        if trade.kind == "digital":
            above = exchange(trade.model, market, times, *legs, fineness, digital=True)
            mean = above if trade.sign > 0 else np.array([1, 0, 0]) - above
        else:
            mean = exchange(trade.model, market, times, *legs[:: trade.sign], fineness)
        return market.discount(trade.expiry) * by_spot(mean, spot)

    return value


def cliquet_periods(trade):
    """The sum of the bounded returns so far, and each (start, end, spot over opening level) that is not over."""
    product, earned, periods = trade.product, 0.0, []
    for start, end in pairwise([product["start"], *trade.schedule]):
        if end <= trade.now:
            change = trade.fixing(end) / trade.fixing(start) - 1
            earned += np.clip(change, product.get("local_floor", -1), product.get("local_cap", np.inf))
        else:
            periods.append((start, end, trade.market.spots[0] / trade.fixing(start) if start <= trade.now else 1.0))
    return earned, periods


def cliquet(trade, fineness):
    """With a local floor and no global bounds, it is a sum of forward-starting call spreads."""
    earned, periods = cliquet_periods(trade)
    floor, cap = trade.product["local_floor"], trade.product.get("local_cap")

    def call(market, start, end, moved, bound):
        begun = start <= trade.now
        times, loadings = ([end], np.ones(1)) if begun else ([start, end], np.array([0.0, 1.0]))
        return exchange(trade.model, market, times, (moved, begun, loadings), (1 + bound, 0, 0 * loadings), fineness)

    def value(market):
        total = np.array([earned + floor * len(periods), 0, 0])
        for period in periods:
            total += call(market, *period, floor) - (0 if cap is None else call(market, *period, cap))
        return market.discount(trade.expiry) * by_spot(total, trade.market.spots[0])

    return value
