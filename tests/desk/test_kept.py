"""Nothing that was typed is lost, or changed unasked."""

import pytest
from selenium.webdriver.common.keys import Keys

from tests.clients.trades import EUROPEAN, asian, edited
from tests.desk.books import BOOK
from tests.desk.browser import figure, link

pytestmark = pytest.mark.xdist_group("service")


def on_assets(*kept):
    """A note and a script on these of three assets. Each list of three that is not by asset stays whole."""

    def of(values):
        return [values[index] for index in kept]

    matrix = of([of(row) for row in ([1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1])])
    assets = of([{"spot": spot, "volatility": 0.2} for spot in (100, 50, 200)])
    shared = {"market": {"rate": 0, "assets": assets, "correlation": matrix}, "accuracy": {"paths": 256}}
    note = {"type": "autocallable", "observations": [-1, 1, 2], "coupon": [0.01, 0.02, 0.03]}
    note |= {"initial": of([101, 51, 201]), "weights": of([1, 2, 3])}
    model = {"type": "heston", "mean_reversion": of([1, 2, 3]), "long_run_variance": 0.04, "vol_of_vol": 0.1}
    past = {"fixings": [{"time": -1, "spots": of([99, 49, 199])}]}
    code = "for i, t in enumerate(dates):\n    pay(sizes[i] * min(spot(a, t) / first[a] for a in assets), t)"
    parameters = {"first": of([101, 51, 201]), "sizes": [1, 2, 3]}
    script = {"type": "script", "times": {"dates": [1, 2, 3]}, "parameters": parameters, "code": code}
    return [
        shared | {"product": note, "model": model | {"volatility_correlation": matrix}, "history": past},
        shared | {"product": script},
    ]


def test_removed_asset_takes_its_entry_from_every_list_and_undo_brings_all_back(any_desk):
    for before, after in zip(on_assets(0, 1, 2), on_assets(0, 2), strict=True):
        any_desk.follow(link(trade=before))
        any_desk.remove("asset 2")
        assert any_desk.request() == after
        any_desk.click("undo")
        assert any_desk.request() == before


def test_terms_come_back_with_their_type_or_their_form(any_desk):
    desk, typed = any_desk, edited(asian("kept"), product={"average": "geometric"})
    desk.follow(link(trade=typed))
    desk.choose("product.type", "zero coupon bond")
    desk.type("product.notional", "5")
    assert desk.request()["product"] == {"type": "zero_coupon_bond", "notional": 5}
    desk.choose("product.type", "asian")
    desk.choose("product.fixings.form", "listed times")
    desk.type("product.fixings", "0.5, 1")
    desk.choose("product.fixings.form", "regular steps")
    assert desk.request() == edited(typed, product={"notional": 5})
    desk.choose("product.fixings.form", "listed times")
    assert desk.value("product.fixings") == "0.5, 1"


def test_hedges_event_outlasts_a_reload_and_the_json_dialog(any_desk):
    desk = any_desk
    desk.follow(link(trade=EUROPEAN))
    desk.type("event.final_at_most", "130")
    desk.wait("location.hash.includes('130')")
    desk.reload()
    assert desk.value("event.final_at_most") == "130"
    desk.paste(edited(EUROPEAN, product={"strike": 90}))
    assert (desk.value("product.strike"), desk.value("event.final_at_most")) == ("90", "130")


def test_json_that_was_not_applied_waits_in_its_dialog(desk):
    desk.follow(link(trade=EUROPEAN))
    desk.click("show-source")
    desk.type("json", "{half done" + Keys.ESCAPE)
    desk.click("show-source")
    assert desk.value("json") == "{half done"
    desk.press(Keys.ESCAPE)


def test_random_days_keep_the_books_level_and_its_own_scenarios(any_desk):
    desk, book = any_desk, BOOK | {"value_at_risk": [0.995]}
    desk.follow(link(book=book))
    desk.shows("#tails dd")
    desk.choose("scenario-source", "Random days")
    desk.wait("text('histogram').includes('of 200')")
    tails = desk.facts("tails")
    assert figure(tails["Value at risk, 99.5%"])[0] == -figure(desk.texts("#worst dd")[0])[0] > 0
    assert desk.request() == book
