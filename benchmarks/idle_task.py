"""`requote` with one more route, POST /nothing, whose Celery task does nothing: the floor under any quote.

The task is sent and its end is heard in the same way as a quote's. No request is read, and no job is stored.
"""

import json
import secrets
import sys

from fastapi import Request, Response

from service.api import routes
from service.cli import main
from worker.connection import _TASK_MESSAGE, QUEUE, TASK

_MESSAGE = json.dumps(_TASK_MESSAGE).replace(TASK, "nothing")


@routes.router.post("/nothing")
async def nothing(request: Request) -> Response:
    store, _ = routes.admit(request)
    await request.body()
    name = secrets.token_hex(16)
    with store._news.watch(name) as news:
        await store._client.lpush(QUEUE, _MESSAGE.replace("@", f"{store._news.channel} {name}"))
        return Response(await news.get())


def add_task() -> None:
    from worker import app

    @app.app.task(name="nothing", bind=True)
    def do_nothing(task) -> None:
        channel, name = task.request.id.split()
        app._process[0]._client.publish(channel, f"{name} done")


if __name__ == "__main__":
    if "worker" in sys.argv:
        add_task()
    sys.exit(main())
