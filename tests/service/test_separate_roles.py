"""The roles as separate processes, as in docker-compose.yml, on a real Redis with TLS, a password and API keys."""

import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from types import SimpleNamespace
from urllib.parse import quote

import pytest
import redis
import yaml

from tests.harness import REQUOTE, ROOT, Process, environment, free_port, frozen, kill, until
from tests.service.poisoned import BUGGY_SEED, FATAL_SEED
from tests.service.trades import LARGE, asian, bits, crude, endless, in_process

pytestmark = pytest.mark.xdist_group("roles")

COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
PASSWORD = "s3cret/@ word"
ALICE, BOB = "alice-0123456789abcdef", "bob-0123456789abcdef"
MAX_QUEUED, MAX_ANCHORS = 20, 5


def answers(store):
    with suppress(redis.ConnectionError):
        return store.ping()


@pytest.fixture(scope="module")
def roles(tmp_path_factory, installed):
    folder, port = tmp_path_factory.mktemp("roles"), free_port()
    certificate, key = folder / "cert.pem", folder / "key.pem"
    make_certificate = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [installed("openssl"), *make_certificate.split(), "-out", certificate, "-keyout", key],
        check=True,
        capture_output=True,
    )
    server = [installed("redis-server"), *COMPOSE["redis"]["command"][1:], "--dir", folder, "--requirepass", PASSWORD]
    server += ["--bind", "127.0.0.1", "--port", 0, "--tls-port", port, "--tls-auth-clients", "no"]
    server += ["--tls-cert-file", certificate, "--tls-key-file", key]
    url = f"rediss://:{quote(PASSWORD, safe='')}@127.0.0.1:{port}/2?ssl_ca_certs={certificate}"
    (folder / "keys").write_text(f"# the desk\r\n{BOB}\r\n", encoding="utf-8-sig")
    settings = {"redis_url": url, "api_keys": ALICE, "api_keys_file": folder / "keys", "workers": 1, "port": 0}
    settings |= {"lease_seconds": 1, "max_queued_quotes": MAX_QUEUED, "max_anchors": MAX_ANCHORS}
    settings |= {"refinement_share": 0}  # or a refinement might host a fatal quote, and be lost with it

    def api(**changes):
        command = [*REQUOTE, *COMPOSE["api"]["command"], "--host", "127.0.0.1"]
        return Process(command, folder / f"api{len(changes)}.log", environment(**settings | changes))

    with ExitStack() as stack:
        running = SimpleNamespace(url=url, another_api=api, store=stack.enter_context(redis.Redis.from_url(url)))
        running.server = stack.enter_context(Process(server, folder / "redis.log"))
        until(lambda: answers(running.store))
        running.api = stack.enter_context(api())
        running.alice, running.bob = running.api.connect(ALICE), running.api.connect(BOB)
        running.before_any_worker = running.alice.get("/readyz"), running.alice.submit(crude(5000))
        command = [sys.executable, "-m", "tests.service.poisoned", *COMPOSE["worker"]["command"]]
        running.worker = stack.enter_context(Process(command, folder / "worker.log", environment(**settings)))
        running.worker.expect("kernels ready")
        until(running.alice.workers)
        yield running


def test_compose_file_is_valid_and_publishes_only_the_api_on_loopback(installed):
    subprocess.run([installed("docker-compose"), "config", "-q"], cwd=ROOT, check=True)
    assert {name: service["ports"] for name, service in COMPOSE.items() if "ports" in service} == {
        "api": ["127.0.0.1:8000:8000"]
    }


def test_job_sent_before_any_worker_waits_for_one(roles):
    readiness, job_id = roles.before_any_worker
    assert readiness.status_code == 503
    assert bits(roles.alice.ended(job_id)["result"]) == in_process(crude(5000))


def test_one_worker_gives_the_bits_of_one_process(roles):
    assert bits(roles.alice.price(LARGE)) == in_process(LARGE)


@pytest.mark.parametrize("header", [None, "Bearer", "Bearer wrong", f"Bearer {ALICE[:-1]}", f"Basic {ALICE}"])
def test_without_a_valid_key_nothing_but_health_and_docs_is_open(roles, header):
    stranger = roles.api.connect()
    stranger.headers.update({"Authorization": header} if header else {})
    open_routes = set()
    for path, operations in stranger.get("/openapi.json").json()["paths"].items():
        for method in operations:
            if stranger.request(method, path.replace("{id}", "0" * 32), json=asian()).status_code != 401:
                open_routes.add(path)
    assert open_routes == {"/healthz", "/readyz"}


def test_jobs_anchors_and_idempotency_keys_belong_to_their_api_key(roles):
    request, retry = asian(resimulation="aligned"), {"Idempotency-Key": "shared"}
    job = roles.alice.post("/v1/quotes", json=request, headers=retry).json()
    anchor = roles.alice.price(request)["anchor"]["id"]
    path = f"/v1/jobs/{job['id']}"
    attempts = [("GET", path), ("DELETE", path), ("GET", f"{path}/events"), ("POST", f"{path}/replay")]
    for method, target in [*attempts, ("DELETE", f"/v1/anchors/{anchor}")]:
        assert roles.bob.request(method, target).status_code == 404
    assert anchor not in roles.bob.get("/v1/anchors").text
    theirs = roles.bob.post("/v1/quotes", json=request, headers=retry).json()
    assert theirs["id"] != job["id"]
    assert theirs["result"]["anchor"] is None


def test_too_much_queued_work_is_a_429_for_that_caller_alone(roles):
    batch = roles.alice.submit({"quotes": [endless()] * MAX_QUEUED}, "/v1/batches")
    refused = roles.alice.post("/v1/quotes", json=asian())
    assert (refused.status_code, refused.headers["Retry-After"]) == (429, "1")
    assert roles.bob.price(asian())
    roles.alice.delete(f"/v1/jobs/{batch}")
    assert roles.alice.price(asian())


def test_batch_that_could_never_be_queued_is_not_told_to_retry(roles):
    response = roles.alice.post("/v1/batches", json={"quotes": [asian()] * (MAX_QUEUED + 1)})
    assert response.status_code == 422
    assert str(MAX_QUEUED) in response.json()["detail"]


def test_oldest_anchors_go_when_there_are_too_many(roles):
    prices = [roles.bob.price(asian())["price"] for _ in range(MAX_ANCHORS + 3)]
    assert {anchor["price"] for anchor in roles.bob.get("/v1/anchors").json()["anchors"]} == set(prices[3:])


def seconds_to_expiry(store, indexes, name):
    (expiry,) = filter(None, (store.zscore(index, name) for index in store.keys(f"requote:{indexes}:*:by-expiry")))
    return expiry / 1000 - time.time()


def test_another_api_process_serves_the_same_jobs_and_ended_ones_expire(roles):
    with roles.another_api(job_ttl_seconds=1000) as other:
        job_id = other.connect(ALICE).submit({"quotes": [crude(1_000_000)]}, "/v1/batches")
    assert roles.alice.ended(job_id)["status"] == "succeeded"
    assert 0 < seconds_to_expiry(roles.store, "jobs", job_id) <= 1000


def test_anchors_expire_after_two_weeks(roles):
    request = asian(resimulation="aligned")
    roles.alice.price(request)
    assert 13 < seconds_to_expiry(roles.store, "anchors", roles.alice.price(request)["anchor"]["id"]) / 86_400 <= 14


@pytest.mark.slow
def test_job_that_keeps_killing_its_worker_fails_after_three_tries_and_its_batch_goes_on(roles):
    lost = roles.alice.metric("requote_lost_turns_total")
    fatal, sound = roles.alice.price({"quotes": [crude(5000, FATAL_SEED), crude(5000)]}, "/v1/batches")["quotes"]
    assert (fatal["status"], fatal["error"]["type"]) == ("failed", "urn:requote:worker-lost")
    assert roles.alice.metric("requote_lost_turns_total") == lost + 3
    assert bits(sound["result"]) == in_process(crude(5000))


def test_error_in_the_engine_fails_the_job_and_is_told_only_to_the_log(roles):
    response = roles.alice.post("/v1/quotes", json=crude(5000, BUGGY_SEED))
    assert response.json()["error"]["type"] == "urn:requote:internal-error"
    assert "an internal detail" not in response.text
    assert "an internal detail" in roles.worker.log


def test_full_store_refuses_new_work_and_finishes_what_it_accepted(roles):
    request, retry = {"quotes": [crude(1_000_000), asian()]}, {"Idempotency-Key": "full"}
    job_id = roles.alice.post("/v1/batches?wait=0", json=request, headers=retry).json()["id"]
    roles.store.config_set("maxmemory", 1)
    try:
        refused = roles.alice.post("/v1/quotes", json=asian())
        job = roles.alice.post("/v1/batches?wait=60", json=request, headers=retry).json()
    finally:
        roles.store.config_set("maxmemory", 0)
    assert (refused.status_code, refused.json()["type"]) == (503, "urn:requote:store-full")
    assert job["id"] == job_id
    assert [quote["status"] for quote in job["result"]["quotes"]] == ["succeeded"] * 2


def test_workers_wait_while_redis_refuses_writes(roles):
    job_id = roles.alice.submit(LARGE)
    roles.alice.wait_until_under_way(job_id)
    roles.store.config_set("min-replicas-to-write", 1)
    try:
        assert roles.alice.post("/v1/quotes", json=asian()).status_code == 503
        until(lambda: "waiting for Redis: NOREPLICAS" in roles.worker.log, what="the worker to be refused")
    finally:
        roles.store.config_set("min-replicas-to-write", 0)
    assert bits(roles.alice.ended(job_id)["result"]) == in_process(LARGE)


def test_job_whose_celery_task_vanished_is_still_priced(roles):
    with frozen(*roles.worker.tree()):
        until(lambda: not roles.store.info("clients")["blocked_clients"], what="the last request for a task to run out")
        job_id = roles.alice.submit(crude(5000))
        assert roles.store.delete("requote:tasks")
    assert roles.alice.ended(job_id)["status"] == "succeeded"


def test_while_redis_is_down_requests_get_503_then_work_resumes_and_no_secret_is_told(roles):
    job_id = roles.alice.submit(LARGE)
    kill(roles.server.popen)

    def prompt_refusals():
        responses = [roles.alice.post("/v1/quotes", json=asian()), roles.alice.get(f"/v1/jobs/{job_id}?wait=30")]
        assert {(each.status_code, each.headers["Retry-After"]) for each in responses} == {(503, "1")}
        return all(each.elapsed.total_seconds() < 3 for each in responses) and responses

    try:
        responses = until(prompt_refusals)  # a stall of the machine costs one more try
        assert roles.alice.metric("requote_store_up") == 0
    finally:
        roles.server.start()
        roles.store.connection_pool.disconnect()
    assert bits(roles.alice.ended(job_id)["result"]) == in_process(LARGE)
    told = roles.api.log + roles.worker.log + responses[0].text + str(roles.store.keys())
    assert not [secret for secret in ("s3cret", ALICE, BOB) if secret in told]


def test_wrong_password_and_an_evicting_server_are_refused_at_start(roles):
    def complaint(url):
        env = environment(redis_url=url)
        return subprocess.run(
            [*REQUOTE, "worker"], env=env, cwd=ROOT, capture_output=True, text=True, timeout=60
        ).stderr

    assert "refused the user name or password" in complaint(roles.url.replace("s3cret", "wrong"))
    roles.store.config_set("maxmemory", "2gb", "maxmemory-policy", "allkeys-lru")
    try:
        assert "noeviction" in complaint(roles.url)
    finally:
        roles.store.config_set("maxmemory-policy", "noeviction")
