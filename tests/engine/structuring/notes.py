"""The notes that these tests share, and their markets."""

from tests.engine import trades as t

NOTE = {
    "type": "autocallable",
    "notional": 100,
    "initial": [100],
    "observations": t.steps(6, 1.5),
    "coupon": 0.025,
    "coupon_level": 0.8,
    "memory": True,
    "knock_in": {"level": 0.7, "monitoring": t.steps(6, 1.5)},
}
AUTOMATIC = NOTE | {"call_level": 1}
CALLABLE = NOTE | {"issuer_call": True}
PAIR = t.basket((100, 95), (0.2, 0.28), 0.5)

AS_A_SCRIPT = {
    "type": "script",
    "notional": 100,
    "times": {"dates": t.steps(6, 1.5)},
    "parameters": {"coupon": 0.025},
    "code": [
        "owed = 0",
        "knocked_in = False",
        "for t in dates:",
        "    performance = spot(0, t) / 100",
        "    owed += coupon",
        "    knocked_in = knocked_in or performance <= 0.7",
        "    if performance >= 0.8:",
        "        pay(owed, t)",
        "        owed = 0",
        "    if t < dates[-1]:",
        "        issuer_may_end(1, t)",
        "pay(min(performance, 1) if knocked_in else 1, dates[-1])",
    ],
}
"""It is `CALLABLE`."""


def quote(product, market=None, error=0.02, **fields):
    return t.price(t.request(product, market, {"std_error": error}, resimulation="off") | fields)


def assert_between_bounds(value, result, widest=0.05):
    lower, upper = result.bounds.lower, result.bounds.upper
    assert lower.value - 4 * lower.std_error <= value <= upper.value + 4 * upper.std_error
    assert 0 <= upper.value - lower.value < widest
    assert result.converged and t.within(result, value)
