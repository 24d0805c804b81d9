"""Serving behind a proxy that puts the routes under a path."""

from dataclasses import dataclass

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from requote.worker.settings import PATH_PREFIX


@dataclass
class Prefix:
    """ASGI middleware. Sets `root_path` from the setting, or else from the proxy's `X-Forwarded-Prefix`.

    The proxy may strip the prefix or pass it on, and a health check may come with none.
    """

    app: ASGIApp
    configured: str

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            named = self.configured or Headers(scope=scope).get("x-forwarded-prefix", "")
            prefix = scope["root_path"] = named.rstrip("/") if PATH_PREFIX.fullmatch(named) else ""
            if not f"{scope['path']}/".startswith(f"{prefix}/"):
                scope["path"] = prefix + scope["path"]
        await self.app(scope, receive, send)
