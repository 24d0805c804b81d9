"""A plain NumPy pricer, written from the API's conventions alone. It shares no code with the engine.

It takes requests whose times are numbers and whose schedules are lists, under Black-Scholes or Merton. Continuous
monitoring is exact for one asset without jumps, and is not for anything else.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

REPLICATES = 32


def accrued(curve, now, time, power=1):
    """Rate × time, or with `power` 2 the total variance: linear between pillars, which must reach `time`."""
    if not isinstance(curve, list):
        return curve**power * (time - now)
    totals = [pillar["value"] ** power * (pillar["time"] - now) for pillar in curve]
    return np.interp(time, [now, *(pillar["time"] for pillar in curve)], [0, *totals])


def level_of(product, spots):
    """`spots` is (…, asset)."""
    kind, assets = product.get("underlying", "basket"), np.shape(spots)[-1]
    values = np.multiply(spots, product.get("weights", 1 / assets if kind == "basket" else 1))
    return {"basket": np.sum, "best_of": np.max, "worst_of": np.min}[kind](values, axis=-1)


def observations(product):
    lists = [product[name] for name in ("fixings", "resets", "monitoring") if isinstance(product.get(name), list)]
    return sorted({product[name] for name in ("start", "expiry") if name in product}.union(*lists))


def _grid(product, market, now):
    times = observations(product)
    curves = [market["rate"]]
    for asset in market["assets"]:
        curves += [asset["volatility"], asset.get("dividend_yield"), asset.get("dividends")]
    events = [each["time"] for curve in curves if isinstance(curve, list) for each in curve]
    return np.array([now, *sorted({time for time in times + events if now < time <= times[-1]})])


def _simulate(request, grid, points, random):
    """The spots at each time of the grid, and the first asset's lowest and highest between them."""
    market, model = request["market"], request.get("model", {})
    assets, now, steps = market["assets"], grid[0], grid.size - 1
    shape = (REPLICATES * points, len(assets))
    net = qmc.Sobol(max(steps * len(assets), 1), seed=random).random(points)
    normals = ndtri((net + random.random((REPLICATES, 1, net.shape[1]))) % 1).reshape(shape[0], -1)
    correlation = market.get("correlation", 0)
    if not isinstance(correlation, list):
        correlation = correlation + (1 - correlation) * np.eye(len(assets))
    mixing = np.linalg.cholesky(correlation)
    variances = np.diff([accrued(asset["volatility"], now, grid, 2) for asset in assets]).T
    rates = accrued(market["rate"], now, grid)
    carries = np.diff([rates - accrued(asset.get("dividend_yield", 0), now, grid) for asset in assets]).T
    spots = np.full(shape, [asset["spot"] for asset in assets], float)
    path, low, high = {now: spots}, spots[:, 0], spots[:, 0]
    for step, time in enumerate(grid[1:]):
        shocks = normals[:, step * len(assets) : (step + 1) * len(assets)] @ mixing.T
        moves = carries[step] - variances[step] / 2 + np.sqrt(variances[step]) * shocks
        if model.get("type") == "merton":
            mean, deviation = np.array(model["jump_mean"]), np.array(model["jump_volatility"])
            expected = np.array(model["jump_intensity"]) * (time - grid[step])
            jumps = random.poisson(expected, shape)
            moves += random.normal(jumps * mean, np.sqrt(jumps) * deviation)
            moves -= expected * np.expm1(mean + deviation**2 / 2)
        if request["product"].get("monitoring") == "continuous":
            reach = np.sqrt(moves[:, 0] ** 2 + 2 * variances[step, 0] * random.exponential(size=shape[0]))
            low = np.minimum(low, spots[:, 0] * np.exp((moves[:, 0] - reach) / 2))
            high = np.maximum(high, spots[:, 0] * np.exp((moves[:, 0] + reach) / 2))
        cash = [sum(paid["amount"] for paid in asset.get("dividends", []) if paid["time"] == time) for asset in assets]
        path[time] = spots = np.maximum(spots * np.exp(moves) - cash, 0)
        low = np.minimum(low, spots[:, 0])
    return path, low, high


def payoffs(product, levels, low=None, high=None):
    """`levels` maps each observed time to the level on each path; `low` and `high` are its monitored extremes."""
    kind, sign, strike = product["type"], 1 if product.get("option") == "call" else -1, product.get("strike")
    final = levels[observations(product)[-1]]
    if kind == "cliquet":
        chain = np.array([levels[time] for time in (product["start"], *product["resets"])])
        returns = np.clip(chain[1:] / chain[:-1] - 1, product.get("local_floor", -1), product.get("local_cap", np.inf))
        return np.clip(returns.sum(0), product.get("global_floor", -np.inf), product.get("global_cap", np.inf))
    if kind == "asian":
        fixed = np.array([levels[time] for time in product["fixings"]])
        average = fixed.prod(0) ** (1 / len(fixed)) if product.get("average") == "geometric" else fixed.mean(0)
        return np.maximum(sign * (final - average if strike == "floating" else average - strike), 0)
    if kind == "lookback" and strike == "floating":
        return np.maximum(final - low if sign > 0 else high - final, 0)
    if kind == "lookback":
        return np.maximum(high - strike if sign > 0 else strike - low, 0)
    vanilla = np.maximum(sign * (final - strike), 0)
    if kind == "barrier":
        touched = high >= product["barrier"] if product["direction"] == "up" else low <= product["barrier"]
        return np.where(touched == (product["knock"] == "in"), vanilla, product.get("rebate", 0))
    return vanilla if kind == "european" else 1.0 * (vanilla > 0)


def plain_price(request, points=1024, seed=1):
    """The price and its standard error, from randomly shifted Sobol points."""
    product, market, history = request["product"], request["market"], request.get("history", {})
    now, monitoring = market.get("as_of", 0), product.get("monitoring")
    path, low, high = _simulate(request, _grid(product, market, now), points, np.random.default_rng(seed))
    path |= {past["time"]: np.full_like(path[now], past["spots"]) for past in history.get("fixings", [])}
    levels = {time: level_of(product, spots) for time, spots in path.items()}
    if monitoring == "continuous":
        watched = [level_of(product, low[:, None]), level_of(product, high[:, None]), *levels.values()]
    else:
        watched = [levels[time] for time in monitoring or [now] if time in levels]
    low = np.min(watched, axis=0, initial=history.get("minimum", np.inf))
    high = np.max(watched, axis=0, initial=history.get("maximum", -np.inf))
    discount = np.exp(-accrued(market["rate"], now, observations(product)[-1]))
    means = product.get("notional", 1) * discount * payoffs(product, levels, low, high).reshape(REPLICATES, -1).mean(1)
    return means.mean(), means.std(ddof=1) / np.sqrt(REPLICATES)
