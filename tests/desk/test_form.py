"""The form of a trade."""

import math

import pytest
from selenium.webdriver.common.keys import Keys

from requote.service.examples import load_examples
from tests.clients.trades import EUROPEAN, asian, edited
from tests.desk.books import BOOK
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
        desk.type(f"product.fixings.{name}", str(number))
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
    assert desk.texts("[data-field='history.fixings'] th") == ["Time", "A", "B", "Ahead"]
    desk.unfold("market.assets[1]")
    desk.click("market.assets[1].dividends:add")
    desk.press("0.5", Keys.TAB, "12", Keys.ENTER)
    desk.priced()
    # Nothing is random: the basket fixes at 100, at 110 and, less half the dividend, at 94.
    assert desk.number("price") == pytest.approx((100 + 110 + 94) / 3 - 90, abs=1e-4)
    assert desk.fits_a_phone()
    desk.remove("asset 1")
    assert desk.request()["history"]["fixings"] == [{"time": -0.5, "spots": [110]}, {"time": -0.25, "spots": [120]}]


def test_refusal_shows_beside_its_field_in_plain_words_until_it_is_mended(any_desk):
    desk = any_desk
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


def test_curves_surfaces_and_matrices_are_started_in_the_form(any_desk):
    desk, assets = any_desk, [{"spot": 100, "volatility": 0.2}] * 2
    desk.follow(link(trade=edited(EUROPEAN, market={"assets": assets, "correlation": 0.5}, accuracy={"paths": 256})))
    desk.choose("market.rate.form", "a curve")
    desk.type("market.rate[0].time", "2")
    desk.choose("market.correlation.form", "a matrix")
    desk.type("market.correlation[1][0]", "0.3")
    desk.unfold("market.assets[1]")
    desk.choose("market.assets[1].volatility.form", "a surface")
    desk.click("market.assets[1].volatility.quotes:add")
    desk.press("1", Keys.TAB, "100", Keys.TAB, "0.3", Keys.ENTER)
    desk.priced()
    surface = {"quotes": [{"expiry": 1, "strike": 100, "volatility": 0.3}]}
    assert desk.request()["market"] == {
        "rate": [{"time": 2, "value": 0.05}],
        "assets": [assets[0], {"spot": 100, "volatility": surface}],
        "correlation": [[1, 0.3], [0.3, 1]],
    }
    assert desk.fits_a_phone()


def test_stored_market_is_named_in_the_form(desk, service):
    stored = {"rate": 0.05, "assets": [{"name": "ACME", "spot": 100, "volatility": 0.2}]}
    version = service.client.put("/v1/markets/2027", json=stored).json()["version"]
    desk.follow(link(trade=EUROPEAN | {"greeks": ["delta"]}))
    desk.choose("market.form", "a stored market")
    desk.type("market.stored", "2027" + Keys.ENTER)
    desk.wait("text('greeks').includes('ACME')")
    assert desk.text("interval") == f"Exact. In version {version} of the stored market"
    assert not desk.by_id("controls").is_displayed()
    service.client.delete("/v1/markets/2027")


def test_every_list_is_typed_in_one_way(any_desk):
    desk, note = any_desk, {"type": "autocallable", "initial": [100], "observations": [1, 2, 3]}
    desk.follow(link(trade=EUROPEAN | {"product": note | {"call_level": [None, 1, 0.9]}, "accuracy": {"paths": 256}}))
    assert (desk.value("product.call_level"), desk.value("product.observations")) == ("none, 1, 0.9", "1, 2, 3")
    for text, coupon in {
        "0.01,0.02,0.03": [0.01, 0.02, 0.03],
        "1; none 3": [1, None, 3],
        "0.5": 0.5,
        "0.5,": [0.5],
    }.items():
        desk.type("product.coupon", text)
        assert desk.request()["product"]["coupon"] == coupon
    desk.type("product.coupon", "0,5")
    desk.type("product.gearing", "high" + Keys.ENTER)
    assert desk.error("product.coupon").text.startswith("'0,5' could be one number or several. Put a space after")
    assert desk.error("product.gearing").text == "It must be a number, not 'high'."


def test_warnings_stand_at_their_field_and_beside_the_price(any_desk):
    desk = any_desk
    desk.follow(link(trade=edited(EUROPEAN, product={"expiry": -1}, market={"rate": 0.9})))
    desk.priced()
    assert desk.text("interval") == "This trade has ended: nothing is left to price"
    assert desk.texts("[data-field='product.expiry'] .caution")[0].startswith("The trade paid at")
    assert desk.texts("[data-field='market.rate'] .caution")[0].startswith("0.9 means 90%")
    assert len(desk.texts("#warnings li")) == 2
    assert 0 < desk.by_id("warnings").rect["y"] - desk.by_id("price").rect["y"] < 120
    desk.type("product.expiry", "1" + Keys.ENTER)
    desk.wait("text('interval') === 'Exact'")
    assert len(desk.texts(".caution")) == 1


def test_cell_that_is_left_empty_is_null_and_a_book_takes_curves_and_an_earlier_market(desk):
    desk.follow(link(trade=edited(EUROPEAN, market={"assets": [{"spot": 100, "volatility": 0.2}] * 2}, history={})))
    desk.click("history.fixings:add")
    desk.press("-1", Keys.TAB, "99")
    assert desk.request()["history"] == {"fixings": [{"time": -1, "spots": [99, None]}]}
    desk.follow(link(book=BOOK | {"scenarios": [{"rate": 0.01}], "value_at_risk": []}))
    desk.unfold("scenarios[0]")
    desk.choose("book-scenarios[0].rate.form", "a curve")
    desk.type("book-scenarios[0].rate[0].time", "1" + Keys.ENTER)
    assert desk.request()["scenarios"] == [{"rate": [{"time": 1, "value": 0.01}]}]
    desk.click_on("details:has([data-field='since']) > summary")
    desk.choose("book-since.form", "written out")
    assert desk.request()["since"] == BOOK["market"]
    desk.choose("book-since.form", "none")
    assert "since" not in desk.request()
