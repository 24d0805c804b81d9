"""Redis as people run it: behind a proxy, with a replica, an ACL user and a policy that evicts."""

import resource
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import pytest
import yaml

from requote.worker.link import POLL_SECONDS
from tests.harness import ROOT, RedisServer, Service, until
from tests.service.relay import Relay
from tests.service.trades import LARGE, asian, bits, crude, in_process

pytestmark = pytest.mark.xdist_group("managed")

PERMISSIONS = "~requote:* &requote:* +@all -@dangerous +info"  # as in docs/deployment.md
USER = ["--user", "desk", "on", ">s3cret", *PERMISSIONS.split()]
AS_COMPOSED = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]["redis"]["command"][1:]
OPTIONS = [*USER, *AS_COMPOSED, "--repl-diskless-sync-delay", 0]


@pytest.fixture(scope="module")
def stack(tmp_path_factory, installed):
    folder, program = tmp_path_factory.mktemp("managed"), installed("redis-server")
    with ExitStack() as running:
        primary, spare = (running.enter_context(RedisServer(program, folder / name, *OPTIONS)) for name in "ab")
        relay = running.enter_context(Relay(primary.port))
        url = f"redis://desk:s3cret@127.0.0.1:{relay.port}/0"
        service = running.enter_context(Service(folder, redis_url=url, workers=1, refinement_share=0))
        yield SimpleNamespace(primary=primary, spare=spare, relay=relay, service=service, client=service.client)


def assert_news_gets_through(stack):
    """The API's own channel has a subscriber on the primary, and no quote waits for the slow poll."""

    def hears():
        return stack.primary.admin.pubsub_channels("requote:ended:*") and stack.client.workers()

    until(hears, what="the API to subscribe")
    assert_quotes_are_prompt(stack)


def assert_quotes_are_prompt(stack):
    for _ in range(3):
        response = stack.client.post("/v1/quotes", json=asian())
        assert response.json()["status"] == "succeeded"
        assert response.elapsed.total_seconds() < POLL_SECONDS


@contextmanager
def configured(server, **options):
    options = {name.replace("_", "-"): value for name, value in options.items()}
    before = server.admin.config_get(*options)
    server.admin.config_set(*(word for pair in options.items() for word in pair))
    try:
        yield
    finally:
        server.admin.config_set(*(word for pair in before.items() for word in pair))


@contextmanager
def denied(server, rule):
    server.admin.execute_command("ACL", "SETUSER", "desk", rule)
    try:
        yield
    finally:
        server.admin.execute_command("ACL", "SETUSER", "desk", *PERMISSIONS.split())


@pytest.mark.slow
def test_failover_loses_no_job_and_needs_no_restart(stack):
    old, new, roles = stack.primary, stack.spare, [stack.service.role(name) for name in ("api", "worker")]
    new.admin.replicaof("127.0.0.1", old.port)
    until(lambda: old.admin.info("replication").get("slave0", {}).get("state") == "online")
    job_id = stack.client.submit(LARGE)
    stack.client.wait_until_under_way(job_id)
    stack.relay.target, stack.primary, stack.spare = new.port, new, old
    old.admin.execute_command("FAILOVER")
    until(lambda: old.admin.info("replication")["master_failover_state"] == "no-failover")
    assert [server.admin.info("replication")["role"] for server in (old, new)] == ["slave", "master"]
    new.admin.execute_command("ACL", "SETUSER", "default", "-psync", "-sync")  # the replica hears no more news
    new.admin.execute_command("CLIENT", "KILL", "TYPE", "replica")

    assert stack.client.post("/v1/quotes?wait=0", json=asian()).status_code == 202
    assert bits(stack.client.ended(job_id)["result"]) == in_process(LARGE)
    assert_news_gets_through(stack)
    assert [stack.service.role(name) for name in ("api", "worker")] == roles
    new.admin.execute_command("ACL", "SETUSER", "default", "+@all")  # a replica that is refused retries without pause


@pytest.mark.slow
def test_api_and_worker_leave_connections_that_a_proxy_has_dropped_in_silence(stack):
    assert_news_gets_through(stack)
    worker = stack.service.role("worker")
    stack.relay.forget_connections()
    until(lambda: "its connection has gone silent" in stack.service.log, what="the API to notice")
    until(lambda: stack.client.get("/metrics").text.count("requote_store_up 1"))
    assert stack.client.ended(stack.client.submit(asian()))["status"] == "succeeded"
    assert_news_gets_through(stack)
    assert stack.service.role("worker") == worker


def test_user_with_no_channel_gets_prompt_quotes_and_a_warning(stack):
    with denied(stack.primary, "resetchannels"):
        until(lambda: "needs the channels `&requote:*`" in stack.service.log, what="the warning")
        assert_quotes_are_prompt(stack)
        assert stack.client.delete(f"/v1/jobs/{stack.client.submit(crude(10**9))}").json()["status"] == "cancelled"
    assert "Traceback" not in stack.service.log.partition("needs the channels")[2]
    assert_news_gets_through(stack)


def test_volatile_lru_works_and_new_work_is_refused_before_anything_is_evicted(stack):
    admin, accepted = stack.primary.admin, []
    limit = admin.info("memory")["used_memory"] / 0.8 + 1_000_000
    with configured(stack.primary, maxmemory=round(limit), maxmemory_policy="volatile-lru"):
        for _ in range(200):
            response = stack.client.post("/v1/batches?wait=60", json={"quotes": [asian() for _ in range(25)]})
            if response.status_code != 200:
                break
            accepted.append(response.json())
        assert (response.status_code, response.json()["type"]) == (503, "urn:requote:store-full")
        assert accepted
        assert [stack.client.job(job["id"]) for job in accepted] == accepted
        assert admin.info("stats")["evicted_keys"] == 0


def test_policy_that_would_evict_queued_jobs_stops_new_work_whenever_it_is_set(stack):
    with configured(stack.primary, maxmemory="1gb", maxmemory_policy="allkeys-lru"):
        for response in (stack.client.post("/v1/quotes", json=asian()), stack.client.get("/readyz")):
            assert response.status_code == 503
            assert "set noeviction" in response.json()["detail"]


def test_without_info_quotes_are_priced_and_a_full_store_is_still_not_ready(stack):
    with denied(stack.primary, "-info"):
        assert stack.client.price(asian())
        assert "requote_store_used_bytes" not in stack.client.get("/metrics").text
        with configured(stack.primary, maxmemory=1):
            for response in (stack.client.post("/v1/quotes", json=asian()), stack.client.get("/readyz")):
                assert (response.status_code, response.json()["type"]) == (503, "urn:requote:store-full")


def test_full_disk_is_named_and_work_goes_on_once_it_has_room(stack):
    server, unlimited = stack.primary, resource.RLIM_INFINITY
    server.popen.rlimit(resource.RLIMIT_FSIZE, (1, unlimited))
    try:
        until(lambda: server.admin.info("persistence")["aof_last_write_status"] == "err")
        for response in (stack.client.post("/v1/quotes", json=asian()), stack.client.get("/readyz")):
            assert response.status_code == 503
            assert "disk" in response.json()["detail"]
    finally:
        server.popen.rlimit(resource.RLIMIT_FSIZE, (unlimited, unlimited))
    until(stack.client.workers)
    assert stack.client.price(asian())
