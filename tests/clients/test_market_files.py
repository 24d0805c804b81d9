"""Several `--market` files as one market, and `--since`. Expected values are forwards and Black's prices, by hand."""

import json
import math
from pathlib import Path

import pytest

from requote.engine import InvalidRequest, Pricer
from requote.service.cli import main
from tests.engine.books.books import N, option, position

NEW_YORK, BERLIN = {"time": "16:00", "time_zone": "America/New_York"}, {"time": "17:30", "time_zone": "Europe/Berlin"}
FRAME = {"currency": "USD", "currencies": {"EUR": {"spot": 1.1}}}
HESTON = {"type": "heston", "mean_reversion": 1, "long_run_variance": 0.04, "vol_of_vol": 0.3}


def fit(name, rate=0.03, model=None, spot=100, asset=(), **market):
    assets = [{"name": name, "spot": spot, "volatility": 0.2, **dict(asset)}]
    return {"market": {"rate": rate, "assets": assets, **market}} | ({"model": model} if model else {})


def future(name, expiry=1.0, **more):
    return position(f"{name} {expiry}", 1, name, {"type": "future", "strike": 0, "expiry": expiry, **more})


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The command's status, its result and its notes. Each flag's documents are given to it as files."""
    monkeypatch.chdir(tmp_path)

    def run(request, command="book", **flags):
        Path("request.json").write_text(json.dumps(request))
        words = [command, "request.json", "--json"]
        for flag, documents in flags.items():
            for at, document in enumerate(documents):
                Path(f"{flag}{at}.json").write_text(json.dumps(document))
                words += [f"--{flag}", f"{flag}{at}.json"]
        status, printed = main(words), capsys.readouterr()
        return status, printed.out and json.loads(printed.out), printed.err

    return run


def prices(result):
    return [each["result"]["price"] for each in result["positions"]]


def test_each_fit_brings_its_currency_and_rate_and_the_request_the_fx(run):
    frame = FRAME | {"currencies": {"EUR": {"spot": 1.1, "volatility": 0.1}}, "rate": 0.09}
    frame["assets"] = [{"name": "B", "spot": 7, "volatility": 0.9, "fx_correlation": {"EUR": 0.5}}]
    held = [future("A"), future("B", currency="EUR"), future("B", 2.0)]
    fits = [fit("A", 0.04, currency="USD"), fit("B", 0.01, currency="EUR")]
    _, result, notes = run({"market": frame, "positions": held}, market=fits)
    home, listed, quanto = (100 * math.exp(carry) for carry in (0.04, 0.01, 2 * (0.01 - 0.5 * 0.2 * 0.1)))
    assert prices(result) == pytest.approx([home, listed, quanto])
    assert result["total"]["value"] == pytest.approx(home + 1.1 * listed + quanto) and "'A' joined" in notes


def test_a_fit_at_another_rate_keeps_its_forwards(run):
    def curve(*pillars):
        return [{"time": time, "value": value} for time, value in pillars]

    second = fit("B", curve((1, 0.01), (2, 0.03)), asset={"dividend_yield": curve((0.5, 0.02), (3, 0.04))})
    held = [future("B", expiry) for expiry in (0.25, 1.5, 4.0)]
    _, result, notes = run({"positions": held}, market=[fit("A", curve((0.7, 0.05), (2.5, 0.02))), second])
    carries = [(0.01 - 0.02) * 0.25, (0.01 + 0.06) / 2 - (0.01 + 0.11 * 0.4), (0.03 - 0.04) * 4]
    assert prices(result) == pytest.approx([100 * math.exp(each) for each in carries]) and "another rate" in notes


def test_a_fit_of_another_close_keeps_the_instants_of_its_surface(run):
    quotes = [{"expiry": "2027-03-03", "strike": 100, "volatility": 0.2}]
    quotes.append({"expiry": "2027-03-10", "strike": 100, "volatility": 0.5})
    europe = fit("B", 0, asset={"volatility": {"quotes": quotes}}, as_of="2027-03-01", close=BERLIN)
    fits = [fit("A", 0, as_of="2027-03-01", close=NEW_YORK), europe]
    held = [position("call", 1, "B", option("european", "call", 100, "2027-03-03T17:30:00+01:00"))]
    held.append(position("later", 1, "B", option("european", "call", 100, "2027-03-10T17:30:00+01:00")))
    _, result, notes = run({"market": {"close": NEW_YORK}, "positions": held}, market=fits)
    deviations = [volatility * math.sqrt((days - 4.5 / 24) / 365) for volatility, days in ((0.2, 2), (0.5, 9))]
    assert prices(result) == pytest.approx([100 * (2 * N(each / 2) - 1) for each in deviations], rel=1e-4)
    assert "market1.json is of 2027-03-01T16:30:00+00:00" in notes


def test_each_asset_keeps_its_own_fitted_parameters(run):
    fits = [fit("A", model=HESTON), fit("B", model=HESTON | {"long_run_variance": 0.2})]
    held = [position(name, 1, name, option("european", "call", 100)) for name in "AB"]
    alone = [prices(run({"positions": [one]}, market=[own])[1])[0] for one, own in zip(held, fits, strict=True)]
    frame = {"assets": [{"name": "B"}, {"name": "A"}]}
    assert prices(run({"market": frame, "positions": held}, market=fits)[1]) == pytest.approx(alone)
    assert alone[1] > alone[0] + 1


def test_a_lone_fit_replaces_the_market_unless_that_has_currencies(run):
    trade = {"product": {"type": "forward", "strike": 0, "expiry": 1}}
    euros = [fit("B", 0.01, currency="EUR")]
    assert run(trade | fit("A", spot=5), "price", market=euros)[1]["price"] == pytest.approx(100)
    _, quanto, _ = run(trade | {"market": FRAME | {"rate": 0.04}}, "price", market=euros)
    assert (quanto["price"], quanto["currency"]) == (pytest.approx(100 * math.exp(0.01 - 0.04)), "USD")


DATED = {"as_of": "2027-03-01"}
EX_DATE = {"dividends": [{"time": "2027-03-02", "amount": 1}]}


@pytest.mark.parametrize(
    ("frame", "fits", "cause"),
    [
        ({}, [fit("A", currency="USD"), fit("B", currency="EUR")], "which currency its prices are in"),
        (fit("C")["market"], [fit("A", currency="EUR"), fit("B", currency="EUR")], "which currency its prices are in"),
        (FRAME, [fit("A", currency="USD"), fit("B")], "market1.json names no currency"),
        ({"assets": [{"name": "A", "currency": "GBP"}]}, [fit("A", currency="USD"), fit("B")], "'A' in 'GBP'"),
        ({"correlation": None}, [fit("A"), fit("B")], "correlation of 'A', 'B'"),
        ({"correlation": [[1]]}, [fit("A"), fit("B")], "a row for each of 'A', 'B'"),
        ({}, [fit("A"), fit("A")], "both fits of 'A'"),
        ({}, [fit("A"), fit(None)], "--name"),
        ({"assets": [{"name": "C"}]}, [fit("A"), fit("B")], "No file has a fit of 'C'"),
        ({}, [fit("A", model=HESTON), fit("B", model={"type": "local_volatility"})], "the same --model"),
        ({}, [fit("A", model=HESTON), fit("B")], "'B' has no mean_reversion"),
        ({}, [fit("A", **DATED), fit("B")], "market1.json has years"),
        ({}, [fit("A", **DATED), fit("B", as_of="2027-04-01")], "Give a newer fit"),
        ({}, [fit("A", asset=EX_DATE, **DATED), fit("B", as_of="2027-03-02")], "dividend of 2027-03-02"),
        ({}, [fit("A", close=BERLIN, **DATED), fit("B", close=NEW_YORK, **DATED)], "close at different times"),
        ({}, [FRAME, FRAME], "both whole markets"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(run, frame, fits, cause):
    request = {"market": {"correlation": 0.5} | frame, "product": option("european", "call", 100)}
    status, _, message = run(request, "price", market=fits)
    assert status == 2 and cause in message


def test_since_takes_fits_and_needs_the_earlier_fx(run):
    shares = [position("A", 2, "A", {"type": "share"}), position("B", 3, "B", {"type": "share", "currency": "EUR"})]
    request = {"market": FRAME, "positions": shares}
    today = [fit("A", spot=101, currency="USD", as_of=0.01), fit("B", spot=96, currency="EUR", as_of=0.01)]
    earlier = [fit("A", currency="USD"), fit("B", currency="EUR")]
    status, _, message = run(request, market=today, since=earlier)
    assert status == 2 and "earlier spot of EUR" in message
    _, result, _ = run(request, market=today, since=[*earlier, {"currencies": {"EUR": {"spot": 1.2}}}])
    causes = {name: each["value"] for name, each in result["explanation"]["causes"].items()}
    assert (causes["spot"], causes["fx"]) == pytest.approx((2 - 3 * 4 * 1.2, -0.1 * 3 * 96))
    assert result["explanation"]["pnl"]["value"] == pytest.approx(2 + 3 * (96 * 1.1 - 100 * 1.2))


def test_a_missing_explanation_sets_the_status(run):
    status, result, message = run(fit("A") | {"positions": [future("A")]}, since=[fit("B")])
    assert status == 1 and result["total"] and "no explanation" in message


def test_a_calibration_names_its_currency_in_the_market_or_the_asset():
    def fitted(asset, **market):
        request = {"market": {"rate": 0.01, "assets": [{"spot": 100, "dividend_yield": 0, **asset}], **market}}
        return Pricer().calibrate(request | {"quotes": [{"expiry": 1, "strike": 100, "volatility": 0.2}]}).market

    assert fitted({}, currency="EUR") == fitted({"currency": "EUR"}) == fitted({}) | {"currency": "EUR"}
    with pytest.raises(InvalidRequest, match="its asset's is EUR"):
        fitted({"currency": "EUR"}, currency="USD")
