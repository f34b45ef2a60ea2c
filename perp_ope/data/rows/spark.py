"""Reading on a Spark cluster, with the very functions that read on one machine.

Decoded pieces and batches of episodes stay on the executors, pickled in cached frames. Only
labels, extents and sums come back.
"""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from perp_ope.data.rows import grouping
from perp_ope.data.rows.census import Coding
from perp_ope.data.rows.layout import Layout
from perp_ope.data.rows.pairing import Extent, Setting, ended_at, pair
from perp_ope.data.rows.pieces import Plan, Seen, decode_rows
from perp_ope.data.tables.frames import Frame
from perp_ope.data.tables.table import PARTITION_SHIFT, Block, Origin, Reading, Table
from perp_ope.errors import InputError
from perp_ope.mdp.episodes import Episodes

T = TypeVar("T")
Batches = Iterator[pa.RecordBatch]

_STORED = "bulk binary, summary binary"
_TYPES = {
    **dict.fromkeys(("action", "state", "table"), "int"),
    **dict.fromkeys(("line", "order", "rival"), "bigint"),
    **dict.fromkeys(("reward", "propensity"), "double"),
    **dict.fromkeys(("episode", "cluster"), "string"),
    **{"reference": "boolean", "done": "tinyint"},
}
_PARTITION_ROWS = 2_000_000


def session() -> Any:
    """The active Spark session, or a new one as Spark is configured."""
    try:
        from pyspark.sql import SparkSession
    except ImportError:
        raise InputError("Spark is not installed. Run: pip install 'perp-ope[spark]'") from None
    try:
        return SparkSession.builder.getOrCreate()
    except RuntimeError as error:
        raise InputError(f"Spark did not start: {error} Check Java and JAVA_HOME.") from None


def load(address: str) -> Any:
    """Parquet at an address that only the cluster can read."""
    reader = session().read
    try:
        return reader.parquet(address)
    except Exception as error:  # Spark's own errors, and those of the JVM behind it.
        raise InputError(
            f"{address} cannot be read as Parquet: {str(error).splitlines()[0]} Check the "
            "address, or load another format with Spark and pass the DataFrame."
        ) from None


class SparkTable(Table):
    """A Spark DataFrame. Its blocks are fetched to the driver only if it holds counts."""

    def __init__(self, name: str, frame: Any, reading: Reading) -> None:
        super().__init__(Origin(name, "partition"), frame.columns, reading)
        self.frame = frame

    def select(self, wanted: Sequence[int]) -> Any:
        """Those columns, named by their numbers."""
        return self.frame.toDF(*map(str, range(len(self.columns)))).select(*map(str, wanted))

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        """All the rows, on the driver."""
        rows = self.select(wanted).toArrow()
        return _frame(Origin(self.origin.name), self.columns, self.reading, rows, 0).blocks(wanted)


class SparkEngine:
    """Checks, pairs and sums rows where they are."""

    def __init__(self, plan: Plan, tables: Sequence[Table]) -> None:
        frames = [table.frame for table in tables if isinstance(table, SparkTable)]
        self._plan, self._spark = plan, frames[0].sparkSession if frames else session()
        self._cached: list[Any] = []
        self._rows = 0

    def close(self) -> None:
        """Free the cluster's memory."""
        for frame in self._cached:
            frame.unpersist()

    def scan(self, tables: Sequence[tuple[Table, Layout]]) -> Iterator[Seen]:
        """Decode every table."""
        frames = [self._scan_frame(*job) for job in tables if isinstance(job[0], SparkTable)]
        if others := [job for job in tables if not isinstance(job[0], SparkTable)]:
            frames.append(self._scan_files(others))
        for seen in self._keep(reduce(lambda one, other: one.union(other), frames)):
            self._rows += seen.rows
            yield seen

    def pair(self, coding: Coding, setting: Setting, size: int) -> list[Extent]:
        """Shuffle the rows so that each episode and cluster is whole, and pair them."""
        from pyspark.sql.functions import expr

        roles = next(layout.roles for layout in coding.layouts if not layout.is_counts)
        names = ["action", "line", "reference", "reward", "state", "table", *coding.optional]
        names += ["episode", "order"] * ("episode" in roles) + ["cluster"] * ("cluster" in roles)
        schema = ", ".join(f"`{name}` {_TYPES[name]}" for name in sorted(names))
        pieces = self._cached[0]
        rows = pieces.select("bulk").mapInArrow(partial(_recode, coding), schema)
        if key := grouping.sort_key(names):
            if key[0] == "unit":
                rows = rows.withColumn("unit", expr(grouping.UNIT_SQL))
            parts = max(self._rows // _PARTITION_ROWS, 4)
            rows = rows.repartition(parts, key[0]).sortWithinPartitions(*key).drop("unit")
        extents = self._keep(rows.mapInArrow(partial(_pair, setting, size), _STORED))
        pieces.unpersist()
        return extents

    def source(self, horizon: int) -> "SparkSource":
        """The episodes, on the executors."""
        return SparkSource(self._cached[-1], horizon)

    def _scan_frame(self, table: Any, layout: Layout) -> Any:
        if "episode" in layout.roles and "step" not in layout.roles:
            raise InputError(
                f"{table.origin.name}: a Spark DataFrame keeps its rows in no order. Name a "
                "column of step numbers or times with --step."
            )
        frame = partial(_frame, table.origin, table.columns, table.reading)
        work = partial(_decode_partition, frame, layout, self._plan)
        return table.select(layout.wanted).mapInArrow(work, _STORED)

    def _scan_files(self, tables: Sequence[tuple[Table, Layout]]) -> Any:
        """One task for each file, which the executors must see at the same path."""
        from pyspark import cloudpickle

        dump: Callable[[object], bytes] = cloudpickle.dumps
        jobs = [(dump(job),) for job in tables]
        frame = self._spark.createDataFrame(jobs, "bulk binary").repartition(len(jobs))
        return frame.mapInArrow(partial(_decode_files, self._plan), _STORED)

    def _keep(self, frame: Any) -> list[Any]:
        self._cached.append(frame.persist())
        return _collect(frame)


@dataclass(frozen=True)
class SparkSource:
    """An `EpisodeSource` whose partitions run on the executors."""

    frame: Any
    horizon: int

    def map(self, summarise: Callable[[Iterator[Episodes]], T]) -> Sequence[T]:
        """Call `summarise` on each partition that has episodes."""
        work = partial(_summarise, summarise, self.horizon)
        return _collect(self.frame.select("bulk").mapInArrow(work, _STORED))


def _collect(frame: Any) -> list[Any]:
    summaries = [pickle.loads(row.summary) for row in frame.select("summary").collect()]
    for summary in summaries:
        if isinstance(summary, InputError):
            raise summary
    return summaries


def _stored(results: Iterable[tuple[object, object]]) -> Batches:
    """Pairs of what stays and what goes back. An error goes back as a value, to keep its words."""

    def row(*pair: object) -> pa.RecordBatch:
        cells = [pa.array([pickle.dumps(value, protocol=5)], pa.binary()) for value in pair]
        return pa.record_batch(cells, names=["bulk", "summary"])

    try:
        for bulk, summary in results:
            yield row(bulk, summary)
    except InputError as error:
        yield row(None, error)


def _loaded(batches: Batches) -> Iterator[Any]:
    return (pickle.loads(cell.as_py()) for batch in batches for cell in batch["bulk"])


def _frame(origin: Origin, columns: Sequence[str], reading: Reading, rows: Any, done: int) -> Frame:
    lines = np.arange(len(rows)) + done + 1
    return Frame(origin, columns, reading, lambda column: rows[str(column)], lines)


def _decoded(table: Table, layout: Layout, plan: Plan) -> Iterator[tuple[object, Seen]]:
    for block in table.blocks(layout.wanted):
        if len(chunk := block.parse()):
            piece = decode_rows(chunk, layout, plan)
            yield piece, piece.seen


def _decode_files(plan: Plan, batches: Batches) -> Batches:
    return _stored(chain.from_iterable(_decoded(job[0], job[1], plan) for job in _loaded(batches)))


def _decode_partition(
    frame: Callable[[Any, int], Frame], layout: Layout, plan: Plan, batches: Batches
) -> Batches:
    from pyspark import TaskContext

    def results() -> Iterator[tuple[object, Seen]]:
        task = TaskContext.get()
        done = (task.partitionId() if task else 0) << PARTITION_SHIFT
        for rows in grouping.whole_episodes(batches, 200_000, np.inf):
            yield from _decoded(frame(rows, done), layout, plan)
            done += len(rows)

    return _stored(results())


def _recode(coding: Coding, batches: Batches) -> Batches:
    return map(coding.recode, _loaded(batches))


def _pair(setting: Setting, size: int, batches: Batches) -> Batches:
    whole = grouping.whole_episodes(batches, size, setting.longest)
    return _stored(pair(rows, setting) for rows in whole)


def _summarise(
    summarise: Callable[[Iterator[Episodes]], object], horizon: int, batches: Batches
) -> Batches:
    def results() -> Iterator[tuple[None, object]]:
        episodes = (ended_at(batch, horizon) for batch in _loaded(batches))
        for first in episodes:
            yield None, summarise(chain([first], episodes))

    return _stored(results())
