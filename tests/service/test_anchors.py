"""Anchors in the store."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest

from requote.engine import jobs
from requote.engine.anchors.anchor import trade_key
from tests.harness import until
from tests.service.stores import anchors_in
from tests.service.trades import asian, bits

pytestmark = pytest.mark.xdist_group("service")


def anchor_id(request):
    return trade_key(jobs.parse("quote", request))


def listed(client, request):
    anchors = client.get("/v1/anchors?limit=1000").json()["anchors"]
    return next((anchor for anchor in anchors if anchor["id"] == anchor_id(request)), None)


def test_requote_uses_the_price_before_it_and_agrees_with_a_cold_quote(service):
    first = service.client.price(asian(100, "requoted", {"std_error": 0.001}, seed=3))
    second = service.client.price(asian(101, "requoted", resimulation="aligned", seed=4))
    cold = service.client.price(asian(101, "requoted", resimulation="off", seed=5))
    assert first["anchor"] is None
    assert cold["anchor"] is None
    assert (second["anchor"]["price"], second["anchor"]["seed"]) == (first["price"], first["seed"])
    assert abs(second["price"] - cold["price"]) < 5 * math.hypot(second["std_error"], cold["std_error"])


def test_replay_uses_the_anchor_of_its_time_and_writes_none(service):
    client, request = service.client, asian(101, "replayed", resimulation="aligned")
    client.price(asian(100, "replayed"))
    job = client.post("/v1/quotes", json=request).json()
    assert client.delete(f"/v1/anchors/{anchor_id(request)}").status_code == 204
    assert job["result"]["anchor"]
    assert bits(client.price(None, f"/v1/jobs/{job['id']}/replay")) == bits(job["result"])
    anchor = listed(client, request)
    assert anchor is None or anchor["refined"]  # a refinement may have been under way


def test_forgotten_anchor_means_a_cold_quote(service):
    request = asian(resimulation="aligned")
    result = service.client.price(request)
    assert listed(service.client, request)["price"] == result["price"]
    assert service.client.delete(f"/v1/anchors/{anchor_id(request)}").status_code == 204
    assert service.client.delete(f"/v1/anchors/{anchor_id(request)}").status_code == 404
    assert service.client.price(request)["anchor"] is None


@pytest.mark.parametrize("rubbish", [b"\xff\x00", b'{"format":1,"anchors":[{"price":1}]}', b'{"format":99}'])
def test_unreadable_anchor_means_a_cold_quote_and_is_replaced(service, rubbish):
    request = asian(resimulation="aligned")
    service.client.price(request)
    with service.redis() as store:
        assert store.set(f"requote:anchor:anonymous:{anchor_id(request)}", rubbish, xx=True)
    assert listed(service.client, request) is None
    assert service.client.price(request)["anchor"] is None
    assert service.client.price(request)["anchor"]


def test_pages_list_every_anchor_once(service):
    requests = [asian() for _ in range(7)]
    service.client.price({"quotes": requests}, "/v1/batches")
    seen, after = [], ""
    while after is not None:
        page = service.client.get("/v1/anchors", params={"limit": 3, "after": after}).json()
        assert len(page["anchors"]) <= 3
        seen += [anchor["id"] for anchor in page["anchors"]]
        after = page["next"]
    assert seen == sorted(set(seen))
    assert {anchor_id(request) for request in requests} <= set(seen)


def test_concurrent_quotes_on_one_trade_never_lose_the_tightest_price(service):
    targets = [0.02] * 6 + [0.0002] + [0.02] * 13
    requests = [asian(100, "contended", {"std_error": target}) for target in targets]
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(service.client.price, requests))
    with service.redis() as store:
        stored = anchors_in(store, f"requote:anchor:anonymous:{anchor_id(requests[0])}")
    assert 1 <= len(stored) <= 2
    assert min(anchor.std_error for anchor in stored) <= min(result["std_error"] for result in results)
    assert all(anchor.refined or anchor.price in [result["price"] for result in results] for anchor in stored)


def test_slow_quote_does_not_overwrite_a_tighter_anchor_stored_while_it_ran(service):
    client = service.client
    accuracy = {"std_error": 1e-6, "max_seconds": 3600}
    slow = client.submit(asian(100, "overtaken", accuracy, preset="crude", resimulation="auto"))
    until(lambda: client.job(slow)["progress"])
    request = asian(100, "overtaken", {"std_error": 0.0002})
    quick = client.price(request)
    assert client.job(slow)["status"] == "running"
    service.use_up_time(slow)
    assert client.ended(slow)["result"]["std_error"] > quick["std_error"]
    assert listed(client, request)["std_error"] <= quick["std_error"]


def test_idle_workers_refine_a_trade_that_is_requoted_and_no_other(service):
    plain = {"accuracy": {"std_error": 0.1}, "preset": "crude", "resimulation": "auto"}  # auto needs no refinement
    once, again = asian(**plain), asian(100, "refined")
    service.client.price(once)
    results = [service.client.price(asian(spot, "refined", **plain)) for spot in (100, 100.1)]
    until(lambda: listed(service.client, again)["refined"], what="a refinement")
    assert listed(service.client, again)["std_error"] < min(result["std_error"] for result in results)
    assert not listed(service.client, once)["refined"]
