"""The page as a whole: its policy, its address, its keyboard and its key."""

import json
import subprocess

import pytest
from selenium.webdriver.common.keys import Keys

from requote.service.cli import main
from requote.service.supervising.embedded import store_url
from tests.clients.trades import BLACK_SCHOLES_CALL, EUROPEAN, asian, edited
from tests.desk.browser import link
from tests.harness import REQUOTE, Process, environment

pytestmark = pytest.mark.xdist_group("service")

MARKUP = "<img src=x> '$(exit 1)' `x` é & #+%"


def test_page_is_served_under_a_policy_that_allows_only_its_own_files(service):
    assert "default-src 'none'; script-src 'self'" in service.client.get("/").headers["content-security-policy"]
    assert service.client.get("/desk/main.js").headers["content-type"].startswith("text/javascript")
    assert service.client.get("/desk/__init__.py").status_code == 404


def test_blank_trade_once_filled_in_loses_its_name_and_outlasts_a_reload_and_another_example(desk):
    assert (desk.value("example"), desk.text("price"), desk.text("quote-problem")) == ("blank", "–", "")
    desk.choose("product.option", "call")
    asset = {"market.assets[0].spot": "100", "market.assets[0].volatility": "0.2"}
    for name, text in ({"product.strike": "100", "product.expiry": "1"} | asset | {"market.rate": "0.05"}).items():
        desk.by_id(name).send_keys(text)
    assert desk.value("example") == ""
    desk.wait("location.hash.includes('0.05')")
    desk.reload()
    desk.priced()
    assert desk.number("price") == pytest.approx(BLACK_SCHOLES_CALL, abs=1e-5)
    assert (desk.text("interval"), desk.facts("method")["Techniques"]) == ("Exact", "closed form")
    assert (desk.request(), desk.value("example")) == (EUROPEAN, "")
    desk.type("product.strike", "90")
    assert desk.text("quote-state") == "edited since"
    desk.choose("example", "A blank trade")
    assert desk.current_url.endswith("#blank")
    desk.back()
    desk.wait("document.getElementById('product.strike').value === '90'")


def test_names_from_a_link_stay_text_on_the_page_and_in_the_curl_line(desk, installed):
    installed("curl")
    desk.follow(link(trade=edited(asian(MARKUP) | {"greeks": ["delta"]}, method={"seed": 3, "resimulation": "off"})))
    assert desk.shows("#greeks tbody th") == [MARKUP]
    job = json.loads(subprocess.run(["sh", "-c", desk.source()[1]], capture_output=True, check=True).stdout)
    assert job["result"]["price"] == pytest.approx(desk.number("price"), abs=job["result"]["std_error"] / 10)
    assert desk.texts("main img") == []
    desk.follow("trade=%7B%22<img src=x>")
    assert "Was it cut short?" in desk.text("link-problem")
    assert (desk.value("example"), desk.texts("body > p img")) == ("blank", [])


def test_any_object_gets_the_services_message_and_a_repeated_key_the_pages(desk):
    misshapen = {"times": 5, "parameters": [1], "code": {}, "type": "script"}
    for request in [
        {"product": 5, "market": {"assets": [None, "x"]}, "model": [], "greeks": 3, "history": {"fixings": [7, None]}},
        {"product": {"type": "swap"}, "history": {"fixings": "none"}, "accuracy": {"greeks": []}},
        {"product": misshapen, "market": {"rate": [0], "assets": [{"dividends": {}, "volatility": {"quotes": 1}}]}},
    ]:
        desk.follow(link(trade=request))
        assert desk.shows("#quote-problem")[0].startswith("product")
    desk.paste('{"market": {"rate": 0.01, "assets": [{"rate": "}"}], "rate": 0.05}}')
    assert desk.text("json-problem") == 'The key "rate" is repeated in its object.'


def test_main_controls_come_first_by_tab(desk):
    desk.reload()
    desk.execute_script("window.reached = []; addEventListener('focusin', ({target}) => reached.push(target.id))")
    desk.press(Keys.TAB * 18)
    wanted = ["show-chain", "example", "tick", "move", "price-it", "show-source", "product.type"]
    assert [name for name in desk.execute_script("return reached") if name in wanted] == wanted


def test_key_is_asked_for_where_keys_are_on(browser, service, tmp_path, monkeypatch, capsys):
    key = "0123456789abcdef0123"
    settings = environment(redis_url=store_url(service.data_dir), api_keys=key, port=0)
    with Process([*REQUOTE, "api"], tmp_path / "api.log", settings) as guarded:  # in front of the shared workers
        client = guarded.connect()
        url = str(client.base_url).rstrip("/")
        assert client.post("/desk/chain", json={}).status_code == 401
        browser.visit(url, link(trade=EUROPEAN))
        for attempt, problem in [("wrong", ""), (key, "That key was refused.")]:
            browser.wait(f"all('#key-dialog[open]').length && text('key-problem') === {problem!r}")
            browser.press(attempt, Keys.ENTER)
        browser.priced()
        curl = browser.source()[1]
        assert "Bearer $REQUOTE_API_KEY" in curl
        assert key not in curl + browser.current_url

        # The command line shares this server, which is slow to start.
        (tmp_path / "trade.json").write_text(json.dumps(EUROPEAN))
        command = ["price", str(tmp_path / "trade.json"), "--url", url]
        assert main(command) == 1
        assert "REQUOTE_API_KEY" in capsys.readouterr().err
        monkeypatch.setenv("REQUOTE_API_KEY", key)
        assert main(command) == 0
