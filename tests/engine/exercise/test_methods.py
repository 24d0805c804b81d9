"""The paper's three methods, the techniques that apply, and the refusals."""

import subprocess
import sys

import numpy as np
import pytest

from requote.engine import InvalidRequest, Pricer
from requote.engine.exercise.partitions import aggregate, bundle, sharp_boundary
from requote.engine.exercise.tree import low_estimate
from requote.engine.jobs import parse
from tests.engine.exercise.finite_differences import option
from tests.engine.exercise.options import (
    BEST_OF_TWO,
    american,
    assert_between_bounds,
    assert_price,
    asset,
    bermudan,
    codes,
    gap,
    price,
    trade,
)
from tests.engine.trades import steps

PUT = trade(bermudan(dates=3))
PAIR = trade(bermudan("call", 3, 3, underlying="best_of"), *BEST_OF_TWO["market"]["assets"])


def test_aggregating_by_payoff_fails_the_papers_counter_example():
    """Boyle, Broadie and Glasserman, figures 9 and 10: the best of two assets pays 8 in both (8, 8) and (8, 4)."""
    states = np.array([[(8, 6), (8, 6)], [(8, 8), (8, 4)], [(14, 2), (4, 2)]])
    payoffs, always = states.max(axis=2) * 1.0, np.ones(3, bool)
    assert aggregate(payoffs, np.ones(3), always).estimate == 9
    # Once the two states can be told apart, the same algorithm finds the true value.
    assert aggregate(payoffs + 1e-9 * states[:, :, 1], np.ones(3), always).estimate == pytest.approx(11)


def test_aggregation_underprices_a_best_of_and_its_upper_bound_shows_it():
    result, value = price(PAIR, early_exercise="state_aggregation"), option(PAIR).NPV()
    assert result.price + 10 * result.std_error < value
    assert_between_bounds(value, result, slack=0.005)
    assert {"biased_method", "wide_bounds"} <= codes(result)


@pytest.mark.parametrize(("name", "bias"), [("bundling", "biased high"), ("state_aggregation", "biased low however")])
def test_on_one_asset_a_partition_is_nearly_the_best_policy(name, bias):
    result = price(PUT, early_exercise=name)
    assert_between_bounds(option(PUT).NPV(), result)
    assert gap(result) < 0.02 and result.price == result.bounds.lower.value
    assert bias in next(each.message for each in result.warnings if each.code == "biased_method")


@pytest.mark.parametrize(
    ("flags", "start"), [("0010001101111", 6), ("0001111", 3), ("0110000", 7), ("111", 0), ("0101", 3)]
)
def test_the_sharp_boundary_is_the_first_run_of_exercises_longer_than_all_later_holds(flags, start):
    assert sharp_boundary(np.array([flag == "1" for flag in flags])) == start


def test_bundling_holds_on_for_its_bundles_mean():
    """Two bundles, which would get 1 and 5 by holding on. Only the payoff of 6 is worth taking."""
    moneyness = np.array([[0, 0, 0, 0], [-1, 0.5, 4, 6], [0, 2, 7, 3]], float)
    partition = bundle(moneyness, np.ones(3), np.array([False, True, True]))
    assert partition.exercises(1, np.array([0.5, 4, 6])).tolist() == [False, False, True]
    assert partition.estimate == (0 + 2 + 7 + 6) / 4


def test_the_low_estimator_never_lets_a_branch_decide_its_own_fate():
    # Without 14 the others average 4, so it exercises for 5; without a 4 they average 9, so it holds on and gets 4.
    assert low_estimate(np.array([5.0]), np.array([[14.0], [4.0], [4.0]])) == pytest.approx([13 / 3])


@pytest.mark.parametrize("request_", [PUT, PAIR], ids=["put", "best of two"])
def test_a_random_trees_estimators_lie_either_side_and_close_in_with_more_branches(request_):
    value = option(request_).NPV()
    few = price(request_, {"paths": 65_536}, early_exercise="random_tree", branches=4)
    assert few.bounds.lower.value + 4 * few.bounds.lower.std_error < value
    assert few.bounds.upper.value - 4 * few.bounds.upper.std_error > value
    many = price(request_, {"paths": 2048}, early_exercise="random_tree")
    assert_between_bounds(value, many, slack=0.005)
    assert many.method.branches == 50 and gap(many) < gap(few) / 5


def test_a_random_tree_carries_the_average_through_dates_at_which_it_does_not_branch():
    request = trade(bermudan("call", 2, fixings=steps(6)))
    regression = price(request)
    assert_between_bounds(regression.price, price(request, early_exercise="random_tree"), 4 * regression.std_error)


@pytest.mark.parametrize(
    ("method", "least_gain"),
    [({"antithetic": True}, 1.3), ({"controls": ["european"]}, 50), ({"controls": ["delta_hedge"]}, 10)],
)
def test_each_technique_alone_beats_crude(method, least_gain):
    crude, result = (price(PUT, {"paths": 8192}, preset="crude", **each) for each in ({}, method))
    assert_price(option(PUT).NPV(), crude)
    assert_price(option(PUT).NPV(), result)
    assert crude.paths == result.paths == 8192
    assert (crude.std_error / result.std_error) ** 2 > least_gain


def test_a_relative_error_is_reached():
    result = price(PUT, {"relative_error": 1e-4}, closed_form=False)
    assert result.converged and result.std_error <= 1e-4 * result.price


def test_a_comparison_lists_the_methods_that_apply():
    def compared(request):
        methods = Pricer().compare({"quote": request | {"accuracy": {"paths": 256}, "method": {"seed": 1}}}).methods
        return {each.method.early_exercise for each in methods}

    assert compared(PUT) == {"regression", "random_tree", "bundling", "state_aggregation"}
    assert compared(trade(bermudan(dates=2, fixings=steps(2)))) == {"regression", "random_tree", "state_aggregation"}


@pytest.mark.parametrize(
    ("request_", "field", "words"),
    [
        (trade(bermudan()) | {"method": {"early_exercise": "random_tree"}}, "method.early_exercise", "9,817,068,105"),
        (trade(bermudan(dates=900)) | {"method": {"early_exercise": "random_tree"}}, "method.early_exercise", "10^812"),
        (PUT | {"method": {"early_exercise": "random_tree", "branches": 2000}}, "method.branches", "4,002,001 nodes"),
        (PUT | {"method": {"branches": 10}}, "method.branches", "random_tree"),
        (PAIR | {"method": {"early_exercise": "bundling"}}, "method.early_exercise", "regression, random_tree, state"),
        (PAIR | {"method": {"controls": ["european"]}}, "method.controls", "These do: delta_hedge"),
        (PUT | {"method": {"importance_sampling": True}}, "method.importance_sampling", "antithetic and controls"),
        (PUT | {"method": {"moment_matching": "martingale"}}, "method.moment_matching", "none"),
        (PUT | {"method": {"closed_form": True}}, "method.closed_form", "early exercise"),
        (PUT | {"method": {"greeks": "likelihood_ratio"}}, "method.greeks", "auto, central"),
        (PUT | {"method": {"early_exercise": "bundling"}, "greeks": ["delta"]}, "greeks", "regression"),
        (trade(bermudan(dates=2001)), "product", "2,000"),
        (trade(american()) | {"method": {"steps_per_year": 5000}}, "method.steps_per_year", "5,000 exercise dates"),
        (trade(bermudan(dates=400), *[asset()] * 100), "product", "40,000 draws"),
        (trade(bermudan(dates=200), *[asset()] * 100) | {"greeks": ["delta"]}, "greeks", "201 markets"),
        (trade(bermudan(fixings=[0.5, 1])), "product.exercise", "before the first fixing"),
        (trade(bermudan(fixings=[0.01, 2])), "product.fixings", "after the last exercise"),
        (trade(bermudan(fixings=steps(12)), as_of=0.1), "history.fixings", "missing"),
    ],
)
def test_what_does_not_apply_is_refused_with_the_reason(request_, field, words):
    with pytest.raises(InvalidRequest) as refusal:
        parse("quote", request_)
    assert refusal.value.errors[0].field == field
    assert words in refusal.value.errors[0].message


def test_checking_a_request_does_not_import_numba():
    script = f"import sys; from requote.engine.jobs import parse; parse('comparison', {{'quote': {trade(american())}}})"
    subprocess.run([sys.executable, "-c", f"{script}; assert 'numba' not in sys.modules"], check=True)
