"""The FastAPI application."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline
from pydantic import SecretStr

from requote.service import desk
from requote.service.api import chains, closes, feeds, monitoring, routes
from requote.service.api.access import Access
from requote.service.api.checking import Checker
from requote.service.api.openapi import complete_schema
from requote.service.api.prefix import Prefix
from requote.service.api.problems import add_handlers
from requote.worker.link import Link
from requote.worker.settings import Settings

_DESCRIPTION = """Monte Carlo pricing of exotic options, where each quote reuses the last.

Every POST makes a job and waits up to `wait` seconds for it. Errors are RFC 9457 problem documents."""


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    link: Link = app.state.link
    listener = asyncio.create_task(link.listen())
    yield
    listener.cancel()
    await asyncio.wait([listener], timeout=1)
    await link.close()


def create_app(settings: Settings | None = None) -> FastAPI:
    """Nothing is connected until the app is served, so its schema can be read with no Redis at hand."""
    settings = settings or Settings(redis_url=SecretStr("redis://localhost"))
    app = FastAPIOffline(
        title="Requote",
        version="1",
        description=_DESCRIPTION,
        lifespan=_lifespan,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
        swagger_ui_parameters={"validatorUrl": None, "tryItOutEnabled": True},
    )
    app.state.settings = settings
    app.state.access = Access(settings)
    app.state.link = Link(settings, app.state.access.callers)
    app.state.checker = Checker()
    app.state.latency = monitoring.latency_histogram()
    app.include_router(routes.router)
    app.include_router(feeds.router)
    app.include_router(monitoring.router)
    app.include_router(chains.router)
    app.include_router(closes.router)
    app.include_router(desk.router)
    app.add_middleware(monitoring.LatencyMiddleware, latency=app.state.latency)
    app.add_middleware(Prefix, configured=settings.root_path)
    add_handlers(app)
    complete_schema(app)
    return app
