"""Figures that come from an anchor's proxy: right, as tight as a cold quote's, steady, and only where they may be."""

import copy
import math
from functools import cache

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

from requote.engine import InvalidRequest, Pricer
from requote.engine.anchors.anchor import Anchor, keep
from requote.engine.anchors.packing import unpacked
from requote.engine.anchors.refinement import refinement
from requote.engine.greeks.wanted import Wanted
from requote.engine.jobs import prepare, start
from requote.engine.market import surface
from requote.engine.numerics.rounds import drive
from requote.engine.pricing.proxy.speeds import speeds_of
from requote.engine.pricing.simulation import Simulation
from requote.engine.spec.plan import Plan
from requote.engine.statistics.run import Run
from tests.engine import trades as t
from tests.marks import slow
from tests.validation import walks
from tests.validation.moves import DAY, MINUTE, remark, ticked
from tests.validation.references import reference

GREEKS = ["delta", "gamma", "vega"]
WORST_OF = {**t.DIGITAL, "underlying": "worst_of", "strike": 90, "weights": [1, 1]}
NOTE, SKEWED = (walks.WALKS[name].last for name in ("200 ticks", "a re-marked skew"))


def digital(spots=(100, 95), volatilities=(0.2, 0.3), correlation=0.3, as_of=0.0, rate=0.05, **more):
    return t.request(WORST_OF, t.basket(spots, volatilities, correlation, rate, as_of), wanted=GREEKS, **more)


def stulz(spots=(100, 95), volatilities=(0.2, 0.3), correlation=0.3, as_of=0.0, rate=0.05):
    """The bivariate normal's chance that both end above the strike (Stulz, 1982)."""
    deviations = np.array(volatilities) * math.sqrt(1 - as_of)
    edges = (np.log(np.array(spots) / 90) + rate * (1 - as_of)) / deviations - deviations / 2
    normal = multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], abseps=1e-12)
    return math.exp(-rate * (1 - as_of)) * normal.cdf(edges)


def stulz_by_spot(spots=(100, 95), **market):
    """The price, and the first asset's delta and gamma."""
    below, centre, above = (stulz((spots[0] + by, spots[1]), **market) for by in (-0.1, 0, 0.1))
    return centre, (above - below) / 0.2, (above - 2 * centre + below) / 0.01


def assert_is_stulz(result, spots=(100, 95), **market):
    price, delta, gamma = stulz_by_spot(spots, **market)
    assert t.within(result, price)
    assert t.within(result.greeks.delta[0], delta) and t.within(result.greeks.gamma[0], gamma)


def with_proxy(request):
    """The anchors that a trade has once it has been quoted, and refined if need be, until there is one."""
    stored = []
    for seed in range(1, 20):
        stored = keep(stored, t.finish(request, seed, stored).anchor)
        if not stored[0].proxy and (wanted := refinement(stored)):
            stored = keep(stored, drive(start(wanted, 99, stored, refining=True), 600).anchor)
        if stored[0].proxy:
            return stored
    raise AssertionError("It never got a proxy.")


@cache
def digital_anchors():
    return with_proxy(digital())


@cache
def note_anchors():
    return with_proxy(NOTE)


def carried(request, anchors):
    """What the proxy gives, however wide."""
    return prepare("quote", request)[1].carried(5, anchors).finished.result


@cache
def skewed_anchors():
    return with_proxy(SKEWED)


def moved(request, spot, as_of=None):
    request = copy.deepcopy(request)
    request["market"]["assets"][0]["spot"] = spot
    request["market"]["as_of"] = request["market"]["as_of"] if as_of is None else as_of
    return request


def assert_true(result, request):
    """Against the finite differences of tests/validation."""
    assert max(abs(score) for each in walks.scores(result, reference(request)).values() for score in each) < 4


def assert_alike(one, other):
    """Two estimates, or lists of them."""
    if isinstance(one, list):
        for pair in zip(one, other, strict=True):
            assert_alike(*pair)
    else:
        assert t.within(one, other.value, other_error=other.std_error)


@pytest.mark.parametrize(
    "market",
    [
        {"spots": (100.4, 95.3)},
        {"volatilities": (0.202, 0.299)},
        {"correlation": 0.31},
        {"rate": 0.051},
        {"as_of": 4 * DAY},
        {"spots": (99.7, 95.2), "volatilities": (0.201, 0.302), "correlation": 0.295, "rate": 0.0505, "as_of": DAY},
    ],
    ids=lambda market: " ".join(market),
)
def test_tick_in_any_direction_takes_no_paths(market):
    warm = t.price(digital(**market), 2, digital_anchors())
    assert (warm.anchor.used_as, warm.paths, warm.converged) == ("expansion", 0, True)
    assert not t.within(warm, stulz()), "the move is too small to be seen"
    assert warm.std_error <= 1e-4
    assert_is_stulz(warm, **market)


def test_greeks_are_as_tight_as_a_cold_quotes():
    request = moved(NOTE, 92.1)
    warm, colds = t.price(request, 2, note_anchors()), [t.price(request, seed) for seed in range(4)]
    assert not warm.paths
    for greek in GREEKS:
        cold = t.rms([getattr(result.greeks, greek)[0].std_error for result in colds])
        assert getattr(warm.greeks, greek)[0].std_error < 1.25 * cold


def test_basis_point_moves_the_figures_by_their_true_change():
    here, there = (t.price(digital((spot, 95)), 2, digital_anchors()) for spot in (100.2, 100.21))
    price, delta, _ = np.subtract(stulz_by_spot((100.21, 95)), stulz_by_spot((100.2, 95)))
    assert there.price - here.price == pytest.approx(price, abs=here.std_error / 10)
    before, after = here.greeks.delta[0], there.greeks.delta[0]
    assert after.value - before.value == pytest.approx(delta, abs=before.std_error / 10)


def test_dear_trade_has_a_proxy_from_its_first_quote_unless_no_anchor_is_kept():
    request = SKEWED | {"accuracy": {"std_error": 0.003}, "method": {"seed": 1}}
    pricer = Pricer()
    first, alone = pricer.quote(request), Pricer(max_trades=0).quote(request)
    tick = ticked(request, np.random.default_rng(1))
    warm = pricer.quote(tick)
    assert not warm.paths and alone.paths < first.paths
    cold = t.price(tick, 2)
    assert t.within(warm, cold.price, other_error=cold.std_error)


def test_surface_is_re_marked_without_a_new_fit():
    stored, request = skewed_anchors(), ticked(SKEWED, np.random.default_rng(1))
    remark(request["market"]["assets"][0], 0.002, -0.005)
    fits = surface.fitted.misses
    warm = t.price(request, 2, stored)
    assert (warm.paths, surface.fitted.misses) == (0, fits)
    assert not t.within(warm, stored[0].price)
    cold = t.price(request, 3)
    assert t.within(warm, cold.price, other_error=cold.std_error)


def test_delta_under_a_surface_moves_with_the_rate():
    stored, request = skewed_anchors(), copy.deepcopy(SKEWED)
    for pillar in request["market"]["rate"]:
        pillar["value"] += 2e-4
    here, there = (t.price(each, 2, stored) for each in (SKEWED, request))
    change = reference(request)["delta.0"][0] - reference(SKEWED)["delta.0"][0]
    assert not there.paths
    assert there.greeks.delta[0].value - here.greeks.delta[0].value == pytest.approx(change, rel=0.5)


def test_remainder_leaves_out_the_greeks_that_are_tight_enough():
    stored = skewed_anchors()
    loose = {greek: 10 * stored[0].greeks[greek][0].errors.total for greek in GREEKS}
    target = 0.85 * stored[0].greeks["vega"][0].errors.total
    request = SKEWED | {"accuracy": {"std_error": 0.01, "greeks": loose | {"vega": target}}}
    warm = t.finish(request, 2, stored)
    errors, places = unpacked(warm.anchor.proxy).observations[-1].errors, stored[0].places
    assert np.isinf(errors[places["gamma"]]).all() and np.isfinite(errors[places["vega"]]).all()
    assert warm.result.converged and warm.result.greeks.vega[0].std_error <= target
    assert_true(warm.result, SKEWED)


def test_remainder_is_simulated_and_then_serves_the_next_tick():
    stored, market = digital_anchors(), {"spots": (103, 96), "volatilities": (0.205, 0.3)}
    first = t.finish(digital(**market), 2, stored)
    assert first.result.paths and first.result.anchor.used_as == "control" and first.result.std_error <= 1e-4
    assert t.within(first.result, stulz(**market))
    market["spots"] = (103.02, 96)
    second = t.price(digital(**market), 2, keep(stored, first.anchor))
    assert not second.paths and t.within(second, stulz(**market))


@pytest.mark.parametrize(
    "change",
    [
        {"spots": (85, 95)},
        {"volatilities": (0.25, 0.3)},
        {"correlation": 0.7},
        {"as_of": 0.9},
        {"accuracy": {"std_error": 2e-5}},
        {"accuracy": {"greeks": {"gamma": 1e-7}, "max_seconds": 0.01}},
        {"accuracy": {"paths": 4096}},
        {"sampler": "halton"},
    ],
    ids=str,
)
def test_proxy_does_not_answer_beyond_what_it_knows(change):
    assert t.price(digital(**change), 2, digital_anchors()).paths > 0


def test_move_that_no_direction_explains_is_in_the_error():
    """Neighbouring pillars go opposite ways."""
    results = []
    for by in (0.0, 2e-5, 0.003):
        request = copy.deepcopy(NOTE)
        for index, pillar in enumerate(request["market"]["assets"][0]["dividend_yield"]):
            pillar["value"] += by * (-1) ** index
        results.append(t.price(request, 2, note_anchors()))
        assert_true(results[-1], request)
    still, near, far = results
    assert not near.paths and near.error_parts.approximation > still.error_parts.approximation
    assert far.paths


def test_proxy_serves_fewer_greeks_and_survives_json():
    stored = [Anchor.model_validate_json(each.model_dump_json()) for each in digital_anchors()]
    assert stored == digital_anchors()
    whole = t.price(digital((100.3, 95)), 2, stored)
    some = t.price({**digital((100.3, 95)), "greeks": ["gamma"]}, 2, stored)
    assert (some.paths, some.price, some.greeks.gamma, some.greeks.delta) == (0, whole.price, whole.greeks.gamma, None)


@pytest.mark.parametrize("damage", [lambda text: text[:-16], lambda text: text[:40] + "AAAA" + text[44:], str.lower])
def test_damaged_proxy_is_passed_over(damage):
    first, *others = digital_anchors()
    result = t.price(digital((100.3, 95)), 2, [first.model_copy(update={"proxy": damage(first.proxy)}), *others])
    assert result.paths and t.within(result, stulz((100.3, 95)))


def test_payments_and_probabilities_move_too():
    request = moved(NOTE, 92.1, 0.102)
    warm, cold = t.price(request, 2, note_anchors()), t.price({**request, "greeks": [], "accuracy": {"paths": 2**21}})
    assert warm.paths == 0
    assert_alike([warm.expected_life, *warm.call_probabilities], [cold.expected_life, *cold.call_probabilities])
    assert_alike(*([payment.value for payment in each.payments] for each in (warm, cold)))
    assert warm.expected_life.std_error < 0.002 / 2  # so a life that ignored the time passed would be seen


def test_further_greeks_move_too():
    greeks = ["theta", "rho", "dividend", "vanna", "volga", "cross_gamma", "correlation", "vega_by_bucket"]
    request = digital() | {"greeks": greeks}
    tick = digital((100.05, 95), (0.2002, 0.3), 0.3005, MINUTE) | {"greeks": greeks}
    warm, cold = t.price(tick, 2, with_proxy(request)), t.price(tick, 3)
    assert not warm.paths
    for mine, other in zip(warm.greeks.rows(), cold.greeks.rows(), strict=True):
        assert mine["value"] == pytest.approx(other["value"], abs=4 * math.hypot(mine["std_error"], other["std_error"]))


def test_coupon_that_was_not_in_doubt_passes_without_paths():
    eve = moved(NOTE, 90, 0.25 - 30 * MINUTE)
    after = moved(NOTE, 90.05, 0.25 + 30 * MINUTE) | {"history": {"fixings": [{"time": 0.25, "spots": [90.02]}]}}
    for curve in (after["market"]["rate"], after["market"]["assets"][0]["dividend_yield"]):
        del curve[0]  # Its time has passed too.
    warm = t.price(after, 2, with_proxy(eve))
    assert (warm.paths, len(warm.payments)) == (0, 3)
    assert_true(warm, after)


def test_fixing_that_was_in_doubt_leaves_the_anchor_as_a_control():
    eve = moved(NOTE, 80.1, 0.25 - 30 * MINUTE)
    after = moved(NOTE, 80, 0.25 + 30 * MINUTE) | {"history": {"fixings": [{"time": 0.25, "spots": [79.9]}]}}
    warm = t.price(after, 2, with_proxy(eve))
    assert warm.paths
    assert_true(warm, after)


def test_dividend_passes_without_paths():
    eve = moved(NOTE, 93.5, 0.1 - 30 * MINUTE)
    eve["market"]["assets"][0]["dividends"] = [{"time": 0.1, "amount": 1.5}, {"time": 0.6, "amount": 1.5}]
    after = moved(eve, 92.05, 0.1 + 30 * MINUTE)
    warm = t.price(after, 2, with_proxy(eve))
    assert not warm.paths
    assert_true(warm, after)


def test_proxy_reaches_past_proportional_dividends_that_are_paid_or_marked_again():
    """Against Stulz's formula on what they leave of the spots. Its derivatives by today's are larger by that share."""
    eve = digital((125, 100))
    first, second = eve["market"]["assets"]
    first["dividends"], second["dividends"] = [{"time": 0.001, "fraction": 0.2}], [{"time": 0.5, "fraction": 0.05}]
    after = moved(eve, 100.1, 0.002)
    after["market"]["assets"][1]["dividends"][0]["fraction"] = 0.051
    anchors = with_proxy(eve)
    guess = carried(after, anchors)
    assert_is_stulz(guess, (100.1, 94.9), as_of=0.002)
    assert guess.std_error < 1.5 * anchors[0].std_error and guess.greeks.delta[0].std_error < 1e-4
    tighter = t.finish(after | {"accuracy": {"std_error": 5.5e-5}}, 3, anchors)
    assert tighter.result.paths and tighter.anchor.proxy_of
    assert_is_stulz(carried(after, keep(anchors, tighter.anchor)), (100.1, 94.9), as_of=0.002)


@pytest.mark.parametrize("dividend", [{"amount": 1.5}, {"fraction": 0.01, "amount": 0.5}], ids=["cash", "both"])
@pytest.mark.parametrize("kind", ["bermudan", "sticky moneyness"])
@pytest.mark.slow
def test_dividend_passes_where_the_trade_may_be_ended_or_its_surface_follows_the_spot(kind, dividend):
    """Against the finite differences of tests/validation."""
    eve = copy.deepcopy(SKEWED if kind == "sticky moneyness" else NOTE)
    asset, now = eve["market"]["assets"][0], eve["market"]["as_of"]
    if kind == "bermudan":
        eve["product"] = {"type": kind, "option": "put", "strike": 100, "exercise": [0.5, 0.75, 1], "notional": 1}
    else:
        asset["volatility"]["sticky"] = "moneyness"
    asset["dividends"] = [{"time": now + 30 * MINUTE, **dividend}]
    after = moved(eve, asset["spot"] - 1.45, now + 60 * MINUTE)
    result = carried(after, with_proxy(eve))
    assert result.std_error < 2 * eve["accuracy"]["std_error"]
    asset = after["market"]["assets"][0]
    if kind == "sticky moneyness":  # The reference has no proportional dividend, and the forwards are the same.
        asset["dividends"] = [{"time": now + 30 * MINUTE, "amount": 0.5 + dividend.get("fraction", 0.01) * 100}]
    else:
        asset["dividends"] = []
    assert_true(result, after)


def test_proxy_reaches_past_a_dividend_whatever_the_order_of_the_list():
    request = digital()
    request["market"]["assets"][0]["dividends"] = [{"time": 0.6, "amount": 1}, {"time": 0.001, "amount": 0.5}]
    later = moved(request, 99.5, 0.002)
    cold = t.price(later)
    assert t.within(carried(later, with_proxy(request)), cold.price, other_error=cold.std_error)


def test_errors_allow_for_the_rate_and_the_time_where_an_anchor_is_nearly_exact():
    """Against the formula for a geometric Asian, whose volga is small beside its other curvatures."""
    misses = []
    for strike in (90, 100, 110):
        asian = t.GEOMETRIC | {"strike": strike, "fixings": t.steps(12)}
        anchors = with_proxy(t.request(asian, wanted=["theta"], closed_form=False))
        for market in (t.market(rate=0.045), t.market(as_of=0.004)):
            tick = carried(t.request(asian, market, wanted=["theta"], closed_form=False), anchors)
            exact = t.price(t.request(asian, market, wanted=["theta"], closed_form=True))
            theta, exact_theta = tick.greeks.theta, exact.greeks.theta.value
            misses += [(tick.price - exact.price) / tick.std_error, (theta.value - exact_theta) / theta.std_error]
    assert 0.3 < math.sqrt(np.mean(np.square(misses))) < 1.5


def test_quote_from_a_proxy_leaves_a_tighter_price_at_the_same_inputs():
    (best, *_), tight = digital_anchors(), t.finish(digital(accuracy={"std_error": 1e-6}), 3).anchor
    assert keep([best, tight], t.finish(digital(), 4, [best]).anchor)[-1].std_error == tight.std_error
    late = t.finish(digital(accuracy={"paths": 256}), 5).anchor  # It began before either was stored.
    stored = keep([best, tight], late)
    assert stored[0].proxy and stored[-1].std_error == tight.std_error


def test_book_with_a_target_for_its_total_ticks_without_paths():
    request, pricer = copy.deepcopy(NOTE), Pricer()
    request["market"]["assets"][0]["name"] = "A"
    products = [request["product"] | {"coupon": coupon} for coupon in (0.01, 0.02, 0.03)]
    book = {
        "market": request["market"],
        "positions": [{"id": str(at), "product": each, "assets": ["A"]} for at, each in enumerate(products)],
        "greeks": GREEKS,
        "accuracy": {"std_error": 0.01},
    }
    random = np.random.default_rng(1)
    for seed in range(5):
        pricer.refine()
        book = ticked(book, random) | {"method": {"seed": seed}}
        result = pricer.book(book)
    assert result.converged and not any(position.result.paths for position in result.positions)
    truths = [reference(request | {"product": each, "market": book["market"]})["price"] for each in products]
    total, error = np.sum(truths, 0)
    assert t.within(result.total, total, other_error=error)


@pytest.mark.parametrize(
    "name", [slow("a twisted curve"), "a night with a coupon", "a tick the day before a call date"]
)
def test_errors_are_true_at_the_end_of_a_walk(name):
    """The root mean square of n true scores has a standard error of 1/√(2n)."""
    expected, seeds = reference(walks.WALKS[name].last), range(10)
    found = [walks.scores(walks.walk(name, seed), expected) for seed in seeds]
    for figure in found[0]:
        assert t.rms([each[figure] for each in found]) < 1 + 4 / math.sqrt(2 * len(seeds)), figure


def test_refinement_that_saved_nothing_is_paid_for_before_the_next():
    stored, refinements = digital_anchors(), []
    for number, spot in enumerate((80, 120, 80.1)):
        stored = keep(stored, t.finish(digital((spot, 95)), number, stored).anchor)
        refinements.append(refinement(stored))
    assert refinements == [None] * 3
    assert refinement([stored[0], stored[-1].with_accounts(debt=0.0, spent=1e12)])


def test_proxy_that_has_long_been_free_is_tightened_to_leave_room_for_a_night():
    best = digital_anchors()[0].with_accounts(rough_proxy=False)
    tick = keep([best], t.finish(digital((100.01, 95)), 1, [best]).anchor)[-1]
    assert tick.proxy_of == best.stream and 0 < tick.accounts.shortfall <= 1

    def wanted(**accounts):
        usual = {"shortfall": 0.7, "proxy_work": 1e8, "requotes": 100, "spent": 0.0, "debt": 0.0}
        request = refinement([best, tick.with_accounts(**usual | accounts)])
        return request and request.accuracy.std_error / tick.accounts.target

    assert (wanted(), wanted(shortfall=0.95, requotes=1)) == pytest.approx((0.7, 0.85))
    assert wanted(requotes=10) is None and wanted(spent=1e8) is None


def test_points_of_a_delta_give_the_slope_of_gamma():
    """Against differences of Black and Scholes's digital. The blur and the next term leave up to a fifth of it."""
    flat = {"quotes": [{"expiry": 1, "strike": strike, "volatility": 0.2} for strike in (80, 100, 120)]}
    case = prepare("quote", t.request({**t.DIGITAL, "strike": 100}, t.market(100, flat, 0.0)))[1].case
    run = Run(Simulation(case, Plan("sobol", "bridge"), 1, None, Wanted(["delta", "gamma"])))
    drive(run.grow(2**15), math.inf)
    (speed,) = speeds_of(run)
    prices = norm.cdf(np.log(1 + speed.step * np.array([-2, -1, 1, 2]) / 100) / 0.2 - 0.1)
    expected = prices @ [-1, 2, -2, 1] / (2 * speed.step**3)
    assert speed.noise < 0.02 * abs(expected)
    assert speed.value == pytest.approx(expected, abs=4 * speed.noise + 0.2 * abs(expected))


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
