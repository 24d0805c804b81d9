"""What the page shows of a trade's results."""

import math
import re
from statistics import NormalDist

import pytest
from selenium.webdriver.common.keys import Keys

from tests.clients.trades import BLACK_SCHOLES_CALL, ENDLESS, EUROPEAN, asian, edited
from tests.desk.books import call
from tests.desk.browser import LAPTOP, figure, link

pytestmark = pytest.mark.xdist_group("service")

SPOT = "market.assets[0].spot"

AS_EXPANSIONS = """const real = fetch;
window.fetch = async (...given) => {
  const job = await (await real(...given)).json();
  const anchor = {price: 1, std_error: 0.01, beta: 1, correlation: 1, used_as: "expansion"};
  if (job.result) Object.assign(job.result, {paths: 0, compute_seconds: 0, anchor});
  return Response.json(job);
}"""


def test_long_run_narrows_as_it_is_watched_and_can_be_cancelled(desk, service):
    desk.paste(ENDLESS)
    desk.wait("text('interval').startsWith('So far')")
    first = desk.number("price-error")
    desk.wait(f"text('price-error').slice(2) < {first} && all('#convergence circle').length > 1")
    desk.wait("!document.getElementById('quote-stop').hidden")
    desk.click("quote-stop")
    desk.wait("text('quote-state') === 'cancelledinterrupted'")
    assert desk.all_dimmed("#quote")
    service.client.wait_until_idle()
    desk.follow(link(trade=edited(ENDLESS, accuracy={"max_seconds": 0.05})))
    assert "max_seconds ran out" in desk.shows("#warnings li")[0]


def test_no_greek_is_cut_off_at_any_width(desk):
    assets = [{"name": name, "spot": 52_300, "volatility": 0.2} for name in ("A long index name", "B")]
    market = {"rate": 0.03, "correlation": 0.5, "assets": assets}
    product = {"type": "european", "option": "put", "strike": 52_300, "expiry": 1, "underlying": "worst_of"}
    greeks = ["delta", "gamma", "vega"]
    desk.follow(link(trade={"product": product, "market": market, "greeks": greeks, "accuracy": {"paths": 4096}}))
    desk.priced()
    hidden = {}
    for width in (768, 1100, 1280, 1440, 1920):
        desk.resize(width, 800)
        hidden[width] = desk.execute_script(
            "const box = document.querySelector('#headline .greeks'); return box.scrollWidth - box.clientWidth"
        )
    desk.resize(*LAPTOP)
    assert not any(hidden.values()), hidden


def test_buckets_are_edited_in_the_form_and_shown(desk):
    desk.follow(link(trade=EUROPEAN | {"greeks": ["vega_by_bucket"], "buckets": {"moneyness": [0.85, 1]}}))
    desk.priced()
    assert desk.texts("#maps thead th")[1:] == ["85%", "100%"]
    desk.type("buckets.moneyness", "0.9, 1.1")
    desk.type("buckets.expiries", "1")
    assert desk.request()["buckets"] == {"expiries": [1], "moneyness": [0.9, 1.1]}


def test_slider_moves_the_spot_with_its_greeks_or_the_rate_of_a_bond(desk):
    desk.follow(link(trade=EUROPEAN | {"greeks": ["delta", "theta"]}))
    desk.priced()
    desk.by_id("move").send_keys(Keys.END)
    desk.priced(2)
    assert (desk.value(SPOT), desk.text("moved")) == ("100", "The market is moved: Asset 1 110")
    # Black and Scholes's formula at a spot of 110.
    assert desk.number("price") == pytest.approx(17.662954, abs=1e-5)
    delta = NormalDist().cdf((math.log(1.1) + 0.07) / 0.2)
    assert figure(desk.texts("#greeks td")[0]) == pytest.approx((delta, 0), abs=1e-4)
    assert desk.texts("#greek-tape .title") == ["Delta", "Theta"]
    points = desk.find_element("css selector", "#greek-tape polyline").get_dom_attribute("points")
    before, after = (float(point.split(",")[1]) for point in points.split())
    assert after < before  # higher on the page

    model = {"type": "vasicek", "mean_reversion": 0.3, "long_run_rate": 0.05, "rate_volatility": 0}
    desk.paste({"product": {"type": "zero_coupon_bond", "maturity": 2}, "market": {"rate": 0.04}, "model": model})
    desk.priced()
    desk.by_id("move").send_keys(Keys.END)
    desk.priced(2)
    assert desk.text("move-size") == "+100.0 bp"
    assert desk.number("price") == pytest.approx(math.exp(-0.05 * 2), abs=1e-5)  # the rate stays at its long-run level


def test_ticking_plots_requotes_beside_a_cold_quote_even_of_a_known_trade(desk, service):
    method = {"preset": "crude", "resimulation": "aligned", "seed": 1}
    request = edited(asian("ticking"), accuracy={"paths": 4096}, method=method)
    service.client.price(edited(request, accuracy={"paths": 16_384}, method={"seed": 2}))
    desk.follow(link(trade=request))
    desk.priced(2)
    cold = service.client.price(edited(request, method={"resimulation": "off"}))
    assert figure(desk.texts("#log-rows td")[0])[0] == pytest.approx(cold["price"], abs=cold["std_error"] / 10)
    assert desk.facts("method")["Coupling"] == "aligned"
    desk.patch("Math.random = () => 0.5")  # so every tick is down
    desk.click("tick")
    desk.wait("all('#tape .quote').length >= 4")
    desk.click("tick")
    assert desk.text("tick") == "Let the market tick"
    assert float(re.search(r"ticking ([\d.]+)", desk.text("moved"))[1]) < 100


def test_plus_minus_is_one_standard_error_and_an_expansion_is_not_called_exact(desk, service):
    method = {"preset": "crude", "resimulation": "off", "seed": 4}
    request = edited(asian("errors") | {"greeks": ["delta", "vega"]}, accuracy={"paths": 4096}, method=method)
    result = service.client.price(request)
    desk.follow(link(trade=request))
    desk.priced()
    errors = [result["std_error"], *(result["greeks"][greek][0]["std_error"] for greek in ("delta", "vega"))]
    shown = [desk.number("price-error"), *(figure(cell)[1] for cell in desk.texts("#greeks td"))]
    assert shown == pytest.approx(errors, rel=0.05)  # to two digits
    assert desk.texts("#greeks thead th")[1:] == ["Delta per 1 of spot", "Vega per 100% of volatility"]
    assert desk.fits_a_phone()

    # When a real one comes is up to idle workers, so this answer is rewritten as one.
    desk.patch(AS_EXPANSIONS)
    desk.by_id("move").send_keys(Keys.RIGHT)
    desk.priced(2)
    assert "not a closed form" in desk.text("story")
    assert desk.text("warm-paths") == "no paths: an expansion"
    assert desk.number("price-error") > 0
    assert not re.search("NaN|Infinity|∞|[Ee]xact", desk.text("quote"))


def test_autocallables_chances_are_bars_by_date(desk):
    observations = {"start": "2027-01-01", "end": "2028-01-01", "every": "6M"}
    note = {"type": "autocallable", "initial": [100], "observations": observations, "coupon": 0.02}
    note |= {"call_level": [None, 1], "knock_in": {"level": 0.8}}
    request = edited(EUROPEAN | {"product": note}, market={"as_of": "2027-01-01"})
    desk.follow(link(trade=edited(request, accuracy={"paths": 4096}, method={"seed": 5, "resimulation": "off"})))
    chances = dict(title.removesuffix("%").split(": ") for title in desk.shows("#calls .outcome title"))
    below = NormalDist(0.05 - 0.2**2 / 2, 0.2).cdf  # the log return in a year
    expected = {
        "Called at 2027-07-01": 0,
        "Called at 2028-01-01": 1 - below(0),
        "Never called, and repaid": below(0) - below(math.log(0.8)),
        "Never called, and knocked in": below(math.log(0.8)),
    }
    tolerance = 4 * 0.5 / 4096**0.5  # crude simulation's standard errors, at their largest
    assert {name: float(text) / 100 for name, text in chances.items()} == pytest.approx(expected, abs=tolerance)
    heights = [bar.rect["height"] for bar in desk.find_elements("css selector", "#calls rect")]
    assert [height / sum(heights) for height in heights] == pytest.approx(list(expected.values()), abs=tolerance)
    assert desk.fits_a_phone()


def test_solution_and_a_scripts_endings_are_shown(desk):
    code = ["if spot(0, first) >= 100:", "    pay(amount, first)", "    stop()", "pay(0.5, last)"]
    script = {"type": "script", "times": {"first": 1, "last": 2}, "parameters": {"amount": 1}, "code": code}
    solve = {"for": "parameters.amount", "price": 2}
    desk.follow(
        link(
            trade=edited(EUROPEAN | {"product": script, "solve": solve}, accuracy={"paths": 2**16}, method={"seed": 5})
        )
    )
    ends = 1 - NormalDist(0.05 - 0.2**2 / 2, 0.2).cdf(0)
    chances = [float(title.removesuffix("%").split(": ")[1]) for title in desk.shows("#calls .outcome title")]
    tolerance = 4 * 0.5 / 2**8  # crude simulation's standard errors, at their largest
    assert chances == pytest.approx([100 * ends, 100 - 100 * ends], abs=100 * tolerance)
    amount = (2 - 0.5 * math.exp(-0.1) * (1 - ends)) / (math.exp(-0.05) * ends)
    assert desk.number("solution") == pytest.approx(amount, rel=tolerance / ends)


def test_comparison_is_a_bar_for_each_method_longest_first(desk):
    methods = [{"preset": "crude", "seed": 1, "controls": controls} for controls in ([], ["geometric_asian"])]
    desk.follow(link(trade={"quote": edited(asian("compared"), accuracy={"paths": 4096}), "methods": methods}))
    names = desk.shows("#compare-rows tbody th")
    widths = [bar.rect["width"] for bar in desk.find_elements("css selector", ".bar")]
    assert sorted(names) == ["Crude", "Geometric Asian control"]
    assert widths[0] > widths[1]
    assert desk.fits_a_phone()


def test_partial_hedge_plots_gain_rising_with_risk(desk):
    desk.follow(link(trade={}))
    desk.shows("#quote-problem")
    desk.click("load-hedge")
    desk.wait("all('#frontier .hedge').length && !text('hedge-state')")
    *cheapest, _own = (float(re.search(r"gain ([\d.]+)", each)[1]) for each in desk.texts("#frontier .hedge title"))
    assert len(cheapest) >= 8
    assert cheapest == sorted(cheapest)
    cost, error = figure(desk.facts("hedge-result")["Cost"])
    assert cost == pytest.approx(5.084095, abs=4 * error + 1e-5)  # by quadrature
    assert desk.fits_a_phone()


def test_heat_maps_colour_each_figure_by_its_sign_and_size(desk):
    assets = [{"name": name, "spot": 100, "volatility": 0.2} for name in "AB"]
    exchange = edited(
        EUROPEAN, product={"strike": 0, "weights": [1, -1]}, market={"assets": assets, "correlation": 0.5}
    )
    desk.follow(link(trade=exchange | {"accuracy": {"paths": 4096}, "method": {"seed": 1}}))
    desk.priced()
    desk.click("add-maps")
    assert desk.shows("#maps b") == ["Vega of A", "Vega of B", "Correlation"]
    cells = desk.execute_script("""return [...document.querySelectorAll('#maps .heat')]
        .map((each) => [each.textContent, each.classList[1], Number(each.style.getPropertyValue('--heat'))])""")
    # Margrabe's formula. The exchange's volatility is 0.2, with slopes of 1 by both assets' and −0.2 by correlation.
    vega = 100 * NormalDist().pdf(0.1)
    vegas = [figure(text)[0] for text, _, _ in cells[:-4]]
    assert sum(vegas) == pytest.approx(vega, rel=0.1)
    assert [heat for _, _, heat in cells[:-4]].index(1) == vegas.index(max(vegas))
    assert all(heat == 0 for text, _, heat in cells if abs(figure(text)[0]) < 1.5 * figure(text)[1])
    assert [(hue, heat) for _, hue, heat in cells[-4:]] == [("rises", 0), ("falls", 1), ("falls", 1), ("rises", 0)]
    assert figure(cells[-2][0])[0] == pytest.approx(-0.2 * vega, rel=0.1)
    assert desk.all_current("#maps")


def test_term_is_solved_for_drawn_and_put_in_the_trade(any_desk):
    desk = any_desk
    desk.follow(link(trade=edited(EUROPEAN, product={"strike": 120})))
    desk.click_on("details:has([data-field='solve']) > summary")
    desk.type("solve.for", "strike")
    assert desk.execute_script("return [...document.activeElement.list.options].map((each) => each.value)") == [
        "strike",
        "expiry",
    ]
    desk.type("solve.price", f"{BLACK_SCHOLES_CALL}{Keys.ENTER}")
    trials = [title.removeprefix("strike ").split(": ") for title in desk.shows("#solution-curve .trial title")]
    assert desk.number("solution") == pytest.approx(100, abs=1e-3)
    assert len(trials) == 6
    for strike, price in (map(float, each) for each in trials):
        assert price == pytest.approx(strike / 100 * call(100 * 100 / strike), abs=1e-3)
    desk.type("market.assets[0].spot", "110")
    desk.type("solve.price", str(1.1 * BLACK_SCHOLES_CALL))
    desk.click("take-solution")  # which must not take the one that is now out of date
    desk.wait("text('interval') === 'Exact'")
    assert desk.request() == edited(
        EUROPEAN,
        product={"strike": pytest.approx(110, abs=1e-3)},
        market={"assets": [{"spot": 110, "volatility": 0.2}]},
    )
