"""No request holds up the others: in the workers, in the API, or by the memory that it keeps."""

import asyncio
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from requote.engine import InvalidRequest
from requote.service.api import checking
from requote.service.supervising.embedded import store_url
from requote.worker.leases import Leases
from requote.worker.settings import Settings
from requote.worker.store import Submission
from tests.harness import Service, frozen, is_alive, kill, until
from tests.service.trades import asian, crude, endless

pytestmark = pytest.mark.xdist_group("sharing")

ALICE, BOB = "alice-0123456789abcdef", "bob-0123456789abcdef"


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("sharing"), workers=1, api_keys=f"{ALICE},{BOB}") as running:
        running.alice, running.bob = running.connect(ALICE), running.connect(BOB)
        yield running


@contextmanager
def running(client, request, count=1):
    """Jobs that must still be unfinished at the end."""
    ids = [client.submit(request, "/v1/batches" if "quotes" in request else "/v1/quotes") for _ in range(count)]
    try:
        yield ids
    finally:
        statuses = {client.delete(f"/v1/jobs/{job_id}").json()["status"] for job_id in ids}
    assert statuses == {"cancelled"}


def shares(service, *groups):
    """The part of the next second of the worker's time that each group of jobs gets, by the store's books.

    A stall of the machine is booked to whichever job it meets, so a test may ask again.
    """
    with service.redis() as store:

        def seconds():
            return [sum(float(store.hget(f"requote:job:{job}", "seconds") or 0) for job in jobs) for jobs in groups]

        before = seconds()
        until(lambda: sum(seconds()) > sum(before) + 1)
        gains = [after - earlier for after, earlier in zip(seconds(), before, strict=True)]
    return [gain / sum(gains) for gain in gains]


def test_caller_with_ten_jobs_gets_no_more_than_a_caller_with_one(service):
    with running(service.alice, endless(), 10) as many, running(service.bob, endless()) as one:
        until(lambda: shares(service, many, one) == pytest.approx([0.5, 0.5], abs=0.1), what="equal shares")


def test_batches_get_a_fifth_beside_a_long_quote(service):
    with running(service.alice, endless()) as quote, running(service.alice, {"quotes": [endless()]}) as (batch,):
        until(lambda: shares(service, quote, [f"{batch}.0"]) == pytest.approx([0.8, 0.2], abs=0.1), what="a fifth")


@pytest.mark.parametrize("other", ["alice", "bob"])
def test_endless_quote_in_a_batch_holds_up_neither_another_batch_nor_its_own(service, other):
    small = [crude(5000, seed) for seed in range(10)]
    with running(service.alice, {"quotes": [endless(max_seconds=3600), *small]}) as (batch,):
        quotes = getattr(service, other).price({"quotes": small}, "/v1/batches")["quotes"]
        assert {quote["status"] for quote in quotes} == {"succeeded"}
        until(lambda: service.alice.job(batch)["progress"]["done"] == len(small))


def test_batch_of_long_quotes_opens_only_a_few_at_once(service):
    with running(service.alice, {"quotes": [endless()] * 20}) as (batch,), service.redis() as store:
        until(lambda: float(store.hget(f"requote:job:{batch}.0", "seconds") or 0) > 0.3)
        assert store.scard(f"requote:job:{batch}:open") == 2


def test_time_that_a_batchs_quote_spends_giving_way_is_not_counted_against_it(service):
    with (
        running(service.bob, endless()),
        running(service.alice, {"quotes": [endless()]}) as (batch,),
        service.redis() as store,
    ):

        def books():
            return [float(each or 0) for each in store.hmget(f"requote:job:{batch}.0", "seconds", "clock")]

        def keeps_pace():
            worked, counted = books()
            until(lambda: books()[0] > worked + 0.2)
            worked_now, counted_now = books()
            return counted_now - counted < 1.5 * (worked_now - worked)  # with its waits it would be 5 times

        until(keeps_pace)


def test_heartbeat_tells_a_worker_which_of_its_programs_are_of_no_more_use(service):
    cancelled = service.alice.submit(endless())
    service.alice.delete(f"/v1/jobs/{cancelled}")
    with running(service.alice, endless()) as (live,):
        leases = Leases(Settings(redis_url=store_url(service.data_dir)))
        assert leases.beat([live, cancelled, "expired"]) == {cancelled, "expired"}


def test_api_answers_others_while_it_checks_a_large_body(service):
    api, heavy = service.role("api"), {"quotes": [[0.5] * 250] * 10_000, "unknown": 1}
    service.alice.price(asian())
    known = set(api.children())

    def overtaken():
        """False if the check ended before it could be held."""
        with ThreadPoolExecutor(1) as pool:
            refusal = pool.submit(service.bob.post, "/v1/quotes", json=heavy)
            until(lambda: refusal.done() or set(api.children()) - known)
            checkers = set(api.children()) - known
            with frozen(*checkers):
                assert service.alice.price(asian())
                held = checkers and not refusal.done()
        assert refusal.result().status_code == 422
        assert not any(map(is_alive, checkers))
        return held

    until(overtaken)


def test_api_outlives_the_process_that_checks_requests(service):
    service.alice.price(asian())
    kill(*service.role("api").children())
    assert service.alice.price(asian())


def burn(path):
    """Stands for a short body that takes long to check: as long as there is no such file."""
    while not os.path.exists(path):
        pass
    return Submission.of("quote", trade=str(os.getpid()))


def test_short_body_that_takes_long_lets_others_pass(tmp_path):
    async def check_two():
        checker = checking.Checker()
        slow = asyncio.create_task(checker.check("a", burn, bytes(tmp_path / "done")))
        quick = asyncio.create_task(checker.check("a", burn, bytes(tmp_path)))
        assert (await quick).trade != str(os.getpid())
        assert not slow.done()
        (tmp_path / "done").touch()
        assert (await slow).kind == "quote"
        await checker._quick._stop()

    asyncio.run(check_two())


def test_body_that_takes_too_long_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(checking, "LONGEST_SECONDS", 0.2)
    with pytest.raises(InvalidRequest, match=r"took over 0\.2 s"):
        asyncio.run(checking.Checker().check("a", burn, bytes(tmp_path / "never")))
