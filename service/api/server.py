"""Serves the API with Uvicorn."""

import gc
import logging
import socket

import uvicorn
from fastapi import FastAPI

from requote.service.api.app import create_app
from requote.service.api.listener import listen, url_of
from requote.worker.settings import Settings

log = logging.getLogger("requote.api")


class _Server(uvicorn.Server):
    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        # A caller who is waiting gets the job's id now, to read it from the next server.
        assert isinstance(self.config.app, FastAPI)
        self.config.app.state.link.release_waiters()
        await super().shutdown(sockets)


def run_api(settings: Settings) -> int:
    listener = listen(settings)
    app = create_app(settings)
    app.openapi()  # now, since building it would hold the event loop
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        server_header=False,
        ws="none",
        timeout_keep_alive=75,
        timeout_graceful_shutdown=3,
    )
    gc.freeze()  # so that a full collection has little to walk
    log.info("listening on %s", url_of(listener))
    _Server(config).run([listener])
    return 0
