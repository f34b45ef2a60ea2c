"""The outermost middleware: it names, logs and measures each request, and catches what escapes."""

import asyncio
import logging
import re
import secrets
import time
from contextlib import suppress
from http import HTTPMethod

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from perp_service import logs, metrics, problems

_log = logging.getLogger(__name__)
_HEADERS = {
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Observer:
    """Every response gets an `X-Request-Id`: the caller's own, if it sent a plain one."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        offered = Headers(scope=scope).get("x-request-id", "")
        name = offered if re.fullmatch(r"[!-~]{1,200}", offered) else secrets.token_hex(8)
        method = scope["method"]
        if method == "HEAD":
            scope = {**scope, "method": "GET"}  # The server still knows, and sends no body.
        previous, began, status = logs.request_id.set(name), time.perf_counter(), 0

        async def send_noted(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                MutableHeaders(scope=message).update(_HEADERS | {"X-Request-Id": name})
            await send(message)

        try:
            await self._app(scope, receive, send_noted)
        except asyncio.CancelledError:
            # The shutdown has waited long enough. Left to uvicorn, this would be a 500.
            if status:
                raise
            closing = problems.problem(503, "The service is shutting down. Send it again shortly.")
            await problems.respond(closing)(scope, receive, send_noted)
        except Exception as error:
            if status:
                # Breaking the connection is the only way left to say that the body is incomplete.
                raise
            await problems.respond(problems.explain(error))(scope, receive, send_noted)
        finally:
            _record(scope, method, status, time.perf_counter() - began)
            logs.request_id.reset(previous)


def _record(scope: Scope, method: str, status: int, seconds: float) -> None:
    method = method if method in HTTPMethod.__members__ else "other"
    route = getattr(scope.get("route"), "path", "other")
    with suppress(OSError):  # The workers' shared folder is gone, and is about to be made again.
        metrics.REQUESTS.labels(method, route, status).inc()
        metrics.REQUEST_SECONDS.labels(method, route).observe(seconds)
    facts = {
        "method": method,
        "path": scope["path"][:200],
        "status": status,
        "seconds": round(seconds, 4),
        "peer": (scope.get("client") or [None])[0],
    }
    _log.info("request", extra=facts)
