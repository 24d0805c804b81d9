"""Quotes, jobs and batches over real HTTP, on real workers."""

import asyncio
import json
import math

import httpx
import pytest

from requote.service.examples import load_examples
from tests.harness import until
from tests.service.trades import LARGE, asian, bits, crude, endless, in_process

pytestmark = pytest.mark.xdist_group("service")


@pytest.fixture
def client(service):
    return service.client


def test_simulated_call_agrees_with_black_scholes(client):
    request = crude(200_000) | {"product": {"type": "european", "option": "call", "strike": 40, "expiry": 0.5}}
    request["market"] = {"rate": 0.1, "assets": [{"spot": 42, "volatility": 0.2}]}
    result = client.price(request)
    assert abs(result["price"] - 4.7594) < 4 * result["std_error"] < 0.06  # Hull's worked example of the formula


def test_ended_job_is_200_and_reads_back_the_same(client):
    response = client.post("/v1/quotes", json=asian())
    job = response.json()
    assert response.status_code == 200
    assert list(job) == ["id", "kind", "created_at", "ended_at", "progress", "status", "result", "error"]
    assert (job["kind"], job["status"], job["error"]) == ("quote", "succeeded", None)
    assert job["result"]["compute_seconds"] > 0
    assert client.job(job["id"]) == job


def test_unended_job_is_202_with_its_location(client):
    response = client.post("/v1/quotes?wait=0", json=asian())
    assert (response.status_code, response.json()["status"]) == (202, "queued")
    assert client.get(response.headers["Location"], params={"wait": 30}).json()["status"] == "succeeded"


def test_seed_is_drawn_afresh_and_reported(client):
    request = asian(resimulation="off")
    first, second = client.price(request), client.price(request)
    assert first["seed"] != second["seed"]
    request["method"]["seed"] = first["seed"]
    assert bits(client.price(request)) == bits(first)


def test_large_job_has_the_bits_of_one_process(client):
    assert bits(client.price(LARGE)) == in_process(LARGE)


def test_time_limit_gives_the_estimate_so_far_and_a_replay_stops_at_the_same_path(client):
    job = client.post("/v1/quotes?wait=60", json=endless(max_seconds=0.4)).json()
    assert job["result"]["converged"] is False
    assert job["result"]["paths"] > 0
    assert bits(client.price(None, f"/v1/jobs/{job['id']}/replay")) == bits(job["result"])


def test_long_job_is_shared_out_and_cancelling_it_frees_the_workers(service, client):
    job_id = client.submit(endless())
    with service.redis() as store:

        def turns():
            return sum(job_id.encode() in held for held in store.hvals("requote:held"))

        until(lambda: turns() == 2, what="both workers to have a turn")
        assert client.delete(f"/v1/jobs/{job_id}").json()["status"] == "cancelled"
        until(lambda: not turns(), what="the workers to let go")
        assert store.keys(f"requote:job:{job_id}:*") == []
    assert client.job(job_id)["status"] == "cancelled"
    assert client.post(f"/v1/jobs/{job_id}/replay").status_code == 409


def test_burst_of_waiting_callers_is_served_in_full(client):
    async def burst():
        limits = httpx.Limits(max_connections=None, max_keepalive_connections=0)
        async with httpx.AsyncClient(base_url=client.base_url, limits=limits, timeout=90, trust_env=False) as many:
            return await asyncio.gather(*(many.post("/v1/quotes?wait=60", json=crude(100, n)) for n in range(150)))

    assert [response.json()["result"]["seed"] for response in asyncio.run(burst())] == list(range(150))


def test_cancelling_an_ended_job_keeps_its_result(client):
    job = client.post("/v1/quotes", json=asian()).json()
    assert client.delete(f"/v1/jobs/{job['id']}").json() == job


def test_small_quotes_pass_long_jobs_and_batches(client):
    slow = [client.submit({"quotes": [endless()] * 50}, "/v1/batches"), *(client.submit(endless()) for _ in range(4))]
    for _ in range(5):
        client.price(asian())
    assert {client.delete(f"/v1/jobs/{job_id}").json()["status"] for job_id in slow} == {"cancelled"}


def test_events_give_narrowing_estimates_and_then_the_job(service, client):
    job_id, lines = client.submit(endless()), []
    with client.stream("GET", f"/v1/jobs/{job_id}/events") as response:
        assert response.headers["Content-Type"].startswith("text/event-stream")
        for line in response.iter_lines():
            if line.startswith(("event: ", "data: ")):
                lines.append(line.partition(": ")[2])
                if len(lines) == 4:
                    service.use_up_time(job_id)
    *running, last = [(name, json.loads(data)) for name, data in zip(lines[::2], lines[1::2], strict=True)]
    assert last == ("job", client.job(job_id))
    assert {name for name, _ in running} == {"progress"}
    assert running[0][1]["std_error"] >= last[1]["result"]["std_error"]
    assert [data["paths"] for _, data in running] == sorted({data["paths"] for _, data in running})


def test_bad_quotes_in_a_batch_fail_alone_and_the_rest_keep_their_order(client):
    quotes = [crude(5000, seed=1), asian(spot=-1), asian(spot=math.nan), 7, crude(2_000_000, seed=2)]
    headers = {"Content-Type": "application/json"}
    job = client.post("/v1/batches?wait=60", content=json.dumps({"quotes": quotes}), headers=headers).json()
    answers = job["result"]["quotes"]
    assert (job["kind"], job["status"]) == ("batch", "succeeded")
    assert [answer["status"] for answer in answers] == ["succeeded", "failed", "failed", "failed", "succeeded"]
    assert [bits(answers[i]["result"]) for i in (0, 4)] == [in_process(quotes[i]) for i in (0, 4)]
    assert [answers[i]["error"]["errors"][0]["field"] for i in (1, 2)] == ["market.assets[0].spot"] * 2
    assert "NaN" in answers[2]["error"]["detail"]


def test_batch_uses_anchors_and_its_replay_gives_the_same_bits(client):
    client.price(asian(name="in a batch", accuracy={"std_error": 0.001}))
    quotes = [asian(101, "in a batch", resimulation="aligned"), asian(), asian(), endless(max_seconds=0.1)]
    job = client.post("/v1/batches?wait=60", json={"quotes": quotes}).json()
    first = [bits(quote["result"]) for quote in job["result"]["quotes"]]
    assert first[0]["anchor"]
    assert len({result["seed"] for result in first}) == 4
    assert [bits(quote["result"]) for quote in client.price(None, f"/v1/jobs/{job['id']}/replay")["quotes"]] == first


def test_cancelled_batch_keeps_the_quotes_that_had_ended(client):
    job_id = client.submit({"quotes": [asian(), endless(), endless(), endless()]}, "/v1/batches")
    until(lambda: client.job(job_id)["progress"]["done"])
    answers = client.delete(f"/v1/jobs/{job_id}").json()["result"]["quotes"]
    assert [answer["status"] for answer in answers] == ["succeeded", "cancelled", "cancelled", "cancelled"]
    client.wait_until_idle()


def test_idempotency_key_returns_the_first_job_and_refuses_another_body(client):
    request, headers = asian(), {"Idempotency-Key": "order 1: *{x}"}
    first = client.post("/v1/quotes", json=request, headers=headers).json()
    assert client.post("/v1/quotes", json=dict(reversed(request.items())), headers=headers).json() == first
    assert client.post("/v1/quotes", json=asian(), headers=headers).status_code == 409


def test_every_example_in_the_docs_page_runs(client):
    paths = client.get("/openapi.json").json()["paths"]
    bodies = {
        route: path["post"]["requestBody"] for route, path in paths.items() if "requestBody" in path.get("post", {})
    }
    shown = [
        (route, e["value"])
        for route, b in bodies.items()
        for e in b["content"]["application/json"]["examples"].values()
    ]
    assert len(shown) >= len(load_examples())
    for route, request in shown:
        assert (
            client.post(route, json=request).json()["times"] if "schedules" in route else client.price(request, route)
        )


def test_docs_page_loads_nothing_from_another_host(client):
    page = client.get("/docs").text
    assert "://" not in page
    assert client.get("/static-offline-docs/swagger-ui-bundle.js").status_code == 200


def test_metrics_count_latency_paths_and_anchor_hits(client):
    names = [
        'requote_request_seconds_count{method="POST",route="/v1/quotes",status="200"}',
        'requote_anchor_lookups_total{result="miss"}',
        'requote_anchor_lookups_total{result="hit"}',
        'requote_jobs_total{kind="quote",status="succeeded"}',
        "requote_paths_total",
    ]
    client.wait_until_idle()
    before = [client.metric(name) for name in names]
    results = [client.price(asian(spot, "measured", resimulation="aligned")) for spot in (100, 101)]
    *counts, paths = [client.metric(name) - earlier for name, earlier in zip(names, before, strict=True)]
    assert counts == [2, 1, 1, 2]
    assert paths >= sum(result["paths"] for result in results)
    assert 'requote_queue_depth{lane="quotes"} 0.0' in client.get("/metrics").text


def test_logs_are_json_and_name_the_job(service, client):
    job_id = client.submit(asian())
    until(lambda: service.log.count(job_id) == 2)
    lines = [json.loads(line) for line in service.log.splitlines() if job_id in line]
    assert {(line["message"], line["job_id"]) for line in lines} == {("job accepted", job_id), ("job ended", job_id)}


def test_api_process_never_loads_numba(service, client):
    def has_llvm(role):
        processes = [service.role(role), *service.role(role).children()]
        return any("llvmlite" in area.path for process in processes for area in process.memory_maps())

    if not hasattr(service.popen, "memory_maps"):
        pytest.skip("this system does not show a process's libraries")
    for example in load_examples().values():
        client.delete(f"/v1/jobs/{client.submit(example.request, example.route)}")
    client.get("/v1/anchors")
    assert has_llvm("worker")
    assert not has_llvm("api")


def test_documentation_opens_on_an_example_with_a_positive_price(service):
    body = service.client.get("/openapi.json").json()["paths"]["/v1/quotes"]["post"]["requestBody"]
    first, *_ = body["content"]["application/json"]["examples"].values()
    assert service.client.price(first["value"])["price"] > 0


def test_bad_parameter_is_refused_in_the_words_of_a_bad_field(service):
    (error,) = service.client.post("/v1/quotes", params={"wait": "soon"}, json={}).json()["errors"]
    assert error == {"field": "wait", "message": "It must be a number, not 'soon'."}
