"""A store whose turns the test takes itself, one at a time, on a real Redis."""

import asyncio
import json
from functools import partial

import pytest

from requote.service.api.sessions import Session
from requote.service.documents import submissions
from requote.worker.leases import Leases
from requote.worker.link import Link
from requote.worker.settings import Settings
from requote.worker.store import Submission
from requote.worker.turns import Turns
from tests.harness import RedisServer

CALLERS = "desk", "other"


class InThisProcess:
    async def check(self, _caller, prepare, body):
        return prepare(body)


class Desk:
    def __init__(self, server):
        self.admin, self.settings = server.admin, Settings(redis_url=server.url, lease_seconds=3600)
        self.leases = Leases(self.settings)
        self.turns = Turns(self.leases)

    def session(self, action, caller="desk"):
        async def call():
            link = Link(self.settings, lambda: CALLERS)
            try:
                return await action(Session(caller, link, InThisProcess()))
            finally:
                await link.close()

        return asyncio.run(call())

    def ask(self, method, *arguments, caller="desk"):
        return self.session(lambda session: getattr(session.store, method)(caller, *arguments), caller)

    def check(self, prepare, request, caller="desk", known=None):
        return self.session(lambda session: session.check(prepare, json.dumps(request).encode(), known), caller)

    def submit(self, request, kind="quote", caller="desk", idempotency_key=None):
        submission = self.check(
            submissions.batch if kind == "batch" else partial(submissions.single, kind), request, caller
        )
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
