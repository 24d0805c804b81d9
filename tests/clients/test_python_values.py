"""What a Python caller sends, and what comes back."""

import pickle
from datetime import UTC, date, datetime
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from requote.engine import InvalidRequest, Pricer
from requote.engine.spec.results import Estimate, Greeks, QuoteResult
from requote.engine.spec.values import as_json
from tests.clients.trades import EUROPEAN, asian, edited

DAYS = ["2027-03-19", "2027-03-20"]


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (np.int64(3), 3),
        (np.uint8(3), 3),
        (np.float32(0.25), 0.25),
        (np.float64(0.1), 0.1),
        (np.longdouble(0.25), 0.25),
        (np.bool_(True), True),
        (np.array(0.25), 0.25),
        (np.eye(2), [[1.0, 0.0], [0.0, 1.0]]),
        (np.array(["delta"]), ["delta"]),
        ({np.str_("SPX"): (np.int32(1), range(2))}, {"SPX": [1, [0, 1]]}),
        (Fraction(1, 4), 0.25),
        (Decimal("0.1"), "0.1"),
        (date(2027, 3, 19), DAYS[0]),
        (datetime(2027, 3, 19, tzinfo=UTC), "2027-03-19T00:00:00Z"),
        (pd.Timestamp(DAYS[0]), DAYS[0]),
        (pd.Timestamp(DAYS[0], tz="Europe/Paris"), "2027-03-19T00:00:00+01:00"),
        (pd.Timestamp(DAYS[0], tz="UTC"), "2027-03-19T00:00:00+00:00"),
        (pd.Period(DAYS[0]), DAYS[0]),
        (np.datetime64(DAYS[0], "ns"), DAYS[0]),
        (np.array(DAYS, "datetime64[D]"), DAYS),
        (np.array(DAYS, "datetime64[ns]"), DAYS),
        (pd.date_range(*DAYS), DAYS),
        (pd.date_range(*DAYS).date, DAYS),
        (pd.Series(pd.to_datetime(DAYS), index=[7, 3]), DAYS),
        (pd.date_range("2027-03-19 16:00", periods=1, tz="America/New_York"), ["2027-03-19T16:00:00-04:00"]),
        (pd.Series([1, 2], index=["a", "b"], dtype="Int64"), [1, 2]),
        (pd.DataFrame({"a": [0.5, 1.0], "b": [1.0, 0.5]}, index=["b", "a"]), [[1.0, 0.5], [0.5, 1.0]]),
        (pd.DataFrame({"time": pd.to_datetime(DAYS[:1]), "amount": [2]}), [{"time": DAYS[0], "amount": 2}]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_value_becomes_plain(value, expected):
    assert repr(as_json(value)) == repr(expected)  # which tells NumPy's numbers from Python's


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("expiry", pd.Timestamp("2027-03-19 10:00"), "no time zone"),
        ("expiry", np.datetime64("2027-03-19T00:00:10"), "no time zone"),
        ("expiry", pd.NaT, "'NaT' is not a time"),
        ("expiry", np.datetime64("NaT", "ns"), "'NaT' is not a time"),
        ("expiry", np.datetime64("2027"), "not a time"),
        ("expiry", np.timedelta64(1, "ns"), "not a time"),
        ("expiry", pd.Timedelta(days=1), "not a time"),
        ("strike", np.bool_(True), "true is not a number"),
        ("strike", np.float32("nan"), "not a finite number"),
        ("strike", pd.NA, "<NA>"),
        ("strike", np.array([100, 110]), "must be a number"),
    ],
)
def test_value_that_could_be_misread_is_refused_by_name(field, value, message):
    with pytest.raises(InvalidRequest, match=f"^product.{field}: .*{message}"):
        Pricer().quote(EUROPEAN | {"product": EUROPEAN["product"] | {field: value}})


def test_id_is_repeated_and_changes_neither_the_anchor_nor_the_draws():
    def two_quotes(first, second):
        pricer, request = Pricer(), edited(asian("A"), method={"seed": 1, "resimulation": "aligned"})
        cold = pricer.quote(request | {"id": first})
        request["market"]["assets"][0]["spot"] += 0.1
        warm = pricer.quote(request | {"id": second})
        assert (cold.id, warm.id) == (first, second)
        return cold.price, warm.price, warm.anchor.id

    assert two_quotes("0017", np.int64(18)) == two_quotes(None, None)


@pytest.mark.parametrize("label", [1.5, True, 2**53, "x" * 201, ["a"]])
def test_id_that_could_not_come_back_unchanged_is_refused(label):
    with pytest.raises(InvalidRequest, match=r"^id: "):
        Pricer().quote(EUROPEAN | {"id": label})


def test_greeks_are_found_by_name_however_the_result_has_travelled():
    assets = [{"name": name, "spot": 100, "volatility": 0.2} for name in ("<b>", "SPX")]
    request = edited(EUROPEAN, product={"weights": [0, 1]}, market={"assets": assets}, method={"seed": 1})
    result = Pricer().quote(request | {"greeks": ["delta", "rho"]})
    for each in (result, QuoteResult.model_validate_json(result.model_dump_json()), pickle.loads(pickle.dumps(result))):
        delta = each.greeks.delta
        assert [delta["<b>"], delta["SPX"]] == [delta[0], delta[1]] == delta
        assert delta["SPX"].value == pytest.approx(0.636831, abs=4 * delta["SPX"].std_error + 1e-6)  # N(0.35)
    assert "<td>&lt;b&gt;</td>" in result._repr_html_()
    assert [row["asset"] for row in result.greeks.rows()] == ["<b>", "SPX", None]


def test_assets_that_share_a_name_or_have_none_keep_their_own_columns():
    greeks = Greeks(delta=[Estimate(value=value, std_error=0) for value in range(3)], assets=["A", "A", None])
    assert [asset for _, asset, _ in greeks.estimates()] == ["A[0]", "A[1]", "[2]"]
    with pytest.raises(KeyError, match="2 of the assets are named 'A'"):
        greeks.delta["A"]


def test_results_print_in_a_line():
    pricer = Pricer()
    result = pricer.quote(EUROPEAN | {"id": "T-1", "greeks": ["delta"]})
    assert str(result) == "QuoteResult(id='T-1', price=10.450584, paths=0, converged=True, greeks=[delta])"
    assert repr(Estimate(value=6.93521, std_error=0.0013)) == "Estimate(value=6.93521, std_error=0.0013)"
    batch = pricer.batch([EUROPEAN] * 40 + [{}])
    assert repr(batch) == "BatchResult(succeeded=40, failed=1)"
    assert batch._repr_html_().endswith("<p>and 11 more</p>")
