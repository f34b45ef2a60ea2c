"""Sorting more rows than fit in memory, which is all that DuckDB is used for."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import pyarrow as pa

from perp_ope.data.logs import grouping
from perp_ope.data.scratch import THREADS
from perp_ope.errors import InputError, mention


def sort_large(
    batches: Iterator[pa.RecordBatch], rows: int, memory_limit: int, folder: Path
) -> Iterator[pa.RecordBatch]:
    """Group so many `rows` within a share of the memory limit, spilling to `folder`."""
    import duckdb

    feed = _Feed(batches)
    key = [f'"{name}"' for name in grouping.sort_key(feed.schema.names)]
    query = f"FROM log ORDER BY {', '.join(key)}".replace('"unit"', grouping.UNIT_SQL)
    settings: dict[str, str | bool | int | float | list[str]] = {
        "memory_limit": f"{max(memory_limit // 3, 100_000_000)}B",
        "temp_directory": str(folder),
        "threads": max(min(THREADS, memory_limit // 500_000_000), 1),
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
    }
    try:
        with duckdb.connect(config=settings) as database:
            database.execute("SET enable_progress_bar = false")
            stream = pa.RecordBatchReader.from_batches(feed.schema, feed)
            for batch in _run(database.register("log", stream), query):
                rows -= len(batch)
                yield batch if batch.schema == feed.schema else batch.cast(feed.schema)
    except (duckdb.Error, OSError) as error:
        if feed.failure:
            raise feed.failure from None
        # Once rows flow, Arrow turns each of DuckDB's errors into an `OSError`.
        if not isinstance(error, duckdb.OutOfMemoryException | duckdb.IOException | OSError):
            raise
        raise InputError(
            f"The rows could not be sorted: {str(error).splitlines()[0].rstrip('.')}. Raise "
            f"{mention('memory_limit')}, or point TMPDIR at a disk with more room."
        ) from None
    if rows:
        # The stream can be read only once, and a query plan that reads it twice finds no rows.
        raise RuntimeError(f"DuckDB {duckdb.__version__} lost {rows:,} rows in a sort.")


def _run(database: Any, query: str) -> pa.RecordBatchReader:
    """Sort in a thread. In this one, DuckDB would miss Ctrl-C or turn it into a `RuntimeError`."""
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(lambda: database.sql(query).to_arrow_reader(100_000))
        try:
            return running.result()
        finally:
            while wait([running], timeout=0.05).not_done:
                database.interrupt()


class _Feed:
    """Batches, and the exception that stopped them, of which DuckDB keeps only the text."""

    def __init__(self, batches: Iterator[pa.RecordBatch]) -> None:
        self._first, self._others = next(batches), batches
        self.schema = self._first.schema
        self.failure: Exception | None = None

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        try:
            yield self._first
            yield from self._others
        except Exception as error:
            self.failure = error
            raise
