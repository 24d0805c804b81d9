"""Bad input is refused with its field and its cause; lenient forms mean what they seem to."""

import subprocess
import sys

import pytest

from requote.engine import InvalidRequest
from requote.engine.jobs import parse
from tests.engine import trades as t

DATED = t.market(as_of="2026-12-18T14:30:00Z")
THREE = t.basket()
REFUSALS = [
    (t.request(t.ASIAN, t.market(spot=float("nan"))), "market.assets[0].spot", "not a finite number"),
    (t.request(t.ASIAN, t.market(spot=True)), "market.assets[0].spot", "not a number"),
    (t.request(t.ASIAN, t.market(spot="1,000")), "market.assets[0].spot", "comma"),
    (t.request(t.ASIAN, t.market(spot=10**400)), "market.assets[0].spot", "number"),
    (t.request(t.ASIAN, t.market(volatility=20)), "market.assets[0].volatility", "send 0.2 for 20%"),
    (t.request(t.ASIAN, t.market(rate="5%")), "market.rate", "percentage"),
    (t.request(t.ASIAN, t.market(rate=[{"time": 1, "value": 5}])), "market.rate[0].value", "500%"),
    (t.request(t.ASIAN, t.market(rate=[{"time": -1, "value": 0.05}])), "market.rate", "before as_of"),
    (
        t.request(t.ASIAN, t.market(volatility=[{"time": 0.5, "value": 0.4}, {"time": 1, "value": 0.1}])),
        "market.assets[0].volatility",
        "arbitrage",
    ),
    (t.request(t.ASIAN, t.basket(correlation=-0.6)), "market.correlation", "not positive semi-definite"),
    (t.request(t.ASIAN, {**THREE, "correlation": [[1, 0], [0, 1]]}), "market.correlation", "3 rows"),
    (
        t.request(t.ASIAN, {**THREE, "correlation": [[1, 0.5, 0], [0, 1, 0], [0, 0, 1]]}),
        "market.correlation[0][1]",
        "symm",
    ),
    (t.request(t.ASIAN, {"rate": 0.05}), "market.assets", "at least one"),
    (t.request(t.ASIAN, t.basket((100,) * 101, (0.2,) * 101)), "market.assets", "at most 100"),
    (t.request(t.ASIAN, t.market(as_of=0.2)), "history.fixings", "0.1666666667"),
    (t.request(t.ASIAN, history={"fixings": [{"time": 0.5, "spots": [1]}]}), "history.fixings[0].time", "after as_of"),
    (t.request(t.ASIAN, history={"fixings": [{"time": 0, "spots": [1, 2]}]}), "history.fixings[0].spots", "1 assets"),
    (t.request(t.ASIAN, history={"fixings": [{"time": 0, "spots": [n]} for n in (1, 2)]}), "history.fixings", "differ"),
    (t.request({**t.CLIQUET, "local_cap": -0.1}), "product.local_cap", "under the local_floor"),
    (t.request({**t.ASIAN, "strik": 1}), "product.strik", "Did you mean strike"),
    (t.request({**t.ASIAN, "type": "asain"}), "product.type", "european, digital, asian"),
    (t.request({**t.ASIAN, "strike": "float"}), "product.strike", "floating"),
    (t.request({**t.ASIAN, "fixings": [0.5, 0.25]}), "product.fixings", "must increase"),
    (t.request({**t.ASIAN, "expiry": 0.9}), "product.fixings.end", "after the expiry"),
    (t.request({**t.ASIAN, "fixings": t.steps(10**9)}), "product.fixings.count", "10000"),
    (t.request({**t.ASIAN, "weights": [1, 1]}), "product.weights", "2 given"),
    (t.request({**t.GEOMETRIC, "weights": [1, -1, 1]}, THREE), "product.weights", "negative"),
    (t.request({**t.EUROPEAN, "expiry": "03/04/2027"}, DATED), "product.expiry", "ambiguous"),
    (t.request({**t.EUROPEAN, "expiry": "2027-02-30"}, DATED), "product.expiry", "not a date"),
    (t.request({**t.EUROPEAN, "expiry": "2027-03-04T10:00"}, DATED), "product.expiry", "time zone"),
    (t.request(t.EUROPEAN, DATED), "product.expiry", "dates or numbers"),
    (t.request({**t.EUROPEAN, "expiry": "2027-03-04"}, t.market(as_of=None)), "market.as_of", "required"),
    (t.request({**t.EUROPEAN, "expiry": 2027}), "product.expiry", "limit is 100"),
    (t.request(t.ASIAN, model={**t.MERTON, "jump_mean": [0, 0]}), "model.jump_mean", "2 given"),
    (t.request(t.ASIAN, accuracy={"paths": 100, "std_error": 1}), "accuracy", "one target"),
    (t.request(t.ASIAN, seed=2**53), "method.seed", "9,007,199,254,740,991"),
    (t.request(t.ASIAN, bump=1), "method.bump", "central or forward"),
    (t.request({**t.EUROPEAN, "expiry": 50}, THREE, steps_per_year=10**5), "method.steps_per_year", "dimensions"),
    ([], "body", "not an object"),
]


@pytest.mark.parametrize(
    ("data", "field", "cause"), REFUSALS, ids=[f"{field}: {cause}" for _, field, cause in REFUSALS]
)
def test_refusal_names_the_field_and_the_cause(data, field, cause):
    with pytest.raises(InvalidRequest) as refusal:
        parse("quote", data)
    assert [error.field for error in refusal.value.errors] == [field]
    assert cause in refusal.value.errors[0].message


def test_case_and_quoted_numbers_make_no_difference():
    loose = {"type": "European", "option": " CALL", "strike": "100", "expiry": "1"}
    assert t.price(t.request(loose, t.market("100", "0.2"))).price == pytest.approx(t.black_scholes(), abs=1e-10)


def test_validation_never_imports_numba():
    controls = {"controls": ["geometric_asian", "delta_hedge"], "importance_sampling": True}
    requests = [
        t.request(t.ASIAN, model=t.MERTON, wanted=["delta"], **controls),
        t.request(t.DIGITAL, closed_form=True),
    ]
    script = f"from requote.engine.jobs import parse; [parse('quote', r) for r in {requests}]"
    script += "; import sys; print('numba' in sys.modules)"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "False\n"
    )
