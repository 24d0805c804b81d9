"""What a standard error is made of, in a quote and in a book."""

import math

import numpy as np
import pytest

from requote import Pricer
from requote.engine.books.sums import Sources, Summands, added_up
from requote.engine.spec.error_parts import ErrorParts
from tests.engine import trades as t

SKEW = {"quotes": [{"expiry": 1, "strike": k, "volatility": v} for k, v in ((80, 0.26), (100, 0.2), (120, 0.17))]}
BERMUDAN = {"type": "bermudan", "option": "put", "strike": 100, "exercise": t.steps(3)}


def parts_in(result):
    assert math.hypot(*dict(result.error_parts).values()) == pytest.approx(result.std_error, rel=1e-12)
    return {name for name, size in result.error_parts if size}


@pytest.mark.parametrize(
    ("product", "market", "model", "expected"),
    [
        (t.EUROPEAN, None, None, set()),
        (t.ASIAN, None, None, {"sampling"}),
        (t.ASIAN, None, t.HESTON, {"sampling", "time_steps"}),
        (t.ASIAN, t.market(volatility=SKEW), None, {"sampling", "approximation"}),
        (BERMUDAN, None, None, {"sampling", "policy"}),
        ({**t.EUROPEAN, "type": "american", "option": "put"}, None, None, {"sampling", "time_steps", "policy"}),
    ],
)
def test_each_part_is_there_only_when_it_has_a_cause(product, market, model, expected):
    assert parts_in(t.price(t.request(product, market, model=model))) == expected


def test_requote_shows_what_it_takes_from_its_anchor():
    cold = t.finish(t.request(t.ASIAN, resimulation="aligned"), 1)
    warm = t.price(t.request(t.ASIAN, t.market(spot=100.1), resimulation="aligned"), 2, [cold.anchor])
    assert parts_in(warm) == {"sampling", "anchor"}
    assert warm.error_parts.anchor == pytest.approx(warm.anchor.beta * cold.result.std_error)


def test_each_part_adds_by_its_own_rule():
    def sum_of(quantities, sources):
        errors = np.outer(quantities, [3.0, 2, 1, 0, 0])
        return added_up(Summands(np.zeros(4, int), np.zeros(4), errors, np.array(sources))).error_parts

    alike = [Sources(kind=1, trade=2, seed=3, anchor=4)] * 4
    assert sum_of([1, 1, 1, 1], alike) == ErrorParts(sampling=6, anchor=8, time_steps=4)
    assert sum_of([1, 1, -1, -1], alike) == ErrorParts(sampling=6, anchor=0, time_steps=2)
    unlike = [Sources(each, each, each, each) for each in range(4)]
    assert sum_of([1, 1, 1, 1], unlike) == ErrorParts(sampling=6, anchor=4, time_steps=2)
    of_one_seed = [Sources(each, each, 7, each) for each in range(4)]
    assert sum_of([1, 1, -1, -1], of_one_seed).anchor == 8


def test_biases_of_like_trades_add_up_in_a_books_total_and_in_its_greeks():
    positions = [{"id": at, "assets": ["A"], "product": {**BERMUDAN, "strike": 100 + at / 100}} for at in range(4)]
    market = {"rate": 0.05, "assets": [{"name": "A", "spot": 100, "volatility": 0.2}]}
    book = Pricer().book({"market": market, "positions": positions, "greeks": ["delta"], "method": {"seed": 1}})
    quotes = [each.result for each in book.positions]
    assert book.error_parts.policy == pytest.approx(sum(each.error_parts.policy for each in quotes))
    assert book.error_parts.sampling == pytest.approx(math.hypot(*(each.error_parts.sampling for each in quotes)))
    assert book.total.std_error == pytest.approx(book.error_parts.total)
    errors = [each.greeks.delta[0].std_error for each in quotes]
    assert 1.0001 * math.hypot(*errors) < book.greeks.delta["A"].std_error < sum(errors)
