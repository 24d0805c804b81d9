"""The first trade of some of the sweep's cells, against its independent reference. `make validate` runs the rest."""

import math

import pytest

from requote.engine import Pricer
from tests.engine.trades import rms
from tests.validation import report
from tests.validation.sweep import ALONE, GAIN, GREEKS, REQUOTE, cached_reference, check, check_risks
from tests.validation.ticks import requoted
from tests.validation.trades import CELLS, random_trade

QUICK = [
    *(cell for cell in CELLS if cell.endswith("/black_scholes")),
    "european/merton",
    "digital/merton",
    "arithmetic_asian/merton",
    "european/two_assets",
    "digital/two_assets",
    "european/heston",
    "cliquet/heston",
    "european/mean_reverting",
    "european/hull_white",
]
UNHURRIED = {"max_seconds": 3600}
"""No quote is cut short, so no answer depends on the machine's speed."""
DEAR = ("touch/black_scholes", "continuous_lookback/black_scholes")
"""These run a fixed number of paths, as the default target would take more than their share of CI."""
RARE = [("double_barrier/merton", 15), ("double_barrier/two_assets", 3), ("double_barrier/black_scholes", 43)]
"""A knock-in put that pays by going up to its barrier and back; a knock-out that hardly a path escapes; a far put
behind a rebate, on which two pilots disagree."""


@pytest.mark.parametrize(("cell", "index"), [*((cell, 0) for cell in QUICK), *RARE])
def test_price_and_greeks_are_within_five_errors_of_the_reference(cell, index):
    outcome = check(cell, index, accuracy=UNHURRIED | ({"paths": 2**16} if cell in DEAR else {}))
    assert not report.faults([outcome]), report.details(outcome)


@pytest.mark.parametrize("cell", ["autocallable/black_scholes", "discrete_barrier/merton"])
def test_further_greeks_are_within_five_errors_of_the_reference(cell):
    outcome = check_risks(cell, 0, accuracy=UNHURRIED)
    assert len(outcome.figures) >= 3 and not report.faults([outcome]), report.details(outcome)


def test_a_moved_rough_surface_gives_true_prices_greeks_requotes_and_gains():
    outcome = check("digital/rough_one", 0, accuracy=UNHURRIED)
    (asset,) = outcome.request["market"]["assets"]
    assert len({quote["expiry"] for quote in asset["volatility"]["quotes"]}) >= 40
    assert asset["spot"] == pytest.approx(1.2 * asset["volatility"]["spot"]) and "control" in outcome.warnings
    assert [figure.name for figure in outcome.figures] == [ALONE, "price", "delta.0", "vega.0", REQUOTE, GAIN]
    assert not report.faults([outcome]), report.details(outcome)


@pytest.mark.parametrize(
    ("cell", "index"),
    [
        pytest.param("discrete_barrier/merton", 11, id="a knock-in that jumps there and back"),
        pytest.param("arithmetic_asian/merton", 16, id="theta with few jumps before tomorrow's fixing"),
        pytest.param("cliquet/merton", 16, id="theta from a jump that lands inside a cap"),
    ],
)
def test_errors_allow_for_what_only_a_rare_jump_does(cell, index):
    outcome = check(cell, index, seed=1, accuracy=UNHURRIED)
    assert not report.faults([outcome]), report.details(outcome)


def test_slopes_that_cancel_do_not_make_a_rare_delta_look_exact():
    trade = random_trade(1, "cliquet/merton", 16)
    truth = cached_reference(trade)["delta.0"][0]
    deltas = [Pricer().quote({**trade, "greeks": ["delta"], "method": {"seed": n}}).greeks.delta[0] for n in range(4)]
    assert all(abs(delta.value - truth) < 4 * delta.std_error for delta in deltas)


@pytest.mark.slow
def test_an_americans_theta_allows_for_a_jump_within_its_bump():
    trade = random_trade(7, "later_start/merton", 2)
    truth = cached_reference(trade)["theta"][0]
    request = {**trade, "greeks": ["theta"], "accuracy": {"paths": 16_384}}
    thetas = [Pricer().quote({**request, "method": {"seed": seed}}).greeks.theta for seed in range(6)]
    assert all(abs(theta.value - truth) < 4 * theta.std_error for theta in thetas)


def test_errors_allow_for_a_touch_and_a_turn_back_that_no_path_makes():
    outcome = check("discrete_barrier/black_scholes", 15, seed=2, accuracy=UNHURRIED)
    assert not report.faults([outcome]), report.details(outcome)


def test_error_allows_for_the_few_jumps_that_go_against_the_rest():
    trade = random_trade(2, "european/merton", 14)
    truth = cached_reference(trade)["price"][0]
    results = [Pricer().quote({**trade, "method": {"seed": seed}}) for seed in range(300)]
    assert rms([(each.price - truth) / each.std_error for each in results]) < 1 + 4 / math.sqrt(2 * len(results))


def test_requote_doubts_two_controls_that_differ_only_by_a_jump_that_it_has_not_seen():
    trade = random_trade(3, "european/merton", 5)
    truth = cached_reference(trade)["price"][0]
    results = [requoted({**trade, "greeks": list(GREEKS), "method": {"seed": seed}}) for seed in range(1100, 1112)]
    assert all(abs(each.price - truth) < 4 * each.std_error for each in results)
