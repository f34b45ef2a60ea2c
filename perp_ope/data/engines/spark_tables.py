"""Spark's session, and its DataFrames as tables."""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote

import numpy as np

from perp_ope.core.arrays import Ints
from perp_ope.data.tables.frames import Frame
from perp_ope.data.tables.table import Block, Origin, Reading, Table
from perp_ope.errors import InputError

# Left to itself or to a cluster's settings, Spark passes over subfolders, damaged files, and
# columns that its first file lacks, and it reads the folder `state=007` as the number 7.
_EVERYTHING = {
    "recursiveFileLookup": True,
    "mergeSchema": True,
    "ignoreCorruptFiles": False,
    "ignoreMissingFiles": False,
}
_CAUSES = (r"^\w+Error: .+", r"\[[A-Z_.]{6,}\] .+", r"(?<=^: ).+", r"\S.*")
"""Where a failure's text gives its cause: from Python, from Spark, from Java, or at its start."""


def session() -> Any:
    """The active Spark session, or a new one as Spark is configured."""
    try:
        from pyspark.sql import SparkSession
    except ImportError:
        raise InputError("Spark is not installed. Run: pip install 'perp-ope[spark]'") from None
    if active := SparkSession.getActiveSession():
        return active
    try:
        spark = SparkSession.builder.getOrCreate()
    except RuntimeError as error:
        raise InputError(f"Spark did not start: {error} Check Java and JAVA_HOME.") from None
    context = getattr(spark, "sparkContext", None)  # Spark Connect has none.
    if context and context.master.startswith("local") and "PYSPARK_PYTHON" not in os.environ:
        context.pythonExec = sys.executable  # The `python3` on the PATH may lack this package.
    return spark


@contextmanager
def refusing(problem: str, cure: str) -> Iterator[None]:
    """Put a failure of Spark, which runs to hundreds of lines, in one message."""
    try:
        yield
    except Exception as error:  # Spark's own errors, and those of the JVM behind it.
        found = (re.search(pattern, str(error), re.MULTILINE) for pattern in _CAUSES)
        cause = next((match[0] for match in found if match), type(error).__name__)
        cause = cause.partition("SQLSTATE")[0].rstrip(".:; ")
        raise InputError(f"{problem}: {cause}. {cure}") from error


def load(address: str) -> tuple[Any, list[str]]:
    """Parquet that only the cluster can read, with its `key=value` folders; and its files."""
    reader = session().read.options(**_EVERYTHING)
    with refusing(
        f"{address} cannot be read as Parquet",
        "Check the address and that its files agree in their types, or load them with Spark and "
        "pass the DataFrame.",
    ):
        frame = reader.parquet(address)
        files, stored = frame.inputFiles(), frame.columns
    folders = {unquote(folder) for file in files for folder in file.split("/")[:-1]}
    keys = {folder.partition("=")[0] for folder in folders if "=" in folder}.difference(stored)
    path = frame.metadataColumn("_metadata")["file_path"]
    return frame.select("*", *(_folder_value(path, key) for key in sorted(keys))), files


def _folder_value(path: Any, key: str) -> Any:
    """The text that a file's folders give to `key`. Hive escapes it, and the address again."""
    from pyspark.sql import functions as sql

    def unquoted(text: Any) -> Any:
        plus_kept = sql.regexp_replace(text, r"\+", "%2B")
        return sql.url_decode(sql.regexp_replace(plus_kept, r"%(?!\p{XDigit}{2})", "%25"))

    value = sql.regexp_extract(unquoted(path), rf"^.*/\Q{key}\E=([^/]*)/", 1)
    return sql.nullif(unquoted(value), sql.lit("__HIVE_DEFAULT_PARTITION__")).alias(key)


class SparkTable(Table):
    """A Spark DataFrame. Its blocks are fetched to the driver only if it holds counts."""

    def __init__(self, name: str, frame: Any, reading: Reading) -> None:
        super().__init__(Origin(name, "partition"), frame.columns, reading)
        self.frame = frame

    def select(self, wanted: Sequence[int]) -> Any:
        """Those columns, named by their numbers, and `line`: each row's partition and place."""
        from pyspark.sql.functions import monotonically_increasing_id

        numbered = self.frame.toDF(*map(str, range(len(self.columns))))
        return numbered.select(*map(str, wanted), (monotonically_increasing_id() + 1).alias("line"))

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        """All the rows, on the driver."""
        with refusing(f"Spark could not read {self.origin.name}", "Correct the data or the query."):
            rows = self.select(wanted).toArrow()
        origin, lines = Origin(self.origin.name), np.arange(len(rows)) + 1
        return as_frame(origin, self.columns, self.reading, rows, lines).blocks(wanted)


def as_frame(
    origin: Origin, columns: Sequence[str], reading: Reading, rows: Any, lines: Ints
) -> Frame:
    """Arrow rows that `SparkTable.select` gave."""
    return Frame(origin, columns, reading, lambda column: rows[str(column)], lines)
