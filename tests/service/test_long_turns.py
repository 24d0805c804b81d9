"""One worker, held by a turn that never ends by itself: whatever gets done here was done in its pauses."""

import sys
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from tests.harness import REQUOTE, Process, RedisServer, environment, until
from tests.service.poisoned import FATAL_SEED, STUCK_PLANNING_SEED, STUCK_SLICE_SEED
from tests.service.trades import asian, bits, crude, in_process

pytestmark = pytest.mark.xdist_group("long turns")


@pytest.fixture(scope="module")
def service(tmp_path_factory, installed):
    folder = tmp_path_factory.mktemp("long-turns")
    with RedisServer(installed("redis-server"), folder) as server:
        settings = environment(redis_url=server.url, workers=1, port=0, lease_seconds=1, data_dir=folder)
        with (
            Process([*REQUOTE, "api"], folder / "api.log", settings) as api,
            Process(
                [sys.executable, "-m", "tests.service.poisoned", "worker"], folder / "worker.log", settings
            ) as worker,
        ):
            client = api.connect()
            worker.expect("kernels ready")
            until(client.workers)
            yield SimpleNamespace(client=client, store=server.admin)


def turns_on(service, job_id):
    return [turn for turn, held in service.store.hgetall("requote:held").items() if held.startswith(job_id.encode())]


@contextmanager
def held(service, seed=STUCK_PLANNING_SEED):
    job_id = service.client.submit(crude(1000, seed, max_seconds=3600))
    try:
        until(lambda: turns_on(service, job_id))
        yield job_id
    finally:
        assert service.client.delete(f"/v1/jobs/{job_id}").json()["status"] == "cancelled"
    until(lambda: not turns_on(service, job_id), what="the cancelled turn to be broken off")


@pytest.mark.parametrize("seed", [STUCK_PLANNING_SEED, STUCK_SLICE_SEED])
def test_quotes_and_batches_pass_a_long_turn_with_their_bits_and_a_cancel_ends_it(service, seed):
    small, sliced = crude(5000), crude(1_000_000)
    lost = service.client.metric("requote_lost_turns_total")
    with held(service, seed):
        assert bits(service.client.price(sliced)) == in_process(sliced)
        (quote,) = service.client.price({"quotes": [small]}, "/v1/batches")["quotes"]
        assert bits(quote["result"]) == in_process(small)
    assert service.client.metric("requote_lost_turns_total") == lost


def test_long_guest_is_sent_back_and_has_its_turn_later(service):
    with held(service) as host:
        turns = turns_on(service, host)
        guest = service.client.submit(crude(1000, STUCK_PLANNING_SEED))
        until(lambda: service.store.hget(f"requote:job:{guest}", "long"))
        assert service.client.price(asian())
        assert turns_on(service, host) == turns and not turns_on(service, guest)
    until(lambda: turns_on(service, guest))
    service.client.delete(f"/v1/jobs/{guest}")


def test_deadline_breaks_off_a_slice(service):
    result = service.client.price(crude(10**9, STUCK_SLICE_SEED, max_seconds=0.2))
    assert not result["converged"] and result["std_error"] > 0


def test_guest_that_kills_its_worker_does_not_fail_its_host(service):
    with held(service) as host:
        guest = service.client.submit(crude(1000, FATAL_SEED))
        until(lambda: service.store.hget(f"requote:job:{guest}", "long"))
        service.client.delete(f"/v1/jobs/{guest}")
        until(lambda: turns_on(service, host))
        assert service.client.price(asian())
