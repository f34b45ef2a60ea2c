"""The parts of both logs, opened as tables."""

from collections.abc import Sequence
from typing import Any

from perp_ope.data.engines import spark_tables
from perp_ope.data.logs import validate
from perp_ope.data.sources import is_spark, no_rows, open_table
from perp_ope.data.tables.table import Reading, Table
from perp_ope.options.reading import ReadOptions


def open_logs(
    given: Sequence[Sequence[tuple[str, Any]]], options: ReadOptions
) -> tuple[list[tuple[str, Any]], list[Table], list[bool]]:
    """The parts that have a header, their tables, and which are the reference log's."""
    validate.check_given_once([part for log in given for part in log])
    reading = Reading(options, options.limits, options.action or "action")
    named, tables, reference, remote = [], [], [], []
    for own, log in enumerate(given):
        for name, part in log:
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
    return named, tables, reference
