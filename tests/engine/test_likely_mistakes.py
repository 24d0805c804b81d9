"""Requests that can be priced, but are probably not what was meant, come with a warning. Ordinary ones have none."""

import pytest

from tests.engine import trades as t

CONTINUOUS = {**t.BARRIER, "monitoring": "continuous"}
FIXING = {"time": 0.25, "spots": [100]}


def warnings(product, at=None, history=None, model=None):
    result = t.price(t.request(product, at, {"paths": 4096}, model, history))
    return {warning.code: warning.message for warning in result.warnings}


def curve(*pillars):
    return [{"time": time, "value": value} for time, value in pillars]


@pytest.mark.parametrize(
    ("at", "field"),
    [
        (t.market(rate=-0.55), "market.rate"),
        (t.market(rate=-0.1), "market.rate"),
        (t.market(rate=0.25), "market.rate"),
        (t.market(rate=curve((0.5, 0.75), (1, 0.05))), "market.rate"),
        (t.market(dividend_yield=0.8), "market.assets[0].dividend_yield"),
        (t.market(dividend_yield=curve((0.1, -0.4))), "market.assets[0].dividend_yield"),
    ],
)
def test_rate_that_looks_like_a_percentage(at, field):
    assert warnings(t.EUROPEAN, at)["probably_a_percentage"].startswith(field)


def test_long_run_rate_that_looks_like_a_percentage():
    model = {"type": "vasicek", "mean_reversion": 0.1, "long_run_rate": 0.5, "rate_volatility": 0.01}
    found = warnings({"type": "zero_coupon_bond", "maturity": 1}, {"rate": 0.01}, model=model)
    assert found["probably_a_percentage"].startswith("model.long_run_rate")


@pytest.mark.parametrize(
    ("product", "history", "named"),
    [
        (CONTINUOUS, {"maximum": 65}, "history.maximum"),
        ({**t.LOOKBACK, "option": "put"}, {"minimum": 90, "fixings": [FIXING]}, "history.minimum"),
        (t.EUROPEAN, {"minimum": 90}, "history.minimum"),
        (t.EUROPEAN, {"fixings": [FIXING]}, "fixing at 0.25"),
        (t.BARRIER, {"fixings": [FIXING, {"time": 0.26, "spots": [80]}]}, "fixing at 0.26"),
    ],
)
def test_history_that_the_trade_ignores(product, history, named):
    assert named in warnings(product, t.market(as_of=0.3), history)["unused_history"]


@pytest.mark.parametrize(("knock", "outcome"), [("in", "European"), ("out", "rebate")])
@pytest.mark.parametrize(
    ("product", "spot", "history"),
    [
        (CONTINUOUS, 90, None),
        (CONTINUOUS, 100, {"minimum": 89}),
        (t.BARRIER, 100, {"fixings": [{"time": 0.25, "spots": [85]}]}),
    ],
)
def test_barrier_that_is_already_touched(product, spot, history, knock, outcome):
    assert outcome in warnings({**product, "knock": knock}, t.market(spot, as_of=0.3), history)["barrier_touched"]


def test_level_beyond_a_barrier_between_its_dates():
    assert list(warnings(t.BARRIER, t.market(89))) == ["level_beyond_barrier"]


@pytest.mark.parametrize(
    ("start", "every", "stray"),
    [
        ("2027-02-28", "1M", "2027-03-28"),
        ("2027-04-30", "3m", "2027-07-30"),
        ("2027-02-28", "1Y", "2028-02-28"),
        ("2027-01-31", "1M", None),
        ("2027-03-28", "1M", None),
        ("2027-02-28", "4W", None),
    ],
)
def test_monthly_steps_that_leave_the_month_ends(start, every, stray):
    product = {**t.ASIAN, "fixings": {"start": start, "end": "2028-04-30", "every": every}}
    message = warnings(product, t.market(as_of=start)).get("schedule_leaves_month_ends")
    assert stray in message if stray else message is None


@pytest.mark.parametrize(
    ("product", "at", "history"),
    [
        (t.EUROPEAN, t.market(rate=-0.0075, dividend_yield=0.12), None),
        (t.EUROPEAN, t.market(dividend_yield=curve((0.02, 0.6), (1, 0.02))), None),  # one dividend, as a yield
        (t.BARRIER, t.market(as_of=0.3), {"fixings": [FIXING, FIXING], "minimum": 95}),
        (CONTINUOUS, t.market(as_of=0.3), {"fixings": [{"time": 0.1, "spots": [99]}]}),
        ({**t.EUROPEAN, "expiry": 0.25}, t.market(as_of=0.25), {"fixings": [FIXING]}),
    ],
)
def test_ordinary_request_has_no_warning(product, at, history):
    assert not warnings(product, at, history)
