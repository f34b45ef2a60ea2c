"""Request bodies: their size, their compression, and JSON that is strictly JSON."""

import zlib
from collections.abc import Callable, Coroutine
from typing import Any

import pydantic_core
from fastapi.routing import APIRoute
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from perp_ope import InputError
from perp_service import problems
from perp_service.errors import TooLargeError
from perp_service.security import SIGN_IN
from perp_service.settings import Settings

_UPLOADS = ("/v1/datasets", "/upload")
_SIGN_IN_BYTES = 8192


def parse_json(content: bytes) -> Any:
    """Parse a body. NaN, Infinity, broken Unicode and absurd nesting are errors."""
    try:
        return pydantic_core.from_json(content.removeprefix(b"\xef\xbb\xbf"), allow_inf_nan=False)
    except ValueError as error:
        raise InputError(
            f"The body is not valid JSON: {error}. JSON has no NaN or Infinity, and is UTF-8."
        ) from None


class _StrictRequest(Request):
    async def json(self) -> Any:
        body = await self.body()
        return await run_in_threadpool(parse_json, body) if len(body) > 2**16 else parse_json(body)


class StrictRoute(APIRoute):
    """A route whose JSON body is read by `parse_json`."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handle_strictly(request: Request) -> Response:
            return await handle(_StrictRequest(request.scope, request.receive))

        return handle_strictly


class BodyGuard:
    """Middleware that stops reading at the limit, whatever length was declared, and undoes gzip."""

    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app, self._settings = app, settings

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        if scope["type"] == "http":
            headers = Headers(scope=scope)
            upload = scope["path"] in _UPLOADS
            limit, name = self._settings.max_body_bytes, "PERP_OPE_MAX_BODY_BYTES"
            if upload:
                limit, name = self._settings.max_upload_bytes, "PERP_OPE_MAX_UPLOAD_BYTES"
            refusal = f"The body is over {limit:,} bytes. Send it in parts, or raise {name}."
            if scope["path"] == SIGN_IN:
                limit, refusal = _SIGN_IN_BYTES, "That is too long for a token."
            if int(headers.get("content-length", 0)) > limit:
                raise TooLargeError(refusal)
            receive = _limited(receive, limit, refusal)
            encoding = headers.get("content-encoding", "identity").lower()
            if encoding == "gzip" and not upload:
                receive = _limited(_inflated(receive, limit), limit, refusal)
            elif encoding != "identity":
                advice = "upload a gzip file as it is" if upload else "use gzip or none"
                detail = f"This Content-Encoding is not accepted: {advice}."
                app = problems.respond(problems.problem(415, detail))
        await app(scope, receive, send)


def _limited(receive: Receive, limit: int, refusal: str) -> Receive:
    size = 0

    async def receive_limited() -> Message:
        nonlocal size
        message = await receive()
        size += len(message.get("body", b""))
        if size > limit:
            raise TooLargeError(refusal)
        return message

    return receive_limited


def _inflated(receive: Receive, limit: int) -> Receive:
    inflater, room = zlib.decompressobj(wbits=31), limit + 1

    async def receive_inflated() -> Message:
        nonlocal room
        message = await receive()
        if message["type"] != "http.request":
            return message
        try:
            body = await run_in_threadpool(inflater.decompress, message.get("body", b""), room)
        except zlib.error:
            raise InputError("The body is not gzip, as its Content-Encoding says.") from None
        room -= len(body)
        if inflater.unused_data or (room and not message.get("more_body") and not inflater.eof):
            raise InputError("The body must be one whole gzip stream, with nothing after it.")
        return {**message, "body": body}

    return receive_inflated
