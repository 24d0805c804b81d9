"""A whole store, as each format's release left it, is taken over. See record_sample.py; a sample is never edited."""

import base64
import json
import math
import re
import time
from functools import partial
from pathlib import Path

import pytest

from requote.engine import Pricer, jobs
from requote.engine.anchors.anchor import trade_key
from requote.service.documents.schemas import Job
from requote.worker.connection import pieces_key
from requote.worker.pieces import unpack
from requote.worker.surfaces import with_surfaces
from tests.harness import Service, requote, until
from tests.service.stores import anchors_in
from tests.worker.older_fields import in_the_fields_of, kept_of

pytestmark = pytest.mark.xdist_group("upgrade")

SAMPLES = sorted((Path(__file__).parent / "samples").glob("store-*.json"))
TIMINGS = ("compute_seconds", "efficiency_ratio")


def raw(value):
    return base64.b64decode(value["base64"]) if isinstance(value, dict) else value


def restore(store, keys):
    writes = store.pipeline().flushall()
    for key, saved in keys.items():
        match saved["type"], saved["value"]:
            case "string", value:
                writes.set(key, raw(value))
            case "hash", fields:
                writes.hset(key, mapping={name: raw(value) for name, value in fields.items()})
            case "list", values:
                writes.rpush(key, *map(raw, values))
            case "set", members:
                writes.sadd(key, *members)
            case "zset", scores:
                writes.zadd(key, scores)
        if saved["ttl"] > 0:
            writes.expire(key, saved["ttl"])
    writes.execute()


def as_written(text):
    """Up to format 2 a trade's anchors were one document. Since then each has three lines."""
    if "\n" not in text:
        return json.loads(text)["anchors"]
    lines = text.splitlines()
    return [json.loads(figures) | {"inputs": inputs} for figures, inputs in zip(lines[::3], lines[1::3], strict=True)]


def is_served_as_it_was(client, job):
    """Formats 1 and 2 served no times."""
    text = client.get(f"/v1/jobs/{job['id']}").text
    return job["served"] in (text, re.sub(r'"created_at":[^,]+,"ended_at":[^,]+,', "", text))


def untimed(result):
    return json.loads(json.dumps(result), object_hook=lambda found: {k: found[k] for k in found if k not in TIMINGS})


def estimates(result):
    """Each (value, standard error) of a job's prices and Greeks."""
    if isinstance(result, list):
        return [found for member in result for found in estimates(member)]
    if not isinstance(result, dict):
        return []
    own = [(result.get("price", result.get("value")), result["std_error"])] if "std_error" in result else []
    parts = ("quotes", "result", "methods", "cost", "default_probability", "greeks", "delta", "vega", "rho", "total")
    return own + estimates([result.get(name) for name in parts])


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("upgrade"), workers=1, lease_seconds=2, refinement_share=0) as running:
        yield running


@pytest.fixture(scope="module", params=SAMPLES, ids=lambda path: path.stem)
def sample(request, service):
    saved = json.loads(request.param.read_text())
    with service.redis() as store:
        restore(store, saved["keys"])
    return saved


def test_ended_jobs_are_served_byte_for_byte_and_the_client_reads_them(service, sample):
    kinds = set()
    for job in sample["ended"].values():
        assert is_served_as_it_was(service.client, job)
        kinds.add(Job.model_validate_json(job["served"]).kind)
    assert kinds >= {"quote", "batch", "comparison", "partial_hedge"}


def test_ended_jobs_are_listed_with_their_requests(service, sample):
    def listed():
        return {each["id"] for each in service.client.get("/v1/jobs").json()["jobs"] if each["ended_at"]}

    until(lambda: listed() >= {job["id"] for job in sample["ended"].values()})
    job = sample["ended"]["quote with Greeks"]
    assert service.client.get(f"/v1/jobs/{job['id']}/request").json() == json.loads(job["request"])


def test_stored_market_and_live_book_go_on(service, sample):
    """Format 3 was the first to have them."""
    if "valuation" in sample:
        assert service.client.get("/v1/live-books/book").json() == sample["valuation"]
        version = service.client.patch("/v1/markets/desk", json={}).json()["version"]
        later = service.client.get("/v1/live-books/book", params={"version": version, "wait": 60}).json()
        assert version == 3 and later["total"]["value"] == pytest.approx(sample["valuation"]["total"]["value"], 1e-4)
    assert bool(service.client.get("/v1/markets").json()["markets"]) == ("valuation" in sample)


def test_ended_jobs_count_towards_their_callers_share_and_keep_their_expiry(service, sample):
    for job in sample["ended"].values():
        with service.redis() as store:
            expiry = until(partial(store.zscore, "requote:jobs:anonymous:by-expiry", job["id"]))
            assert int(store.hget(f"requote:job:{job['id']}", "bytes")) > 500
        if (life := sample["keys"][f"requote:job:{job['id']}"]["ttl"]) > 0:
            assert expiry / 1000 == pytest.approx(time.time() + life, abs=600)


def test_idempotency_keys_still_find_their_jobs(service, sample):
    for name, job in sample["ended"].items():
        headers = {"Content-Type": "application/json", "Idempotency-Key": name}
        again = service.client.post(f"/v1/{job['route']}", content=job["request"], headers=headers)
        assert again.json()["id"] == job["id"]


def test_anchors_keep_every_field_and_their_trades_key(service, sample):
    keys = [key for key in sample["keys"] if key.startswith("requote:anchor:")]
    with service.redis() as store:
        read = [anchor for key in keys for anchor in anchors_in(store, key)]
        texts = unpack(store.mget(keys), lambda digests: store.hmget(pieces_key("anonymous"), digests)).texts
    written = [anchor for text in texts for anchor in as_written(text.decode())]
    assert any(anchor["greeks"] for anchor in written) and any(anchor["policy"] for anchor in written)
    for before, after in zip(written, read, strict=True):
        assert in_the_fields_of(before, after) == kept_of(before)
        assert trade_key(jobs.parse("quote", json.loads(after.inputs))) == before["id"]
    assert service.client.get("/v1/anchors").json() == sample["anchors"]


def test_half_run_jobs_end_with_the_bits_of_a_fresh_run(service, sample):
    pricer = Pricer()
    price = {"quotes": pricer.quote, "comparisons": pricer.compare, "partial-hedges": pricer.partial_hedge}
    price["books"] = pricer.book
    for name, job in sample["half_run"].items():
        request, result = json.loads(job["request"]), service.client.ended(job["id"])["result"]
        if name == "batch":
            assert [quote["status"] for quote in result["quotes"]] == ["succeeded"] * 3
            fresh, result = pricer.quote(request["quotes"][1]), result["quotes"][1]["result"]
        else:
            fresh = price[job["route"]](request)
        assert untimed(result) == untimed(fresh.model_dump(mode="json")), name
    assert service.client.metric("requote_unfinished_quotes") == 0


def test_replays_agree_with_the_stored_answers_within_four_standard_errors(service, sample):
    for name, job in sample["ended"].items():
        saved = json.loads(job["served"])
        if saved["status"] == "succeeded":
            before = estimates(saved["result"])
            after = estimates(service.client.price(None, f"/v1/jobs/{job['id']}/replay"))
            assert before, name
            for (old, old_error), (new, new_error) in zip(before, after, strict=True):
                assert new == pytest.approx(old, abs=4 * math.hypot(old_error, new_error), rel=1e-9), name


def test_stored_trades_are_quoted_again(service, sample):
    for name in ("re-quote with Greeks", "bermudan with a stored policy"):
        saved = json.loads(sample["ended"][name]["served"])["result"]
        request = json.loads(sample["ended"][name]["request"])
        again = service.client.price(request | {"method": request["method"] | {"seed": 1}})
        assert abs(again["price"] - saved["price"]) < 4 * math.hypot(again["std_error"], saved["std_error"])


def test_purge_finds_the_ended_jobs(service, sample):
    for path in ("live-books/book", "markets/desk"):
        service.client.delete(f"/v1/{path}")
    assert requote("purge", "--older-than", "0s", data_dir=service.data_dir).returncode == 0
    assert {service.client.get(f"/v1/jobs/{job['id']}").status_code for job in sample["ended"].values()} == {404}

    def is_empty(store):
        """A refinement that the earlier quotes asked for may still hold an anchor's pieces."""
        for anchor in service.client.get("/v1/anchors").json()["anchors"]:
            service.client.delete(f"/v1/anchors/{anchor['id']}")
        return not store.keys("requote:job*") + store.keys("requote:pieces:*") + store.keys("requote:idempotency:*")

    with service.redis() as store:
        until(partial(is_empty, store))
        assert store.hvals("requote:usage") == [b"0"]


def test_books_and_surfaces_of_format_2_are_served_replayed_and_finished(service):
    sample, client = json.loads((SAMPLES[0].parent / "books-2.json").read_text()), service.client
    with service.redis() as store:
        restore(store, sample["keys"])
        marked = [anchor for key in store.keys("requote:anchor:*") for anchor in anchors_in(store, key.decode())]
        (surface,) = store.keys("requote:surface:*")
        whole = with_surfaces(marked, lambda _: [store.hget(surface, "quotes")])
    sent = json.loads(sample["ended"]["quote on a surface"]["request"])["market"]["assets"][0]["volatility"]
    volatilities = [json.loads(anchor.inputs)["market"]["assets"][0]["volatility"] for anchor in whole]
    assert len(whole) == len(marked) and sent | {"sticky": "strike"} in volatilities
    assert client.get("/v1/anchors").json() == sample["anchors"]
    for name, job in sample["ended"].items():
        assert is_served_as_it_was(client, job)
        if name == "cancelled quote":
            continue
        (old, old_error), *_ = estimates(json.loads(job["served"])["result"])
        (new, new_error), *_ = estimates(client.price(None, f"/v1/jobs/{job['id']}/replay"))
        assert new == pytest.approx(old, abs=4 * math.hypot(old_error, new_error)), name
    half_run = sample["half_run"]["book"]
    fresh = Pricer().book(json.loads(half_run["request"])).model_dump(mode="json")
    assert untimed(client.ended(half_run["id"])["result"]) == untimed(fresh)
    assert client.metric("requote_unfinished_quotes") == 0
