"""`requote` with two more routes, which are floors under any quote.

POST /nothing sends a Celery task that does nothing, and hears of its end as of a quote's. POST /empty-job stores a job,
which a worker leases and ends at once. Neither reads its request.
"""

import json
import secrets
import sys

from fastapi import Request, Response

from requote.service.api import routes
from requote.service.api.sessions import admit
from requote.service.cli import main
from requote.worker.connection import _TASK_MESSAGE, QUEUE, TASK
from requote.worker.formats import REFUSAL
from requote.worker.store import Submission

_MESSAGE = json.dumps(_TASK_MESSAGE).replace(TASK, "nothing")
_EMPTY_JOB = Submission.of("quote", [REFUSAL + b"{}"], trade="none")


@routes.router.post("/nothing")
async def nothing(request: Request) -> Response:
    link = admit(request).link
    await request.body()
    name = secrets.token_hex(16)
    with link.news.watch(name) as news:
        await link.client.lpush(QUEUE, _MESSAGE.replace("@", f"{link.news.channel} {name}"))
        return Response(await news.get())


@routes.router.post("/empty-job")
async def empty_job(request: Request) -> Response:
    session = admit(request)
    await request.body()
    return Response((await session.store.submit(session.caller, _EMPTY_JOB, None, 10)).json())


def add_task() -> None:
    from requote.worker import app

    @app.app.task(name="nothing", bind=True)
    def do_nothing(task) -> None:
        channel, name = task.request.id.split()
        app._process[0]._client.publish(channel, f"{name} done")


if __name__ == "__main__":
    if "worker" in sys.argv:
        add_task()
    sys.exit(main())
