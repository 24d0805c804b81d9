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
DROP = """const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([arguments[1]], arguments[0]));
    document.body.dispatchEvent(new DragEvent('drop', {dataTransfer, bubbles: true, cancelable: true}))"""


def test_dropped_file_asks_for_what_it_lacks_and_its_smiles_are_drawn_and_priced_on(desk, tmp_path):
    desk.execute_script(DROP, "<b>chain.csv", CHAIN)
    assert desk.error("spot").text.startswith("The file has no spot.")
    assert desk.text("file-name") == "<b>chain.csv"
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
    desk.by_id("file").send_keys(str(tmp_path / "other.csv"))
    assert desk.error("spot").text.startswith("The file has no spot.")  # the last file's is not taken for it
    assert desk.texts(".smile") == []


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
