"""Each model's pricing equation on a grid. The first axis is a spot; the second, another spot or the volatility."""

import numpy as np
from scipy.special import ndtr

from tests.validation.references.adi import stencils

DEVIATIONS = 6.5
"""How far a grid reaches. Beyond it lies 10⁻¹⁰ of a normal law, and there the solution is all but linear."""
LEVERAGED = "stochastic_local_volatility"
SMILING = ("local_volatility", LEVERAGED)
"""Under these the volatility at each level moves with today's spot."""
RANDOM_VOLATILITY = ("heston", "mean_reverting_volatility", "hull_white_volatility")


def deviation(trade, time, asset=0):
    """About that of the log spot's diffusion up to `time`."""
    variance, model = float(trade.market.variance(time, asset)), trade.model
    if model["type"] in SMILING:
        return np.sqrt(variance)
    long_run = model.get("long_run_variance", model.get("long_run_volatility", 0) ** 2)
    pulled = min(1, model.get("mean_reversion", 0) * (time - trade.now) / 2)
    return np.sqrt(max(variance, pulled * long_run * (time - trade.now)))


def reach(trade, time, asset=0):
    """How far the log spot can move by `time`, for all purposes."""
    model, years, width = trade.model, time - trade.now, deviation(trade, time, asset)
    drift = np.abs(trade.market.carry(np.array([*(t for t in trade.times if t < time), time]), asset)).max()
    if model["type"] in RANDOM_VOLATILITY:
        width = min(2.5 * width + 0.25 * model["vol_of_vol"] * years, width + 1)  # the tails are exponential
    if model["type"] in SMILING:
        width *= 2.5
    if model["type"] == "merton":
        count = 2 + 3 * model["jump_intensity"] * years
        width = np.sqrt(width**2 + count * model["jump_volatility"] ** 2)
        drift += count * abs(model["jump_mean"])
    return DEVIATIONS * width + drift + width**2 / 2


def spot_nodes(trade, asset, centres, cells, fineness=0):
    """Spots that crowd around each of `centres`, a (spot, width in logs), and have a node on the first.

    With a `fineness`, a multiple of that many cells lies between the first and the second.
    """
    spot, far = trade.market.spots[asset], reach(trade, trade.expiry, asset)
    paid = sum(amount for time, amount in trade.market.dividends(asset).items() if time <= trade.expiry)
    logs, widths = np.log([centre for centre, _ in centres]), np.array([width for _, width in centres])
    margin = far if trade.kind == "lookback" else far / 4  # a lookback looks at its hurdle from every side
    lowest = min(np.log(spot - paid) - far - paid / spot, logs.min() - margin)
    highest = max(np.log(spot) + far, logs.max() + margin)

    def rank(x):
        return np.arcsinh((x[:, None] - logs) / widths).sum(1)

    fine = np.linspace(lowest, highest, 20_001)
    ranks, anchor = rank(fine), rank(logs[:1])[0]
    gap = (ranks[-1] - ranks[0]) / cells
    if fineness:
        span = abs(rank(logs[1:2])[0] - anchor)
        gap = span / (fineness * max(round(span / gap / fineness), 3))
    wanted = anchor + gap * np.arange(np.floor((ranks[0] - anchor) / gap), np.ceil((ranks[-1] - anchor) / gap) + 1)
    x = np.interp(wanted, ranks, fine)
    for _ in range(5):
        x -= (rank(x) - wanted) / (1 / np.hypot(x[:, None] - logs, widths)).sum(1)
    nodes = np.exp(x)
    for centre, _ in centres[: 2 if fineness else 1]:
        nodes[np.abs(x - np.log(centre)).argmin()] = centre
    return nodes


class Equation:
    """What the models share. `operator` gives the bands across and along, and the mixed derivative's coefficient."""

    jumps = np.zeros((0, 0))
    varies_in_time = False

    def __init__(self, trade, x, y):
        self.model, self.x, self.y = trade.model, x, y
        self.slope_x, self.curve_x = stencils(x)
        self.slope_y, self.curve_y = stencils(y)

    def across(self, drift, variance):
        x = self.x[:, None]
        return drift * x * self.slope_x[:, :, None] + variance / 2 * x**2 * self.curve_x[:, :, None]

    def along(self, drift, variance):
        return (drift * self.slope_y + variance / 2 * self.curve_y)[:, None, :]


def forward_rates(market, start, end, asset=0):
    """The asset's drift and variance a year, which are constant between pillars."""
    times = np.array([start, end])
    return np.diff([market.carry(times, asset), market.variance(times, asset)])[:, 0] / (end - start)


class OneAsset(Equation):
    """Black-Scholes or Merton."""

    def __init__(self, trade, x):
        super().__init__(trade, x, np.zeros(1))
        self.compensation = 0.0
        if self.model["type"] == "merton":
            intensity, mean, width = (self.model[f"jump_{name}"] for name in ("intensity", "mean", "volatility"))
            growth = np.exp(mean + width**2 / 2)
            # A function that is linear between nodes is a sum of calls struck on them, which Black's formula values.
            forwards = x[:, None] * growth
            d = np.log(forwards / x[1:-1]) / width + width / 2
            calls = np.hstack([forwards - x[0], forwards * ndtr(d) - x[1:-1] * ndtr(d - width), 0 * forwards])
            landing = np.diff(np.diff(calls) / np.diff(x), prepend=-1, append=0)
            self.jumps, self.compensation = intensity * (landing - np.eye(x.size)), intensity * (growth - 1)

    def operator(self, market, start, end):
        drift, variance = forward_rates(market, start, end)
        return self.across(drift - self.compensation, variance), np.zeros((3, 1, 1)), 0.0


class TwoAssets(Equation):
    """Black-Scholes."""

    def operator(self, market, start, end):
        (drift, variance), (other_drift, other_variance) = (forward_rates(market, start, end, i) for i in (0, 1))
        mixed = market.correlation * np.sqrt(variance * other_variance) * np.outer(self.x, self.y)
        return self.across(drift, variance), self.along(other_drift * self.y, other_variance * self.y**2), mixed


class RandomVolatility(Equation):
    """The second axis is Heston's variance, or the other models' volatility."""

    def __init__(self, trade, x, cells):
        model, years = trade.model, trade.expiry - trade.now
        self.power = 2 if model["type"] == "heston" else 1
        speed, noise = model.get("mean_reversion", 0.0), model["vol_of_vol"]
        typical = max(trade.market.volatility, deviation(trade, trade.expiry) / np.sqrt(years))
        memory = np.sqrt(years / (1 + speed * years))
        if model["type"] == "hull_white_volatility":
            noise /= 2
        top = 1.5 * typical + 3 * noise * memory if self.power == 2 else 1.5 * typical * np.exp(4.5 * noise * memory)
        scale = 0.7 * trade.market.volatility
        volatility = scale * np.sinh(np.linspace(0, np.arcsinh(top / scale), cells + 1))
        super().__init__(trade, x, volatility**self.power)
        if model["type"] == "heston":
            drift = speed * (model["long_run_variance"] - self.y)
        elif model["type"] == "mean_reverting_volatility":
            drift = speed * (model["long_run_volatility"] - self.y)
        else:
            drift = (model["variance_drift"] - noise**2) / 2 * self.y  # Itô, from the variance to its root
        self.variances, self.bands = volatility**2, self.along(drift, (noise * volatility) ** 2)
        self.mixed = model.get("spot_correlation", 0.0) * noise * np.outer(x, self.variances)

    def operator(self, market, start, end):
        drift = forward_rates(market, start, end)[0] + market.drag() * (market.volatility - np.sqrt(self.variances))
        return self.across(drift, self.variances), self.bands, self.mixed
