"""The page's one rule: whatever was not made from the present inputs is dimmed, at any width."""

import json
import math
from statistics import NormalDist

import pytest
from selenium.webdriver.common.keys import Keys

from requote.service.supervising.embedded import store_url
from tests.clients.trades import BLACK_SCHOLES_CALL, ENDLESS, EUROPEAN, edited
from tests.desk.books import BOOK, call, comes_to
from tests.desk.browser import link
from tests.harness import REQUOTE, Process, environment, free_port, frozen, kill

pytestmark = pytest.mark.xdist_group("service")

# Notes the id of each job that the page is told of.
NOTING_JOBS = """const real = fetch;
window.jobs = [];
window.fetch = async (...given) => {
  const response = await real(...given);
  jobs.push((await response.clone().json()).id);
  return response;
}"""


def test_corrected_trade_cancels_the_wrong_one_and_takes_its_place(any_desk, service):
    desk = any_desk
    desk.patch(NOTING_JOBS)
    desk.follow(link(trade=edited(ENDLESS, product={"notional": 10_000})))
    desk.wait("text('interval').startsWith('So far')")
    wrong = desk.execute_script("return jobs[0]")
    desk.type("product.notional", "1")
    assert "edited since" in desk.text("quote-state")
    assert desk.all_dimmed("#quote")
    desk.press(Keys.ENTER)
    desk.wait("text('quote-state') === 'running' && text('price') < 10")
    assert service.client.ended(wrong)["status"] == "cancelled"
    desk.follow("trade=blank")
    service.client.wait_until_idle()


def test_running_trade_shows_nothing_of_the_last_one(any_desk, service):
    desk = any_desk
    cheap = edited(ENDLESS | {"greeks": ["delta"], "accuracy": {"paths": 256}}, method={"resimulation": "off"})
    desk.follow(link(trade=cheap))
    assert desk.shows("#greeks td")
    desk.type("accuracy.paths", "")
    desk.type("accuracy.std_error", "1e-9")
    desk.type("product.notional", "10000" + Keys.ENTER)
    desk.wait("text('interval').startsWith('So far')")
    assert desk.texts("#greeks td, #method dd, #tape .quote, #log-rows td") == []
    assert desk.text("cold-time") == "–"
    desk.follow("trade=blank")
    service.client.wait_until_idle()


def test_edit_dims_every_figure_of_a_trade_until_it_is_undone(desk):
    quote = edited(EUROPEAN, accuracy={"paths": 256}) | {"greeks": ["delta", "vega_by_bucket"]}
    hedge = {"real_world": {"drift": 0.08}, "event": {"final_at_most": 130}}
    desk.follow(link(trade={"quote": quote | hedge, "methods": [{"closed_form": True}]}))
    desk.shows("#compare-rows td")
    desk.click("run-hedge")
    desk.wait("all('#frontier .hedge').length && !text('hedge-state')")
    assert desk.all_current()
    desk.type("product.strike", "90")
    assert desk.all_dimmed()
    desk.click("undo")
    assert desk.all_current()
    desk.type("event.final_at_most", "140")
    assert desk.all_dimmed("#hedge") and desk.all_current("#quote, #compare")


def test_stopped_ladder_and_value_at_risk_stay_dimmed_beside_a_new_total(any_desk):
    desk = any_desk
    desk.follow(link(book=BOOK))
    desk.shows("#tails dd")
    desk.settled("book", "ladder", "scenarios")
    assert desk.all_current()
    desk.patch("""const real = fetch;
        window.fetch = (url, how) => (how.body?.includes('scenarios') ? new Promise(() => {}) : real(url, how))""")
    desk.by_id("book-move").send_keys(Keys.END)
    comes_to(desk, "#book-total", 20 * call(110))
    desk.wait("text('scenarios-state').endsWith('of an earlier market')")
    desk.click("stop-all")
    desk.wait("['ladder', 'scenarios'].every((name) => text(`${name}-state`) === 'cancelledof an earlier market')")
    assert desk.all_dimmed("#book-view > .cards") and desk.all_current("#book-headline, #book-positions")
    desk.type("book-market.rate", "0.01")
    assert desk.all_dimmed()


def test_price_is_dimmed_while_the_service_hangs_and_ticks_go_on_after_a_restart(browser, service, tmp_path):
    settings = environment(redis_url=store_url(service.data_dir), port=free_port())
    with Process([*REQUOTE, "api"], tmp_path / "api.log", settings) as api:  # in front of the shared workers
        browser.visit(str(api.connect().base_url).rstrip("/"), link(trade=EUROPEAN))
        browser.priced()
        with frozen(*api.tree()):
            browser.by_id("move").send_keys(Keys.END)
            browser.wait("text('quote-state') === 'waiting for the serviceof an earlier market'")
            assert browser.number("price") == pytest.approx(BLACK_SCHOLES_CALL, abs=1e-5)
            assert browser.all_dimmed()
            browser.click("quote-stop")
            browser.wait("text('quote-state') === 'cancelledof an earlier market'")
        assert browser.all_dimmed()

        browser.click("tick")
        browser.wait("all('#tape .quote').length > 2")
        kill(*api.tree())
        assert "cannot be reached" in browser.shows("#quote-problem")[0]
        assert browser.all_dimmed("#quote")
        latest = int(browser.texts("#log-rows tbody th")[1].removeprefix("#"))
        api.start()
        browser.wait(f"all('#log-rows tbody th')[1].textContent.slice(1) > {latest + 1} && !text('quote-problem')")
        browser.click("tick")
        browser.settled("quote")
        assert browser.all_current() and browser.faults() == []


def test_ticks_move_the_whole_market_and_the_price_is_that_of_the_market_shown(desk):
    flat = {"quotes": [{"expiry": 1, "strike": strike, "volatility": 0.3} for strike in (80, 100, 120)]}
    assets = [{"spot": 100, "volatility": 0.2, "dividend_yield": 0.01}, {"spot": 90, "volatility": flat}]
    market = {"rate": [{"time": 1, "value": 0.05}], "correlation": [[1, 0.5], [0.5, 1]], "assets": assets}
    typed = edited(EUROPEAN | {"market": market}, accuracy={"paths": 256}, method={"resimulation": "off"})
    desk.patch("""const real = fetch;
        Math.random = () => 0.5;  // so every tick is down
        window.fetch = (url, how) => ((window.sent = how.body ?? window.sent), real(url, how))""")

    def tick_once(request):
        desk.follow(link(trade=request))
        desk.priced()
        desk.execute_script("const tick = document.getElementById('tick'); tick.click(); tick.click()")
        desk.priced(2)
        assert desk.request() == request
        return json.loads(desk.execute_script("return sent"))["market"]

    moved = tick_once(typed)
    first, second = moved["assets"]
    assert first["spot"] < 100 and first["volatility"] < 0.2 and first["dividend_yield"] < 0.01
    assert second["volatility"]["spot"] == 90 > second["spot"]  # the surface stays where it was marked
    assert all(quote["volatility"] < 0.3 for quote in second["volatility"]["quotes"])
    (one, pair), (mirrored, other) = moved["correlation"]
    assert moved["rate"][0]["value"] < 0.05 and pair == mirrored < 0.5 and one == other == 1

    moved = tick_once(EUROPEAN)
    rate, spot, volatility = moved["rate"], moved["assets"][0]["spot"], moved["assets"][0]["volatility"]
    d1, cdf = (math.log(spot / 100) + rate) / volatility + volatility / 2, NormalDist().cdf
    black_scholes = spot * cdf(d1) - 100 * math.exp(-rate) * cdf(d1 - volatility)
    assert desk.number("price") == pytest.approx(black_scholes, abs=1e-5)
    assert desk.text("moved") == f"The market is moved: Asset 1 {spot:.6g} at {volatility:.2%} · rate {rate:.3%}"
