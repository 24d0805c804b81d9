"""A field of the wrong kind or size is refused in our words, and never in Pydantic's."""

import pytest

from requote.engine import InvalidRequest
from requote.engine.jobs import parse
from tests.clients.trades import EUROPEAN, edited


@pytest.mark.parametrize(
    ("changes", "field", "message"),
    [
        ({"product": {"strike": "high"}}, "product.strike", "It must be a number, not 'high'."),
        ({"product": {"strike": None}}, "product.strike", "It must be a number, not null."),
        ({"product": {"strike": "inf"}}, "product.strike", "It must be a finite number, not 'inf'."),
        ({"product": {"option": "cap"}}, "product.option", "It must be 'call' or 'put', not 'cap'."),
        ({"product": {"weights": 1}}, "product.weights", "It must be a list, not 1."),
        ({"product": {"weights": []}}, "product.weights", "It must have at least 1 item, not 0."),
        ({"product": {"weights": [1] * 101}}, "product.weights", "It must have at most 100 items, not 101."),
        ({"accuracy": {"paths": 4096.5}}, "accuracy.paths", "It must be a whole number, not 4096.5."),
        ({"accuracy": {"greeks": 3}}, "accuracy.greeks", "It must be an object, not 3."),
        ({"accuracy": {"greeks": {"speed": 1}}}, "accuracy.greeks.speed", "It must be 'delta', "),
        ({"method": {"antithetic": "maybe"}}, "method.antithetic", "It must be true or false, not 'maybe'."),
        ({"solve": {"for": 7, "price": 1}}, "solve.for", "It must be text, not 7."),
        ({"solve": {"for": "x" * 5000, "price": 1}}, "solve.for", "It must have at most "),
    ],
)
def test_refusal_says_what_the_field_must_be(changes, field, message):
    with pytest.raises(InvalidRequest) as refusal:
        parse("quote", edited(EUROPEAN, **changes))
    (error,) = refusal.value.errors
    assert (error.field, error.message[: len(message)]) == (field, message)
