"""The names, arguments, flags, routes and JSON keys that programs rely on.

`public_interface.txt` has one promise to a line. A release may add lines and never removes one.
`python -m tests.test_public_interface` adds those that are new.
"""

import dataclasses
import inspect
import re
import typing
from functools import cache
from pathlib import Path

import typer

import perp_ope
import perp_ope.gym
import perp_service
from perp_ope.cli import app
from perp_service.app import create_app
from perp_service.settings import PREFIX, Settings

PINNED = Path(__file__).with_name("public_interface.txt")


def parameters(name, function):
    yield f"python {name}()"
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        where = "" if parameter.kind == parameter.KEYWORD_ONLY else f"{place}: "
        plain = isinstance(parameter.default, str | int | float | None)
        default = f"={parameter.default!r}" if plain else "=..."
        if parameter.name not in ("self", "cls"):
            optional = parameter.default is not parameter.empty
            yield f"python {name}({where}{parameter.name}{default * optional})"


def classes_in(hint):
    if dataclasses.is_dataclass(hint):
        yield hint
    for argument in typing.get_args(hint):
        yield from classes_in(argument)


def python_names():
    """The exports, and the result types that they return, whose fields are also the JSON keys."""
    queue = [
        (f"{module.__name__}.{name}", getattr(module, name))
        for module in (perp_ope, perp_ope.gym, perp_service)
        for name in module.__all__
    ]
    seen = {perp_ope.Evaluation, perp_ope.Limits, perp_service.Lease}
    for name, thing in queue:
        members, hints = {name: thing}, []
        if inspect.isclass(thing):
            yield f"python {name}"
            own = (n for n in vars(thing) if not n.startswith("_"))
            members = {f"{name}.{n}": getattr(thing, n) for n in own}
            if dataclasses.is_dataclass(thing):
                fields = [f for f in dataclasses.fields(thing) if not f.name.startswith("_")]
                yield from (f"python {name}.{field.name}" for field in fields)
                hints = [field.type for field in fields]
            elif not issubclass(thing, Exception):
                members[name] = thing.__init__
        for path, member in members.items():
            if inspect.isroutine(member):
                yield from parameters(path, member)
                hints.append(inspect.signature(member).return_annotation)
        for found in (found for hint in hints for found in classes_in(hint)):
            if found not in seen:
                seen.add(found)
                queue.append((found.__name__, found))


def flags():
    commands = typer.main.get_command(app).commands
    return {name: [o for p in command.params for o in p.opts] for name, command in commands.items()}


@cache
def description():
    return create_app().openapi()


def http_names():
    for path, operations in description()["paths"].items():
        for method, operation in operations.items():
            route = f"http {method.upper()} {path}"
            yield from (f"{route} {status}" for status in operation["responses"])
            yield from (f"{route} {p['in']} {p['name']}" for p in operation.get("parameters", []))
    for name, schema in description()["components"]["schemas"].items():
        yield from (f"json {name}.{key}" for key in schema.get("properties", {}))
    yield from (f"environment {PREFIX}{name.upper()}" for name in Settings.model_fields)


def promises():
    commands = (f"command {name} {flag}" for name, own in flags().items() for flag in own)
    return {*python_names(), *commands, *http_names()}


def test_no_promise_is_broken():
    # An argument that was required may become optional. The default estimator is now chosen by
    # the data, and is `difference` wherever that was the default.
    kept = {*promises(), "python perp_ope.evaluate(estimator='difference')"}
    kept |= {re.sub(r"=.*\)$", ")", line) for line in kept}
    assert set(PINNED.read_text().splitlines()) - kept == set()


def test_nothing_is_public_by_accident():
    assert promises() - set(PINNED.read_text().splitlines()) == set()


def test_every_type_in_a_public_result_is_exported():
    reached = {line.split()[1].partition(".")[0] for line in python_names()}
    assert reached - {"perp_ope", "perp_service"} <= set(perp_ope.__all__)


if __name__ == "__main__":
    pinned = set(PINNED.read_text().splitlines()) if PINNED.exists() else set()
    PINNED.write_text("".join(f"{line}\n" for line in sorted(pinned | promises())))
