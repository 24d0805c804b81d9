"""A chain file, dropped on the page, and the route that reads it."""

import base64
import math
from statistics import NormalDist

import pytest

from requote.service.api.chains import MAX_FILE_BYTES

pytestmark = pytest.mark.xdist_group("service")

# As a German spreadsheet saves it.
CHAIN = "Expiry;Strike;Implied vol\r\n" + "".join(
    f"{expiry};{strike};{volatility}\r\n"
    for expiry in ("31.12.2028", "31.12.2027")
    for strike, volatility in ((90, "22,0"), (100, "20,0"), (110, "18,5"))
)


def test_dropped_file_asks_for_what_it_lacks_and_its_smiles_are_drawn_and_priced_on(desk, tmp_path):
    desk.drop("<b>chain.csv", CHAIN)
    assert desk.error("spot").text.startswith("The file has no spot.")
    assert desk.text("chain-file-name") == "<b>chain.csv"
    for name, text in {"spot": "100", "as_of": "31 Dec 2026", "rate": "0%"}.items():
        desk.by_id(name).send_keys(text)
    desk.click("fit")
    assert desk.shows(".smile .title") == ["2027-12-31", "2028-12-31"]
    assert desk.facts("fit-facts")["Quotes used"] == "6 of 6"
    dots = desk.execute_script("""return [...document.querySelector('.smile').querySelectorAll('circle')]
        .flatMap((dot) => [dot.cx.baseVal.value, dot.cy.baseVal.value])""")
    fitted = desk.find_element("css selector", ".smile polyline").get_dom_attribute("points")
    assert list(map(float, fitted.replace(",", " ").split())) == pytest.approx(dots, abs=2)  # in pixels
    assert (dots[3] - dots[1]) / (dots[5] - dots[3]) == pytest.approx(2 / 1.5, rel=1e-3)
    assert desk.fits_a_phone()

    desk.click("price-on-fit")
    desk.priced()
    years = {"2027-12-31": 1, "2028-12-31": 731 / 365}[desk.value("product.expiry")]
    at_the_money = 100 * (2 * NormalDist().cdf(0.2 * math.sqrt(years) / 2) - 1)  # Black's formula
    assert desk.number("price") == pytest.approx(at_the_money, abs=0.01)

    desk.click("show-chain")
    (tmp_path / "other.csv").write_bytes(CHAIN.encode("utf-16"))
    desk.by_id("chain-file").send_keys(str(tmp_path / "other.csv"))
    assert desk.error("spot").text.startswith("The file has no spot.")  # the last file's is not taken for it
    assert desk.texts(".smile") == []


def fit(desk, name, text):
    desk.follow("view=chain")
    for field, typed in {"spot": "100", "as_of": "2026-12-31", "rate": "0%"}.items():
        desk.type(field, typed)
    desk.drop(name, text)
    desk.shows(".smile .title")


def test_trade_is_priced_on_a_fit_of_what_is_typed_now(any_desk):
    desk = any_desk
    fit(desk, "chain.csv", CHAIN)
    assert desk.all_current("#smiles, #fit-facts")
    desk.type("rate", "3%")
    desk.choose("fit-model", "Merton")
    assert desk.all_dimmed("#smiles, #fit-facts")
    desk.click("price-on-fit")
    desk.priced()
    request = desk.request()
    assert (request["market"]["rate"], request["model"]["type"]) == (0.03, "merton")


def test_view_outlasts_a_reload_and_a_new_file_of_the_same_name_inherits_nothing(any_desk):
    desk = any_desk
    fit(desk, "chain.csv", CHAIN)
    desk.reload()
    desk.shows(".smile .title")
    assert (desk.text("chain-file-name"), desk.value("spot"), desk.facts("fit-facts")["Spot"]) == (
        "chain.csv",
        "100",
        "100",
    )
    desk.drop("chain.csv", CHAIN.replace("22,0", "23,0"))
    assert desk.error("spot").text.startswith("The file has no spot.")
    assert (desk.value("spot"), desk.texts(".smile")) == ("", [])
    desk.click("chain-restore")
    desk.shows(".smile .title")
    assert desk.value("rate") == "0%"


def test_quotes_that_are_left_out_are_shown_one_by_one(any_desk, service):
    desk = any_desk
    fit(desk, "chain.csv", CHAIN + "30.06.2026;95;21,0\r\n30.06.2026;105;19,0\r\n")
    desk.click_on("#dropped summary")
    assert desk.texts("#dropped summary b") == ["2"]
    assert desk.texts("#dropped tbody :is(th, td)") == [
        *("line 8", "2026-06-30", "95", "", "21.00%"),
        *("line 9", "2026-06-30", "105", "", "19.00%"),
    ]
    assert desk.all_current("#dropped")
    models = service.client.get("/openapi.json").json()["components"]["schemas"]["CalibrationRequest"]["properties"]
    offered = desk.execute_script("return [...document.getElementById('fit-model')].map((each) => each.value)")
    assert offered == models["model"]["enum"]


def test_table_by_delta_asks_for_its_conventions(desk):
    desk.follow("view=chain")
    desk.type("rate", "3%")
    desk.type("dividend_yield", "2%")
    desk.drop("fx.csv", "Spot,1.1\nDate,2027-03-01\nTenor,ATM,25D RR,25D BF\n1Y,8,-0.6,0.3\n")
    assert "Give delta spot or forward" in desk.shows("#chain-problem")[0]
    desk.click_on("#chain-supplied summary")
    for name, choice in {
        "delta": "spot",
        "premium_adjusted": "no",
        "atm": "delta-neutral",
        "butterfly": "smile",
    }.items():
        desk.choose(name, choice)
    desk.click("fit")
    desk.shows(".smile .title")
    assert desk.facts("fit-facts")["Quotes used"] == "3 of 3"


@pytest.mark.parametrize(
    ("text", "field", "message"),
    [
        (CHAIN.replace("110", "<i>"), "line 4", "'<i>' is not a number."),
        (CHAIN.replace("31.12", "03.04"), "line 2", "Give date_order dmy or mdy."),
        ("Tenor,ATM\n1Y,9\n", "", "Give delta spot or forward; premium_adjusted yes or no; atm "),
        ("", "", "No table of quotes was found."),
        (" " * (MAX_FILE_BYTES + 1), "file", "over 4,000,000 bytes"),
    ],
    ids=["cell", "dates", "conventions", "empty", "large"],
)
def test_route_refuses_a_file_with_its_line_or_the_pages_field(service, text, field, message):
    given = {"spot": "100", "as_of": "2026-12-31", "rate": "0", "expiry": " "}
    response = service.client.post(
        "/desk/chain", json={"file": base64.b64encode(text.encode()).decode(), "given": given}
    )
    (error,) = response.json()["errors"]
    assert (response.status_code, error["field"]) == (422, field)
    assert message in error["message"]
