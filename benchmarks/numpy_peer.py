"""Lidebrandt's Asian call as a careful NumPy user would write it: in chunks that fit the cache, with PCG64."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from benchmarks.trades import HESTON, MERTON, VOLATILITIES
from requote.engine.numerics.arrays import Grid

STEPS, YEARS, RATE = 18, 3.0, 0.05
_DT = YEARS / STEPS

Levels = Callable[[np.random.Generator, int], Grid]


def black_scholes(random: np.random.Generator, paths: int, assets: int = 1) -> Grid:
    sigma = np.array(VOLATILITIES[:assets])[:, None]
    logs = random.standard_normal((STEPS, assets, paths))
    logs *= sigma * np.sqrt(_DT)
    logs += (RATE - sigma**2 / 2) * _DT
    np.cumsum(logs, axis=0, out=logs)
    return np.exp(logs, out=logs).mean(axis=1)


def merton(random: np.random.Generator, paths: int) -> Grid:
    sigma, rate, a, b = VOLATILITIES[0], MERTON["jump_intensity"], MERTON["jump_mean"], MERTON["jump_volatility"]
    counts = random.poisson(rate * _DT, (STEPS, paths))
    logs = random.standard_normal((STEPS, paths)) * (sigma * np.sqrt(_DT))
    logs += a * counts + b * np.sqrt(counts) * random.standard_normal((STEPS, paths))
    logs += (RATE - sigma**2 / 2 - rate * np.expm1(a + b**2 / 2)) * _DT
    return np.exp(np.cumsum(logs, axis=0))


def heston(random: np.random.Generator, paths: int) -> Grid:
    """Andersen's QE scheme with the martingale correction, one step a fixing."""
    kappa, theta, xi, rho = (
        HESTON[name] for name in ("mean_reversion", "long_run_variance", "vol_of_vol", "spot_correlation")
    )
    decay = np.exp(-kappa * _DT)
    k2, k3 = _DT / 2 * (kappa * rho / xi - 0.5) + rho / xi, _DT / 2 * (1 - rho**2)
    lean = k2 + k3 / 2
    v, logs = np.full(paths, VOLATILITIES[0] ** 2), np.zeros((STEPS + 1, paths))
    for step in range(STEPS):
        driver, own = random.standard_normal((2, paths))
        m = theta + (v - theta) * decay
        psi = xi**2 * (1 - decay) / kappa * (v * decay + theta * (1 - decay) / 2) / m**2
        inverse = 2 / np.minimum(psi, 1.5)
        b2 = inverse - 1 + np.sqrt(inverse * (inverse - 1))
        a = m / (1 + b2)
        after = a * (np.sqrt(b2) + driver) ** 2
        correction = lean * b2 * a / (1 - 2 * lean * a) - np.log(1 - 2 * lean * a) / 2
        wide = psi > 1.5
        p = (psi[wide] - 1) / (psi[wide] + 1)
        beta = (1 - p) / m[wide]
        after[wide] = np.maximum(np.log((1 - p) / ndtr(-driver[wide])), 0) / beta
        correction[wide] = np.log(p + beta * (1 - p) / (beta - lean))
        move = k2 * after - correction - k3 / 2 * v + np.sqrt(k3 * (v + after)) * own
        logs[step + 1], v = logs[step] + RATE * _DT + move, after
    return np.exp(logs[1:])


def asian_call(levels: Levels, paths: int, chunk: int) -> tuple[float, float]:
    """The price and its standard error. `levels` gives (fixing, path), relative to a spot of 100."""
    random, total, squares = np.random.default_rng(1), 0.0, 0.0
    for _ in range(paths // chunk):
        payoffs = np.maximum(100 * levels(random, chunk).mean(axis=0) - 100, 0)
        total, squares = total + payoffs.sum(), squares + payoffs @ payoffs
    discount, mean = np.exp(-RATE * YEARS), total / paths
    return discount * mean, discount * np.sqrt((squares / paths - mean**2) / paths)
