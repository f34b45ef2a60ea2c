"""The parts of both logs, opened as tables."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from perp_ope.data.engines import spark_tables
from perp_ope.data.folders import check_unversioned, is_marker, partition_of
from perp_ope.data.logs import validate
from perp_ope.data.sources import NamedFile, is_spark, no_rows, open_table
from perp_ope.data.tables.conventions import join
from perp_ope.data.tables.table import LEAST_ROOM, Reading, Table, heading
from perp_ope.options.reading import ReadOptions

_FOUND_BY_NAME = ("episode", "step", "state", "done", "propensity")


def open_logs(
    given: Sequence[Sequence[tuple[str, Any]]], options: ReadOptions
) -> tuple[list[tuple[str, Any]], list[Table], list[bool]]:
    """The parts that have a header, their tables, and which are the reference log's."""
    validate.check_given_once([part for log in given for part in log])
    memory = max(options.memory, LEAST_ROOM)
    reading = Reading(options, options.limits, options.action or "action", memory)
    named, tables, reference, remote = [], [], [], []
    for own, log in enumerate(given):
        for name, part in _as_one_table(log, options):
            if isinstance(part, str) and options.engine == "spark":
                part, files = spark_tables.load(part)
                remote += [(name, file) for file in files]
            opener = spark_tables.SparkTable if is_spark(part) else open_table
            if table := opener(name, part, reading):
                named.append((name, part))
                tables.append(table)
                reference.append(bool(own))
        if own not in reference:
            raise no_rows([name for name, _ in log])
    validate.check_given_once(remote)
    join(tables, reference)
    return named, tables, reference


def _as_one_table(log: Sequence[tuple[str, Any]], options: ReadOptions) -> list[tuple[str, Any]]:
    """Files that are listed one by one, as a shell lists them, are read as their glob would be."""
    listed = [part for _, part in log if isinstance(part, NamedFile) and part.listed]
    if len(listed) > 1:
        check_unversioned(file.path for file in listed)
    folders = {file.path: partition_of(file.path) for file in listed}
    # A folder above them all, such as a run's `step=5000`, takes a role only if it is given one.
    unasked = {role for role in _FOUND_BY_NAME if not getattr(options, role)}
    if len(listed) > 1:
        unasked.discard("state")
    common = set.intersection(*(set(pairs.items()) for pairs in folders.values())) if listed else ()
    ignored = {key for key, _ in common if heading(key) in unasked}
    found = []
    for name, part in log:
        if isinstance(part, NamedFile) and part.listed:
            if len(listed) > 1 and is_marker(part.path):
                continue
            pairs = folders[part.path].items()
            part = replace(part, partition={key: text for key, text in pairs if key not in ignored})
        found.append((name, part))
    return found
