"""Large requests are read, planned and written between pauses. Work is counted in calls of functions, not in time."""

import json
import sys

import pytest

from requote.engine import jobs
from requote.engine.anchors.anchor import inputs_of
from requote.engine.numerics.pauses import may_pause, pausing
from requote.engine.spec.texts import read_json
from tests.service.markets import rough_asset

CALL = {"type": "european", "option": "call", "strike": 100, "expiry": 1}
TIMES = [index / 100 for index in range(1, 101)]


def longest_stretch(work):
    """The most calls between two pauses."""
    stretches = [0]

    def count(*_):
        stretches[-1] += 1

    with pausing(lambda: stretches.append(0)):
        sys.setprofile(count)
        try:
            work()
        finally:
            sys.setprofile(None)
    return max(stretches)


def surfaces(count):
    return "quote", {"product": CALL, "market": {"rate": 0.03, "assets": [rough_asset("A", 100)] * count}}


def curves(count):
    yields, paid = ([{"time": time, name: 0.01} for time in TIMES] for name in ("value", "amount"))
    asset = {"spot": 100, "volatility": 0.2, "dividend_yield": yields, "dividends": paid}
    return "quote", {"product": CALL, "market": {"rate": 0.03, "assets": [asset] * count}}


def book_on_surfaces(count):
    market = {"rate": 0.03, "assets": [rough_asset(f"A{at}", 100) for at in range(count)]}
    return "book", {"market": market, "positions": [{"id": 0, "assets": ["A0"], "product": CALL}]}


@pytest.mark.parametrize("make", [surfaces, curves, book_on_surfaces])
def test_eight_times_the_request_is_read_with_no_longer_stretch(make):
    def stretch(count):
        kind, request = make(count)
        text = json.dumps(request)
        return longest_stretch(lambda: jobs.prepare(kind, read_json(text)))

    stretch(1)  # This loads what every request needs.
    assert stretch(16) < 3 * stretch(2)


def test_script_is_unrolled_with_pauses():
    code = "total = 0\nfor t in days:\n    total += max(spot(0, t) - 100.125, 0)\npay(total, days[-1])"
    product = {"type": "script", "times": {"days": {"start": 0, "end": 1, "count": 500}}, "code": code}
    request, pauses = {"product": product, "market": {"rate": 0.03, "assets": [{"spot": 100, "volatility": 0.2}]}}, []
    with pausing(lambda: pauses.append(1)):
        jobs.prepare("quote", request)
    assert len(pauses) > 500


def test_inputs_written_an_asset_at_a_time_are_pydantics_own():
    request = jobs.parse(*surfaces(3))
    whole = request.model_dump_json(include={"product", "market", "model", "history"}, exclude_none=True)
    assert inputs_of(request) == whole


def test_handler_cannot_be_entered_from_within_itself():
    calls = []
    with pausing(lambda: (calls.append(1), may_pause())):
        may_pause()
        may_pause()
    assert len(calls) == 2
