"""The command, and the Python call, that give a result again."""

import shlex
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from perp_ope.report.text import plain

_TABLES = ("logs", "policies", "reference_logs")


def call(settings: Mapping[str, Any]) -> str:
    """The Python call."""
    arguments = "".join(f"    {name}={plain(repr(value))},\n" for name, value in settings.items())
    return f"perp_ope.evaluate(\n{arguments})"


def command(settings: Mapping[str, Any]) -> str | None:
    """The shell command, unless a table was given in memory."""
    tables = [name for table in _TABLES for name in _each(settings.get(table, ()))]
    if not all(isinstance(name, str) and not name.startswith("<") for name in tables):
        return None
    lines = [["perp-ope", "evaluate", *_each(settings["logs"])]]
    for name, value in settings.items():
        if name != "logs":
            lines += _flags(name, value)
    return " \\\n    ".join(plain(shlex.join(line)) for line in lines)


def _flags(name: str, value: Any) -> Iterator[list[str]]:
    flag = "--" + name.replace("_", "-")
    if name in ("stationary", "cross_checks"):
        if value or name == "cross_checks":
            yield [flag if value else flag.replace("--", "--no-")]
    elif name.endswith("_range"):
        yield [flag, *map(str, value)]
    elif isinstance(value, Mapping):
        for column, entry in value.items():
            yield [flag, f"{column}={','.join(map(str, _each(entry)))}"]
    elif name == "arm":
        yield [flag, "=".join(map(str, _each(value)))]
    else:
        yield from ([flag, str(entry)] for entry in _each(value))


def _each(value: Any) -> Sequence[Any]:
    return [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)
