"""What an operator sees of a full store, and each remedy."""

import random
import secrets

import pytest

from tests.harness import REQUOTE, Process, Service, environment, requote
from tests.service.trades import asian, bits, crude, endless, in_process

pytestmark = pytest.mark.xdist_group("full store")

STORE_BYTES = 5 * 2**20


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("full"), workers=1, max_memory_mb=5, refinement_share=0) as running:
        yield running


@pytest.fixture(scope="module")
def evicting(service):
    """A second API on the same store, with the setting on."""
    env = environment(data_dir=service.data_dir, port=0, evict_ended_jobs=True)
    with Process([*REQUOTE, "api"], service.data_dir.parent / "evicting.log", env) as api:
        yield api.connect()


def bulky(kilobytes=20):
    """A batch that takes so much of the store and next to no time: its second quote is random text, which fails."""
    return {"quotes": [asian(accuracy={"paths": 128}, preset="crude"), secrets.token_hex(kilobytes * 1000)]}


def test_full_store_is_seen_and_a_purge_frees_it_of_old_ended_jobs_alone(service):
    client, ended = service.client, []
    with service.redis() as store:
        store.setrange("ballast", STORE_BYTES // 3, "x")  # to fill it sooner
    unfinished = client.submit({"quotes": [endless()]}, "/v1/batches")
    for number in range(200):
        response = client.post("/v1/batches?wait=60", json=bulky(), headers={"Idempotency-Key": str(number)})
        if response.status_code != 200:
            break
        ended.append(response.json()["id"])
    for refusal in (response, client.get("/readyz")):
        assert (refusal.status_code, refusal.json()["type"]) == (503, "urn:requote:store-full")
        for remedy in ("requote purge", "REQUOTE_EVICT_ENDED_JOBS", "REQUOTE_MAX_MEMORY_MB"):
            assert remedy in refusal.json()["detail"]
    assert client.metric("requote_store_capacity_bytes") == STORE_BYTES
    assert client.metric("requote_store_used_bytes") > 0.9 * STORE_BYTES

    with service.redis() as store:  # all but the last ended two hours ago
        for job_id in ended[:-1]:
            age = "#!lua flags=allow-oom\nredis.call('ZINCRBY', KEYS[1], -7200e3, ARGV[1])"
            store.eval(age, 1, "requote:jobs:anonymous:by-end", job_id)
        done = requote("purge", "--older-than", "1h", data_dir=service.data_dir)
        assert done.stdout == f"Ended jobs removed: {len(ended) - 1}\n"
        assert len(store.keys("requote:idempotency:*")) == 1
    assert client.get(f"/v1/jobs/{ended[0]}").status_code == 404
    assert client.job(ended[-1])["status"] == "succeeded"
    assert client.workers() == 1
    assert client.price(bulky(), "/v1/batches")
    assert client.delete(f"/v1/jobs/{unfinished}").json()["status"] == "cancelled"
    with service.redis() as store:
        store.delete("ballast")


def test_purge_needs_an_age_with_its_unit():
    done = requote("purge", "--older-than", "7")
    assert (done.returncode, "such as 12h" in done.stderr) == (2, True)


@pytest.mark.slow
def test_feed_of_three_times_the_store_never_stops_and_loses_no_unfinished_job(service, evicting):
    quotes = [crude(5000), endless(max_seconds=3600), crude(5000, seed=2)]
    batch, fed, ended = evicting.submit({"quotes": quotes}, "/v1/batches"), 0, []
    while fed < 3 * STORE_BYTES:
        # The server takes half of it for itself, and its connections' buffers up to three times a request.
        response = evicting.post("/v1/batches?wait=60", json=bulky(200))
        assert response.status_code == 200, (len(ended), response.text)
        job = response.json()
        assert job["result"]["quotes"][0]["status"] == "succeeded"
        ended.append(job["id"])
        fed += 200_000
    assert [evicting.get(f"/v1/jobs/{job_id}").status_code for job_id in (ended[0], ended[-1])] == [404, 200]
    assert evicting.metric("requote_evicted_jobs_total") > len(ended) / 2
    assert evicting.workers() == 1
    first, _, last = evicting.delete(f"/v1/jobs/{batch}").json()["result"]["quotes"]
    assert [bits(first["result"]), bits(last["result"])] == [in_process(quotes[0]), in_process(quotes[2])]


def test_feed_of_new_trades_is_not_stopped_by_their_anchors(service, evicting):
    requests = [asian(accuracy={"paths": 128}, preset="crude", resimulation="auto") for _ in range(120)]
    for request in requests:  # Each has 36 kB of dates that no other has.
        request["product"]["fixings"] = [(day + random.random() / 2 + 0.5) / 4000 for day in range(4000)]
        assert evicting.price(request)
    assert 0 < len(evicting.get("/v1/anchors?limit=1000").json()["anchors"]) < len(requests)
