"""`read_stream`: a log of one endless run, or of several, in the order in which it happened."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from perp_ope.core.arrays import Flags, Floats, Ints
from perp_ope.core.counts import ENDED
from perp_ope.core.episodes import Episodes, EpisodeSource
from perp_ope.core.labels import Space
from perp_ope.data.engines.local import LocalSource, blocks_of
from perp_ope.data.logs import validate
from perp_ope.data.logs.decode import DecodedBlock, ReadPlan, decode_rows
from perp_ope.data.logs.encoding import Encoding, LabelEncoder
from perp_ope.data.logs.episodes import Setting, outside
from perp_ope.data.logs.filtering import prepared
from perp_ope.data.logs.grouping import id_codes
from perp_ope.data.logs.layout import Carried, Layout, carried_role, lay_out
from perp_ope.data.logs.strata import Strata, check_played_open, stratified
from perp_ope.data.opening import open_logs
from perp_ope.data.progress import Progress
from perp_ope.data.scratch import Kept, Scratch, in_threads
from perp_ope.data.sources import Source, is_spark, no_rows, parts
from perp_ope.data.tables.table import Block, Table, shown
from perp_ope.data.tables.times import Clock
from perp_ope.errors import InputError, LimitError, mention
from perp_ope.notices import Notice
from perp_ope.options.evaluation import EvaluationOptions
from perp_ope.tuning import TUNING

_BYTES_A_ROW = 150
"""At the peak of reading and estimating."""
_REGULAR = 0.95
"""If this share of the times are one tick apart, a longer gap is a hole."""
_RUNS = f"If the log holds several runs, name the column of their ids with {mention('episode')}."


@dataclass(frozen=True, eq=False)
class Blocks:
    """A switchback's blocks: block b is rows `offsets[b]` to `offsets[b + 1]`."""

    offsets: Ints
    unit: Ints
    """Which draw of an action each block had. Runs that switch together share their draws."""


@dataclass(frozen=True, eq=False)
class Stream:
    """Rows in order, run after run: run i is rows `offsets[i]` to `offsets[i + 1]`."""

    offsets: Ints
    state: Ints
    action: Ints
    reward: Floats
    propensity: Floats | None = None
    period: Ints | None = None
    blocks: Blocks | None = None
    columns: Mapping[str, Floats] = field(default_factory=dict)
    """The numbers that were carried along, by name."""

    def __len__(self) -> int:
        return len(self.state)

    def as_episodes(self, columns: Mapping[str, Any]) -> EpisodeSource:
        """Each row as an episode of one step, with these further columns."""
        first = np.zeros(len(self), dtype=np.int32)
        alone = Episodes(
            np.arange(len(self) + 1), first, self.state, self.action, first + ENDED, self.reward,
            first.astype(bool), columns=columns,
        )  # fmt: skip
        return LocalSource([[Kept(alone, 0, Scratch())]], 1)


class StreamLog(NamedTuple):
    """A stream with its labels. Its states are those of `strata`, if it has any."""

    stream: Stream
    space: Space
    """The states that rules name."""
    strata: Strata | None
    notices: tuple[Notice, ...]


def read_stream(
    logs: Source, options: EvaluationOptions, carried: Sequence[Carried] = ()
) -> StreamLog:
    """Read and check the rows, which are held in memory."""
    with Scratch() as scratch, Progress(shown=options.progress) as progress:
        given = list(parts(logs, "logs", scratch))
        if options.engine == "spark" or any(is_spark(part) for _, part in given):
            raise InputError(
                f"A stream is read in order on one machine, and not with "
                f"{mention('engine', 'spark')}. Write it to files, and give those."
            )
        named, tables, reference = open_logs([given], options)
        tables = prepared(tables, options)
        state_columns, layouts = lay_out(
            tables, reference, replace(options, step="", done=""), None, carried
        )
        _add_roles(tables, layouts, options)
        plan = ReadPlan(options, state_columns, None, False, tuple(carried))
        origins = [table.origin for table in tables]
        encoder, pieces = LabelEncoder(plan, layouts, origins), []
        jobs = blocks_of(list(zip(tables, layouts, strict=True)), progress)
        for piece in filter(None, in_threads(lambda job: _decode(*job, plan), jobs)):
            encoder.add(piece.seen)
            pieces.append(piece)
            _check_room(sum(encoder.rows), options)
        if not pieces:
            raise no_rows([name for name, _ in given])
        validate.check_no_copies([named[t.index] for t in layouts if encoder.rows[t.index]])
    coding, clock = encoder.coding(), encoder.clock(False)
    if "step" in layouts[0].roles and "episode" not in layouts[0].roles:
        pieces = _files_in_order(pieces)
    pieces.reverse()
    rows = pa.Table.from_batches([coding.recode(pieces.pop()) for _ in range(len(pieces))])
    numbered = [clock is Clock.NUMBER] * len(tables)
    setting = Setting(plan, origins, [table.columns for table in tables], layouts, numbered)
    runs, strata = _Runs(rows, setting), None
    stream = runs.checked(coding.space, options)
    if options.period or options.available:
        stream, strata = _stratified(stream, runs, coding, options)
    del rows, runs
    pa.default_memory_pool().release_unused()  # NumPy cannot reuse what Arrow keeps.
    notices = (notice for notice in encoder.notices if notice.code != "one_step")
    return StreamLog(stream, coding.space, strata, (*options.unused(), *notices))


def _stratified(
    stream: Stream, runs: "_Runs", coding: Encoding, options: EvaluationOptions
) -> tuple[Stream, Strata]:
    """In states split by period and open actions, as if each row were an episode."""
    columns = {role: runs.column(role) for role in coding.labels}
    labels = {role: tuple(codes) for role, codes in coding.labels.items()}
    source, strata = stratified(stream.as_episodes(columns), coding.space, labels, options)
    (state,) = source.map(lambda batches: next(batches).state.astype(np.intp))
    check_played_open(strata, state, stream.action)
    return replace(stream, state=state, period=columns.get("period")), strata


def _add_roles(
    tables: Sequence[Table], layouts: Sequence[Layout], options: EvaluationOptions
) -> None:
    """A stream's steps need no episode, and it may have blocks."""
    has_steps = options.step is None and any(table.find("step") is not None for table in tables)
    names = {"step": "step" if has_steps else options.step, "block": options.block}
    for table, layout in zip(tables, layouts, strict=True):
        if layout.is_counts:
            raise InputError(
                f"{table.origin.name} holds counts, which have lost the order that "
                f"{mention('stream')} needs. Give the log's rows."
            )
        for role, name in names.items():
            if name:
                layout.roles[role] = table.require(name, f"Name one of them with {mention(role)}.")


def _decode(block: Block, layout: Layout, plan: ReadPlan) -> DecodedBlock | None:
    return decode_rows(chunk, layout, plan, in_runs=True) if len(chunk := block.parse()) else None


def _check_room(rows: int, options: EvaluationOptions) -> None:
    if options.memory_limit and rows * _BYTES_A_ROW > options.memory_limit:
        raise LimitError(
            f"A stream is held in memory, at {_BYTES_A_ROW} bytes a row, and this one has more "
            f"than {options.memory_limit // _BYTES_A_ROW:,} rows. Raise {mention('memory_limit')}."
        )


def _files_in_order(pieces: list[DecodedBlock]) -> list[DecodedBlock]:
    """One run's files by their first step, as their names need not sort as their rows do."""
    first = {piece.seen.table: piece.rows["order"][0].as_py() for piece in reversed(pieces)}
    return sorted(pieces, key=lambda piece: (first[piece.seen.table], piece.seen.table))


class _Runs:
    """The rows, with each run's together and in the order given. Columns are joined on demand."""

    def __init__(self, rows: pa.Table, setting: Setting) -> None:
        self.rows, self.setting = rows, setting
        self.places: Ints | None = None
        """Each row's place in `rows`, where runs were interleaved."""
        self.follows: Flags = np.ones(len(rows) - 1, dtype=bool)
        """For each row but the first, whether it is of the same run as the row before."""
        if "episode" in rows.column_names:
            run = self._codes("episode")
            if (run[1:] < run[:-1]).any():
                self.places = np.argsort(run, kind="stable")
                run = run[self.places]
            self.follows = run[1:] == run[:-1]

    def column(self, name: str, kind: type | None = None) -> Any:
        values = np.concatenate([part.to_numpy() for part in self.rows[name].chunks], dtype=kind)
        return values if self.places is None else values[self.places]

    def checked(self, space: Space, options: EvaluationOptions) -> Stream:
        names = self.rows.column_names
        if "step" in self.setting.layouts[0].roles:
            self._check_steps()
        reward = self.column("reward")
        if (bounds := options.reward_range) and (wrong := outside(reward, bounds)).any():
            raise self._fault(
                wrong.argmax(),
                "reward",
                f"the reward {reward[wrong.argmax()]:.12g} is outside the reward range "
                f"{bounds[0]:g} to {bounds[1]:g}. Correct it, or widen {mention('reward_range')}.",
            )
        offsets, action = _offsets(~self.follows), self.column("action")
        return Stream(
            offsets,
            self.column("state", np.intp),
            action,
            reward,
            self.column("propensity") if "propensity" in names else None,
            blocks=self._switchback(offsets, action, space) if "block" in names else None,
            columns={
                own.name: self.column(carried_role(place))
                for place, own in enumerate(self.setting.plan.carried)
            },
        )

    def _codes(self, name: str) -> Ints:
        codes = id_codes(pa.concat_arrays(self.rows[name].chunks))
        return codes if self.places is None else codes[self.places]

    def _gaps(self, name: str) -> Ints:
        """From each row to the next, without holding the column twice."""
        values: Ints = self.column(name)
        for first in range(0, len(values) - 1, TUNING.block_rows):
            some = values[first : first + TUNING.block_rows + 1]
            some[:-1] = np.diff(some)
        return values[:-1]

    def _place(self, row: Any) -> int:
        return int(row if self.places is None else self.places[row])

    def _cell(self, row: Any, name: str) -> Any:
        return self.rows[name][self._place(row)].as_py()

    def _at(self, row: Any, role: str | None = None) -> str:
        return self.setting.at(self.rows, self._place(row), role)

    def _fault(self, row: Any, role: str, problem: str) -> InputError:
        return InputError(f"{self._at(row, role)}: {problem}")

    def _check_steps(self) -> None:
        gap, numbered = self._gaps("order"), self.setting.numbered[0]
        if (wrong := self.follows & (gap < int(numbered))).any():
            row = wrong.argmax()
            steps = f"step {self._cell(row + 1, 'order')} follows step {self._cell(row, 'order')}"
            found = steps if numbered else "this time is earlier than the one before"
            raise self._fault(
                row + 1,
                "step",
                f"the stream is out of order: {found} "
                f"({self._at(row)}). Sort the rows, and remove any that are "
                f"repeated. {_RUNS}",
            )
        if (
            "rival" in self.rows.column_names
            and (wrong := self.follows & (self._gaps("rival") < 0)).any()
        ):
            raise self._fault(
                wrong.argmax() + 1,
                "step",
                "the stream is in order only if day and month are read one way round. Say which "
                f"with {mention('date_order', 'dmy')} or {mention('date_order', 'mdy')}.",
            )
        tick = 1 if numbered else _tick(gap[self.follows])
        if tick and (wrong := self.follows & (gap > tick + tick // 2)).any():
            row, holes = wrong.argmax(), np.count_nonzero(wrong)
            raise self._fault(
                row + 1,
                "step",
                f"the stream has a hole: it skips {round(gap[row] / tick) - 1:,} of its steps "
                f"after {self._at(row)}"
                + (f", and has {holes - 1:,} more holes" if holes > 1 else "")
                + ". Add the missing rows, or give each unbroken stretch its own "
                f"{mention('episode')}. If nothing happened in between, use the order in the file "
                f"with {mention('step', '')}.",
            )

    def _switchback(self, runs: Ints, action: Ints, space: Space) -> Blocks:
        label = self._codes("block")
        within = self.follows & (label[1:] == label[:-1])
        offsets = _offsets(~within)
        starts = offsets[:-1]
        keys = np.searchsorted(runs, starts, side="right") * len(starts) + label[starts]
        if len(first := np.unique(keys, return_index=True)[1]) < len(keys):
            row = starts[np.setdiff1d(np.arange(len(keys)), first)[0]]
            raise self._fault(
                row,
                "block",
                f"the stream is out of order: block {shown(self._cell(row, 'block'))} comes "
                f"back after another began. Sort the rows, and give each block its own id. {_RUNS}",
            )
        if (wrong := within & (action[1:] != action[:-1])).any():
            row = wrong.argmax() + 1
            before, after = (shown(space.actions[code]) for code in action[row - 1 : row + 1])
            raise self._fault(
                row,
                "action",
                f"the action changes within block {shown(self._cell(row, 'block'))}, from "
                f"{before} to {after}. A switchback holds one action for a whole block. Check "
                f"{mention('block')}, or leave it out and give {mention('stream')} if actions "
                "were drawn at each step.",
            )
        label, action = label[starts], action[starts]
        together = (action == action[np.unique(label, return_index=True)[1]][label]).all()
        return Blocks(offsets, label if together else np.arange(len(starts)))


def _offsets(breaks: Flags) -> Ints:
    return np.flatnonzero(np.concatenate([[True], breaks, [True]]))


def _tick(gaps: Ints) -> int:
    """The time between steps if they come by the clock, and else 0."""
    usual = int(np.median(gaps)) if len(gaps) else 0
    return usual if usual and np.mean(gaps == usual) >= _REGULAR else 0
