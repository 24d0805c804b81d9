"""Quadrature and convolution under Black-Scholes and Merton, with no cash dividend."""

import numpy as np
from scipy import fft
from scipy.ndimage import map_coordinates
from scipy.special import ndtr
from scipy.stats import poisson

from tests.validation.references.equations import deviation, reach
from tests.validation.references.smoothing import ramp
from tests.validation.references.transforms import POINTS, WEIGHTS, cliquet_periods, levy_cumulant

BOUND_TICK = 0.01
"""A cliquet's bounds must be multiples of this, so that they lie on its lattice."""


def with_spot_differences(trade, price, deviations, fineness):
    """A solver's function, from `price(market, spots)`. Its differences are of fourth order."""

    def value(market):
        spots = np.array(market.spots, float)
        middle, deltas, gammas = price(market, spots), [], []
        if market is trade.market or market.with_deltas:
            for shift in np.diag(spots * deviations * 0.1 / fineness):
                far_down, down, up, far_up = (price(market, spots + count * shift) for count in (-2, -1, 1, 2))
                deltas.append((8 * (up - down) - (far_up - far_down)) / (12 * shift.sum()))
                gammas.append((16 * (up + down) - (far_up + far_down) - 30 * middle) / (12 * shift.sum() ** 2))
        return market.discount(trade.expiry) * np.array([middle, *deltas, *gammas])

    return value


def black(forward, strike, width):
    """A call's mean payoff, and its chance of paying. The strike may be below zero."""
    d = np.log(forward / np.maximum(strike, 1e-300)) / width - width / 2
    return forward * ndtr(d + width) - strike * ndtr(d), ndtr(d)


def two_assets(trade, fineness):
    """A European or a digital under Black-Scholes: Black's formula for the wilder asset, given the tamer."""
    deviations = np.array([deviation(trade, trade.expiry, asset) for asset in (0, 1)])
    order, strike = deviations.argsort(), trade.product["strike"]

    def price(market, spots):
        tame, wild = (trade.weights[i] * spots[i] * np.exp(market.carry(trade.expiry, i)) for i in order)
        narrow, wide = (np.sqrt(market.variance(trade.expiry, i)) for i in order)
        # The market's correlation is that of each instant. Curves of different shapes leave less of it at expiry.
        steps = np.diff([market.variance(np.array([market.now, *trade.times]), i) for i in order])
        rho = market.correlation * np.sqrt(steps.prod(0)).sum() / (narrow * wide)
        kink = np.clip(np.log(strike / tame) / narrow + narrow / 2, -9, 9)
        edges = np.append(np.linspace(-10, kink, 12 * fineness), np.linspace(kink, 10, 12 * fineness)[1:])
        halves = np.diff(edges)[:, None] / 2
        z = edges[:-1, None] + halves * (1 + POINTS)
        known = tame * np.exp(narrow * z - narrow**2 / 2)
        forward = wild * np.exp(rho * wide * z - (rho * wide) ** 2 / 2)
        width, above = wide * np.sqrt(1 - rho**2), known > strike
        (struck, beyond), (excess, _) = black(forward, strike, width), black(forward, known, width)
        if trade.underlying == "basket":
            mean, (call, chance) = known + forward, black(forward, strike - known, width)
        elif trade.underlying == "best_of":
            mean = known + excess
            call, chance = np.where(above, mean - strike, struck), np.where(above, 1, beyond)
        else:
            mean, call, chance = forward - excess, above * (struck - excess), above * beyond
        if trade.kind == "digital":
            payoff = chance if trade.sign > 0 else 1 - chance
        else:
            payoff = call if trade.sign > 0 else call - mean + strike
        return np.sum(halves * WEIGHTS * np.exp(-z * z / 2) * payoff) / np.sqrt(2 * np.pi)

    return with_spot_differences(trade, price, deviations, fineness)


def _put_on_sum(scale, weights, cumulants, gap, far):
    """E(1 − scale × Σ weights[k] × the product of the first k + 1 growths)⁺, backwards as in Černý and Kyriakou (2011).

    The state is the log of the level over what is left of the strike. `cumulants[k](z)` is log E growth^z.
    """
    lowest = min(np.log(scale), -np.log(sum(weights))) - far
    first, last = np.floor(lowest / gap), np.ceil((max(np.log(scale), -np.log(min(weights))) + far) / gap)
    x = gap * np.arange(first, last + 1)

    def read(values, logs):
        return map_coordinates(values, [logs / gap - first], order=5, mode="nearest")

    values = None
    for weight, cumulant in zip(weights[::-1], cumulants[::-1], strict=True):
        left = 1 - weight * np.exp(x)
        if values is None:
            values = ramp(left)
        else:
            values = np.maximum(left, 0) * read(values, np.minimum(x - np.log(np.maximum(left, 1e-300)), x[-1]))
        # The put is 0 above the grid, and all but flat below it. The margin keeps the two ends from meeting.
        margin = int(far / gap)
        size = fft.next_fast_len(x.size + 2 * margin, real=True)
        spectrum = fft.rfft(np.append(np.full(margin, values[0]), values), size)
        spectrum *= np.exp(cumulant(2j * np.pi * fft.rfftfreq(size, gap)))
        values = fft.irfft(spectrum, size)[margin : margin + x.size]
    return read(values, np.log([scale]))[0]


def arithmetic_asian(trade, fineness):
    """Paid at its last fixing. A floating strike is a fixed one with time reversed and the asset as numeraire."""
    weight, strike, count = 1 / len(trade.schedule), trade.product["strike"], len(trade.ahead)
    past = weight * sum(trade.fixing(time) for time in trade.schedule if time <= trade.now)
    floating = strike == "floating"
    variances = np.diff(trade.market.variance(np.array([trade.now, *trade.ahead])))
    # One of few fixings can take much of what is left of the strike, which narrows the put's bend in the state.
    gap = np.sqrt(variances[min(1, count - 1) :].min()) / (1.5 * fineness * max(1, 24 / count))
    far = 1.2 * reach(trade, trade.expiry)

    def price(market, spots):
        times = np.array([market.now, *trade.ahead])
        carries = market.carry(times)
        periods = zip(np.diff(times), np.diff(market.variance(times)), np.diff(carries), strict=True)
        mean, forward = past + weight * spots[0] * np.exp(carries[1:]).sum(), spots[0] * np.exp(carries[-1])

        def growth(length, variance, carry):
            if floating:
                return lambda z: levy_cumulant(trade.model, 1 - z, length, variance) - z * carry
            return lambda z: levy_cumulant(trade.model, z, length, variance) + z * carry

        cumulants = [growth(*period) for period in periods]
        if floating:
            weights = [weight] * (count - 1) + ([past / spots[0]] if past else [])
            cumulants = cumulants[::-1][: len(weights)]
            call = forward * (1 - weight) * _put_on_sum(1 / (1 - weight), weights, cumulants, gap, far)
            return call if trade.sign > 0 else call - forward + mean
        left = strike - past
        put = left * _put_on_sum(spots[0] / left, [weight] * count, cumulants, gap, far) if left > 0 else 0.0
        return put if trade.sign < 0 else put + mean - strike

    return with_spot_differences(trade, price, deviation(trade, trade.expiry) / 2, fineness)


def _calls(model, forward, strikes, length, variance):
    """Merton's series."""
    expected = model.get("jump_intensity", 0.0) * length
    mean, width = model.get("jump_mean", 0.0), model.get("jump_volatility", 0.0)
    jumps = np.arange(int(12 + 6 * expected) if expected else 1)[:, None]
    forwards = forward * np.exp(jumps * (mean + width**2 / 2) - expected * np.expm1(mean + width**2 / 2))
    return poisson.pmf(jumps[:, 0], expected) @ black(forwards, strikes, np.sqrt(variance + jumps * width**2))[0]


def cliquet(trade, fineness):
    """With both local bounds. Each return's law is shared between the nodes of a lattice, and the laws convolved."""
    product, gap = trade.product, BOUND_TICK / (12 * fineness)
    earned, periods = cliquet_periods(trade)
    returns = gap * np.arange(round(product["local_floor"] / gap), round(product["local_cap"] / gap) + 1)
    sums = earned + len(periods) * returns[0] + gap * np.arange(len(periods) * (returns.size - 1) + 1)
    payoff = np.clip(sums, product.get("global_floor", -np.inf), product.get("global_cap", np.inf))
    size = fft.next_fast_len(sums.size, real=True)

    def price(market, spots):
        spectrum = 1
        for start, end, moved in periods:
            begun = start <= trade.now
            times = np.array([market.now if begun else start, end])
            length, carry, variance = np.diff([times, market.carry(times), market.variance(times)])[:, 0]
            forward = np.exp(carry) * (moved * spots[0] / market.spots[0] if begun else 1)
            calls = _calls(trade.model, forward, 1 + returns, length, variance)
            spectrum = spectrum * fft.rfft(np.diff(np.diff(calls) / gap, prepend=-1, append=0), size)
        return fft.irfft(spectrum, size)[: sums.size] @ payoff

    return with_spot_differences(trade, price, deviation(trade, periods[0][1]), fineness)
