"""What an earlier release stored is still understood. A sample is never edited: a new format gets a new one."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

from requote.engine.numerics.rounds import Outcome
from requote.worker.connection import FORMAT
from requote.worker.formats import anchor_lines, pack_outcome, read_anchors, unpack_outcome
from tests.harness import frozen
from tests.service.trades import bits, crude, in_process
from tests.worker.older_fields import in_the_fields_of, kept_of

pytestmark = pytest.mark.xdist_group("service")

SAMPLES = Path(__file__).parent / "samples"
JOBS = json.loads((SAMPLES / "jobs-1.json").read_text())
ANCHORS = (SAMPLES / "anchors-1.json").read_bytes()


@pytest.fixture
def store(service):
    with service.redis() as store:
        for key, fields in JOBS["hashes"].items():
            store.hset(key, mapping=fields)
        yield store
        store.delete(*JOBS["hashes"])


def test_current_format_has_its_sample():
    assert (SAMPLES / f"store-{FORMAT}.json").exists()


def test_saved_anchors_are_read_and_survive_a_round_trip():
    anchors = read_anchors(ANCHORS)
    assert [anchor.price for anchor in anchors] == [anchor["price"] for anchor in json.loads(ANCHORS)["anchors"]]
    assert read_anchors(b"".join(map(anchor_lines, anchors))) == anchors


def test_refined_anchors_of_format_2_lose_no_figure():
    stored = json.loads((SAMPLES / "anchors-2.json").read_text())
    written = [anchor for trade in stored for anchor in trade["anchors"]]
    for name in ("expansion", "grid_bias", "carried_from", "policy", "position"):
        assert any(anchor[name] for anchor in written), name
    read = [anchor for trade in stored for anchor in read_anchors(json.dumps(trade).encode())]
    for before, after in zip(written, read, strict=True):
        assert in_the_fields_of(before, after) == kept_of(before)


def test_anchors_of_a_later_format_are_ignored():
    assert read_anchors(ANCHORS.replace(b'"format":1', b'"format":99')) == []


def test_saved_quote_is_read_and_replayed(service, store):
    job_id = JOBS["ids"]["quote"]
    saved = json.loads(JOBS["hashes"][f"requote:job:{job_id}"]["answer"])
    assert service.client.job(job_id)["result"] == saved
    again = service.client.price(None, f"/v1/jobs/{job_id}/replay")
    assert again["seed"] == saved["seed"]
    assert abs(again["price"] - saved["price"]) < 4 * math.hypot(again["std_error"], saved["std_error"])


def test_saved_batch_is_read(service, store):
    good, bad = service.client.job(JOBS["ids"]["batch"])["result"]["quotes"]
    assert good["result"]["paths"] == 5000
    assert bad["error"]["errors"][0]["field"] == "market.assets[0].spot"


def test_saved_queued_job_is_priced(service, store):
    saved = json.loads(JOBS["hashes"][f"requote:job:{JOBS['ids']['queued']}"]["request"])
    store.zadd("requote:ready", {JOBS["ids"]["queued"]: 0})
    assert bits(service.client.ended(JOBS["ids"]["queued"])["result"]) == in_process(saved)


def test_job_of_a_later_format_is_refused_and_not_misread(service, store):
    store.hset(f"requote:job:{JOBS['ids']['quote']}", "format", 99)
    response = service.client.get(f"/v1/jobs/{JOBS['ids']['quote']}")
    assert (response.status_code, response.json()["type"]) == (409, "urn:requote:unknown-format")


def test_journal_written_by_another_engine_is_dropped_and_the_job_starts_again(service, store):
    request = crude(2_000_000)
    with frozen(*service.pool()):  # no turn of this engine is out while another has the job
        job_id = service.client.submit(request)
        key = f"requote:job:{job_id}"
        store.rpush(f"{key}:journal", pack_outcome(Outcome(np.ones(3), 0.0)))
        store.hset(key, mapping={"build": "another", "status": "running", "round": 1, "slices": 0})
        store.hset(key, mapping={"cutoff": 1, "clock": 1000})  # nor does it matter that time ran out there
    assert bits(service.client.ended(job_id)["result"]) == in_process(request)


def test_ended_requote_takes_under_two_thirds_of_what_format_1_took(service, store):
    old = JOBS["hashes"][f"requote:job:{JOBS['ids']['quote']}"]
    for spot in (101, 102, 103):
        request = json.loads(old["request"])
        request["market"]["assets"][0] |= {"name": "measured in bytes", "spot": spot}
        job = service.client.post("/v1/quotes?wait=60", json=request).json()
    assert job["result"]["anchor"]
    sizes = [store.memory_usage(f"requote:job:{job_id}", samples=0) for job_id in (job["id"], JOBS["ids"]["quote"])]
    assert sizes[0] < 2 / 3 * sizes[1]


def test_outcome_keeps_every_bit():
    values = np.array([0.1 + 0.2, -0.0, 5e-324, np.inf, np.nan])
    outcome = unpack_outcome(pack_outcome(Outcome(values, 0.25)))
    assert (outcome.values.tobytes(), outcome.seconds) == (values.tobytes(), 0.25)
