"""Identities that hold for any valid request, over requests that Hypothesis makes up from a fixed seed."""

import math

from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from tests.engine import trades as t

seeded = settings(
    max_examples=60,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
ASSET = st.fixed_dictionaries(
    {
        "spot": st.floats(50, 200),
        "volatility": st.just(0.0) | st.floats(0, 0.7),
        "dividend_yield": st.floats(-0.05, 0.1),
        "dividends": st.lists(
            st.fixed_dictionaries({"time": st.floats(-1, 4), "amount": st.floats(0, 80)}), max_size=2
        ),
    }
)
MARKET = st.fixed_dictionaries(
    {
        "rate": st.floats(-0.05, 0.2),
        "assets": st.lists(ASSET, min_size=1, max_size=3),
        "correlation": st.floats(-0.5, 1),
    }
)
MODEL = st.sampled_from(list(t.MODELS.values()))
EXPIRY = st.floats(0.001, 3)
STRIKE = st.just(0.0) | st.floats(0, 400)
OPTION = st.sampled_from(["call", "put"])
UNDERLYING = st.sampled_from(["basket", "best_of", "worst_of"])


def quote(product, market, model, seed=1, wanted=None, **method):
    return t.price(t.request(product, market, {"paths": 4096}, model, wanted=wanted, steps_per_year=4, **method), seed)


def agree(total, expected, *results):
    return abs(total - expected) <= 5 * math.hypot(*(result.std_error for result in results)) + 1e-7


@seeded
@given(MARKET, MODEL, EXPIRY, STRIKE)
def test_put_call_parity(market, model, expiry, strike):
    market = {**market, "assets": [{**asset, "dividends": []} for asset in market["assets"]]}
    terms = {"type": "european", "strike": strike, "expiry": expiry}
    call, put = (quote({**terms, "option": option}, market, model, seed) for seed, option in enumerate(("call", "put")))
    assets = [asset["spot"] * math.exp(-asset["dividend_yield"] * expiry) for asset in market["assets"]]
    assert agree(
        call.price - put.price, sum(assets) / len(assets) - strike * math.exp(-market["rate"] * expiry), call, put
    )


@seeded
@given(
    MARKET,
    MODEL,
    EXPIRY,
    STRIKE,
    OPTION,
    UNDERLYING,
    st.floats(20, 300),
    st.sampled_from(["up", "down"]),
    st.booleans(),
)
def test_in_plus_out_is_the_european(market, model, expiry, strike, option, underlying, level, direction, continuous):
    terms = {"type": "european", "option": option, "strike": strike, "expiry": expiry, "underlying": underlying}
    monitoring = "continuous" if continuous else t.steps(3, expiry)
    barrier = {**terms, "type": "barrier", "barrier": level, "direction": direction, "monitoring": monitoring}
    knock_in, knock_out = (
        quote({**barrier, "knock": knock}, market, model, seed) for seed, knock in enumerate(("in", "out"))
    )
    european = quote(terms, market, model, 3)
    assert agree(knock_in.price + knock_out.price, european.price, knock_in, knock_out, european)


@seeded
@given(MARKET, MODEL, EXPIRY, UNDERLYING, st.floats(-0.3, 0.1), st.floats(0, 0.4))
def test_cliquet_lies_within_its_bounds(market, model, expiry, underlying, floor, width):
    bounds = {"global_floor": floor, "global_cap": floor + width, "underlying": underlying}
    result = quote({"type": "cliquet", "start": 0, "resets": t.steps(3, expiry), **bounds}, market, model)
    value = result.price * math.exp(market["rate"] * expiry)
    assert agree(value, min(max(value, floor), floor + width), result)


@seeded
@given(MARKET, MODEL, EXPIRY, STRIKE | st.just("floating"), OPTION, UNDERLYING, st.sampled_from(["asian", "lookback"]))
def test_order_of_the_assets_does_not_matter(market, model, expiry, strike, option, underlying, kind):
    dates = {"fixings" if kind == "asian" else "monitoring": t.steps(3, expiry)}
    product = {"type": kind, "option": option, "strike": strike, "expiry": expiry, "underlying": underlying, **dates}
    one = quote(product, market, model, wanted=["delta", "gamma", "vega", "rho", "theta"])
    other = quote(product, {**market, "assets": market["assets"][::-1]}, model, 2)
    assert agree(one.price, other.price, one, other)
