"""Each caller's share of a small store."""

import itertools
import secrets

import pytest

from requote.worker.link import Refused
from tests.service.trades import crude

CAPACITY = 12 * 2**20


@pytest.fixture
def desk(desk):
    desk.admin.config_set("maxmemory", CAPACITY)
    return desk


def store(desk, caller):
    """A job that takes 200 kB and no time: its quote is random text, which fails."""
    job_id = desk.submit({"quotes": [secrets.token_hex(180_000)]}, "batch", caller)
    desk.answer(job_id, caller)
    return job_id


def until_refused(submit):
    accepted = []
    with pytest.raises(Refused) as refusal:
        for _ in range(1000):
            accepted.append(submit())
    assert refusal.value.code == "store-full"
    return accepted, str(refusal.value)


def test_caller_cannot_fill_the_store_for_another(desk):
    mine, reason = until_refused(lambda: store(desk, "desk"))
    theirs, _ = until_refused(lambda: store(desk, "other"))
    assert "its share" in reason
    assert len(mine) > len(theirs) > 0.7 * CAPACITY / 4 / 200_000


def test_room_for_the_results_of_queued_work_counts_towards_the_share(desk):
    until_refused(lambda: desk.submit({"quotes": [crude(2)] * 100}, "batch"))
    assert desk.admin.info("memory")["used_memory"] < CAPACITY / 2
    assert desk.submit(crude(2), caller="other")


def test_feed_evicts_its_own_results_and_never_anothers(desk):
    desk.settings.evict_ended_jobs = True
    theirs = [store(desk, "other") for _ in range(3)]
    mine = [store(desk, "desk") for _ in range(80)]
    theirs += [store(desk, "other") for _ in range(3)]
    kept = [desk.admin.exists(f"requote:job:{job_id}") for job_id in mine]
    assert [found for found, _ in itertools.groupby(kept)] == [0, 1]
    assert all(desk.ask("read", job_id, caller="other").status == "succeeded" for job_id in theirs)
