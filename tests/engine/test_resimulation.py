"""Re-quotes: right whatever has moved, and the rules for keeping and refining anchors."""

import copy
from functools import cache

import pytest

from requote.engine import Pricer
from requote.engine.anchors.anchor import NUMERICS, Anchor, keep, trade_key
from requote.engine.anchors.refinement import refinement
from requote.engine.jobs import parse
from tests.engine import trades as t

START = {"time": 0, "spots": [100, 95]}
PRODUCTS = {
    "european": {**t.EUROPEAN, "underlying": "worst_of", "strike": 90},
    "digital": t.DIGITAL,
    "asian": {**t.ASIAN, "fixings": t.steps(4)},
    "cliquet": t.CLIQUET,
    "barrier": t.BARRIER,
    "lookback": {**t.LOOKBACK, "monitoring": "continuous"},
}


def _before():
    market = t.basket((100, 95), (0.2, 0.3), as_of=0.24)
    market["assets"][0]["dividends"] = [{"time": 0.255, "amount": 1}, {"time": 0.6, "amount": 1}]
    return market


def _everything_moved():
    """Past a fixing and a dividend, with another dividend moved."""
    market = t.basket((100.2, 96), (0.21, 0.29), correlation=0.35, rate=0.048, as_of=0.26)
    market["assets"][0]["dividends"] = [{"time": 0.62, "amount": 1.1}]
    return market


def _data(product, model, moved, paths, **method):
    method = {"preset": "crude", "steps_per_year": 8, **method}
    if not moved:
        return t.request(
            PRODUCTS[product], _before(), {"paths": paths}, t.MODELS[model], {"fixings": [START]}, **method
        )
    changes = {"merton": {"jump_intensity": 2.2, "jump_mean": -0.055}, "black_scholes": {}}.get(
        model, {"vol_of_vol": 0.45}
    )
    history = {"fixings": [START, {"time": 0.25, "spots": [101, 95.5]}]}
    return t.request(
        PRODUCTS[product], _everything_moved(), {"paths": paths}, t.MODELS[model] | changes, history, **method
    )


@cache
def _cold(product, model, moved):
    data = _data(product, model, moved, 2**16, sampler="sobol", construction="bridge", resimulation="aligned")
    return t.finish(data, 3 if moved else 1)


@pytest.mark.parametrize("forwards", [True, False], ids=["later", "earlier"])
@pytest.mark.parametrize("coupling", ["aligned", "mirrored"])
@pytest.mark.parametrize("model", t.MODELS)
@pytest.mark.parametrize("product", PRODUCTS)
def test_requote_agrees_with_a_cold_quote_when_everything_has_moved(product, model, coupling, forwards):
    anchor, cold = _cold(product, model, not forwards).anchor, _cold(product, model, forwards).result
    warm = t.price(_data(product, model, forwards, 2**13, resimulation=coupling), 2, [anchor])
    assert t.within(warm, cold.price, other_error=cold.std_error)
    assert warm.anchor.correlation > 0.75
    assert warm.method.resimulation == coupling


def test_anchor_is_simulated_on_its_own_grid():
    def data(steps_per_year):
        return t.request(
            t.EUROPEAN,
            None,
            {"paths": 2**16},
            t.HESTON,
            steps_per_year=steps_per_year,
            closed_form=False,
            resimulation="aligned",
        )

    coarse, cold = t.finish(data(1)), t.price(data(16), 2)
    assert not t.within(coarse.result, cold.price, 5, cold.std_error)
    assert t.within(t.price(data(16), 3, [coarse.anchor]), cold.price, other_error=cold.std_error)


def test_requote_error_includes_the_anchors_error():
    loose = t.finish(t.request(t.ASIAN, None, {"paths": 4096}, preset="crude", resimulation="aligned"))
    data = t.request(t.ASIAN, t.market(100.01), {"paths": 4096}, preset="crude", resimulation="aligned")
    result = t.price(data, 1, [loose.anchor])
    # Two independent estimates of equal size get equal weight, and so 1/√2 of the error.
    assert result.anchor.beta == pytest.approx(0.5, abs=0.05)
    assert result.std_error == pytest.approx(loose.result.std_error / 2**0.5, rel=0.05)


def test_useless_anchor_means_a_cold_quote():
    far = t.finish(t.request(t.CLIQUET, t.market(volatility=0.9), {"paths": 128})).anchor
    data = t.request(t.CLIQUET, None, {"std_error": 0.005}, controls=[])
    assert t.price(data, 1, [far]) == t.price(data, 1)


@pytest.mark.parametrize("damage", [{"inputs": "{"}, {"inputs": "{}"}, {"numerics": NUMERICS - 1}, {"id": "another"}])
def test_unreadable_anchor_means_a_cold_quote(damage):
    data = t.request(t.ASIAN, resimulation="aligned")
    damaged = t.finish(data).anchor.model_copy(update=damage)
    assert t.price(data, 1, [damaged]) == t.price(data, 1)


def test_biased_price_is_never_an_anchor():
    assert t.finish(t.request(t.ASIAN, None, {"paths": 4096}, moment_matching="normals_mean")).anchor is None


def test_closed_form_is_an_exact_anchor():
    anchor = t.finish(t.request(t.EUROPEAN)).anchor
    result = t.price(t.request(t.EUROPEAN, t.market(100.1), resimulation="aligned"), 1, [anchor])
    assert result.anchor.std_error == 0 and result.paths > 0
    assert t.within(result, t.black_scholes(100.1))


def test_anchor_survives_json():
    anchor = t.finish(t.request(t.ASIAN, wanted=["delta"])).anchor
    assert Anchor.model_validate_json(anchor.model_dump_json()) == anchor


def test_key_is_the_trade_however_it_is_written():
    def key(product=t.ASIAN, at=None, **more):
        return trade_key(parse("quote", t.request(product, at, **more)))

    listed = {**t.ASIAN, "option": "CALL", "fixings": [n / 6 for n in range(1, 7)], "expiry": 1, "weights": [1]}
    assert key() == key(listed) == key(at=t.market(90, 0.3, as_of=0.1))
    assert len({key(), key({**t.ASIAN, "strike": 101}), key(model=t.MERTON), key(at=t.market(name="ACME"))}) == 4
    assert key(resimulation="off") is None and key(preset="crude") is None


def _anchor(spot, std_error, **fields):
    base = t.finish(t.request(t.ASIAN, t.market(spot), {"std_error": 0.01})).anchor
    return base.model_copy(update={"std_error": std_error, "stream": hash((spot, std_error)), **fields})


def test_looser_price_never_evicts_a_tighter_one_at_the_same_inputs():
    assert [anchor.std_error for anchor in keep([_anchor(100, 0.001)], _anchor(100, 0.01))] == [0.001]


def test_the_tightest_and_the_latest_are_kept():
    stored = []
    for spot, error in [(100, 0.005), (101, 0.001), (102, 0.008), (103, 0.009)]:
        stored = keep(stored, _anchor(spot, error))
    assert [anchor.std_error for anchor in stored] == [0.001, 0.009]


def test_only_trades_that_are_requoted_are_refined():
    once = keep([], _anchor(100, 0.009))
    assert refinement(once) is None
    wanted = refinement(keep(once, _anchor(101, 0.0095).with_accounts(work=1e9)))
    assert wanted.accuracy.std_error < 0.009
    assert wanted.market.assets[0].spot == 101


def test_refinement_recentres_an_anchor_that_the_market_has_left():
    pricer = Pricer()
    data = t.request(
        t.CLIQUET, None, {"std_error": 0.0005}, history={"fixings": [{"time": 0, "spots": [100]}]}, seed=1, controls=[]
    )

    def quote(spot):
        moved = copy.deepcopy(data)
        moved["market"]["assets"][0]["spot"] = spot
        return pricer.quote(moved)

    def until_refined(spot):
        """The first quote on the way."""
        results = []
        while not pricer.refine():
            assert len(results) < 40
            results.append(quote(spot + 0.01 * len(results)))
        return results[0]

    until_refined(100)
    assert pricer.refine() == 0
    away = until_refined(110)
    back = quote(110.2)
    assert back.anchor.std_error < 0.8 * 0.0005
    assert back.paths < away.paths / 4


def test_far_quote_with_the_same_seed_leaves_the_tightest_anchor():
    tight, far = (_anchor(spot, error, stream=7) for spot, error in [(100, 0.001), (150, 0.01)])
    assert [anchor.std_error for anchor in keep([tight], far)] == [0.001, 0.01]
