"""Once a job's id is returned, the job ends with the answer it would have had without the fault."""

import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.harness import REQUOTE, ROOT, Service, environment, frozen, is_alive, kill, until
from tests.service.books import book, book_in_process
from tests.service.trades import LARGE, asian, bits, crude, endless, in_process

pytestmark = pytest.mark.xdist_group("faults")

LEASE = 2
SMALL = [crude(20_000, seed) for seed in range(10)]


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("faults"), lease_seconds=LEASE, refinement_share=0) as service:
        yield service


@pytest.fixture
def service(started):
    started.wait_until_whole()
    return started


@contextmanager
def work_in_hand(service):
    """The fault strikes in the middle of a large job, and of a batch."""
    large = service.client.submit(LARGE)
    batch = service.client.submit({"quotes": [LARGE | {"accuracy": {"paths": 1_000_000}}, *SMALL]}, "/v1/batches")
    service.client.wait_until_under_way(large)
    yield
    assert bits(service.client.ended(large)["result"]) == in_process(LARGE)
    assert [bits(q["result"]) for q in service.client.ended(batch)["result"]["quotes"][1:]] == list(
        map(in_process, SMALL)
    )
    assert service.client.metric("requote_unfinished_quotes") == 0


def test_jobs_survive_kill_of_a_worker_process(service):
    with work_in_hand(service):
        kill(service.pool()[0])


def test_book_survives_kill_of_every_worker_process(service):
    request = book("killed", 3, accuracy={"paths": 500_000}, method={"seed": 1, "sampler": "pseudo"})
    request["scenarios"] = [{"spot": 0.1}]
    job_id = service.client.submit(request, "/v1/books")
    until(lambda: (job := service.client.job(job_id))["result"] or (job["progress"] or {}).get("stage") == "scenarios")
    kill(*service.pool())
    assert bits(service.client.ended(job_id)["result"]) == book_in_process(request)


@pytest.mark.slow
def test_jobs_survive_kill_of_the_whole_worker_and_its_pool_does_not_linger(service):
    with work_in_hand(service):
        pool = service.pool()
        kill(service.role("worker"))
    until(lambda: not any(map(is_alive, pool)), what="the pool to end")


def test_jobs_survive_kill_of_the_api(service):
    with work_in_hand(service):
        kill(service.role("api"))


def test_jobs_survive_kill_of_the_store(service):
    with work_in_hand(service):
        kill(service.role("store"))


def test_worker_with_a_task_in_hand_and_a_free_process_outlives_a_restart_of_the_store(service):
    # With its default options, kombu 5.7.0 makes such a worker exit.
    worker = service.role("worker")
    with frozen(service.pool()[0]):
        job_id = service.client.submit(crude(2_000_000))
        assert service.client.ended(job_id)["status"] == "succeeded"
        kill(service.role("store"))
        until(service.client.workers)
    assert bits(service.client.price(SMALL[0])) == in_process(SMALL[0])
    assert service.role("worker") == worker
    assert "EMERGENCY" not in service.log


def test_frozen_store_gives_503_within_three_seconds_and_costs_no_job_a_try(service):
    lost = service.client.metric("requote_lost_turns_total")
    request, retry = asian(resimulation="aligned"), {"Idempotency-Key": "frozen"}

    def refused_promptly():
        response = service.client.post("/v1/quotes", json=request, headers=retry)
        assert (response.status_code, response.headers["Retry-After"]) == (503, "1")
        return response.elapsed.total_seconds() < 3

    with work_in_hand(service), frozen(service.role("store")):
        until(refused_promptly)  # a stall of the machine costs one more try
        assert service.client.get("/healthz").status_code == 200
        assert service.client.get("/readyz").status_code == 503
    assert service.client.metric("requote_lost_turns_total") == lost
    # The refused request may have reached the store all the same. Priced twice, it would find its own anchor.
    assert service.client.post("/v1/quotes", json=request, headers=retry).json()["result"]["anchor"] is None


def test_outage_does_not_count_against_max_seconds(service):
    job_id = service.client.submit(endless(max_seconds=600))
    key, an_hour = f"requote:job:{job_id}", 3_600_000
    service.client.wait_until_under_way(job_id)
    with service.redis() as store:
        last_turn = store.hincrby(key, "clock_at", -an_hour)
        until(lambda: int(store.hget(key, "clock_at")) > last_turn, what="the next turn")
        assert float(store.hget(key, "clock")) < 600
    assert service.client.delete(f"/v1/jobs/{job_id}").json()["status"] == "cancelled"


def test_late_answer_of_a_frozen_worker_changes_nothing(service):
    metric = service.client.metric
    lost = metric("requote_lost_turns_total")
    with work_in_hand(service), frozen(service.pool()[0]):
        # If it was frozen between two turns it has none to lose, and the other process ends the jobs.
        until(lambda: metric("requote_lost_turns_total") > lost or not metric("requote_unfinished_quotes"))


def test_killed_supervisor_takes_everything_with_it_and_jobs_and_anchors_survive_a_zero_filled_tail(service):
    first = service.client.price(asian(100, "survivor"))
    with work_in_hand(service):
        tree = service.tree()
        kill(service.popen)  # on which its guards kill -9 the rest
        until(lambda: not any(map(is_alive, tree)), what="the orphans to end")
        with max(service.data_dir.glob("appendonlydir/*.incr.aof")).open("ab") as journal:
            journal.write(bytes(4096))
        service.start()
    assert "as a power cut leaves" in service.log
    assert service.client.price(asian(101, "survivor", resimulation="aligned"))["anchor"]["price"] == first["price"]


def test_data_directory_in_use_is_refused(service):
    env = environment(data_dir=service.data_dir, port=0)
    second = subprocess.run([*REQUOTE, "serve"], env=env, cwd=ROOT, capture_output=True, text=True, timeout=60)
    assert second.returncode == 2
    assert "in use" in second.stderr


def test_clean_stop_answers_waiters_ends_every_process_and_keeps_the_jobs(service):
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(service.client.post, "/v1/quotes?wait=60", json=endless())
        until(lambda: service.client.metric("requote_unfinished_quotes"))
        tree = service.tree()
        assert service.stop(signal.SIGINT) == 0
    assert waiting.result().status_code == 202
    assert not any(map(is_alive, tree))
    assert "Traceback" not in service.log
    service.start()
    assert service.client.delete(waiting.result().headers["Location"]).json()["status"] == "cancelled"
