"""`read_logs`: from whatever holds the logs to the sample that the mathematics sees."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from typing import Protocol

import pyarrow as pa

from perp_ope.core.episodes import EpisodeSource, Sample, Transformed
from perp_ope.core.labels import Space
from perp_ope.data.engines import spark
from perp_ope.data.engines.local import LocalEngine
from perp_ope.data.logs import validate
from perp_ope.data.logs.aggregate import sample_of
from perp_ope.data.logs.counts import decode_counts, extent_of, to_counts
from perp_ope.data.logs.decode import BlockLabels, DecodedBlock, NotNumbersError, ReadPlan
from perp_ope.data.logs.encoding import Encoding, LabelEncoder
from perp_ope.data.logs.episodes import Extent, Setting
from perp_ope.data.logs.filtering import Screen, filtered, prepared, screening, stored
from perp_ope.data.logs.layout import Carried, Layout, carried_role, lay_out, spelt_out
from perp_ope.data.logs.reweighting import Recorded, normalised
from perp_ope.data.logs.strata import Strata, check_played_open, stratified
from perp_ope.data.logs.unused_columns import unused_column_notices
from perp_ope.data.opening import open_logs
from perp_ope.data.progress import Progress
from perp_ope.data.scratch import Scratch
from perp_ope.data.sources import Source, is_spark, no_rows, parts
from perp_ope.data.tables.table import Table
from perp_ope.data.tables.times import Clock
from perp_ope.errors import InputError, mention
from perp_ope.notices import Notice
from perp_ope.options.reading import ReadOptions
from perp_ope.tuning import TUNING

_WIDE_BATCH_ROWS = 2_000_000
_WIDE_CELLS = 10_000
"""From so many states × actions, each batch costs the estimator much, so batches are larger."""
_SAME_LOGS = Notice(
    "same_logs",
    "The same data was given as the log and as the reference log. It was counted once, as if no "
    "reference log had been given.",
)


@dataclass(frozen=True)
class Logs:
    """Both logs, in one space and of one shape."""

    space: Space
    sample: Sample
    notices: tuple[Notice, ...]
    first_step: int | None
    """The number that the log counts its steps from. None where it does not number them."""
    strata: Strata | None = None
    """How `space` splits the states that rules name, where it does."""
    recorded: Recorded | None = None
    """Where rewards may be missing, what is known of them."""
    carried: tuple[Carried, ...] = ()


class Engine(Protocol):
    """Where the rows are held and worked on."""

    def scan(self, tables: Sequence[tuple[Table, Layout]]) -> Iterator[BlockLabels]:
        """Decode and keep every table's rows."""

    def pair(self, coding: Encoding, setting: Setting, size: int) -> list[Extent]:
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
    carried: Sequence[Carried] = (),
    measured: bool = False,
) -> Iterator[Logs]:
    """Read and check rows or counts. The sample's episodes last until the block ends.

    With `space`, the logs answer an experiment: other labels, and episodes longer than the
    horizon, are errors. `open_ended` is for counts that may be added to others: the shape gets a
    step more than the longest episode has, so that an episode cut off there stays cut off.
    With `measured`, states need not recur.
    """
    if options.arm and reference_logs is not None:
        raise InputError(
            f"Both {mention('arm')} and {mention('reference_logs')} give the reference's rows. "
            "Use only one."
        )
    with ExitStack() as stack:
        scratch = stack.enter_context(Scratch())
        given, notices = [list(parts(logs, "logs", scratch))], []
        if reference_logs is not None:
            given.append(list(parts(reference_logs, "reference_logs", scratch)))
            if validate.same_parts(*given):
                given, notices = given[:1], [_SAME_LOGS]
        named, tables, reference = open_logs(given, options)
        notices += options.unused()
        tables = prepared(tables, options)
        carried = spelt_out(carried, tables[0])
        state_columns, layouts = lay_out(tables, reference, options, space, carried)
        plan = ReadPlan(options, state_columns, space, open_ended, carried, measured=measured)
        jobs = list(zip(tables, layouts, strict=True))
        on_spark = options.engine == "spark" or any(is_spark(part) for _, part in named)

        def started(plan: ReadPlan, owner: ExitStack) -> Engine:
            if not on_spark:
                room = owner.enter_context(Scratch(options.memory // 4))
                return LocalEngine(plan, room, progress)
            return owner.enter_context(closing(spark.SparkEngine(plan, tables)))

        with Progress(shown=options.progress) as progress:
            if options.where:
                first, trial = screening(jobs, plan)
                with ExitStack() as passing:
                    screen = _screened(first, trial, started(trial, passing))
                notices += screen.notices(options)
                plan = replace(plan, dropped=screen.dropped)
                jobs = [(filtered(stored(table), own, plan), own) for table, own in jobs]
            while True:
                try:
                    engine = started(plan, stack)
                    encoder, counted = _scan(jobs, plan, engine)
                    break
                except NotNumbersError as error:
                    again = (
                        c._replace(kind="label") if c.name in error.args else c
                        for c in plan.carried
                    )
                    plan = replace(plan, carried=tuple(again))
            for own, log in enumerate(given):
                if not any(encoder.rows[t.index] for t in layouts if t.reference == own):
                    raise no_rows([name for name, _ in log])
            validate.check_no_copies([named[t.index] for t in layouts if encoder.rows[t.index]])
            read = _assemble(jobs, plan, engine, encoder, counted, notices)
        yield read


def _screened(jobs: Sequence[tuple[Table, Layout]], plan: ReadPlan, engine: Engine) -> Screen:
    """Which episodes `where` keeps."""
    encoder, _ = _scan(jobs, plan, engine)
    if not any(encoder.rows):
        raise no_rows([table.origin.name for table, _ in jobs])
    coding = encoder.coding()
    engine.pair(coding, _setting(jobs, plan, encoder), TUNING.batch_rows)
    return Screen.of(engine.source(plan.options.limits.horizon), coding.space.actions)


def _setting(
    jobs: Sequence[tuple[Table, Layout]], plan: ReadPlan, encoder: LabelEncoder
) -> Setting:
    return Setting(
        plan,
        [table.origin for table, _ in jobs],
        [table.columns for table, _ in jobs],
        [layout for _, layout in jobs],
        [encoder.clock(layout.reference) is Clock.NUMBER for _, layout in jobs],
    )


def _scan(
    jobs: Sequence[tuple[Table, Layout]], plan: ReadPlan, engine: Engine
) -> tuple[LabelEncoder, list[DecodedBlock]]:
    """Give the rows to the engine, and return their labels and the pieces of counts."""
    encoder = LabelEncoder(plan, [own for _, own in jobs], [table.origin for table, _ in jobs])
    if rows := [(table, layout) for table, layout in jobs if not layout.is_counts]:
        for seen in engine.scan(rows):
            encoder.add(seen)
    counted = []
    for table, layout in jobs:
        for block in table.blocks(layout.wanted) if layout.is_counts else ():
            if len(chunk := block.parse()):
                piece = decode_counts(chunk, layout, plan)
                if len(piece.rows):
                    encoder.add(piece.seen)
                    counted.append(piece)
    return encoder, counted


def _assemble(
    jobs: Sequence[tuple[Table, Layout]],
    plan: ReadPlan,
    engine: Engine,
    encoder: LabelEncoder,
    counted: Sequence[DecodedBlock],
    notices: Sequence[Notice],
) -> Logs:
    coding = encoder.coding()
    space, layouts = coding.space, coding.layouts
    setting = _setting(jobs, plan, encoder)
    has_rows = any(encoder.rows[layout.index] for layout in layouts if not layout.is_counts)
    size = (
        TUNING.batch_rows
        if len(space.states) * len(space.actions) < _WIDE_CELLS
        else _WIDE_BATCH_ROWS
    )
    found = engine.pair(coding, setting, size) if has_rows else []
    sums = [pa.concat_batches([coding.recode(piece) for piece in counted])] if counted else []
    found += [extent_of(rows, plan.options.horizon) for rows in sums]
    first_step = validate.first_step(found, plan) if has_rows else 1
    shape = validate.shape_of(found, space, plan)
    by_log = [
        [
            to_counts(own, shape, space, setting)
            for rows in sums
            if len(own := rows.filter(rows["reference"].to_numpy(False) == reference))
        ]
        for reference in (False, True)
    ]
    options, strata, recorded = plan.options, None, None
    source = engine.source(shape.horizon) if has_rows else None
    names = {carried_role(place): own.name for place, own in enumerate(plan.carried)}
    labels = {names.get(role, role): tuple(codes) for role, codes in coding.labels.items()}
    if source and (options.period or options.available):
        source, strata = stratified(source, space, labels, options)
        space, shape = strata.space, validate.shape_of(found, strata.space, plan)
    if source and options.missing_rewards == "skip":
        recorded = Recorded.of(source, shape, pooled=getattr(options, "stationary", False))
        source = Transformed(source, recorded.scored)
    sample = sample_of(source, by_log, shape, layouts, labels)
    sample = normalised(sample) if options.weight else sample
    sample = recorded.with_true_extremes(sample) if recorded else sample
    if strata:
        check_played_open(strata, sample.pooled.state, sample.pooled.action)
    linked = any(extent.longest > 1 or extent.left_out for extent in found)
    notices = [
        *notices,
        *encoder.notices,
        *validate.extent_notices(found, shape.horizon),
        *unused_column_notices(jobs, plan, encoder.rows, sample.pooled, linked=linked),
    ]
    return Logs(space, sample, tuple(notices), first_step, strata, recorded, plan.carried)
