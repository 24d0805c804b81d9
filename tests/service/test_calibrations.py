import math

import pytest

from requote.engine import InvalidRequest, Pricer
from requote.service.client import Client
from tests.engine.calibration import chains as c

pytestmark = pytest.mark.xdist_group("service")


@pytest.mark.parametrize("model", ["local_volatility", "heston"])
def test_workers_sharing_a_calibration_give_the_librarys_answer(service, model):
    request = {"market": c.MARKET, "quotes": c.prices([0.1, 0.25, 0.5, 0.75, 1, 2, 3], 61), "model": model}
    with Client(service.url) as client:
        result = client.calibrate(request)
        product = {"type": "european", "option": "call", "strike": 100, "expiry": 1}
        price = client.quote({"product": product, "market": result.market, "model": result.model}).price
    assert result.fit.rms_error == pytest.approx(Pricer().calibrate(request).fit.rms_error, abs=1e-7)
    vega = 40
    assert price == pytest.approx(c.black("call", 1, 100, c.smile(1, 100)), abs=vega * result.fit.max_error)


def test_chain_with_nothing_to_fit_is_refused_and_makes_no_job(service):
    request = {"market": c.MARKET, "quotes": [{"expiry": 1, "strike": 100, "option": "put", "bid": 0, "ask": 1}]}
    with Client(service.url) as client, pytest.raises(InvalidRequest, match="1 dropped: It has no bid"):
        client.submit("calibration", request)


def test_a_stored_asset_is_fitted_at_its_own_currencys_rate(service):
    assets = [{"name": "A", "spot": 100, "volatility": 0.3, "currency": "EUR", "fx_correlation": {"EUR": 0.2}}]
    market = {"currency": "USD", "rate": 0.09, "currencies": {"EUR": {"rate": 0.0, "volatility": 0.1}}}
    black = 100 * math.erf(0.1 / math.sqrt(2))  # At the money, for a year at 20%, with no rate.
    quotes = [{"expiry": 1, "strike": 100, "option": "call", "price": black}]
    with Client(service.url) as client:
        client.store_market("to-fit", market | {"assets": assets})
        result = client.calibrate({"market": {"stored": "to-fit"}, "quotes": quotes})
        client.delete_market("to-fit")
    assert (result.market["currency"], result.fit.quotes[0].volatility) == ("EUR", pytest.approx(0.2))
