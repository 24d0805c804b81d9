"""Europeans, digitals and notes on any number of assets under local volatility, by simulation in small steps.

The scheme is Platen's explicit one of weak order two (Kloeden and Platen, 1992, section 15.1). Each Brownian path is
walked twice, in steps of two lengths, and the whole difference between the two counts as the finer one's bias.
"""

from itertools import pairwise

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from tests.validation.references.adi import compiled
from tests.validation.references.notes import on_paths
from tests.validation.references.surfaces import forwards, smile

STEPS = 48
"""Of the coarser walk, evenly spaced in the root of time. Every expiry and date ends a step as well."""
KNOTS = 12
"""About so many times, besides the contract's, take their Brownian motion from Sobol points."""
NODES, BELOW, ABOVE = 512, 16.0, 8.0
"""A step is tabulated at so many logs, from so many deviations below the forward to so many above."""
REPLICATES, PATHS = 32, 2048


def _step_ends(trade, markets, steps):
    """Those of the coarser walk, from today. A burst of variance gets more."""
    ends, life = [trade.now], trade.expiry - trade.now
    smiles = [smile(markets[0], asset) for asset in range(len(trade.weights))]
    clock = np.array([[each.deviation(time) for each in smiles] for time in trade.times])
    clock = np.column_stack([clock / clock[-1], np.sqrt((np.array(trade.times) - trade.now) / life)])
    for end, share in zip(trade.times, np.diff(clock, axis=0, prepend=0).max(1), strict=True):
        ends += np.linspace(ends[-1], end, int(np.ceil(steps * share)) + 1)[1:].tolist()
    return np.array(ends)


def _tabulated(market, asset, ends):
    """Each step's lowest log and spacing; and (step, node, power), its move as a quadratic in the Brownian move."""
    own, drag = smile(market, asset), market.drag(asset)
    ranges, tables = np.empty((ends.size - 1, 2)), np.empty((ends.size - 1, NODES, 3))
    for step, (start, end) in enumerate(pairwise(ends)):
        logs, length = np.linspace(-BELOW, ABOVE, NODES) * own.deviation(end), end - start
        volatility = own.local_volatility((start + end) / 2, logs)
        drift = -volatility * (volatility / 2 + drag)
        supports = logs + drift * length + np.outer([1, -1], volatility * np.sqrt(length))
        (up, down), (drift_up, drift_down) = (np.interp(supports, logs, each) for each in (volatility, drift))
        square = (up - down) / (4 * np.sqrt(length))
        linear = (up + down + 2 * volatility) / 4 + (drift_up - drift_down) * np.sqrt(length) / 4
        constant = ((drift_up + drift_down + 2 * drift) / 4 - square) * length
        ranges[step], tables[step] = (logs[0], logs[1] - logs[0]), np.column_stack([constant, linear, square])
    return ranges, tables


@compiled
def _walk(ranges, tables, moves, logs):
    """Take `logs` through the steps, in place. `moves` are the Brownian motion's, as (step, path)."""
    for step in range(len(tables)):
        table, lowest, density = tables[step], ranges[step, 0], 1 / ranges[step, 1]
        for path in range(logs.size):
            place = min(max((logs[path] - lowest) * density, 0.0), NODES - 1.001)
            node, move = int(place), moves[step, path]
            low = table[node, 0] + move * (table[node, 1] + move * table[node, 2])
            high = table[node + 1, 0] + move * (table[node + 1, 1] + move * table[node + 1, 2])
            logs[path] += low + (place - node) * (high - low)


def _brownian_moves(ends, knots, root, paths, random):
    """For each stretch between two `knots`, which are indices of `ends`: its moves as (asset, step, path)."""
    years = ends[knots[1:]] - ends[0]
    values, vectors = np.linalg.eigh(np.kron(np.minimum.outer(years, years), root @ root.T))
    points = qmc.Sobol(values.size, bits=52, seed=random).random(paths)
    motions = ((vectors * np.sqrt(values))[:, ::-1] @ ndtri(points).T).reshape(years.size, len(root), paths)
    for (first, last), total in zip(pairwise(knots), np.diff(motions, axis=0, prepend=0), strict=True):
        lengths = np.diff(ends[first : last + 1])[:, None]
        moves = (root @ random.standard_normal((len(root), lengths.size * paths))).reshape(len(root), -1, paths)
        moves *= np.sqrt(lengths)
        moves += (total - moves.sum(1))[:, None] * (lengths / lengths.sum())
        yield moves


def _values(trade, market, levels):
    """Each path's, from {date: its levels}."""
    if trade.kind == "autocallable":
        return on_paths(trade, market, levels)
    excess = trade.sign * (levels[trade.expiry] - trade.product["strike"])
    return market.discount(trade.expiry) * (excess > 0 if trade.kind == "digital" else np.maximum(excess, 0))


def simulate(trade, markets, steps=STEPS, replicates=REPLICATES, paths=PATHS):
    """(replicate, market, [finer, coarser]): the mean values of a trade that has no past, on common draws."""
    coarse, assets = _step_ends(trade, markets, steps), len(trade.weights)
    fine = np.interp(np.arange(2 * coarse.size - 1) / 2, np.arange(coarse.size), coarse)
    dates = np.searchsorted(coarse, trade.ahead or [trade.expiry])
    even = np.searchsorted(coarse, np.linspace(trade.now, trade.expiry, KNOTS, endpoint=False))
    knots = np.union1d(dates, even if dates.size < KNOTS else 0)
    root = np.linalg.cholesky(np.where(np.eye(assets), 1.0, trade.market.correlation))
    walks = [
        [[_tabulated(each, asset, ends) for asset in range(assets)] for ends in (fine, coarse)] for each in markets
    ]
    parts = np.array([[forwards(each, coarse, asset) for asset in range(assets)] for each in markets])
    join = {"basket": np.sum, "best_of": np.max, "worst_of": np.min}[trade.underlying]
    random, means = np.random.default_rng(0), np.empty((replicates, len(markets), 2))
    for replicate in range(replicates):
        logs, levels = np.zeros((len(markets), 2, assets, paths)), {}
        stretches = _brownian_moves(fine, 2 * knots, root, paths, random)
        for (first, last), moves in zip(pairwise(knots), stretches, strict=True):
            both = [(moves, slice(2 * first, 2 * last)), (moves[:, ::2] + moves[:, 1::2], slice(first, last))]
            for market, walk, asset in np.ndindex(logs.shape[:3]):
                (ranges, tables), (own, taken) = walks[market][walk][asset], both[walk]
                _walk(ranges[taken], tables[taken], own[asset], logs[market, walk, asset])
            spots = parts[:, None, :, 0, last, None] * np.exp(logs) + parts[:, None, :, 1, last, None]
            levels[coarse[last]] = join(spots * np.array(trade.weights)[:, None], axis=2)
        for index, market in enumerate(markets):
            means[replicate, index] = _values(trade, market, {t: each[index] for t, each in levels.items()}).mean(1)
    return means


def estimate(means):
    """The value and its error, from (replicate, [finer, coarser])."""
    finer, coarser = means.T
    return finer.mean(), np.hypot(finer.std(ddof=1) / np.sqrt(finer.size), (finer - coarser).mean())
