"""From uploaded files, by way of a choice of columns, to the report."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any
from urllib.parse import urlencode

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import ImmutableMultiDict, UploadFile

from perp_ope import InputError
from perp_ope.hosting import RESERVED, Digits, heading, peek_columns, read_rules
from perp_ope.options import Dialect, options_of
from perp_service import problems, tables, uploads
from perp_service.context import Current, Service
from perp_service.jobs import evaluating
from perp_service.jobs.processes import reading
from perp_service.pages.layout import render, show_report
from perp_service.requests import Checked, Creation, EvaluationRequest
from perp_service.settings import Settings
from perp_service.storage import evaluations

router = APIRouter(include_in_schema=False)

_OFFERED = {name: option for name, option in options_of("evaluate").items() if option.remote}
_FILES = [name for name in _OFFERED if name in tables.TABLES]
_COLUMNS = [name for name, option in _OFFERED.items() if option.form == "column"]
_USUAL = {"episode", "step", "action", "reward", "propensity", "done"}
"""The columns that are known by their names. Any other is used only if it is asked for."""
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
async def pick_columns(service: Current, request: Request) -> Response:
    return await _columns_page(service, _choices(request.query_params))


@router.post("/evaluations")
async def start(service: Current, request: Request) -> Response:
    choices = _choices(await request.form(max_files=0))
    return await _start(service, _checked(choices, service.settings))


@router.post("/evaluations/{id}/report")
async def start_with_report(service: Current, id: str) -> Response:
    again = partial(service.processes.call, _with_report, service.settings, id)
    return await _start(service, await service.apart("pages", again))


@router.get("/evaluations/{id}")
async def show(service: Current, id: str) -> Response:
    evaluation = await run_in_threadpool(evaluations.get, service.database, id)
    if evaluation.error is not None:
        recall = partial(service.processes.call, _choices_of, service.settings, id)
        if choices := await service.apart("pages", recall):
            return await _columns_page(service, choices, evaluation.error["detail"])
    return await run_in_threadpool(_result_page, service, evaluation)


@router.get("/evaluations/{id}/report.html")
def download(service: Current, id: str) -> Response:
    report = evaluations.report_of(service.database, id)
    if report is None:
        return RedirectResponse(f"/evaluations/{id}", 303)
    headers = {"Content-Disposition": 'attachment; filename="report.html"'}
    return Response(report, media_type="text/html", headers=headers)


def _result_page(service: Service, evaluation: evaluations.EvaluationRecord) -> Response:
    done = evaluation.status == "done"
    if done and (report := evaluations.report_of(service.database, evaluation.id)):
        return show_report(report, evaluation.id)
    rows = evaluation.result["policies"] if evaluation.result else []
    digits = Digits.showing(row["difference_stderr"] for row in rows)
    return render("evaluation.html", evaluation=evaluation, digits=digits)


def _checked(choices: dict[str, Any], settings: Settings) -> Checked:
    request: Creation = EvaluationRequest.of(choices | {"report": True})
    return request.checked(settings)


def _with_report(settings: Settings, evaluation_id: str) -> Checked:
    return _checked(evaluations.request_of(reading(settings.database_url), evaluation_id), settings)


def _choices_of(settings: Settings, evaluation_id: str) -> dict[str, Any] | None:
    """An evaluation's request, if the form can show it."""
    request = evaluations.request_of(reading(settings.database_url), evaluation_id)
    uploaded = all(tables.ids_in(request[part]) for part in _FILES if request.get(part))
    return request if uploaded else None


async def _start(service: Service, request: Checked) -> Response:
    id = await run_in_threadpool(evaluating.queue, service.database, request)
    await service.wait_for("evaluate", id, 5)
    return RedirectResponse(f"/evaluations/{id}", 303)


def _choices(form: ImmutableMultiDict[str, Any]) -> dict[str, Any]:
    """A form's fields as an evaluation's options. A blank field is left to its default."""
    choices: dict[str, Any] = {part: form.getlist(part) for part in _FILES if part in form}
    if "logs" not in choices:
        raise InputError("Choose at least one log.")
    if form.get("name"):
        choices["name"] = form["name"]
    for name, option in _OFFERED.items():
        text = form.get(name)
        if option.form == "columns":
            if "estimator" in form:  # The whole form was shown, so no tick means no column.
                choices[name] = form.getlist(name)
        elif name not in _FILES and (text or (text == "" and name in _USUAL)):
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
        case "texts":
            return [line.strip() for line in re.split(r"[\r\n]", text) if line.strip()]
        case "flag":
            return True
    return text


def _number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"The {name.replace('_', ' ')} has {text!r}. Give a number.") from None


def _peek(settings: Settings, choices: dict[str, Any]) -> tuple[Sequence[str], ...]:
    """The log's columns, the policies' names and the rules' columns. It runs in a job process."""
    dialect = Dialect.of(choices)
    needed = {"logs": tables.ids_in(choices["logs"])[0], "policies": choices.get("policies")}
    with tables.arguments(reading(settings.database_url), needed) as given:
        columns = peek_columns(given["logs"], dialect=dialect)
        if not given.get("policies"):
            return columns, (), ()
        names = read_rules(given["policies"], dialect=dialect, limits=settings.limits).names
        return columns, names, peek_columns(given["policies"], dialect=dialect)


async def _columns_page(
    service: Service, choices: dict[str, Any], fault: str | None = None
) -> Response:
    """The form, filled in with `choices`, and where they are silent with the default columns."""
    found: tuple[Sequence[str], ...] = (), (), ()
    try:
        found = await service.apart(
            "pages", partial(service.processes.call, _peek, service.settings, choices)
        )
    except (InputError, problems.ProblemError) as error:
        if problems.explain(error).status != 422:
            raise
        fault = str(error)
    return await run_in_threadpool(_form_page, choices, found, fault)


def _form_page(
    choices: dict[str, Any], found: tuple[Sequence[str], ...], fault: str | None
) -> Response:
    files = {part: tables.ids_in(choices.get(part)) for part in _FILES}
    columns, policies, ruled = found
    named = {heading(column): column for column in columns}
    guesses: dict[str, Any] = {role: named.get(role, "") for role in _COLUMNS if role in _USUAL}
    states = {"state", *map(heading, ruled)} - {*RESERVED, *_USUAL, "cluster"}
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
