"""What the API refuses, and how it says so."""

import json
import math

import pytest

from requote.engine.spec.batches import MAX_BATCH
from tests.service.trades import asian, bits, crude

pytestmark = pytest.mark.xdist_group("service")

JSON = {"Content-Type": "application/json"}
ASSET = {"spot": 100, "volatility": 0.2}
CLIQUET = {"type": "cliquet", "start": 0, "resets": [1, 2], "local_floor": 0.05, "local_cap": 0.01}
SCRIPT = {"type": "script", "times": {"T": 1}}


def refusal(response, status):
    assert response.status_code == status, response.text
    assert response.headers["Content-Type"] == "application/problem+json"
    problem = response.json()
    assert problem["status"] == status
    assert problem["detail"]
    return problem


@pytest.mark.parametrize(
    ("change", "field", "cause"),
    [
        ({"market": {"rate": math.nan, "assets": [ASSET]}}, "market.rate", "NaN"),
        ({"market": {"rate": 0, "assets": [ASSET | {"volatility": 20}]}}, "market.assets[0].volatility", "0.2"),
        ({"market": {"rate": 0, "assets": [ASSET] * 3, "correlation": -0.9}}, "market.correlation", ""),
        ({"market": {"rate": 0, "assets": [ASSET], "as_of": 0.2}}, "history", "0.16"),
        ({"market": {"rate": 0, "assets": [ASSET] * 5000}}, "market.assets", "100"),
        ({"product": CLIQUET}, "product", "floor"),
        ({"product": SCRIPT | {"code": ["x = 1", "pay(y, T)"]}}, "product.code", "line 2, column 5"),
        ({"acuracy": {}}, "acuracy", ""),
    ],
)
def test_invalid_quote_is_a_422_that_names_field_and_cause_and_queues_nothing(service, change, field, cause):
    with service.redis() as store:
        before = set(store.keys("requote:job:" + "[0-9a-f]" * 32))
        response = service.client.post("/v1/quotes", content=json.dumps(asian() | change), headers=JSON)
        assert set(store.keys("requote:job:" + "[0-9a-f]" * 32)) <= before
    error = refusal(response, 422)["errors"][0]
    assert error["field"].startswith(field)
    assert cause in error["message"]


@pytest.mark.parametrize("body", [[], {}, {"quotes": []}, {"quotes": {}}, {"quotes": [{}] * (MAX_BATCH + 1)}])
def test_batch_needs_a_list_of_quotes_within_its_limit(service, body):
    assert "quotes" in refusal(service.client.post("/v1/batches", json=body), 422)["detail"]


@pytest.mark.parametrize("wait", ["61", "-1", "nan", "soon"])
def test_wait_is_checked(service, wait):
    problem = refusal(service.client.post("/v1/quotes", params={"wait": wait}, json=asian()), 422)
    assert problem["errors"][0]["field"] == "wait"


def test_utf16_body_gives_the_same_price(service):
    body = json.dumps(crude(5000), indent=1).replace("\n", "\r\n").encode("utf-16")
    job = service.client.post("/v1/quotes", content=body, headers=JSON).json()
    assert bits(job["result"]) == bits(service.client.price(crude(5000)))


@pytest.mark.parametrize("chunked", [False, True])
def test_oversized_body_is_a_413(service, chunked):
    chunks = [b" " * 2**20] * 33
    refusal(service.client.post("/v1/quotes", content=iter(chunks) if chunked else b"".join(chunks), headers=JSON), 413)


@pytest.mark.parametrize("path", ["/v1/jobs/" + "0" * 32, "/v1/jobs/x:journal", "/v1/jobs/x/events", "/v2"])
def test_what_is_not_there_is_a_404(service, path):
    refusal(service.client.get(path), 404)


def test_wrong_method_lists_the_right_ones(service):
    response = service.client.put("/v1/jobs/1")
    refusal(response, 405)
    assert response.headers["Allow"] == "GET, DELETE"


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Content-Type": "text/plain"}, 415),
        ({"Content-Type": "text/plain; x=application/json"}, 415),
        ({}, 415),
        (JSON | {"Origin": "https://elsewhere.example"}, 403),
        (JSON | {"Origin": "null"}, 403),
        (JSON | {"Host": "rebound.example", "Origin": "http://rebound.example"}, 403),
    ],
)
def test_without_keys_a_page_from_another_origin_cannot_submit(service, headers, status):
    refusal(service.client.post("/v1/quotes", content=json.dumps(asian()), headers=headers), status)


def test_without_keys_a_page_from_this_origin_can_submit(service):
    headers = {"Host": "localhost:8000", "Origin": "http://localhost:8000"}
    assert service.client.post("/v1/quotes", json=asian(), headers=headers).status_code == 200


def test_script_that_fails_on_a_path_fails_its_job_with_the_line(service):
    product = SCRIPT | {"code": ["gain = spot(0, T) - 100", "pay(log(gain), T)"]}
    job = service.client.ended(service.client.submit({"product": product, "market": {"rate": 0, "assets": [ASSET]}}))
    assert job["status"] == "failed" and "line 2, column 5" in str(job["error"])
