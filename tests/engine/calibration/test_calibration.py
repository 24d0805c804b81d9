import math

import numpy as np
import pytest

from benchmarks import calibration as peer
from requote.engine import InvalidRequest, Pricer
from requote.engine.jobs import parse
from tests.engine.calibration import chains as c


def calibrate(quotes, market=c.MARKET, **fields):
    return Pricer().calibrate({"market": market, "quotes": quotes, **fields})


def repriced(result, quote, option="put"):
    product = {"type": "european", "option": option, "strike": quote.strike, "expiry": quote.expiry}
    return Pricer().quote({"product": product, "market": result.market, "model": result.model})


def yields(result):
    return [pillar["value"] for pillar in result.market["assets"][0]["dividend_yield"]]


def test_parity_finds_the_yield_and_only_sides_out_of_the_money_are_used():
    quotes = c.prices()
    result = calibrate(quotes)
    assert yields(result) == pytest.approx([c.YIELD] * 3, abs=1e-9)
    assert len(result.fit.quotes) == len(result.fit.dropped) == len(quotes) // 2
    for each in result.fit.quotes:
        assert (quotes[each.index]["option"] == "call") == (each.strike > c.forward(each.expiry))
        assert each.volatility == pytest.approx(c.smile(each.expiry, each.strike), abs=1e-8)
    assert result.fit.max_error < 3e-4 and not result.warnings


def test_a_put_on_ruin_is_dropped():
    quotes = [*c.prices([5], 21), {"expiry": 5, "strike": 5, "option": "put", "price": 0.25}]
    result = calibrate(quotes)
    assert [each.index for each in result.fit.dropped if "ruin" in each.reason] == [len(quotes) - 1]
    assert result.fit.max_error < 3e-4


def test_stale_prices_move_neither_the_forward_nor_the_smile():
    quotes = c.prices([1], 41)
    stale = {31: 1.5, 44: -1.5, 80: 3.0}  # a put and a call near the money, and the last call of the wing
    for index, error in stale.items():
        quotes[index]["price"] += error
    result = calibrate(quotes)
    assert yields(result) == pytest.approx([c.YIELD], abs=1e-9)
    assert {each.index for each in result.fit.dropped if "stale" in each.reason} == set(stale)
    assert result.fit.max_error < 3e-4


@pytest.mark.parametrize(
    ("quote", "reason"),
    [
        ({"expiry": 0, "price": 1}, "expired"),
        ({"bid": 0, "ask": 0.05}, "no bid"),
        ({"bid": 2, "ask": 1}, "above its ask"),
        ({"price": 0}, "zero"),
        ({"volatility": 1e-5}, "zero"),
        ({"price": 150}, "too high"),
        ({"price": 1e-9}, "too small"),
        ({"expiry": 0.5, "strike": 50, "price": 40}, "intrinsic"),
        ({"strike": 100, "option": "put", "bid": 5, "ask": 9}, "quoted again"),
        ({"strike": 2000, "price": 0.05}, "10 deviations"),
    ],
)
def test_unusable_quote_is_listed_with_its_reason(quote, reason):
    result = calibrate([{"expiry": 1, "strike": 123, "option": "call", **quote}, *c.prices([1])])
    assert result.fit.dropped[0].index == 0 and reason in result.fit.dropped[0].reason
    assert result.fit.max_error < 3e-4


def test_calls_alone_are_all_used_with_a_warning_about_the_yield():
    calls = [quote for quote in c.prices() if quote["option"] == "call"]
    assert "no_parity" in [each.code for each in calibrate(calls).warnings]
    result = calibrate(calls, {"rate": c.RATE, "assets": [{"spot": c.SPOT, "dividend_yield": c.YIELD}]})
    assert not result.fit.dropped and not result.warnings and result.fit.max_error < 3e-4


def test_wide_quotes_give_way_to_tight_ones():
    quotes = [
        c.two_way(q, 0.5, 0.3) if at // 2 % 3 == 1 else c.two_way(q, 0.01) for at, q in enumerate(c.prices([2], 22))
    ]
    fit = calibrate(quotes).fit
    assert fit.inside_spread == 1 and fit.max_error > 0.005
    assert max(abs(each.fitted - c.smile(2, each.strike)) for each in fit.quotes) < 0.001


def test_large_chain_gives_a_compact_surface_on_which_quotes_reprice_as_fitted():
    noise = np.random.default_rng(1)
    quotes = [c.two_way(quote, 0.03, noise.uniform(-0.02, 0.02)) for quote in c.prices([0.1, 0.25, 0.5, 1, 2, 3], 101)]
    result = calibrate(quotes)
    surface = result.market["assets"][0]["volatility"]
    assert len(surface["quotes"]) < 100 < 400 < len(result.fit.quotes)
    assert (surface["spot"], surface["as_of"]) == (c.SPOT, 0)
    assert result.fit.inside_spread > 0.97
    for each in result.fit.quotes[::97]:
        mean = c.SPOT * math.exp((c.RATE - yields(result)[[0.1, 0.25, 0.5, 1, 2, 3].index(each.expiry)]) * each.expiry)
        quote = repriced(result, each)
        assert quote.price == pytest.approx(c.black("put", each.expiry, each.strike, each.fitted, mean), abs=1e-7)
        assert not quote.warnings


def test_many_short_expiries_take_no_nodes_and_no_slice_from_the_long_ones():
    expiries = [*(day / 365 for day in range(3, 150, 2)), 1, 2, 3, 5]
    result = calibrate([c.two_way(quote, 0.002) for quote in c.prices(expiries, 15)], exercise="european")
    assert max(abs(each.fitted - each.volatility) for each in result.fit.quotes if each.expiry >= 1) < 5e-4


def test_wide_quotes_at_low_strikes_have_nodes_among_them():
    quotes = [{"expiry": 3, "strike": strike / 2, "volatility": 0.25} for strike in range(40, 460)]
    nodes = [each["strike"] for each in calibrate(quotes).market["assets"][0]["volatility"]["quotes"]]
    assert len(nodes) < 30 and np.diff(np.log(nodes)).max() < 0.4


def test_model_that_misses_the_quotes_says_so():
    quotes = [{"expiry": t, "strike": k, "volatility": c.smile(t, k) + 0.05 * (t == 1)} for t, k in c.points()]
    (warning,) = [each for each in calibrate(quotes, model="heston").warnings if each.code == "quotes_missed"]
    assert "The best heston misses" in warning.message


@pytest.mark.parametrize("model", ["local_volatility", "stochastic_local_volatility", "heston", "merton"])
def test_returned_market_reprices_as_fitted_with_cash_dividends(model):
    market = {"rate": c.RATE, "assets": [{"spot": c.SPOT, "dividends": [{"time": 0.5, "amount": 3}]}]}
    quotes = [{"expiry": years, "strike": strike, "volatility": c.smile(years, strike)} for years, strike in c.points()]
    result = calibrate(quotes, market, model=model)
    for each in result.fit.quotes[2::7]:
        mean = (c.SPOT - 3 * math.exp(-c.RATE * 0.5) * (each.expiry > 0.5)) * math.exp(c.RATE * each.expiry)
        quote, expected = repriced(result, each), c.black("put", each.expiry, each.strike, each.fitted, mean)
        assert quote.price == pytest.approx(expected, abs=1e-5 + 4 * quote.std_error)


def test_arbitrage_among_volatilities_is_named():
    quotes = [{"expiry": years, "strike": strike, "volatility": c.smile(years, strike)} for years, strike in c.points()]
    quotes[16]["volatility"] += 0.1
    (warning,) = calibrate(quotes).warnings
    assert warning.code == "quotes_missed" and "quotes[16]" in warning.message


@pytest.mark.parametrize("seed", range(4))
def test_heston_is_recovered_from_quantlibs_prices(seed):
    truth, rows = peer.random_surface(seed)
    error, found = peer.ours(rows)
    assert error < 1e-6
    assert {name: found[name] for name in truth} == pytest.approx(truth, rel=1e-3)


def test_stochastic_local_volatility_has_quantlibs_heston_parameters_and_the_surface():
    truth, rows = peer.random_surface(0)
    quotes = [{"expiry": days / 365, "strike": strike, "volatility": quoted} for days, _, strike, quoted in rows]
    market = {"rate": rows[0][1], "assets": [{"spot": 100}]}
    result, local = calibrate(quotes, market, model="stochastic_local_volatility"), calibrate(quotes, market)
    expected = {"initial_variance": truth.pop("volatility") ** 2, "mixing": 1}
    assert result.model.pop("type") == "stochastic_local_volatility"
    assert result.model == pytest.approx(expected | truth, rel=1e-3)
    assert (result.market, result.fit) == (local.market, local.fit)


def test_heston_reaches_quantlibs_error_on_a_smile_that_it_cannot_meet():
    rows = [(round(365 * years), c.RATE, strike, c.smile(years, strike)) for years, strike in c.points([0.2, 1, 2], 7)]
    assert peer.ours(rows)[0] == pytest.approx(peer.quantlibs(rows), rel=1e-3)


@pytest.mark.parametrize("truth", [(0.15, 0.4, -0.25, 0.2), (0.3, 4, 0.05, 0.08), (0.1, 0.05, -0.8, 0.3)])
def test_merton_is_recovered_from_his_series(truth):
    volatility, intensity, mean, deviation = truth

    def series(option, years, strike):
        total, growth = 0.0, math.exp(mean + deviation**2 / 2)
        for jumps in range(50):
            chance = math.exp(-intensity * years) * (intensity * years) ** jumps / math.factorial(jumps)
            given = c.forward(years) * growth**jumps * math.exp(-intensity * years * (growth - 1))
            total += chance * c.black(
                option, years, strike, math.sqrt(volatility**2 + jumps * deviation**2 / years), given
            )
        return total

    quotes = [q | {"price": series(q["option"], q["expiry"], q["strike"])} for q in c.prices([0.05, 0.5, 2])]
    result = calibrate(quotes, model="merton")
    assert [result.market["assets"][0]["volatility"], *list(result.model.values())[1:]] == pytest.approx(
        truth, rel=1e-3
    )


@pytest.mark.parametrize(
    ("quote", "fields", "field", "cause"),
    [
        ({"price": 5}, {}, "quotes[0]", "call or put"),
        ({"option": "put", "bid": 5}, {}, "quotes[0]", "bid and ask"),
        ({"volatility": 20}, {}, "quotes[0].volatility", "fraction"),
        ({"volatility": 0.2, "expiry": "2027-03-19"}, {}, "market.as_of", "required"),
        ({"volatility": 0.2, "expiry": -1}, {}, "quotes", "expired"),
        ({"volatility": 0.9, "strike": 1.1}, {}, "market.assets[0].spot", "No strike is near"),
        ({"volatility": 0.2}, {"model": "heston"}, "quotes", "needs 5"),
    ],
)
def test_bad_request_is_refused_before_any_fit(quote, fields, field, cause):
    with pytest.raises(InvalidRequest) as refusal:
        parse("calibration", {"market": c.MARKET, "quotes": [{"expiry": 1, "strike": 100, **quote}], **fields})
    (error,) = refusal.value.errors
    assert error.field == field and cause in error.message
