"""Books on workers."""

import pytest

from requote.engine import Pricer
from tests.harness import until
from tests.service.books import book, book_in_process
from tests.service.trades import asian, bits

pytestmark = pytest.mark.xdist_group("service")

ROUTE = "/v1/books"


def test_book_has_the_librarys_bits_cold_and_warm_and_in_a_replay(service):
    client, pricer = service.client, Pricer()
    risks = {"scenarios": [{"spot": move / 100} for move in range(-5, 5)], "value_at_risk": [0.8], "greeks": ["delta"]}
    cold, warm = book("same bits"), book("same bits", spot=100.1, **risks)
    del cold["positions"][-1]
    assert bits(client.price(cold, ROUTE)) == book_in_process(cold, pricer)
    job = client.ended(client.submit(warm, ROUTE))
    assert job["kind"] == "book" and bits(job["result"]) == book_in_process(warm, pricer)
    anchors = [each["result"]["anchor"]["id"] for each in job["result"]["positions"]]
    assert client.delete(f"/v1/anchors/{anchors[1]}").status_code == 204
    assert bits(client.price(None, f"/v1/jobs/{job['id']}/replay")) == bits(job["result"])
    assert client.delete(f"/v1/anchors/{anchors[1]}").status_code == 404
    assert client.price(asian(100.2, "same bits", resimulation="aligned"))["anchor"]["id"] == anchors[0]


def test_endless_book_shows_progress_lets_a_quote_pass_and_is_cancelled(service):
    client = service.client
    job_id = client.submit(book("endless", accuracy={"std_error": 1e-9, "max_seconds": 600}), ROUTE)
    assert until(lambda: client.job(job_id)["progress"]) == {"stage": "positions", "done": 0, "total": 13}
    assert client.price(asian())["converged"]
    assert client.delete(f"/v1/jobs/{job_id}").json()["status"] == "cancelled"
    client.wait_until_idle()


def test_fault_of_the_whole_is_a_422_and_a_positions_is_its_own(service):
    refused = service.client.post(ROUTE, json=book("faults", scenarios=[{"spot": {"other": 0.1}}]))
    assert (refused.status_code, refused.json()["errors"][0]["field"]) == (422, "scenarios[0].spot")
    request = book("faults", 1)
    request["positions"][0]["product"] = {"type": "swap"}
    result = service.client.price(request, ROUTE)
    assert [each["status"] for each in result["positions"]] == ["failed", "succeeded"] and result["total"] is None
