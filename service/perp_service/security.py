"""Who may ask: bearer tokens, the pages' sign-in cookie, and the Host and Origin headers."""

import hashlib
import hmac
import re
import time
from collections.abc import Callable, Sequence

from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from perp_service import problems
from perp_service.loopback import is_loopback
from perp_service.settings import Settings

COOKIE = "perp_ope_session"
SESSION_SECONDS = 12 * 3600
SIGN_IN = "/sign-in"
ASSETS = "/assets"
_OPEN = ("/healthz", "/metrics", "/openapi.json", "/docs", SIGN_IN)
_FOR_APPS = re.compile(r"/v1/experiments/[^/]+/(decisions|events|assignment)|/ofrep/v1/.*")
_CALLER = "perp_ope.caller"


def is_api(path: str) -> bool:
    """Whether a path is for programs, not for browsers."""
    return path == "/v1" or path.startswith(("/v1/", "/ofrep/"))


def is_among(tokens: Sequence[str], offered: str) -> bool:
    """Compare in constant time, as digests, so that not even a token's length shows."""
    digest = _digest(offered)
    return sum(hmac.compare_digest(digest, _digest(token)) for token in tokens) > 0


def new_session(token: str) -> str:
    """A cookie that proves a sign-in until it expires or the token is withdrawn."""
    return _session(token, str(int(time.time()) + SESSION_SECONDS))


def caller(request: Request) -> str | None:
    """The fingerprint of the token that let a request in, if one was needed."""
    token = request.scope.get(_CALLER)
    return None if token is None else _digest(token).hex()[:8]


class Gate:
    """Middleware that refuses a request before any of its body is read."""

    def __init__(
        self, app: ASGIApp, settings: Settings, sign_in_page: Callable[[Request], Response]
    ) -> None:
        self._app, self._settings, self._sign_in_page = app, settings, sign_in_page

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = self._refusal(Request(scope)) if scope["type"] == "http" else None
        await (refusal or self._app)(scope, receive, send)

    def _refusal(self, request: Request) -> Response | None:
        settings, path = self._settings, request.scope["path"]
        if "\0" in path:
            return _refuse(404, "Nothing has such a name.")
        if b"%00" in request.scope["query_string"]:
            return _refuse(422, "The address holds a NUL, which no id or option does.")
        if not settings.tokens:
            # Any site that the operator visits can make their browser call a local server.
            header = request.headers.get("host", "").lower()
            host = _host_name(header)
            names = {host, header, f"{header}:80", f"{header}:443", f"[{host}]"}
            if not is_loopback(host) and names.isdisjoint(settings.allowed_hosts):
                return _refuse(
                    403,
                    "Without a token, the Host header must be this machine's loopback name. "
                    "Set PERP_OPE_TOKEN, or list the name in PERP_OPE_ALLOWED_HOSTS.",
                )
            return _refuse_other_sites(request)
        scheme, _, offered = request.headers.get("authorization", "").partition(" ")
        offered = offered.strip() if scheme.lower() == "bearer" else ""
        if is_among(settings.tokens, offered):
            request.scope[_CALLER] = offered
            return None
        if is_among(settings.tokens_of_apps, offered):
            if _FOR_APPS.fullmatch(path):
                return None
            return _refuse(403, "This is an app's token, which can only decide and report.")
        if is_api(path):
            return _refuse(
                401, "Send the header Authorization: Bearer <token>, with a valid token."
            )
        request.scope[_CALLER] = token = _signed_in(settings, request)
        if path in _OPEN or path.startswith(f"{ASSETS}/") or token:
            return _refuse_other_sites(request)
        return self._sign_in_page(request)


def _refuse_other_sites(request: Request) -> Response | None:
    """Browsers state where a request comes from, in headers that a page cannot forge."""
    site, origin = request.headers.get("sec-fetch-site"), request.headers.get("origin")
    if origin is not None:
        own = origin.partition("://")[2].lower() == request.headers.get("host", "").lower()
        allowed = own or site == "same-origin"
    else:
        allowed = request.method in ("GET", "HEAD") or site in (None, "none", "same-origin")
    return None if allowed else _refuse(403, "The Origin of this request is another site.")


def _signed_in(settings: Settings, request: Request) -> str | None:
    """The token with which the visitor did."""
    cookie = request.cookies.get(COOKIE, "")
    parts = re.fullmatch(r"([0-9]{1,12})\.[0-9a-f]{64}", cookie)
    if parts is None or int(parts[1]) < time.time():
        return None
    fitting = (t for t in settings.tokens if hmac.compare_digest(cookie, _session(t, parts[1])))
    return next(fitting, None)


def _session(token: str, expiry: str) -> str:
    return f"{expiry}.{hmac.digest(_digest(token), f'session {expiry}'.encode(), 'sha256').hex()}"


def _digest(text: str) -> bytes:
    return hashlib.sha256(text.encode(errors="replace")).digest()


def _host_name(header: str) -> str:
    parts = re.fullmatch(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+))(?::[0-9]+)?", header.lower())
    return "" if parts is None else parts[1] or parts[2]


def _refuse(status: int, detail: str) -> Response:
    return problems.respond(problems.problem(status, detail))
