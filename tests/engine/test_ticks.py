"""Figures that are carried from an anchor: right, as tight as a cold quote's, and only where they may be."""

import copy
import json
import math
from functools import cache

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from requote.engine import InvalidRequest, Pricer
from requote.engine.anchors import expansion
from requote.engine.anchors.anchor import Anchor, StoredGreek, keep
from requote.engine.anchors.refinement import refinement
from requote.engine.jobs import start
from requote.engine.numerics.rounds import drive
from requote.engine.spec.error_parts import ErrorParts
from tests.engine import trades as t
from tests.validation import walks
from tests.validation.references import reference

GREEKS = ["delta", "gamma", "vega"]
WORST_OF = {**t.DIGITAL, "underlying": "worst_of", "strike": 90, "weights": [1, 1]}
NOTE = walks.WALKS["a note at the end of 200 ticks"][0]


def digital(spots=(100, 95), volatilities=(0.2, 0.3), as_of=0.0, rate=0.05, **more):
    return t.request(WORST_OF, t.basket(spots, volatilities, rate=rate, as_of=as_of), wanted=GREEKS, **more)


def stulz(spots, volatilities=(0.2, 0.3), as_of=0.0, rate=0.05):
    """The bivariate normal's chance that both end above the strike (Stulz, 1982)."""
    deviations = np.array(volatilities) * math.sqrt(1 - as_of)
    edges = (np.log(np.array(spots) / 90) + rate * (1 - as_of)) / deviations - deviations / 2
    return math.exp(-rate * (1 - as_of)) * multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], abseps=1e-12).cdf(edges)


def assert_is_stulz(result, spots, **market):
    centre, (below, above) = stulz(spots, **market), (stulz((spots[0] + by, spots[1]), **market) for by in (-0.1, 0.1))
    assert t.within(result, centre)
    assert t.within(result.greeks.delta[0], (above - below) / 0.2)
    assert t.within(result.greeks.gamma[0], (above - 2 * centre + below) / 0.01)


def ticked(first, tick):
    """The anchors that a trade has once it has been quoted until refinement is due, and that has run."""
    stored = keep([], t.finish(first).anchor)
    for number in range(1, 20):
        stored = keep(stored, t.finish(tick(number), number, stored).anchor)
        if wanted := refinement(stored):
            return keep(stored, drive(start(wanted, 99, stored, refining=True), 600).anchor)
    raise AssertionError("Refinement never came due.")


@cache
def expanded_digital():
    return ticked(digital(), lambda number: digital((100 + 0.1 * (number % 3), 95 - 0.1 * (number % 2))))


@cache
def expanded_note():
    return ticked(NOTE, lambda number: moved(NOTE, 92 + 0.1 * (number % 2)))


def moved(request, spot, as_of=None):
    request = copy.deepcopy(request)
    request["market"]["assets"][0]["spot"] = spot
    request["market"]["as_of"] = request["market"]["as_of"] if as_of is None else as_of
    return request


def test_expansion_gives_a_polynomial_of_its_own_terms_exactly():
    def polynomial(x, y):
        return 3 * x - y**2 + 0.5 * x**3 + 0.1 * y**4 - 2 * x * y + x * y * (x + y)

    coefficients = expansion.weights(2) @ [polynomial(*point) for point in expansion.points(2)]
    found = expansion.Expansion.of(np.array([2.0, 4.0]), 0.1, 1.0, np.array([[coefficients], [0 * coefficients]]))
    assert found.change(np.array([1.0, -3.0])).values[0] == pytest.approx(polynomial(0.5, -0.75), rel=1e-6)
    assert found.change(np.array([4.1, 0.0])) is None


@pytest.mark.parametrize("width", [0.1, 0.2, 0.4])
@pytest.mark.parametrize("centre", [-2.0, -1.0, 0.0, 0.5])
def test_what_an_expansion_leaves_out_is_within_its_bound(width, centre):
    def bell(x, y):
        return math.exp(-((centre + width * (x + 0.6 * y)) ** 2) / 2)

    coefficients = expansion.weights(2) @ [bell(*point) - bell(0, 0) for point in expansion.points(2)]
    found = expansion.Expansion.of(np.ones(2), width, 1.0, np.array([[coefficients], [0 * coefficients]]))
    for at in ([0.3, 0.0], [0.5, -0.5], [1.2, 0.8], [-0.2, 1.6]):
        change = found.change(np.array(at))
        assert abs(change.values[0] - bell(*at) + bell(0, 0)) <= change.bias[0]


@cache
def tight_note():
    return t.finish({**NOTE, "accuracy": {"std_error": 0.00015}})


@pytest.mark.parametrize(("volatility", "rate"), [(0.22, 0.03), (0.2203, 0.0301)])
def test_first_tick_is_stretched_and_takes_a_fraction_of_the_paths(volatility, rate):
    request = moved({**NOTE, "accuracy": {"std_error": 0.0002}}, 92.1, 0.10001)
    request["market"]["assets"][0]["volatility"], request["market"]["rate"] = volatility, rate
    warm = t.price(request, 2, [tight_note().anchor])
    assert warm.anchor.used_as == "stretch" and 5 * warm.paths < tight_note().result.paths / 4
    assert all(abs(score) < 4 for (score,) in walks.scores(warm, reference(request)).values())


def test_refined_anchor_answers_ticks_without_paths_and_as_tightly_as_a_cold_quote():
    market = {"spots": (100.7, 94.6), "as_of": 1e-4}
    warm, colds = t.price(digital(**market), 2, expanded_digital()), [t.price(digital(**market), n) for n in range(6)]
    assert (warm.anchor.used_as, warm.paths, warm.converged) == ("expansion", 0, True)
    assert expanded_digital()[0].std_error < warm.std_error <= 1e-4
    assert_is_stulz(warm, **market)
    for greek in GREEKS:
        cold = t.rms([each.std_error for result in colds for each in getattr(result.greeks, greek)])
        assert t.rms([each.std_error for each in getattr(warm.greeks, greek)]) < 1.25 * cold


@pytest.mark.parametrize(
    "change",
    [
        {"spots": (85, 95)},
        {"volatilities": (0.25, 0.3)},
        {"as_of": 0.9},
        {"accuracy": {"std_error": 2e-5}},
        {"accuracy": {"greeks": {"gamma": 1e-7}, "max_seconds": 0.01}},
        {"accuracy": {"paths": 4096}},
        {"sampler": "halton"},
    ],
    ids=str,
)
def test_expansion_is_not_used_beyond_what_it_knows(change):
    assert t.price(digital(**change), 2, expanded_digital()).paths > 0


def test_expansion_serves_fewer_greeks_and_survives_json():
    stored = [Anchor.model_validate_json(each.model_dump_json()) for each in expanded_digital()]
    assert stored == expanded_digital()
    whole = t.price(digital((100.3, 95)), 2, stored)
    some = t.price({**digital((100.3, 95)), "greeks": ["gamma"]}, 2, stored)
    assert (some.paths, some.price, some.greeks.gamma, some.greeks.delta) == (0, whole.price, whole.greeks.gamma, None)


def test_expansion_takes_a_tighter_price_that_was_stored_while_it_was_being_made():
    refined = expanded_digital()[0]
    spots = [asset["spot"] for asset in json.loads(refined.inputs)["market"]["assets"]]
    tight = t.finish({**digital(spots, accuracy={"std_error": refined.std_error / 3}), "greeks": []}, 5).anchor
    stored = keep([tight], refined)
    assert {anchor.stream for anchor in stored}.isdisjoint({tight.stream, refined.stream})
    for spot in (spots[0], spots[0] + 0.3):
        warm = t.price(digital((spot, spots[1])), 2, stored)
        assert (warm.paths, warm.anchor.price, warm.anchor.std_error) == (0, tight.price, tight.std_error)
        assert_is_stulz(warm, (spot, spots[1]))


def test_damaged_expansion_is_refused_with_its_anchor():
    fields = expanded_digital()[0].model_dump()
    fields["expansion"]["packed"] = fields["expansion"]["packed"][:-16]
    with pytest.raises(ValueError, match="expansion"):
        Anchor.model_validate(fields)


def test_nothing_is_carried_across_a_fixing_or_a_change_of_correlation():
    history = {"fixings": [{"time": 0.25, "spots": [92]}]}
    assert t.price({**moved(NOTE, 92, 0.2501), "history": history}, 2, expanded_note()).paths > 0
    request = digital()
    request["market"]["correlation"] = 0.3001
    assert t.price(request, 2, expanded_digital()).paths > 0


def test_payments_and_probabilities_are_carried_too():
    request = moved(NOTE, 92.4, 0.102)
    warm, cold = t.price(request, 2, expanded_note()), t.price({**request, "greeks": [], "accuracy": {"paths": 2**21}})
    assert warm.paths == 0
    pairs = [
        (warm.expected_life, cold.expected_life),
        *zip(warm.call_probabilities, cold.call_probabilities, strict=True),
        *((mine.value, other.value) for mine, other in zip(warm.payments, cold.payments, strict=True)),
    ]
    assert all(t.within(mine, other.value, other_error=other.std_error) for mine, other in pairs)
    assert warm.expected_life.std_error < 0.002 / 2  # so a life that ignored the time passed would be seen


@pytest.mark.parametrize("name", list(walks.WALKS)[1:3])
def test_errors_are_true_at_the_end_of_a_walk(name):
    """The root mean square of n true scores has a standard error of 1/√(2n)."""
    expected, seeds = reference(walks.WALKS[name][0]), range(1, 21, 2)
    found = [walks.scores(walks.walk(name, seed), expected) for seed in seeds]
    for figure in found[0]:
        assert t.rms([each[figure] for each in found]) < 1 + 4 / math.sqrt(2 * len(seeds)), figure


def test_refinement_waits_for_ticks_to_cost_its_share_and_then_for_its_debt_to_be_paid():
    stored = keep([], t.finish(digital()).anchor)
    assert refinement(keep(stored, t.finish(digital((100.01, 95)), 2, stored).anchor)) is None
    stored, refinements = expanded_digital(), []
    for number, spot in enumerate((90, 90.1, 110, 110.1)):
        stored = keep(stored, t.finish(digital((spot, 95)), number, stored).anchor)
        refinements.append(refinement(stored))
    assert refinements == [None] * 4
    spent = stored[-1].model_copy(update={"spent": stored[-1].debt})
    assert refinement([stored[0], spent]) is None and refinement([stored[0], spent.model_copy(update={"debt": 0.0})])


def test_greek_reaches_its_own_target():
    request, seen = {**moved(NOTE, 92), "accuracy": {"std_error": 0.05, "greeks": {"gamma": 1.5e-4}}}, []
    pricer = Pricer()
    for spot in (92.1, 92):
        result = pricer.quote({**moved(request, spot), "method": {"seed": 1}})
        seen.append(result.converged and result.greeks.gamma[0].std_error <= 1.5e-4)
    assert seen == [True, True] and result.anchor
    assert t.within(result.greeks.gamma[0], reference(NOTE)["gamma.0"][0])
    assert t.price({**request, "accuracy": {"std_error": 0.05}}).greeks.gamma[0].std_error > 1.5e-4


@pytest.mark.parametrize(
    ("accuracy", "field"),
    [({"greeks": {"rho": 0.1}}, "accuracy.greeks.rho"), ({"greeks": {"delta": 0.1}, "paths": 100}, "accuracy")],
)
def test_target_for_a_greek_must_be_one_that_can_be_reached(accuracy, field):
    with pytest.raises(InvalidRequest) as refusal:
        t.price(digital(accuracy=accuracy))
    assert refusal.value.errors[0].field == field


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (at != 2)) for at, name in enumerate(list(walks.WALKS)[:5])]
)
def test_error_of_a_stretched_change_is_true(name):
    """The anchor has the reference's figures, so that all of the error is the change's."""
    today, seeds = {**walks.WALKS[name][0], "accuracy": {"std_error": 1.0}}, range(40)
    earlier = moved(today, today["market"]["assets"][0]["spot"] * 1.0002, today["market"]["as_of"] - walks.MINUTE)
    anchor, then = t.finish(earlier).anchor, reference(earlier)
    greeks = {
        greek: [
            StoredGreek(
                value=then[f"{greek}.{asset}"][0],
                errors=ErrorParts(sampling=then[f"{greek}.{asset}"][1]),
                cold_ratio=1e3,
            )
            for asset in range(len(stored))
        ]
        for greek, stored in anchor.greeks.items()
    }
    exact = {"price": then["price"][0], "std_error": then["price"][1], "greeks": greeks, "cold_work": 1e12}
    results, expected = [t.price(today, seed, [anchor.model_copy(update=exact)]) for seed in seeds], reference(today)
    assert {each.anchor.used_as for each in results} == {"stretch"}
    found = [walks.scores(each, expected) for each in results]
    for figure in found[0]:
        assert t.rms([each[figure] for each in found]) < 1 + 4 / math.sqrt(2 * len(seeds)), figure
