"""Exchanging the token for a cookie."""

import re
from typing import Annotated

from fastapi import APIRouter, Form, Request, Response
from fastapi.responses import RedirectResponse

from perp_service import security
from perp_service.context import Current
from perp_service.pages.layout import render

router = APIRouter(include_in_schema=False)


def sign_in_page(request: Request) -> Response:
    """What stands in for any page until the visitor has signed in."""
    query = request.scope["query_string"].decode("latin-1")
    here = request.scope["path"] + (f"?{query}" if query else "")
    return _form(here if request.method == "GET" else "/", wrong=False)


@router.get(security.SIGN_IN)
def go_home() -> Response:
    return RedirectResponse("/", 303)


@router.post(security.SIGN_IN)
def sign_in(
    service: Current,
    request: Request,
    token: Annotated[str, Form()] = "",
    next: Annotated[str, Form()] = "/",
) -> Response:
    if not security.is_among(service.settings.tokens, token.strip()):
        return _form(next, wrong=True)
    on_this_site = re.fullmatch(r"/[a-z][\w/?&=%+.-]*", next, re.ASCII)
    response = RedirectResponse(next if on_this_site else "/", 303)
    response.set_cookie(
        security.COOKIE,
        security.new_session(token.strip()),
        max_age=security.SESSION_SECONDS,
        httponly=True,
        samesite="lax",
        # Behind a proxy that does not say so, the browser still states where the form was.
        secure=request.scope["scheme"] == "https"
        or request.headers.get("origin", "").startswith("https://"),
    )
    return response


@router.post("/sign-out")
def sign_out() -> Response:
    response = RedirectResponse("/", 303)
    response.delete_cookie(security.COOKIE)
    return response


def _form(then: str, wrong: bool) -> Response:
    response = render("sign_in.html", 401, next=then, wrong=wrong)
    response.headers["WWW-Authenticate"] = "Bearer"
    return response
