"""Scripts as trades. Expected values are the built-in twins', Black and Scholes's, or worked by hand."""

import math

import numpy as np
import pytest

from requote.engine import InvalidRequest, Pricer, PricingError
from requote.engine.anchors.anchor import trade_key
from requote.engine.cases.case import PricingCase
from requote.engine.cases.grid import time_grid
from requote.engine.jobs import parse
from tests.engine import trades as t
from tests.engine.pinned.survey import GREEKS
from tests.engine.scripts.writing import DATES, contract_of, script, shown_to, trade_of
from tests.validation.scripts import as_script
from tests.validation.trades import REWRITTEN, random_trade

CALL = "pay(max(spot(0, T) - 100, 0), T)"
NOTE = """
for t in dates:
    if spot(0, t) >= 110:
        pay(1.1, t)
        stop()
    pay(0.01, t)
pay(1, T)"""


def seasoned(code, as_of, *spots, spot=100):
    fixings = [{"time": time, "spots": [each]} for time, each in zip(DATES, spots, strict=False) if each is not None]
    return t.request(script(code), t.market(spot, as_of=as_of), history={"fixings": fixings})


def assert_same_payoffs(request):
    built_in, scripted = trade_of(request), trade_of(as_script(request))
    times = np.union1d(time_grid(built_in, None), time_grid(scripted, None))
    one, other = PricingCase(built_in, times), PricingCase(scripted, times)
    draws = 1.5 * np.random.default_rng(1).standard_normal((times.size, one.factors, 300))
    assert other.on(draws).real_payoffs() == pytest.approx(one.on(draws).payoffs, abs=1e-12 * built_in.size)
    assert other.contract.discontinuous <= one.contract.discontinuous


@pytest.mark.parametrize("model", ["black_scholes", "two_assets"])
def test_built_in_products_as_scripts_pay_the_same_on_every_path(model):
    for cell in REWRITTEN[model]:
        for index in range(15):
            assert_same_payoffs(random_trade(0, cell, index))


CORRIDOR = {"lower": 70, "upper": 140, "expiry": 1, "monitoring": t.steps(4)}
DOUBLE = {**t.EUROPEAN, **CORRIDOR, "type": "double_barrier", "knock": "out", "rebate": 2}
TOUCH = {**CORRIDOR, "type": "touch", "pays_on": "touch"}
PAID_ONCE = [t.EUROPEAN, t.DIGITAL, t.ASIAN, t.GEOMETRIC, t.CLIQUET, t.BARRIER, t.LOOKBACK, DOUBLE, TOUCH]
PAID_ONCE += [{**DOUBLE, "knock": "in"}, {**TOUCH, "pays_on": "no_touch"}]
AT_TOUCH = [
    {**t.BARRIER, "rebate": 2, "rebate_paid": "touch"},
    {**DOUBLE, "rebate_paid": "touch"},
    {**TOUCH, "paid": "touch"},
]


@pytest.mark.parametrize("product", [*PAID_ONCE, *({**each, "payment": 1.1} for each in PAID_ONCE), *AT_TOUCH])
@pytest.mark.parametrize("underlying", ["basket", "best_of", "worst_of"])
def test_so_do_those_on_weighted_assets_whenever_they_pay(product, underlying):
    weights = [0.3, 0.5, 0.2] if underlying == "basket" else [1.1, 1, 0.9]
    assert_same_payoffs(t.request({**product, "underlying": underlying, "weights": weights}, t.basket()))


@pytest.mark.parametrize("model", t.MODELS)
def test_price_and_greeks_are_the_twins_under_every_model(model):
    at = t.market(
        rate=[{"time": 0.5, "value": 0.02}, {"time": 1, "value": 0.04}], dividends=[{"time": 0.4, "amount": 2}]
    )
    request = t.request(t.ASIAN, at, {"paths": 2048}, t.MODELS[model], wanted=GREEKS, preset="crude", steps_per_year=12)
    twin, found = t.price(request), t.price(as_script(request))
    assert found.price == pytest.approx(twin.price) and found.greeks.estimators["delta"] == "pathwise"
    assert found.greeks.delta[0].value == pytest.approx(twin.greeks.delta[0].value)
    assert found.greeks.rho.value == pytest.approx(twin.greeks.rho.value)
    for name in ("gamma", "vega", "theta"):  # their bumps may differ
        one, other = (np.ravel(getattr(each.greeks, name))[0] for each in (found, twin))
        assert t.within(one, other.value, other_error=other.std_error), name


def test_requote_and_comparison():
    pricer, two_calls = Pricer(), script(CALL + "\npay(max(spot('ACME', dates[1]) - 100, 0), dates[1])")
    pricer.quote(t.request(two_calls, t.market(name="ACME"), {"std_error": 0.002}, seed=1))
    request = t.request(two_calls, t.market(101, as_of=0.001, name="ACME"), seed=1)
    warm, legs = pricer.quote(request), [t.black_scholes(101, years=end - 0.001) for end in (0.5, 1)]
    assert warm.anchor.correlation > 0.99 and t.within(warm, sum(legs))
    assert all(t.within(payment.value, leg) for payment, leg in zip(warm.payments, legs, strict=True))
    rows = pricer.compare({"quote": {**request, "accuracy": {"paths": 4096}}}).methods
    assert len(rows) > 5 and all(t.within(row, sum(legs)) for row in rows)


def test_trade_key_is_of_the_terms_alone():
    def key(product, as_of=0):
        return trade_key(parse("quote", t.request(product, t.market(as_of=as_of))))

    lines = ["x = k * n", "pay(x, b)"]
    same = script(lines, {"a": [0.5, 1], "b": 2}, k=1, n=2)
    assert key(same) == key(same, 1.5) == key(script("\n".join(lines), {"b": 2, "a": t.steps(2)}, n=2, k=1))
    others = [{"code": "pay(k, b)"}, {"parameters": {"k": 2, "n": 1}}]
    others += [{"times": times} for times in ({"a": 1, "b": 2}, {"b": 1, "c": 2}, {"a": 2, "b": 1})]
    assert len({key(same), *(key({**same, **change}) for change in others)}) == 6


def test_stopped_trade_needs_no_later_fixing_and_is_worth_nothing():
    for spots in ([100, 115], [100, 115, 90], [None, 115]):
        result = t.price(seasoned(NOTE, 0.8, *spots))
        assert (result.price, result.std_error, [each.code for each in result.warnings]) == (0, 0, ["already_paid"])


def test_missing_fixing_is_refused_only_if_it_can_still_matter():
    with pytest.raises(InvalidRequest, match=r"history\.fixings: The fixing at 0\.5 is past"):
        t.price(seasoned(NOTE, 0.8, 100, None, 100))
    strip = "for t in dates: pay(log(spot(0, t)), t)"
    assert t.within(t.price(seasoned(strip, 0.8)), math.exp(-0.01) * (math.log(100) + 0.03 * 0.2))


def test_observation_now_is_its_fixing_or_else_the_spot_and_its_payment_counts():
    assert t.price(seasoned(NOTE, 0.5, 100, spot=112)).price == 1.1
    assert t.price(seasoned(NOTE, 0.5, 100, 112)).price == 1.1
    coupon = t.price(seasoned(NOTE, 0.5, 100, 100, spot=112)).payments[0]
    assert (coupon.time, coupon.value.value, coupon.value.std_error) == (0.5, 0.01, 0)


def test_script_that_its_past_has_settled_is_exact():
    capped = "pay(min(sum(log(spot(0, t) / 100) ** 2 for t in dates), 0.04), T)"
    result = t.price({**seasoned(capped, 0.6, 130), "greeks": ["delta", "rho"]})
    assert (result.price, result.std_error, result.warnings) == (pytest.approx(0.04 * math.exp(-0.02)), 0, [])
    assert (result.greeks.delta[0].value, result.greeks.rho.value) == (0, pytest.approx(-0.4 * result.price))


@pytest.mark.parametrize(
    ("body", "jumps"),
    [
        ("x = abs(min(s, 120) - sorted(s, r, 100)[1])", False),
        ("x = s - 100 if s > 100 else 0", False),
        ("x = 3 * (s / 100 - 1) * (s >= 100)", False),
        ("if s > x: x = s", False),
        ("if not s <= r: x += 2 * (s - r)", False),
        ("if s > 100: pay(s, T)\nelse: pay(100, T)", False),
        ("if s > 110: s = 110\nelif s < 90: s = 90\nx = s", False),
        ("m = sum(spot(0, t) for t in dates) / 4\nif m > 100: pay(m - 100, T)", False),
        ("if T > dates[0] and s >= 0: x = s", False),
        ("x = s - 99 if s > 100 else 0", True),
        ("x = s - 100 if r > 100 else 0", True),
        ("if s > 110: s = 110\nelif s < 120: s = 90\nx = s", True),
        ("x = max(s // 10, 9)", True),
        ("x = max(s - 100, 0) or 5", True),
        ("x = s > 100", True),
        ("y = s if r > 100 else 0\nx = y if y > 0 else 0", True),
        ("if s > 100: stop()", True),
    ],
)
def test_jumps_are_told_from_kinks(body, jumps):
    contract = contract_of(f"s = spot(0, T)\nx = r = spot(0, dates[0])\n{body}\npay(x, T)")
    assert (contract.discontinuous, contract.has_gradient) == (jumps, not jumps)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("1 / max(s - 100, 0)", "division by zero"),
        ("log(s - 100)", "log"),
        ("sqrt(s - 100)", "root"),
        ("(s - 100) ** 0.3", "power"),
        ("exp(9 * s)", "beyond"),
        ("1e99 * s", "beyond"),
        ("1 / 0 if s < 100 else 0", "division by zero"),
    ],
)
def test_fault_on_a_live_path_fails_the_job_with_its_line(value, cause):
    code = f"s = spot(0, dates[0])\nx = {value}\npay(min(x, 1), T)"
    for request in (seasoned(code, 0), seasoned(code, 0.3, 90)):
        with pytest.raises(PricingError, match=f"line 2, column 5 .*{cause}"):
            t.price(request)


@pytest.mark.parametrize(
    "code",
    [
        "x = spot(0, T) - 100\npay(exp(log(x)) if x > 0 else 0, T)",
        "x = spot(0, T) - 100\nif x <= 0: stop()\npay(sqrt(x) ** 2, T)",
        "x = max(spot(0, T) - 100, 0)\nif x > 0 and 1 / x > 0: pay(x * x / x, T)",
        "pay(sqrt(max(spot(0, T) - 100, 0)) ** 2, T)",
    ],
)
def test_fault_that_no_path_reaches_is_harmless(code):
    request = t.request(t.EUROPEAN, None, {"paths": 4096}, wanted=["delta"], preset="crude", greeks="likelihood_ratio")
    call, found = t.price(request), t.price({**request, "product": script(code)})
    assert (found.price, found.greeks.delta[0].value) == pytest.approx((call.price, call.greeks.delta[0].value))


def test_adjoint_ignores_the_values_of_a_branch_not_taken():
    contract = contract_of("x = spot(0, T) - 100\nif x > 0: pay(x ** 1.5 * sqrt(x) * exp(-log(x)) * x / x, T)")
    seen = shown_to(contract, np.tile([90.0, 100, 110], (4, 1, 1)))
    assert contract.gradient(seen, np.ones(1))[1, 0] == pytest.approx([0, 0, 1])


def test_fault_on_the_engines_artificial_paths_is_harmless():
    """With no drift the shockless path stays at 100, and the importance pilot's tails go below 20."""
    code = "s = spot(0, T)\nx = log(s - 20) + 1 / (abs(s - 100) > 1e-9)\npay(x > -1e9 and s > 100, T)"
    request = t.request(script(code), t.market(rate=0.02), wanted=GREEKS, importance_sampling=True)
    assert t.within(t.price(request), t.black_scholes(rate=0.02, digital=True))


@pytest.mark.parametrize(
    ("code", "size"),
    [
        ("pay(max(spot(0, T) - 5000, 0), T)", 5000),
        ("pay(min(max(spot(0, T) - 5000, 0), 1e12), T)", 5000),
        ("pay(max(spot(0, T) / 5000 - 1, 0), T)", 1),
        ("pay(max(spot(0, T) - 15000, 0), T)", 15000),
        ("pay(1e6 * (spot(0, T) > 50000), T)", 1e6),
        ("pay(min(max(spot(0, T) - 9000, 0) * 100, 1), T)", 1),
        ("pay(spot(0, T) / 5000 - 300 * (spot(0, T) < 1000), T)", 300),
        (NOTE.replace("110", "5500"), 1),
        ("for t in dates: pay(spot(0, t) - 5000, t)", 12000),
    ],
)
def test_size_is_about_what_it_can_pay(code, size):
    assert size / 2 < contract_of(code, at=t.market(5000)).size < 2 * size


@pytest.mark.parametrize("digital", [False, True])
@pytest.mark.parametrize("method", [{"preset": "crude"}, {}])
def test_error_bar_covers_a_rare_loss_beside_regular_coupons(digital, method):
    loss = "100 * (spot(0, T) < 50)" if digital else "max(50 - spot(0, T), 0)"
    product = script(f"for t in dates: pay(0.7, t)\npay(100 - {loss}, T)", {"dates": t.steps(12), "T": 1})
    certain = 0.7 * np.exp(-0.05 * np.arange(1, 13) / 12).sum() + 100 * math.exp(-0.05)
    truth = certain - t.black_scholes(strike=50, sign=-1, digital=digital) * (100 if digital else 1)
    assert all(t.within(t.price(t.request(product, None, {"paths": 2048}, **method), seed), truth) for seed in range(8))


@pytest.mark.parametrize("method", [{}, {"importance_sampling": True}])
@pytest.mark.parametrize(
    ("amount", "truth"),
    [
        (
            "max(s - 100, 0) - 1e4 * (s < 50)",
            t.black_scholes() - 1e4 * t.black_scholes(strike=50, sign=-1, digital=True),
        ),
        ("max(s - 100, 0) + 1e3 * max(50 - s, 0)", t.black_scholes() + 1e3 * t.black_scholes(strike=50, sign=-1)),
        ("s > 1.45 * spot(0, dates[2])", t.black_scholes(strike=145, years=0.25, digital=True) * math.exp(-0.0375)),
    ],
)
def test_error_bar_covers_a_rare_way_to_pay_that_a_steady_drift_would_miss(amount, truth, method):
    request = t.request(script(f"s = spot(0, T)\npay({amount}, T)"), None, {"paths": 2048}, **method)
    assert all(t.within(t.price(request, seed), truth) for seed in range(8))


def test_rare_payoff_on_one_date_is_steered_to():
    result = t.price(t.request(script("pay(max(spot(0, T) - 300, 0), T)"), None, {"relative_error": 0.01}))
    assert result.method.importance_sampling and result.converged and t.within(result, t.black_scholes(strike=300))
