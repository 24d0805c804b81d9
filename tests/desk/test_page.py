import json
import math
import re
import subprocess

import pytest
from selenium.webdriver.common.keys import Keys

from service.cli import main
from service.examples import load_examples
from tests.clients.trades import BLACK_SCHOLES_CALL, ENDLESS, EUROPEAN, asian, edited
from tests.desk.browser import PHONE
from tests.harness import Service, until

pytestmark = pytest.mark.xdist_group("service")

SPOT = "market.assets[0].spot"


def facts(desk, name="method"):
    return dict(zip(desk.texts(f"#{name} dt"), desk.texts(f"#{name} dd"), strict=True))


def shows_price(desk, expected):
    until(lambda: desk.text("price") != "–" and not desk.text("state"), what="a price")
    return desk.number("price") == pytest.approx(expected, abs=1e-5)


def test_page_is_served_under_a_policy_that_allows_only_its_own_files(service):
    assert "default-src 'none'; script-src 'self'" in service.client.get("/").headers["content-security-policy"]
    assert service.client.get("/desk/main.js").headers["content-type"].startswith("text/javascript")
    assert service.client.get("/desk/__init__.py").status_code == 404


def test_every_example_prices_and_its_form_holds_the_request(desk):
    for name, example in load_examples().items():
        desk.by_id("example").find_element("css selector", f'[value="{name}"]').click()
        desk.priced()
        assert desk.request()[0].items() <= example.request.get("quote", example.request).items(), name
        assert desk.by_id("product.type").get_property("value").replace(" ", "_") in json.dumps(example.request)


def test_script_is_edited_as_lines_and_its_error_stands_beside_them(desk):
    desk.by_id("example").find_element("css selector", '[value="range-accrual"]').click()
    desk.priced()
    lines = load_examples()["range-accrual"].request["product"]["code"]
    assert desk.by_id("product.code").get_property("value").split("\n") == lines
    desk.type("product.code", "x = 1\npay(y, weeks[-1])")
    desk.click("price-it")
    until(lambda: desk.by_id("product.code").get_attribute("aria-invalid"), what="the refusal")
    assert "line 2, column 5" in desk.text(desk.by_id("product.code").get_attribute("aria-describedby"))


def test_trade_typed_into_the_form_is_priced(desk):
    desk.choose("product.type", "european")
    desk.type("product.expiry", "1")
    desk.type("market.as_of", "")
    assert desk.text("state") == "edited since"
    desk.click("price-it")
    assert shows_price(desk, BLACK_SCHOLES_CALL)
    assert facts(desk)["Techniques"] == "closed form"
    assert desk.request()[0]["product"] == EUROPEAN["product"]


def test_schedules_assets_and_greeks_are_edited_in_the_form(desk):
    desk.type("product.fixings", "2027-03-19, 2027-06-18 2027-09-17")
    assert desk.request()[0]["product"]["fixings"] == ["2027-03-19", "2027-06-18", "2027-09-17"]
    desk.choose("product.fixings.form", "regular steps")
    steps = {"start": "2026-12-18", "end": "2027-12-18", "every": "3M"}
    for name, text in steps.items():
        desk.type(f"product.fixings.{name}", text)
    desk.click("add-asset")
    desk.type("market.assets[1].name", "7203")
    desk.click("add-greeks")
    until(lambda: desk.texts("#greeks tbody th") == ["ACME", "7203"], what="the Greeks")
    assert desk.texts("#greeks thead th")[1:] == ["Delta", "Vega"]
    assert desk.request()[0]["product"]["fixings"] == steps


def test_refusal_shows_beside_its_field_until_it_is_mended(desk):
    volatility = "market.assets[0].volatility"
    desk.type(volatility, "20")
    desk.type("market.rate", "0,05" + Keys.ENTER)
    until(lambda: desk.text("quote-problem"), what="the refusal")
    for name, message in [(volatility, "20 means 2,000%"), ("market.rate", "'0,05' has a comma")]:
        control = desk.by_id(name)
        note = desk.by_id(control.get_attribute("aria-describedby"))
        assert note.text.startswith(message)
        assert 0 <= note.rect["y"] - control.rect["y"] < 120
    desk.type(volatility, "0.2")
    desk.type("market.rate", "0.05" + Keys.ENTER)
    desk.priced(2)
    assert desk.texts(".error, [aria-invalid]") == []


@pytest.mark.parametrize(
    "request_",
    [{"product": 5, "market": {"assets": [None, "x"]}, "model": [], "greeks": 3}, {"product": {"type": "swap"}}],
)
def test_any_pasted_object_gets_the_services_message(desk, request_):
    desk.paste(request_)
    assert until(lambda: desk.text("quote-problem"), what="the refusal").startswith("product")


def test_pasted_json_with_a_repeated_key_is_refused(desk):
    desk.paste('{"market": {"rate": 0.01, "assets": [{"rate": "}"}], "rate": 0.05}}')
    assert desk.text("json-problem") == 'The key "rate" is repeated in its object.'


def test_names_stay_text_on_the_page_and_in_the_curl_line(desk, installed):
    installed("curl")
    name = "<img src=x> '$(exit 1)' `x` é"
    desk.paste(edited(asian(name) | {"greeks": ["delta"]}, method={"seed": 3, "resimulation": "off"}))
    until(lambda: desk.texts("#greeks tbody th") == [name], what="the name among the Greeks")
    assert desk.texts("main img") == []
    job = json.loads(subprocess.run(["sh", "-c", desk.request()[1]], capture_output=True, check=True).stdout)
    assert job["result"]["price"] == pytest.approx(desk.number("price"), abs=job["result"]["std_error"] / 10)


def test_long_run_narrows_as_it_is_watched_and_can_be_cancelled(desk, service):
    desk.paste(ENDLESS)
    until(lambda: desk.text("interval").startswith("So far"), what="a running estimate")
    first = desk.number("half-width")
    until(lambda: desk.number("half-width") < first and len(desk.texts("#convergence circle")) > 1, what="narrowing")
    until(desk.by_id("stop").is_displayed, what="the button")
    desk.click("stop")
    until(lambda: desk.text("state") == "cancelled", what="the cancellation")
    assert service.client.metric("requote_unfinished_quotes") == 0


def test_warnings_are_shown(desk):
    desk.paste(edited(ENDLESS, accuracy={"max_seconds": 0.05}))
    assert "max_seconds ran out" in until(lambda: desk.texts("#warnings li"), what="a warning")[0]


def test_slider_requotes_by_keyboard_at_the_moved_spot(desk):
    desk.paste(EUROPEAN)
    assert shows_price(desk, BLACK_SCHOLES_CALL)
    desk.by_id("move").send_keys(Keys.END)
    desk.priced(2)
    assert desk.by_id(SPOT).get_property("value") == "110"
    assert shows_price(desk, 17.662954)  # Black and Scholes's formula at a spot of 110


def test_ticking_plots_requotes_beside_a_cold_quote_even_of_a_known_trade(desk, service):
    request = edited(
        asian("ticking"), accuracy={"std_error": 0.03}, method={"preset": "crude", "resimulation": "aligned"}
    )
    service.client.price(edited(request, accuracy={"std_error": 0.02}))
    desk.paste(request)
    desk.priced(2)
    desk.click("tick")
    desk.priced(6)
    desk.click("tick")
    assert desk.text("tick") == "Let the market tick"
    paths = [int(re.search(r"([\d,]+) paths", title)[1].replace(",", "")) for title in desk.texts("#tape .quote title")]
    assert paths[0] > 10 * max(paths[1:])
    assert facts(desk)["Coupling"].startswith("aligned")
    assert desk.by_id(SPOT).get_property("value") != "100"


def test_slider_moves_the_rate_of_a_bond(desk):
    model = {"type": "vasicek", "mean_reversion": 0.3, "long_run_rate": 0.05, "rate_volatility": 0}
    desk.paste({"product": {"type": "zero_coupon_bond", "maturity": 2}, "market": {"rate": 0.04}, "model": model})
    desk.priced()
    desk.by_id("move").send_keys(Keys.END)
    desk.priced(2)
    assert desk.text("move-size") == "+100.0 bp"
    assert shows_price(desk, math.exp(-0.05 * 2))  # the rate now stays at its long-run level


def test_comparison_is_a_bar_for_each_method_longest_first(desk, service):
    desk.visit(service.url, "comparison")
    until(lambda: desk.texts(".bar"), what="the bars")
    widths = [bar.rect["width"] for bar in desk.find_elements("css selector", ".bar")]
    assert len(widths) == len(load_examples()["comparison"].request["methods"])
    assert widths == sorted(widths, reverse=True)
    assert widths[0] > 3 * widths[desk.texts("#compare-rows tbody th").index("Crude")]


def test_partial_hedge_plots_gain_rising_with_risk(desk):
    desk.click("load-hedge")
    until(lambda: desk.texts("#frontier .hedge") and desk.text("run-hedge") == "Plot", what="the whole curve")
    *cheapest, _own = (float(re.search(r"gain ([\d.]+)", each)[1]) for each in desk.texts("#frontier .hedge title"))
    assert len(cheapest) >= 8
    assert cheapest == sorted(cheapest)
    cost, _, error = facts(desk, "hedge-result")["Cost"].partition(" ± ")
    assert float(cost) == pytest.approx(5.084095, abs=4 * float(error or 0) + 1e-5)  # by quadrature


def test_page_fits_a_phone(desk, service):
    desk.resize(*PHONE)
    for example, drawn in [("basket-greeks", "#greeks td"), ("comparison", ".bar"), ("partial-hedge", ".hedge")]:
        desk.visit(service.url, example)
        until(lambda drawn=drawn: desk.texts(drawn), what=drawn)
        assert (
            desk.execute_script("const page = document.documentElement; return page.scrollWidth - page.clientWidth")
            == 0
        )


def test_every_control_has_a_name_and_the_main_ones_come_first_by_tab(desk):
    unnamed = """return [...document.querySelectorAll('input, select, textarea, button')]
        .filter((each) => !each.labels.length && !each.ariaLabel && !(each.matches('button') && each.textContent))
        .map((each) => each.id)"""
    assert desk.execute_script(unnamed) == []
    reached = []
    for _ in range(12):
        desk.press(Keys.TAB)
        reached.append(desk.switch_to.active_element.get_attribute("id"))
    wanted = ["example", "tick", "move", "price-it", "show-source", "product.type"]
    assert [name for name in reached if name in wanted] == wanted


def test_key_is_asked_for_where_keys_are_on(browser, tmp_path, monkeypatch, capsys):
    key = "0123456789abcdef0123"
    with Service(tmp_path, workers=1, api_keys=key) as guarded:
        browser.visit(guarded.url, "asian")
        for attempt, problem in [("wrong", ""), (key, "That key was refused.")]:
            until(lambda said=problem: browser.by_id("key").is_displayed() and browser.text("key-problem") == said)
            browser.press(attempt, Keys.ENTER)
        browser.priced()
        curl = browser.request()[1]
        assert "Bearer $REQUOTE_API_KEY" in curl
        assert key not in curl

        # The command line shares this server, which is slow to start.
        command = ["price", str(load_examples()["asian"].path), "--url", guarded.url]
        assert main(command) == 1
        assert "REQUOTE_API_KEY" in capsys.readouterr().err
        monkeypatch.setenv("REQUOTE_API_KEY", key)
        assert main(command) == 0
