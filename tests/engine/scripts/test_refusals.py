"""Each bad script is refused with its line, its column and the cause."""

import pytest

from requote.engine import InvalidRequest
from requote.engine.jobs import parse
from tests.engine import trades as t
from tests.engine.scripts.writing import contract_of, script

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::SyntaxWarning", "error::DeprecationWarning")

PAY = "\npay(1, T)"
UP = "if spot(0, dates[1]) > 100:\n    "
BAD = [
    ("import os", 1, 1, "'import' is not part"),
    ("x = 1\nwhile x: pass" + PAY, 2, 1, "'while' is not part"),
    ("pay(__import__('os'), T)", 1, 5, "'__import__' is no function"),
    ("pay(T.real, T)", 1, 6, "no attributes"),
    ("pay(2 ^ 3, T)", 1, 7, "write **"),
    ("pay(f'{T}', T)", 1, 5, "'f' is not part"),
    ("pay(1if T else 2, T)", 1, 5, "'1if' is not part"),
    ("pay(spot('\\d', T), T)", 1, 10, "no escapes"),
    ("pay(*dates, T)", 1, 5, "Starred"),
    ("x: T = 1" + PAY, 1, 1, "AnnAssign"),
    ("pay(1, T) # \0", 1, 13, "not part"),
    ("pay(1, T) # \ud800", 1, 13, "not part"),
    ("x = 1\r\nif x:\r\n\tpay(1 +, T)", 3, 9, "Invalid syntax"),
    ("if 1:\n\tx = 1\n        y = 1" + PAY, 3, 1, "tabs"),
    ("pay(spot('é😀', T) + stirke, T)", 1, 21, "Did you mean strike?"),
    ("pay(1 − 2, T)", 1, 7, "'−' is not part"),
    ("", 1, 1, "never calls pay"),
    ("pay(1)", 1, 1, "takes 2 arguments, not 1"),
    ("x = pay(1, T)", 1, 5, "has no value"),
    ("max(1, 2)" + PAY, 1, 1, "never used"),
    ("spot = 1" + PAY, 1, 1, "built in"),
    ("if 0:\n    pay(typo, T)", 2, 9, "'typo' is unknown"),
    ("x += 1" + PAY, 1, 1, "used before it is set"),
    (UP + "x = 1\npay(x, T)", 3, 5, "not set on every path through the if on line 1"),
    ("t = T\n" + UP + "t = dates[2]\npay(1, t)", 4, 8, "depends on the path"),
    ("pay(1, dates[spot(0, T) > 1])", 1, 14, "depends on the path"),
    ("pay(min(1 for t in dates if spot(0, t) > 1), T)", 1, 29, "depends on the path"),
    ("pay(1, dates[4])", 1, 14, "has 4 items"),
    ("pay(1, 1)", 1, 8, "one time from product.times"),
    ("pay(T - dates[0], T)", 1, 5, "years(t1, t2)"),
    ("pay(spot(1, T), T)", 1, 10, "no asset 1"),
    ("pay(spot('ACME', T), T)", 1, 10, "None of market.assets"),
    ("pay(1 / 0, T)", 1, 5, "division by zero"),
    ("pay(9**9**9, T)", 1, 5, "overflows"),
    ("pay(" + "9" * 5000 + ", T)", 1, 5, "too large"),
    ("pay(1e999, T)", 1, 5, "too large"),
    ("for i in range(10**15): pass" + PAY, 1, 10, "steps"),
    ("x = [0] * 10**15" + PAY, 1, 5, "steps"),
    ("x = [0]\nfor i in range(99): x += x" + PAY, 2, 21, "steps"),
    ("for i in range(999):\n for j in range(999): pass" + PAY, 2, None, "steps"),
    ("pay(" + "(" * 300 + "1" + ")" * 300 + ", T)", 1, 16, "nest more than 12"),
    ("pay(" + "-" * 9000 + "1, T)", 1, None, "nests more than 100"),
    ("pay(" + "1+" * 4000 + "1, T)", 1, None, "nests more than 100"),
    ("x = [1]\npay(sum(1" + " for a in x" * 900 + "), T)", 2, None, "nests more than 100"),
    ("#" * 10_000 + PAY, 1, 10_001, "the limit is 10,000"),
]
LOOKING_AHEAD = [
    ("pay(spot(0, T), dates[0])", 1, 1, "Its amount depends on a spot at 1"),
    (UP + "pay(1, dates[0])", 2, 5, "Whether it is made depends on a spot at 0.5"),
    (UP + "pass\nelse:\n    pay(1, dates[0])", 4, 5, "Whether it is made"),
    (UP + "stop()\npay(1, dates[0])", 3, 1, "Whether it is made"),
    ("x = 1\n" + UP + "x = 2\npay(x, dates[0])", 4, 1, "Its amount"),
]


def refusal(product, **request):
    with pytest.raises(InvalidRequest) as raised:
        parse("quote", t.request(product, **request))
    (error,) = raised.value.errors
    return error


@pytest.mark.parametrize(("code", "line", "column", "cause"), BAD + LOOKING_AHEAD, ids=lambda each: ascii(each)[:30])
def test_bad_script_is_refused_with_its_place_and_cause(code, line, column, cause):
    error = refusal(script(code, strike=100))
    assert error.field == "product.code" and cause in error.message
    assert error.message.startswith(f"At line {line}, column {f'{column}:' if column else ''}")


@pytest.mark.parametrize("as_of", [0.3, 0.6, 1, 2])
def test_look_ahead_is_refused_whatever_the_time(as_of):
    for code, *_ in LOOKING_AHEAD:
        assert "looks ahead" in refusal(script(code), at=t.market(as_of=as_of)).message


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"code": ["pay(1, T)", 2]}, "product.code"),
        ({"times": {}}, "product.times"),
        ({"times": {"T": [2, 1]}}, "product.times.T"),
        ({"times": {"T": 500}}, "product.times"),
        ({"times": {"T": 1, "two words": 1}}, "product.times"),
        ({"parameters": {"max": 1}}, "product.parameters"),
        ({"parameters": {"T": 1}}, "product.parameters.T"),
        ({"parameters": {"caps": [1, "5%"]}}, "product.parameters.caps[1]"),
    ],
)
def test_bad_field_is_named(change, field):
    assert refusal({**script("pay(1, T)"), **change}).field == field


def test_limits_leave_room_for_a_daily_note_on_five_assets_for_three_years():
    code = """
knocked = False
for t in days:
    worst = min(spot(a, t) / spot(a, days[0]) for a in assets)
    if worst <= 0.6:
        knocked = True
    if t in quarters and worst >= 1:
        pay(1 + 0.08 * years(days[0], t), t)
        stop()
pay(min(worst, 1) if knocked else 1, days[-1])"""
    times = {"days": t.steps(1092, 3), "quarters": t.steps(12, 3)}
    contract = contract_of(code, times, t.basket([100] * 5, [0.2] * 5))
    assert (contract.times.size, len(contract.payments)) == (1092, 12)
