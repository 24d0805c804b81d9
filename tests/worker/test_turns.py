"""Turns that the test takes itself, one at a time, on a real Redis."""

import asyncio
import json
import time

import pytest
import redis

from engine import jobs
from engine.anchors.anchor import trade_key
from tests.harness import RedisServer
from worker.formats import unpack_anchors
from worker.leases import Leases
from worker.settings import Settings
from worker.store import Store, Submission
from worker.turns import Turns

CALLER = "desk"


def asian(spot=100, **accuracy):
    return {
        "product": {"type": "asian", "option": "call", "strike": 100, "fixings": [0.5, 1]},
        "market": {"rate": 0.05, "assets": [{"spot": spot, "volatility": 0.2}]},
        "method": {"preset": "crude", "resimulation": "auto"},
        "accuracy": accuracy,
    }


class Desk:
    def __init__(self, server):
        self.admin, self.settings = server.admin, Settings(redis_url=server.url, lease_seconds=3600)
        self.leases = Leases(self.settings)
        self.turns = Turns(self.leases, 2**28)

    def ask(self, method, *arguments):
        async def call():
            store = Store(self.settings)
            try:
                return await getattr(store, method)(CALLER, *arguments)
            finally:
                await store._client.aclose()

        return asyncio.run(call())

    def submit(self, request, kind="quote"):
        trade = trade_key(jobs.parse("quote", request)) if kind == "quote" else ""
        return self.ask("submit", Submission.of(kind, [json.dumps(request).encode()], trade), None, 0).id

    def answer(self, job_id):
        while not (job := self.ask("read", job_id)).ended:
            self.turns.take()
        return json.loads(job.json())["result"]


@pytest.fixture
def desk(installed, tmp_path):
    with RedisServer(installed("redis-server"), tmp_path) as server:
        desk = Desk(server)
        yield desk
        desk.leases._client.close()


@pytest.mark.parametrize("call", ["recall", "pin"])
def test_an_outage_within_a_turn_does_not_count_against_max_seconds(desk, monkeypatch, call):
    script, counter, hours = desk.leases._scripts[call], time.perf_counter, []

    def away_at_first(args):
        if not hours:
            hours.append(1)
            raise redis.ConnectionError
        return script(args=args)

    monkeypatch.setitem(desk.leases._scripts, call, away_at_first)
    monkeypatch.setattr(time, "perf_counter", lambda: counter() + 3600 * sum(hours))
    answer = desk.answer(desk.submit(asian(std_error=0.002, max_seconds=600), "batch" if call == "pin" else "quote"))
    result = answer["quotes"][0]["result"] if call == "pin" else answer
    assert hours and result["std_error"] <= 0.002


@pytest.mark.parametrize("how", ["deleted", "expired"])
def test_a_refinement_in_flight_does_not_bring_back_a_lost_anchor(desk, monkeypatch, how):
    for spot in (100, 100.1):
        desk.answer(desk.submit(asian(spot, std_error=0.2)))
    (key,), end, statuses = desk.admin.keys("requote:anchor:*"), desk.leases.end, []

    def lose_and_end(ending, *anchor):
        if how == "deleted":
            desk.ask("forget_anchor", ending.anchor.id)
        else:
            desk.admin.delete(key)
        statuses.append(ending.status)
        return end(ending, *anchor)

    monkeypatch.setattr(desk.leases, "end", lose_and_end)
    desk.admin.hset("requote:idle", "credit", 1e6)
    while desk.turns.take():
        pass
    assert set(statuses) == {"succeeded"}
    assert not desk.admin.exists(key) and not desk.admin.keys("requote:job:refinement:*")


def test_a_refinement_that_is_due_gets_its_share_beside_work_that_never_ends(desk):
    for spot in (100, 100.1):
        desk.answer(desk.submit(asian(spot, std_error=0.2)))
    desk.submit(asian(paths=10**12))
    for credit, refined in ((0.9, False), (1e6, True)):
        desk.admin.hset("requote:idle", mapping={"credit": credit, "owed": 1})
        for _ in range(10):
            desk.turns.take()
        (key,) = desk.admin.keys("requote:anchor:*")
        assert unpack_anchors(desk.admin.get(key))[0].refined == refined
