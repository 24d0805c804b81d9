"""The form of a trade."""

import math

import pytest
from selenium.webdriver.common.keys import Keys

from requote.service.examples import load_examples
from tests.clients.trades import EUROPEAN, asian, edited
from tests.desk.browser import link

pytestmark = pytest.mark.xdist_group("service")

UNNAMED = """return [...document.querySelectorAll('input, select, textarea, button')]
    .filter((each) => !each.labels.length && !each.ariaLabel && !(each.matches('button') && each.textContent))
    .map((each) => each.id)"""
PASTE = """const clipboardData = new DataTransfer();
    clipboardData.setData('text', arguments[1]);
    arguments[0].dispatchEvent(new ClipboardEvent('paste', {clipboardData, cancelable: true}))"""


def test_every_examples_form_holds_its_request_in_named_controls_with_no_object_as_json(desk):
    # Other tests price the examples, and drawing them takes most of the time.
    desk.patch("window.fetch = () => new Promise(() => {}); document.body.hidden = true")
    for name, example in load_examples().items():
        desk.follow(f"trade={name}")
        trade = example.request.get("quote", example.request)
        assert desk.request().items() <= trade.items(), name
        values = dict(desk.execute_script("return [...document.forms.ticket].map((each) => [each.id, each.value])"))
        assert values["product.type"].replace(" ", "_") == trade["product"]["type"]
        assert values.get("product.code", "") == "\n".join(trade["product"].get("code", []))
        assert not any("{" in (value or "") for value in values.values()), name
        assert desk.execute_script(UNNAMED) == []


def test_schedules_assets_and_the_greeks_errors_are_edited_in_the_form(desk):
    desk.follow(link(trade=asian("ACME") | {"accuracy": {"std_error": 0.05}}))
    desk.choose("product.fixings.form", "listed times")
    desk.type("product.fixings", "0.25, 0.5 1")
    assert desk.request()["product"]["fixings"] == [0.25, 0.5, 1]
    desk.choose("product.fixings.form", "regular steps")
    steps = {"start": 0, "end": 1, "count": 2}
    for name, number in steps.items():
        desk.by_id(f"product.fixings.{name}").send_keys(number)
    desk.click("market.assets:add")
    desk.type("market.assets[1].name", "7203")
    desk.type("accuracy.greeks.delta", "0.01")
    desk.click("add-greeks")
    assert desk.shows("#greeks tbody th") == ["ACME", "7203"]
    assert desk.request()["product"]["fixings"] == steps
    assert desk.request()["accuracy"] == {"std_error": 0.05, "greeks": {"delta": 0.01}}


def test_fixings_and_each_assets_dividends_are_tables(desk):
    assets = [{"name": name, "spot": 100, "volatility": 0} for name in "AB"]
    product = {"fixings": [-0.5, -0.25, 1], "strike": 90}
    desk.follow(link(trade=edited(asian(""), product=product, market={"rate": 0, "assets": assets})))
    desk.shows("#quote-problem")
    desk.click("history.fixings:add")
    desk.execute_script(PASTE, desk.by_id("history.fixings[0].time"), "-0.5\t90\t110\r\n-0.25\t100\t120\r\n")
    assert desk.texts("[data-field='history.fixings'] th") == ["Time", "A", "B"]
    desk.find_element("css selector", "[data-field='market.assets[1]'] summary").click()
    desk.click("market.assets[1].dividends:add")
    desk.press("0.5", Keys.TAB, "12", Keys.ENTER)
    desk.priced()
    # Nothing is random: the basket fixes at 100, at 110 and, less half the dividend, at 94.
    assert desk.number("price") == pytest.approx((100 + 110 + 94) / 3 - 90, abs=1e-4)
    assert desk.fits_a_phone()
    desk.find_element("css selector", "[aria-label='Remove asset 1']").click()
    assert desk.request()["history"]["fixings"] == [{"time": -0.5, "spots": [110]}, {"time": -0.25, "spots": [120]}]


def test_refusal_shows_beside_its_field_in_plain_words_until_it_is_mended(desk):
    steps = {"start": "2027-01-01", "end": "2028-01-01", "every": "monthly"}
    market = {"as_of": "2027-01-01", "rate": "0,05", "assets": [{"spot": 0, "volatility": 20}]}
    desk.follow(link(trade=edited(asian(""), product={"fixings": steps, "expiry": None}, market=market)))
    faults = {
        "product.fixings.every": ("'monthly' is no period. Send a whole number", "6M"),
        "market.rate": ("'0,05' has a comma", "0.05"),
        "market.assets[0].spot": ("It must be above 0, not 0.", "100"),
        "market.assets[0].volatility": ("20 means 2,000%", "0.2"),
    }
    for name, (message, mended) in faults.items():
        note = desk.error(name)
        assert note.text.startswith(message)
        assert 0 <= note.rect["y"] - desk.by_id(name).rect["y"] < 120
        desk.type(name, mended)
    desk.press(Keys.ENTER)
    desk.priced()
    assert desk.texts(".error, [aria-invalid]") == []


def test_script_editor_marks_the_faulty_line_and_word_until_they_are_mended(desk):
    script = {"type": "script", "times": {"end": 2}, "code": ["# <b>é</b>", "if 1 > 0:"]}
    desk.follow(link(trade=EUROPEAN | {"product": script}))
    desk.shows("#quote-problem")
    desk.by_id("product.code").send_keys(Keys.ENTER, "pay(size, end)", Keys.CONTROL, Keys.ENTER)
    desk.wait("text('quote-problem').includes('line 3, column 9')")
    assert (desk.texts(".editor .faulty"), desk.texts(".editor mark")) == (["    pay(size, end)"], ["size"])
    assert desk.texts(".editor .comment") == ["# <b>é</b>"]
    assert desk.fits_a_phone()
    desk.type("product.parameters:name", "size")
    desk.click("product.parameters:add")
    desk.press("7", Keys.ENTER)
    desk.priced()
    assert desk.number("price") == pytest.approx(7 * math.exp(-0.05 * 2), abs=1e-5)
    assert desk.texts(".editor .faulty") == []
