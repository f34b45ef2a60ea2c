"""From uploaded files, by way of a choice of columns, to the report."""

from collections.abc import Sequence
from typing import Any
from urllib.parse import urlencode

from fastapi import APIRouter, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import RedirectResponse
from pydantic import ValidationError
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import ImmutableMultiDict, UploadFile

from perp_ope import InputError
from perp_ope.hosting import RESERVED, Digits, heading, peek_columns, read_rules
from perp_ope.options import Dialect, options_of
from perp_service import evaluating, tables, uploads
from perp_service.context import Current, Service
from perp_service.pages.layout import render, show_report
from perp_service.requests import EvaluationRequest
from perp_service.storage import evaluations

router = APIRouter(include_in_schema=False)

_OFFERED = {name: option for name, option in options_of("evaluate").items() if option.remote}
_FILES = [name for name in _OFFERED if name in tables.TABLES]
_COLUMNS = [name for name, option in _OFFERED.items() if option.form == "column"]
_DIALECT = [name for name, _ in Dialect.declared()]


@router.post("/upload")
async def upload(service: Current, request: Request) -> Response:
    stored = []
    async with request.form() as form:
        for part in _FILES:
            for file in form.getlist(part):
                if isinstance(file, UploadFile) and file.filename:
                    dataset = await run_in_threadpool(uploads.store, service, file)
                    stored.append((part, dataset.id))
    return RedirectResponse(f"/columns?{urlencode(stored)}", 303)


@router.get("/columns")
def pick_columns(service: Current, request: Request) -> Response:
    return _columns_page(service, _choices(request.query_params))


@router.post("/evaluations")
async def start(service: Current, request: Request) -> Response:
    choices = _choices(await request.form(max_files=0))
    return await _start(service, choices)


@router.post("/evaluations/{id}/report")
async def start_with_report(service: Current, id: str) -> Response:
    return await _start(
        service, await run_in_threadpool(evaluations.request_of, service.database, id)
    )


@router.get("/evaluations/{id}")
def show(service: Current, id: str) -> Response:
    evaluation = evaluations.get(service.database, id)
    if evaluation.status == "done" and (report := evaluations.report_of(service.database, id)):
        return show_report(report, id)
    if evaluation.error is not None:
        request = evaluations.request_of(service.database, id)
        if all(tables.ids_in(request[part]) for part in _FILES if request.get(part)):
            return _columns_page(service, request, evaluation.error["detail"])
    rows = evaluation.result["policies"] if evaluation.result else []
    digits = Digits.showing(row["difference_stderr"] for row in rows)
    return render("evaluation.html", evaluation=evaluation, digits=digits)


@router.get("/evaluations/{id}/report.html")
def download(service: Current, id: str) -> Response:
    report = evaluations.report_of(service.database, id)
    if report is None:
        return RedirectResponse(f"/evaluations/{id}", 303)
    headers = {"Content-Disposition": 'attachment; filename="report.html"'}
    return Response(report, media_type="text/html", headers=headers)


async def _start(service: Service, choices: dict[str, Any]) -> Response:
    try:
        request = EvaluationRequest.model_validate(choices | {"report": True})
    except ValidationError as error:
        raise RequestValidationError(error.errors()) from None
    id = await run_in_threadpool(evaluating.queue, service.database, request)
    await service.wait_for("evaluate", id, 5)
    return RedirectResponse(f"/evaluations/{id}", 303)


def _choices(form: ImmutableMultiDict[str, Any]) -> dict[str, Any]:
    """A form's fields as an evaluation's options. A blank field is left to its default."""
    choices: dict[str, Any] = {part: form.getlist(part) for part in _FILES if part in form}
    if "logs" not in choices or "policies" not in choices:
        raise InputError("Choose at least one log, and a file of policies.")
    if form.get("name"):
        choices["name"] = form["name"]
    for name, option in _OFFERED.items():
        text = form.get(name)
        if option.form == "columns":
            if "estimator" in form:  # The whole form was shown, so no tick means no column.
                choices[name] = form.getlist(name)
        elif name not in _FILES and (text or (text == "" and option.form == "column")):
            choices[name] = _value(name, text)
    return choices


def _value(name: str, text: str) -> Any:
    match _OFFERED[name].form:
        case "whole" | "number":
            return _number(name, text)
        case "span":
            return [_number(name, end) for end in text.replace(";", " ").split()]
        case "pairs":
            return [part.strip() for part in text.split(";") if part.strip()]
        case "flag":
            return True
    return text


def _number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"The {name.replace('_', ' ')} has {text!r}. Give a number.") from None


def _columns_page(service: Service, choices: dict[str, Any], fault: str | None = None) -> Response:
    """The form, filled in with `choices`, and where they are silent with the default columns."""
    files = {part: tables.ids_in(choices.get(part)) for part in _FILES}
    columns: Sequence[str] = ()
    policies: Sequence[str] = ()
    ruled: Sequence[str] = ()
    try:
        dialect = Dialect.of(choices)
        needed = {"logs": files["logs"][0], "policies": files["policies"]}
        with tables.arguments(service.database, needed) as given:
            limits = service.settings.limits
            columns = peek_columns(given["logs"], dialect=dialect)
            policies = read_rules(given["policies"], dialect=dialect, limits=limits).names
            ruled = peek_columns(given["policies"], dialect=dialect)
    except InputError as error:
        fault = str(error)
    named = {heading(column): column for column in columns}
    guesses: dict[str, Any] = {role: named.get(role, "") for role in _COLUMNS if role != "cluster"}
    states = {"state", *map(heading, ruled)} - {*RESERVED, *_COLUMNS}
    guesses["state"] = [column for key, column in named.items() if key in states]
    chosen = guesses | {name: value for name, value in choices.items() if value is not None}
    return render(
        "columns.html",
        422 if fault else 200,
        files=files,
        columns=columns,
        is_counts=heading("reward_sum") in named and "count" in named,
        policies=policies,
        options={name: option for name, option in _OFFERED.items() if name not in _FILES},
        dialect=_DIALECT,
        chosen=chosen,
        fault=fault,
    )
