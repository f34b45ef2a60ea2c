"""`read_logs`: from whatever holds the logs to the sample that the mathematics sees."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from perp_ope.data.labels import Space
from perp_ope.data.options import Columns, ReadOptions
from perp_ope.data.progress import Progress
from perp_ope.data.rows import spark
from perp_ope.data.rows.census import Census, Coding
from perp_ope.data.rows.grouping import column
from perp_ope.data.rows.layout import Layout, lay_out
from perp_ope.data.rows.local import LocalEngine
from perp_ope.data.rows.pairing import Extent, Setting
from perp_ope.data.rows.pieces import Piece, Plan, Seen
from perp_ope.data.rows.repeats import check_given_once, check_no_copies
from perp_ope.data.rows.summed import decode_counts, to_counts
from perp_ope.data.rows.tally import tally
from perp_ope.data.scratch import Scratch
from perp_ope.data.sources import Source, is_spark, no_rows, open_table, parts
from perp_ope.data.tables.table import Reading, Table
from perp_ope.data.tables.times import Clock
from perp_ope.errors import InputError, LimitError, Notice
from perp_ope.mdp.counts import Counts, Shape
from perp_ope.mdp.episodes import Episodes, EpisodeSource, Sample

__all__ = ["Columns", "Logs", "ReadOptions", "read_logs"]

BATCH_ROWS = 150_000
_WIDE_CELLS = 10_000
"""From so many states × actions, each batch costs the estimator much, so batches are larger."""


@dataclass(frozen=True)
class Logs:
    """Both logs, in one space and of one shape."""

    space: Space
    sample: Sample
    notices: tuple[Notice, ...]
    first_step: int | None
    """The number that the log counts its steps from. None where it does not number them."""


class Engine(Protocol):
    """Where the rows are held and worked on."""

    def scan(self, tables: Sequence[tuple[Table, Layout]]) -> Iterator[Seen]:
        """Decode and keep every table's rows."""

    def pair(self, coding: Coding, setting: Setting, size: int) -> list[Extent]:
        """Turn them into batches of about `size` rows of whole episodes."""

    def source(self, horizon: int) -> EpisodeSource:
        """Those batches."""


@contextmanager
def read_logs(
    logs: Source,
    reference_logs: Source | None = None,
    options: ReadOptions = ReadOptions(),
    *,
    space: Space | None = None,
    open_ended: bool = False,
) -> Iterator[Logs]:
    """Read and check rows or counts. The sample's episodes last until the block ends.

    With `space`, the logs answer an experiment: other labels, and episodes longer than the
    horizon, are errors. `open_ended` is for counts that may be added to others: the shape gets a
    step more than the longest episode has, so that an episode cut off there stays cut off.
    """
    if options.arm and reference_logs is not None:
        raise InputError(
            "Both --arm and reference logs say which rows are the reference's. Give one."
        )
    with ExitStack() as stack:
        scratch = stack.enter_context(Scratch(options.memory_limit // 4))
        given = [list(parts(logs, "logs", scratch))]
        if reference_logs is not None:
            given.append(list(parts(reference_logs, "reference_logs", scratch)))
        named, tables, reference = _open(given, options)
        state_columns, layouts = lay_out(tables, reference, options, space)
        plan = Plan(options, state_columns, space, open_ended)
        with Progress(shown=options.progress) as progress:
            engine: Engine = LocalEngine(plan, scratch, progress)
            if options.engine == "spark" or any(isinstance(t, spark.SparkTable) for t in tables):
                engine = spark.SparkEngine(plan, tables)
                stack.callback(engine.close)
            census = Census(plan, layouts, [table.origin for table in tables])
            summed = _scan(tables, layouts, plan, engine, census)
            for own, log in enumerate(given):
                if not any(
                    n for n, which in zip(census.rows, reference, strict=True) if which == own
                ):
                    raise no_rows([name for name, _ in log])
            check_no_copies([part for part, n in zip(named, census.rows, strict=True) if n])
            read = _assemble(tables, layouts, plan, engine, census, summed)
        yield read


def _open(
    given: Sequence[Sequence[tuple[str, Any]]], options: ReadOptions
) -> tuple[list[tuple[str, Any]], list[Table], list[bool]]:
    """The parts that have a header, their tables, and which are the reference log's."""
    check_given_once([part for log in given for part in log])
    reading = Reading(options.spelling, options.limits, options.columns.action or "action")
    named, tables, reference = [], [], []
    for own, log in enumerate(given):
        for name, part in log:
            if isinstance(part, str) and options.engine == "spark":
                part = spark.load(part, reading)
            table = spark.SparkTable(part, name, reading) if is_spark(part) else None
            if table := table or open_table(name, part, reading):
                named.append((name, part))
                tables.append(table)
                reference.append(bool(own))
        if own not in reference:
            raise no_rows([name for name, _ in log])
    return named, tables, reference


def _scan(
    tables: Sequence[Table], layouts: Sequence[Layout], plan: Plan, engine: Engine, census: Census
) -> list[Piece]:
    """Give the rows to the engine, and return the pieces of counts."""
    jobs, summed = list(zip(tables, layouts, strict=True)), []
    if rows := [job for job in jobs if not job[1].is_counts]:
        for seen in engine.scan(rows):
            census.add(seen)
    for table, layout in jobs:
        for block in table.blocks(layout.wanted) if layout.is_counts else ():
            if len(chunk := block.parse()):
                summed.append(decode_counts(chunk, layout, plan))
                census.add(summed[-1].seen)
    return summed


def _assemble(
    tables: Sequence[Table],
    layouts: Sequence[Layout],
    plan: Plan,
    engine: Engine,
    census: Census,
    summed: Sequence[Piece],
) -> Logs:
    coding, options = census.coding(), plan.options
    space = coding.space
    setting = Setting(
        plan,
        [table.origin for table in tables],
        [table.columns for table in tables],
        layouts,
        [census.clock(layout.reference) is Clock.NUMBER for layout in layouts],
    )
    rows = [layout for layout in layouts if not layout.is_counts and census.rows[layout.index]]
    wide = len(space.states) * len(space.actions) >= _WIDE_CELLS
    extents = engine.pair(coding, setting, BATCH_ROWS * (14 if wide else 1)) if rows else []
    counted = pa.concat_batches([coding.recode(piece) for piece in summed]) if summed else None
    if counted is not None and len(counted):
        extents.append(_extent(counted, options.horizon))
    first_step = _first_step(extents, plan)
    shape = _shape(extents, space, plan)

    source = engine.source(shape.horizon) if rows else None
    tallies = source.map(partial(tally, shape)) if source else []
    totals: list[Counts | None] = []
    whole_rows = []
    for own in (False, True):
        found = [counts for part in tallies for counts in part[own]]
        whole_rows.append(bool(found))
        if counted is not None and (mine := column(counted, "reference") == own).any():
            found.append(to_counts(counted.filter(mine), shape, space, setting))
            whole_rows[own] = False
        totals.append(Counts.merge(found) if len(found) > 1 else next(iter(found), None))
    logging, reference = totals
    if logging is None or (reference is None and any(layout.reference for layout in layouts)):
        raise no_rows([tables[0 if logging is None else -1].origin.name])
    if source and any(part[own] and not whole_rows[own] for part in tallies for own in (0, 1)):
        source = _OneLog(source, whole_rows[1]) if any(whole_rows) else None
    sample = Sample(
        logging,
        reference,
        source,
        logging_rows=whole_rows[0],
        reference_rows=whole_rows[1],
        propensities=whole_rows[0] and any("propensity" in layout.roles for layout in rows),
        clustered=any("cluster" in layout.roles for layout in rows),
    )
    notices = [*census.notices, *_notices(extents, rows, setting, shape, census)]
    return Logs(space, sample, tuple(notices), first_step if rows else 1)


def _extent(counts: pa.RecordBatch, horizon: int | None) -> Extent:
    step = column(counts, "step")
    left_out = int(column(counts, "count")[step >= horizon].sum()) if horizon else 0
    return Extent(int(step.max()) + 1, left_out, {})


def _first_step(extents: Sequence[Extent], plan: Plan) -> int | None:
    """The one number that every episode's steps count from."""
    times: Counter[int] = Counter()
    example: dict[int, str] = {}
    for extent in extents:
        for step, (count, named) in extent.first_steps.items():
            times[step] += count
            example.setdefault(step, named)
    if not times:
        return None
    usual, *others = sorted(times, key=lambda step: (-times[step], step))
    if others:
        raise InputError(
            f"{example[others[0]]} begins at step {others[0]}, but others begin at step {usual} "
            f"({example[usual]}). Add the missing rows, or number the steps of every episode, in "
            "both logs, from the same first number."
            + (" --arm must mark whole episodes." if plan.options.arm else "")
        )
    if plan.space and usual not in (0, 1):
        raise InputError(
            f"{example[usual]} begins at step {usual}. Send whole episodes, with steps from 1."
        )
    return usual


def _shape(extents: Sequence[Extent], space: Space, plan: Plan) -> Shape:
    options, longest = plan.options, max((extent.longest for extent in extents), default=1)
    horizon = options.horizon or longest + plan.open_ended
    shape = Shape(horizon, len(space.states), len(space.actions))
    if horizon * shape.states > options.limits.table or shape.transitions >= 2**63:
        raise LimitError(
            f"{horizon:,} steps × {shape.states:,} states is beyond the limit of "
            f"{options.limits.table:,}. Give a shorter --horizon or fewer states, or raise the "
            "limit `table`."
        )
    return shape


def _notices(
    extents: Sequence[Extent],
    rows: Sequence[Layout],
    setting: Setting,
    shape: Shape,
    census: Census,
) -> Iterator[Notice]:
    """Whatever was assumed or left out."""
    if rows and "episode" not in rows[0].roles:
        yield Notice(
            "one_step",
            f"{setting.origins[rows[0].index].name} has no episode or step column, so each row "
            "was taken as an episode of one step. If rows follow one another, name the column "
            "that links them with --episode.",
        )
    if left_out := sum(extent.left_out for extent in extents):
        yield Notice(
            "horizon_shortened",
            f"The horizon of {shape.horizon} leaves out {left_out:,} rows at later steps, and "
            "what they earned. Leave out --horizon to count them.",
        )
    if Clock.UNIX in (census.clock(False), census.clock(True)):
        yield Notice(
            "steps_as_times",
            "The steps are such large numbers that they were read as Unix times, which only give "
            "the order. A missing row cannot be noticed; number the steps to have that checked.",
        )
    yield from {n.code: n for extent in reversed(extents) for n in extent.notices}.values()


@dataclass(frozen=True)
class _OneLog:
    """One log's episodes alone, where the other mixes rows with counts."""

    source: EpisodeSource
    reference: bool

    def map(self, summarise: Any) -> Sequence[Any]:
        return self.source.map(partial(_only, summarise, self.reference))


def _only(summarise: Any, reference: bool, batches: Iterator[Episodes]) -> Any:
    def chosen(batch: Episodes) -> Episodes:
        mine = batch.reference == reference
        rows = mine.repeat(batch.lengths)
        return Episodes(
            np.append(0, batch.lengths[mine].cumsum()),
            batch.step[rows],
            batch.state[rows],
            batch.action[rows],
            batch.next_state[rows],
            batch.reward[rows],
            batch.reference[mine],
            None if batch.propensity is None else batch.propensity[rows],
        )

    return summarise(filter(len, map(chosen, batches)))
