"""A store whose turns the test takes itself, one at a time, on a real Redis."""

import asyncio
import json

import pytest

from requote.service.documents import submissions
from requote.worker.leases import Leases
from requote.worker.settings import Settings
from requote.worker.store import Store, Submission
from requote.worker.turns import Turns
from tests.harness import RedisServer

CALLERS = "desk", "other"


class Desk:
    def __init__(self, server):
        self.admin, self.settings = server.admin, Settings(redis_url=server.url, lease_seconds=3600)
        self.leases = Leases(self.settings)
        self.turns = Turns(self.leases, 2**28)

    def ask(self, method, *arguments, caller="desk"):
        async def call():
            store = Store(self.settings, CALLERS)
            try:
                return await getattr(store, method)(caller, *arguments)
            finally:
                await store.close()

        return asyncio.run(call())

    def submit(self, request, kind="quote", caller="desk", idempotency_key=None):
        body = json.dumps(request).encode()
        submission = submissions.batch(body) if kind == "batch" else submissions.single(kind, body)
        return self.ask("submit", submission, idempotency_key, 0, caller=caller).id

    def replay(self, job_id):
        return self.ask("submit", Submission.of(self.ask("read", job_id).kind, original=job_id), None, 0).id

    def has_ended(self, job_id):
        return self.admin.hget(f"requote:job:{job_id}", "status") not in (b"queued", b"running")

    def answer(self, job_id, caller="desk"):
        while not self.has_ended(job_id):
            self.turns.take()
        job = json.loads(self.ask("read", job_id, caller=caller).json())
        assert job["status"] == "succeeded", job
        return job["result"]


@pytest.fixture
def desk(installed, tmp_path):
    with RedisServer(installed("redis-server"), tmp_path) as server:
        desk = Desk(server)
        yield desk
        desk.leases._client.close()
