"""A contract with a right that the engine has never met, against a lattice that shares no code with it."""

import math
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pytest
from scipy.signal import fftconvolve
from scipy.special import ndtr

from requote.engine import InvalidRequest
from tests.engine import trades as t
from tests.engine.pinned.survey import GREEKS
from tests.engine.toys import host
from tests.engine.toys.test_toys import assert_greeks

pytestmark = pytest.mark.xdist_group("toys")

DATES = [0.5, 1, 1.5, 2]
PUTTABLE = {"type": "endable_note", "barrier": 85, "coupon": 3, "dates": DATES, "party": "holder", "redemption": 92}
CALLABLE = PUTTABLE | {"party": "issuer", "coupon": 5, "redemption": 100}
PARTIES = ["holder", "issuer"]
NOTES = pytest.mark.parametrize("note", [PUTTABLE, pytest.param(CALLABLE, marks=pytest.mark.slow)], ids=PARTIES)


@pytest.fixture(scope="module")
def run():
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        yield lambda *call: process.submit(*call).result()


def lattice(note, spot=100, volatility=0.2, rate=0.05, now=0, knocked_in=False):
    """Backward induction on cells of the log spot, with the barrier between two of them. It is good to 1e-4."""
    width, choose = 5e-4, np.maximum if note["party"] == "holder" else np.minimum
    edges = math.log(note["barrier"]) + width * np.arange(-6000, 6001)
    spots, dates = np.exp(edges[1:] - width / 2), [date for date in DATES if date > now]
    above = spots >= note["barrier"]

    def chances(moves, years):
        scores = (moves - (rate - volatility**2 / 2) * years) / (volatility * math.sqrt(years))
        return math.exp(-rate * years) * np.diff(ndtr(scores))

    def before_the_fixing(values):
        return note["coupon"] * above + np.array([np.where(above, *values), values[1]])

    values = before_the_fixing([np.full(spots.size, 100.0), np.minimum(spots, 100)])
    for years in np.diff(dates)[::-1]:
        kernel = chances(width * np.arange(-3000.5, 3001), years)[::-1]
        values = before_the_fixing([choose(fftconvolve(each, kernel, "same"), note["redemption"]) for each in values])
    return float(values[int(knocked_in)] @ chances(edges - math.log(spot), dates[0] - now))


def assert_between_bounds(value, result):
    lower, upper = result.bounds.lower, result.bounds.upper
    assert lower.value - 4 * lower.std_error <= value <= upper.value + 4 * upper.std_error
    assert 0 <= upper.value - lower.value < 0.03 and t.within(result, value)


@pytest.mark.parametrize("note", [PUTTABLE, CALLABLE], ids=PARTIES)
def test_it_has_its_bounds_and_greeks(run, note):
    result = run(host.quote, t.request(note, t.market(), {"paths": 2**16}, wanted=GREEKS, seed=1, resimulation="off"))
    assert_between_bounds(lattice(note), result)
    assert result.price == (result.bounds.lower if note is PUTTABLE else result.bounds.upper).value
    assert_greeks(result, partial(lattice, note), most=0.2)


def test_its_state_comes_from_its_history(run):
    request = t.request(PUTTABLE, t.market(95, as_of=0.6), {"std_error": 0.02}, seed=1, resimulation="off")
    result = run(host.quote, request | {"history": {"fixings": [{"time": 0.5, "spots": [80]}]}})
    assert_between_bounds(lattice(PUTTABLE, 95, now=0.6, knocked_in=True), result)
    assert not t.within(result, lattice(PUTTABLE, 95, now=0.6))


@pytest.mark.parametrize(("note", "spot", "paid"), [(PUTTABLE, 70, 92), (CALLABLE, 130, 105)])
def test_it_is_ended_today_if_that_is_best(run, note, spot, paid):
    result = run(host.quote, t.request(note, t.market(spot, as_of=0.5), seed=1, resimulation="off"))
    assert (result.price, result.std_error) == (paid, 0)


@NOTES
def test_it_is_requoted(run, note):
    ways = []
    for tick in range(8):
        spot, now = 100 - 0.1 * tick, 1e-5 * tick
        market = t.market(spot, as_of=now)
        result = run(host.quote, t.request(note, market, {"std_error": 0.04}, wanted=["delta"], seed=tick))
        assert_between_bounds(lattice(note, spot, now=now), result)
        up, down = (lattice(note, spot + by, now=now) for by in (0.01, -0.01))
        assert t.within(result.greeks.delta[0], (up - down) / 0.02)
        ways.append(result.anchor and result.anchor.used_as)
        run(host.refine)
    assert ways[0] is None and all(ways[1:]) and ways[-1] == "expansion"


@NOTES
def test_it_has_its_scenarios(run, note):
    moves = [{"spot": 0.01}, {"spot": -0.2}, {"spot": 0.2, "volatility": 0.1}, {"rate": -0.03}, {"as_of": 0.3}]
    moves += [{"spot": -0.3, "as_of": 0.6}, {"spot": 0.3, "as_of": 0.6}]
    book = {"market": {"rate": 0.05, "assets": [{"name": "A", "spot": 100, "volatility": 0.2}]}, "scenarios": moves}
    book |= {"positions": [{"id": 1, "assets": ["A"], "product": note, "method": {"seed": 1}}]}
    result = run(host.book, book | {"accuracy": {"paths": 16_384}})
    for move, scenario in zip(moves, result.scenarios, strict=True):
        spot, now = 100 * (1 + move.get("spot", 0)), move.get("as_of", 0)
        value = partial(lattice, note, spot, 0.2 + move.get("volatility", 0), 0.05 + move.get("rate", 0))
        later = value(now)
        if now > DATES[0]:  # The first date fixes at the scenario's spot, and the party chooses there.
            low, sign = spot < note["barrier"], 1 if note is PUTTABLE else -1
            ends = sign * (note["redemption"] - value(DATES[0], low)) > 0
            later = note["coupon"] * (not low) + (note["redemption"] if ends else value(now, low))
        assert t.within(scenario.pnl, later - lattice(note)), move
        assert scenario.pnl.std_error < 0.06, move


def test_the_papers_methods_are_refused(run):
    with pytest.raises(InvalidRequest, match="calls and puts"):
        run(host.quote, t.request(PUTTABLE, t.market(), early_exercise="random_tree"))
